"""A run of training on one problem: where it stands, and the best bridge that it has found."""

import warnings

import torch

from torch_gsbog.errors import ConvergenceWarning
from torch_gsbog.learn.calibration import Calibrated, calibrate, unmet_tolerances
from torch_gsbog.learn.continuous import in_continuous_time
from torch_gsbog.learn.history import History
from torch_gsbog.learn.schedule import Schedule
from torch_gsbog.learn.training import Training
from torch_gsbog.problem import Problem


class Run:
    """All that `GSBoG` knows about a problem, apart from the weights."""

    def __init__(self, problem: Problem, training: Training, tol: float, patience: int) -> None:
        self.training, self.problem, self._tol = training, problem, tol
        self._patience, self.fingerprint = patience, _fingerprint(training)
        self.restart()

    def restart(self, schedule: Schedule | None = None, history: History | None = None) -> None:
        """Keep the policy, and take up this schedule and history, or new ones."""
        sizes = self.training.sizes
        self.schedule = schedule or Schedule(0, self._patience)
        self.schedule.budget, self.schedule.most = sizes.iterations, sizes.most_iterations
        self.history = history or History()
        self._calibrated: Calibrated | None = None

    def count_iteration(self, terms: torch.Tensor) -> None:
        """Take an iteration's three losses in each direction."""
        self._calibrated = None
        self.schedule.iteration += 1
        self.history.terms.append(terms)

    @torch.no_grad()
    def calibrated(self) -> Calibrated:
        if self._calibrated is None:
            best = self.history.best or self.training.policy_state()
            self._calibrated = calibrate(self.training, best, self._tol)
            if self.problem.continuous:
                self._calibrated = in_continuous_time(self.problem, self._calibrated, self._tol)
        return self._calibrated

    def warn_unless_converged(self) -> None:
        schedule = self.schedule
        if faults := unmet_tolerances(self.training, self.calibrated(), self.history, self._tol):
            remedy = "more particles, a higher rank or solve()"
            if schedule.iteration >= schedule.length or not schedule.finished:
                remedy = f"more iterations, {remedy}"
            warnings.warn(
                f"GSBoG has not converged after {schedule.iteration} iterations: "
                f"{'; '.join(faults)}. Try {remedy}.",
                ConvergenceWarning,
                stacklevel=2,
            )


@torch.no_grad()
def _fingerprint(training: Training) -> torch.Tensor:
    """A few sums that change with any of the problem's masses and costs."""
    problem, walk = training.problem, training.fixed_walk

    def folded(values: torch.Tensor) -> float:
        values = values.flatten().nan_to_num(0, 1, -1).asinh()
        return (values @ torch.linspace(1, 2, len(values)).to(values)).item()

    convex = 0.0
    for term in problem.terms.convex:
        index = term.index_at(term.times.start)
        half = torch.full_like(index, 0.5, dtype=torch.float64)
        convex += (1 + term.times.start) * folded(term.adjust(0 * half, half, index, 1.0))
    ends = [folded(mass) for mass in (problem.source, training.target) if mass is not None]
    sums = [sum(ends), folded(walk.log_weight), folded(walk.node_cost), convex]
    return torch.tensor(sums, dtype=torch.float64)
