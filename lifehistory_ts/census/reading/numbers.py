"""These functions turn cells into floats, under a decimal mark that the file must make clear.

`cells.readings` gives a cell's value under a decimal point and under a decimal comma, with None
where the cell is then no number. A cell *proves* a mark if it is a number only under that mark, as
12,5 proves the comma. A cell is *ambiguous* if its two values differ, as those of 1,234 do.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.columns import Where, factorize
from lifehistory_ts.census.reading.grid import SPACES
from lifehistory_ts.exceptions import CensusError

# A day and a month, such as "12.05" or "3.11", whose point is no decimal point.
_DAY_AND_MONTH = re.compile(r"[0-3]?\d\.(0[1-9]|1[0-2])")
# A whole number from 1 to 999, such as "980", which needs no mark for thousands.
_BELOW_THOUSAND = re.compile(r"[1-9][0-9]{0,2}")


class NumberReader:
    """Reads the counts of one table.

    `decimal` is the mark that the caller gave, if any. Otherwise each column's own cells decide,
    and failing those the rest of the table, which `all_cells` returns. `separator` is the character
    between the file's cells. Warnings for the caller are appended to `doubts`.
    """

    def __init__(
        self,
        all_cells: Callable[[], Iterable[str]],
        separator: str | None,
        decimal: str | None,
        doubts: list[str],
    ) -> None:
        self._all_cells = all_cells
        self._separator = separator
        self._decimal = decimal
        self._doubts = doubts

    def read(self, column: Sequence[str], where: Where) -> np.ndarray:
        """Return the values of cells that share one decimal mark, with NaN for "not counted".

        `where` takes a position in `column`, and returns that cell's place in the file for a
        message. A cell that is no number is refused, and footnote marks draw a warning.
        """
        # Each distinct cell is read once. `codes` has each cell's position in `distinct`.
        distinct, codes = factorize(column)

        def where_first(code: int) -> str:
            """Return the place in the file of the first cell that holds ``distinct[code]``."""
            return where(column.index(distinct[code]))

        mark = self._decimal or self._choose_mark(column, distinct, where_first)
        values = np.full(len(distinct), np.nan)
        footnoted = []
        for code, cell in enumerate(distinct):
            if cells.is_missing(cell):
                continue  # an empty cell, "NA" or the like stays NaN
            readings = cells.readings(cell)
            value = readings.point if mark == "." else readings.comma
            # A number too large for a float, such as 1e999, is read as infinite.
            if value is None or math.isinf(value):
                raise _not_a_number_error(cell, where_first(code), mark)
            values[code] = value
            # `readings` passes over a mark at the end, so "120*" was read as 120.
            if cell[-1] in cells.FOOTNOTE_MARKS:
                footnoted.append(code)

        if footnoted:
            first = footnoted[0]
            self._doubts.append(
                f"{where_first(first)} holds {distinct[first]!r}, which was read as "
                f"{values[first]:g}. Check the footnotes (marked cells: "
                f"{np.isin(codes, footnoted).sum()}); replace= or na_values= settles a cell."
            )
        return values[codes]  # from one value for each distinct cell to one for each cell

    def _choose_mark(self, column: Sequence[str], distinct: Sequence[str], where: Where) -> str:
        """Return the decimal mark of a column, or refuse a column that leaves it in doubt.

        `distinct` holds each cell of `column` once, and `where` names a position in `distinct`.
        """
        # 1. A column may not prove both marks. `proofs` has, for each mark that is proved, the
        # position of the first cell that proves it.
        proofs = _proofs_of_marks(distinct)
        if len(proofs) == 2:
            point_at = proofs["."]
            comma_at = proofs[","]
            # A place begins with "Row", and this one stands in the middle of the sentence.
            comma_place = where(comma_at).replace("Row", "row", 1)
            raise CensusError(
                f"{where(point_at)} holds {distinct[point_at]!r}, but {comma_place} holds "
                f"{distinct[comma_at]!r}, so the decimal marks are mixed. Correct one of them, "
                "or give its value in replace=."
            )

        # 2. Without an ambiguous cell, any mark will do under which all the cells are numbers.
        ambiguous_at = next((at for at, cell in enumerate(distinct) if _is_ambiguous(cell)), None)
        if ambiguous_at is None:
            return "," if "," in proofs else "."

        # 3. An ambiguous cell needs evidence for exactly one mark, which the sizes of the column's
        # other numbers do not contradict.
        cell = distinct[ambiguous_at]
        # The rest of the file is consulted only if the column itself proves no mark.
        marks = set(proofs) or self._marks_suggested_by_file(cell)
        if len(marks) == 1:
            (mark,) = marks
            # The sizes contradict the point in 980, 1.020, 995, where it marks thousands.
            if not _suggests_thousands(column, mark):
                return mark
        point_value, comma_value = cells.readings(cell)
        raise CensusError(
            f"{where(ambiguous_at)} holds {cell!r}, which could be {point_value:g} or "
            f"{comma_value:g}. Pass decimal='.' for {point_value:g}, or decimal=',' for "
            f"{comma_value:g}."
        )

    def _marks_suggested_by_file(self, ambiguous_cell: str) -> set[str]:
        """Return the decimal marks that the file suggests for a column that proves none itself."""
        marks = self._marks_proved_in_table
        if not marks and self._separator in (",", SPACES) and "." in ambiguous_cell:
            return {"."}
        if self._separator == ";" and marks == {"."}:
            return set()  # files with semicolons seldom have a decimal point
        return marks

    @cached_property
    def _marks_proved_in_table(self) -> set[str]:
        not_dates = (cell for cell in self._all_cells() if not _DAY_AND_MONTH.fullmatch(cell))
        return set(_proofs_of_marks(not_dates))


def _proofs_of_marks(column: Iterable[str]) -> dict[str, int]:
    """Return, for each decimal mark that some cell proves, the position of the first such cell."""
    proofs: dict[str, int] = {}
    for position, cell in enumerate(column):
        if "." not in cell and "," not in cell:
            continue
        if cell[-1] in ".,":
            continue  # the mark in "12." may be punctuation
        point, comma = cells.readings(cell)
        if point is not None and comma is None:
            proofs.setdefault(".", position)
        elif point is None and comma is not None:
            proofs.setdefault(",", position)
    return proofs


def _is_ambiguous(cell: str) -> bool:
    if "." not in cell and "," not in cell:
        return False
    point, comma = cells.readings(cell)
    return point is not None and comma is not None and point != comma


def _suggests_thousands(column: Sequence[str], mark: str) -> bool:
    """Return whether the likes of 1.204 fit the column's whole numbers better as 1204 than 1.204.

    `mark` is the supposed decimal mark. Beside 980, for example, 1.020 is likelier to be 1020. The
    sizes are compared only if at least half of the numbers with that mark are ambiguous.
    """
    numbers_with_mark = 0
    ambiguous_values = []  # with `mark` read as the decimal mark
    whole_values = []  # those from 1 to 999, which would have no mark for thousands
    # Each distinct cell is read once, and is listed as many times as it occurs, for the medians.
    for cell, times in Counter(column).items():
        if mark in cell and cells.is_number(cell):
            numbers_with_mark += times
            if _is_ambiguous(cell):
                # An ambiguous cell has just the one mark. `plain_digits` drops any footnote sign.
                value = float(cells.plain_digits(cell).replace(mark, "."))
                ambiguous_values += [abs(value)] * times
        elif _BELOW_THOUSAND.fullmatch(cell):
            whole_values += [float(cell)] * times
    if not whole_values or not ambiguous_values:
        return False
    # Where most marked numbers are like 12.5, the mark is plainly a decimal one.
    if len(ambiguous_values) < numbers_with_mark / 2:
        return False
    # The ratio of the medians is near 1 if the mark is decimal, and near 1000 if it marks
    # thousands. On a logarithmic scale, sqrt(1000) lies halfway between the two.
    return bool(np.median(whole_values) / np.median(ambiguous_values) > math.sqrt(1000))


def uncalculated_formula_error(formula: str, place: str) -> CensusError:
    """Return the error for a formula without a result, at a place such as "Row 3, column 2"."""
    return CensusError(
        f"{place} holds the formula {cells.shown(formula)}, but not its result. Open the file in a "
        "spreadsheet program, recalculate it and save it again."
    )


def _not_a_number_error(cell: str, place: str, mark: str) -> CensusError:
    """Return the error for a cell that is no finite number under the decimal mark `mark`.

    `place` says where the cell is, as in "Row 3, column 'pairs'".
    """
    if cells.is_formula(cell):
        return uncalculated_formula_error(cell, place)
    # `shown` is `repr`, but cuts a long cell short. The advice below needs the cell in full.
    is_too_long_to_quote = cells.shown(cell) != repr(cell)
    if is_too_long_to_quote:
        return CensusError(
            f"{place} holds {cells.shown(cell)}, which is not a number. Correct the cell, or name "
            "only the series you need in columns=."
        )
    problem = "not a number"
    # "12,5" is a number under a decimal comma alone, so the message must name the mark in use.
    is_number_under_one_mark = cells.is_number(cell) and None in cells.readings(cell)
    if is_number_under_one_mark:
        problem += f" under decimal={mark!r}"
    return CensusError(
        f"{place} holds {cell!r}, which is {problem}. Give its value with "
        f"replace={{{cell!r}: ...}}, mark it as not counted with na_values=[{cell!r}], or name "
        "only the series you need in columns=."
    )
