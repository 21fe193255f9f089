"""`TableReader` holds what the readers of the three shapes of table share.

The years of a table run down a column (``year,wolves,moose``) or across the header
(``site,1990,1991``), or the table is long, with a row for each series and year
(``site,year,count``). `years_down` reads the first and the last shape, and `years_across` the
second. Several counts of one series in one year are *visits*, which are allowed only if the caller
asked to aggregate them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from lifehistory_ts.census.reading.assembly import CountBlock
from lifehistory_ts.census.reading.columns import Where, factorize, first_duplicate, map_cells
from lifehistory_ts.census.reading.corrections import CountRecoder
from lifehistory_ts.census.reading.grid import Grid
from lifehistory_ts.census.reading.layout import TableLayout, TableRequest
from lifehistory_ts.census.reading.names import integers_or_text, respellings
from lifehistory_ts.census.reading.numbers import NumberReader
from lifehistory_ts.census.reading.year_labels import is_date, is_span
from lifehistory_ts.exceptions import CensusError

CLASS_LEVEL = "class"  # the name of the level of a table's columns that holds age classes
VISITS_ADVICE = "If they are visits within a year, pass aggregate='max', 'mean' or 'sum'."
_MOST_RESPELLINGS_LISTED = 10


class TableReader(ABC):
    """Reads the counts in `rows`, the rows of data under the header of `layout`.

    `request` and `decimal` are the caller's arguments, and `recode` applies the caller's
    corrections to the cell of a count. Warnings for the caller are appended to `doubts`.
    """

    def __init__(
        self,
        layout: TableLayout,
        rows: Grid,
        request: TableRequest,
        decimal: str | None,
        recode: CountRecoder | None,
        doubts: list[str],
    ) -> None:
        self._layout = layout
        self._request = request
        self._recode = recode
        self._doubts = doubts
        self._rows = rows  # a subclass may narrow these to the rows that are wanted
        self._all_rows = rows  # never narrowed, since any row may show the file's decimal mark
        # These are positions in the header. An unknown name is refused as a fault of `by`.
        self._by_columns = [layout.find_column(name, "by") for name in request.by]
        # This turns cells into floats. It calls `_all_cells` only if a column leaves its decimal
        # mark in doubt. The file's separator, such as ";", is further evidence of that mark.
        self._number_reader = NumberReader(self._all_cells, layout.body.separator, decimal, doubts)

    @abstractmethod
    def read(self, *, has_visits: bool) -> CountBlock:
        """Return the counts, each with its year and series. `has_visits` lets a year repeat."""

    def _recoded(self, content: list[str]) -> list[str]:
        """Return the cells with the caller's corrections of counts applied."""
        if self._recode is None:
            return content
        return map_cells(content, self._recode, object).tolist()

    def _all_cells(self) -> Iterator[str]:
        """Yield the distinct cells of every column, as evidence of the file's decimal mark."""
        for column in range(self._all_rows.used_width):
            distinct = set(self._all_rows.column(column))
            yield from self._recoded(list(distinct))

    def _where(self, columns: Sequence[int]) -> Where:
        """Return a function that names a cell of these columns by its position, row after row."""
        rows = self._rows

        def where(position: int) -> str:
            row, offset = divmod(position, len(columns))
            return self._layout.where(rows[row], columns[offset])

        return where

    def _place(self, row: int, column: int) -> str:
        """Return the place of a cell for a message, such as "Row 3, column 'site'"."""
        return self._layout.where(self._rows[row], column)

    def _name_two_rows(self, first: int, second: int) -> str:
        return f"Rows {self._rows[first].number} and {self._rows[second].number}"

    def _series_labels(self, columns: Sequence[int]) -> tuple[pd.Index, np.ndarray]:
        """Return the label of each series, and for each row the position of its series.

        A series is a distinct combination of the cells in `columns`. The labels have a level for
        each of those columns, and are in order of first appearance.
        """
        # Number the combinations, taking in one more column at a time.
        series = np.zeros(len(self._rows), dtype=np.int64)
        factorized_columns = []
        for column in columns:
            distinct, codes = self._factorize_labels(column)
            factorized_columns.append((distinct, codes))
            # Every code is below len(distinct), so each pair of a series so far and a code has its
            # own integer. `pd.factorize` renumbers those 0, 1, 2, ... in order of appearance.
            series, _ = pd.factorize(series * len(distinct) + codes)

        # Each series takes its label from its first row.
        _, first_rows = np.unique(series, return_index=True)
        levels = [distinct[codes[first_rows]] for distinct, codes in factorized_columns]
        # The levels are named as the caller spelt `by`. Without `by` the column was guessed, and
        # its heading is used, or None if that is empty.
        level_names: Sequence[str | None] = self._request.by
        if not level_names:
            level_names = [self._layout.header.at(column) or None for column in columns]
        if len(levels) == 1:
            return levels[0].rename(level_names[0]), series
        return pd.MultiIndex.from_arrays(levels, names=level_names), series

    def _factorize_labels(self, column: int) -> tuple[pd.Index, np.ndarray]:
        """Return a column's distinct labels, and for each row the position of its label.

        An empty label is refused. Labels that differ only in case or spacing draw a warning.
        """
        content = self._rows.column(column)
        if self._rows.separator is None:
            # Only a worksheet has no separator. Its numbers are a subclass of `str` that equals no
            # plain text, but the number 1.5 and the text "1.5" are to be one label.
            content = list(map(str, content))
        distinct, codes = factorize(content)
        if "" in distinct:
            row = content.index("")
            raise CensusError(
                f"{self._place(row, column)} is empty, so the row belongs to no series. Fill it "
                f"in, or leave the row out with skip_rows=[{self._rows[row].number}]."
            )
        # Each pair is a label and an earlier spelling of it, such as ("north fen", "North Fen").
        pairs = respellings(distinct)
        if pairs:
            label, earlier_label = pairs[0]
            replacements = dict(pairs[:_MOST_RESPELLINGS_LISTED])
            self._doubts.append(
                f"{self._place(content.index(label), column)} holds {label!r}, which was kept "
                f"apart from {earlier_label!r} (such labels: {len(pairs):,}). If they are one "
                f"series, pass replace={replacements}."
            )
        # If all the labels are whole numbers, such as the plots "1" and "2", they become integers.
        return pd.Index(integers_or_text(distinct)), codes


def first_clash(
    keys: np.ndarray, year_labels: list[str], *, has_visits: bool
) -> tuple[int, int] | None:
    """Return the positions of the first two entries that may not share a year, or None.

    Entries of the same series and year have the same integer in `keys`, and `year_labels` has their
    years as written. Visits may share a year, but the year 1999 and the period 1999-2000 may not.
    """
    if not has_visits:
        return first_duplicate(keys)
    is_period = map_cells(year_labels, is_span) & ~map_cells(year_labels, is_date)
    # Keep the first period and the first other entry of each key. A key left twice has both.
    _, first_of_each_kind = np.unique(2 * keys + is_period, return_index=True)
    kept = np.sort(first_of_each_kind)
    duplicate = first_duplicate(keys[kept])
    if duplicate is None:
        return None
    return int(kept[duplicate[0]]), int(kept[duplicate[1]])
