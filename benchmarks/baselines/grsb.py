"""GrSB: the dynamical Schrödinger bridge on graphs of Chow, Li, Mou and Zhou.

With the drift written as a flux m, their problem is convex:

    minimise ∫ Σ m² / (2 w θ) + (β² / 2) Σ w θ (∇ log ρ)² dt    where ρ̇ + div m = 0,

over edges of weight w and mean density θ. Its optimality conditions are their Hamiltonian
boundary-value problem, which is solved here by Newton's method, on all instants at once.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from benchmarks.baselines.embedding import from_feedback, within_mass
from benchmarks.baselines.undirected import Undirected, factorise
from torch_gsbog import Bridge, ConvergenceError, Problem

# The equations need mass everywhere, so this share is spread evenly at both ends.
BACKGROUND = 1e-3
# Newton's system is singular in the constants. Tying them this loosely leaves its step alone.
SLACK = 1e-8


class Path(NamedTuple):
    density: np.ndarray  # [intervals + 1, N]
    potential: np.ndarray  # [intervals, N]
    flux: np.ndarray  # [intervals, pairs]: the mass that crosses in each interval
    action: float


def grsb(problem: Problem, beta: float = 1.0, intervals: int = 4, speed: float = 1.0) -> Bridge:
    """Solve with noise level `beta` on a grid of `intervals`, and play the flux at this `speed`."""
    return embed(problem, _latest_path(problem, beta, intervals), speed)


@lru_cache(maxsize=1)
def _latest_path(problem: Problem, beta: float, intervals: int) -> Path:
    """A search over the speed solves only once."""
    return solve_path(problem, beta, intervals)


def solve_path(
    problem: Problem, beta: float, intervals: int, tol: float = 0.1, iterations: int = 100
) -> Path:
    """The optimal densities, to within a share `tol` of the action."""
    graph = Undirected(problem)
    ends = [problem.source.numpy(), problem.target.numpy()]
    first, last = ((1 - BACKGROUND) * end + BACKGROUND / len(end) for end in ends)
    # Start well inside the simplex: spread out, then gather.
    time = np.linspace(0, 1, intervals + 1)[:, None]
    spread = 2 * time * (1 - time)
    even = (np.bincount(graph.component, first) / np.bincount(graph.component))[graph.component]
    path = _evaluate(graph, (1 - spread) * ((1 - time) * first + time * last) + spread * even, beta)
    # Away from the routes the densities tend to 0, where Newton's method alone crawls. A log
    # barrier holds them up, and `excess` bounds what it adds to the action.
    excess = path.action

    def merit(path: Path) -> float:
        return path.action - excess * np.log(path.density[1:-1]).mean()

    for _ in range(iterations):
        change, decrease = _newton_step(graph, path, beta, excess / path.density[1:-1].size)
        for length in 0.5 ** np.arange(20):
            trial = _evaluate(graph, _moved(graph, path.density, length * change), beta)
            if merit(trial) < merit(path):
                path = trial
                break
        if decrease < excess:
            if excess <= tol * path.action:
                return path
            excess /= 4
    raise ConvergenceError(f"GrSB did not converge in {iterations} Newton steps.")


def embed(problem: Problem, path: Path, speed: float = 1.0) -> Bridge:
    """A policy that plays the path's flux `speed` times as fast as the horizon asks.

    A particle hops once a step, which the continuous flux ignores. What a node cannot send yet
    is therefore owed, and sent as soon as the mass is there.
    """
    graph, intervals = Undirected(problem), len(path.flux)
    played = (
        np.linspace(0, speed * intervals, problem.steps + 1)[:, None] - range(intervals)
    ).clip(0, 1)
    owed = np.zeros(len(graph.weight))

    def flow(step: int, mass: np.ndarray) -> np.ndarray:
        owed[:] += (played[step + 1] - played[step]) @ path.flux
        sent = within_mass(graph.on_edges(owed), graph.tail, mass)
        owed[:] -= np.bincount(graph.pair, graph.sign * sent)
        return sent

    return from_feedback(problem, flow)


def _evaluate(graph: Undirected, density: np.ndarray, beta: float) -> Path:
    """The cheapest flux that yields these densities, and their action."""
    length = 1 / (len(density) - 1)
    changes = np.diff(density, axis=0)
    mobility = length * graph.weight * (graph.mean @ (density[1:] + density[:-1]).T).T / 2
    solvers = (factorise(graph.grounded_laplacian(weight)) for weight in mobility)
    potential = np.stack([solve(change) for solve, change in zip(solvers, changes, strict=True)])
    inner = density[1:-1].T
    fisher = graph.weight @ ((graph.mean @ inner) * (graph.gradient @ np.log(inner)) ** 2)
    action = ((potential * changes).sum() + length * beta**2 * fisher.sum()) / 2
    return Path(density, potential, mobility * (graph.gradient @ potential.T).T, action)


def _newton_step(
    graph: Undirected, path: Path, beta: float, barrier: float
) -> tuple[np.ndarray, float]:
    """The relative change of the inner densities, and the rate at which it lowers the action.

    The unknowns alternate in time, potential and density, so the system is block tridiagonal.
    """
    intervals, nodes = path.potential.shape
    length, identity = 1 / intervals, sparse.eye_array(nodes)
    noise = length * beta**2 / 2 * graph.weight
    slopes = (graph.gradient @ path.potential.T).T
    blocks = np.full((2 * intervals - 1,) * 2, None)
    gradient = np.zeros((2 * intervals - 1, nodes))
    for k, slope in enumerate(slopes):
        theta = graph.mean @ (path.density[k] + path.density[k + 1]) / 2
        blocks[2 * k, 2 * k] = -graph.grounded_laplacian(length * graph.weight * theta, SLACK)
        drift = (
            graph.gradient.T @ sparse.diags_array(length / 2 * graph.weight * slope) @ graph.mean
        )
        energy = graph.mean.T @ (length / 4 * graph.weight * slope**2)
        for side, level in ((-1, k), (1, k + 1)):
            if 0 < level < intervals:
                density, row = path.density[level], 2 * k + side
                blocks[2 * k, row] = (side * identity - drift) @ sparse.diags_array(density)
                blocks[row, 2 * k] = blocks[2 * k, row].T
                gradient[row] += density * (side * path.potential[k] - energy)
    for level, density in enumerate(path.density[1:-1]):
        row, theta = 2 * level + 1, graph.mean @ density
        ratio = graph.gradient @ np.log(density)
        gradient[row] += density * (graph.mean.T @ (noise * ratio**2))
        gradient[row] += graph.gradient.T @ (2 * noise * theta * ratio) - barrier
        curvature = noise * (2 * theta + ratio * (graph.gradient @ density))
        blocks[row, row] = graph.laplacian(curvature) + barrier * identity
    step = factorise(sparse.block_array(blocks))(-gradient.ravel()).reshape(gradient.shape)
    return step[1::2], -(step * gradient).sum()


def _moved(graph: Undirected, density: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Densities shrink along a curve that stays positive, and each component keeps its mass."""
    inner = density[1:-1] * np.where(change > 0, 1 + change, 1 / (1 + abs(change)))
    mass = np.bincount(graph.component, density[0])
    inner = [row * (mass / np.bincount(graph.component, row))[graph.component] for row in inner]
    return np.stack([density[0], *inner, density[-1]])
