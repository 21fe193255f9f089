"""This check finds tables that stand side by side, each with its own column of years.

In ``year,deer,elk_year,elk`` the elk belong to the second column of years, and would be misdated if
they were read under the first. Columns are given by position. `year_value` is a cell's year, or
NaN, and `naming` says how plainly a name marks a year column.

A `Naming` rises from `NOT` through `STEP` (such as "generation") to names with a word for year,
date or season. A *year run* is a column of dates, of seasons, or of calendar years that mostly
change by 1.
"""

from __future__ import annotations

import re
from bisect import bisect
from collections.abc import Iterable, Sequence

import numpy as np

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.columns import map_cells
from lifehistory_ts.census.reading.grid import Grid, GridRow
from lifehistory_ts.census.reading.layout import SAMPLE_ROWS, TableLayout
from lifehistory_ts.census.reading.year_labels import (
    FIRST_YEAR,
    Naming,
    are_ordered_years,
    is_date,
    is_year_run,
    naming,
    words_of,
    year_value,
)
from lifehistory_ts.exceptions import CensusError

_CENTURY = 100
# Part of a name that means "year" itself, as in "elk_year" or "année", unlike "winter" or "date".
_YEAR_STEM = re.compile("year|yr|jahr|ann")


def check_neighbouring_tables(
    layout: TableLayout,
    rows: Grid,
    *,
    year_column: int,
    count_columns: Iterable[int],
    by_columns: Sequence[int],
    time_is_stated: bool,
) -> list[str]:
    """Refuse counts that belong to another column of years than `year_column`.

    `rows` are the rows of data, `count_columns` are the columns to be read, and `by_columns` label
    the series. `time_is_stated` says that the caller named the year column in `time`. That choice
    is believed, unless neither column's name has a *subject*, as "elk" is of elk_year and as "Year
    A" and "Year B" lack. The result is a list of warnings about what is then still in doubt.
    """
    header = layout.header
    sample = rows.select(slice(SAMPLE_ROWS))  # the first few dozen rows

    # 1. Tables stand side by side only if there are numbers between two columns of years. Both
    # lists are ascending, and `used_width` counts the columns up to the last that holds anything.
    year_columns, number_columns = _classify_columns(
        header, sample, rows.used_width, year_column, by_columns
    )
    if not any(year_columns[0] < column < year_columns[-1] for column in number_columns):
        return []

    # 2. Compare the chosen years with the years that stand beside the counts, row by row.
    chosen_name = header.at(year_column)
    chosen_years = map_cells(rows.column(year_column), year_value, float)
    doubts = []
    # Each column of years that has counts to be read comes with the first of them, for the message.
    # The chosen column may be among them, but never disagrees with itself.
    owners = _first_counts_by_year_column(count_columns, year_columns, number_columns)
    for other_column, count_column in owners.items():
        # A gap is NaN where either year cannot be read, and such a row does not disagree.
        gaps = np.abs(map_cells(rows.column(other_column), year_value, float) - chosen_years)
        # A winter's count may be dated in the next calendar year, so dates may be 1 off from years.
        only_one_has_dates = _has_dates(sample, other_column) != _has_dates(sample, year_column)
        allowed_gap = 1 if only_one_has_dates else 0
        disagrees = gaps > allowed_gap
        if not disagrees.any():
            continue

        # 3. Refuse the file, or warn if the caller's choice is believed.
        row = rows[int(np.argmax(disagrees))]
        other_name = header.at(other_column)
        count_name = header.at(count_column)
        problem = (
            f"{layout.where(row, count_column)} stands beside {row.at(other_column)} in "
            f"{other_name!r}, not {row.at(year_column)}, so the tables seem to stand side by side. "
            f"Read one at a time, as with time={other_name!r}, columns={count_name!r}. If "
            f"{other_name!r} does not date those counts, rename it with replace=."
        )
        other_subject = _subject_words(other_name)
        both_named_just_as_years = not other_subject and not _subject_words(chosen_name)
        if not time_is_stated or both_named_just_as_years:
            raise CensusError(problem)
        # A fixed lag, as of weather_year before counts of deer, pairs the rows on purpose and needs
        # no warning. elk_year before elk may not, since it names those very counts. `ptp` is the
        # largest gap less the smallest, and is NaN (no fixed lag) if any gap is.
        has_fixed_lag = np.ptp(gaps) == 0
        shares_subject = bool(other_subject & _subject_words(count_name))
        is_about_something_else = bool(other_subject) and not shares_subject
        if has_fixed_lag and is_about_something_else:
            continue
        doubts.append(
            f"{problem} They were read under the years of {chosen_name!r}, as time= says."
        )
    return doubts


