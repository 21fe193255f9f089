"""These functions recognise years as files spell them, and the names that a year column goes by.

A year label may be a whole number, a season such as 1974/75, a date or a range of dates. Any whole
number is accepted, since a census may count generations 1, 2, 3, ... A *calendar* year is one from
`FIRST_YEAR` to `LAST_YEAR`. In the patterns, ``[^\\W\\d]`` means a letter of any alphabet (or "_").
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable, Sequence
from enum import IntEnum
from functools import lru_cache
from itertools import pairwise, permutations
from typing import NamedTuple

from lifehistory_ts.census.reading import cells

FIRST_YEAR = 1000
LAST_YEAR = 2200

# A word for "year", "date" or "season" in one of many languages, such as "yr", "jahr" or "année".
_YEAR_WORD = re.compile(
    "years?|yrs?|yyyy|date|season|winter|an|ann[ée]es?|jahr|jaar|a[ñn]o|anno|any|år|aar|ár|vuosi"
    "|rok|év|год|рік|年|年份|年度|연도|datum|dato|fecha|saison"
)
# A word for some other step of time, such as "generation".
_STEP_WORD = re.compile("time|t|day|week|month|generation|step|period")
# The point between a small letter and a capital, as between the words of "DeerYear".
_CAMEL_CASE_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])")
# A run of letters or a run of digits: "count_2001" has "count" and "2001".
_WORD_OR_NUMBER = re.compile(r"[^\W\d_]+|\d+")

# A time of day that may follow a date: " 9:30", " 9:30 AM" or "T09:30:00+01:00".
_OPTIONAL_TIME = r"(?:[ T]\d\d?:\d\d[\d:.]* ?(?:[AP]M|Z|UTC|[+-][\d:]+)?)?"
# A range of dates in ISO 8601, such as "2001-05-01/2001-05-31". The end may leave out the leading
# parts that it shares with the start, as in "2011-06-10/14" and "2011-06-10T09:00/11:30".
_DATE_RANGE = re.compile(
    rf"(?P<start>\d{{4}}-\d\d(?:-\d\d)?){_OPTIONAL_TIME}"
    r" ?/ ?"
    rf"(?:(?P<end>(?:\d{{4}}-)?(?:\d\d-)?\d\d){_OPTIONAL_TIME}"  # either a date or its last parts,
    r"|\d\d:[\d:.Z+-]+)"  # or only a time on the same day
)
# A date with the year first: "1990-05-31" or "1990/5/31 09:30".
_YEAR_FIRST_DATE = re.compile(
    rf"(?P<year>\d{{4}})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_OPTIONAL_TIME}"
)
# A date without separators: "19900531".
_COMPACT_DATE = re.compile(r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)")
# A year from 1500 to 2099 that was formatted with a mark for thousands: "1,990" or "2 005".
_YEAR_AS_AMOUNT = re.compile(r"1[,. '][5-9]\d\d|2[,. ']0\d\d")
# A season, perhaps after one word: "1974/75", "1974-1975" or "Winter 1974/5". The month "1974-05"
# has the same form.
_SEASON_OR_MONTH = re.compile(r"(?:[^\W\d]+ )?(?P<year>\d{4}) ?[-/–_] ?(?P<end>\d{1,2}|\d{4})")
# A date with the year last.
_YEAR_LAST_DATE = re.compile(
    r"(?:(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?"  # "31.05.1990" or "5/31/1990",
    r"|(?P<month>\d\d?)[-/])"  # or a month alone: "05/1990"
    rf"(?P<year>\d{{4}}){_OPTIONAL_TIME}"
)
# A date with a word in it: "31st May 1990", "May 31, 1990", "Sept. 1990" or "spring 1990".
_DATE_IN_WORDS = re.compile(
    r"(?:\d\d?(?:st|nd|rd|th|\.)?[- ])?"  # perhaps a day before the word
    r"(?P<word>[^\W\d]{3,9})\.?[- ]"
    r"(?:\d\d?(?:st|nd|rd|th)?,? )?"  # perhaps a day after the word
    r"(?P<year>\d{4})"
)
# A year joined to a second number: "1999-2000", "1999/00" or "1990-94".
_SPAN = re.compile(r"\d{4} ?[-/–_] ?(\d{1,2}|\d{4})")

_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# The middle month of each season in the north. In the south, all move by the same six months.
_MIDDLE_OF_SEASON = {"spring": 4, "summer": 7, "autumn": 10, "fall": 10, "winter": 1}
# A spreadsheet stores a date as the number of days since a day zero, of which there are two in use.
# A year typed into a cell with a date format is therefore shown as a day in 1905 or in 1909: 1990
# becomes 12 June 1905. This gives the day zero behind each of those years.
_DAY_ZERO = {1905: datetime.date(1899, 12, 30), 1909: datetime.date(1904, 1, 1)}


class ParsedYear(NamedTuple):
    """The year that a label stands for, with what else the label showed."""

    value: int
    is_bare_number: bool = False  # written as a number alone, which could be a count too
    # The month, if the label is a date. There are two if day and month could be either way round.
    months: tuple[int, ...] = ()
    # For a date in 1905 or 1909, the numbers that a spreadsheet's date format shows as that date.
    typed_years: tuple[int, ...] = ()

    @property
    def is_calendar(self) -> bool:
        return FIRST_YEAR <= self.value <= LAST_YEAR


class Naming(IntEnum):
    """How plainly a column's name says that it holds the years. Only `NOT` is false."""

    NOT = 0
    STEP = 1  # another step of time, such as "generation"
    PARTLY = 2  # a word for year among others: "DeerYear", but also "young of the year"
    WHOLLY = 3  # a word for year and nothing else


