"""The paper's recipe: its network, losses and optimiser, with no prior and no path loss.

The rest is `GSBoG`'s, and in the recipe's favour: the exact law of a step, populations in place of
single particles, the scalings at both ends, a falling learning rate, and the final calibration.
"""

import torch
from torch import Tensor, nn

from torch_gsbog import Bridge, GSBoG, Problem
from torch_gsbog.learn.losses import Rollouts, ipf_loss, td_residual
from torch_gsbog.ops.segments import segment_sum


class MLP(nn.Module):
    """A shared node embedding, and a small MLP of it and the time."""

    def __init__(self, nodes: int, width: int = 32) -> None:
        super().__init__()
        self.embedding = nn.Embedding(nodes, width)
        self.layers = nn.Sequential(nn.Linear(width + 1, width), nn.SiLU(), nn.Linear(width, 2))

    def forward(self, time: Tensor, node: Tensor) -> Tensor:
        return self.layers(torch.cat([self.embedding(node), time[:, None]], dim=1))


def sampled_td_loss(rollouts: Rollouts, other: Rollouts) -> Tensor:
    """Eqs. 28 and 29 on single increments, along the moves of the other direction's particles.

    An increment misses its prediction by the equation's residual, and by the noise of the jump.
    """
    values = rollouts.log_potential - rollouts.cost
    seen = (other.head >= 0) & values[other.head].isfinite()
    tail, head, prob = other.tail[seen], other.head[seen], other.log_prob[seen].detach().exp()
    prob = prob / segment_sum(prob, tail, len(values))[tail].clamp(min=1e-300)
    noise = values[head] - segment_sum(prob * values[head], tail, len(values))[tail]
    squares = rollouts.other_mass[tail] * prob * (td_residual(rollouts)[head] + noise) ** 2
    return squares.sum() / rollouts.step.max()


class LiteralGSBoG(GSBoG):
    def loss_terms(self, rollouts: Rollouts, other: Rollouts) -> dict[str, Tensor]:
        td = self.hparams.td_weight * sampled_td_loss(rollouts, other)
        return {"ipf_loss": ipf_loss(rollouts), "td_loss": td}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), self.learning_rate)


def literal_gsbog(
    problem: Problem,
    learning_rate: float = 5e-5,
    td_weight: float = 0.2,
    particles: int = 1024,
    iterations: int = 100,
) -> Bridge:
    """The defaults are the paper's. It states the particles and iterations only for molecules."""
    torch.manual_seed(0)
    settings = {"particles": particles, "iterations": iterations, "td_weight": td_weight}
    model = LiteralGSBoG(
        potential=MLP(problem.num_nodes), prior=False, learning_rate=learning_rate, **settings
    )
    return model.fit(problem, min_steps=iterations, enable_progress_bar=False)
