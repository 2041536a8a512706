"""How much model and how many particles a problem gets, from its own properties."""

from typing import NamedTuple

from torch_gsbog.problem import Problem

# Moves that one population may weigh in an iteration, and when the policy is judged.
_TRAINING_MOVES, _JUDGING_MOVES = 2**19, 2**25
# Moves and parameters that a whole run may touch.
_RUN_WORK = 2**31
_SMALL_GRAPH, _HUGE_GRAPH = 2**11, 2**18


class Sizes(NamedTuple):
    particles: int
    judging_particles: int
    rank: int
    hops: int
    iterations: int


def default_sizes(problem: Problem) -> Sizes:
    nodes, steps, terms = problem.num_nodes, problem.steps, problem.terms
    moves_per_particle = steps * problem.walk.num_slots / nodes
    ends = [mass for mass in (problem.source, problem.target) if mass is not None]
    terminals = max(int(mass.count_nonzero()) for mass in ends)

    def affordable(moves: int, least: int, most: int) -> int:
        # Particles that share a node cost no more than one.
        if nodes * moves_per_particle <= moves:
            return most
        return min(max(int(moves / moves_per_particle), least), most)

    particles = affordable(_TRAINING_MOVES, max(256, terminals), 2**14)
    judging = affordable(_JUDGING_MOVES, max(2**15, 16 * terminals), 2**20)
    changes = any(table is not None and len(table) > 1 for table in (terms.node, terms.edge))
    rank = 8 if nodes > _HUGE_GRAPH else 32 if changes or nodes < _SMALL_GRAPH else 16
    work = min(particles, nodes) * moves_per_particle + nodes
    return Sizes(
        particles=particles,
        judging_particles=judging,
        rank=max(1, min(rank, steps - 1)),
        hops=1 if nodes > _HUGE_GRAPH else 2,
        iterations=min(max(int(_RUN_WORK / work), 200), 2000),
    )
