"""The learned solver with its defaults: time and memory, each beside its TV and its gap.

python -m benchmarks.speed.learning [road chignolin small other kinds large million wall]
"""

import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.utils import to_undirected

from benchmarks import instances
from benchmarks.measure import Timing, isolated, show_table
from torch_gsbog import GSBoG, Problem, solve
from torch_gsbog.costs import Capacity, Congestion, NodeCost


class Case(NamedTuple):
    part: str
    build: Callable[[], Problem]
    seeds: int = 1


def chignolin(weight: float) -> Problem:
    return instances.chignolin().problem([NodeCost("free_energy", weight)])


def small_graph(seed: int) -> Problem:
    costs = [NodeCost(10 * torch.rand(40, generator=torch.Generator().manual_seed(seed)))]
    return instances.random_graph(40, 140, steps=30, terminals=4, seed=seed).problem(costs)


def other_supplies() -> Problem:
    """Washington with twenty random depots and customers, and a tenth of its roads one-way."""
    data, generator = instances.road().data, torch.Generator().manual_seed(0)
    tail, head = data.edge_index
    data = data.edge_subgraph((tail < head) | (torch.rand(len(tail), generator=generator) > 0.1))
    starts = torch.randperm(data.num_nodes, generator=generator)[:20]
    ends = []
    for start in starts:
        near = torch.arange(data.num_nodes) == start
        for _ in range(60):
            near[data.edge_index[1, near[data.edge_index[0]]]] = True
        ends.append(torch.multinomial(near.float(), 1, generator=generator))
    mass = 0.2 + torch.rand(20, generator=generator).double()
    source, target = (torch.bincount(n, mass, data.num_nodes) for n in (starts, torch.cat(ends)))
    return Problem(data, source, target, costs=[Congestion(1e4)], rates="capacity")


def two_way(nodes: int, pairs: Tensor, steps: int, costs: Any = ()) -> Problem:
    """Four random sources and targets on an undirected graph."""
    data = Data(edge_index=to_undirected(pairs), num_nodes=nodes)
    ends = torch.randperm(nodes, generator=torch.Generator().manual_seed(0))[:8].view(2, 4)
    source, target = (torch.bincount(own, minlength=nodes) for own in ends)
    return Problem(data, source, target, steps, costs=costs)


