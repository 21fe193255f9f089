"""These functions tell the rows of data from the notes, units and totals below a header.

A row that looks like counts is never dropped in silence. It is refused, or a warning is appended to
the list `doubts`. `layout.body` is the grid of all rows below `layout.header`. Rows are found by
their position in a grid, while messages give their number in the file. A row's `filled` cells are
those that are not empty. In the patterns, ``[^\\W\\d]`` means a letter.

`map_cells(column, function)` gives an array of the function's result for each cell, boolean unless
a type follows. `year_value(cell)` is the year of a whole number, a season or a date, and NaN for
anything else. `grid.rows_where(mask)` yields (position, row) where the mask is True, and
`grid.select(mask)` is a grid of those rows.
"""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.columns import map_cells
from lifehistory_ts.census.reading.grid import SPACES, Grid, GridRow
from lifehistory_ts.census.reading.headings import header_years
from lifehistory_ts.census.reading.layout import TableLayout
from lifehistory_ts.census.reading.numbers import uncalculated_formula_error
from lifehistory_ts.census.reading.row_widths import check_widths
from lifehistory_ts.census.reading.year_labels import is_date, is_span, year_value
from lifehistory_ts.exceptions import CensusError

# The label of a row that sums up the others, in one of several languages: "Total", "Grand total:",
# "Mittelwert", "max", "S.D." or "Std dev".
_SUMMARY = re.compile(
    r"(grand |sub-?)?(totals?|totaal|totalt|sum|summe|somme|suma|gesamt|mean|average|moyenne"
    r"|mittelwert|median|min(imum)?|max(imum)?|s\.?d\.?|s\.?e\.?|cv"
    r"|variance|st(andar)?d\.? ?dev(iation)?|all years):?",
    re.IGNORECASE,
)
# The start of a note: a footnote mark, as in "* estimated", or a word such as "Source".
_NOTE = re.compile(
    r"[*†‡©#]|(sources?|notes?|credits?|references?|quelle|fuente|data from)\b", re.IGNORECASE
)
# A year and counts at the end of one cell, where a row has another separator: "1992;6" or "1992 6".
_UNSPLIT_DATA = re.compile(r"\d{4}\s*[\s,;|]\s*\d[\d\s,;|.]*$")
# A year at the end of a label, as in "Total 1990".
_FINAL_YEAR = re.compile(r" \d{4}$")
# Four digits in a row anywhere, as in "c. 1992".
_FOUR_DIGITS = re.compile(r"\d{4}")
# A digit anywhere, as in "199?".
_DIGIT = re.compile(r"\d")
# A word of two letters or more, such as "by".
_WORD = re.compile(r"[^\W\d]{2,}")

_FEWEST_WORDS_IN_SENTENCE = 3
_LARGEST_UNSUMMED_YEAR = 3000  # a larger "year" in a row of totals is the sum of the years above
_CHARACTERS_SEARCHED = 200  # `_UNSPLIT_DATA` is looked for in only so much of the end of a cell
_MOST_ROWS_LISTED = 50


