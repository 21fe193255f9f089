"""Rows of cells, from delimited text."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.grid import SPACES, Record
from lifehistory_ts.census.reading.year_labels import year_of
from lifehistory_ts.exceptions import CensusError

_SEPARATORS = ("\t", ";", "|", ",")
_SAMPLE_ROWS, _SAMPLE_COLUMNS = 300, 1000
_CHUNK = 2**16
_SHARED_CELLS = 2**17
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*(?=\n|$)', re.IGNORECASE)
_COMMENT = re.compile(r"\s*#(?!N/A|DIV/0!|REF!|VALUE!|NUM!|NAME\?)")


def separators(text: str, given: str | None) -> list[str]:
    """Each separator that might be right, the likeliest first."""
    if given is not None:
        return [given]
    if declared := _DECLARED.match(text):
        return [declared[1]]
    marks = [mark for mark in _SEPARATORS if mark in text]
    if len(marks) > 1:
        marks.sort(key=lambda mark: -_score(text, mark))
    return [*marks, SPACES]


def _score(text: str, separator: str) -> int:
    return sum(
        cells.is_number(cell) or year_of(cell) is not None
        for _, row, is_comment in islice(split(text, separator, check_quotes=False), _SAMPLE_ROWS)
        if len(row) > 1 and not is_comment
        for cell in row[:_SAMPLE_COLUMNS]
    )


def split(text: str, separator: str, *, check_quotes: bool = True) -> Iterator[Record]:
    """The rows that hold something."""
    clean = lru_cache(_SHARED_CELLS)(cells.clean)  # so that equal cells are one object in memory
    lines = enumerate(_lines(text, separator), start=1)
    if _DECLARED.match(text):
        next(lines)
    opened: list[str] = []
    ran_out = False

    def quoted_lines() -> Iterator[str]:
        """The line that has a quotation mark, then as many more as its cells span."""
        nonlocal ran_out
        while (line := opened.pop() if opened else next(lines, (0, None))[1]) is not None:
            yield line + "\n"
        ran_out = True

    reader = csv.reader(quoted_lines(), delimiter=separator, skipinitialspace=True)
    for number, line in lines:
        # Comments bypass the reader, so that a quotation mark in one cannot swallow the table.
        if is_comment := "#" in line and bool(_COMMENT.match(line)):
            fields = line.lstrip().lstrip("#").split(None if separator == SPACES else separator)
        elif '"' in line:
            opened.append(line)
            lines_before = reader.line_num
            usual_limit = csv.field_size_limit(len(text) + 1)  # a map's outline can fill a cell
            try:
                fields = next(reader)
            finally:
                csv.field_size_limit(usual_limit)
            if check_quotes and reader.line_num > lines_before + 1:
                _check_line_breaks(fields, separator, number, is_closed=not ran_out)
        elif separator == SPACES:
            fields = [field for field in line.split(SPACES) if field]
        else:
            fields = line.split(separator)
        if any(row := list(map(clean, fields))):
            yield number, row, is_comment


def _lines(text: str, separator: str) -> Iterator[str]:
    """A piece at a time, since all lines at once take several times the memory of the text."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK)
        piece = text[start:] if end < 0 else text[start:end]
        if separator == SPACES:
            yield from map(str.strip, piece.replace("\t", " ").split("\n"))
        else:
            yield from piece.split("\n")
        start += len(piece) + 1


def _check_line_breaks(fields: list[str], separator: str, number: int, *, is_closed: bool) -> None:
    """A cell may span lines, but not lines that are rows of the table."""
    for field in fields:
        for line in field.split("\n")[1:]:
            parts = [part.strip() for part in line.split(separator)]
            numbers = sum(map(cells.is_number, parts))
            signs = [any(map(year_of, parts)), numbers > 1, len(parts) == len(fields)]
            if len(parts) > 1 and (sum(signs) > 1 or (numbers and not is_closed)):
                raise CensusError(
                    f'A quotation mark (") opens in row {number} and runs on over the rows below '
                    "it. Close it, or remove it."
                )
