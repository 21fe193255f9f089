"""These functions get the content of a path or an open file, and unpack a .gz or zip archive.

An xlsx workbook is itself a zip archive, and is left packed. Reading stops as soon as it passes
`MAX_BYTES`, before or after unpacking. In a file opened as text, that limit counts characters.
"""

from __future__ import annotations

import gzip
import io
import os
import re
import zipfile
import zlib
from typing import IO, Any

from lifehistory_ts.census.reading.names import listing
from lifehistory_ts.exceptions import CensusError

MAX_BYTES = 50_000_000

Source = str | os.PathLike[str] | IO[Any]

# The bytes with which each kind of archive begins.
_ZIP_SIGNATURE = b"PK\x03\x04"
_GZIP_SIGNATURE = b"\x1f\x8b"
_ENCRYPTED_FLAG = 1  # the bit that marks a member of a zip as having a password
# Other documents that are zip archives, by the member that gives each away.
_FORMAT_BY_MEMBER = {
    "content.xml": "an OpenDocument file (.ods)",
    "xl/workbook.bin": "a binary workbook (.xlsb)",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "a Numbers document",
}
# A member of a zip that its owner would not count as a file.
_HIDDEN_MEMBER = re.compile(
    r"(^|/)(\.[^./]|__MACOSX/)"  # ".DS_Store", "data/._counts.csv", "__MACOSX/counts.csv"
    r"|/$"  # a folder, such as "data/"
)
# A member of a zip that could be the table: "data/counts.csv", but not "README.txt".
_TABLE_MEMBER = re.compile(
    r"(.*/)?"  # any folders
    r"(?!read_?me|licen[cs]e|citation)[^/]*"  # the name, unless it is that of a usual note
    r"\.(csv|tsv|tab|txt|dat|xlsx)",
    re.IGNORECASE,
)


def load(source: Source) -> bytes | str:
    """Return the whole content, unpacked. The content is text only if it was opened as text."""
    content = _read(source)
    if isinstance(content, str):
        return content
    try:
        if content.startswith(_GZIP_SIGNATURE):
            unpacked = gzip.GzipFile(fileobj=io.BytesIO(content))
            return _read_open_file(unpacked, subject="Unpacked, the file")
        if content.startswith(_ZIP_SIGNATURE) and not is_workbook(content):
            return _read_only_table(zipfile.ZipFile(io.BytesIO(content)))
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, NotImplementedError) as error:
        raise _damaged_file_error() from error
    return content


def is_workbook(content: bytes) -> bool:
    """Return whether the content is an xlsx workbook, and refuse other kinds of office document."""
    if not content.startswith(_ZIP_SIGNATURE):
        return False
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise _damaged_file_error() from error
    for member, kind in _FORMAT_BY_MEMBER.items():
        if member in members:
            raise other_format_error(kind)
    return "[Content_Types].xml" in members


def other_format_error(kind: str) -> CensusError:
    """Return the error for a kind of file that cannot be read, such as "a PDF"."""
    return CensusError(f"The file is {kind}. Save the table as plain CSV or xlsx.")


def _damaged_file_error() -> CensusError:
    return CensusError("The file is damaged or cut short. Copy, download or save it again.")


def _read_only_table(archive: zipfile.ZipFile) -> bytes | str:
    """Return the content of the one table in a zip, and refuse a zip with none or several."""
    visible = [name for name in archive.namelist() if not _HIDDEN_MEMBER.search(name)]
    tables = [name for name in visible if _TABLE_MEMBER.fullmatch(name)]
    if not tables:
        tables = visible  # a table may have another extension, or none
    if len(tables) != 1:
        raise CensusError(
            f"The zip file must hold one table, but holds {listing(tables) or 'nothing'}. Unpack "
            "it, or pass zipfile.ZipFile(path).open(name)."
        )
    member = archive.getinfo(tables[0])
    # Python unpacks the methods other than "stored" and "deflated" without a bound on the size.
    if member.flag_bits & _ENCRYPTED_FLAG or member.compress_type > zipfile.ZIP_DEFLATED:
        raise other_format_error("a zip with a password or an unusual compression")
    return _read_open_file(archive.open(member), subject="Unpacked, the file")


def _read(source: Source) -> bytes | str:
    """Return the content of a path or an open file, as it is stored."""
    if isinstance(source, str | os.PathLike):
        path = os.path.expanduser(source)
        _check_size(os.path.getsize(path), subject="The file")
        with open(path, "rb") as file:
            return _read_open_file(file, subject="The file")
    if not hasattr(source, "read"):
        raise TypeError(f"source must be a path or an open file, not a {type(source).__name__}.")
    return _read_open_file(source, subject="The file")


def _read_open_file(file: IO[Any] | gzip.GzipFile, subject: str) -> bytes | str:
    """Return the rest of an open file, and stop with an error as soon as it passes the limit.

    `subject` is what that error calls the file. An empty or wrongly decoded file is refused too.
    """
    pieces = []
    size = 0
    try:
        # A pipe may give less than is asked for, so one read is not enough.
        # The loop ends at the end of the file, or when `_check_size` raises past `MAX_BYTES`.
        while True:
            piece = file.read(MAX_BYTES + 1 - size)  # one more, to see whether it passes the limit
            if not piece:
                break
            pieces.append(piece)
            size += len(piece)
            _check_size(size, subject)
    except UnicodeError:
        raise CensusError(
            "The file was opened as text in the wrong encoding. Pass its path, or open it with "
            "mode 'rb'."
        ) from None
    if not pieces:
        raise CensusError("The file is empty, or has already been read to its end.")
    empty = pieces[0][:0]  # b"" or "", according to the mode of the file
    return empty.join(pieces)


def _check_size(size: int, subject: str) -> None:
    if size > MAX_BYTES:
        raise CensusError(
            f"{subject} is past the limit of {MAX_BYTES // 10**6} MB. Split it, or read it with "
            "pandas and pass that table to the model or to fit_many."
        )
