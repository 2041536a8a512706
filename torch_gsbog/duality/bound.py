"""A lower bound on the optimum: the dual at any boundary potentials and multipliers.

It rests on nothing that a solver claims. A policy only suggests good values, and one sweep for
each commodity evaluates them.
"""

from collections.abc import Sequence

from torch import Tensor

from torch_gsbog.costs import UsageCost
from torch_gsbog.duality.ends import Ends
from torch_gsbog.duality.multipliers import ChargedWalk, Charges, penalty
from torch_gsbog.duality.scalings import fit_scaling
from torch_gsbog.ops.sweep import sweep_table
from torch_gsbog.ops.walk import Walk

# The best scaling is found afresh where the sweep with columns takes about a second, or has few.
_COLUMN_TERMS, _FEW_COLUMNS, _MOST_COLUMNS, _MOST_PAIRS = 2**30, 16, 512, 2**24


def lower_bound(
    commodities: Sequence[Ends],
    walk: Walk,
    terms: Sequence[UsageCost],
    multipliers: Sequence[Charges],
    scalings: Sequence[Tensor],
    improve: bool,
) -> tuple[float, list[Tensor]]:
    """No policy that meets the ends and the limits has a lower objective than this.

    With `improve`, the best scalings for these multipliers are found where that is cheap.
    The scalings taken are returned too.
    """
    charged = ChargedWalk(walk, terms).at(multipliers)
    bound = sum(term.idle_value() for term in terms) - penalty(terms, multipliers)
    taken = []
    for ends, scaling in zip(commodities, scalings, strict=True):
        if improve and _affords_columns(ends, charged):
            log_kernel = ends.log_kernel(charged)
            scaling = fit_scaling(log_kernel, ends.supply, ends.demand, 1e-6).scaling
            log_weights = (log_kernel + scaling).logsumexp(1)
        else:
            table = sweep_table(charged, ends.span, ends.terminal(scaling), charged.steps)
            log_weights = ends.log_weights(charged, table)
        bound += ends.dual_value(scaling, log_weights)
        taken.append(scaling)
    return bound, taken


def _affords_columns(ends: Ends, walk: Walk) -> bool:
    most = min(max(_COLUMN_TERMS // (walk.steps * walk.num_slots), _FEW_COLUMNS), _MOST_COLUMNS)
    return 0 < ends.columns <= most and ends.pairs <= _MOST_PAIRS
