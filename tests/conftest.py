import os
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import pytest

from tests.libraries import Overlay, SanitizerRun, build_simulated_grid
from torch_gsbog.ops import native


def pytest_addoption(parser):
    parser.addoption("--kernels", metavar="LIBRARY", help="run every kernel of this CPU library")


def pytest_configure(config):
    if path := config.getoption("--kernels"):
        config.pluginmanager.register(SanitizerRun(path))


@pytest.fixture(scope="session")
def data_folder():
    """The folder of public data sets, which are not part of the repository."""
    folder = os.environ.get("GSBOG_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data: set GSBOG_DATA to its folder")
    return Path(folder)


@pytest.fixture(scope="session")
def simulated_grid(tmp_path_factory):
    """`with simulated_grid():` runs the CUDA kernels on CPU tensors, and fails if none was run."""
    library = build_simulated_grid(tmp_path_factory.mktemp("grid"))

    @contextmanager
    def running():
        overlay = Overlay(library, native._library("cpu"))
        with mock.patch.object(native, "_library", lambda device_type: overlay):
            yield
        assert overlay.called, "no CUDA kernel was run"

    return running
