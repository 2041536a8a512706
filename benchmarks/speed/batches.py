"""Forward and backward through a batch of small graphs, beside a dense Sinkhorn in PyTorch."""

import sys
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch_geometric.data import Batch

from benchmarks import instances
from benchmarks.measure import show_table, timed_in_turns
from torch_gsbog import Problem, solve
from torch_gsbog.costs import EdgeCost

_TOL = 1e-6


def small_graphs(terminals: int, count: int = 256, nodes: int = 30) -> Batch:
    """Random graphs with four edges a node, random costs, and mass on some or all nodes."""
    generator, graphs = torch.Generator().manual_seed(0), []
    for seed in range(count):
        data = instances.random_graph(nodes, 4 * nodes, seed=seed).data
        for end in ("source", "target"):
            mass = 0.1 + torch.rand(nodes, generator=generator, dtype=torch.float64)
            mass[torch.randperm(nodes, generator=generator)[terminals:]] = 0
            data[end] = mass / mass.sum()
        data.cost = 2 * torch.rand(4 * nodes, generator=generator, dtype=torch.float64)
        graphs.append(data)
    return Batch.from_data_list(graphs)


def ours(batch: Batch, steps: int) -> tuple[Tensor, Tensor]:
    cost = batch.cost.clone().requires_grad_()
    problem = Problem(batch, "source", "target", steps, costs=[EdgeCost(cost)], per_graph=True)
    objective = solve(problem, _TOL, progress=False).objective()
    return objective.detach(), torch.autograd.grad(objective.sum(), cost)[0]


def dense_sinkhorn(batch: Batch, steps: int) -> tuple[Tensor, Tensor]:
    """Plain numbers, a kernel by repeated squaring, and like us no gradient through iterations."""
    cost, graphs = batch.cost.clone().requires_grad_(), batch.num_graphs
    nodes, (tail, head) = batch.num_nodes // graphs, batch.edge_index
    weight = (-cost).exp() / (2 * torch.bincount(tail)[tail])
    step = cost.new_zeros(graphs * nodes * nodes).index_add(0, tail * nodes + head % nodes, weight)
    step = step.view(graphs, nodes, nodes) + torch.eye(nodes) / 2
    kernel = torch.linalg.matrix_power(step, steps)
    source, target = batch.source.view(graphs, 1, nodes), batch.target.view(graphs, 1, nodes)
    with torch.no_grad():
        right, transposed = target, kernel.mT.contiguous()
        while True:
            left = source / (right @ transposed)
            reached = left @ kernel
            if (reached * right - target).abs().sum(2).max() / 2 <= _TOL:
                break
            right = target / reached
    objective = (target.xlogy(right) - source * (right @ kernel.mT).log()).sum((1, 2))
    return objective.detach(), torch.autograd.grad(objective.sum(), cost)[0]


def main(arguments: Sequence[str] = ()) -> None:
    rows = []
    for terminals, steps in ((30, 10), (30, 20), (3, 10), (3, 20)):
        batch = small_graphs(terminals)
        works = ((partial(run, batch, steps), 20) for run in (ours, dense_sinkhorn))
        own, peer = timed_in_turns(10, *works)
        apart = max(
            (a - b).abs().max().item() for a, b in zip(own.result, peer.result, strict=True)
        )
        rows.append(
            [terminals, steps, own, peer, f"{peer.median / own.median:.2f}×", f"{apart:.0e}"]
        )
    headings = ["sources and targets", "steps", "solve", "dense Sinkhorn", "ratio", "apart"]
    show_table("batches", headings, rows)


if __name__ == "__main__":
    main(sys.argv[1:])
