import io

import numpy as np
import pytest
import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from PIL import Image
from torch_geometric.data import Data
from torch_geometric.utils import grid

from torch_gsbog import Bridge, Problem, plot
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.potential import TablePotential
from torch_gsbog.plot.layout import positions


def rendered(figure):
    """Draw for real, since bad labels and limits fail only then."""
    figure.savefig(io.BytesIO(), dpi=30)
    return figure.axes[0]


@pytest.mark.parametrize("peak", [False, True])
def test_the_map_colours_each_edge_by_its_flow(solved, peak):
    bridge, solution = solved
    ax = rendered(plot.flow(bridge, peak=peak))
    (lines,) = (item for item in ax.collections if isinstance(item, LineCollection))
    flow = 200 * (solution.edge_flow.max(0) if peak else solution.edge_flow.sum(0))
    assert lines.get_array()[-5:].tolist() == pytest.approx(np.sort(flow)[-5:])
    busiest = bridge.problem.data.edge_index[:, flow.argmax()]
    assert lines.get_segments()[-1] == pytest.approx(positions(bridge.problem)[busiest])
    assert "Köln" in [text.get_text() for text in ax.texts]


def test_plots_draw_into_the_callers_axes(bridge):
    figure = Figure()
    for draw, ax in zip(
        (plot.flow, plot.occupancy, plot.coupling), figure.subplots(3), strict=True
    ):
        assert draw(bridge, ax) is figure
        assert ax.has_data()


def test_degrees_are_drawn_to_scale_and_other_coordinates_as_they_are(bridge):
    pos = bridge.problem.data.pos
    assert positions(bridge.problem) == pytest.approx(pos.numpy() * [0.5, 1], rel=0.01)
    assert positions(bridge.problem, 100 * pos) == pytest.approx(100 * pos.numpy())
    with pytest.raises(ValueError, match=r"\[8, 2\]"):
        plot.flow(bridge, pos=pos[:3])


@pytest.mark.parametrize("side", [6, 30])
def test_a_layout_without_coordinates_recovers_a_grid(side):
    edge_index, pos = grid(side, side)
    problem = Problem(Data(edge_index=edge_index), {0: 1}, {side - 1: 1}, steps=side)
    points = positions(problem)
    assert np.corrcoef(torch.pdist(torch.tensor(points)), torch.pdist(pos))[0, 1] > 0.95
    assert points[0, 0] < points[side - 1, 0]


def test_a_bipartite_graph_is_drawn_in_two_columns():
    edge_index = torch.cartesian_prod(torch.arange(2), torch.arange(2, 5)).T
    problem = Problem(Data(edge_index=edge_index), {0: 2, 1: 1}, {2: 1, 3: 1, 4: 1}, steps=1)
    assert positions(problem)[:, 0].tolist() == [0, 0, 1, 1, 1]


@pytest.mark.parametrize(("edges", "nodes"), [([], 1), ([[0, 0], [1, 2], [3, 4]], 7)])
def test_graphs_in_pieces_where_nothing_moves_are_drawn(edges, nodes, tmp_path):
    data = Data(edge_index=torch.tensor(edges, dtype=torch.long).reshape(-1, 2).T, num_nodes=nodes)
    problem = Problem(data, {0: 1}, {0: 1}, steps=1)
    bridge = Bridge(problem, Policy(problem.walk, TablePotential(torch.zeros(2, nodes).double())))
    assert len(np.unique(positions(problem).round(3), axis=0)) == nodes
    for draw in (plot.flow, plot.occupancy, plot.coupling):
        assert rendered(draw(bridge)).has_data()
    plot.animate(bridge, tmp_path / "mass.gif")


def test_occupancy_shows_the_marginals_between_the_terminals(solved):
    bridge, solution = solved
    shown = np.asarray(rendered(plot.occupancy(bridge)).images[0].get_array())
    expected = 200 * solution.marginals[:, bridge.problem.terms.crowdable.numpy()]
    assert np.sort(shown, axis=0) == pytest.approx(np.sort(expected.T, axis=0), abs=1e-6)


def test_coupling_shows_sources_by_targets(solved):
    bridge, solution = solved
    shown = np.asarray(rendered(plot.coupling(bridge)).images[0].get_array())
    pairs = np.ix_(bridge.problem.source > 0, bridge.problem.target > 0)
    assert shown == pytest.approx(200 * solution.coupling[pairs], abs=1e-6)


def test_the_animation_has_the_frames_asked_for(bridge, tmp_path):
    plot.animate(bridge, tmp_path / "mass.gif", frames=4, seconds=2)
    with Image.open(tmp_path / "mass.gif") as gif:
        assert (gif.n_frames, gif.info["duration"]) == (4, 500)
    with pytest.raises(ValueError, match=r"\.gif"):
        plot.animate(bridge, tmp_path / "mass.mp4")


def test_training_curves_skip_the_gaps_in_a_log(tmp_path):
    (tmp_path / "metrics.csv").write_text("step,td_loss,objective\n0,3,\n1,2,\n1,,7.5\n")
    figure = plot.training(tmp_path)
    rendered(figure)
    assert [ax.lines[0].get_xydata().tolist() for ax in figure.axes] == [
        [[0, 3], [1, 2]],
        [[1, 7.5]],
    ]
    (tmp_path / "metrics.csv").write_text("step,other\n0,1\n")
    with pytest.raises(ValueError, match="CSVLogger"):
        plot.training(tmp_path)
