"""From molecular dynamics files to discrete trajectories, by MDTraj and deeptime."""

import importlib
import os
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_gsbog.applications.periodic import Molecule
from torch_gsbog.checks import as_count

FilePath = str | os.PathLike

# Files are read this many frames at a time, so that coordinates need not fit in memory.
_FRAMES_AT_ONCE = 10_000


class Features(NamedTuple):
    """One trajectory, frame by frame."""

    torsions: np.ndarray  # [frames, angles] in radians: every φ, then every ψ
    rmsd: np.ndarray  # [frames] in nm, to the native structure


def optional_module(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {name.partition('.')[0]}. Run: pip install mdtraj deeptime"
        ) from error


def featurize(
    trajectory: FilePath, topology: FilePath, native: FilePath, selection: str = "name CA"
) -> Features:
    """Backbone torsions, and the aligned RMSD of the selected atoms to `native`'s first frame."""
    mdtraj = optional_module("mdtraj")
    molecule, reference = mdtraj.load_topology(os.fspath(topology)), mdtraj.load(os.fspath(native))
    atoms, native_atoms = _select(molecule, selection), _select(reference.topology, selection)
    if len(atoms) != len(native_atoms) or len(atoms) < 3:
        raise ValueError(
            f"selection {selection!r} picks {len(atoms)} atoms of the topology and "
            f"{len(native_atoms)} of the native structure. An RMSD needs the same three or more "
            "in both: pass another, such as 'backbone' or 'protein and not element H'."
        )
    reference = Molecule(reference.topology, native_atoms).whole(reference[0], native, native=True)
    bonded, torsions, rmsd = Molecule(molecule, atoms), [], []
    for frames in mdtraj.iterload(os.fspath(trajectory), _FRAMES_AT_ONCE, top=molecule):
        torsions.append(np.hstack([mdtraj.compute_phi(frames)[1], mdtraj.compute_psi(frames)[1]]))
        rmsd.append(mdtraj.rmsd(bonded.whole(frames, trajectory), reference))
    if not torsions or torsions[0].size == 0:
        raise ValueError(
            f"{trajectory} has no frames with backbone torsions. For a molecule that is no "
            "peptide, cluster it yourself and use MarkovModel.from_states."
        )
    return Features(np.concatenate(torsions), np.concatenate(rmsd))


def _select(topology: Any, selection: str) -> np.ndarray:
    atoms = topology.select(selection)
    if selection.split() != ["name", "CA"]:
        return atoms
    # A calcium ion has that name too, and files seldom give its element.
    residues = (topology.atom(atom).residue for atom in atoms)
    return atoms[[each.is_protein or "N" in {a.name for a in each.atoms} for each in residues]]


def cluster(torsions: Sequence[np.ndarray], states: int, stride: int = 10) -> list[np.ndarray]:
    """Each frame's state, by k-means on the sines and cosines of every `stride`-th frame."""
    states, stride = as_count("states", states), as_count("stride", stride)
    points = [np.hstack([np.sin(angles), np.cos(angles)]) for angles in torsions]
    sample = np.concatenate([frames[::stride] for frames in points])
    if len(sample) < states:
        raise ValueError(
            f"states is {states}, but stride={stride} leaves only {len(sample)} frames to "
            "cluster. Lower one of the two."
        )
    seed = int(torch.randint(2**31, ()))
    kmeans = optional_module("deeptime.clustering").KMeans(states, fixed_seed=seed, n_jobs=1)
    model = kmeans.fit_fetch(sample)
    return [model.transform(frames) for frames in points]
