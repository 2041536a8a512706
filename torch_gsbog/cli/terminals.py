"""The source and the target, from the files or from node names on the command line."""

import math
import warnings
from difflib import get_close_matches
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.cli.options import MASS_FORMS, TERMINALS, Masses
from torch_gsbog.cli.parser import say
from torch_gsbog.memory import require_memory
from torch_gsbog.problem.description import counted, has_column
from torch_gsbog.problem.graph import node_names
from torch_gsbog.problem.masses import as_masses, mismatch_of_totals

_NAMES_SEARCHED = 20_000
_MOST_LISTED = 6


def terminals(
    given: dict[str, Any], data: Data, free_end: bool = False
) -> tuple[Tensor, Tensor | None]:
    """Both masses over the nodes, with equal totals: [N], or [K, N] for commodities."""
    if _keeps_destinations(given, data):
        return _by_destination(data)
    stated = {
        name: given.get(name, name if name in data else None) for name in ("source", "target")
    }
    if free_end and "target" not in given:
        stated["target"] = None
    if stated["source"] is None:
        raise ValueError(
            f"{given['graph']} does not say where mass starts and ends. "
            "Pass a table with --supply, or name nodes with --source and --target."
        )
    supply, supply_has_amounts = named_masses("source", stated["source"], data)
    if stated["target"] is None:
        return supply, None
    demand, demand_has_amounts = named_masses("target", stated["target"], data)
    if not demand_has_amounts:
        return supply, demand * supply.sum()
    if not supply_has_amounts:
        return supply * demand.sum(), demand
    if given.get("balance"):
        total = torch.minimum(supply.sum(), demand.sum())
        return supply * (total / supply.sum()), demand * (total / demand.sum())
    try:
        mismatch_of_totals(supply.sum(), demand.sum())
    except ValueError as error:
        raise ValueError(f"{error} Or pass --balance, which scales the larger down.") from error
    return supply, demand


def _keeps_destinations(given: dict[str, Any], data: Data) -> bool:
    wanted, replaced = given.get("commodities"), given.keys() & TERMINALS.keys()
    if wanted and (replaced or "trips" not in data):
        raise ValueError(
            "--commodities needs trips, with neither --source nor --target. "
            "Pass a table of origins, destinations and trips as --supply."
        )
    if "trips" not in data or len(replaced) == 2 or wanted is False:
        return False
    if wanted or (has_column(data, "origin") and not replaced):
        return True
    warnings.warn(
        "the trips are reduced to their two marginals: how many start and how many end at each "
        "zone. The bridge chooses who goes where. To keep each trip's destination, pass "
        f"--commodities{' without --source and --target' * bool(replaced)}.",
        stacklevel=2,
    )
    return False


def _by_destination(data: Data) -> tuple[Tensor, Tensor]:
    """Trips to one destination share their policy, wherever they are from."""
    origin, destination = data.trip_index
    ends, commodity = destination.unique(return_inverse=True)
    shape = len(ends), data.num_nodes
    remedy = "Pass --commodities false, or use `gsbog plan`."
    require_memory(f"Trips to {counted(len(ends), 'destination')}", 64 * math.prod(shape), remedy)
    source, target = data.trips.new_zeros(2, *shape)
    source.index_put_((commodity, origin), data.trips, accumulate=True)
    target.index_put_((commodity, destination), data.trips, accumulate=True)
    names = node_names(data)
    listed = [f"{k} to {names[end]!r}" for k, end in enumerate(ends[:_MOST_LISTED].tolist())]
    more = f" and {len(ends) - len(listed):,} more" * (len(ends) > len(listed))
    say(f"The trips to each destination are a commodity: {', '.join(listed)}{more}.")
    return source, target


def named_masses(end: str, masses: Masses, data: Data) -> tuple[Tensor, bool]:
    """The mass at each node, and whether amounts were stated. Bare names get shares of 1."""
    names = {str(name) for name in node_names(data)}
    text = str(masses)
    items = [text] if text in names else [item.strip() for item in text.split(",")]
    bare = False
    if isinstance(masses, dict):
        # As text, `as_masses` takes a key for a name and never for an index.
        amounts = {str(node): mass for node, mass in masses.items()}
    elif text in data and data.is_node_attr(text):
        return as_masses(end, text, data), True
    elif bare := text in names or "=" not in text:
        amounts = dict.fromkeys(items, 1 / len(set(items)))
    else:
        try:
            amounts = {node: float(mass) for node, mass in (item.rsplit("=", 1) for item in items)}
        except ValueError:
            raise ValueError(f"--{end} is {text!r}. Pass {MASS_FORMS}.") from None
    if unknown := [node for node in amounts if node not in names]:
        node = unknown[0]
        some = [str(name) for name in islice(node_names(data), _NAMES_SEARCHED)]
        like = ", ".join(map(repr, get_close_matches(node, some) or some[:3]))
        raise ValueError(f"--{end} names {node!r}, which is not a node. Use names such as {like}.")
    return as_masses(end, amounts, data), not bare
