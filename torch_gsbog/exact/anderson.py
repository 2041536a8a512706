"""Anderson's acceleration of a fixed-point iteration."""

import torch
from torch import Tensor


class Anderson:
    """Mixes the last few iterates so that their residuals cancel as far as they can."""

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._iterates: list[Tensor] = []
        self._residuals: list[Tensor] = []

    def forget(self) -> None:
        del self._iterates[:-1], self._residuals[:-1]

    def extrapolate(self, iterate: Tensor, residual: Tensor) -> Tensor:
        """A better point than `iterate`, which a plain step on this residual led to."""
        self._iterates = [*self._iterates[-self._memory :], iterate]
        self._residuals = [*self._residuals[-self._memory :], residual]
        if len(self._residuals) == 1:
            return iterate
        changes = torch.stack(self._residuals).diff(dim=0)
        gram = changes @ changes.T
        gram.diagonal().mul_(1 + 1e-10).add_(1e-300)
        mix = torch.linalg.solve_ex(gram, changes @ residual).result.nan_to_num(0, 0, 0)
        return iterate - mix @ torch.stack(self._iterates).diff(dim=0)
