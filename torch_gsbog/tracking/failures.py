"""W&B is a record of a run, so its errors are warnings: they must not cost the run itself."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pytorch_lightning.loggers import Logger, WandbLogger
from pytorch_lightning.loggers.logger import DummyLogger


@contextmanager
def wandb_may_fail(logger: Logger | None = None) -> Iterator[None]:
    """Turn an error into a warning. One for each logger is enough, as it logs at every step."""
    try:
        yield
    except Exception as error:
        if not getattr(logger, "_has_failed", False):
            warnings.warn(
                f"W&B failed with {type(error).__name__}: {str(error).rstrip('.')}. "
                "The run goes on, but its record in W&B is incomplete.",
                stacklevel=3,
            )
        if logger is not None:
            vars(logger)["_has_failed"] = True


class TolerantWandbLogger(WandbLogger):
    """A `WandbLogger` that warns in place of raising."""

    _never_started = False

    @property
    def experiment(self) -> Any:
        if not self._never_started:
            with wandb_may_fail(self):
                return super().experiment
            # Each further try could wait out W&B's timeout.
            self._never_started = True
        return DummyLogger().experiment

    def log_hyperparams(self, *args: Any, **kwargs: Any) -> None:
        with wandb_may_fail(self):
            super().log_hyperparams(*args, **kwargs)

    def log_metrics(self, *args: Any, **kwargs: Any) -> None:
        with wandb_may_fail(self):
            super().log_metrics(*args, **kwargs)

    def after_save_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        with wandb_may_fail(self):
            super().after_save_checkpoint(*args, **kwargs)

    def finalize(self, status: str) -> None:
        with wandb_may_fail(self):
            super().finalize(status)
