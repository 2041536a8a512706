"""The two baselines of molecular kinetics: no control at all, and a bias by the committor."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from benchmarks.baselines.embedding import from_moves
from torch_gsbog import Bridge, Problem


def uncontrolled(problem: Problem) -> Bridge:
    """The reference process itself."""
    return from_moves(problem, problem.move_probabilities().numpy()[None])


def committor(problem: Problem) -> np.ndarray:
    """Each node's chance to reach a target before a source."""
    rates = sparse.csr_array(
        (problem.rate.numpy(), tuple(problem.data.edge_index.numpy())), (problem.num_nodes,) * 2
    )
    exits, arrived = rates.sum(axis=1), problem.target.numpy() > 0
    free = (problem.source.numpy() == 0) & ~arrived & (exits > 0)
    # The slight leak gives 0, not a singular system, where neither end can be reached.
    jumps = sparse.diags_array((1 - 1e-12) * free / np.where(free, exits, 1)) @ rates
    return spsolve((sparse.eye_array(len(free)) - jumps).tocsc(), arrived.astype(float)).clip(0, 1)


def committor_guided(
    problem: Problem, power: float = 1.0, floor: float = 1e-6, speed: float = 1.0
) -> Bridge:
    """Doob's transform of the reference step by h = (committor + floor) ** power.

    `speed` multiplies the rates first. The paper takes a whole lag time in each step, which is a
    speed of τ / Δt.
    """
    tail, head = problem.data.edge_index.numpy()
    hop = speed * problem.dt * problem.rate.numpy()
    stay = (1 - np.bincount(tail, hop, problem.num_nodes)).clip(min=0)
    weights, nodes = np.append(hop, stay), np.arange(problem.num_nodes)
    tail, h = np.append(tail, nodes), (committor(problem) + floor)[np.append(head, nodes)]
    # Relative to each node's best move, a high power cannot underflow them all.
    h, best = h * (weights > 0), np.full(len(nodes), 1e-300)
    np.maximum.at(best, tail, h)
    return from_moves(problem, (weights * (h / best[tail]) ** power)[None])
