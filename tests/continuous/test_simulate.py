"""The laws of simulated states, holding times and jumps."""

import numpy as np
import pytest
import torch
from scipy import stats

from tests.continuous.dense import Dense, noise, on_ring, ring
from torch_gsbog import Problem, solve
from torch_gsbog.costs import EdgeCost, NodeCost, TerminalCost
from torch_gsbog.ops import native

PARTICLES = 10_000
# Seeds are fixed, so this is not a rate of failure: only a wrong law gets below it.
UNLIKELY = 1e-4


def costly(steps=2):
    return on_ring(
        [NodeCost(5 * noise(steps, 7)), EdgeCost(noise(ring().num_edges))], steps, horizon=1.5
    )


def nodes_at(jumps, time):
    entered = torch.cat([jumps.ptr[:1], (jumps.time <= time).cumsum(0)])[jumps.ptr].diff()
    return jumps.node[jumps.ptr[:-1] + entered - 1]


def fits(draws, law):
    counts, law = np.bincount(draws, minlength=law.size), law.ravel()
    assert not counts[law == 0].any()
    return stats.chisquare(counts[law > 0], len(draws) * law[law > 0] / law.sum()).pvalue > UNLIKELY


def test_states_and_jumps_follow_the_bridge(method):
    problem = costly()
    bridge = solve(problem)
    jumps = bridge.simulate(PARTICLES, seed=1)
    # The same problem in thirds of steps gives the laws between the reporting times.
    node = problem.terms.node.repeat_interleave(3, dim=0)
    dense = Dense(on_ring([NodeCost(node), problem.costs[1]], 6, horizon=1.5))
    for k in range(7):
        assert fits(nodes_at(jumps, 0.25 * k), dense.marginals[k])
    pairs = 7 * nodes_at(jumps, 0.25) + nodes_at(jumps, 0.5)
    assert fits(pairs, dense.marginals[1][:, None] * dense.kernel(1))
    moved = jumps.edge >= 0
    tail, head = problem.data.edge_index
    assert tail[jumps.edge[moved]].equal(jumps.node[:-1][moved[1:]])
    assert head[jumps.edge[moved]].equal(jumps.node[moved])
    assert (jumps.time.diff()[moved[1:]] > 0).all()
    assert (jumps.time[~moved] == 0).all()
    counts = torch.bincount(jumps.edge[moved], minlength=len(tail)).numpy()
    expected = PARTICLES * dense.flows().sum(0) * (tail != head).numpy()
    assert (abs(counts - expected) <= 5 * expected**0.5).all()
    paths = bridge.sample(PARTICLES, seed=2)
    assert fits(7 * paths[:, 0] + paths[:, -1], dense.coupling)
    assert fits(paths[:, 1], dense.marginals[3])


def test_a_chain_left_to_itself_has_exponential_holding_times(method):
    problem = on_ring([TerminalCost(torch.zeros(7))], 3, source={0: 1}, target=None, horizon=4.0)
    jumps = solve(problem).simulate(2000, seed=3)
    rates = problem.rate * (problem.data.edge_index[0] == 0)
    first = jumps.ptr[:-1] + 1
    assert stats.kstest(jumps.time[first] * rates.sum(), "expon").pvalue > UNLIKELY
    assert fits(jumps.edge[first], rates.numpy())


@pytest.mark.parametrize("fast", [50, 1e11])
def test_holding_times_under_a_deadline(fast):
    rates = np.array([[-1, 1, 0], [0, -fast, fast], [0, 0, 0]])
    jumps = solve(Problem(rates, {0: 1}, {2: 1}, steps=2, continuous=True)).simulate(3000, seed=4)
    _, left, arrived = jumps.time.view(-1, 3).T.numpy()

    def leaving(time):
        late = np.exp(-fast * (1 - time) - time) - np.exp(-fast)
        return -np.expm1(-time) - late / (fast - 1)

    assert stats.kstest(left, lambda time: leaving(time) / leaving(1.0)).pvalue > UNLIKELY
    held = np.expm1(-fast * (arrived - left)) / np.expm1(-fast * (1 - left))
    assert stats.kstest(held, "uniform").pvalue > UNLIKELY


def test_all_versions_draw_the_same_jumps(simulated_grid):
    bridge = solve(costly())
    wanted = bridge.simulate(200, seed=5)
    for version in (native.scatter_kernels, simulated_grid):
        with version():
            torch.testing.assert_close(bridge.simulate(200, seed=5), wanted, atol=1e-6, rtol=0)
    assert bridge.simulate(0).ptr.tolist() == [0]


def test_too_many_jumps_are_refused_and_states_still_sampled():
    rates = np.array([[-1e13, 1e13, 0], [1e13, -1e13 - 1, 1], [0, 0, 0]])
    bridge = solve(Problem(rates, {0: 1}, {2: 1}, steps=2, continuous=True))
    with pytest.raises(ValueError, match=r"jumps each would take .* sample\(\)"):
        bridge.simulate(10)
    assert fits(bridge.sample(PARTICLES, seed=6)[:, 1], bridge.marginals()[1].numpy())
