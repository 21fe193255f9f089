"""Rows of cells, from an xlsx workbook."""

from __future__ import annotations

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from typing import Any

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.grid import Grid, Record
from lifehistory_ts.exceptions import CensusError

MAX_UNPACKED_BYTES = 200_000_000
MAX_CELLS = 20_000_000
_FORMULA = re.compile(rb"<(\w+:)?f[\s>/]")
# Programs that cannot calculate store 0 for each result, and ask for a calculation on opening.
_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)""")

Editor = Callable[[Iterable[Record]], Iterable[Record]]


def sheet_grids(content: bytes, sheet: str | int | None, edit: Editor) -> dict[str, Grid]:
    """The chosen sheet, or all of them, by name."""
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError(
            "Reading xlsx needs openpyxl: pip install openpyxl, or install the 'excel' extra."
        ) from error

    def open_book(data_only: bool) -> Any:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
        return stack.enter_context(closing(book))

    try:
        has_formulas, has_placeholders = _inspect(content)
        with warnings.catch_warnings(), ExitStack() as stack:
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            values = open_book(True)
            reader = _SheetReader(values, has_formulas and open_book(False), has_placeholders)
            names = _chosen([page.title for page in values.worksheets], sheet)
            return {name: Grid.of(edit(reader.records(name))) for name in names}
    except (CensusError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook fails in a dozen ways
        raise CensusError("The workbook is damaged. Save the table as xlsx or CSV.") from error


def _inspect(content: bytes) -> tuple[bool, bool]:
    """Whether there are formulas, and whether a result of 0 may be a placeholder."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise CensusError(
                f"The workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB. "
                "Save the sheet with the counts as a file of its own."
            )
        names = archive.namelist()
        books = [name for name in names if name.endswith("workbook.xml")]
        return (
            any(_FORMULA.search(archive.read(name)) for name in names if name.endswith(".xml")),
            any(_NOT_CALCULATED.search(archive.read(name)) for name in books),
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


class _SheetReader:
    """openpyxl gives a cell's result or its formula, so a book with formulas is read twice."""

    def __init__(self, values: Any, formulas: Any, has_placeholders: bool) -> None:
        self._books = [values, formulas] if formulas else [values]
        self._has_placeholders = has_placeholders
        self._size = 0

    def records(self, name: str) -> Iterator[Record]:
        pages = [book[name] for book in self._books]
        for page in pages:
            page.reset_dimensions()  # some programs declare them wrongly, which would cut the table
        versions = zip(*(page.iter_rows() for page in pages), strict=True)
        for number, rows in enumerate(versions, start=1):
            self._size += len(rows[0]) + 1
            if self._size > MAX_CELLS:
                raise CensusError(
                    f"With the sheet {name!r}, the workbook is past the limit of {MAX_CELLS:,} "
                    "cells. Name one sheet in sheet=, or copy the table to a new workbook."
                )
            yield number, list(map(self._cell, rows[0], rows[-1])), False

    def _cell(self, result: Any, typed: Any) -> str:
        # A formula that was never calculated must pass neither for an empty cell nor for 0.
        if typed.data_type == "f":
            is_absent = result.value is None and result.data_type == "n"
            is_zero = result.value in (0, "0", datetime.time())
            if is_absent or (is_zero and self._has_placeholders):
                return typed.value if isinstance(typed.value, str) else "=(array formula)"
        return cells.from_value(result.value)
