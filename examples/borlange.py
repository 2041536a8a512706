"""What drivers in Borlänge mind: recursive logit on 1,832 trips, from weights of 1.

The trips are downloaded once, or read from the folder that GSBOG_DATA names.
"""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torch_geometric.data import Data

from torch_gsbog.datasets import Borlange
from torch_gsbog.nn import route_log_prob

STEPS = 200
PUBLISHED = {"minute": 2.494, "left turn": 0.933, "link": 0.411, "U-turn": 4.459}


class RecursiveLogit(LightningModule):
    def __init__(self, turns: Data) -> None:
        super().__init__()
        self.turns = turns
        # In logarithms, L-BFGS keeps away from cheap cycles, whose sums are slow.
        self.log_weight = nn.Parameter(torch.zeros_like(turns.edge_attr[0]))

    def forward(self) -> Tensor:
        return self.turns.edge_attr @ self.log_weight.exp()

    def training_step(self, routes: list[np.ndarray]) -> Tensor:
        return -route_log_prob(self.turns, routes, self(), STEPS).mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.LBFGS(self.parameters(), max_iter=50, line_search_fn="strong_wolfe")


def fit(trips: Borlange) -> RecursiveLogit:
    model = RecursiveLogit(trips[0])
    trainer = Trainer(accelerator="cpu", max_epochs=1, logger=False, enable_checkpointing=False)
    trainer.fit(model, DataLoader(trips.routes, len(trips.routes), collate_fn=list))
    return model


def main() -> None:
    trips = Borlange()
    model, turns = fit(trips), trips[0]
    cost = model().detach().requires_grad_()
    log_likelihood = route_log_prob(turns, trips.routes, cost, STEPS).sum()
    print(f"Log-likelihood: {log_likelihood:,.2f}")
    for (name, published), weight in zip(PUBLISHED.items(), model.log_weight.exp(), strict=True):
        print(f"A {name} costs {weight:.3f} (published: {published})")

    # The gradient is each turn's expected count less its observed one.
    surplus = torch.autograd.grad(log_likelihood, cost)[0]
    entered = np.concatenate([route[1:] for route in trips.routes])
    seen = np.bincount(entered, minlength=turns.num_nodes)
    expected = seen + np.bincount(turns.edge_index[1], surplus, turns.num_nodes)
    is_link = np.bincount(turns.edge_index[0], minlength=turns.num_nodes) > 0
    figure = Figure((4.8, 4.6), dpi=130, layout="constrained")
    ax = figure.subplots()
    ax.axline((0, 0), slope=1, color="grey", linewidth=0.7)
    ax.scatter(seen[is_link], expected[is_link], s=6, alpha=0.5, linewidths=0)
    ax.set(xlabel="Trips seen on a link", ylabel="Trips expected", title="Borlänge", aspect=1)
    figure.supxlabel("Trips: Fosgerau, Frejinger and Karlström (2013).", size=7)
    Path("outputs").mkdir(exist_ok=True)
    figure.savefig("outputs/borlange.png")
    print("The picture is in outputs/borlange.png")


if __name__ == "__main__":
    main()
