"""The kernels' own threads serve several callers and forked processes, and torch's come back."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.utils.data import DataLoader

from benchmarks.instances import grid
from tests.ops.test_sweep import rough_walk
from tests.ops.test_versions_agree import threads
from torch_gsbog import solve
from torch_gsbog.ops import native
from torch_gsbog.ops.sweep import Span, sweep_table

WALK = rough_walk(1.0, nodes=5000, steps=20)


def swept(_=None):
    with threads(3), native.threads_to_kernels():
        return sweep_table(WALK, Span.whole(WALK), torch.zeros(WALK.num_nodes).double())


def test_callers_side_by_side_get_the_same_bits():
    with threads(1), ThreadPoolExecutor(3) as pool:
        expected = swept()
        assert all(table.equal(expected) for table in pool.map(swept, range(12)))


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork")
def test_a_forked_worker_starts_threads_of_its_own():
    expected = swept()
    (found,) = DataLoader([0], collate_fn=swept, num_workers=1, timeout=60)
    assert found.equal(expected)


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork")
def test_a_forked_worker_with_two_threads_solves():
    """One parallel operation of torch's would hang there, once the parent has run any."""
    instance = grid(100, steps=8)

    def objective(_=None):
        with threads(2):
            return solve(instance.problem()).objective().item()

    with threads(2):
        torch.ones(2**17).exp()
    expected = objective()
    assert list(DataLoader([0], collate_fn=objective, num_workers=1, timeout=60)) == [expected]


def test_torch_gets_its_threads_back_after_an_error():
    with threads(3):
        with pytest.raises(KeyError), native.threads_to_kernels(), native.threads_to_kernels():
            assert (torch.get_num_threads(), native.kernel_threads()) == (1, 3)
            raise KeyError
        assert torch.get_num_threads() == 3
    with threads(1):
        assert native.kernel_threads() == 1
