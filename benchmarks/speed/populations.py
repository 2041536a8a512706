"""The populations of metastable models whose law is known, beside SciPy's sparse LU."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from benchmarks.measure import show_table, timed
from torch_gsbog.applications import MarkovModel
from torch_gsbog.datasets import EnergyLandscape


def landscape() -> tuple[sparse.csr_array, np.ndarray]:
    data = EnergyLandscape()[0]
    rates = sparse.csr_array((data.rate.numpy(), data.edge_index.numpy()))
    return rates, np.exp(-data.free_energy.numpy())


def four_wells(side: int, reversible: bool) -> tuple[sparse.csr_array, np.ndarray]:
    """A grid with barriers of 40 kT. Flows go round its squares, which keeps any law stationary."""
    energy = 40 * (np.linspace(-1.4, 1.4, side) ** 2 - 1) ** 2
    law, node = np.exp(-np.add.outer(energy, energy)).ravel(), np.arange(side**2).reshape(side, -1)
    corners = np.stack([node[:-1, :-1], node[1:, :-1], node[1:, 1:], node[:-1, 1:]]).reshape(4, -1)
    ends = corners.ravel(), np.roll(corners, 1, axis=0).ravel()
    flow = sparse.csr_array((np.tile(law[corners].min(0), 4), ends))
    return sparse.diags_array(1 / law) @ (flow + flow.T if reversible else flow), law


def by_lu(generator: sparse.csr_array, pinned: int) -> np.ndarray:
    """The balance equations, with one population held at 1."""
    others = np.arange(generator.shape[0]) != pinned
    law = np.ones(len(others))
    entering = generator[[pinned]].toarray()[0, others]
    law[others] = spsolve(generator[others][:, others].T, -entering)
    return law / law.sum()


def row(name: str, rates: sparse.csr_array, law: np.ndarray) -> list[object]:
    generator = sparse.csr_array(rates - sparse.diags_array(rates.sum(axis=1)))
    ours = timed(lambda: MarkovModel(generator).populations, 1, warm_up=False)
    theirs = timed(lambda: by_lu(generator, law.argmax()), 1, warm_up=False)
    errors = [f"{abs(run.result * law.sum() / law - 1).max():.0e}" for run in (ours, theirs)]
    return [name, len(law), ours, errors[0], theirs, errors[1]]


if __name__ == "__main__":
    rows = [row("energy landscape", *landscape())]
    rows += [row(f"four wells, reversible={way}", *four_wells(316, way)) for way in (True, False)]
    show_table("populations", ["model", "states", "ours", "error", "LU", "error"], rows)
