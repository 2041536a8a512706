"""What people call their columns and attributes, and what each stands for here."""

import re
from collections.abc import Container, Mapping, Sequence
from functools import cache

from torch_geometric.data import Data

# Spellings are patterns without groups of their own, in order of preference.
Roles = Mapping[str, tuple[str, ...]]
_END_PAIRS = (
    ("from", "to"), ("source", "target"), ("origin", "destination"), ("src", "dst"),
    ("orig", "dest"), ("tail", "head"), ("init", "term"), ("start", "end"), ("u", "v"),
    ("node1", "node2"), ("anode", "bnode"), ("o(?:zone|node|taz)", "d(?:zone|node|taz)"),
)  # fmt: skip
EDGE_ENDS: Roles = dict(zip(("from", "to"), zip(*_END_PAIRS, strict=True), strict=True))
# Goods move down this list, so two of these are the ends of a lane.
_ECHELONS = ("supplier", "plant|factory", "warehouse|depot|dc", "customer|store|shop|market")
EDGE_VALUES: Roles = {
    "capacity": ("capacity", "cap", "maxflow"),
    "cost": ("cost", "unitcost"),
    "time": ("time", "traveltime", "freeflowtime", "duration", "minutes", "hours"),
    "length": ("length", "distance", "dist", "km", "miles"),
    "rate": ("rate",),
}
# These mean something only if they hold numbers, and only to some uses.
EDGE_EXTRAS: Roles = {
    "toll": ("tolls?",),
    "bpr_b": ("bprb", "(?:bpr|vdf)?alpha1?", "b"),
    "bpr_power": ("bprpower", "(?:bpr|vdf)?beta1?", "power"),
    "lanes": ("(?:num|numberof|noof|n)?lanes",),
    "min_flow": ("min(?:imum)?(?:flow|volume|load|quantity|qty)", "lower(?:bound|limit)?", "lb",
                 "minimum"),
}  # fmt: skip
DIRECTIONS: Roles = {
    "two_way": ("twoway", "bidirectional", "bothways", "undirected"),
    "one_way": ("oneway", "directed"),
    "direction": ("direction",),
}
TRIP_AMOUNTS: Roles = {
    "trips": ("trips", "demand", "volume", "total", "flow", "quantity", "qty", "amount", "count",
              "supply", "vehicles", "loads", "pallets", "tons", "tonnes", "units"),
}  # fmt: skip
NODE_NAMES: Roles = {
    "node": ("node", "id", "name", "depot", "warehouse", "customer", "city", "town", "location",
             "site", "place", "station", "plant", "factory", "supplier", "store", "shop", "code",
             "zone", "osmid"),
}  # fmt: skip
NODE_VALUES: Roles = {
    "supply": ("supply", "netsupply", "balance"),
    "demand": ("demand",),
    "x": ("lon", "longitude", "lng", "long", "x", "easting"),
    "y": ("lat", "latitude", "y", "northing"),
}
# What may stand for a supply or a demand where nothing is called so.
LIKELY_MASSES: Roles = {
    "supply": (".*supply.*", "stock", "availab(?:le|ility)", "inventory", "production", "capacity"),
    "demand": (".*demand.*", "require(?:d|ments?)", "needs?", "orders?"),
}
# What a column such as `type` calls a node whose one amount is a supply, or a demand.
SIDES: Roles = {
    "supply": ("supply", "source", "origin", "supplier", "producer", "plant", "factory", "depot",
               "warehouse"),
    "demand": ("demand", "sink", "destination", "customer", "consumer", "store", "shop", "market"),
}  # fmt: skip

# Words that may go with a name without changing its meaning: "from node", "capacity_tons".
_FILLERS = (
    r"(?:node|id|name|city|town|location|coord(?:inate)?|km|m|mi|miles|ft|s|secs?|seconds|mins?"
    r"|minutes|h|hours|t|tons|tonnes|kg|units|eur|usd|gbp|per[a-z]+){1,2}"
)
_PLACES = r"(?:zone|taz|zip|postcode|site|depot|plant|warehouse|port|station|stop|node)"
_RESERVED = {"node_id", "edge_row", "reading", "through", "ptr", "adj", "adj_t", "id", "key"}
_RESERVED |= {"osmid", *dir(Data)} - {"edge_weight"}


def rank(label: str, spellings: tuple[str, ...]) -> int | None:
    """How well a label spells a role: the lower the better, and None for not at all."""
    match = _pattern(spellings).fullmatch(_key(label)) if label else None
    return match.lastindex if match else None


def match_roles(labels: Sequence[str], roles: Roles) -> dict[str, list[int]]:
    """For each role that some label spells, the positions of its best spelling."""
    worded = {at: label for at, label in enumerate(labels) if _key(label)[:1].isalpha()}
    found = {}
    for role, spellings in roles.items():
        ranks = {at: place for at, label in worded.items() if (place := rank(label, spellings))}
        if best := min(ranks.values(), default=None):
            found[role] = [at for at, place in ranks.items() if place == best]
    return found


def match_ends(labels: Sequence[str]) -> dict[str, list[int]]:
    """The columns `from` and `to`. Beside `origin` and `destination`, a `source` is neither."""
    found = match_roles(labels, EDGE_ENDS)
    for tail, head in _END_PAIRS if found else ():
        pair = match_roles(labels, {"from": (tail,), "to": (head,)})
        if len(pair) == 2 and any(pair[end] == found.get(end) for end in pair):
            return pair
    if len(found) < 2 and match_roles(labels, EDGE_VALUES):
        places = match_roles(labels, {kind: (f"(?:{kind})",) for kind in _ECHELONS})
        if len(places) == 2:
            return dict(zip(EDGE_ENDS, places.values(), strict=True))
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


@cache
def _pattern(spellings: tuple[str, ...]) -> re.Pattern[str]:
    """A group for each form of each spelling, the best first."""
    words = [word for word in spellings if len(word) > 1 or word in "xy"]  # "vid" is not "v"
    forms = [*spellings, *(f"{word}{_FILLERS}|(?:node|city|id){word}" for word in words)]
    if any(spellings[0] in pair for pair in _END_PAIRS):
        forms += [f"ship{word}|{word}{_PLACES}(?:id|code|no|name)?" for word in words]
    return re.compile("|".join(f"({form})" for form in forms))
