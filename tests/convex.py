"""Seeded problems with convex costs and commodities, and the same problems in cvxpy."""

import numpy as np
import pytest
import torch
from torch_geometric.data import Data

from tests.cases import random_case
from torch_gsbog import Problem, solve
from torch_gsbog.costs import Capacity, Congestion, ConvexCost, EdgeCost, NodeCapacity, Snapshot

KINDS = [
    "node",
    "edge",
    "edge_total",
    "entropy",
    "overflow",
    "congestion",
    "capacity",
    "total capacity",
    "node capacity",
    "snapshot",
    "hard snapshot",
    "unbalanced",
]
MIXES = [
    ("congestion", "node capacity", "snapshot"),
    ("edge", "edge_total", "capacity", "total capacity"),
    ("node", "hard snapshot", "total capacity", "unbalanced"),
]


class Convex:
    """A problem whose limits just fit its bridge without costs, and bind under its edge costs.

    Every node has mass at both ends, which cvxpy needs, unless `terminals` says fewer.
    """

    def __init__(self, seed, kinds, commodities=None, nodes=7, steps=6, terminals=None):
        size = {"sources": terminals or nodes, "targets": terminals or nodes}
        self.case = case = random_case(seed, nodes, steps, ("edge",), **size)
        self.kinds, random = kinds, np.random.default_rng(seed)
        self.data = Data(edge_index=torch.tensor(case.edge_index), rate=torch.tensor(case.rate))
        self.data.num_nodes = nodes
        self.source, self.target = torch.tensor(case.source), torch.tensor(case.target)
        if commodities:
            plan = solve(Problem(self.data, self.source, self.target, steps)).coupling().to_dense()
            plans = plan * torch.tensor(random.dirichlet([0.5] * commodities, plan.shape)).permute(
                2, 0, 1
            )
            self.source, self.target = plans.sum(2), plans.sum(1)
        free = solve(Problem(self.data, self.source, self.target, steps))
        self.marginals, flows = free.marginals(), free.edge_flow(per_step=True)
        self.node_limit = 1.05 * self.marginals[1:-1].amax(0) + 1e-3
        self.total_limit = 1.05 * flows.sum(0) + 1e-3
        self.data.capacity = 1.05 * flows.amax(0) + 1e-3
        if "total capacity" in kinds:
            self.data.capacity = self.total_limit
        self.edge_cost = torch.tensor(4 * case.edge_cost)
        self.by_node = torch.tensor(random.uniform(0.5, 2, nodes))
        self.by_edge = torch.tensor(random.uniform(0.5, 2, len(case.rate)))
        self.seen = torch.tensor(random.dirichlet([2] * nodes))

    def cost(self, kind):
        node, edge, steps = self.by_node, self.by_edge, self.case.steps
        return {
            "node": ConvexCost(lambda u, i: node[i] * (3 * u).exp(), "node"),
            "edge": ConvexCost(lambda u, i: edge[i] * (u + 300 * u**3), "edge"),
            "edge_total": ConvexCost(lambda u, i: edge[i] * (u + 200 * u**5), "edge_total"),
            "entropy": ConvexCost(lambda u, i: node[i] * u * u.log(), "node"),
            "overflow": ConvexCost(lambda u, i: 50 * (u - 0.1 * node[i]).relu() ** 2, "node"),
            "congestion": Congestion(30),
            "capacity": Capacity(3 if "total capacity" in self.kinds else 1),
            "total capacity": Capacity(1, total=True),
            "node capacity": NodeCapacity(self.node_limit, 1),
            "snapshot": Snapshot(2, self.seen, 3.0),
            "hard snapshot": Snapshot(3, self.marginals[3]),
            "unbalanced": Snapshot(steps, self.seen, 2.0),
        }[kind]

    def problem(self):
        target = None if "unbalanced" in self.kinds else self.target
        costs = [EdgeCost(self.edge_cost), *map(self.cost, self.kinds)]
        return Problem(self.data, self.source, target, self.case.steps, costs=costs)

    def optimum(self):
        """The objective and the edge flows, from a variable for each move at each step."""
        cp = pytest.importorskip("cvxpy")
        case, (sources, targets) = self.case, map(np.atleast_2d, (self.source, self.target))
        nodes, edges, steps = len(case.source), len(case.rate), case.steps
        tail, head = np.hstack([case.edge_index, [np.arange(nodes)] * 2])
        hop = case.rate / steps
        law = np.concatenate([hop, 1 - np.bincount(tail[:edges], hop, nodes)])
        leaves, enters = np.eye(nodes)[tail], np.eye(nodes)[head]
        moves = [cp.Variable((steps, len(law)), nonneg=True) for _ in sources]
        cost, held = 0, []
        for own, source, target in zip(moves, sources, targets, strict=True):
            cost += cp.sum(cp.rel_entr(own, own @ leaves @ (leaves.T * law)))
            held += [own[0] @ leaves == source, own[1:] @ leaves == own[:-1] @ enters]
            held += [own[-1] @ enters == target] * ("unbalanced" not in self.kinds)
        mass, flow, last = sum(moves) @ leaves, sum(moves)[:, :edges], sum(moves)[-1] @ enters
        node, edge, total = self.by_node.numpy(), self.by_edge.numpy(), cp.sum(flow, axis=0)
        ends = sources.sum(0) + targets.sum(0) * ("unbalanced" not in self.kinds)
        values = {
            "node": cp.sum(cp.exp(3 * mass) @ node),
            "edge": cp.sum((flow + 300 * flow**3) @ edge),
            "edge_total": (total + 200 * total**5) @ edge,
            "entropy": -cp.sum(cp.entr(mass) @ node),
            "overflow": 50 * cp.sum(cp.pos(mass - 0.1 * np.tile(node, (steps, 1))) ** 2),
            "congestion": 15 / steps * cp.sum(mass**2 @ (ends == 0)),
            "snapshot": 3 * cp.sum(cp.rel_entr(mass[2], self.seen.numpy())),
            "unbalanced": 2 * cp.sum(cp.rel_entr(last, self.seen.numpy())),
        }
        capacity = self.data.capacity.numpy()
        limits = {
            "capacity": self.cost("capacity").units * flow <= np.tile(capacity, (steps, 1)),
            "total capacity": total <= capacity,
            "node capacity": mass[1:] <= np.tile(self.node_limit.numpy(), (steps - 1, 1)),
            "hard snapshot": mass[3] == self.marginals[3].numpy(),
        }
        cost += total @ self.edge_cost.numpy() + sum(values.get(kind, 0) for kind in self.kinds)
        held += [limits[kind] for kind in self.kinds if kind in limits]
        program = cp.Problem(cp.Minimize(cost), held)
        program.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
        return program.value, flow.value