def _classify_columns(
    header: GridRow, sample: Grid, width: int, year_column: int, by_columns: Sequence[int]
) -> tuple[list[int], list[int]]:
    """Return the columns of years, with `year_column` among them, and the other columns of numbers.

    The first `width` columns are judged by the `sample` of rows. Both lists hold positions in
    ascending order. `by_columns`, which label the series, are in neither, and nor is a column
    without any number.
    """
    chosen_labels = sample.column(year_column)
    year_columns = []
    number_columns = []
    for column in range(width):
        if column == year_column:
            year_columns.append(column)
        elif column not in by_columns:
            content = sample.column(column)
            if _holds_other_years(header.at(column), content, chosen_labels):
                year_columns.append(column)
            elif any(map(cells.is_number, content)):
                number_columns.append(column)
    return year_columns, number_columns


def _holds_other_years(name: str, content: list[str], chosen_labels: list[str]) -> bool:
    """Return whether a column, with this name and these first cells, could date a second table.

    `chosen_labels` are the cells of the chosen year column in the same rows.
    """
    distinct = set(content)
    if len(distinct - {""}) < 2:
        return False  # a second table would have at least two years
    if "" not in distinct and len(distinct) < len(set(chosen_labels)) / 2:
        return False  # a full column that seldom changes, such as the year each site was founded

    if naming(name) > Naming.STEP:  # the name has a word for year, date or season
        # A second table may be shorter than the first, so its empty cells are passed over.
        if is_year_run([cell for cell in content if cell]):
            return True
        # Irregular years, such as 1990, 1993, 1999, need only never fall or never rise, but the
        # name must then mean "year" itself. A column named "winter" could be counts.
        return bool(_YEAR_STEM.search(name.casefold())) and are_ordered_years(content)

    # Under any other name the cells must start near the chosen calendar years, and go up or down
    # by exactly 1 at least three times.
    chosen_start = year_value(chosen_labels[0])
    starts_nearby = abs(year_value(content[0]) - chosen_start) < _CENTURY
    if not starts_nearby:
        return False  # also if either first cell is no year, since its value is then NaN
    if chosen_start < FIRST_YEAR:
        return False  # beside steps of time such as 1, 2, 3, small counts could pass for years
    steps = np.diff([year_value(cell) for cell in content if cell])
    return len(steps) > 2 and set(steps) in ({1}, {-1})


def _first_counts_by_year_column(
    count_columns: Iterable[int], year_columns: list[int], number_columns: list[int]
) -> dict[int, int]:
    """Return, for each column of years, the first of `count_columns` that belongs to its table.

    Counts belong to the nearest years on their left, unless the file has the pattern "counts,
    years, counts, years". `year_columns` and `number_columns` are in ascending order.
    """
    years_come_last = number_columns[0] < year_columns[0] and number_columns[-1] < year_columns[-1]
    first_counts: dict[int, int] = {}
    for column in sorted(set(count_columns) - set(year_columns)):
        years_on_left = bisect(year_columns, column)  # how many year columns come before this one
        if years_come_last:
            owner = year_columns[min(years_on_left, len(year_columns) - 1)]
        else:
            owner = year_columns[max(years_on_left - 1, 0)]
        first_counts.setdefault(owner, column)
    return first_counts


def _has_dates(sample: Grid, column: int) -> bool:
    return any(is_date(cell) for cell in sample.column(column))


def _subject_words(name: str) -> set[str]:
    """Return the words that say what a name is about: "weather" in weather_year, none in Year B."""
    return {
        word for word in words_of(name) if len(word) > 2 and word.isalpha() and not naming(word)
    }
