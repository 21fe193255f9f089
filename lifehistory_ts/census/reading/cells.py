"""What one cell says: nothing, a number or text."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache
from typing import Any, NamedTuple

from pandas.api.types import is_list_like

_MISSING = re.compile(
    r"|n/?a( yet)?|n\.a\.|#n/a|<na>|nan|null|\\n|nd|n\.d\.|-+|[–—…]|\?+|\.+"
    r"|missing|no data|not counted|not available",
    re.IGNORECASE,
)
FOOTNOTE_MARKS = "*†‡"
_MOST_SHOWN = 80
# Not NFKC, which would turn the footnote in 120¹ into 1201.
_PLAIN_FORMS = {
    **{code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)},
    **str.maketrans("−’", "-'"),
}
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_NEARLY_NUMBER = re.compile(
    r"(?:\W*|(?:c|ca|circa|about|approx|est)\W*)\d(?!\d?:\d)", re.IGNORECASE
)


class StoredNumber(str):
    """A number that was never text, so that its point is a decimal point whatever the file uses."""

    # Unequal to the text 1.234, which may mean 1234, so that the two are never judged as one cell.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, StoredNumber) and str(self) == str(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


class Readings(NamedTuple):
    """A cell's value under each decimal mark; None where it is then no number."""

    point: float | None
    comma: float | None


def clean(text: str) -> str:
    """Text with single plain spaces, and accents in one form."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return " ".join(text.split())


def from_value(value: object) -> str:
    """The cell for a Python value."""
    if isinstance(value, float):
        whole = value.is_integer() and abs(value) < 1e15
        return str(int(value)) if whole else StoredNumber(float(value))
    return "" if value is None else clean(str(value))


def as_list(value: Any) -> list[Any]:
    """An argument that may be nothing, one name or several."""
    if value is None:
        return []
    return list(value) if is_list_like(value) else [value]


def name_key(name: object) -> str:
    """What is left of a name when letter case and spacing do not count."""
    return re.sub(r"[\s_]+", "", from_value(name)).casefold()


def plain_digits(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_PLAIN_FORMS)).rstrip(FOOTNOTE_MARKS + " ")


def shown(cell: str) -> str:
    """A cell for a message, cut short if it is very long."""
    if len(cell) <= _MOST_SHOWN:
        return repr(cell)
    return f"{cell[:_MOST_SHOWN]!r}... ({len(cell):,} characters)"


def is_formula(cell: str) -> bool:
    return cell.startswith("=") and bool(cell.strip("="))


def is_missing(cell: str) -> bool:
    return not cell[:1].isdigit() and bool(_MISSING.fullmatch(cell))


def readings(cell: str) -> Readings:
    if isinstance(cell, StoredNumber):
        return Readings(float(cell), float(cell))
    return _text_readings(cell)


@lru_cache(maxsize=2**14)
def _text_readings(cell: str) -> Readings:
    text = plain_digits(cell)
    whole, point, decimals = text.partition(".")
    if text.isascii() and whole.isdigit():  # the commonest forms, without the patterns
        if not point:
            return Readings(float(text), float(text))
        if decimals.isdigit() and len(decimals) != 3:
            return Readings(float(text), None)

    def read(mark: str) -> float | None:
        if (match := _NUMBER[mark].fullmatch(text)) is None:
            return None
        return float(text.replace(match["gap"] or " ", "").replace(",", "."))

    return Readings(read("."), read(","))


def is_number(cell: str) -> bool:
    return readings(cell) != (None, None)


def resembles_number(cell: str) -> bool:
    """True for numbers, and for the likes of ``c. 200``, ``>50`` and ``0.79 (0.12)``."""
    return bool(_NEARLY_NUMBER.match(cell))
