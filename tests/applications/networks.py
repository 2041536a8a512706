"""Random freight problems, and their linear programs, written apart from the product's."""

import numpy as np
import torch
from scipy.optimize import linprog
from scipy.sparse import csr_array
from torch_geometric.data import Data

KINDS = ("plain", "zero", "negative", "bounded", "surplus", "zones", "tight", "uneven")


def random_network(kind, seed, nodes=12, edges=50):
    """With loops and parallel edges. The masses are those of a random flow, so a plan exists."""
    rng = np.random.default_rng(seed)
    tail, head = rng.integers(nodes, size=(2, edges))
    cost = rng.integers(1, 20, edges).astype(float)
    flow = rng.integers(1, 10, edges) * (rng.random(edges) < 0.4) * 1.0
    room = rng.integers(0, 8, edges) * 1.0
    data = Data(edge_index=torch.tensor(np.stack([tail, head])), num_nodes=nodes)
    if kind == "zero":
        cost *= rng.random(edges) < 0.4
    if kind == "tight":
        room *= rng.random(edges) < 0.2
    if kind == "uneven":
        cost *= 10.0 ** rng.uniform(-2, 4, edges)
        flow *= 10.0 ** rng.uniform(-1, 3, edges)
    if kind == "negative":
        cost -= 6
    elif kind != "tight":
        room[rng.random(edges) < 0.3] = np.inf
    if kind == "bounded":
        data.min_flow = torch.tensor(np.floor(flow * rng.random(edges)))
    source, target = np.bincount(tail, flow, nodes), np.bincount(head, flow, nodes)
    if kind == "zones":
        data.through = torch.tensor(rng.random(nodes) < 0.6)
    else:
        source, target = (source - target).clip(min=0), (target - source).clip(min=0)
    if kind in ("surplus", "zones") or (kind in ("bounded", "negative") and seed % 2):
        source += rng.integers(0, 20, nodes) * (rng.random(nodes) < 0.4)
    data.cost, data.capacity, data.source, data.target = map(
        torch.tensor, (cost, flow + room, source, target)
    )
    data.time = torch.tensor(rng.integers(0, 4, edges) * 1.0)
    return data


def cheapest_cost(data, periods=None):
    """The optimum, or None. With `periods`, edges take `data.time` and hold in each period."""
    (tail, head), size = data.edge_index.numpy(), data.num_nodes
    source, target, last = data.source.numpy(), data.target.numpy(), periods or 0
    through = data.through.numpy() if "through" in data else np.ones(size, bool)
    least = data.min_flow.numpy() if "min_flow" in data else np.zeros(len(tail))
    times = data.time.long().numpy() if periods else 0 * tail

    def cell(node, time, leaving):
        return 2 * (time * size + node) + int(leaving and not through[node])

    # A variable takes from one cell and gives to another. The last cell is the outside.
    outside, variables = 2 * size * (last + 1), []
    for e in range(len(tail)):
        for t in range(last - times[e] + 1):
            ends = cell(tail[e], t, True), cell(head[e], t + times[e], False)
            variables.append((*ends, data.cost[e].item(), least[e], data.capacity[e].item()))
    for v in range(size):
        variables.append((outside, cell(v, 0, True), 0, 0, source[v]))
        variables.append((cell(v, last, False), outside, 0, target[v], target[v]))
        variables.append((cell(v, 0, True), cell(v, 0, False), 0, 0, np.inf))
        for t in range(last):
            variables += [(cell(v, t, x), cell(v, t + 1, x), 0, 0, np.inf) for x in (False, True)]
    out, into, cost, *bounds = map(np.array, zip(*variables, strict=True))
    entries = np.append(out, into), np.tile(np.arange(len(out)), 2)
    balance = csr_array((np.repeat([1.0, -1.0], len(out)), entries))
    return linprog(cost, A_eq=balance, b_eq=np.zeros(outside + 1), bounds=np.stack(bounds, 1)).fun


def check_limits(data, plan, per_period=False):
    """Every demand is met from the supplies, within the bounds, and the routes add up to it."""
    flow, (tail, head), size = plan.flow.numpy(), data.edge_index.numpy(), data.num_nodes
    slack = 2e-5 * max(data.target.sum().item(), 1)
    shipped = np.bincount(tail, flow, size) - np.bincount(head, flow, size) + data.target.numpy()
    left = np.array([plan.left_over.get(node, 0) for node in range(size)])
    assert np.abs(shipped + left - data.source.numpy()).max() <= slack
    assert shipped.min() >= -slack
    assert per_period or (flow <= data.capacity.numpy()).all()
    assert (flow >= (data.min_flow.numpy() if "min_flow" in data else 0)).all()
    routed, received = np.zeros_like(flow), np.zeros(size)
    for route in plan.routes:
        np.add.at(routed, route.edges, route.load)
        assert "through" not in data or data.through[route.nodes[1:-1]].all()
    for (_, end), amount in plan.deliveries.items():
        received[end] += amount
    assert np.abs(routed - flow).max() <= 5 * slack
    assert np.abs(received - data.target.numpy()).max() <= 5 * slack
    assert abs(flow @ data.cost.numpy() - plan.cost) <= 1e-7 * (1 + abs(plan.cost))
