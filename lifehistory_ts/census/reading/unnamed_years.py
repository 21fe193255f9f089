"""These functions find a table whose years run down a column that is not named as the years.

Such a column shows by its cells: it is a *year run*, a column of dates, of seasons, or of calendar
years that count on. The file may have no header at all. One is then made up, with the row number 0.
`request` holds the caller's arguments, and a *sample* is some dozens of rows that are not comments.

`year_run_columns(sample)` lists the positions of the year runs. `year_of(cell)` reads any whole
number, season or date, and gives None for other text; a *calendar* year is one from 1000 to 2200. A
row's `filled` cells are those that are not empty.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.grid import SPACES, Grid, GridRow
from lifehistory_ts.census.reading.layout import (
    TableLayout,
    TableRequest,
    sample_below,
    sample_column,
    sample_from,
    year_run_columns,
)
from lifehistory_ts.census.reading.names import NameFinder, default_count_names
from lifehistory_ts.census.reading.year_column import only_year_column
from lifehistory_ts.census.reading.year_labels import is_calendar_year, is_year_run, year_of
from lifehistory_ts.exceptions import CensusError


def layout_from_year_run(
    grid: Grid, candidates: list[int], request: TableRequest
) -> TableLayout | None:
    """Return the layout of a table whose year column shows only by its cells, or None.

    `candidates` are the positions of the top rows. If the caller gave `header_row`, that row is the
    only candidate, and is the header. Otherwise the first candidate that starts a year run is the
    first row of data, and the header is looked for above it.
    """
    if request.header_row is not None:
        if not candidates:
            return None  # that row is empty, or is not in the grid
        header_at = candidates[0]
        runs = year_run_columns(sample_below(grid, header_at))
        if not runs:
            return None
        return _layout_under(grid[header_at], grid.after(header_at), runs, request)

    for position in candidates:
        if _starts_year_run(grid, position):
            # This is the sample in which `_starts_year_run` found a run, so `runs` is not empty.
            sample = [grid[position], *sample_below(grid, position)]
            runs = year_run_columns(sample)
            header = _header_above(grid, position, sample, runs)
            body = grid.select(slice(position, None))  # the first row of data and all below it
            return _layout_under(header, body, runs, request)
    return None


def _starts_year_run(grid: Grid, position: int) -> bool:
    """Return whether the row at a position holds the first year of a year run."""
    row = grid[position]
    if row.is_comment or len(row.filled) < 2:
        return False  # a row of data has at least a year and a count
    columns = [column for column, cell in enumerate(row.cells) if is_calendar_year(cell)]
    if not columns:
        return False
    sample = [row, *sample_below(grid, position)]
    # A title may mention a year too, so the years must go on at once: in the next row, or as a run
    # within the first three rows, which allows for one row between. The test of the next row is
    # made once, under this row's leftmost year, and serves for all its columns.
    next_row_has_year = len(sample) > 1 and year_of(sample[1].at(columns[0])) is not None
    for column in columns:
        goes_on = next_row_has_year or is_year_run(sample_column(sample[:3], column))
        if goes_on and is_year_run(sample_column(sample, column)):
            return True
    return False


def _layout_under(
    header: GridRow, body: Grid, runs: list[int], request: TableRequest
) -> TableLayout:
    """Return the layout whose years are the column that the caller named, or else the year run.

    `runs` are the positions of the year runs in `body`, the rows below the header.
    """
    possible_columns = runs
    if request.time is not None:
        # `find` ignores case and spacing, and refuses an unknown name as a fault of "time".
        possible_columns = [NameFinder(header.cells).find(request.time, "time")]
    # The columns that the caller named in `by` label the series, so they cannot be the years.
    by_columns = request.by_columns(header)
    year_columns = [column for column in possible_columns if column not in by_columns]
    # This refuses an empty list, and several columns that give different years in some row.
    year_column = only_year_column(year_columns, header, body)

    # A year in place of that column's name shows that the supposed header is a row of data.
    year_in_header = year_of(header.at(year_column))
    if year_in_header is not None and year_in_header.is_calendar:
        raise CensusError(
            f"Row {header.number} holds the counts of {year_in_header.value}, not names. Correct "
            "header_row=."
        )
    return TableLayout(header, body, year_column=year_column)


def _header_above(
    grid: Grid, first_data_at: int, sample: list[GridRow], runs: list[int]
) -> GridRow:
    """Return the header of the data that start at the position `first_data_at`.

    The header is the nearest row above that is not a comment, and is made up if there is no such
    row. `sample` holds the first rows of data, and `runs` the positions of their year runs.
    """
    width_counts = Counter(len(row.cells) for row in sample)
    usual_width, _ = width_counts.most_common(1)[0]
    year_column = runs[0]  # the leftmost will do here; `_layout_under` makes the final choice
    # The mask ends before the data, so only rows above them are given, as (position, row).
    rows_above = [row for _, row in grid.rows_where(~grid.is_comment[:first_data_at])]
    if not rows_above:
        return _made_up_header(sample, usual_width, year_column)
    header = rows_above[-1]

    # R writes the years as row names, in a first column for which the header has no cell, and with
    # spaces between the cells. An empty name is put in, to bring the others over their columns.
    is_one_cell_short = len(header.cells) > 1 and len(header.cells) == usual_width - 1
    if grid.separator == SPACES and is_one_cell_short and runs == [0]:
        return replace(header, cells=["", *header.cells])

    # With nothing over the years, the row is accepted, as the ",count" that pandas writes is.
    # Otherwise it may be a title, which fills one cell, or data with a mistyped year: "l990,12".
    over_years = header.at(year_column)
    if over_years and len(header.filled) == 1:
        raise CensusError(
            f"Row {header.number}, {header.filled[0]!r}, is not a name for each column below "
            "it. Add a header that is separated as the counts are, or leave the titles out with "
            f"skip_rows={[row.number for row in rows_above]}."
        )
    if over_years and any(cells.is_number(cell) for cell in header.cells):
        raise CensusError(
            f"Row {header.number} holds numbers, but {over_years!r} is not a year. "
            f"Correct it, or pass header_row={header.number} if that row names the columns."
        )
    return header


def _made_up_header(sample: list[GridRow], width: int, year_column: int) -> GridRow:
    """Return a header of "year" and "count", or "count1", ..., with no name for empty columns."""
    count_columns = [
        column
        for column in range(width)
        if column != year_column and any(row.at(column) for row in sample)
    ]
    names = dict(zip(count_columns, default_count_names(len(count_columns)), strict=True))
    names[year_column] = "year"
    return GridRow(0, [names.get(column, "") for column in range(width)])


def layout_with_numbered_columns(grid: Grid, request: TableRequest) -> TableLayout | None:
    """Return the layout of a table with neither a header nor calendar years, or None.

    Its columns are named "count1", "count2" and so on, and the caller must name the one with the
    steps of time, as in ``time="count1"``.
    """
    if request.time is None or request.header_row is not None:
        return None
    sample = sample_from(grid, 0)
    if not sample or len(sample[0].filled) < 2:
        return None
    first_row = sample[0]
    header = GridRow(0, [f"count{column + 1}" for column in range(len(first_row.cells))])
    for column, name in enumerate(header.cells):
        if request.naming(name) and year_of(first_row.at(column)):
            return TableLayout(header, grid, year_column=column)
    return None
