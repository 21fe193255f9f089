"""These functions work on a column of cells, which are strings.

A long column holds few distinct cells, so each distinct cell is judged only once. They are listed
by ``dict.fromkeys(column)``, which keeps the order of first appearance.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import DTypeLike

# A function that takes a position among some cells, and returns the place of that cell in the
# file for a message, such as "Row 3, column 'pairs'".
Where = Callable[[int], str]


def first_position(column: Sequence[str], test: Callable[[str], bool]) -> int | None:
    """Return the position of the first cell that passes the test, or None if none does."""
    for cell in dict.fromkeys(column):
        if test(cell):
            return column.index(cell)
    return None


def map_cells(
    column: Sequence[str], function: Callable[[str], object], dtype: DTypeLike = bool
) -> np.ndarray:
    """Return an array with the result of `function` for every cell."""
    results = {cell: function(cell) for cell in dict.fromkeys(column)}
    return _look_up(column, results.__getitem__, dtype)


def factorize(column: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """Return the distinct cells in order of appearance, and each cell's position among them."""
    positions = {cell: position for position, cell in enumerate(dict.fromkeys(column))}
    return list(positions), _look_up(column, positions.__getitem__, np.int64)


def _look_up(column: Sequence[str], get: Callable[[str], object], dtype: DTypeLike) -> np.ndarray:
    """Return the array of ``get(cell)``, without a loop in Python over millions of cells."""
    return np.fromiter(map(get, column), dtype, len(column))


def first_duplicate(keys: np.ndarray) -> tuple[int, int] | None:
    """Return the two positions of the first key that comes again, or None if all keys differ."""
    order = np.argsort(keys, kind="stable")
    sorted_keys = keys[order]
    # The sort is stable, so of two equal neighbours the second is the later in `keys`.
    repeats = order[1:][sorted_keys[1:] == sorted_keys[:-1]]
    if len(repeats) == 0:
        return None
    second = int(repeats.min())
    first = int(np.argmax(keys == keys[second]))
    return first, second
