"""What people call their columns and attributes, and what each stands for here."""

import re
from collections.abc import Container, Iterable, Mapping, Sequence

from torch_geometric.data import Data

# Spellings are in order of preference.
Roles = Mapping[str, Sequence[str]]
EDGE_ENDS: Roles = {
    "from": ("from", "source", "origin", "src", "tail", "init", "start", "u", "node1", "anode"),
    "to": ("to", "target", "destination", "dst", "dest", "head", "term", "end", "v", "node2",
           "bnode"),
}  # fmt: skip
EDGE_VALUES: Roles = {
    "capacity": ("capacity", "cap", "maxflow"),
    "cost": ("cost", "unitcost"),
    "time": ("time", "traveltime", "freeflowtime", "duration", "minutes", "hours"),
    "length": ("length", "distance", "dist", "km", "miles"),
    "rate": ("rate",),
}
DIRECTIONS: Roles = {
    "two_way": ("twoway", "bidirectional", "bothways", "undirected"),
    "one_way": ("oneway", "directed"),
    "direction": ("direction",),
}
NODE_NAMES: Roles = {
    "node": ("node", "id", "name", "depot", "warehouse", "customer", "city", "town", "location",
             "site", "place", "station", "zone", "osmid"),
}  # fmt: skip
NODE_VALUES: Roles = {
    "supply": ("supply", "netsupply", "balance"),
    "demand": ("demand",),
    "x": ("lon", "longitude", "lng", "long", "x", "easting"),
    "y": ("lat", "latitude", "y", "northing"),
}

# Words that may go with a name without changing its meaning: "from node", "capacity_tons".
_FILLERS = (
    r"(node|id|name|city|town|location|coord(inate)?|km|m|mi|miles|ft|s|secs?|seconds|mins?|minutes"
    r"|h|hours|t|tons|tonnes|kg|units|eur|usd|gbp|per[a-z]+){1,2}"
)
_RESERVED = {"node_id", "through", "ptr", "adj", "adj_t", "id", "key", "osmid", *dir(Data)}
_RESERVED.discard("edge_weight")


def match_roles(labels: Sequence[str], roles: Roles) -> dict[str, list[int]]:
    """For each role that some label spells, the positions of its best spelling."""
    keys = {at: key for at, key in enumerate(map(_key, labels)) if key[:1].isalpha()}
    found: dict[str, list[int]] = {}
    for fillers in ("", _FILLERS):
        for role, spellings in roles.items():
            if role not in found and (positions := _best(keys, spellings, fillers)):
                found[role] = positions
    return found


def attribute_name(label: str, taken: Container[str]) -> str | None:
    """The name under which `Data` keeps a column that has no role, if it can keep it."""
    name = re.sub(r"\W+", "_", label.casefold()).strip("_")
    # PyG renumbers any attribute with "index" or "batch" in its name when it batches graphs.
    usable = name.isidentifier() and not re.search("index|batch", name)
    return name if usable and name not in taken and name not in _RESERVED else None


def _key(label: str) -> str:
    """A label without its case, its punctuation, and a unit in brackets or after a slash."""
    return re.sub(r"[(\[/].*|[\W_]", "", label[:200].casefold(), flags=re.DOTALL)


def _best(keys: dict[int, str], spellings: Iterable[str], fillers: str) -> list[int]:
    for spelling in spellings:
        if fillers and len(spelling) == 1 and spelling not in "xy":
            continue  # "vid" is not "v"
        pattern = re.compile(
            f"{spelling}{fillers}|(node|city|id){spelling}" if fillers else spelling
        )
        if positions := [at for at, key in keys.items() if pattern.fullmatch(key)]:
            return positions
    return []
