"""The dual near one point: its gradient, the error that this stands for, and Newton's step."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.costs import UsageCost
from torch_gsbog.costs.usage import Linearised
from torch_gsbog.duality.multipliers import Charges
from torch_gsbog.errors import ConvergenceError
from torch_gsbog.exact.curvature import Link, conjugate_gradients
from torch_gsbog.exact.dual import Dual, Point, Trial
from torch_gsbog.exact.occupation import Occupation, locate

# Each round holds at zero the tolls that the one before made negative.
_ROUNDS = 4
# Of conjugate gradients: for a step, which need not be exact, and for a gradient.
_MOST_STEPS, _MOST_ADJOINT_STEPS = 400, 10_000
_NEGLIGIBLE_PRICE = 1e-14
# Damps also the charges that are in balance, which a step may carry along with others.
_EVEN_DAMPING = 0.01

Linear = Callable[[Tensor], Tensor]


class Block(NamedTuple):
    """The variables of one cost, or those of the targets."""

    keys: Tensor
    multiplier: Tensor
    link: Link
    lowest: Tensor | None = None
    highest: Tensor | None = None


class _Part(NamedTuple):
    block: Block
    usage: Tensor
    local: Linearised


class Model:
    """A quadratic model of the dual at a trial, from where the mass goes there.

    Its variables are charges, in one vector: first minus the scalings, which are the prices of the
    targets, then each cost's multipliers. The slope in each is its usage less what is allowed.
    """

    def __init__(
        self, dual: Dual, trial: Trial, occupation: Occupation, terms: Sequence[UsageCost]
    ) -> None:
        self._terms = terms
        self.occupation, self._dual, self._curvatures = occupation, dual, trial.curvatures
        pairs = zip(terms, trial.point.multipliers, strict=True)
        parts = [_targets(dual, trial.point, occupation)]
        parts += [_block(term, charges, occupation) for term, charges in pairs]
        self.blocks = [part.block for part in parts]
        bounds = accumulate((len(block.keys) for block in self.blocks), initial=0)
        self.spans = [slice(*span) for span in pairwise(bounds)]
        self.links = [block.link for block in self.blocks]

        self._usage = torch.cat([part.usage for part in parts])
        self._compliance = torch.cat([part.local.compliance for part in parts]).div_(dual.share)
        self.gradient = torch.cat([part.local.allowed for part in parts]).neg_().add_(self._usage)
        errors = torch.stack([part.local.error for part in parts])
        self.error: float = errors.nan_to_num(torch.inf).max().item()

    def step(self, radius: float, accuracy: float) -> Tensor:
        """Newton's step, damped so that no charge moves much further than `radius`."""
        gradient, share = self.gradient, self._dual.share
        allowed = torch.sub(self._usage, gradient).abs_()
        damping = allowed.mul_(_EVEN_DAMPING * min(self.error, 1)).add_(gradient.abs())
        for span, block in zip(self.spans[1:], self.blocks[1:], strict=True):
            if block.highest is not None:
                # What nothing uses may have to be paid for without end.
                damping[span].div_(
                    1 + 3 * block.multiplier.abs() * (self._usage[span] == 0) / radius
                )
        diagonal, multiply, precondition = self._system(damping.div_(radius))
        tolls = [(span, -share * block.multiplier) for span, block in self._tolls()]
        step = torch.zeros_like(gradient)
        held = [gradient[span] * diagonal[span] <= lowest for span, lowest in tolls]
        for _ in range(_ROUNDS):
            for (span, lowest), fixed in zip(tolls, held, strict=True):
                step[span] = lowest.where(fixed, step[span])
                diagonal[span].masked_fill_(fixed, 0.0)
            conjugate_gradients(multiply, gradient, precondition, step, accuracy, _MOST_STEPS)
            held = [step[span] < lowest for span, lowest in tolls]
            if not any(bool(fixed.any()) for fixed in held):
                break
        for span, block in zip(self.spans, self.blocks, strict=True):
            if block.lowest is not None:
                step[span].clamp_(min=share * (block.lowest - block.multiplier))
            if block.highest is not None:
                step[span].clamp_(max=share * (block.highest - block.multiplier))
        return step

    def answer(self, change: Tensor, accuracy: float) -> Tensor:
        """How the charges of an optimum move to make up for a change in their usage."""
        diagonal, multiply, precondition = self._system(1e-12 * self._usage)
        sizes = (len(ends.targets) for ends in self._dual.commodities)
        known = all(
            n < 2 or own is not None for n, own in zip(sizes, self._curvatures, strict=True)
        )
        if known and not self._terms:  # The preconditioner is then the inverse itself.
            return precondition(change)
        for span, block in self._tolls():
            diagonal[span].masked_fill_(block.multiplier <= 0, 0.0)
        start = torch.zeros_like(change)
        answer = conjugate_gradients(
            multiply, change, precondition, start, accuracy, _MOST_ADJOINT_STEPS
        )
        left = (change - multiply(answer)).where(diagonal > 0, 0.0)
        error = (left.abs().sum() / (change.abs().sum() + 1e-300)).item()
        if not error < max(1e-3, 100 * accuracy) and left.abs().sum() > 1e-12:
            raise ConvergenceError(
                f"The gradient stopped at a relative error of {error:.3g}. The optimum may have "
                "none, as where limits only just hold: loosen them, or add steps.",
                error=error,
            )
        return answer

    def moved(self, step: Tensor) -> Point:
        targets, *blocks = self.blocks
        scalings = -(targets.multiplier + step[self.spans[0]])
        multipliers = []
        for term, block, span in zip(self._terms, blocks, self.spans[1:], strict=True):
            charges = Charges(
                block.keys, block.multiplier.add(step[span], alpha=1 / self._dual.share)
            )
            if term.always is None:
                kept = (charges.values.abs() > _NEGLIGIBLE_PRICE).nonzero().squeeze(1)
                charges = Charges(*(part.index_select(0, kept) for part in charges))
            multipliers.append(charges)
        sizes = [len(ends.targets) for ends in self._dual.commodities]
        return Point(list(scalings.split(sizes)), multipliers)

    def _tolls(self) -> list[tuple[slice, Block]]:
        """The multipliers of inequalities, which are zero where those do not bind."""
        parts = zip(self._terms, self.spans[1:], self.blocks[1:], strict=True)
        return [(s, block) for term, s, block in parts if term.is_limit and term.always is None]

    def _system(self, damping: Tensor) -> tuple[Tensor, Linear, Linear]:
        """A diagonal, the damped curvature, and its preconditioner. A zero there holds a charge."""
        extra = damping.add_(self._compliance).add_(self._usage, alpha=1e-14).add_(1e-300)
        diagonal = (self._usage + extra).reciprocal_()
        places, inverses = _scaling_inverses(self._dual, self._curvatures, extra, diagonal)

        covariance = self._dual.covariance(self.occupation, self.links, self.spans)
        out = torch.empty_like(extra)

        def multiply(charge: Tensor) -> Tensor:
            return covariance(charge, torch.mul(extra, charge, out=out))

        def precondition(residual: Tensor) -> Tensor:
            scaled = torch.mul(diagonal, residual, out=out)
            for place, inverse in zip(places, inverses, strict=True):
                scaled[place] = (inverse @ residual[place][..., None])[..., 0]
            return scaled

        return diagonal, multiply, precondition


