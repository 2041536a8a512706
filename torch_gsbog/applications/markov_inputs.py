"""Checks on what a Markov model is built from."""

from typing import Any

import numpy as np
from scipy import sparse

from torch_gsbog.applications.arrays import as_array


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


def checked_transitions(transitions: Any) -> sparse.csr_array:
    if not sparse.issparse(transitions):
        transitions = as_array("transitions", transitions).detach().cpu().numpy()
    if transitions.ndim != 2 or transitions.shape[0] != transitions.shape[1]:
        raise ValueError(f"transitions has shape {list(transitions.shape)}. Pass a square matrix.")
    matrix = sparse.csr_array(transitions, dtype=float, copy=True)
    matrix.eliminate_zeros()
    if not matrix.nnz or not (matrix.data > 0).all():
        found = f"the entry {matrix.data.min():g}" if matrix.nnz else "no entries"
        raise ValueError(f"transitions has {found}. Pass probabilities, not a rate matrix.")
    totals = matrix.sum(axis=1)
    if len(off := np.flatnonzero((totals > 0) & (abs(totals - 1) > 1e-4))):
        raise ValueError(
            f"Row {off[0]} of transitions sums to {totals[off[0]]:g}. Row x is the law of the "
            "state after x: transpose the matrix, or divide counts by their row sums."
        )
    return matrix
