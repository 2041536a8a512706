"""How likely a bridge finds given paths."""

from typing import Any

import torch
from torch import Tensor

from torch_gsbog.bridge.push import commodity_policies
from torch_gsbog.checks import refuse
from torch_gsbog.ops.path_log_prob import path_log_prob
from torch_gsbog.ops.policy import WindowedPolicy
from torch_gsbog.problem import Problem


def log_prob(problem: Problem, policy: WindowedPolicy, paths: Any) -> Tensor:
    """With its start, and over all commodities. An impossible path has minus infinity."""
    paths, sources = checked_paths(problem, paths), torch.atleast_2d(problem.source.detach())
    total = sources.new_full((len(paths),), -torch.inf)
    for source, own in zip(sources / sources.sum(), commodity_policies(policy), strict=True):
        start = source[paths[:, 0]]
        found = start[start > 0].log() + path_log_prob(own, paths[start > 0])
        total[start > 0] = total[start > 0].logaddexp(found)
    return total


def checked_paths(problem: Problem, paths: Any) -> Tensor:
    wanted = (
        f"Pass whole numbers in shape [particles, {problem.steps + 1}], as sample() gives them."
    )
    try:
        paths = torch.as_tensor(paths, device=problem.walk.device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"paths is {paths!r:.60}. {wanted}") from error
    if paths.shape[1:] != (problem.steps + 1,) or paths.is_floating_point():
        raise ValueError(f"paths is {paths.dtype} of shape {list(paths.shape)}. {wanted}")
    paths = paths.long()
    outside = (paths < 0) | (paths >= problem.num_nodes)
    if problem.walk.has_durations:
        outside[:, 1:-1] &= paths[:, 1:-1] != -1
    refuse("paths", paths, outside, f"Nodes run from 0 to {problem.num_nodes - 1}.")
    return paths
