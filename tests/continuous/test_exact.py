"""The exact solver in continuous time, against matrix exponentials and the discrete limit."""

import math

import numpy as np
import pytest
import torch
from torch_geometric.data import Batch, Data

from tests.continuous.dense import Dense, close, noise, on_ring, ring
from torch_gsbog import InfeasibleError, Problem, load, solve
from torch_gsbog.costs import (
    Capacity,
    Congestion,
    ConvexCost,
    EdgeCost,
    NodeCapacity,
    NodeCost,
    Snapshot,
    TerminalCost,
)
from torch_gsbog.datasets import WashingtonRoads, landscape_problem

EDGES = ring().num_edges
CLOSING = (6 * noise(4, 7)).index_put(
    (torch.tensor([1, 2]), torch.tensor([2, 6])), torch.tensor(torch.inf).double()
)
CASES = {
    "no cost": {},
    "nodes": {"costs": [NodeCost(20 * noise(7) - 5)]},
    "changing": {"costs": [NodeCost(CLOSING), EdgeCost(2 * noise(4, EDGES) - 0.5)]},
    "heating": {"rates": 3 * noise(4, EDGES)},
    "free end": {"costs": [TerminalCost(4 * noise(7)), EdgeCost(noise(EDGES))], "target": None},
}


@pytest.mark.parametrize("case", CASES)
def test_every_result_is_that_of_the_matrix_exponential(case, method, tmp_path):
    problem = on_ring(**CASES[case])
    solve(problem, tol=1e-10).save(tmp_path / "bridge.pt")
    bridge, dense = load(tmp_path / "bridge.pt"), Dense(problem)
    close(bridge.objective(), dense.objective)
    close(bridge.marginals(), dense.marginals)
    close(bridge.edge_flow(per_step=True), dense.flows())
    close(bridge.coupling(), dense.coupling)
    close(bridge.kernel(3), dense.kernel(3))
    close(
        (bridge.log_potential(2) + bridge.log_potential(2, backward=True)).exp(), dense.marginals[2]
    )
    rates = dense.jumps[3] / problem.dt * dense.ahead[3][dense.head] / dense.ahead[3][dense.tail]
    close(bridge.rates(3), rates)
    report = bridge.report(particles=10)
    close([report.objective, report.lower_bound, report.terminal_tv], [dense.objective] * 2 + [0])
    paths = bridge.sample(5, seed=0).numpy()
    chances = [dense.steps[k][paths[:, k], paths[:, k + 1]] for k in range(4)]
    weight = dense.behind[0][paths[:, 0]] * np.prod(chances, 0) * dense.ahead[-1][paths[:, -1]]
    close(bridge.log_prob(paths), np.log(weight))


def test_steps_only_say_when_results_are_reported():
    few, many = (solve(on_ring([NodeCost(noise(7))], steps, rates="uniform")) for steps in (1, 12))
    close(few.objective(), many.objective())
    close(few.edge_flow(), many.edge_flow())
    assert on_ring(steps="auto").steps == 100


@pytest.mark.parametrize("fast", [3e3, 1e5, 1e14])
def test_one_fast_rate_needs_no_more_steps(fast):
    rates = np.array([[-1, 1, 0], [0, -fast, fast], [0, 0, 0]])
    bridge = solve(Problem(rates, {0: 1}, {2: 1}, steps=2, continuous=True))

    def arrived(time):
        return 1 - (fast * math.exp(-time) - math.exp(-fast * time)) / (fast - 1)

    close(bridge.objective(), -math.log(arrived(1)))
    close(bridge.marginals()[1, 2], arrived(0.5) / arrived(1))
    close(bridge.edge_flow(), [1, 1])
    close(bridge.report(10).kl, -math.log(arrived(1)))


def test_paths_too_rare_for_a_float64():
    nodes = 300
    line = Data(
        edge_index=torch.stack([torch.arange(nodes), torch.arange(1, nodes + 1)]),
        num_nodes=nodes + 1,
    )
    problem = Problem(line, {0: 1}, {nodes - 1: 1}, 2, rates=torch.ones(nodes), continuous=True)
    bridge = solve(problem)
    close(bridge.objective(), 1 + math.lgamma(nodes))
    close(bridge.marginals()[1] @ torch.arange(nodes + 1.0).double(), (nodes - 1) / 2)
    close(bridge.edge_flow()[:-1], 1)


