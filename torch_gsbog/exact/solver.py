"""`solve`: the optimal bridge, or an error that says why not."""

from contextlib import closing

import torch
from torch import Tensor

from torch_gsbog.bridge import Bridge
from torch_gsbog.bridge.continuous.bridge import ContinuousBridge
from torch_gsbog.bridge.push import arrivals
from torch_gsbog.checks import as_count, as_number
from torch_gsbog.errors import ConvergenceError
from torch_gsbog.exact.gradients.autograd import Gradients
from torch_gsbog.exact.methods import optimal_policy
from torch_gsbog.exact.progress import Progress
from torch_gsbog.exact.warm_start import starting_point
from torch_gsbog.metrics import total_variation
from torch_gsbog.ops.native import threads_to_kernels
from torch_gsbog.problem import Problem


def solve(
    problem: Problem,
    tol: float = 1e-6,
    max_iterations: int = 1000,
    progress: bool = True,
    *,
    start: Bridge | None = None,
) -> Bridge:
    """The optimal bridge, whose objective, marginals, flows and coupling are differentiable.

    Example:
        >>> from torch_geometric.data import Data
        >>> data = Data(edge_index=torch.tensor([[0, 0], [1, 1]]), num_nodes=2)
        >>> solve(Problem(data, {0: 1}, {1: 1}, steps=1)).edge_flow().tolist()
        [0.5, 0.5]

    Args:
        problem: What to solve.
        tol: A bound on three errors: the terminal total variation; the share by which the prices
            paid differ from those that the usage implies; and the share by which a usage
            exceeds its limit, or falls short of it where there is a toll.
        max_iterations: When to give up.
        progress: Whether a solve that takes more than two seconds says how far it has come.
        start: The bridge of a similar problem, with the same graph and steps, to start from.

    Raises:
        InfeasibleError: If the limits cannot be met.
        ConvergenceError: If the error stays above `tol`. It carries the best bridge found.
    """
    if not isinstance(problem, Problem):
        raise ValueError(f"problem is {problem!r:.80}. Pass a torch_gsbog.Problem.")
    tol = as_number("tol", tol, positive=True)
    effort = Progress(tol, as_count("max_iterations", max_iterations), progress)
    problem.leaves.require_unchanged("the Problem was made", "Make the Problem again.")
    with torch.no_grad(), closing(effort), threads_to_kernels(problem.num_edges):
        point = None if start is None else starting_point(problem, start)
        policy, _, point, error, *_ = solution = optimal_policy(problem, effort, point)
        rounding = _rounding(problem, torch.cat(point.scalings))
        if not rounding < 0.01 * tol:
            error = max(total_variation(arrivals(problem, policy), problem.target), error)
    kind = ContinuousBridge if problem.continuous else Bridge
    bridge = kind(problem, policy, True, Gradients(problem, solution, tol), point.multipliers)
    if not error <= tol:
        raise ConvergenceError(_explain(bridge, error, rounding, effort), bridge, error)
    return bridge


def _rounding(problem: Problem, scaling: Tensor) -> float:
    """About how far rounding can move the policy's masses: potentials are logarithms."""
    walk = problem.walk
    costs = torch.cat([walk.log_weight.flatten(), walk.node_cost.flatten()])
    largest = costs.nan_to_num_(0, 0, 0).abs_().max().item() * walk.steps
    largest += scaling.abs().mean().item() if len(scaling) else 0.0
    return 2e-16 * walk.steps**0.5 * (1 + largest)


def _explain(bridge: Bridge, error: float, rounding: float, progress: Progress) -> str:
    problem, where = bridge.problem, ""
    if problem.batch is not None and problem.target is not None:
        missed = (arrivals(problem, bridge._policy) - problem.target.detach()).abs() / 2
        worst, graph = problem.by_graph(missed, "node").max(0)
        where = f" in graph {int(graph)}" if worst > progress.tol else ""
    if progress.exhausted:
        remedy = f"It used all of max_iterations={progress.max_iterations}: raise that"
    elif error < 100 * rounding:
        remedy = "That is what float64 leaves of costs of this size: scale them down"
    elif problem.terms.functions:
        remedy = "A cost function that jumps may have no equilibrium: smooth or weaken it"
    else:
        remedy = "The problem may be barely feasible: add steps or capacity, check the totals"
    return (
        f"solve stopped{where} at an error of {error:.3g}, above tol={progress.tol:g}. {remedy}, "
        "or raise tol. The best bridge found is this error's `bridge`."
    )
