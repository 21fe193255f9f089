"""These functions turn the bytes of a file into text.

UTF-8, UTF-16 and UTF-32 are recognised. Anything else is assumed to be in cp1252, the Western
European code page of Windows. Digits are the same in every code page, so a wrong assumption can
harm only names, which `refuse_garbled_names` checks once the table has been read.
"""

from __future__ import annotations

import codecs
import re

import pandas as pd

from lifehistory_ts.census.reading.source import other_format_error
from lifehistory_ts.exceptions import CensusError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_ENCODING_BY_BYTE_ORDER_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Kinds of file that hold no text table, by a pattern of the bytes with which they begin.
_FORMAT_BY_SIGNATURE = {
    # Microsoft's compound file.
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    # gzip or zip, although one layer of packing has already been taken off.
    rb"\x1f\x8b|PK\x03\x04": "an archive within an archive",
    # bzip2, xz, 7-Zip, RAR, Zstandard, and tar, which has "ustar" after 257 bytes.
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|(?s:.{257})ustar[ \0]": (
        "packed in a way other than .gz or .zip"
    ),
    rb"%PDF": "a PDF",
    # "<?xml", "<!DOCTYPE", "<html" or "<table", after any byte-order mark and blank space.
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": (
        "a web page or XML, as some programs write under the name .xls"
    ),
}
# The control characters 1 to 6, such as "\x01", which binary files have and tables do not.
_CONTROL_CHARACTER = re.compile("[\1-\6]")
# A sign that a name was decoded as Western European but was written in another code page.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{3}"  # three accented letters in a row, as in "öàïëè" for the Cyrillic "цапли"
    r"|[^\x00-\x7fÀ-ÖØ-öø-ÿŒœŠšŽž°²µ±×–—‘’“”‰€]"  # a sign that is rare in names, as "³" for "ł"
    r"|[ÃÂ][^\x00-\x7f]"  # the two bytes of a letter in UTF-8, as in "Ã©" for "é"
)
# One letter without an accent, such as "a".
_ASCII_LETTER = re.compile("[A-Za-z]")

_CHARACTERS_CHECKED_FOR_BINARY = 4000
_BYTES_CHECKED_FOR_UTF16 = 2000
_ENCODING_ADVICE = (
    "Name its code page in encoding=, such as 'cp1250', 'cp1251', 'cp1252' or 'gbk', or save the "
    "file as UTF-8."
)


def decode(content: bytes | str, encoding: str | None) -> tuple[str, bool]:
    """Return the text, with one kind of line break, and whether its code page had to be assumed.

    `encoding` is the one that the caller named, if any. Content that is already text is only
    checked and tidied.
    """
    if isinstance(content, str):
        text = content
        code_page_assumed = False
    else:
        text, code_page_assumed = _decode_bytes(content, encoding)

    start = text[:_CHARACTERS_CHECKED_FOR_BINARY]
    if start.count("\0") > len(start) / 4 or _CONTROL_CHARACTER.search(start):
        raise CensusError(
            "The file is not readable text. Save it as CSV or xlsx, or give its encoding=."
        )
    # Remove byte-order marks, stray null characters, and the end-of-file mark of DOS.
    text = text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n"), code_page_assumed


def _decode_bytes(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """Return the decoded text, and whether its code page had to be assumed.

    An encoding that the caller named, or that the bytes show, must fit. Without one, UTF-8 is
    tried first and cp1252 is the fallback.
    """
    # Refuse a file whose first bytes show that it is no text table, but a PDF, for example.
    for signature, kind in _FORMAT_BY_SIGNATURE.items():
        if re.match(signature, content):
            raise other_format_error(kind)
    known_encoding = encoding or _evident_encoding(content)
    try:
        return content.decode(known_encoding or "utf-8"), False
    except LookupError:  # Python has no encoding of that name
        raise ValueError(f"encoding={encoding!r} is unknown. {_ENCODING_ADVICE}") from None
    except UnicodeDecodeError as error:
        if known_encoding:
            # Count the line breaks before the first byte that could not be decoded.
            row = content.count(b"\n", 0, error.start) + 1
            raise CensusError(
                f"Row {row} is not valid {known_encoding}. {_ENCODING_ADVICE}"
            ) from None
    # Only a failed guess of UTF-8 gets here. The few bytes that cp1252 leaves undefined become the
    # replacement character, which `refuse_garbled_names` refuses in a name.
    return content.decode("cp1252", errors="replace"), True


def _evident_encoding(content: bytes) -> str | None:
    """Return the encoding that a byte-order mark or the pattern of zero bytes shows, if any."""
    for mark, encoding in _ENCODING_BY_BYTE_ORDER_MARK.items():
        if content.startswith(mark):
            return encoding
    even_bytes = content[0:_BYTES_CHECKED_FOR_UTF16:2]
    odd_bytes = content[1:_BYTES_CHECKED_FOR_UTF16:2]
    if _are_utf16(high_bytes=odd_bytes, low_bytes=even_bytes):
        return "utf-16-le"
    if _are_utf16(high_bytes=even_bytes, low_bytes=odd_bytes):
        return "utf-16-be"
    return None


def _are_utf16(*, high_bytes: bytes, low_bytes: bytes) -> bool:
    """Return whether the bytes fit UTF-16, in which digits and Latin letters have a high byte 0."""
    most_high_are_zero = high_bytes.count(0) > len(high_bytes) / 2
    few_low_are_zero = low_bytes.count(0) < len(low_bytes) / 10
    return most_high_are_zero and few_low_are_zero


def refuse_garbled_names(names: pd.Index) -> None:
    """Refuse column labels, of any level, which show that the assumed code page was wrong."""
    for level in range(names.nlevels):
        for name in names.unique(level):
            if isinstance(name, str) and _looks_garbled(name):
                raise CensusError(
                    "The file is not UTF-8, and read as Western European it has the name "
                    f"{name!r}. {_ENCODING_ADVICE}"
                )


def _looks_garbled(name: str) -> bool:
    """Return whether a name read as Western European is more likely from another code page."""
    if not name.isascii() and not _ASCII_LETTER.search(name):
        return True
    return bool(_NOT_WESTERN.search(name))