def test_a_stiff_chain_with_rare_paths():
    def problem(slow):
        line = torch.tensor([[0, 1, 2, 3, 4, 5], [1, 2, 3, 4, 5, 6]])
        rates = torch.tensor([1e15, *[slow] * 5], dtype=torch.float64)
        return Problem(
            Data(edge_index=line, num_nodes=7), {0: 1}, {6: 1}, 2, rates=rates, continuous=True
        )

    close(solve(problem(1e-80)).report(1).objective, 400 * math.log(10) + math.log(120))
    with pytest.raises(ValueError, match="squaring cannot hold"):
        solve(problem(1e-100))


def test_a_stiff_chain_with_costs_that_add_up_to_much():
    rates = 1e13 * np.array([[-1, 1], [3, -3]])
    bridge = solve(
        Problem(rates, {0: 1}, {1: 1}, 4, costs=[NodeCost(torch.tensor([0, 4e4]))], continuous=True)
    )
    # The mean cost in equilibrium, less its variance over the rate of relaxation.
    close(bridge.objective() - 1e4, math.log(4) - 3e8 / 4e13)
    close(bridge.report(1).kl, math.log(4), 1e-4)


def test_many_terminals():
    size = 300
    around = torch.stack([torch.arange(size), torch.arange(1, size + 1) % size])
    data = Data(edge_index=torch.cat([around, around.flip(0)], dim=1), num_nodes=size)
    source, target = 1 + noise(2, size) / 10
    problem = Problem(data, source / source.sum(), target / target.sum(), 2, continuous=True)
    assert solve(problem).report(10).terminal_tv < 1e-6


def test_congestion_is_the_limit_of_discrete_solutions():
    def objective(steps, continuous):
        return solve(on_ring([Congestion(60)], steps, continuous=continuous)).objective().item()

    limit = 2 * objective(800, False) - objective(400, False)
    coarse, fine = (objective(steps, True) - limit for steps in (20, 80))
    assert abs(fine) < 3e-4 * limit
    assert abs(fine) < abs(coarse) / 8


def test_a_function_of_the_density_finds_the_same_equilibrium():
    crowdable = on_ring().terms.crowdable
    by_class, by_function = (
        solve(on_ring([cost])) for cost in (Congestion(30), lambda t, p: 30 * p * crowdable)
    )
    close(by_function.marginals(), by_class.marginals(), 1e-5)
    assert abs(by_function.report(10).gap) < 1e-5


@pytest.mark.parametrize(
    "cost",
    [
        Capacity(10),
        Capacity(2, total=True),
        NodeCapacity(torch.tensor([9, 9, 0.05, 9, 9, 9, 9]), 1),
        Snapshot(2, 1 + noise(7)),
        ConvexCost(lambda flow, edge: 30 * flow**3, on="edge"),
    ],
    ids=lambda cost: cost.name,
)
def test_convex_costs_close_their_gap(cost, tmp_path):
    data = ring()
    data.capacity = torch.ones(EDGES)
    solve(on_ring([cost], data=data), tol=1e-7).save(tmp_path / "bridge.pt")
    report = load(tmp_path / "bridge.pt").report(10)
    line = report.costs[cost.name]
    assert report.objective > solve(on_ring()).objective() + 0.01
    assert (
        max(abs(report.gap), report.terminal_tv, abs(line.get("load", 1) - 1), line.get("tv", 0))
        < 1e-5
    )


def test_a_stiff_chain_takes_congestion():
    def objective(fast):
        data = ring()
        data.rate[[5, 12]] = fast
        return solve(on_ring([Congestion(30)], 2, data=data), tol=1e-4).objective()

    close(objective(1e12), objective(1e4), 1e-3)


def test_commodities_share_their_costs():
    data = ring()
    source, target = (torch.stack([x, x.roll(1)]) for x in (data.source, data.target))
    bridge = solve(
        on_ring(
            [Congestion(30), NodeCapacity(torch.full((7,), 0.25), 1)], source=source, target=target
        )
    )
    assert abs(bridge.report(10).gap) < 1e-5
    close(bridge[1].marginals()[-1], target[1] / 2, 1e-5)
    paths, commodity = bridge.sample_with_commodities(50, seed=0)
    assert target[commodity, paths[:, -1]].all()
    assert solve(bridge.problem, max_iterations=1, start=bridge).objective() == pytest.approx(
        bridge.objective()
    )


