"""Other builds of the kernels, which tests put in the place of the installed one."""

import ctypes
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from torch_gsbog.ops import native

CSRC = Path(__file__).parents[1] / "csrc"


def build_simulated_grid(folder):
    """The CUDA sources compiled for the host, as csrc/cuda/launch.h allows."""
    compiler = shlex.split(os.environ.get("CXX", "c++"))
    if not shutil.which(compiler[0]):
        pytest.skip("needs a C++ compiler")
    source, library = folder / "kernels.cpp", folder / "kernels.so"
    source.write_text("".join(f'#include "{path}"\n' for path in sorted(CSRC.glob("cuda/*.cu"))))
    flags = ["-std=c++17", "-shared", "-fPIC", *shlex.split(os.environ.get("CXXFLAGS", ""))]
    subprocess.run([*compiler, *flags, f"-I{CSRC}", source, "-o", library], check=True)
    return ctypes.CDLL(str(library))


class Overlay:
    """The kernels of one library over those of another. It notes which of the first are called."""

    def __init__(self, library, beneath=None):
        self._library, self._beneath, self.called = library, beneath, set()

    def __getattr__(self, name):
        if not hasattr(self._library, name):
            return getattr(self._beneath, name)

        def kernel(*arguments):
            self.called.add(name)
            return getattr(self._library, name)(*arguments)

        return kernel


class SanitizerRun:
    """A pytest plugin that runs on a given CPU library, and fails if a kernel is never called."""

    def __init__(self, path):
        self.overlay = Overlay(ctypes.CDLL(path))
        native._library = {"cpu": self.overlay}.get

    def pytest_sessionfinish(self, session):
        sources = "".join(path.read_text() for path in CSRC.glob("cpu/*.cpp"))
        kernels = set(re.findall(r"GSBOG_EXPORT \w+ (\w+)", sources))
        if missed := kernels - self.overlay.called:
            print(f"\nNo test called {sorted(missed)}: add its file to SANITIZED in the Makefile.")
            session.exitstatus = pytest.ExitCode.TESTS_FAILED
