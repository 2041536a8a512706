import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.learn.conftest import fit, terminal_tv
from tests.learn.two_ranks import SETTINGS, crowded_grid
from tests.ops.test_training_kernels import table
from torch_gsbog import load
from torch_gsbog.datasets import towns
from torch_gsbog.ops.cells import Cells


def test_two_ranks_share_the_work_and_end_alike(tmp_path):
    command = [sys.executable, "-m", "tests.learn.two_ranks", tmp_path]
    loopback = {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
    root = Path(__file__).parents[2]
    subprocess.run(command, check=True, cwd=root, env=os.environ | loopback, timeout=200)
    ranks = [torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1)]
    torch.testing.assert_close(ranks[0]["weights"], ranks[1]["weights"], rtol=0, atol=0)
    assert ranks[0]["marginals"].equal(ranks[1]["marginals"])

    (first, whole), (second, _) = (
        [table(Cells(*cells), mass, 64) for *cells, mass in rank["populations"]] for rank in ranks
    )
    assert not first.equal(second)
    assert first[first > 0].min() == 2 / SETTINGS["particles"]
    torch.testing.assert_close(whole, (first + second) / 2)

    shared, alone = load(tmp_path / "bridge.pt"), fit(crowded_grid(), **SETTINGS)[1]
    torch.testing.assert_close(shared.marginals(), ranks[0]["marginals"])
    assert shared.objective().item() == pytest.approx(alone.objective().item(), rel=0.01)
    assert terminal_tv(shared) < 0.01

    (first, weights), (second, others) = (torch.load(tmp_path / f"share{k}.pt") for k in (0, 1))
    assert len(first) == 3
    assert sorted(first + second) == sorted(town.source.tolist() for town in towns(6, size=4))
    torch.testing.assert_close(weights, others, rtol=0, atol=0)
