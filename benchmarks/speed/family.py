"""One network for a family: its gaps on unseen problems, what training buys, and its speed.

Checkpoints are kept in outputs/ and used again. Delete them to train afresh.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from statistics import fmean

import torch
from pytorch_lightning import Trainer
from torch import Tensor, nn

from benchmarks.measure import OUTPUTS, show_table, timed
from torch_gsbog import Bridge, ConvergenceWarning, GSBoG, Problem, ProblemDataModule, solve
from torch_gsbog.datasets import random_depots, towns, washington_problem
from torch_gsbog.learn.family.graph import Graph
from torch_gsbog.learn.family.network import DIRECTIONS, STAGES, SharedNetwork, State
from torch_gsbog.learn.family.rounds import Rounds
from torch_gsbog.metrics import total_variation

# `solve` gets the loosest of these with which it is as near the optimum as the prediction.
TOLERANCES = 0.5, 0.4, 0.3, 0.25, 0.2, 0.15, 0.1, 0.05, 0.03, 0.01, 1e-3, 1e-4


class TunedIteration(SharedNetwork):
    """The peer: the same rounds and directions, with a constant step size for each.

    That is a damped fixed-point iteration with momentum, tuned on the same family and loss.
    """

    def __init__(self) -> None:
        super().__init__()
        self.constants = nn.Parameter(torch.zeros(STAGES, DIRECTIONS))

    def step_sizes(self, graph: Graph, state: State, stage: int) -> Tensor:
        return 5 * self.constants[stage, :, None, None].expand(-1, self.rank, len(graph.x))


def families(name: str) -> tuple[Sequence[Problem], dict[str, Sequence[Problem]]]:
    """What to train on, and the unseen problems."""
    if name == "towns":
        return towns(300), {"12 × 12": towns(20, seed=2), "17 × 17": towns(20, 17, seed=2)}
    paper = washington_problem()
    return random_depots(paper, 300), {"Washington": random_depots(paper, 10, seed=2)}


def trained(name: str, peer: bool = False) -> tuple[GSBoG, float]:
    """The model, and the CPU seconds that its training took on one thread."""
    path = OUTPUTS / f"family_{name}{'_peer' * peer}.pt"
    torch.manual_seed(0)
    model = GSBoG(iterations=150 if peer else None)
    model.network = TunedIteration() if peer else SharedNetwork()
    if not path.exists():
        threads, began = torch.get_num_threads(), time.process_time()
        torch.set_num_threads(1)
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = Trainer(accelerator="cpu", max_epochs=-1, enable_model_summary=False, **quiet)
        trainer.fit(model, datamodule=ProblemDataModule(families(name)[0]))
        OUTPUTS.mkdir(exist_ok=True)
        torch.save([model.state_dict(), time.process_time() - began], path)
        torch.set_num_threads(threads)
    weights, seconds = torch.load(path)
    model.load_state_dict(weights)
    return model, seconds


@cache
def optimum(problem: Problem) -> float:
    return solve(problem, tol=1e-3, progress=False).objective().item()


def gap_of(bridge: Bridge) -> float:
    return bridge.objective().item() / optimum(bridge.problem) - 1


def tv_of(bridge: Bridge) -> float:
    return total_variation(bridge._summary.arrived, bridge.problem.target)


@torch.no_grad()
def gaps_by_round(network: SharedNetwork, problem: Problem, count: int) -> list[float]:
    rounds, gaps = Rounds(network, problem, tol=0.01), []
    for _ in range(count):
        rounds.advance()
        gaps.append(rounds.prove(rounds.last).objective / optimum(problem) - 1)
    return gaps


def what_training_buys(name: str) -> None:
    networks = {
        "Untrained": SharedNetwork(),
        "Tuned iteration": trained(name, peer=True)[0].network,
        "Network": trained(name)[0].network,
    }
    rows, counts = [], (1, 2, 3, 4, 6)
    for unseen, family in families(name)[1].items():
        problems = list(family)
        for label, network in networks.items():
            gaps = [gaps_by_round(network, problem, counts[-1]) for problem in problems]
            rows.append([unseen, label, *(f"{fmean(g[k - 1] for g in gaps):.2%}" for k in counts)])
    show_table(f"family_{name}_rounds", ["Unseen", "Step sizes", *map(str, counts)], rows)


def fastest(work: Callable[[], Bridge]) -> tuple[Bridge, float]:
    timing = timed(work, repeats=2, warm_up=False)
    return timing.result, min(timing.seconds)


def beside_solve(model: GSBoG, problem: Problem) -> tuple[float, ...]:
    """The prediction's gap, TV and time, and the time of `solve` stopped at that gap."""
    bridge, ours = fastest(partial(model.predict, problem))
    for tol in TOLERANCES:
        stopped = partial(solve, problem, tol=tol, progress=False)
        if gap_of(theirs := stopped()) <= gap_of(bridge) and tv_of(theirs) <= 0.01:
            break
    return gap_of(bridge), tv_of(bridge), ours, fastest(stopped)[1]


def speed(name: str) -> None:
    (model, training), rows = trained(name), []
    for unseen, problems in families(name)[1].items():
        gaps, tvs, ours, theirs = zip(*(beside_solve(model, p) for p in problems), strict=True)
        ratios = [other / own for own, other in zip(ours, theirs, strict=True)]
        saved = fmean(theirs) - fmean(ours)
        rows.append(
            [
                unseen,
                f"{training:.0f} s",
                f"{fmean(gaps):.2%} (at most {max(gaps):.2%})",
                f"{max(tvs):.0e}",
                *(f"{1e3 * fmean(seconds):.1f} ms" for seconds in (ours, theirs)),
                f"{sum(theirs) / sum(ours):.1f}× ({min(ratios):.1f} to {max(ratios):.1f})",
                math.ceil(training / saved) if saved > 0 else "never",
            ]
        )
    columns = ["Unseen", "Training", "Gap", "TV", "predict", "solve", "Ratio", "Pays after"]
    show_table(f"family_{name}", columns, rows)


def speed_beside_the_peer(name: str) -> None:
    rows, models = [], {"Tuned iteration": trained(name, peer=True)[0], "Network": trained(name)[0]}
    for unseen, family in families(name)[1].items():
        runs = [[fastest(partial(model.predict, p)) for model in models.values()] for p in family]
        for label, own in zip(models, zip(*runs, strict=True), strict=True):
            bridges, seconds = zip(*own, strict=True)
            proven = fmean(bridge.objective().item() / bridge._dual_bound - 1 for bridge in bridges)
            rows.append([unseen, label, f"{proven:.2%}", f"{1e3 * fmean(seconds):.1f} ms"])
    show_table(f"family_{name}_peer", ["Unseen", "Step sizes", "Proven gap", "predict"], rows)


if __name__ == "__main__":
    parts = {"speed": speed, "peer": speed_beside_the_peer, "rounds": what_training_buys}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--family", choices=["towns", "washington"])
    parser.add_argument("--part", choices=parts)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)  # the table gives the largest gap
    for name in [options.family] if options.family else ["towns", "washington"]:
        for part in [options.part] if options.part else parts:
            parts[part](name)