def data_rows_down(
    layout: TableLayout, year_column: int, doubts: list[str], *, is_long: bool
) -> Grid:
    """Return the rows of data in a table whose years run down a column.

    Those are the rows with a readable year. Each other row must be a summary, a footnote or a
    remark, or else the file is refused. `is_long` says whether the table has a row for each series
    and year.
    """
    # 1. Find the rows with a year, apart from summaries that only seem to have one.
    body = _without_comments_and_repeated_headers(layout, doubts)
    labels = body.column(year_column)
    years = map_cells(labels, year_value, float)
    # A period is a last row such as "1999-2000" that sums up years above it.
    is_period = _periods_below_years(labels, years, is_long=is_long)
    is_data = np.isfinite(years) & ~is_period
    data_positions = np.flatnonzero(is_data)
    if len(data_positions) > 0:
        first = data_positions[0]
        last = data_positions[-1]
        # `last` stays as it is, so this row is not "below" the data in step 2.
        if _is_total_with_summed_years(body[last], year_column):
            is_data[last] = False
    else:
        # Without any year, every row counts as lying within the table.
        first = -1
        last = len(body)

    # 2. Sort the other rows. A stray may be data, and a remark is text between the years. Any row
    # that is neither, such as a line of units above the data, is dropped.
    strays = []
    remarks = []
    for position, row in body.rows_where(~is_data):
        is_within = first < position < last
        is_below = position > last
        # A cell shows a formula, such as "=A2+1", only if the file lacks its result.
        if cells.is_formula(row.at(year_column)):
            raise uncalculated_formula_error(row.at(year_column), layout.where(row, year_column))
        if _is_summary_row(row, year_column, is_below_data=is_below):
            continue
        if is_below and _is_footnote(row, year_column, body.separator):
            continue
        # A header among the years may start a second table, whose rows must not join the first.
        if _holds_counts(row, year_column) or (is_within and _could_be_header(row)):
            strays.append(position)
        elif is_within and not all(cells.is_missing(cell) for cell in row.cells):
            remarks.append(position)

    # 3. Refuse strays, and warn of remarks.
    if strays:
        # The advice also lists the rows between the data and the last stray, so that a block of
        # summaries is left out together with its heading. The range is empty unless that stray is
        # below the data.
        to_skip = sorted(set(strays) | set(range(last + 1, strays[-1])))
        row = body[strays[0]]
        problem = _describe_bad_year(row.at(year_column), is_period=is_period[strays[0]])
        raise CensusError(
            f"{layout.where(row, year_column)} {problem}. Write years as 1974, 1974/75 or a date "
            "with its century. Correct what is meant as data, and leave the rest out: "
            f"{_skip_rows_argument(body.row_numbers[to_skip].tolist())} names every row in doubt."
        )
    if remarks:
        row = body[remarks[0]]
        skip_rows = _skip_rows_argument(body.row_numbers[remarks].tolist())
        doubts.append(
            f"Row {row.number}, {cells.shown(row.filled[0])}, lies within the table and was taken "
            f"for a remark. To agree, pass {skip_rows}."
        )

    # 4. Keep the data. `check_widths` refuses an empty table, and rows that do not fit the header.
    rows = body.select(is_data)
    check_widths(layout, rows, doubts)
    return rows


def data_rows_across(layout: TableLayout, doubts: list[str]) -> Grid:
    """Return the rows of data in a table whose years run across its header.

    Those are all the rows from the first series to the last. Units above them and footnotes below
    them are left out.
    """
    body = _without_comments_and_repeated_headers(layout, doubts)
    body = _without_rules(body, first_year_column=min(layout.year_labels))
    start = 0
    while start < len(body) and not _is_series(layout, body[start]):
        start += 1
    stop = len(body)
    while stop > start and not _is_series(layout, body[stop - 1]):
        stop -= 1
    rows = body.select(slice(start, stop))
    _refuse_second_header(layout, rows)
    check_widths(layout, rows, doubts)
    return rows


def is_summary(label: str) -> bool:
    """Return whether a label calls its row a total. Short forms such as SE may be a site's code."""
    return len(label) > 2 and bool(_SUMMARY.fullmatch(label))


def _describe_bad_year(cell: str, *, is_period: bool) -> str:
    if is_period:
        return f"holds {cells.shown(cell)}, which looks like a period of the years above it"
    if cell:
        return f"holds {cells.shown(cell)}, which is not a year"
    return "has no year"


def _skip_rows_argument(numbers: list[int]) -> str:
    """Return the text of the argument that would leave out these ascending row numbers."""
    if len(numbers) <= _MOST_ROWS_LISTED:
        return f"skip_rows={numbers}"
    are_consecutive = numbers[-1] - numbers[0] + 1 == len(numbers)
    if are_consecutive:
        return f"skip_rows=range({numbers[0]}, {numbers[-1] + 1})"
    return f"skip_rows={numbers[:_MOST_ROWS_LISTED]} with {len(numbers) - _MOST_ROWS_LISTED:,} more"


