"""A bridge in W&B: its figures, its map, some paths and its file."""

import math
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.utilities import rank_zero_only

from torch_gsbog import plot
from torch_gsbog.bridge import Bridge
from torch_gsbog.bridge.storage import save
from torch_gsbog.checks import as_count
from torch_gsbog.io.write_csv import path_table
from torch_gsbog.learn import GSBoG
from torch_gsbog.learn.lightning.data import is_family
from torch_gsbog.tracking.failures import wandb_may_fail


@rank_zero_only
def log_bridge(logger: WandbLogger, bridge: Bridge, paths: int = 100) -> None:
    """Log `bridge.report()` under `report/`, a `flow_map`, a table of `paths`, and the bridge.

    The bridge is the file `bridge.pt` in the artifact `bridge-<run id>`.
    """
    import wandb

    run = logger.experiment
    header, rows = path_table(bridge, paths, seed=0)
    artifact = wandb.Artifact(f"bridge-{run.id}", type="bridge")
    with TemporaryDirectory() as folder:
        save(bridge, Path(folder, "bridge.pt"))
        artifact.add_file(str(Path(folder, "bridge.pt")))
        run.log_artifact(artifact)
    media: dict[str, Any] = {
        "flow_map": wandb.Image(plot.flow(bridge)),
        "paths": wandb.Table(columns=list(header), data=list(rows)),
    }
    logger.log_metrics(_figures(bridge) | media)


class LogBridge(Callback):
    """Call `log_bridge` on the trainer's `WandbLogger` when training ends or is interrupted.

    Without such a logger it does nothing, and an error from W&B is only a warning. Of a
    family it logs the prediction for the first held-out problem.

    Args:
        every_n_epochs: Also log the report of the best bridge so far this often, which gives a
            curve of the gap to the optimum. Each report costs about one sweep of the graph.
        paths: The number of rows in the table of paths.

    Example:
        >>> from torch_gsbog.tracking import loggers
        >>> problem = Problem(city(size=6), "source", "target", steps=12)
        >>> project = None  # or the name of a W&B project
        >>> bridge = GSBoG().fit(problem, logger=loggers("runs", project), callbacks=[LogBridge()])
    """

    def __init__(self, every_n_epochs: int | None = 5, paths: int = 100) -> None:
        self.every_n_epochs = every_n_epochs and as_count("every_n_epochs", every_n_epochs)
        self.paths = as_count("paths", paths)

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        # Not at an epoch's end: callbacks run there before the module has scored that epoch.
        epoch = trainer.current_epoch
        if (
            self.every_n_epochs
            and epoch
            and epoch % self.every_n_epochs == 0
            and not _on_family(trainer)
        ):
            for logger in _wandb_loggers(trainer):
                with wandb_may_fail(logger):
                    logger.log_metrics(_figures(cast(GSBoG, module).bridge()), trainer.global_step)

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        for logger in _wandb_loggers(trainer):
            with wandb_may_fail(logger):
                log_bridge(logger, _final_bridge(trainer, cast(GSBoG, module)), self.paths)

    def on_exception(self, trainer: Trainer, module: LightningModule, error: BaseException) -> None:
        # Lightning answers SIGTERM with a SystemExit.
        if isinstance(error, KeyboardInterrupt | SystemExit) and trainer.global_step:
            self.on_fit_end(trainer, module)


def _on_family(trainer: Trainer) -> bool:
    return is_family(getattr(cast(Any, trainer).datamodule, "problem", None))


def _final_bridge(trainer: Trainer, model: GSBoG) -> Bridge:
    if not _on_family(trainer):
        return model.bridge()
    return model.predict(cast(Any, trainer).datamodule.val_dataloader().dataset[0])


def _wandb_loggers(trainer: Trainer) -> list[WandbLogger]:
    found = [logger for logger in trainer.loggers if isinstance(logger, WandbLogger)]
    return found if trainer.is_global_zero else []


def _figures(bridge: Bridge) -> dict[str, Any]:
    report = asdict(bridge.report())
    report |= {f"sampled_{key}": value for key, value in report.pop("sampled").items()}
    known = {key: value for key, value in report.items() if isinstance(value, int | float)}
    return {f"report/{key}": value for key, value in known.items() if math.isfinite(value)}
