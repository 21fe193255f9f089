"""Questions about a column of cells. Each distinct cell is judged once, however long the column."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Where = Callable[[int], str]  # names the cell at a position, for a message


def first(column: Sequence[str], test: Callable[[str], object]) -> int | None:
    """The position of the first cell that passes."""
    return next((column.index(cell) for cell in dict.fromkeys(column) if test(cell)), None)


def each(column: Sequence[str], function: Callable[[str], object], dtype: Any = bool) -> np.ndarray:
    """`function` of every cell."""
    results = {cell: function(cell) for cell in dict.fromkeys(column)}
    return np.fromiter(map(results.__getitem__, column), dtype, len(column))


def numbered(column: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The distinct cells in order of appearance, and each cell's position among them."""
    positions = {cell: at for at, cell in enumerate(dict.fromkeys(column))}
    return list(positions), np.fromiter(map(positions.__getitem__, column), np.int64, len(column))


def first_twins(keys: np.ndarray) -> tuple[int, int] | None:
    """The positions of the first key that comes twice."""
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    repeats = order[1:][ordered[1:] == ordered[:-1]]
    if not len(repeats):
        return None
    second = int(repeats.min())
    return int(np.argmax(keys == keys[second])), second
