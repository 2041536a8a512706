"""The likelihood of Borlänge's trips and its gradient, beside recursive logit in SciPy."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import splu
from torch_geometric.data import Data

from benchmarks.measure import show_table, timed
from torch_gsbog.datasets import Borlange
from torch_gsbog.nn import route_log_prob

PUBLISHED, STEPS = np.array([2.494, 0.933, 0.411, 4.459]), 200
_BLOCK = 16  # destinations at a time, which stay in the cache

Result = tuple[float, np.ndarray]


def ours(data: Data, routes: Sequence[np.ndarray], weights: np.ndarray) -> Result:
    tracked = torch.tensor(weights, requires_grad=True)
    value = route_log_prob(data, routes, data.edge_attr @ tracked, STEPS).sum()
    return value.item(), torch.autograd.grad(value, tracked)[0].numpy()


def scipy_peer(data: Data, routes: Sequence[np.ndarray]) -> Callable[[np.ndarray], Result]:
    """It has our shortcut: one factorisation, and a column for each destination.

    What does not depend on the weights is done once, untimed. It has no limit on hops, and needs
    destinations that no edge leaves.
    """
    (tail, head), features, nodes = data.edge_index.numpy(), data.edge_attr.numpy(), data.num_nodes
    edge = csr_array((np.arange(len(tail)), (tail, head)), (nodes, nodes))
    hops = np.concatenate([np.stack([route[:-1], route[1:]]) for route in routes], axis=1)
    seen = features[edge[hops[0], hops[1]]].sum(0)
    origin = np.array([route[0] for route in routes])
    ends, column = np.unique([route[-1] for route in routes], return_inverse=True)

    def value_and_gradient(weights: np.ndarray) -> Result:
        weight = np.exp(-features @ weights)
        system = eye_array(nodes) - csr_array((weight, (tail, head)), (nodes, nodes))
        factors = splu(system.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1)
        value, flow = -seen @ weights, np.zeros(len(tail))
        for first in range(0, len(ends), _BLOCK):
            block, own = ends[first : first + _BLOCK], column // _BLOCK == first // _BLOCK
            start, right = (
                (origin[own], column[own] - first),
                np.zeros((nodes, len(block)), order="F"),
            )
            right[block, np.arange(len(block))] = 1
            sums = np.ascontiguousarray(factors.solve(right))
            right[:] = 0
            np.add.at(right, start, 1 / sums[start])
            mass = np.ascontiguousarray(factors.solve(right, "T"))
            value -= np.log(sums[start]).sum()
            flow += np.einsum("ej,ej->e", mass.take(tail, 0), sums.take(head, 0))
        return value, (weight * flow) @ features - seen

    return value_and_gradient


def main() -> None:
    trips = Borlange()
    mine = timed(partial(ours, trips[0], trips.routes, PUBLISHED), repeats=9)
    theirs = timed(partial(scipy_peer(trips[0], trips.routes), PUBLISHED))
    np.testing.assert_allclose(mine.result[1], theirs.result[1], atol=1e-3)
    rows = [
        [name, f"{run.result[0]:.2f}", run, f"{run.median / mine.median:.2g}×"]
        for name, run in (("route_log_prob", mine), ("SciPy", theirs))
    ]
    show_table("routes", ["Method", "Log-likelihood", "Value and gradient", "Ratio"], rows)


if __name__ == "__main__":
    main()
