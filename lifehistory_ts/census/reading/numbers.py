"""From cells to floats, under a decimal mark that the file itself must make clear."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.grid import SPACES, Row
from lifehistory_ts.exceptions import CensusError

Where = Callable[[int], str]
_DAY_MONTH = re.compile(r"[0-3]?\d\.(0[1-9]|1[0-2])")
_MISSING_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -9999.0)


class NumberReader:
    def __init__(
        self, rows: Sequence[Row], separator: str | None, decimal: str | None, doubts: list[str]
    ) -> None:
        self._rows, self._separator = rows, separator
        self._decimal, self._doubts = decimal, doubts

    def read(self, column: Sequence[str], where: Where) -> np.ndarray:
        """The values of cells that share one decimal mark. `where` names a cell by position."""
        mark = self._decimal or self._choose_mark(column, where)
        side = ".,".index(mark)
        values = np.full(len(column), np.nan)
        for at, cell in enumerate(column):
            if cells.is_missing(cell):
                continue
            value = cells.readings(cell)[side]
            if value is None or math.isinf(value):
                raise _no_number(cell, where(at), mark)
            values[at] = value
        self._note_doubts(column, values, where)
        return values

    @cached_property
    def _marks_in_file(self) -> set[str]:
        found = (cell for row in self._rows for cell in row.cells if not _DAY_MONTH.fullmatch(cell))
        return set(_evidence(found))

    def _choose_mark(self, column: Sequence[str], where: Where) -> str:
        own = _evidence(column)
        if len(own) == 2:
            point, comma = (f"{where(own[m])} holds {column[own[m]]!r}" for m in ".,")
            raise CensusError(
                f"{point}, but r{comma[1:]}, so the decimal marks are mixed. Correct one of them, "
                "or give its value in replace=."
            )
        unclear = next((at for at, cell in enumerate(column) if _is_unclear(cell)), None)
        if unclear is None:
            return next(iter(own), ".")
        cell = column[unclear]
        marks = set(own) or self._marks_in_file
        if not marks and self._separator in (",", SPACES) and "." in cell:
            marks = {"."}
        if not own and self._separator == ";" and marks == {"."}:
            marks = set()  # files with semicolons seldom mean it
        if len(marks) == 1 and not _suggests_thousands(column, mark := next(iter(marks))):
            return mark
        point_value, comma_value = cells.readings(cell)
        raise CensusError(
            f"{where(unclear)} holds {cell!r}, which could be {point_value:g} or {comma_value:g}. "
            f"Pass decimal='.' for {point_value:g}, or decimal=',' for {comma_value:g}."
        )

    def _note_doubts(self, column: Sequence[str], values: np.ndarray, where: Where) -> None:
        coded = np.isin(values, _MISSING_CODES)
        if coded.any() and not (values[~coded] < -50).any():
            at = int(np.argmax(coded))
            self._doubts.append(
                f"{where(at)} holds {column[at]}, which was read as a number. If it means 'not "
                f"counted', pass na_values=[{str(column[at])!r}]."
            )
        marked = [at for at, cell in enumerate(column) if cell and cell[-1] in cells.FOOTNOTE_MARKS]
        if marked:
            at = marked[0]
            self._doubts.append(
                f"{where(at)} holds {column[at]!r}, which was read as {values[at]:g}. Check the "
                f"footnotes (marked cells: {len(marked)}); replace= or na_values= settles a cell."
            )


def _is_unclear(cell: str) -> bool:
    point, comma = cells.readings(cell)
    return point is not None and comma is not None and point != comma


def _suggests_thousands(column: Sequence[str], mark: str) -> bool:
    """Whether the likes of 1.204 fit the column's whole numbers better as 1204 than as 1.204."""
    marked = [cell for cell in column if mark in cell and cells.is_number(cell)]
    unclear = [
        abs(float(cells.plain_digits(c).replace(mark, "."))) for c in marked if _is_unclear(c)
    ]
    whole = [float(cell) for cell in column if re.fullmatch(r"[1-9][0-9]{0,2}", cell)]
    if not whole or 2 * len(unclear) < max(len(marked), 1):
        return False
    return bool(np.median(whole) / np.median(unclear) > math.sqrt(1000))


def _evidence(column: Iterable[str]) -> dict[str, int]:
    """For each decimal mark, the first cell that is a number only under it."""
    found: dict[str, int] = {}
    for at, cell in enumerate(column):
        if "." in cell or "," in cell:
            point, comma = cells.readings(cell)
            if (point is None) != (comma is None) and cell[-1] not in ".,":
                found.setdefault("," if point is None else ".", at)
    return found


def _no_number(cell: str, place: str, mark: str) -> CensusError:
    if cell.startswith("="):
        return CensusError(
            f"{place} holds the formula {cell!r}, but not its result. Open the file in a "
            "spreadsheet program and save it again."
        )
    under = (
        f" under decimal={mark!r}" if None in cells.readings(cell) and cells.is_number(cell) else ""
    )
    return CensusError(
        f"{place} holds {cell!r}, which is not a number{under}. Give its value with "
        f"replace={{{cell!r}: ...}}, mark it as not counted with na_values=[{cell!r}], or name "
        "only the series you need in columns=."
    )
