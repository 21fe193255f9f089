"""These functions find the table in a grid of cells: its header, and which way its years run.

A header is of one of three kinds:

- It has years *across* it, as in ``site,1990,1991``. `header_years` gives their labels by column.
- It *names* a year column, as in ``year,count``; see `year_column`.
- It does neither, or is absent, and only a column's cells show the years; see `unnamed_years`.

A *year run* is a column whose cells are years by their look alone. A `Naming` says how plainly a
column's name marks it as the years, up to `WHOLLY` for "year". `request` holds the caller's
arguments. A row's position in the grid is not its number in the file.

`sample_below(grid, position)` is some dozens of the next rows, without comments (lines that start
with #), and `sample_column` takes one column of such rows.
"""

from __future__ import annotations

import numpy as np

from lifehistory_ts.census.reading import cells, unnamed_years, year_column
from lifehistory_ts.census.reading.grid import Grid, GridRow
from lifehistory_ts.census.reading.headings import header_years
from lifehistory_ts.census.reading.layout import (
    MOST_UNIT_ROWS,
    TOP_ROWS,
    TableLayout,
    TableRequest,
    sample_below,
    sample_column,
)
from lifehistory_ts.census.reading.names import NameFinder
from lifehistory_ts.census.reading.year_labels import Naming, is_year_run
from lifehistory_ts.exceptions import CensusError


def find_layout(grid: Grid, request: TableRequest) -> TableLayout | None:
    """Return the layout of the table, or None if the grid shows no years."""
    candidates = _header_candidates(grid, request)
    named_at = year_column.find_named_header(grid, candidates, request)
    across_at = _find_header_of_years(grid, candidates, named_at)

    if across_at is not None and _years_run_across(grid, across_at, named_at, request):
        return _layout_across(grid, across_at, candidates, request)
    if named_at is not None:
        return year_column.layout_under_named_header(grid, named_at, request)
    layout = unnamed_years.layout_from_year_run(grid, candidates, request)
    if layout is not None:
        return layout
    return unnamed_years.layout_with_numbered_columns(grid, request)


def layout_by_name_alone(grid: Grid, request: TableRequest) -> TableLayout | None:
    """Return a layout for the first column named as the years, whatever that column holds.

    This is a last resort, which lets a later error name the cell that is not a year.
    """
    for position in _header_candidates(grid, request):
        row = grid[position]
        if len(row.filled) < 2:
            continue
        for column, name in enumerate(row.cells):
            if request.naming(name) == Naming.WHOLLY:
                return TableLayout(row, grid.after(position), year_column=column)
    return None


def _header_candidates(grid: Grid, request: TableRequest) -> list[int]:
    """Return the positions of the rows that could be the header, from the top down."""
    if request.header_row is not None:
        return np.flatnonzero(grid.row_numbers == request.header_row).tolist()
    # Of a block of comments only the last can be a header, as numpy writes it. The last row of the
    # grid cannot be one either.
    is_comment_before_comment = grid.is_comment[:-1] & grid.is_comment[1:]
    return np.flatnonzero(~is_comment_before_comment)[:TOP_ROWS].tolist()


def _layout_across(
    grid: Grid, header_at: int, candidates: list[int], request: TableRequest
) -> TableLayout:
    """Return the layout under the header of years at the position `header_at`."""
    header = grid[header_at]
    if request.time is not None:
        NameFinder(header.cells).find(request.time, "time")  # refuses a name that is not there
    rows_above = [grid[position] for position in candidates if position < header_at]
    return TableLayout(
        header,
        grid.after(header_at),
        year_labels=header_years(header.cells),
        rows_above=[row for row in rows_above if not row.is_comment],
    )


def _find_header_of_years(grid: Grid, candidates: list[int], named_at: int | None) -> int | None:
    """Return the position of the first candidate that has years across it, or None.

    If the row at `named_at` names a year column, the search ends with the row just below that one.
    """
    for position in candidates:
        if named_at is not None and position > named_at + 1:
            break
        if _is_header_of_years(grid, position):
            return position
    return None


