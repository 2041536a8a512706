"""Keeps a run and the weights together through checkpoints, state dicts and copies."""

import warnings
from typing import Any

from pytorch_lightning import LightningModule

from torch_gsbog.bridge.storage_problem import unpack_problem
from torch_gsbog.learn.lightning import checkpoint as saving
from torch_gsbog.learn.run import Run
from torch_gsbog.learn.sizes import Sizes
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import Problem


class Resumable(LightningModule):
    """A module whose layers and `Run` are built from a problem, given or saved.

    The run travels in a state dict's metadata, so that its entries stay plain weights.
    """

    learning_rate: float

    def __init__(self) -> None:
        super().__init__()
        self._started: Run | None = None
        # Of the weights that the run was saved with, while they are being loaded.
        self._checksum: int | None = None
        self._loaded = self._weights_differ = False
        self.register_state_dict_post_hook(_add_run)
        self.register_load_state_dict_post_hook(_after_loading)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        metadata = getattr(checkpoint["state_dict"], "_metadata", {}).get("", {})
        if self._started is not None:
            saved = metadata.pop(saving.KEY, None)
            checkpoint[saving.KEY] = saved or self._pack(checkpoint["state_dict"], "")

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saving.upgrade(checkpoint)
        self._restore(saved := checkpoint.get(saving.KEY, {}))
        saving.rescale_learning_rates(checkpoint, self.learning_rate / saved["learning_rate"])

    @property
    def _run(self) -> Run:
        if self._started is None:
            raise RuntimeError("This GSBoG has no problem yet. Call fit(problem) first.")
        return self._started

    def _build(self, problem: Problem, sizes: Sizes | None = None, walk: Walk | None = None) -> Run:
        """Make the layers for `problem`, and return a new run."""
        raise NotImplementedError

    def _refresh(self) -> None:
        """Write the potentials of the present weights to the run's tables."""
        raise NotImplementedError

    def _prepare(self, problem: Problem) -> None:
        """Get ready to train. Weights that were loaded are where training starts."""
        if self._started is not None and self._started.problem is problem:
            pass
        elif not self._loaded:
            self._started = self._build(problem)
        else:
            try:
                self._move_to(problem)
                self._run.restart()
            except (ValueError, RuntimeError) as error:
                warnings.warn(f"Training drops the weights that were loaded. {error}", stacklevel=2)
                self._started = self._build(problem)
        self._loaded = False

    def _move_to(self, problem: Problem) -> None:
        state, sizes = self.state_dict(), self._run.training.sizes
        self._started = self._build(problem, sizes)
        self.load_state_dict(state)

    def _pack(self, state_dict: dict[str, Any], prefix: str) -> dict[str, Any]:
        return saving.pack(self._run, saving.checksum(state_dict, prefix), self.learning_rate)

    def _restore(self, saved: dict[str, Any]) -> None:
        saving.require_readable(saved)
        problem, sizes = unpack_problem(saved["problem"]), Sizes(**saved["sizes"])
        if self._started is None:
            self._started = run = self._build(problem, sizes, saving.saved_walk(saved, problem))
            if saved["fingerprint"] is not None:
                run.fingerprint = saved["fingerprint"].cpu()
        elif sizes.layout != self._run.training.sizes.layout:
            # The weights mean something only on the nodes and the prior that they were made for.
            self._started = self._build(self._run.problem, sizes)
        saving.restore(self._run, saved, problem)
        self._checksum = saved["checksum"]

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        if saving.KEY in metadata:
            self._restore(metadata[saving.KEY])
        elif self._started is None and any(name.startswith(prefix) for name in state_dict):
            raise RuntimeError(
                "These weights come without their problem, and this GSBoG has none. Pass the "
                "state dict as state_dict() made it, or use GSBoG.load_from_checkpoint."
            )
        self._weights_differ = saving.checksum(state_dict, prefix) != self._checksum
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)


def _add_run(module: Resumable, state_dict: dict[str, Any], prefix: str, metadata: Any) -> None:
    if module._started is not None:
        metadata[saving.KEY] = module._pack(state_dict, prefix)


def _after_loading(module: Resumable, _: Any) -> None:
    run, module._checksum = module._started, None
    module._loaded = run is not None
    if run is not None and module._weights_differ:
        # They were edited, or came alone: the policy that the run remembers is not theirs.
        module._refresh()
        run.restart(run.schedule)
