import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.spatial.transform import Rotation

from torch_gsbog import InfeasibleError
from torch_gsbog.applications import Folding, MarkovModel
from torch_gsbog.applications.trajectories import featurize
from torch_gsbog.datasets import chignolin_problem
from torch_gsbog.exact import solve

deeptime = pytest.importorskip("deeptime")
pytestmark = pytest.mark.filterwarnings("ignore:.*(left out|equilibrium|give no transitions)")

# Two wells and a barrier between them, with populations 2 : 1 : 4.
WELLS = np.array([[0.9, 0.1, 0.0], [0.2, 0.4, 0.4], [0.0, 0.1, 0.9]])


def edges_of(data):
    return set(map(tuple, data.edge_index.T.tolist()))


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, torch.tensor, np.ndarray.tolist])
def test_a_matrix_gives_populations_rates_and_scores(form):
    model = MarkovModel(form(WELLS), rmsd=[0.6, 0.3, 0.05])
    np.testing.assert_allclose(model.populations, np.array([2, 1, 4]) / 7)
    data = model.graph(max_jump=None)
    np.testing.assert_allclose(data.rate, [1, 2, 4, 1])
    problem = Folding(data, free_energy_weight=1, steps=20)
    bridge = solve(problem)
    score = problem.score(bridge)
    assert (score.fold_rate, score.barrier) == pytest.approx((1, np.log(4)))
    mean, spread = problem.rmsd(bridge)
    assert mean[[0, -1]].tolist() == pytest.approx([0.6, 0.05])
    assert spread[0] == 0 < spread[10]


def test_counts_skip_unassigned_frames_and_the_gaps_between_trajectories():
    model = MarkovModel.from_states([[0, -1, 1, 1, 0, 1], np.array([1, 0, 0]), [0], []], lag=2)
    np.testing.assert_allclose(model.transitions.toarray(), [[0, 1], [2 / 3, 1 / 3]])


def test_dropped_states_keep_everyone_elses_numbers():
    runs = [np.tile([2, 2, 5, 7, 7, 5], 10), np.array([0, 1, 0, 1])]
    rmsd = [np.select([run == 2, run == 5], [0.7, 0.3], 0.05) for run in runs]
    model = MarkovModel.from_states(runs, lag=1, rmsd=rmsd)
    assert np.flatnonzero(model.populations).tolist() == [2, 5, 7]
    assert [basin.tolist() for basin in model.basins()] == [[2], [7]]
    problem = Folding(model.graph(max_jump=1), free_energy_weight=1, steps=20)
    assert set(solve(problem).sample(50, seed=0).unique().tolist()) == {2, 5, 7}
    assert problem.rmsd(solve(problem))[0].isfinite().all()

    counts = deeptime.markov.TransitionCountEstimator(1, "sliding").fit_fetch(runs)
    estimator = deeptime.markov.msm.MaximumLikelihoodMSM(reversible=False)
    theirs = MarkovModel.from_deeptime(estimator.fit_fetch(counts.submodel_largest()))
    np.testing.assert_allclose(theirs.transitions.toarray(), model.transitions.toarray())
    np.testing.assert_allclose(theirs.populations, model.populations)


@pytest.mark.parametrize(
    "model",
    [
        lambda: MarkovModel([[0.5, 0.5, 0], [0.4, 0.5, 0.1], [0, 0, 1]]),
        lambda: MarkovModel.from_states([0, 1, 0, 0, 1, 1, 2], lag=1),
    ],
)
def test_an_absorbing_state_can_be_the_target(model):
    problem = Folding(model().graph([0], [2]), free_energy_weight=1, steps=20)
    score = problem.score(solve(problem))
    assert score.fold_rate == pytest.approx(1)
    assert np.isfinite(score.barrier)


def test_pruning_leaves_each_state_its_smallest_jump():
    model = MarkovModel(np.full((4, 4), 0.25), rmsd=[0.0, 0.08, 0.16, 0.9])
    assert edges_of(model.graph()) == {(0, 1), (1, 0), (1, 2), (2, 1), (2, 3), (3, 2)}


