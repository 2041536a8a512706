"""Solves beside one other busy process, against the same on one thread."""

import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch.utils.data import DataLoader

from benchmarks.instances import road
from benchmarks.measure import show_table, timed
from torch_gsbog import ConvergenceWarning, GSBoG, assign_trips, solve
from torch_gsbog.costs import Congestion, ConvexCost, EdgeCost


@contextmanager
def busy_process() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def seconds(work: Callable[[], object], repeats: int, threads: int) -> float:
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        return timed(work, repeats, warm_up=False).median
    finally:
        torch.set_num_threads(before)


def in_a_worker(work: Callable[[], object], repeats: int, threads: int) -> float:
    loader = DataLoader(
        [0], collate_fn=lambda _: seconds(work, repeats, threads), num_workers=1, timeout=60
    )
    return float(next(iter(loader)))


def main() -> None:
    warnings.simplefilter("ignore", ConvergenceWarning)
    instance, threads, rows = road(), torch.get_num_threads(), []
    crowded = instance.problem([Congestion(1e4)])

    def plain() -> object:
        return solve(instance.problem(), progress=False)

    def learn() -> object:
        torch.manual_seed(0)
        return GSBoG(iterations=10).fit(crowded, enable_progress_bar=False)

    # The road's depots send trips to its shops.
    ends = [mass.nonzero().squeeze(1) for mass in (instance.data.source, instance.data.target)]
    pairs = torch.cartesian_prod(*ends).T

    def trips() -> object:
        costs = [EdgeCost("cost"), ConvexCost(lambda flow, edge: 1e4 * flow**2, "edge_total")]
        return assign_trips(instance.data, costs, pairs, pairs[0] * 0 + 1, progress=False)

    plain()
    for name, measure, work, repeats in [
        ("no cost", seconds, plain, 15),
        ("no cost, in a DataLoader worker", in_a_worker, plain, 15),
        ("congestion", seconds, lambda: solve(crowded, 1e-4, progress=False), 5),
        ("assign_trips", seconds, trips, 5),
        ("GSBoG, 10 iterations", seconds, learn, 5),
    ]:
        alone = measure(work, repeats, 1)
        with busy_process():
            one, every = (measure(work, repeats, count) for count in (1, threads))
        rows.append([name, alone, one, every, f"{every / one:.2f}×", f"{every / alone:.2f}×"])
    times = ["one thread, alone", "one thread, busy", f"{threads} threads, busy"]
    show_table("busy", ["work", *times, "over one, busy", "over one, alone"], rows)


if __name__ == "__main__":
    main()
