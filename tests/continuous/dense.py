"""Small problems in continuous time, and their solutions by SciPy's matrix exponential."""

from functools import reduce

import numpy as np
import pytest
import torch
from scipy.linalg import expm
from torch_geometric.data import Data

from torch_gsbog import Problem
from torch_gsbog.duality import continuous
from torch_gsbog.ops import native
from torch_gsbog.ops.continuous.squaring import Squared


def ring(seed=0, nodes=7):
    """A two-way ring with chords, a parallel edge and a loop."""
    random = torch.Generator().manual_seed(seed)
    around = torch.stack([torch.arange(nodes), torch.arange(1, nodes + 1) % nodes])
    others = torch.tensor([[0, 0, 2, 1], [1, 3, 2, 5]])
    edges = torch.cat([around, around.flip(0), others], dim=1)
    data = Data(edge_index=edges, num_nodes=nodes)
    data.rate = 0.3 + 3 * torch.rand(edges.size(1), generator=random, dtype=torch.float64)
    data.source, data.target = torch.zeros(2, nodes, dtype=torch.float64)
    data.source[:2], data.target[3:5] = torch.tensor([[0.75, 0.25], [0.375, 0.625]])
    return data


def noise(*shape, seed=1):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def close(found, wanted, tol=1e-7):
    found = found.to_dense().detach() if isinstance(found, torch.Tensor) else found
    np.testing.assert_allclose(found, wanted, atol=tol, rtol=tol)


def on_ring(costs=(), steps=4, **options):
    options = {"source": "source", "target": "target", "continuous": True} | options
    return Problem(options.pop("data", ring()), steps=steps, costs=costs, **options)


@pytest.fixture(params=["native", "scatter", "squaring"])
def method(request, monkeypatch):
    """Runs a test by each way of applying exp(A)."""
    if request.param == "squaring":
        monkeypatch.setattr(continuous, "propagator", lambda generator, _: Squared(generator))
    monkeypatch.setattr(native, "_scatter_only", request.param == "scatter")
    return request.param


class Dense:
    """The optimum under fixed costs. Each cost has a row for each step."""

    def __init__(self, problem):
        self.problem, terms, size = problem, problem.terms, problem.num_nodes
        self.tail, self.head = tail, head = problem.data.edge_index.numpy()

        def by_step(table, width):
            table = torch.zeros(width) if table is None else table.detach()
            return table.expand(problem.steps, width).numpy()

        rates, node = by_step(problem.rate, len(tail)), by_step(terms.node, size)
        self.jumps = problem.dt * rates * np.exp(-by_step(terms.edge, len(tail)))
        self.generators = []
        for rate, jump, cost in zip(rates, self.jumps, node, strict=True):
            matrix = -problem.dt * np.diag(
                np.bincount(tail, rate, size) + np.where(cost < np.inf, cost, 0)
            )
            np.add.at(matrix, (tail, head), jump)
            matrix[:, cost == np.inf] = matrix[cost == np.inf] = 0
            self.generators.append(matrix)
        self.steps = [
            expm(a) * (cost < np.inf) for a, cost in zip(self.generators, node, strict=True)
        ]
        last = np.exp(-by_step(terms.terminal, size)[0])
        kernel, source = reduce(np.matmul, self.steps) * last, problem.source.detach().numpy()
        right, gain = np.ones(size), 0.0
        for _ in range(0 if problem.target is None else 500):
            target = problem.target.detach().numpy()
            right = _over(target, _over(source, kernel @ right) @ kernel)
            gain = target[target > 0] @ np.log(right[target > 0])
        left = _over(source, kernel @ right)
        self.coupling = left[:, None] * kernel * right
        self.objective = gain + source[source > 0] @ np.log(
            (left / source.clip(1e-300))[source > 0]
        )
        self.ahead, self.behind = [right * last], [left]
        for forth, back in zip(self.steps, self.steps[::-1], strict=True):
            self.ahead.insert(0, back @ self.ahead[0])
            self.behind.append(self.behind[-1] @ forth)
        self.marginals = np.array(self.ahead) * np.array(self.behind)

    def flows(self):
        """By Van Loan's block exponential, [steps, E]."""
        found, size = [], self.problem.num_nodes
        for k, matrix in enumerate(self.generators):
            is_open = self.steps[k].diagonal() > 0
            between = np.outer(self.behind[k] * is_open, self.ahead[k + 1] * is_open)
            block = expm(np.block([[matrix.T, between], [0 * matrix, matrix.T]]))[:size, size:]
            found.append(self.jumps[k] * block[self.tail, self.head])
        return np.array(found)

    def kernel(self, step):
        return self.steps[step] * self.ahead[step + 1] / self.ahead[step][:, None]


def _over(above, below):
    return np.divide(above, below, out=np.zeros_like(above), where=above > 0)
