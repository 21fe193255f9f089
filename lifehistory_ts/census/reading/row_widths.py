"""These checks find rows whose cells may have slid into the wrong columns.

The usual cause is a number such as 1,020 or 12,5 without quotation marks in a file separated by
commas. Such a *cut number* becomes two cells, its *head* and its *tail*. A row's width is its
number of cells, and its used width leaves out empty cells at the end. Warnings for the caller are
appended to the list `doubts`.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.assembly import check_size
from lifehistory_ts.census.reading.columns import map_cells
from lifehistory_ts.census.reading.grid import SPACES, Grid, GridRow
from lifehistory_ts.census.reading.layout import TableLayout
from lifehistory_ts.census.reading.names import is_method, is_observer, is_remarks
from lifehistory_ts.exceptions import CensusError

# The head of a cut number: up to three digits, such as the "1" of 1,020 or the "-12" of -12,5.
_HEAD = re.compile(r"-?\d{1,3}")
# Three forms of tail, from the loosest to the strictest.
_ANY_TAIL = re.compile(r"\d+")  # the "5" of 12,5 or the "1416" of 3,1416
_SHORT_TAIL = re.compile(r"\d{1,3}")  # the "5" of 12,5 or the "020" of 1,020
_THOUSANDS_TAIL = re.compile(r"\d{3}")  # only the likes of "020"
# Two cells joined by a comma, where counts lie round a thousand: "987," or "1,204".
_COUNT_NEAR_THOUSAND = re.compile(r"\d{3},|\d\d?,\d{3}")


class _CutNumber(NamedTuple):
    """Two neighbouring cells that could be one number."""

    row: GridRow
    text: str  # the two cells joined again, such as "1,020"


def check_widths(layout: TableLayout, rows: Grid, doubts: list[str]) -> None:
    """Refuse rows of data that do not fit `layout.header`, and a table that is empty or too large.

    A worksheet has no separator, and its cells cannot slide.
    """
    header = layout.header
    if len(rows) == 0:
        raise CensusError(f"There are no counts below the header in row {header.number}.")
    if rows.separator is not None:
        if rows.separator == SPACES:
            # Spaces cannot show an empty cell, so a short row is as bad as a long one.
            is_misfit = rows.widths != len(header.cells)
        else:
            is_misfit = rows.used_widths > len(header.cells)
        if is_misfit.any():
            raise _wrong_width_error(layout, rows[int(is_misfit.argmax())])
    check_size(len(rows), "rows", max(rows.used_width, len(header.filled)), "columns")
    if rows.separator == ",":
        _check_cut_numbers(layout, rows, doubts)


def _check_cut_numbers(layout: TableLayout, rows: Grid, doubts: list[str]) -> None:
    """Look for cut numbers in rows that have no filled cell beyond the end of the header.

    A sure sign of a cut is refused, and a weaker one adds a warning to `doubts`. The caller has
    already refused rows with a filled cell beyond the header.
    """
    header_width = len(layout.header.cells)
    # A tail follows its head, so it can be in any column of the data but the first.
    tail_columns = range(1, rows.used_width)

    # 1. A cut may have pushed an empty cell out, which leaves its row wider than the rest, as
    # "1990,1,020," is under "year,count,notes". Some programs end every row with a comma, so the
    # row must be wider than the commonest width too.
    commonest_width = np.bincount(rows.widths).argmax()
    too_wide = rows.select(rows.widths > max(header_width, commonest_width))
    cut = _first_cut_number(too_wide, tail_columns, _ANY_TAIL)
    if cut is not None:
        raise _wrong_width_error(layout, cut.row)

    # 2. A tail may have landed in a column that is otherwise empty. A year is never cut, so neither
    # the head (at column - 1) nor the tail can be in the year column. That is None if the years run
    # across the header.
    for column in tail_columns:
        if layout.year_column not in (column - 1, column):
            _check_column_for_tails(rows, column, layout.header.at(column), doubts)

    # 3. Where rows may end early, a cut number no longer shows as a cell too many: under
    # "year,deer,elk", the row "1991,1,020" may be a short row like "1990,987". Any row longer than
    # the shortest is in doubt, so only the strictest form of tail counts.
    least_width = rows.widths.min()
    if least_width < header_width:
        longer_rows = rows.select(rows.widths > least_width)
        cut = _first_cut_number(longer_rows, tail_columns, _THOUSANDS_TAIL)
        if cut is not None:
            doubts.append(
                f"The rows differ in length, and {cut.text} in row {cut.row.number} was read as "
                "two cells. If it is one number, put it in quotation marks; if not, fill the short "
                "rows up with commas."
            )


def _wrong_width_error(layout: TableLayout, row: GridRow) -> CensusError:
    """Return the error for a row with another number of cells than the header.

    `layout.body` holds the rows below the header, and the separator at which they were split.
    `SPACES` stands for any run of spaces and tabs.
    """
    separator = layout.body.separator
    if separator == SPACES:
        advice = (
            "Where spaces separate the columns, write NA for a missing value and put names that "
            "hold a space in quotation marks."
        )
    else:
        advice = (
            f"A cell that holds {separator!r}, such as a number with a thousands or decimal comma, "
            "needs quotation marks; and every column needs a name."
        )
    return CensusError(
        f"Row {row.number} has {len(row.cells)} cells, but the header has "
        f"{len(layout.header.cells)}. {advice} Correct the row, or leave it out with "
        f"skip_rows=[{row.number}]."
    )


def _check_column_for_tails(rows: Grid, column: int, name: str, doubts: list[str]) -> None:
    """Look in the column called `name` for the tails of numbers from the column before it.

    In a column of remarks, such as "Notes", a likely tail is refused and a less likely one draws a
    warning. Any other column draws a warning only if it holds nothing but tails.
    """
    distinct = set(rows.column(column))
    if (is_method(name) or is_observer(name)) and all(map(cells.is_number, distinct)):
        return  # a column such as "method" or "observer" with a number in every row holds codes
    if is_remarks(name):
        # Among words, four digits or more are likelier a ring number or a year than decimals.
        # A word is any cell that is neither a number nor missing (empty, "NA" or the like).
        has_words = any(not (cells.is_missing(cell) or cells.is_number(cell)) for cell in distinct)
        likely_tail = _SHORT_TAIL if has_words else _ANY_TAIL
        cut = _first_cut_number(rows, [column], likely_tail)
        if cut is not None:
            raise CensusError(
                f"{_describe_cut(cut, name)}; if not, quote the remark, or rename that column."
            )
    elif not _holds_only_tails(rows, column, distinct):
        return
    # Two cases are left, and both draw a warning: remarks without a likely tail, and another column
    # that holds nothing but tails.
    cut = _first_cut_number(rows, [column], _ANY_TAIL)
    if cut is not None:
        doubts.append(f"{_describe_cut(cut, name)}.")


def _holds_only_tails(rows: Grid, column: int, distinct: set[str]) -> bool:
    """Return whether a column is empty after the likes of 987, and has three digits after 1 or 12.

    `distinct` is the set of the column's cells, which rules out most columns quickly.
    """
    if "" not in distinct:
        return False
    if not all(cell == "" or _THOUSANDS_TAIL.fullmatch(cell) for cell in distinct):
        return False
    pairs = set(zip(rows.column(column - 1), rows.column(column), strict=True))
    return all(_COUNT_NEAR_THOUSAND.fullmatch(f"{head},{tail}") for head, tail in pairs)


def _describe_cut(cut: _CutNumber, name: str) -> str:
    return (
        f"{cut.text} in row {cut.row.number} was read as two cells, the second under {name!r}. If "
        "it is one number, put it in quotation marks"
    )


def _first_cut_number(
    rows: Grid, tail_columns: Iterable[int], tail_pattern: re.Pattern[str]
) -> _CutNumber | None:
    """Return the first two neighbouring cells that could be one cut number, or None.

    The second cell must be in one of `tail_columns`, and must fit `tail_pattern`.
    """
    if len(rows) == 0:
        return None
    for column in tail_columns:
        # Each mask has an entry for every row, which says whether its cell fits the pattern.
        is_head = map_cells(rows.column(column - 1), _HEAD.fullmatch)
        is_tail = map_cells(rows.column(column), tail_pattern.fullmatch)
        for position, row in rows.rows_where(is_head & is_tail):
            head = row.at(column - 1)
            tail = row.at(column)
            # Quotation marks show that two cells were meant. So a line that has any must show the
            # pair with only a comma and spaces between: 1,020 but not 1,"020".
            # `as_written` gives the row's text in the file, before the marks were taken off.
            line = rows.as_written(position)
            if '"' not in line or re.search(rf"{head}\s*,\s*{tail}", line):
                return _CutNumber(row, f"{head},{tail}")
    return None
