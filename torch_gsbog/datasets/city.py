"""A generated city that a river cuts in two."""

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree
from torch_geometric.data import Data

from torch_gsbog.checks import as_count

_RIVER_WIDTH = 2.0  # in blocks
_AVENUE_EVERY = 4
_MISSING_STREETS = 0.25  # of those that the city can spare
_STREET_CAPACITY, _AVENUE_CAPACITY = 20.0, 40.0
_VEHICLES = 1200.0


def city(size: int = 20, bridges: int = 3, depots: int = 3, shops: int = 3, seed: int = 0) -> Data:
    """Two-way streets with depots on the west bank of a river and shops on the east.

    Depots and shops lie towards the middle, so that the shortest routes share one bridge.

    Args:
        size: The number of junctions along each side.
        bridges: The number of streets that cross the river.
        depots: The number of nodes with supply.
        shops: The number of nodes with demand.
        seed: The same seed gives the same city.

    Returns:
        A graph with `pos`, `source` and `target` on its nodes, `capacity`, `cost` (length) and
        `is_bridge` on its edges, and the river's centre line in `river`.

    Example:
        >>> Problem(city(size=8), "source", "target", steps=40).num_nodes
        64
    """
    size = as_count("size", size, least=6)
    for name, count in (("bridges", bridges), ("depots", depots), ("shops", shops)):
        if as_count(name, count) > size // 2:
            raise ValueError(f"{name} is {count}. Pass at most {size // 2}, or a larger size.")
    rng = np.random.default_rng(as_count("seed", seed, least=0))
    row, column = np.divmod(np.arange(size * size), size)
    east = column >= size // 2

    crossings = ((np.arange(bridges) + 0.5) * size / bridges).astype(int)
    tail, head, avenue = _streets(size, crossings, rng)
    edge_index = np.stack([np.r_[tail, head], np.r_[head, tail]])

    phase = rng.uniform(0, 2 * np.pi)
    middle = (size - 1 + _RIVER_WIDTH) / 2

    def bend(y: np.ndarray) -> np.ndarray:
        return 0.06 * size * np.sin(7 * y / size + phase)

    x = column + _RIVER_WIDTH * east
    x += bend(row) * (1 - np.abs(x - middle) / middle)
    pos = np.stack([x, row], axis=1) + rng.normal(0, 0.11, (size * size, 2))
    along = np.linspace(-1, size, 8 * size)

    central = np.abs(row - size // 2) <= size // 4
    outskirts = max(1, size // 5)
    capacity = np.where(avenue, _AVENUE_CAPACITY, _STREET_CAPACITY)
    return Data(
        edge_index=torch.from_numpy(edge_index),
        pos=torch.from_numpy(pos),
        capacity=torch.from_numpy(np.tile(capacity, 2)),
        cost=torch.from_numpy(np.linalg.norm(pos[edge_index[0]] - pos[edge_index[1]], axis=1)),
        is_bridge=torch.from_numpy(east[edge_index[0]] != east[edge_index[1]]),
        source=_scatter_mass(central & (column < outskirts), depots, rng),
        target=_scatter_mass(central & (column >= size - outskirts), shops, rng),
        river=torch.from_numpy(np.stack([middle + bend(along), along], axis=1)),
        num_nodes=size * size,
    )


def _streets(
    size: int, crossings: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each street's two ends, and whether it is part of an avenue."""
    grid = np.arange(size * size).reshape(size, size)
    tail = np.r_[grid[:, :-1].ravel(), grid[:-1].ravel()]
    head = np.r_[grid[:, 1:].ravel(), grid[1:].ravel()]
    row, column = np.divmod(tail, size)
    across = head == tail + 1
    avenue = np.where(across, np.isin(row, crossings), column % _AVENUE_EVERY == 1)
    dry = avenue | ~across | (column != size // 2 - 1)
    tail, head, avenue = tail[dry], head[dry], avenue[dry]

    needed = spanning_streets(tail, head, size * size, rng)
    kept = avenue | needed | (rng.random(len(tail)) > _MISSING_STREETS)
    return tail[kept], head[kept], avenue[kept]


def spanning_streets(
    tail: np.ndarray, head: np.ndarray, nodes: int, rng: np.random.Generator
) -> np.ndarray:
    """The streets of a random spanning tree. While they stay, every junction can be reached."""
    ends = np.stack([tail, head]).astype(np.int32)  # up to 1.17.0, SciPy takes no others here
    weights = coo_array((1 + rng.random(len(tail)), ends), shape=(nodes, nodes))
    return minimum_spanning_tree(weights).tocsr()[tail, head] > 0


def _scatter_mass(allowed: np.ndarray, count: int, rng: np.random.Generator) -> torch.Tensor:
    mass = np.zeros(len(allowed))
    nodes = rng.choice(np.flatnonzero(allowed), count, replace=False)
    mass[nodes] = _VEHICLES * rng.dirichlet(np.full(count, 12.0))
    return torch.from_numpy(mass)
