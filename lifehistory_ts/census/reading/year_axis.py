"""From a file's year labels to checked years."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from lifehistory_ts.census.reading.numbers import Where
from lifehistory_ts.census.reading.year_labels import LAST_YEAR, Year, straddles_new_year, year_of
from lifehistory_ts.census.years import as_years
from lifehistory_ts.exceptions import CensusError

_HALF_CENTURY = 50


def read_years(labels: Sequence[str], where: Where, doubts: list[str]) -> np.ndarray:
    """The year of each label, which may repeat. Every label must be one that `year_of` reads."""
    found = [year for label in labels if (year := year_of(label))]
    years = np.array([year.value for year in found], dtype=np.int64)
    distinct = np.unique(years)
    steps = np.diff(distinct)

    def refuse(year: int, problem: str) -> CensusError:
        at = int(np.argmax(years == year))
        return CensusError(f"{where(at)} holds {labels[at]!r}, {problem}")

    if (at := _first_range(labels, found)) is not None:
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
    if straddles_new_year(found):
        doubts.append(
            "The dates fall on both sides of New Year, and each was given its calendar year, which "
            "can join or part the wrong winters. Add a column of seasons, and name it in time=."
        )
    return years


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
