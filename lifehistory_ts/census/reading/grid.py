"""Rows of cells, from delimited text."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.year_labels import year_of
from lifehistory_ts.exceptions import CensusError

SPACES = " "
_SEPARATORS = ("\t", ";", "|", ",")
_SAMPLE_ROWS = 300
_COMMENT = re.compile(r"\s*#(?!N/A|DIV/0!|REF!|VALUE!|NUM!|NAME\?)")


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it, from 1
    cells: list[str]
    is_comment: bool = False

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


@dataclass(frozen=True)
class Grid:
    """The rows that hold something. A worksheet has no separator."""

    rows: list[Row]
    separator: str | None = None


def text_grids(text: str, separator: str | None) -> Iterator[Grid]:
    """The text split in each way that might be right, the likeliest first."""
    lines = re.split(r"\r\n|\r|\n", text)
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0], re.IGNORECASE):
        lines[0], separator = "", separator or declared[1]
    if separator is None:
        scores = {mark: _score(lines, mark) for mark in _SEPARATORS if mark in text}
        candidates = [*sorted(scores, key=lambda mark: -scores[mark]), SPACES]
    else:
        candidates = [separator]
    for candidate in candidates:
        yield Grid(list(_split(lines, candidate, check_quotes=True)), candidate)


def _score(lines: list[str], separator: str) -> int:
    rows = islice(_split(lines, separator, check_quotes=False), _SAMPLE_ROWS)
    return sum(
        cells.is_number(cell) or year_of(cell) is not None
        for row in rows
        if len(row.cells) > 1 and not row.is_comment
        for cell in row.cells
    )


def _split(lines: list[str], separator: str, *, check_quotes: bool) -> Iterator[Row]:
    position = 0

    def remaining() -> Iterator[str]:
        nonlocal position
        while position < len(lines):
            line = lines[position]
            position += 1
            yield (line.replace("\t", " ").strip() if separator == SPACES else line) + "\n"

    reader = csv.reader(remaining(), delimiter=separator, skipinitialspace=True)
    while position < len(lines):
        number = position + 1
        # Comments bypass the reader, so that a quotation mark in one cannot swallow the table.
        if is_comment := bool(_COMMENT.match(lines[position])):
            comment = lines[position].lstrip().lstrip("#")
            fields = comment.split(None if separator == SPACES else separator)
            position += 1
        else:
            try:
                fields = next(reader)
            except csv.Error:
                raise _open_quote(number) from None
            if check_quotes and position > number:
                _check_line_breaks(fields, separator, number)
        fields = [cells.clean(field) for field in fields]
        if any(fields):
            yield Row(number, fields, is_comment)


def _check_line_breaks(fields: list[str], separator: str, number: int) -> None:
    """A cell may span lines, but not lines that are rows of the table."""
    for field in fields:
        for line in field.split("\n")[1:]:
            parts = [part.strip() for part in line.split(separator)]
            if len(parts) > 1 and sum(year_of(part) is not None for part in parts) > 0:
                numbers = sum(map(cells.is_number, parts))
                if numbers > 1 or len(parts) == len(fields):
                    raise _open_quote(number)


def _open_quote(number: int) -> CensusError:
    return CensusError(
        f'A quotation mark (") opens in row {number} and runs on over the rows below it. Close it, '
        "or remove it."
    )
