"""Multipliers of the convex costs, which the particles' usage moves and the walks charge."""

from collections.abc import Callable
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torch_gsbog.costs import UsageCost
from torch_gsbog.duality.multipliers import ChargedWalk, Charges
from torch_gsbog.learn.usage import Usages, Used, follows_density
from torch_gsbog.memory import require_memory
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import Problem

# A share by which prices are wrong counts as this much terminal TV.
MISPRICING = 0.2
# Rounds in which the last level's multipliers are balanced on the prior.
_FIRST_ROUNDS = 200
# Where the mass has little choice, a multiplier must go far. Its steps grow while their sign holds.
_GROWTH, _SHRINKAGE, _MOST_GAIN, _LONGEST_STEP = 1.2, 0.3, 50.0, 2.0


class Misfit(NamedTuple):
    """How far the multipliers are from right. Each figure is the worst over the costs."""

    load: float = 0.0  # usage over its upper limit
    miss: float = 0.0  # the total variation from a usage that is prescribed
    mispricing: float = 0.0  # of the smooth costs, as a share
    pending: float = 0.0  # nats by which a full step would change what a particle pays
    violation: float = 0.0  # Σ multiplier · (usage − limit): what the objective saves by it


class Multipliers:
    """Those of every cost but the ones that follow the density, by a name that files can keep.

    An update replaces `charges`, so that a reference to them stays as it was.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.terms = {
            stored_name(name, term): term
            for name, term in zip(problem.terms.names, problem.terms.convex, strict=True)
            if term.times and term.width and not follows_density(term)
        }
        self.charges = {name: Charges.initial(term) for name, term in self.terms.items()}
        # Beside each multiplier, the gain of its last step, with that step's sign.
        self.gains: dict[str, Tensor] = {}

    def __bool__(self) -> bool:
        return bool(self.terms)

    def update(self, usages: Usages, step_size: float, particles: int) -> Misfit:
        """Move them, and return their misfit before that."""
        charges, misfits = dict(self.charges), [Misfit()]
        for name, term in self.terms.items():
            if term.limit is not None and not bool((term.limit < torch.inf).any()):
                continue
            keys, old, usage = _active(term, self.charges[name], usages.of(term))
            if len(keys):
                index = term.index(keys)
                new = term.adjust(old, usage, index, step_size).detach()
                if term.always is not None:
                    # That no particle came says nothing about a mass of less than one.
                    rare = term.usage_at(old, usage, index) * particles < 1
                    new = old.where(rare & (usage == 0), new)
                misfits.append(_misfit(term, old, (new - old) / step_size, usage, index))
                gain = torch.zeros_like(old)
                if name in self.gains:
                    gain[torch.searchsorted(keys, self.charges[name].keys)] = self.gains[name]
                new, gain = _hastened(term, old, new - old, gain, usage, index)
                kept = (new != 0) | (term.always is not None)
                charges[name], self.gains[name] = Charges(keys[kept], new[kept]), gain[kept]
        self.charges = charges
        *worst, pending, violation = zip(*misfits, strict=True)
        return Misfit(*map(max, worst), sum(pending), sum(violation))  # type: ignore[call-arg]

    def balance_end(self, arrivals: Callable[[Tensor], Tensor]) -> None:
        """Start those of a free end, given a guess at where mass ends under a last cost, [N]."""
        steps, nodes = self.problem.steps, self.problem.num_nodes
        last = {
            name: term
            for name, term in self.terms.items()
            if term.always is not None and term.on == "node" and term.times.start == steps
        }
        for _ in range(_FIRST_ROUNDS if last else 0):
            for name, term in last.items():
                cost = self.problem.source.new_zeros(nodes)
                for other in last:
                    cost[self.charges[other].keys % nodes] += self.charges[other].values
                keys, values = self.charges[name]
                new = term.adjust(values, arrivals(cost)[keys % nodes], term.index(keys), 1.0)
                self.charges = self.charges | {name: Charges(keys, new.detach())}

    def for_bridge(self) -> list[Charges | None]:
        """Those of the limits. A smooth cost's are its prices, which a bridge finds by itself."""
        terms = self.problem.terms
        return [
            self.charges.get(stored_name(name, term)) if term.is_limit else None
            for name, term in zip(terms.names, terms.convex, strict=True)
        ]

    def state(self) -> dict[str, list[Tensor]]:
        return {
            name: [*charges, self.gains.get(name, 0 * charges.values)]
            for name, charges in self.charges.items()
        }

    def restore(self, state: dict[str, list[Tensor]]) -> None:
        """Take those that fit. The saved problem's costs may have been others."""
        self.charges, self.gains = dict(self.charges), {}
        for name, term in self.terms.items():
            if name in state:
                keys, values, gains = (part.to(term.entries.device) for part in state[name])
                if term.always is None or keys.equal(term.always):
                    self.charges[name], self.gains[name] = Charges(keys, values), gains


