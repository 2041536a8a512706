"""The two ends of a problem, and the sweeps between them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gsbog.ops.sweep import OnProgress, Span, sweep_columns
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import Problem


@dataclass(frozen=True)
class Ends:
    """Where the mass starts and must finish. A free end has no targets.

    A *scaling*, [targets], is the log potential at the last level: the multiplier of the target.
    """

    source: Tensor  # [N], in shares of all commodities' mass
    share: float  # its sum
    sources: Tensor  # the nodes that have a supply
    supply: Tensor  # sums to 1
    targets: Tensor
    demand: Tensor
    span: Span

    @classmethod
    def each(cls, problem: Problem) -> list["Ends"]:
        """Those of each commodity."""
        # In the small graphs of a batch, finding where mass cannot be saves less than it costs.
        span = None if problem.batch is None else Span.whole(problem.walk)
        return [cls.between(problem.walk, *ends, span) for ends in problem.commodities]

    @classmethod
    def of(cls, problem: Problem) -> "Ends":
        (ends,) = cls.each(problem)
        return ends

    @classmethod
    def between(
        cls, walk: Walk, source: Tensor, target: Tensor | None, span: Span | None = None
    ) -> "Ends":
        source = source.detach()
        target = torch.zeros_like(source) if target is None else target.detach()
        sources, targets = source.nonzero().squeeze(1), target.nonzero().squeeze(1)
        share, span = source.sum().item(), span or Span.between(walk, sources, targets)
        return cls(
            source, share, sources, source[sources] / share, targets, target[targets] / share, span
        )

    @property
    def free(self) -> bool:
        return len(self.targets) == 0

    @property
    def columns(self) -> int:
        """How many columns `log_kernel` takes."""
        return min(len(self.sources), len(self.targets))

    @property
    def pairs(self) -> int:
        return len(self.sources) * len(self.targets)

    def terminal(self, scaling: Tensor) -> Tensor:
        """The potential at the last level, [N]."""
        outside = 0.0 if self.free else -torch.inf
        return torch.full_like(self.source, outside).index_copy_(0, self.targets, scaling)

    def log_kernel(self, walk: Walk, on_progress: OnProgress | None = None) -> Tensor:
        """The log weight of all paths between each source and each target."""
        # Reversing the walk takes as long as a few columns.
        if len(self.targets) <= len(self.sources) + 8:
            return sweep_columns(walk, self.span, self.sources, self.targets, on_progress)
        span = self.span.reverse(walk.steps)
        return sweep_columns(walk.reverse(), span, self.targets, self.sources, on_progress).T

    def log_weights(self, walk: Walk, table: Tensor) -> Tensor:
        """The log weight of all paths from each source, given the swept potential."""
        return table[0, self.sources] - walk.node_cost_at(0)[self.sources]

    def dual_value(self, scaling: Tensor, log_weights: Tensor) -> float:
        """A lower bound on KL plus the walk's costs, whatever the scaling."""
        return self.share * (self.demand @ scaling - self.supply @ log_weights).item()