def _is_header_of_years(grid: Grid, position: int) -> bool:
    """Return whether a row has years across it, and is not merely a title that mentions years."""
    row = grid[position]
    years = header_years(row.cells)  # such as {1: "1990", 2: "1991"} for site,X1990,X1991
    if not years:
        return False
    # Up to `MOST_UNIT_ROWS` rows of units may follow a header, so these rows reach past them to the
    # first two rows of data.
    below = sample_below(grid, position)[: MOST_UNIT_ROWS + 2]
    if not below:
        return False

    next_row = below[0]
    # A comment can be the header, but only with a cell for each column below it.
    if row.is_comment and len(next_row.cells) != len(row.cells):
        return False
    # The next row must have at least two more years than this one to displace it.
    if len(header_years(next_row.cells)) > len(years) + 1:
        return False  # a title such as "First and last, 1990, 1991" above the real header
    if _has_worded_years(row, years) and any(_is_barer_header(other, years) for other in below):
        return False  # a title that cites sources, or "Survey of 1990" over 1990

    # Three years are evidence enough, but two need something like a count below them: a number, or
    # the likes of "c. 200".
    if len(years) > 2:
        return True
    return any(cells.resembles_number(other.at(column)) for other in below for column in years)


def _has_worded_years(row: GridRow, years: dict[int, str]) -> bool:
    """Return whether any of a row's years has words round it, as in "Area2001"."""
    return any(row.at(column) != label for column, label in years.items())


def _is_barer_header(row: GridRow, worded_years: dict[int, str]) -> bool:
    """Return whether a row has at least as many years as a worded row above it, without words."""
    years = header_years(row.cells)
    is_header = years == worded_years or is_year_run(list(years.values()))
    return is_header and len(years) >= len(worded_years) and not _has_worded_years(row, years)


def _years_run_across(
    grid: Grid, across_at: int, named_at: int | None, request: TableRequest
) -> bool:
    """Decide between years across a header and years down a column, when both may be there.

    `across_at` is the position of a row with years across it, and `named_at` is that of the row
    that names a year column, if there is one. A file that could be read either way is refused.

    The result is True for years across the header, and False for years down a column.
    """
    header = grid[across_at]
    below = sample_below(grid, across_at)
    years = header_years(header.cells)

    # 1. If another row names a year column, that row is the header. The exception is a "Year" in
    # the row just above that only stands over 1990, 1991, ... as the name of their group.
    if named_at is not None and named_at != across_at:
        return named_at == across_at - 1 and _is_group_name_over(years, grid, named_at, request)

    # 2. If one of the "years" starts a year run, the row is data whose counts look like years. In
    # "1990,1991" over "1991,1850" and "1992,1720", the first column is the years.
    header_and_below = [header, *below]
    if any(is_year_run(sample_column(header_and_below, column)) for column in years):
        return False

    # 3. The caller's `time` and `by` settle the question where they can. `namings` has the `Naming`
    # of each column whose name and cells both suggest years. If `time` was given, only the column
    # of that name can be among them.
    namings = year_column.named_year_columns(header, below, request)
    if namings and request.time is not None:
        return False
    if _has_worded_years(header, years) and Naming.WHOLLY in namings.values():
        # In site,year,count,Area2001,Area2002 the sites repeat, as they would not across. Without
        # `by` every row has the label (), so any two rows count as a repeat.
        by_columns = request.by_columns(header)
        series_labels = {tuple(row.at(column) for column in by_columns) for row in below}
        if len(series_labels) < len(below):
            return False
    # Otherwise `by` is taken to name the column that labels the rows, as the error below advises.
    if request.by:
        return True

    # 4. A year run named as the years wins. Any lesser sign of a year column leaves a doubt.
    runs = [
        column
        for column in range(len(header.cells))
        if column not in years and is_year_run(sample_column(below, column))
    ]
    if any(namings.get(column) == Naming.WHOLLY for column in runs):
        return False
    rival_columns = runs or list(namings)
    if rival_columns:
        raise CensusError(
            f"The years could run across row {header.number}, or down the column "
            f"{header.at(rival_columns[0])!r}. Name the year column in time=, or the column that "
            "labels the rows in by=."
        )
    return True


def _is_group_name_over(
    years: dict[int, str], grid: Grid, named_at: int, request: TableRequest
) -> bool:
    """Return whether the "Year" in the row at `named_at` only stands over a header of `years`."""
    below = sample_below(grid, named_at)
    named_columns = year_column.named_year_columns(grid[named_at], below, request)
    if not all(column in years for column in named_columns):
        return False
    return not any(is_year_run(sample_column(below, column)) for column in named_columns)
