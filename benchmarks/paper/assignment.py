"""Assignments: the paper's random instances over ten seeds, and OR-Library's assign100."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from statistics import mean

import numpy as np

from benchmarks.paper.harness import Study, Table
from torch_gsbog import Bridge
from torch_gsbog.applications import Assignment
from torch_gsbog.datasets import assign100_problem
from torch_gsbog.exact import solve

SIZES, SEEDS = (6, 8, 10, 20), 10
COLUMNS = [
    "Instances",
    "Optimal cost",
    "Assigned cost",
    "Worst gap",
    "Worst marginal TV",
    "Mass on optimum",
    "Row entropy",
    "Accuracy",
    "Seconds each",
]


def instance(size: int, seed: int, dirichlet: bool = False, **options) -> Assignment:
    """The paper's: distances between random points of the unit square."""
    random = np.random.default_rng([size, seed])
    workers, tasks = random.random((2, size, 2))
    marginals = random.dirichlet(np.ones(size), 2) if dirichlet else ()
    return Assignment(np.linalg.norm(workers[:, None] - tasks, axis=2), *marginals, **options)


def run(study: Study) -> None:
    table, exact = Table(study, "assignment", COLUMNS), partial(solve, progress=False)
    seeds = range(1 if study.quick else SEEDS)
    for dirichlet, name in enumerate(("Uniform", "Dirichlet")):
        for size in SIZES:
            problems = [instance(size, seed, dirichlet) for seed in seeds]
            _row(table, f"{name}, n = {size}", problems, study.learn)
        _row(table, f"{name}, n = {size}, exact", problems, exact)
    problems = [instance(SIZES[-1], seed, encoding="nodes") for seed in seeds]
    _row(table, f"Uniform, n = {SIZES[-1]}, node encoding", problems, study.learn)
    _row(table, "assign100", [assign100_problem()], study.learn)
    _row(table, "assign100, exact", [assign100_problem()], exact)

    # Softer than the default, so that second choices show.
    shown = instance(10, seed=0, sharpness=20)
    study.save("assignment", shown.plot(study.learn(shown)))


def _row(
    table: Table, label: str, problems: Sequence[Assignment], solver: Callable[..., Bridge]
) -> None:
    with table.row(label) as write:
        began = time.perf_counter()
        bridges = [solver(problem) for problem in problems]
        seconds = (time.perf_counter() - began) / len(problems)
        scores = [problem.score(bridge) for problem, bridge in zip(problems, bridges, strict=True)]
        size = len(problems[0].rows)
        write(
            f"{size * mean(score.optimal_cost for score in scores):.3f}",
            f"{size * mean(score.assigned_cost for score in scores):.3f}",
            f"{max(abs(score.gap) for score in scores):.3%}",
            f"{max(score.marginal_tv for score in scores):.4f}",
            f"{mean(score.mass_on_optimum for score in scores):.1%}",
            f"{mean(score.row_entropy for score in scores):.2f}",
            f"{mean(score.accuracy for score in scores):.1%}",
            f"{seconds:.2f}",
        )
