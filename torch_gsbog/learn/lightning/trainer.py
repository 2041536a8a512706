"""The `Trainer` behind `GSBoG.fit`: no files, no chatter, and Ctrl-C loses nothing."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint

from torch_gsbog.learn.lightning.data import ProblemDataModule
from torch_gsbog.learn.lightning.progress import ProgressLine
from torch_gsbog.learn.schedule import ITERATIONS_PER_EPOCH
from torch_gsbog.problem import Problem


def train(module: LightningModule, problem: Problem, options: dict[str, Any]) -> None:
    options = dict(options)
    resume_from = options.pop("ckpt_path", None)
    given = options.pop("callbacks", None) or []
    callbacks = list(given) if isinstance(given, list | tuple) else [given]
    if options.pop("enable_progress_bar", True):
        callbacks.append(ProgressLine())
    device = problem.walk.device
    defaults: dict[str, Any] = {
        "accelerator": device.type,
        "devices": [device.index or 0] if device.type == "cuda" else 1,
        "max_epochs": -1,
        "logger": False,
        "enable_checkpointing": any(isinstance(c, Checkpoint) for c in callbacks),
        "enable_model_summary": False,
        "log_every_n_steps": ITERATIONS_PER_EPOCH,
    }
    with _quietly():
        trainer = Trainer(**(defaults | options), callbacks=callbacks, enable_progress_bar=False)
        try:
            trainer.fit(module, datamodule=ProblemDataModule(problem), ckpt_path=resume_from)
        except SystemExit:
            # This is how Lightning answers Ctrl-C.
            if not trainer.interrupted or trainer.received_sigterm:
                raise
            if trainer.global_step == 0:
                raise KeyboardInterrupt from None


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