def test_states_that_cannot_take_part_are_named():
    model = MarkovModel.from_states([0, 1, 0, 1, 0, 2], lag=1)
    with pytest.warns(UserWarning, match=r"source states \[2\]"):
        assert model.graph([0, 2], [1]).source.tolist() == [1, 0, 0]
    with pytest.raises(InfeasibleError, match=r"source states \[2\]"):
        model.graph([2], [1])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MarkovModel(WELLS.T), "transpose"),
        (lambda: MarkovModel(WELLS.T - np.eye(3)), "rates out of x: transpose"),
        (lambda: MarkovModel(WELLS - np.eye(3)).graph([0], [2], lag_time=1), "has no lag"),
        (lambda: MarkovModel(WELLS, populations=[1, -1, 1]), "share of 0 or more"),
        (lambda: MarkovModel.from_deeptime(WELLS), "Pass a deeptime MarkovStateModel"),
        (lambda: MarkovModel(WELLS * np.nan), "entry nan"),
        (lambda: MarkovModel(WELLS[:2]), "square"),
        (lambda: MarkovModel(WELLS, rmsd=[1, 2]), r"lengths \[3\]"),
        (lambda: MarkovModel(WELLS, rmsd=[1, np.nan, 0]), "rmsd is nan in state 1"),
        (lambda: MarkovModel(WELLS).graph(), "no rmsd"),
        (lambda: MarkovModel(WELLS).graph([0], [3]), "from 0 to 2"),
        (lambda: MarkovModel(WELLS, rmsd=[0.2, 0.1, 0]).graph(), "No state is unfolded"),
        (lambda: MarkovModel.from_states([0, 1, 0], lag=3), "shorter lag"),
        (lambda: MarkovModel.from_states([-1, -1, -1], lag=1), "no two assigned"),
        (lambda: MarkovModel.from_states([0, 1.5, 0], lag=1), "state 1.5"),
        (lambda: MarkovModel.from_states([0, -2, 0], lag=1), "state -2"),
        (lambda: MarkovModel.from_states([0, 10**14], lag=1), "Number the states"),
        (lambda: Folding(WELLS), "Pass a MarkovModel"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_rate_matrix_keeps_its_unit():
    model = MarkovModel(1e9 * (WELLS - np.eye(3)))
    np.testing.assert_allclose(model.populations, np.array([2, 1, 4]) / 7)
    np.testing.assert_allclose(model.graph([0], [2]).rate, [1e8, 2e8, 4e8, 1e8])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MarkovModel.from_states([[0, 1] * 55, [2, 3] * 45], 1), "45% of the frames"),
        (lambda: MarkovModel.from_states([[0, 1, 1] * 3, [0]], 1), "10% of the frames, are no"),
        (lambda: MarkovModel(sparse.block_diag([WELLS, [[1]]])), r"25% of the states.*\[3\]"),
        (lambda: MarkovModel([[0.5, 0.5], [0, 1]]), "no single equilibrium"),
        (lambda: MarkovModel(WELLS, populations=[1, 1, 1]), "0.847 kT from the stationary"),
    ],
)
def test_what_is_dropped_or_guessed_is_said(build, message):
    with pytest.warns(UserWarning, match=message):
        build()


def test_pruning_says_what_it_does_to_chignolin(data_folder):
    names = ("dtraj_k500.npy", "chignolin_rmsd.npy")
    states, rmsd = (np.load(data_folder / "chignolin" / name) for name in names)
    with pytest.warns(UserWarning, match=r"from 2\.9% to 0\.0095%"):
        MarkovModel.from_states(states, 5, rmsd).graph()


def test_a_deeptime_model_keeps_its_own_populations():
    msm, own = deeptime.markov.msm, np.array([0.9, 0.05, 0.05])
    given = msm.MarkovStateModel(np.array([[1, 0, 0], [0, 0.5, 0.5], [0, 0.5, 0.5]]), own)
    np.testing.assert_allclose(MarkovModel.from_deeptime(given).populations, own)

    runs = [np.random.default_rng(0).integers(1, 4, size=300), np.zeros(100, int)]
    counts = deeptime.markov.TransitionCountEstimator(1, "effective").fit_fetch(runs)
    posterior = msm.BayesianMSM(2).fit_fetch(counts.submodel_largest())
    with pytest.warns(UserWarning, match="25% of the frames"):
        populations = MarkovModel.from_deeptime(posterior).populations
    np.testing.assert_allclose(populations, [0, *posterior.prior.stationary_distribution])


