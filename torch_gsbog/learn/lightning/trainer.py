"""The `Trainer` behind `GSBoG.fit`: no files, no chatter, and Ctrl-C loses nothing."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint, LearningRateFinder, ProgressBar

from torch_gsbog.learn.lightning.data import ProblemDataModule
from torch_gsbog.learn.lightning.progress import ProgressLine
from torch_gsbog.learn.schedule import ITERATIONS_PER_EPOCH
from torch_gsbog.problem import Problem


def train(module: LightningModule, problem: Problem, options: dict[str, Any]) -> None:
    options = dict(options)
    resume_from = options.pop("ckpt_path", None)
    given = options.pop("callbacks", None) or []
    callbacks = list(given) if isinstance(given, list | tuple) else [given]
    shows_progress = options.pop("enable_progress_bar", True) is not False
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if shows_progress and not has_bar:
        callbacks.append(ProgressLine())
    device = problem.walk.device
    defaults: dict[str, Any] = {
        "accelerator": device.type,
        "devices": [device.index or 0] if device.type == "cuda" else 1,
        "max_epochs": -1,
        "logger": False,
        "enable_checkpointing": any(isinstance(c, Checkpoint) for c in callbacks),
        "enable_progress_bar": has_bar and shows_progress,
        "enable_model_summary": False,
        "log_every_n_steps": ITERATIONS_PER_EPOCH,
    }
    with _quietly():
        trainer = Trainer(**(defaults | options), callbacks=callbacks)
        try:
            trainer.fit(module, datamodule=ProblemDataModule(problem), ckpt_path=resume_from)
        except SystemExit:
            # This is how Lightning answers Ctrl-C.
            if not trainer.interrupted or trainer.received_sigterm:
                raise
            if trainer.global_step == 0:
                raise KeyboardInterrupt from None


def require_supported(trainer: Trainer) -> None:
    if trainer.strategy.root_device.type == "mps":
        raise ValueError(
            "The trainer is on an MPS device, which has no float64, and potentials need it. "
            'Pass accelerator="cpu" to the Trainer.'
        )
    if trainer.precision in ("16-true", "bf16-true"):
        raise ValueError(
            f'precision is "{trainer.precision}", which is too coarse for the weights of a '
            'potential. Use "32-true", "64-true" or a mixed precision.'
        )
    if any(isinstance(c, LearningRateFinder) for c in getattr(trainer, "callbacks", ())):
        raise ValueError(
            "The learning-rate finder cannot judge GSBoG, whose loss moves with its own particles "
            "and can be negative. Fit with several values of learning_rate, and compare objectives."
        )


@contextmanager
def _quietly() -> Iterator[None]:
    names = "pytorch_lightning.utilities.rank_zero", "lightning_fabric.utilities.rank_zero"
    loggers = [logging.getLogger(name) for name in names]
    levels, on_interrupt = [logger.level for logger in loggers], signal.getsignal(signal.SIGINT)
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            # Lightning's own use of a torch class, which no user can act on.
            warnings.filterwarnings("ignore", ".*LeafSpec")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        # Lightning leaves Ctrl-C ignored once it has been pressed.
        if on_interrupt is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)
