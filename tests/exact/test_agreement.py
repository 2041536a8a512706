"""`solve` against solvers that share nothing with it."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from benchmarks import instances
from tests import reference
from tests.cases import as_problem, random_case
from tests.exact.graphs import with_binding_capacity, with_costs
from tests.ops.test_versions_agree import needs_gpu
from torch_gsbog import Problem
from torch_gsbog.costs import Capacity, Congestion, NodeCost
from torch_gsbog.exact import methods, solve
from torch_gsbog.ops import checkpoints, native


def assert_matches(bridge, solution, atol):
    assert bridge.objective().item() == pytest.approx(solution.objective, abs=10 * atol)
    np.testing.assert_allclose(bridge.marginals(), solution.marginals, atol=atol)
    np.testing.assert_allclose(bridge.edge_flow(per_step=True), solution.edge_flow, atol=atol)
    np.testing.assert_allclose(bridge.coupling().to_dense(), solution.coupling, atol=atol)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 10**6),
    nodes=st.integers(3, 24),
    steps=st.integers(1, 12),
    costs=st.sets(st.sampled_from(["node", "edge", "terminal"])),
    per_step=st.booleans(),
    sources=st.integers(1, 24),
    targets=st.integers(1, 24),
)
def test_the_dense_reference(**arguments):
    case = random_case(**arguments)
    bridge, solution = solve(as_problem(case), tol=1e-10), reference.solve(case)
    assert_matches(bridge, solution, 1e-7)
    assert bridge.report(1).lower_bound == pytest.approx(solution.objective, abs=1e-7)


@pytest.mark.parametrize("costs", [(), ("node", "edge"), ("terminal",)])
def test_the_dense_reference_under_congestion(costs):
    case = random_case(3, steps=6, costs=("congestion", *costs), sources=2, targets=2)
    assert_matches(solve(as_problem(case), tol=1e-9), reference.solve(case), 1e-6)


def test_the_kernel_holds_also_where_no_mass_goes():
    case = random_case(2, nodes=12, sources=1)
    kernel = solve(as_problem(case), tol=1e-10).kernel(0).to_dense()
    np.testing.assert_allclose(kernel, reference.solve(case).kernels[0], atol=1e-8)


def test_the_scatter_kernels():
    _, problem = with_binding_capacity(0, ("congestion",), steps=4)
    with native.scatter_kernels():
        scattered = solve(problem, tol=1e-8).marginals()
    torch.testing.assert_close(solve(problem, tol=1e-8).marginals(), scattered)


@needs_gpu
def test_on_a_gpu():
    _, problem = with_binding_capacity(0, ("congestion",), steps=4)
    on_gpu = Problem(
        problem.data.clone().cuda(), problem.source, problem.target, 4, costs=problem.costs
    )
    marginals = solve(on_gpu, tol=1e-8).marginals()
    torch.testing.assert_close(marginals.cpu(), solve(problem, tol=1e-8).marginals())


def test_a_policy_kept_as_checkpoints(monkeypatch):
    case = random_case(5, steps=11, costs=("node", "edge"), per_step=True)
    whole = solve(as_problem(case), tol=1e-10)
    monkeypatch.setattr(checkpoints, "MOST_TABLE_CELLS", 0)
    bridge = solve(as_problem(case), tol=1e-10)
    assert isinstance(bridge._policy, checkpoints.CheckpointedPolicy)
    assert_matches(bridge, reference.solve(case), 1e-7)
    assert bridge.sample(200, seed=1).equal(whole.sample(200, seed=1))
    assert bridge.report().gap == pytest.approx(0, abs=1e-8)
    torch.testing.assert_close(bridge.rates(10), whole.rates(10))


def test_a_report_that_sweeps_each_window_once_is_the_whole_tables(monkeypatch):
    case = random_case(6, nodes=40, steps=11, costs=("node", "edge"))
    whole = solve(as_problem(case), tol=1e-10).report()
    monkeypatch.setattr(checkpoints, "MOST_TABLE_CELLS", 0)
    found = solve(as_problem(case), tol=1e-10).report()
    assert found.sampled == whole.sampled
    for name in ("objective", "kl", "lower_bound", "mean_congestion", "peak_occupancy"):
        assert getattr(found, name) == pytest.approx(getattr(whole, name), abs=1e-9)


def step_matrix(case):
    rates = np.zeros((len(case.source),) * 2)
    np.add.at(rates, tuple(case.edge_index), case.rate)
    return np.eye(len(rates)) + (rates - np.diag(rates.sum(1))) / case.steps


def sinkhorn_coupling(kernel, source, target):
    ot = pytest.importorskip("ot")
    pairs, coupling = np.ix_(source > 0, target > 0), np.zeros_like(kernel)
    ends, cost = (source[source > 0], target[target > 0]), -np.log(kernel[pairs])
    coupling[pairs] = ot.sinkhorn(*ends, cost, 1.0, numItermax=10**5, stopThr=1e-12)
    return coupling


@pytest.mark.parametrize("method", ["Anderson", "columns", "Newton on the chain"])
def test_pot_on_dense_marginals(method, monkeypatch):
    data = instances.grid_graph(9)
    data.rate = torch.full((data.num_edges,), 2.0)
    source = (-data.pos.sum(1).double()).softmax(0).numpy()
    case = reference.Case(
        data.edge_index.numpy(), data.rate.numpy(), source, source[::-1].copy(), 20
    )
    if method != "Anderson":
        gave_up = methods.Fit(torch.zeros(81).double(), 1.0)
        monkeypatch.setattr(methods, "accelerated_sinkhorn", lambda *_: gave_up)
    if method != "columns":
        monkeypatch.setattr(methods, "_MOST_COLUMNS", 0)
    kernel = np.linalg.matrix_power(step_matrix(case), case.steps)
    coupling = solve(as_problem(case), tol=1e-9).coupling().to_dense()
    np.testing.assert_allclose(coupling, sinkhorn_coupling(kernel, source, case.target), atol=1e-8)


def test_first_order_convergence_to_continuous_time():
    case = random_case(4, steps=4, sources=4, targets=4)
    kernel = expm(case.steps * (step_matrix(case) - np.eye(8)))
    limit, errors = sinkhorn_coupling(kernel, case.source, case.target), []
    for case.steps in (100, 200, 400):
        coupling = solve(as_problem(case), tol=1e-10).coupling().to_dense().numpy()
        errors.append(np.abs(coupling - limit).sum())
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx([2, 2], rel=0.05)


def convex_optimum(case, limit):
    """The objective, flows and multipliers of the same problem over flows on moves."""
    cp = pytest.importorskip("cvxpy")
    nodes, edges, dt = len(case.source), len(case.rate), 1 / case.steps
    tail, head = np.hstack([case.edge_index, [np.arange(nodes)] * 2])
    hop = dt * case.rate
    law = np.concatenate([hop, 1 - np.bincount(tail[:edges], hop, nodes)])
    leaves, enters = np.eye(nodes)[tail], np.eye(nodes)[head]
    flow = cp.Variable((case.steps, len(law)), nonneg=True)
    mass, crowdable = flow @ leaves, (case.source == 0) & (case.target == 0)
    cost = cp.sum(cp.rel_entr(flow, mass @ (leaves.T * law))) + cp.sum(
        flow[:, :edges] @ case.edge_cost
    )
    cost += case.congestion * dt / 2 * cp.sum_squares(mass[:, crowdable])
    capacity = flow[:, :edges] <= np.tile(limit, (case.steps, 1))
    conserved = [mass[0] == case.source, mass[1:] == (flow @ enters)[:-1]]
    program = cp.Problem(
        cp.Minimize(cost), [*conserved, flow[-1] @ enters == case.target, capacity]
    )
    program.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    return program.value, flow.value[:, :edges], capacity.dual_value


@pytest.mark.parametrize("costs", [(), ("congestion",)])
def test_a_convex_solver_under_capacities(costs):
    case, problem = with_binding_capacity(1, costs, steps=6, sources=2, targets=2)
    bridge = solve(problem, tol=1e-8)
    optimum, flow, tolls = convex_optimum(case, problem.capacity.numpy())
    report = bridge.report(1)
    assert report.objective == pytest.approx(optimum, abs=1e-5)
    assert report.lower_bound == pytest.approx(optimum, abs=1e-5)
    assert report.max_load == pytest.approx(1, abs=1e-8)
    assert tolls.max() > 0.1
    np.testing.assert_allclose(bridge.edge_flow(per_step=True), flow, atol=1e-4)
    np.testing.assert_allclose(bridge.tolls(), tolls, atol=5e-3)


def test_a_function_that_is_congestion():
    problem = as_problem(random_case(1))
    own = with_costs(problem, lambda t, p: 300 * p * problem.terms.crowdable)
    built_in = with_costs(problem, Congestion(300))
    torch.testing.assert_close(solve(own, 1e-9).marginals(), solve(built_in, 1e-9).marginals())


@pytest.mark.parametrize(
    "function",
    [
        lambda t, p: 200 * p**2 + t,
        lambda t, p: 30 * p.roll(1),
        lambda t, p: -3 * p,
        lambda t, p: 5 * (p.float() + 1e-6).log(),
        lambda t, p: torch.zeros_like(p).index_fill(
            0, torch.tensor(2), torch.inf if t > 0.4 else 0
        ),
    ],
    ids=["convex", "not local", "attracting", "float32 entropy", "closure"],
)
def test_a_function_is_at_equilibrium(function):
    """The bridge is the best answer to the costs that its own marginals cause."""
    problem = as_problem(random_case(1))
    bridge = solve(with_costs(problem, function))
    times = torch.arange(problem.steps).double() * problem.dt
    table = torch.stack(list(map(function, times, bridge.marginals())))
    answer = solve(with_costs(problem, NodeCost(table)))
    torch.testing.assert_close(bridge.marginals(), answer.marginals(), atol=2e-5, rtol=0)
    assert not torch.allclose(bridge.marginals(), solve(problem).marginals(), atol=1e-3)
    assert bridge.report(1).lower_bound is None
    assert bridge.report(1).gap == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    "costs, tol, objective",
    [([], 1e-6, 31.6816), ([Congestion(1e4)], 1e-4, 48.6365), ([Capacity(6360)], 1e-4, 31.7485)],
)
def test_the_road_benchmark(data_folder, costs, tol, objective):
    report = solve(instances.road().problem(costs), tol).report(1)
    assert report.objective == pytest.approx(objective, abs=2e-4)
    assert report.terminal_tv <= tol
    assert report.max_load <= 1 + tol or objective != 31.7485


def test_chignolin(data_folder):
    data = instances.chignolin().data
    problem = Problem(data, "source", "target", steps=200, costs=[NodeCost("free_energy", 10)])
    assert solve(problem).objective().item() == pytest.approx(27.7910, abs=1e-4)
