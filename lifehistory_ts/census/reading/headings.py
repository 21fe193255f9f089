"""These functions find the years in a header that has a column for each year.

A *heading* is one cell of the header. It may have words round its year, as "X1974" and
"Pairs (1974)" have. The part that `year_of` reads is the *label*, and the rest is the *wording*.
Only headings with the same wording belong to one run of years.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.year_labels import is_calendar_year, year_of

# A heading with a year in it. "Pairs (1974/75)" gives the parts "Pairs (", "1974/75" and ")".
_YEAR_AMONG_WORDS = re.compile(
    r"(?P<before>.*?)"
    r"(?<!\d)(?P<label>(?:1\d|2[0-2])\d\d"  # the first number from 1000 to 2299,
    r"(?: ?[-/–_.] ?\d+)*)(?!\d)"  # with any numbers that are joined to it
    r"(?P<after>.*)"
)
# What follows the first year of a range: a short word, a sign or nothing, and then a digit, as in
# the " to 1994" of "1990 to 1994" and the " & 1991" of "1990 & 1991".
_RANGE_END = re.compile(r" ?(?:[^\W\d]{1,5}|[—&+])? ?\d")
# A season as R writes it in a column's name, such as the "1990.91" of "X1990.91".
_SEASON_FROM_R = re.compile(r"\d{4}\.(\d\d|\d{4})")
# A letter of any alphabet, such as "X" or "é", or an underscore.
_LETTER = re.compile(r"[^\W\d]")
# Anything but a letter, such as "(", "3" or a space.
_NOT_LETTER = re.compile(r"[\W\d_]")


def header_years(header: Sequence[str]) -> dict[int, str]:
    """Return the year label of each column, by position, if years run across a row of cells.

    The largest group of headings with the same wording is taken. The result is empty unless the
    years of that group follow each other as those of a header would.
    """
    labels_by_wording: dict[str, dict[int, str]] = {}
    for column, cell in enumerate(header):
        heading = _split_heading(cell)
        if heading is not None:
            wording, label = heading
            labels_by_wording.setdefault(wording, {})[column] = label
    labels = max(labels_by_wording.values(), key=len, default={})

    years = [year for year in map(year_of, labels.values()) if year is not None]
    values = [year.value for year in years]
    # Dates of visits may have several in a year.
    are_visits = len(years) > 2 and all(year.months for year in years) and values == sorted(values)
    # A spreadsheet's date format shows every year as a day in 1905 or 1909, so undo that too.
    values_as_typed = [max(year.typed_years, default=year.value) for year in years]
    if are_visits or _could_head_columns(values) or _could_head_columns(values_as_typed):
        return labels
    return {}


def _could_head_columns(years: list[int]) -> bool:
    """Return whether numbers follow each other as a header's years do, and counts seldom would."""
    if len(years) == 2:
        return abs(years[0] - years[1]) == 1
    distinct = sorted(set(years))
    if len(distinct) < 3:
        return False
    strictly_rise_or_fall = years in (distinct, distinct[::-1])
    fill_half_their_range = distinct[-1] - distinct[0] < 2 * len(distinct)
    return strictly_rise_or_fall or fill_half_their_range


@lru_cache(maxsize=cells.CACHED_CELLS)
def _split_heading(cell: str) -> tuple[str, str] | None:
    """Return a heading's wording and its label, or None if it names no single calendar year.

    The wording is only a key for comparing headings. It is "" for "1974", "x" for "X1974" and
    "+count" for "1974 count", where the plus sign stands for the year.
    """
    if year_of(cell):
        if is_calendar_year(cell):
            return "", cell
        return None

    match = _YEAR_AMONG_WORDS.fullmatch(cell)
    if match is None:
        return None
    before, label, after = match.group("before", "label", "after")
    if before and not _LETTER.search(before):
        return None  # such as ">1990", which is no wording
    if year_of(label + after):
        # What follows is part of the label, as a date's time of day is.
        label += after
        after = ""
    if before and _SEASON_FROM_R.fullmatch(label) and not year_of(label):
        label = label.replace(".", "/")
    if _RANGE_END.match(after) or not is_calendar_year(label):
        return None

    wording = cells.name_key(before)
    if after:
        # Numbers after the year, such as the day of the count, differ from one column to the next.
        wording += "+" + _NOT_LETTER.sub("", after).casefold()
    return wording, label
