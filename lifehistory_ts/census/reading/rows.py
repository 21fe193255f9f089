"""Telling the rows of data from notes, units and totals. Doubt about a number is an error."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from functools import partial
from operator import eq

import numpy as np

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.assembly import check_size
from lifehistory_ts.census.reading.columns import each
from lifehistory_ts.census.reading.grid import SPACES, Grid, GridRow
from lifehistory_ts.census.reading.layout import Layout
from lifehistory_ts.census.reading.names import is_remarks
from lifehistory_ts.census.reading.numbers import no_result
from lifehistory_ts.census.reading.year_labels import (
    header_years,
    is_date,
    is_span,
    year_of,
    year_value,
)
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
_SENTENCE_WORDS = 3
_MOST_LISTED = 50


def rows_down(layout: Layout, time: int, doubts: list[str], *, is_long: bool) -> Grid:
    """The rows of a table with a year column."""
    body = _without_comments(layout, doubts)
    labels = body.column(time)
    years = each(labels, year_value, float)
    is_data = np.isfinite(years)
    periods = _periods_below(labels, years, is_long)
    is_data &= ~periods
    dated = np.flatnonzero(is_data)
    first, last = (dated[0], dated[-1]) if len(dated) else (-1, len(body))
    if len(dated) and _is_total(body[last], time):
        is_data[last] = False
    strays, remarks = [], []
    for at, row in body.marked(~is_data):
        is_within, is_last = first < at < last, at > last
        if cells.is_formula(row.at(time)):
            raise no_result(row.at(time), layout.where(row, time))
        if _is_summary_row(row, time, is_last) or (
            is_last and _is_footnote(row, time, body.separator)
        ):
            continue
        if _holds_data(row, time) or (is_within and _has_names(row)):
            strays.append(at)
        elif is_within and not all(map(cells.is_missing, row.cells)):
            remarks.append(at)
    if strays:
        row = body[strays[0]]
        cell = cells.shown(row.at(time))
        problem = f"holds {cell}, which is not a year" if row.at(time) else "has no year"
        if periods[strays[0]]:
            problem = f"holds {cell}, which looks like a period of the years above it"
        if strays[-1] > last:  # a block of summaries goes with its heading
            strays = sorted({*strays, *range(last + 1, strays[-1])})
        raise CensusError(
            f"{layout.where(row, time)} {problem}. Write years as 1974, 1974/75 or a date with its "
            f"century. Correct what is meant as data, and leave the rest out: "
            f"{_skipping(body.numbers[strays].tolist())} names every row in doubt."
        )
    if remarks:
        row = body[remarks[0]]
        doubts.append(
            f"Row {row.number}, {cells.shown(row.filled[0])}, lies within the table and was taken "
            f"for a remark. To agree, pass {_skipping(body.numbers[remarks].tolist())}."
        )
    return _checked_widths(layout, body.select(is_data), doubts)


def rows_across(layout: Layout, doubts: list[str]) -> Grid:
    """The rows of a table with years across its header."""
    body = _without_comments(layout, doubts)
    rulers = each(body.column(0), _is_ruler) & each(body.column(min(layout.years)), _is_ruler)
    for at, row in body.marked(rulers):
        rulers[at] = all(map(_is_ruler, row.filled))
    body = body.select(~rulers)
    positions = range(len(body))
    first = next((at for at in positions if _is_series(layout, body[at])), len(body))
    last = next((at for at in positions[first:][::-1] if _is_series(layout, body[at])), first)
    rows = body.select(slice(first, last + 1))
    _refuse_second_header(layout, rows)
    return _checked_widths(layout, rows, doubts)


def is_summary(label: str) -> bool:
    """Whether a row's label calls it a total. Short forms such as SE may be a site's code."""
    return len(label) > 2 and bool(_SUMMARY.fullmatch(label))


def _skipping(numbers: Sequence[int]) -> str:
    if len(numbers) <= _MOST_LISTED:
        return f"skip_rows={numbers}"
    if numbers[-1] - numbers[0] + 1 == len(numbers):
        return f"skip_rows=range({numbers[0]}, {numbers[-1] + 1})"
    return f"skip_rows={numbers[:_MOST_LISTED]} with {len(numbers) - _MOST_LISTED:,} more"


def _without_comments(layout: Layout, doubts: list[str]) -> Grid:
    header, body = layout.header, layout.body
    is_whole = body.widths == len(header.cells)
    suspects = body.marked(body.is_comment & is_whole)
    if numbers := [row.number for _, row in suspects if sum(map(cells.is_number, row.cells)) > 1]:
        doubts.append(
            f"Row {numbers[0]} looks like data, but starts with # and was taken for a comment. "
            f"If it is one, pass {_skipping(numbers)}; if not, remove the #."
        )
    # Printed reports repeat the header on each page.
    repeats = _like_header(header, body, range(len(header.cells)), among=is_whole)
    return body.select(~body.is_comment & ~repeats)


def _like_header(
    header: GridRow, rows: Grid, columns: Iterable[int], among: np.ndarray
) -> np.ndarray:
    """Which rows have the header's own cells in some columns."""
    alike = among.copy()
    for column in columns:
        if alike.any():
            alike[alike] = each(rows.select(alike).column(column), partial(eq, header.at(column)))
    return alike


