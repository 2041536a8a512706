"""Fits a run's own schedule into Lightning's loop: the optimiser, the logs, and when to stop."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_gsbog.learn.lightning.optimiser import RowAdam, clip_gradients
from torch_gsbog.learn.lightning.resumable import Resumable
from torch_gsbog.learn.potential.network import PyramidNetwork, UserNetwork
from torch_gsbog.learn.schedule import Schedule

# Weights that all nodes share move this much more slowly than a node's own embedding.
SHARED_RATE = 0.03
# In a potential of (time, node) they have the work of the time embedding to do as well.
_POTENTIAL_RATE = 0.2
# Gradients below this many particles' worth are noise, and must not be scaled up to full steps.
_NOISE = 0.1


class Scheduled(Resumable):
    """The hooks through which a `Trainer` follows a run's `Schedule`."""

    def configure_optimizers(self) -> Any:
        tables, share = _embeddings(self)
        own = [p for p in self.parameters() if id(p) in tables]
        shared = [p for p in self.parameters() if id(p) not in tables]
        groups = [{"params": own, "lr": self.learning_rate}]
        groups.append({"params": shared, "lr": share * self.learning_rate})
        return RowAdam(groups, betas=(0.8, 0.99), eps=_NOISE / self._run.training.particles)

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        """The schedule's factor holds for this step only, so a scheduler's rates stay its own."""
        rates = [(group, group["lr"]) for group in optimizer.param_groups]
        for group, rate in rates:
            group["lr"] = rate * self._schedule.lr_factor
        try:
            super().optimizer_step(epoch, batch_idx, optimizer, optimizer_closure)
        finally:
            for group, rate in rates:
                group["lr"] = rate

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        if gradient_clip_val:
            by_value = gradient_clip_algorithm == "value"
            clip_gradients(list(self.parameters()), gradient_clip_val, by_value)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> int | None:
        trainer = self.trainer
        may_stop = trainer.global_step >= (trainer.min_steps or 0)
        may_stop &= trainer.current_epoch >= (trainer.min_epochs or 0)
        if not (self._schedule.finished and may_stop):
            return None
        trainer.should_stop = True
        if self._started is not None:
            self.log_dict(self._run.history.figures, prog_bar=True)
        return -1

    def on_fit_end(self) -> None:
        # Unlike `on_train_end`, this is reached even if the trainer's limits allow no step.
        if self.global_rank == 0:
            self._run.warn_unless_converged()

    @property
    def _schedule(self) -> Schedule:
        return self._run.schedule

    def _before_judging(self) -> None:
        """Bring the run's tables up to date, if iterations leave some of them out."""

    @torch.no_grad()
    def _end_iteration(self, terms: Tensor, losses: dict[str, Tensor], batch_idx: int) -> None:
        run, schedule = self._run, self._run.schedule
        lr_factor = schedule.lr_factor
        run.count_iteration(terms)
        if schedule.epoch_ended:
            self._before_judging()
            run.history.end_epoch(run.training, schedule)
            self.trainer.should_stop |= schedule.finished
            for optimiser in self.trainer.optimizers:
                for group in optimiser.param_groups if isinstance(optimiser, RowAdam) else ():
                    group["eps"] = _NOISE / run.training.particles
        # On a small graph, logging every iteration would take longer than training.
        due = (self.global_step + 1) % max(getattr(self.trainer, "log_every_n_steps", 1), 1) == 0
        if due or batch_idx == 0 or schedule.epoch_ended:
            self.log_dict({name: loss.item() for name, loss in losses.items()})
            self.log("lr_factor", lr_factor)
            self.log_dict(run.history.figures, prog_bar=True)


def _embeddings(module: nn.Module) -> tuple[set[int], float]:
    """The ids of the weights that have a row for each node, and the others' share of the rate."""
    network = getattr(module, "network", None)
    if isinstance(network, PyramidNetwork | UserNetwork):
        return {id(table) for table in network.embeddings}, SHARED_RATE
    layers = [layer for layer in module.modules() if isinstance(layer, nn.Embedding)]
    return {id(layer.weight) for layer in layers}, _POTENTIAL_RATE
