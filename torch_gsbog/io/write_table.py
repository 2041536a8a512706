"""Rows of numbers and node names, as a file that a spreadsheet opens safely."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from torch_gsbog.bridge.storage_file import FilePath, replacing

# A spreadsheet runs such a cell as a formula, even in quotes. A negative number is harmless.
_FORMULA = re.compile(r"(?!-\d+(\.\d+)?\Z)(\s*[=+\-@]|[\t\r])")
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384


def write_table(path: FilePath, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a workbook if `path` ends in .xlsx, TSV for .tsv, and else CSV."""
    suffix = Path(path).suffix.lower()
    if suffix == ".xlsx":
        _write_workbook(path, header, rows)
        return
    # Without the byte-order mark, Excel takes UTF-8 for the local code page.
    with replacing(path, "w", encoding="utf-8-sig", newline="") as file:
        delimiter = "\t" if suffix == ".tsv" else ","
        csv.writer(file, delimiter=delimiter).writerow(header)
        writer = csv.writer(file, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([_defused(cell) for cell in row] for row in rows)


def _defused(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _write_workbook(path: FilePath, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def typed(value: Any) -> Any:
        if not isinstance(value, str) and (value is None or math.isfinite(value)):
            return value
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        cell.data_type = "s"
        return cell

    for count, row in enumerate(chain([header], rows), start=1):
        if count > _SHEET_ROWS or len(row) > _SHEET_COLUMNS:
            sheet.close()
            raise ValueError(
                f"{path} would pass a worksheet's limit of {_SHEET_ROWS:,} rows and "
                f"{_SHEET_COLUMNS:,} columns. Write a .csv file instead."
            )
        sheet.append([typed(value) for value in row])
    with replacing(path) as file:
        book.save(file)
