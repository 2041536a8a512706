"""Columns of cells. They are numbers, objects (text or numbers), or packed names."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from torch_gsbog.io.tables import packed


def is_blank(cells: np.ndarray) -> np.ndarray:
    return cells == b"" if cells.dtype.kind == "S" else cells != cells


def as_text(cell: object) -> str:
    if isinstance(cell, bytes):
        cell = cell.decode()
    if isinstance(cell, str):
        return cell.strip()
    return "" if cell != cell else str(cell).removesuffix(".0")


def factorize(cells: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """Each cell's place among the distinct cells, and those in the order that they appear."""
    import pandas  # slow to import, and only tables need it

    codes, distinct = pandas.factorize(cells.astype(object, copy=False), use_na_sentinel=False)
    return codes, distinct.tolist()


def factorize_texts(columns: list[np.ndarray]) -> tuple[np.ndarray, list[str]]:
    """As `factorize`, row by row, for the cells' texts: 7 and '7' and ' 7' are one."""
    distinct: list[Any]
    if packed.is_packed(columns):
        codes, distinct = packed.factorize(columns)
        if all(text == text.strip() for text in distinct):
            return np.ascontiguousarray(codes, np.int64), distinct
    else:
        codes, distinct = factorize(np.stack(columns, axis=1).ravel())
        codes = codes.reshape(-1, len(columns)).T
    texts = list(map(as_text, distinct))
    place = {text: at for at, text in enumerate(dict.fromkeys(texts))}
    return np.array([place[text] for text in texts], np.int64)[codes], list(place)


def may_repeat(texts: Iterable[str]) -> bool:
    """False only if all differ. It takes far less memory than a set."""
    hashes = np.sort(np.fromiter(map(hash, texts), np.int64))
    return bool((hashes[1:] == hashes[:-1]).any())
