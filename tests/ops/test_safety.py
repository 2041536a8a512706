"""No input may crash a kernel, and the ops behave as torch expects."""

import functools
import math
from contextlib import nullcontext

import numpy as np
import pytest
import torch

from tests.problem.graphs import graph
from torch_gsbog import Problem
from torch_gsbog.ops import native
from torch_gsbog.ops.advance import advance
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.potential import TablePotential
from torch_gsbog.ops.rollout import rollout
from torch_gsbog.ops.validate import validate_potential, validate_walk


def run(policy):
    walk = policy.walk
    paths, slots = rollout(policy, torch.arange(walk.num_nodes).repeat(3), 0, with_slots=True)
    advance(policy, 0, torch.ones(walk.num_nodes, dtype=torch.float64))
    particle, step = (slots >= 0).nonzero().T
    slot = slots[particle, step]
    assert (slots >= 0).equal(paths[:, :-1] >= 0)
    assert walk.tail()[slot].equal(paths[particle, step])
    arrival = step + walk.durations()[slot]
    ends = paths[particle, arrival.clamp(max=walk.steps)]
    assert (walk.head[slot] == ends)[arrival <= walk.steps].all()


def damaged_copies(tensors):
    for name, tensor in tensors._asdict().items():
        damage = [tensor[:-1], tensor.half(), tensor[None], tensor.sum(), tensor.to_sparse(), None]
        for value in [torch.nan] if tensor.is_floating_point() else [-1, 2**30]:
            damage.append(tensor.index_fill(0, torch.arange(len(tensor))[-1:], value))
        yield from (tensors._replace(**{name: part}) for part in damage if tensor.numel())


def test_damaged_tensors_are_refused(policy):
    validate_walk(policy.walk)
    validate_potential(policy.potential, policy.walk)
    for walk in damaged_copies(policy.walk):
        with pytest.raises(ValueError):
            validate_walk(walk)
    for potential in damaged_copies(policy.potential):
        with pytest.raises(ValueError):
            validate_potential(potential, policy.walk)


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf, 3e38])
def test_wild_values_still_give_paths_along_the_graph(policy, simulated_grid, value):
    """Training that diverges leaves such values in a potential."""
    for tensor in (*policy.potential, policy.walk.log_weight):
        if tensor.is_floating_point():
            tensor[torch.rand(tensor.shape) < 0.2] = value
    run(policy)
    with simulated_grid():
        run(policy)


def test_a_table_of_more_cells_than_32_bits_can_count(tmp_path, simulated_grid):
    nodes, steps = 2**17, 2**15 + 1
    walk = Problem(graph([(0, 1)], nodes=nodes), {0: 1}, {1: 1}, steps).walk
    # A sparse file: only the page that is written takes room.
    path = tmp_path / "table"
    values = torch.from_numpy(np.memmap(path, np.float64, "w+", shape=(steps + 1, nodes)))
    path.unlink()
    values[steps, 1] = math.log(3)
    policy, mass = Policy(walk, TablePotential(values)), torch.zeros(nodes, dtype=torch.float64)
    mass[0] = 4
    for kernels in (nullcontext, simulated_grid):
        with kernels():
            assert advance(policy, steps - 1, mass)[0][:2].tolist() == pytest.approx([1, 3])


def test_bad_arguments_are_refused(policy):
    nodes, steps = policy.walk.num_nodes, policy.walk.steps
    mass = torch.ones(nodes, dtype=torch.float64)
    for start in ([-1], [nodes], [0.0], [[0]]):
        with pytest.raises(ValueError):
            rollout(policy, torch.tensor(start), 0)
    for arguments in [(-1, mass), (steps, mass), (0, mass[1:]), (0, mass.float())]:
        with pytest.raises(ValueError):
            advance(policy, *arguments)
    with pytest.raises(ValueError):
        advance(Policy(policy.walk, TablePotential(mass.expand(steps + 1, -1))), 0, mass)


def test_a_buffer_on_another_device_is_refused():
    with pytest.raises(ValueError, match="Use one device"):
        native.common_device(torch.ones(1), torch.ones(1, device="meta"))


@pytest.mark.parametrize("policy", ["table", "factored"], indirect=True)
def test_opcheck(policy):
    walk, potential, ops = list(policy.walk), list(policy.potential), torch.ops.torch_gsbog
    mass = torch.ones(policy.walk.num_nodes, dtype=torch.float64)
    torch.library.opcheck(ops.rollout, (walk, potential, torch.arange(5), 0, 0, True))
    torch.library.opcheck(ops.advance, (walk, potential, 1, mass))


def test_without_the_library_it_says_so_once(policy, monkeypatch):
    monkeypatch.setattr(native, "_library", functools.cache(native._load))
    monkeypatch.setattr(native, "find_spec", lambda name: None)
    with pytest.warns(UserWarning, match="scatter kernels") as caught:
        run(policy)
    assert len(caught) == 1
