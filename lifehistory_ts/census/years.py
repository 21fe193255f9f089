"""Turn whatever labels the rows of a table into whole years, and check those years.

A "year" is any regular step: a calendar year, or a step that the user numbered 1, 2, 3, ...
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.arguments import MAX_LENGTH
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.census.year_columns import YearNaming, year_naming
from lifehistory_ts.exceptions import CensusError

FIRST_YEAR = 1000  # a smaller number is a numbered step or a row number, and no calendar year

# A few years that lie further than this from the others may be a typo, such as 199 for 1990.
_TYPO_JUMP = 100
_MAX_STRAY_YEARS = 3
_FEWEST_YEAR_HEADERS = 3  # that make a table's columns look like years
_HEADER_YEARS = range(1500, 2201)
_LARGEST_EXACT_FLOAT = 2**53  # beyond this, floats skip some whole numbers
_YEAR_HEADER = re.compile(r"\D*(\d{4})(\.0|[-/–_.]\d.*)?")  # 1990, X1990, 1990/91, 1990-06-01
_ISO_DATE = re.compile(r"(\d{4})-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])([T ][\d:.]+)?")


def as_years(labels: Any) -> np.ndarray:
    """Return numbers, periods or dates as distinct integer years, in the order given."""
    # An object of polars, Arrow or xarray is converted, and all else stays as it is.
    labels = as_pandas(labels)
    if isinstance(labels, pd.MultiIndex) or np.ndim(labels) != 1:
        raise CensusError(
            "The years must be one label for each row. Index the counts by year alone, or give "
            "the years in time=."
        )
    index = pd.Index(labels)
    if index.hasnans:
        row = int(np.argmax(index.isna())) + 1  # the first such row, counted from 1
        raise CensusError(f"Row {row} has no year. Fill the year in, or remove the row.")
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        years = np.array(index.year, dtype=np.int64)
    elif index.dtype.kind in "iu":  # signed or unsigned integers
        years = np.array(index, dtype=np.int64)
    else:
        years = np.array([_as_year(label) for label in index], dtype=np.int64)
    _check_spacing(np.sort(years))  # refuses repeats and likely typos
    return years


def one_year(name: str, label: Any) -> int:
    """Return the year that the argument `name` gives as a number, a period, a date or ISO text."""
    label = as_pandas(label)
    try:
        return int(as_years([label])[0])
    except CensusError:
        raise CensusError(
            f"{name}={label!r} is not a year. Give a whole calendar year, such as {name}=2018."
        ) from None


def _as_year(label: Any) -> int:
    """Return the year of one label: a date, a period, an ISO date's text, or a whole number."""
    if isinstance(label, datetime.date | pd.Period):
        return int(label.year)
    if isinstance(label, str):
        date = _ISO_DATE.fullmatch(label.strip())
        if date:
            return int(date[1])  # the pattern's first group: the 1990 of "1990-05-31"
    # Anything else must be a whole number, perhaps written as 1990.0 or "1990".
    try:
        number = float(label)
    except (TypeError, ValueError):
        raise CensusError(
            f"{label!r} is not a year. Index the counts by whole years, periods or dates, or give "
            "the years in time=."
        ) from None
    if not number.is_integer() or abs(number) > _LARGEST_EXACT_FLOAT:
        raise CensusError(
            f"The year {label} is not a whole number. Give each census its calendar year, or "
            "number other regular steps 1, 2, 3, ..."
        )
    return int(number)


