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
from torch_gsbog.duality.scalings import fit_scaling
from torch_gsbog.learn.calibration import Calibrated
from torch_gsbog.learn.sizes import Sizes, default_sizes
from torch_gsbog.metrics import total_variation
from torch_gsbog.ops.continuous.policy import ContinuousPolicy
from torch_gsbog.ops.continuous.uniformisation import Uniformised
from torch_gsbog.ops.policy import Policy
from torch_gsbog.problem import Problem
from torch_gsbog.problem.feasibility.joint import JointFeasibility
from torch_gsbog.problem.rates import exit_rates

# Steps for each jump that a particle must or may make. What the scheme's potential costs the chain
# falls with the square of this.
_STEPS_PER_JUMP, _LEAST_STEPS, _MOST_JUMPS = 4, 100, 1000
_ENOUGH_PARTICLES = 2048
_ROUNDS, _AIM = 30, 0.5
# With this few sources, pushing each apart costs less than the rounds that it saves.
_FEW_SOURCES = 16
# In nats below a level's highest potential: how far down to follow it at first, and what to spare.
_FIRST_DEPTH, _MARGIN = 160.0, 25.0


@torch.no_grad()
def euler_scheme(problem: Problem) -> Problem:
    """The discrete problem to train on, which cuts each step into equal parts."""
    terms = problem.terms
    others = [term.name for term in terms.convex if not isinstance(term, Congestion)]
    others += ["a cost function"] * bool(terms.functions)
    others += ["commodities"] * (problem.source.dim() == 2)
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
    routes = JointFeasibility(problem.data, problem.walk, problem.commodities, terms, 1e-6)
    needed = max(_STEPS_PER_JUMP * max(jumps, routes.estimate_steps()), _LEAST_STEPS)
    parts = math.ceil(needed / problem.steps)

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


def scheme_sizes(scheme: Problem, corridor: Tensor | None) -> Sizes:
    """Finer steps leave a particle no more jumps to learn from, so they must not cost particles."""
    sizes = default_sizes(scheme, corridor)
    more = int(sizes.particles * min(scheme.steps / _LEAST_STEPS, _STEPS_PER_JUMP))
    return sizes._replace(particles=max(sizes.particles, min(more, _ENOUGH_PARTICLES)))


@torch.no_grad()
def in_continuous_time(problem: Problem, learned: Calibrated, tol: float) -> Calibrated:
    """The chain's bridge. It ends a little elsewhere, so its paths are reweighted by their ends."""
    potential, ends = learned.forward.policy(), Ends.of(problem)
    reference, depth = Reference(problem, potential.walk.steps // problem.steps), _FIRST_DEPTH
    while (policy := _follow(reference, ends, potential, depth)) is None:
        depth *= 3
    for _ in range(_ROUNDS):
        if total_variation(policy.ends[1], problem.target) < _AIM * tol:
            break
        terminal = policy.terminal.index_add(0, ends.targets, _rescaling(policy, ends))
        policy = ContinuousPolicy(
            policy.propagator, policy.rate, policy.tilt, ends.source, terminal, settled=True
        )
    miss = total_variation(policy.ends[1], problem.target)
    return learned._replace(bridge=ContinuousBridge(problem, policy), terminal_tv=miss)


def _rescaling(policy: ContinuousPolicy, ends: Ends) -> Tensor:
    """A change of the scalings towards the target: all the way, if each source can be followed."""
    if len(ends.sources) > _FEW_SOURCES:
        return (ends.demand / policy.ends[1][ends.targets]).log().clamp(max=1)
    rows = torch.cat([*policy.transitions(ends.sources, 0, policy.generator.steps)])
    choice = rows[:, ends.targets].clamp(min=-_MARGIN)
    return fit_scaling(choice, ends.supply, ends.demand, 1e-4, 0 * ends.demand).scaling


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
