"""The walks that training runs on: the problem's own, with all that is known beforehand."""

import torch
from torch import Tensor

from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import Problem

# Up to this many cells, a [steps, N] table of costs is cheap.
_SMALL_TABLE = 2**24


def typical_function_costs(problem: Problem) -> Tensor | None:
    """Δt·f(t, p) of the user's functions at an even density, [steps, N].

    The policy then reads their steep and infinite parts directly, and learns only the rest.
    """
    if not problem.terms.functions or problem.steps * problem.num_nodes > _SMALL_TABLE:
        return None
    even = torch.full_like(problem.source, 1 / problem.num_nodes)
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
    tail, head = walk.tail(), walk.head.long()
    live = torch.zeros(walk.steps + 1, walk.num_nodes, dtype=torch.bool, device=walk.device)
    live[-1, ends] = True
    for step in reversed(range(walk.steps)):
        worthwhile = live[step + 1] & ~closed_nodes[walk.cost_row[step + 1]]
        live[step, tail[worthwhile[head] & ~closed_moves[walk.weight_row[step]]]] = True
    return with_node_costs(walk, torch.where(live[:-1], 0.0, torch.inf))
