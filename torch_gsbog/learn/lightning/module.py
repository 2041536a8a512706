"""`GSBoG`: the paper's method as a Lightning module."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_gsbog.bridge import Bridge
from torch_gsbog.checks import as_count, as_number
from torch_gsbog.learn import distributed
from torch_gsbog.learn.commodities import copies
from torch_gsbog.learn.continuous import euler_scheme, scheme_sizes
from torch_gsbog.learn.family.costs import require_priceable
from torch_gsbog.learn.lightning.amortised import Amortised
from torch_gsbog.learn.lightning.data import as_family, is_family, require_problem
from torch_gsbog.learn.lightning.trainer import require_supported, train
from torch_gsbog.learn.losses import all_three, ipf_loss, path_loss, td_loss
from torch_gsbog.learn.potential import protocol
from torch_gsbog.learn.potential.corridor import corridor
from torch_gsbog.learn.potential.network import PyramidNetwork, UserNetwork, node_features
from torch_gsbog.learn.potential.time_embedding import TimeEmbedding
from torch_gsbog.learn.prior.neighbours import undirected
from torch_gsbog.learn.rollouts import Rollouts
from torch_gsbog.learn.run import Run
from torch_gsbog.learn.sizes import Sizes, default_sizes
from torch_gsbog.learn.training import Batches, Output, Training
from torch_gsbog.ops.native import threads_to_kernels
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import Problem

_LOSSES = "ipf_loss", "td_loss", "path_loss"
_FOR_PARTICLES = "particles", "prior", "ipf_weight", "td_weight", "path_weight"
# Below this many nodes, finding the visited part costs more than running on all of them.
_LOCAL_FROM = 2**14


class GSBoG(Amortised):
    """Learns a bridge's forward and backward potentials from particles.

    Call `fit(problem)`. Or fit it on a `ProblemDataModule` under a `Trainer` of your own, and then
    call `bridge()`. It stops by itself once it has converged. The arguments that default to None
    are chosen from the problem.

    Fitted on a family of problems, it trains one shared network instead, and `predict` then
    answers problems that it has never seen.

    Args:
        network: PyG layers, called as `network(x, edge_index)`, in place of the built-in ones.
        potential: A module called as `potential(time, node)`, which gives Y and Ŷ in place of
            the whole network and its time embedding.
        td_weight: The weight λ_TD of the TD loss.
        ipf_weight: The weight of the gIPF loss.
        path_weight: The weight of the path loss, as a share of `td_weight`.
        prior: Whether the potentials start from hop distances. Without, long routes are not found.
        hops: Rounds of message passing on the graph itself; 0 turns all message passing off.
        rank: The size of the time embedding.
        particles: Particles in each direction and iteration, over all ranks together. By default
            the forward ones grow in number while they travel alone.
        learning_rate: The first rate for embeddings. Other weights get 3% of it, or 20% in
            a `potential`.
        iterations: The most iterations to take. Unlike the trainer's `max_steps`, which cuts a
            run off, it slows the run down in time.
        tol: The terminal total variation above which training ends with a warning.

    Example:
        >>> problem = Problem(city(size=8), "source", "target", "auto", costs=[Congestion(100)])
        >>> bridge = GSBoG().fit(problem)
    """

    def __init__(
        self,
        network: nn.Module | None = None,
        *,
        potential: nn.Module | None = None,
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
        if potential is not None:
            protocol.require_usable(potential, network=network, hops=hops, rank=rank)
        self.save_hyperparameters(ignore=["network", "potential"])
        self.potential = potential
        # In a list, the layers are not yet a child: they are saved once, inside the network.
        self._user_layers = [] if network is None else [network]
        td = as_number("td_weight", td_weight)
        path = td * as_number("path_weight", path_weight)
        self._factors = as_number("ipf_weight", ipf_weight), td, path
        self._prior = bool(prior)
        self._corridor: Tensor | None = None  # the nodes that have weights, unless all do
        given = {"hops": hops, "rank": rank, "particles": particles, "iterations": iterations}
        self._sizes = {
            name: as_count(name, value, least=0 if name == "hops" else 1)
            for name, value in given.items()
            if value is not None
        }
        self.learning_rate = as_number("learning_rate", learning_rate, positive=True)
        self._tol = as_number("tol", tol, positive=True)

    def fit(self, problem: Problem, **trainer_options: Any) -> Bridge:
        """Train afresh until converged, and return the bridge. Ctrl-C returns the best so far.

        A model that was trained on a family starts from what it knows, and keeps its weights.

        Args:
            problem: What to solve.
            trainer_options: Passed to the `Trainer`, and `ckpt_path` to its `fit`. By default
                nothing is written to disk.
        """
        if self._is_shared:
            return self._fit_shared(require_problem(problem), trainer_options)
        self._started, self._loaded = None, False
        # The user's own layers may be large enough to keep torch's threads busy.
        is_own = self._user_layers or self.potential is not None
        with threads_to_kernels(torch.inf if is_own else require_problem(problem).num_edges):
            train(self, require_problem(problem), trainer_options)
        spawned = self._run.problem is not problem
        if spawned:
            self._move_to(problem)
        if spawned or self.trainer.interrupted:
            self.on_fit_end()
        return self.bridge()

    def bridge(self) -> Bridge:
        """The best policy so far, with its boundary and multipliers calibrated.

        Training can go on.
        """
        return self._tuned_bridge() if self._is_shared else self._run.calibrated().bridge

    def setup(self, stage: str) -> None:
        require_supported(self.trainer)
        if stage != "fit":
            return
        datamodule = getattr(self.trainer, "datamodule", None)
        problem = getattr(datamodule, "problem", None)
        validation = getattr(datamodule, "validation", None)
        if is_family(problem):
            for name, given in {"problem": problem, "validation": validation or problem}.items():
                family = as_family(name, given)
                for one in family if isinstance(family, list | tuple) else [family[0]]:
                    require_priceable(one)
            self._require_shareable()
            self._share()
        elif self._is_shared:
            self._judge(require_problem(problem))
        elif validation is not None:
            raise ValueError(
                "validation is for a family. Pass a list of problems, or leave it out."
            )
        else:
            self._prepare(require_problem(problem))
        if validation is None:
            self._skip_validation()

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """One iteration of Algorithm 1, with both potentials moved by one optimiser step."""
        if self._is_shared:
            return self._shared_step(batch)
        training, schedule = self._run.training, self._run.schedule

        # Lines 4 and 6: forward rollouts from the source, and backward ones from the target.
        forward, backward = training.roll_out(schedule.iteration)

        # The cost f(x, p) at the forward density, and the boundary conditions of Eqs. 28 and 29.
        batches = training.price(forward, backward, schedule)
        training.match_ends(forward, backward, schedule)

        # Lines 5 and 7: gIPF + λ·TD, for Y on the backward particles and for Ŷ on the forward.
        potentials = training.adopt(self._potentials(batches))
        loss, logged, terms = self._losses(batches, potentials)

        self._end_iteration(terms, {"loss": loss, **logged}, batch_idx)
        return loss

    def loss_terms(self, rollouts: Rollouts, other: Rollouts) -> dict[str, Tensor]:
        """One direction's weighted losses, by name. Override it to add or replace one.

        It is called for the forward and then the backward direction, with the opposite one as
        `other`. All terms are summed for training, and each is logged under its name. A fused
        kernel stands in for this method unless it is overridden.

        Example:
            >>> class Gentle(GSBoG):
            ...     def loss_terms(self, rollouts, other):
            ...         return {"td_loss": 0.2 * td_loss(rollouts)}
        """
        ipf, td, path = self._run.training.trusted(self._factors, rollouts.other_mass)
        return {
            "ipf_loss": ipf * ipf_loss(rollouts),
            "td_loss": td * td_loss(rollouts),
            "path_loss": path * path_loss(rollouts),
        }

    def _require_shareable(self) -> None:
        if self.potential is not None or type(self).loss_terms is not GSBoG.loss_terms:
            raise ValueError(
                "A potential or loss_terms of your own works on the particles of one problem. For "
                "a family, leave it out. Layers of your own go in as network."
            )
        defaults = inspect.signature(GSBoG).parameters
        given = {name: self.hparams.get(name, defaults[name].default) for name in _FOR_PARTICLES}
        if unused := [name for name, value in given.items() if value != defaults[name].default]:
            warnings.warn(f"Training on a family has no use for {', '.join(unused)}.", stacklevel=2)

    def _losses(
        self, batches: Batches, potentials: Output
    ) -> tuple[Tensor, dict[str, Tensor], Tensor]:
        """The loss, its parts to log, and the three built-in ones by which progress is judged."""
        training = self._run.training
        if getattr(self.loss_terms, "__func__", None) is GSBoG.loss_terms:
            loss, terms = training.losses(batches, potentials, self._factors)
            return loss, dict(zip(_LOSSES, terms.sum(0), strict=True)), terms
        forward, backward = training.evaluate(batches, potentials)
        parts = _summed(self.loss_terms(forward, backward), self.loss_terms(backward, forward))
        with torch.no_grad():
            terms = torch.stack([all_three(forward), all_three(backward)])
        return torch.stack(list(parts.values())).sum(), parts, terms

    def _build(self, problem: Problem, sizes: Sizes | None = None, walk: Walk | None = None) -> Run:
        posed, problem = problem, euler_scheme(problem) if problem.continuous else problem
        built_in = self.potential is None and not self._user_layers and self._prior
        used = corridor(problem) if built_in and (sizes is None or sizes.in_corridor) else None
        default = scheme_sizes if posed.continuous else default_sizes
        sizes = (sizes or default(problem, used)).overridden(self._sizes)
        self._corridor = used
        if self.potential is not None:
            # Kernels read its values as coefficients on a time basis of one function a step.
            protocol.require_room(problem.steps, problem.source.numel())
            sizes = sizes._replace(rank=problem.steps)
        neighbours = undirected(copies(problem.walk, len(problem.commodities)))
        training = Training(problem, neighbours, sizes, self._prior, walk)
        if self.potential is None:
            x, width = node_features(problem.data, training.count), sum(training.widths)
            if used is not None:
                kept = used.cpu().numpy()
                neighbours, x = neighbours[kept][:, kept], None if x is None else x[used]
            self.network: Any = (
                UserNetwork(self._user_layers[0], neighbours, x, width)
                if self._user_layers
                else PyramidNetwork(neighbours, x, width, sizes.hops)
            )
            self.time_embedding = TimeEmbedding(problem.steps, sizes.rank)
        # Weights that must find the whole potential by themselves gain slowly, but for long.
        return Run(posed, training, self._tol, 1 if self.potential is None or self._prior else 4)

    @property
    def _is_local(self) -> bool:
        # Ranks visit different nodes, and NCCL cannot add sparse gradients.
        whole = self._user_layers or self.potential is not None or distributed.world_size() > 1
        return not whole and len(self.network.embeddings[0]) >= _LOCAL_FROM

    def _potentials(self, batches: Batches | None, rows: Tensor | None = None) -> Output:
        """Both potentials' factors, for the losses on `batches` or else the network's `rows`."""
        training, device = self._run.training, self._run.problem.walk.device
        if self.potential is not None:
            tables = protocol.tabulate(self.potential, training.cells_read(batches))
            return training.from_tables(tables)
        if batches is not None and self._is_local:
            read = training.nodes_read(batches)
            rows = (read if self._corridor is None else read[self._corridor]).nonzero().squeeze(1)
        output, nodes = self.network(None if rows is None else rows.to(self.device)), rows
        if self._corridor is not None:
            nodes = self._corridor if rows is None else self._corridor[rows]
        basis = self.time_embedding().to(device, torch.float32)
        return Output(nodes, output.to(device, torch.float32).split(training.widths, dim=1), basis)

    @torch.no_grad()
    def _refresh(self) -> None:
        parts: Sequence[Tensor | None] = [None]
        if self._is_local:
            size, device = len(self.network.embeddings[0]), self._run.problem.walk.device
            parts = torch.arange(size, device=device).split(2**17)
        for rows in parts:
            self._run.training.adopt(self._potentials(None, rows))

    def _before_judging(self) -> None:
        if self._is_local:
            # Messages have also changed nodes that no particle has come near.
            self._refresh()


def _summed(*directions: Mapping[str, Tensor]) -> dict[str, Tensor]:
    remedy = "Return a dict from names to finite scalar tensors."
    total: dict[str, Tensor] = {}
    for terms in directions:
        if not isinstance(terms, Mapping) or not terms:
            raise ValueError(f"loss_terms returned {terms!r:.60}. {remedy}")
        for name, term in terms.items():
            if not isinstance(term, Tensor) or term.dim() or not term.isfinite():
                raise ValueError(
                    f"loss_terms returned {term!r:.60} for {name!r}. {remedy} Potentials are −∞ "
                    "where the end is out of reach: leave those cells out."
                )
            total[name] = total.get(name, 0) + term.double()
    return total