def words_of(name: str) -> list[str]:
    """Return a name's words and numbers in lower case: "deer", "year" and "2" for "DeerYear_2"."""
    spaced = _CAMEL_CASE_BREAK.sub(" ", name)
    return _WORD_OR_NUMBER.findall(spaced.casefold())


@lru_cache(maxsize=cells.CACHED_CELLS)
def naming(name: str) -> Naming:
    """Return how plainly a column's name says that the column holds the years."""
    words = words_of(name)
    if len(words) == 1 and _YEAR_WORD.fullmatch(words[0]):
        return Naming.WHOLLY
    if len(words) == 1 and _STEP_WORD.fullmatch(words[0]):
        return Naming.STEP
    if any(word.endswith("year") or _YEAR_WORD.fullmatch(word) for word in words):
        return Naming.PARTLY
    return Naming.NOT


@lru_cache(maxsize=cells.CACHED_CELLS)
def year_of(cell: str) -> ParsedYear | None:
    """Return the year that a cell stands for, or None if it stands for none.

    That year is a whole number itself, the first year of a season or of a range of dates, or the
    year of a date. The first form that fits the cell decides.
    """
    # Footnote marks are dropped and digits become ASCII, so "1990*" is read as "1990".
    text = cells.plain_digits(cell)

    # These three forms come before numbers, since 19900531 and 1.990 are numbers too.
    match = _DATE_RANGE.fullmatch(text)
    if match:
        # The end is None if the range ends with only a time on the same day.
        return _year_of_date_range(match["start"], match["end"] or "")
    match = _YEAR_FIRST_DATE.fullmatch(text) or _COMPACT_DATE.fullmatch(text)
    if match:
        return _year_of_year_first_date(match)
    if _YEAR_AS_AMOUNT.fullmatch(text):
        without_mark = text[0] + text[2:]  # "1,990" becomes "1990"
        return ParsedYear(int(without_mark), is_bare_number=True)

    # A number is read with a decimal point if possible, and otherwise with a decimal comma, as
    # "1990,0" is. Each of the two readings is None if the text is no number under that mark.
    number, number_with_comma = cells.readings(text)
    if number is None:
        number = number_with_comma
    if number is not None:
        # Beyond the limit, a float may not hold the integer that was written.
        if number.is_integer() and abs(number) < cells.EXACT_INTEGER_LIMIT:
            return ParsedYear(int(number), is_bare_number=True)
        return None

    # The other forms are never numbers: "1974/75", then "31.05.1990", then "31 May 1990".
    match = _SEASON_OR_MONTH.fullmatch(text)
    if match:
        return _year_of_season_or_month(match)
    match = _YEAR_LAST_DATE.fullmatch(text)
    if match:
        return _year_of_year_last_date(match)
    match = _DATE_IN_WORDS.fullmatch(text)
    if match:
        return _year_of_date_in_words(match)
    return None


