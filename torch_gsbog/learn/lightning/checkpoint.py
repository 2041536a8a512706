"""What a checkpoint holds beside the weights: tensors and plain values only.

It includes the problem, so that a checkpoint opens on its own. A change to this layout or to the
networks' weights needs a new version and a way to read the old one; the tests keep a file of each.
"""

import zlib
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torch_gsbog.bridge import Bridge
from torch_gsbog.bridge.storage_problem import pack_problem
from torch_gsbog.learn.history import History
from torch_gsbog.learn.run import Run
from torch_gsbog.learn.schedule import Schedule
from torch_gsbog.problem import Problem

KEY, _VERSION = "torch_gsbog", 2


def pack(run: Run, checksum: int, learning_rate: float) -> dict[str, Any]:
    training = run.training
    return {
        "version": _VERSION,
        "problem": pack_problem(Bridge(run.problem, training.forward.policy())),
        "sizes": training.sizes._asdict(),
        "training": training.state(),
        "schedule": asdict(run.schedule),
        "history": vars(run.history) | {"terms": list(run.history.terms)},
        "checksum": checksum,
        "learning_rate": learning_rate,
    }


def restore(run: Run, saved: dict[str, Any], problem: Problem) -> None:
    """Put `run` where the saved one, which was of `problem`, stood."""
    if _outline(problem) != _outline(run.problem):
        raise ValueError(
            f"The checkpoint is of {problem}, which differs from {run.problem} in its size, "
            "capacities, sources or targets. Resume with the same problem, or train afresh."
        )
    run.training.restore(saved["training"])
    history = History(**saved["history"] | {"terms": list(saved["history"]["terms"])})
    run.restart(Schedule(**saved["schedule"] | {"budget": run.training.sizes.iterations}), history)


def checksum(state_dict: Mapping[str, Any], prefix: str = "") -> int:
    """Tells whether weights are still those with which a run was saved."""
    total = 0
    for name, values in sorted(state_dict.items()):
        if name.startswith(prefix) and isinstance(values, Tensor):
            raw = values.detach().to_dense().cpu().contiguous().flatten().view(torch.uint8)
            total = zlib.crc32(raw.numpy().data, total)
    return total


def upgrade(checkpoint: dict[str, Any]) -> None:
    """Bring a Lightning checkpoint to the present version, in place."""
    if checkpoint.get(KEY, {}).get("version") != 1:
        return
    checkpoint[KEY] = saved = checkpoint[KEY] | {"version": 2}
    saved["history"] = saved.pop("record")
    saved["schedule"] = schedule = dict(saved["schedule"])
    schedule["plateau_factor"] = schedule.pop("plateau_pace")
    saved["checksum"] = checksum(checkpoint["state_dict"])
    saved["learning_rate"] = checkpoint.get("hyper_parameters", {}).get("learning_rate", 0.1)
    # The schedule's factor used to stay in the optimiser between steps.
    for group in _groups(checkpoint):
        group["lr"] = group.pop("initial_lr", group["lr"])


def require_readable(saved: dict[str, Any]) -> None:
    if saved.get("version") != _VERSION:
        raise ValueError(
            f"The checkpoint has format version {saved.get('version')}, and this release reads "
            f"versions 1 to {_VERSION}. Pass one that GSBoG wrote, or upgrade torch_gsbog."
        )


def rescale_learning_rates(checkpoint: dict[str, Any], factor: float) -> None:
    """Lightning restores the saved rates, over any that the resumed module was given."""
    for group in _groups(checkpoint):
        group.update({key: factor * group[key] for key in ("lr", "initial_lr") if key in group})
    for scheduler in checkpoint.get("lr_schedulers", []):
        if "base_lrs" in scheduler:
            scheduler["base_lrs"] = [factor * rate for rate in scheduler["base_lrs"]]


def _groups(checkpoint: dict[str, Any]) -> list[dict[str, Any]]:
    states = checkpoint.get("optimizer_states", [])
    return [group for state in states for group in state["param_groups"]]


def _outline(problem: Problem) -> tuple[Any, ...]:
    def support(mass: Tensor | None) -> list[int] | None:
        return None if mass is None else mass.nonzero().flatten().tolist()

    size = problem.num_nodes, problem.num_edges, problem.steps, problem.flow_limit is None
    return *size, support(problem.source), support(problem.target)
