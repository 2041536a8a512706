"""Several commodities that share costs and limits."""

import numpy as np
import pytest
import torch

from tests.convex import MIXES, Convex
from tests.exact.graphs import line
from torch_gsbog import InfeasibleError, Problem, load, solve
from torch_gsbog.costs import Capacity, Congestion
from torch_gsbog.ops import checkpoints


@pytest.mark.parametrize("kinds", [(), ("capacity",), *MIXES], ids=" + ".join)
def test_cvxpy(kinds):
    case = Convex(4, kinds, commodities=3, terminals=3 if "congestion" in kinds else None)
    bridge, (optimum, flow) = solve(case.problem()), case.optimum()
    report = bridge.report(1)
    assert (report.objective, report.lower_bound) == pytest.approx((optimum,) * 2, abs=5e-5)
    assert report.terminal_tv < 1e-6
    np.testing.assert_allclose(bridge.edge_flow(per_step=True), flow, atol=2e-4)


def crossing(*costs, steps=8):
    """Two that swap ends. Pooled, nothing would have to move."""
    data = line(4)
    data.capacity = torch.full((6,), 0.4)
    return Problem(data, [{0: 3}, {3: 1}], [{3: 3}, {0: 1}], steps, costs=costs)


def test_each_is_a_share_of_the_grand_total():
    bridge = solve(crossing())
    alone = solve(Problem(line(4), {0: 1}, {3: 1}, steps=8))
    assert bridge.objective().item() == pytest.approx(alone.objective().item())
    assert bridge[0].objective().item() == pytest.approx(0.75 * alone.objective().item())
    assert bridge[-1].report(10).terminal_tv < 1e-12
    assert bridge[-1].report(10).gap == pytest.approx(0, abs=1e-9)
    torch.testing.assert_close(bridge[0].marginals(), 0.75 * alone.marginals())
    torch.testing.assert_close(sum(own.edge_flow() for own in bridge), bridge.edge_flow())
    assert bridge.coupling().to_dense()[[0, 3], [3, 0]].tolist() == pytest.approx([0.75, 0.25])
    torch.testing.assert_close(bridge[0].kernel(2).to_dense(), alone.kernel(2).to_dense())
    with pytest.raises(ValueError, match=r"bridge\[k\]"):
        bridge.kernel(2)
    with pytest.raises(IndexError, match="0 to 1"):
        bridge[2]


def test_samples_know_their_commodity():
    bridge = solve(crossing(Congestion(20)))
    paths, commodity = bridge.sample_with_commodities(4000, seed=1)
    assert paths.equal(bridge.sample(4000, seed=1))
    assert paths[:10].equal(bridge.sample(10, seed=1))
    assert paths[:, 0].equal(3 * commodity)
    assert paths[:, -1].equal(3 - 3 * commodity)
    middle = torch.bincount(paths[:, 4]) / 4000
    torch.testing.assert_close(middle.double(), bridge.marginals()[4], atol=0.03, rtol=0)


@pytest.mark.parametrize("cells", [0, 2**26])
def test_files_know_them(cells, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "MOST_TABLE_CELLS", cells)
    whole = solve(crossing(Congestion(20), Capacity(2)))
    for bridge in (whole, whole[1]):
        bridge.save(tmp_path / "bridge.pt")
        loaded = load(tmp_path / "bridge.pt")
        assert loaded.report(50).sampled == bridge.report(50).sampled
        assert loaded.report(1).gap == pytest.approx(bridge.report(1).gap, abs=1e-9)
        torch.testing.assert_close(loaded.edge_flow(), bridge.edge_flow())


def test_errors_name_the_commodity():
    with pytest.raises(ValueError, match="In commodity 1, source totals 1 but target totals 2"):
        Problem(line(4), [{0: 1}, {0: 1}], [{3: 1}, {3: 2}])
    with pytest.raises(ValueError, match=r"source\[1\] has no mass"):
        Problem(line(4), [{0: 1}, {}], [{3: 1}, {}])
    with pytest.raises(ValueError, match="a row in both"):
        Problem(line(4), [{0: 1}, {0: 1}], {3: 2})
    with pytest.raises(InfeasibleError, match="Commodity 1: With steps=2"):
        Problem(line(4), [{0: 1}, {0: 1}], [{1: 1}, {3: 1}], steps=2)


def test_capacities_that_carry_each_but_not_both():
    data = line(4)
    data.capacity = torch.tensor([9, 0.7, 9, 9, 9, 9])
    sources, targets = [{0: 1}, {1: 1}, {3: 1}], [{3: 1}, {2: 1}, {0: 1}]
    with pytest.raises(InfeasibleError, match=r"1 \(1 → 2\)"):
        solve(Problem(data, sources, targets, steps=6, costs=[Capacity(1.5, total=True)]))


def test_auto_steps_serve_the_longest():
    assert Problem(line(40), [{0: 1}, {0: 1}], [{1: 1}, {39: 1}], steps="auto").steps == 60
