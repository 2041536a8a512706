"""Push a whole marginal through one step of a policy, without sampling."""

import torch
from torch import Tensor

from torch_gsbog.ops import native
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.potential import as_potential
from torch_gsbog.ops.segments import segment_sum
from torch_gsbog.ops.walk import Walk


def advance(policy: Policy, step: int, mass: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The next marginal [N], the flow over each slot [slots], and the scalar Σ flow · log π.

    The marginal leaves out moves that take longer than the step, for which there is `Transit`.
    """
    run = _native if native.available("advance", mass.device) else _scatter
    return run(list(policy.walk), list(policy.potential), step, mass)


class Transit:
    """The mass that is on moves of several steps, by where and when it will arrive.

    Flows are [slots, *shape], so that several marginals can be pushed together.
    """

    def __init__(self, walk: Walk, *shape: int) -> None:
        self._slots = ((walk.duration > 1) & (walk.duration <= walk.steps)).nonzero().squeeze(1)
        self._delay, self._head = walk.duration[self._slots] - 1, walk.head[self._slots].long()
        levels = walk.longest if len(self._slots) else 0
        self._ring = walk.node_cost.new_zeros(levels, walk.num_nodes, *shape)

    def exchange(self, step: int, flow: Tensor, arrived: Tensor) -> Tensor:
        """Take in the step's flow, and add to `arrived` what is due. Steps must come in order."""
        if len(ring := self._ring):
            cells = (step + self._delay.long()) % len(ring) * ring.size(1) + self._head
            ring.flatten(0, 1).index_add_(0, cells, flow.index_select(0, self._slots))
            arrived += ring[step % len(ring)]
            ring[step % len(ring)] = 0
        return arrived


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
    there = (
        moved * (policy.walk.duration[choices.slot] == 1) if policy.walk.has_durations else moved
    )
    arrived = segment_sum(there, policy.walk.head[choices.slot].long(), len(mass))
    return arrived, flow, (moved * choices.log_prob)[moved > 0].sum()


@native.custom_op("advance")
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
