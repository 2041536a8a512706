"""The paper's recipe at several learning rates, on a small grid and on the roads."""

from benchmarks.baselines.literal import literal_gsbog
from benchmarks.instances import grid_graph
from benchmarks.paper.harness import Comparison, Study, terminal_tv, unjudged
from torch_gsbog import Bridge, Problem, solve
from torch_gsbog.datasets import washington_problem

# The first rate and the iterations are the paper's.
RATES, ITERATIONS = (5e-5, 5e-3, 5e-2), 100


def score(bridge: Bridge) -> list[str]:
    return [f"{terminal_tv(bridge):.4f}", f"{bridge.objective():.2f}"]


def run(study: Study) -> None:
    grid = Problem(grid_graph(4), {0: 1, 2: 1}, {12: 1, 15: 1}, steps=12)
    search = [(rate, ITERATIONS) for rate in RATES]
    for name, problem, settings in (
        ("grid", grid, [*search, (RATES[-1], 4 * ITERATIONS)]),
        ("roads", washington_problem(), search),
    ):
        table = Comparison(study, f"literal-{name}", ["TV", "Objective"], score)
        table.run("Exact", solve, problem, tol=1e-4, progress=False)
        for rate, iterations in [(RATES[0], 1)] if study.quick else settings:
            label = f"Rate {rate:g}, {iterations} iterations"
            with unjudged():
                table.run(label, literal_gsbog, problem, rate, iterations=iterations)
