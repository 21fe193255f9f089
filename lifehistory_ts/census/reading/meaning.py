"""These functions keep what a column that is left out says about the counts.

The reader returns only numbers, and drops the other columns. A few of those change what a count
means: its unit or method, the time of year, and Darwin Core's ``occurrenceStatus``. Each function
here looks for one such kind among the dropped columns, and appends any warning to `doubts`.

`rows.column(position)` is a column's cells, as strings, and `map_cells(cells, function)` an array
of the function's result for each, boolean unless a type follows. Rows are found by their position,
while messages give their `number` in the file.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lifehistory_ts.census.reading import cells, names
from lifehistory_ts.census.reading.assembly import label_at
from lifehistory_ts.census.reading.columns import factorize, map_cells
from lifehistory_ts.census.reading.grid import Grid
from lifehistory_ts.census.reading.layout import TableLayout
from lifehistory_ts.census.reading.year_labels import possible_months

# Counts are of one season if each year has one within the same so many calendar months.
_SEASON_LENGTH = 3
_MONTHS = 12

# A cell that is plainly a unit or a method, whatever its column is called. It is matched against
# `_wording`, which has no final "s".
_UNIT_OR_METHOD = re.compile(
    "(breeding)?pair|ind|individual|nest|territorie|burrow|aon|aot|aos"
    "|(aerial|air|ground|boat|drone|helicopter|plane|foot|spotlight)(count|survey)?"
)
_NOT_LETTER_OR_DIGIT = re.compile(r"[\W_]+")
# The keys of the cells of a column of status.
_ABSENT = re.compile("absent|absence|not(detected|present|found|seen)|undetected")
_PRESENT = re.compile("present|presence|detected")


@dataclass(frozen=True)
class CountRows:
    """The rows of data of a table, with the series of each and the columns that are left out."""

    layout: TableLayout
    rows: Grid
    dropped: Sequence[int]  # the positions of the columns that the result does not hold
    series: np.ndarray  # for each row, the number of its series
    labels: pd.Index | None  # the name of each series, or None if all rows are of one
    years: np.ndarray | None  # for each row, its year; None if the years run across the header

    def dropped_named(self, test: Callable[[str], bool]) -> list[int]:
        """Return the positions of the dropped columns whose names pass the test."""
        return [column for column in self.dropped if test(self.layout.header.at(column))]

    def place(self, row: int, column: int) -> str:
        """Return the place of a cell for a message, such as "Row 3, column 'unit'"."""
        return self.layout.where(self.rows[row], column)

    def for_series(self, row: int) -> str:
        """Return words such as " for 'north'" that name a row's series, if there are several."""
        if self.labels is None:
            return ""
        return f" for {label_at(self.labels, int(self.series[row]))!r}"

    def series_years(self) -> np.ndarray:
        """Return for each row a number from 0, which the rows of one series and year share."""
        assert self.years is not None
        codes, _ = pd.factorize(self.series * (np.ptp(self.years) + 1) + self.years)
        return codes


def note_changes_of_method(
    table: CountRows, is_counted: np.ndarray, doubts: list[str], *, has_visits: bool
) -> None:
    """Warn of each dropped column of units or methods that changes within a series.

    `is_counted` says which rows hold a count. The others, and empty cells, show no change.
    `has_visits` says that the caller lets a series have several rows in a year.
    """
    for column in table.dropped:
        if not _holds_methods(table, column, has_visits=has_visits):
            continue
        # 1. Put the rows that state a method in order of series and year. `stated` holds their
        # positions. The sort by series is stable, so it keeps the years in order within each.
        content = table.rows.column(column)
        wordings = map_cells(content, _wording, object)
        stated = np.flatnonzero(is_counted & (wordings != ""))
        if table.years is not None:
            stated = stated[np.argsort(table.years[stated], kind="stable")]
        stated = stated[np.argsort(table.series[stated], kind="stable")]

        # 2. Compare each of them with the one before it.
        earlier = stated[:-1]
        later = stated[1:]
        is_same_series = table.series[earlier] == table.series[later]
        changes = np.flatnonzero(is_same_series & (wordings[earlier] != wordings[later]))
        # `changes` holds positions among those pairs. The warning describes the first, and
        # `cells.shown` quotes a cell for it.
        if not len(changes):
            continue
        old_row = int(earlier[changes[0]])
        new_row = int(later[changes[0]])
        when = f"row {table.rows[new_row].number}"
        if table.years is not None:
            when = f"{table.years[new_row]} ({when})"
        name = table.layout.header.at(column)
        doubts.append(
            f"The column {name!r} was left out, but it changes from "
            f"{cells.shown(content[old_row])} to {cells.shown(content[new_row])} in {when}"
            f"{table.for_series(new_row)} (such changes: {len(changes):,}). A model would take "
            "that for a change in the population. Mark each kind but one with a column of 0 and "
            "1, and give those to StateSpaceAR or MultiSiteAR as obs_exog=. Or convert the counts "
            f"to one scale, or keep the kinds apart by naming {name!r} in by=."
        )


