"""Where to draw each node."""

import numpy as np
import torch
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial.distance import cdist
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.problem import Problem
from torch_gsbog.problem.masses import all_commodities

_MOST_LAYERS = 4
_PIVOTS = 16
# Up to this size all distances fit in a matrix, and the layout is refined on them.
_REFINED_NODES = 600
_REFINEMENTS = 100


def positions(problem: Problem, pos: Tensor | None = None) -> np.ndarray:
    """[N, 2] on equal scales: `pos`, else `data.pos`, else a layout by hop distance."""
    source = all_commodities(problem.source).cpu().numpy()
    target = source if problem.target is None else all_commodities(problem.target).cpu().numpy()
    return place(problem.data, source, target, pos)


def place(
    data: Data, supply: np.ndarray, demand: np.ndarray, pos: Tensor | None = None
) -> np.ndarray:
    """`positions` for a bare graph. A computed layout runs from the supply to the demand."""
    given = data.pos if pos is None else pos
    if given is not None:
        points = torch.as_tensor(given).detach().cpu().double().numpy()
        if points.ndim != 2 or len(points) != data.num_nodes:
            raise ValueError(
                f"pos has shape {list(points.shape)}. Give it shape [{data.num_nodes}, 2]."
            )
    if not is_located(given):
        tail, head = data.edge_index.cpu().numpy()
        graph = _adjacency(tail, head, data.num_nodes)
        columns = _by_layers(graph, np.flatnonzero(supply))
        return _face_right(_by_hops(graph), demand - supply) if columns is None else columns
    points = np.pad(points, ((0, 0), (0, 1)))[:, :2]
    known = np.isfinite(points).all(axis=1)
    points[~known] = np.nan
    if is_geographic(points):
        points[:, 0] *= np.cos(np.radians(points[known, 1].mean()))
    return points


def is_located(pos: Tensor | np.ndarray | None) -> bool:
    return pos is not None and bool(torch.as_tensor(pos)[:, :2].isfinite().all(dim=1).any())


def is_geographic(pos: Tensor | np.ndarray | None) -> bool:
    """Whether coordinates look like longitudes and latitudes."""
    points = torch.as_tensor([] if pos is None else pos).detach().cpu().double().numpy()
    if points.ndim != 2 or points.shape[1] != 2:
        return False
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points) or (np.abs(points) > (180, 90)).any():
        return False
    # Drawings and grids lie around their origin, and places on Earth lie far from it.
    return bool(np.abs(points.mean(axis=0)).max() > np.ptp(points, axis=0).max())


def _by_layers(graph: csr_array, sources: np.ndarray) -> np.ndarray | None:
    """Columns, where each edge leads one hop further from the sources, as in an assignment."""
    tail, head = graph.nonzero()
    layer = dijkstra(graph, indices=sources, unweighted=True, min_only=True)
    if (
        not 0 < layer.max() < _MOST_LAYERS
        or ((layer[head] != layer[tail] + 1) & (head != tail)).any()
    ):
        return None
    height = np.zeros_like(layer)
    for members in (layer == depth for depth in np.unique(layer)):
        height[members] = -(np.arange(members.sum()) + 0.5) / members.sum()
    return np.stack([layer / layer.max(), height], axis=1)


def _adjacency(tail: np.ndarray, head: np.ndarray, size: int) -> csr_array:
    return coo_array((np.ones(len(tail)), (tail, head)), (size, size)).tocsr()


def _by_hops(graph: csr_array) -> np.ndarray:
    graph, size = _joined(graph), graph.shape[0]
    # Pivot MDS: the main axes of the distances to a few nodes that lie far apart.
    distances = [dijkstra(graph, directed=False, indices=0, unweighted=True)]
    nearest = distances[0]
    for _ in range(min(_PIVOTS, size) - 1):
        distances.append(dijkstra(graph, directed=False, indices=nearest.argmax(), unweighted=True))
        nearest = np.minimum(nearest, distances[-1])
    squares = np.stack(distances, axis=1) ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    axes, scales, _ = np.linalg.svd(squares, full_matrices=False)
    points = np.pad(axes[:, :2] * np.sqrt(scales[:2]), ((0, 0), (0, 1)))[:, :2]
    if not 2 < size <= _REFINED_NODES:
        return points
    return _reduce_stress(points, dijkstra(graph, directed=False, unweighted=True))


def _joined(graph: csr_array) -> csr_array:
    """The graph with its components tied together, so that every distance is finite."""
    _, firsts = np.unique(connected_components(graph, directed=False)[1], return_index=True)
    return graph + _adjacency(np.full(len(firsts) - 1, firsts[0]), firsts[1:], graph.shape[0])


def _reduce_stress(points: np.ndarray, hops: np.ndarray) -> np.ndarray:
    """Stress majorisation: bring the drawn distances close to the hop counts."""
    weight = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.inv(np.diag(weight.sum(axis=1)) - weight + 1 / len(hops))
    # Nodes with the same neighbours start on one spot, and would never part.
    points = points + np.random.default_rng(0).normal(0, 0.01 * points.std(), points.shape)
    for _ in range(_REFINEMENTS):
        pull = weight * hops / np.maximum(cdist(points, points), 1e-9)
        points = inverse @ (pull.sum(axis=1, keepdims=True) * points - pull @ points)
    return points


def _face_right(points: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Turn a layout so that the mass travels from left to right."""
    x, y = gain @ points
    angle = np.arctan2(y, x)
    return points @ np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