def _check_spacing(years: np.ndarray) -> None:
    """Refuse sorted `years` that repeat, that hold a likely typo, or that span too many steps."""
    if len(years) < 2:
        return
    jumps = np.diff(years)
    repeated = years[1:][jumps == 0]
    if len(repeated):
        raise CensusError(
            f"Duplicate years: {list_years(np.unique(repeated))}. Keep one row a year: correct the "
            "year, or sum or average its counts. For steps shorter than a year, number the rows "
            "1, 2, 3, ..."
        )
    # A long jump is a typo if it sets a few years apart by over twice the span of all the others,
    # as the jump from 199 does in 199, 1991, 1992, 1993.
    for position in np.flatnonzero(jumps > _TYPO_JUMP):
        before = years[: position + 1]
        after = years[position + 1 :]
        stray, others = sorted([before, after], key=len)  # the side with fewer years is the stray
        if len(stray) <= _MAX_STRAY_YEARS and jumps[position] > 2 * (others[-1] - others[0]):
            raise CensusError(
                f"The year {list_years(stray)} lies {jumps[position]:,} years from the others "
                f"({others[0]} to {others[-1]}) and looks like a typo. Correct it, or remove the "
                "row."
            )
    # A census gets a row for every year of its range, counted or not, so the range has a limit.
    if years[-1] - years[0] >= MAX_LENGTH:
        raise CensusError(
            f"The years run from {years[0]} to {years[-1]}, past the limit of {MAX_LENGTH:,} "
            "steps. Check them for a typo, or analyse a part of the series."
        )


def is_row_numbering(index: pd.Index) -> bool:
    """Return whether `index` is pandas' default 0, 1, 2, ..., perhaps shuffled."""
    return (
        index.name is None
        and index.dtype.kind == "i"
        and np.array_equal(np.sort(index), np.arange(len(index)))
    )


def looks_undated(index: pd.Index) -> bool:
    """Return whether `index` may be row numbers, even those left over after filtering a table."""
    return index.name is None and index.dtype.kind == "i" and not (index >= FIRST_YEAR).all()


def refuse_years_across(frame: pd.DataFrame) -> None:
    """Refuse a table whose columns are years and whose rows are not, since it needs transposing.

    The columns are years if at least three of their headers look like years, and at least a third.
    Sites may be numbered too, so there must not be more plain numbers than years among the headers.
    """
    headers = [str(label).strip() for label in frame.columns.get_level_values(-1).unique()]
    years = [year for year in map(_header_year, headers) if year is not None]
    plain_numbers = [header for header in headers if header.isdigit()]
    needed = max(_FEWEST_YEAR_HEADERS, len(headers) / 3, len(plain_numbers))
    if len(years) < needed or _holds_years(frame.index):
        return
    raise CensusError(
        f"The years seem to be the columns ({min(years)} to {max(years)}), with a row for each "
        "series. Give one row a year and one column a class or series: index the table by the "
        "series and pass its transpose, data.T, or read the file with read_census. If the rows are "
        "the years after all, name the index 'year'."
    )


def _header_year(label: str) -> int | None:
    """Return the calendar year in a label such as "X1990" or "1990/91", or None if it has none."""
    match = _YEAR_HEADER.fullmatch(label)
    if match and int(match[1]) in _HEADER_YEARS:
        return int(match[1])
    return None


def _holds_years(index: pd.Index) -> bool:
    """Return whether an index is one of time: by its type, or its name, or else its labels."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return True
    names = [name for name in index.names if name is not None]
    if names:
        return any(year_naming(name) >= YearNaming.TIME_WORD for name in names)
    return all(_header_year(str(label)) is not None for label in index)


def year_index(years: Any) -> pd.Index:
    """Return a copy of `years` as the index that every table by year has."""
    return pd.Index(np.array(years, dtype=np.int64), name="year")


def list_years(years: Iterable[int], most: int = 6) -> str:
    """Return years for a message, as in ``1941-1943, 1954``, with at `most` so many runs."""
    ordered = np.sort(np.fromiter(years, dtype=np.int64))
    run_starts = np.flatnonzero(np.diff(ordered) != 1) + 1
    runs = np.split(ordered, run_starts)
    words = []
    for run in runs[:most]:
        if len(run) == 1:
            words.append(f"{run[0]}")
        else:
            words.append(f"{run[0]}-{run[-1]}")
    text = ", ".join(words)
    unlisted = sum(len(run) for run in runs[most:])
    if unlisted:
        text += f" and {unlisted} more"
    return text
