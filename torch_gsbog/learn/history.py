"""The history of a run: its figures at the end of each epoch, and its best policy so far."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_gsbog.learn import distributed
from torch_gsbog.learn.estimates import Figures, estimate_figures
from torch_gsbog.learn.multipliers import MISPRICING
from torch_gsbog.learn.schedule import Schedule
from torch_gsbog.learn.training import PolicyState, Training

# Populations that judge an epoch are this many times those that train, at first and once grown.
_JUDGING_FACTOR, _GROWN_FACTOR = 8, 3
# While training, a terminal TV this small is one that calibration will mend.
_NEAR_TARGET = 0.05
# Above this error multipliers may still have far to go, and the network must follow them.
_SETTLED = 0.01


@dataclass
class History:
    figures: dict[str, float] = field(default_factory=dict)
    best: PolicyState | None = None
    best_score: float = math.inf
    best_gap: float = math.inf
    terms: list[Tensor] = field(default_factory=list)

    def end_epoch(self, training: Training, schedule: Schedule) -> None:
        """Close an epoch. Every rank sees the same figures, and so decides alike."""
        _, td, path = distributed.mean_over_ranks(torch.stack(self.terms).mean(0))[0].tolist()
        self.terms = []
        sizes = training.sizes
        particles = max(_JUDGING_FACTOR * sizes.particles, _GROWN_FACTOR * training.particles)
        particles = min(particles, sizes.judging_particles)
        population = training.forward.roll_out(particles, distributed.own_rank())
        figures = estimate_figures(training, population)
        shared = distributed.mean_over_ranks(torch.tensor(figures, dtype=torch.float64))
        figures = Figures(*shared.tolist())
        miss = figures.terminal_tv
        misfit = training.misfit
        residual = td + path + misfit.pending
        balanced = figures.balanced_objective + misfit.violation
        on_target = max(miss, misfit.miss) < _NEAR_TARGET
        # Thin routes are found late, and raise the residual when they are.
        if thin := training.has_grown:
            schedule.patience = max(schedule.patience, 2)
        if schedule.end_epoch(
            residual, balanced, figures.kl, on_target, training.wants_particles()
        ):
            training.add_particles()
        if thin and not training.problem.terms.depends_on_density:
            schedule.best_residual = residual  # so that learning them counts as progress
        saved = (balanced - figures.objective) / max(figures.kl, 1)
        if training.multipliers and max(miss, MISPRICING * misfit.mispricing, saved) > _SETTLED:
            schedule.keep_going()
        self.figures = {
            "terminal_tv": miss,
            "objective": figures.objective,
            "kl": figures.kl,
            "peak_occupancy": figures.peak_occupancy,
            "estimated_gap": path,
            "particles": training.particles,
        }
        # The objective alone would favour a policy that misses the target or ignores a price.
        score = residual + miss * max(figures.kl, 1)
        if self.best is None or schedule.finished or score <= self.best_score:
            self.best, self.best_score, self.best_gap = training.policy_state(), score, path