def _without_comments_and_repeated_headers(layout: TableLayout, doubts: list[str]) -> Grid:
    """Return the body without comments or copies of the header, and warn of commented-out data.

    A comment is a line that starts with #. It is split into cells like any other, without the #.
    """
    header = layout.header
    body = layout.body
    is_as_wide_as_header = body.widths == len(header.cells)
    # A comment looks like data if it has as many cells as the header and two numbers or more, as
    # "#1990,12" has under "year,count". The list holds row numbers in the file.
    commented_data = []
    for _, row in body.rows_where(body.is_comment & is_as_wide_as_header):
        if sum(cells.is_number(cell) for cell in row.cells) > 1:
            commented_data.append(row.number)
    if commented_data:
        doubts.append(
            f"Row {commented_data[0]} looks like data, but starts with # and was taken for a "
            f"comment. If it is one, pass {_skip_rows_argument(commented_data)}; if not, remove "
            "the #."
        )
    # Printed reports repeat the header on each page.
    all_columns = range(len(header.cells))
    is_repeat = _matches_header(header, body, all_columns, among=is_as_wide_as_header)
    return body.select(~body.is_comment & ~is_repeat)


def _matches_header(
    header: GridRow, rows: Grid, columns: Iterable[int], *, among: np.ndarray
) -> np.ndarray:
    """Return a mask of the rows in the mask `among` that equal the header in the given columns."""
    matches = among.copy()
    for column in columns:
        if not matches.any():
            break
        # Only the rows that have matched so far are looked at again.
        remaining_cells = rows.select(matches).column(column)
        matches[matches] = _equal_to(header.at(column), remaining_cells)
    return matches


def _equal_to(name: str, column: list[str]) -> np.ndarray:
    return map_cells(column, lambda cell: name == cell)


def _periods_below_years(labels: list[str], years: np.ndarray, *, is_long: bool) -> np.ndarray:
    """Return a mask of the rows at the end of a table that sum up years listed further up.

    Such a row is labelled with a *span* of years. But so is a season, which is one census that runs
    over New Year, and is data. This tells them apart by what comes before them:

        1999, 2000, 2001, 1999-2000     the last row is a period: its years were listed singly
        1999, 2000, 2001, 2002-2003     the last row is a season: it begins after them
        1999-2000, 2000-2001            all are seasons: no row has a single year or a date

    `labels` are the cells of the year column, and `years` has the year of each: the first one for
    a span of two successive years. A wider span, such as 1995-2000, has NaN. The caller never takes
    that for data, so it is not in the mask. `is_long` says whether the table has a row for each
    series and year.
    """
    no_periods = np.zeros(len(labels), dtype=bool)

    # 1. Find the spans. Where most labels are dates, 1999-05 is May 1999 and no span.
    has_span = map_cells(labels, is_span)
    if not has_span.any():
        return no_periods
    has_month = map_cells(labels, is_date)
    if has_month.sum() > len(labels) / 2:
        has_span &= ~has_month

    # 2. Only a span after the last single year's row can be a period.
    single_rows = np.flatnonzero(np.isfinite(years) & ~has_span)
    if len(single_rows) == 0:
        return no_periods
    is_final_span = has_span.copy()
    is_final_span[: single_rows[-1]] = False

    # 3. In a long table each series starts its years again, so the final spans may be the seasons
    # of the last series. They are kept as data, unless a wider span shows that they are summaries.
    has_wider_span = np.isnan(years[is_final_span]).any()
    if is_long and not has_wider_span:
        return no_periods

    # 4. A period starts within the range of the single years. A NaN fails both comparisons.
    single_years = years[single_rows]
    return is_final_span & (years >= single_years.min()) & (years <= single_years.max())


def _is_summary_row(row: GridRow, year_column: int, *, is_below_data: bool) -> bool:
    """Return whether a row without a year is a total, a mean or the like.

    The row's label decides, since "minimum" in another cell describes a count. Below the last year,
    "Total" in any cell will also do, and so will a longer label such as "Mean of all counts".
    """
    year_cell = row.at(year_column)
    label = year_cell or row.filled[0]
    if _SUMMARY.fullmatch(label):
        return True
    if not is_below_data:
        return False
    if not year_cell:
        return any(cell.casefold() == "total" for cell in row.cells)
    # "Total 1990" may be the count of that year.
    first_word = label.split()[0]
    return is_summary(first_word) and not _FINAL_YEAR.search(label)


