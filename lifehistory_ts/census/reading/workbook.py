"""Rows of cells, from an xlsx workbook."""

from __future__ import annotations

import io
import warnings
import zipfile
from contextlib import closing
from typing import Any

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.grid import Grid, Row
from lifehistory_ts.exceptions import CensusError

MAX_UNPACKED_BYTES = 200_000_000
MAX_SHEET_CELLS = 20_000_000


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def sheet_grids(content: bytes, sheet: str | int | None) -> dict[str, Grid]:
    """The chosen sheet, or all of them, by name."""
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError(
            "Reading xlsx needs openpyxl: pip install openpyxl, or install the 'excel' extra."
        ) from error

    def open_book(data_only: bool) -> Any:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
        return closing(book)

    try:
        _check_unpacked_size(content)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            with open_book(True) as values, open_book(False) as formulas:
                names = _chosen([page.title for page in values.worksheets], sheet)
                return {name: _grid(values[name], formulas[name]) for name in names}
    except (CensusError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook fails in a dozen ways
        raise CensusError(
            "The file is damaged, or is an archive other than an xlsx workbook. Save the table as "
            "xlsx or CSV."
        ) from error


def _check_unpacked_size(content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise CensusError(
                f"The workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB. "
                "Save the sheet with the counts as a file of its own."
            )


def _chosen(names: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return names
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return [names[sheet]]
    alike = [name for name in names if cells.name_key(name) == cells.name_key(sheet)]
    if sheet in names or len(alike) == 1:
        return [str(sheet)] if sheet in names else alike
    raise CensusError(f"sheet={sheet!r} names no sheet; the sheets are {names}.")


def _grid(values: Any, formulas: Any) -> Grid:
    for page in (values, formulas):
        page.reset_dimensions()  # some programs declare them wrongly, which would cut the table
    rows, size = [], 0
    both = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for number, (found, typed) in enumerate(both, start=1):
        size += len(found) + 1
        if size > MAX_SHEET_CELLS:
            raise CensusError(
                f"The sheet {values.title!r} is past the limit of {MAX_SHEET_CELLS:,} cells. Copy "
                "the table to a new workbook."
            )
        row = [_cell(cell, formula) for cell, formula in zip(found, typed, strict=True)]
        if any(row):
            rows.append(Row(number, row))
    return Grid(rows)


def _cell(cell: Any, formula: object) -> str:
    # A formula that was never calculated must not pass for an empty cell; one that gave "" may.
    if cell.value is None and formula is not None and cell.data_type == "n":
        return formula if isinstance(formula, str) else "=(array formula)"
    return cells.from_value(cell.value)