@pytest.mark.parametrize("result", ["objective", "marginals", "edge_flow"])
@pytest.mark.parametrize("congestion", [False, True])
def test_gradients_match_differences(result, congestion):
    data = ring()
    given = [
        data.rate,
        noise(2, 7),
        noise(EDGES),
        data.source,
        data.target,
        torch.tensor(9.0).double(),
    ]

    def loss(rate, node, edge, source, target, weight):
        costs = [NodeCost(node), EdgeCost(edge), *[Congestion(weight)] * congestion]
        ends = {"source": source / source.sum(), "target": target / target.sum()}
        values = getattr(solve(on_ring(costs, 2, rates=rate, **ends), tol=1e-10), result)()
        return (values * noise(*values.shape, seed=5)).sum() + 0 * weight

    leaves = [x.clone().requires_grad_() for x in given]
    slopes = torch.autograd.grad(loss(*leaves), leaves)
    ways = [x * (noise(*x.shape, seed=k) - 0.3) for k, x in enumerate(given)]
    up, down = (
        loss(*(x + h * way for x, way in zip(given, ways, strict=True))) for h in (1e-4, -1e-4)
    )
    close(
        sum((slope * way).sum() for slope, way in zip(slopes, ways, strict=True)),
        (up - down) / 2e-4,
        1e-5,
    )


def test_refusals_name_their_cause():
    with pytest.raises(InfeasibleError, match="No horizon can carry"):
        Problem([[0, 0], [2, -2.0]], {0: 1}, {1: 1}, continuous=True)
    with pytest.raises(InfeasibleError, match="closures leave no way"):
        solve(on_ring([NodeCost(torch.zeros(4, 7).index_fill(0, torch.tensor(2), torch.inf))]))
    narrow = ring()
    narrow.capacity = torch.ones(EDGES)
    with pytest.raises(InfeasibleError, match="capacities cannot carry"):
        on_ring([Capacity(100)], data=narrow)
    with pytest.raises(ValueError, match="per_graph"):
        on_ring(data=Batch.from_data_list([ring(), ring()]), per_graph=True)
    with pytest.raises(ValueError, match="no Markov chain"):
        on_ring(durations=noise(EDGES))
    with pytest.raises(ValueError, match="simulate"):
        solve(on_ring()).sample_with_edges(1)
    with pytest.raises(ValueError, match="continuous=True"):
        solve(on_ring(steps=20, continuous=False)).simulate(1)
    large = ring(nodes=20_000)
    with pytest.raises(ValueError, match=r"too stiff and too large.*20,000 nodes"):
        solve(on_ring(data=large, horizon=1e12))
    with pytest.raises(ValueError, match="too stiff and too large"):
        solve(on_ring([Congestion(1)], 100, data=ring(nodes=1000), horizon=1e12))


def test_zones_are_not_passed_through():
    edges = torch.tensor([[0, 1, 0, 3], [1, 2, 3, 2]])
    data = Data(edge_index=edges, through=torch.tensor([True, False, True, True]), num_nodes=4)
    bridge = solve(
        Problem(data, {0: 2, 1: 1}, {1: 1, 2: 2}, 4, 1.0, rates=torch.ones(4), continuous=True)
    )
    jumps = bridge.simulate(300, seed=0)
    assert not ((jumps.edge[:-1] == 0) & (jumps.edge[1:] == 1)).any()


def test_public_data(data_folder):
    roads = Problem(WashingtonRoads()[0], "source", "target", rates="capacity", continuous=True)
    assert solve(roads).objective() == pytest.approx(29.1372, abs=1e-4)
    graph = {
        key: torch.from_numpy(x) for key, x in np.load(data_folder / "chignolin/graph.npz").items()
    }
    folding = Problem(
        Data(**graph, num_nodes=500),
        "source",
        "target",
        costs=[NodeCost("free_energy", 10)],
        continuous=True,
    )
    assert solve(folding).objective() == pytest.approx(27.3348, abs=1e-4)
    assert solve(landscape_problem(1e8)).objective() == pytest.approx(34.2014, abs=1e-4)
