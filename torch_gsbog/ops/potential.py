"""The two forms in which kernels read a log potential Y.

Y at a level leaves out that level's own node cost, so that it solves
Y_k(x) = log Σ_y exp(log_weight(x→y) − node_cost_{k+1}(y) + Y_{k+1}(y)).
"""

import ctypes
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.ops.native import address


class TablePotential(NamedTuple):
    """Every value written out, as the exact solver finds them."""

    values: Tensor  # float64 [steps + 1, N]

    def at(self, level: int | Tensor, nodes: Tensor) -> Tensor:
        return self.values[level, nodes]


class FactoredPotential(NamedTuple):
    """A prior with learned corrections, evaluated on demand in memory of N × (rank + columns).

    A node's coefficients are `rank` values c for the time basis, then a value a_j for each column:
    Y_k(x) = ⟨c, basis_k⟩ + log Σ_j exp(a_j + column_weight_j + offset_xj + reach[k, hops_xj])
    at every level but the last, where it is `terminal`.
    """

    terminal: Tensor  # float64 [N]
    column_weight: Tensor  # float64 [columns]
    hops: Tensor  # int32 [N, columns]
    offset: Tensor  # float64 [N, columns], or [0, columns] for none
    reach: Tensor  # float64 [steps, largest hop count + 1]
    coefficients: Tensor  # float32 [N, rank + columns]
    basis: Tensor  # float32 [steps, rank]

    def at(self, level: int | Tensor, nodes: Tensor) -> Tensor:
        """Y at one level, or at a level for each node."""
        level = torch.as_tensor(level, device=nodes.device)
        step = level.clamp(max=len(self.basis) - 1)
        shared, by_column = self.coefficients[nodes].tensor_split([self.basis.size(1)], dim=1)
        terms = self.column_weight + self.reach[step[..., None], self.hops[nodes]] + by_column
        if len(self.offset):
            terms = terms + self.offset[nodes]
        # Where no column is in reach, logsumexp has a NaN gradient.
        dead = (terms == -torch.inf).all(dim=1)
        prior = terms.masked_fill(dead[:, None], 0.0).logsumexp(1).masked_fill(dead, -torch.inf)
        return (prior + (shared * self.basis[step]).sum(1)).where(
            level == step, self.terminal[nodes]
        )


Potential = TablePotential | FactoredPotential


def as_potential(tensors: Sequence[Tensor]) -> Potential:
    """Rebuild a potential from its tensors, the form in which ops and files carry it."""
    return TablePotential(*tensors) if len(tensors) == 1 else FactoredPotential(*tensors)


class PotentialView(ctypes.Structure):
    """`Potential` in csrc/potential.h."""

    _fields_ = [
        *((name, ctypes.c_int64) for name in ("nodes", "steps", "columns", "distances", "rank")),
        *((name, ctypes.c_void_p) for name in ("table", *FactoredPotential._fields)),
    ]

    def __init__(self, tensors: Sequence[Tensor], nodes: int, steps: int) -> None:
        super().__init__(nodes, steps)
        potential = as_potential(tensors)
        if isinstance(potential, TablePotential):
            self.table = address(potential.values, torch.float64, steps + 1, nodes)
            return
        self.columns = columns = len(potential.column_weight)
        self.distances = potential.reach.size(-1)
        self.rank = rank = potential.basis.size(-1)
        self.terminal = address(potential.terminal, torch.float64, nodes)
        self.column_weight = address(potential.column_weight, torch.float64, columns)
        self.hops = address(potential.hops, torch.int32, nodes, columns)
        if len(potential.offset):
            self.offset = address(potential.offset, torch.float64, nodes, columns)
        self.reach = address(potential.reach, torch.float64, steps, -1)
        self.coefficients = address(potential.coefficients, torch.float32, nodes, rank + columns)
        self.basis = address(potential.basis, torch.float32, steps, rank)
