"""The likelihood of observed routes: recursive logit (Fosgerau, Frejinger and Karlström, 2013)."""

from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.checks import as_count, as_values, refuse
from torch_gsbog.nn.log_sums import log_sums
from torch_gsbog.ops.native import threads_to_kernels
from torch_gsbog.ops.routes import Pairs
from torch_gsbog.ops.segments import segment_logsumexp, segment_sum
from torch_gsbog.problem.graph import checked_graph, describe_nodes


def route_log_prob(data: Data, routes: Iterable[Any], cost: Tensor, steps: int) -> Tensor:
    """The log probability of each route, given its two ends. It is differentiable in `cost`.

    A route weighs exp(−its cost). It competes with all routes from its first node that reach its
    last node for the first time in at most `steps` hops. There is no waiting, and rates play no
    part. A hop may take any of the parallel edges between its nodes.

    Args:
        data: The graph.
        routes: Sequences of node indices, as lists, arrays or tensors.
        cost: Of each edge, [E]. It may be negative, and infinity closes an edge.
        steps: The most hops that a route may have.

    Returns:
        [len(routes)], in the dtype of `cost`. A route over a closed edge has minus infinity.

    Example:
        >>> data = Data(edge_index=torch.tensor([[0, 0, 1], [1, 2, 2]]))
        >>> route_log_prob(data, [[0, 2], [0, 1, 2]], torch.ones(3), steps=5).exp()
        tensor([0.7311, 0.2689])
    """
    data, steps = checked_graph(data), as_count("steps", steps)
    is_float = isinstance(cost, Tensor) and cost.is_floating_point()
    dtype = cost.dtype if is_float else torch.float64
    cost = as_values("cost", cost, data, (data.num_edges,))
    refuse("cost", cost, ~(cost > -torch.inf), "Pass a number, or infinity to close the edge.")
    with threads_to_kernels(data.num_edges):
        return _log_prob(data, _Routes(data, routes, steps), cost, steps).to(dtype)


def _log_prob(data: Data, observed: "_Routes", cost: Tensor, steps: int) -> Tensor:
    tail, head = data.edge_index
    links, link = (tail * data.num_nodes + head).unique(return_inverse=True)
    log_weight = segment_logsumexp(-cost, link, len(links))[observed.hops_among(links)]
    own = segment_sum(log_weight, observed.route, len(observed.origin))
    pairs = Pairs.of(data.edge_index, data.num_nodes, observed.origin, observed.destination)
    log_prob = own - log_sums(pairs, cost, steps)
    return log_prob.masked_fill(own == -torch.inf, -torch.inf)


class _Routes:
    """Checked routes, with all their hops laid end to end."""

    def __init__(self, data: Data, routes: Iterable[Any], steps: int) -> None:
        self._data, device = data, data.edge_index.device
        arrays = [_as_nodes(number, route) for number, route in enumerate(routes)]
        lengths = torch.tensor([len(array) for array in arrays], dtype=torch.long, device=device)
        joined = np.concatenate([np.empty(0, np.int64), *arrays], dtype=np.int64)
        nodes = torch.from_numpy(joined).to(device)
        first = lengths.cumsum(0) - lengths
        self.origin, self.destination = nodes[first], nodes[first + lengths - 1]
        owner = torch.repeat_interleave(lengths)
        place = torch.arange(len(nodes), device=device) - first[owner]
        for at in ((nodes < 0) | (nodes >= data.num_nodes)).nonzero()[:1, 0]:
            raise ValueError(
                f"routes[{owner[at]}][{place[at]}] is {nodes[at]}, but the nodes run from 0 to "
                f"{data.num_nodes - 1}. Pass each route as node indices, without padding."
            )
        hops = place.nonzero()[:, 0]
        self.route, self._hop = owner[hops], place[hops] - 1
        self._tail, self._head = nodes[hops - 1], nodes[hops]
        if bool((beyond := self._hop >= steps).any()):
            longest = int(lengths.max()) - 1
            self._refuse(beyond, f"is beyond steps={steps}. Raise steps to {longest} or more.")
        if bool((leaves := self._tail == self.destination[self.route]).any()):
            cause = "leaves the route's last node, and a route ends where it first gets there."
            self._refuse(leaves, f"{cause} Cut it short, or split it in two.")

    def hops_among(self, links: Tensor) -> Tensor:
        """Each hop's place in `links`, the sorted numbers tail · N + head."""
        hops = self._tail * self._data.num_nodes + self._head
        place = torch.searchsorted(links, hops)
        if bool((missing := torch.cat([links, links.new_full((1,), -1)])[place] != hops).any()):
            waits = bool((self._tail == self._head)[missing][0])
            remedy = "Drop the repeated node." if waits else "Add the edge, or mend the route."
            self._refuse(missing, f"is no edge of the graph. {remedy}")
        return place

    def _refuse(self, bad: Tensor, cause: str) -> NoReturn:
        at = int(bad.nonzero()[0])
        tail, head = (describe_nodes(self._data, [int(n[at])]) for n in (self._tail, self._head))
        count = len(self.route[bad].unique())
        raise ValueError(
            f"In route {self.route[at]}, hop {self._hop[at]} from {tail} to {head} {cause}"
            + (f" {count} routes have this fault." if count > 1 else "")
        )


def _as_nodes(number: int, route: Any) -> np.ndarray:
    try:
        nodes = route.numpy(force=True) if isinstance(route, Tensor) else np.asarray(route)
    except (TypeError, ValueError):
        nodes = np.empty(0)
    if nodes.ndim != 1 or nodes.dtype.kind not in "iu" or not len(nodes):
        raise ValueError(
            f"routes[{number}] is {route!r:.80}. Pass a list of routes, each a sequence of one or "
            "more node indices."
        )
    return nodes
