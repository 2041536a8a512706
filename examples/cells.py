"""Leave out one of four snapshots of cells, and predict it by a bridge through the other three.

The cells are downloaded once, or read from the folder that GSBOG_DATA names. It needs POT.
"""

from pathlib import Path

import ot
import torch
from matplotlib.figure import Figure
from scipy.spatial import KDTree
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.utils import to_undirected

from torch_gsbog import Bridge, Problem, solve
from torch_gsbog.costs import EdgeCost, Snapshot
from torch_gsbog.datasets import EMT

NEIGHBOURS, STEPS_APART = 15, 10
Cloud = tuple[Tensor, Tensor]  # points, and their shares


def bridge_through(cells: Data) -> Bridge:
    nearest = torch.from_numpy(KDTree(cells.pos).query(cells.pos, NEIGHBOURS + 1)[1][:, 1:])
    own = torch.arange(cells.num_nodes).repeat_interleave(NEIGHBOURS)
    graph = Data(edge_index=to_undirected(torch.stack([own, nearest.flatten()])), pos=cells.pos)
    energy = cells.pos[graph.edge_index].diff(dim=0)[0].square().sum(1)
    first, *inner, last = cells.stage.unique().tolist()
    costs = [EdgeCost(energy / energy.mean())]
    costs += [Snapshot(STEPS_APART * (time - first), seen(cells, time)) for time in inner]
    steps = STEPS_APART * (last - first)
    return solve(
        Problem(graph, seen(cells, first), seen(cells, last), steps, costs=costs), tol=1e-4
    )


def seen(cells: Data, time: int) -> Tensor:
    return (cells.stage == time).double() / (cells.stage == time).sum()


def cloud(points: Tensor, shares: Tensor) -> Cloud:
    return points[shares > 0], shares[shares > 0] / shares.sum()


def predictions(cells: Data, time: int) -> dict[str, Cloud]:
    """The left-out cells are not even nodes: their places would give them away."""
    rest = Data(pos=cells.pos[cells.stage != time], stage=cells.stage[cells.stage != time])
    (before, a), (after, b) = (cloud(rest.pos, seen(rest, t)) for t in (time - 1, time + 1))
    plan = ot.emd(a, b, ot.dist(before, after), numItermax=10**7)
    start, end = plan.nonzero().T
    return {
        "Bridge": cloud(rest.pos, bridge_through(rest).marginals()[STEPS_APART * time]),
        "POT's interpolation": cloud((before[start] + after[end]) / 2, plan[start, end]),
        "Snapshot before": (before, a),
        "Snapshot after": (after, b),
        "Both, mixed": (torch.cat([before, after]), torch.cat([a, b]) / 2),
    }


def distances(one: Cloud, other: Cloud) -> tuple[float, float]:
    """Wasserstein-1, which favours a cloud that is too narrow, and energy distance."""
    (x, a), (y, b) = one, other
    across = torch.cdist(x, y)
    energy = 2 * a @ across @ b - a @ torch.cdist(x, x) @ a - b @ torch.cdist(y, y) @ b
    return ot.emd2(a, b, across, numItermax=10**7).item(), energy.item()


def main() -> None:
    cells = EMT()[0]
    figure = Figure((9, 3.4), dpi=130, layout="constrained")
    for time, ax in zip((1, 2), figure.subplots(1, 2, sharey=True), strict=True):
        truth = cloud(cells.pos, seen(cells, time))
        bins = {"bins": 25, "range": (0, 1), "density": True}
        ax.hist(truth[0][:, 0], **bins, color="#d0d4da", label="Left out")
        for name, guess in predictions(cells, time).items():
            wasserstein, energy = distances(guess, truth)
            print(f"Snapshot {time}, {name + ':':21} W1 {wasserstein:.4f}, energy {energy:.4f}")
            if name != "Both, mixed":
                style = ":" if name.startswith("Snapshot") else "-"
                ax.hist(
                    guess[0][:, 0], **bins, weights=guess[1], histtype="step", ls=style, label=name
                )
        ax.set(title=f"Snapshot {time}", xlabel="First coordinate", yticks=[])
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.supxlabel("Cells: the authors of DeepRUOT.", size=7)
    Path("outputs").mkdir(exist_ok=True)
    figure.savefig("outputs/cells.png")
    print("The picture is in outputs/cells.png")


if __name__ == "__main__":
    main()
