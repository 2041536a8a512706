"""Algorithm 1 apart from the network: both directions, their particles and their losses."""

import copy
from typing import Any

import torch
from scipy.sparse import csr_array
from torch import Tensor

from torch_gsbog.learn import distributed
from torch_gsbog.learn.density import prices
from torch_gsbog.learn.direction import Direction, in_both_directions
from torch_gsbog.learn.prior import walks
from torch_gsbog.learn.prior.columns import build_prior, flat_prior
from torch_gsbog.learn.sizes import Sizes
from torch_gsbog.learn.tolls import Tolls, mirror_tolls, with_room_for_tolls
from torch_gsbog.ops.cells import unite
from torch_gsbog.ops.losses import Batch, losses
from torch_gsbog.ops.segments import expand_rows
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import Problem

PolicyState = dict[str, list[Tensor]]

# Tolls move once in so many iterations, which gives the network time to answer.
_TOLL_PERIOD = 4
# Below this many moves in a population, a second thread costs more than it saves.
_WORTH_A_THREAD = 2**15
# A cell that holds more particles than this was reached by more than one draw.
_SEVERAL = 1.5


class Training:
    """The state of a run that is not in the network's weights."""

    @torch.no_grad()
    def __init__(self, problem: Problem, neighbours: csr_array, sizes: Sizes, prior: bool) -> None:
        self.problem, self.sizes = problem, sizes
        self.seed = int(torch.randint(2**40, ()))
        moves = problem.steps * problem.walk.num_slots * min(sizes.particles / problem.num_nodes, 1)
        self._threaded = moves > _WORTH_A_THREAD

        walk, self._known_prices = problem.walk, walks.typical_function_costs(problem)
        if self._known_prices is not None:
            walk = walks.with_node_costs(walk, self._known_prices)
        walk = walks.with_passing_obstacles_closed(walk, problem.source, problem.target)
        self.tolls = None if problem.flow_limit is None else Tolls(walk, problem.flow_limit)
        if self.tolls is not None:
            walk = with_room_for_tolls(walk)
        log_prob = problem.move_probabilities().log()

        def direction(walk: Walk, start: Tensor, end: Tensor | None) -> Direction:
            allowed = walk.node_cost_at(walk.steps) < torch.inf if end is None else end
            ends = allowed.nonzero().squeeze(1)
            if not prior:
                return Direction(walk, flat_prior(walk, ends), start, end, ends, sizes.rank)
            known = build_prior(walk, log_prob[walk.move], ends, neighbours, end is None)
            return Direction(walks.without_traps(walk, ends), known, start, end, ends, sizes.rank)

        source = problem.source.detach()
        target = None if problem.target is None else problem.target.detach()
        self.forward = direction(walk, source, target)
        if target is None:
            target = self.forward.roll_out(sizes.judging_particles, 0).arrived.double()
        self.backward = direction(walk.reverse(), target, source)

    @property
    def directions(self) -> tuple[Direction, Direction]:
        return self.forward, self.backward

    @property
    def _own_particles(self) -> int:
        return max(1, self.sizes.particles // distributed.world_size())

    @torch.no_grad()
    def roll_out(self, iteration: int, step_size: float) -> tuple[Batch, Batch]:
        """Draw both directions' particles, and move the scalings and tolls by what they show."""
        problem, particles = self.problem, self.sizes.particles
        seed = self.seed + 2 * (iteration * distributed.world_size() + distributed.own_rank())
        ahead, back = in_both_directions(
            lambda i: self.directions[i].roll_out(self._own_particles, seed + i), self._threaded
        )
        cells, ahead_mass, back_mass = unite(
            ahead.cells, ahead.mass, back.cells.reverse(), back.mass, problem.num_nodes
        )
        price = torch.zeros_like(ahead_mass)
        if problem.terms.depends_on_density:
            everyone = distributed.whole_population(ahead)
            density = ahead_mass if everyone is ahead else distributed.mass_at(cells, everyone)
            price = prices(problem, cells, density, everyone, self._known_prices)
        if self.tolls is not None and iteration % _TOLL_PERIOD == 0:
            self.tolls.update(self.forward, distributed.whole_population(ahead), step_size**0.5)
            mirror_tolls(self.forward.walk, self.backward.walk)
        for direction, population in zip(self.directions, (ahead, back), strict=True):
            arrived = distributed.mean_over_ranks(population.arrived[direction.ends])
            direction.match_ends(arrived, particles, step_size**0.5)
        if problem.target is None:
            self.backward.start_from(ahead.arrived.double())
        weight = (ahead_mass + back_mass) / 2
        return (
            Batch(cells, back_mass, weight, price),
            Batch(cells.reverse(), ahead_mass, weight, price),
        )

    def nodes_read(self, batch: Batch) -> Tensor:
        """The nodes whose potentials the losses read: those visited, and their neighbours."""
        needed = torch.zeros(self.problem.num_nodes, dtype=torch.bool, device=batch.price.device)
        needed[batch.cells.node] = True
        visited = needed.nonzero().squeeze(1)
        for direction in self.directions:
            needed[direction.walk.head[expand_rows(direction.walk.ptr, visited)[1]]] = True
        return needed.nonzero().squeeze(1)

    def adopt(self, nodes: Tensor | None, output: Tensor, basis: Tensor) -> list[Tensor]:
        """Write the network's output to the directions' tables, and return each one's part."""
        widths = [direction.coefficients.size(1) for direction in self.directions]
        parts = list(output.split(widths, dim=1))
        for direction, part, own_basis in zip(self.directions, parts, basis, strict=True):
            direction.coefficients[slice(None) if nodes is None else nodes] = part.detach()
            direction.basis.copy_(own_basis.detach())
        return parts

    def losses(
        self,
        batches: tuple[Batch, Batch],
        factors: Tensor,
        nodes: Tensor | None,
        output: Tensor,
        basis: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The loss of both directions, and their terms apart, [2, 3]."""
        parts, bases = self.adopt(nodes, output, basis), basis.unbind()
        rows = torch.arange(len(output), device=output.device) if nodes is None else nodes
        trusted = [self._trusted(factors, batch) for batch in batches]
        ahead, back = in_both_directions(
            lambda i: losses(
                self.directions[i].policy(), batches[i], trusted[i], rows, parts[i], bases[i]
            ),
            self._threaded,
        )
        return ahead[0] + back[0], torch.stack([ahead[1], back[1]])

    def _trusted(self, factors: Tensor, batch: Batch) -> Tensor:
        """The factors, with that of gIPF lowered as far as its particles travel alone.

        gIPF fits the moves that were drawn, and unlike TD it keeps their noise at the optimum.
        Where particles seldom share a cell, it would learn each one's path by heart.
        """
        mass = batch.other_mass
        together = mass[mass * self._own_particles > _SEVERAL].sum() / mass.sum()
        return torch.cat([factors[:1] * together**2, factors[1:]])

    def estimate_gap(self, forward: Direction) -> float:
        """The path loss of `forward`, on a population whose density is all but free of noise."""
        population = forward.roll_out(self.sizes.judging_particles, 0)
        cells, mass = population.cells, population.mass
        price = prices(self.problem, cells, mass, population, self._known_prices)
        no_rows = forward.ends[:0]
        unweighted = mass.new_zeros(3, dtype=torch.float64)
        _, terms = losses(
            forward.policy(),
            Batch(cells, torch.zeros_like(mass), mass, price),
            unweighted,
            no_rows,
            forward.coefficients[no_rows],
            forward.basis,
        )
        return terms[2].item()

    def policy_state(self) -> PolicyState:
        """A copy of the forward policy's state."""
        tolls = [] if self.tolls is None else self.tolls.state(self.forward.walk)
        return {"direction": self.forward.state(), "tolls": tolls}

    def forward_at(self, state: PolicyState) -> Direction:
        """The forward direction as it was, sharing nothing that training changes."""
        forward = copy.copy(self.forward)
        forward.restore(state["direction"])
        if self.tolls is not None:
            forward.walk = self.tolls.walk_with(forward.walk, state["tolls"])
        return forward

    def state(self) -> dict[str, Any]:
        return {
            "seed": self.seed,
            "forward": self.policy_state(),
            "backward": self.backward.state(),
            "backward_start": [self.backward.starts, self.backward.start_mass],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.seed, self.forward = state["seed"], self.forward_at(state["forward"])
        self.backward.restore(state["backward"])
        start = (tensor.to(self.forward.walk.device) for tensor in state["backward_start"])
        self.backward.starts, self.backward.start_mass = start
        if self.tolls is not None:
            mirror_tolls(self.forward.walk, self.backward.walk)
