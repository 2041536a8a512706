"""Checks on what a Markov model is built from."""

from typing import Any

import numpy as np
from scipy import sparse

from torch_gsbog.applications.arrays import as_array
from torch_gsbog.applications.stationary import off_diagonal


def as_runs(values: Any) -> list[Any]:
    """One trajectory or several, as a list of them."""
    several = isinstance(values, list | tuple) and len(values) > 0 and np.ndim(values[0]) > 0
    if not isinstance(values, list | tuple):
        several = np.ndim(values) > 1 and np.shape(values)[1] > 1
    return list(values) if several else [values]


def checked_states(run: Any) -> np.ndarray:
    states = as_array("trajectories", run).cpu().numpy()
    bad = ~np.isfinite(states) | (states != states.round()) | (states < -1)
    if states.shape not in ((states.size,), (states.size, 1)) or bad.any():
        found = f"the state {states[bad][0]:g}" if bad.any() else f"shape {list(states.shape)}"
        raise ValueError(
            f"trajectories has {found}. Give each frame one whole state number, or -1 for none."
        )
    return states.ravel().astype(np.int64)


def checked_rmsd(runs: list[Any], states: list[np.ndarray]) -> np.ndarray:
    distances = [as_array("rmsd", run).cpu().numpy().ravel() for run in runs]
    given, needed = ([len(run) for run in group] for group in (distances, states))
    if given != needed:
        raise ValueError(f"rmsd has lengths {given!s:.80}. Give it lengths {needed!s:.80}.")
    return np.concatenate(distances)


def checked_populations(populations: Any, size: int) -> np.ndarray:
    values = as_array("populations", populations).detach().cpu().numpy()
    if values.shape != (size,) or not (values >= 0).all() or not 0 < values.sum() < np.inf:
        raise ValueError(
            f"populations is {populations!r:.80}. Give each of the {size} states a share of 0 "
            "or more."
        )
    return values / values.sum()


def checked_transitions(transitions: Any) -> sparse.csr_array:
    """Probabilities, or rates, which are known by their negative diagonal."""
    if not sparse.issparse(transitions):
        transitions = as_array("transitions", transitions).detach().cpu().numpy()
    if transitions.ndim != 2 or transitions.shape[0] != transitions.shape[1]:
        raise ValueError(f"transitions has shape {list(transitions.shape)}. Pass a square matrix.")
    matrix = sparse.csr_array(transitions, dtype=float, copy=True)
    matrix.eliminate_zeros()
    leaving = -matrix.diagonal()
    is_rate = bool((leaving > 0).any())
    entries = off_diagonal(matrix).data if is_rate else matrix.data
    if not entries.size or not (entries > 0).all() or not np.isfinite(matrix.data).all():
        found = f"the entry {entries.min():g}" if entries.size else "no entries"
        raise ValueError(
            f"transitions has {found}. Pass probabilities, or rates whose rows sum to 0."
        )
    totals = matrix.sum(axis=1)
    if is_rate and len(off := np.flatnonzero(abs(totals) > 1e-4 * leaving)):
        raise ValueError(
            f"Row {off[0]} of the rate matrix sums to {totals[off[0]]:g}, not 0. Row x has the "
            "rates out of x: transpose the matrix, or put minus their sum on the diagonal."
        )
    if not is_rate and len(off := np.flatnonzero((totals > 0) & (abs(totals - 1) > 1e-4))):
        raise ValueError(
            f"Row {off[0]} of transitions sums to {totals[off[0]]:g}. Row x is the law of the "
            "state after x: transpose the matrix, or divide counts by their row sums. A rate "
            "matrix needs its negative diagonal."
        )
    return matrix


def point_estimate(model: Any) -> Any:
    """The `MarkovStateModel` in what deeptime's estimators return."""
    for part in ("prior", "transition_model"):
        model = model if hasattr(model, "transition_matrix") else getattr(model, part, model)
    if not hasattr(model, "transition_matrix"):
        raise ValueError(
            f"model is a {type(model).__name__}. Pass a deeptime MarkovStateModel, such as "
            "MaximumLikelihoodMSM().fit_fetch(counts), or an estimator's fetch_model()."
        )
    return model
