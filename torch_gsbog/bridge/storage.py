"""A bridge as one file.

A file holds tensors and plain values only. A change to its layout, which includes the fields of
the potentials, needs a new version and a way to read the old one; the tests keep a file of each.
Version 1 had one commodity, and no convex cost but congestion and capacities in a step.
"""

from typing import Any, NamedTuple

import torch

from torch_gsbog.bridge.storage_file import FilePath, read_archive, stored, write_archive
from torch_gsbog.bridge.storage_policy import pack_policy, unpack_policy
from torch_gsbog.bridge.storage_problem import Solved, pack_problem, unpack_problem
from torch_gsbog.costs import UsageCost
from torch_gsbog.duality.multipliers import Charges
from torch_gsbog.ops.policy import WindowedPolicy
from torch_gsbog.problem import Problem

_FORMAT, _VERSION = "torch_gsbog.Bridge", 2


class Contents(NamedTuple):
    problem: Problem
    policy: WindowedPolicy
    optimal: bool
    multipliers: list[Charges | None] | None


def save(bridge: Solved, path: FilePath) -> None:
    """Write the bridge with its problem. An existing file is replaced only by a complete one."""
    terms, given = bridge.problem.terms.convex, bridge._given_multipliers
    multipliers = None
    if given is not None:
        pairs = zip(terms, given, strict=True)
        multipliers = [
            None if own is None or not term.is_storable else [stored(part) for part in own]
            for term, own in pairs
        ]
    content = {
        "format": _FORMAT,
        "version": _VERSION,
        "problem": pack_problem(bridge),
        "policy": pack_policy(bridge._policy),
        "optimal": bridge._optimal,
        "multipliers": multipliers,
    }
    write_archive(content, path)


def read(path: FilePath) -> Contents:
    content = read_archive(path)
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise ValueError(
            f"{path} is not a saved bridge. Pass a file written by Bridge.save; "
            "a Lightning checkpoint is for resuming training."
        )
    if content.get("version") not in range(1, _VERSION + 1):
        raise ValueError(
            f"{path} has format version {content.get('version')!r}, and this release reads "
            f"versions 1 to {_VERSION}. Upgrade torch_gsbog."
        )
    try:
        problem, multipliers = unpack_problem(content["problem"]), content.get("multipliers")
        if multipliers is not None:
            pairs = zip(problem.terms.convex, multipliers, strict=True)
            multipliers = [None if own is None else _checked(term, own) for term, own in pairs]
        policy = unpack_policy(content["policy"], problem)
        return Contents(problem, policy, bool(content["optimal"]), multipliers)
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged ({type(error).__name__}: {error}). Save the bridge again."
        ) from error


def _checked(term: UsageCost, saved: Any) -> Charges:
    keys, values = charges = Charges(*saved)
    inside = (keys >= term.times.start * term.width) & (keys < term.times.stop * term.width)
    typed = (keys.dtype, values.dtype, keys.dim()) == (torch.int64, torch.float64, 1)
    if not (typed and keys.shape == values.shape and bool((inside & values.isfinite()).all())):
        raise ValueError(f"the multipliers of {term.name} do not fit it")
    return charges
