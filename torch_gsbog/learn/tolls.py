"""Learned prices on the edges, which keep expected flows within `Capacity`."""

import torch
from torch import Tensor

from torch_gsbog.learn.direction import Direction
from torch_gsbog.learn.estimates import flows_by_step
from torch_gsbog.memory import require_memory
from torch_gsbog.ops.push import Population
from torch_gsbog.ops.walk import Walk


def with_room_for_tolls(walk: Walk) -> Walk:
    """The walk with a row of weights of its own for each step."""
    size = 5 * 8 * walk.steps * walk.num_slots
    require_memory("A toll for each edge and step", size, "Use Congestion in place of Capacity.")
    rows = torch.arange(walk.steps, device=walk.device)
    return walk._replace(log_weight=walk.log_weight[walk.weight_row], weight_row=rows)


class Tolls:
    """Tolls rise with log(flow / limit) and fall to zero where an edge has room.

    They live in the directions' own walks, as what those charge beyond the `plain` one.
    """

    def __init__(self, plain: Walk, flow_limit: Tensor) -> None:
        self._plain = plain
        stays = flow_limit.new_full((plain.num_nodes,), torch.inf)
        self._limit = torch.cat([flow_limit, stays])[plain.move]

    def update(self, forward: Direction, population: Population, step_size: float) -> float:
        """Move the forward walk's tolls, and return the largest load that was met."""
        peak = 0.0
        for step, (slot, flow, _) in enumerate(flows_by_step(forward, population)):
            load = torch.zeros_like(self._limit).index_copy_(0, slot, flow).div_(self._limit)
            plain, tolled = self._plain.log_weight_at(step), forward.walk.log_weight[step]
            active = ((load > 1) | (tolled < plain)).nonzero().squeeze(1)
            raised = tolled[active] - step_size * load[active].log().clamp(min=-1)
            tolled[active] = torch.minimum(raised, plain[active])
            peak = max(peak, load.nan_to_num_(0).max().item())
        return peak

    def state(self, forward: Walk) -> list[Tensor]:
        """The steps, slots and log weights of the tolled moves."""
        step, slot = (forward.log_weight < self._plain.log_weight).nonzero().T
        return [step, slot, forward.log_weight[step, slot]]

    def walk_with(self, forward: Walk, state: list[Tensor]) -> Walk:
        """A copy of the forward walk with just these tolls."""
        step, slot, log_weight = (tensor.to(forward.device) for tensor in state)
        tolled = with_room_for_tolls(self._plain).log_weight.index_put_((step, slot), log_weight)
        return forward._replace(log_weight=tolled)


def mirror_tolls(forward: Walk, backward: Walk) -> None:
    """Charge the backward walk what the forward one pays."""
    slot_of_move = forward.by_move(torch.arange(forward.num_slots, device=forward.device))
    torch.index_select(forward.log_weight, 1, slot_of_move[backward.move], out=backward.log_weight)
