"""The year axis: whatever labels the rows becomes whole numbers."""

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

FIRST_YEAR = 1000
_TYPO_JUMP = 100
_MAX_STRAY_YEARS = 3
_CALENDAR = range(1500, 2201)
_YEAR_HEADER = re.compile(r"\D*(\d{4})(\.0|[-/–_.]\d.*)?")  # 1990, X1990, 1990/91, 1990-06-01
_ISO_DATE = re.compile(r"(\d{4})-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])([T ][\d:.]+)?")


def as_years(labels: Any) -> np.ndarray:
    """Distinct integer years, in the order given, from integers, periods or dates."""
    labels = as_pandas(labels)
    if isinstance(labels, pd.MultiIndex) or np.ndim(labels) != 1:
        raise CensusError(
            "The years must be one label for each row. Index the counts by year alone, or give "
            "the years in time=."
        )
    index = pd.Index(labels)
    if index.hasnans:
        row = int(np.argmax(index.isna())) + 1
        raise CensusError(f"Row {row} has no year. Fill the year in, or remove the row.")
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        years = np.array(index.year, dtype=np.int64)
    elif index.dtype.kind in "iu":
        years = np.array(index, dtype=np.int64)
    else:
        years = np.array([_as_year(label) for label in index], dtype=np.int64)
    _check_spacing(np.sort(years))
    return years


def one_year(name: str, label: Any) -> int:
    """The year that the argument `name` means: a number, a period, a date or an ISO date's text."""
    label = as_pandas(label)
    try:
        return int(as_years([label])[0])
    except CensusError:
        raise CensusError(
            f"{name}={label!r} is not a year. Give a whole calendar year, such as {name}=2018."
        ) from None


def _as_year(label: Any) -> int:
    if isinstance(label, datetime.date | pd.Period):
        return int(label.year)
    if isinstance(label, str) and (date := _ISO_DATE.fullmatch(label.strip())):
        return int(date[1])
    try:
        number = float(label)
    except (TypeError, ValueError):
        raise CensusError(
            f"{label!r} is not a year. Index the counts by whole years, periods or dates, or give "
            "the years in time=."
        ) from None
    if not number.is_integer() or abs(number) > 2**53:
        raise CensusError(
            f"The year {label} is not a whole number. Give each census its calendar year, or "
            "number other regular steps 1, 2, 3, ..."
        )
    return int(number)


def _check_spacing(years: np.ndarray) -> None:
    if len(years) < 2:
        return
    jumps = np.diff(years)
    if not jumps.all():
        raise CensusError(
            f"Duplicate years: {list_years(np.unique(years[1:][jumps == 0]))}. Keep one row a "
            "year: correct the year, or sum or average its counts. For steps shorter than a year, "
            "number the rows 1, 2, 3, ..."
        )
    for at in np.flatnonzero(jumps > _TYPO_JUMP):
        stray, rest = sorted((years[: at + 1], years[at + 1 :]), key=len)
        if len(stray) <= _MAX_STRAY_YEARS and jumps[at] > 2 * (rest[-1] - rest[0]):
            raise CensusError(
                f"The year {list_years(stray)} lies {jumps[at]:,} years from the others "
                f"({rest[0]} to {rest[-1]}) and looks like a typo. Correct it, or remove the row."
            )
    if years[-1] - years[0] >= MAX_LENGTH:
        raise CensusError(
            f"The years run from {years[0]} to {years[-1]}, past the limit of {MAX_LENGTH:,} "
            "steps. Check them for a typo, or analyse a part of the series."
        )


def is_row_numbering(index: pd.Index) -> bool:
    """Whether `index` is the 0, 1, 2, ... that pandas supplies when nobody gave years."""
    return (
        index.name is None
        and index.dtype.kind == "i"
        and np.array_equal(np.sort(index), np.arange(len(index)))
    )


def looks_undated(index: pd.Index) -> bool:
    """Whether `index` may be row numbers, perhaps those left over after filtering a table."""
    return index.name is None and index.dtype.kind == "i" and not (index >= FIRST_YEAR).all()


def refuse_years_across(frame: pd.DataFrame) -> None:
    """Raise if the columns are years and the rows are not: a fit would run along the series."""
    labels = [str(label).strip() for label in frame.columns.get_level_values(-1).unique()]
    years = [year for label in labels if (year := _header_year(label))]
    numbered = sum(label.isdigit() for label in labels)
    if len(years) < max(3, numbered, len(labels) / 3) or _holds_years(frame.index):
        return
    raise CensusError(
        f"The years seem to be the columns ({min(years)} to {max(years)}), with a row for each "
        "series. Give one row a year and one column a class or series: index the table by the "
        "series and pass its transpose, data.T, or read the file with read_census. If the rows are "
        "the years after all, name the index 'year'."
    )


def _header_year(label: str) -> int | None:
    match = _YEAR_HEADER.fullmatch(label)
    return int(match[1]) if match and int(match[1]) in _CALENDAR else None


def _holds_years(index: pd.Index) -> bool:
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return True
    if names := [name for name in index.names if name is not None]:
        return any(year_naming(name) >= YearNaming.TIME_WORD for name in names)
    return all(_header_year(str(label)) for label in index)


def year_index(years: Any) -> pd.Index:
    return pd.Index(np.array(years, dtype=np.int64), name="year")


def list_years(years: Iterable[int], most: int = 6) -> str:
    """Years for a message, with runs shortened: ``1941-1943, 1954``."""
    ordered = np.sort(np.fromiter(years, dtype=np.int64))
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) != 1) + 1)
    words = [f"{run[0]}" if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs[:most]]
    more = sum(len(run) for run in runs[most:])
    return ", ".join(words) + (f" and {more} more" if more else "")
