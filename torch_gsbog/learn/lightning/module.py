"""`GSBoG`: the paper's method as a Lightning module."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from torch_gsbog.bridge import Bridge
from torch_gsbog.bridge.storage_problem import unpack_problem
from torch_gsbog.errors import ConvergenceWarning
from torch_gsbog.learn import distributed
from torch_gsbog.learn.calibration import Calibrated, calibrate, unmet_tolerances
from torch_gsbog.learn.history import History
from torch_gsbog.learn.lightning import checkpoint as saving
from torch_gsbog.learn.lightning.data import require_problem
from torch_gsbog.learn.lightning.optimiser import RowAdam, clip_gradients
from torch_gsbog.learn.lightning.trainer import train
from torch_gsbog.learn.potential.network import PyramidNetwork, UserNetwork, node_features
from torch_gsbog.learn.potential.time_embedding import TimeEmbedding
from torch_gsbog.learn.prior.neighbours import undirected
from torch_gsbog.learn.schedule import Schedule
from torch_gsbog.learn.sizes import Sizes, default_sizes
from torch_gsbog.learn.training import Training
from torch_gsbog.problem import Problem
from torch_gsbog.problem.checks import as_count, as_number

# Weights that all nodes share move this much more slowly than a node's own embedding.
_SHARED_RATE = 0.03
# Below this many nodes, finding the visited part costs more than running on all of them.
_LOCAL_FROM = 2**14


class GSBoG(LightningModule):
    """Learns a bridge's forward and backward potentials from particles.

    `GSBoG().fit(problem)` is the short way. Under a `Trainer` of your own, fit it on a
    `ProblemDataModule` and then call `bridge()`. It stops by itself once it has converged.
    The arguments that default to None are chosen from the problem.

    Args:
        network: PyG layers, called as `network(x, edge_index)`, in place of the built-in ones.
        td_weight: The weight λ_TD of the TD loss.
        ipf_weight: The weight of the gIPF loss.
        path_weight: The weight of the path loss, as a share of `td_weight`.
        prior: Whether the potentials start from hop distances. Without, long routes are not found.
        hops: Rounds of message passing on the graph itself; 0 turns all message passing off.
        rank: The size of the time embedding.
        particles: Particles in each direction and iteration, over all ranks together.
        learning_rate: The first rate for node embeddings.
        iterations: The most iterations to take. Unlike the trainer's `max_steps`, which cuts a
            run off, it slows the run down in time.
        tol: The terminal total variation above which training ends with a warning.
    """

    def __init__(
        self,
        network: nn.Module | None = None,
        *,
        td_weight: float = 1.0,
        ipf_weight: float = 1.0,
        path_weight: float = 0.3,
        prior: bool = True,
        hops: int | None = None,
        rank: int | None = None,
        particles: int | None = None,
        learning_rate: float = 0.1,
        iterations: int | None = None,
        tol: float = 0.01,
    ) -> None:
        super().__init__()
        if network is not None and not isinstance(network, nn.Module):
            raise ValueError(f"network is {network!r:.80}. Pass a torch module, or None.")
        self.save_hyperparameters(ignore="network")
        # In a list, the layers are not yet a child: they are saved once, inside the network.
        self._user_layers = [] if network is None else [network]
        td = as_number("td_weight", td_weight)
        path = td * as_number("path_weight", path_weight)
        self._factors = as_number("ipf_weight", ipf_weight), td, path
        self._prior = bool(prior)
        given = {"hops": hops, "rank": rank, "particles": particles, "iterations": iterations}
        self._sizes = {
            name: as_count(name, value, least=0 if name == "hops" else 1)
            for name, value in given.items()
            if value is not None
        }
        self._rate = as_number("learning_rate", learning_rate, positive=True)
        self._tol = as_number("tol", tol, positive=True)
        self._training: Training | None = None
        self._calibrated: Calibrated | None = None

    def fit(self, problem: Problem, **trainer_options: Any) -> Bridge:
        """Train afresh until converged, and return the bridge. Ctrl-C returns the best so far.

        Args:
            problem: What to solve.
            trainer_options: Passed to the `Trainer`, and `ckpt_path` to its `fit`. By default
                nothing is written to disk.
        """
        self._training = None
        train(self, require_problem(problem), trainer_options)
        if self.trainer.interrupted:
            self._warn_unless_converged()
        return self.bridge()

    def bridge(self) -> Bridge:
        """The best policy so far, with its scalings and tolls calibrated. Training can go on."""
        return self._calibrate().bridge

    def setup(self, stage: str) -> None:
        datamodule = getattr(self.trainer, "datamodule", None)
        problem = require_problem(getattr(datamodule, "problem", None))
        if self._training is None or self._training.problem is not problem:
            self._build(problem, default_sizes(problem)._replace(**self._sizes))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        own = list(self.network.embeddings)
        shared = [p for p in self.parameters() if not any(p is table for table in own)]
        groups = [{"params": own, "lr": self._rate}]
        groups.append({"params": shared, "lr": _SHARED_RATE * self._rate})
        # Gradients below one particle's worth are noise, and must not be scaled up to full steps.
        return RowAdam(groups, betas=(0.8, 0.99), eps=0.1 / self._run.sizes.particles)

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
        if not self._schedule.finished:
            return None
        self.trainer.should_stop = True
        self._log_figures()
        return -1

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """One iteration of Algorithm 1, with both potentials moved by one optimiser step."""
        run, schedule = self._run, self._schedule
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = group.setdefault("initial_lr", group["lr"]) * schedule.lr_factor
        batches = run.roll_out(schedule.iteration, schedule.lr_factor)
        nodes = run.nodes_read(batches[0]) if self._is_local else None
        factors = run.problem.source.new_tensor(self._factors)
        loss, terms = run.losses(batches, factors, nodes, *self._evaluate(nodes))

        self._calibrated = None
        schedule.iteration += 1
        self._history.add(terms)
        if schedule.epoch_ended:
            self._close_epoch()
        # On a small graph, logging every iteration would take longer than training.
        due = (self.global_step + 1) % max(getattr(self.trainer, "log_every_n_steps", 1), 1) == 0
        if due or batch_idx == 0 or schedule.epoch_ended:
            ipf, td, path = terms.sum(0).tolist()
            self.log_dict({"loss": loss.item(), "ipf_loss": ipf, "td_loss": td, "path_loss": path})
            self._log_figures()
        return loss

    def on_train_end(self) -> None:
        self._warn_unless_converged()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[saving.KEY] = saving.pack(self._run, self._schedule, self._history)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint.get(saving.KEY, {})
        saving.require_readable(saved)
        problem = unpack_problem(saved["problem"])
        if self._training is None:
            self._build(problem, Sizes(**saved["sizes"]))
        saving.require_same_outline(problem, self._run.problem)
        self._run.restore(saved["training"])
        self._schedule = Schedule(**saved["schedule"] | {"budget": self._run.sizes.iterations})
        self._history, self._calibrated = History(**saved["record"]), None

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        state = super().state_dict(*args, **kwargs)
        if self._training is not None and saving.runs_in_spawned_process(self._trainer):
            self.on_save_checkpoint(state)
        return state

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        weights = dict(state_dict)
        if saving.KEY in weights:
            self.on_load_checkpoint({saving.KEY: weights.pop(saving.KEY)})
        return super().load_state_dict(weights, *args, **kwargs)

    @property
    def _run(self) -> Training:
        if self._training is None:
            raise RuntimeError("This GSBoG has no problem yet. Call fit(problem) first.")
        return self._training

    @property
    def _is_local(self) -> bool:
        # Ranks visit different nodes, and NCCL cannot add sparse gradients.
        whole = self._user_layers or distributed.world_size() > 1
        return not whole and self._run.problem.num_nodes >= _LOCAL_FROM

    def _build(self, problem: Problem, sizes: Sizes) -> None:
        neighbours, x = undirected(problem.walk), node_features(problem.data)
        self._training = run = Training(problem, neighbours, sizes, self._prior)
        width = sum(direction.coefficients.size(1) for direction in run.directions)
        self.network: PyramidNetwork | UserNetwork = (
            UserNetwork(self._user_layers[0], neighbours, x, width)
            if self._user_layers
            else PyramidNetwork(neighbours, x, width, sizes.hops)
        )
        self.time_embedding = TimeEmbedding(problem.steps, sizes.rank)
        self._schedule, self._history, self._calibrated = (
            Schedule(sizes.iterations),
            History(),
            None,
        )

    def _evaluate(self, nodes: Tensor | None) -> tuple[Tensor, Tensor]:
        """The coefficients of `nodes` and the time basis, where the kernels run."""
        device = self._run.problem.walk.device
        output = self.network(None if nodes is None else nodes.to(self.device))
        return output.to(device, torch.float32), self.time_embedding().to(device, torch.float32)

    @torch.no_grad()
    def _close_epoch(self) -> None:
        if self._is_local:
            # Messages have also changed nodes that no particle has come near.
            for nodes in torch.arange(self._run.problem.num_nodes).split(2**17):
                self._run.adopt(nodes, *self._evaluate(nodes))
        self._history.end_epoch(self._run, self._schedule)
        self.trainer.should_stop |= self._schedule.finished

    def _log_figures(self) -> None:
        self.log_dict(self._history.figures, prog_bar=True)

    @torch.no_grad()
    def _calibrate(self) -> Calibrated:
        run = self._run
        if self._calibrated is None:
            self._calibrated = calibrate(run, self._history.best or run.policy_state(), self._tol)
        return self._calibrated

    def _warn_unless_converged(self) -> None:
        faults = unmet_tolerances(self._run, self._calibrate(), self._history, self._tol)
        if faults and self.global_rank == 0:
            remedy = "more particles, a higher rank or solve()"
            if self._schedule.iteration >= self._schedule.budget or not self._schedule.finished:
                remedy = f"more iterations, {remedy}"
            warnings.warn(
                f"GSBoG has not converged after {self._schedule.iteration} iterations: "
                f"{'; '.join(faults)}. Try {remedy}.",
                ConvergenceWarning,
                stacklevel=2,
            )
