"""The part of a large graph that the mass can use, which is all that needs weights."""

import numpy as np
import torch
from scipy.sparse import csgraph, csr_array
from torch import Tensor

from torch_gsbog.learn.commodities import copies
from torch_gsbog.problem import Problem

# A corridor pays on a graph of this many nodes, if it leaves out this share of them.
_LARGE_GRAPH, _LEFT_OUT = 2**14, 0.2


def corridor(problem: Problem) -> Tensor | None:
    """The nodes on some path from a source to a target in time; None stands for all."""
    if problem.source.numel() < _LARGE_GRAPH:
        return None
    walk = copies(problem.walk, len(problem.commodities))
    head, ptr = walk.head.cpu().numpy(), walk.ptr.int().cpu().numpy()
    graph = csr_array((np.ones(len(head)), head, ptr), (walk.num_nodes,) * 2)
    hops = np.zeros(walk.num_nodes)
    for edges, mass in ((graph, problem.source), (graph.T, problem.target)):
        if mass is not None:
            ends = mass.flatten().nonzero().squeeze(1).cpu().numpy()
            hops += csgraph.dijkstra(edges, indices=ends, min_only=True, limit=walk.steps)
    nodes = torch.from_numpy(np.flatnonzero(hops <= walk.steps)).to(walk.device)
    return nodes if len(nodes) <= (1 - _LEFT_OUT) * walk.num_nodes else None
