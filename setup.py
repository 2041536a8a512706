"""Builds the native kernels. They do not link against torch, and the package runs without them.

GSBOG_STRICT=1 turns warnings, and a failed build, into errors.
GSBOG_CUDA=0 skips the CUDA kernels, which are otherwise built if nvcc is found.
GSBOG_CUDA_ARCH is nvcc's -arch. By default they are compiled to PTX, which serves every GPU.
"""

import os
import shutil
import subprocess
from glob import glob
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

STRICT = os.environ.get("GSBOG_STRICT") == "1"
FLAGS = ["-std=c++17", "-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fvisibility=hidden"]
WARNINGS = ["-Wall", "-Wextra", *(["-Werror"] if STRICT else [])]
HEADERS = sorted(glob("csrc/**/*.h", recursive=True))


def find_nvcc():
    if os.environ.get("GSBOG_CUDA") == "0":
        return None
    toolkit = Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"))
    return shutil.which("nvcc") or shutil.which("nvcc", path=toolkit / "bin")


def library(name, pattern):
    return Extension(
        f"torch_gsbog._{name}",
        sources=["csrc/module.cpp", *sorted(glob(f"csrc/{name}/{pattern}"))],
        depends=HEADERS,
        include_dirs=["csrc"],
        py_limited_api=True,
        optional=not STRICT,
    )


class BuildKernels(build_ext):
    def build_extension(self, extension):
        if extension.name.endswith("_cuda"):
            self.build_cuda(extension)
            return
        extension.extra_compile_args = [*FLAGS, *WARNINGS, "-fopenmp-simd", "-pthread"]
        extension.extra_link_args = ["-pthread"]
        super().build_extension(extension)

    def build_cuda(self, extension):
        output = Path(self.get_ext_fullpath(extension.name))
        changed = max(os.path.getmtime(path) for path in [*extension.sources, *HEADERS, __file__])
        if not self.force and output.exists() and output.stat().st_mtime > changed:
            return
        output.parent.mkdir(parents=True, exist_ok=True)
        command = [find_nvcc(), "-std=c++17", "-O3", "--extended-lambda", "--shared"]
        command += [f"-I{folder}" for folder in [*extension.include_dirs, *self.include_dirs]]
        command += [f"-arch={os.environ.get('GSBOG_CUDA_ARCH', 'compute_75')}"]
        command += ["-Xcompiler", ",".join(["-fPIC", "-fvisibility=hidden", *WARNINGS])]
        command += ["-Werror", "all-warnings"] if STRICT else []
        try:
            subprocess.run([*command, *extension.sources, "-o", output], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise CompileError(error) from error


setup(
    ext_modules=[library("cpu", "*.cpp"), *([library("cuda", "*.cu")] if find_nvcc() else [])],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
