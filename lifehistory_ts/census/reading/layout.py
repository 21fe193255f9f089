"""A `TableLayout` says where a file's table is, and a `TableRequest` what the caller said of it.

The years of a table either run *down* a column or *across* its header. `layout_search` finds out
which. It looks only at samples of rows, which the functions here provide.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.grid import Grid, GridRow
from lifehistory_ts.census.reading.names import NameFinder
from lifehistory_ts.census.reading.year_labels import Naming, is_year_run, naming

TOP_ROWS = 200  # a header is looked for among this many rows
SAMPLE_ROWS = 60  # a header is judged by this many rows below it
SEARCHED_ROWS = TOP_ROWS + SAMPLE_ROWS
MOST_UNIT_ROWS = 3  # rows of units or the like that may lie between a header and its data


@dataclass(frozen=True)
class TableRequest:
    """The arguments of `read_census` that describe the table."""

    time: str | None  # the name of the year column
    by: tuple[str, ...]  # the names of the columns that identify a series
    columns: tuple[object, ...] | None  # the names to read, or None for all
    header_row: int | None  # the header's number in the file, from 1
    zero_fill_level: int | None  # the position in `by` of the column whose absent rows are zeros

    def naming(self, name: str) -> Naming:
        """Return how plainly a name marks the year column. With `time`, no other name does."""
        if self.time is None:
            return naming(name)
        if cells.name_key(name) == cells.name_key(self.time):
            return Naming.WHOLLY
        return Naming.NOT

    def by_columns(self, header: GridRow) -> list[int]:
        """Return the position in a header of each name in `by`, and refuse an unknown name."""
        return [NameFinder(header.cells).find(name, "by") for name in self.by]


@dataclass(frozen=True)
class TableLayout:
    """The header of a table, the rows below it, and the place of its years."""

    header: GridRow
    body: Grid  # every row below the header, with any notes and totals
    year_column: int | None = None  # None if the years run across
    # The next two are empty if the years run down.
    year_labels: dict[int, str] = field(default_factory=dict)  # by the position of their column
    rows_above: Sequence[GridRow] = ()  # the rows over the header, apart from comments

    def where(self, row: GridRow, column: int) -> str:
        """Return a cell's place for a message: "Row 3, column 'pairs'", or "Row 3, column 2"."""
        name = self.header.at(column)
        if name:
            return f"Row {row.number}, column {name!r}"
        return f"Row {row.number}, column {column + 1}"

    def find_column(self, name: object, argument: str) -> int:
        """Return the position of the column that the caller named in `argument`, such as "by"."""
        return self._name_finder.find(name, argument)

    @cached_property
    def _name_finder(self) -> NameFinder:
        return NameFinder(self.header.cells)


def sample_from(grid: Grid, start: int) -> list[GridRow]:
    """Return `SAMPLE_ROWS` rows from the position `start` on, less those that are comments."""
    stop = min(start + SAMPLE_ROWS, len(grid))
    rows = [grid[position] for position in range(start, stop)]
    return [row for row in rows if not row.is_comment]


def sample_below(grid: Grid, position: int) -> list[GridRow]:
    """Return the sample of rows that follows the row at a position."""
    return sample_from(grid, position + 1)


def sample_column(sample: Sequence[GridRow], column: int) -> list[str]:
    """Return a column's cells, passing over rows with one filled cell, such as titles and notes."""
    return [row.at(column) for row in sample if len(row.filled) > 1]


def year_run_columns(sample: Sequence[GridRow]) -> list[int]:
    """Return the positions of the columns whose cells are years by their look alone."""
    width = max((len(row.cells) for row in sample), default=0)
    return [column for column in range(width) if is_year_run(sample_column(sample, column))]
