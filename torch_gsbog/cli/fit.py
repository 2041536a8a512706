"""`gsbog fit`, on LightningCLI."""

import sys
import warnings
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ModelCheckpoint, ProgressBar
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger
from pytorch_lightning.utilities import rank_zero_only

from torch_gsbog import plot
from torch_gsbog.bridge import Report
from torch_gsbog.cli.family import build_datamodule, print_figures, require_checkpoint, write_model
from torch_gsbog.cli.options import SOLVE_OPTIONS, TRAINER_DEFAULTS, add_training_options
from torch_gsbog.cli.parser import Parser, say
from torch_gsbog.cli.results import claim_folder, print_report, write_results
from torch_gsbog.learn import GSBoG
from torch_gsbog.learn.lightning.progress import ProgressLine
from torch_gsbog.learn.lightning.trainer import _quietly
from torch_gsbog.tracking import LogBridge, loggers
from torch_gsbog.tracking.failures import TolerantWandbLogger, wandb_may_fail
from torch_gsbog.tracking.login import wandb_is_usable

# Lightning's remarks on its own internals, and on a resumed run's new log folder.
_NOT_FOR_USERS = (".*LeafSpec", "The dirpath has changed")


def fit(args: list[str]) -> None:
    for text in _NOT_FOR_USERS:
        warnings.filterwarnings("ignore", text)
    cli = _FitCLI(
        GSBoG,
        save_config_kwargs={"overwrite": True},
        seed_everything_default=0,
        parser_class=_FitParser,
        parser_kwargs={"prog": "gsbog fit"},
        args=args,
        run=False,
        auto_configure_optimizers=False,
        load_from_checkpoint_support=False,
    )
    with redirect_stdout(sys.stderr), _quietly():
        report = cli.train()
    if isinstance(report, Report):
        print_report(report, cli.config.json)
    elif report is not None:
        print_figures(report, cli.config.json)
    if cli.trainer.interrupted:
        raise KeyboardInterrupt


class _FitParser(Parser, LightningArgumentParser):
    pass


class _FitCLI(LightningCLI):
    model: GSBoG
    parser: _FitParser

    def add_core_arguments_to_parser(self, parser: Any) -> None:
        # In the order that --help shows, and with the problem in place of a data module.
        add_training_options(parser)
        parser.add_lightning_class_args(GSBoG, "model")
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{key}": value for key, value in TRAINER_DEFAULTS.items()})

    def parse_arguments(self, parser: Any, args: Any) -> None:
        self.config = parser.read(args)
        for key, own in SOLVE_OPTIONS.items():
            if self.config.get(key) is not None:
                say(f"{key} is for `gsbog solve`. Training has {own}.")

    def instantiate_classes(self) -> None:
        with redirect_stdout(sys.stderr), _quietly():
            self.config_init = options = self.parser.instantiate(self.config)
            if options.ckpt_path:
                wanted = "logs/version_N/checkpoints/last.ckpt of an earlier run"
                require_checkpoint("--ckpt_path", options.ckpt_path, wanted)
            if options.trainer.logger is False:
                # The config would lie among the results, where it might replace the user's own.
                self.save_config_callback = None
            self.model = options.model
            self.datamodule = build_datamodule(options)
            # Under DDP each rank runs the command, and only the first writes.
            self.folder = rank_zero_only(claim_folder, default=Path())(options)
            callbacks = self._callbacks()
            self.trainer = self.instantiate_trainer(
                logger=self._loggers(),
                callbacks=callbacks,
                enable_progress_bar=any(isinstance(c, ProgressBar) for c in callbacks),
                default_root_dir=options.trainer.default_root_dir or self.folder,
            )

    def train(self) -> Report | dict[str, float] | None:
        """Train, and write the results so far even after Ctrl-C, SIGTERM or an error."""
        trainer, report = self.trainer, None
        try:
            for logger in trainer.loggers:
                logger.log_hyperparams(self.parser.plain(self.config))
            try:
                trainer.fit(self.model, datamodule=self.datamodule, ckpt_path=self.config.ckpt_path)
            except SystemExit:
                if not trainer.interrupted:
                    raise
                if not trainer.global_step:
                    raise KeyboardInterrupt from None
            except Exception:
                if trainer.global_step and trainer.is_global_zero:
                    with suppress(Exception):  # the first error is the one to tell
                        self._write()
                raise
            if trainer.is_global_zero:
                report = self._write()
        finally:
            self._close_logs(failed=report is None)
        return report

    def _write(self) -> Report | dict[str, float]:
        if self.model._is_shared:
            return write_model(self.trainer, self.folder)
        return write_results(self.model.bridge(), self.folder, self.config)

    def _loggers(self) -> list[Logger]:
        """CSV first, so that the config and the checkpoints lie beside it."""
        chosen, project = self.config_init.trainer.logger, self.config.wandb
        own = _as_list(chosen)
        remote = [logger for logger in own if isinstance(logger, WandbLogger)]
        for logger in remote:
            if type(logger) is WandbLogger:
                logger.__class__ = TolerantWandbLogger
            if project:  # a second logger would write each row to the same run again
                logger._project = logger._wandb_init["project"] = project
        csv, *others = loggers(self.folder, None if remote else project)
        return others if chosen is False else [csv, *others, *filter(_starts_unattended, own)]

    def _callbacks(self) -> list[Any]:
        options = self.config_init.trainer
        callbacks = _as_list(options.callbacks)

        def has(kind: type) -> bool:
            return any(isinstance(callback, kind) for callback in callbacks)

        if not has(LogBridge):
            callbacks.append(LogBridge())
        if options.enable_progress_bar is not False and not has(ProgressBar):
            callbacks.append(ProgressLine())
        if options.enable_checkpointing is not False:
            root = Path(options.default_root_dir or self.folder)
            callbacks.append(
                (_SecondCheckpoint if has(ModelCheckpoint) else ModelCheckpoint)(
                    dirpath=root / "checkpoints" if options.logger is False else None,
                    filename="last",
                    save_on_train_epoch_end=True,
                    enable_version_counter=False,
                )
            )
        return callbacks

    @rank_zero_only
    def _close_logs(self, failed: bool) -> None:
        for logger in self.trainer.loggers:
            if isinstance(logger, WandbLogger):
                with wandb_may_fail(logger):
                    logger.experiment.finish(exit_code=int(failed))
            elif isinstance(logger, CSVLogger) and self.trainer.global_step:
                with suppress(OSError, ValueError):  # a very short run has logged nothing
                    plot.training(logger.log_dir).savefig(Path(logger.log_dir, "training.png"))
                say(f"Logs and checkpoints are in {logger.log_dir}")


class _SecondCheckpoint(ModelCheckpoint):
    """Lightning files a callback's state under its class, and refuses two that look alike."""


def _as_list(value: Any) -> list[Any]:
    if value is None or isinstance(value, bool):
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def _starts_unattended(logger: Logger) -> bool:
    if not isinstance(logger, WandbLogger):
        return True
    return wandb_is_usable({"offline": logger._offline, **logger._wandb_init})
