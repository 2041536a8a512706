"""Which column of a table, or attribute of a graph, gives each value of an edge."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from torch_gsbog.problem import units
from torch_gsbog.problem.description import Description
from torch_gsbog.problem.vocabulary import EDGE_EXTRAS, EDGE_VALUES, match_roles, rank

# A header with one of these words may play the role, whatever else it says: "Shipping Cost".
_KEYWORDS = {
    "capacity": "capacity cap throughput upper ub max maximum",
    "cost": "cost costs price freight tariff fare charge",
    "time": "time times duration fftt fftt1 days hours hrs minutes mins seconds secs",
    "length": "length distance distances dist mileage miles km kilometres kilometers metres meters",
}
# With only these beside the keyword, that is no guess.
_HARMLESS = (
    "shipping shipment transport transportation freight delivery haulage travel transit lead drive "
    "driving road route lane link edge arc unit variable free flow in of rate vdf bound volume "
    "quantity qty load"
)
# With one of these, it is something else: "cost centre", "departure time", "max speed".
_OTHER_THINGS = (
    "id code type class centre center zone departure arrival depart arrive start end stamp window "
    "date open close used utilisation utilization fixed setup speed height weight width grade "
    "index ratio share percent pct factor revenue profit value toll"
)
_UNENFORCED = re.compile(r"fixed(cost|charge).*|setupcost.*|(is)?(closed|blocked|active|enabled)")
_NAMED, _QUALIFIED, _GUESSED = 1, 2, 3
_TIMES_PER = {"cost": ("length", "time"), "time": ("length",), "capacity": ("lanes",)}

Chosen = Mapping[str, int | None]


@dataclass
class Columns:
    """The columns of edges, wherever they are from.

    Attributes:
        labels: Each one's header.
        meanings: Each one's header as it is understood, or "" if it is not to be considered.
        numbers: Reads one for a role, with NaN for blanks. Raises `ValueError` for words.
        warn: Says a guess aloud.
        refuse: Answers a tie between two headers.
    """

    labels: Sequence[str]
    meanings: Sequence[str]
    numbers: Callable[[int, str], np.ndarray]
    warn: Callable[[str], None]
    refuse: Callable[[str], None]
    description: Description


@dataclass
class Value:
    """A number for each row, and the positions of the columns that it was made from."""

    numbers: np.ndarray
    made_from: tuple[int, ...]
    unit: str
    joined_by: str = ""


def chosen_positions(labels: Sequence[str], wanted: Mapping[str, str | None]) -> Chosen:
    """Where the caller's own headers for values are. One that is not here has no entry."""
    position = {label.casefold(): at for at, label in reversed(list(enumerate(labels)))}
    return {
        role: None if label is None else position[label.casefold()]
        for role, label in wanted.items()
        if role in EDGE_VALUES or role in EDGE_EXTRAS
        if label is None or label.casefold() in position
    }


def pick(columns: Columns, chosen: Chosen) -> dict[str, Value]:
    """The value for each role. A column that the caller has `chosen` is taken as it stands."""
    picker = _Picker(columns, chosen)
    for role in ("length", "time", "cost", "capacity", "rate"):  # a factor before its product
        if role not in chosen:
            picker.pick(role)
    values = picker.values
    values.pop("lanes", None)
    for role in values.keys() & {"toll", "min_flow"}:
        values[role].numbers = np.nan_to_num(values[role].numbers)
    if "min_flow" in values and (bounded := np.count_nonzero(values["min_flow"].numbers)):
        columns.warn(
            f"{columns.labels[values['min_flow'].made_from[0]]!r} is a lower bound on the flow "
            f"({bounded:,} in all), which bridges do not enforce. The bounds are kept in "
            "data.min_flow. Check the flows against them."
        )
    return values


def stand_in_for_cost(values: dict[str, Value], columns: Columns, chosen: Chosen) -> None:
    """Where there is no cost, or it is 0 throughout, travel time serves, or else length."""
    roles = [role for role in ("cost", "time", "length") if role in values]
    telling = [role for role in roles if np.nan_to_num(values[role].numbers).any()]
    weight = next((label for label in columns.labels if label.casefold() == "weight"), None)
    if weight and not roles and "rate" not in values:
        choices = " or ".join(f"columns={{{role!r}: {weight!r}}}" for role in ("cost", "rate"))
        note = f"{weight!r} could be a cost or a rate. To use it, pass {choices}."
        columns.description.notes.append(note)
    if chosen.get("cost") is not None or not roles:
        return
    role = (telling or roles)[0]
    if role != roles[0]:
        zeros, other = (columns.labels[values[one].made_from[0]] for one in (roles[0], role))
        columns.warn(
            f"{zeros!r} is 0 throughout, so {other!r} serves as the cost. To keep the zeros, pass "
            f"columns={{'cost': {zeros!r}}}."
        )
    values["cost"] = values[role]


