"""The time embedding: a few basis values for each step."""

import math

import torch
from torch import Tensor, nn

# The share of the knots that crowd towards the end, where potentials change fastest.
_GEOMETRIC_SHARE = 0.4


class TimeEmbedding(nn.Module):
    """Hat functions of the step, and a learned mixture of them for each direction."""

    hats: Tensor

    def __init__(self, steps: int, rank: int) -> None:
        super().__init__()
        self.register_buffer(
            "hats", _hats(steps, rank).to(torch.get_default_dtype()), persistent=False
        )
        self.mixture = nn.Parameter(torch.eye(rank).repeat(2, 1, 1))

    def forward(self) -> Tensor:
        """[2, steps, rank]"""
        return self.hats @ self.mixture


def _hats(steps: int, rank: int) -> Tensor:
    level = torch.arange(steps, dtype=torch.float64).clamp(min=1)
    if steps <= rank + 1:
        position = level - 1
    else:
        even = (level - 1) / (steps - 2)
        geometric = 1 - (steps - level).log() / math.log(steps - 1)
        position = (rank - 1) * torch.lerp(even, geometric, _GEOMETRIC_SHARE)
        # Knots closer than a step would be wasted: hand them to the levels before.
        position = torch.maximum(position, rank - steps + level)
        position = position * (rank - 1) / position[-1].clamp(min=1e-9)
    return (1 - (position[:, None] - torch.arange(rank)).abs()).clamp(min=0)
