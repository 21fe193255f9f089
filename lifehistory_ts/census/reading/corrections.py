"""These functions apply the caller's `skip_rows`, `replace` and `na_values` to a file's cells.

Text such as "c. 200" is replaced anywhere, before the table is looked for. A number or a mark for
"not counted" is replaced only among the counts, since a year or a label may be the same number.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.grid import RawRow

# A function that takes a file's rows and returns them corrected.
RowEditor = Callable[[Iterable[RawRow]], Iterable[RawRow]]
# A function that takes the cell of one count and returns it corrected.
CountRecoder = Callable[[str], str]

# Decimals that are all zero, such as the ".00" of "-999.00". Exactly three zeros do not match,
# since 1.000 may be a thousand.
_ZERO_DECIMALS = re.compile(r"(?<=\d)[.,](?:0|00|0{4,})$")


def make_row_editor(skip_rows: Iterable[int] | None, replace: Mapping[Any, Any]) -> RowEditor:
    """Return a function that drops the rows in `skip_rows` and replaces text in the others.

    The function takes and gives rows as (number, cells, whether it is a comment), one at a time.
    """
    if skip_rows is not None and not pd.api.types.is_list_like(skip_rows):
        raise ValueError("skip_rows must be a list of row numbers, such as [1, 2, 3].")
    skipped = {arguments.whole_number("skip_rows", row) for row in cells.as_list(skip_rows)}
    changes = {old: new for old, new in _as_cells(replace).items() if not _could_be_count(old)}

    def edit(rows: Iterable[RawRow]) -> Iterable[RawRow]:
        if skipped:
            rows = _without_rows(rows, skipped)
        if changes:
            rows = _with_changes(rows, changes)
        return rows

    return edit


def _without_rows(rows: Iterable[RawRow], skipped: set[int]) -> Iterator[RawRow]:
    for number, row, is_comment in rows:
        if number not in skipped:
            yield number, row, is_comment


def _with_changes(rows: Iterable[RawRow], changes: dict[str, str]) -> Iterator[RawRow]:
    for number, row, is_comment in rows:
        yield number, [changes.get(cell, cell) for cell in row], is_comment


def make_count_recoder(na_values: Any, replace: Mapping[Any, Any]) -> CountRecoder | None:
    """Return a function that corrects the cell of one count, or None if nothing is to change.

    Each of `na_values` becomes "NA". Of `replace`, only the entries for a number or a missing cell
    apply here, such as {-1: 0} and {"": 0}. `make_row_editor` applies those for other text.
    """
    # `_as_cells` turns a change to None into "NA", so na_values=-999 gives {"-999": "NA"}.
    changes = _as_cells(dict.fromkeys(cells.as_list(na_values), None))
    for old, new in _as_cells(replace).items():
        if _could_be_count(old):
            changes[old] = new
    if not changes:
        return None

    def recode(cell: str) -> str:
        text = str(cell)  # a workbook's `StoredNumber` equals no text until it is converted
        if text in changes:
            return changes[text]
        # The code -999 also stands for -999.00. A cell with no change is returned as it came, so
        # that a workbook's number stays a `StoredNumber`.
        return changes.get(_ZERO_DECIMALS.sub("", text), cell)

    return recode


def _as_cells(changes: Mapping[Any, Any]) -> dict[str, str]:
    """Return the changes with Python values written as cells. A change to None or NaN is "NA"."""
    as_cells = {}
    for old, new in changes.items():
        old_cell = str(cells.from_value(old))
        if pd.isna(new):
            as_cells[old_cell] = "NA"
        else:
            as_cells[old_cell] = cells.from_value(new)
    return as_cells


def _could_be_count(cell: str) -> bool:
    return cells.is_missing(cell) or cells.is_number(cell)
