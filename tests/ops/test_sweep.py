"""The sweep and the chain: every version agrees, on plain numbers and on logarithms."""

from contextlib import nullcontext

import pytest
import torch

from tests.cases import as_problem, random_case
from tests.ops.test_versions_agree import needs_gpu, threads
from torch_gsbog.ops import native
from torch_gsbog.ops import sweep as sweeps
from torch_gsbog.ops.advance import Transit, advance
from torch_gsbog.ops.chain import trace
from torch_gsbog.ops.checkpoints import CheckpointedPolicy
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.potential import TablePotential
from torch_gsbog.ops.sweep import Span, sweep_columns, sweep_table
from torch_gsbog.ops.walk import Walk


def rough_walk(steepness, nodes=600, steps=9):
    """Several tiles, a hub, closures, and weights and costs that change with every step."""
    torch.manual_seed(0)
    tail, head = torch.randint(nodes, (2, 4 * nodes))
    tail[:50] = 7
    tail, head = (torch.cat([ends, torch.arange(nodes)]) for ends in (tail, head))
    log_weight = steepness * torch.randn(steps, len(tail), dtype=torch.float64)
    node_cost = steepness * torch.randn(steps + 1, nodes, dtype=torch.float64)
    log_weight[torch.rand(log_weight.shape) < 0.2] = -torch.inf
    node_cost[torch.rand(node_cost.shape) < 0.05] = torch.inf
    levels = torch.arange(steps + 1)
    return Walk.from_moves(tail, head, log_weight, levels[:-1].clone(), node_cost, levels)


# Plain numbers suffice for the first, run out part of the way in the second, and fail the last.
@pytest.fixture(params=[1.0, 40.0, 1e6])
def walk(request, timed):
    return timed(rough_walk(request.param))


def results(walk):
    nodes, span = torch.arange(walk.num_nodes, device=walk.device), Span.whole(walk)
    terminal = (nodes % 5).double().log()
    tables = [sweep_table(walk, span, terminal, stride) for stride in (1, 4)]
    return tables, [sweep_columns(walk, span, nodes, nodes[:columns]) for columns in (3, 8, 10, 17)]


def assert_agree(left, right):
    torch.testing.assert_close(left, right, rtol=1e-12, atol=1e-11, check_device=False)


def test_scatter(walk):
    with native.scatter_kernels():
        scattered = results(walk)
    assert_agree(results(walk), scattered)


def test_cuda_on_a_simulated_grid(walk, simulated_grid):
    with simulated_grid():
        simulated = results(walk)
    assert_agree(results(walk), simulated)


@needs_gpu
def test_cuda_on_the_callers_stream(walk):
    assert native.available("sweep", torch.device("cuda"))
    with torch.cuda.stream(torch.cuda.Stream()):
        assert_agree(results(walk), results(walk.to("cuda")))


def test_any_thread_count_gives_the_same_bits():
    walk = rough_walk(1.0, nodes=5000, steps=3)
    with threads(1):
        alone = results(walk)
    with threads(3):
        torch.testing.assert_close(results(walk), alone, rtol=0, atol=0)


def test_a_sweep_in_many_calls_is_the_same(walk, monkeypatch):
    whole = results(walk)
    monkeypatch.setattr(sweeps, "_TERMS_PER_CALL", 2 * walk.num_slots)
    assert_agree(results(walk), whole)


def test_the_reversed_walk_weighs_paths_alike(walk):
    starts, ends, span = torch.arange(5), torch.arange(20, 27), Span.whole(walk)
    backwards = sweep_columns(walk.reverse(), span, ends, starts)
    assert_agree(sweep_columns(walk, span, starts, ends), backwards.T)


@pytest.mark.parametrize("columns, stride, last", [(5, 1, 9), (1, 0, 9), (1, 1, 10)])
def test_the_kernel_refuses_what_it_cannot_index(columns, stride, last):
    walk = rough_walk(1.0)
    arrival, table = torch.zeros(2, 600, columns).double(), torch.zeros(0, 600).double()
    with pytest.raises(ValueError, match="A sweep takes"):
        torch.ops.torch_gsbog.sweep(
            list(walk), list(Span.whole(walk)), arrival, table, stride, 0, last
        )


@pytest.fixture
def swept(timed):
    problem = as_problem(random_case(1, nodes=30, steps=12, costs=("node", "edge"), per_step=True))
    torch.manual_seed(0)
    walk = timed(problem.walk)
    return walk, sweep_table(walk, Span.whole(walk), problem.target.log()), problem.source


