"""The training losses in discrete time, on the distinct cells that particles visit.

With B_k(x) the log normaliser of the policy at a cell:

- *gIPF* is the negative log-likelihood of the other direction's particles, whose marginals are q.
  Less a term that no potential changes, it is Σ_k ⟨q_k, B_k⟩ − ⟨q_{k+1}, Y_{k+1} − node cost⟩.
- *TD* is the Huber loss of the residual Y_k + price_k − B_k. Each level's mean is subtracted, as a
  shift of Y at one level changes no policy. The first level is in no policy, and is left out.
- *Path* looks at the residuals still to come after each move. A small residual that persists along
  a route is nothing to TD, yet adds up to a wrong choice of route. The value is half the variance
  of that sum, an estimate of the KL divergence from the optimal policy; the gradient is the policy
  gradient of that divergence.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from torch_gsbog.ops import native
from torch_gsbog.ops.cells import Cells, CellsView
from torch_gsbog.ops.policy import Choices, Policy
from torch_gsbog.ops.potential import FactoredPotential
from torch_gsbog.ops.segments import segment_sum
from torch_gsbog.ops.walk import Walk

# Errors beyond this many nats pull no harder.
_HUBER = 3.0


class Batch(NamedTuple):
    """Cells, with float32 values beside them."""

    cells: Cells
    other_mass: Tensor  # of the other direction's particles
    weight: Tensor  # in the TD and path losses
    price: Tensor  # what a particle pays at the cell beyond the walk's fixed costs


def losses(
    policy: Policy,
    batch: Batch,
    factors: Tensor,
    nodes: Tensor,
    coefficients: Tensor,
    basis: Tensor,
) -> tuple[Tensor, Tensor]:
    """The sum of the losses, weighted by `factors`, and [gIPF, TD, path] without gradients.

    The policy's factored potential must hold `basis`, and `coefficients` in the rows `nodes`, which
    are the cells' nodes and their neighbours at least. The sum is differentiable in those two.
    """
    if native.available("losses", basis.device):
        return _Fused.apply(policy, batch, factors, nodes, coefficients, basis)
    potential = FactoredPotential(*policy.potential)
    table = potential.coefficients.index_put((nodes,), coefficients)
    tracked = Policy(policy.walk, potential._replace(coefficients=table, basis=basis))
    terms = _scatter(tracked, batch)
    # With a single step, nothing else would tie the sum to the network.
    return terms @ factors + 0 * (coefficients.sum() + basis.sum()), terms.detach()


def _scatter(policy: Policy, batch: Batch) -> Tensor:
    walk, spans, node = policy.walk, batch.cells.spans(), batch.cells.node.long()
    ipf = td = path = walk.node_cost.new_zeros(())
    potential = policy.potential.at(walk.steps, node[spans[-1]])
    excess = torch.zeros_like(potential)
    for step in reversed(range(walk.steps)):
        here, there = spans[step], spans[step + 1]
        choices = policy.choices(step, node[here])
        value = potential - walk.node_cost_at(step + 1)[node[there]]
        ipf = ipf + _finite_dot(batch.other_mass[here], choices.backup)
        ipf = ipf - _finite_dot(batch.other_mass[there], value)

        by_node = excess.new_full((walk.num_nodes,), torch.nan).index_copy_(0, node[there], excess)
        loss, excess = _path_loss(choices, by_node[walk.head[choices.slot]], batch.weight[here])
        path = path + loss
        if step > 0:
            potential = policy.potential.at(step, node[here])
            error = _centred(potential + batch.price[here] - choices.backup, batch.weight[here])
            td = td + (batch.weight[here] * _huber(error)).sum()
            excess = excess + error.detach()
    return torch.stack([ipf, td, path])


def _huber(error: Tensor) -> Tensor:
    return huber_loss(error, torch.zeros_like(error), "none", _HUBER)


def _finite_dot(weight: Tensor, values: Tensor) -> Tensor:
    return (weight * values.masked_fill(~values.isfinite(), 0.0)).sum()


def _centred(residual: Tensor, weight: Tensor) -> Tensor:
    finite = residual.isfinite()
    mean = _finite_dot(weight, residual) / (weight * finite).sum(dtype=torch.float64).clamp(1e-30)
    return torch.where(finite, residual - mean, 0.0)


def _path_loss(choices: Choices, excess: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The loss of one step, and each cell's mean excess. It is NaN for a move to no cell."""
    owner, size = choices.owner, len(weight)
    prob = choices.log_prob.exp() * (~excess.isnan() & choices.backup.isfinite()[owner])
    known, excess = prob.detach(), excess.nan_to_num()
    mean = segment_sum(known * excess, owner, size) / (segment_sum(known, owner, size) + 1e-20)
    advantage = excess - mean[owner]
    gradient_only = (prob - known) * advantage.clamp(-_HUBER, _HUBER)
    return (weight[owner] * (known * _huber(advantage) + gradient_only)).sum(), mean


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


@torch.library.custom_op("torch_gsbog::losses", mutates_args=())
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
        _HUBER,
        native.address(row, torch.int32, size),
        *(native.address(tensor, tensor.dtype, *tensor.shape) for tensor in outputs),
    )
    return outputs


_native.register_fake(_outputs)
