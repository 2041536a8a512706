"""A policy as tensors.

The kernels trust the indices in a policy, so each one is checked on the way in.
"""

from typing import Any

import torch
from torch import Tensor

from torch_gsbog.bridge.storage_file import stored
from torch_gsbog.ops.policy import Policy, WindowedPolicy
from torch_gsbog.ops.potential import FactoredPotential, TablePotential
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import Problem

_FACTORS = ("terminal", "lane_weight", "hops", "offset", "reach", "coefficients", "basis")


def pack_policy(policy: WindowedPolicy) -> dict[str, Any]:
    walk = policy.walk
    # A solver may have folded prices into the weights, so they need not be the problem's own.
    tensors = {
        "log_weight": walk.by_move(walk.log_weight),
        "weight_row": walk.weight_row,
        "node_cost": walk.node_cost,
        "cost_row": walk.cost_row,
    }
    if isinstance(policy, Policy) and isinstance(policy.potential, TablePotential):
        kind, tensors["values"] = "table", policy.potential.values
    elif isinstance(policy, Policy):
        kind = "factored"
        tensors.update((name, getattr(policy.potential, name)) for name in _FACTORS)
    else:
        raise TypeError(f"A {type(policy).__name__} cannot be saved.")
    return {"kind": kind, **{name: stored(values) for name, values in tensors.items()}}


def unpack_policy(saved: dict[str, Any], problem: Problem) -> WindowedPolicy:
    walk = _unpack_walk(saved, problem.walk)
    if saved["kind"] == "table":
        values = checked(saved, "values", torch.float64, walk.steps + 1, walk.num_nodes)
        return Policy(walk, TablePotential(values))
    if saved["kind"] == "factored":
        return Policy(walk, _unpack_factors(saved, walk.num_nodes, walk.steps))
    raise ValueError(f"unknown kind of policy {saved['kind']!r}")


def checked(saved: dict[str, Any], name: str, dtype: torch.dtype, *shape: int) -> Tensor:
    """The saved tensor of this name, type and shape, where −1 stands for any size."""
    values: Tensor = saved[name]
    sizes = zip(shape, values.shape, strict=False)
    if values.dim() != len(shape) or any(want not in (-1, got) for want, got in sizes):
        raise ValueError(f"{name} has shape {list(values.shape)}")
    if values.dtype != dtype:
        raise ValueError(f"{name} holds {values.dtype}")
    if bool(values.isnan().any()):
        raise ValueError(f"{name} holds NaN")
    return values.contiguous()


def _indices(saved: dict[str, Any], name: str, dtype: torch.dtype, end: int, *shape: int) -> Tensor:
    values = checked(saved, name, dtype, *shape)
    if bool(((values < 0) | (values >= end)).any()):
        raise ValueError(f"{name} is out of range")
    return values


def _unpack_walk(saved: dict[str, Any], reference: Walk) -> Walk:
    log_weight = checked(saved, "log_weight", torch.float64, -1, reference.num_slots)
    node_cost = checked(saved, "node_cost", torch.float64, -1, reference.num_nodes)
    return reference._replace(
        log_weight=log_weight.index_select(1, reference.move),
        weight_row=_indices(saved, "weight_row", torch.int64, len(log_weight), reference.steps),
        node_cost=node_cost,
        cost_row=_indices(saved, "cost_row", torch.int64, len(node_cost), reference.steps + 1),
    )


def _unpack_factors(saved: dict[str, Any], nodes: int, steps: int) -> FactoredPotential:
    lane_weight = checked(saved, "lane_weight", torch.float64, -1)
    reach = checked(saved, "reach", torch.float64, steps, -1)
    basis = checked(saved, "basis", torch.float32, steps, -1)
    lanes, offsets = len(lane_weight), nodes if len(saved["offset"]) else 0
    return FactoredPotential(
        terminal=checked(saved, "terminal", torch.float64, nodes),
        lane_weight=lane_weight,
        hops=_indices(saved, "hops", torch.int32, reach.size(1), nodes, lanes),
        offset=checked(saved, "offset", torch.float64, offsets, lanes),
        reach=reach,
        coefficients=checked(saved, "coefficients", torch.float32, nodes, basis.size(1)),
        basis=basis,
    )