@pytest.mark.parametrize("angle", [90.0, 70.0])
@pytest.mark.parametrize("selection", ["name CA", "protein"])
def test_a_complex_cut_by_its_box_keeps_its_rmsd(data_folder, tmp_path, angle, selection):
    mdtraj = pytest.importorskip("mdtraj")
    chain = mdtraj.load(data_folder / "chignolin/5AWL.pdb")
    chain = chain.atom_slice(chain.topology.select("protein"))
    other, ion = chain[:], mdtraj.Topology()
    other.xyz += [1.2, 0, 0]
    ion.add_atom("CA", mdtraj.element.calcium, ion.add_residue("CA", ion.add_chain()))
    native = chain.stack(other)
    frames = mdtraj.join([native.stack(mdtraj.Trajectory(np.zeros((1, 1, 3)), ion))] * 20)
    random = np.random.default_rng(0)
    frames.xyz += random.normal(0, 0.02, frames.xyz.shape)
    expected = mdtraj.rmsd(frames[:], native, 0, native.topology.select(selection))
    frames.unitcell_lengths, frames.unitcell_angles = np.full((20, 3), 5), np.full((20, 3), angle)
    frames.xyz += random.integers(-1, 2, frames.xyz.shape) @ frames.unitcell_vectors
    native.save(tmp_path / "native.pdb")
    frames[0].save(tmp_path / "cut.pdb")
    frames.save(tmp_path / "cut.dcd")
    files = [tmp_path / name for name in ("cut.dcd", "cut.pdb", "native.pdb")]
    np.testing.assert_allclose(featurize(*files, selection).rmsd, expected, atol=1e-3)
    assert featurize(*files[:2], files[1], selection).rmsd[0] < 1e-2

    frames.unitcell_vectors = None
    frames.save(tmp_path / "boxless.dcd")
    mdtraj.Trajectory(frames.xyz[:1], frames.topology).save(files[1])
    with pytest.raises(ValueError, match="Make the molecule whole"):
        featurize(tmp_path / "boxless.dcd", *files[1:], selection)


def test_alanine_dipeptide_from_its_trajectory(data_folder):
    mdtraj = pytest.importorskip("mdtraj")
    trajectory, structure = data_folder / "ala2/ala2.mini.xtc", data_folder / "ala2/ala2.pdb"
    heavy = "not element H"
    features = featurize(trajectory, structure, structure, heavy)
    angles = np.loadtxt(data_folder / "ala2/ala2.mini.phi.psi.dat")
    np.testing.assert_allclose(np.exp(1j * features.torsions), np.exp(1j * angles), atol=1e-3)

    # Kabsch's alignment of one frame.
    native, frame = mdtraj.load(structure), mdtraj.load_frame(trajectory, 7, top=structure)
    points = [shape.xyz[0, native.topology.select(heavy)] for shape in (native, frame)]
    _, distance = Rotation.align_vectors(*(each - each.mean(0) for each in points))
    assert features.rmsd[7] == pytest.approx(distance / len(points[0]) ** 0.5, abs=1e-4)

    with pytest.raises(ValueError, match="picks 1 atoms"):
        featurize(trajectory, structure, structure)

    torch.manual_seed(0)
    model = MarkovModel.from_trajectories(
        trajectory, structure, structure, lag=1, states=20, stride=2, selection=heavy
    )
    far, near = np.quantile(features.rmsd, [0.7, 0.3])
    problem = Folding(model.graph(*model.basins(far, near)), free_energy_weight=1, steps=50)
    bridge = solve(problem)
    mean, _ = problem.rmsd(bridge)
    assert problem.score(bridge).fold_rate == pytest.approx(1)
    assert mean[0] > far > near > mean[-1]


def test_chignolin_has_its_reference_optimum(data_folder):
    problem = chignolin_problem()
    bridge = solve(problem, tol=1e-5)
    assert bridge.objective().item() == pytest.approx(27.7910, abs=2e-3)
    score = problem.score(bridge)
    assert (score.barrier, score.mean_free_energy) == pytest.approx((4.06, 1.08), abs=0.03)
