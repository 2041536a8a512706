"""Numbers as people and spreadsheets write them: 1,234.5 and 1.234,5 and € 12 and (40)."""

import math
import re
from numbers import Real

_LONGEST = 400
_BLANKS = ("", "-", "–", "—")
_UNLIMITED = ("inf", "infinity", "∞", "unlimited")
# The typographer's minus, and the full-width digits and signs of East Asian keyboards.
_PLAIN = {ord("−"): ord("-")} | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
_CURRENCY = re.compile(r"^(-?)[$€£¥₹]\s*|\s*[$€£¥₹]$")
_SIMPLE = {mark: re.compile(rf"-?\d+(\{mark}\d+)?") for mark in ".,"}
_FORMS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}((?:{groups})\d{{2,3}})*(?:{groups})\d{{3}})"
        rf"(\{mark}\d*)?([eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, groups in ((".", "[, '’\xa0\u202f\u2009]"), (",", "[. '’\xa0\u202f\u2009]"))
}


def parse_number(cell: object, decimal: str) -> float | None:
    """The cell's value with this decimal mark: NaN if it is blank, None if it is no number."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, Real) else None
    if _SIMPLE[decimal].fullmatch(cell):
        return float(cell.replace(",", "."))
    text = cell.strip().translate(_PLAIN)
    if text in _BLANKS:
        return math.nan
    if text[0] == "(" and text[-1] == ")":  # as accountants write a negative
        text = "-" + text[1:-1]
    elif text[-1] == "-":
        text = "-" + text[:-1]
    if len(text) > _LONGEST:
        return None
    text = _CURRENCY.sub(r"\1", text)
    if text.lstrip("+-").casefold() in _UNLIMITED:
        return -math.inf if text[0] == "-" else math.inf
    if not _FORMS[decimal].fullmatch(text):
        return None
    try:
        return float(re.sub(rf"[^-+\deE{decimal}]", "", text).replace(",", "."))
    except ValueError:
        return None
