"""From a path or an open file to bytes, and from bytes to text."""

from __future__ import annotations

import codecs
import os
import re
from typing import Any

from lifehistory_ts.exceptions import CensusError

MAX_BYTES = 50_000_000

# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
}
_NOT_WESTERN = re.compile(r"[À-ÿ]{3}|[^\x00-\x7fÀ-ÖØ-öø-ÿŒœŠšŽž°²µ±×–—‘’“”‰€]|[ÃÂ][^\x00-\x7f]")
ENCODING_ADVICE = (
    "Name its code page in encoding=, such as 'cp1250', 'cp1251', 'cp1252' or 'gbk', or save the "
    "file as UTF-8."
)


def load(source: Any) -> bytes | str:
    """The whole content, or an error as soon as it is known to be past the limit."""
    if isinstance(source, str | os.PathLike):
        path = os.path.expanduser(source)
        _check_size(os.path.getsize(path))
        with open(path, "rb") as file:
            return load(file)
    if not hasattr(source, "read"):
        raise TypeError(f"source must be a path or an open file, not a {type(source).__name__}.")
    pieces, size = [], 0
    try:
        while piece := source.read(MAX_BYTES + 1 - size):  # a pipe may give less than is asked
            pieces.append(piece)
            _check_size(size := size + len(piece))
    except UnicodeError:
        raise CensusError(
            "The file was opened as text in the wrong encoding. Pass its path, or open it with "
            "mode 'rb'."
        ) from None
    if not pieces:
        raise CensusError("The file is empty, or has already been read to its end.")
    return pieces[0][:0].join(pieces)


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise CensusError(
            f"The file is past the limit of {MAX_BYTES // 10**6} MB. Split it, or read it with "
            "pandas and pass that table to the model or to fit_many."
        )


def decode(content: bytes | str, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page had to be assumed."""
    text, assumed = (content, False) if isinstance(content, str) else _decode(content, encoding)
    if text.count("\0", 0, 4000) > len(text[:4000]) / 4 or re.search("[\1-\6]", text[:4000]):
        raise CensusError(
            "The file is not readable text. Save it as CSV or xlsx, or give its encoding=."
        )
    return text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a"), assumed


def _decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
    for start, kind in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise CensusError(f"The file is {kind}. Save the table as plain CSV or xlsx.")
    known = encoding or _evident_encoding(content)
    try:
        return content.decode(known or "utf-8"), False
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown. {ENCODING_ADVICE}") from None
    except UnicodeDecodeError as error:
        if known:
            row = content.count(b"\n", 0, error.start) + 1
            raise CensusError(f"Row {row} is not valid {known}. {ENCODING_ADVICE}") from None
    # Digits are the same in every code page, so only names can suffer; see `looks_garbled`.
    return content.decode("cp1252", errors="replace"), True


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[0:2000:2], content[1:2000:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return encoding
    return None


def looks_garbled(name: str) -> bool:
    """Whether a name read as Western European is more likely from another code page."""
    has_no_plain_letter = not name.isascii() and not re.search("[A-Za-z]", name)
    return has_no_plain_letter or bool(_NOT_WESTERN.search(name))
