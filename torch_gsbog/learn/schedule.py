"""When to slow down and when to stop."""

import math
from dataclasses import dataclass

ITERATIONS_PER_EPOCH = 25
_WARM_UP = 10
# An epoch has made progress if it took this share off the best residual, or this share of the KL
# divergence off the best objective. KL is the yardstick since costs can be shifted at will.
_RESIDUAL_PROGRESS, _OBJECTIVE_PROGRESS = 0.1, 0.005
# Residuals, as shares of the KL divergence, that leave little and nothing to gain.
_SMALL, _NEGLIGIBLE = 0.005, 0.0005
_LEAST_YARDSTICK = 0.1
_SLOWING, _LAST_FACTOR = 0.5, 0.05


@dataclass
class Schedule:
    """The learning rate halves after each epoch without progress, until it is too small to matter.

    It also falls to zero over the last half of the run, so that one cut short ends as well as it
    can. A run takes `budget` iterations, or up to `most` while its residual keeps falling.
    It depends on nothing in the trainer: a resumed run takes the same steps.
    """

    budget: int
    patience: int = 1  # epochs without progress, for each halving
    iteration: int = 0
    plateau_factor: float = 1.0
    best_residual: float = math.inf
    best_objective: float = math.inf
    most: int = 0
    earned: int = 0  # the length that its progress has earned the run

    @property
    def length(self) -> int:
        return max(self.budget, min(self.earned, self.most))

    @property
    def lr_factor(self) -> float:
        """The factor on the learning rate at this iteration."""
        left = max(self.length - self.iteration, 1) / self.length
        return min(self.plateau_factor, 2 * left, (self.iteration + 1) / _WARM_UP)

    @property
    def step_size(self) -> float:
        """The damping of the scalings' and multipliers' updates, which slow down less."""
        return self.lr_factor**0.5

    @property
    def finished(self) -> bool:
        return self.plateau_factor < _LAST_FACTOR or self.iteration >= self.length

    @property
    def epoch_ended(self) -> bool:
        return self.iteration % ITERATIONS_PER_EPOCH == 0 or self.iteration == self.length

    def keep_going(self) -> None:
        """Hold the rate at the lowest that still learns, until the run's length is reached."""
        self.plateau_factor = max(self.plateau_factor, _LAST_FACTOR / _SLOWING)

    def end_epoch(
        self, residual: float, objective: float, kl: float, on_target: bool, noisy: bool = False
    ) -> bool:
        """Take an epoch's mean TD and path loss, and the figures at its end.

        If the epoch was `noisy`, more particles can take the place of a lower rate. Returns
        whether they should.
        """
        scale = max(kl, _LEAST_YARDSTICK)
        learning = residual < (1 - _RESIDUAL_PROGRESS) * self.best_residual
        gaining = objective < self.best_objective - _OBJECTIVE_PROGRESS * scale
        settled = on_target and residual < _SMALL * scale
        if settled:
            self.plateau_factor *= _SLOWING ** (3 if residual < _NEGLIGIBLE * scale else 1)
        elif not (learning or gaining or noisy):
            self.plateau_factor *= _SLOWING ** (1 / self.patience)
        elif (learning or noisy) and self.lr_factor > _SLOWING:
            self.earned = 2 * self.iteration
        self.best_residual = min(self.best_residual, residual)
        if on_target:
            self.best_objective = min(self.best_objective, objective)
        else:
            self.best_objective = objective
        return noisy and not settled
