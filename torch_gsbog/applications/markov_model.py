"""A Markov state model, from whichever form it comes in, and the graph that it defines."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from torch_geometric.data import Data

from torch_gsbog.applications.markov_inputs import (
    as_runs,
    checked_populations,
    checked_rmsd,
    checked_states,
    checked_transitions,
    point_estimate,
)
from torch_gsbog.applications.pruning import pruned, warn_of_pruning
from torch_gsbog.applications.stationary import off_diagonal, stationary_law
from torch_gsbog.applications.trajectories import FilePath, cluster, featurize, optional_module
from torch_gsbog.checks import as_count, as_number
from torch_gsbog.errors import InfeasibleError
from torch_gsbog.memory import require_memory

States = Sequence[int] | np.ndarray

# A state joins a basin when more than this share of its frames is in it, as in the paper.
_FOLDED_SHARE, _UNFOLDED_SHARE = 0.9, 0.8


class MarkovModel:
    """Transition probabilities over one lag time, or rates, and the states' populations.

    States keep their numbers. Those outside the largest connected part are dropped in place:
    they have no transitions and no population. If some kept states cannot be left or reached
    again, there is no single equilibrium. Each strongly connected set then has its own, and
    weighs its share of the frames (of the states, for a bare matrix). Both come with a warning.

    Args:
        transitions: [N, N], dense or sparse. Row x sums to 1, or to 0 for a state never left.
            A rate matrix, whose rows sum to 0 with a negative diagonal, is taken as it is.
        rmsd: Each state's distance from the native structure, [N], for basins and pruning.
        populations: [N], in place of the stationary law. No state is then dropped.

    Attributes:
        transitions: Sparse [N, N].
        populations: [N], summing to 1.
        rmsd: Each state's mean, [N], or None.

    Example:
        >>> MarkovModel([[-1, 1], [3, -3]]).populations
        array([0.75, 0.25])
    """

    def __init__(self, transitions: Any, rmsd: Any = None, populations: Any = None) -> None:
        matrix = checked_transitions(transitions)
        states = np.arange(matrix.shape[0])
        distances = None if rmsd is None else checked_rmsd([rmsd], [states])
        own = None if populations is None else checked_populations(populations, len(states))
        self._estimate(matrix, states, distances, own, unit="states")

    @classmethod
    def from_states(cls, trajectories: Any, lag: int, rmsd: Any = None) -> "MarkovModel":
        """Count transitions `lag` frames apart in discrete trajectories, and normalise each row.

        Args:
            trajectories: Each frame's state, or −1 if it has none: one array, or a list of them.
            lag: In frames.
            rmsd: Each frame's distance from the native structure, in the same shape.
        """
        lag, runs = as_count("lag", lag), [checked_states(run) for run in as_runs(trajectories)]
        distances = None if rmsd is None else checked_rmsd(as_runs(rmsd), runs)
        counting = optional_module("deeptime.markov.tools.estimation")
        # Unassigned frames count as a state 0 that is then cut off.
        shifted = [run + 1 for run in runs if len(run) > lag]
        states = np.concatenate(runs)
        size = states.max(initial=0) + 1
        require_memory(
            f"A model with states up to {size - 1:,}",
            100 * float(size),
            "Number the states from 0.",
        )
        counts = sparse.csr_array((size, size))
        if shifted:
            counts = sparse.csr_array(counting.count_matrix(shifted, lag, nstates=size + 1))[1:, 1:]
        if counts.sum() == 0:
            raise ValueError(
                f"lag is {lag}, but no two assigned frames are that far apart: the longest "
                f"trajectory has {max(map(len, runs))} frames. Use a shorter lag."
            )
        if short := [len(run) for run in runs if 0 < len(run) <= lag]:
            warnings.warn(
                f"{len(short)} trajectories, with {_percent(sum(short) / len(states))} of the "
                f"frames, are no longer than the lag of {lag}, and so give no transitions.",
                stacklevel=2,
            )
        model, assigned = cls.__new__(cls), states >= 0
        model._estimate(
            _by_rows(counts), states[assigned], None if distances is None else distances[assigned]
        )
        return model

    @classmethod
    def from_trajectories(
        cls,
        trajectories: FilePath | Sequence[FilePath],
        topology: FilePath,
        native: FilePath,
        lag: int,
        states: int = 500,
        stride: int = 10,
        selection: str = "name CA",
    ) -> "MarkovModel":
        """The paper's recipe: k-means on backbone torsions, then `from_states`.

        Args:
            trajectories: Files that MDTraj reads.
            topology: The file that names their atoms.
            native: The folded structure.
            lag: In frames.
            states: The number of clusters.
            stride: Clusters are fitted to one frame in this many.
            selection: The atoms of the RMSD, in MDTraj's language. The default picks the Cα
                atoms, and no calcium ion of that name.
        """
        files = [trajectories] if isinstance(trajectories, str | os.PathLike) else trajectories
        if not files:
            raise ValueError("trajectories is empty. Pass one file or more.")
        features = [featurize(file, topology, native, selection) for file in files]
        labels = cluster([run.torsions for run in features], states, stride)
        return cls.from_states(labels, lag, [run.rmsd for run in features])

    @classmethod
    def from_deeptime(cls, model: Any, rmsd: Any = None) -> "MarkovModel":
        """A deeptime `MarkovStateModel`, under the state numbers of its trajectories.

        Populations that it was given or fitted with are kept. Of a Bayesian model, the point
        estimate `prior` is used. `rmsd` is per state, under those numbers too.
        """
        model = point_estimate(model)
        matrix, counted = sparse.coo_array(model.transition_matrix), model.count_model
        # The public property would fill a missing law with an eigenvector.
        own = getattr(model, "_stationary_distribution", None)
        if counted is None:
            return cls(matrix, rmsd, own)
        number, size = counted.state_symbols, counted.n_states_full
        visits = counted.state_histogram_full
        if visits is not None and (lost := visits.sum() - visits[number].sum()):
            warnings.warn(
                f"{_percent(lost / visits.sum())} of the frames are left out: their states are "
                "not in the deeptime model. A shorter lag or fewer states may connect them.",
                stacklevel=2,
            )
        matrix = sparse.coo_array(
            (matrix.data, (number[matrix.row], number[matrix.col])), (size, size)
        )
        return cls(matrix, rmsd, None if own is None else np.bincount(number, own, size))

    @property
    def free_energy(self) -> np.ndarray:
        """F − min F in units of kT, [N]; infinite for a dropped state."""
        with np.errstate(divide="ignore"):
            return np.log(self.populations.max()) - np.log(self.populations)

    def basins(self, unfolded: float = 0.5, folded: float = 0.09) -> tuple[np.ndarray, np.ndarray]:
        """The states with over 80% of frames above one RMSD, and with over 90% below the other."""
        if self.rmsd is None or self._frame_rmsd is None:
            raise ValueError(
                "The model has no rmsd to find basins by. "
                "Give it one, or list the source and target states."
            )
        basins = []
        for name, limit, inside, share in (
            ("unfolded", unfolded, self._frame_rmsd > unfolded, _UNFOLDED_SHARE),
            ("folded", folded, self._frame_rmsd < folded, _FOLDED_SHARE),
        ):
            basins.append(np.flatnonzero((self._mean(inside) > share) & (self.populations > 0)))
            if not len(basins[-1]):
                raise ValueError(
                    f"No state is {name} at an RMSD of {limit:g}: their means run from "
                    f"{np.nanmin(self.rmsd):.3g} to {np.nanmax(self.rmsd):.3g}. "
                    f"Call basins with another value of {name}."
                )
        return basins[0], basins[1]

    def graph(
        self,
        source: States | None = None,
        target: States | None = None,
        max_jump: float | None = 0.1,
        lag_time: float | None = None,
    ) -> Data:
        """The reference process between two basins, each weighted by its populations.

        Args:
            source: The states to start from. By default, the unfolded basin.
            target: The states to end in. By default, the folded basin.
            max_jump: With an RMSD, transitions that change it by more than this are pruned, but
                for the smallest of a state that would lose them all. A warning says what that
                does to the kinetics.
            lag_time: The lag, in the unit of the horizon; 0.1 by default. A rate is a probability
                over this. A rate matrix has no lag, and keeps its own unit of time.
        """
        if source is None or target is None:
            unfolded, folded = self.basins()
            source, target = (
                unfolded if source is None else source,
                folded if target is None else target,
            )
        lag = self._lag(lag_time)
        hops = whole = off_diagonal(self.transitions).tocoo()
        whole.data /= lag or 1
        if max_jump is not None:
            max_jump = as_number("max_jump", max_jump)
            hops = whole if self.rmsd is None else pruned(whole, self.rmsd, max_jump)
        starts, ends = self._members("source", source), self._members("target", target)
        data = Data(
            edge_index=torch.from_numpy(np.stack([hops.row, hops.col])).long(),
            rate=torch.from_numpy(hops.data),
            source=self._weighted("source", starts, _reached(hops.T, ends)),
            target=self._weighted("target", ends, _reached(hops, starts)),
            free_energy=torch.from_numpy(self.free_energy),
            num_nodes=len(self.populations),
        )
        if self.rmsd is not None:
            data.rmsd = torch.from_numpy(self.rmsd)
        if hops.nnz < whole.nnz:
            warn_of_pruning(whole, hops, data.source.numpy(), ends, self.populations, lag)
        return data

    def _estimate(
        self,
        matrix: sparse.csr_array,
        frames: np.ndarray,
        rmsd: np.ndarray | None,
        populations: np.ndarray | None = None,
        unit: str = "frames",
    ) -> None:
        visits = np.bincount(frames, minlength=matrix.shape[0])
        kept = _largest_part(matrix, visits, unit) if populations is None else populations > 0
        if populations is None:
            matrix = sparse.csr_array(sparse.diags_array(kept.astype(float)) @ matrix)
            matrix.eliminate_zeros()
            populations = _populations(matrix, visits * kept / visits[kept].sum(), unit)
        else:
            _check_stationary(matrix, populations)
        self.transitions, self.populations = matrix.sorted_indices(), populations
        self._frames, self._frame_rmsd = frames, rmsd
        self.rmsd = None if rmsd is None else self._mean(rmsd)
        if self.rmsd is not None and len(bad := np.flatnonzero(kept & ~np.isfinite(self.rmsd))):
            raise ValueError(
                f"rmsd is {self.rmsd[bad[0]]} in state {bad[0]}. Give it a finite value, or mark "
                "frames that have none as unassigned, with the state -1."
            )

    def _mean(self, by_frame: np.ndarray) -> np.ndarray:
        size = len(self.populations)
        with np.errstate(invalid="ignore"):
            return np.bincount(self._frames, by_frame, size) / np.bincount(self._frames, None, size)

    def _lag(self, lag_time: float | None) -> float | None:
        if not _is_rate(self.transitions):
            return as_number("lag_time", 0.1 if lag_time is None else lag_time, positive=True)
        if lag_time is not None:
            raise ValueError(
                "A rate matrix has no lag. Leave lag_time out, and give the horizon in the "
                "matrix's own unit of time."
            )
        return None

    def _members(self, name: str, states: States) -> np.ndarray:
        values, size = np.atleast_1d(states), len(self.populations)
        if values.dtype == bool and values.shape == (size,):
            values = np.flatnonzero(values)
        if (
            values.dtype.kind not in "iu"
            or not values.size
            or values.min() < 0
            or values.max() >= size
        ):
            raise ValueError(
                f"{name} is {states!r:.80}. List one state or more, from 0 to {size - 1}."
            )
        return np.isin(np.arange(size), values)

    def _weighted(self, name: str, members: np.ndarray, connected: np.ndarray) -> torch.Tensor:
        mass = self.populations * members * connected
        if lost := np.flatnonzero(members & (mass == 0)).tolist():
            cause = f"No transitions join the {name} states {lost!s:.80} to the other basin"
            if connected[lost].any():
                cause += ", or they have no population"
            if not mass.any():
                raise InfeasibleError(f"{cause}. Choose other states, or raise max_jump.")
            share = _percent(self.populations[lost].sum() / self.populations[members].sum())
            warnings.warn(f"{cause}, so they are left out: {share} of their basin.", stacklevel=3)
        return torch.from_numpy(mass / mass.sum())


def _by_rows(weights: sparse.csr_array) -> sparse.csr_array:
    totals = weights.sum(axis=1)
    return sparse.csr_array(sparse.diags_array(1 / np.where(totals > 0, totals, 1)) @ weights)


def _is_rate(matrix: sparse.csr_array) -> bool:
    return bool((matrix.diagonal() < 0).any())


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _largest_part(matrix: sparse.csr_array, visits: np.ndarray, unit: str) -> np.ndarray:
    _, part = connected_components(matrix, connection="weak")
    seen = abs(matrix).sum(axis=0) + abs(matrix).sum(axis=1) > 0
    kept = part == np.bincount(part, visits * seen).argmax()
    if lost := np.flatnonzero(~kept & (visits > 0)).tolist():
        warnings.warn(
            f"{_percent(visits[lost].sum() / visits.sum())} of the {unit} are left out: no "
            f"transition joins the states {lost!s:.80} to the largest connected part.",
            stacklevel=4,
        )
    return kept


def _populations(transitions: sparse.csr_array, share: np.ndarray, unit: str) -> np.ndarray:
    _, part = connected_components(transitions, connection="strong")
    weights = np.bincount(part, share)
    if (sets := np.count_nonzero(weights)) > 1:
        warnings.warn(
            f"The model has no single equilibrium: it has {sets} strongly connected sets. Each "
            f"weighs its share of the {unit}, which is {_percent(1 - weights.max())} for all but "
            "the largest. Pass populations to MarkovModel if you know them.",
            stacklevel=4,
        )
    populations = share.copy()
    for label in np.flatnonzero(np.bincount(part) > 1):
        states = np.flatnonzero(part == label)
        within = transitions[states][:, states]
        law = stationary_law(within if _is_rate(within) else _by_rows(within))
        populations[states] = weights[label] * law
    return populations


def _check_stationary(transitions: sparse.csr_array, populations: np.ndarray) -> None:
    _, part = connected_components(transitions, connection="strong")
    states = np.flatnonzero(part == part[populations.argmax()])
    if len(states) > 1 and np.count_nonzero(populations) <= len(states):
        law = stationary_law(transitions[states][:, states])
        with np.errstate(divide="ignore"):
            off = abs(np.log(populations[states]) - np.log(law)).max()
        if off > 0.01:
            warnings.warn(
                f"The model's own populations are kept, but are up to {off:.3g} kT from the "
                "stationary law of its transitions. For that law, pass the matrix alone.",
                stacklevel=4,
            )


def _reached(hops: sparse.coo_array, starts: np.ndarray) -> np.ndarray:
    return dijkstra(hops, indices=np.flatnonzero(starts), unweighted=True, min_only=True) < np.inf
