import os
from pathlib import PurePosixPath

import numpy as np
import pytest
import torch

from tests.cases import as_problem, random_case, reference_bridge
from torch_gsbog import Bridge, GSBoG, Problem, load
from torch_gsbog.bridge.storage import save
from torch_gsbog.costs import Capacity, Congestion, NodeCost
from torch_gsbog.datasets import city
from torch_gsbog.exact import solve
from torch_gsbog.ops import checkpoints
from torch_gsbog.problem.graph import node_names


def assert_same(loaded, bridge):
    assert torch.equal(loaded.sample(200, seed=1), bridge.sample(200, seed=1))
    assert torch.equal(loaded.edge_flow(per_step=True), bridge.edge_flow(per_step=True))
    assert loaded.report(200) == bridge.report(200)
    assert loaded.problem.total == bridge.problem.total


@pytest.fixture
def file(tmp_path):
    return tmp_path / "bridge.pt"


@pytest.mark.parametrize("per_step", [False, True])
@pytest.mark.parametrize("costs", [(), ("node", "edge", "congestion"), ("terminal",)])
def test_a_loaded_bridge_is_the_saved_one(costs, per_step, file):
    bridge, _ = reference_bridge(random_case(0, costs=costs, per_step=per_step))
    save(bridge, file)
    assert_same(load(file), bridge)
    assert torch.load(file, weights_only=True)["version"] == 2


@pytest.mark.parametrize("windowed", [False, True])
def test_an_exact_bridge_keeps_its_prices_and_tolls(windowed, file, monkeypatch):
    if windowed:
        monkeypatch.setattr(checkpoints, "MOST_TABLE_CELLS", 0)
    costs = [] if windowed else [Congestion(30), Capacity(250)]
    bridge = solve(Problem(city(size=6), "source", "target", steps=14, costs=costs))
    assert isinstance(bridge._policy, checkpoints.CheckpointedPolicy) == windowed
    bridge.save(file)
    loaded = load(file)
    assert_same(loaded, bridge)
    assert torch.equal(loaded.tolls(), bridge.tolls())
    assert bool(loaded.tolls().any()) != windowed


@pytest.mark.filterwarnings("ignore::torch_gsbog.ConvergenceWarning")
def test_a_learned_bridge_needs_no_network_to_load(file):
    problem = Problem(city(size=6), "source", "target", 14, costs=[Congestion(30), Capacity(250)])
    bridge = GSBoG().fit(problem, max_steps=5)
    bridge.save(file)
    assert_same(load(file), bridge)


def test_closed_zones_stay_closed(file):
    data = city(size=6)
    data.through = data.source == 0
    bridge = solve(Problem(data, "source", "target", steps=14))
    bridge.save(file)
    assert_same(load(file), bridge)
    assert torch.equal(load(file).problem.data.through, data.through)


def test_a_users_function_comes_back_as_the_costs_it_took(file):
    case = random_case(1, costs=("node",))
    solved, plain = reference_bridge(case)[0], as_problem(case)
    costs = [*plain.costs, lambda t, p: t + 5 * p]
    problem = Problem(plain.data, plain.source, plain.target, plain.steps, costs=costs)
    bridge = Bridge(problem, solved._policy)
    save(bridge, file)
    loaded = load(file)
    assert [type(cost) for cost in loaded.problem.costs] == [NodeCost]
    assert loaded.objective().item() == pytest.approx(bridge.objective().item())
    assert loaded.objective() > solved.objective() + 1
    assert torch.equal(loaded.sample(100, seed=0), bridge.sample(100, seed=0))


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["007", "NA", "Köln", *"abcde"], None),
        (torch.arange(8) + 2**62, None),
        (np.array([*"abcdefgh"]), None),
        ([(n, np.int64(n)) for n in range(8)], None),
        ([2**70, None, 1.5, PurePosixPath("a"), *"bcde"], [2**70, None, 1.5, *"abcde"]),
    ],
)
def test_node_names_survive(bridge, file, names, expected):
    bridge.problem.data.node_id = names
    bridge.problem.data.helper = object()
    save(bridge, file)
    data = load(file).problem.data
    assert node_names(data) == (expected or node_names(bridge.problem.data))
    assert torch.equal(data.pos, bridge.problem.data.pos)


def test_a_view_does_not_drag_its_base_into_the_file(bridge, file):
    bridge.problem.data.x = torch.zeros(10**6, 1)[:8].requires_grad_()
    save(bridge, file)
    assert file.stat().st_size < 50_000


def test_a_failed_save_leaves_the_old_file(bridge, file, monkeypatch):
    save(bridge, file)

    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        save(reference_bridge(random_case(0))[0], file)
    assert list(file.parent.iterdir()) == [file]
    assert_same(load(file), bridge)


def test_a_cut_file_is_refused(bridge, file):
    save(bridge, file)
    whole = file.read_bytes()
    for length in [*range(0, len(whole), 397), len(whole) - 1]:
        file.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut short"):
            load(file)


def test_a_flipped_bit_is_refused(bridge, file):
    save(bridge, file)
    content = bytearray(file.read_bytes())
    content[content.index(bridge.problem.rate.numpy().tobytes())] ^= 1
    file.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        load(file)


@pytest.mark.parametrize("content", [torch.zeros(3), {"state_dict": {}}, PurePosixPath("a")])
def test_a_foreign_file_is_refused(file, content):
    torch.save(content, file)
    with pytest.raises(ValueError, match="not a saved bridge"):
        load(file)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda saved: saved.update(version=3), "version 3.*Upgrade"),
        (lambda saved: saved.pop("policy"), "damaged"),
        (lambda saved: saved["problem"].update(steps=20), "damaged"),
        (lambda saved: saved["policy"]["walk"]["cost_row"].fill_(99), "damaged"),
        (lambda saved: saved["policy"]["potential"].update(values=torch.zeros(2)), "damaged"),
    ],
)
def test_contents_that_do_not_fit_are_refused(bridge, file, change, message):
    save(bridge, file)
    saved = torch.load(file, weights_only=True)
    change(saved)
    torch.save(saved, file)
    with pytest.raises(ValueError, match=message):
        load(file)
