"""The undirected view of a problem, for the baselines that are built on a graph Laplacian."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from torch_gsbog import Problem

# A one-way edge keeps this share of its rate: enough to connect, too little to attract flow that
# could not be sent against it.
ONE_WAY_SHARE = 1e-3


class Undirected:
    """Each joined pair of nodes once, weighted by the geometric mean of its two rates."""

    def __init__(self, problem: Problem) -> None:
        nodes, rate = problem.num_nodes, problem.rate.numpy()
        self.tail, self.head = tail, head = problem.data.edge_index.numpy()
        low, high = np.minimum(tail, head), np.maximum(tail, head)
        keys, self.pair = np.unique(low * nodes + high, return_inverse=True)
        self.low, self.high = np.divmod(keys, nodes)
        self.sign = np.sign(head - tail)
        up, down = (np.bincount(self.pair, rate * (self.sign == way)) for way in (1, -1))
        self.weight = np.where(up * down > 0, np.sqrt(up * down), ONE_WAY_SHARE * (up + down))
        together = np.where(self.sign > 0, up[self.pair], down[self.pair])
        self.share = rate / np.where(together > 0, together, 1)  # among parallel edges

        identity = sparse.eye_array(nodes, format="csr")
        self.gradient = identity[self.high] - identity[self.low]
        self.mean = (identity[self.high] + identity[self.low]) / 2
        _, self.component = connected_components(self.laplacian(self.weight) != 0)
        self.grounded = np.zeros(nodes)
        self.grounded[np.unique(self.component, return_index=True)[1]] = 1

    def laplacian(self, weight: np.ndarray) -> sparse.csr_array:
        return self.gradient.T @ sparse.diags_array(weight) @ self.gradient

    def grounded_laplacian(self, weight: np.ndarray, tie: float = 1.0) -> sparse.csr_array:
        """Invertible, and the Laplacian still for potentials that are 0 at one node a component."""
        return self.laplacian(weight) + sparse.diags_array(tie * weight.mean() * self.grounded)

    def on_edges(self, flux: np.ndarray) -> np.ndarray:
        """A signed flux from each pair's low node to its high one, as flow on directed edges."""
        return (self.sign * flux[self.pair]).clip(min=0) * self.share


def factorise(matrix: sparse.sparray):
    """A function that solves with a symmetric matrix that needs no pivoting."""
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