def other_kind(kind: str) -> Problem:
    """A thousand nodes of a shape that the defaults were not chosen on, with congestion."""
    random, node, crowding = np.random.default_rng(0), np.arange(1024), [Congestion(300)]
    streets = instances.grid_graph(32).edge_index.numpy()
    if kind == "point cloud":
        points = random.random((1024, 2))
        pairs = node.repeat(7), KDTree(points).query(points, 8)[1][:, 1:].ravel()
    elif kind == "scale-free":
        # The end of a random earlier edge is a node drawn by its degree.
        stubs = [0, 1]
        for new in node[2:].repeat(2):
            stubs += [new, stubs[random.integers(len(stubs))]]
        pairs = stubs[::2], stubs[1::2]
    elif kind == "maze":
        tree = minimum_spanning_tree(coo_array((1 + random.random(streets.shape[1]), streets)))
        pairs = np.hstack([tree.nonzero(), streets[:, random.random(streets.shape[1]) < 0.03]])
    elif kind == "hypercube":
        pairs = node.repeat(10), node.repeat(10) ^ np.tile(2 ** np.arange(10), 1024)
    elif kind == "layered chain":
        tail = node[:-32].repeat(3)
        pairs = (
            tail,
            (tail // 32 + 1) * 32 + (tail + random.integers(32) * np.tile([0, 1, 2], 992)) % 32,
        )
    else:
        column, step = torch.arange(1024) % 32, torch.arange(80)[:, None]
        pairs, crowding = streets, [NodeCost(20 * (-((column - 0.4 * step) ** 2) / 18).exp())]
    steps = {"maze": 120, "scale-free": 30, "hypercube": 30}.get(kind, 80)
    return two_way(1024, torch.tensor(np.array(pairs)).long(), steps, crowding)


KINDS = "point cloud", "scale-free", "maze", "hypercube", "layered chain", "moving costs"
CASES = {
    **{kind: Case("kinds", lambda kind=kind: other_kind(kind)) for kind in KINDS},
    "wall, 1e6 nodes": Case("wall", lambda: instances.wall(1000).problem([Congestion(1e5)])),
    "road, congestion 1e4": Case("road", lambda: instances.road().problem([Congestion(1e4)]), 3),
    "road, no cost": Case("road", lambda: instances.road().problem(), 3),
    "road, Capacity(6360)": Case("other", lambda: instances.road().problem([Capacity(6360)])),
    "road, other supplies, one-way streets": Case("other", other_supplies),
    "chignolin, weight 10": Case("chignolin", lambda: chignolin(10)),
    **{f"random, 40 nodes, {n}": Case("small", lambda n=n: small_graph(n)) for n in range(3)},
    "grid, 5e4 nodes, congestion 1e4": Case(
        "large", lambda: instances.grid(224).problem([Congestion(1e4)])
    ),
    "random, 5e4 nodes, congestion 1e4": Case(
        "large", lambda: instances.random_graph(50_000, 250_000).problem([Congestion(1e4)])
    ),
    "grid, 1e6 nodes": Case("million", lambda: instances.grid(1000, 400).problem()),
    "random, 1e6 nodes": Case(
        "million", lambda: instances.random_graph(10**6, 5 * 10**6, 400).problem()
    ),
}


def learn(name: str, seed: int) -> tuple[float, int, float, Any]:
    """The seconds to build and fit, the iterations, the seconds to report, and the report."""
    began = time.perf_counter()
    problem = CASES[name].build()
    torch.manual_seed(seed)
    model = GSBoG()
    bridge = model.fit(problem, enable_progress_bar=False)
    seconds, iterations = time.perf_counter() - began, model.global_step
    del model
    report = bridge.report()
    return seconds, iterations, time.perf_counter() - began - seconds, report


def measure(name: str) -> list[list[Any]]:
    case, rows, seconds, optimum = CASES[name], [], [], None
    for seed in range(case.seeds):
        run = isolated(learn, name, seed, max_seconds=1500)
        if run.stopped:
            return [[name, run, *[""] * 10]]
        took, iterations, reporting, report = run.result
        if optimum is None:
            # With no cost the report's bound is the optimum, which saves a solve at this size.
            # The wall's tables fit only on a smaller grid, which holds all that the mass can reach.
            small = instances.wall(500).problem([Congestion(1e5)]) if case.part == "wall" else None
            optimum = report.lower_bound
            if case.part != "million":
                optimum = solve(small or case.build(), 1e-4).objective().item()
        sampled = report.sampled
        paper = (
            sampled.terminal_tv,
            sampled.mean_congestion,
            sampled.peak_occupancy,
            sampled.max_load,
        )
        seconds.append(took)
        rows.append(
            [
                *(name, f"{took:.1f} s", f"{run.peak_gb:.2f}", iterations, f"{reporting:.1f} s"),
                *(f"{report.terminal_tv:.4f}", report.objective, optimum),
                *(f"{report.objective / optimum - 1:+.2%}", report.lower_bound, report.max_load),
                " / ".join("-" if figure is None else f"{figure:.3g}" for figure in paper),
            ]
        )
        print(*rows[-1], sep=" | ", flush=True)
    return rows + [[name, Timing(tuple(seconds)), *[""] * 10]] * (case.seeds > 1)


def main(parts: tuple[str, ...] = ()) -> None:
    names = [
        name for name, case in CASES.items() if not parts or case.part in parts or name in parts
    ]
    columns = ["problem", "time", "peak GB", "iterations", "report()", "TV", "objective", "optimum"]
    columns += ["gap", "lower bound", "load", "sampled TV / mean / peak / load"]
    show_table("learning", columns, [row for name in names for row in measure(name)])


if __name__ == "__main__":
    main(tuple(sys.argv[1:]))
