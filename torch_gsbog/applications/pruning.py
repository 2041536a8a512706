"""The paper's pruning of transitions that change the RMSD too much, and what it costs."""

import warnings

import numpy as np
from scipy import sparse

_LAGS, _STEPS_PER_LAG = 10, 20


def pruned(rates: sparse.coo_array, rmsd: np.ndarray, max_jump: float) -> sparse.coo_array:
    tail, head = rates.coords
    jump = abs(rmsd[tail] - rmsd[head])
    kept, ascending = jump <= max_jump, jump.argsort(kind="stable")
    # A state's smallest jump is either kept already or the one to retain.
    for end in (tail, head):
        kept[ascending[np.unique(end[ascending], return_index=True)[1]]] = True
    return sparse.coo_array((rates.data[kept], (tail[kept], head[kept])), rates.shape)


def warn_of_pruning(
    whole: sparse.coo_array,
    kept: sparse.coo_array,
    source: np.ndarray,
    target: np.ndarray,
    populations: np.ndarray,
    lag: float | None,
) -> None:
    traffic = (populations @ kept).sum() / (populations @ whole).sum()
    effect = ""
    if lag is not None:
        before, after = (100 * _evolved(each * lag, source)[target].sum() for each in (whole, kept))
        effect = (
            f" The chance to be in the target after {_LAGS} lags goes from {before:.2g}% to "
            f"{after:.2g}%."
        )
    warnings.warn(
        f"max_jump prunes {whole.nnz - kept.nnz:,} of {whole.nnz:,} transitions, which carry "
        f"{100 * (1 - traffic):.3g}% of the jumps at equilibrium.{effect} Pass max_jump=None to "
        "keep the model's own kinetics.",
        stacklevel=3,
    )


def _evolved(rates: sparse.coo_array, law: np.ndarray) -> np.ndarray:
    hops = sparse.csr_array(rates) / _STEPS_PER_LAG
    staying = 1 - hops.sum(axis=1)
    for _ in range(_LAGS * _STEPS_PER_LAG):
        law = law * staying + law @ hops
    return law
