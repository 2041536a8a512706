"""Checks on single arguments. Each error names the argument, the value and the remedy."""

import math
import sys
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch_geometric.data import Data

from torch_gsbog.memory import require_memory

_LARGEST = sys.float_info.max


class EntryError(ValueError):
    """One entry of a tensor is wrong: the one at `index`, along a last dimension of `size`."""

    index = size = 0


def as_tensor(name: str, values: Any) -> Tensor:
    """A tensor, array or nested list as a tensor. Tensors in a list keep their gradients."""
    if isinstance(values, Tensor):
        # torch.func hands in tensors that have no memory for a kernel to read.
        wrapped = torch._C._functorch.is_functorch_wrapped_tensor(values)
        if wrapped or (values.layout == torch.strided and unpack_dual(values).tangent is not None):
            raise RuntimeError(
                f"{name} comes from torch.func or forward-mode autograd, which a bridge cannot "
                "follow. Use backward() or torch.autograd.grad, and a Batch in place of vmap."
            )
        return values
    try:
        return torch.from_numpy(np.array(values))
    except RuntimeError:  # NumPy refuses a tensor that has a gradient
        parts = [as_tensor(name, part).double() for part in values]
        if len({part.shape for part in parts}) > 1:
            raise ValueError("The rows differ in length.") from None
        return torch.stack(parts)


def as_values(name: str, values: Any, data: Data, *shapes: tuple[int, ...]) -> Tensor:
    """A float64 copy of a tensor, array or named attribute of `data`. Gradients flow through."""
    if isinstance(values, str):
        if values not in data:
            raise ValueError(
                f"{name} is {values!r}, but data has no such attribute. "
                f"Pass a tensor, or one of {sorted(data.keys())}."
            )
        values = data[values]
    try:
        tensor = as_tensor(name, values)
        if tensor.is_complex():
            raise TypeError
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold real numbers, but is {values!r:.80}. Pass a tensor."
        ) from error
    shape = tensor.shape
    if shape not in shapes and shape[-1:] == (1,):
        shape = shape[:-1]  # PyG often keeps one feature as a column
    if shape not in shapes:
        wanted = " or ".join(str(list(shape)) for shape in shapes)
        raise ValueError(f"{name} has shape {list(tensor.shape)}. Give it shape {wanted}.")
    require_memory(f"{name} of shape {list(shape)}", 32 * shape.numel(), "Use fewer steps.")
    dense = tensor.to_dense().reshape(shape)
    return dense.to(data.edge_index.device, torch.float64, copy=True).contiguous()


def refuse(name: str, values: Tensor, bad: Tensor, remedy: str) -> None:
    """Raise on the first entry of `values` that `bad` marks."""
    if bool(bad.count_nonzero()):  # which is faster than any()
        index = bad.nonzero()[0].tolist()
        error = EntryError(f"{name}{index} is {values[tuple(index)].item():g}. {remedy}")
        error.index, error.size = (index[-1], values.size(-1)) if index else (0, 0)
        raise error


def refuse_unless_amounts(name: str, values: Tensor) -> None:
    """Raise unless every entry is finite and not negative."""
    fine = (values >= 0) & (values < torch.inf)
    refuse(name, values, ~fine, "It must be finite and not negative: correct it or set it to 0.")


def as_number(name: str, value: Any, *, positive: bool = False, signed: bool = False) -> float:
    """A finite number, not negative unless `signed`."""
    value = _scalar(value)
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= _LARGEST:
        number = float(value)
        if signed or number > 0 or (number == 0 and not positive):
            return number
    kind = "" if signed else " above 0" if positive else " of 0 or more"
    raise ValueError(f"{name} is {value!r}. Pass a finite number{kind}.")


def as_factor(
    name: str, value: Any, positive: bool = False, signed: bool = False
) -> Tensor | float:
    """As `as_number`, but a tensor keeps its gradient."""
    tracked = isinstance(value, Tensor) and as_tensor(name, value).requires_grad
    number = as_number(name, value, positive=positive, signed=signed)
    return value.reshape(()).double() if tracked else number


def as_count(name: str, value: Any, least: int = 1) -> int:
    """A whole number, `least` or more."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise ValueError(f"{name} is {value!r}. Pass a whole number of {least} or more.")
    return value


def _scalar(value: Any) -> Any:
    """The Python number that `value` stands for, or else `value` itself."""
    if isinstance(value, Tensor | np.ndarray | np.generic) and math.prod(value.shape) == 1:
        return value.item()
    return float(value) if isinstance(value, Decimal | Fraction) else value
