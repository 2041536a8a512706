"""The density that prices the cells: an average over the last few iterations' particles."""

import torch
from torch import Tensor

from torch_gsbog.ops.cells import Cells, unite
from torch_gsbog.ops.push import Population

# The weight of the newest population, and the share of a particle at which a cell is forgotten.
_NEWEST, _FORGOTTEN = 0.4, 0.05
# A cell of this many particles has little noise, and had better not lag.
_CROWD = 8
# A cell that holds more particles than this was reached by more than one draw.
_SEVERAL = 1.5
# While no more of the mass travels alone, the lag of an average would do more harm than the noise.
_FEW_ALONE = 0.33


def share_alone(mass: Tensor, particles: int) -> float:
    """The share of the mass whose particles have a cell to themselves."""
    return ((mass * (mass * particles <= _SEVERAL)).sum() / mass.sum()).item()


class RunningDensity:
    """A particle that is priced by its own population meets itself wherever it goes.

    Empty places then look as dear as busy ones, and the mass never spreads out. Earlier
    populations know nothing of its path, and together they have less noise.
    """

    def __init__(self, state: list[Tensor] | None = None) -> None:
        self.state = state  # the levels' offsets, the nodes and their mass

    def observe(self, population: Population, particles: int) -> Population:
        """Take in a population, and return the density at which to price it."""
        if share_alone(population.mass, particles) < _FEW_ALONE:
            self.state = None
            return population
        if self.state is None:
            self._keep(population.cells, population.mass, particles)
            return population
        ptr, node, past = (part.to(population.mass.device) for part in self.state)
        cells, now, past = unite(
            *population[:2], Cells.from_ptr(ptr, node), past, len(population.arrived)
        )
        self._keep(cells, past.lerp(now, _NEWEST), particles)
        return Population(cells, now.where(past > _CROWD / particles, past), population.arrived)

    def _keep(self, cells: Cells, mass: Tensor, particles: int) -> None:
        kept = (mass > _FORGOTTEN / particles).nonzero().squeeze(1)
        ptr = torch.searchsorted(kept, torch.cat([cells.begin[:1], cells.end]))
        self.state = [ptr, cells.node.index_select(0, kept), mass.index_select(0, kept)]
