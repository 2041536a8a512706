"""Whether steps are so coarse that the continuous-time chain would give another answer."""

import copy
from dataclasses import replace

import torch

from torch_gsbog.bridge.certificate import final_scalings
from torch_gsbog.duality import continuous
from torch_gsbog.duality.bound import lower_bound
from torch_gsbog.duality.ends import Ends
from torch_gsbog.ops.policy import WindowedPolicy
from torch_gsbog.problem import Problem

# A clear difference, as a share of the KL divergence, since costs can be shifted at will.
_CLEAR, _LEAST_KL = 0.02, 0.5
# The check is made where it takes at most this many multiplications, which is a second or two.
_MOST_WORK = 2e9
# On more moves than this each misses the cache, and the check would take as long as the solve.
_MOST_MOVES = 2**19
# In those: what a column adds to a pass, the terms of one step's series, and a call's overhead.
_COLUMN, _TERMS, _CALL = 0.25, 20, 1e7
# Costs so large that a step needs more terms also need logarithms, which are far slower.
_MOST_TERMS = 100


@torch.no_grad()
def coarse_steps_hint(problem: Problem, policy: WindowedPolicy, kl: float) -> str | None:
    """Compares the two optima under the fixed costs alone, which one sweep each can find."""
    if problem.continuous or problem.durations is not None or problem.batch is not None:
        return None
    if problem.walk.num_slots > _MOST_MOVES:
        return None
    if len(problem.commodities) * (problem.steps * problem.walk.num_slots + _CALL) > _MOST_WORK:
        return None
    plain, terms = copy.copy(problem), problem.terms
    if terms.convex:
        plain.terms = replace(terms, convex=[])
        plain.walk = plain.walk_with(plain.move_probabilities())
    reference, commodities = continuous.Reference(plain), Ends.each(plain)
    generator = reference.generator()
    series = generator.total(generator.ticks) + problem.steps * (
        1 if len(generator.decay) == 1 else _TERMS
    )
    work = series * problem.walk.num_slots * len(commodities)
    if not (work <= _MOST_WORK and series <= _MOST_TERMS * problem.steps):
        return None
    improve = work * _COLUMN * max(ends.columns for ends in commodities) <= _MOST_WORK
    given = final_scalings(commodities, policy), improve
    try:
        chain = continuous.lower_bound(reference, commodities, [], [], *given)
    except ValueError:  # Closures that single hops can pass may leave the chain no way.
        return None
    scheme, _ = lower_bound(commodities, plain.walk, [], [], *given)
    if not abs(scheme - chain) > _CLEAR * max(kl, _LEAST_KL):
        return None
    alone = "under the fixed costs alone, " if terms.convex or terms.functions else ""
    return (
        f"The steps are coarse: {alone}the optimum is about {scheme:.4g} with one hop a step, but "
        f"{chain:.4g} for the continuous-time chain with the same rates. To solve that, set "
        "continuous=True."
    )
