"""The stationary law of a Markov chain, with every population right to a relative 10⁻⁸ or better.

An eigenvector is accurate only beside its largest entry, and not at all when the chain is
metastable. Nothing here subtracts one rate from another, and the diagonal is never read.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.special import softmax

from torch_gsbog.memory import require_memory

_DENSE_STATES, _COARSEST_STATES, _BLOCK = 1500, 200, 96
# Elimination stops once it has multiplied the number of transitions by this.
_MOST_FILL = 2
_BALANCED, _SETTLED = 1e-11, 1e-12
_CYCLES, _MEMORY = 500, 20


def stationary_law(rates: sparse.csr_array) -> np.ndarray:
    """Of an irreducible chain, from its rates or its transition probabilities."""
    rates = off_diagonal(rates)
    with np.errstate(all="ignore"):
        logs = _by_detailed_balance(rates)
        law = softmax(_by_elimination(rates) if logs is None else logs)
    if not (law > 0).all():
        raise ValueError(
            "Some populations are below 1e-308 of the largest, which a float64 cannot hold. "
            "Leave out the states of highest free energy, or raise the temperature."
        )
    return law


def off_diagonal(matrix: sparse.sparray) -> sparse.csr_array:
    entries = sparse.coo_array(matrix)
    kept = (entries.row != entries.col) & (entries.data != 0)
    return sparse.csr_array(
        (entries.data[kept], (entries.row[kept], entries.col[kept])), entries.shape
    )


def _by_detailed_balance(rates: sparse.csr_array) -> np.ndarray | None:
    """Log populations from the ratios of rates along a tree, if all other edges agree."""
    back = sparse.csr_array(rates.T)
    if not (
        np.array_equal(rates.indptr, back.indptr) and np.array_equal(rates.indices, back.indices)
    ):
        return None
    tail, head = rates.tocoo().coords
    rise = np.log(rates.data) - np.log(back.data)
    parent = breadth_first_order(rates, 0)[1]
    parent[0] = 0
    logs, in_tree = np.zeros(len(parent)), parent[head] == tail
    logs[head[in_tree]] = rise[in_tree]
    while parent.any():
        logs, parent = logs + logs[parent], parent[parent]
    return logs if (abs(logs[head] - logs[tail] - rise) < _BALANCED).all() else None


def _by_elimination(rates: sparse.csr_array) -> np.ndarray:
    """Log populations by Grassmann, Taksar and Heyman (1985), many unconnected states at once."""
    rounds, most = [], _MOST_FILL * rates.nnz
    order = np.random.default_rng(0)
    while (size := rates.shape[0]) > _DENSE_STATES:
        tail, head = rates.tocoo().coords
        fill = np.bincount(tail) * (np.bincount(head) - 1) + order.random(size)
        gone = fill <= 2 * np.quantile(fill, 0.1)
        gone[np.where(fill[tail] > fill[head], tail, head)] = False
        if gone.sum() < 0.01 * size or rates.nnz + fill[gone].sum() > most:
            break
        staying, leaving = rates[~gone], rates[gone][:, ~gone]
        entering = staying[:, gone] / leaving.sum(axis=1)
        rates = off_diagonal(staying[:, ~gone] + entering @ leaving)
        rounds.append((gone, entering))
    law = _dense(rates) if rates.shape[0] <= _DENSE_STATES else _by_aggregation(rates)
    for gone, entering in reversed(rounds):
        kept, law = law / law.max(), np.empty(len(gone))
        law[~gone], law[gone] = kept, kept @ entering
    return np.log(law)


def _dense(rates: sparse.csr_array) -> np.ndarray:
    """The same elimination in blocks, so that matrix products do most of the work."""
    size = rates.shape[0]
    require_memory(f"The populations of {size:,} states", 16.0 * size**2, "Pass populations.")
    table = rates.toarray()
    for stop in range(size, 1, -_BLOCK):
        start = max(stop - _BLOCK, 1)
        block, out = table[start:stop, start:stop], table[start:stop, :start].sum(axis=1)
        pivots = np.empty(stop - start)
        for k in reversed(range(stop - start)):
            pivots[k] = out[k] + block[k, :k].sum()
            block[:k, k] /= pivots[k]
            block[:k, :k] += np.outer(block[:k, k], block[k, :k])
            out[:k] += block[:k, k] * out[k]
        # With the signs turned, these substitutions only ever add.
        rows = solve_triangular(-block, table[start:stop, :start], 0, False, True, False, False)
        lower = np.diag(pivots) - np.tril(block, -1)
        columns = solve_triangular(lower, table[:start, start:stop].T, 1, True, check_finite=False)
        table[:start, start:stop] = columns.T
        table[:start, :start] += columns.T @ rows
    law = np.ones(size)
    for k in range(1, size):
        law[k] = law[:k] @ table[:k, k]
        if law[k] > 1:
            law[: k + 1] /= law[k]
    return law


def _by_aggregation(rates: sparse.csr_array) -> np.ndarray:
    """Where elimination would fill the matrix: multilevel cycles, with Anderson's mixing."""
    logs, regroup = np.zeros(rates.shape[0]), True
    groups: list[_Groups]
    images: list[np.ndarray]
    residuals: list[np.ndarray]
    for _ in range(_CYCLES):
        if regroup:
            groups, images, residuals, basis = [], [], [], logs
        image = np.log(_cycle(rates, np.exp(logs), groups, 0))
        image -= image.max()
        if not np.isfinite(image).all():
            break
        if np.ptp(image - logs) < _SETTLED:
            return np.exp(image)
        images, residuals = [*images[-_MEMORY:], image], [*residuals[-_MEMORY:], image - logs]
        # Groups follow the flows, so they hold only while the law is roughly what it was.
        logs, regroup = image, bool(np.ptp(image - basis) > 2)
        if len(images) > 1 and not regroup:
            changes = np.diff(residuals, axis=0)
            length = np.linalg.norm(changes, axis=1)
            changes /= length[:, None]
            mix = np.linalg.lstsq(changes @ changes.T, changes @ residuals[-1], rcond=1e-12)[0]
            logs = image - (mix / length) @ np.diff(images, axis=0)
    return _dense(rates)


