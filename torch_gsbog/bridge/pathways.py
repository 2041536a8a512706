"""The routes that carry most of a bridge's net flow, as in transition path theory."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from torch import Tensor

# Between two nodes with this many jumps, rounding hides the net flow. They count as one state.
_EQUILIBRIUM = 1e9


class Pathway(NamedTuple):
    """The nodes from the last source on the way to the first target, and the share of all mass."""

    nodes: list[int]
    share: float


def dominant_pathways(
    edge_index: Tensor, flow: Tensor, surplus: Tensor, count: int
) -> list[Pathway]:
    """Take out the route with the widest bottleneck, again and again.

    `surplus` is how much more mass each node has at the start than at the end.
    """
    size, gain = len(surplus), surplus.numpy(force=True)
    gross = sparse.csr_array(
        (flow.numpy(force=True), tuple(edge_index.numpy(force=True))), (size, size)
    )
    merged = gross.minimum(gross.T) > _EQUILIBRIUM
    net = sparse.coo_array(gross - gross.T + _EQUILIBRIUM * merged)
    least = 1e-9 * gain.max()
    starts, ends = gain > least, gain < -least
    kept = (net.data > least) & ~ends[net.row] & ~starts[net.col]
    tail, head, width = net.row[kept], net.col[kept], net.data[kept]
    # One more node stands for all the starts, and another for all the ends.
    origin, goal = np.where(starts[tail], size, tail), np.where(ends[head], size + 1, head)

    def route(narrowest: float) -> list[int]:
        """The fewest edges that are all so wide, and join the two."""
        wide = np.flatnonzero(width >= narrowest)
        graph = sparse.csr_array((width[wide], (origin[wide], goal[wide])), (size + 2,) * 2)
        parent, node, edges = breadth_first_order(graph, size)[1], size + 1, []
        while parent[node] >= 0:
            between = wide[(origin[wide] == parent[node]) & (goal[wide] == node)]
            edges.append(between[width[between].argmax()])
            node = parent[node]
        return edges[::-1]

    found: list[Pathway] = []
    while len(found) < count:
        widths = np.unique(width[width > least])
        blocked = bisect_left(widths, True, key=lambda narrowest: not route(narrowest))
        if not blocked:
            break
        edges = route(widths[blocked - 1])
        # Between merged states alone, only the masses at the ends say how much goes.
        share = min(width[edges].min(), gain[starts].sum() - sum(each.share for each in found))
        if share <= least:
            break
        width[edges] -= share
        found.append(Pathway([int(tail[edges[0]]), *head[edges].tolist()], float(share)))
    return found
