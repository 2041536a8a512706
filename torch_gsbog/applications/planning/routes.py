"""A flow taken apart into circles and routes."""

import heapq

import numpy as np

from torch_gsbog.applications.planning.network import Network

Part = tuple[list[int], float]  # some arcs in order, and the amount on them


def take_circles(network: Network, flow: np.ndarray) -> tuple[np.ndarray, list[Part]]:
    """What is left of a flow once nothing goes round, and the circles that were taken out."""
    used = np.flatnonzero(flow > network.dust)
    leaving = _by_tail(network, used[network.only(used).on_cycles()])
    left, head, circles = flow.tolist(), network.head.tolist(), []
    for start in list(leaving):
        # A depth-first search. A node with no arc left to try is on no circle.
        path: list[int] = []
        depth = {start: 0}
        while leaving[start]:
            node = head[path[-1]] if path else start
            if not leaving[node]:
                del depth[node]
                path.pop()
            elif not left[arc := leaving[node][-1]] or not leaving[head[arc]]:
                leaving[node].pop()
            elif head[arc] not in depth:
                path.append(arc)
                depth[head[arc]] = len(path)
            else:
                circle = [*path[depth[head[arc]] :], arc]
                circles.append((circle, _take(left, circle)))
                for passed in circle[:-1]:
                    del depth[head[passed]]
                    path.pop()
    return np.array(left), circles


def without_idle_circles(network: Network, flow: np.ndarray) -> np.ndarray:
    """The flow without the circles that save nothing."""
    flow, circles = take_circles(network, flow)
    for arcs, amount in circles:
        if network.cost[arcs].sum() < -1e-12 * np.abs(network.cost[arcs]).sum():
            flow[arcs] += amount
    return flow


def take_routes(network: Network, flow: np.ndarray) -> list[Part]:
    """A flow without circles as routes. Each leaves the largest supply by the widest arcs."""
    leaving = _by_tail(network, np.flatnonzero(flow > 0))
    left, head, net = flow.tolist(), network.head.tolist(), network.outflow(flow).tolist()
    dust, routes = network.dust.min(initial=np.inf), []
    waiting = [(-amount, node) for node, amount in enumerate(net) if amount > dust]
    heapq.heapify(waiting)
    while waiting:
        node = start = heapq.heappop(waiting)[1]
        path: list[int] = []
        while net[node] >= -dust and node in leaving:
            if not left[arc := max(leaving[node], key=left.__getitem__)]:
                break
            path.append(arc)
            node = head[arc]
        if path:
            amount = _take(left, path, min(net[start], -net[node] if net[node] < -dust else np.inf))
            net[start] -= amount
            net[node] += amount
            routes.append((path, amount))
            if net[start] > dust:
                heapq.heappush(waiting, (-net[start], start))
    return routes


def _by_tail(network: Network, arcs: np.ndarray) -> dict[int, list[int]]:
    leaving: dict[int, list[int]] = {}
    for arc, tail in zip(arcs.tolist(), network.tail[arcs].tolist(), strict=True):
        leaving.setdefault(tail, []).append(arc)
    return leaving


def _take(left: list[float], arcs: list[int], most: float = np.inf) -> float:
    amount = min(most, *(left[arc] for arc in arcs))
    for arc in arcs:
        left[arc] -= amount
    return amount
