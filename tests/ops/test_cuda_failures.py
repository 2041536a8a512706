"""Launches that fail, with stand-ins for the GPU."""

import ctypes
import functools
from importlib.util import find_spec
from unittest import mock

import pytest
import torch

from torch_gsbog.ops import native

GPU = torch.device("cuda", 0)


@pytest.fixture
def use(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device", mock.MagicMock())
    monkeypatch.setattr(torch.cuda, "current_stream", lambda: mock.Mock(cuda_stream=0))
    monkeypatch.setattr(native, "_scatter_only", False)
    monkeypatch.setattr(native, "_runs_on", functools.cache(native._runs_on.__wrapped__))
    return lambda library: monkeypatch.setattr(native, "_library", lambda device_type: library)


def test_a_failed_launch_raises_with_cudas_message(use):
    library = mock.Mock()
    library.gsbog_probe.return_value, library.gsbog_sweep.return_value = 0, -700
    library.gsbog_error_string = mock.Mock(side_effect={-700: b"an illegal access"}.get)
    use(library)
    assert native.available("sweep", GPU)
    with pytest.raises(RuntimeError, match=r"cuda:0: an illegal access \(CUDA error 700\)"):
        native.call("sweep", GPU)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")
def test_the_real_binary_gives_way_to_scatter_where_it_cannot_run(use):
    if (spec := find_spec("torch_gsbog._cuda")) is None:
        pytest.skip("needs the CUDA kernels")
    use(ctypes.CDLL(spec.origin))
    with pytest.warns(UserWarning, match=r"(driver|device).*CUDA error \d+.*scatter") as heard:
        assert not native.available("sweep", GPU)
        assert not native.available("rollout", GPU)
    assert len(heard) == 1
