"""Commodities train as one problem on copies of the graph, which meet only in the costs.

Node x of commodity k is node k·N + x, and its edge e is edge k·E + e.
"""

import torch
from torch import Tensor

from torch_gsbog.bridge.push import CommodityPolicies
from torch_gsbog.ops.policy import Policy, WindowedPolicy
from torch_gsbog.ops.potential import FactoredPotential, Potential, TablePotential
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import Problem


def copies(walk: Walk, count: int) -> Walk:
    """So many copies of a walk side by side."""
    if count == 1:
        return walk
    nodes, slots = walk.num_nodes, walk.num_slots
    edges, copy = slots - nodes, torch.arange(count, device=walk.device)[:, None]
    stay = walk.move + (count - 1) * edges + copy * nodes
    return walk._replace(
        ptr=torch.cat([walk.ptr[:1], (walk.ptr[1:] + copy * slots).flatten()]),
        head=(walk.head + copy * nodes).flatten().int(),
        move=torch.where(walk.move < edges, walk.move + copy * edges, stay).flatten(),
        log_weight=walk.log_weight.repeat(1, count),
        node_cost=walk.node_cost.repeat(1, count),
        duration=walk.duration.repeat(count),
    )


def split(problem: Problem, policy: Policy) -> WindowedPolicy:
    """A policy on the copies, as one for each commodity on the problem's own graph."""
    if problem.source.dim() == 1:
        return policy
    whole, (count, nodes) = FactoredPotential(*policy.potential), problem.source.shape
    # The copies' costs differ only in the cells that are traps for one commodity.
    node_cost = policy.walk.node_cost.view(-1, count, nodes)
    walk = problem.walk._replace(
        log_weight=policy.walk.log_weight[:, : problem.walk.num_slots].contiguous(),
        weight_row=policy.walk.weight_row,
        node_cost=node_cost.amin(1),
        cost_row=policy.walk.cost_row,
    )

    def potential(k: int) -> Potential:
        by_node = ("terminal", "hops", "offset", "coefficients")
        own = whole._replace(
            **{name: getattr(whole, name)[k * nodes : (k + 1) * nodes] for name in by_node}
        )
        traps = node_cost[:, k] > walk.node_cost
        return _without(own, traps[walk.cost_row]) if traps.any() else own

    return CommodityPolicies([Policy(walk, potential(k)) for k in range(count)])


def _without(potential: FactoredPotential, traps: Tensor) -> TablePotential:
    nodes = torch.arange(traps.size(1), device=traps.device)
    table = torch.stack([potential.at(level, nodes) for level in range(len(traps))])
    return TablePotential(table.masked_fill_(traps, -torch.inf))
