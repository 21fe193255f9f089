"""These functions tell what one cell of a file says: nothing, a number or text.

Every cell is held as a string, even a workbook's number. Until the file's decimal mark is known, a
cell such as 1,234 has two readings: 1234 under a decimal point and 1.234 under a decimal comma.
"""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache
from typing import Any, NamedTuple

from pandas.api.types import is_list_like

FOOTNOTE_MARKS = "*†‡"
# A float holds every whole number below this size exactly.
EXACT_INTEGER_LIMIT = 1e15
# The number of distinct cells for which a cached function remembers its answer.
CACHED_CELLS = 2**14
_MOST_CHARACTERS_SHOWN = 80

# A whole cell that means "not counted".
_MISSING = re.compile(
    r"|n/?a( yet)?|n\.a\.|#n/a|<na>"  # an empty cell, NA, n/a, "NA yet", n.a., #N/A, <NA>
    r"|nan|null|\\n|nd|n\.d\."  # NaN, NULL, the \N of databases, ND, n.d.
    r"|-+|[–—…]|\?+|\.+"  # only dashes, question marks or dots
    r"|missing|no data|not counted|not available",
    re.IGNORECASE,
)
# The start of a cell that holds a number, perhaps with something before or after it.
_NEARLY_NUMBER = re.compile(
    r"(?:\W*"  # either punctuation alone, as in ">50",
    r"|(?:c|ca|circa|about|approx|est)\W*)"  # or a word of doubt, as in "c. 200";
    r"\d(?!\d?:\d)",  # then a digit that does not begin a time of day, such as 9:30 or 12:15
    re.IGNORECASE,
)
# Spaces and underscores, such as those in "Snow days" and "snow_days".
_SPACING = re.compile(r"[\s_]+")

