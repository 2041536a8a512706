"""Whether a network can carry real-valued supplies to their demands, and if not, where it binds."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

# SciPy's flows are 32-bit integers, and an arc's capacity is added to that of its opposite.
_UNITS = 2**30 - 1
# Each round routes what rounding left of the one before, in finer units.
_ROUNDS = 3


class Cut(NamedTuple):
    """The two sides of a bottleneck, each bool [nodes]."""

    stranded: np.ndarray  # where the supply that is left over can get to
    starved: np.ndarray  # from where the demand that is left over could be met


def find_cut(
    arcs: np.ndarray, capacity: np.ndarray, supply: np.ndarray, tolerance: float
) -> Cut | None:
    """A bottleneck that holds back more than `tolerance`, if there is one.

    Args:
        arcs: Shape [2, arcs].
        capacity: Shape [arcs].
        supply: Shape [nodes], negative for demand.
        tolerance: In the unit of the supplies.
    """
    inlet, outlet = len(supply), len(supply) + 1
    givers, takers = np.flatnonzero(supply > 0), np.flatnonzero(supply < 0)
    tail = np.concatenate([arcs[0], np.full_like(givers, inlet), takers], dtype=np.int32)
    head = np.concatenate([arcs[1], givers, np.full_like(takers, outlet)], dtype=np.int32)
    capacity = np.concatenate([capacity, supply[givers], -supply[takers]])
    residual = csr_array((capacity, (tail, head)), shape=(outlet + 1,) * 2)
    left = total = supply[givers].sum()
    for _ in range(_ROUNDS):
        if left <= tolerance:
            break
        unit = left / _UNITS
        whole = residual.copy()
        whole.data = np.rint(whole.data.clip(0, left) / unit).astype(np.int32)
        result = maximum_flow(whole, inlet, outlet)
        left -= unit * result.flow_value
        if left <= tolerance:
            break
        unused, dust = whole - result.flow, len(givers) + len(takers)
        stranded = _reached(unused, inlet, dust)
        if capacity[stranded[tail] & ~stranded[head]].sum() < total - tolerance:
            return Cut(stranded[:inlet], _reached(unused.T.tocsr(), outlet, dust)[:inlet])
        residual = residual - unit * result.flow
    return None


def _reached(graph: csr_array, start: int, dust: int) -> np.ndarray:
    """The nodes in reach of `start`, without its smallest arcs, which rounding may have left."""
    graph = graph.copy()
    exits = graph.data[graph.indptr[start] : graph.indptr[start + 1]]
    order = exits.argsort()
    exits[order[exits[order].cumsum() <= dust]] = 0
    graph.eliminate_zeros()
    reached = np.zeros(graph.shape[0], dtype=bool)
    reached[breadth_first_order(graph, start, return_predecessors=False)] = True
    return reached
