"""Algorithm 1 apart from the network: both directions, their particles and their losses."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from scipy.sparse import csr_array
from torch import Tensor

from torch_gsbog.bridge import Bridge
from torch_gsbog.learn import distributed
from torch_gsbog.learn.commodities import copies, split
from torch_gsbog.learn.density import RunningDensity, share_alone
from torch_gsbog.learn.direction import Direction, in_both_directions
from torch_gsbog.learn.losses import weighted_losses, with_gradients
from torch_gsbog.learn.multipliers import Misfit, Multipliers
from torch_gsbog.learn.prior import walks
from torch_gsbog.learn.prior.columns import build_prior, flat_prior
from torch_gsbog.learn.rollouts import Rollouts, evaluate, reach_of
from torch_gsbog.learn.schedule import Schedule
from torch_gsbog.learn.sizes import Sizes
from torch_gsbog.learn.usage import Usages, follows_density, prices
from torch_gsbog.ops.cells import unite
from torch_gsbog.ops.losses import Batch
from torch_gsbog.ops.push import Population
from torch_gsbog.ops.segments import expand_rows
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import Problem

PolicyState = dict[str, Any]
Batches = tuple[Batch, Batch]

# Multipliers move once in so many iterations, which gives the network time to answer.
_MULTIPLIER_PERIOD = 4
# Below this many moves in a population, a second thread costs more than it saves.
_WORTH_A_THREAD = 2**15
# More particles are worth their price while this share of the mass travels alone.
_LONELY = 0.5
# A population that has grown by this factor follows thin routes.
_MANYFOLD = 16
# At a higher rate the policy moves so fast that prices which lag behind it would make it swing.
_CALM = 0.5


class Output(NamedTuple):
    """What the weights give: the learned factors of both directions' potentials."""

    nodes: Tensor | None  # whose rows the coefficients are; None for all
    coefficients: Sequence[Tensor]
    basis: Tensor  # [2, steps, rank]


