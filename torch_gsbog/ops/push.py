"""Push a population of weighted particles through a policy: the rollout that training uses.

Particles that share a cell move as one mass, which is split exactly among the cell's moves. Only
cells lighter than one particle are sampled. So the masses are unbiased, far less noisy than counts
of independent paths, and cost no more than the cells that they touch.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.ops import native
from torch_gsbog.ops.cells import Cells, first_met, require_nodes
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.potential import as_potential
from torch_gsbog.ops.random import uniform
from torch_gsbog.ops.segments import segment_sum
from torch_gsbog.ops.walk import Walk


class Population(NamedTuple):
    cells: Cells
    mass: Tensor  # float32 [cells]
    arrived: Tensor  # float32 [N]: the last level, before its light cells are sampled


def push(policy: Policy, start: Tensor, mass: Tensor, particles: int, seed: int) -> Population:
    """Push `mass`, which lies on the distinct nodes `start` and totals 1."""
    run = _native if native.available("push", mass.device) else _scatter
    walk, potential = list(policy.walk), list(policy.potential)
    ptr, node, held, arrived = run(walk, potential, start.int(), mass.float(), particles, seed)
    size = int(ptr[-1])
    return Population(Cells.from_ptr(ptr, node[:size]), held[:size], arrived)


def _outputs(
    walk: list[Tensor],
    potential: list[Tensor],
    start: Tensor,
    mass: Tensor,
    particles: int,
    seed: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    graph = Walk(*walk)
    nodes, levels = graph.ptr.size(0) - 1, graph.cost_row.size(0)
    # Sampling moves the total by less than one particle a level.
    room = levels * torch.sym_min(nodes, particles + levels)
    ptr = graph.ptr.new_zeros(levels + 1)
    return ptr, start.new_zeros(room), mass.new_zeros(room), mass.new_zeros(nodes)


def _scatter(
    walk: list[Tensor],
    potential: list[Tensor],
    start: Tensor,
    mass: Tensor,
    particles: int,
    seed: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    policy = Policy(Walk(*walk), as_potential(potential))
    ptr, node, held, arrived = _outputs(walk, potential, start, mass, particles, seed)
    nodes, size, steps = start.long(), 0, policy.walk.steps
    duration = policy.walk.durations()
    # The node, the level of arrival and the mass of each move that is under way.
    under_way = [nodes[:0], nodes[:0], mass[:0]]
    for level in range(steps + 1):
        if level == steps:
            arrived[nodes] = mass
        heavy = mass >= 1 / particles
        phase = uniform(seed, level, nodes.new_zeros(1))
        drawn = torch.cat([phase, mass.double() * particles * ~heavy]).cumsum(0).floor().diff() > 0
        nodes, mass = nodes[heavy | drawn], mass.clamp(min=1 / particles)[heavy | drawn]
        node[size : size + len(nodes)], held[size : size + len(nodes)] = nodes, mass
        ptr[level + 1] = size = size + len(nodes)
        if level < steps:
            choices = policy.choices(level, nodes)
            moved = mass[choices.owner] * choices.log_prob.exp().float()
            sent = policy.walk.head[choices.slot], level + duration[choices.slot], moved
            # As in the kernel, moves of one step come first, and then the others as they were sent.
            slow = sent[1] > level + 1
            pairs = zip(sent, under_way, strict=True)
            under_way = [torch.cat([new[~slow], old, new[slow]]) for new, old in pairs]
            due = under_way[1] == level + 1
            nodes, where = first_met(under_way[0][due])
            mass = segment_sum(under_way[2][due], where, len(nodes))
            under_way = [part[~due] for part in under_way]
    return ptr, node, held, arrived


@native.custom_op("push")
def _native(
    walk: list[Tensor],
    potential: list[Tensor],
    start: Tensor,
    mass: Tensor,
    particles: int,
    seed: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    policy = Policy(Walk(*walk), as_potential(potential))
    require_nodes(start, policy.walk.num_nodes)
    outputs = _outputs(walk, potential, start, mass, particles, seed)
    native.call(
        "push",
        native.common_device(*walk, *potential, start, mass),
        *policy.views(),
        native.address(start, torch.int32, -1),
        native.address(mass, torch.float32, len(start)),
        len(start),
        particles,
        seed,
        len(outputs[1]),
        *(native.address(tensor, tensor.dtype, -1) for tensor in outputs),
    )
    return outputs


_native.register_fake(_outputs)
