"""Telling the rows of data from notes, units and totals. Doubt about a number is an error."""

from __future__ import annotations

import re
from collections import Counter
from itertools import pairwise

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.grid import SPACES, Row
from lifehistory_ts.census.reading.layout import Layout
from lifehistory_ts.census.reading.year_labels import header_years, year_of
from lifehistory_ts.exceptions import CensusError

_SUMMARY = re.compile(
    r"(grand |sub-?)?(totals?|totaal|totalt|sum|summe|somme|suma|gesamt|mean|average|moyenne"
    r"|mittelwert|median|min(imum)?|max(imum)?|s\.?d\.?|s\.?e\.?|cv"
    r"|variance|st(andar)?d\.? ?dev(iation)?|all years):?",
    re.IGNORECASE,
)
_NOTE = re.compile(
    r"[*†‡©#]|(sources?|notes?|credits?|references?|quelle|fuente|data from)\b", re.IGNORECASE
)
_UNSPLIT_DATA = re.compile(r"\d{4}\s*[\s,;|]\s*\d[\d\s,;|.]*$")
_REMARKS = re.compile("(note|comment|remark|observer|method|source)s?", re.IGNORECASE)
_SENTENCE_WORDS = 3


def rows_down(layout: Layout, time: int, doubts: list[str]) -> list[Row]:
    """The rows of a table with a year column."""
    body = _without_comments(layout, doubts)
    dated = [row.number for row in body if year_of(row.at(time))]
    first, last = (dated[0], dated[-1]) if dated else (0, float("inf"))
    rows = []
    for row in body:
        if year_of(row.at(time)) and not (row.number == last and _is_total(row, time)):
            rows.append(row)
            continue
        is_last = row.number > last
        if _is_summary_row(row, time, is_last) or (
            is_last and _is_footnote(row, time, layout.separator)
        ):
            continue
        if _holds_data(row, time) or (first < row.number < last and _has_names(row)):
            cell = row.at(time)
            problem = f"holds {cell!r}, which is not a year" if cell else "has no year"
            raise CensusError(
                f"{layout.where(row, time)} {problem}. Write years as 1974, 1974/75 or a date with "
                f"its century. Correct the cell, or leave it out with skip_rows=[{row.number}]."
            )
        if first < row.number < last and not all(map(cells.is_missing, row.cells)):
            doubts.append(
                f"Row {row.number}, {row.filled[0]!r}, lies within the table and was taken for a "
                f"remark. If it is one, pass skip_rows=[{row.number}]."
            )
    return _checked_widths(layout, rows, doubts)


def rows_across(layout: Layout, doubts: list[str]) -> list[Row]:
    """The rows of a table with years across its header."""
    body = [row for row in _without_comments(layout, doubts) if not _is_ruler(row)]
    series = [at for at, row in enumerate(body) if _is_series(layout, row)]
    rows = body[series[0] : series[-1] + 1] if series else []
    for row in rows:
        _refuse_second_header(layout, row)
    return _checked_widths(layout, rows, doubts)


def is_summary(label: str) -> bool:
    """Whether a row's label calls it a total. Short forms such as SE may be a site's code."""
    return len(label) > 2 and bool(_SUMMARY.fullmatch(label))


def _without_comments(layout: Layout, doubts: list[str]) -> list[Row]:
    header, rows = layout.header, []
    for row in layout.body:
        if not row.is_comment:
            if row.cells != header.cells:  # printed reports repeat it on each page
                rows.append(row)
        elif len(row.cells) == len(header.cells) and sum(map(cells.is_number, row.cells)) > 1:
            doubts.append(
                f"Row {row.number} looks like data, but starts with # and was taken for a comment. "
                f"If it is one, pass skip_rows=[{row.number}]; if not, remove the #."
            )
    return rows


def _is_summary_row(row: Row, time: int, is_last: bool) -> bool:
    """By its label alone, since "minimum" in another cell describes a count."""
    label = row.at(time) or row.filled[0]
    if _SUMMARY.fullmatch(label):
        return True
    says_total = not row.at(time) and any(cell.casefold() == "total" for cell in row.cells)
    begins_so = row.at(time) and is_summary(label.split()[0]) and not re.search(r" \d{4}$", label)
    return is_last and bool(says_total or begins_so)


def _is_total(row: Row, time: int) -> bool:
    """A row of totals in which the years were added up too."""
    year = year_of(row.at(time))
    return bool(year and year.value > 3000 and any(map(is_summary, row.cells)))


def _is_note(row: Row) -> bool:
    return bool(_NOTE.match(row.filled[0]))


def _is_footnote(row: Row, time: int, separator: str | None) -> bool:
    """A sentence that the separator cut up, such as "Counted by Smith, 1990"."""
    if _is_note(row) and not cells.resembles_number(row.filled[0]):
        return row.filled[0] == row.at(time) or ":" in row.filled[0]
    text = " ".join(row.cells) if separator == SPACES else row.at(time)
    words = re.findall(r"[^\W\d]{2,}", text)
    return len(words) >= _SENTENCE_WORDS and not re.search(r"\d{4}", row.at(time))


