"""Attraction flow: at each step, mass runs down the potential of its distance from the target."""

import numpy as np

from benchmarks.baselines.embedding import from_feedback
from benchmarks.baselines.undirected import Undirected, factorise
from torch_gsbog import Bridge, Problem


def attraction_flow(problem: Problem, gain: float = 1.0, sharpness: float = 1.0) -> Bridge:
    """Solve L·φ = marginal − target, and send mass along the drops of φ.

    Args:
        problem: Its graph, marginals and steps are used.
        gain: A node sends this multiple of the current that leaves it, or all that it holds.
        sharpness: It shares that among its edges by this power of their currents. The paper's
            rule is 1; higher powers take straighter routes.
    """
    graph, target = Undirected(problem), problem.target.numpy()
    poisson, tail = factorise(graph.grounded_laplacian(graph.weight)), graph.tail

    def flow(step: int, mass: np.ndarray) -> np.ndarray:
        current = graph.on_edges(-graph.weight * (graph.gradient @ poisson(mass - target)))
        leaving = np.bincount(tail, current, len(mass))
        preference = (current / leaving[tail].clip(min=1e-300)) ** sharpness
        total = np.bincount(tail, preference, len(mass)).clip(min=1e-300)
        return preference * (np.minimum(gain * leaving, mass) / total)[tail]

    return from_feedback(problem, flow)
