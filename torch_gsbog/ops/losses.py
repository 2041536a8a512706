"""The losses of `learn/losses.py` and their gradients, in one native pass back through time."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gsbog.ops import native
from torch_gsbog.ops.cells import Cells, CellsView
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.potential import FactoredPotential
from torch_gsbog.ops.walk import Walk

# Errors beyond this many nats pull no harder.
HUBER = 3.0


class Batch(NamedTuple):
    """Cells, with float32 values beside them."""

    cells: Cells
    other_mass: Tensor  # of the other direction's particles
    weight: Tensor  # in the TD and path losses
    price: Tensor  # what a particle pays at the cell beyond the walk's fixed costs


def fused_losses(
    policy: Policy,
    batch: Batch,
    factors: Tensor,
    nodes: Tensor,
    coefficients: Tensor,
    basis: Tensor,
) -> tuple[Tensor, Tensor]:
    """`weighted_losses` of `learn/losses.py`, where the native kernel is available."""
    return _Fused.apply(policy, batch, factors, nodes, coefficients, basis)


class _Fused(torch.autograd.Function):
    """The native kernel finds the gradients as it goes, so `backward` only scales them."""

    @staticmethod
    def forward(
        ctx: Any, policy: Policy, batch: Batch, factors: Tensor, nodes: Tensor, *_: Tensor
    ) -> tuple[Tensor, Tensor]:
        walk, potential = list(policy.walk), list(policy.potential)
        terms, *gradients = _native(walk, potential, [*batch.cells, *batch[1:]], factors, nodes)
        ctx.save_for_backward(*gradients)
        ctx.mark_non_differentiable(terms)
        return terms @ factors, terms

    @staticmethod
    def backward(ctx: Any, slope: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, None, *(gradient * slope for gradient in ctx.saved_tensors)


def _outputs(
    walk: list[Tensor], potential: list[Tensor], batch: list[Tensor], factors: Tensor, nodes: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    field = FactoredPotential(*potential)
    rows = field.coefficients.new_zeros(nodes.size(0), field.coefficients.size(1))
    return factors.new_zeros(3), rows, torch.zeros_like(field.basis)


@native.custom_op("losses")
def _native(
    walk: list[Tensor], potential: list[Tensor], batch: list[Tensor], factors: Tensor, nodes: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    policy = Policy(Walk(*walk), FactoredPotential(*potential))
    size, cells = policy.walk.num_nodes, Cells(*batch[:3])
    row = torch.full((size,), -1, dtype=torch.int32)
    row[nodes] = torch.arange(len(nodes), dtype=torch.int32)
    outputs = _outputs(walk, potential, batch, factors, nodes)
    native.call(
        "losses",
        native.common_device(*walk, *potential, *batch, factors, nodes),
        *policy.views(),
        CellsView(cells, policy.walk.steps + 1, size),
        *(native.address(values, torch.float32, len(cells.node)) for values in batch[3:]),
        native.address(factors, torch.float64, 3),
        HUBER,
        native.address(row, torch.int32, size),
        *(native.address(tensor, tensor.dtype, *tensor.shape) for tensor in outputs),
    )
    return outputs


_native.register_fake(_outputs)
