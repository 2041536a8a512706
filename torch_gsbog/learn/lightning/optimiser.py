"""Adam for embeddings whose gradients touch only some rows."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam


class RowAdam(torch.optim.Optimizer):
    """Adam that, given a sparse gradient, reads and writes only its rows.

    `torch.optim.SparseAdam` takes nothing else, and Lightning drives one optimiser.
    """

    def __init__(
        self, groups: list[dict[str, Any]], betas: tuple[float, float], eps: float
    ) -> None:
        super().__init__(groups, {"betas": betas, "eps": eps})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        self._update(parameter, parameter.grad, group)
        return loss

    def _update(self, parameter: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        state = self.state[parameter]
        if not state:
            state["step"] = torch.zeros(())
            state["exp_avg"], state["exp_avg_sq"] = parameter.new_zeros(2, *parameter.shape)
        state["step"] = state["step"].to(parameter.device)
        whole = parts = [parameter, state["exp_avg"], state["exp_avg_sq"]]
        if gradient.is_sparse:
            # The network looks each row up once, so there is nothing to coalesce.
            rows, gradient = gradient._indices()[0], gradient._values()
            parts = [table.index_select(0, rows) for table in whole]
        values, mean, square = ([part] for part in parts)
        adam(
            values,
            [gradient.contiguous()],
            mean,
            square,
            [],
            [state["step"]],
            fused=True,
            amsgrad=False,
            beta1=group["betas"][0],
            beta2=group["betas"][1],
            lr=group["lr"],
            weight_decay=0.0,
            eps=group["eps"],
            maximize=False,
        )
        if parts is not whole:
            for table, part in zip(whole, parts, strict=True):
                table.index_copy_(0, rows, part)


def clip_gradients(parameters: list[Tensor], limit: float, by_value: bool) -> None:
    """As torch's clipping, which cannot take sparse gradients."""
    gradients = [p.grad for p in parameters if p.grad is not None]
    values = [g._values() if g.is_sparse else g for g in gradients]
    scale = (limit / (torch.nn.utils.get_total_norm(values) + 1e-6)).clamp(max=1)
    for entries in values:
        if by_value:
            entries.clamp_(-limit, limit)
        else:
            entries.mul_(scale)
