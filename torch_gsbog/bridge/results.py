"""A result of a bridge on its way to the user, who may want its gradient."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from torch import Tensor


class Result(NamedTuple):
    kind: Literal["objective", "marginals", "edge_flow", "coupling", "log_prob"]
    values: Tensor
    pairs: Tensor | None = None  # of a coupling: the start and the end of each value
    commodity: int | None = None  # if it is of one alone


Differentiate = Callable[[Result], Tensor]
"""Ties a result to the tensors from which its problem was made."""
