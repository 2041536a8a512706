"""Derivatives and inverses of a cost that is known only by its values, and checks on it."""

import math
from typing import Protocol

import torch
from torch import Tensor

# Stands for a usage of zero, at which u · log u would be NaN. A float32 can hold it.
TINY = 1e-30
# The usages, as shares of the most there can be, at which a cost is tried beforehand.
_PROBES = (0.0, 1e-9, 1e-6, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0)
_PROBED_ENTRIES = 2**12
# Rounding in a function that computes in float32.
_ROUNDING = 1e-5
_ROOT_ACCURACY, _ROOT_ITERATIONS = 1e-13, 100


class Convex(Protocol):
    base: Tensor | None
    entries: Tensor
    most_usage: float

    @property
    def name(self) -> str: ...
    @property
    def on(self) -> str: ...
    def value(self, usage: Tensor, index: Tensor) -> Tensor: ...
    def price(self, usage: Tensor, index: Tensor) -> Tensor: ...
    def curvature(self, usage: Tensor, index: Tensor) -> Tensor: ...
    def surcharge(self, usage: Tensor, index: Tensor) -> Tensor: ...


def checked_value(cost: Convex, usage: Tensor, index: Tensor) -> Tensor:
    try:
        values = cost.value(usage.clone(), index)
    except (TypeError, IndexError) as error:
        raise ValueError(
            f"{cost.name} failed: {error}. Write it as f(usage, index), on tensors; `index` holds "
            f"the {_kind(cost)} of each entry."
        ) from error
    except RuntimeError:
        try:  # A function built on float32 weights cannot take float64.
            values = cost.value(usage.float(), index)
        except RuntimeError as error:
            raise ValueError(
                f"{cost.name} failed: {error}. It gets only some entries at a time: write it in "
                "torch operations, and pick from tensors of your own by `index`."
            ) from error
    if not isinstance(values, Tensor) or values.shape != usage.shape:
        got = f"shape {list(values.shape)}" if isinstance(values, Tensor) else f"{values!r:.40}"
        raise ValueError(
            f"{cost.name} returned {got} for a usage of shape {list(usage.shape)}. "
            "Return one value for each entry, and do not sum them."
        )
    remedy = "Return a finite value, or +inf for a usage that is too high."
    _refuse(cost, ~(values > -torch.inf), usage, index, "returns NaN or −inf", remedy)
    return values.to(usage)


def derivatives(
    cost: Convex, usage: Tensor, index: Tensor, order: int, tracked: bool = False
) -> list[Tensor]:
    """The first `order` derivatives. If `tracked`, gradients flow on to the cost's own tensors."""
    with torch.inference_mode(False), torch.enable_grad():
        usage = usage.detach().clamp(min=TINY).clone().requires_grad_()
        found = [checked_value(cost, usage, index.clone() if index.is_inference() else index)]
        barred = found[0] == torch.inf
        for left in reversed(range(order)):
            slope = None
            if found[-1].requires_grad:
                (slope,) = torch.autograd.grad(
                    found[-1].sum(), usage, create_graph=tracked or left > 0, allow_unused=True
                )
            found.append(torch.zeros_like(usage) if slope is None else slope)
        found = [slope.masked_fill(barred, torch.inf) for slope in found[1:]]
    remedy = "Make it smooth for every usage above zero."
    _refuse(cost, found[0].isnan(), usage, index, "has a slope of NaN", remedy)
    if order == 2:
        falls = found[1] * usage < -_ROUNDING * (found[0].abs() + _ROUNDING)
        _refuse(cost, falls, usage, index, "is not convex: its slope falls", _CONVEX)
    return found if tracked else [slope.detach() for slope in found]


_CONVEX = "Only a convex cost has a provable optimum. For another, use a function f(t, p)."


