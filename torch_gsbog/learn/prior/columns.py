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
# Up to this greatest distance, each distance is split into classes so many nats wide.
_SMALL_WORLD, _CLASS_WIDTH, _BINS = 24, 0.3, 128


class Prior(NamedTuple):
    """The fields of `FactoredPotential` that searches give, and how columns map to terminals."""

    hops: Tensor  # [N, columns]
    offset: Tensor  # [N or 0, columns]
    reach: Tensor  # [steps, distances]
    column_group: Tensor  # [columns]: the group of terminals that a column leads to
    terminal_group: Tensor  # [terminals]
    is_small_world: bool = False  # whether all nodes are a few hops from the terminals

    @property
    def is_flat(self) -> bool:
        return self.reach.size(1) == 1


def build_prior(
    walk: Walk,
    log_prob: Tensor,
    terminals: Tensor,
    neighbours: csr_array,
    free_end: bool,
    route_classes: bool = False,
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
    size, stride = beyond + 1, 1
    if route_classes and beyond <= _SMALL_WORLD and not len(offset) and not walk.has_durations:
        hops, size = _classes(finder, hops, beyond)
        stride = size
    reach = _reach(finder, hops, size, stride, walk.steps)
    fields = hops.T.astype(np.int32), offset, reach.numpy(), np.array(column_group), group
    tensors = (torch.from_numpy(np.ascontiguousarray(f)).to(walk.device) for f in fields)
    return Prior(*tensors)._replace(is_small_world=beyond <= _SMALL_WORLD)  # type: ignore[arg-type]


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


def _open_moves(finder: RouteFinder) -> tuple[NDArray, NDArray, NDArray]:
    return finder.tail[finder.open], finder.head[finder.open], np.exp(finder.log_prob[finder.open])


def _classes(finder: RouteFinder, hops: NDArray, beyond: int) -> tuple[NDArray, int]:
    """Split the nodes at each distance by the chance to take one of their shortest routes.

    Where all nodes are a few hops apart, neighbours have nothing in common, and particles would
    have to teach the network this node by node. Returns the classes, in order of distance, and
    their number.
    """
    (tail, head, prob), keys = _open_moves(finder), np.empty(hops.shape, np.int32)
    for key, column in zip(keys, hops.astype(np.int8), strict=True):
        nearer = np.flatnonzero(column[head] < column[tail])
        step = csr_array((prob[nearer], (tail[nearer], head[nearer])), (len(column),) * 2)
        chance = terminal = (column == 0).astype(float)
        for _ in range(beyond - 1):
            chance = step @ chance + terminal
        bins = np.log(chance.clip(1e-300, 1)) / -_CLASS_WIDTH
        key[:] = column.astype(np.int32) * _BINS + bins.clip(max=_BINS - 1) * (column < beyond)
    taken = np.bincount(keys.ravel(), minlength=beyond * _BINS + 1) > 0
    taken[-1] = True
    return (taken.cumsum(dtype=np.int32) - 1)[keys], int(taken.sum())


def _reach(finder: RouteFinder, hops: NDArray, size: int, stride: int, steps: int) -> Tensor:
    """The log chance to be at a terminal at the end, by level and distance.

    All nodes at one distance are lumped into one state, so this is a walk on a line that drifts as
    the graph does: hardly on a street map, strongly outwards on an expander. A step takes it at
    most `stride` states nearer.
    """
    tail, head, prob = _open_moves(finder)
    taken = finder.taken[finder.open]
    longest = int(taken.max(initial=1))
    # A move's place is how many levels further on it ends, and at what distance.
    flow, nodes = csr_array((size, (longest + 1) * size)), np.zeros(size)
    for column in hops:
        start = column[tail].astype(np.int64)
        place = taken * size + np.maximum(column[head], start - stride * taken)
        if size * flow.shape[1] <= len(start):
            # Counting spares the sort that a sparse matrix would need.
            counts = np.bincount(start * flow.shape[1] + place, prob, size * flow.shape[1])
            flow += csr_array(counts.reshape(flow.shape))
        else:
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
