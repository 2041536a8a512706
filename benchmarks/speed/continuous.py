"""Continuous time, beside the discrete solve and beside the same methods in SciPy and NumPy."""

import argparse
import math
from functools import partial

import numpy as np
import torch
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.stats import poisson
from torch_geometric.data import Data

from benchmarks.instances import chignolin, road
from benchmarks.measure import show_table, timed
from benchmarks.speed.exact_peers import scale
from torch_gsbog import GSBoG, Problem, solve
from torch_gsbog.costs import Congestion, NodeCost
from torch_gsbog.datasets import EnergyLandscape

_LANDSCAPES = (1, 1e3), (1, 5e12), (2, 1e15), (5, 1e8), (5, 1e15)


def peer(data: Data, horizon: float, cost: np.ndarray | float = 0.0) -> float:
    """The objective by uniformisation with a column for each target, or by squaring if stiff."""
    size, source, target = data.num_nodes, data.source.numpy(), data.target.numpy()
    rates = csr_array((horizon * data.rate.numpy(), data.edge_index.numpy()), (size, size))
    decay = rates.sum(1) + horizon * cost
    ticks = decay.max()
    step, starts, ends = (rates + diags_array(ticks - decay)) / ticks, source > 0, target > 0

    def mixture(columns: np.ndarray, mean: float, terms: int) -> np.ndarray:
        total = np.zeros_like(columns)
        for chance in poisson.pmf(np.arange(terms), mean):
            total += chance * columns
            columns = step @ columns
        return total

    if ticks < 5e3:
        columns = eye_array(size).tocsc()[:, ends].toarray()
        kernel = mixture(columns, ticks, int(ticks + 8 * ticks**0.5 + 60))
    else:
        count = math.ceil(math.log2(ticks))
        kernel = mixture(np.eye(size), ticks / 2**count, 18)
        for _ in range(count):
            kernel = kernel @ kernel
            kernel /= kernel.sum(1, keepdims=True)
        kernel = kernel[:, ends]
    kernel, supply, demand = (
        kernel[starts],
        source[starts] / source.sum(),
        target[ends] / target.sum(),
    )
    scaling = np.ones(len(demand))
    for _ in range(20):
        scaling = demand / (supply / (kernel @ scaling) @ kernel)
    scaling = scale(kernel, supply, demand, scaling, 1e-8)
    return demand @ np.log(scaling) - supply @ np.log(kernel @ scaling)


def exact() -> None:
    roads, protein = road().data, chignolin().data
    energy = 10 * protein.free_energy.nan_to_num(posinf=0)
    cases = [("Road", roads, 1.0, None), ("Chignolin", protein, 1.0, energy)]
    for beta, horizon in _LANDSCAPES:
        cases.append(
            (f"Landscape, β={beta}, {horizon:g}", EnergyLandscape(beta=beta)[0], horizon, None)
        )
    rows = []
    for name, data, horizon, cost in cases:
        repeats = {"repeats": 5} if horizon == 1 else {"repeats": 1, "warm_up": False}
        costs = [] if cost is None else [NodeCost(cost)]
        pose = partial(Problem, data, "source", "target", 200 if costs else 100, horizon, costs)
        ours = timed(lambda pose=pose: solve(pose(continuous=True), progress=False), **repeats)
        theirs = timed(
            partial(peer, data, horizon, 0.0 if cost is None else cost.numpy()), **repeats
        )
        discrete = timed(lambda pose=pose: solve(pose())) if horizon == 1 else None
        objective = ours.result.objective().item()
        slower = "" if discrete is None else f"{ours.median / discrete.median:.1f}×"
        faster = f"{theirs.median / ours.median:.1f}×"
        rows.append(
            [
                name,
                f"{objective:.4f}",
                f"{abs(objective - theirs.result):.0e}",
                ours,
                slower,
                theirs,
                faster,
            ]
        )
    columns = "Problem", "Objective", "Off the peer's", "solve", "Of discrete", "Peer", "Speed-up"
    show_table("continuous", columns, rows)


def congested() -> None:
    problem = Problem(road().data, "source", "target", costs=[Congestion(1e4)], continuous=True)
    run = timed(partial(solve, problem, progress=False), repeats=1, warm_up=False)
    print(f"Road with congestion: {run.result.objective():.4f} in {run}")


def learned() -> None:
    rows, folding = [], [NodeCost("free_energy", 10)]
    for name, (data, steps), costs in ("Road", road(), []), ("Chignolin", chignolin(), folding):
        problem = Problem(data, "source", "target", steps, costs=costs, continuous=True)
        torch.manual_seed(0)
        run = timed(partial(GSBoG().fit, problem, enable_progress_bar=False), 1, warm_up=False)
        report, optimum = run.result.report(), solve(problem).objective().item()
        rows.append(
            [
                name,
                run,
                report.terminal_tv,
                report.objective,
                f"{report.objective / optimum - 1:.2%}",
            ]
        )
    show_table("continuous_learned", ["Problem", "Time", "TV", "Objective", "Gap"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (exact, congested, learned)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    for name in parser.parse_args().only:
        parts[name]()
