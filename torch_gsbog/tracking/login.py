"""Choosing loggers without ever prompting for a login."""

import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import CSVLogger, Logger

from torch_gsbog.bridge.storage_file import FilePath
from torch_gsbog.tracking.failures import TolerantWandbLogger, wandb_may_fail

_MODES_WITHOUT_LOGIN = ("offline", "dryrun", "disabled")


def loggers(folder: FilePath, project: str | None = None, **options: Any) -> list[Logger]:
    """A `CSVLogger`, and a `WandbLogger` too if `project` is given and W&B can be used.

    Where W&B is not installed or has no login, this warns and returns the `CSVLogger` alone. A
    later error from W&B is a warning too.

    Args:
        folder: Each run's `metrics.csv` goes in a new `logs/version_N` below it.
        project: The W&B project.
        options: Further arguments of `WandbLogger`.

    Example:
        >>> [type(logger).__name__ for logger in loggers("runs")]
        ['CSVLogger']
    """
    found: list[Logger] = [CSVLogger(Path(folder), name="logs")]
    if project is not None and wandb_is_usable(options):
        # W&B writes from a process of its own, whose working folder may differ.
        folder = Path(folder).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        found.append(TolerantWandbLogger(project=project, **{"save_dir": folder, **options}))
    return found


def wandb_is_usable(options: dict[str, Any]) -> bool:
    """Whether a `WandbLogger` with these arguments starts without a prompt. If not, warn."""
    with wandb_may_fail():
        if find_spec("wandb") is None:
            remedy = "W&B is not installed: run `pip install wandb`."
        elif options.get("offline") or options.get("mode") in _MODES_WITHOUT_LOGIN or _can_start():
            return True
        else:
            remedy = "W&B has no login: run `wandb login`, or set WANDB_MODE=offline."
        warnings.warn(f"{remedy} This run goes on without it.", stacklevel=3)
    return False


def _can_start() -> bool:
    import wandb

    if wandb.run is not None or wandb.setup().settings.mode in _MODES_WITHOUT_LOGIN:
        return True
    return wandb.login(prompt=False, verify=False)
