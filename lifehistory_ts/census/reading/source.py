"""From a path or an open file to unpacked bytes, and from bytes to text."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import re
import zipfile
import zlib
from typing import Any

from lifehistory_ts.census.reading.names import listing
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
_ZIP, _GZIP = b"PK\x03\x04", b"\x1f\x8b"
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    rb"\x1f\x8b|PK\x03\x04": "an archive within an archive",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|(?s:.{257})ustar[ \0]": (
        "packed in a way other than .gz or .zip"
    ),
    rb"%PDF": "a PDF",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": (
        "a web page or XML, as some programs write under the name .xls"
    ),
}
_TELLING_MEMBERS = {
    "content.xml": "an OpenDocument file (.ods)",
    "xl/workbook.bin": "a binary workbook (.xlsb)",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "a Numbers document",
}
_HIDDEN_MEMBER = re.compile(r"(^|/)(\.[^./]|__MACOSX/)|/$")
_TABLE_MEMBER = re.compile(
    r"(.*/)?(?!read_?me|licen[cs]e|citation)[^/]*\.(csv|tsv|tab|txt|dat|xlsx)", re.IGNORECASE
)
_NOT_WESTERN = re.compile(r"[À-ÿ]{3}|[^\x00-\x7fÀ-ÖØ-öø-ÿŒœŠšŽž°²µ±×–—‘’“”‰€]|[ÃÂ][^\x00-\x7f]")
ENCODING_ADVICE = (
    "Name its code page in encoding=, such as 'cp1250', 'cp1251', 'cp1252' or 'gbk', or save the "
    "file as UTF-8."
)


def load(source: Any) -> bytes | str:
    """The whole content, unpacked, or an error as soon as it is known to be past the limit."""
    content = _read(source)
    if isinstance(content, str):
        return content
    try:
        if content.startswith(_GZIP):
            return _read(gzip.GzipFile(fileobj=io.BytesIO(content)), "Unpacked, the file")
        if content.startswith(_ZIP) and not is_workbook(content):
            return _only_table(zipfile.ZipFile(io.BytesIO(content)))
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, NotImplementedError) as error:
        raise _damaged() from error
    return content


def is_workbook(content: bytes) -> bool:
    if not content.startswith(_ZIP):
        return False
    try:
        names = zipfile.ZipFile(io.BytesIO(content)).namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise _damaged() from error
    for name, kind in _TELLING_MEMBERS.items():
        if name in names:
            raise _other_format(kind)
    return "[Content_Types].xml" in names


def _only_table(archive: zipfile.ZipFile) -> bytes | str:
    names = [name for name in archive.namelist() if not _HIDDEN_MEMBER.search(name)]
    tables = [name for name in names if _TABLE_MEMBER.fullmatch(name)] or names
    if len(tables) != 1:
        raise CensusError(
            f"The zip file must hold one table, but holds {listing(tables) or 'nothing'}. Unpack "
            "it, or pass zipfile.ZipFile(path).open(name)."
        )
    member = archive.getinfo(tables[0])
    # Python unpacks the other methods without a bound on the size.
    if member.flag_bits & 1 or member.compress_type > zipfile.ZIP_DEFLATED:
        raise _other_format("a zip with a password or an unusual compression")
    return _read(archive.open(member), "Unpacked, the file")


def _damaged() -> CensusError:
    return CensusError("The file is damaged or cut short. Copy, download or save it again.")


def _other_format(kind: str) -> CensusError:
    return CensusError(f"The file is {kind}. Save the table as plain CSV or xlsx.")


def _read(source: Any, subject: str = "The file") -> bytes | str:
    if isinstance(source, str | os.PathLike):
        path = os.path.expanduser(source)
        _check_size(os.path.getsize(path), subject)
        with open(path, "rb") as file:
            return _read(file)
    if not hasattr(source, "read"):
        raise TypeError(f"source must be a path or an open file, not a {type(source).__name__}.")
    pieces, size = [], 0
    try:
        while piece := source.read(MAX_BYTES + 1 - size):  # a pipe may give less than is asked
            pieces.append(piece)
            _check_size(size := size + len(piece), subject)
    except UnicodeError:
        raise CensusError(
            "The file was opened as text in the wrong encoding. Pass its path, or open it with "
            "mode 'rb'."
        ) from None
    if not pieces:
        raise CensusError("The file is empty, or has already been read to its end.")
    return pieces[0][:0].join(pieces)


def _check_size(size: int, subject: str) -> None:
    if size > MAX_BYTES:
        raise CensusError(
            f"{subject} is past the limit of {MAX_BYTES // 10**6} MB. Split it, or read it with "
            "pandas and pass that table to the model or to fit_many."
        )


def decode(content: bytes | str, encoding: str | None) -> tuple[str, bool]:
    """The text, with one kind of line break, and whether its code page had to be assumed."""
    text, assumed = (content, False) if isinstance(content, str) else _decode(content, encoding)
    if text.count("\0", 0, 4000) > len(text[:4000]) / 4 or re.search("[\1-\6]", text[:4000]):
        raise CensusError(
            "The file is not readable text. Save it as CSV or xlsx, or give its encoding=."
        )
    text = text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n"), assumed


def _decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
    for start, kind in _OTHER_FORMATS.items():
        if re.match(start, content):
            raise _other_format(kind)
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
