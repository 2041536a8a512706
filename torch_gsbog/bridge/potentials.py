"""The paper's potentials Y and Ŷ, read from a policy."""

from itertools import islice

import torch
from torch import Tensor

from torch_gsbog.bridge.push import push_source
from torch_gsbog.ops.policy import WindowedPolicy
from torch_gsbog.ops.sweep import Span, sweep_table
from torch_gsbog.problem import Problem


def forward_potential(policy: WindowedPolicy, level: int) -> Tensor:
    """Y = log φ, with the node's own cost at that level."""
    walk = policy.walk
    first, window = next(policy.windows(min(level, walk.steps - 1)))
    nodes = torch.arange(walk.num_nodes, device=walk.device)
    # No policy reads the first level, so only its normaliser is sure to mean anything.
    own = window.potential.at(level - first, nodes) if level else window.choices(0, nodes).backup
    return own.double() - walk.node_cost_at(level)


@torch.no_grad()
def backward_potential(
    problem: Problem, policy: WindowedPolicy, level: int, optimal: bool
) -> Tensor:
    """Ŷ = log marginal − Y. For an optimum a sweep gives it, also where the marginal is zero."""
    mass, swept = problem.source, optimal and level > 0
    if level and not swept:
        mass = next(islice(push_source(problem, policy), level - 1, None)).after
    ratio = (mass.log() - forward_potential(policy, 0 if swept else level)).where(
        mass > 0, -torch.inf
    )
    if not swept:
        return ratio
    walk = policy.walk.window(0, level).reverse()
    return sweep_table(walk, Span.whole(walk), ratio, level)[0]
