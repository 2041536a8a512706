"""One line of progress on the terminal."""

from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

_FIGURES = {
    "objective": "objective {:.4g}",
    "terminal_tv": "terminal TV {:.2g}",
    "estimated_gap": "gap ≈ {:.2g}",
    "gap": "gap {:.2%}",
    "val_gap": "held-out gap {:.2%}",
}


class ProgressLine(Callback):
    """The iteration and the latest figures. Nobody knows the last iteration, so there is no bar."""

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._progress = Progress(
            SpinnerColumn(),
            TextColumn("{task.description}"),
            TimeElapsedColumn(),
            console=Console(stderr=True),
            disable=not trainer.is_global_zero,
        )
        self._task = self._progress.add_task("Learning", total=None)
        self._progress.start()

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        logged = trainer.callback_metrics
        figures = [text.format(logged[key]) for key, text in _FIGURES.items() if key in logged]
        description = ", ".join([f"Iteration {trainer.global_step}", *figures])
        self._progress.update(self._task, description=description)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._progress.stop()

    def on_exception(self, trainer: Trainer, module: LightningModule, error: BaseException) -> None:
        if hasattr(self, "_progress"):
            self._progress.stop()