def _periods_below(labels: list[str], years: np.ndarray, is_long: bool) -> np.ndarray:
    """Last rows such as 1999-2000 that go over single years again, and so are no seasons."""
    periods = each(labels, is_span)
    if not periods.any():
        return periods
    if 2 * each(labels, is_date).sum() > len(labels):  # then 1999-05 is a month
        periods &= ~each(labels, is_date)
    singles = np.flatnonzero(np.isfinite(years) & ~periods)
    if not len(singles):
        return np.zeros_like(periods)
    periods[: singles[-1]] = False
    if is_long and not np.isnan(years[periods]).any():
        return np.zeros_like(periods)  # with no longer period among them, another series' seasons
    return periods & (years >= years[singles].min()) & (years <= years[singles].max())


def _is_summary_row(row: GridRow, time: int, is_last: bool) -> bool:
    """By its label alone, since "minimum" in another cell describes a count."""
    label = row.at(time) or row.filled[0]
    if _SUMMARY.fullmatch(label):
        return True
    says_total = not row.at(time) and any(cell.casefold() == "total" for cell in row.cells)
    begins_so = row.at(time) and is_summary(label.split()[0]) and not re.search(r" \d{4}$", label)
    return is_last and bool(says_total or begins_so)


def _is_total(row: GridRow, time: int) -> bool:
    """A row of totals in which the years were added up too."""
    year = year_of(row.at(time))
    return bool(year and year.value > 3000 and any(map(is_summary, row.cells)))


def _is_note(row: GridRow) -> bool:
    return bool(_NOTE.match(row.filled[0]))


def _is_footnote(row: GridRow, time: int, separator: str | None) -> bool:
    """A sentence that the separator cut up, such as "Counted by Smith, 1990"."""
    if _is_note(row) and not cells.resembles_number(row.filled[0]):
        return row.filled[0] == row.at(time) or ":" in row.filled[0]
    text = " ".join(row.cells) if separator == SPACES else row.at(time)
    words = re.findall(r"[^\W\d]{2,}", text)
    return len(words) >= _SENTENCE_WORDS and not re.search(r"\d{4}", row.at(time))


def _holds_data(row: GridRow, time: int) -> bool:
    others = [cell for column, cell in enumerate(row.cells) if column != time]
    if any(map(cells.is_number, others)) or _UNSPLIT_DATA.search(row.filled[0][-200:]):
        return True
    return any(map(cells.resembles_number, others)) and bool(re.search(r"\d", row.at(time)))


def _has_names(row: GridRow) -> bool:
    """Whether a row could be the header of a second table."""
    return sum(not cells.is_missing(cell) for cell in row.cells) > 1


def _is_ruler(cell: str) -> bool:
    return not cell.strip("-:")


def _is_series(layout: Layout, row: GridRow) -> bool:
    """Whether a row at the top or bottom is a series, rather than units or a footnote."""
    under_years = [row.at(column) for column in layout.years]
    is_whole = layout.body.separator is None or len(row.cells) == len(layout.header.cells)
    if _is_note(row) and not is_whole:
        return False
    if any(cells.resembles_number(cell) or cells.is_formula(cell) for cell in under_years):
        return True
    if all(map(cells.is_missing, under_years)):
        return any(under_years)
    return is_whole and len(set(under_years)) > 1 and not _is_note(row)


