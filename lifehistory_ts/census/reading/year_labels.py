"""Years as files spell them, and the names that their column goes by."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from enum import IntEnum
from functools import lru_cache
from itertools import pairwise, permutations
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
# ISO 8601 lets the end leave out the leading parts that it shares with the start.
_DATE_RANGE = re.compile(
    rf"(\d{{4}}-\d\d(?:-\d\d)?){_CLOCK} ?/ ?"
    rf"(?:((?:\d{{4}}-)?(?:\d\d-)?\d\d){_CLOCK}|\d\d:[\d:.Z+-]+)"
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(rf"(?:(\d\d?)[-/.] ?(\d\d?)[-/.] ?|(\d\d?)[-/])(\d{{4}}){_CLOCK}")
_IN_WORDS = re.compile(
    r"(?:\d\d?(?:st|nd|rd|th|\.)?[- ])?([^\W\d]{3,9})\.?[- ](?:\d\d?(?:st|nd|rd|th)?,? )?(\d{4})"
)
_SPAN = re.compile(r"\d{4} ?[-/–_] ?(\d{1,2}|\d{4})")
_AMONG_WORDS = re.compile(r"(.*?)(?<!\d)((?:1\d|2[0-2])\d\d(?: ?[-/–_.] ?\d+)*)(?!\d)(.*)")
_RANGE_END = re.compile(r" ?(?:[^\W\d]{1,5}|[—&+])? ?\d")  # what follows 1990 in "1990 to 1994"
# A year typed into a cell formatted as a date is taken for a number of days since one of these.
_DAY_ZERO = {1905: datetime.date(1899, 12, 30), 1909: datetime.date(1904, 1, 1)}


class Year(NamedTuple):
    value: int
    is_plain: bool = False  # written as a bare number, which a count could be too
    months: tuple[int, ...] = ()  # of a date: two where day and month could be either way round
    typed: tuple[int, ...] = ()  # the years that a spreadsheet would show as this date

    @property
    def is_calendar(self) -> bool:
        return FIRST_YEAR <= self.value <= LAST_YEAR


class Naming(IntEnum):
    """How plainly a column's name says that it holds the years."""

    NOT = 0
    STEP = 1  # "generation"
    PARTLY = 2  # "DeerYear", but also "young of the year"
    WHOLLY = 3


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


@lru_cache(maxsize=2**14)
def naming(name: str) -> Naming:
    words = words_of(name)
    if len(words) == 1 and _YEAR_WORD.fullmatch(words[0]):
        return Naming.WHOLLY
    if len(words) == 1 and _STEP_WORD.fullmatch(words[0]):
        return Naming.STEP
    if any(word.endswith("year") or _YEAR_WORD.fullmatch(word) for word in words):
        return Naming.PARTLY
    return Naming.NOT


@lru_cache(maxsize=2**14)
def year_of(cell: str) -> Year | None:
    """A whole number, the first year of a season or a range of dates, or the year of a date."""
    text = cells.plain_digits(cell)
    if match := _DATE_RANGE.fullmatch(text):
        return _year_of_range(match[1], match[2] or "")
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        year, month, day = map(int, match.groups())
        return _dated(year, month, days=[(month, day)]) if 1 <= day <= 31 else None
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
        parts = [int(part) for part in match.groups()[:3] if part]
        return _dated(int(match[4]), *parts, days=permutations(parts, 2))
    if match := _IN_WORDS.fullmatch(text):
        word = match[1].casefold()
        if word[:3] in _MONTHS:
            return _dated(int(match[2]), _MONTHS.index(word[:3]) + 1)
        if text[0].isdigit() or word in ("spring", "summer", "autumn", "fall", "winter"):
            return Year(int(match[2]))
    return None


def _year_of_range(first: str, last: str) -> Year | None:
    """None if it runs backwards, or for a year or more, and so belongs to no one census."""
    start = tuple(map(int, first.split("-")))
    end = tuple(map(int, (first[: max(len(first) - len(last), 0)] + last).split("-")))
    return _dated(*start[:2]) if start <= end < (start[0] + 1, *start[1:]) else None


