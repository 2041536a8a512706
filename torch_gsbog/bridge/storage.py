"""Save a bridge to one file, and load it back.

A file holds tensors and plain values only. A change to its layout, which includes the fields of
the potentials, needs a new version and a way to read the old one; the tests keep a file of each.
"""

from torch_gsbog.bridge.bridge import Bridge
from torch_gsbog.bridge.storage_file import FilePath, read_archive, write_archive
from torch_gsbog.bridge.storage_policy import pack_policy, unpack_policy
from torch_gsbog.bridge.storage_problem import pack_problem, unpack_problem

_FORMAT, _VERSION = "torch_gsbog.Bridge", 1


def save(bridge: Bridge, path: FilePath) -> None:
    """Write the bridge with its problem. An existing file is replaced only by a complete one.

    Code cannot be saved, so a cost function `f(t, p)` is saved as the `NodeCost` table of its
    values along this bridge's marginals. The policy and the objective stay the same.
    """
    content = {
        "format": _FORMAT,
        "version": _VERSION,
        "problem": pack_problem(bridge),
        "policy": pack_policy(bridge._policy),
        "optimal": bridge._optimal,
    }
    write_archive(content, path)


def load(path: FilePath) -> Bridge:
    """Read a bridge that `Bridge.save` wrote, onto the CPU. No code in the file is run.

    Raises:
        ValueError: If the file is damaged, is not a bridge, or is of a later version.
    """
    content = read_archive(path)
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise ValueError(
            f"{path} is not a saved bridge. Pass a file written by Bridge.save; "
            "a Lightning checkpoint is for resuming training."
        )
    if content.get("version") != _VERSION:
        raise ValueError(
            f"{path} has format version {content.get('version')!r}, and this release reads "
            f"version {_VERSION}. Upgrade torch_gsbog."
        )
    try:
        problem = unpack_problem(content["problem"])
        return Bridge(problem, unpack_policy(content["policy"], problem), bool(content["optimal"]))
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged ({type(error).__name__}: {error}). Save the bridge again."
        ) from error
