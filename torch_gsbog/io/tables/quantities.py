"""Cells that hold more than a number: 2:05, 1 h 30 min, PT2H5M, 300 m, and OSMnx's [10, 20]."""

import re

import numpy as np

from torch_gsbog.io.tables.numerals import parse_number
from torch_gsbog.problem import units
from torch_gsbog.problem.attributes import merged

# With the days that Python and pandas put before it.
_CLOCK = re.compile(r"(?:(\d{1,9}) days?,? +)?(\d{1,9}):([0-5]\d)(?::([0-5]\d(?:\.\d{1,9})?))?")
_ISO_8601 = re.compile(r"p(\d+d)?(?:t([\d.,hms]+))?")
_PART = r"(\d[\d.,]{0,30}) ?([a-z]{1,12})"
_PARTS = re.compile(rf"(?:{_PART} ?){{1,4}}")
_SIZES = {"length": units.SIZES["length"], "time": units.SIZES["time"] | {"m": 60.0}}
_USUAL = {"length": "km", "time": "min"}


def with_unit_of_cells(label: str, cells: np.ndarray) -> str:
    """The label, with a unit if it states none and these cells do."""
    if cells.dtype != object or not label:
        return label
    for cell in (cell.strip() for cell in cells if isinstance(cell, str)):
        signs = [sign for sign in units.CURRENCY_SIGNS if sign in cell]
        if signs and not units.MONEY.intersection(units.words(label)):
            return f"{signs[0]} {label}"
        for kind, unit in _USUAL.items():
            if any(parse(cell, mark, kind, unit) is not None for mark in ".," if cell[:1] != "["):
                stated = any(units.size_of(label, one) for one in _USUAL)
                return label if stated else f"{label} ({unit})"
    return label


def unclear_clocks(cells: list[object], label: str) -> list[bool]:
    """Beside 1:05:00, 45:00 could be minutes or hours, unless the label says which."""
    colons = [str(cell).count(":") for cell in cells]
    unclear = 2 in colons and not re.search(r"(?i)m+:ss|h+:mm", label)
    return [unclear and count == 1 for count in colons]


def parse(cell: object, decimal: str, role: str, label: str) -> float | None:
    """The cell's value in the unit that the label states, or None if it has none."""
    text = str(cell).strip().casefold()
    if text[:1] == "[" and text[-1:] == "]":
        parts = [parse_number(part.strip(" '\""), ".") for part in text[1:-1].split(",")]
        return None if None in parts else merged([part or 0.0 for part in parts], role)
    if role not in _SIZES or (size := units.size_of(label, role)) is None:
        return None
    if role == "time" and (clock := _CLOCK.fullmatch(text)):
        days, hours, minutes, seconds = (float(part or 0) for part in clock.groups())
        short = clock[4] is None and re.search(r"(?i)m+:ss", label)  # else 2:05 is two hours
        return (
            86400 * days + (3600 * hours + 60 * minutes) / (60 if short else 1) + seconds
        ) / size
    if role == "time" and (iso := _ISO_8601.fullmatch(text)):
        text = "".join(iso.groups(""))
    if not _PARTS.fullmatch(text):
        return None
    total = 0.0
    for digits, unit in re.findall(_PART, text):
        if (number := parse_number(digits, decimal)) is None or unit not in _SIZES[role]:
            return None
        total += number * _SIZES[role][unit]
    return total / size
