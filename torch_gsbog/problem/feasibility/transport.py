"""Whether any paths of a given length carry the source to the target.

By Hall's theorem they do unless some sources hold more than the targets in their reach take. That
is a maximum flow over all pairs in reach, which are too many where marginals are dense. So flow is
first sent through a few *waypoints*, nodes that it must pass halfway in time. If it all arrives,
paths exist. If not, the bottleneck is tried as a proof that none do. Only when neither settles
the matter are there more waypoints, and in the end one at every source.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from torch_gsbog.ops.spread import Passages
from torch_gsbog.problem.feasibility.cuts import find_cut

_WORD = 64
_FIRST_WAYPOINTS = 12
# Limits that keep the test within a few seconds and about a gigabyte.
_MOST_ARCS = 2**24
_MOST_WORDS = 2**25
_MOST_SUBSET_TERMS = 2**16


class Shortfall(NamedTuple):
    """The nodes that cannot be served in full, each bool [N]."""

    sources: np.ndarray
    targets: np.ndarray


class UndecidedError(Exception):
    """The cheap tests failed, and the exact one is too large."""


@dataclass(frozen=True)
class Transport:
    passages: Passages
    source: np.ndarray  # [N], sums to 1
    target: np.ndarray | None  # [N], sums to 1
    may_end: np.ndarray  # bool [N]: the terminal cost is finite
    tolerance: float  # the mass that rounding may leave unserved
    graph: np.ndarray | None = None  # [N], of a batch

    def shortfall(self, steps: int, most_arcs: int = _MOST_ARCS) -> Shortfall | None:
        """What cannot be served in exactly this many steps, if anything."""
        starts = self.source > 0
        if self.graph is not None and self.target is not None:
            doubt = self._doubtful_graphs(self.graph, self.target, steps)[self.graph]
            rest = replace(self, source=self.source * doubt, target=self.target * doubt, graph=None)
            return rest.shortfall(steps, most_arcs) if doubt.any() else None
        ends = self.may_end if self.target is None else self.target > 0
        if self.target is not None and starts.sum() <= _WORD:
            if self._every_subset_is_served(np.flatnonzero(starts), np.flatnonzero(ends), steps):
                return None
            together = np.zeros(len(starts), dtype=np.int64)
            return self._route(np.flatnonzero(starts), together, 0, steps, most_arcs)

        # However little mass it has, each node needs a partner.
        stuck = starts & ~self.passages.reverse.reached(ends & self.may_end, steps)
        missed = np.zeros_like(ends)
        if self.target is not None:
            missed = ends & ~(self.passages.reached(starts, steps) & self.may_end)
        if stuck.any() or missed.any():
            return Shortfall(stuck, missed)
        if self.target is None or self._may_all_stay():
            return None
        return self._search(starts, ends, steps, most_arcs)

    def _doubtful_graphs(self, graph: np.ndarray, target: np.ndarray, steps: int) -> np.ndarray:
        """All but those that balance, and in which every source reaches every target."""
        starts, bit = _ranked(np.flatnonzero(self.source), graph)
        counts = np.bincount(graph[starts], minlength=graph[-1] + 1)
        marks = np.zeros((1, len(graph)), dtype=np.int64)
        marks[0, starts] = 1 << bit % _WORD
        reached = self.passages.spread(marks, 0, steps)[0] * self.may_end
        missed = (target > 0) & (reached != ((1 << counts) - 1)[graph])
        unbalanced = np.abs(np.bincount(graph, self.source - target)) > self.tolerance / len(counts)
        return (np.bincount(graph, missed) > 0) | (counts >= _WORD) | unbalanced

    @cached_property
    def _component(self) -> np.ndarray:
        """Parts that no move joins. They can use the same bits for their waypoints."""
        passages = self.passages
        ever = passages.open.any(0).astype(np.float64)
        graph = csr_array((ever, passages.head, passages.ptr), (passages.num_nodes,) * 2, copy=True)
        graph.eliminate_zeros()
        return connected_components(graph, directed=False)[1].astype(np.int64)

    def _every_subset_is_served(self, starts: np.ndarray, ends: np.ndarray, steps: int) -> bool:
        """Hall's condition itself, where that is quicker than a maximum flow. False if not."""
        assert self.target is not None
        if len(ends) << len(starts) > _MOST_SUBSET_TERMS:
            return False
        marks, bits = np.zeros((1, len(self.source)), dtype=np.int64), 1 << np.arange(len(starts))
        marks[0, starts] = bits
        reach = self.passages.spread(marks, 0, steps)[0, ends] * self.may_end[ends]
        subsets = np.arange(1, 2 * bits[-1])[:, None]
        given = (subsets & bits != 0) @ self.source[starts]
        taken = (subsets & reach != 0) @ self.target[ends]
        return bool(reach.all() and taken.all() and (given - taken).max() <= self.tolerance)

    def _may_all_stay(self) -> bool:
        if np.abs(self.source - self.target).sum() > 2 * self.tolerance:
            return False
        passages = self.passages
        loops = (passages.tail == passages.head) & (
            passages.duration is None or passages.duration == 1
        )
        waits = passages.tail[passages.open.all(0) & loops]
        return bool(np.isin(np.flatnonzero(self.source), waits).all())

    def _search(
        self, starts: np.ndarray, ends: np.ndarray, steps: int, most_arcs: int
    ) -> Shortfall | None:
        component, halfway = self._component, steps // 2
        fewer, level = (starts, 0) if starts.sum() <= ends.sum() else (ends, steps)
        on_the_way = self.passages.reached(starts, halfway)
        on_the_way &= self.passages.reverse.reached(ends, steps - halfway)
        random = np.random.default_rng(0)
        chosen = np.zeros_like(starts)
        count = _FIRST_WAYPOINTS
        while on_the_way.any() and 4 * count < np.bincount(component[fewer]).max():
            chosen[_draw(on_the_way & ~chosen, count, component, random)] = True
            suspect = self._route(np.flatnonzero(chosen), component, halfway, steps, most_arcs)
            if suspect is None or self._is_proof(suspect, steps):
                return suspect
            wanting = on_the_way & ~chosen & (suspect.sources | suspect.targets)
            chosen[_draw(wanting, count, component, random)] = True
            count = count * 5 // 2
        return self._route(np.flatnonzero(fewer), component, level, steps, most_arcs)

    def _is_proof(self, suspect: Shortfall, steps: int) -> bool:
        assert self.target is not None
        taken = self.target[self.passages.reached(suspect.sources, steps)].sum()
        given = self.source[self.passages.reverse.reached(suspect.targets, steps)].sum()
        excess = self.source[suspect.sources].sum() - taken
        return bool(max(excess, self.target[suspect.targets].sum() - given) > self.tolerance)

    def _route(
        self, waypoints: np.ndarray, component: np.ndarray, level: int, steps: int, most_arcs: int
    ) -> Shortfall | None:
        """What cannot be served by paths that are at one of `waypoints` at `level`."""
        assert self.target is not None
        size = len(component)
        waypoints, bit = _ranked(waypoints, component)
        words = int(bit.max()) // _WORD + 1
        if words * size > max(_MOST_WORDS, size):
            raise UndecidedError
        marks = np.zeros((words, size), dtype=np.int64)
        marks[bit // _WORD, waypoints] = 1 << bit % _WORD
        behind = self.passages.reverse.spread(marks, steps - level, steps) if level else marks
        ahead = self.passages.spread(marks, level, steps) * self.may_end

        first = np.searchsorted(component[waypoints], np.arange(component.max() + 1))
        givers = _group(self.source, behind, component, first, most_arcs)
        takers = _group(self.target, ahead, component, first, most_arcs)
        if level == 0:
            stuck = ~np.isin(np.arange(len(waypoints)), takers.links[1])
            missed = ~np.isin(takers.group, takers.links[0])
            if stuck.any() or missed.any():
                return Shortfall(_mask(waypoints[stuck], size), _mask(takers.nodes[missed], size))

        # The network's nodes are the waypoints, then the groups of sources and of targets.
        at_givers, at_takers = len(waypoints), len(waypoints) + len(givers.mass)
        inward = givers.links + np.array([[at_givers], [0]])
        outward = takers.links[::-1] + np.array([[0], [at_takers]])
        arcs = np.hstack([inward, outward])
        supply = np.concatenate([np.zeros(at_givers), givers.mass, -takers.mass])
        cut = find_cut(arcs, np.ones(arcs.shape[1]), supply, self.tolerance)
        if cut is None:
            return None
        return Shortfall(
            _mask(givers.nodes[cut.stranded[at_givers + givers.group]], size),
            _mask(takers.nodes[cut.starved[at_takers + takers.group]], size),
        )


class _Groups(NamedTuple):
    """Nodes with mass, merged where they are linked to the same waypoints."""

    nodes: np.ndarray
    group: np.ndarray  # of each of `nodes`
    mass: np.ndarray  # of each group
    links: np.ndarray  # [2, links]: a group and a waypoint


def _group(
    mass: np.ndarray, marks: np.ndarray, component: np.ndarray, first: np.ndarray, most_arcs: int
) -> _Groups:
    nodes = np.flatnonzero(mass)
    keys = np.vstack([component[nodes], marks[:, nodes]])
    order = np.lexsort(keys)
    nodes, keys = nodes[order], keys[:, order]
    leads = np.append(True, (keys[:, 1:] != keys[:, :-1]).any(0))
    group, keys = leads.cumsum() - 1, keys[:, leads]

    octets = np.ascontiguousarray(keys[1:].T, dtype="<i8").view(np.uint8)
    if np.count_nonzero(octets) > most_arcs:
        raise UndecidedError
    owner, place = octets.nonzero()
    bits = np.flatnonzero(np.unpackbits(octets[owner, place], bitorder="little").view(bool))
    if len(bits) > most_arcs:
        raise UndecidedError
    octet = bits >> 3
    waypoint = (first[keys[0]][owner] + 8 * place)[octet] + (bits & 7)
    return _Groups(
        nodes, group, np.bincount(group, mass[nodes]), np.stack([owner[octet], waypoint])
    )


def _ranked(nodes: np.ndarray, component: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes in order of their component, and the place of each within it."""
    nodes = nodes[np.argsort(component[nodes], kind="stable")]
    return nodes, np.arange(len(nodes)) - np.searchsorted(component[nodes], component[nodes])


def _draw(
    allowed: np.ndarray, count: int, component: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Up to `count` of the allowed nodes in each component."""
    nodes, place = _ranked(random.permutation(np.flatnonzero(allowed)), component)
    return nodes[place < count]


def _mask(nodes: np.ndarray, size: int) -> np.ndarray:
    return np.bincount(nodes, minlength=size) > 0
