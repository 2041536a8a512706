"""A GNN learns edge costs from observed traffic, with the exact bridge as a layer of its loss.

Drivers avoid hills, but the model is told only the terrain, the depots and the flows. Up to a
constant, the negative log-likelihood of their paths under the bridge is their expected cost less
the optimal objective. Its gradient is the observed flow less the model's.
"""

import torch
from torch import Tensor, nn
from torch_geometric.data import Data
from torch_geometric.nn import GraphConv
from torch_geometric.utils import grid, remove_self_loops

from torch_gsbog import Bridge, Problem, solve
from torch_gsbog.costs import EdgeCost

SIDE, STEPS = 8, 20


class EdgeCosts(nn.Module):
    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.convolution = GraphConv(1, width, aggr="mean")
        self.head = nn.Sequential(nn.Linear(2 * width, width), nn.Tanh(), nn.Linear(width, 1))

    def forward(self, town: Data) -> Tensor:
        features = self.convolution(town.x, town.edge_index).tanh()
        tail, head = town.edge_index
        return self.head(torch.cat([features[tail], features[head]], dim=1)).squeeze(1)


def route(town: Data, cost: Tensor) -> Bridge:
    return solve(Problem(town, "source", "target", steps=STEPS, costs=[EdgeCost(cost)]))


def observed_town() -> Data:
    """Random terrain and depots, and the flows of drivers who pay for each climb."""
    edge_index = remove_self_loops(grid(SIDE, SIDE)[0])[0]
    town = Data(x=torch.randn(SIDE * SIDE, 1), edge_index=edge_index)
    town.source, town.target = (
        torch.eye(SIDE * SIDE)[torch.randperm(SIDE * SIDE)[:6]].view(2, 3, -1).sum(1)
    )
    climb = (town.x[edge_index[1], 0] - town.x[edge_index[0], 0]).relu()
    town.flow = route(town, 2 * climb).edge_flow()
    return town


def flow_error(model: EdgeCosts, town: Data) -> float:
    with torch.no_grad():
        flow = route(town, model(town)).edge_flow()
    return ((flow - town.flow).abs().sum() / town.flow.sum()).item()


def main() -> None:
    torch.manual_seed(0)
    unseen, *towns = (observed_town() for _ in range(9))
    model = EdgeCosts()
    optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
    print(f"Flow error in an unseen town before training: {flow_error(model, unseen):.0%}")
    for town in 15 * towns:
        cost = model(town).double()
        loss = town.flow @ cost - route(town, cost).objective()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    print(f"Flow error in an unseen town after training: {flow_error(model, unseen):.0%}")


if __name__ == "__main__":
    main()
