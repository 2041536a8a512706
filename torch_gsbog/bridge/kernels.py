"""A policy's steps as sparse matrices, and their product between sources and ends."""

import warnings

import torch
from torch import Tensor

from torch_gsbog.ops.advance import Transit, advance
from torch_gsbog.ops.policy import Policy, WindowedPolicy, each_step
from torch_gsbog.ops.walk import Walk

# Sources are pushed together until their marginals hold this many numbers.
_CELLS_AT_ONCE = 2**24


def slot_probabilities(window: Policy, step: int) -> Tensor:
    """π of every slot."""
    walk = window.walk
    return advance(window, step, walk.node_cost.new_ones(walk.num_nodes))[1]


def sparse_square(index: Tensor, values: Tensor, size: int) -> Tensor:
    """A coalesced COO matrix without explicit zeros."""
    kept = values > 0
    with torch.sparse.check_sparse_tensor_invariants(False):
        return torch.sparse_coo_tensor(index[:, kept], values[kept], (size, size)).coalesce()


def step_matrix(walk: Walk, probabilities: Tensor) -> Tensor:
    index = torch.stack([walk.tail(), walk.head.long()])
    return sparse_square(index, probabilities, walk.num_nodes)


def end_to_end(policy: WindowedPolicy, source: Tensor) -> tuple[Tensor, Tensor]:
    """The pairs of a first and a last node, [2, pairs], and the mass of each."""
    size = len(source)
    walk, incoming = policy.walk, policy.walk.reverse()
    held = size * walk.longest + walk.num_slots * walk.has_durations
    indices, values = [], []
    for starts in source.nonzero().squeeze(1).split(max(1, _CELLS_AT_ONCE // held)):
        mass = source.new_zeros(size, len(starts))
        mass[starts, torch.arange(len(starts))] = source[starts]
        transit = Transit(walk, len(starts))
        for window, step in each_step(policy):
            chance = slot_probabilities(window, step)
            direct = walk.by_move(chance * (walk.duration == 1) if walk.has_durations else chance)
            before, mass = mass, _gather(incoming, direct[incoming.move], mass)
            if walk.has_durations:
                mass = transit.exchange(step, chance[:, None] * before[walk.tail()], mass)
        end, column = mass.nonzero().T
        indices.append(torch.stack([starts[column], end]))
        values.append(mass[end, column])
    return torch.cat(indices, dim=1), torch.cat(values)


def _gather(incoming: Walk, probabilities: Tensor, mass: Tensor) -> Tensor:
    size = (incoming.num_nodes,) * 2
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        matrix = torch.sparse_csr_tensor(
            incoming.ptr, incoming.head.long(), probabilities, size, check_invariants=False
        )
    return matrix @ mass
