"""The losses in plain PyTorch. Equation numbers are the paper's, and time is discrete.

Each takes the `Rollouts` of the direction whose potential it trains.
"""

import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from torch_gsbog.learn.rollouts import Rollouts, evaluate
from torch_gsbog.ops import native
from torch_gsbog.ops.losses import HUBER, Batch, fused_losses
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.potential import FactoredPotential
from torch_gsbog.ops.segments import segment_sum

__all__ = ["Rollouts", "ipf_loss", "path_loss", "td_loss", "td_residual"]


def ipf_loss(rollouts: Rollouts) -> Tensor:
    """Eqs. 26 and 27: the negative log-likelihood of the other direction's particles.

    With q their marginals and B the log normaliser, it is Σ_k ⟨q_k, B_k⟩ − ⟨q_{k+1}, Y_{k+1}⟩,
    less a term that no potential changes.
    """
    entered = (rollouts.log_potential - rollouts.cost).where(rollouts.step > 0, 0.0)
    return (rollouts.other_mass * (_finite(rollouts.log_normaliser) - _finite(entered))).sum()


def td_residual(rollouts: Rollouts) -> Tensor:
    """By how much each cell misses Eq. 18 in logarithms, Y_k + Δt·f_k − B_k, [cells].

    Each step's mean is subtracted, as a shift of Y at one step changes no policy, unless edges
    take time. The first step is in no policy and the last is the boundary, so both have none.
    """
    step, size = rollouts.step, int(rollouts.step.max()) + 1
    residual = rollouts.log_potential + rollouts.price - rollouts.log_normaliser
    counts = residual.isfinite() & (step > 0)
    residual, weight = residual.where(counts, 0.0), rollouts.weight.double() * counts
    if rollouts.has_durations:
        return residual
    mean = segment_sum(weight * residual, step, size) / segment_sum(weight, step, size).clamp(1e-30)
    return (residual - mean[step]) * counts


def td_loss(rollouts: Rollouts) -> Tensor:
    """Eqs. 28 and 29, with the mean over the next node taken first, and Huber's loss."""
    return (rollouts.weight * _huber(td_residual(rollouts))).sum()


def path_loss(rollouts: Rollouts) -> Tensor:
    """The KL divergence from the optimal policy of Eq. 19, estimated. It is not in the paper.

    A small residual that persists along a route is nothing to TD, yet adds up to a wrong choice
    of route. The value is half the variance of the residuals still to come after each move, and
    the gradient is the policy gradient of the divergence.
    """
    tail, head, size = rollouts.tail, rollouts.head, len(rollouts.step)
    prob = rollouts.log_prob.exp() * (head >= 0)
    with torch.no_grad():
        share = prob / (segment_sum(prob, tail, size)[tail] + 1e-20)
        to_come, step = td_residual(rollouts), rollouts.step[tail]
        for moves in reversed(step.argsort(stable=True).split(step.bincount().tolist())):
            to_come.index_add_(0, tail[moves], share[moves] * to_come[head[moves]])
        advantage = to_come[head] - segment_sum(share * to_come[head], tail, size)[tail]
    gradient_only = (prob - prob.detach()) * advantage.clamp(-HUBER, HUBER)
    return (rollouts.weight[tail] * (prob.detach() * _huber(advantage) + gradient_only)).sum()


def all_three(rollouts: Rollouts) -> Tensor:
    return torch.stack([ipf_loss(rollouts), td_loss(rollouts), path_loss(rollouts)])


def weighted_losses(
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
        return fused_losses(policy, batch, factors, nodes, coefficients, basis)
    terms = all_three(evaluate(with_gradients(policy, nodes, coefficients, basis), batch))
    return terms @ factors, terms.detach()


def with_gradients(policy: Policy, nodes: Tensor, coefficients: Tensor, basis: Tensor) -> Policy:
    """The policy, tied to the tensors of which its factored potential holds copies."""
    potential = FactoredPotential(*policy.potential)
    table = potential.coefficients.index_put((nodes,), coefficients)
    return Policy(policy.walk, potential._replace(coefficients=table, basis=basis))


def _finite(values: Tensor) -> Tensor:
    return values.where(values.isfinite(), 0.0)


def _huber(error: Tensor) -> Tensor:
    return huber_loss(error, torch.zeros_like(error), "none", HUBER)
