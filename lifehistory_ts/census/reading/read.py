"""`read_census`: from a file to a table of counts by year."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from typing import IO, Any

import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.reading import cells, delimited
from lifehistory_ts.census.reading.assembly import AGGREGATES
from lifehistory_ts.census.reading.grid import Grid, Record
from lifehistory_ts.census.reading.layout import (
    SEARCHED_ROWS,
    Layout,
    Request,
    find_layout,
    layout_by_name_alone,
)
from lifehistory_ts.census.reading.other_year_columns import refuse_unreadable_years
from lifehistory_ts.census.reading.shapes import SplitTable
from lifehistory_ts.census.reading.source import (
    ENCODING_ADVICE,
    decode,
    is_workbook,
    load,
    looks_garbled,
)
from lifehistory_ts.census.reading.workbook import Editor, sheet_grids
from lifehistory_ts.exceptions import CensusError, LifeHistoryWarning

_MOST_DOUBTS = 5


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
        one gets 0. By default it is "not counted".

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
    if header_row is not None:
        header_row = arguments.whole_number("header_row", header_row)
    if decimal is not None:
        arguments.one_of("decimal", decimal, (".", ","))
    if aggregate is not None:
        arguments.one_of("aggregate", aggregate, AGGREGATES)
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise ValueError(f"sep must be one character, such as ';' or '\\t', not {sep!r}.")
    if time is not None and not isinstance(time, str):
        raise ValueError(f"time must be the name of the year column, not {time!r}.")
    wanted = None if columns is None else tuple(cells.as_list(columns))
    if wanted is not None and len(set(wanted)) != max(len(wanted), 1):
        raise ValueError(f"columns must name at least one column, and each once, not {columns!r}.")
    by = tuple(cells.as_list(by))
    request = Request(time, by, wanted, header_row, _position_in(by, zero_fill))
    if not isinstance(replace := {} if replace is None else replace, Mapping):
        raise ValueError("replace must be a dictionary, such as {'c. 200': 200}.")
    edit = _editor(skip_rows, replace)

    content, code_page_assumed = load(source), False
    if isinstance(content, bytes) and is_workbook(content):
        layout = _workbook_layout(sheet_grids(content, sheet, edit), request)
    elif sheet is not None:
        raise CensusError(f"sheet={sheet!r} was given, but the file is not an xlsx workbook.")
    else:
        text, code_page_assumed = decode(content, encoding)
        del content
        layout = _text_layout(text, sep, edit, request)
    table = SplitTable(layout, request, decimal, _recoder(na_values, replace))
    frame = table.to_frame(aggregate)
    if code_page_assumed:
        _check_names(frame.columns)
    if doubts := table.doubts:
        more = [f"And {len(doubts) - _MOST_DOUBTS} more."] if len(doubts) > _MOST_DOUBTS else []
        warnings.warn("\n".join(doubts[:_MOST_DOUBTS] + more), LifeHistoryWarning, stacklevel=2)
    return frame


def _position_in(by: tuple[str, ...], zero_fill: Any) -> int | None:
    if zero_fill is None:
        return None
    keys = list(map(cells.name_key, by))
    if not isinstance(zero_fill, str) or cells.name_key(zero_fill) not in keys:
        raise ValueError(
            f"zero_fill must name one column of by={list(by)}, not {zero_fill!r}. For example, "
            "pass by=['site', 'species'], zero_fill='species'."
        )
    return keys.index(cells.name_key(zero_fill))


def _editor(skip_rows: Any, replace: Mapping[Any, Any]) -> Editor:
    """What applies the caller's corrections of text to every row."""
    if skip_rows is not None and not pd.api.types.is_list_like(skip_rows):
        raise ValueError("skip_rows must be a list of row numbers, such as [1, 2, 3].")
    skipped = {arguments.whole_number("skip_rows", row) for row in cells.as_list(skip_rows)}
    changes = {old: new for old, new in _as_cells(replace).items() if not _is_value(old)}

    def edit(records: Iterable[Record]) -> Iterable[Record]:
        if skipped:
            records = (record for record in records if record[0] not in skipped)
        if changes:
            records = ((at, list(map(changes.get, row, row)), note) for at, row, note in records)
        return records

    return edit


