"""What one would write in SciPy and POT in place of the exact solver.

They work on plain numbers, not logarithms, which is faster and does not underflow on these cases.
"""

import numpy as np
import ot
from scipy.sparse import csr_array, diags_array
from torch_geometric.data import Data

from benchmarks.instances import Instance


def column_sweep(instance: Instance, tol: float) -> float:
    """The objective without costs, by the shortcut that `solve` takes.

    One sweep with a column for each target gives the small source × target kernel, Newton's method
    scales it, and one sweep each way gives the two potentials.
    """
    step, (source, target) = _step_matrix(instance), _marginals(instance.data)
    back, sources, targets = step.T, source.nonzero()[0], target.nonzero()[0]
    columns = np.zeros((len(source), len(targets)))
    columns[targets, np.arange(len(targets))] = 1
    for _ in range(instance.steps):
        columns = step @ columns
    backward, forward = np.zeros((2, instance.steps + 1, len(source)))
    backward[-1, targets] = scale(
        columns[sources], source[sources], target[targets], np.ones(len(targets)), tol
    )
    for k in reversed(range(instance.steps)):
        backward[k] = step @ backward[k + 1]
    forward[0] = _ratio(source, backward[0])
    for k in range(instance.steps):
        forward[k + 1] = back @ forward[k]
    return _mean_log(forward[-1] * backward[-1], backward[-1]) - _mean_log(source, backward[0])


def damped_fixed_point(instance: Instance, weight: float, tol: float, damping: float) -> float:
    """The objective under congestion. Each iteration fits the scalings on a column for each target,
    and moves the density a share `damping` of the way to the marginals.

    It stops on the same measure of the prices' error as `solve`.
    """
    step, (source, target) = _step_matrix(instance), _marginals(instance.data)
    back, sources, targets = step.T.tocsr(), source.nonzero()[0], target.nonzero()[0]
    stiffness = weight / instance.steps * ((source == 0) & (target == 0))
    density, scaling = np.zeros((instance.steps, len(source))), np.ones(len(targets))
    columns = np.zeros((instance.steps + 1, len(source), len(targets)))
    columns[-1, targets, np.arange(len(targets))] = 1
    while True:
        discount = np.exp(-stiffness * density)
        for k in reversed(range(instance.steps)):
            np.multiply(step @ columns[k + 1], discount[k, :, None], out=columns[k])
        scaling = scale(columns[0, sources], source[sources], target[targets], scaling, tol)
        potential = columns[:-1] @ scaling
        mass, arriving = np.empty_like(density), _ratio(source, potential[0])
        for k in range(instance.steps):
            mass[k] = arriving * potential[k]
            arriving = back @ (arriving * discount[k])
        squares = (stiffness * mass**2).sum()
        if np.abs(stiffness * (mass**2 - density**2)).sum() / 2 <= tol * (1 + squares):
            paid = target[targets] @ np.log(scaling) - _mean_log(source, potential[0])
            return paid - (stiffness * density * mass).sum() + squares / 2
        density += damping * (mass - density)


def dense_sinkhorn(instance: Instance, tol: float) -> np.ndarray:
    """The coupling, from POT's Sinkhorn on the dense kernel of all the steps together."""
    step, (source, target) = _step_matrix(instance), _marginals(instance.data)
    # Sparse products on slices that fit the cache are faster than squaring a dense matrix.
    kernel = np.eye(len(source))
    for columns in np.split(kernel, max(1, len(source) // 32), axis=1):
        block = np.ascontiguousarray(columns)
        for _ in range(instance.steps):
            block = step @ block
        columns[:] = block
    with np.errstate(divide="ignore"):
        cost = -np.log(kernel)
    # POT stops on the Euclidean norm, which at this value bounds the total variation by `tol`.
    threshold = 2 * tol / len(source) ** 0.5
    return ot.sinkhorn(source, target, cost, 1.0, numItermax=100_000, stopThr=threshold)


def _step_matrix(instance: Instance) -> csr_array:
    data = instance.data
    hops = csr_array(
        (data.rate.numpy() / instance.steps, data.edge_index.numpy().astype(np.int32)),
        shape=(data.num_nodes,) * 2,
    )
    return (hops + diags_array(1 - hops.sum(1))).tocsr()


def _marginals(data: Data) -> tuple[np.ndarray, np.ndarray]:
    source, target = data.source.double().numpy(), data.target.double().numpy()
    return source / source.sum(), target / target.sum()


def _ratio(mass: np.ndarray, potential: np.ndarray) -> np.ndarray:
    return np.divide(mass, potential, out=np.zeros_like(mass), where=mass > 0)


def _mean_log(mass: np.ndarray, values: np.ndarray) -> float:
    return mass[mass > 0] @ np.log(values[mass > 0])


def scale(
    kernel: np.ndarray, supply: np.ndarray, demand: np.ndarray, scaling: np.ndarray, tol: float
) -> np.ndarray:
    """The targets' scalings, by Newton's method on the dual with Levenberg's damping."""

    def dual(scaling: np.ndarray) -> float:
        return supply @ np.log(kernel @ scaling) - demand @ np.log(scaling)

    damping = 1.0
    while True:
        choice = kernel * scaling / (kernel @ scaling)[:, None]
        arriving = supply @ choice
        error = np.abs(arriving - demand).sum() / 2
        if error <= tol / 10:
            return scaling
        hessian = np.diag(arriving + damping * error) - choice.T * supply @ choice
        tried = scaling * np.exp(np.linalg.solve(hessian, demand - arriving))
        if dual(tried) <= dual(scaling) + 1e-13:
            scaling, damping = tried, max(damping / 2, 0.05)
        else:
            damping *= 4
