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
        return set(_evidence(cell for row in self._rows for cell in row.cells))

    def _choose_mark(self, column: Sequence[str], where: Where) -> str:
        own = _evidence(column)
        if len(own) == 2:
            point, comma = (f"{where(own[m])} holds {column[own[m]]!r}" for m in ".,")
            raise CensusError(
                f"{point}, but r{comma[1:]}, so the decimal marks are mixed. Correct one of them, "
                "or give its value in replace=."
            )
        unclear = next((at for at, cell in enumerate(column) if _is_unclear(cell)), None)
        if own or unclear is None:
            return next(iter(own), ".")
        cell = column[unclear]
        marks = self._marks_in_file
        if not marks and self._separator in (",", SPACES) and "." in cell:
            marks = {"."}
        # 980 beside 1.020 suggests thousands, whatever the rest of the file does.
        has_hundreds = any(re.fullmatch(r"\d{3}", other) for other in column)
        if len(marks) == 1 and not (has_hundreds and next(iter(marks)) in cell):
            return next(iter(marks))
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
