"""The feasibility of a whole problem: of each commodity, and of all together."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce

from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.errors import InfeasibleError
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem.cost_terms import CostTerms
from torch_gsbog.problem.feasibility.feasibility import Feasibility, least
from torch_gsbog.problem.feasibility.throughput import bottleneck

_AMPLE = 2**40


class JointFeasibility:
    """As `Feasibility`. Commodities that fit one by one, and pooled, are left to the solver."""

    def __init__(
        self,
        data: Data,
        walk: Walk,
        commodities: list[tuple[Tensor, Tensor | None]],
        terms: CostTerms,
        mismatch: float,
        dt: float | None = None,
        continuous: bool = False,
    ) -> None:
        self._continuous = continuous
        limit = terms.tightest("edge")
        self._data, self._steps = data, walk.steps
        self._totals, self._held = terms.tightest("edge_total"), terms.tightest("node")
        sources = reduce(Tensor.add, (source for source, _ in commodities))
        ends = [target for _, target in commodities if target is not None]
        targets = reduce(Tensor.add, ends) if ends else None
        limited = self._totals is not None or self._held is not None
        self._surplus = sources - targets if limited and targets is not None else None

        def part(source: Tensor, target: Tensor | None) -> Feasibility:
            share = source.sum().item()
            ends = source.detach() / share, None if target is None else target.detach() / share
            return Feasibility(
                data, walk, *ends, None if limit is None else limit / share, mismatch, dt
            )

        self._parts = {"": part(*commodities[0])}
        if len(commodities) > 1:
            self._parts = {f"Commodity {k}: ": part(*ends) for k, ends in enumerate(commodities)}
            if limit is not None:
                self._parts[""] = part(sources, targets)

    def holds(self) -> bool:
        fits = all(part.holds() for part in self._parts.values())
        return fits and not self._bottleneck(self._steps)

    def require(self) -> None:
        late: list[InfeasibleError] = []
        for name, part in self._parts.items():
            try:
                with _blaming(name):
                    (part.require_without_hurry if self._continuous else part.require)()
            except InfeasibleError as error:
                if error.horizon is None:
                    raise
                late.append(error)
        if late:  # Only the latest deadline serves them all.
            raise max(late, key=lambda error: error.horizon or 0)
        if cut := self._bottleneck(self._steps):
            raise cut

    def estimate_steps(self) -> int:
        estimates = []
        for name, part in self._parts.items():
            with _blaming(name):
                estimates.append(part.estimate_steps())
        if cut := self._bottleneck(_AMPLE):
            raise cut
        return max(estimates) + least(lambda steps: not self._bottleneck(steps + 1), 0)

    def _bottleneck(self, steps: int) -> InfeasibleError | None:
        if self._surplus is None:
            return None
        passing = None if self._held is None else self._held * max(steps - 1, 1)
        return bottleneck(self._data, self._surplus, self._totals, passing)


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except InfeasibleError as error:
        error.args = (f"{name}{error}",)
        raise
