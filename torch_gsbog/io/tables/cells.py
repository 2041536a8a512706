"""Columns of cells. They are numbers, objects (text or numbers), or UTF-8 of a fixed width.

Ten million names as Python strings take longer to make and compare than the rest of a file takes
to read, so the ends of edges come as bytes, padded to a multiple of eight.
"""

from typing import Any

import numpy as np

_MIXER = np.uint64(0x9E3779B97F4A7C15)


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

    if cells.dtype.kind == "S":
        words = cells.view(np.uint64).reshape(len(cells), -1)
        hashes = np.zeros(len(cells), np.uint64)
        for word in words.T:
            hashes ^= word
            hashes *= _MIXER
            hashes ^= hashes >> np.uint64(32)
        codes, found = pandas.factorize(hashes)
        example = np.empty(len(found), np.int64)
        example[codes] = np.arange(len(cells))
        if np.array_equal(words[example].take(codes, axis=0), words):  # no two share a hash
            return codes, cells[example].tolist()
    codes, distinct = pandas.factorize(cells.astype(object, copy=False), use_na_sentinel=False)
    return codes, distinct.tolist()


def factorize_texts(cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """As `factorize`, for the cells' texts: 7 and '7' and ' 7' are one."""
    codes, distinct = factorize(cells)
    plain = cells.dtype.kind == "S"
    texts = list(map(str.strip, map(bytes.decode, distinct)) if plain else map(as_text, distinct))
    if len(set(texts)) == len(texts):
        return codes, texts
    place = {text: at for at, text in enumerate(dict.fromkeys(texts))}
    return np.array([place[text] for text in texts])[codes], list(place)
