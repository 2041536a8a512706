"""The untrained part of a potential, which makes every particle arrive from the first iteration.

The right pairing of sources and targets can have odds of e^−40 under the reference, so no sampled
particle would ever show it. The prior knows only how far away each terminal is.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array
from torch import Tensor

from torch_gsbog.learn.prior.neighbours import clusters
from torch_gsbog.learn.prior.shortest_paths import Route, RouteFinder
from torch_gsbog.learn.sizes import column_count
from torch_gsbog.ops.segments import segment_logsumexp
from torch_gsbog.ops.walk import Walk

# A detour gets a column of its own if it saves some node this many nats.
_WORTH_A_COLUMN = 4.0


class Prior(NamedTuple):
    """The fields of `FactoredPotential` that searches give, and how columns map to terminals."""

    hops: Tensor  # [N, columns]
    offset: Tensor  # [N or 0, columns]
    reach: Tensor  # [steps, distances]
    column_group: Tensor  # [columns]: the group of terminals that a column leads to
    terminal_group: Tensor  # [terminals]

    @property
    def is_flat(self) -> bool:
        return self.reach.size(1) == 1


def build_prior(
    walk: Walk, log_prob: Tensor, terminals: Tensor, neighbours: csr_array, free_end: bool
) -> Prior:
    """The prior of a walk towards `terminals`; `log_prob` is the reference's, by slot."""
    finder = RouteFinder(walk, log_prob)
    ends = terminals.cpu().numpy()
    columns = column_count(walk.num_nodes, walk.steps, len(ends))
    group = np.arange(len(ends)) if len(ends) <= columns else clusters(neighbours, ends, columns)
    # Where the target is fixed, its scalings absorb any cost on the last level.
    end_cost = walk.node_cost_at(walk.steps)[terminals].cpu().numpy() * free_end
    end_cost = end_cost - end_cost.min()

    routes: list[Route] = []
    column_group: list[int] = []
    for index in range(group.max() + 1):
        found = _routes(finder, ends[group == index], end_cost[group == index], walk.steps)
        routes += found
        column_group += [index] * len(found)

    beyond = int(min(max(route.hops.max() for route in routes), walk.steps)) + 1
    hops = np.stack([np.where(r.hops < 0, beyond, np.minimum(r.hops, beyond)) for r in routes])
    offset = np.zeros((0, len(routes)))
    if any(route.cost is not None for route in routes):
        free = np.zeros(walk.num_nodes)
        offset = -np.stack([free if r.cost is None else r.cost for r in routes], axis=1)
    reach = _reach(finder, np.exp(finder.log_prob), hops, beyond, walk.steps)
    fields = hops.T.astype(np.int32), offset, reach.numpy(), np.array(column_group), group
    return Prior(*(torch.from_numpy(np.ascontiguousarray(f)).to(walk.device) for f in fields))


def flat_prior(walk: Walk, terminals: Tensor) -> Prior:
    """No knowledge at all, as in the paper."""
    hops = walk.head.new_zeros(walk.num_nodes, 1)
    zeros = walk.node_cost.new_zeros
    return Prior(hops, zeros(0, 1), zeros(walk.steps, 1), walk.ptr.new_zeros(1), 0 * terminals)


def _routes(finder: RouteFinder, ends: NDArray, end_cost: NDArray, steps: int) -> list[Route]:
    direct = finder.fewest_hops(ends, end_cost)
    if direct.cost is None or np.ptp(direct.cost) <= _WORTH_A_COLUMN:
        return [direct]
    detour = finder.least_cost(ends, end_cost)
    saving = (direct.cost - detour.cost)[detour.hops <= steps]
    return [direct, detour] if (saving > _WORTH_A_COLUMN).any() else [direct]


def _reach(finder: RouteFinder, prob: NDArray, hops: NDArray, beyond: int, steps: int) -> Tensor:
    """The log chance to be at a terminal at the end, by level and distance.

    All nodes at one distance are lumped into one state, so this is a walk on a line that drifts as
    the graph does: hardly on a street map, strongly outwards on an expander.
    """
    size = beyond + 1
    tail, head, prob = finder.tail[finder.open], finder.head[finder.open], prob[finder.open]
    taken = finder.taken[finder.open]
    longest = int(taken.max(initial=1))
    # A move's place is how many levels further on it ends, and at what distance.
    flow, nodes = csr_array((size, (longest + 1) * size)), np.zeros(size)
    for column in hops:
        start = column[tail].astype(np.int64)
        place = taken * size + np.maximum(column[head], start - taken)
        flow += csr_array((prob, (start, place)), flow.shape)
        nodes += np.bincount(column, minlength=size)
    # What is out of reach stays so.
    moves = flow[:-1].tocoo()
    log_prob = torch.from_numpy(np.log(moves.data) - np.log(nodes[moves.row]))
    origin, destination = (torch.from_numpy(index).long() for index in (moves.row, moves.col))
    reach = torch.full((steps + longest, size), -torch.inf, dtype=torch.float64)
    reach[steps, 0] = 0
    for level in reversed(range(steps)):
        ahead = reach[level:].flatten()[destination]
        reach[level] = segment_logsumexp(log_prob + ahead, origin, size)
    return reach[:steps]
