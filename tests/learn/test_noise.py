"""What training does about the noise of few particles on a large graph."""

import pytest
import torch
from torch_geometric.data import Data
from torch_geometric.utils import to_undirected

from benchmarks.instances import grid_graph, random_graph
from tests.learn.conftest import fit, line
from torch_gsbog import GSBoG, Problem, solve
from torch_gsbog.costs import Congestion, NodeCost
from torch_gsbog.learn import distributed, estimates, sizes
from torch_gsbog.learn.density import RunningDensity
from torch_gsbog.learn.schedule import Schedule
from torch_gsbog.learn.training import Output


def crossing(*costs):
    return Problem(grid_graph(16), {0: 1}, {255: 1}, steps=44, costs=costs)


def test_a_lone_particle_is_not_priced_by_its_own_mass():
    problem = crossing()
    training = GSBoG()._build(problem).training
    crowding = training.bridge(training.forward, training.multipliers).marginals().square().sum()
    density, own, averaged = RunningDensity(), [], []
    for seed in range(60):
        population = training.forward.roll_out(4, seed)
        seen = distributed.mass_at(population.cells, density.observe(population, 4))
        own.append(population.mass @ population.mass)
        averaged.append(population.mass @ seen)
    assert torch.stack(own).mean() > 1.5 * crowding
    assert torch.stack(averaged[5:]).mean().item() == pytest.approx(crowding.item(), rel=0.15)


@pytest.mark.filterwarnings("ignore::torch_gsbog.ConvergenceWarning")
@pytest.mark.parametrize(("given", "grown"), [(None, 8), (4, 4)])
def test_particles_that_travel_alone_are_doubled_unless_the_user_chose(monkeypatch, given, grown):
    few = sizes.Sizes(4, 64, rank=4, hops=1, iterations=25, most_particles=64)
    monkeypatch.setattr("torch_gsbog.learn.lightning.module.default_sizes", lambda *_: few)
    model, _ = fit(crossing(Congestion(100.0)), particles=given)
    assert model.trainer.callback_metrics["particles"] == grown


@pytest.mark.parametrize(
    ("gains_until", "most", "length"), [(0, 500, 200), (150, 500, 300), (900, 250, 250)]
)
def test_a_run_lasts_twice_as_long_as_its_residual_falls(gains_until, most, length):
    schedule = Schedule(200, most=most)
    while not schedule.finished:
        schedule.iteration += 25
        schedule.end_epoch(100 * 0.8 ** (min(schedule.iteration, gains_until) / 25), 0, 1, True)
    assert schedule.length == length


def test_the_figures_are_the_same_without_listing_the_moves(monkeypatch):
    training = GSBoG()._build(crossing(Congestion(100.0), NodeCost(torch.arange(256) % 7))).training
    population = training.forward.roll_out(2**20, 0)
    listed = estimates.estimate_figures(training, population)
    monkeypatch.setattr(estimates, "_MANY_CELLS", 0)
    assert estimates.estimate_figures(training, population) == pytest.approx(listed, abs=5e-3)


def test_in_a_small_world_the_prior_knows_the_likely_routes():
    problem = random_graph(3000, 15000, steps=20, terminals=3).problem()
    optimum, gaps = solve(problem).objective(), []
    for classes in (False, True):
        chosen = sizes.default_sizes(problem)._replace(
            route_classes=classes, judging_particles=2**14
        )
        run = GSBoG()._build(problem, chosen)
        gaps.append(run.calibrated().bridge.objective() / optimum - 1)
    assert gaps[0] > 0.02 and abs(gaps[1]) < 0.01


@pytest.mark.parametrize(("costs", "follows"), [((), True), ((Congestion(1.0),), False)])
def test_steep_scalings_follow_the_columns_under_fixed_costs(costs, follows):
    # One end must also serve the far target, which takes scalings some hundred nats apart.
    line = Data(edge_index=to_undirected(torch.arange(80).unfold(0, 2, 1).T))
    problem = Problem(line, {0: 3, 79: 1}, {2: 2, 77: 2}, steps=85, costs=costs)
    training = GSBoG()._build(problem).training
    forward, backward = training.directions
    before, learned = forward.scalings.log_scaling.diff(), forward.coefficients.clone()
    learned[0, -1] += 7  # The far target has proved that much likelier from node 0.
    bases = torch.stack([forward.basis, backward.basis])
    training.adopt(Output(None, [learned, backward.coefficients.clone()], bases))
    moved = forward.scalings.log_scaling.diff() - before
    assert moved.item() == pytest.approx(-7 if follows else 0, abs=1e-3)


@pytest.mark.parametrize("thin", [False, True])
def test_a_residual_from_before_thin_routes_were_found_is_no_record(monkeypatch, thin):
    run = fit(Problem(line(3), {0: 1}, {2: 1}, steps=3), iterations=25)[0]._run
    monkeypatch.setattr(type(run.training), "has_grown", thin)
    run.schedule.best_residual, run.history.terms = 0.5, [torch.ones(2, 3)]
    run.history.end_epoch(run.training, run.schedule)
    assert run.schedule.best_residual == (2 if thin else 0.5)
