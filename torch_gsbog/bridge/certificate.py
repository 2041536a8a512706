"""A lower bound on the optimum, from the dual.

Any scaling, prices and tolls give a valid bound, so it rests on nothing that a solver claims. The
policy only suggests good ones, and one sweep evaluates them.
"""

import torch
from torch import Tensor

from torch_gsbog.bridge.ends import Ends
from torch_gsbog.bridge.scalings import fit_scaling
from torch_gsbog.bridge.summary import push_source
from torch_gsbog.ops.checkpoints import table_fits
from torch_gsbog.ops.policy import WindowedPolicy
from torch_gsbog.ops.sweep import sweep_table
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import Problem

# The best scaling is found afresh where the sweep with columns takes about a second, or has few.
_COLUMN_TERMS, _FEW_COLUMNS, _MOST_COLUMNS, _MOST_PAIRS = 2**30, 16, 512, 2**24


def slot_tolls(problem: Problem, walk: Walk) -> Tensor | None:
    """What a policy's walk charges beyond the problem's own on limited edges, [steps, slots]."""
    own, limit = problem.walk, problem.flow_limit
    if limit is None or walk.log_weight is own.log_weight or not walk.move.equal(own.move):
        return None
    tolls = own.log_weight[own.weight_row].sub_(walk.log_weight[walk.weight_row])
    return tolls.nan_to_num_(0, 0, 0).clamp_(min=0).mul_(_slot_limits(problem, limit) > 0)


@torch.no_grad()
def dual_bound(problem: Problem, policy: WindowedPolicy, optimal: bool) -> float:
    """No policy that meets the target and the capacities has a lower objective than this.

    The user's own functions are held at the values that they take on this policy's marginals.
    """
    ends, walk, penalty = Ends.of(problem), problem.walk, 0.0
    # Without its prices the bound is loose, but as valid.
    if problem.terms.functions or (problem.terms.congestion and table_fits(walk)):
        walk, penalty = _with_prices(problem, policy)
    tolls = slot_tolls(problem, policy.walk)
    if tolls is not None and problem.flow_limit is not None:
        penalty += (tolls.sum(0) @ _slot_limits(problem, problem.flow_limit)).item()
        steps = torch.arange(walk.steps, device=walk.device)
        walk = walk._replace(log_weight=walk.log_weight[walk.weight_row] - tolls, weight_row=steps)

    scaling = _last_level(policy, ends.targets).nan_to_num(0, 0, 0)
    if not optimal and _affords_columns(ends, walk):
        log_kernel = ends.log_kernel(walk)
        scaling = fit_scaling(log_kernel, ends.supply, ends.demand, 1e-6).scaling
        return ends.dual_value(scaling, (log_kernel + scaling).logsumexp(1)) - penalty
    table = sweep_table(walk, ends.span, ends.terminal(scaling), walk.steps)
    return ends.dual_value(scaling, ends.log_weights(walk, table)) - penalty


def _slot_limits(problem: Problem, limit: Tensor) -> Tensor:
    """Each slot's limit, or zero where it has none."""
    by_move = torch.nn.functional.pad(limit.nan_to_num(posinf=0), (0, problem.num_nodes))
    return by_move[problem.walk.move]


def _with_prices(problem: Problem, policy: WindowedPolicy) -> tuple[Walk, float]:
    """The walk with the prices that the policy's marginals imply, and the dual's term for them."""
    walk, terms, dt = problem.walk, problem.terms, problem.dt
    node_cost, squares = walk.node_cost[walk.cost_row], 0.0
    for k, step in enumerate(push_source(problem, policy)):
        node_cost[k] += dt * terms.price(k * dt, step.before)
        squares += (step.before @ (step.before * terms.crowdable)).item()
    levels = torch.arange(walk.steps + 1, device=walk.device)
    return walk._replace(
        node_cost=node_cost, cost_row=levels
    ), 0.5 * terms.congestion * dt * squares


def _last_level(policy: WindowedPolicy, nodes: Tensor) -> Tensor:
    *_, (_, window) = policy.windows(policy.walk.steps - 1)
    return window.potential.at(window.walk.steps, nodes)


def _affords_columns(ends: Ends, walk: Walk) -> bool:
    most = min(max(_COLUMN_TERMS // (walk.steps * walk.num_slots), _FEW_COLUMNS), _MOST_COLUMNS)
    return 0 < ends.columns <= most and ends.pairs <= _MOST_PAIRS
