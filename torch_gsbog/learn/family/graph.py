"""What the shared network reads of a problem: its graph, rates, costs, ends and steps."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array, diags_array
from torch import Tensor

from torch_gsbog.learn.family.region import Region
from torch_gsbog.learn.potential.message_passing import Adjacency

NODE_FEATURES = 8


class Graph(NamedTuple):
    """The nodes that get prices. It stays the same from round to round."""

    x: Tensor  # [nodes, NODE_FEATURES]
    adjacency: Adjacency
    edge_index: Tensor
    priced: Tensor  # [nodes]: 1 where a cost depends on the density

    @classmethod
    def of(cls, region: Region, priced: Tensor, device: torch.device) -> "Graph":
        """Messages weigh what the reference walk does, with its fixed costs, in both directions."""
        walk, ends = region.walk, region.ends
        weight = walk.log_weight.clamp(max=0).exp().mean(0)
        parts = (part.numpy(force=True) for part in (weight, walk.head, walk.ptr.int()))
        moves = csr_array(tuple(parts), (walk.num_nodes,) * 2)
        both = (moves + moves.T).tocsr()
        total = both.sum(axis=1) + 1e-30
        columns = [
            walk.ptr.diff().log() - 1,
            weight[walk.ptr[1:] - 1],
            walk.node_cost[walk.cost_row[:-1].unique()].tanh().mean(0),
            4 * ends.source,
            4 * torch.zeros_like(ends.source).index_copy_(0, ends.targets, ends.demand),
            torch.full_like(ends.source, math.log(walk.steps / 64)),
            torch.from_numpy(total) - 2,
            priced,
        ]
        x = torch.stack([column.to(device, torch.float32) for column in columns], dim=1)
        pairs = np.stack(both.nonzero())
        edge_index = torch.from_numpy(pairs[:, pairs[0] != pairs[1]]).to(device, torch.long)
        adjacency = Adjacency.of((diags_array(1 / total) @ both).tocsr(), device)
        return cls(x, adjacency, edge_index, x[:, -1].contiguous())
