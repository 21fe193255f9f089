"""From a file's year labels to checked years."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from lifehistory_ts.census.reading.columns import Where, numbered
from lifehistory_ts.census.reading.year_labels import LAST_YEAR, Year, straddles_new_year, year_of
from lifehistory_ts.census.years import as_years
from lifehistory_ts.exceptions import CensusError

_HALF_CENTURY = 50
_DECADE = 10


def read_years(column: Sequence[str], where: Where, doubts: list[str]) -> np.ndarray:
    """The year of each label, which may repeat. Every label must be one that `year_of` reads."""
    labels, positions = numbered(column)
    return _distinct_years(labels, lambda at: where(column.index(labels[at])), doubts)[positions]


def _distinct_years(labels: Sequence[str], where: Where, doubts: list[str]) -> np.ndarray:
    named_years = [year for label in labels if (year := year_of(label))]
    named_years = _as_typed(labels, named_years, where, doubts)
    years = np.array([year.value for year in named_years], dtype=np.int64)
    distinct = np.unique(years)
    steps = np.diff(distinct)

    def refuse(year: int, problem: str) -> CensusError:
        at = int(np.argmax(years == year))
        return CensusError(f"{where(at)} holds {labels[at]!r}, {problem}")

    if (at := _first_range(labels, named_years)) is not None:
        raise CensusError(
            f"{where(at)} holds {labels[at]!r}, which could be a month or a range of years. Write "
            "a single year, a season such as 1974/75, or a whole date."
        )
    if len(steps) and distinct[0] > LAST_YEAR and np.median(steps) > 1:
        raise refuse(
            years[0],
            "which is not a year; it may be a spreadsheet's serial number for a date. Format the "
            "cells as dates and save again, or name another column in time=.",
        )
    short = distinct[(distinct >= 0) & (distinct < 100)]
    wraps = len(short) == len(distinct) and (steps > _HALF_CENTURY).any()
    if wraps or (len(short) and distinct[-1] > 1000 and steps.max() > 900):
        raise refuse(short[0], "a year without its century. Write every year in full.")
    try:
        as_years(distinct)
    except CensusError as error:
        farthest = distinct[np.argmax(np.abs(distinct - np.median(years)))]
        raise refuse(farthest, f"far from the other years. {error}") from None
    if straddles_new_year(named_years):
        doubts.append(
            "The dates fall on both sides of New Year, and each was given its calendar year, which "
            "can join or part the wrong winters. Add a column of seasons, and name it in time=."
        )
    return years


def _as_typed(
    labels: Sequence[str], years: list[Year], where: Where, doubts: list[str]
) -> list[Year]:
    """Undo a date format, under which a spreadsheet shows the year 1990 as 12 June 1905."""
    suspects = [at for at, year in enumerate(years) if year.typed]
    if len({years[at].value for at in suspects}) != 1:
        return years
    others = {year.value for year in years if not year.typed}
    usual_step = np.median(np.diff(sorted(others))) if len(others) > 1 else 0
    first = suspects[0]
    if any(abs(other - years[first].value) <= max(_DECADE, 2 * usual_step) for other in others):
        return years  # the census does go back that far
    problem = f"{where(first)} holds {labels[first]!r}, which looks like a year in a date format"
    pool = others.union(*(years[at].typed for at in suspects))
    mended = list(years)
    for at in suspects:
        fitting = [typed for typed in years[at].typed if {typed - 1, typed + 1} & pool]
        if len(fitting) != 1:
            raise CensusError(
                f"{problem}. Format the years as numbers, or give the year with "
                f"replace={{{labels[at]!r}: ...}}."
            )
        mended[at] = Year(fitting[0], is_plain=True)
    doubts.append(
        f"{problem}, and was read as {mended[first].value} (such labels: {len(suspects)}). Format "
        "the years as numbers."
    )
    return mended


def _first_range(labels: Sequence[str], years: Sequence[Year]) -> int | None:
    """The first label like 2001-05 that the other labels do not show to be a month."""
    ends = {
        at: int(label[:2] + match[1])
        for at, label in enumerate(labels)
        if (match := re.fullmatch(r"\d{4} ?[-/–_] ?(\d\d)", label)) and years[at].months
    }
    ranges = {at: end for at, end in ends.items() if end > years[at].value}
    among_dates = 2 * sum(bool(year.months) for year in years) > len(years)
    spans = sorted({(years[at].value, end) for at, end in ranges.items()})
    follow_on = len(ranges) == len(labels) and all(a[1] <= b[0] for a, b in pairwise(spans))
    doubtful = follow_on or not among_dates or any(year.is_plain for year in years)
    return next(iter(ranges), None) if doubtful else None
