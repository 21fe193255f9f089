"""Years as files spell them, and the names that their column goes by."""

from __future__ import annotations

import re
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from lifehistory_ts.census.reading import cells

FIRST_YEAR, LAST_YEAR = 1000, 2200

_YEAR_WORD = re.compile(
    "years?|yrs?|yyyy|date|season|winter|an|ann[ée]es?|jahr|jaar|a[ñn]o|anno|any|år|aar|ár|vuosi"
    "|rok|év|год|рік|年|年份|年度|연도|datum|dato|fecha|saison"
)
_STEP_WORD = re.compile("time|t|day|week|month|generation|step|period")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = r"(?:[ T]\d\d?:\d\d[\d:.]* ?(?:[AP]M|Z|UTC|[+-][\d:]+)?)?"
_SEASON = re.compile(r"(?:[^\W\d]+ )?(\d{4}) ?[-/–_] ?(\d{1,2}|\d{4})")
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?){_CLOCK}")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(rf"(?:(\d\d?)[-/.] ?(\d\d?)[-/.] ?|(\d\d?)[-/])(\d{{4}}){_CLOCK}")
_IN_WORDS = re.compile(
    r"(?:\d\d?(?:st|nd|rd|th|\.)?[- ])?([^\W\d]{3,9})\.?[- ](?:\d\d?(?:st|nd|rd|th)?,? )?(\d{4})"
)
_PREFIXED = re.compile(r"([^\W\d]+[ ._]?)(\d{4}.*)")


class Year(NamedTuple):
    value: int
    is_plain: bool = False  # written as a bare number, which a count could be too
    months: tuple[int, ...] = ()  # of a date: two where day and month could be either way round

    @property
    def is_calendar(self) -> bool:
        return FIRST_YEAR <= self.value <= LAST_YEAR


class Naming(IntEnum):
    """How plainly a column's name says that it holds the years."""

    NOT = 0
    STEP = 1  # "generation"
    PARTLY = 2  # "DeerYear", but also "young of the year"
    WHOLLY = 3


def naming(name: str) -> Naming:
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    if len(words) == 1 and _YEAR_WORD.fullmatch(words[0]):
        return Naming.WHOLLY
    if len(words) == 1 and _STEP_WORD.fullmatch(words[0]):
        return Naming.STEP
    if any(word.endswith("year") or _YEAR_WORD.fullmatch(word) for word in words):
        return Naming.PARTLY
    return Naming.NOT


@lru_cache(maxsize=2**14)
def year_of(cell: str) -> Year | None:
    """A whole number, the first year of a season, or the calendar year of a date."""
    text = cells.plain_digits(cell)
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        year, month, day = map(int, match.groups())
        return _dated(year, month) if 1 <= day <= 31 else None
    if re.fullmatch(r"1[,. '][5-9]\d\d|2[,. ']0\d\d", text):  # formatted as an amount
        return Year(int(text[0] + text[2:]), is_plain=True)
    for number in cells.readings(text):
        if number is not None:
            return Year(int(number), True) if number.is_integer() and abs(number) < 1e15 else None
    if match := _SEASON.fullmatch(text):
        year, end = int(match[1]), match[2]
        if str(year + 1).endswith(end):
            return Year(year)
        return _dated(year, int(end))
    if match := _YEAR_LAST.fullmatch(text):
        return _dated(int(match[4]), *(int(part) for part in match.groups()[:3] if part))
    if match := _IN_WORDS.fullmatch(text):
        word = match[1].casefold()
        if word[:3] in _MONTHS:
            return _dated(int(match[2]), _MONTHS.index(word[:3]) + 1)
        if text[0].isdigit() or word in ("spring", "summer", "autumn", "fall", "winter"):
            return Year(int(match[2]))
    return None


def _dated(year: int, *parts: int) -> Year | None:
    months = tuple(part for part in parts if 1 <= part <= 12)
    return Year(year, months=months) if months and FIRST_YEAR <= year <= LAST_YEAR else None


def is_year_run(column: Sequence[str]) -> bool:
    """Whether cells are years by their look alone: dates, seasons, or years that count on."""
    years = [year for cell in column if (year := year_of(cell)) and year.is_calendar]
    if len(years) < 2 or 2 * len(years) <= len(column):
        return False
    if not any(year.is_plain for year in years):
        return True
    steps = [abs(b.value - a.value) for a, b in pairwise(years) if a.value != b.value]
    return 2 * steps.count(1) > len(steps)


def header_years(header: Sequence[str]) -> dict[int, str]:
    """The year label at each position of a header that has years across it; else nothing."""
    by_prefix: dict[str, dict[int, str]] = {}
    for position, cell in enumerate(header):
        prefix, label = "", cell
        if year_of(cell) is None and (match := _PREFIXED.fullmatch(cell)):  # R writes X1990
            prefix, label = match[1].casefold(), match[2]
        if (year := year_of(label)) and year.is_calendar:
            by_prefix.setdefault(prefix, {})[position] = label
    labels = max(by_prefix.values(), key=len, default={})
    values = [year.value for label in labels.values() if (year := year_of(label))]
    in_order = len(values) > 2 and sorted(set(values)) in (values, values[::-1])
    ordered = sorted(set(values))
    dense = len(ordered) > 2 and ordered[-1] - ordered[0] < 2 * len(ordered)
    is_pair = len(values) == 2 and abs(values[0] - values[1]) == 1
    return labels if in_order or dense or is_pair else {}


def straddles_new_year(years: Sequence[Year]) -> bool:
    """Whether dates belong to winters, on both sides of 1 January."""
    dates = [set(year.months) for year in years if year.months]
    late, early = {10, 11, 12}, {1, 2, 3, 4}
    if not all(months & (late | early) for months in dates):
        return False
    return any(not months & early for months in dates) and any(not m & late for m in dates)
