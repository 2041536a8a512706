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
