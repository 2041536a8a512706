"""What a Lightning checkpoint holds beside the weights: tensors and plain values only.

It includes the problem, so that a checkpoint opens on its own. A change to this layout or to the
networks' weights needs a new version and a way to read the old one; the tests keep a file of each.
"""

from dataclasses import asdict
from typing import Any

from pytorch_lightning import Trainer
from torch import Tensor

from torch_gsbog.bridge import Bridge
from torch_gsbog.bridge.storage_problem import pack_problem
from torch_gsbog.learn.history import History
from torch_gsbog.learn.schedule import Schedule
from torch_gsbog.learn.training import Training
from torch_gsbog.problem import Problem

KEY, _VERSION = "torch_gsbog", 1


def pack(training: Training, schedule: Schedule, history: History) -> dict[str, Any]:
    return {
        "version": _VERSION,
        "problem": pack_problem(Bridge(training.problem, training.forward.policy())),
        "sizes": training.sizes._asdict(),
        "training": training.state(),
        "schedule": asdict(schedule),
        "record": vars(history) | {"terms": list(history.terms)},
    }


def require_readable(saved: dict[str, Any]) -> None:
    if saved.get("version") != _VERSION:
        raise ValueError(
            f"The checkpoint has format version {saved.get('version')}, and this release reads "
            f"version {_VERSION}. Pass one that GSBoG wrote, or upgrade torch_gsbog."
        )


def require_same_outline(saved: Problem, given: Problem) -> None:
    """Masses and costs may differ, which makes the checkpoint a warm start."""
    if _outline(saved) != _outline(given):
        raise ValueError(
            f"The checkpoint is of {saved}, which differs from {given} in its size, capacities, "
            "sources or targets. Resume with the same problem, or train afresh."
        )


def runs_in_spawned_process(trainer: Trainer | None) -> bool:
    """Whether Lightning will hand the main process nothing but this one's `state_dict`."""
    return trainer is not None and hasattr(trainer.strategy.launcher, "_start_method")


def _outline(problem: Problem) -> tuple[Any, ...]:
    def support(mass: Tensor | None) -> list[int] | None:
        return None if mass is None else mass.nonzero().flatten().tolist()

    size = problem.num_nodes, problem.num_edges, problem.steps, problem.flow_limit is None
    return *size, support(problem.source), support(problem.target)
