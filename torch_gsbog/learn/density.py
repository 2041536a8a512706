"""The density of the forward particles, and the prices that follow from it."""

import torch
from torch import Tensor

from torch_gsbog.ops.cells import Cells
from torch_gsbog.ops.push import Population
from torch_gsbog.problem import Problem

# A price that depends on the density is learned, which an infinite one could not be.
_HIGHEST_PRICE = 1e4


def dense_level(population: Population, span: slice, nodes: int) -> Tensor:
    """The marginal at one level, float64 [N]."""
    mass = population.mass[span].double()
    return mass.new_zeros(nodes).index_copy_(0, population.cells.node[span].long(), mass)


def prices(
    problem: Problem, cells: Cells, density: Tensor, forward: Population, known: Tensor | None
) -> Tensor:
    """What a step at each cell costs beyond the fixed costs and the `known` table [steps, N].

    `density` is the mass of `forward` at `cells`.
    """
    terms, dt = problem.terms, problem.dt
    price = terms.congestion * dt * density * terms.crowdable[cells.node]
    if terms.functions:
        for step, (span, own) in enumerate(
            zip(cells.spans()[:-1], forward.cells.spans(), strict=False)
        ):
            cost = dt * terms.function_cost(step * dt, dense_level(forward, own, problem.num_nodes))
            nodes = cells.node[span]
            extra = cost[nodes] - (0 if known is None else known[step, nodes])
            price[span] += torch.nan_to_num(extra, 0, _HIGHEST_PRICE, 0).float()
    price[cells.begin[-1] : cells.end[-1]] = 0
    return price