def year_value(cell: str) -> float:
    """The year, or NaN."""
    return year.value if (year := year_of(cell)) else float("nan")


def _dated(year: int, *parts: int, days: Iterable[tuple[int, int]] = ()) -> Year | None:
    months = tuple(part for part in parts if 1 <= part <= 12)
    typed = set()
    for month, day in days if year in _DAY_ZERO else ():
        with suppress(ValueError):
            typed.add((datetime.date(year, month, day) - _DAY_ZERO[year]).days)
    is_date = months and FIRST_YEAR <= year <= LAST_YEAR
    return Year(year, months=months, typed=tuple(typed)) if is_date else None


def is_span(cell: str) -> bool:
    """Whether a label has the form 1999-2000, which a season and a longer period share."""
    return bool(_SPAN.fullmatch(cell))


def is_date(cell: str) -> bool:
    return bool((year := year_of(cell)) and year.months)


def are_ordered_years(column: Sequence[str]) -> bool:
    filled = [cell for cell in column if cell]
    values = [year.value for cell in filled if (year := year_of(cell)) and year.is_calendar]
    in_order = len(values) > 1 and sorted(values) in (values, values[::-1])
    return in_order and 2 * len(values) > len(filled)


def is_year_run(column: Sequence[str]) -> bool:
    """Whether cells are years by their look alone: dates, seasons, or years that count on."""
    years = [year for cell in column if (year := year_of(cell)) and year.is_calendar]
    if len(years) < 2 or 2 * len(years) <= len(column):
        return False
    if not any(year.is_plain for year in years):
        return True
    steps = [abs(b.value - a.value) for a, b in pairwise(years) if a.value != b.value]
    return 2 * steps.count(1) > len(steps)


@lru_cache(maxsize=2**14)
def _heading_year(cell: str) -> tuple[str, str] | None:
    """The words round the year in a column's name, and the year as `year_of` reads it."""
    if year := year_of(cell):
        return ("", cell) if year.is_calendar else None
    if not (match := _AMONG_WORDS.fullmatch(cell)):
        return None
    before, label, after = match.groups()
    if before and not re.search(r"[^\W\d]", before):
        return None
    if year_of(label + after):
        label, after = label + after, ""
    if before and re.fullmatch(r"\d{4}\.(\d\d|\d{4})", label) and not year_of(label):
        label = label.replace(".", "/")  # R writes the season 1990/91 as X1990.91
    if _RANGE_END.match(after) or not ((year := year_of(label)) and year.is_calendar):
        return None
    # Numbers after the year, such as the day of the count, differ from one column to the next.
    ending = "+" + re.sub(r"[\W\d_]", "", after) if after else ""
    return (cells.name_key(before) + ending.casefold()), label


def header_years(header: Sequence[str]) -> dict[int, str]:
    """The year label at each position of a header that has years across it; else nothing."""
    by_wording: dict[str, dict[int, str]] = {}
    for position, cell in enumerate(header):
        if heading := _heading_year(cell):
            by_wording.setdefault(heading[0], {})[position] = heading[1]
    labels = max(by_wording.values(), key=len, default={})
    years = [year for label in labels.values() if (year := year_of(label))]
    values = [year.value for year in years]
    are_visits = len(years) > 2 and all(year.months for year in years) and values == sorted(values)
    as_typed = [max(year.typed, default=year.value) for year in years]
    return labels if are_visits or _could_head(values) or _could_head(as_typed) else {}


def _could_head(values: list[int]) -> bool:
    ordered = sorted(set(values))
    in_order = len(values) > 2 and ordered in (values, values[::-1])
    dense = len(ordered) > 2 and ordered[-1] - ordered[0] < 2 * len(ordered)
    return in_order or dense or (len(values) == 2 and abs(values[0] - values[1]) == 1)


def straddles_new_year(years: Sequence[Year]) -> bool:
    """Whether dates belong to winters, on both sides of 1 January."""
    dates = [set(year.months) for year in years if year.months]
    late, early = {10, 11, 12}, {1, 2, 3, 4}
    if not all(months & (late | early) for months in dates):
        return False
    return any(not months & early for months in dates) and any(not m & late for m in dates)
