"""The two ends of a problem, and the sweeps between them."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from torch_gsbog.ops.sweep import OnProgress, Span, sweep_columns
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import Problem


@dataclass(frozen=True)
class Ends:
    """Where the mass starts and must finish. A free end has no targets.

    A *scaling*, [targets], is the log potential at the last level: the multiplier of the target.
    """

    source: Tensor  # [N]
    sources: Tensor  # the nodes that have a supply
    supply: Tensor
    targets: Tensor
    demand: Tensor
    span: Span

    @classmethod
    def of(cls, problem: Problem) -> "Ends":
        source = problem.source.detach()
        target = torch.zeros_like(source) if problem.target is None else problem.target.detach()
        sources, targets = source.nonzero().squeeze(1), target.nonzero().squeeze(1)
        span = _span(problem.walk, sources, targets)
        return cls(source, sources, source[sources], targets, target[targets], span)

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
        return (self.demand @ scaling - self.supply @ log_weights).item()


def _span(walk: Walk, sources: Tensor, targets: Tensor) -> Span:
    ptr, head = walk.ptr.numpy(force=True), walk.head.numpy(force=True)
    graph = csr_array((np.ones(len(head)), head, ptr), shape=(walk.num_nodes,) * 2)

    def hops(graph: csr_array, nodes: Tensor) -> Tensor:
        found = dijkstra(graph, indices=nodes.tolist(), min_only=True, limit=walk.steps)
        return torch.from_numpy(found.clip(max=walk.steps + 1).astype(np.int32)).to(walk.device)

    latest = walk.steps - hops(graph.T, targets) if len(targets) else Span.whole(walk).latest
    return Span(hops(graph, sources), latest)
