"""The graph without its directions, for grouping nodes and for passing messages."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_array

from torch_gsbog.ops.walk import Walk


def undirected(walk: Walk) -> csr_array:
    """Each node's neighbours in either direction, and itself, with weight 1."""
    head, ptr = walk.head.cpu().numpy(), walk.ptr.cpu().numpy().astype(np.int32)
    shape = (walk.num_nodes,) * 2
    graph = csr_array((np.ones(len(head), np.float32), head, ptr), shape, copy=True)
    graph.sum_duplicates()
    graph = (graph + graph.T).tocsr()
    graph.data[:] = 1
    return graph


def clusters(graph: csr_array, members: NDArray, count: int) -> NDArray:
    """Number `members` by the nearest of `count` random ones; those near none share a number."""
    seeds = np.random.default_rng(0).permutation(members)[:count]
    nearest = csgraph.dijkstra(
        graph, indices=seeds, min_only=True, return_predecessors=True, unweighted=True
    )[2]
    return np.unique(nearest[members], return_inverse=True)[1]
