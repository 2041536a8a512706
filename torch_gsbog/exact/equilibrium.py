"""The equilibrium under a user's own cost f(t, p).

Each round takes f as linear in a cell's own mass, which makes it a kind of congestion, solves
that, and moves the density at which f is taken towards the result.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_gsbog.costs.base import Setting
from torch_gsbog.costs.congestion import Quadratic
from torch_gsbog.duality.multipliers import Charges
from torch_gsbog.exact.anderson import Anderson
from torch_gsbog.exact.dual import Dual, Point
from torch_gsbog.exact.newton import Ascent
from torch_gsbog.problem import Problem

_MEMORY, _PATIENCE = 8, 50
_LEAST_STIFFNESS = 1e-10

Maximise = Callable[[Dual, Point, float, bool], Ascent]


class _Tangential(Quadratic):
    """The part of f that grows with a cell's own mass. Its stiffness differs from step to step."""

    def __init__(self, problem: Problem, stiffness: Tensor) -> None:
        self.place(Setting(problem.data, problem.steps))
        self.stiffness = stiffness.flatten()

    def index(self, keys: Tensor) -> Tensor:
        return keys


def find_equilibrium(
    problem: Problem, dual: Dual, start: Point, maximise: Maximise
) -> tuple[Dual, Ascent]:
    """The best linearised problem with its solution. `dual` is the problem without f."""
    progress, fixed, terms = dual.progress, dual, dual.terms
    ascent = maximise(dual, start, 0.1, False)
    density = _marginals(problem, ascent)
    best, charged = (dual, ascent._replace(error=math.inf)), torch.zeros_like(density)
    error, idle, warm, history, relaxation = 1.0, 0, False, Anderson(_MEMORY), 1.0
    while not progress.exhausted and idle < _PATIENCE:
        stiffness, offset = _linearise(problem, density)
        dual = fixed.plus(offset, _Tangential(problem, stiffness))
        # Start from the same prices in all, wherever the new problem leaves them free.
        carried = (charged - offset).nan_to_num(0, 0, 0) * ((stiffness > 0) & (density > 0) & warm)
        kept = ascent.point.multipliers[: len(terms)]
        point = ascent.point._replace(
            multipliers=[*kept, Charges.from_table(dual.terms[-1], carried)]
        )
        ascent = maximise(dual, point, max(0.03 * min(error, 1), 0.3 * progress.tol), warm)

        mass, charged = _marginals(problem, ascent), offset
        charged.view(-1).index_add_(0, *ascent.point.multipliers[-1])
        before, error = error, max(ascent.error, _mispricing(charged, _prices(problem, mass), mass))
        progress.iterated(error)
        idle = 0 if error < 0.9 * best[1].error else idle + 1
        if not error >= best[1].error:
            best = dual, ascent._replace(error=error)
        if error <= progress.tol:
            break
        if error > before:
            history.forget()
        if idle and idle % _MEMORY == 0:
            relaxation /= 2
        plain = density.lerp(mass, relaxation)
        mixed = history.extrapolate(plain.flatten(), (mass - density).flatten()).view_as(plain)
        # The mix is fitted to the large masses, and must not ruin the small ones.
        density, warm = mixed.clamp(plain / 2, 2 * plain), True
    return best


def _marginals(problem: Problem, ascent: Ascent) -> Tensor:
    mass = ascent.mass.new_zeros(problem.steps + 1, problem.num_nodes)
    mass.view(-1).index_add_(0, ascent.cell, ascent.mass)
    return mass[:-1]


def _prices(problem: Problem, density: Tensor) -> Tensor:
    """What a particle pays at each cell, [steps, N]."""
    dt, cost = problem.dt, problem.terms.function_cost
    return dt * torch.stack([cost(k * dt, mass) for k, mass in enumerate(density)])


def _linearise(problem: Problem, density: Tensor) -> tuple[Tensor, Tensor]:
    """The stiffness and offset with price ≈ offset + stiffness · mass. It never falls with mass."""
    # Large enough to show in float32, which the function may use.
    nudge = 1e-3 * (density + 1e-3 / problem.num_nodes)
    price = _prices(problem, density)
    stiffness = ((_prices(problem, density + nudge) - price) / nudge).nan_to_num_(0, 0, 0)
    stiffness.masked_fill_(stiffness < _LEAST_STIFFNESS, 0.0)
    return stiffness, price - stiffness * density


def _mispricing(charged: Tensor, due: Tensor, mass: Tensor) -> float:
    """By what share the prices that a particle pays differ from those that the density implies."""
    met = mass > 0
    charged, due, mass = charged[met], due[met], mass[met]
    return ((charged - due).abs() @ mass / (1 + charged.abs() @ mass)).item()
