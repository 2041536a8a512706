"""When to slow down and when to stop."""

import math
from dataclasses import dataclass

ITERATIONS_PER_EPOCH = 25
_WARM_UP = 10
# An epoch has made progress if it took this share off the best residual or the best objective.
_RESIDUAL_PROGRESS, _OBJECTIVE_PROGRESS = 0.1, 0.003
# A residual below this share of the objective leaves nothing to gain.
_NEGLIGIBLE = 1e-4
_SLOWING, _LAST_PACE = 0.5, 0.05


@dataclass
class Schedule:
    """The pace halves after each epoch without progress, and training ends when it is small.

    It also falls to zero over the last half of `budget`, so that a run cut short ends as well as
    it can. It depends on nothing in the trainer: a resumed run takes the same steps.
    """

    budget: int
    iteration: int = 0
    plateau_pace: float = 1.0
    best_residual: float = math.inf
    best_objective: float = math.inf

    @property
    def pace(self) -> float:
        """The factor on the learning rate at this iteration."""
        left = max(self.budget - self.iteration, 1) / self.budget
        return min(self.plateau_pace, 2 * left, (self.iteration + 1) / _WARM_UP)

    @property
    def finished(self) -> bool:
        return self.plateau_pace < _LAST_PACE or self.iteration >= self.budget

    @property
    def epoch_ended(self) -> bool:
        return self.iteration % ITERATIONS_PER_EPOCH == 0 or self.iteration == self.budget

    def review(self, residual: float, objective: float, on_target: bool) -> None:
        """Take an epoch's mean TD and path loss, and the objective at its end."""
        scale = max(abs(objective), 1e-2)
        learning = residual < (1 - _RESIDUAL_PROGRESS) * self.best_residual
        gaining = objective < self.best_objective - _OBJECTIVE_PROGRESS * scale
        if on_target and residual < _NEGLIGIBLE * scale:
            self.plateau_pace *= _SLOWING**3
        elif not (learning or gaining):
            self.plateau_pace *= _SLOWING
        self.best_residual = min(self.best_residual, residual)
        if on_target:
            self.best_objective = min(self.best_objective, objective)
        else:
            self.best_objective = objective
