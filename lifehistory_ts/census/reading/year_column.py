"""These functions find a header that names a year column, and choose among several such columns.

Two kinds of evidence are weighed. `request.naming(name)` gives a `Naming`, which says how plainly a
name marks the years: `NOT`, `STEP` ("generation"), `PARTLY` ("DeerYear") or `WHOLLY` ("year", or
the name that the caller gave in `time`). A *year run* is a column whose cells are years by their
look alone. Both are judged on a sample of the rows below the header.

Only `Naming.NOT` is false. `naming(name)` is the same test without regard to `time`.
`year_of(cell)` reads any whole number, season or date, and gives None for other text. A row's
`filled` cells are those that are not empty, and `row.at(column)` is "" beyond its end.
`sample_below(grid, position)` is some dozens of the next rows, without comments, and
`sample_column` takes one column of them, passing over rows with a single filled cell.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.columns import map_cells
from lifehistory_ts.census.reading.grid import SPACES, Grid, GridRow
from lifehistory_ts.census.reading.layout import (
    MOST_UNIT_ROWS,
    TableLayout,
    TableRequest,
    sample_below,
    sample_column,
    year_run_columns,
)
from lifehistory_ts.census.reading.names import listing
from lifehistory_ts.census.reading.year_labels import (
    Naming,
    are_ordered_years,
    is_calendar_year,
    is_year_run,
    naming,
    year_of,
    year_value,
)
from lifehistory_ts.exceptions import CensusError

# A cell in a row of units: anything that opens with a bracket, such as "(pairs)", or a common unit.
_UNIT = re.compile(r"[(\[].*|individuals|ind\.?|thousands|%|[cm]m|kg|°C", re.IGNORECASE)


class _HeaderScore(NamedTuple):
    """The evidence that a row is the header. Scores compare field by field, and higher wins."""

    fits_data: bool  # False if spaces split the row into another number of cells than the data
    requested_names: int  # how many of the names in the caller's `by` and `columns` the row has
    is_not_units: bool
    names_every_column: bool  # whether the row has as many filled cells as the first row of data
    year_naming: Naming  # how plainly the row names the year column


def find_named_header(grid: Grid, candidates: list[int], request: TableRequest) -> int | None:
    """Return the position of the row that names the year column, or None if no row does.

    `candidates` are the positions to try, from the top down. Titles and rows of units may use the
    word "year" too, so every such row above the data is scored, and the best is taken.
    """
    scores: dict[int, _HeaderScore] = {}
    # This is the position of the highest row of data found so far. No header lies at or below it.
    first_data_at = len(grid)
    for position in candidates:
        if position >= first_data_at:
            break
        if not any(request.naming(name) for name in grid[position].cells):
            continue
        header = _aligned_header(grid, position)
        if _is_title(header, request):
            continue
        below = sample_below(grid, position)
        namings = named_year_columns(header, below, request)
        if not namings:
            continue

        # The data begin with the first year in the most plainly named column. There is one, since
        # `named_year_columns` keeps only columns with a readable year.
        column = max(namings, key=lambda named: namings[named])
        data_row = next(row for row in below if year_of(row.at(column)))
        # Turn the row's number in the file into its position in the grid, which omits empty rows.
        data_at = int(np.searchsorted(grid.row_numbers, data_row.number))
        first_data_at = min(first_data_at, data_at)
        is_as_wide_as_data = len(header.cells) == len(data_row.cells)
        # A comment can be the header, as "# year count" is, but only with a cell for each column.
        if header.is_comment and not is_as_wide_as_data:
            continue
        # A title that is split at its spaces has a cell for each word, so with that separator the
        # width is evidence. With others, rows may just end early.
        scores[position] = _HeaderScore(
            fits_data=grid.separator != SPACES or is_as_wide_as_data,
            requested_names=_count_requested_names(header, request),
            is_not_units=not _is_row_of_units(header, column),
            names_every_column=len(header.filled) >= len(data_row.filled),
            year_naming=namings[column],
        )
    if not scores:
        return None

    # Of rows with the same score the one nearest the data is taken. The file is refused if the one
    # before it differs, and yet names the same column as the years.
    best_score = max(scores.values())
    best = [position for position, score in scores.items() if score == best_score]
    if len(best) > 1:
        _refuse_rival_headers(grid[best[-2]], grid[best[-1]], request)
    return best[-1]


def _is_title(row: GridRow, request: TableRequest) -> bool:
    """Return whether a row is a title, such as "Counts by year", or a detail: "Year,1990"."""
    if len(row.filled) < 2:
        return True
    is_detail = len(row.filled) == 2 and is_calendar_year(row.filled[1])
    return is_detail and request.header_row is None


def _count_requested_names(header: GridRow, request: TableRequest) -> int:
    requested = {cells.name_key(name) for name in request.by}
    if request.columns is not None:
        requested.update(cells.name_key(name) for name in request.columns)
    present = {cells.name_key(name) for name in header.filled}
    return len(requested & present)


def _is_row_of_units(row: GridRow, year_column: int) -> bool:
    """Return whether a row gives units, as "year,pairs,pairs" and "yyyy,(ind.)" do."""
    names = row.filled
    has_repeats = len({cells.name_key(name) for name in names}) < len(names)
    rest_are_units = all(_UNIT.fullmatch(name) for name in names[1:])
    return has_repeats or rest_are_units or cells.name_key(row.at(year_column)) == "yyyy"


def _refuse_rival_headers(upper: GridRow, lower: GridRow, request: TableRequest) -> None:
    """Refuse two different rows that name the same column as the years."""
    name_same_column = any(
        request.naming(upper_name) and request.naming(lower_name)
        for upper_name, lower_name in zip(upper.cells, lower.cells, strict=False)
    )
    if name_same_column and upper.cells != lower.cells and not upper.is_comment:
        raise CensusError(
            f"Rows {upper.number} and {lower.number} could each name the columns. Choose one "
            "with header_row=."
        )


def _aligned_header(grid: Grid, position: int) -> GridRow:
    """Return the row at a position as a header, moved right if R wrote row numbers below it.

    R's `write.table` starts each row of data with its number, but gives that column no name, so
    the header is one cell short. A blank name is then put first.
    """
    header = grid[position]
    below = sample_below(grid, position)
    if not below:
        return header
    if naming(header.at(0)) == Naming.STEP:
        return header  # under a name such as "generation", 1, 2, 3 are times and not row numbers
    # Row numbers are whole numbers in the first column that do not look like calendar years.
    start_with_digits = all(row.at(0).isdigit() for row in below)
    have_row_numbers = start_with_digits and not is_year_run(sample_column(below, 0))
    # The extra cell must be filled, since a separator at the end of a line adds an empty one.
    are_one_longer = all(len(row.cells) == len(header.cells) + 1 and row.cells[-1] for row in below)
    if not (have_row_numbers and are_one_longer):
        return header

    # The move is right only if it brings a name for the years over a year run.
    shifted = replace(header, cells=["", *header.cells])
    for column, name in enumerate(shifted.cells):
        if naming(name) and is_year_run(sample_column(below, column)):
            return shifted
    return header


def named_year_columns(
    header: GridRow, below: Sequence[GridRow], request: TableRequest
) -> dict[int, Naming]:
    """Return the `Naming` of each column whose name and cells both suggest years, by position.

    `below` is a sample of the rows under the header.
    """
    namings: dict[int, Naming] = {}
    for column, name in enumerate(header.cells):
        column_naming = request.naming(name)
        if column_naming == Naming.NOT:
            continue
        content = [cell for cell in sample_column(below, column) if cell]
        if column_naming == Naming.PARTLY:
            # "Young of the year" may well be a count near 2000, so the cells must show more: a year
            # run, or mostly calendar years that never fall or never rise.
            holds_years = is_year_run(content) or are_ordered_years(content)
        else:
            # It is enough that half of the cells can be read as years. Up to `MOST_UNIT_ROWS` of
            # them may be units under the header, and are not counted.
            readable = sum(1 for cell in content if year_of(cell))
            holds_years = readable > 0 and readable >= (len(content) - MOST_UNIT_ROWS) / 2
        if holds_years:
            namings[column] = column_naming
    return namings


def layout_under_named_header(grid: Grid, position: int, request: TableRequest) -> TableLayout:
    """Return the layout of the table whose header, at a position, names a year column.

    Every column that could hold the years is listed, and `only_year_column` checks that they agree.
    """
    header = _aligned_header(grid, position)
    body = grid.after(position)  # all the rows below the header, of which `below` is a sample
    below = sample_below(grid, position)
    namings = named_year_columns(header, below, request)
    # The columns that the caller named in `by` label the series, so they cannot be the years.
    by_columns = request.by_columns(header)
    named = [column for column in namings if column not in by_columns]
    runs = {column for column in named if is_year_run(sample_column(below, column))}

    if runs:
        # Beside real years, "winter" is a count and "day" is the day of the month. Another column
        # stays a rival only if it is named "year" itself, or has calendar years in order.
        year_columns = [
            column
            for column in named
            if column in runs
            or cells.name_key(header.at(column)) == "year"
            or are_ordered_years(sample_column(below, column))
        ]
    else:
        # No named column looks like calendar years. A word for year (`PARTLY` or `WHOLLY`) then
        # beats a `STEP` such as "day". A year run under any other name is a rival, unless the
        # caller named the column.
        year_columns = [column for column in named if namings[column] > Naming.STEP]
        if not year_columns:
            year_columns = list(named)
        if request.time is None:
            for column in year_run_columns(below):
                if column not in by_columns:
                    year_columns.append(column)
    return TableLayout(header, body, year_column=only_year_column(year_columns, header, body))


def only_year_column(year_columns: list[int], header: GridRow, body: Grid) -> int:
    """Return the position of the year column, given those of the columns that could be it.

    Several will do if they agree in every row of `body`, as a year and a date may. The one with the
    most readable years is then taken.
    """
    if not year_columns:
        raise CensusError(
            "No column but the one in by= holds years. Name the year column in time=."
        )
    if len(year_columns) == 1:
        return year_columns[0]

    agreed_years = np.full(len(body), np.nan)  # each row's year in the columns seen so far
    readable_counts = {}
    for column in year_columns:
        # This is the year of each row as a float, with NaN where the cell cannot be read.
        years = map_cells(body.column(column), year_value, float)
        # A row differs only if both years are known. `> 0` is False for NaN, as `!=` would not be.
        differs = (np.abs(years - agreed_years) > 0) & ~body.is_comment
        if differs.any():
            raise _differing_years_error(year_columns, header, body[int(differs.argmax())])
        # Known years are equal, comments apart, so `fmax` just fills each NaN from the other side.
        agreed_years = np.fmax(agreed_years, years)
        readable_counts[column] = np.isfinite(years).sum()
    return max(year_columns, key=lambda column: readable_counts[column])


def _differing_years_error(year_columns: list[int], header: GridRow, row: GridRow) -> CensusError:
    """Return the error for possible year columns that give different years in a row."""
    names_or_numbers = [header.at(column) or column + 1 for column in year_columns]
    have_one_name = len({cells.name_key(header.at(column)) for column in year_columns}) == 1
    if have_one_name:
        advice = "Keep one table in a file."
    else:
        advice = (
            "Name the right one in time=. If tables stand side by side, read one at a time, with "
            "its counts in columns=."
        )
    return CensusError(
        f"Each of the columns {listing(names_or_numbers)} could hold the years, and they differ in "
        f"row {row.number}. {advice}"
    )