class _Place(NamedTuple):
    """Where a cost counts in a walk that is reversed, or has a copy for each commodity."""

    on: str
    times: range
    width: int


class Charger:
    """Writes multipliers into a copy of one direction's walk."""

    def __init__(self, walk: Walk, multipliers: Multipliers, backward: bool) -> None:
        terms, count = list(multipliers.terms.values()), len(multipliers.problem.commodities)
        self._terms, self._count, self._backward = terms, count, backward
        self._steps = walk.steps
        self._durations = walk.by_move(walk.duration) if walk.has_durations else None
        places = [_Place(term.on, self._times(term), count * term.width) for term in terms]
        size = sum(32 * len(place.times) * place.width for place in places)
        remedy = "Use fewer steps, or a smooth cost on the nodes such as Congestion."
        require_memory("A multiplier for each place and step", size, remedy)
        self._charged = ChargedWalk(walk, cast(list[UsageCost], places))

    def walk(self, multipliers: Multipliers) -> Walk:
        """The same tensors at each call, written anew."""
        pairs = zip(self._terms, multipliers.charges.values(), strict=True)
        return self._charged.at([self._moved(term, charges) for term, charges in pairs])

    def _times(self, term: UsageCost) -> range:
        if self._backward and term.on == "node":
            return range(self._steps + 1 - term.times.stop, self._steps + 1 - term.times.start)
        return term.times

    def _moved(self, term: UsageCost, charges: Charges) -> Charges:
        time, index = charges.keys // term.width, charges.keys % term.width
        if self._backward and term.on == "node":
            time = self._steps - time
        elif self._backward and term.on == "edge":
            taken = 1 if self._durations is None else self._durations[index]
            time = (self._steps - time - taken) % self._steps
        copy = torch.arange(self._count, device=time.device)[:, None]
        keys = (time * self._count + copy) * term.width + index
        return Charges(keys.flatten(), charges.values.repeat(self._count))


def stored_name(name: str, term: UsageCost) -> str:
    return f"{name} on {term.on} from {term.times.start}"


def _active(term: UsageCost, charges: Charges, used: Used) -> tuple[Tensor, Tensor, Tensor]:
    """The sorted keys that have a multiplier or need one, with that multiplier and their usage."""
    usage, fresh = used.at(charges.keys)
    if term.always is not None:
        return *charges, usage
    if term.limit is not None:
        fresh &= used.usage > term.limit.detach()[used.keys % term.width]
    keys, order = torch.cat([charges.keys, used.keys[fresh]]).sort()
    values = torch.nn.functional.pad(charges.values, (0, len(keys) - len(usage)))
    return keys, values[order], torch.cat([usage, used.usage[fresh]])[order]


def _hastened(
    term: UsageCost, old: Tensor, step: Tensor, gain: Tensor, usage: Tensor, index: Tensor
) -> tuple[Tensor, Tensor]:
    """The multipliers after a lengthened step, and the new gains."""
    gain = (gain.abs() * torch.where(gain * step > 0, _GROWTH, _SHRINKAGE)).clamp(1, _MOST_GAIN)
    length = (gain * step.abs()).clamp(max=_LONGEST_STEP).maximum(step.abs())
    if not term.is_limit:
        length = length.minimum((term.surcharge(usage, index) - old).abs().maximum(step.abs()))
    new = old + length * step.sign()
    return new if term.limit is None else new.clamp(min=0), gain * step.sign()


def _misfit(
    term: UsageCost, multiplier: Tensor, step: Tensor, usage: Tensor, index: Tensor
) -> Misfit:
    pending = (step.abs() @ usage).item()
    if not term.is_limit:
        return Misfit(
            mispricing=term.linearise(multiplier, usage, index).error.item(), pending=pending
        )
    allowed = term.usage_at(multiplier, usage, index)
    violation = (multiplier @ (usage - allowed).nan_to_num(neginf=0)).item()
    if term.limit is not None:
        return Misfit((usage / allowed).max().item(), pending=pending, violation=violation)
    miss = (usage - allowed).abs().sum().item() / 2
    return Misfit(miss=miss, pending=pending, violation=violation)
