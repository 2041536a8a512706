import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from torch_geometric.data import Data

from torch_gsbog import Problem, solve

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Sparse")

GENERATOR = np.array([[-2.0, 2, 0], [1, -4, 3], [0, 5, -5]])
RATES = GENERATOR.clip(min=0)
CHAIN = np.eye(3) + GENERATOR / 10
FORMS = [
    np.array,
    np.ndarray.tolist,
    torch.tensor,
    pd.DataFrame,
    sparse.csr_array,
    lambda matrix: torch.tensor(matrix).to_sparse(),
]


def one_step(graph, **options):
    """The reference law of one step, as a matrix."""
    problem = Problem(graph, {0: 1}, {2: 1}, **{"steps": 10} | options)
    ends = torch.cat([problem.data.edge_index, torch.arange(3).expand(2, 3)], 1)
    return torch.zeros(3, 3).double().index_put_(tuple(ends), problem.move_probabilities(), True)


@pytest.mark.parametrize("form", FORMS)
def test_rates_and_generators_give_one_chain(form):
    for matrix in (RATES, GENERATOR, GENERATOR.astype(int)):
        np.testing.assert_allclose(one_step(form(matrix)), CHAIN)
    with pytest.warns(UserWarning, match="read as its transpose"):
        np.testing.assert_allclose(one_step(form(GENERATOR.T)), CHAIN)


@pytest.mark.parametrize("form", [torch.tensor, FORMS[-1]])
def test_a_generator_may_stand_beside_other_attributes(form):
    for data in (Data(adj=form(GENERATOR)), Data(adj_t=form(GENERATOR.T), x=torch.ones(3))):
        np.testing.assert_allclose(one_step(data), CHAIN)


@pytest.mark.parametrize("form", FORMS)
def test_a_matrix_of_ones_is_bare_edges_and_says_so(form):
    ones = form(RATES.clip(max=1))
    with pytest.warns(UserWarning, match=r"bare edges.*torch.ones\(4\)"):
        assert one_step(ones)[0, 1] == 0.5
    assert one_step(ones, rates="uniform")[0, 1] == one_step(form(RATES > 0))[0, 1] == 0.5
    assert one_step(ones, rates=torch.ones(4))[0, 1] == pytest.approx(0.1)


@pytest.mark.parametrize("form", FORMS)
def test_a_transition_matrix_needs_steps_of_one_unit(form):
    np.testing.assert_allclose(one_step(form(CHAIN), horizon=10), CHAIN)
    with pytest.warns(UserWarning, match="rows sum to 1.*horizon equal to steps"):
        one_step(form(CHAIN))
    with pytest.warns(UserWarning, match="columns sum to 1.*transpose"):
        one_step(form(CHAIN.T))


def test_a_data_frames_labels_name_the_nodes():
    frame = pd.DataFrame(GENERATOR, list("abc"), list("abc"))[list("cab")]
    np.testing.assert_allclose(one_step(frame), CHAIN)
    assert Problem(frame, {"c": 1}, {"a": 1}).source.tolist() == [0, 0, 1]


def test_gradients_reach_a_dense_matrix():
    def objective(scale):
        return solve(Problem(scale * torch.tensor(GENERATOR), {0: 1}, {2: 1}, 10)).objective()

    assert torch.autograd.gradcheck(objective, torch.ones((), dtype=float, requires_grad=True))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (-GENERATOR, "Laplacian"),
        (GENERATOR - np.eye(3), r"-3 at \[0, 0\]. Its row sums to -1"),
        (np.where(RATES > 0, RATES, np.inf), "0 for no edge"),
        (RATES * 1j, "complex"),
        (torch.tensor([[0, 1, 2], [1, 2, 0]]), r"Data\(edge_index"),
        (np.ones((3, 3, 3)), r"shape \[3, 3, 3\]"),
        ([[0, 1], [1]], "no matrix of numbers"),
        (pd.DataFrame({"from": [0, 1], "to": [1, 2]}), "different labels"),
    ],
)
def test_what_holds_no_rates_is_refused(matrix, message):
    with pytest.raises(ValueError, match=message):
        one_step(matrix)
