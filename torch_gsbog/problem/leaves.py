"""Guards against a gradient that would be missing, or that of a tensor's old value."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor


class Leaves:
    """The trainable tensors behind some others, with the values that they had."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        self._values = [(leaf, leaf.detach().clone()) for leaf in _leaves(tensors)]

    def require_unchanged(self, since: str, remedy: str) -> None:
        for leaf, value in self._values:
            then = value.to_dense()
            now = leaf.detach().to_dense().to(then)
            if not (now.equal(then) or now.nan_to_num().equal(then.nan_to_num())):
                raise RuntimeError(
                    f"A trainable tensor of shape {list(leaf.shape)} has changed since {since}, as "
                    f"after an optimiser's step, so the result would be that of its old value. "
                    f"{remedy}"
                )


def refuse_gradient(result: Tensor, inputs: Sequence[Tensor], message: str) -> Tensor:
    """`result`, whose gradient in any of `inputs` raises an error rather than counting as zero."""
    if not torch.is_grad_enabled() or not any(tensor.requires_grad for tensor in inputs):
        return result
    return result + _Refusal.apply(message, *inputs).to(result)


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, message: str, *inputs: Tensor) -> Tensor:
        ctx.message = message
        return inputs[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise RuntimeError(ctx.message)


def _leaves(tensors: Iterable[Tensor]) -> list[Tensor]:
    waiting: list[Any] = [tensor.grad_fn for tensor in tensors]
    seen, found = set(), []
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
            if hasattr(node, "variable"):
                found.append(node.variable)
    return found