def _holds_methods(table: CountRows, column: int, *, has_visits: bool) -> bool:
    """Return whether a column's name, or else every one of its cells, gives a unit or a method."""
    if names.is_method(table.layout.header.at(column)):
        return True
    if has_visits:  # the rows of one year may be parts that the caller means to add up
        return False
    if not _UNIT_OR_METHOD.fullmatch(_wording(table.rows[0].at(column))):
        return False  # this spares a large file the search through each of its columns
    wordings = {_wording(cell) for cell in set(table.rows.column(column))} - {""}
    return all(_UNIT_OR_METHOD.fullmatch(wording) for wording in wordings)


def _wording(cell: str) -> str:
    """Return what a cell says, the same for "Pairs" and "pair.", and "" if it says nothing."""
    if cells.is_missing(cell):
        return ""
    if cells.is_number(cell):
        return str(cell)
    letters = _NOT_LETTER_OR_DIGIT.sub("", cell).casefold()
    return letters.removesuffix("s") or letters


def note_wandering_dates(
    table: CountRows, year_column: int, is_counted: np.ndarray, doubts: list[str]
) -> None:
    """Warn if the years of a series were counted in different seasons.

    The months come from the year column if it holds dates, or else from a dropped column of dates,
    months or seasons. Where 3/5/1990 could be either way round, both readings must wander.

    `is_counted` says which rows hold a count. Only the first column that wanders draws a warning.
    """
    for column in [year_column, *table.dropped_named(names.is_date_of_count)]:
        # `codes` has each row's position among the column's distinct cells.
        distinct, codes = factorize(table.rows.column(column))
        # A bare 5 means May only under a name such as "month".
        are_numbered = column != year_column and names.is_month(table.layout.header.at(column))
        # A reading is a list with the month of each distinct cell, or 0 for none. There is one
        # reading, or two if the dates could be day first or month first.
        readings = possible_months(distinct, are_numbered=are_numbered)
        if not any(readings[0]):
            continue  # the column has no months, as a column of bare years has none
        # Each reading gives a warning, or "" if its dates keep to one season.
        warnings = []
        for reading in readings:
            months = np.where(is_counted, np.array(reading)[codes], 0)
            warnings.append(_describe_wandering(table, column, months))
        if all(warnings):
            doubts.append(warnings[0])
            return


def _describe_wandering(table: CountRows, column: int, months: np.ndarray) -> str:
    """Return the warning for a series that has no season in common to all its years, or "".

    A *season* is any `_SEASON_LENGTH` successive months, even over New Year. `months` has the month
    of each row from 1 to 12, or 0 if it has no date or no count. They were read from `column`.
    """
    assert table.years is not None
    dated = np.flatnonzero(months)
    if not len(dated):
        return ""

    # 1. Group the dated rows: a group is one year of one series, and its first row stands for it.
    # Then find the months in which each group has a count, as (groups, months).
    series_years = table.series_years()[dated]
    _, first_dated, group_of_dated = np.unique(series_years, return_index=True, return_inverse=True)
    first_rows = dated[first_dated]
    has_count = np.zeros((len(first_rows), _MONTHS), dtype=bool)
    has_count[group_of_dated, months[dated] - 1] = True

    # 2. Try the season that starts in each month, and count the years of each series that miss it.
    # is_hit[g, m] says that group g has a count in month m or in the rest of the season that starts
    # there. `roll` brings the later months to m, and wraps from December to January.
    is_hit = has_count.copy()
    for offset in range(1, _SEASON_LENGTH):
        is_hit |= np.roll(has_count, -offset, axis=1)
    series = table.series[first_rows]
    # `misses` is (series, seasons). A series wanders if even its best season misses some year.
    # For one season, `bincount` adds up the groups without a hit, by the number of their series.
    misses = np.column_stack([np.bincount(series, weights=~hits) for hits in is_hit.T])
    wandering = np.flatnonzero(misses.min(axis=1))
    if not len(wandering):
        return ""

    # 3. In the first such series, name a year within its commonest season and a year outside it.
    is_example = series == wandering[0]
    season = misses[wandering[0]].argmin()
    usual_rows = first_rows[is_example & is_hit[:, season]]
    odd_rows = first_rows[is_example & ~is_hit[:, season]]
    content = table.rows.column(column)
    # Of each kind, take the earliest year.
    usual = int(usual_rows[table.years[usual_rows].argmin()])
    odd = int(odd_rows[table.years[odd_rows].argmin()])
    return (
        f"The dates in {table.layout.header.at(column)!r} span months{table.for_series(odd)}: "
        f"{table.years[usual]} has {cells.shown(content[usual])}, but {table.years[odd]} has "
        f"{cells.shown(content[odd])} (counts out of the usual season: "
        f"{int(misses.min(axis=1).sum()):,}). Only the years were kept, so a model would take the "
        "difference between seasons for a change in the population. Use the counts of one season, "
        "or give the season or the day of the year to StateSpaceAR or MultiSiteAR as obs_exog=."
    )


