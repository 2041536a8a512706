"""From a trained policy to a bridge: meet the target and the limits, network frozen."""

import math
from typing import NamedTuple

import torch

from torch_gsbog.bridge import Bridge
from torch_gsbog.learn.direction import Direction
from torch_gsbog.learn.history import History
from torch_gsbog.learn.multipliers import MISPRICING, Misfit
from torch_gsbog.learn.scalings import Scalings
from torch_gsbog.learn.training import PolicyState, Training
from torch_gsbog.learn.usage import Usages
from torch_gsbog.metrics import total_variation

# Learned tolls keep loads this near their limits; calibration aims well inside it.
LOAD_TOLERANCE = 0.05
_AIM = 0.1
# The share of its KL divergence by which a converged policy may seem to miss the optimum.
_GAP_TOLERANCE = 0.1
# Moves that calibration may weigh in all, and rounds that it may spend without gain.
_WORK, _PATIENCE = 2**29, 25
# An error this many times the least sends it back there, with shorter steps.
_SWING = 4


class Calibrated(NamedTuple):
    bridge: Bridge
    forward: Direction
    terminal_tv: float
    misfit: Misfit


def calibrate(training: Training, state: PolicyState, tol: float) -> Calibrated:
    """Update only the scalings and multipliers, from populations that are all but free of noise."""
    problem, particles = training.problem, training.sizes.judging_particles
    forward, multipliers = training.forward_at(state)
    forward.scalings = Scalings.starting_at(forward.scalings.log_scaling)
    best, least_error, work, last_gain, step_size = None, math.inf, 0.0, 0, 1.0
    for attempt in range(200):
        # One seed throughout, so that what noise remains does not change from round to round.
        population = forward.roll_out(particles, 0)
        miss = total_variation(population.arrived.double(), training.target)
        scalings, charges = forward.scalings.log_scaling, multipliers.charges
        misfit = multipliers.update(
            Usages(problem, forward.policy(), population), step_size, particles
        )
        worst = max(miss, misfit.miss, MISPRICING * misfit.mispricing)
        error = max(worst / tol, (misfit.load - 1) / LOAD_TOLERANCE / 2)
        if error < 0.95 * least_error:
            last_gain = attempt
        if best is None or error < least_error:
            best, least_error = (scalings, charges, miss, misfit), error
        work += len(population.mass) * problem.walk.num_slots / problem.num_nodes
        spent = attempt >= 5 and work > (_WORK if least_error > 0.3 else _WORK / 16)
        if error < _AIM or spent or attempt - last_gain > _PATIENCE:
            break
        if multipliers and error > _SWING * least_error:
            # Costs that charge the same mass overshoot together.
            forward.scalings, multipliers.charges = Scalings.starting_at(best[0]), best[1]
            multipliers.gains, step_size = {}, step_size / 2
        elif forward.wanted is not None:
            arrived = population.arrived[forward.ends].double()
            forward.scalings.update(forward.wanted, arrived, 1 / particles, 1.0)
        forward.charge(multipliers)
    assert best is not None
    forward.scalings.log_scaling, multipliers.charges, miss, misfit = best
    forward.charge(multipliers)
    return Calibrated(training.bridge(forward, multipliers), forward, miss, misfit)


@torch.no_grad()
def unmet_tolerances(
    training: Training, calibrated: Calibrated, history: History, tol: float
) -> list[str]:
    """The figures by which the bridge has not converged."""
    faults, misfit = [], calibrated.misfit
    if not calibrated.terminal_tv <= tol:
        faults.append(f"terminal TV is {calibrated.terminal_tv:.3g}, above tol={tol:g}")
    if not misfit.miss <= tol:
        faults.append(f"a marginal on the way is off by a TV of {misfit.miss:.3g}")
    if misfit.load > 1 + LOAD_TOLERANCE:
        faults.append(f"an edge or a node carries {misfit.load:.3g} times its capacity")
    if not misfit.mispricing <= _GAP_TOLERANCE:
        faults.append(f"the prices paid are off those of the usage by {misfit.mispricing:.0%}")
    if history.best is None:
        faults.append(f"not one epoch has ended, and terminal TV is {calibrated.terminal_tv:.3g}")
        return faults
    gap, allowed = history.best_gap, _GAP_TOLERANCE * max(history.figures["kl"], 1)
    if misfit.violation > allowed:
        faults.append(f"overstepping the limits saves it about {misfit.violation:.3g}")
    if training.multipliers or (gap > allowed and training.problem.terms.depends_on_density):
        # The estimate from training counts the noise of its prices, and not what calibration did.
        population = calibrated.forward.roll_out(training.sizes.judging_particles, 0)
        gap = training.own_losses(calibrated.forward, population)[2]
    if not gap <= allowed:
        faults.append(f"the objective is an estimated {gap:.3g} above the optimum")
    return faults
