"""The log probability of given paths under a policy."""

import torch
from torch import Tensor

from torch_gsbog.ops import native
from torch_gsbog.ops.policy import Policy, WindowedPolicy
from torch_gsbog.ops.potential import as_potential
from torch_gsbog.ops.segments import segment_logsumexp
from torch_gsbog.ops.walk import Walk


def path_log_prob(policy: WindowedPolicy, paths: Tensor) -> Tensor:
    """Of each of `paths`, [particles, steps + 1], given its start. −1 stands for an edge."""
    run = _native if native.available("path_log_prob", paths.device) else _scatter
    total = paths.new_zeros(len(paths), dtype=torch.float64)
    for first, window in policy.windows():
        part = paths[:, first : first + window.walk.steps + 1].contiguous()
        total += run(list(window.walk), list(window.potential), part)
    return total


def _outputs(walk: list[Tensor], potential: list[Tensor], paths: Tensor) -> Tensor:
    return paths.new_zeros(paths.size(0), dtype=torch.float64)


def _scatter(walk: list[Tensor], potential: list[Tensor], paths: Tensor) -> Tensor:
    policy, total = Policy(Walk(*walk), as_potential(potential)), _outputs(walk, potential, paths)
    duration, steps = policy.walk.durations(), policy.walk.steps
    end = torch.full_like(paths[:, 0], steps)
    for step in reversed(range(steps)):
        here = (paths[:, step] >= 0).nonzero().squeeze(1)
        owner, slot, log_prob, _ = policy.choices(step, paths[here, step])
        level = end[here][owner]
        taken = (policy.walk.head[slot] == paths[here[owner], level]) & (
            step + duration[slot] == level
        )
        total[here] += segment_logsumexp(log_prob[taken], owner[taken], len(here))
        end[here] = step
    return total


@native.custom_op("path_log_prob")
def _native(walk: list[Tensor], potential: list[Tensor], paths: Tensor) -> Tensor:
    policy, total = Policy(Walk(*walk), as_potential(potential)), _outputs(walk, potential, paths)
    if bool((paths >= policy.walk.num_nodes).any() or (paths[:, 0] < 0).any()):
        raise ValueError(f"Paths must be at nodes 0 to {policy.walk.num_nodes - 1}.")
    native.call(
        "path_log_prob",
        native.common_device(paths, *walk, *potential),
        *policy.views(),
        native.address(paths, torch.int64, -1, policy.walk.steps + 1),
        len(paths),
        native.address(total, torch.float64, -1),
    )
    return total


_native.register_fake(_outputs)
