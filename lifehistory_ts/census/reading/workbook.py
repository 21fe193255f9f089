"""These functions read the sheets of an xlsx workbook into grids of cells, with openpyxl.

A workbook is a zip archive of XML files. For a formula it stores both the formula and its last
result. Where that result was never calculated, the cell is given as the formula's text, so that a
later stage refuses it instead of reading an empty cell or a 0.
"""

from __future__ import annotations

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import Any

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.corrections import RowEditor
from lifehistory_ts.census.reading.grid import Grid, RawRow
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.warning_control import silenced_library

MAX_UNPACKED_BYTES = 200_000_000
MAX_CELLS = 20_000_000

# The XML tag of a formula, with or without a prefix: `<f>`, `<f t="shared">` or `<x:f>`.
_FORMULA_TAG = re.compile(rb"<(\w+:)?f[\s>/]")
# A setting that asks for a calculation on opening, `fullCalcOnLoad="1"`, or says that there was
# none on saving, `calcOnSave="false"`. Programs that cannot calculate write such a setting, and
# store 0 as a placeholder for each result.
_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)""")
# What openpyxl makes of a stored 0 in a cell formatted as a number, as text and as a time.
_FORMS_OF_ZERO = (0, "0", datetime.time())
# Two of openpyxl's values of `data_type`. A cell with no value at all has the numeric type.
_FORMULA_TYPE = "f"
_NUMERIC_TYPE = "n"


def sheet_grids(content: bytes, sheet: str | int | None, edit: RowEditor) -> dict[str, Grid]:
    """Return the cells of the chosen sheet, or of every sheet if `sheet` is None, by sheet name.

    `content` is the whole xlsx file, and `edit` applies the caller's corrections to a sheet's rows.
    """
    try:
        # openpyxl is optional, so it is imported only when a workbook is read.
        import openpyxl
    except ImportError as error:
        raise ImportError(
            "Reading xlsx needs openpyxl: pip install openpyxl, or install the 'excel' extra."
        ) from error

    def open_book(stack: ExitStack, *, data_only: bool) -> Any:
        """Open the workbook until `stack` closes. With `data_only`, formulas give their results."""
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
        return stack.enter_context(closing(book))

    try:
        # A placeholder is a 0 that a program stored for a formula which it did not calculate.
        has_formulas, has_placeholders = _inspect_archive(content)
        with silenced_library("openpyxl"), ExitStack() as stack:  # it warns of styles it skips
            # openpyxl gives results or formulas, but not both. The formulas are needed to tell an
            # uncalculated cell from an empty one, so a workbook with any is opened twice.
            result_book = open_book(stack, data_only=True)
            formula_book = None
            if has_formulas:
                formula_book = open_book(stack, data_only=False)
            reader = _SheetReader(result_book, formula_book, has_placeholders=has_placeholders)
            names = _chosen_sheets([page.title for page in result_book.worksheets], sheet)
            # The rows are read lazily, so the grids must be made before the books are closed.
            return {name: Grid.from_rows(edit(reader.rows(name))) for name in names}
    except (CensusError, MemoryError):
        raise  # these already say what is wrong, and are no sign of damage
    except Exception as error:  # a damaged workbook fails in a dozen ways
        raise CensusError("The workbook is damaged. Save the table as xlsx or CSV.") from error


def _inspect_archive(content: bytes) -> tuple[bool, bool]:
    """Return whether a workbook has formulas, and whether a result of 0 may be a placeholder.

    A workbook that is too large is refused before any of it is unpacked.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise CensusError(
                f"The workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB. "
                "Save the sheet with the counts as a file of its own."
            )
        xml_files = [name for name in archive.namelist() if name.endswith(".xml")]
        settings_files = [name for name in xml_files if name.endswith("workbook.xml")]
        has_formulas = any(_FORMULA_TAG.search(archive.read(name)) for name in xml_files)
        has_placeholders = any(
            _NOT_CALCULATED.search(archive.read(name)) for name in settings_files
        )
    return has_formulas, has_placeholders


def _chosen_sheets(names: list[str], sheet: str | int | None) -> list[str]:
    """Return all the names, or the one that `sheet` gives by position or in any case or spacing."""
    if sheet is None:
        return names
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return [names[sheet]]
    if sheet in names:
        return [str(sheet)]
    alike = [name for name in names if cells.name_key(name) == cells.name_key(sheet)]
    if len(alike) == 1:
        return alike
    raise CensusError(f"sheet={sheet!r} names no sheet; the sheets are {names}.")


class _SheetReader:
    """Reads the sheets of one workbook, and counts their cells against `MAX_CELLS`.

    openpyxl gives a cell's result or its formula, but not both. A workbook with formulas is
    therefore opened twice, as `result_book` and `formula_book`, and the two are read side by side.
    Without formulas, `formula_book` is None.
    """

    def __init__(self, result_book: Any, formula_book: Any, *, has_placeholders: bool) -> None:
        self._result_book = result_book
        self._formula_book = formula_book
        self._has_placeholders = has_placeholders
        self._cells_read = 0

    def rows(self, name: str) -> Iterator[RawRow]:
        """Yield (number from 1, cells, False) for each row of a sheet, which has no comments."""
        result_rows = _openpyxl_rows(self._result_book, name)
        # Pair each row of results with the same row of formulas. In a workbook without formulas the
        # two would be alike, so the row stands for both.
        pairs: Iterator[tuple[Any, Any]]
        if self._formula_book is None:
            pairs = ((row, row) for row in result_rows)
        else:
            formula_rows = _openpyxl_rows(self._formula_book, name)
            pairs = zip(result_rows, formula_rows, strict=True)
        for number, (results, formulas) in enumerate(pairs, start=1):
            self._cells_read += len(results) + 1  # so that empty rows count too
            if self._cells_read > MAX_CELLS:
                raise CensusError(
                    f"With the sheet {name!r}, the workbook is past the limit of {MAX_CELLS:,} "
                    "cells. Name one sheet in sheet=, or copy the table to a new workbook."
                )
            row_cells = list(map(self._cell_text, results, formulas))  # takes the two cell by cell
            yield number, row_cells, False

    def _cell_text(self, result: Any, formula: Any) -> str:
        """Return a cell's value as text, or its formula if that was never calculated.

        `result` and `formula` are openpyxl's objects for the same cell in the two books.
        """
        if formula.data_type == _FORMULA_TYPE:
            has_no_result = result.value is None and result.data_type == _NUMERIC_TYPE
            is_placeholder = result.value in _FORMS_OF_ZERO and self._has_placeholders
            if has_no_result or is_placeholder:
                if isinstance(formula.value, str):
                    return formula.value
                return "=(array formula)"
        return cells.from_value(result.value)


def _openpyxl_rows(book: Any, name: str) -> Iterator[Any]:
    """Return an iterator over a sheet's rows, each a tuple of openpyxl's cells."""
    sheet = book[name]
    sheet.reset_dimensions()  # some programs declare them wrongly, which would cut the table
    return sheet.iter_rows()