def _cycle(
    rates: sparse.csr_array, law: np.ndarray, groups: list["_Groups"], depth: int
) -> np.ndarray:
    """Balance each state against its neighbours, then groups of states against each other."""
    if len(law) <= _COARSEST_STATES:
        return _dense(rates)
    leaving = rates.sum(axis=1)

    def relaxed(law: np.ndarray) -> np.ndarray:
        for _ in range(4):
            law = 0.3 * law + 0.7 * (law @ rates) / leaving
        return law

    law = relaxed(law)
    if depth == len(groups):
        groups.append(_Groups(rates, law))
    group = groups[depth].of_state
    mass = np.bincount(group, law)
    share = law / mass[group]
    coarse = groups[depth].rates(rates, share)
    return relaxed(share * _cycle(coarse, mass, groups, depth + 1)[group])


class _Groups:
    """Each state joins the neighbour it trades most with, so no group has a bottleneck inside."""

    def __init__(self, rates: sparse.csr_array, law: np.ndarray) -> None:
        self.tail, head = rates.tocoo().coords
        flow = law[self.tail] * rates.data * (1 + 0.1 * np.random.default_rng(0).random(rates.nnz))
        most = np.zeros(len(law))
        for end in (self.tail, head):
            np.maximum.at(most, end, flow)
        best = (flow == most[self.tail]) | (flow == most[head])
        links = sparse.coo_array((flow[best], (self.tail[best], head[best])), rates.shape)
        self.count, group = connected_components(links, directed=False)
        self.of_state = group = group.astype(np.int64)
        self.between = np.flatnonzero(group[self.tail] != group[head])
        self.tail = self.tail[self.between]
        pairs = group[self.tail] * self.count + group[head[self.between]]
        pairs, self.slot = np.unique(pairs, return_inverse=True)
        self.head = pairs % self.count
        self.starts = np.searchsorted(pairs, self.count * np.arange(self.count + 1))

    def rates(self, rates: sparse.csr_array, share: np.ndarray) -> sparse.csr_array:
        """Between groups, whose states have these shares of them."""
        values = np.bincount(self.slot, share[self.tail] * rates.data[self.between])
        return sparse.csr_array((values, self.head, self.starts), (self.count, self.count))
