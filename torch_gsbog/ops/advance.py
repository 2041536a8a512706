"""Push a whole marginal through one step of a policy, without sampling."""

import torch
from torch import Tensor

from torch_gsbog.ops import native
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.potential import as_potential
from torch_gsbog.ops.segments import segment_sum
from torch_gsbog.ops.walk import Walk


def advance(policy: Policy, step: int, mass: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The next marginal [N], the flow over each slot [slots], and the scalar Σ flow · log π."""
    run = _native if native.available("advance", mass.device) else _scatter
    return run(list(policy.walk), list(policy.potential), step, mass)


def _outputs(
    walk: list[Tensor], potential: list[Tensor], step: int, mass: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    return torch.empty_like(mass), mass.new_empty(Walk(*walk).head.size(0)), mass.new_empty(())


def _scatter(
    walk: list[Tensor], potential: list[Tensor], step: int, mass: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    policy = Policy(Walk(*walk), as_potential(potential))
    nodes = mass.nonzero().squeeze(1)
    choices = policy.choices(step, nodes)
    moved = mass[nodes][choices.owner] * choices.log_prob.exp()
    flow = mass.new_zeros(policy.walk.num_slots).index_copy_(0, choices.slot, moved)
    arrived = segment_sum(moved, policy.walk.head[choices.slot].long(), len(mass))
    return arrived, flow, (moved * choices.log_prob)[moved > 0].sum()


@torch.library.custom_op("torch_gsbog::advance", mutates_args=())
def _native(
    walk: list[Tensor], potential: list[Tensor], step: int, mass: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    policy = Policy(Walk(*walk), as_potential(potential))
    if not 0 <= step < policy.walk.steps:
        raise ValueError(f"The step must be from 0 to {policy.walk.steps - 1}, but is {step}.")
    arrived, flow, log_prob = _outputs(walk, potential, step, mass)
    native.call(
        "advance",
        native.common_device(mass, *walk, *potential),
        *policy.views(),
        step,
        native.address(mass, torch.float64, policy.walk.num_nodes),
        native.address(arrived, torch.float64, -1),
        native.address(flow, torch.float64, -1),
        native.address(log_prob, torch.float64),
    )
    return arrived, flow, log_prob


_native.register_fake(_outputs)
