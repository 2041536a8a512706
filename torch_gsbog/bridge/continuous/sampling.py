"""Paths in continuous time: every jump, or only the nodes at the reporting times."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.checks import as_count
from torch_gsbog.memory import require_memory
from torch_gsbog.ops.continuous.generator import indicators
from torch_gsbog.ops.continuous.jumps import Passage, jump_through
from torch_gsbog.ops.continuous.policy import ContinuousPolicy
from torch_gsbog.ops.continuous.propagator import Propagator, propagator
from torch_gsbog.ops.continuous.squaring import Squared
from torch_gsbog.ops.random import resolve_seed, uniform
from torch_gsbog.ops.rollout import draw_nodes
from torch_gsbog.problem import Problem

# What a tick of the Poisson clock costs a few thousand particles, in sparse multiplications.
_TICK = 1e5
_BYTES_PER_JUMP = 72


class Jumps(NamedTuple):
    """Particle i's path is the entries from `ptr[i]` up to `ptr[i + 1]`.

    Attributes:
        ptr: [particles + 1].
        time: When it entered each node, from 0 for its first, in the unit of the horizon.
        node: Those nodes.
        edge: The edge by which it came, or −1 for its first node.
    """

    ptr: Tensor
    time: Tensor
    node: Tensor
    edge: Tensor


class _Group(NamedTuple):
    """The particles of one commodity."""

    policy: ContinuousPolicy
    members: Tensor
    start: Tensor
    seed: int


def sample(
    problem: Problem, policies: Sequence[ContinuousPolicy], particles: int, seed: int | None
) -> tuple[Tensor, Tensor]:
    """The nodes at the reporting times, [particles, steps + 1], and each particle's commodity."""
    count = as_count("particles", particles, least=0)
    require_memory(f"Sampling {count} paths", 8 * count * (problem.steps + 1), "Sample fewer.")
    chosen = _sampler(policies)
    paths = problem.walk.ptr.new_empty(count, problem.steps + 1)
    commodity, parts = paths.new_zeros(count), chosen.generator.steps // problem.steps
    for k, group in enumerate(_groups(problem, policies, count, seed)):
        paths[group.members, 0], commodity[group.members] = group.start, k
        if isinstance(chosen, Squared):
            ends = _leaps(group, chosen)
        else:
            ends = ((step, passage.end) for step, _, _, passage in _passages(group, chosen, False))
        for step, nodes in ends:
            paths[group.members, step // parts + 1] = nodes
    return paths, commodity


def simulate(
    problem: Problem,
    policies: Sequence[ContinuousPolicy],
    particles: int,
    seed: int | None,
    jumps_each: float,
) -> Jumps:
    count = as_count("particles", particles, least=0)
    require_memory(
        f"{count:,} paths of about {jumps_each:.3g} jumps each",
        _BYTES_PER_JUMP * count * (jumps_each + 1),
        "Simulate fewer, or use sample() for the nodes at the reporting times.",
    )
    chosen, walk = _sampler(policies), problem.walk
    unit = problem.horizon / chosen.generator.steps
    lengths, events = walk.ptr.new_ones(count), []
    groups = list(_groups(problem, policies, count, seed))
    for group in groups:
        for step, start, length, (_, jumps, time, slot) in _passages(group, chosen, True):
            if len(time):
                movers, jumps = group.members[jumps > 0], jumps[jumps > 0]
                # Each jump's particle, and its place in that particle's path.
                place = (lengths[movers] - jumps.cumsum(0) + jumps).repeat_interleave(jumps)
                place += torch.arange(len(time), device=time.device)
                time = (step + (start + length * time)) * unit
                events.append((movers.repeat_interleave(jumps), place, time, slot))
                lengths[movers] += jumps

    ptr = torch.cat([lengths.new_zeros(1), lengths.cumsum(0)])
    node = ptr.new_empty(int(ptr[-1]))
    found = Jumps(ptr, torch.zeros_like(node, dtype=torch.float64), node, torch.full_like(node, -1))
    for group in groups:
        node[ptr[group.members]] = group.start
    while events:
        particle, place, time, slot = events.pop()
        place += ptr[particle]
        found.time[place] = time.clamp_(max=problem.horizon)
        node[place], found.edge[place] = walk.head[slot].long(), walk.move[slot]
    return found


def _sampler(policies: Sequence[ContinuousPolicy]) -> Propagator:
    """Particles pay for every tick of uniformisation too, which squaring may spare them."""
    own = max(
        (policy.propagator for policy in policies if policy.potentials), key=lambda x: x.depth
    )
    if own.depth >= Squared.depth:
        return own
    return propagator(own.generator, 2 + _TICK / (len(own.generator.pattern.head) + 30), own.depth)


def _groups(
    problem: Problem, policies: Sequence[ContinuousPolicy], count: int, seed: int | None
) -> Iterator[_Group]:
    seed = resolve_seed(seed)
    start = draw_nodes(problem.source.detach().flatten(), count, seed)
    for k, policy in enumerate(policies):
        members = (start // problem.num_nodes == k).nonzero().squeeze(1)
        own_seed = resolve_seed(seed + k * 2**32)
        yield _Group(policy, members, start[members] % problem.num_nodes, own_seed)


def _passages(
    group: _Group, chosen: Propagator, listed: bool
) -> Iterator[tuple[int, float, float, Passage]]:
    nodes, (_, _, u, v, _) = group.start, group.policy.potentials
    for stream, (step, start, length, stretch) in enumerate(chosen.stretches(u, v), 1):
        passage = jump_through(stretch, nodes, group.seed, stream, listed)
        nodes = passage.end
        yield step, start, length, passage


def _leaps(group: _Group, chosen: Squared) -> Iterator[tuple[int, Tensor]]:
    """A whole step at a time, by the rows of the exponential."""
    nodes, particles = group.start, torch.arange(len(group.start), device=group.start.device)
    for step, ahead in enumerate(group.policy.potentials.v if len(nodes) else ()):
        occupied, row = nodes.unique(return_inverse=True)
        logits = chosen.carry(indicators(occupied, chosen.generator), True, step, step + 1) + ahead
        bounds = logits.softmax(1).flatten().cumsum(0)
        draws = row + uniform(group.seed, step + 1, particles)
        nodes = torch.searchsorted(bounds, draws).clamp_(max=len(bounds) - 1) % len(ahead)
        yield step, nodes
