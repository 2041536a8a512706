"""Learning in continuous time: the chain follows the potential learned on a fine Euler scheme.

Over each short step the policy is the reference chain, tilted by the learned potential at the end
of that step. So it is a continuous-time Markov chain, whose objective is computed as such.
"""

import copy
import math

import torch
from torch import Tensor

from torch_gsbog.bridge.continuous.bridge import ContinuousBridge
from torch_gsbog.costs import Congestion, Cost, EdgeCost, NodeCost, TerminalCost
from torch_gsbog.duality.continuous import Reference
from torch_gsbog.duality.ends import Ends
from torch_gsbog.learn.calibration import Calibrated
from torch_gsbog.learn.scalings import Scalings
from torch_gsbog.metrics import total_variation
from torch_gsbog.ops.continuous.policy import ContinuousPolicy
from torch_gsbog.ops.continuous.uniformisation import Uniformised
from torch_gsbog.ops.policy import Policy
from torch_gsbog.problem import Problem
from torch_gsbog.problem.feasibility.joint import JointFeasibility
from torch_gsbog.problem.rates import exit_rates

# Steps for each jump that a particle must or may make. What the scheme's potential costs the chain
# falls with the square of this.
_STEPS_PER_JUMP, _LEAST_STEPS, _MOST_JUMPS = 3, 100, 1000
_ROUNDS, _AIM = 30, 0.3
# In nats below a level's highest potential: how far down to follow it at first, and what to spare.
_FIRST_DEPTH, _MARGIN = 100.0, 25.0


@torch.no_grad()
def euler_scheme(problem: Problem) -> Problem:
    """The discrete problem to train on, which cuts each step into equal parts."""
    terms = problem.terms
    others = [term.name for term in terms.convex if not isinstance(term, Congestion)]
    others += ["a cost function"] * bool(terms.functions) + ["commodities"] * (
        problem.source.dim() == 2
    )
    if others:
        raise ValueError(
            f"In continuous time GSBoG takes fixed costs and Congestion, but not {others[0]}. "
            "Use solve(), or leave continuous out."
        )
    jumps = exit_rates(problem.data, problem.rate).max().item() * problem.horizon
    if jumps > _MOST_JUMPS:
        raise ValueError(
            f"The chain is too stiff to learn. Its fastest rate times the horizon is {jumps:.3g}, "
            f"and the limit for GSBoG, whose particles make every jump, is {_MOST_JUMPS:,}. "
            "Use solve(), which takes stiff chains, or a shorter horizon."
        )
    hops = JointFeasibility(
        problem.data, problem.walk, problem.commodities, terms, 1e-6
    ).estimate_steps()
    parts = math.ceil(max(_STEPS_PER_JUMP * max(jumps, hops), _LEAST_STEPS) / problem.steps)

    def cut(table: Tensor) -> Tensor:
        table = torch.atleast_2d(table.detach())
        return table[0] if len(table) == 1 else table.repeat_interleave(parts, dim=0)

    tables = (NodeCost, terms.node), (EdgeCost, terms.edge), (TerminalCost, terms.terminal)
    costs: list[Cost] = [kind(cut(table)) for kind, table in tables if table is not None]
    costs += [Congestion(**term.stored()) for term in terms.convex]
    data, target = copy.copy(problem.data), problem.target
    data.through = None  # Its closures are among the edge costs.
    ends = problem.source.detach(), None if target is None else target.detach()
    return Problem(data, *ends, parts * problem.steps, problem.horizon, costs, cut(problem.rate))


@torch.no_grad()
def in_continuous_time(problem: Problem, learned: Calibrated, tol: float) -> Calibrated:
    """The chain's bridge. It ends a little elsewhere, so the scalings are calibrated again."""
    forward, ends = learned.forward.twin(), Ends.of(problem)
    reference = Reference(problem, forward.walk.steps // problem.steps)
    forward.scalings = Scalings.starting_at(forward.scalings.log_scaling)
    best, depth = learned._replace(terminal_tv=math.inf), _FIRST_DEPTH
    for _ in range(_ROUNDS):
        while (policy := _follow(reference, ends, forward.policy(), depth)) is None:
            depth *= 3
        arrived = policy.ends[1]
        if (miss := total_variation(arrived, problem.target)) < best.terminal_tv:
            best = learned._replace(bridge=ContinuousBridge(problem, policy), terminal_tv=miss)
        if miss < _AIM * tol or forward.wanted is None:
            break
        forward.scalings.update(forward.wanted, arrived[forward.ends], 1e-9, 1.0)
    return best


def _follow(
    reference: Reference, ends: Ends, learned: Policy, depth: float
) -> ContinuousPolicy | None:
    """The chain that has the learned potential at every level; None if `depth` is too little.

    That is the chain charged, at each level, by how far the potential is from its own backup.
    """
    walk, nodes = learned.walk, torch.arange(len(ends.source), device=ends.source.device)
    plain = Uniformised.reaching(reference.generator(), depth + _MARGIN)
    residual = ends.source.new_zeros(walk.steps + 1, len(nodes))
    terminal = ahead = ends.terminal(learned.potential.at(walk.steps, ends.targets))
    for level in range(walk.steps - 1, 0, -1):
        backup, lowest = plain.carry(ahead[None], False, level, level + 1)[0], ahead.max() - depth
        # Half of a level's node cost belongs to the time that follows it.
        ahead = learned.potential.at(level, nodes) - walk.node_cost_at(level) / 2
        ahead.masked_fill_((backup <= lowest) | (ahead <= ahead.max() - depth), -torch.inf)
        residual[level] = (backup - ahead).where(ahead > -torch.inf, torch.inf)
    charged = reference.plus(level=residual)
    chosen = Uniformised(charged.generator(), plain.depth)
    policy = ContinuousPolicy(
        chosen, charged.rate, charged.tilt, ends.source, terminal, settled=True
    )
    return policy if policy.potentials.depth + _MARGIN < depth or depth > 1e6 else None
