"""Whether limits on totals, and on what nodes hold, let the demand through when time is pooled."""

import numpy as np
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.errors import InfeasibleError
from torch_gsbog.problem.feasibility.capacity import describe_edges
from torch_gsbog.problem.feasibility.cuts import find_cut
from torch_gsbog.problem.graph import describe_nodes

# On more edges than this, a maximum flow takes minutes, and the limits are left to the solver.
_MOST_EDGES = 2**20
_ROUNDING = 2e-6


def bottleneck(
    data: Data, surplus: Tensor, edge_limit: Tensor | None, passing: Tensor | None
) -> InfeasibleError | None:
    """The error that names a cut, if the flow of all steps together does not fit through it.

    Args:
        surplus: The source less the target, [N].
        edge_limit: The most that may cross each edge, [E].
        passing: The most that may pass through each node, [N].
    """
    (tail, head), supply = data.edge_index.numpy(force=True), surplus.numpy(force=True)
    nodes, edges, total = len(supply), len(tail), supply.clip(min=0).sum()
    if edges > _MOST_EDGES:
        return None
    capacity = np.full(edges, total) if edge_limit is None else edge_limit.numpy(force=True)
    held = np.full(nodes, np.inf) if passing is None else passing.numpy(force=True)
    # A node that may bind gets a twin, from which its edges leave.
    split = np.flatnonzero((held < total) & (supply == 0))
    leaving = np.arange(nodes)
    leaving[split] = nodes + np.arange(len(split))
    arcs = np.hstack([[leaving[tail], head], [split, leaving[split]]])
    capacity = np.concatenate([capacity, held[split]]).clip(max=2 * total)
    supply = np.pad(supply, (0, len(split)))
    if (cut := find_cut(arcs, capacity, supply, _ROUNDING)) is None:
        return None
    full = cut.stranded[arcs[0]] & ~cut.stranded[arcs[1]]
    blame = capacity * full + 1e-300 * full
    needed, fits = supply[cut.stranded].sum(), blame.sum()
    places = [f"the edges {describe_edges(data, blame)}"] if full[:edges].any() else []
    remedy = "Raise the limits there, or use fewer units"
    if full[edges:].any():
        places.append(describe_nodes(data, split[full[edges:]].tolist()))
        remedy += " or more steps"
    return InfeasibleError(
        f"The limits cannot carry the demand: {needed:.4g} of all mass must get through "
        f"{' and '.join(places)}, where only {fits:.4g} fits. {remedy}."
    )