def _scaling_inverses(
    dual: Dual, curvatures: list[Tensor | None], extra: Tensor, diagonal: Tensor
) -> tuple[list[Tensor], list[Tensor]]:
    """Where the curvature in a scaling alone is known, it serves as the preconditioner there.

    Returns the variables [commodities, targets] and their inverses, for each number of targets.
    """
    groups: dict[int, list[tuple[Tensor, Tensor]]] = {}
    first = 0
    for ends, curvature in zip(dual.commodities, curvatures, strict=True):
        size = len(ends.targets)
        if size == 1:
            diagonal[first] = 0  # A lone target's scaling changes nothing.
        elif curvature is not None:
            place = torch.arange(first, first + size, device=extra.device)
            groups.setdefault(size, []).append((place, curvature))
        first += size
    places, inverses = [], []
    for group in groups.values():
        place, curvature = map(torch.stack, zip(*group, strict=True))
        places.append(place)
        # A shift of all scalings changes nothing, and its rounding must not be magnified.
        curvature += curvature.diagonal(dim1=1, dim2=2).mean(1)[:, None, None] / place.size(1)
        inverses.append(torch.linalg.inv_ex(curvature + extra[place].diag_embed()).inverse)
    return places, inverses


def _targets(dual: Dual, point: Point, occupation: Occupation) -> _Part:
    demand = torch.cat([ends.share * ends.demand for ends in dual.commodities])
    reached = (occupation.finishes >= 0).nonzero().squeeze(1)
    cells = occupation.finishes[reached]
    arrived = torch.zeros_like(demand).index_copy_(0, reached, occupation.chain.mass[cells])
    missed = (arrived - demand).abs().sum() / 2 + occupation.leaked
    local = Linearised(demand, torch.zeros_like(demand), missed)
    link = Link(False, cells, reached)
    return _Part(Block(occupation.finishes, -torch.cat(point.scalings), link), arrived, local)


def _block(term: UsageCost, charges: Charges, occupation: Occupation) -> _Part:
    """The entries that are used, and then the others that are charged."""
    keys, usage, sites, entry = occupation.use(term, charges.keys)
    link = Link(term.on != "node", sites, slice(len(keys)) if entry is None else entry)
    places = locate(charges.keys, keys)
    unused = (places < 0).nonzero().squeeze(1)
    places[unused] = torch.arange(len(unused), device=places.device) + len(keys)
    keys, usage = (
        torch.cat([keys, charges.keys[unused]]),
        torch.cat([usage, usage.new_zeros(len(unused))]),
    )
    multiplier = torch.zeros_like(usage).index_copy_(0, places, charges.values)
    local = term.linearise(multiplier, usage, term.index(keys))
    return _Part(Block(keys, multiplier, link, local.lowest, local.highest), usage, local)
