"""What the Lightning module does once its network is the shared one."""

import copy
import warnings
from collections.abc import Sequence
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn

from torch_gsbog.bridge import Bridge
from torch_gsbog.checks import as_number
from torch_gsbog.errors import ConvergenceWarning
from torch_gsbog.learn.family import rounds
from torch_gsbog.learn.family.network import VERSION, SharedNetwork
from torch_gsbog.learn.lightning.checkpoint import rescale_learning_rates
from torch_gsbog.learn.lightning.data import require_problem
from torch_gsbog.learn.lightning.scheduled import SHARED_RATE, Scheduled
from torch_gsbog.learn.lightning.trainer import train
from torch_gsbog.learn.schedule import Schedule
from torch_gsbog.ops.native import threads_to_kernels
from torch_gsbog.problem import Problem

# This entry tells a state dict of the shared network from one of a single problem.
_MARK = "network.version"
_FAMILY_ITERATIONS, _TUNING_ITERATIONS, _JUDGED_EVERY = 2000, 100, 5
_GAP, _TUNED_GAP = 0.03, 0.005
_LONGEST_GRADIENT = 1.0


class Amortised(Scheduled):
    """Trains one network on a family of problems, and answers others with it."""

    network: nn.Module
    _user_layers: list[nn.Module]
    _sizes: dict[str, int]
    _tol: float
    # The best answer so far, while the shared network is trained on one problem.
    _tuned: rounds.Answer | None = None
    _own_validation_limit: float | None = None

    def predict(self, problem: Problem, gap: float = _GAP) -> Bridge:
        """The bridge of a new problem, from a model trained on a family. No weight is changed.

        Args:
            problem: What to solve. Its graph, ends, costs and steps may all be new.
            gap: The network takes rounds until the objective is proven to be within this share
                of the optimum. If twelve are not enough, a `ConvergenceWarning` gives the figures.

        Example:
            >>> model = GSBoG()
            >>> Trainer(max_epochs=-1).fit(model, datamodule=ProblemDataModule(towns(300)))
            >>> bridge = model.predict(towns(1, seed=1)[0])
        """
        answer = self._answer(problem, gap := as_number("gap", gap, positive=True))
        self._warn_if_poor(answer, gap)
        return answer.bridge

    def validation_step(self, batch: Problem, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Logs the proven gap after as many rounds as training takes, so that runs compare."""
        answer = self._answer(batch, 0.0, rounds.TRAINED_ROUNDS)
        figures = {"val_gap": answer.gap, "val_terminal_tv": answer.terminal_tv}
        self.log_dict(figures, prog_bar=True, batch_size=1, sync_dist=True)

    def predict_step(self, batch: Problem, batch_idx: int, dataloader_idx: int = 0) -> Bridge:
        return self.predict(batch)

    def teardown(self, stage: str) -> None:
        if self._own_validation_limit is not None:
            self.trainer.limit_val_batches = self._own_validation_limit
            self._own_validation_limit = None

    def configure_optimizers(self) -> Any:
        if not self._is_shared:
            return super().configure_optimizers()
        return torch.optim.Adam(self.parameters(), SHARED_RATE * self.learning_rate, (0.9, 0.98))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self._is_shared:
            # Problems differ widely, and one must not undo what the others have taught.
            nn.utils.clip_grad_norm_(self.parameters(), _LONGEST_GRADIENT)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self._is_shared:
            if self._tuned is not None and self.global_step % _JUDGED_EVERY == 0:
                self._judge(self._tuned.bridge.problem)
            self.trainer.should_stop |= self._schedule.finished

    def on_fit_end(self) -> None:
        if not self._is_shared:
            super().on_fit_end()
        elif self._tuned is not None and self.global_rank == 0:
            self._warn_if_poor(self._judge(self._tuned.bridge.problem), _GAP)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if _MARK not in checkpoint["state_dict"]:
            self._refuse_if_shared()
            super().on_load_checkpoint(checkpoint)
        elif self._started is not None:
            raise ValueError(
                "The checkpoint is of a family, and this run is on one problem. Use `gsbog "
                "predict`, or GSBoG.load_from_checkpoint(path) and then predict or fit."
            )
        else:
            saved = checkpoint.get("hyper_parameters", {}).get("learning_rate", self.learning_rate)
            rescale_learning_rates(checkpoint, self.learning_rate / saved)

    @property
    def _is_shared(self) -> bool:
        return isinstance(getattr(self, "network", None), SharedNetwork)

    @property
    def _shared(self) -> SharedNetwork:
        network = getattr(self, "network", None)
        if not isinstance(network, SharedNetwork):
            raise ValueError(
                "This GSBoG has not been trained on a family, so it cannot predict or validate. "
                "Fit it on ProblemDataModule(problems) first. After fit(problem), call bridge()."
            )
        return network

    @property
    def _schedule(self) -> Schedule:
        if not self._is_shared:
            return super()._schedule
        default = _FAMILY_ITERATIONS if self._tuned is None else _TUNING_ITERATIONS
        budget = self._sizes.get("iterations", default)
        done = self._tuned is not None and self._tuned.gap <= _TUNED_GAP
        return Schedule(budget, iteration=budget if done else self.global_step)

    def _skip_validation(self) -> None:
        """For this fit. Lightning warns of an empty loader, and of a step without a loader."""
        if type(self).validation_step is Amortised.validation_step:
            self.teardown("fit")
            self._own_validation_limit = self.trainer.limit_val_batches
            self.trainer.limit_val_batches = 0

    def _share(self) -> None:
        """Put the shared network in place of any that belongs to one problem."""
        self._tuned = None
        if not self._is_shared:
            self._started = None
            self._modules.pop("time_embedding", None)
            sizes = {name: self._sizes[name] for name in ("hops", "rank") if name in self._sizes}
            self.network = SharedNetwork(next(iter(self._user_layers), None), **sizes)

    def _shared_step(self, batch: Any) -> Tensor:
        problems: Sequence[Problem] = batch if self._tuned is None else [self._tuned.bridge.problem]
        if not any(require_problem(problem).terms.convex for problem in problems):
            warnings.warn(
                "A batch has no cost that depends on the density, so it teaches the network "
                "nothing. Such problems need no training: use solve(problem).",
                stacklevel=2,
            )
        outcomes = [rounds.training_loss(self._shared, problem, self._tol) for problem in problems]
        losses, gaps = zip(*outcomes, strict=True)
        self.log("gap", gap := fmean(gaps), prog_bar=True, batch_size=len(gaps))
        self.log("lr_factor", self._schedule.lr_factor, batch_size=len(gaps))
        loss = torch.stack(losses).mean()
        # Only its gradient has a meaning, so it is given the value of the gap.
        return loss - loss.detach() + gap

    def _fit_shared(self, problem: Problem, trainer_options: dict[str, Any]) -> Bridge:
        """Go on training on one problem, and then take back the weights that serve all."""
        weights, self._tuned = copy.deepcopy(self.network.state_dict()), None
        try:
            train(self, problem, trainer_options)
            if self._tuned is None or self.trainer.interrupted:  # None, if processes were spawned
                self._warn_if_poor(self._judge(problem), _GAP)
        finally:
            self.network.load_state_dict(weights)
        return self._tuned_bridge()

    def _tuned_bridge(self) -> Bridge:
        if self._tuned is None:
            raise RuntimeError("This GSBoG was trained on a family. Call predict(problem).")
        return self._tuned.bridge

    def _judge(self, problem: Problem) -> rounds.Answer:
        """The best answer to `problem` that any of the weights so far have given."""
        best = (
            self._tuned
            if self._tuned is not None and self._tuned.bridge.problem is problem
            else None
        )
        if best is None or best.gap > _TUNED_GAP:
            answer = self._answer(problem, _TUNED_GAP)
            best = answer if best is None or answer.gap < best.gap else best
        self._tuned = best
        return best

    def _answer(
        self, problem: Problem, gap: float, most: int = rounds.MOST_ROUNDS
    ) -> rounds.Answer:
        network = self._shared
        was_training, edges = network.training, require_problem(problem).num_edges
        try:
            with threads_to_kernels(edges if network.own is None else torch.inf):
                return rounds.predict(network.eval(), problem, gap, self._tol, most)
        finally:
            network.train(was_training)

    def _warn_if_poor(self, answer: rounds.Answer, gap: float) -> None:
        faults, miss = [], answer.terminal_tv
        if not answer.gap <= gap:
            faults.append(
                f"its objective is {answer.objective:.5g}, and the optimum may be as low as "
                f"{answer.bound:.5g}, which leaves a gap above {gap:g}"
            )
        if not miss <= self._tol:
            faults.append(f"its terminal TV is {miss:.3g}, above tol={self._tol:g}")
        if faults:
            warnings.warn(
                f"The shared network's policy may be poor: {'; '.join(faults)}. Train it on "
                "problems more like this one, or use the exact solver.",
                ConvergenceWarning,
                stacklevel=3,
            )

    def _refuse_if_shared(self) -> None:
        if self._is_shared:
            raise ValueError(
                "These weights are of one problem, and are of no use to a family. Pass a "
                "checkpoint of a family, or start from a new GSBoG()."
            )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if prefix + _MARK not in state_dict:
            self._refuse_if_shared()
            return super()._load_from_state_dict(state_dict, prefix, *args)
        if (version := int(state_dict[prefix + _MARK])) != VERSION:
            raise ValueError(
                f"The shared network has format version {version}, and this release reads "
                f"version {VERSION}. Upgrade torch_gsbog."
            )
        if not self._user_layers and any(f"{prefix}network.own." in name for name in state_dict):
            raise ValueError("These weights are of your own layers. Pass those again, as network.")
        self._share()
        nn.Module._load_from_state_dict(self, state_dict, prefix, *args)