# This table for `str.translate` gives the ASCII form of the full-width signs and digits
# (＋，－．／０ to ９), the minus sign and the curly apostrophe. Unicode's NFKC would do the same,
# but would also turn the footnote in 120¹ into 1201.
_FULL_WIDTH_OFFSET = 0xFEE0
_ASCII_FORMS = {code: code - _FULL_WIDTH_OFFSET for code in range(ord("＋"), ord("９") + 1)}
_ASCII_FORMS[ord("−")] = ord("-")
_ASCII_FORMS[ord("’")] = ord("'")
# This table deletes the zero-width characters and the marks of writing direction.
_INVISIBLE = str.maketrans("", "", "\u200b\u200e\u200f\u2060\ufeff")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number with the given decimal mark and thousands mark.

    A space or an apostrophe may separate thousands too, but one number must keep to one separator,
    which the group ``gap`` captures. The examples below are for a decimal point.
    """
    # This is an f-string, so {{3}} becomes the pattern's {3}. VERBOSE ignores spaces except within
    # [...], and ASCII keeps \d to the digits 0 to 9.
    return re.compile(
        rf"""
        [+-]?
        (?:
            (?:
                \d+                                           # 1234567
                | [1-9]\d{{0,2}} (?P<gap>[{thousands} '])\d{{3}}  # 1,234 or 1 234 or 1'234,
                  (?:(?P=gap)\d{{3}})*                        # and further groups: 1,234,567
            )
            (?:[{decimal}]\d*)?                               # any decimals: 12.5 or 12.
            | [{decimal}]\d+                                  # or decimals alone: .5
        )
        (?:[eE][+-]?\d+)?                                     # any exponent: 1.2E+03
        """,
        re.ASCII | re.VERBOSE,
    )


_NUMBER_WITH_POINT = _number_pattern(decimal=".", thousands=",")
_NUMBER_WITH_COMMA = _number_pattern(decimal=",", thousands=".")


class StoredNumber(str):
    """The cell for a number that was never text, such as a workbook's.

    The point in a stored number is a decimal point, whatever mark the rest of the file uses. The
    stored 1.234 is unequal to the text "1.234", which may mean 1234, so that sets and caches never
    take the two for one cell.
    """

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StoredNumber) and str(self) == str(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


class Readings(NamedTuple):
    """A cell's value under each decimal mark."""

    point: float | None  # None if the cell is no number when "." is the decimal mark
    comma: float | None  # None if the cell is no number when "," is the decimal mark


def clean(text: str) -> str:
    """Return the text trimmed, with single ordinary spaces and with accents in one Unicode form."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return " ".join(text.split())


def from_value(value: object) -> str:
    """Return the cell that stands for a Python value: "12" for 12.0, and "" for None."""
    if isinstance(value, float):
        if value.is_integer() and abs(value) < EXACT_INTEGER_LIMIT:
            return str(int(value))
        return StoredNumber(float(value))
    if value is None:
        return ""
    return clean(str(value))


def as_list(value: Any) -> list[Any]:
    """Return a list for an argument that may be None, one name or several names."""
    if value is None:
        return []
    if is_list_like(value):
        return list(value)
    return [value]


def name_key(name: object) -> str:
    """Return the form in which names are compared, without case, spaces or underscores."""
    return _SPACING.sub("", from_value(name)).casefold()


def plain_digits(cell: str) -> str:
    """Return the cell with ASCII digits and signs, and without footnote marks at the end."""
    if not cell.isascii():
        cell = cell.translate(_ASCII_FORMS)
    return cell.rstrip(FOOTNOTE_MARKS + " ")


def shown(cell: str) -> str:
    """Return the cell in quotation marks for a message, cut short if it is very long."""
    if len(cell) <= _MOST_CHARACTERS_SHOWN:
        return repr(cell)
    return f"{cell[:_MOST_CHARACTERS_SHOWN]!r}... ({len(cell):,} characters)"


def is_formula(cell: str) -> bool:
    """Return whether the cell is a formula such as "=A1", which a line of "=====" is not."""
    return cell.startswith("=") and bool(cell.strip("="))


def is_missing(cell: str) -> bool:
    """Return whether the cell is empty or says "not counted" in one of the usual ways."""
    # Most cells begin with a digit, and need not be tried against the pattern.
    return not cell[:1].isdigit() and bool(_MISSING.fullmatch(cell))


def readings(cell: str) -> Readings:
    """Return the cell's value under a decimal point and under a decimal comma."""
    if isinstance(cell, StoredNumber):
        return Readings(float(cell), float(cell))
    return _text_readings(cell)


@lru_cache(maxsize=CACHED_CELLS)
def _text_readings(cell: str) -> Readings:
    """Return the two readings of a cell that was written as text."""
    text = plain_digits(cell)
    # The commonest forms, 12 and 12.5, are read without the slower patterns.
    integer_part, point, decimals = text.partition(".")
    if text.isascii() and integer_part.isdigit():
        if not point:
            return Readings(float(text), float(text))
        # Before exactly three digits, as in 1.234, the point could separate thousands.
        if decimals.isdigit() and len(decimals) != 3:
            return Readings(float(text), None)
    return Readings(_read_number(text, _NUMBER_WITH_POINT), _read_number(text, _NUMBER_WITH_COMMA))


def _read_number(text: str, pattern: re.Pattern[str]) -> float | None:
    """Return the value of the text, or None if it does not fit a pattern of `_number_pattern`."""
    match = pattern.fullmatch(text)
    if match is None:
        return None
    thousands_separator = match["gap"]
    if thousands_separator:
        text = text.replace(thousands_separator, "")
    return float(text.replace(",", "."))


def is_number(cell: str) -> bool:
    """Return whether the cell is a number under either decimal mark."""
    return readings(cell) != (None, None)


def resembles_number(cell: str) -> bool:
    """Return True for numbers, and for the likes of ``c. 200``, ``>50`` and ``0.79 (0.12)``."""
    return bool(_NEARLY_NUMBER.match(cell))
