"""Roll particles out under a policy."""

import torch
from torch import Tensor

from torch_gsbog.ops import native
from torch_gsbog.ops.policy import Policy, WindowedPolicy
from torch_gsbog.ops.potential import as_potential
from torch_gsbog.ops.random import random_bits, uniform
from torch_gsbog.ops.walk import Walk

# Probabilities become whole tickets, whose running sum over all nodes is exact.
_TICKETS = 2**30


def draw_nodes(mass: Tensor, count: int, seed: int) -> Tensor:
    """Independent draws from a law over the nodes."""
    support = mass.nonzero().squeeze(1)
    bounds = mass[support].cumsum(0)
    if native.available("draw_starts", mass.device):
        drawn = support.new_empty(count)
        law = native.address(bounds, torch.float64, -1), len(bounds)
        out = native.address(drawn, torch.int64, count)
        native.call("draw_starts", mass.device, *law, seed, count, out)
    else:
        draws = uniform(seed, 0, torch.arange(count, device=mass.device)) * bounds[-1]
        drawn = torch.searchsorted(bounds, draws)
    return support.index_select(0, drawn)


def rollout(
    policy: WindowedPolicy, start: Tensor, seed: int, with_slots: bool = False
) -> tuple[Tensor, Tensor]:
    """Paths [particles, steps + 1] from the nodes `start`, and the slots [particles, steps] taken.

    The slots, which tell parallel edges apart, are left empty unless asked for. While a move of
    several steps goes on, the node and the slot are −1.
    """
    paths: list[Tensor] = []
    slots: list[Tensor] = []
    run = _native if native.available("rollout", start.device) else _scatter
    for first, window in policy.windows():
        start = paths[-1][:, -1].contiguous() if paths else start
        part, taken = run(list(window.walk), list(window.potential), start, seed, first, with_slots)
        paths.append(part[:, 1:] if paths else part)
        slots.append(taken)
    if len(paths) == 1:
        return paths[0], slots[0]
    return torch.cat(paths, dim=1), torch.cat(slots, dim=1)


def _outputs(
    walk: list[Tensor],
    potential: list[Tensor],
    start: Tensor,
    seed: int,
    first: int,
    with_slots: bool,
) -> tuple[Tensor, Tensor]:
    count, steps = start.size(0), Walk(*walk).weight_row.size(0)
    return start.new_empty(count, steps + 1), start.new_empty(count, steps if with_slots else 0)


def _scatter(
    walk: list[Tensor],
    potential: list[Tensor],
    start: Tensor,
    seed: int,
    first: int,
    with_slots: bool,
) -> tuple[Tensor, Tensor]:
    policy = Policy(Walk(*walk), as_potential(potential))
    paths, slots = _outputs(walk, potential, start, seed, first, with_slots)
    paths[:, 0] = start
    paths[:, 1:], slots[:] = -1, -1
    duration = policy.walk.durations()
    for step in range(policy.walk.steps):
        particles = (paths[:, step] >= 0).nonzero().squeeze(1)
        nodes, row = paths[particles, step].unique(return_inverse=True)
        choices = policy.choices(step, nodes)
        tickets = (choices.log_prob.exp() * _TICKETS + 0.5).long()
        total = torch.zeros_like(nodes).index_add_(0, choices.owner, tickets)
        draw = (random_bits(seed, first + step + 1, particles) * total[row]) >> 32
        draw += (total.cumsum(0) - total)[row]
        slot = choices.slot[torch.searchsorted(tickets.cumsum(0), draw, right=True)]
        paths[particles, step + duration[slot]] = policy.walk.head[slot].long()
        if with_slots:
            slots[particles, step] = slot
    return paths, slots


@native.custom_op("rollout")
def _native(
    walk: list[Tensor],
    potential: list[Tensor],
    start: Tensor,
    seed: int,
    first: int,
    with_slots: bool,
) -> tuple[Tensor, Tensor]:
    policy = Policy(Walk(*walk), as_potential(potential))
    if bool(((start < 0) | (start >= policy.walk.num_nodes)).any()):
        raise ValueError(f"Particles must start at nodes 0 to {policy.walk.num_nodes - 1}.")
    count, steps = len(start), policy.walk.steps
    paths = native.empty(start.device, torch.int64, count, steps + 1)
    slots = native.empty(start.device, torch.int64, count, steps if with_slots else 0)
    native.call(
        "rollout",
        native.common_device(start, *walk, *potential),
        *policy.views(),
        native.address(start, torch.int64, -1),
        len(start),
        seed,
        first,
        native.address(paths, torch.int64, -1, -1),
        native.address(slots, torch.int64, -1, -1) if with_slots else None,
    )
    return paths, slots


_native.register_fake(_outputs)
