"""Picks the method by which exp(A) costs less, and the depth that a result needs."""

import math

from torch_gsbog.ops.continuous.generator import Generator
from torch_gsbog.ops.continuous.squaring import Squared, squarings
from torch_gsbog.ops.continuous.uniformisation import Uniformised

Propagator = Uniformised | Squared

# The most multiplications in all, sparse and dense. Either takes some minutes.
_MOST_SPARSE, _MOST_DENSE = 2e11, 5e12
# Below this many ticks in all, a chain is not stiff, and is never refused for its size.
_STIFF_TICKS = 1e4
# In sparse multiplications: the fixed cost of a term, and of a squaring with its quadrature.
_TERM, _SQUARING = 30, 1e6
# In nats: the depth to try first, and what to spare beyond a result's needs.
_FIRST_DEPTH, _MARGIN = 150.0, 30.0


def propagator(generator: Generator, passes: float, depth: float = _FIRST_DEPTH) -> Propagator:
    """The better one for so many passes of one row. Squaring pays once for all of them."""
    sparse = passes * _sparse_work(generator)
    if sparse < _SQUARING * math.log2(generator.nodes + 1):
        return Uniformised(generator, depth)
    count = require_affordable(generator, passes, len(generator.runs))
    dense = count * generator.nodes**3 / _MOST_DENSE
    if dense <= 1 and dense * _MOST_SPARSE + count * _SQUARING < sparse:
        return Squared(generator)
    return Uniformised(generator, depth)


def require_affordable(generator: Generator, passes: float, matrices: int) -> int:
    """Refuse what neither method can do in minutes. Returns the squarings of so many matrices."""
    ticks, nodes = generator.total(generator.ticks), generator.nodes
    count = matrices * int(squarings(generator).max())
    most_ticks = max(_MOST_SPARSE / passes / (len(generator.pattern.head) + _TERM), _STIFF_TICKS)
    most_nodes = int((_MOST_DENSE / count) ** (1 / 3))
    if ticks > most_ticks and nodes > most_nodes:
        raise ValueError(
            "The chain is both too stiff and too large. Its fastest rate, with the costs, times "
            f"the horizon is {ticks:.3g}, and uniformisation's limit here is {most_ticks:.3g}. "
            f"It has {nodes:,} nodes, and the limit for the {count:,} squarings that it needs is "
            f"{most_nodes:,}. Shorten the horizon, lump the states that fast rates join, let rates "
            "and costs change less often, or write a prohibitive cost as inf."
        )
    return count


def deeper(tried: Propagator, needed: float) -> Propagator | None:
    """One to try again with, if a result rests on entries that `tried` may have lost."""
    if needed + _MARGIN <= tried.depth or tried.depth == math.inf:
        return None
    if isinstance(tried, Squared) and _sparse_work(tried.generator) > _MOST_SPARSE / 100:
        raise ValueError(
            "The chain is stiff, and the paths that matter weigh under 1e-430 of others, which "
            "squaring cannot hold in a float64. Scale the costs down, lengthen the horizon, or "
            "check that no closure blocks the way."
        )
    depth = needed + 2 * _MARGIN if math.isfinite(needed) else 4 * tried.depth
    return Uniformised.reaching(tried.generator, depth)


def _sparse_work(generator: Generator) -> float:
    return generator.total(generator.ticks) * (len(generator.pattern.head) + _TERM)
