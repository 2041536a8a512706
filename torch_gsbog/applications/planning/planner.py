"""`plan`: from a graph, or its file, to the kind of plan that it calls for."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch_geometric.data import Data

from torch_gsbog.applications.planning.freight import plan_freight
from torch_gsbog.applications.planning.result import Plan
from torch_gsbog.applications.planning.timetable import make_clock
from torch_gsbog.applications.planning.traffic import plan_traffic
from torch_gsbog.checks import as_number
from torch_gsbog.io import read_graph
from torch_gsbog.io.trips import MarginalsWarning
from torch_gsbog.problem.assemble import set_masses
from torch_gsbog.problem.masses import Masses, as_masses


def plan(
    network: Data | str | os.PathLike[str],
    source: Masses | None = None,
    target: Masses | None = None,
    *,
    spread: float = 0.0,
    deadline: float | str | None = None,
    period: float | str | None = None,
    **reading: Any,
) -> Plan:
    """The cheapest way to meet all demands, or for trips between zones the traffic equilibrium.

    Example:
        >>> roads = Data(edge_index=torch.tensor([[0, 0, 1], [2, 1, 2]]), num_nodes=3)
        >>> roads.cost, roads.capacity = torch.tensor([1, 5, 5]), torch.tensor([2, 10, 10])
        >>> plan(roads, {0: 10}, {2: 10}).flow.tolist()
        [2.0, 8.0, 8.0]

    Args:
        network: A graph, or a file or a folder that `read_graph` reads. Its `cost`, `capacity`,
            `min_flow`, `time` and `through` count. A capacity is a total.
        source: What each node can supply, in any form that `Problem` takes. By default the
            graph's own. What is not needed stays where it is dearest to ship.
        target: What each node needs, likewise.
        spread: How many percent more than the cheapest the plan may cost, to use more routes.
        deadline: Asks for a timetable in which all has arrived by then: a number in the unit of
            the travel times, or a text such as "4h". A capacity then holds for each period.
        period: The length of the timetable's periods, likewise. By default the longest that
            divides all travel times, unless that makes too many.
        **reading: The keywords of `read_graph`, such as `supply="depots.csv"`.

    Raises:
        InfeasibleError: If no plan exists. It names the cut and the shortfall.
    """
    share = as_number("spread", spread) / 100
    with reading_for_a_plan():
        data = read_graph(network, **reading).clone().detach().cpu()
    if period is not None and deadline is None:
        raise ValueError("A period belongs to a timetable. Pass a deadline too.")
    if "trip_index" in data and source is None and target is None:
        if deadline is not None:
            raise ValueError(
                "Trips between zones do not combine with a deadline. Leave it out, or give "
                "supplies and demands in place of the trips."
            )
        return plan_traffic(data, share)

    masses = []
    for name, given in (("source", source), ("target", target)):
        mass = torch.zeros(data.num_nodes, dtype=torch.float64)
        if given is not None or (name in data and bool(torch.as_tensor(data[name]).any())):
            mass = as_masses(name, name if given is None else given, data)
        masses.append(mass.numpy(force=True))
    set_masses(data, *masses)
    clock = None if deadline is None else make_clock(data, deadline, period)
    with torch.no_grad():
        return plan_freight(data, masses[0], masses[1], share, clock)


@contextmanager
def reading_for_a_plan() -> Iterator[None]:
    """Without the warnings of what other bridges leave out, and a plan does not."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MarginalsWarning)
        warnings.filterwarnings("ignore", ".*(a lower bound on|no node has a supply)")
        yield
