"""Label a PyG-generated dataset with bridges, and teach a GNN to predict their edge flows."""

import torch
from torch_geometric import seed_everything
from torch_geometric.data import Data
from torch_geometric.datasets import ExplainerDataset
from torch_geometric.datasets.graph_generator import BAGraph
from torch_geometric.loader import DataLoader
from torch_geometric.nn import MLP, GraphSAGE
from torch_geometric.transforms import Compose

from torch_gsbog.transforms import AddBridge


def add_depots(graph: Data) -> Data:
    """Three random nodes send to three others."""
    nodes = len(graph.node_mask)
    masses = torch.zeros(nodes, 2)
    masses[torch.randperm(nodes)[:6], [0, 0, 0, 1, 1, 1]] = 1.0
    return Data(x=masses, edge_index=graph.edge_index, source=masses[:, 0], target=masses[:, 1])


class FlowModel(torch.nn.Module):
    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.nodes = GraphSAGE(2, width, num_layers=3, jk="cat")
        self.edges = MLP([2 * width, width, 1])

    def forward(self, batch: Data) -> torch.Tensor:
        tail, head = self.nodes(batch.x, batch.edge_index)[batch.edge_index]
        return self.edges(torch.cat([tail, head], dim=1)).squeeze(1)


def main() -> None:
    seed_everything(0)
    dataset = ExplainerDataset(
        BAGraph(num_nodes=30, num_edges=2),
        "house",
        num_motifs=2,
        num_graphs=48,
        transform=Compose([add_depots, AddBridge(steps=12)]),
    )
    graphs = list(dataset)  # a transform runs at each access, so keep what it made
    training, held_out = graphs[:40], next(iter(DataLoader(graphs[40:], batch_size=8)))
    print(held_out)

    model = FlowModel()
    optimiser = torch.optim.Adam(model.parameters(), lr=1e-2)
    for _ in range(30):
        for batch in DataLoader(training, batch_size=10, shuffle=True):
            optimiser.zero_grad()
            torch.nn.functional.mse_loss(model(batch), batch.edge_flow).backward()
            optimiser.step()

    with torch.no_grad():
        error = torch.nn.functional.mse_loss(model.eval()(held_out), held_out.edge_flow)
    explained = 1 - error / held_out.edge_flow.var()
    print(f"On unseen graphs the GNN explains {explained:.0%} of the variance in edge flow.")


if __name__ == "__main__":
    main()