def _refuse_second_header(layout: Layout, rows: Grid) -> None:
    every = np.ones(len(rows), dtype=bool)
    same_corner = _like_header(layout.header, rows, range(min(layout.years)), among=every)
    same_years = _like_header(layout.header, rows, layout.years, among=every)
    for _, row in rows.marked(same_corner | same_years):
        if 2 * len(header_years(row.cells)) > sum(map(cells.resembles_number, row.cells)):
            raise CensusError(
                f"Row {row.number} looks like the header of a second table. Keep one table in a "
                "file, or choose one with header_row= and skip_rows=."
            )


def _checked_widths(layout: Layout, rows: Grid, doubts: list[str]) -> Grid:
    """Refuse a row whose cells may have slid into the wrong columns."""
    if not len(rows):
        raise CensusError(f"There are no counts below the header in row {layout.header.number}.")
    width, widths = len(layout.header.cells), rows.widths
    if rows.separator is not None:
        misfits = widths != width if rows.separator == SPACES else rows.reaches > width
        for _, row in rows.marked(misfits):
            raise _wrong_width(layout, row)
    named = [at for at, name in enumerate(layout.header.cells) if name]
    check_size(len(rows), "rows", max(rows.reach, len(named)), "columns")
    if rows.separator != ",":
        return rows
    columns = range(1, rows.reach)
    usual = max(width, np.bincount(widths).argmax())
    if cut := _first_cut(rows.select(widths > usual), columns, r"\d+"):
        raise _wrong_width(layout, cut[0])
    for column in columns:
        if layout.time not in (column - 1, column):
            _check_spill(rows, column, layout.header.at(column), doubts)
    # Where rows may end early, a cut number no longer shows as a cell too many.
    longer = rows.select(widths > widths.min())
    if widths.min() < width and (cut := _first_cut(longer, columns, r"\d{3}")):
        doubts.append(
            f"The rows differ in length, and {cut[1]} in row {cut[0].number} was read as two "
            "cells. If it is one number, put it in quotation marks; if not, fill the short rows up "
            "with commas."
        )
    return rows


def _wrong_width(layout: Layout, row: GridRow) -> CensusError:
    if (separator := layout.body.separator) == SPACES:
        advice = (
            "Where spaces separate the columns, write NA for a missing value and put names that "
            "hold a space in quotation marks."
        )
    else:
        advice = (
            f"A cell that holds {separator!r}, such as a number with a thousands or decimal comma, "
            "needs quotation marks; and every column needs a name."
        )
    return CensusError(
        f"Row {row.number} has {len(row.cells)} cells, but the header has "
        f"{len(layout.header.cells)}. {advice} Correct the row, or leave it out with "
        f"skip_rows=[{row.number}]."
    )


def _check_spill(rows: Grid, column: int, name: str, doubts: list[str]) -> None:
    """Look in a column for the tails of unquoted numbers from the column before it."""
    tails = set(rows.column(column))
    if not is_remarks(name):
        if "" not in tails or not all(re.fullmatch(r"(\d{3})?", tail) for tail in tails):
            return
        pairs = set(zip(rows.column(column - 1), rows.column(column), strict=True))
        if not all(re.fullmatch(r"\d{3},|\d\d?,\d{3}", ",".join(pair)) for pair in pairs):
            return
    problem = (
        "{1} in row {0.number} was read as two cells, the second under {name!r}. If it is one "
        "number, put it in quotation marks"
    )
    # Among words, four digits or more are likelier a ring number or a year than decimals.
    has_words = any(not cells.is_missing(tail) and not cells.is_number(tail) for tail in tails)
    if is_remarks(name) and (
        cut := _first_cut(rows, [column], r"\d{1,3}" if has_words else r"\d+")
    ):
        raise CensusError(
            problem.format(*cut, name=name) + "; if not, quote the remark, or rename that column."
        )
    if cut := _first_cut(rows, [column], r"\d+"):
        doubts.append(problem.format(*cut, name=name) + ".")


def _first_cut(rows: Grid, columns: Iterable[int], tail: str) -> tuple[GridRow, str] | None:
    """Two neighbouring cells that could be one number, cut at its comma for want of quotes."""
    for column in columns if len(rows) else ():
        heads = each(rows.column(column - 1), re.compile(r"-?\d{1,3}").fullmatch)
        for at, row in rows.marked(heads & each(rows.column(column), re.compile(tail).fullmatch)):
            head, rest = row.at(column - 1), row.at(column)
            written = rows.as_written(at)
            if '"' not in written or re.search(rf"{head}\s*,\s*{rest}", written):
                return row, f"{head},{rest}"
    return None
