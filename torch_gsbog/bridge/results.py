"""A result of a bridge on its way to the user, who may want its gradient."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Literal, NamedTuple, ParamSpec

import torch
from torch import Tensor

from torch_gsbog.bridge.kernels import sparse_square
from torch_gsbog.problem.leaves import refuse_gradient

_P = ParamSpec("_P")
REMEDY = "Differentiate the objective, marginals, flows or coupling that solve() gives."


class Result(NamedTuple):
    kind: Literal["objective", "marginals", "edge_flow", "coupling", "log_prob"]
    values: Tensor
    pairs: Tensor | None = None  # of a coupling: the start and the end of each value
    commodity: int | None = None  # if it is of one alone


Differentiate = Callable[[Result], Tensor]
"""Ties a result to the tensors from which its problem was made."""


def without_gradient(method: Callable[_P, Tensor]) -> Callable[_P, Tensor]:
    """For a method of `Bridge`: the gradient of its result raises, rather than counting as zero."""

    @wraps(method)
    def guarded(*arguments: Any, **options: Any) -> Tensor:
        with torch.no_grad():
            values = method(*arguments, **options)
        problem = arguments[0].problem
        inputs = [*problem.tracked(), *problem.untracked.values()]
        message = f"{method.__name__}() has no gradient. {REMEDY}"
        if not values.is_sparse:
            return refuse_gradient(values, inputs, message)
        entries = refuse_gradient(values.values(), inputs, message)
        if not entries.requires_grad:
            return values
        return sparse_square(values.indices(), entries, len(values))

    return guarded
