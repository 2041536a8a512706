"""Checks on tensors from outside, such as a file. The kernels themselves trust their indices."""

import torch
from torch import Tensor

from torch_gsbog.ops.potential import FactoredPotential, Potential, PotentialView
from torch_gsbog.ops.walk import Walk, WalkView


def validate_walk(walk: Walk) -> None:
    """Raise `ValueError` unless every kernel can safely run on `walk`."""
    _require_dense("walk", walk, walk.ptr)
    _require(all(tensor.dim() for tensor in walk), "walk holds a scalar")
    WalkView(walk)
    nodes, slots, ptr = walk.num_nodes, walk.num_slots, walk.ptr
    _require(nodes > 0 and walk.steps > 0, "walk has no nodes or no steps")
    _require_indices("walk.ptr", ptr, slots + 1)
    rising = ptr[0] == 0 and ptr[-1] == slots and (ptr.diff() > 0).all()
    _require(bool(rising), f"walk.ptr does not rise from 0 to {slots}")
    _require_indices("walk.head", walk.head, nodes)
    _require_indices("walk.weight_row", walk.weight_row, len(walk.log_weight))
    _require_indices("walk.cost_row", walk.cost_row, len(walk.node_cost))
    if walk.has_durations:
        takes_time = (walk.duration >= 1).all() and (walk.duration[ptr[1:] - 1] == 1).all()
        _require(bool(takes_time), "walk.duration is below 1, or not 1 for a stay")
    in_order = torch.arange(slots, device=walk.device)
    shuffled = walk.move.dtype == torch.int64 and walk.move.sort().values.equal(in_order)
    _require(shuffled, "walk.move does not hold each move once")
    _require_log_weights("walk.log_weight", walk.log_weight)
    _require_log_weights("walk.node_cost", -walk.node_cost)


def validate_potential(potential: Potential, walk: Walk) -> None:
    """Raise `ValueError` unless every kernel can safely read `potential` along a valid `walk`."""
    _require_dense("potential", potential, walk.ptr)
    _require(all(tensor.dim() for tensor in potential), "potential holds a scalar")
    PotentialView(potential, walk.num_nodes, walk.steps)
    for name, values in zip(potential._fields, potential, strict=True):
        _require_log_weights(f"potential.{name}", values)
    if isinstance(potential, FactoredPotential):
        _require_indices("potential.hops", potential.hops, potential.reach.size(1))


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise ValueError(f"The policy is damaged: {fault}.")


def _require_dense(name: str, tensors: tuple[Tensor, ...], beside: Tensor) -> None:
    dense = all(isinstance(part, Tensor) and part.layout == torch.strided for part in tensors)
    _require(dense, f"{name} holds something other than dense tensors")
    together = all(part.device == beside.device and not part.is_meta for part in tensors)
    _require(together, f"{name} is not all on one device")


def _require_indices(name: str, indices: Tensor, size: int) -> None:
    _require(bool(((indices >= 0) & (indices < size)).all()), f"{name} leaves 0 to {size - 1}")


def _require_log_weights(name: str, values: Tensor) -> None:
    _require(bool((values < torch.inf).all()), f"{name} holds NaN or an infinite gain")
