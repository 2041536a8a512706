"""The data module. Training needs no answers and no samples, so all that it holds is problems."""

import os
from collections.abc import Iterable, Sequence, Sized
from typing import Any

from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torch_gsbog.checks import as_count
from torch_gsbog.learn import distributed
from torch_gsbog.learn.schedule import ITERATIONS_PER_EPOCH
from torch_gsbog.problem import Problem

Problems = Sequence[Problem] | Dataset[Problem]


class ProblemDataModule(LightningDataModule):
    """Hands one `Problem`, or a family of them, to `GSBoG` under a `Trainer`.

    An epoch is 25 iterations on one problem, and one pass over a family. Ranks split a family.

    Args:
        problem: What to solve, or a list or a dataset of problems to train one network on. A
            subclass may instead set `self.problem` in `setup`.
        validation: Problems that are held out of a family. Without them, `Trainer.validate` and
            `Trainer.predict` take `problem`.
        batch_size: How many problems of a family make one iteration, on each rank.

    Example:
        >>> data = ProblemDataModule(towns(300), validation=towns(20, seed=1), batch_size=2)
    """

    def __init__(
        self,
        problem: Problem | Problems | None = None,
        validation: Problems | None = None,
        batch_size: int = 1,
    ) -> None:
        super().__init__()
        self.problem, self.validation = problem, validation
        self.batch_size = as_count("batch_size", batch_size)

    def train_dataloader(self) -> Iterable[Any]:
        if not is_family(self.problem):
            return range(ITERATIONS_PER_EPOCH)
        problems = as_family("problem", self.problem)
        # On one rank too: its order depends on the epoch alone, so a resumed run repeats it.
        ranks = distributed.world_size(), distributed.own_rank()
        seed = int(os.environ.get("PL_GLOBAL_SEED", 0))
        order: DistributedSampler[int] = DistributedSampler(problems, *ranks, seed=seed)
        return DataLoader(problems, self.batch_size, sampler=order, collate_fn=list)

    def val_dataloader(self) -> DataLoader[Problem]:
        name = "problem" if self.validation is None else "validation"
        return DataLoader(as_family(name, getattr(self, name)), batch_size=None)

    def predict_dataloader(self) -> DataLoader[Problem]:
        return self.val_dataloader()


def is_family(problems: object) -> bool:
    return isinstance(problems, Sequence | Dataset) and not isinstance(problems, str)


def as_family(name: str, problems: Any) -> Any:
    """A list is checked whole. Of a dataset, which may build its problems on demand, the first."""
    problems = problems if is_family(problems) else [problems]
    if not isinstance(problems, Sized) or not len(problems):
        raise ValueError(
            f"{name} is empty, or has no length. Pass a list or a dataset of problems."
        )
    family: Any = problems
    for problem in family if isinstance(family, list | tuple) else [family[0]]:
        require_problem(problem)
    return family


def require_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise ValueError(
            f"GSBoG needs a Problem, but got {problem!r:.80}. Call GSBoG().fit(problem), or "
            "trainer.fit(model, datamodule=ProblemDataModule(problem))."
        )
    if problem.batch is not None:
        raise ValueError("GSBoG takes no per_graph problem. Use solve(), or one Problem a graph.")
    return problem
