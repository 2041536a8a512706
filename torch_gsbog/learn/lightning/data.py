"""The data module. Training draws its own particles, so all that it holds is the problem."""

from pytorch_lightning import LightningDataModule

from torch_gsbog.learn.schedule import ITERATIONS_PER_EPOCH
from torch_gsbog.problem import Problem


class ProblemDataModule(LightningDataModule):
    """Hands a `Problem` to `GSBoG` under a `Trainer`. An epoch is 25 iterations.

    Args:
        problem: What to solve. A subclass may instead set `self.problem` in `setup`.
    """

    def __init__(self, problem: Problem | None = None) -> None:
        super().__init__()
        self.problem = problem

    def train_dataloader(self) -> range:
        return range(ITERATIONS_PER_EPOCH)


def require_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise ValueError(
            f"GSBoG needs a Problem, but got {problem!r:.80}. Call GSBoG().fit(problem), or "
            "trainer.fit(model, datamodule=ProblemDataModule(problem))."
        )
    if problem.batch is not None:
        raise ValueError("GSBoG takes no per_graph problem. Use solve(), or one Problem a graph.")
    return problem
