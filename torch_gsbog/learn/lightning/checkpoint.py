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

from torch_gsbog.bridge.storage_problem import pack_problem, unpack_problem
from torch_gsbog.learn.history import History
from torch_gsbog.learn.multipliers import Misfit, stored_name
from torch_gsbog.learn.run import Run
from torch_gsbog.learn.schedule import Schedule
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import Problem

KEY, _VERSION = "torch_gsbog", 2
_COSTS = "log_weight", "weight_row", "node_cost", "cost_row"


def pack(run: Run, checksum: int, learning_rate: float) -> dict[str, Any]:
    training, terms = run.training, run.problem.terms
    # A cost that is code is saved as what it charges now, which is not what training took as known.
    has_code = training.fixed_walk is not training.problem.walk
    has_code |= not all(term.is_storable for term in terms.convex)
    bridge = training.bridge(training.forward, training.multipliers)
    bridge.problem = run.problem  # In continuous time, training has a discrete one of its own.
    return {
        "version": _VERSION,
        "problem": pack_problem(bridge),
        "fingerprint": run.fingerprint,
        "walk": {name: getattr(training.fixed_walk, name) for name in _COSTS} if has_code else None,
        "sizes": training.sizes._asdict(),
        "training": training.state(),
        "schedule": asdict(run.schedule),
        "history": vars(run.history) | {"terms": list(run.history.terms)},
        "checksum": checksum,
        "learning_rate": learning_rate,
    }


def saved_walk(saved: dict[str, Any], problem: Problem) -> Walk | None:
    """The walk that training ran on, if it was not that of the saved problem."""
    costs = saved["walk"] or {}
    return problem.walk._replace(**{k: v.cpu() for k, v in costs.items()}) if costs else None


def restore(run: Run, saved: dict[str, Any], problem: Problem) -> None:
    """Put `run` where the saved one, which was of `problem`, stood."""
    if _outline(problem) != _outline(run.problem):
        raise ValueError(
            f"The checkpoint is of {problem}, which differs from {run.problem} in its size, "
            "sources or targets. Resume with the same problem, or train afresh."
        )
    run.training.restore(saved["training"])
    if saved["fingerprint"] is not None and not torch.allclose(
        saved["fingerprint"].cpu(), run.fingerprint, 1e-9
    ):
        # Other masses or costs: what was best, and converged, is now only a place to start.
        run.restart()
        return
    history = History(**saved["history"] | {"terms": list(saved["history"]["terms"])})
    run.restart(Schedule(**saved["schedule"]), history)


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
    problem = unpack_problem(saved["problem"])
    saved["history"] = history = dict(saved.pop("record"))
    history["best"] = history["best"] and _with_multipliers(history["best"], problem)
    forward = _with_multipliers(saved["training"]["forward"], problem)
    added = {"misfit": list(Misfit()), "particles": 0, "density": None}
    saved["training"] = saved["training"] | added | {"forward": forward}
    saved["fingerprint"] = saved["walk"] = None
    saved["schedule"] = schedule = dict(saved["schedule"])
    schedule["plateau_factor"] = schedule.pop("plateau_pace")
    saved["checksum"] = checksum(checkpoint["state_dict"])
    saved["learning_rate"] = checkpoint.get("hyper_parameters", {}).get("learning_rate", 0.1)
    # The schedule's factor used to stay in the optimiser between steps.
    for group in _groups(checkpoint):
        group["lr"] = group.pop("initial_lr", group["lr"])


def _with_multipliers(state: dict[str, Any], problem: Problem) -> dict[str, Any]:
    """Version 1 kept the steps, slots and log weights of the moves that `Capacity` tolled."""
    multipliers, walk = {}, problem.walk
    for term in problem.terms.limits("edge"):
        step, slot, tolled = (part.cpu() for part in state["tolls"])
        keys, order = (step * term.width + walk.move[slot]).sort()
        tolls = walk.log_weight[walk.weight_row[step], slot] - tolled
        multipliers[stored_name(term.name, term)] = [keys, tolls[order], 0 * tolls]
    return {"direction": state["direction"], "multipliers": multipliers}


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
        return None if mass is None else mass.nonzero().tolist()

    size = problem.num_nodes, problem.num_edges, problem.steps, problem.source.shape
    return *size, support(problem.source), support(problem.target)
