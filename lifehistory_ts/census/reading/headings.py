"""These functions find the years in a header that has a column for each year.

A *heading* is one cell of the header. It may have words round its year, as "X1974" and
"Pairs (1974)" have. The part that `year_of` reads is the *label*, and the rest is the *wording*.
Only headings with the same wording belong to one run of years.

`year_of(text)` reads any whole number ("12", "1974"), a season ("1974/75") or a date, and gives
None for other text. A *calendar* year is one from 1000 to 2200, so `is_calendar_year` accepts
"1974" and "1974/75", but not "12".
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

    For ["site", "X1990", "X1991"] the result is {1: "1990", 2: "1991"}.
    """
    labels_by_wording: dict[str, dict[int, str]] = {}
    for column, cell in enumerate(header):
        heading = _split_heading(cell)
        if heading is not None:
            wording, label = heading
            labels_by_wording.setdefault(wording, {})[column] = label
    labels = max(labels_by_wording.values(), key=len, default={})

    # Every label can be read, so the test for None drops nothing and only narrows the type.
    years = [year for year in map(year_of, labels.values()) if year is not None]
    values = [year.value for year in years]
    # Dates of visits may have several in a year, so their years need only never fall. `year.months`
    # is empty unless the label is a date.
    are_visits = len(years) > 2 and all(year.months for year in years) and values == sorted(values)
    # A spreadsheet's date format shows the number 1990 as 12 June 1905. For such a date,
    # `typed_years` has the number that was typed, or two if day and month could be either way
    # round; one is enough for this rough test. For other labels it is empty.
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
    # 1. The whole cell may be a label. A number such as "12" is read, but is no calendar year.
    if year_of(cell):
        if is_calendar_year(cell):
            return "", cell
        return None

    # 2. Otherwise cut the cell into the label and the text on each side of it.
    match = _YEAR_AMONG_WORDS.fullmatch(cell)
    if match is None:
        return None
    before, label, after = match.group("before", "label", "after")
    if before and not _LETTER.search(before):
        return None  # signs alone, as in ">1990", are no wording

    # 3. Mend the label. In "Count 1990-05-31 09:30", the time of day is part of it.
    if year_of(label + after):
        label += after
        after = ""
    # R turns the name "1990/91" into "X1990.91", so the slash is put back. Without a prefix,
    # "1990.91" is just a decimal number, and "X1990.00" is read as 1990 already.
    if before and _SEASON_FROM_R.fullmatch(label) and not year_of(label):
        label = label.replace(".", "/")
    if _RANGE_END.match(after):
        return None  # "1990 to 1994" names several years
    if not is_calendar_year(label):
        return None  # such as "1990-1994", which is no season, or the "2250" of "Plot 2250"

    # 4. Make the key. `name_key` drops letter case, spaces and underscores.
    wording = cells.name_key(before)
    if after:
        # Numbers after the year, such as the day of the count, differ from one column to the next.
        wording += "+" + _NOT_LETTER.sub("", after).casefold()
    return wording, label