def _is_total_with_summed_years(row: GridRow, year_column: int) -> bool:
    """Return whether a row is one of totals in which the years were added up too."""
    is_too_large = year_value(row.at(year_column)) > _LARGEST_UNSUMMED_YEAR
    return is_too_large and any(is_summary(cell) for cell in row.cells)


def _starts_like_note(row: GridRow) -> bool:
    return bool(_NOTE.match(row.filled[0]))


def _is_footnote(row: GridRow, year_column: int, separator: str | None) -> bool:
    """Return whether a row is a note, perhaps cut up by the separator: "Seen by Smith, 1990"."""
    first_cell = row.filled[0]
    year_cell = row.at(year_column)
    if _starts_like_note(row) and not cells.resembles_number(first_cell):
        return first_cell == year_cell or ":" in first_cell
    # Otherwise a sentence must stand in place of the year. Spaces give each word its own cell.
    text = " ".join(row.cells) if separator == SPACES else year_cell
    is_sentence = len(_WORD.findall(text)) >= _FEWEST_WORDS_IN_SENTENCE
    return is_sentence and not _FOUR_DIGITS.search(year_cell)


def _holds_counts(row: GridRow, year_column: int) -> bool:
    """Return whether a row without a readable year seems to hold counts all the same."""
    other_cells = [cell for column, cell in enumerate(row.cells) if column != year_column]
    if any(cells.is_number(cell) for cell in other_cells):
        return True
    if _UNSPLIT_DATA.search(row.filled[0][-_CHARACTERS_SEARCHED:]):
        return True
    has_rough_count = any(cells.resembles_number(cell) for cell in other_cells)
    return has_rough_count and bool(_DIGIT.search(row.at(year_column)))


def _could_be_header(row: GridRow) -> bool:
    """Return whether a row says something in several cells, as a second table's header would."""
    return sum(not cells.is_missing(cell) for cell in row.cells) > 1


def _without_rules(body: Grid, first_year_column: int) -> Grid:
    """Return the grid without the ruled lines of a table in Markdown, such as ``---|:--:|---``."""
    # Two columns are tested at once, and only the rows that pass are tested in full.
    is_rule = map_cells(body.column(0), _is_dashes)
    is_rule &= map_cells(body.column(first_year_column), _is_dashes)
    for position, row in body.rows_where(is_rule):
        is_rule[position] = all(_is_dashes(cell) for cell in row.filled)
    return body.select(~is_rule)


def _is_dashes(cell: str) -> bool:
    """Return whether a cell holds nothing but hyphens and colons."""
    return not cell.strip("-:")


def _is_series(layout: TableLayout, row: GridRow) -> bool:
    """Return whether a row at the top or bottom is a series, rather than units or a footnote."""
    under_years = [row.at(column) for column in layout.year_labels]
    is_worksheet = layout.body.separator is None  # whose rows may end early
    has_full_width = is_worksheet or len(row.cells) == len(layout.header.cells)
    if _starts_like_note(row) and not has_full_width:
        return False
    if any(cells.resembles_number(cell) or cells.is_formula(cell) for cell in under_years):
        return True
    if all(cells.is_missing(cell) for cell in under_years):
        return any(under_years)  # "NA" marks a series that was not counted, but blanks do not
    # Words that differ, such as "few" and "many", are meant as counts. Units would be all alike.
    return has_full_width and len(set(under_years)) > 1 and not _starts_like_note(row)


def _refuse_second_header(layout: TableLayout, rows: Grid) -> None:
    """Refuse a row of years that repeats the header's first names, or the header's years."""
    all_rows = np.ones(len(rows), dtype=bool)
    columns_before_years = range(min(layout.year_labels))
    has_same_names = _matches_header(layout.header, rows, columns_before_years, among=all_rows)
    has_same_years = _matches_header(layout.header, rows, layout.year_labels, among=all_rows)
    for _, row in rows.rows_where(has_same_names | has_same_years):
        number_count = sum(cells.resembles_number(cell) for cell in row.cells)
        if len(header_years(row.cells)) > number_count / 2:
            raise CensusError(
                f"Row {row.number} looks like the header of a second table. Keep one table in a "
                "file, or choose one with header_row= and skip_rows=."
            )
