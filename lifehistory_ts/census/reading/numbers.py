"""From cells to floats, under a decimal mark that the file itself must make clear."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.columns import Where, numbered
from lifehistory_ts.census.reading.grid import SPACES
from lifehistory_ts.exceptions import CensusError

_DAY_MONTH = re.compile(r"[0-3]?\d\.(0[1-9]|1[0-2])")
_NEGATIVE_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -9999.0)
_POSITIVE_CODES = (99.0, 999.0, 999.9, 9999.0, 99999.0, 999999.0)
_CODE_FACTOR = 3  # how far outside the range of its series a count of 999 stops being credible


class NumberReader:
    """`all_cells` gives the rest of the table, where a column does not prove its decimal mark."""

    def __init__(
        self,
        all_cells: Callable[[], Iterable[str]],
        separator: str | None,
        decimal: str | None,
        doubts: list[str],
    ) -> None:
        self._all_cells, self._separator = all_cells, separator
        self._decimal, self._doubts = decimal, doubts

    def read(self, column: Sequence[str], where: Where) -> np.ndarray:
        """The values of cells that share one decimal mark."""
        distinct, positions = numbered(column)

        def where_first(at: int) -> str:
            return where(column.index(distinct[at]))

        mark = self._decimal or self._choose_mark(distinct, where_first, column)
        side = ".,".index(mark)
        values = np.full(len(distinct), np.nan)
        for at, cell in enumerate(distinct):
            if cells.is_missing(cell):
                continue
            value = cells.readings(cell)[side]
            if value is None or math.isinf(value):
                raise _no_number(cell, where_first(at), mark)
            values[at] = value
        if marked := [at for at, c in enumerate(distinct) if c and c[-1] in cells.FOOTNOTE_MARKS]:
            at = marked[0]
            self._doubts.append(
                f"{where_first(at)} holds {distinct[at]!r}, which was read as {values[at]:g}. "
                f"Check the footnotes (marked cells: {np.isin(positions, marked).sum()}); replace= "
                "or na_values= settles a cell."
            )
        return values[positions]

    @cached_property
    def _marks_in_file(self) -> set[str]:
        return set(_evidence(cell for cell in self._all_cells() if not _DAY_MONTH.fullmatch(cell)))

    def _choose_mark(self, distinct: Sequence[str], where: Where, column: Sequence[str]) -> str:
        in_column = _evidence(distinct)
        if len(in_column) == 2:
            point, comma = (f"{where(in_column[m])} holds {distinct[in_column[m]]!r}" for m in ".,")
            raise CensusError(
                f"{point}, but r{comma[1:]}, so the decimal marks are mixed. Correct one of them, "
                "or give its value in replace=."
            )
        unclear = next((at for at, cell in enumerate(distinct) if _is_unclear(cell)), None)
        if unclear is None:
            return next(iter(in_column), ".")
        cell = distinct[unclear]
        marks = set(in_column) or self._marks_in_file
        if not marks and self._separator in (",", SPACES) and "." in cell:
            marks = {"."}
        if not in_column and self._separator == ";" and marks == {"."}:
            marks = set()  # files with semicolons seldom mean it
        if len(marks) == 1 and not _suggests_thousands(column, mark := next(iter(marks))):
            return mark
        point_value, comma_value = cells.readings(cell)
        raise CensusError(
            f"{where(unclear)} holds {cell!r}, which could be {point_value:g} or {comma_value:g}. "
            f"Pass decimal='.' for {point_value:g}, or decimal=',' for {comma_value:g}."
        )


def missing_codes(values: np.ndarray, series: np.ndarray) -> list[int]:
    """The first position of each value, such as 999, that seems to stand for "not counted"."""
    is_code = np.isin(values, _NEGATIVE_CODES + _POSITIVE_CODES)
    if not is_code.any():
        return []
    low, high = np.full((2, series.max() + 1), np.nan)
    others = np.where(is_code, np.nan, values)
    np.fmin.at(low, series, others)
    np.fmax.at(high, series, others)
    at = np.flatnonzero(is_code)
    codes, low, high = values[at], low[series[at]], high[series[at]]
    stands_out = (codes > _CODE_FACTOR * high) | (codes < low / _CODE_FACTOR)
    fills_series = np.isnan(high) & (codes > min(_POSITIVE_CODES))
    suspects = at[np.where(codes < 0, ~(low < -50), stands_out | fills_series)]
    return sorted(suspects[np.unique(values[suspects], return_index=True)[1]].tolist())


def _is_unclear(cell: str) -> bool:
    if "." not in cell and "," not in cell:
        return False
    point, comma = cells.readings(cell)
    return point is not None and comma is not None and point != comma


def _suggests_thousands(column: Sequence[str], mark: str) -> bool:
    """Whether the likes of 1.204 fit the column's whole numbers better as 1204 than as 1.204."""
    marked, unclear, whole = 0, [], []
    for cell, times in Counter(column).items():
        if mark in cell and cells.is_number(cell):
            marked += times
            if _is_unclear(cell):
                unclear += [abs(float(cells.plain_digits(cell).replace(mark, ".")))] * times
        elif re.fullmatch(r"[1-9][0-9]{0,2}", cell):
            whole += [float(cell)] * times
    if not whole or 2 * len(unclear) < max(marked, 1):
        return False
    return bool(np.median(whole) / np.median(unclear) > math.sqrt(1000))


def _evidence(column: Iterable[str]) -> dict[str, int]:
    """For each decimal mark, the first cell that is a number only under it."""
    examples: dict[str, int] = {}
    for at, cell in enumerate(column):
        if "." in cell or "," in cell:
            point, comma = cells.readings(cell)
            if (point is None) != (comma is None) and cell[-1] not in ".,":
                examples.setdefault("," if point is None else ".", at)
    return examples


def no_result(formula: str, place: str) -> CensusError:
    return CensusError(
        f"{place} holds the formula {cells.shown(formula)}, but not its result. Open the file in a "
        "spreadsheet program, recalculate it and save it again."
    )


def _no_number(cell: str, place: str, mark: str) -> CensusError:
    if cells.is_formula(cell):
        return no_result(cell, place)
    if (shown := cells.shown(cell)) != repr(cell):
        return CensusError(
            f"{place} holds {shown}, which is not a number. Correct the cell, or name only the "
            "series you need in columns=."
        )
    under = (
        f" under decimal={mark!r}" if None in cells.readings(cell) and cells.is_number(cell) else ""
    )
    return CensusError(
        f"{place} holds {cell!r}, which is not a number{under}. Give its value with "
        f"replace={{{cell!r}: ...}}, mark it as not counted with na_values=[{cell!r}], or name "
        "only the series you need in columns=."
    )
