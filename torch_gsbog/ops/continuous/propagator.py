"""Picks the method by which exp(A) costs less, and the depth that a result needs."""

import math

from torch_gsbog.ops.continuous.generator import Generator
from torch_gsbog.ops.continuous.squaring import Squared, squarings
from torch_gsbog.ops.continuous.uniformisation import Uniformised

Propagator = Uniformised | Squared

# The most multiplications in one pass, sparse and dense. Either takes about a minute.
_MOST_SPARSE, _MOST_DENSE = 5e10, 3e12
# Below this many ticks in all, a chain is not stiff, and is never refused for its size.
_STIFF_TICKS = 1e4
# In sparse multiplications: the fixed cost of a term, and of a squaring with its quadrature.
_TERM, _SQUARING = 30, 1e6
# In nats: the depth to try first, and what to spare beyond a result's needs.
_FIRST_DEPTH, _MARGIN = 150.0, 30.0


def propagator(generator: Generator, passes: float, depth: float = _FIRST_DEPTH) -> Propagator:
    """The better one for so many passes of one row. Squaring pays once for all of them."""
    ticks, nodes = generator.total(generator.ticks), generator.nodes
    sparse = _sparse_work(generator)
    if sparse * passes < _SQUARING * math.log2(nodes + 1):
        return Uniformised(generator, depth)
    count = squarings(generator).max().item() * len(generator.runs)
    dense = count * (nodes**3 + _SQUARING * _MOST_DENSE / _MOST_SPARSE)
    if dense <= _MOST_DENSE and dense / _MOST_DENSE < passes * sparse / _MOST_SPARSE:
        return Squared(generator)
    if sparse <= _MOST_SPARSE or ticks <= _STIFF_TICKS:
        return Uniformised(generator, depth)
    most_ticks = max(ticks * _MOST_SPARSE / sparse, _STIFF_TICKS)
    raise ValueError(
        "The chain is both too stiff and too large. Its fastest rate, with the costs, times the "
        f"horizon is {ticks:.3g}, and the limit of uniformisation on this graph is "
        f"{most_ticks:.3g}. It has {nodes:,} nodes, and the limit for its {count:,} squarings is "
        f"{int(nodes * (_MOST_DENSE / dense) ** (1 / 3)):,}. Shorten the horizon, lump the states "
        "that fast rates join, let rates and costs change less often, or write a prohibitive cost "
        "as inf."
    )


def deeper(tried: Propagator, needed: float) -> Propagator | None:
    """One to try again with, if a result rests on entries that `tried` may have lost."""
    if needed + _MARGIN <= tried.depth or tried.depth == math.inf:
        return None
    if isinstance(tried, Squared) and _sparse_work(tried.generator) > _MOST_SPARSE / 10:
        raise ValueError(
            "The chain is stiff, and the paths that matter weigh under 1e-430 of others, which "
            "squaring cannot hold in a float64. Scale the costs down, lengthen the horizon, or "
            "check that no closure blocks the way."
        )
    depth = needed + 2 * _MARGIN if math.isfinite(needed) else 4 * tried.depth
    return Uniformised.reaching(tried.generator, depth)


def _sparse_work(generator: Generator) -> float:
    return generator.total(generator.ticks) * (len(generator.pattern.head) + _TERM)