def require_convex(cost: Convex) -> None:
    """Try the cost over the whole range of its usage, on some of its entries."""
    chosen = cost.entries[:: max(1, len(cost.entries) // _PROBED_ENTRIES)]
    levels = cost.most_usage * torch.tensor(_PROBES, dtype=torch.float64, device=chosen.device)
    usage = levels.clamp(min=TINY).repeat_interleave(len(chosen))
    index, shape = chosen.repeat(len(levels)), (len(levels), len(chosen))
    with torch.no_grad():
        value = checked_value(cost, usage, index)
        apart = checked_value(cost, usage[1::2].flip(0), index[1::2].flip(0)).flip(0)
    mixed = ~torch.isclose(value[1::2], apart, rtol=_ROUNDING, atol=1e-12)
    remedy = "Make each entry's value depend on its own usage and index alone."
    _refuse(cost, mixed, usage[1::2], index[1::2], "does not work entry by entry", remedy)
    remedy = "Close it with an infinite NodeCost or EdgeCost instead."
    _refuse(cost, value[: len(chosen)] == torch.inf, usage, index, "is infinite", remedy)

    # A convex function lies above its tangents. This also finds jumps, and slopes that are hidden.
    value, price = value.view(shape), cost.price(usage, index).detach().view(shape)
    rise, run = value.diff(dim=0), usage.view(shape).diff(dim=0)
    slack = _ROUNDING * (value[1:].abs() + value[:-1].abs()) + 1e-12
    wrong = (rise < price[:-1] * run - slack) | (rise > price[1:] * run + slack)
    later = slice(len(chosen), None)
    if not bool(price.any()):
        remedy = "Write it in torch operations, without detach() or jumps."
        _refuse(cost, wrong.flatten(), usage[later], index, "has no slope for autograd", remedy)
    _refuse(cost, wrong.flatten(), usage[later], index, "is not convex", _CONVEX)


def balance(
    cost: Convex, goal: Tensor, step_size: float, guess: Tensor, index: Tensor, least: Tensor
) -> Tensor:
    """The largest usage u ≥ `least` with surcharge(u) + step_size · log u ≤ goal.

    Newton's steps go in log(u − least), within a bracket.
    """
    low, high = math.log(TINY), math.log(cost.most_usage)
    root = (guess - least).clamp(min=TINY).log().clamp_(max=high)
    base = 0 * root if cost.base is None else cost.base[0, index]
    noise = 1e-15 * (base.abs() + goal.abs()) * (goal != 0)
    # The ends lie outside the range, so that a root at either is tried and found.
    state = torch.stack([root, goal, least, noise, root * 0 + low - 1, root * 0 + high + 1])
    unsolved = torch.arange(len(root), device=root.device)
    for _ in range(_ROOT_ITERATIONS):
        if not len(unsolved):
            break
        here, goal, start, noise, below, above = state
        excess = here.exp()
        usage = (start + excess).clamp_(max=cost.most_usage)
        level = cost.surcharge(usage, index) + step_size * here
        slope = cost.curvature(usage, index).detach() * excess + step_size
        slope.masked_fill_(slope == math.inf, 0.0)  # Past a barrier, so go back.
        over = level > goal
        below, above = below.where(over, here), here.where(over, above)
        step = (level - goal) / slope
        if not step_size:
            # In logarithms a power law is a straight line.
            powers = (level / goal.clamp(min=1e-300)).log() * level / slope
            step = powers.where((level > 0) & (goal >= 0), step)
        step = step.nan_to_num(-math.inf).masked_fill_((level - goal).abs() < noise, 0.0)
        newton = (here - step).clamp(low, high)
        inside = ((newton > below) & (newton < above)) | (newton == here)
        moved = newton.where(inside, (below + above) / 2).clamp(low, high)
        root[unsolved] = moved.where(inside, below).clamp(low, high)
        # Newton's next step would be about the square of this one.
        accuracy = torch.where(inside, _ROOT_ACCURACY**0.5, _ROOT_ACCURACY)
        going = ((moved - here).abs() > accuracy).nonzero().squeeze(1)
        state = torch.stack([moved, goal, start, noise, below, above]).index_select(1, going)
        unsolved, index = unsolved[going], index[going]
    return root.exp_().add_(least).clamp_(max=cost.most_usage)


def _kind(cost: Convex) -> str:
    return "node" if cost.on == "node" else "edge"


def _refuse(cost: Convex, bad: Tensor, usage: Tensor, index: Tensor, fault: str, fix: str) -> None:
    if bool(bad.any()):
        at = int(bad.nonzero()[0])
        share = usage[at].item() * (usage[at].item() > 2 * TINY)
        place = f"{_kind(cost)} {int(index[at])}"
        raise ValueError(f"{cost.name} {fault} at a usage of {share:.3g} of {place}. {fix}")
