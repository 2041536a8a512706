"""The native CPU kernels, the scatter kernels and the CUDA kernels give the same results."""

from contextlib import contextmanager

import pytest
import torch

from benchmarks.instances import random_graph
from torch_gsbog.ops import native
from torch_gsbog.ops.advance import advance
from torch_gsbog.ops.path_log_prob import path_log_prob
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.potential import TablePotential
from torch_gsbog.ops.rollout import draw_nodes, rollout
from torch_gsbog.ops.sweep import Span, sweep_table
from torch_gsbog.ops.tally import Tally

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def results(policy, particles=500):
    nodes, device = policy.walk.num_nodes, policy.walk.device
    start = torch.arange(particles, device=device) * 7 % nodes
    mass = (torch.arange(nodes, device=device) % 3).double()
    pushed = [advance(policy, step, mass) for step in (0, 5, policy.walk.steps - 1)]
    paths, slots = rollout(policy, start, seed=-5, with_slots=True)
    # Joined to the wrong starts, most paths are impossible.
    swapped = torch.cat([paths[:, :1].roll(1), paths[:, 1:]], dim=1)
    return (paths, slots), pushed, path_log_prob(policy, torch.cat([paths, swapped]))


def assert_agree(policy, left, right):
    # A factored potential is evaluated in float32.
    tolerance = 1e-12 if len(policy.potential) == 1 else 2e-5
    torch.testing.assert_close(left, right, rtol=tolerance, atol=tolerance, check_device=False)


def on_gpu(policy):
    potential = type(policy.potential)(*(tensor.cuda() for tensor in policy.potential))
    return Policy(policy.walk.to("cuda"), potential)


@contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def test_the_native_kernels_are_built():
    assert native.available("rollout", torch.device("cpu"))


def test_the_cuda_library_loads_without_a_gpu():
    pytest.importorskip("torch_gsbog._cuda", reason="needs nvcc at install")
    library = native._load("cuda")
    assert all(hasattr(library, f"gsbog_{kernel}") for kernel in ("rollout", "advance", "sweep"))


def test_scatter(policy):
    with native.scatter_kernels():
        scattered = results(policy)
    assert_agree(policy, results(policy), scattered)


@pytest.mark.parametrize("nodes", [2**16 - 1, 2**16])
def test_scatter_where_nodes_outgrow_two_bytes(nodes):
    walk = random_graph(nodes, 3 * nodes, steps=40).problem().walk
    policy = Policy(walk, TablePotential(torch.zeros(41, nodes).double()))
    start = torch.arange(nodes - 300, nodes)
    with native.scatter_kernels():
        scattered = rollout(policy, start, seed=1, with_slots=True)
    assert_agree(policy, rollout(policy, start, seed=1, with_slots=True), scattered)


@pytest.mark.parametrize("support", [1, 2, 7, 1000])
def test_starts_are_drawn_alike(support):
    mass = torch.arange(3 * support).double() * (torch.arange(3 * support) % 3 == 1)
    with native.scatter_kernels():
        scattered = draw_nodes(mass, 5000, seed=-3)
    assert draw_nodes(mass, 5000, seed=-3).equal(scattered)
    assert (scattered % 3 == 1).all()


def test_cuda_on_a_simulated_grid(policy, simulated_grid):
    with simulated_grid():
        simulated = results(policy)
    assert_agree(policy, results(policy), simulated)


@needs_gpu
def test_cuda_on_the_callers_stream(policy):
    assert native.available("rollout", torch.device("cuda"))
    with torch.cuda.stream(torch.cuda.Stream()):
        assert_agree(policy, results(policy), results(on_gpu(policy)))


@needs_gpu
def test_scatter_on_a_gpu(policy):
    with native.scatter_kernels():
        assert_agree(policy, results(policy), results(on_gpu(policy)))


@pytest.mark.parametrize("count", [2, 7])
def test_any_thread_count_gives_the_same_bits(policy, count):
    with threads(1):
        alone = results(policy, particles=3001)
    with threads(count):
        torch.testing.assert_close(results(policy, particles=3001), alone, rtol=0, atol=0)


@pytest.mark.parametrize("policy", ["table"], indirect=True)
@pytest.mark.parametrize(("particles", "repeats"), [(33_000, 1), (130, 8)])
def test_more_particles_or_steps_than_the_kernel_holds_at_once(policy, particles, repeats):
    walk = policy.walk.window(0, 2) if repeats == 1 else policy.walk
    level = torch.arange(repeats * walk.steps + 1) % walk.steps
    walk = walk._replace(weight_row=walk.weight_row[level[:-1]], cost_row=walk.cost_row[level])
    policy = Policy(walk, TablePotential(policy.potential.values[level]))
    start = torch.arange(particles) % walk.num_nodes
    with native.scatter_kernels():
        scattered = rollout(policy, start, seed=1, with_slots=True)
    with threads(1):
        torch.testing.assert_close(rollout(policy, start, seed=1, with_slots=True), scattered)


def test_more_particles_leave_the_first_ones_as_they_were(policy):
    assert results(policy, 1000)[0][0][:10].equal(results(policy, 10)[0][0])


@pytest.mark.parametrize("timed", ["one step"], indirect=True)
def test_a_tally_counts_what_single_steps_do(policy):
    def tallied():
        tally = Tally(policy.walk, (torch.arange(policy.walk.num_nodes) % 9 == 0).double())
        tally.push(policy)
        return {name: part for name, part in vars(tally).items() if not name.startswith("_")}

    with native.scatter_kernels():
        expected = tallied()
    torch.testing.assert_close(tallied(), expected, rtol=1e-4, atol=1e-6)


def test_a_graph_beyond_the_cache_gets_the_same_flows_and_span():
    problem = random_graph(2**15, 2**18, steps=8).problem()
    walk, ends = problem.walk, (problem.source.nonzero()[:, 0], problem.target.nonzero()[:, 0])
    # Some nodes' laws are beyond plain numbers, and some have no way on.
    noise = 100 * torch.randn(walk.num_nodes, generator=torch.Generator().manual_seed(0)).double()

    def found():
        span = Span.between(walk, *ends)
        table = sweep_table(walk, span, problem.target.log())
        rough = Policy(walk.window(0, 3), TablePotential(table[3:7] + noise))
        tally = Tally(walk, torch.ones_like(problem.source))
        tally.push(rough)
        step = advance(rough, 1, torch.ones_like(problem.source))
        return *span, table, *step, tally.mass, tally.flow_sum, tally.flow_peak, tally.log_prob

    with native.scatter_kernels():
        expected = found()
    torch.testing.assert_close(found(), expected)