def with_absences(
    table: CountRows, values: np.ndarray, count_columns: Sequence[int], doubts: list[str]
) -> np.ndarray:
    """Return the counts with 0 where a row has none and its status is "absent".

    `values` is (rows, `count_columns`). A status that contradicts its count draws a warning. Zeros
    go only into a column whose name, such as "count" or "individualCount", says that it holds
    counts.
    """
    # These are the columns with a name such as "status" or "occurrenceStatus".
    status_columns = table.dropped_named(names.is_status)
    if not status_columns:
        return values
    header = table.layout.header
    has_named_counts = any(names.is_count(name) for name in header.cells)
    values = values.copy()
    for status_column in status_columns:
        statuses = table.rows.column(status_column)
        # `name_key` drops case and spacing, so "Not detected" is matched as "notdetected".
        is_absent = map_cells(statuses, lambda cell: _ABSENT.fullmatch(cells.name_key(cell)))
        is_present = map_cells(statuses, lambda cell: _PRESENT.fullmatch(cells.name_key(cell)))
        # `counts` is a view of one column, so `_fill_absences` writes into `values`.
        for counts, column in zip(values.T, count_columns, strict=True):
            name = header.at(column)
            if names.is_count(name):
                _note_conflicts(table, status_column, counts, is_absent, is_present, doubts)
                _fill_absences(table, status_column, counts, is_absent, is_present, doubts)
            elif not has_named_counts and (is_absent & np.isnan(counts)).any():
                # No column is named as counts. This one may as well be a depth or an effort, so
                # nothing is filled in.
                row = int(np.argmax(is_absent & np.isnan(counts)))
                doubts.append(
                    f"{table.place(row, status_column)} holds {statuses[row]!r}, but the empty "
                    f"{name!r} beside it was read as 'not counted', which hides an extinction. If "
                    "that column holds the counts, write 0 in such rows, or name it 'count'."
                )
                break  # one such warning is enough for a column of status
    return values


def _fill_absences(
    table: CountRows,
    status_column: int,
    counts: np.ndarray,
    is_absent: np.ndarray,
    is_present: np.ndarray,
    doubts: list[str],
) -> None:
    """Write 0 into `counts` in the absent rows that have no count, and say so.

    `counts` and the two masks have an entry for each row. The masks say whether its cell in
    `status_column` means absent or present, and it may mean neither.
    """
    # A year in which another visit found animals, but gave no number, must not come out as 0.
    series_years = table.series_years()
    # `of_unknown_size` holds the numbers, as in `series_years`, of such years of a series.
    of_unknown_size = series_years[is_present & np.isnan(counts)]
    rows = np.flatnonzero(is_absent & np.isnan(counts) & ~np.isin(series_years, of_unknown_size))
    if not len(rows):
        return
    counts[rows] = 0
    first = int(rows[0])
    doubts.append(
        f"{table.place(first, status_column)} holds {table.rows[first].at(status_column)!r} "
        f"beside no count, which was read as 0 (such rows: {len(rows):,}). Write 0 there to agree, "
        "or remove the rows if nobody looked."
    )


def _note_conflicts(
    table: CountRows,
    status_column: int,
    counts: np.ndarray,
    is_absent: np.ndarray,
    is_present: np.ndarray,
    doubts: list[str],
) -> None:
    """Warn of rows that are present with a count of 0, or absent with a count above 0.

    `counts` and the two masks have an entry for each row. The masks say whether its cell in
    `status_column` means absent or present. A missing count is NaN, and conflicts with neither.
    """
    rows = np.flatnonzero((is_present & (counts == 0)) | (is_absent & (counts > 0)))
    if not len(rows):
        return
    first = int(rows[0])
    doubts.append(
        f"{table.place(first, status_column)} holds {table.rows[first].at(status_column)!r} "
        f"beside a count of {counts[first]:g} (such conflicts: {len(rows):,}). The count was kept. "
        "Correct one of them; an empty count beside 'present' means 'not counted'."
    )
