"""What each part of the learned solver buys, with one short budget for all runs on a problem."""

from matplotlib.figure import Figure

from benchmarks.paper import molecules, supply_chain
from benchmarks.paper.harness import PARTICLES, SEED, Comparison, Study
from torch_gsbog import Bridge, GSBoG
from torch_gsbog.datasets import chignolin_problem, washington_problem

# An iteration on the dense graph of chignolin costs several on the roads.
ROAD_ITERATIONS, CHIGNOLIN_ITERATIONS = 150, 50
TD_WEIGHTS = (0, 0.05, 0.2, 0.5)
VARIANTS = {
    "All parts": {},
    "The prior alone, untrained": {"max_steps": 0},
    "No prior": {"prior": False},
    "No message passing": {"hops": 0},
    "No gIPF loss": {"ipf_weight": 0},
    # The path loss is a share of `td_weight`, and must outlast it.
    "No TD loss": {"td_weight": 1e-9, "path_weight": 1e9 * GSBoG().hparams.path_weight},
    "No path loss": {"path_weight": 0},
}


def run(study: Study) -> None:
    roads = washington_problem()
    for name, part, problem, iterations in (
        ("supply-chain", supply_chain, roads, ROAD_ITERATIONS),
        ("molecules", molecules, chignolin_problem(), CHIGNOLIN_ITERATIONS),
    ):
        table = Comparison(study, f"{name}-ablations", part.COLUMNS, part.score)
        for label, options in VARIANTS.items():
            table.run(label, study.learn, problem, iterations=iterations, **options)

    table = Comparison(study, "supply-chain-td", supply_chain.COLUMNS, supply_chain.score)
    for weight in TD_WEIGHTS:
        # The paper has no path loss, and ours would grow with the weight.
        options = {"td_weight": weight, "path_weight": 0}
        table.run(str(weight), study.learn, roads, iterations=ROAD_ITERATIONS, **options)
    study.save("supply-chain-td", _td_figure(table.bridges))


def _td_figure(bridges: dict[str, Bridge]) -> Figure:
    reports = [bridge.report(PARTICLES, SEED) for bridge in bridges.values()]
    curves = {
        "Peak occupancy": [report.sampled.peak_occupancy for report in reports],
        "Terminal TV": [report.terminal_tv for report in reports],
        "Objective": [report.objective for report in reports],
    }
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    for ax, (title, values) in zip(figure.subplots(1, 3), curves.items(), strict=True):
        ax.plot(list(bridges), values, "o-")
        ax.set(title=title, xlabel=r"$\lambda_\mathrm{TD}$", ylim=(0, 1.1 * max(values)))
    return figure
