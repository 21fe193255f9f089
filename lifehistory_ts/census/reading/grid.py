"""A `Grid` holds the cells of a text file or a worksheet, and gives them by row or by column.

Cells are strings, and rows may differ in length. All cells are stored in one flat array, so that
millions of them fit in memory. Empty rows are left out, so a row's *position* in the grid, counted
from 0, differs from its *number* in the file, counted from 1 as an editor or spreadsheet shows it.
"""

from __future__ import annotations

from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from lifehistory_ts.exceptions import CensusError

SPACES = " "  # the separator that stands for any run of spaces and tabs
MAX_COLUMNS = 100_000
_CACHED_ROWS = 500  # the search for a header visits the top rows many times

# A row's number, its cells and whether it is a comment. These are the fields of a `GridRow`, which
# would be too slow to make for every row of a large file.
RawRow = tuple[int, list[str], bool]


@dataclass(frozen=True)
class GridRow:
    """One row of a file."""

    number: int  # as an editor or a spreadsheet shows it, from 1
    cells: list[str]
    is_comment: bool = False  # whether the line began with #

    def at(self, column: int) -> str:
        """Return the cell in a column, or an empty cell if the row ends before that column."""
        if column < len(self.cells):
            return self.cells[column]
        return ""

    @cached_property
    def filled(self) -> list[str]:
        """Return the cells that are not empty."""
        return [cell for cell in self.cells if cell]


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows of a file that hold something. Each array but `_cells` has one entry a row."""

    separator: str | None  # the character between cells, or None for a worksheet
    row_numbers: np.ndarray  # as an editor or a spreadsheet shows them, from 1
    is_comment: np.ndarray
    widths: np.ndarray  # the number of cells
    used_widths: np.ndarray  # the same without the empty cells at the end of the row
    _starts: np.ndarray  # the position in `_cells` of the row's first cell
    # Position 0 is an empty cell, which stands for any cell beyond the end of a short row. The
    # cells of the file follow, row after row.
    _cells: np.ndarray
    _text: str  # the whole file, or "" for a worksheet
    _row_cache: dict[int, GridRow] = field(default_factory=dict, init=False)

    @classmethod
    def from_rows(
        cls, rows: Iterable[RawRow], separator: str | None = None, text: str = ""
    ) -> Grid:
        """Return the grid of those rows that hold something, and refuse one that is too wide.

        For a text file, `text` is the whole file and `separator` is what its lines were split at.

        Each of `rows` is (number in the file, cells, whether it is a comment).
        """
        # 1. Gather the rows. An `array` takes far less memory than a list of integers.
        # The list starts with the empty cell that `_cells` keeps at position 0.
        cell_list = [""]
        row_numbers = array("i")
        row_lengths = array("i")
        comment_flags = array("b")
        for number, cells, row_is_comment in rows:
            if any(cells):
                cell_list += cells
                row_numbers.append(number)
                row_lengths.append(len(cells))
                comment_flags.append(row_is_comment)
        flat_cells = np.fromiter(cell_list, object, len(cell_list))
        del cell_list  # to free its memory before the arrays below are made

        # 2. Find where each row starts in the flat array. The 1 passes over the first, empty cell,
        # so rows of 3, 2 and 4 cells start at 1, 4 and 6.
        widths = np.array(row_lengths)
        starts = 1 + np.cumsum(widths, dtype=np.int32) - widths
        filled = np.flatnonzero(flat_cells)  # the positions of the cells that are not ""
        # A row ends just before `starts + widths`, and the search counts the filled cells before
        # that point. The last of them is in the row itself, since empty rows were left out.
        last_filled = filled[np.searchsorted(filled, starts + widths) - 1]
        used_widths = (last_filled + 1 - starts).astype(np.int32)

        # 3. Check the limit on columns. Comments are exempt.
        is_comment = np.array(comment_flags, dtype=bool)
        too_wide = (used_widths > MAX_COLUMNS) & ~is_comment
        if too_wide.any():
            raise CensusError(
                f"Row {row_numbers[int(too_wide.argmax())]} is past the limit of {MAX_COLUMNS:,} "
                "columns. Split the file, or write a row for each series."
            )
        return cls(
            separator=separator,
            row_numbers=np.array(row_numbers),
            is_comment=is_comment,
            widths=widths,
            used_widths=used_widths,
            _starts=starts,
            _cells=flat_cells,
            _text=text,
        )

    def __len__(self) -> int:
        return len(self.row_numbers)

    def __getitem__(self, position: int) -> GridRow:
        if position not in self._row_cache:
            if len(self._row_cache) >= _CACHED_ROWS:
                self._row_cache.clear()
            start = self._starts[position]
            self._row_cache[position] = GridRow(
                number=int(self.row_numbers[position]),
                cells=self._cells[start : start + self.widths[position]].tolist(),
                is_comment=bool(self.is_comment[position]),
            )
        return self._row_cache[position]

    def select(self, rows: slice | np.ndarray) -> Grid:
        """Return a grid of the rows that a slice or a mask picks. The cells are not copied."""
        return replace(
            self,
            row_numbers=self.row_numbers[rows],
            is_comment=self.is_comment[rows],
            widths=self.widths[rows],
            used_widths=self.used_widths[rows],
            _starts=self._starts[rows],
        )

    def after(self, position: int) -> Grid:
        """Return a grid of all the rows after a position."""
        return self.select(slice(position + 1, None))

    def rows_where(self, mask: np.ndarray) -> Iterator[tuple[int, GridRow]]:
        """Yield the position and the row wherever the mask, which may end early, is True."""
        for position in np.flatnonzero(mask):
            yield int(position), self[int(position)]

    def column(self, column: int) -> list[str]:
        """Return the cells of a column, with an empty cell for each row that ends before it."""
        positions = self._starts + column
        positions[column >= self.widths] = 0
        return self._cells[positions].tolist()

    def block(self, columns: Sequence[int]) -> list[str]:
        """Return the cells of several columns in one list, row after row."""
        offsets = np.array(columns, dtype=np.int32)
        positions = self._starts[:, None] + offsets
        positions[offsets >= self.widths[:, None]] = 0
        return self._cells[positions.ravel()].tolist()

    @property
    def used_width(self) -> int:
        """Return the number of columns up to the last that holds something in any row."""
        return int(self.used_widths.max(initial=0))

    def as_written(self, position: int) -> str:
        """Return a row's text in the file, quotation marks included."""
        first_line = int(self.row_numbers[position]) - 1
        text = self._lines[first_line]
        quotes = text.count('"')
        # After an odd number of quotation marks a cell is still open, and runs on to the next line.
        for line in range(first_line + 1, len(self._lines)):
            if quotes % 2 == 0:
                break
            text += "\n" + self._lines[line]
            quotes += self._lines[line].count('"')
        return text

    @cached_property
    def _lines(self) -> list[str]:
        return self._text.split("\n")
