"""What the ranks of a distributed run share: their particles are parts of one population."""

import torch
import torch.distributed as dist
from torch import Tensor

from torch_gsbog.ops.cells import Cells, unite
from torch_gsbog.ops.push import Population


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def own_rank() -> int:
    return dist.get_rank() if world_size() > 1 else 0


def mean_over_ranks(values: Tensor) -> Tensor:
    if world_size() == 1:
        return values
    total = _for_backend(values).clone()
    dist.all_reduce(total)
    return total.to(values.device) / world_size()


def whole_population(part: Population) -> Population:
    """The cells of all ranks, with their mean mass. `arrived` stays this rank's."""
    if world_size() == 1:
        return part
    ends = _gather(part.cells.end)
    room = max(int(end[-1]) for end in ends)
    nodes, masses = (
        _gather(torch.nn.functional.pad(values, (0, room - len(values))))
        for values in (part.cells.node, part.mass / world_size())
    )
    parts = [
        Cells.from_ptr(torch.nn.functional.pad(end, (1, 0)), node)
        for end, node in zip(ends, nodes, strict=True)
    ]
    cells, mass = parts[0], masses[0]
    for other, other_mass in zip(parts[1:], masses[1:], strict=True):
        cells, mass, other_mass = unite(cells, mass, other, other_mass, len(part.arrived))
        mass = mass + other_mass
    return Population(cells, mass, part.arrived)


def mass_at(cells: Cells, population: Population) -> Tensor:
    """The population's mass at each of `cells`."""
    size = len(population.arrived)
    # Uniting lists the left cells first within each level, so their order is kept.
    _, asked, mass = unite(
        cells, population.mass.new_ones(len(cells.node)), population.cells, population.mass, size
    )
    return mass[asked > 0]


def _gather(values: Tensor) -> list[Tensor]:
    sent = _for_backend(values).contiguous()
    received = [torch.empty_like(sent) for _ in range(world_size())]
    dist.all_gather(received, sent)
    return [part.to(values.device) for part in received]


def _for_backend(values: Tensor) -> Tensor:
    return values.cuda() if dist.get_backend() == "nccl" else values
