"""How much model and how many particles a problem gets, from its own properties."""

from typing import NamedTuple

from torch import Tensor

from torch_gsbog.learn.schedule import ITERATIONS_PER_EPOCH
from torch_gsbog.problem import Problem

# Moves that one population may weigh in an iteration, and when the policy is judged.
_TRAINING_MOVES, _JUDGING_MOVES = 2**19, 2**25
# Moves and parameters that a whole run may touch.
_RUN_WORK = 2**29
# The most to which the moves of an iteration may grow, and those of a run that keeps gaining.
_GROWN_MOVES, _LONG_RUN_WORK = 2**23, 7 * 2**29
_SMALL_GRAPH, _LARGE_GRAPH, _HUGE_GRAPH = 2**11, 2**14, 2**18
# Nodes × columns, which is memory, and visited cells × columns, which is time.
_COLUMN_ROWS, _COLUMN_TERMS = 2**22, 2**24
_SHARED_COLUMNS, _PARTICLES_PER_SHARING_TERMINAL = 16, 32


class Sizes(NamedTuple):
    """The defaults are what a checkpoint of version 1 was trained with."""

    particles: int
    judging_particles: int
    rank: int
    hops: int
    iterations: int
    most_particles: int = 0  # how far training may raise the two by itself
    most_iterations: int = 0
    in_corridor: bool = False  # whether the network leaves out nodes that no mass can use
    route_classes: bool = False  # whether the prior tells likely routes from unlikely ones

    @property
    def layout(self) -> tuple[bool, bool]:
        return self.in_corridor, self.route_classes

    def overridden(self, given: dict[str, int]) -> "Sizes":
        """What the user has set, training leaves alone."""
        return self._replace(**given)._replace(  # type: ignore[arg-type]
            most_particles=0 if "particles" in given else self.most_particles,
            most_iterations=0 if "iterations" in given else self.most_iterations,
        )


def default_sizes(problem: Problem, corridor: Tensor | None = None) -> Sizes:
    """`corridor` holds the nodes that get weights, unless all do."""
    nodes = problem.source.numel() if corridor is None else len(corridor)
    steps, terms = problem.steps, problem.terms
    moves_per_particle = steps * problem.walk.num_slots / problem.num_nodes
    ends = [mass for mass in (problem.source, problem.target) if mass is not None]
    terminals = max(int(mass.count_nonzero()) for mass in ends)

    def affordable(moves: int, least: int, most: int) -> int:
        # Particles that share a node cost no more than one.
        if nodes * moves_per_particle <= moves:
            return most
        return min(max(int(moves / moves_per_particle), least), most)

    # On a huge graph particles hardly meet, and each one brings new rows to train.
    thrift = 2 if nodes > _HUGE_GRAPH else 1
    particles = affordable(_TRAINING_MOVES // thrift, max(256 // thrift, terminals), 2**14)
    if column_count(problem.source.numel(), steps, terminals) < terminals:
        # The network alone tells apart terminals that share a column, so each needs its own crowd.
        enough = _PARTICLES_PER_SHARING_TERMINAL * terminals
        particles = max(particles, min(enough, affordable(4 * _TRAINING_MOVES, 0, 2**14)))
    judging = affordable(_JUDGING_MOVES, max(2**15, 16 * terminals), 2**20)
    changes = any(table is not None and len(table) > 1 for table in (terms.node, terms.edge))
    changes |= problem.rate.dim() == 2
    rank = 8 if nodes > _HUGE_GRAPH else 32 if changes or nodes < _SMALL_GRAPH else 16
    work = min(particles, nodes) * moves_per_particle + nodes
    # Where particles also make the prices, their noise counts twice.
    grown = _GROWN_MOVES * (2 if terms.depends_on_density else 1)
    most = affordable(grown, particles, max(particles, 2**14))
    return Sizes(
        particles=particles,
        judging_particles=judging,
        rank=max(1, min(rank, steps - 1)),
        hops=1 if nodes > _HUGE_GRAPH else 2,
        iterations=ITERATIONS_PER_EPOCH
        * min(max(int(_RUN_WORK / work / ITERATIONS_PER_EPOCH), 12), 80),
        most_particles=most,
        most_iterations=min(int(_LONG_RUN_WORK / (min(most, nodes) * moves_per_particle)), 2000),
        in_corridor=corridor is not None,
        route_classes=nodes >= _LARGE_GRAPH,
    )


def column_count(nodes: int, steps: int, terminals: int) -> int:
    """A column for each terminal if that is affordable; otherwise neighbours share a few."""
    affordable = min(_COLUMN_ROWS // nodes, _COLUMN_TERMS // (steps * min(nodes, 1024)))
    # Terminals that lie close together gain little from a column each, unless the walk is short.
    crowded = terminals > max(nodes // 8, affordable // 8)
    return terminals if terminals <= affordable and not crowded else _SHARED_COLUMNS
