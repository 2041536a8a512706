"""Checks on single arguments. Each error names the argument, the value and the remedy."""

import math
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data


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
        tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
        if tensor.is_complex():
            raise TypeError
        tensor = tensor.to_dense().to(data.edge_index.device, torch.float64, copy=True)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold real numbers, but is {values!r:.80}. Pass a tensor."
        ) from error
    if tensor.shape not in shapes and (*tensor.shape[:-1], 1) == tensor.shape:
        tensor = tensor.squeeze(-1)  # PyG often keeps one feature as a column
    if tensor.shape not in shapes:
        wanted = " or ".join(str(list(shape)) for shape in shapes)
        raise ValueError(f"{name} has shape {list(tensor.shape)}. Give it shape {wanted}.")
    return tensor.contiguous()


def refuse(name: str, values: Tensor, bad: Tensor, remedy: str) -> None:
    """Raise on the first entry of `values` that `bad` marks."""
    if bool(bad.any()):
        index = bad.nonzero()[0].tolist()
        raise ValueError(f"{name}{index} is {values[tuple(index)].item():g}. {remedy}")


def refuse_unless_amounts(name: str, values: Tensor) -> None:
    """Raise unless every entry is finite and not negative."""
    fine = (values >= 0) & (values < torch.inf)
    refuse(name, values, ~fine, "It must be finite and not negative: correct it or set it to 0.")


def as_number(name: str, value: Any, *, positive: bool = False, signed: bool = False) -> float:
    """A finite number, not negative unless `signed`."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        number = float(value)
        if signed or number > 0 or (number == 0 and not positive):
            return number
    kind = "" if signed else " above 0" if positive else " of 0 or more"
    raise ValueError(f"{name} is {value!r}. Pass a finite number{kind}.")


def as_count(name: str, value: Any, least: int = 1) -> int:
    """A whole number, `least` or more."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} is {value!r}. Pass a whole number of {least} or more.")
    return int(value)