def _recoder(na_values: Any, replace: Mapping[Any, Any]) -> Callable[[str], str] | None:
    """What corrects counts alone, since a year or a label may be the same number."""
    changes = _as_cells(dict.fromkeys(cells.as_list(na_values)))
    changes |= {old: new for old, new in _as_cells(replace).items() if _is_value(old)}

    def recode(cell: str) -> str:
        unpadded = re.sub(r"(?<=\d)[.,](?:0|00|0{4,})$", "", cell)  # -999 also stands for -999.00
        return changes.get(str(cell), changes.get(str(unpadded), cell))

    return recode if changes else None


def _as_cells(changes: Mapping[Any, Any]) -> dict[str, str]:
    return {
        str(cells.from_value(old)): "NA" if pd.isna(new) else cells.from_value(new)
        for old, new in changes.items()
    }


def _is_value(cell: str) -> bool:
    return cells.is_missing(cell) or cells.is_number(cell)


def _text_layout(text: str, sep: str | None, edit: Editor, request: Request) -> Layout:
    separators, tops = delimited.separators(text, sep), []
    for search in (find_layout, layout_by_name_alone):
        for separator in separators:
            # Only the top is split until it shows that the separator is right.
            records = iter(edit(delimited.split(text, separator)))
            first_records = list(_top(records, request))
            tops.append(top := Grid.of(first_records, separator, text))
            if not (layout := search(top, request)):
                continue
            if (more := next(records, None)) is None:
                return layout
            whole = Grid.of(chain(first_records, [more], records), separator, text)
            if layout := search(whole, request):
                return layout
    if request.time is None:
        refuse_unreadable_years(tops)
    raise _no_table(request, " If the cells are separated in an unusual way, pass sep=.")


def _top(records: Iterator[Record], request: Request) -> Iterator[Record]:
    """As many rows as the search for a header looks at."""
    count = 0
    for number, row, is_comment in records:
        yield number, row, is_comment
        count += number > (request.header_row or 0) and not is_comment
        if count > SEARCHED_ROWS:
            return


def _workbook_layout(grids: dict[str, Grid], request: Request) -> Layout:
    for search in (find_layout, layout_by_name_alone):
        by_sheet: dict[str, Layout | CensusError] = {}
        for name, grid in grids.items():
            try:
                if layout := search(grid, request):
                    by_sheet[name] = layout
            except CensusError as error:
                by_sheet[name] = error
        if len(by_sheet) > 1:
            raise CensusError(f"The sheets {list(by_sheet)} all hold years. Name one in sheet=.")
        for outcome in by_sheet.values():
            if isinstance(outcome, CensusError):
                raise outcome
            return outcome
    if request.time is None:
        refuse_unreadable_years(grids.values())
    raise _no_table(request, f" The sheets searched were {list(grids)}.")


def _no_table(request: Request, advice: str) -> CensusError:
    if request.time is not None:
        problem = f"No table with a column {request.time!r} was found. Check time="
    else:
        problem = "No years were found, down a column or across a row. Name their column in time="
    return CensusError(
        f"{problem}, or give the row of column names in header_row=. Without such a row, the "
        f"columns are 'count1', 'count2' and so on.{advice}"
    )


def _check_names(names: pd.Index) -> None:
    for name in chain.from_iterable(map(names.unique, range(names.nlevels))):
        if isinstance(name, str) and looks_garbled(name):
            raise CensusError(
                f"The file is not UTF-8, and read as Western European it has the name {name!r}. "
                + ENCODING_ADVICE
            )
