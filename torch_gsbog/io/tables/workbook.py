"""Excel workbooks, with a table on each sheet."""

import re
import warnings
import zipfile
import zlib
from io import BytesIO
from itertools import islice
from typing import Any

import numpy as np

from torch_gsbog.io.document import Document
from torch_gsbog.io.tables.cells import as_text
from torch_gsbog.io.tables.header import HEADER_ROWS, Kind, TableOptions, find_header
from torch_gsbog.io.tables.table import Table
from torch_gsbog.memory import require_memory

MAX_ROWS = 2**20  # as in Excel
# A cell far to the right costs a few bytes in the file, and all the cells before it here.
_CELLS_PER_BYTE = 4
_UNCOMPUTED_FORMULA = re.compile(rb"</f>\s*(<v\s*/>|<v></v>|</c>)")
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"

Rows = dict[int, list[object]]


def is_workbook(document: Document) -> bool:
    return document.raw.startswith((b"PK\x03\x04", _OLD_EXCEL))


def read_workbook(document: Document, options: TableOptions) -> list[Table]:
    """The table on each sheet that has one."""
    tables = []
    for name, rows in _read_sheets(document).items():
        top = [list(map(as_text, row)) for row in islice(rows.values(), HEADER_ROWS)]
        header = next(filter(None, (find_header(top, options, kind) for kind in Kind)), None)
        if header is None:
            continue
        # The header's own row comes last, where row −1 finds it.
        numbers = [*list(rows)[header.row + 1 :], list(rows)[header.row]]
        width = len(header.labels)
        require_memory(f"{document.path}: {name!r}", 8 * len(numbers) * width, "Remove columns.")
        cells = np.full((width, len(numbers) - 1), np.nan, dtype=object)
        for at, number in enumerate(numbers[:-1]):
            row = rows[number][:width]
            cells[: len(row), at] = row
        filled = (cells == cells).any(axis=0)  # notes beside the table make no row of it
        places = np.array(numbers)[np.append(filled, True)]

        def place(row: int, name: str = name, places: np.ndarray = places) -> str:
            return f"sheet {name!r}, row {places[row]}"

        remarks = "\n".join(" ".join(row) for row in top[: header.row])
        columns = list(cells[:, filled])
        tables.append(Table(document, header, columns, place, options, ".", name, remarks))
    return tables


def _read_sheets(document: Document) -> dict[str, Rows]:
    """The rows that are not empty, by their number, of each sheet that is not hidden."""
    try:
        size, uncomputed = _inspect(document)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            sheets = _load(document, size, computed=True)
            if uncomputed:
                # A formula that was never computed must not pass for an empty cell.
                formulas = _load(document, size, computed=False)
                sheets = {name: _fill(rows, formulas[name]) for name, rows in sheets.items()}
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, SyntaxError, TypeError,
            RuntimeError, ValueError) as error:  # fmt: skip
        if str(document.path) in str(error):
            raise
        raise document.error(
            f"this is not a whole .xlsx workbook ({error!s:.100}). Save it as .xlsx or as CSV, "
            "without a password."
        ) from error
    return sheets


def _inspect(document: Document) -> tuple[int, bool]:
    """Refuse a bomb. Returns the unpacked size, and whether a formula has no stored value."""
    with zipfile.ZipFile(BytesIO(document.raw)) as archive:
        size = sum(part.file_size for part in archive.infolist())
        document.require_room(size, packed=len(document.raw))
        uncomputed = False
        for part in archive.infolist():
            with archive.open(part) as stream:
                content = stream.read(part.file_size)
            if b"<!ENTITY" in content.replace(b"\0", b""):
                raise document.error(
                    f"its part {part.filename} declares an entity. The limit is none at all, "
                    "since XML bombs are made of them. Save it again from a spreadsheet."
                )
            uncomputed = uncomputed or _UNCOMPUTED_FORMULA.search(content) is not None
    return size, uncomputed


def _load(document: Document, size: int, computed: bool) -> dict[str, Rows]:
    import openpyxl  # slow to import, and only workbooks need it

    book = openpyxl.load_workbook(
        BytesIO(document.raw), read_only=True, data_only=computed, keep_links=False
    )
    sheets: dict[str, Rows] = {}
    cells, most_cells = 0, 2**22 + _CELLS_PER_BYTE * size
    for sheet in book.worksheets:
        if sheet.sheet_state != "visible":
            continue
        sheet.reset_dimensions()  # the size that a file states is often wrong
        rows = sheets[sheet.title] = {}
        for number, row in enumerate(sheet.iter_rows(), start=1):
            cells += len(row)
            if number > MAX_ROWS or cells > most_cells:
                raise document.error(
                    f"the sheet {sheet.title!r} passes the limit of {MAX_ROWS:,} rows, or of "
                    f"{most_cells:,} cells for a file of this size. Remove its far-off cells."
                )
            values = [_value(cell) for cell in row]
            if any(value is not np.nan for value in values):
                rows[number] = values
    return sheets


def _value(cell: Any) -> object:
    value = cell.value
    if value is None or (isinstance(value, str) and not value.strip()):
        return np.nan
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    # The number 7 in the format 000 is shown as, and meant as, the code 007.
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return value


def _fill(rows: Rows, formulas: Rows) -> Rows:
    return {
        number: [
            written if value is np.nan else value
            for value, written in zip(rows.get(number, row), row, strict=True)
        ]
        for number, row in formulas.items()
    }