def _holds_data(row: Row, time: int) -> bool:
    others = [cell for column, cell in enumerate(row.cells) if column != time]
    if any(map(cells.is_number, others)) or _UNSPLIT_DATA.search(row.filled[0]):
        return True
    return any(map(cells.resembles_number, others)) and bool(re.search(r"\d", row.at(time)))


def _has_names(row: Row) -> bool:
    """Whether a row could be the header of a second table."""
    return sum(not cells.is_missing(cell) for cell in row.cells) > 1


def _is_ruler(row: Row) -> bool:
    return set("".join(row.cells)) <= set("-:")


def _is_series(layout: Layout, row: Row) -> bool:
    """Whether a row at the top or bottom is a series, rather than units or a footnote."""
    under_years = [row.at(column) for column in layout.years]
    is_whole = layout.separator is None or len(row.cells) == len(layout.header.cells)
    if _is_note(row) and not is_whole:
        return False
    if any(map(cells.resembles_number, under_years)):
        return True
    if all(map(cells.is_missing, under_years)):
        return any(under_years)
    return is_whole and len(set(under_years)) > 1 and not _is_note(row)


def _refuse_second_header(layout: Layout, row: Row) -> None:
    same_corner = all(
        row.at(column) == name
        for column, name in enumerate(layout.header.cells[: min(layout.years)])
    )
    if same_corner and header_years(row.cells):
        raise CensusError(
            f"Row {row.number} looks like the header of a second table. Keep one table in a file, "
            "or choose one with header_row= and skip_rows=."
        )


def _checked_widths(layout: Layout, rows: list[Row], doubts: list[str]) -> list[Row]:
    """Refuse a row whose cells may have slid into the wrong columns."""
    if not rows:
        raise CensusError(f"There are no counts below the header in row {layout.header.number}.")
    if layout.separator is None:
        return rows
    width = len(layout.header.cells)
    usual = max(width, Counter(len(row.cells) for row in rows).most_common(1)[0][0])
    for row in rows:
        if layout.separator == SPACES and len(row.cells) != width:
            advice = (
                "Where spaces separate the columns, write NA for a missing value and put names "
                "that hold a space in quotation marks."
            )
        elif any(row.cells[width:]) or (
            len(row.cells) > usual and _cut_number(layout, row, r"\d+")
        ):
            advice = (
                f"A cell that holds {layout.separator!r}, such as a number with a thousands or "
                "decimal comma, needs quotation marks; and every column needs a name."
            )
        else:
            continue
        raise CensusError(
            f"Row {row.number} has {len(row.cells)} cells, but the header has {width}. {advice} "
            f"Correct the row, or leave it out with skip_rows=[{row.number}]."
        )
    if layout.separator == ",":
        _check_spills(layout, rows, doubts)
    # Where rows may end early, a cut number no longer shows as a cell too many.
    shortest = min(len(row.cells) for row in rows)
    for row in rows if shortest < width else ():
        if len(row.cells) > shortest and (number := _cut_number(layout, row, r"\d{3}")):
            doubts.append(
                f"The rows differ in length, and {number} in row {row.number} was read as two "
                "cells. If it is one number, put it in quotation marks; if not, fill the short "
                "rows up with commas."
            )
            break
    return rows


def _check_spills(layout: Layout, rows: list[Row], doubts: list[str]) -> None:
    """Look for the tails of unquoted numbers in the column after theirs."""
    for at, name in enumerate(layout.header.cells[1:], start=1):
        pairs = [(row, f"{row.at(at - 1)},{row.at(at)}") for row in rows]
        cut = [(row, pair) for row, pair in pairs if re.fullmatch(r"\d{1,3},\d+", pair)]
        if not cut or layout.time in (at - 1, at):
            continue
        row, pair = cut[0]
        problem = f"{pair} in row {row.number} was read as two cells, the second under {name!r}."
        if _REMARKS.fullmatch(name):
            raise CensusError(
                f"{problem} If it is one number, put it in quotation marks; if not, rename that "
                "column."
            )
        whole = [pair for _, pair in pairs if re.fullmatch(r"\d{3},", pair)]
        thousands = all(re.fullmatch(r"\d\d?,\d{3}", pair) for _, pair in cut)
        if whole and thousands and len(whole) + len(cut) == len(rows):
            doubts.append(f"{problem} If it is one number, put it in quotation marks.")


def _cut_number(layout: Layout, row: Row, tail: str) -> str | None:
    """Two neighbouring cells that could be one number, cut at its comma."""
    pairs = map(",".join, pairwise(row.cells if layout.separator == "," else ()))
    return next((pair for pair in pairs if re.fullmatch(rf"-?\d{{1,3}},{tail}", pair)), None)
