"""Any two features work together, or refuse plainly."""

from itertools import combinations

import pytest
import torch
from torch_geometric.data import Batch

from tests.exact.graphs import line
from torch_gsbog import Problem, load, solve
from torch_gsbog.costs import Capacity, ConvexCost, NodeCapacity, Snapshot, TerminalCost

FEATURES = [
    "commodities",
    "durations",
    "varying",
    "continuous",
    "per_graph",
    "convex",
    "limits",
    "free",
]
REFUSED = [("commodities", "per_graph"), ("durations", "continuous"), ("continuous", "per_graph")]


def problem_with(features):
    data = line(4).update({"capacity": torch.full((6,), 1.6), "height": torch.arange(1.0, 5)})
    data.source, data.target = torch.tensor([1.0, 1, 0, 0]), torch.tensor([0, 0, 1.0, 1])
    data.time = torch.tensor([0.1, 0.25, 0.1, 0.1, 0.1, 0.2])
    data = Batch.from_data_list([data, data]) if "per_graph" in features else data
    source, target, rates = data.source, data.target, torch.full((data.num_edges,), 2.0)
    if "commodities" in features:
        source, target = (end * torch.eye(2).repeat(1, len(end) // 2) for end in (source, target))
    if "varying" in features:
        rates = rates * torch.linspace(0.5, 1.5, 8)[:, None]
    costs = {
        "convex": [ConvexCost(lambda u, i: u**2, "edge"), Snapshot(4, "height", 2.0)],
        "limits": [NodeCapacity(torch.full((data.num_nodes,), 1.05)), Capacity(1.5, total=True)],
        "free": [TerminalCost("height")],
    }
    return Problem(
        data,
        source,
        None if "free" in features else target,
        8,
        costs=[cost for feature in features for cost in costs.get(feature, [])],
        rates=rates,
        durations="time" if "durations" in features else None,
        per_graph="per_graph" in features,
        continuous="continuous" in features,
    )


@pytest.mark.parametrize("features", list(combinations(FEATURES, 2)), ids=" + ".join)
def test_two_features(features, tmp_path):
    if features in REFUSED:
        with pytest.raises(ValueError, match="not combine"):
            problem_with(features)
        return
    bridge = solve(problem_with(features))
    bridge.save(tmp_path / "bridge.pt")
    loaded = load(tmp_path / "bridge.pt")
    assert loaded.report(5).gap == pytest.approx(0, abs=1e-4)
    torch.testing.assert_close(loaded.objective(), bridge.objective())
    assert loaded.log_prob(loaded.sample(5)).isfinite().all()
