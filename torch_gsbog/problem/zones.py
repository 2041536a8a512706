"""Zones: nodes where a trip may start or end, but which it may not pass through."""

import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.checks import as_values
from torch_gsbog.costs import EdgeCost


def zones(data: Data) -> Tensor:
    """Where `data.through` is false, [N]."""
    if "through" not in data:
        return data.edge_index.new_zeros(data.num_nodes, dtype=torch.bool)
    return as_values("data.through", "through", data, (data.num_nodes,)) == 0


def zone_closures(
    data: Data, source: Tensor, target: Tensor | None, steps: int, taken: Tensor | int
) -> list[EdgeCost]:
    """The costs that stop traffic through the nodes where `data.through` is false.

    A zone is left only if it is a source, and entered only if it is a target. One that is both
    is left up to the middle step and entered from that step on, so nothing that arrives can
    leave again. Any route that fits in `steps` can be timed to obey that. `taken` is how many
    steps each edge takes: 0 in continuous time.
    """
    if "through" not in data:
        return []
    zone = zones(data)
    sends = source > 0
    receives = torch.ones_like(sends) if target is None else target > 0
    tail, head = data.edge_index
    closed = (zone & ~sends)[tail] | (zone & ~receives)[head]
    both = zone & sends & receives
    if bool(both.any()):
        past_middle = torch.arange(steps, device=zone.device)[:, None] - steps // 2
        closed = (
            closed | (both[tail] & (past_middle > 0)) | (both[head] & (past_middle + taken <= 0))
        )
    return [EdgeCost(torch.where(closed, torch.inf, 0.0))] if bool(closed.any()) else []
