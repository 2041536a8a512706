"""Newton's method on the scaling of a problem of one step, whose kernel is the graph itself.

The curvature is then a sparse Laplacian on the targets. With steep costs its weights span many
orders of magnitude, and conjugate gradients need a factorisation of the heaviest.
"""

import math

import numpy as np
import torch
from scipy.sparse import coo_array, csr_array, diags_array, triu
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import splu
from torch import Tensor

from torch_gsbog.duality.ends import Ends
from torch_gsbog.duality.scalings import Fit, flatter_shares, spread
from torch_gsbog.exact.curvature import conjugate_gradients
from torch_gsbog.exact.progress import Progress
from torch_gsbog.ops.walk import Walk

# A source with d moves gives the curvature d² entries.
_MOST_ENTRIES_PER_MOVE = 8
_STEEP, _STAGE_TOLERANCE = 30.0, 1e-4
# No scaling moves much further than this in one iteration.
_RADIUS = 1e6
# Iterations without a hundredth off the error before giving up.
_PATIENCE = 100
_BACKTRACKS = 60


def is_sparse_step(walk: Walk, ends: Ends) -> bool:
    """Whether the walk has one step, in which each source has few moves."""
    if walk.steps > 1 or walk.has_durations:
        return False
    moves = walk.ptr.diff()[ends.sources]
    return bool(moves.square().sum() <= _MOST_ENTRIES_PER_MOVE * moves.sum())


def fit_sparse_step(
    walk: Walk, ends: Ends, progress: Progress, tol: float, start: Tensor | None
) -> Fit:
    """The scaling, and the total variation that it leaves."""
    step = _Step(walk, ends)
    scaling = np.zeros_like(step.demand) if start is None else start.numpy(force=True)
    if start is None:
        shares = flatter_shares(spread(torch.from_numpy(step.log_kernel)), _STEEP)
        for share, following in zip(shares, [*shares[1:], 1.0], strict=False):
            scaling = following / share * step.ascend(share, scaling, _STAGE_TOLERANCE, progress)[0]
    scaling, error = step.ascend(1.0, scaling, tol, progress)
    return Fit(torch.from_numpy(scaling).to(walk.device), error)


