"""These functions split delimited text, such as CSV, into rows of cells, and guess the separator.

The text has "\\n" as its only line break. The separator `SPACES` stands for any run of spaces and
tabs.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.grid import SPACES, RawRow
from lifehistory_ts.census.reading.year_labels import year_of
from lifehistory_ts.exceptions import CensusError

_USUAL_SEPARATORS = ("\t", ";", "|", ",")  # in order of preference, where they fit equally well
# The top left corner of the file on which each separator is tried.
_SAMPLE_ROWS = 300
_SAMPLE_COLUMNS = 1000
_CHUNK_CHARACTERS = 2**16  # about this much text is split into lines at a time
_CACHED_FIELDS = 2**17

# Excel's first line that declares the separator, such as `sep=;`. The line may be in quotation
# marks and padded with separators, as in `"sep=;",,`. The group is the separator.
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t ]*(?=\n|$)', re.IGNORECASE)
# The start of a comment, such as "# Counted in May". A spreadsheet's "#N/A" is not one.
_COMMENT = re.compile(r"\s*#(?!N/A|DIV/0!|REF!|VALUE!|NUM!|NAME\?)")


def candidate_separators(text: str, given: str | None) -> list[str]:
    """Return each separator that might be right, the likeliest first.

    A separator that the caller has `given`, or that the file declares, is the only candidate.
    """
    if given is not None:
        return [given]
    declaration = _DECLARED_SEPARATOR.match(text)
    if declaration:
        return [declaration[1]]
    present = [separator for separator in _USUAL_SEPARATORS if separator in text]
    if len(present) > 1:
        present.sort(key=lambda separator: -_count_readable_cells(text, separator))
    return [*present, SPACES]


def _count_readable_cells(text: str, separator: str) -> int:
    """Return how many cells at the top of the file are numbers or years under a separator."""
    count = 0
    for _, row, is_comment in islice(split(text, separator, check_quotes=False), _SAMPLE_ROWS):
        if len(row) < 2 or is_comment:
            continue
        for cell in row[:_SAMPLE_COLUMNS]:
            if cells.is_number(cell) or year_of(cell) is not None:
                count += 1
    return count


class _LineFeeder:
    """Feeds `csv.reader` with the lines that have quotation marks.

    Most lines are split without `csv.reader`. Before each use of the reader, `first_line` is set to
    the line that starts the row. If a quoted cell is still open at the end of that line, the reader
    asks for more. Those lines are taken from `numbered_lines`, the iterator that `split` loops
    over, so that its loop does not see them again.
    """

    def __init__(self, numbered_lines: Iterator[tuple[int, str]]) -> None:
        self._numbered_lines = numbered_lines
        self.first_line: str | None = None
        self.ran_out = False  # whether the file ended inside a quoted cell

    def __iter__(self) -> Iterator[str]:
        while True:
            if self.first_line is not None:
                line = self.first_line
                self.first_line = None
            else:
                try:
                    _, line = next(self._numbered_lines)
                except StopIteration:
                    self.ran_out = True
                    return
            yield line + "\n"


def split(text: str, separator: str, *, check_quotes: bool = True) -> Iterator[RawRow]:
    """Yield (line number from 1, cells, whether it is a comment) for each row that is not empty.

    A quoted cell may span lines. With `check_quotes`, a quotation mark that seems to swallow rows
    of the table is refused.
    """
    # `cells.clean` trims a cell and tidies its spaces. The cache makes equal cells one object in
    # memory.
    clean = lru_cache(_CACHED_FIELDS)(cells.clean)
    numbered_lines = enumerate(_lines(text, separator), start=1)
    if _DECLARED_SEPARATOR.match(text):
        next(numbered_lines)  # a first line such as "sep=;" is no row
    # The reader gets its lines from the feeder: first the one put in `feeder.first_line`, and then,
    # while a quoted cell is open, further ones from `numbered_lines`, which the loop below skips.
    feeder = _LineFeeder(numbered_lines)
    quoted_reader = csv.reader(feeder, delimiter=separator, skipinitialspace=True)

    for number, line in numbered_lines:
        # The quick test for "#" spares most lines the pattern.
        is_comment = "#" in line and bool(_COMMENT.match(line))
        if is_comment:
            # Comments bypass the reader, so that a quotation mark in one cannot swallow the table.
            fields = _split_comment(line, separator)
        elif '"' in line:
            feeder.first_line = line
            lines_read_before = quoted_reader.line_num
            # One cell can be huge, such as the coordinates of a site's boundary, so csv's limit on
            # a cell's size is lifted. That limit is shared by the whole process and must be put
            # back; setting it returns the old value.
            usual_limit = csv.field_size_limit(len(text) + 1)
            try:
                fields = next(quoted_reader)
            finally:
                csv.field_size_limit(usual_limit)
            # `line_num` counts the lines that the reader has taken, which is one for a usual row.
            spans_lines = quoted_reader.line_num > lines_read_before + 1
            if check_quotes and spans_lines:
                _refuse_swallowed_rows(fields, separator, number, is_closed=not feeder.ran_out)
        elif separator == SPACES:
            # `_lines` has turned tabs into spaces. A run of spaces leaves empty fields to drop.
            fields = [field for field in line.split(SPACES) if field]
        else:
            fields = line.split(separator)
        row = list(map(clean, fields))
        if any(row):
            yield number, row, is_comment


def _split_comment(line: str, separator: str) -> list[str]:
    """Return the fields after the #, since a comment may be the header."""
    content = line.lstrip().lstrip("#")
    if separator == SPACES:
        return content.split()
    return content.split(separator)


def _lines(text: str, separator: str) -> Iterator[str]:
    """Yield the lines, a chunk at a time: all at once take several times the memory of the text."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK_CHARACTERS)
        if end < 0:
            end = len(text)
        chunk = text[start:end]
        if separator == SPACES:
            yield from map(str.strip, chunk.replace("\t", " ").split("\n"))
        else:
            yield from chunk.split("\n")
        start = end + 1


def _refuse_swallowed_rows(
    fields: list[str], separator: str, row_number: int, *, is_closed: bool
) -> None:
    """Refuse a quoted cell that spans lines, if one of its later lines is a row of the table.

    `fields` are the cells of the row, and `is_closed` says whether the quotation ends before the
    file does. A line is taken for a row if it shows two of three signs, or if it has any number and
    the quotation is never closed.

    For example, a stray quotation mark in the row ``1990,"12`` makes one cell of 12 and of the next
    line, ``1991,15``. A true remark of several lines seldom looks like that.
    """
    for field in fields:
        for line in field.split("\n")[1:]:
            parts = [part.strip() for part in line.split(separator)]
            if len(parts) < 2:
                continue  # a line without the separator is no row
            number_count = sum(cells.is_number(part) for part in parts)
            # `year_of` reads any whole number, season or date, and gives None for other text.
            has_year = any(year_of(part) for part in parts)
            has_several_numbers = number_count > 1
            is_as_wide_as_row = len(parts) == len(fields)
            signs = [has_year, has_several_numbers, is_as_wide_as_row]
            if signs.count(True) >= 2 or (number_count > 0 and not is_closed):
                raise CensusError(
                    f'A quotation mark (") opens in row {row_number} and runs on over the rows '
                    "below it. Close it, or remove it."
                )