def _year_of_date_range(start_text: str, end_text: str) -> ParsedYear | None:
    """Return the year in which a range of dates starts.

    A range that runs backwards, or for a year or more, belongs to no one census and gives None.
    """
    # Complete the end from the start: after "2011-06-10", the end "14" is "2011-06-14".
    omitted_length = max(len(start_text) - len(end_text), 0)
    full_end_text = start_text[:omitted_length] + end_text
    # Each date is a list [year, month] or [year, month, day], and lists compare in that order.
    start = [int(part) for part in start_text.split("-")]
    end = [int(part) for part in full_end_text.split("-")]
    a_year_later = [start[0] + 1, *start[1:]]
    if start <= end < a_year_later:
        return _year_of_date(start[0], possible_months=[start[1]])
    return None


def _year_of_year_first_date(match: re.Match[str]) -> ParsedYear | None:
    month = int(match["month"])
    day = int(match["day"])
    if not 1 <= day <= 31:
        return None
    return _year_of_date(int(match["year"]), possible_months=[month], possible_days=[(month, day)])


def _year_of_season_or_month(match: re.Match[str]) -> ParsedYear | None:
    """Return the year of a season, whose second number ends the next year, or else of a month."""
    year = int(match["year"])
    if str(year + 1).endswith(match["end"]):
        return ParsedYear(year)
    return _year_of_date(year, possible_months=[int(match["end"])])


def _year_of_year_last_date(match: re.Match[str]) -> ParsedYear | None:
    """Return the year of a date such as 3/5/1990, in which either number could be the month."""
    numbers = [int(part) for part in match.group("first", "second", "month") if part]
    either_way_round = permutations(numbers, 2)
    return _year_of_date(
        int(match["year"]), possible_months=numbers, possible_days=either_way_round
    )


def _year_of_date_in_words(match: re.Match[str]) -> ParsedYear | None:
    year = int(match["year"])
    word = match["word"].casefold()
    if word[:3] in _MONTH_NAMES:
        return _year_of_date(year, possible_months=[_MONTH_NAMES.index(word[:3]) + 1])
    # After a day, as in "3 mai 1990", the word is taken for a month in another language.
    starts_with_day = match.string[0].isdigit()
    if starts_with_day or word in _MIDDLE_OF_SEASON:
        return ParsedYear(year)
    return None


def _year_of_date(
    year: int, *, possible_months: Iterable[int], possible_days: Iterable[tuple[int, int]] = ()
) -> ParsedYear | None:
    """Return the year of a date, or None if it has no real month or no calendar year.

    `possible_months` are the numbers in the label that could be its month, and `possible_days` are
    the pairs (month, day) that the label could mean.
    """
    months = tuple(month for month in possible_months if 1 <= month <= 12)
    if not months or not FIRST_YEAR <= year <= LAST_YEAR:
        return None
    typed_years = set()
    if year in _DAY_ZERO:
        for month, day in possible_days:
            try:
                date = datetime.date(year, month, day)
            except ValueError:
                continue  # there is no such day
            typed_years.add((date - _DAY_ZERO[year]).days)
    return ParsedYear(year, months=months, typed_years=tuple(typed_years))


