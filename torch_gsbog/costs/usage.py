"""A convex function of a usage: the one kind of cost that the solvers must find prices for.

Such a cost enters a policy as a *multiplier* on each entry of its usage. At the optimum that is
the cost's derivative, its *price*, less the `base` price that the problem's walk already charges.
"""

from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import torch
from torch import Tensor

from torch_gsbog.costs import calculus
from torch_gsbog.costs.base import Cost, Setting
from torch_gsbog.costs.calculus import TINY

Usage = Literal["node", "edge", "edge_total"]

# Stands for infinity in what is multiplied by zero.
HUGE = 1e100
# A price that still moves this much between usages that no policy can tell from zero has no base.
_UNBOUNDED, _NEXT_TO_NOTHING = 0.1, 1e-15

STORABLE: dict[str, type["UsageCost"]] = {}


class Linearised(NamedTuple):
    """A cost near its multipliers, for Newton's step on the dual."""

    allowed: Tensor  # the usage at which each multiplier would be right
    compliance: Tensor  # how fast that grows with the multiplier
    error: Tensor  # a scalar: how far the multipliers are from right, on the scale of `tol`
    lowest: Tensor | None = None  # bounds on the multipliers
    highest: Tensor | None = None


class UsageCost(Cost):
    """Base class of the convex costs. A subclass needs only `on` and `value`.

    Its derivatives come from autograd, unless it overrides `price` and `curvature`. To check its
    arguments it overrides `check`, and calls this class's last.

    Example:
        >>> class Queue(UsageCost):
        ...     on = "edge"
        ...
        ...     def value(self, usage, index):
        ...         return 50 * usage**3

    Attributes:
        on: What is used: the mass at a "node" at each time k < steps, the flow on an "edge" in
            each step, or that flow summed over the steps, "edge_total".
    """

    on: Usage
    # Whether it is a constraint, which has no value.
    is_limit = False
    # The usage, [width], up to which no multiplier is needed.
    limit: Tensor | None = None
    # The price of an entry that is not used, [1 or times, width]. Infinity closes the entry.
    base: Tensor | None = None
    # The entries, as keys, that need a multiplier even if nothing uses them.
    always: Tensor | None = None
    # About how large its multipliers may grow, if a solver had better approach that in stages.
    steepness = 0.0

    def value(self, usage: Tensor, index: Tensor) -> Tensor:
        """The cost of each entry. `usage` is in shares of all mass, at nodes or edges `index`."""
        raise ValueError(f"{self.name} has no value. Give it a method value(usage, index).")

    def price(self, usage: Tensor, index: Tensor) -> Tensor:
        """The derivative of each entry's cost."""
        return calculus.derivatives(self, usage, index, order=1)[0]

    def curvature(self, usage: Tensor, index: Tensor) -> Tensor:
        """The second derivative of each entry's cost."""
        return calculus.derivatives(self, usage, index, order=2)[1]

    def bind(self, setting: Setting) -> Self:
        if getattr(self, "on", None) not in ("node", "edge", "edge_total"):
            raise ValueError(
                f"{self.name}.on is {getattr(self, 'on', None)!r}. "
                "Pass 'node', 'edge' or 'edge_total'."
            )
        return super().bind(setting)

    def check(self, setting: Setting) -> None:
        self.place(setting)
        calculus.require_convex(self)
        zero = self.entries.new_zeros(self.width, dtype=torch.float64)
        base = self.price(zero, self.entries).detach()
        if bool((self.price(zero + _NEXT_TO_NOTHING, self.entries) - base > _UNBOUNDED).any()):
            first, last = self.times.start * self.width, self.times.stop * self.width
            self.always = torch.arange(first, last, device=zero.device)
        elif bool((base.abs() > TINY**0.5).any()):
            self.base = base[None]

    def place(self, setting: Setting, times: range | None = None) -> None:
        """Say where it counts. An entry's *key* is its time · `width` + its node or edge."""
        self.width = setting.nodes if self.on == "node" else setting.edges
        summed = setting.steps if self.on == "edge_total" else 1
        self.times = range(setting.steps // summed) if times is None else times
        self.entries = torch.arange(self.width, device=setting.data.edge_index.device)
        # A particle may cross an edge more than once.
        self.most_usage = float(summed)

    @property
    def is_running(self) -> bool:
        """Whether it is paid for time spent at a node, and not for being there at an instant."""
        return self.on == "node" and self.times.start == 0

    def index(self, keys: Tensor) -> Tensor:
        """What the other methods take as `index` for these entries."""
        return keys % max(self.width, 1)

    def index_at(self, time: int) -> Tensor:
        """The same for all entries of one time."""
        return self.entries

    def index_at_all_times(self) -> Tensor:
        return torch.cat([self.entries[:0], *map(self.index_at, self.times)])

    def cost(self, usage: Tensor, index: Tensor) -> Tensor:
        """`value`, checked, and safe at a usage of zero."""
        return calculus.checked_value(self, usage.clamp(min=TINY), index)

    def figures(self, usage: Tensor, index: Tensor) -> dict[str, float]:
        """Its line in the report, at one time. "value" is summed over time, the rest are peaks."""
        return {"value": self.cost(usage, index).sum().item()}

    def surcharge(self, usage: Tensor, index: Tensor) -> Tensor:
        """The multiplier that this usage implies."""
        price = self.price(usage, index).detach().clamp(max=HUGE)
        return price if self.base is None else price - self.base[0, index]

    def usage_at(self, multiplier: Tensor, guess: Tensor, index: Tensor) -> Tensor:
        """The usage that implies this multiplier: the inverse of `surcharge`."""
        usage = self._free_usage[index]
        priced = (multiplier > 0) | (self.always is not None)
        goal, least = multiplier[priced], usage[priced]
        usage[priced] = calculus.balance(self, goal, 0.0, guess[priced], index[priced], least)
        return usage

    @cached_property
    def _free_usage(self) -> Tensor:
        """How much of each node or edge goes at the base price, [width]."""
        zero = self.entries.new_zeros(self.width, dtype=torch.float64)
        if self.always is not None:
            return zero
        flat = self.surcharge(zero + _NEXT_TO_NOTHING**0.5, self.entries) <= 0
        nothing = zero[flat]
        zero[flat] = calculus.balance(self, nothing, 0.0, nothing, self.entries[flat], nothing)
        return zero

    def adjust(self, multiplier: Tensor, usage: Tensor, index: Tensor, step_size: float) -> Tensor:
        """A scaling step: the right multiplier if usage falls by e for each `step_size` more."""
        log_usage = usage.clamp(min=TINY).log()
        settled = calculus.balance(
            self, multiplier + step_size * log_usage, step_size, usage, index, 0 * usage
        )
        return self.surcharge(settled, index)

    def conjugate(self, multiplier: Tensor, index: Tensor, guess: Tensor | None = None) -> Tensor:
        """What each multiplier takes off the dual: max over u of multiplier · u − the cost of u.

        The cost is less its base price and its `idle_value`, so no multiplier takes nothing.
        """
        usage = self.usage_at(multiplier, multiplier * 0 + 1e-3 if guess is None else guess, index)
        price = multiplier if self.base is None else multiplier + self.base[0, index]
        idle = 0.0 if self.always is not None else self.cost(0 * usage, index)
        return (price * usage - self.cost(usage, index) + idle).detach()

    def idle_value(self) -> float:
        """The cost when nothing is used, of the entries that may go without a multiplier."""
        if self.always is not None:
            return 0.0
        zero = self.entries.new_zeros(self.width, dtype=torch.float64)
        return len(self.times) * self.cost(zero, self.entries).sum().item()

    def linearise(self, multiplier: Tensor, usage: Tensor, index: Tensor) -> Linearised:
        allowed, implied = self.usage_at(multiplier, usage, index), self.surcharge(usage, index)
        # The secant stays finite where the cost is flat at one of the two usages.
        compliance = (usage - allowed) / (implied - multiplier)
        close = ~((usage - allowed).abs() > 1e-6 * allowed) | ~(compliance > 0)
        compliance[close] = self.curvature(allowed[close], index[close]).detach().reciprocal()
        # On a flat stretch any usage suits the multiplier, which must not move.
        flat = (implied == multiplier) & ((usage - allowed).abs() > 1e-6 * allowed)
        allowed, compliance = usage.where(flat, allowed), compliance.masked_fill_(flat, HUGE)
        lowest, highest = (
            self.surcharge(torch.full_like(usage, end), index) for end in (0.0, self.most_usage)
        )
        error = mispricing(multiplier, implied, usage, allowed)
        return Linearised(allowed, compliance.abs_().clamp_(max=HUGE), error, lowest, highest)

    def applies(self, index: Tensor) -> Tensor:
        """Whether a multiplier can be needed at all."""
        if self.limit is not None:
            return self.limit[index % self.width] < torch.inf
        return (
            self.surcharge(
                self.entries.new_full(index.shape, self.most_usage, dtype=torch.float64), index
            )
            > 0
        )

    def tracked(self, usage: Tensor, index: Tensor) -> Tensor:
        """All that an optimum feels of the cost's own tensors, with their gradients.

        That is its price, or for a limit the usage that it allows.
        """
        return calculus.derivatives(self, usage, index, order=1, tracked=True)[0]

    def lagrangian(self, multiplier: Tensor, usage: Tensor, index: Tensor) -> Tensor:
        """Values whose sum has the optimum's gradient in the cost's own tensors."""
        return (
            -multiplier * self.tracked(usage, index) if self.is_limit else self.cost(usage, index)
        )

    def probe(self) -> Tensor:
        """A tensor that depends on all of the cost's own."""
        nothing = self.entries.new_zeros(min(self.width, 1), dtype=torch.float64)
        return self.lagrangian(nothing, nothing, self.entries[:1])

    @property
    def is_tracked(self) -> bool:
        return self.probe().requires_grad

    def stored(self) -> dict[str, Any]:
        """The arguments that make this cost again, as tensors and plain values."""
        raise NotImplementedError

    @property
    def is_storable(self) -> bool:
        """Files hold no code, so only this package's classes, and only those with a stored form."""
        return STORABLE.get(type(self).__name__) is type(self)

    def __init_subclass__(cls) -> None:
        if "stored" in vars(cls) and cls.__module__.startswith(__package__):
            STORABLE[cls.__name__] = cls


def mispricing(paid: Tensor, implied: Tensor, usage: Tensor, allowed: Tensor) -> Tensor:
    """The share by which the prices paid differ from those that the usage implies."""
    off = (implied - paid).abs_()
    # Where nothing is used a price may be infinite, and the multiplier is the measure.
    unused = off.minimum(paid.abs().add_(1)) @ allowed.abs()
    return (off @ usage + unused) / 2 / (1 + implied.abs() @ usage)
