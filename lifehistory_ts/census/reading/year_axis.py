"""These functions turn the year labels of a table into years, and check the years as a whole.

`year_labels.year_of` reads one label into a `ParsedYear`. Some mistakes show only beside the other
labels, such as a year without its century, and those are caught here. Throughout, `where` gives the
place in the file of the label at a position, and `doubts` gathers warnings for the caller.

A `ParsedYear` has the year as `value`. Its `months` are empty unless the label is a date, and
`is_bare_number` says that the label is a number alone, such as 1990.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from lifehistory_ts.census.reading.columns import Where, factorize
from lifehistory_ts.census.reading.year_labels import FIRST_YEAR, LAST_YEAR, ParsedYear, year_of
from lifehistory_ts.census.years import as_years
from lifehistory_ts.exceptions import CensusError

_DECADE = 10
_CENTURY = 100
# The months on either side of New Year in which a winter's count may be made.
_MONTHS_BEFORE_NEW_YEAR = {10, 11, 12}
_MONTHS_AFTER_NEW_YEAR = {1, 2, 3, 4}
# A year and two more digits. "2001-05" may be May 2001, or the years 2001 to 2005.
_MONTH_OR_RANGE = re.compile(r"(?P<century>\d\d)\d\d ?[-/–_] ?(?P<end>\d\d)")


def read_years(column: Sequence[str], where: Where, doubts: list[str]) -> np.ndarray:
    """Return the integer year of each label, and refuse labels that make no sense together.

    Labels may repeat. Every label must be one that `year_of` reads.
    """
    # Each distinct label is read once. `codes` has each cell's position in `labels`.
    labels, codes = factorize(column)

    def where_first(code: int) -> str:
        """Return the place in the file of the first cell that holds ``labels[code]``."""
        return where(column.index(labels[code]))

    # The test for None drops nothing and only narrows the type, so `parsed` lines up with `labels`.
    parsed = [year for year in map(year_of, labels) if year is not None]
    parsed = _undo_date_format(labels, parsed, where_first, doubts)
    _refuse_month_or_range(labels, parsed, where_first)
    years = np.array([year.value for year in parsed], dtype=np.int64)
    _refuse_implausible_years(labels, years, where_first)
    if _straddle_new_year(parsed):
        doubts.append(
            "The dates fall on both sides of New Year, and each was given its calendar year, which "
            "can join or part the wrong winters. Add a column of seasons, and name it in time=."
        )
    return years[codes]  # from one year for each distinct label to one for each cell


def _undo_date_format(
    labels: Sequence[str], years: list[ParsedYear], where: Where, doubts: list[str]
) -> list[ParsedYear]:
    """Return the years of the labels, with those that a date format has disguised put right.

    A spreadsheet shows the number 1990 in a date format as 12 June 1905, the 1990th day of its
    calendar. For such a date, `typed_years` holds the number that was typed, or two numbers if day
    and month could be either way round.
    """
    # 1. Disguised years all fall in one year, far from the rest of the census. That is 1905 or
    # 1909, according to the day from which the spreadsheet counts, and only dates in those years
    # have `typed_years`. With no suspect, or suspects in both years, nothing is changed.
    suspects = [position for position, year in enumerate(years) if year.typed_years]
    if len({years[position].value for position in suspects}) != 1:
        return years
    first = suspects[0]
    other_years = {year.value for year in years if not year.typed_years}
    if _is_near_census(years[first].value, other_years):
        return years  # the census is that old, so the dates are real

    # 2. Give each suspect the one typed year that is next to another year of the census. The whole
    # column may be disguised, so the neighbour may be another suspect's typed year.
    problem = f"{where(first)} holds {labels[first]!r}, which looks like a year in a date format"
    possible_years = set(other_years)
    for position in suspects:
        possible_years.update(years[position].typed_years)
    corrected = list(years)
    for position in suspects:
        with_neighbour = [
            year
            for year in years[position].typed_years
            if year - 1 in possible_years or year + 1 in possible_years
        ]
        if len(with_neighbour) != 1:
            raise CensusError(
                f"{problem}. Format the years as numbers, or give the year with "
                f"replace={{{labels[position]!r}: ...}}."
            )
        corrected[position] = ParsedYear(with_neighbour[0], is_bare_number=True)
    doubts.append(
        f"{problem}, and was read as {corrected[first].value} (such labels: {len(suspects)}). "
        "Format the years as numbers."
    )
    return corrected


def _is_near_census(year: int, census_years: set[int]) -> bool:
    """Return whether a year is within a decade, or two usual steps, of a year of the census."""
    reach: float = _DECADE
    if len(census_years) > 1:
        usual_step = float(np.median(np.diff(sorted(census_years))))
        reach = max(_DECADE, 2 * usual_step)
    return any(abs(other - year) <= reach for other in census_years)


def _refuse_month_or_range(
    labels: Sequence[str], years: Sequence[ParsedYear], where: Where
) -> None:
    """Refuse a label such as 2001-05, unless the other labels show that it is a month.

    `year_of` has read each such label as a month, but it could be the years 2001 to 2005.
    """
    # Find the first and last year of each label that could be a range, by the label's position.
    ranges: dict[int, tuple[int, int]] = {}
    for position, (label, year) in enumerate(zip(labels, years, strict=True)):
        match = _MONTH_OR_RANGE.fullmatch(label)
        # A season such as 2001-02 fits the pattern too, but has no months.
        if match and year.months:
            # The texts are joined: "20" and "05" give 2005. So 2008-05 can only be a month.
            last_year = int(match["century"] + match["end"])
            if last_year > year.value:
                ranges[position] = (year.value, last_year)
    if not ranges:
        return

    # Labels such as 2002-05 and 2005-08, with nothing else, are likelier to be successive periods.
    in_order = sorted(set(ranges.values()))
    never_overlap = all(end <= next_start for (_, end), (next_start, _) in pairwise(in_order))
    are_successive_periods = len(ranges) == len(labels) and never_overlap
    # A month is also implausible beside a plain year such as 2006, or where dates are not the rule.
    most_are_dates = sum(1 for year in years if year.months) > len(years) / 2
    has_bare_year = any(year.is_bare_number for year in years)
    if are_successive_periods or has_bare_year or not most_are_dates:
        first = min(ranges)  # the position of the first label in doubt
        raise CensusError(
            f"{where(first)} holds {labels[first]!r}, which could be a month or a range of years. "
            "Write a single year, a season such as 1974/75, or a whole date."
        )


def _refuse_implausible_years(labels: Sequence[str], years: np.ndarray, where: Where) -> None:
    """Refuse serial numbers of dates, years without a century, and a year far from the others.

    `years` holds the integer year of each label. Calendar years are those from `FIRST_YEAR` (1000)
    to `LAST_YEAR` (2200). Other integers may be *steps of time*, such as generations 1, 2, 3.
    """
    distinct = np.unique(years)
    steps = np.diff(distinct)

    def error_about(year: int, problem: str) -> CensusError:
        """Return an error that names the first label with this year."""
        position = int(np.argmax(years == year))
        return CensusError(f"{where(position)} holds {labels[position]!r}, {problem}")

    # Large numbers that mostly go up by 1 pass as steps of time. Others, such as 32996 and 33371,
    # are probably days in a spreadsheet's calendar.
    all_are_large = len(steps) > 0 and distinct[0] > LAST_YEAR
    if all_are_large and np.median(steps) > 1:
        raise error_about(
            years[0],
            "which is not a year; it may be a spreadsheet's serial number for a date. Format the "
            "cells as dates and save again, or name another column in time=.",
        )

    # Numbers below 100 pass as steps of time too, unless they jump as 98, 99, 00 do, or stand far
    # below calendar years as in 1998, 99, 2000.
    two_digit = distinct[(distinct >= 0) & (distinct < _CENTURY)]
    # Sorted, 98, 99, 00 are 0, 98, 99, with a gap of more than half a century.
    wrap_round = len(two_digit) == len(distinct) and (steps > _CENTURY / 2).any()
    # From below 100 to above 1000 is a gap of over 900, unless numbers lie between, as they do in a
    # long series of steps 1, 2, ..., 1500.
    among_full_years = (
        len(two_digit) > 0 and distinct[-1] > FIRST_YEAR and steps.max() > FIRST_YEAR - _CENTURY
    )
    if wrap_round or among_full_years:
        raise error_about(two_digit[0], "a year without its century. Write every year in full.")

    # `as_years`, the models' own check, refuses a few years that lie over a century from the rest,
    # and a range too long to hold. It catches slips such as 19911 but cannot name the cell, so the
    # year farthest from the median is blamed.
    try:
        as_years(distinct)
    except CensusError as error:
        farthest = distinct[np.argmax(np.abs(distinct - np.median(years)))]
        raise error_about(farthest, f"far from the other years. {error}") from None


def _straddle_new_year(years: Sequence[ParsedYear]) -> bool:
    """Return whether all dates could be in winter, with some surely on each side of 1 January."""
    has_date_before = False
    has_date_after = False
    for year in years:
        if not year.months:
            continue
        could_be_before = not _MONTHS_BEFORE_NEW_YEAR.isdisjoint(year.months)
        could_be_after = not _MONTHS_AFTER_NEW_YEAR.isdisjoint(year.months)
        if not could_be_before and not could_be_after:
            return False
        if not could_be_after:
            has_date_before = True
        if not could_be_before:
            has_date_after = True
    return has_date_before and has_date_after
