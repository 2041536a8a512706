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
                        self._update(parameter, _tidy_gradient(parameter), group)
        return loss

    def _update(self, parameter: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        state = self.state[parameter]
        if not state:
            state["step"] = torch.zeros((), dtype=torch.float32)
            state["exp_avg"], state["exp_avg_sq"] = parameter.new_zeros(2, *parameter.shape)
        state["step"] = state["step"].to(parameter.device, torch.float32)
        whole = parts = [parameter, state["exp_avg"], state["exp_avg_sq"]]
        if gradient.is_sparse:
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
    gradients = [_tidy_gradient(p) for p in parameters if p.grad is not None]
    values = [g._values() if g.is_sparse else g for g in gradients]
    scale = (limit / (torch.nn.utils.get_total_norm(values) + 1e-6)).clamp(max=1)
    for entries in values:
        if by_value:
            entries.clamp_(-limit, limit)
        else:
            entries.mul_(scale)


def _tidy_gradient(parameter: Tensor) -> Tensor:
    """Make the gradient dense, or sparse with each row once."""
    gradient = parameter.grad
    assert gradient is not None
    if gradient.is_sparse and gradient.sparse_dim() > 1:
        parameter.grad = gradient = gradient.to_dense()
    # Coalescing sorts and copies, and the built-in network's rows are already in order.
    elif gradient.is_sparse and not bool((gradient._indices().diff() > 0).all()):
        parameter.grad = gradient = gradient.coalesce()
    return gradient
