"""Whether the capacities can carry the demand in time, without solving the problem.

On a small problem this is a maximum flow over every move at every step, which settles it. On a
larger one each edge is pooled over the steps at which mass could be on it, which can only refuse.
"""

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.errors import InfeasibleError
from torch_gsbog.ops.sweep import Span
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem.batch import in_graphs
from torch_gsbog.problem.feasibility.cuts import find_cut
from torch_gsbog.problem.graph import node_names

# A maximum flow over more than these takes longer than the exact solver takes to find out.
_MOST_ARCS, _MOST_SLOTS = 2**16, 2**20
_NAMED_EDGES = 5
REMEDY = "Use more steps, higher capacities, or fewer units in Capacity."


def require_capacity(
    data: Data,
    walk: Walk,
    source: Tensor,
    target: Tensor | None,
    flow_limit: Tensor,
    tolerance: float,
) -> bool:
    """Raise `InfeasibleError` if some edges hold back more than `tolerance` of the mass.

    Returns whether it is certain that none do.
    """
    if walk.num_slots > _MOST_SLOTS:
        return False
    walk, nodes, steps = walk.to("cpu"), walk.num_nodes, walk.steps
    supply, move = source.numpy(force=True), walk.move.numpy()
    tail, head = walk.tail().numpy(), walk.head.numpy()
    limit = np.concatenate([flow_limit.numpy(force=True), np.ones(nodes)]).clip(max=1)[move]
    may_end = (walk.node_cost_at(steps).isfinite() if target is None else target > 0).cpu().numpy()
    is_open = (walk.log_weight > -np.inf).numpy()

    used = is_open.any(0)
    starts, ends = np.flatnonzero(supply), np.flatnonzero(may_end)
    duration = np.where(used, walk.durations().numpy(), steps + 1)
    passable = walk._replace(duration=torch.from_numpy(duration))
    span = Span.between(passable, torch.from_numpy(starts), torch.from_numpy(ends))
    first = span.earliest.long().numpy()[tail]
    count = (span.latest.numpy()[head] - first - duration + 1).clip(min=0)
    if is_exact := bool(count.sum() <= _MOST_ARCS):
        slot = np.repeat(np.arange(len(count)), count)
        step = first[slot] + np.arange(len(slot)) - (count.cumsum() - count)[slot]
        may_be_at = walk.node_cost.isfinite().numpy()[walk.cost_row.numpy()[step], tail[slot]]
        kept = is_open[walk.weight_row.numpy()[step], slot] & may_be_at
        slot, step = slot[kept], step[kept]
        arcs = np.stack([step * nodes + tail[slot], (step + duration[slot]) * nodes + head[slot]])
        capacity, last_level = limit[slot], steps * nodes
    else:
        slot = np.flatnonzero(count)
        arcs = np.stack([tail[slot], head[slot]])
        capacity, last_level = (limit * count)[slot].clip(max=1), 0

    # One more node, the outlet, takes what may end at each node.
    demand = np.ones(len(ends)) if target is None else target.numpy(force=True)[ends]
    exits = np.stack([last_level + ends, np.full_like(ends, last_level + nodes)])
    cells, index = np.unique(
        np.concatenate([starts, *np.hstack([arcs, exits])]), return_inverse=True
    )
    surplus = np.zeros(len(cells))
    surplus[index[: len(starts)]], surplus[-1] = supply[starts], -1
    arcs = index[len(starts) :].reshape(2, -1)
    cut = find_cut(arcs, np.concatenate([capacity, demand]), surplus, tolerance)
    if cut is not None:
        full = (cut.stranded[arcs[0]] & ~cut.stranded[arcs[1]])[: len(slot)]
        raise overloaded(data, steps, np.bincount(move[slot[full]], capacity[full], len(move)))
    return is_exact


def overloaded(data: Data, steps: int, blame: np.ndarray) -> InfeasibleError:
    """The error that names the edges with the most blame."""
    edges = describe_edges(data, blame)
    where = f": the tightest edges are {edges}" if edges else ""
    return InfeasibleError(
        f"The capacities cannot carry the demand in {steps} steps{where}. {REMEDY}"
    )


def describe_edges(data: Data, blame: np.ndarray) -> str:
    """Those with the most blame, as an error message lists them."""
    names, (tail, head) = node_names(data), data.edge_index.cpu().numpy()
    worst = [e for e in np.argsort(-blame[: len(tail)], kind="stable")[:_NAMED_EDGES] if blame[e]]
    edges = ", ".join(f"{e} ({names[tail[e]]} → {names[head[e]]})" for e in worst)
    return edges + in_graphs(data, tail[worst].tolist())
