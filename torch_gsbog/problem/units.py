"""The units that headers state, as in `Rate (USD/t)`, `cost_per_km` and `time_min`."""

import re

# In metres, seconds and kilograms.
_SPELLINGS = {
    "length": {
        "m metre metres meter meters": 1.0,
        "km kms kilometre kilometres kilometer kilometers tkm": 1000.0,
        "mi mile miles": 1609.344,
        "ft foot feet": 0.3048,
    },
    "time": {
        "s sec secs second seconds": 1.0,
        "min mins minute minutes": 60.0,
        "h hr hrs hour hours hourly": 3600.0,
        "d day days daily": 86400.0,
        "week weeks weekly": 604800.0,
        "month months monthly": 2629800.0,
        "year years yearly annual": 31557600.0,
    },
    "mass": {"kg": 1.0, "t ton tons tonne tonnes": 1000.0, "lb lbs": 0.45359237},
    "lanes": {"lane ln": 1.0},
}
SIZES = {
    kind: {word: size for spelt, size in sizes.items() for word in spelt.split()}
    for kind, sizes in _SPELLINGS.items()
}
CURRENCY_SIGNS = "$€£¥₹"
MONEY = {*CURRENCY_SIGNS, "usd", "eur", "euro", "euros", "gbp", "chf", "dollars", "cents"}
UNITS = {*MONEY, "units", "pallets", *SIZES["length"], *SIZES["time"], *SIZES["mass"]}
_BRACKETED = re.compile(r"[(\[]([^)\]]*)")


def words(label: str) -> list[str]:
    """A label's words in lower case, with "per" for a slash."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label[:200]).casefold().replace("/", " per ")
    spaced = re.sub(r"(?<=cost|rate|city)per", " per ", spaced)
    return re.findall(rf"[^\W_]+|[{CURRENCY_SIGNS}]", spaced)


def split_at_per(label: str) -> tuple[list[str], list[str]]:
    """The words before the first "per", and those after it."""
    found = words(label)
    at = found.index("per") if "per" in found else len(found)
    return found[:at], found[at + 1 :]


def size_in(found: list[str], kind: str) -> float | None:
    """The size of the last unit of this kind among these words, as in `km` or `100 km`."""
    for before, word in reversed(list(zip(["", *found], found, strict=False))):
        if word in SIZES[kind]:
            return SIZES[kind][word] * (int(before) if re.fullmatch("10+", before) else 1)
    return None


def size_of(label: str, kind: str) -> float | None:
    """The size of the unit in which a column of lengths, times or masses is written."""
    return size_in(split_at_per(label)[0], kind)


def stated_unit(label: str) -> str:
    """The unit as a result should name it, or "" if the label states none."""
    if bracketed := _BRACKETED.search(label):
        return bracketed[1].strip()
    above, below = split_at_per(label)
    unit = next((word for word in reversed(above) if word in UNITS), "")
    return f"{unit}/{' '.join(below)}" if unit and below else unit
