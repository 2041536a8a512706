"""A policy as tensors."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_gsbog.bridge.push import CommodityPolicies, commodity_policies
from torch_gsbog.bridge.storage_file import stored
from torch_gsbog.checks import as_count
from torch_gsbog.duality.continuous import Reference
from torch_gsbog.duality.ends import Ends
from torch_gsbog.ops.checkpoints import CheckpointedPolicy
from torch_gsbog.ops.continuous.generator import Tilt
from torch_gsbog.ops.continuous.policy import ContinuousPolicy
from torch_gsbog.ops.policy import Policy, WindowedPolicy
from torch_gsbog.ops.potential import FactoredPotential, TablePotential
from torch_gsbog.ops.validate import validate_potential, validate_walk
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import Problem

_POTENTIALS: dict[str, Any] = {"table": TablePotential, "factored": FactoredPotential}
_WEIGHTS = ("log_weight", "weight_row", "node_cost", "cost_row")
_STORED_NAMES = {"column_weight": "lane_weight"}


def pack_policy(policy: WindowedPolicy) -> dict[str, Any]:
    if continuous := [p for p in commodity_policies(policy) if isinstance(p, ContinuousPolicy)]:
        tilt = {name: stored(part) for name, part in continuous[0].tilt._asdict().items()}
        terminals = torch.stack([own.terminal for own in continuous])
        return {"kind": "continuous", "tilt": tilt, "terminals": stored(terminals)}
    # A solver may have folded prices into the weights, so they need not be the problem's own.
    # They are saved in the order of the graph's edges, whatever order the kernels keep.
    walk = policy.walk._replace(log_weight=policy.walk.by_move(policy.walk.log_weight))
    saved = {"walk": {name: stored(getattr(walk, name)) for name in _WEIGHTS}}
    if isinstance(policy, CommodityPolicies):
        return {
            **saved,
            "kind": "commodities",
            "each": [_pack_potential(p) for p in policy.policies],
        }
    return saved | _pack_potential(policy)


def _pack_potential(policy: WindowedPolicy) -> dict[str, Any]:
    if isinstance(policy, CheckpointedPolicy):
        levels = {"checkpoints": stored(policy.checkpoints), "stride": policy.stride}
        return {"kind": "checkpointed", **levels}
    if not isinstance(policy, Policy):
        raise TypeError(f"The file format has no place for a {type(policy).__name__}.")
    kind = next(name for name, form in _POTENTIALS.items() if isinstance(policy.potential, form))
    fields = policy.potential._asdict()
    parts = {_STORED_NAMES.get(name, name): stored(part) for name, part in fields.items()}
    return {"kind": kind, "potential": parts}


def unpack_policy(saved: dict[str, Any], problem: Problem) -> WindowedPolicy:
    if problem.continuous:
        return _unpack_continuous(Tilt(**saved["tilt"]), saved["terminals"], problem)
    walk = problem.walk._replace(**{name: saved["walk"][name] for name in _WEIGHTS})
    validate_walk(walk)
    if walk.steps != problem.steps:
        raise ValueError(f"the policy has {walk.steps} steps and the problem {problem.steps}")
    walk = walk._replace(log_weight=walk.log_weight.index_select(1, walk.move))
    if problem.source.dim() == 2:
        pairs = zip(saved["each"], problem.source, strict=True)
        return CommodityPolicies([_unpack_potential(own, walk) for own, _ in pairs])
    return _unpack_potential(saved, walk)


def _unpack_continuous(tilt: Tilt, terminals: Tensor, problem: Problem) -> WindowedPolicy:
    steps, nodes, row = len(tilt.level_row) - 1, problem.num_nodes, tilt.level_row
    shapes = [(1, steps), (1, steps), (len(tilt.level),), (len(problem.commodities),)]
    widths = problem.num_edges, nodes, nodes, nodes
    fits = all(
        table.dtype == torch.float64
        and table.shape in [(n, width) for n in rows]
        and not table.isnan().any()
        for table, rows, width in zip((*tilt[:3], terminals), shapes, widths, strict=True)
    )
    if not fits or steps % problem.steps or not bool(((row >= 0) & (row < len(tilt.level))).all()):
        raise ValueError("the policy's tables do not fit the problem")
    reference = Reference(problem, as_count("steps", steps) // problem.steps).tilted(tilt)
    commodities = Ends.each(problem)
    scalings = [own[ends.targets] for own, ends in zip(terminals, commodities, strict=True)]
    policies = reference.policies(reference.propagator(commodities), commodities, scalings)
    return CommodityPolicies([*policies]) if problem.source.dim() == 2 else policies[0]


def _unpack_potential(saved: dict[str, Any], walk: Walk) -> WindowedPolicy:
    if saved["kind"] == "checkpointed":
        stride = as_count("stride", saved["stride"])
        # The checkpoints are the table of a walk with one step for each window.
        windows = walk.window(0, math.ceil(walk.steps / stride))
        validate_potential(TablePotential(saved["checkpoints"]), windows)
        return CheckpointedPolicy(walk, saved["checkpoints"], stride)
    form, parts = _POTENTIALS[saved["kind"]], saved["potential"]
    potential = form(*(parts[_STORED_NAMES.get(name, name)] for name in form._fields))
    validate_potential(potential, walk)
    return Policy(walk, potential)
