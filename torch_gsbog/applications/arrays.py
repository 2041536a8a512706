"""Arrays that arrive before there is a graph to check their shape against."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gsbog.checks import as_tensor


def as_array(name: str, values: Any) -> Tensor:
    """A float64 copy of a tensor, array or nested list. Gradients flow through."""
    if isinstance(values, Tensor):
        return as_tensor(name, values).to_dense().to(torch.float64, copy=True)
    try:
        return torch.from_numpy(np.array(values, dtype=np.float64, order="C"))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} is {values!r:.80}. Pass an array of numbers, with rows of one length."
        ) from error
