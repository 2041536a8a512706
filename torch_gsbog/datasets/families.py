"""Families of problems, on which one network is trained for all."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset
from torch_geometric.data import Data

from torch_gsbog.checks import as_count, as_number
from torch_gsbog.costs import Congestion
from torch_gsbog.datasets.city import spanning_streets
from torch_gsbog.errors import InfeasibleError
from torch_gsbog.problem import Problem
from torch_gsbog.problem.graph import checked_graph

_LOST_STREETS = 0.2
_STEPS_PER_BLOCK = 10 / 3
# Shares of the mass are Dirichlet with this parameter: a standard deviation of half their mean.
_EVENNESS = 4.0
_MOST_DRAWS = 200


class Family(Dataset[Problem], Sequence[Problem]):
    """Problems that are built when they are asked for. Each depends on the seed and its index."""

    def __init__(self, draw: Callable[[np.random.Generator], Problem], count: int, seed: int):
        self._draw, self._seed = draw, as_count("seed", seed, least=0)
        self._indices = range(as_count("count", count))
        self._infeasible_draws: dict[int, int] = {}
        self[0]  # so that bad arguments fail now

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, position: Any) -> Any:
        index = self._indices[position]
        if isinstance(index, range):
            part = copy.copy(self)
            part._indices = index
            return part
        for attempt in range(self._infeasible_draws.get(index, 0), _MOST_DRAWS):
            self._infeasible_draws[index] = attempt
            try:
                return self._draw(np.random.default_rng([self._seed, index, attempt]))
            except InfeasibleError as error:
                last = error
        raise InfeasibleError(
            f"None of {_MOST_DRAWS} random choices of the ends is feasible. The last: {last}"
        )

    def __repr__(self) -> str:
        return f"Family({len(self)} problems)"


def towns(
    count: int,
    size: int = 12,
    depots: int = 3,
    shops: int = 3,
    steps: int | None = None,
    congestion: float = 200.0,
    seed: int = 0,
) -> Family:
    """Square grids that have each lost a fifth of their streets, with random depots and shops.

    Args:
        count: The number of towns.
        size: The number of junctions along each side.
        depots: The number of nodes with supply.
        shops: The number of nodes with demand.
        steps: By default 40 for a size of 12, and in proportion for others.
        congestion: The weight of `Congestion`.
        seed: The same seed gives the same towns, and another seed others.

    Example:
        >>> training, unseen = towns(300), towns(20, seed=1)
    """
    size = as_count("size", size, least=2)
    steps = round(_STEPS_PER_BLOCK * size) if steps is None else steps
    options = {"steps": steps, "costs": [Congestion(as_number("congestion", congestion))]}
    return Family(partial(_town, size, depots, shops, options), count, seed)


def random_depots(
    graph: Problem | Data,
    count: int,
    depots: int = 6,
    shops: int = 6,
    seed: int = 0,
    **options: Any,
) -> Family:
    """Problems on one graph, whose depots and shops are drawn evenly from its nodes.

    A choice that no policy could serve is drawn again.

    Args:
        graph: A graph, or a problem of which all but the ends is kept.
        count: The number of problems.
        depots: The number of nodes with supply.
        shops: The number of nodes with demand.
        seed: The same seed gives the same problems, and another seed others.
        options: Passed to each `Problem`, such as `steps` and `costs`.

    Example:
        >>> problems = random_depots(city(), 300, steps=60, costs=[Congestion(500)])
    """
    total = 1.0
    if isinstance(graph, Problem):
        names = "steps", "horizon", "costs", "durations", "continuous"
        kept = {name: getattr(graph, name) for name in names}
        kept["rates"] = graph.rate.detach()
        graph, total, options = graph.data, graph.total, kept | options
    draw = partial(_with_random_ends, checked_graph(graph), depots, shops, total, options)
    return Family(draw, count, seed)


def _town(
    size: int, depots: int, shops: int, options: dict[str, Any], rng: np.random.Generator
) -> Problem:
    grid = np.arange(size * size).reshape(size, size)
    tail = np.r_[grid[:, :-1].ravel(), grid[:-1].ravel()]
    head = np.r_[grid[:, 1:].ravel(), grid[1:].ravel()]
    lost = rng.permutation(np.flatnonzero(~spanning_streets(tail, head, grid.size, rng)))
    streets = np.delete(np.stack([tail, head]), lost[: round(_LOST_STREETS * len(tail))], axis=1)
    data = Data(
        edge_index=torch.from_numpy(np.c_[streets, streets[::-1]]),
        pos=torch.from_numpy(np.stack([grid.ravel() % size, grid.ravel() // size], 1)).double(),
        num_nodes=grid.size,
    )
    return _with_random_ends(data, depots, shops, 1.0, options, rng)


def _with_random_ends(
    data: Data,
    depots: int,
    shops: int,
    total: float,
    options: dict[str, Any],
    rng: np.random.Generator,
) -> Problem:
    ends = as_count("depots", depots) + as_count("shops", shops)
    if ends > data.num_nodes:
        raise ValueError(
            f"{ends} depots and shops do not fit on {data.num_nodes} nodes. Use fewer."
        )
    masses = np.zeros((2, data.num_nodes))
    chosen = np.split(rng.choice(data.num_nodes, ends, replace=False), [depots])
    for mass, nodes in zip(masses, chosen, strict=True):
        mass[nodes] = total * rng.dirichlet(np.full(len(nodes), _EVENNESS))
    source, target = torch.from_numpy(masses)
    return Problem(data, source, target, **options)
