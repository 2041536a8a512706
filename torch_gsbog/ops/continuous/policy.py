"""A policy in continuous time: the rates A_xy · φ(t, y) / φ(t, x), where ∂φ/∂t = −Aφ."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_gsbog.memory import require_memory
from torch_gsbog.ops.continuous.generator import Generator, Tilt, indicators
from torch_gsbog.ops.continuous.propagator import Propagator, deeper
from torch_gsbog.ops.continuous.squaring import Squared
from torch_gsbog.ops.continuous.uniformisation import Uniformised
from torch_gsbog.ops.segments import expectation

_CELLS_AT_ONCE = 2**22
# A cell with a mass below e to minus this is one where the mass does not go.
_RARE = 25
_FEWER_STEPS = "Use fewer steps: they do not change the chain."
_NO_WALK = "This needs single hops, which a bridge in continuous time does not have."

Found = TypeVar("Found")


class Potentials(NamedTuple):
    """Y and Ŷ at every level, [steps + 1, N], each without the cost of that level."""

    ahead: Tensor
    behind: Tensor
    u: Tensor  # [steps, N]: Ŷ just after the start of each step
    v: Tensor  # and Y just before its end
    depth: float  # how far below the largest entries lie those that matter


class Usage(NamedTuple):
    """What the mass does during each step."""

    held: Tensor  # [steps, N]: its mean at each node
    flow: Tensor  # [steps, E]: its jumps along each edge; [steps, 0] if they were not asked for


class ContinuousPolicy:
    """The reference process reweighted by its costs and by `terminal`, from `source` on.

    Args:
        propagator: Of the generator of `rate` and `tilt`. Commodities share it.
        rate: The reference's jumps in a step, [1 or steps, E].
        tilt: The costs.
        source: [N], in shares of all mass.
        terminal: The log weight of ending at each node, [N].
        settled: Whether the propagator is known to be deep enough.
    """

    def __init__(
        self,
        propagator: Propagator,
        rate: Tensor,
        tilt: Tilt,
        source: Tensor,
        terminal: Tensor,
        settled: bool = False,
    ) -> None:
        self._settled = settled
        self.propagator, self.rate, self.tilt = propagator, rate, tilt
        self.source, self.terminal = source.detach(), terminal

    @property
    def generator(self) -> Generator:
        return self.propagator.generator

    @cached_property
    def potentials(self) -> Potentials:
        """Exact wherever that matters to the mass."""

        def attempt() -> tuple[Potentials, float]:
            found = sweep_both_ways(self.propagator, self.source, self.terminal)
            return found, found.depth

        return self._deep_enough(attempt)

    @cached_property
    def ends(self) -> tuple[Tensor, Tensor]:
        """The log weight of all paths from each node, and where the mass ends."""
        generator = self.generator
        first, last = generator.level[generator.level_row[[0, -1]]]
        # Only one long series is much faster than the tables.
        if (
            "potentials" in vars(self)
            or isinstance(self.propagator, Squared)
            or not generator.is_steady
        ):
            ahead, behind, _, v, _ = self.potentials
            return ahead[0] - first, (behind[-1] + v[-1]).exp()

        def attempt() -> tuple[tuple[Tensor, Tensor], float]:
            weights = self.propagator.carry(self.terminal[None], False)[0] - first
            initial, lost = _initial(self.source, weights)
            arrived = (self.propagator.carry(initial[None], True)[0] - last + self.terminal).exp()
            needed = (initial.max() + self.terminal.max()).item() + log_bound(generator)
            return (weights, arrived), torch.inf if lost else needed

        return self._deep_enough(attempt)

    @cached_property
    def everywhere(self) -> "ContinuousPolicy":
        """The same policy, with potentials that are exact also where no mass goes."""
        if not isinstance(self.propagator, Uniformised):
            return self
        exact = Uniformised(self.generator, torch.inf)
        return ContinuousPolicy(exact, self.rate, self.tilt, self.source, self.terminal)

    @property
    def walk(self) -> Any:
        raise TypeError(_NO_WALK)

    def windows(self, start: int = 0) -> Any:
        raise TypeError(_NO_WALK)

    def marginals(self) -> Tensor:
        potentials = self.potentials
        return torch.cat([self.source[None], (potentials.behind[1:] + potentials.v).exp_()])

    def usage(self, edges: bool, per_rate: bool = False) -> Usage:
        """With `per_rate`, the flows are for each unit of `rate`, which may then be zero."""
        (_, _, u, v, _), pattern = self.potentials, self.generator.pattern
        if not edges:
            return Usage(self.propagator.exposures(u, v, False).exp_(), u[:, :0])
        what = f"The flows on {len(pattern.edges):,} edges in {len(u):,} steps"
        require_memory(what, 24 * len(u) * len(pattern.head), _FEWER_STEPS)
        logs, cost = self.propagator.exposures(u, v, True), self.tilt.edge
        flow = logs.index_select(1, pattern.edges).sub_(
            cost if per_rate else cost - self.rate.log()
        )
        return Usage(logs.index_select(1, pattern.stays).exp_(), flow.exp_())

    @cached_property
    def whole_usage(self) -> Usage:
        return self.usage(edges=True)

    def charged(self) -> float:
        """The KL divergence from the reference, plus the expected costs of `tilt`."""
        weights, arrived = self.ends
        return expectation(arrived, self.terminal) - expectation(self.source, weights)

    def divergence(self) -> float:
        edge, running, level, row = self.tilt
        held, flow = self.whole_usage
        costs = (flow, edge), (held, running), (self.marginals(), level[row])
        return self.charged() - sum(expectation(*pair) for pair in costs)

    def avoiding(self, nodes: Tensor) -> Tensor:
        """The mass that has not yet been at any of these nodes, bool [N], at each level."""
        _, behind, _, v, _ = self.potentials
        closed = self.propagator.on(self.generator.charging(torch.where(nodes, torch.inf, 0.0)))
        later = (closed.table(behind[0], True)[1:] + v).exp_().sum(1)
        return torch.cat([self.source[~nodes].sum()[None], later])

    def transitions(self, starts: Tensor, first: int, last: int) -> Iterator[Tensor]:
        """The log of the law at level `last`, from `starts` at level `first`, a few at a time."""
        generator, (ahead, behind, _, v, depth) = self.generator, self.potentials
        part = generator.window(first, last)
        # Paths from where the mass is are at most a little deeper than the mass's own.
        rarity = (
            -(ahead[first] + behind[first] - part.level[part.level_row[0]])[starts].min().item()
        )
        if not rarity < _RARE:
            ahead, _, _, v, _ = self.everywhere.potentials
        for group in starts.split(max(8, _CELLS_AT_ONCE // generator.nodes)):
            own, total = self.propagator, ahead[first, group, None]
            if isinstance(own, Uniformised):
                needed = depth + rarity
                if not rarity < _RARE:
                    lowest = total.nan_to_num(neginf=torch.inf).min()
                    needed = (ahead[last].max() - lowest).item() + log_bound(part)
                own = deeper(own, needed) or own
            cost = part.level[part.level_row[0], group, None].nan_to_num(posinf=0)
            rows = (
                own.carry(indicators(group, generator) + cost, True, first, last)
                + v[last - 1]
                - total
            )
            # Where no target is in reach, a particle stays.
            yield rows.where(
                rows.logsumexp(1, keepdim=True).isfinite(), indicators(group, generator)
            )

    def _deep_enough(self, attempt: Callable[[], tuple[Found, float]]) -> Found:
        found, needed = attempt()
        while not self._settled and (better := deeper(self.propagator, needed)) is not None:
            self.propagator = better
            found, needed = attempt()
        return found


def sweep_both_ways(chosen: Propagator, source: Tensor, terminal: Tensor) -> Potentials:
    generator = chosen.generator
    what = f"The potentials of {generator.nodes:,} nodes at {generator.steps + 1:,} times"
    require_memory(what, 56 * (generator.steps + 1) * generator.nodes, _FEWER_STEPS)
    cost, ahead = generator.level_costs(), chosen.table(terminal, False)
    initial, lost = _initial(source, ahead[0] - cost[0])
    behind = chosen.table(initial, True)
    u, v = behind[:-1] - cost[:-1], ahead[1:] - cost[1:]
    depth = torch.inf if lost else (u.amax(1) + v.amax(1) + chosen.log_largest).max().item()
    return Potentials(ahead, behind, u, v, depth)


def _initial(source: Tensor, weights: Tensor) -> tuple[Tensor, bool]:
    """Ŷ at the start, and whether some source has no path."""
    initial = (source.log() - weights).where(source > 0, -torch.inf)
    lost = initial == torch.inf
    return initial.masked_fill(lost, -torch.inf), bool(lost.any())


def log_bound(generator: Generator) -> float:
    """The log of a bound on the weight of all paths from one node."""
    at_levels = generator.level.amin(1)[generator.level_row].sum().item()
    return generator.total(generator.growth) - at_levels
