"""A GNN learns the costs of Shanghai's links and turns from taxi routes, beside a linear model.

The routes are downloaded once, or read from the folder that GSBOG_DATA names.
"""

from pathlib import Path

import numpy as np
import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from pytorch_lightning import LightningModule, Trainer, seed_everything
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torch_geometric.data import Data
from torch_geometric.nn import MLP, GraphSAGE

from torch_gsbog.datasets import ShanghaiTaxis
from torch_gsbog.nn import route_log_prob

STEPS, BATCHES = 64, 8


class Linear(nn.Module):
    def __init__(self, turns: Data) -> None:
        super().__init__()
        self.head = nn.Linear(turns.num_node_features + turns.num_edge_features, 1)

    def forward(self, turns: Data) -> Tensor:
        return self.head(torch.cat([turns.x[turns.edge_index[1]], turns.edge_attr], dim=1))


class GNN(nn.Module):
    def __init__(self, turns: Data, width: int = 64) -> None:
        super().__init__()
        self.links = GraphSAGE(turns.num_node_features, width, num_layers=2)
        self.head = MLP([2 * width + turns.num_edge_features, width, 1], norm=None)

    def forward(self, turns: Data) -> Tensor:
        left, entered = self.links(turns.x, turns.edge_index)[turns.edge_index]
        return self.head(torch.cat([left, entered, turns.edge_attr], dim=1))


class RouteChoice(LightningModule):
    def __init__(self, turns: Data, network: nn.Module, lr: float) -> None:
        super().__init__()
        self.turns, self.network, self.lr = turns, network, lr

    def forward(self) -> Tensor:
        # Starting above log degree keeps the first routes from wandering.
        return 1.5 + self.network(self.turns).squeeze(1)

    def training_step(self, routes: list[np.ndarray]) -> Tensor:
        return -route_log_prob(self.turns, routes, self(), STEPS).mean()

    def configure_optimizers(self) -> dict:
        optimiser = torch.optim.AdamW(self.parameters())
        steps = self.trainer.estimated_stepping_batches
        cycle = torch.optim.lr_scheduler.OneCycleLR(optimiser, self.lr, steps, pct_start=0.1)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}


class ByDestination:
    """Random batches of whole destinations: a sweep's time grows with those, not with routes."""

    def __init__(self, routes: list[np.ndarray]) -> None:
        self.ends, self.end = np.unique([route[-1] for route in routes], return_inverse=True)

    def __len__(self) -> int:
        return BATCHES

    def __iter__(self):
        batch = np.random.permutation(len(self.ends))[self.end] % BATCHES
        return (np.flatnonzero(batch == number) for number in range(BATCHES))


def fit(model: RouteChoice, routes: list[np.ndarray], epochs: int) -> RouteChoice:
    trainer = Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        gradient_clip_val=1.0,
        logger=False,
        enable_checkpointing=False,
    )
    trainer.fit(model, DataLoader(routes, batch_sampler=ByDestination(routes), collate_fn=list))
    return model


def draw(turns: Data, routes: list[np.ndarray], models: dict[str, RouteChoice]) -> Figure:
    """How many more held-out taxis each model expects on a link than drove there."""
    figure = Figure((10, 4.3), dpi=130, layout="constrained")
    # Longitudes are shortened to scale, and each direction is drawn to its right.
    ends = turns.ends * torch.tensor([turns.ends[..., 1].mean().deg2rad().cos(), 1])
    right = nn.functional.normalize(ends.diff(dim=1), dim=2).flip(2) * torch.tensor([1, -1])
    for ax, (name, model) in zip(figure.subplots(1, 2), models.items(), strict=True):
        cost = model().detach().requires_grad_()
        route_log_prob(turns, routes, cost, STEPS).sum().backward()
        surplus = np.bincount(turns.edge_index[1], cost.grad, turns.num_nodes)
        lines = LineCollection(
            ends + 1e-4 * right, array=surplus, cmap="coolwarm", clim=(-150, 150)
        )
        ax.add_collection(lines)
        ax.set(title=f"{name}: off by {abs(surplus).mean():.0f} taxis a link", aspect=1)
        ax.autoscale()
        ax.set_axis_off()
    figure.colorbar(lines, label="Expected less seen", extend="both", shrink=0.8)
    figure.supxlabel("Routes: Zhao and Liang (2022). Map: © OpenStreetMap contributors.", size=7)
    return figure


def main() -> None:
    taxis, models, nats = ShanghaiTaxis(), {}, {}
    turns = taxis[0]
    for routes, epochs in (taxis.few_routes, 30), (taxis.routes, 60):
        for network, lr in (Linear, 0.1), (GNN, 0.01):
            seed_everything(0, verbose=False)
            model = fit(RouteChoice(turns, network(turns), lr), routes, epochs)
            models[network.__name__] = model
            nats[network.__name__, len(routes)] = model.training_step(taxis.test_routes).item()
    for (name, count), value in nats.items():
        print(f"{name}, from {count:,} routes: {value:.3f} nats a held-out route")
    Path("outputs").mkdir(exist_ok=True)
    draw(turns, taxis.test_routes, models).savefig("outputs/shanghai.png")
    print("The picture is in outputs/shanghai.png")


if __name__ == "__main__":
    main()
