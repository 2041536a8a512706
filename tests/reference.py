"""A small dense float64 solver to hold the product against. It shares no code with it."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize


@dataclass
class Case:
    """A problem in plain arrays. Source and target each sum to 1."""

    edge_index: np.ndarray  # [2, E]
    rate: np.ndarray  # [E]
    source: np.ndarray  # [N]
    target: np.ndarray | None  # [N]
    steps: int
    horizon: float = 1.0
    node_cost: np.ndarray | None = None  # [N] or [steps, N]
    edge_cost: np.ndarray | None = None  # [E] or [steps, E]
    terminal_cost: np.ndarray | None = None  # [N]
    congestion: float = 0.0


@dataclass
class Solution:
    """Both potentials leave out their own level's cost: log marginal = Y + Ŷ − that cost."""

    objective: float
    marginals: np.ndarray  # [steps + 1, N]
    kernels: np.ndarray  # [steps, N, N]; a row from which no target is in reach is zero
    edge_flow: np.ndarray  # [steps, E]
    coupling: np.ndarray  # [N, N]
    log_potential: np.ndarray  # Y, [steps + 1, N]
    log_backward_potential: np.ndarray  # Ŷ, [steps + 1, N]
    price: np.ndarray  # of congestion, per unit of time, [steps, N]


def solve(case):
    shape = (case.steps, len(case.source))
    if not case.congestion:
        return _solve_at_price(case, np.zeros(shape))

    crowdable = (case.source == 0) & (True if case.target is None else case.target == 0)
    scale = case.congestion * case.horizon / case.steps

    def at_density(density):
        return _solve_at_price(case, case.congestion * crowdable * density.reshape(shape))

    def negative_dual(density):
        solution = at_density(density)
        mismatch = density - (solution.marginals[:-1] * crowdable).ravel()
        return scale / 2 * density @ density - solution.objective, scale * mismatch

    options = {"ftol": 0, "gtol": 1e-10, "maxcor": 40}
    start = np.zeros(shape).ravel()
    density = minimize(negative_dual, start, jac=True, method="L-BFGS-B", options=options).x
    solution = at_density(density)
    crowd = (solution.marginals[:-1] * crowdable).ravel()
    assert np.abs(crowd - density).max() < 1e-6, "the reference found no equilibrium"
    solution.objective += scale * (crowd / 2 - density) @ crowd
    return solution


def _solve_at_price(case, price):
    nodes, steps, dt = len(case.source), case.steps, case.horizon / case.steps
    log_edge, log_step = _log_weights(case)
    cost = np.vstack([dt * (price + _or_zero(case.node_cost)), np.zeros(nodes)])
    cost[-1] += _or_zero(case.terminal_cost)

    log_kernel = _log(np.eye(nodes))
    for k in range(steps):
        log_kernel = _logsumexp((log_kernel - cost[k])[:, :, None] + log_step[k], 1)
    log_kernel = log_kernel - cost[-1]

    ahead, behind = np.full((2, steps + 1, nodes), -np.inf)
    starts = case.source > 0
    ahead[-1] = 0.0 if case.target is None else _end_scaling(log_kernel, case.source, case.target)
    behind[0, starts] = np.log(case.source[starts]) - _logsumexp(log_kernel[starts] + ahead[-1], 1)
    for k in reversed(range(steps)):
        ahead[k] = _logsumexp(log_step[k] + ahead[k + 1] - cost[k + 1], 1)
    for k in range(steps):
        behind[k + 1] = _logsumexp((behind[k] - cost[k])[:, None] + log_step[k], 0)

    tail, head = case.edge_index
    leaving, arriving = (behind - cost)[:-1], (ahead - cost)[1:]
    normaliser = np.where(ahead > -np.inf, ahead, 0.0)[:-1, :, None]
    marginals = np.exp(ahead + behind - cost)
    ends = marginals[-1] > 0
    objective = case.source[starts] @ (behind[0, starts] - np.log(case.source[starts]))
    return Solution(
        objective=float(objective + marginals[-1, ends] @ ahead[-1, ends]),
        marginals=marginals,
        kernels=np.exp(log_step + arriving[:, None] - normaliser),
        edge_flow=np.exp(leaving[:, tail] + log_edge + arriving[:, head]),
        coupling=np.exp(behind[0][:, None] + log_kernel + ahead[-1]),
        log_potential=ahead,
        log_backward_potential=behind,
        price=price,
    )


def _log_weights(case):
    """log(P·exp(−cost)) by edge, [steps, E], and by pair of nodes, [steps, N, N]."""
    nodes, hop = len(case.source), case.rate * case.horizon / case.steps
    stay = 1 - np.bincount(case.edge_index[0], hop, nodes)
    assert stay.min() > -1e-12, "a rate is too high for the step"
    log_edge = np.broadcast_to(_log(hop) - _or_zero(case.edge_cost), (case.steps, len(hop)))
    log_step = np.tile(_log(np.diag(np.where(stay > 1e-12, stay, 0.0))), (case.steps, 1, 1))
    for edge, (x, y) in enumerate(case.edge_index.T):
        log_step[:, x, y] = np.logaddexp(log_step[:, x, y], log_edge[:, edge])
    return log_edge, log_step


def _end_scaling(log_kernel, source, target):
    """Sinkhorn, with a Newton step wherever that does better."""
    block = log_kernel[source > 0][:, target > 0]
    supply, demand = source[source > 0], target[target > 0]

    def log_plan(scaling):
        return block + scaling + (np.log(supply) - _logsumexp(block + scaling, 1))[:, None]

    def error(scaling):
        return np.abs(np.exp(log_plan(scaling)).sum(0) - demand).sum()

    scaling = np.zeros(len(demand))
    for _ in range(20_000):
        scaling = scaling + np.log(demand) - _logsumexp(log_plan(scaling), 0)
        plan = np.exp(log_plan(scaling))
        hessian = np.diag(plan.sum(0)) - plan.T @ (plan / supply[:, None])
        step = np.linalg.solve(hessian + 1e-13 * np.eye(len(demand)), demand - plan.sum(0))
        scaling = min(scaling, scaling + step / max(1.0, np.abs(step).max() / 2), key=error)
        if error(scaling) < 1e-12 + 1e-15 * np.abs(scaling).max():
            full = np.full(len(target), -np.inf)
            full[target > 0] = scaling
            return full
    raise AssertionError("the reference did not converge")


def _or_zero(values):
    return 0.0 if values is None else values


def _log(values):
    with np.errstate(divide="ignore"):
        return np.log(values)


def _logsumexp(values, axis):
    return np.logaddexp.reduce(values, axis)
