import pytest
import torch

from torch_gsbog import solve
from torch_gsbog.applications import Assignment, Folding, MarkovModel, SupplyChain
from torch_gsbog.datasets import city

COST = torch.tensor([[1.4, 3.1, 2.2], [1.2, 2.7, torch.inf], [3.3, 1.8, 2.15]], dtype=torch.float64)
MODEL = MarkovModel([[0.9, 0.1, 0], [0.3, 0.4, 0.3], [0, 0.1, 0.9]])
PROBLEMS = {
    "costs": lambda x: Assignment(COST + x * torch.arange(9).view(3, 3) ** 2 / 50, sharpness=2),
    "sharpness": lambda x: Assignment(COST, sharpness=1 + x, encoding="nodes"),
    "free energy": lambda x: Folding(MODEL.graph([0], [2]), x, steps=20),
    "congestion": lambda x: SupplyChain(city(size=8), congestion=x),
}


@pytest.mark.parametrize("at", [0.0, 0.5])
@pytest.mark.parametrize("make", PROBLEMS.values(), ids=PROBLEMS)
def test_the_gradient_is_the_slope(make, at):
    def objective(x):
        return solve(make(x), tol=1e-10, progress=False).objective()

    x = torch.tensor(at, dtype=torch.float64, requires_grad=True)
    value = objective(x)
    value.backward()
    slope = (objective(x.detach() + 1e-5) - value.detach()) / 1e-5
    assert x.grad.item() == pytest.approx(slope.item(), rel=1e-3)
