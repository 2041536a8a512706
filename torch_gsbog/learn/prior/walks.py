"""The walks that training runs on: the problem's own, with all that is known beforehand."""

import torch
from torch import Tensor

from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import Problem

# Up to this many cells, a [steps, N] table of costs is cheap.
_SMALL_TABLE = 2**24
# A cost that is at times this far above its own least is a closure in all but name.
_PROHIBITIVE = 1e3


def typical_function_costs(problem: Problem) -> Tensor | None:
    """Δt·f(t, p) of the user's functions at an even density, [steps, N].

    The policy then reads their steep and infinite parts directly, and learns only the rest.
    """
    if not problem.terms.functions or problem.steps * problem.num_nodes > _SMALL_TABLE:
        return None
    even = problem.walk.node_cost.new_full((problem.num_nodes,), 1 / problem.num_nodes)
    costs = [problem.terms.function_cost(k * problem.dt, even) for k in range(problem.steps)]
    return problem.dt * torch.stack(costs)


def with_node_costs(walk: Walk, extra: Tensor) -> Walk:
    """Add `extra` to the node costs of the first levels."""
    node_cost = walk.node_cost[walk.cost_row]
    node_cost[: len(extra)] += extra
    return walk._replace(
        node_cost=node_cost, cost_row=torch.arange(len(node_cost), device=walk.device)
    )


def without_traps(walk: Walk, ends: Tensor) -> Walk:
    """Forbid the cells from which no end can be reached in time.

    Hop counts already say which they are, unless closures come and go or some node cannot wait.
    """
    closed_moves, closed_nodes = walk.log_weight == -torch.inf, walk.node_cost == torch.inf
    on_the_way = closed_nodes[walk.cost_row[1:-1].unique()]
    changes = (closed_moves != closed_moves[:1]).any() or (on_the_way != on_the_way[:1]).any()
    hurried = closed_moves[:, walk.ptr[1:] - 1].any() or on_the_way[:, ends].any()
    if not (changes or hurried) or (not changes and walk.steps * walk.num_nodes > _SMALL_TABLE):
        return walk
    return with_node_costs(walk, torch.where(_live_cells(walk, ends)[:-1], 0.0, torch.inf))


def with_passing_obstacles_closed(walk: Walk, source: Tensor, target: Tensor | None) -> Walk:
    """Turn prohibitive costs that come and go into closures, if every terminal has a way round.

    No learned potential is so sharp that the mass which strays into a cost of 1e6 is negligible.
    """
    running = walk.cost_row[:-1].unique()
    dear_moves = walk.log_weight < walk.log_weight.amax(0) - _PROHIBITIVE
    dear_nodes = torch.zeros_like(walk.node_cost, dtype=torch.bool)
    dear_nodes[running] = walk.node_cost[running] > walk.node_cost[running].amin(0) + _PROHIBITIVE
    if not (dear_moves.any() or dear_nodes.any()):
        return walk
    closed = walk._replace(
        log_weight=walk.log_weight.masked_fill(dear_moves, -torch.inf),
        node_cost=walk.node_cost.masked_fill(dear_nodes, torch.inf),
    )
    starts, ends = source > 0, torch.ones_like(source) > 0 if target is None else target > 0
    served = _live_cells(closed, ends)[0] & (closed.node_cost_at(0) < torch.inf)
    reached = _live_cells(closed.reverse(), starts)[0]
    return closed if served[starts].all() and (target is None or reached[ends].all()) else walk


def _live_cells(walk: Walk, ends: Tensor) -> Tensor:
    """The cells from which some open path leads to an end, bool [steps + 1, N]."""
    tail, head = walk.tail(), walk.head.long()
    live = torch.zeros(walk.steps + 1, walk.num_nodes, dtype=torch.bool, device=walk.device)
    live[-1, ends] = True
    # One more level, with nothing live, is where moves end that would end too late.
    worthwhile = live.new_zeros(walk.steps + 2, walk.num_nodes)
    for step in reversed(range(walk.steps)):
        worthwhile[step + 1] = live[step + 1] & (walk.node_cost_at(step + 1) < torch.inf)
        leads_on = worthwhile[walk.arrivals(step), head] & (walk.log_weight_at(step) > -torch.inf)
        live[step, tail[leads_on]] = True
    return live
