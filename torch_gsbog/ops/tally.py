"""Sums and peaks of the marginals and the flows, while mass is pushed through a policy."""

import numpy as np
import torch
from torch import Tensor

from torch_gsbog.ops import native
from torch_gsbog.ops.advance import advance
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.potential import as_potential
from torch_gsbog.ops.walk import Walk


class Tally:
    """`mass` is the marginal after the steps so far, and `log_prob` their Σ flow · log π."""

    def __init__(self, walk: Walk, source: Tensor) -> None:
        self.mass, self.log_prob = source.detach().clone(), source.new_zeros(())
        self.occupancy_sum, self.occupancy_peak = (torch.zeros_like(self.mass) for _ in range(2))
        # NumPy's zeros take memory only where they are written.
        self.flow_sum, self.flow_peak, self._flow = (
            torch.from_numpy(np.zeros(walk.num_slots)).to(walk.device) for _ in range(3)
        )

    def add(self, after: Tensor, flow: Tensor, log_prob: Tensor) -> None:
        """Count one step."""
        self.mass = after
        self.log_prob += log_prob
        self.occupancy_sum += after
        self.flow_sum += flow
        torch.maximum(self.occupancy_peak, after, out=self.occupancy_peak)
        torch.maximum(self.flow_peak, flow, out=self.flow_peak)

    def push(self, policy: Policy) -> None:
        """Count all steps of a policy whose moves take one step each."""
        if native.available("tally", self.mass.device):
            by_node = [self.mass, self.occupancy_sum, self.occupancy_peak]
            by_slot = [self._flow, self.flow_sum, self.flow_peak]
            self.log_prob += _native(list(policy.walk), list(policy.potential), by_node, by_slot)
        else:
            for step in range(policy.walk.steps):
                self.add(*advance(policy, step, self.mass))


@native.custom_op("tally", mutates_args=("by_node", "by_slot"))
def _native(
    walk: list[Tensor], potential: list[Tensor], by_node: list[Tensor], by_slot: list[Tensor]
) -> Tensor:
    policy, log_prob = Policy(Walk(*walk), as_potential(potential)), by_node[0].new_empty(())
    if policy.walk.has_durations or (len(by_node), len(by_slot)) != (3, 3):
        raise ValueError("A tally takes moves of one step, and three tensors by node and by slot.")
    native.call(
        "tally",
        native.common_device(*walk, *potential, *by_node, *by_slot),
        *policy.views(),
        *(native.address(part, torch.float64, policy.walk.num_nodes) for part in by_node),
        *(native.address(part, torch.float64, policy.walk.num_slots) for part in by_slot),
        native.address(log_prob, torch.float64),
    )
    return log_prob


_native.register_fake(lambda walk, potential, by_node, by_slot: by_node[0].new_empty(()))
