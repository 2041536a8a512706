"""Putting a molecule together again where the periodic box has cut it."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.spatial import KDTree

# In nm: more than a bond, or than the distance between the Cα atoms of residues that touch.
_REACH = 1.0


class Molecule:
    """Some atoms of an MDTraj topology, and the links that hold them together."""

    def __init__(self, topology: Any, atoms: np.ndarray) -> None:
        self.atoms = atoms
        bonds = [
            (a.index, b.index) for a, b in topology.bonds if a.residue is b.residue or _next(a, b)
        ]
        part = connected_components(_graph(bonds, topology.n_atoms), directed=False)[1]
        # Many files have no bonds, and a Cα trace never has. Atoms then follow their chain.
        chosen = [topology.atom(atom) for atom in np.sort(atoms)]
        for a, b in pairwise(chosen):
            peptide = _next(a, b) and a.residue.is_protein and b.residue.is_protein
            if part[a.index] != part[b.index] and (a.residue is b.residue or peptide):
                bonds.append((a.index, b.index))
        graph = _graph(bonds, topology.n_atoms)
        part = connected_components(graph, directed=False)[1][atoms]
        self.parts = sorted((np.flatnonzero(part == each) for each in np.unique(part)), key=len)
        trees = []
        for members in self.parts:
            order, parent = breadth_first_order(graph, atoms[members[0]], directed=False)
            trees.append(np.stack([parent[order[1:]], order[1:]], axis=1))
        self.links = np.concatenate(trees).astype(np.int32)

    def whole(self, frames: Any, file: object, native: bool = False) -> Any:
        """These atoms alone, in one piece. The frames are changed."""
        if frames.unitcell_vectors is None:
            tail, head = self.links.T
            gaps = (np.linalg.norm(xyz[tail] - xyz[head], axis=1) for xyz in frames.xyz)
            if (gap := max(each.max(initial=0) for each in gaps)) > 1.5 * _REACH:
                raise ValueError(
                    f"{file} has neighbouring atoms {gap:.3g} nm apart, and no box by which to "
                    "join them. Make the molecule whole first, as with `gmx trjconv -pbc mol`."
                )
            return frames.atom_slice(self.atoms)
        frames.make_molecules_whole(inplace=True, sorted_bonds=self.links)
        frames = frames.atom_slice(self.atoms)
        xyz, box = frames.xyz, frames.unitcell_vectors
        # The cell of a crystal may be smaller than the complex in it.
        if not (native and _touching(xyz[0])):
            centre = xyz[:, self.parts[-1]].mean(axis=1)
            for members in self.parts[:-1]:
                xyz[:, members] += _to_nearest(xyz[:, members].mean(axis=1) - centre, box)[:, None]
        return frames


def _next(a: Any, b: Any) -> bool:
    """Whether two atoms lie in successive residues, with none missing between them."""
    first, second = a.residue, b.residue
    return first.chain is second.chain and abs(first.resSeq - second.resSeq) <= 1


def _graph(links: Any, size: int) -> sparse.csr_array:
    ends = np.reshape(links, (-1, 2)).astype(np.int32).T
    return sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))


def _touching(points: np.ndarray) -> bool:
    near = KDTree(points).query_pairs(_REACH, output_type="ndarray")
    return connected_components(_graph(near, len(points)), directed=False)[0] == 1


def _to_nearest(offset: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The lattice vector of each frame that makes its offset shortest, in a skewed box too."""
    cells = np.linalg.solve(box.transpose(0, 2, 1), offset[..., None]).round().transpose(0, 2, 1)
    shifts = (np.indices((3, 3, 3)).reshape(3, -1).T - 1 - cells) @ box
    nearest = np.linalg.norm(offset[:, None] + shifts, axis=2).argmin(axis=1)
    return shifts[np.arange(len(box)), nearest]
