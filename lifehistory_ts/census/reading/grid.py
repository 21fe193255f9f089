"""Rows of cells, stored flat so that millions of them fit, and read by row or by column."""

from __future__ import annotations

from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from lifehistory_ts.exceptions import CensusError

SPACES = " "
MAX_COLUMNS = 100_000
_REMEMBERED_ROWS = 500  # the search for a header visits the top rows many times

Record = tuple[int, list[str], bool]  # the fields of a Row, which is too slow to make for each


@dataclass(frozen=True)
class GridRow:
    number: int  # as an editor or a spreadsheet shows it, from 1
    cells: list[str]
    is_comment: bool = False

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @cached_property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows that hold something. A worksheet has no separator and no text."""

    separator: str | None
    numbers: np.ndarray
    is_comment: np.ndarray
    widths: np.ndarray
    reaches: np.ndarray  # the widths without the empty cells at the end
    _starts: np.ndarray
    _cells: np.ndarray  # an empty cell, then row after row
    _text: str
    _rows: dict[int, GridRow] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, records: Iterable[Record], separator: str | None = None, text: str = "") -> Grid:
        flat, numbers, lengths, comments = [""], array("i"), array("i"), array("b")
        for number, cells, is_comment in records:
            if any(cells):
                flat += cells
                numbers.append(number)
                lengths.append(len(cells))
                comments.append(is_comment)
        stored = np.fromiter(flat, object, len(flat))
        del flat
        widths, filled = np.array(lengths), np.flatnonzero(stored)
        starts = 1 + np.cumsum(widths, dtype=np.int32) - widths
        reaches = (filled[np.searchsorted(filled, starts + widths) - 1] + 1 - starts).astype("i")
        is_comments = np.array(comments, dtype=bool)
        if (too_wide := (reaches > MAX_COLUMNS) & ~is_comments).any():
            raise CensusError(
                f"Row {numbers[int(too_wide.argmax())]} is past the limit of {MAX_COLUMNS:,} "
                "columns. Split the file, or write a row for each series."
            )
        return cls(separator, np.array(numbers), is_comments, widths, reaches, starts, stored, text)

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, at: int) -> GridRow:
        if at not in self._rows:
            if len(self._rows) >= _REMEMBERED_ROWS:
                self._rows.clear()
            start = self._starts[at]
            cells = self._cells[start : start + self.widths[at]].tolist()
            self._rows[at] = GridRow(int(self.numbers[at]), cells, bool(self.is_comment[at]))
        return self._rows[at]

    def select(self, rows: Any) -> Grid:
        """The rows that a slice, a mask or a list of positions picks."""
        names = ("numbers", "is_comment", "widths", "reaches", "_starts")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def marked(self, mask: np.ndarray) -> Iterator[tuple[int, GridRow]]:
        return ((at, self[at]) for at in map(int, np.flatnonzero(mask)))

    def column(self, at: int) -> list[str]:
        return self._cells[(self._starts + at) * (at < self.widths)].tolist()

    def block(self, columns: Sequence[int]) -> list[str]:
        """The cells of some columns, row after row."""
        at = np.array(columns, dtype=np.int32)
        positions = (self._starts[:, None] + at) * (at < self.widths[:, None])
        return self._cells[positions.ravel()].tolist()

    @property
    def reach(self) -> int:
        """The number of columns up to the last that holds something."""
        return int(self.reaches.max(initial=0))

    def as_written(self, at: int) -> str:
        """A row's text in the file, quotation marks included."""
        text = self._lines[line := int(self.numbers[at]) - 1]
        is_open = text.count('"') % 2
        while is_open and (line := line + 1) < len(self._lines):
            text += "\n" + self._lines[line]
            is_open ^= self._lines[line].count('"') % 2
        return text

    @cached_property
    def _lines(self) -> list[str]:
        return self._text.split("\n")
