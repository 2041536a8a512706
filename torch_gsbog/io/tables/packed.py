"""Columns of names as UTF-8 of one fixed width, a multiple of eight bytes.

Ten million names as Python strings take longer to make and compare than the rest of a file takes
to read. All work here goes a block at a time, since fresh memory is what makes a long table slow.
"""

from itertools import product

import numpy as np

_MIXER = np.uint64(0x9E3779B97F4A7C15)
_BLOCK = 2**15


def is_packed(columns: list[np.ndarray]) -> bool:
    return all(cells.dtype.kind == "S" and len(cells) for cells in columns)


def whole_numbers(columns: list[np.ndarray]) -> np.ndarray | None:
    """[columns, rows], if every cell is packed, and is a number as `str` would write it."""
    if not is_packed(columns):
        return None
    numbers = np.zeros((len(columns), len(columns[0])), np.int64)
    for at, block in product(range(len(columns)), _blocks(numbers.shape[1])):
        letters, value = _split(columns[at][block], np.uint8).T.copy(), numbers[at, block]
        used, digits = letters != 0, letters - np.uint8(ord("0"))
        padded = (digits[0] == 0) & used[1]
        if (used & (digits > 9)).any() or padded.any() or used[18:].any() or not used[0].all():
            return None
        for place in np.flatnonzero(used.any(axis=1)):
            value *= 1 + np.uint8(9) * used[place]
            value += digits[place] * used[place]
    return numbers


def factorize(columns: list[np.ndarray]) -> tuple[np.ndarray, list[str]]:
    """Each cell's place, [columns, rows], among the distinct texts as they appear row by row."""
    width, rows = len(columns), len(columns[0])

    def cells_at(positions: np.ndarray) -> np.ndarray:
        cells = np.empty(len(positions), columns[0].dtype)
        for at, column in enumerate(columns):
            own = positions % width == at
            cells[own] = column[positions[own] // width]
        return cells

    by_row, firsts = _group_by_hash(columns)
    codes, examples = by_row.reshape(rows, width).T, cells_at(firsts)
    unlike = []
    for at, block in product(range(width), _blocks(rows)):
        differs = _split(examples).take(codes[at, block], axis=0) != _split(columns[at][block])
        unlike.append(width * (block.start + np.flatnonzero(differs) // differs.shape[1]) + at)
    if len(strays := np.unique(np.concatenate(unlike))):  # they share a hash with another name
        _, own_firsts, own = np.unique(cells_at(strays), return_index=True, return_inverse=True)
        by_row[strays] = len(firsts) + own
        firsts, ranks = _ranked(np.concatenate([firsts, strays[own_firsts]]))
        for block in _blocks(len(by_row)):
            by_row[block] = ranks.take(by_row[block])
        examples = cells_at(firsts)
    texts = [cell.decode() for block in _blocks(len(firsts)) for cell in examples[block].tolist()]
    return codes, texts


def _group_by_hash(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The group of each cell, row by row, and where each group first appears.

    A hash table of a million names waits for memory at every look-up. A sort does not.
    """
    width, rows = len(columns), len(columns[0])
    # A key holds the cell's hash above its position.
    low, keys = np.uint64(2 ** (width * rows).bit_length() - 1), np.arange(width * rows, dtype="u8")
    for block, at in product(_blocks(rows), range(width)):
        keys[at::width][block] |= _hash(_split(columns[at][block])) & ~low
    keys.sort()
    starts = np.ones(len(keys), bool)
    for block in _blocks(len(keys)):
        pairs = keys[block.start : block.stop + 1]
        starts[1:][block] = (pairs[1:] ^ pairs[:-1]) > low
    keys &= low
    positions = keys.view(np.int64)
    firsts, ranks = _ranked(positions[starts])
    groups, last = np.empty(len(keys), ranks.dtype), -1
    for block in _blocks(len(keys)):
        in_order = last + np.cumsum(starts[block])
        groups[positions[block]], last = ranks.take(in_order), in_order[-1]
    return groups, firsts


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


def _split(cells: np.ndarray, kind: type = np.uint64) -> np.ndarray:
    return cells.view(kind).reshape(len(cells), -1)


def _blocks(count: int) -> list[slice]:
    return [slice(start, start + _BLOCK) for start in range(0, count, _BLOCK)]