def record(values: Mapping[str, Value], columns: Columns, suffix: str = "") -> None:
    for role, value in values.items():
        labels = (columns.labels[at] for at in value.made_from)
        columns.description.take(role + suffix, *labels, unit=value.unit, joined_by=value.joined_by)


def may_be(label: str, *roles: str) -> bool:
    return any(_fit(label, role) for role in roles)


class _Picker:
    def __init__(self, columns: Columns, chosen: Chosen) -> None:
        self.columns = columns
        self.values = {role: self._read(at, role) for role, at in chosen.items() if at is not None}
        self._free = [
            "" if at in chosen.values() else meaning for at, meaning in enumerate(columns.meanings)
        ]
        extras = {role: EDGE_EXTRAS[role] for role in EDGE_EXTRAS if role not in chosen}
        found = {role: at[0] for role, at in match_roles(self._free, extras).items()}
        if not {"bpr_b", "bpr_power"} <= {*found, *self.values}:  # alone, `b` could be anything
            found = {role: at for role, at in found.items() if not role.startswith("bpr")}
        for role, at in found.items():
            if value := self._try(at, role):
                self._take(role, value)
        for at, meaning in enumerate(self._free):
            if _UNENFORCED.fullmatch("".join(units.words(meaning))):
                columns.warn(
                    f"{columns.labels[at]!r} plays no part: every row is open, and costs are for "
                    "each unit carried. Remove the rows that are not to be used."
                )

    def pick(self, role: str) -> None:
        fits = {at: fit for at, label in enumerate(self._free) if (fit := _fit(label, role))}
        found = dict(self._readable(sorted(fits, key=fits.__getitem__), role))
        if not found:
            return
        (at, value), *rivals = found.items()
        labels, meaning = self.columns.labels, self._free[at]
        if role == "time" and (whole := self._sum_of_parts(found)):
            return self._take(role, whole)
        for other, rival in rivals:
            choice = f"columns={{{role!r}: {labels[other]!r}}}"
            doubt = f"{labels[at]!r} is taken as the {role}. For {labels[other]!r}, pass {choice}."
            if fits[other] == fits[at] and _is_named(meaning, role):
                self.columns.refuse(
                    f"both {labels[at]!r} and {labels[other]!r} could be {role!r}. Rename one, or "
                    f"choose with {choice}."
                )
            elif fits[other][0] == fits[at][0] and not _in_proportion(value, rival):
                self.columns.warn(doubt)
            else:
                self.columns.description.notes.append(doubt)
        self._say_if_guessed(at, role, fits[at][0] == _GUESSED and not rivals)
        self._take(role, self._times_its_factor(value, role))

    def _readable(self, positions: list[int], role: str) -> Iterator[tuple[int, Value]]:
        """A column with the role's own name must hold numbers. Any other is passed by if not."""
        for place, at in enumerate(positions):
            named = _is_named(self._free[at], role)
            value = self._read(at, role) if named and not place else self._try(at, role)
            if value is None:
                continue
            blank = np.isnan(value.numbers)
            if named and role == "capacity":
                yield at, value
            elif not named and role != "capacity" and (blank | (value.numbers < 0)).any():
                label = self.columns.labels[at]
                self.columns.warn(
                    f"{label!r} has cells that are empty or negative, so it is not taken as the "
                    f"{role}. If it is that, fill them in and pass columns={{{role!r}: {label!r}}}."
                )
            elif not blank.all():
                yield at, value

    def _say_if_guessed(self, at: int, role: str, guessed: bool) -> None:
        label = self.columns.labels[at]
        if guessed:
            self.columns.warn(
                f"{label!r} is taken as the {role}. If it is not, pass columns={{{role!r}: None}}."
            )
        if role == "capacity" and "lanes" in self.values and not _per(self._free[at], role):
            note = f"{label!r} is taken as for all lanes together. If not, add 'per lane' to it."
            self.columns.description.notes.append(note)
        if role == "rate":
            beside_freight = self.values.keys() & {"length", "capacity", "time"}
            per_time = units.size_in(units.split_at_per(self._free[at])[1], "time")
            doubtful = beside_freight and not per_time
            (self.columns.warn if doubtful else self.columns.description.notes.append)(
                f"{label!r} is taken as a rate of hops. If it is a price, pass "
                f"columns={{'cost': {label!r}}}."
            )

    def _sum_of_parts(self, found: dict[int, Value]) -> Value | None:
        """Hours and minutes in a column each, as one time in the smaller unit."""
        sizes = {at: size for at in found if (size := units.size_of(self._free[at], "time"))}
        order = sorted(sizes, key=sizes.__getitem__)
        names = {frozenset(units.words(self._free[at])) - units.UNITS for at in order}
        if len(order) < 2 or len(names) > 1:
            return None
        parts = [np.nan_to_num(found[at].numbers) for at in order]
        for small, large, rest, whole in zip(order, order[1:], parts, parts[1:], strict=False):
            if (whole % 1).any() or (rest >= sizes[large] / sizes[small]).any():
                return None
        total = sum(
            part * sizes[at] / sizes[order[0]] for at, part in zip(order, parts, strict=True)
        )
        empty = np.all([np.isnan(found[at].numbers) for at in order], axis=0)
        return Value(np.where(empty, np.nan, total), tuple(order[::-1]), found[order[0]].unit, "+")

    def _times_its_factor(self, value: Value, role: str) -> Value:
        """A cost for each km, or a capacity for each lane, as one for the whole edge."""
        (at,) = value.made_from
        if (per := _per(self._free[at], role)) is None:
            return value
        (kind, size), label = per, self.columns.labels[at]
        as_it_stands = f"To take it as it stands, pass columns={{{role!r}: {label!r}}}."
        if (factor := self.values.get(kind)) is None:
            cause = f"{label!r} is not for the whole edge, and there is no column of {kind}."
            self.columns.warn(f"{cause} Add one. {as_it_stands}")
            return value
        smallest = factor.made_from[-1]
        own = size if kind == "lanes" else units.size_of(self.columns.meanings[smallest], kind)
        other = self.columns.labels[smallest]
        doubt = f"{label!r} is multiplied by {other!r}{'' if own else ', which states no unit'}."
        sure = own and kind != "time"
        (self.columns.description.notes.append if sure else self.columns.warn)(
            f"{doubt} {as_it_stands}"
        )
        scale = np.nan_to_num(factor.numbers, nan=1.0) if kind == "lanes" else factor.numbers
        numbers = value.numbers * scale * (own or size) / size
        unit = value.unit.partition("/")[0] if "/" in value.unit else ""
        return Value(numbers, (at, *factor.made_from), unit, "×")

    def _take(self, role: str, value: Value) -> None:
        self.values[role] = value
        for at in value.made_from:
            self._free[at] = ""

    def _read(self, at: int, role: str) -> Value:
        unit = units.stated_unit(self.columns.meanings[at])
        return Value(self.columns.numbers(at, role), (at,), unit)

    def _try(self, at: int, role: str) -> Value | None:
        try:
            value = self._read(at, role)
        except ValueError:
            return None
        return None if np.isnan(value.numbers).all() else value


