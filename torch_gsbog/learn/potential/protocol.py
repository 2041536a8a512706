"""A researcher's own potential: any module of (time, node)."""

from typing import Protocol

import torch
from torch import Tensor, nn

from torch_gsbog.memory import require_memory

_CELLS_AT_ONCE = 2**14


class Potential(Protocol):
    """What `GSBoG(potential=...)` takes: a torch module with this `forward`.

    Its values are added to the prior, if there is one. At a direction's own last step the
    boundary condition takes their place.

    Example:
        >>> class Linear(torch.nn.Embedding):
        ...     def forward(self, time, node):
        ...         return time[:, None] * super().forward(node)
        >>> model = GSBoG(potential=Linear(problem.num_nodes, 2))
    """

    def forward(self, time: Tensor, node: Tensor) -> Tensor:
        """Y and Ŷ, [n, 2], at n pairs of a time, as a share of the horizon, and a node's index."""
        ...


def require_usable(potential: object, **replaced: object) -> None:
    """`replaced` are the settings of the network whose place it takes."""
    if not isinstance(potential, nn.Module) or next(potential.parameters(), None) is None:
        raise ValueError(f"potential is {potential!r:.80}. Pass a torch module with weights.")
    for name, value in replaced.items():
        if value is not None:
            raise ValueError(f"{name} has no effect beside a potential. Pass one of the two.")


def require_room(steps: int, nodes: int) -> None:
    size = 64 * steps * (nodes + steps)
    name = f"A table of your potential, of {steps} × {nodes},"
    require_memory(name, size, "Use fewer steps, or pass a network in its place.")


def tabulate(potential: nn.Module, read: Tensor) -> tuple[Tensor, Tensor]:
    """Y and Ŷ as [N, steps] each, in the order of their own steps, which is how kernels take them.

    Only the cells that `read` marks, bool [steps + 1, N], carry gradients.
    """
    steps, nodes = len(read) - 1, read.size(1)
    like = next(potential.parameters())

    def at(cells: Tensor) -> Tensor:
        time, node = (cells // nodes).to(like) / steps, (cells % nodes).to(like.device)
        return _checked(potential, time, node).to(read.device, torch.float32)

    table = read.new_empty(read.numel(), 2, dtype=torch.float32)
    tracked, others = (mask.flatten().nonzero().squeeze(1) for mask in (read, ~read))
    with torch.no_grad():
        for cells in others.split(_CELLS_AT_ONCE) if len(others) else ():
            table[cells] = at(cells)
    if len(tracked):
        table = table.index_put((tracked,), at(tracked))
    forward, backward = table.view(-1, nodes, 2).unbind(2)
    return forward[:-1].T, backward[1:].flip(0).T


def _checked(potential: nn.Module, time: Tensor, node: Tensor) -> Tensor:
    remedy = "potential(time, node) must turn two tensors [n] into finite Y and Ŷ, [n, 2]."
    try:
        values = potential(time, node)
    except (IndexError, RuntimeError, TypeError) as error:
        raise ValueError(f"The potential failed ({error}). {remedy}") from error
    if not isinstance(values, Tensor) or values.shape != (len(node), 2):
        got = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(f"The potential returned {got} for n = {len(node)}. {remedy}")
    if not values.isfinite().all():
        raise ValueError(
            f"The potential returned NaN or infinity. {remedy} If it did so at first, "
            "training has diverged: lower learning_rate."
        )
    return values