class _Step:
    """The moves from a source to a target, in the order of the sources."""

    def __init__(self, walk: Walk, ends: Ends) -> None:
        self.supply, self.demand = ends.supply.numpy(force=True), ends.demand.numpy(force=True)
        place = np.full((2, walk.num_nodes), -1)
        for own, nodes in zip(place, (ends.sources, ends.targets), strict=True):
            own[nodes.cpu().numpy()] = np.arange(len(nodes))
        log_weight = (walk.log_weight_at(0) - walk.node_cost_at(1)[walk.head]).numpy(force=True)
        source, target = place[0, walk.tail().cpu().numpy()], place[1, walk.head.cpu().numpy()]
        kept = (source >= 0) & (target >= 0) & (log_weight > -np.inf)
        self._source, self._target = source[kept], target[kept]
        self._ptr = np.searchsorted(self._source, np.arange(len(self.supply) + 1))
        self._mass = self.supply[self._source]
        self.log_kernel = log_weight[kept] - self._largest(log_weight[kept])[self._source]
        self._laplacian = _LaplacianSolver()

    def ascend(
        self, share: float, scaling: np.ndarray, tol: float, progress: Progress
    ) -> tuple[np.ndarray, float]:
        """Damped Newton steps, with this share of the log weights."""
        log_choice = self._normalised(share * self.log_kernel + scaling[self._target])[0]
        best, idle = (scaling, math.inf), 0
        choice, shortfall = self._outcome(log_choice)
        while True:
            error = 0.5 * float(np.abs(shortfall).sum())
            idle = 0 if error < 0.99 * best[1] else idle + 1
            best = (scaling, error) if error < best[1] else best
            if not error > tol or idle > _PATIENCE or progress.exhausted:
                return best
            progress.iterated(error)
            # A move that is unlikely by a factor e^z has no curvature until a step of z wakes it.
            # This much in its place, as of a barrier, keeps a step from overshooting it.
            wary = np.minimum(0.3, 0.1 * np.abs(shortfall).max() / self._mass)
            wary /= (1 - log_choice) ** 2
            damping = (np.abs(shortfall) + 0.2 * error / len(shortfall)) / _RADIUS
            step = self._laplacian.solve(self._couplings(choice + wary), damping, shortfall)
            slope, length = shortfall @ step, 1.0
            for _ in range(_BACKTRACKS):
                trial, log_total = self._normalised(log_choice + length * step[self._target])
                choice, shortfall = self._outcome(trial)
                gain = length * self.demand @ step - self.supply @ log_total
                # Near the top the gain is lost in rounding, and only the slope still tells.
                lost = length * slope < 1e-14 * (1 + self.supply @ np.abs(log_total))
                if shortfall @ step > -0.3 * slope and (lost or gain > 0.05 * length * slope):
                    break
                length *= 0.5
            scaling, log_choice = scaling + length * step, trial

    def _largest(self, values: np.ndarray) -> np.ndarray:
        largest = np.full(len(self.supply), -np.inf)
        np.maximum.at(largest, self._source, values)
        return largest

    def _normalised(self, log_weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each move's log probability, and each source's log weight."""
        largest = self._largest(log_weight)
        below = log_weight - largest[self._source]
        log_rest = np.log(np.bincount(self._source, _exp(below), len(largest)))
        return below - log_rest[self._source], largest + log_rest

    def _outcome(self, log_choice: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        choice = _exp(log_choice)
        arrived = np.bincount(self._target, self._mass * choice, len(self.demand))
        return choice, self.demand - arrived

    def _couplings(self, choice: np.ndarray) -> coo_array:
        """How much mass hesitates between each pair of targets."""
        shape = len(self.supply), len(self.demand)
        root = csr_array((np.sqrt(self._mass) * choice, self._target, self._ptr), shape)
        return triu(root.T @ root, 1, "coo")


class _LaplacianSolver:
    """Conjugate gradients, preconditioned by a heaviest spanning tree and some more edges.

    A road network can be factorised whole, and a random graph cannot, but does not need it. So the
    number of further edges follows the balance between the two kinds of work.
    """

    _ACCURACY, _FEW_STEPS, _MOST_STEPS = 3e-3, 20, 300

    def __init__(self) -> None:
        self._further = 2048

    def solve(self, weights: coo_array, damping: np.ndarray, right: np.ndarray) -> np.ndarray:
        size, (row, column) = len(right), weights.coords
        degree = np.bincount(row, weights.data, size) + np.bincount(column, weights.data, size)
        diagonal = diags_array(damping + (1 + 1e-13) * degree)
        felt = weights.data > 1e-4 * np.minimum(damping[row], damping[column])
        felt &= weights.data > 1e-30 * weights.data.max(initial=0)
        matrix = (diagonal - _symmetric(weights, felt)).tocsr()
        kept = self._heaviest(weights, np.flatnonzero(felt))
        factor = splu(
            (diagonal - _symmetric(weights, kept)).tocsc(),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
            relax=1,
            panel_size=1,
        )
        if len(kept) == np.count_nonzero(felt):
            return factor.solve(right)
        steps = 0

        def multiply(vector: Tensor) -> Tensor:
            nonlocal steps
            steps += 1
            return torch.from_numpy(matrix @ vector.numpy())

        def precondition(vector: Tensor) -> Tensor:
            return torch.from_numpy(factor.solve(vector.numpy()))

        goal = torch.from_numpy(right)
        solution = conjugate_gradients(
            multiply, goal, precondition, torch.zeros_like(goal), self._ACCURACY, self._MOST_STEPS
        )
        # About what the factorisation cost, in steps.
        price = factor.nnz**2 / (3 * size * (factor.nnz + 2 * matrix.nnz))
        if steps > self._FEW_STEPS + 3 * price:
            self._further *= 2
        elif price > self._FEW_STEPS + steps:
            self._further = self._further * 2 // 3
        return solution.numpy()

    def _heaviest(self, weights: coo_array, among: np.ndarray) -> np.ndarray:
        if len(among) <= self._further:
            return among
        order = among[np.argsort(-weights.data[among])]
        # SciPy up to 1.17.0 takes only 32-bit indices in a spanning tree.
        ends = weights.row[order].astype(np.int32), weights.col[order].astype(np.int32)
        ranks = np.arange(1.0, len(order) + 1), ends
        in_tree = np.zeros(len(order), bool)
        in_tree[minimum_spanning_tree(csr_array(ranks, weights.shape)).data.astype(int) - 1] = True
        return order[in_tree | ((~in_tree).cumsum() <= self._further)]


def _symmetric(upper: coo_array, kept: np.ndarray) -> csr_array:
    half = csr_array((upper.data[kept], (upper.row[kept], upper.col[kept])), upper.shape)
    return half + half.T


def _exp(values: np.ndarray) -> np.ndarray:
    # Numbers that are nearly zero are slow to work with.
    return np.exp(np.maximum(values, -300.0))
