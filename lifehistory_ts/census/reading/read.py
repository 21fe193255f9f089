"""`read_census` turns a file into a table of counts by year.

The file is split into a `Grid` of cells, in which a search finds the `TableLayout`: the header, and
where the years are. A reader for that shape of table then gives each count its year and series.
A `TableRequest` carries the caller's arguments through those stages.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import IO, Any

import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.reading import cells, delimited
from lifehistory_ts.census.reading.assembly import AGGREGATES
from lifehistory_ts.census.reading.corrections import (
    RowEditor,
    make_count_recoder,
    make_row_editor,
)
from lifehistory_ts.census.reading.decoding import decode, refuse_garbled_names
from lifehistory_ts.census.reading.grid import Grid, RawRow
from lifehistory_ts.census.reading.layout import SEARCHED_ROWS, TableLayout, TableRequest
from lifehistory_ts.census.reading.layout_search import find_layout, layout_by_name_alone
from lifehistory_ts.census.reading.no_table import no_table_error, refuse_dates_of_paperwork
from lifehistory_ts.census.reading.shapes import TableReader
from lifehistory_ts.census.reading.source import is_workbook, load
from lifehistory_ts.census.reading.workbook import sheet_grids
from lifehistory_ts.census.reading.years_across import YearsAcrossReader
from lifehistory_ts.census.reading.years_down import YearsDownReader
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.warning_control import warn

_MOST_DOUBTS_SHOWN = 5
# Each search takes a grid and a request, and returns a layout or None. The second is a last resort,
# tried only when the first has failed for every separator or every sheet.
_SEARCHES = (find_layout, layout_by_name_alone)


def read_census(
    source: str | os.PathLike[str] | IO[Any],
    *,
    time: str | None = None,
    columns: Any = None,
    by: str | Iterable[str] | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    skip_rows: Iterable[int] | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    na_values: Any = None,
    replace: Mapping[Any, Any] | None = None,
    aggregate: str | None = None,
    zero_fill: str | None = None,
) -> pd.DataFrame:
    """Read counts from a CSV, TSV, text or xlsx file.

    The years may run down a column or across the header, or the table may be long, with a row
    for each series and year. Whatever the file makes clear is found without help. Whatever it
    leaves in doubt raises an error that names the cell and the argument that settles it.

    Parameters
    ----------
    source : str, path or file
        A path or an open file, of at most 50 MB. It may be packed as .gz, or as a zip that holds
        one table.
    time : str, optional
        The name of the year column. A season such as 1974/75 counts as its first year, and a
        date as its calendar year. Names match whatever their letter case and spacing.
    columns : str or list of str, optional
        The name, or names, to read; the result spells them as you do. By default, every column
        that holds numbers. For years across the header these are labels of rows. For a long table
        they are the column of counts, or one column for each age class.
    by : str or list of str, optional
        The column, or columns, that identify the series of a long table, or that label the rows
        when years run across the header.
    sheet : str or int, optional
        A worksheet's name, or its position from 0. By default, the only one with a table of years.
    header_row : int, optional
        The row that names the columns, counted from 1 as an editor or spreadsheet shows it.
    skip_rows : list of int, optional
        A list of rows to leave out, counted in the same way.
    sep : str, optional
        The character between cells. ``" "`` stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark, ``"."`` or ``","``. The other one then separates thousands.
    encoding : str, optional
        The text's encoding. By default UTF-8, UTF-16 and UTF-32 are recognised, and anything else
        is taken as the Western European Windows code page.
    na_values : scalar or list, optional
        Further cell contents that mean "not counted", such as ``-999``.
    replace : dict, optional
        Values for cells that cannot be read as they stand, such as ``{"c. 200": 200}``. Text is
        replaced anywhere; a number or an empty cell only among the counts.
    aggregate : {"max", "mean", "sum"}, optional
        ``"max"``, ``"mean"`` or ``"sum"``: how several visits in a year become one count. Visits
        without a count are passed over. By default a year that comes twice is an error.
    zero_fill : str, optional
        For a list of records, which has no row for a zero: one column of `by`, such as
        ``"species"``. Wherever the other `by` columns and the year have any row, a species without
        one gets 0. By default it is "not counted". A column such as ``"family"`` goes with its
        species. With `aggregate`, each plot or date without a row for a species is a visit with 0.

    Returns
    -------
    DataFrame
        Floats, indexed by ascending integer ``year``, with a column for each series or class and
        NaN where there is no count. Several columns in `by` give a column level each, and several
        `columns` of a long table add the level ``class``.

    Raises
    ------
    CensusError
        If the file is ambiguous, holds no table of years, or is too large.

    Examples
    --------
    >>> import io
    >>> import lifehistory_ts as lh
    >>> file = io.StringIO('''Year;Herons
    ... 2001;40
    ... 2002;-999
    ... 2003;c. 50''')
    >>> table = lh.read_census(file, na_values=-999, replace={"c. 50": 50})
    >>> table["Herons"].to_dict()
    {2001: 40.0, 2002: nan, 2003: 50.0}
    """
    # 1. Check the arguments.
    if header_row is not None:
        header_row = arguments.whole_number("header_row", header_row)
    if decimal is not None:
        arguments.one_of("decimal", decimal, (".", ","))
    if aggregate is not None:
        arguments.one_of("aggregate", aggregate, AGGREGATES)
    # A quotation mark or a line break has its own meaning in a text file, so it cannot separate.
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise ValueError(f"sep must be one character, such as ';' or '\\t', not {sep!r}.")
    request = _checked_request(time, columns, by, header_row, zero_fill)
    if replace is None:
        replace = {}
    if not isinstance(replace, Mapping):
        raise ValueError("replace must be a dictionary, such as {'c. 200': 200}.")
    # `edit` takes a file's rows, drops those in `skip_rows`, and replaces text such as "c. 200".
    edit = make_row_editor(skip_rows, replace)

    # 2. Split the file into cells, and find the table among them. The content is bytes, with any
    # .gz or zip unpacked, or text if the file was opened as text.
    content = load(source)
    code_page_assumed = False
    if isinstance(content, bytes) and is_workbook(content):
        layout = _find_table_in_workbook(sheet_grids(content, sheet, edit), request)
    elif sheet is not None:
        raise CensusError(f"sheet={sheet!r} was given, but the file is not an xlsx workbook.")
    else:
        # The flag says that the bytes were not UTF-8, so that Western European was assumed.
        text, code_page_assumed = decode(content, encoding)
        del content  # so that a large file is not held twice
        layout = _find_table_in_text(text, sep, edit, request)
    refuse_dates_of_paperwork(layout, request)

    # 3. Read the counts. Whatever is assumed on the way adds a sentence to `doubts`. `recode`
    # applies `na_values`, and the entries of `replace` for numbers and empty cells, to counts only.
    # A layout without a year column has its years across the header.
    recode = make_count_recoder(na_values, replace)
    doubts: list[str] = []
    reader: TableReader
    if layout.year_column is None:
        reader = YearsAcrossReader(layout, request, decimal, recode, doubts)
    else:
        reader = YearsDownReader(layout, layout.year_column, request, decimal, recode, doubts)
    counts = reader.read(has_visits=aggregate is not None)  # each with its year and series
    frame = counts.to_frame(aggregate, doubts)
    if code_page_assumed:
        # Digits are the same in every code page, so only names can show a wrong assumption.
        refuse_garbled_names(frame.columns)

    # 4. Give all the doubts in one warning.
    if doubts:
        lines = doubts[:_MOST_DOUBTS_SHOWN]
        if len(doubts) > _MOST_DOUBTS_SHOWN:
            lines.append(f"And {len(doubts) - _MOST_DOUBTS_SHOWN} more.")
        warn("\n".join(lines))
    return frame


def _checked_request(
    time: str | None,
    columns: Any,
    by: str | Iterable[str] | None,
    header_row: int | None,
    zero_fill: str | None,
) -> TableRequest:
    """Check the arguments of `read_census` that name columns, and return them as one record."""
    if time is not None and not isinstance(time, str):
        raise ValueError(f"time must be the name of the year column, not {time!r}.")

    # `as_list` gives a list for one name or several, and an empty list for None.
    wanted = None
    if columns is not None:
        wanted = tuple(cells.as_list(columns))
        if not wanted or len(set(wanted)) < len(wanted):
            raise ValueError(
                f"columns must name at least one column, and each once, not {columns!r}."
            )

    by_names = cells.as_list(by)
    # Find the position of `zero_fill` in `by`. `name_key` drops case, spaces and underscores.
    zero_fill_level = None
    if zero_fill is not None:
        by_keys = [cells.name_key(name) for name in by_names]
        if not isinstance(zero_fill, str) or cells.name_key(zero_fill) not in by_keys:
            raise ValueError(
                f"zero_fill must name one column of by={by_names}, not {zero_fill!r}. For example, "
                "pass by=['site', 'species'], zero_fill='species'."
            )
        zero_fill_level = by_keys.index(cells.name_key(zero_fill))

    return TableRequest(
        time=time,
        by=tuple(by_names),
        columns=wanted,
        header_row=header_row,
        zero_fill_level=zero_fill_level,
    )


def _find_table_in_text(
    text: str, sep: str | None, edit: RowEditor, request: TableRequest
) -> TableLayout:
    """Return the layout of the table under the first separator with which one is found.

    `sep` is the separator that the caller gave, if any, and `edit` applies the caller's corrections
    to the rows. A file without a table of years is refused.
    """
    # The likeliest separator comes first. One that the caller gave is the only candidate.
    separators = delimited.candidate_separators(text, sep)
    tops_tried = []
    for search in _SEARCHES:
        for separator in separators:
            # Only the top of the file is split until it shows that the separator is right. `rows`
            # is lazy, and keeps the rest. A grid holds the text too, to show a row as it was
            # written.
            rows = iter(edit(delimited.split(text, separator)))
            top_rows = _take_top_rows(rows, request)
            top = Grid.from_rows(top_rows, separator, text)
            tops_tried.append(top)
            layout = search(top, request)
            if layout is None:
                continue
            next_row = next(rows, None)
            if next_row is None:
                return layout  # the top was the whole file

            # A layout holds the rows below its header, so it must be found again in the whole file.
            whole_file = Grid.from_rows(chain(top_rows, [next_row], rows), separator, text)
            layout = search(whole_file, request)
            if layout is not None:
                return layout
    # The error says what the rows that were tried lack, or else ends with this general advice.
    advice = "If the cells are separated in an unusual way, pass sep=."
    raise no_table_error(tops_tried, request, advice)


def _take_top_rows(rows: Iterator[RawRow], request: TableRequest) -> list[RawRow]:
    """Take from `rows` as many as the search for a header looks at, and leave the rest in it.

    Comments, and rows up to a header that the caller gave, are taken without being counted.
    """
    header_number = request.header_row or 0
    top_rows = []
    counted = 0
    for number, row, is_comment in rows:
        top_rows.append((number, row, is_comment))
        if number > header_number and not is_comment:
            counted += 1
        if counted > SEARCHED_ROWS:
            break
    return top_rows


def _find_table_in_workbook(grids: dict[str, Grid], request: TableRequest) -> TableLayout:
    """Return the layout of the table in the only sheet that has one. `grids` are by sheet name.

    A sheet whose search raises an error also holds years, if ambiguous ones. That error is raised
    only if no other sheet holds years too.
    """
    for search in _SEARCHES:
        # This has an entry for each sheet that holds years. A search gives None for any other.
        outcomes: dict[str, TableLayout | CensusError] = {}
        for name, grid in grids.items():
            try:
                layout = search(grid, request)
            except CensusError as error:
                outcomes[name] = error
                continue
            if layout is not None:
                outcomes[name] = layout
        if len(outcomes) > 1:
            raise CensusError(f"The sheets {list(outcomes)} all hold years. Name one in sheet=.")
        if len(outcomes) == 1:
            (outcome,) = outcomes.values()
            if isinstance(outcome, CensusError):
                raise outcome
            return outcome
    # The error says what the sheets lack, or else ends with this list of them.
    raise no_table_error(list(grids.values()), request, f"The sheets searched were {list(grids)}.")