def on_cells(chain, values, table):
    return torch.zeros_like(table).flatten().index_copy(0, chain.cell, values).view_as(table)


def test_the_chain_holds_the_pushed_marginals(swept):
    walk, table, mass = swept
    mass = mass * table[0].isfinite()
    chain, transit = (
        trace(Policy(walk, TablePotential(table)), Span.whole(walk).latest, mass, 0.0),
        Transit(walk),
    )
    for step, traced in enumerate(on_cells(chain, chain.mass, table)[1:]):
        arrived, flow, _ = advance(Policy(walk, TablePotential(table)), step, mass)
        mass = transit.exchange(step, flow, arrived)
        assert_agree(traced, mass)


def test_the_chain_agrees_with_scatter(swept):
    walk, table, source = swept
    latest = Span.whole(walk).latest

    def passes():
        chain = trace(Policy(walk, TablePotential(table)), latest, source, 1e-4)
        leak, values = chain.mend_(walk.num_nodes), (chain.cell % 7).double()
        columns = chain.mass, chain.push_(values.clone()), chain.pull_(values)
        return leak, [on_cells(chain, column, table) for column in columns]

    with native.scatter_kernels():
        scattered = passes()
    assert_agree(passes(), scattered)
    leak, (mass, _, _) = scattered
    assert leak > 1e-4
    assert_agree(mass[-1].sum(), mass[0].sum())
    assert walk.has_durations or mass.sum(1).allclose(torch.ones(1).double(), rtol=1e-12)


@pytest.mark.parametrize("kernels", [nullcontext, native.scatter_kernels])
@pytest.mark.parametrize("expected_arcs", [0, 10**5])
def test_a_chain_is_the_same_when_traced_by_windows(swept, kernels, expected_arcs):
    walk, table, source = swept
    walk = walk._replace(duration=walk.duration[:0])
    span = Span.whole(walk)
    whole = Policy(walk, TablePotential(sweep_table(walk, span, table[-1])))
    windows = CheckpointedPolicy(walk, sweep_table(walk, span, table[-1], 4), 4)
    found = []
    for policy in (whole, windows):
        with kernels():
            chain = trace(policy, span.latest, source, 1e-4, expected_arcs)
            values = (chain.cell % 7).double()
            columns = chain.mass, chain.push_(values.clone()), chain.pull_(values)
        found.append([chain.arcs_before, *(on_cells(chain, column, table) for column in columns)])
    assert walk.steps > 4
    assert_agree(*found)


def test_columns_meet_as_they_do_by_scatter(swept):
    walk, table, source = swept
    chain = trace(Policy(walk, TablePotential(table)), Span.whole(walk).latest, source, 1e-9)

    def met():
        columns = (chain.cell[:, None] % torch.arange(2, 10)).double().split(4, dim=1)
        found = [own.contiguous() for own in (*columns, chain.mass + 1, chain.probability + 1)]
        chain.meet_(*found)
        return found

    with native.scatter_kernels():
        scattered = met()
    assert_agree(met(), scattered)


def test_moves_are_sorted_into_the_same_slots_by_scatter(swept):
    with native.scatter_kernels():
        scattered = swept[0].reverse()
    assert_agree(list(swept[0].reverse()), list(scattered))


def test_opcheck(swept):
    (walk, table, source), ops = swept, torch.ops.torch_gsbog
    arrival, span = torch.zeros(7, walk.num_nodes, 1).double(), list(Span.whole(walk))
    walk = walk._replace(duration=walk.duration.clamp(max=6))
    torch.library.opcheck(ops.sweep, (list(walk), span, arrival, table.clone(), 1, 0, walk.steps))
    torch.library.opcheck(ops.trace, (list(walk), table, span[1], source, 1e-6, 0))


@pytest.mark.parametrize("targets", [[], [5, 70, 5]])
def test_both_searches_find_one_span(targets, timed):
    walk = timed(rough_walk(1.0, nodes=3000, steps=9))
    ends = torch.tensor([0, 33]), torch.tensor(targets, dtype=torch.long)
    with native.scatter_kernels():
        expected = Span.between(walk, *ends)
    assert all(map(torch.equal, Span.between(walk, *ends), expected))
    assert expected.earliest.unique().numel() > 5