def _fit(label: str, role: str) -> tuple[int, bool, int] | None:
    """How well a header fits a role, the best first: how surely, whether in parts, how spelt."""
    above, below = units.split_at_per(label)
    priced = bool(units.MONEY.intersection(above))
    if "rate" in above:  # no walk hops in dollars, or by the tonne
        priced = priced or bool(below and not units.size_in(below, "time"))
    if priced and role != "cost":
        return None
    in_parts = _per(label, role) is not None
    if spelling := rank(label, EDGE_VALUES[role]):
        is_speed = role == "length" and bool(below)
        return None if is_speed else (_NAMED, in_parts, spelling)
    keywords = set(_KEYWORDS.get(role, "").split())
    own = set(units.split_at_per(re.sub(r"[(\[].*", "", label))[0])
    if (
        not (own & keywords or priced)
        or own & {*_OTHER_THINGS.split()}
        or (role == "length" and below)
    ):
        return None
    others = own - keywords - {*_HARMLESS.split()} - units.UNITS
    if any(others.intersection(words.split()) for words in _KEYWORDS.values()):
        return None  # "max time" is neither
    return _GUESSED if others else _QUALIFIED, in_parts, -("total" in others)


def _is_named(label: str, role: str) -> bool:
    return rank(label, EDGE_VALUES[role]) is not None


def _per(label: str, role: str) -> tuple[str, float] | None:
    """What a column must be multiplied by to be for a whole edge, and the size of its unit."""
    below = units.split_at_per(label)[1]
    for kind in _TIMES_PER.get(role, ()):
        if size := units.size_in(below, kind):
            return kind, size
    return None


def _in_proportion(first: Value, second: Value) -> bool:
    """Whether two columns say the same, as km and miles do, but for rounding."""
    one, other = np.nan_to_num(first.numbers, posinf=0), np.nan_to_num(second.numbers, posinf=0)
    return one.any() == other.any() and np.allclose(one * other.sum(), other * one.sum(), rtol=0.05)
