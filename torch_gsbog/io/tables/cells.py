"""Columns of cells. They are numbers, objects (text or numbers), or UTF-8 of a fixed width.

Ten million names as Python strings take longer to make and compare than the rest of a file takes
to read, so the ends of edges come as bytes, padded to a multiple of eight.
"""

from typing import Any

import numpy as np

_MIXER = np.uint64(0x9E3779B97F4A7C15)
_BLOCK = 2**15  # cells whose temporaries stay in the cache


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

    if cells.dtype.kind == "S" and len(cells):
        codes, firsts = _factorize_packed(cells)
        return codes, cells[firsts].tolist()
    codes, distinct = pandas.factorize(cells.astype(object, copy=False), use_na_sentinel=False)
    return codes, distinct.tolist()


def factorize_texts(cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """As `factorize`, for the cells' texts: 7 and '7' and ' 7' are one."""
    codes, distinct = factorize(cells)
    decoded = list(map(bytes.decode, distinct)) if cells.dtype.kind == "S" else None
    texts = list(map(as_text, distinct) if decoded is None else map(str.strip, decoded))
    if texts == decoded or are_distinct(texts):
        return codes, texts
    place = {text: at for at, text in enumerate(dict.fromkeys(texts))}
    return np.array([place[text] for text in texts])[codes], list(place)


def whole_numbers(columns: list[np.ndarray]) -> np.ndarray | None:
    """[columns, rows], if every cell is packed, and is a number as `str` would write it."""
    if any(cells.dtype.kind != "S" for cells in columns):
        return None
    numbers = np.zeros((len(columns), len(columns[0])), np.int64)
    for cells, values in zip(columns, numbers, strict=True):
        for start in range(0, len(cells), _BLOCK):
            block, value = cells[start : start + _BLOCK], values[start : start + _BLOCK]
            letters = block.view(np.uint8).reshape(len(block), -1).T.copy()
            used, digits = letters != 0, letters - np.uint8(ord("0"))
            padded = (digits[0] == 0) & used[1]
            if (used & (digits > 9)).any() or padded.any() or used[18:].any() or not used[0].all():
                return None
            for place in np.flatnonzero(used.any(axis=1)):
                value *= 1 + np.uint8(9) * used[place]
                value += digits[place] * used[place]
    return numbers


def are_distinct(texts: list[str]) -> bool:
    hashes = np.sort(np.fromiter(map(hash, texts), np.int64, len(texts)))
    return bool((hashes[1:] != hashes[:-1]).all()) or len(set(texts)) == len(texts)


def _factorize_packed(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's code, and where each code first appears.

    A hash table of a million names waits for memory at every look-up. A sort does not.
    """
    words = cells.view(np.uint64).reshape(len(cells), -1)
    blocks = [slice(start, start + _BLOCK) for start in range(0, len(cells), _BLOCK)]
    # A key holds the cell's hash above its position.
    low, keys = np.uint64(2 ** len(cells).bit_length() - 1), np.arange(len(cells), dtype=np.uint64)
    for block in blocks:
        keys[block] |= _hash(words[block]) & ~low
    keys.sort()
    starts = np.ones(len(cells), bool)
    for block in blocks:
        pairs = keys[block.start : block.stop + 1]
        starts[1:][block] = (pairs[1:] ^ pairs[:-1]) > low
    keys &= low
    positions, starts = keys.view(np.int64), np.flatnonzero(starts)
    firsts, ranks = _ranked(positions[starts])
    codes = np.empty(len(cells), ranks.dtype)
    codes[positions] = ranks.repeat(np.diff(starts, append=len(cells)))

    examples = words[firsts]
    unlike = [
        block.start
        + np.flatnonzero(examples.take(codes[block], axis=0) != words[block]) // len(words.T)
        for block in blocks
    ]
    if len(strays := np.unique(np.concatenate(unlike))):  # they share a hash with another name
        _, own_firsts, own = np.unique(cells[strays], return_index=True, return_inverse=True)
        codes[strays] = len(firsts) + own
        firsts, ranks = _ranked(np.concatenate([firsts, strays[own_firsts]]))
        codes = ranks[codes]
    return codes, firsts


def _hash(words: np.ndarray) -> np.ndarray:
    hashes = np.zeros(len(words), np.uint64)
    for word in words.T:
        hashes ^= word
        hashes *= _MIXER
        hashes ^= hashes >> np.uint64(32)
    return hashes * _MIXER


def _ranked(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distinct values in order, and the place of each in that order."""
    order = np.argsort(values)
    ranks = np.empty(len(values), np.int32)
    ranks[order] = np.arange(len(values))
    return values[order], ranks
