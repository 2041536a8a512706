"""The point of the dual from which another bridge lets a solve start."""

import torch

from torch_gsbog.bridge import Bridge
from torch_gsbog.bridge.push import commodity_policies, final_potential
from torch_gsbog.costs.convex import Tangent
from torch_gsbog.duality.multipliers import Charges
from torch_gsbog.exact.dual import Point
from torch_gsbog.exact.occupation import locate
from torch_gsbog.problem import Problem


def starting_point(problem: Problem, start: Bridge) -> Point:
    """Its scalings, and the multipliers of the costs that both problems have."""
    if not isinstance(start, Bridge):
        raise ValueError(f"start is {start!r:.80}. Pass a Bridge, or None.")
    old = start.problem
    outlines = [(p.source.shape, p.num_edges, p.steps) for p in (old, problem)]
    if outlines[0] != outlines[1]:
        raise ValueError(
            f"start is a bridge of {old}, which differs from {problem} in its nodes, edges, steps "
            "or commodities. Only masses, rates and costs may differ."
        )
    device, scalings, multipliers = problem.walk.device, [], []
    for (_, target), policy in zip(
        problem.commodities, commodity_policies(start._policy), strict=True
    ):
        targets = problem.walk.ptr[:0] if target is None else target.nonzero().squeeze(1)
        scalings.append(
            final_potential(policy, targets.to(old.walk.device)).to(device, torch.float64)
        )
    known = dict(
        zip(old.terms.names, zip(old.terms.convex, start._multipliers, strict=True), strict=True)
    )
    for name, term in zip(problem.terms.names, problem.terms.convex, strict=True):
        charges = Charges.initial(term)
        if name in known and (known[name][0].on, known[name][0].times) == (term.on, term.times):
            before, (keys, values) = known[name][0], (part.to(device) for part in known[name][1])
            if isinstance(before, Tangent):  # A file holds the whole price of a cost that was code.
                table = before.prices.to(device) - (0 if term.base is None else term.base)
                keys, values = Charges.from_table(term, table.nan_to_num(0, 0, 0))
            if term.always is not None:
                place = locate(term.always, keys)
                keys, values = term.always, torch.nn.functional.pad(values, (0, 1))[place]
            else:
                kept = term.applies(term.index(keys))
                keys, values = keys[kept], values[kept]
            charges = Charges(keys, values)
        multipliers.append(charges)
    return Point(scalings, multipliers)
