"""The exact solver beside SciPy, OR-Tools and POT. Our times include building the `Problem`."""

import argparse
import copy
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks import instances
from benchmarks.baselines.w1_flow import min_cost_flow
from benchmarks.instances import Instance
from benchmarks.measure import Timing, show_table, timed, timed_in_turns
from benchmarks.speed import exact_peers as peers
from torch_gsbog.bridge import Bridge
from torch_gsbog.costs import Capacity, Congestion, Cost
from torch_gsbog.exact import solve
from torch_gsbog.problem import Problem

# About the boldest that converges on this problem: 0.125, 0.15 and 0.2 took longer, if they end.
_DAMPING = 0.1


def _solve(instance: Instance, tol: float, *costs: Cost) -> Bridge:
    return solve(instance.problem(costs), tol, progress=False)


def _ours(instance: Instance, tol: float, *costs: Cost) -> Timing:
    return timed(partial(_solve, instance, tol, *costs), repeats=9)


def _row(name: str, ours: Timing, peer: str, theirs: Timing, remark: str) -> list[Any]:
    report = ours.result.report()
    figures = [report.objective, f"{report.terminal_tv:.0e}", f"{report.gap:.0e}"]
    return [name, ours, *figures, peer, theirs, f"{theirs.median / ours.median:.3g}×", remark]


def no_cost(repeats: int) -> list[Any]:
    road = instances.road()
    works = (partial(work, road, 1e-6) for work in (_solve, peers.column_sweep))
    ours, theirs = timed_in_turns(3 * repeats, *((work, 9) for work in works))
    remark = f"peer's objective {theirs.result:.4f}"
    return _row("road, tol 1e-6", ours, "SciPy with columns", theirs, remark)


def congestion(repeats: int) -> list[Any]:
    road = instances.road()
    ours, theirs = timed_in_turns(
        repeats,
        (partial(_solve, road, 1e-4, Congestion(1e4)), 3),
        (partial(peers.damped_fixed_point, road, 1e4, 1e-4, _DAMPING), 1),
    )
    remark = f"peer's objective {theirs.result:.4f}"
    return _row("congestion 1e4, tol 1e-4", ours, "SciPy fixed point", theirs, remark)


def capacity(repeats: int) -> list[Any]:
    road = instances.road()
    ours = _ours(road, 1e-4, Capacity(6360))
    # One run is long, even though it gets only the arcs that mass can reach.
    theirs = timed(lambda: min_cost_flow(road.problem()), 1, warm_up=False)
    remark = f"load {ours.result.report().max_load:.5f}"
    return _row("Capacity(6360), tol 1e-4", ours, "OR-Tools flow", theirs, remark)


def dense_marginals(repeats: int) -> list[Any]:
    data = instances.grid_graph(64)
    tail, place = data.edge_index[0], data.pos.double() / 63

    def blob(x: float, y: float) -> torch.Tensor:
        return (-((place - torch.tensor([x, y])) ** 2).sum(1) / (2 * 0.12**2)).exp() + 1e-3

    source, target = blob(0.3, 0.3), blob(0.7, 0.4) + blob(0.5, 0.75)
    data.source, data.target = source / source.sum(), target / target.sum()
    data.rate = 50 / torch.bincount(tail)[tail].double()
    ours = _ours(Instance(data, 100), 1e-6)
    theirs = timed(partial(peers.dense_sinkhorn, Instance(data, 100), 1e-6), repeats, False)
    apart = np.abs(ours.result.coupling().to_dense().numpy() - theirs.result).sum() / 2
    return _row(
        "64 × 64 grid, tol 1e-6", ours, "POT", theirs, f"couplings differ by TV {apart:.0e}"
    )


def matched_supplies(repeats: int) -> list[Any]:
    """Each source of the road benchmark supplies just what a node ten hops away demands."""
    road = instances.road()
    data, (tail, head) = copy.copy(road.data), road.data.edge_index
    data.target = torch.zeros_like(data.source)
    for start in data.source.nonzero().flatten():
        reached = torch.arange(data.num_nodes) == start
        for _ in range(10):
            rim = head[reached[tail] & ~reached[head]]
            reached[rim] = True
        data.target[rim[0]] += data.source[start]
    ours = _ours(Instance(data, road.steps), 1e-8)
    return _row("matched supplies, tol 1e-8", ours, "the first row", _ours(road, 1e-6), "")


def durations(repeats: int) -> list[Any]:
    """Roads take time in proportion to their cost: two steps at the median."""
    data, steps = instances.road().data, 250
    stating = partial(Problem, data, "source", "target", steps, steps, rates="capacity")
    taken = 2 * data.cost / data.cost.median()
    ours, plain = (
        timed(lambda own=own: solve(stating(durations=own), progress=False), repeats=9)
        for own in (taken, None)
    )
    remark = f"the longest road takes {ours.result.problem.walk.longest} steps"
    return _row("durations, 250 steps", ours, "the same without", plain, remark)


def main(arguments: Sequence[str] = ()) -> None:
    rows = (no_cost, congestion, capacity, dense_marginals, matched_supplies, durations)
    by_name = {row.__name__: row for row in rows}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=by_name, default=list(by_name))
    parser.add_argument("--peer-repeats", type=int, default=3)
    options = parser.parse_args(arguments)
    show_table(
        "exact",
        ["work", "solve", "objective", "TV", "gap", "peer", "its time", "ratio", "remark"],
        [by_name[name](options.peer_repeats) for name in options.only],
    )


if __name__ == "__main__":
    main(sys.argv[1:])