def year_value(cell: str) -> float:
    """Return the year that a cell stands for as a number, or NaN."""
    year = year_of(cell)
    if year is None:
        return float("nan")
    return year.value


def is_calendar_year(cell: str) -> bool:
    """Return whether a cell stands for a year from `FIRST_YEAR` to `LAST_YEAR`."""
    year = year_of(cell)
    return year is not None and year.is_calendar


def is_span(cell: str) -> bool:
    """Return whether a label has the form 1999-2000, which a season and a longer period share."""
    return bool(_SPAN.fullmatch(cell))


def is_date(cell: str) -> bool:
    """Return whether a label names a month as well as a year."""
    year = year_of(cell)
    return year is not None and bool(year.months)


def possible_months(labels: Sequence[str], *, are_numbered: bool) -> list[list[int]]:
    """Return each reading of a column's labels as months from 1 to 12, with 0 for no month.

    A label is a date, or the name of a month or a season. If they `are_numbered`, it may also be a
    month's number. There are two readings if no label shows whether 3/5/1990 is in March or May.
    """
    month_first = []
    day_first = []
    could_be_month_first = True
    could_be_day_first = True
    for label in labels:
        # These are in the order written: (3, 5) for 3/5/1990, but (5,) for 31/5/1990.
        months = _months_of(label, is_numbered=are_numbered)
        month_first.append(months[0])
        day_first.append(months[-1])
        date = _YEAR_LAST_DATE.fullmatch(label)
        # "first" is None for a month alone, such as 05/1990. A number above 12 rules one order out
        # for the whole column.
        if date and date["first"]:
            could_be_month_first &= int(date["first"]) <= 12
            could_be_day_first &= int(date["second"]) <= 12
    if month_first == day_first:
        return [day_first]  # no label has two possible months
    if could_be_day_first and not could_be_month_first:
        return [day_first]
    if could_be_month_first and not could_be_day_first:
        return [month_first]
    return [day_first, month_first]  # neither order is ruled out, or both are


def _months_of(label: str, *, is_numbered: bool) -> tuple[int, ...]:
    """Return the months that a label could mean, or (0,). A season stands for its middle month."""
    year = year_of(label)
    if year is not None and year.months and not year.typed_years:
        return year.months
    if is_numbered and year is not None and 1 <= year.value <= 12:
        return (year.value,)
    for word in words_of(label):
        if word in _MIDDLE_OF_SEASON:
            return (_MIDDLE_OF_SEASON[word],)
        if word[:3] in _MONTH_NAMES:
            return (_MONTH_NAMES.index(word[:3]) + 1,)
    return (0,)


def _calendar_years(column: Iterable[str]) -> list[ParsedYear]:
    """Return the years of those cells that stand for a calendar year."""
    years = map(year_of, column)
    return [year for year in years if year is not None and year.is_calendar]


def are_ordered_years(column: Sequence[str]) -> bool:
    """Return whether most filled cells are calendar years, which never rise or never fall."""
    filled = [cell for cell in column if cell]
    years = [year.value for year in _calendar_years(filled)]
    if len(years) < 2 or len(years) <= len(filled) / 2:
        return False
    return years in (sorted(years), sorted(years, reverse=True))


def is_year_run(column: Sequence[str]) -> bool:
    """Return whether cells are years by their look alone, whatever their column is named.

    Most cells must be calendar years. Dates and seasons then need no more. Bare numbers could be
    counts near 2000, so most of the changes between them must be by exactly 1.
    """
    years = _calendar_years(column)
    if len(years) < 2 or len(years) <= len(column) / 2:
        return False
    if not any(year.is_bare_number for year in years):
        return True
    steps = [abs(later.value - earlier.value) for earlier, later in pairwise(years)]
    changes = [step for step in steps if step != 0]
    return changes.count(1) > len(changes) / 2
