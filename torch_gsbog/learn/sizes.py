"""How much model and how many particles a problem gets, from its own properties."""

from typing import NamedTuple

from torch_gsbog.problem import Problem

# Moves that one population may weigh in an iteration, and when the policy is judged.
_TRAINING_MOVES, _JUDGING_MOVES = 2**19, 2**25
# Moves and parameters that a whole run may touch.
_RUN_WORK = 2**29
_SMALL_GRAPH, _HUGE_GRAPH = 2**11, 2**18
# Nodes × columns, which is memory, and visited cells × columns, which is time.
_COLUMN_ROWS, _COLUMN_TERMS = 2**22, 2**24
_SHARED_COLUMNS, _PARTICLES_PER_SHARING_TERMINAL = 16, 32


class Sizes(NamedTuple):
    particles: int
    judging_particles: int
    rank: int
    hops: int
    iterations: int


def default_sizes(problem: Problem) -> Sizes:
    nodes, steps, terms = problem.source.numel(), problem.steps, problem.terms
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
    if column_count(nodes, steps, terminals) < terminals:
        # The network alone tells apart terminals that share a column, so each needs its own crowd.
        enough = _PARTICLES_PER_SHARING_TERMINAL * terminals
        particles = max(particles, min(enough, affordable(4 * _TRAINING_MOVES, 0, 2**14)))
    judging = affordable(_JUDGING_MOVES, max(2**15, 16 * terminals), 2**20)
    changes = any(table is not None and len(table) > 1 for table in (terms.node, terms.edge))
    changes |= problem.rate.dim() == 2
    rank = 8 if nodes > _HUGE_GRAPH else 32 if changes or nodes < _SMALL_GRAPH else 16
    work = min(particles, nodes) * moves_per_particle + nodes
    return Sizes(
        particles=particles,
        judging_particles=judging,
        rank=max(1, min(rank, steps - 1)),
        hops=1 if nodes > _HUGE_GRAPH else 2,
        iterations=min(max(int(_RUN_WORK / work), 300), 2000),
    )


def column_count(nodes: int, steps: int, terminals: int) -> int:
    """A column for each terminal if that is affordable; otherwise neighbours share a few."""
    affordable = min(_COLUMN_ROWS // nodes, _COLUMN_TERMS // (steps * min(nodes, 1024)))
    # Terminals that lie close together gain little from a column each, unless the walk is short.
    crowded = terminals > max(nodes // 8, affordable // 8)
    return terminals if terminals <= affordable and not crowded else _SHARED_COLUMNS
