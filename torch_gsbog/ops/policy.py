"""A policy: a walk tilted by a potential."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_gsbog.ops.potential import Potential, PotentialView
from torch_gsbog.ops.segments import expand_rows, segment_logsumexp
from torch_gsbog.ops.walk import Walk, WalkView


class Choices(NamedTuple):
    """The moves open to some nodes at one step."""

    owner: Tensor  # [moves]: position of the move's node among those asked for
    slot: Tensor  # [moves]
    log_prob: Tensor  # [moves]
    backup: Tensor  # [nodes]: the log normaliser, which the true potential equals


class Policy(NamedTuple):
    """π_k(x→y) ∝ exp(log_weight(x→y) − node_cost_{k+1}(y) + Y_{k+1}(y)).

    A move that takes d steps has k + d for k + 1, and is closed if that is past the last level.
    It is a valid law everywhere. Where every move has weight zero, no target is in reach: the
    particle then follows the walk alone, or stays if that too has no move.
    """

    walk: Walk
    potential: Potential

    def windows(self, start: int = 0) -> Iterator[tuple[int, "Policy"]]:
        yield 0, self

    def views(self) -> tuple[WalkView, PotentialView]:
        walk = self.walk
        return WalkView(walk), PotentialView(self.potential, walk.num_nodes, walk.steps)

    def choices(self, step: int, nodes: Tensor) -> Choices:
        """The scatter version of `Moves` in csrc/policy.h."""
        walk, size = self.walk, len(nodes)
        owner, slot = expand_rows(walk.ptr, nodes)
        log_weight, head = walk.log_weight_at(step)[slot], walk.head[slot].long()
        if walk.has_durations:
            arrival = step + walk.duration[slot].long()
            log_weight = log_weight.masked_fill(arrival > walk.steps, -torch.inf)
            value = torch.zeros_like(log_weight)
            for level in arrival[arrival <= walk.steps].unique().tolist():
                value[arrival == level] = self._arrival_value(level, head[arrival == level])
        else:
            value = self._arrival_value(step + 1, head)
        logit = log_weight + value
        total = backup = segment_logsumexp(logit, owner, size)
        if bool((backup == -torch.inf).any()):
            stay = (slot == walk.ptr[nodes + 1][owner] - 1).double().log()
            for fallback in (log_weight, stay):
                logit = torch.where((total == -torch.inf)[owner], fallback, logit)
                total = segment_logsumexp(logit, owner, size)
        return Choices(owner, slot, logit - total[owner], backup)

    def _arrival_value(self, level: int, nodes: Tensor) -> Tensor:
        distinct, where = nodes.unique(return_inverse=True)
        return (self.potential.at(level, distinct) - self.walk.node_cost_at(level)[distinct])[where]


class WindowedPolicy(Protocol):
    """A policy that may be too large to hold, and is then recomputed a few steps at a time."""

    @property
    def walk(self) -> Walk: ...

    def windows(self, start: int = 0) -> Iterator[tuple[int, Policy]]:
        """Consecutive parts, each with its first step, from the one that holds step `start`."""
        ...


def each_step(policy: WindowedPolicy, start: int = 0) -> Iterator[tuple[Policy, int]]:
    """For each step from `start` on, the window that holds it and its index in that window."""
    for first, window in policy.windows(start):
        for step in range(max(start - first, 0), window.walk.steps):
            yield window, step