class Training:
    """The state of a run that is not in the network's weights."""

    @torch.no_grad()
    def __init__(
        self, problem: Problem, neighbours: csr_array, sizes: Sizes, prior: bool, walk: Walk | None
    ) -> None:
        """`walk` stands in for the problem's, with whatever is known of its functions."""
        self.problem, self.sizes = problem, sizes
        self.seed = int(torch.randint(2**40, ()))
        self._density = RunningDensity()
        self.count = len(problem.commodities)
        self.own_walk = copies(problem.walk, self.count)
        share = min(sizes.particles / self.own_walk.num_nodes, 1)
        self._threaded = problem.steps * self.own_walk.num_slots * share > _WORTH_A_THREAD

        self._known_prices = walks.typical_function_costs(problem)
        if walk is None and self._known_prices is not None:
            walk = walks.with_node_costs(problem.walk, self._known_prices)
        self.fixed_walk = walk = problem.walk if walk is None else walk
        source = problem.source.detach().flatten()
        self.target = target = None if problem.target is None else problem.target.detach().flatten()
        walk = self.own_walk if walk is problem.walk else copies(walk, self.count)
        walk = walks.with_passing_obstacles_closed(walk, source, target)
        log_prob = self.log_reference()

        def direction(walk: Walk, start: Tensor, end: Tensor | None) -> Direction:
            allowed = walk.node_cost_at(walk.steps) < torch.inf if end is None else end
            ends = allowed.nonzero().squeeze(1)
            if not prior:
                return Direction(walk, flat_prior(walk, ends), start, end, ends, sizes.rank)
            known = build_prior(
                walk, log_prob[:, walk.move], ends, neighbours, end is None, sizes.route_classes
            )
            return Direction(walks.without_traps(walk, ends), known, start, end, ends, sizes.rank)

        self.multipliers, self.misfit = Multipliers(problem), Misfit()
        self.forward = direction(walk, source, target)
        if target is None and prior:
            self.multipliers.balance_end(self.forward.guess_arrivals)
        self.forward.charge(self.multipliers)
        if target is None:
            target = self.forward.roll_out(sizes.judging_particles, 0).arrived.double()
        self.backward = direction(walk.reverse(), target, source)
        self.backward.charge(self.multipliers, backward=True)

        # In a small world the mass is soon everywhere, and no number in reach would meet.
        hopeless = self.forward.prior.is_small_world and walk.num_nodes > sizes.most_particles
        self._most = sizes.particles if hopeless else max(sizes.particles, sizes.most_particles)
        # Only the forward population grows: it makes the density, and its policy is the bridge.
        self.particles = sizes.particles

    def log_reference(self) -> Tensor:
        """The reference's log probability of each move, in every commodity's copy.

        Its shape is [1 or steps, moves].
        """
        log_prob = self.problem.move_probabilities().detach().log()
        parts = log_prob.tensor_split([self.problem.num_edges], dim=-1)
        return torch.cat([part.repeat(1, self.count) for part in parts], dim=1)

    def bridge(self, forward: Direction, multipliers: Multipliers) -> Bridge:
        policy = split(self.problem, forward.policy())
        return Bridge(self.problem, policy, multipliers=multipliers.for_bridge())

    def __deepcopy__(self, memo: dict[int, Any]) -> "Training":
        # The problem never changes, and may hold tensors with gradients, which cannot be copied.
        memo[id(self.problem)] = self.problem
        twin = memo[id(self)] = copy.copy(self)
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    @property
    def directions(self) -> tuple[Direction, Direction]:
        return self.forward, self.backward

    @property
    def widths(self) -> list[int]:
        """How many coefficients a node has in each direction."""
        return [direction.coefficients.size(1) for direction in self.directions]

    @property
    def _own_particles(self) -> list[int]:
        """This rank's, in each direction."""
        ranks = distributed.world_size()
        return [max(1, count // ranks) for count in (self.particles, self.sizes.particles)]

    @property
    def has_grown(self) -> bool:
        """Whether the forward population had to grow manyfold, which tells of thin routes."""
        return self.particles >= _MANYFOLD * self.sizes.particles

    def wants_particles(self) -> bool:
        """Whether the forward particles seldom meet, and there is room for more."""
        if self.particles >= self._most:
            return False
        return share_alone(self.forward.roll_out(self.particles, 0).mass, self.particles) > _LONELY

    def add_particles(self) -> None:
        self.particles = min(2 * self.particles, self._most)

    @torch.no_grad()
    def roll_out(self, iteration: int) -> tuple[Population, Population]:
        """This rank's forward and backward particles."""
        seed = self.seed + 2 * (iteration * distributed.world_size() + distributed.own_rank())
        return in_both_directions(
            lambda i: self.directions[i].roll_out(self._own_particles[i], seed + i), self._threaded
        )

    @torch.no_grad()
    def price(self, ahead: Population, back: Population, schedule: Schedule) -> Batches:
        """The cells of both directions, priced by the forward particles of all ranks."""
        problem = self.problem
        cells, ahead_mass, back_mass = unite(
            ahead.cells, ahead.mass, back.cells.reverse(), back.mass, len(ahead.arrived)
        )
        price = torch.zeros_like(ahead_mass)
        follows = problem.terms.functions or any(map(follows_density, problem.terms.convex))
        due = self.multipliers and schedule.iteration % _MULTIPLIER_PERIOD == 0
        everyone = distributed.whole_population(ahead) if follows or due else ahead
        if follows:
            crowd = everyone
            if schedule.lr_factor <= _CALM:
                crowd = self._density.observe(everyone, self.particles)
            else:
                self._density = RunningDensity()
            density = ahead_mass if crowd is ahead else distributed.mass_at(cells, crowd)
            price = prices(problem, cells, density, crowd, self._known_prices)
        if due:
            usages = Usages(problem, self.forward.policy(), everyone)
            self.misfit = self.multipliers.update(usages, schedule.step_size, self.particles)
            self._charge()
        weight = back_mass.lerp(
            ahead_mass, self.particles / (self.particles + self.sizes.particles)
        )
        return (
            Batch(cells, back_mass, weight, price),
            Batch(cells.reverse(), ahead_mass, weight, price),
        )

    @torch.no_grad()
    def match_ends(self, ahead: Population, back: Population, schedule: Schedule) -> None:
        """Move each direction's scalings by the mass that has arrived."""
        counts = self.particles, self.sizes.particles
        for direction, population, count in zip(
            self.directions, (ahead, back), counts, strict=True
        ):
            arrived = distributed.mean_over_ranks(population.arrived[direction.ends])
            direction.match_ends(arrived, count, schedule.step_size)
        if self.problem.target is None:
            self.backward.start_from(ahead.arrived.double())

    def nodes_read(self, batches: Batches) -> Tensor:
        """The nodes whose potentials the losses read, bool [N]: those visited, and neighbours."""
        needed = torch.zeros_like(self.forward.walk.ptr[1:], dtype=torch.bool)
        needed[batches[0].cells.node] = True
        visited = needed.nonzero().squeeze(1)
        for direction in self.directions:
            needed[direction.walk.head[expand_rows(direction.walk.ptr, visited)[1]]] = True
        return needed

    def cells_read(self, batches: Batches | None) -> Tensor:
        """The same by level, bool [steps + 1, N]."""
        walk = self.forward.walk
        read = walk.ptr.new_zeros(walk.steps + 1, walk.num_nodes, dtype=torch.bool)
        if batches is not None:
            ahead, back = reach_of(walk, batches[0]), reach_of(self.backward.walk, batches[1])
            read[ahead.level, ahead.node] = read[walk.steps - back.level, back.node] = True
        return read

    def from_tables(self, tables: Sequence[Tensor]) -> Output:
        """The factors that add these tables, [N, steps] each, to the prior."""
        steps, pairs = self.problem.steps, zip(tables, self.widths, strict=True)
        padded = [torch.nn.functional.pad(table, (0, width - steps)) for table, width in pairs]
        return Output(None, padded, torch.eye(steps).to(tables[0]).expand(2, -1, -1))

    def adopt(self, output: Output) -> Output:
        """Write the output to the directions' tables, which the kernels read."""
        rows, terms = slice(None) if output.nodes is None else output.nodes, self.problem.terms
        for direction, part, basis in zip(self.directions, *output[1:], strict=True):
            direction.adopt(
                rows, part.detach(), basis.detach(), not (terms.convex or terms.functions)
            )
        return output

    def evaluate(self, batches: Batches, output: Output) -> list[Rollouts]:
        """What a loss in plain PyTorch takes, differentiable in the adopted `output`."""
        rows, parts = self._rows(output), zip(self.directions, *output[1:], strict=True)
        policies = [with_gradients(own.policy(), rows, *factors) for own, *factors in parts]
        return [evaluate(policies[i], batches[i], batches[1 - i].other_mass) for i in range(2)]

    def losses(
        self, batches: Batches, output: Output, factors: Sequence[float]
    ) -> tuple[Tensor, Tensor]:
        """The built-in loss of both directions, and their terms apart, [2, 3]."""
        rows, parts, bases = self._rows(output), output.coefficients, output.basis.unbind()
        trusted = [self.trusted(factors, batch.other_mass) for batch in batches]
        ahead, back = in_both_directions(
            lambda i: weighted_losses(
                self.directions[i].policy(), batches[i], trusted[i], rows, parts[i], bases[i]
            ),
            self._threaded,
        )
        return ahead[0] + back[0], torch.stack([ahead[1], back[1]])

    def _rows(self, output: Output) -> Tensor:
        if output.nodes is not None:
            return output.nodes
        return torch.arange(len(output.coefficients[0]), device=output.basis.device)

    def trusted(self, factors: Sequence[float], mass: Tensor) -> Tensor:
        """The factors, with that of gIPF lowered as far as its particles travel alone.

        gIPF fits the moves that were drawn, and unlike TD it keeps their noise at the optimum.
        Where particles seldom share a cell, it would learn each one's path by heart.
        """
        trusted = mass.new_tensor(factors, dtype=torch.float64)
        trusted[0] *= (1 - share_alone(mass, self._own_particles[1])) ** 2
        return trusted

    def own_losses(self, forward: Direction, population: Population) -> list[float]:
        """gIPF, TD and the path loss of a forward policy on its own particles alone."""
        cells, mass, no_rows = population.cells, population.mass, forward.ends[:0]
        price = prices(self.problem, cells, mass, population, self._known_prices)
        _, terms = weighted_losses(
            forward.policy(),
            Batch(cells, mass, mass, price),
            mass.new_zeros(3, dtype=torch.float64),
            no_rows,
            forward.coefficients[no_rows],
            forward.basis,
        )
        return terms.tolist()

    def policy_state(self) -> PolicyState:
        """A copy of the forward policy's state."""
        return {"direction": self.forward.state(), "multipliers": self.multipliers.state()}

    def forward_at(self, state: PolicyState) -> tuple[Direction, Multipliers]:
        """The forward direction as it was, sharing nothing that training changes."""
        forward, multipliers = self.forward.twin(), Multipliers(self.problem)
        forward.restore(state["direction"])
        multipliers.restore(state["multipliers"])
        forward.charge(multipliers)
        return forward, multipliers

    def state(self) -> dict[str, Any]:
        return {
            "seed": self.seed,
            "misfit": list(self.misfit),
            "particles": self.particles,
            "density": self._density.state,
            "forward": self.policy_state(),
            "backward": self.backward.state(),
            "backward_start": [self.backward.starts, self.backward.start_mass],
        }

    def restore(self, state: dict[str, Any]) -> None:
        saved = [state["forward"]["direction"][0].size(1), state["backward"][0].size(1)]
        if saved != self.widths:
            raise ValueError(
                f"The saved potentials have {saved} coefficients a node, and these {self.widths}. "
                "Use the same rank, prior and potential, and the same fixed costs."
            )
        self.seed, self.misfit = state["seed"], Misfit(*state["misfit"])
        self.particles = min(max(state["particles"], self.sizes.particles), self._most)
        self._density = RunningDensity(state["density"])
        self.forward, self.multipliers = self.forward_at(state["forward"])
        self.backward.restore(state["backward"])
        start = (tensor.to(self.forward.walk.device) for tensor in state["backward_start"])
        self.backward.starts, self.backward.start_mass = start
        self._charge()

    def _charge(self) -> None:
        self.forward.charge(self.multipliers)
        self.backward.charge(self.multipliers, backward=True)
