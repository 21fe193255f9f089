"""The three shapes of table, each turned into years down and series across."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.grid import Row
from lifehistory_ts.census.reading.layout import Layout, Request, find_name, listing
from lifehistory_ts.census.reading.numbers import NumberReader, Where
from lifehistory_ts.census.reading.rows import is_summary, rows_across, rows_down
from lifehistory_ts.census.reading.year_axis import read_years
from lifehistory_ts.census.reading.year_labels import is_year_run
from lifehistory_ts.census.years import year_index
from lifehistory_ts.exceptions import CensusError

MAX_VALUES = 50_000_000
CLASS_LEVEL = "class"
_IDENTIFIER = re.compile(
    "(species|sp|taxon|binomial|site|plot|population|colony|location|region|series)(id|name|code)?"
    "|id|name"
)


class Table:
    """The rows of data under a header. `doubts` gathers what the caller should be warned of."""

    def __init__(
        self,
        layout: Layout,
        request: Request,
        decimal: str | None,
        recode: Callable[[str], str] | None,
    ) -> None:
        self.doubts: list[str] = []
        self._layout, self._request = layout, request
        if layout.time is None:
            self._rows = rows_across(layout, self.doubts)
        else:
            self._rows = rows_down(layout, layout.time, self.doubts)
        self._by = [layout.find(name, "by") for name in request.by]
        if recode is not None:
            self._rows = [self._recoded(row, recode) for row in self._rows]
        self._numbers = NumberReader(self._rows, layout.separator, decimal, self.doubts)

    def _recoded(self, row: Row, recode: Callable[[str], str]) -> Row:
        layout, changed = self._layout, [*row.cells, *[""] * len(self._layout.header.cells)]
        for at in layout.years or self._filled_columns:
            changed[at] = recode(changed[at])
        return row._replace(cells=changed[: max(len(row.cells), len(layout.header.cells))])

    @cached_property
    def _filled_columns(self) -> list[int]:
        """The named columns that are not the years, labels or pure text."""
        return [
            at
            for at, name in enumerate(self._layout.header.cells)
            if name
            and at not in (self._layout.time, *self._by)
            and any(map(cells.resembles_number, self._cells(at)))
        ]

    def to_frame(self) -> pd.DataFrame:
        time = self._layout.time
        if time is None:
            return self._across().sort_index()
        years = read_years(self._cells(time), self._where(time), self.doubts)
        columns = self._value_columns(time)
        values = np.column_stack(
            [self._numbers.read(self._cells(at), self._where(at)) for at in columns.values()]
        )
        if self._by:
            self._note_joined_series(time)
            return self._long(years, values, list(columns))
        if twins := _first_twins(years):
            raise CensusError(
                f"{self._both_rows(twins)} are both for {years[twins[0]]}. If the file holds "
                "several populations, name the column that tells them apart in by=. Otherwise keep "
                "one row a year."
            )
        self._note_joined_series(time)
        return pd.DataFrame(values, year_index(years), list(columns)).sort_index()

    def _note_joined_series(self, time: int) -> None:
        """Populations counted in different years show no duplicate year to give them away."""
        owners = [tuple(row.at(at) for at in self._by) for row in self._rows]
        for at, name in enumerate(self._layout.header.cells):
            if at == time or at in self._by or not _IDENTIFIER.fullmatch(cells.name_key(name)):
                continue
            pairs = {pair for pair in zip(owners, self._cells(at), strict=True) if pair[1]}
            if len({owner for owner, _ in pairs}) < len(pairs) <= len(owners) / 2:
                self.doubts.append(
                    f"The column {name!r} changes within a series. If its values are different "
                    "populations, name it in by=; they were joined into one."
                )

    def _cells(self, column: int) -> list[str]:
        return [row.at(column) for row in self._rows]

    def _where(self, column: int) -> Where:
        return lambda at: self._layout.where(self._rows[at], column)

    def _both_rows(self, twins: tuple[int, int]) -> str:
        return f"Rows {self._rows[twins[0]].number} and {self._rows[twins[1]].number}"

    def _value_columns(self, time: int) -> dict[Any, int]:
        """The position of each column to return, under the name that it gets."""
        layout, wanted = self._layout, self._request.columns
        width = max(len(layout.header.cells), *(len(row.cells) for row in self._rows))
        others = [at for at in range(width) if at != time and at not in self._by]
        for at in others:
            if not layout.header.at(at):
                self._check_unnamed(at)
        if wanted is not None:
            found = {name: layout.find(name, "columns") for name in wanted}
            for name, at in found.items():
                if at not in others:
                    raise CensusError(f"columns={name!r} is the column of years or of by=.")
            return found
        kept = [at for at in others if layout.header.at(at) and self._holds_values(at)]
        names = [layout.header.at(at) for at in kept]
        if twins := _first_twins(names):
            raise CensusError(
                f"Two columns in row {layout.header.number} are named {names[twins[0]]!r}. Rename "
                "one, choose others with columns=, or name another header_row=."
            )
        if not kept:
            raise CensusError(" ".join(["No column beside the years holds numbers.", *self.doubts]))
        if self._by and len(kept) > 1:
            raise CensusError(
                f"The columns {listing(names)} all hold numbers. Name the counts in columns=: one "
                "column, or one for each age class."
            )
        return dict(zip(_typed(names), kept, strict=True))

    def _check_unnamed(self, column: int) -> None:
        content = self._cells(column)
        at = next((at for at, cell in enumerate(content) if cells.is_number(cell)), None)
        header = self._layout.header
        if at is None or (not any(header.cells[:column]) and all(map(str.isdigit, content))):
            return  # nothing, or the row numbers that R and pandas write first
        # Beyond an empty column it is a side calculation; nearer, the names may be misplaced.
        is_apart = not any(header.cells[column - 1 :]) and not any(self._cells(column - 1))
        if self._request.columns is None or not is_apart:
            raise CensusError(
                f"{self._where(column)(at)} holds {content[at]!r}, but row {header.number} gives "
                "that column no name. Put one name over each column, or pass the right "
                "header_row=. In a CSV file, a number with a comma in it needs quotation marks."
            )

    def _holds_values(self, column: int) -> bool:
        content = self._cells(column)
        if any(map(cells.is_number, content)) or any(cell.startswith("=") for cell in content):
            return True
        text = [at for at, cell in enumerate(content) if not cells.is_missing(cell)]
        if not text:
            return any(content) and not self._by
        near = [at for at in text if cells.resembles_number(content[at])]
        if 2 * len(near) > len(text) and not is_year_run([content[at] for at in text] * 2):
            self.doubts.append(
                f"{self._where(column)(near[0])} holds {content[near[0]]!r}. That column has no "
                "plain number, so it was left out. Name the columns you need in columns=."
            )
        return False

    def _labels(self, columns: Sequence[int]) -> pd.Index:
        """What identifies the series of each row."""
        for column in columns:
            if "" in (content := self._cells(column)):
                at = content.index("")
                raise CensusError(
                    f"{self._where(column)(at)} is empty, so the row belongs to no series. Fill it "
                    f"in, or leave the row out with skip_rows=[{self._rows[at].number}]."
                )
        names = self._request.by or [self._layout.header.at(column) or None for column in columns]
        levels = [_typed(self._cells(column)) for column in columns]
        if len(levels) == 1:
            return pd.Index(levels[0], name=names[0])
        return pd.MultiIndex.from_arrays(levels, names=names)

    def _long(self, years: np.ndarray, values: np.ndarray, names: list[Any]) -> pd.DataFrame:
        labels = self._labels(self._by)
        series, distinct = labels.factorize()
        axis, rows = np.unique(years, return_inverse=True)
        if twins := _first_twins(series * len(axis) + rows):
            raise CensusError(
                f"{self._both_rows(twins)} are both for {labels.tolist()[twins[0]]!r} in "
                f"{years[twins[0]]}. Keep one row a year, or add the column that tells them apart "
                "to by=."
            )
        _check_size(len(axis), len(distinct) * len(names))
        wide = np.full((len(axis), len(distinct), len(names)), np.nan)
        wide[rows, series] = values
        columns = distinct.set_names(labels.names)
        if len(names) > 1:
            keys = columns if columns.nlevels > 1 else [(key,) for key in columns]
            columns = pd.MultiIndex.from_tuples(
                [(*key, name) for key in keys for name in names], names=[*labels.names, CLASS_LEVEL]
            )
        return pd.DataFrame(wide.reshape(len(axis), -1), year_index(axis), columns)

    def _across(self) -> pd.DataFrame:
        layout, positions = self._layout, list(self._layout.years)
        self._check_beside_years()
        years = read_years(
            list(layout.years.values()),
            lambda at: f"Row {layout.header.number}, column {positions[at] + 1}",
            self.doubts,
        )
        if twins := _first_twins(years):
            raise CensusError(
                f"Columns {positions[twins[0]] + 1} and {positions[twins[1]] + 1} of row "
                f"{layout.header.number} are both for {years[twins[0]]}. Keep one column a year."
            )
        if self._request.columns is None:
            self._drop_totals()
        labels = self._row_labels()
        rows = self._rows
        if (wanted := self._request.columns) is not None:
            first = labels.get_level_values(0).astype(str)
            names = first.unique().tolist()
            chosen = [names[find_name(names, name, "columns", "row")] for name in wanted]
            kept = np.concatenate([np.flatnonzero(first == name) for name in chosen])
            rows = [rows[at] for at in kept]
            labels = labels[kept] if labels.nlevels > 1 else pd.Index(wanted, name=labels.name)
        _check_size(len(years), len(rows))
        width = len(positions)
        values = self._numbers.read(
            [row.at(column) for row in rows for column in positions],
            lambda at: layout.where(rows[at // width], positions[at % width]),
        )
        return pd.DataFrame(values.reshape(-1, width).T, year_index(years), labels)

    def _check_beside_years(self) -> None:
        """Refuse counts under a label that was meant as a year, but does not read as one."""
        layout = self._layout
        first, last = min(layout.years), max(layout.years)
        for column in range(max(len(row.cells) for row in self._rows)):
            name = layout.header.at(column)
            if column in layout.years or column in self._by:
                continue
            beside = column in (first - 1, last + 1) and re.search(r"\d{3}|^\d", name)
            suspect = first < column < last or beside or (column > last and not name)
            has_year = re.search(r"(?<!\d)(1[5-9]|20)\d\d(?!\d)", name)  # a second block of years
            if (suspect or has_year or name.isdigit()) and any(
                map(cells.is_number, self._cells(column))
            ):
                raise CensusError(
                    f"Row {layout.header.number}, column {column + 1} holds {name!r}, which is not "
                    "one of the header's years, but there are numbers below it. Keep one block of "
                    "years, all labelled alike: correct the label, in the file or "
                    "with replace=, or remove the column."
                )

    def _drop_totals(self) -> None:
        def labels(row: Row) -> list[str]:
            return [c for at, c in enumerate(row.cells) if c and at not in self._layout.years]

        while len(self._rows) > 1 and any(map(is_summary, labels(self._rows[-1])[:1])):
            row, self._rows = self._rows[-1], self._rows[:-1]
            self.doubts.append(
                f"Row {row.number}, {labels(row)[0]!r}, was left out as a summary of the others. "
                f"Pass skip_rows=[{row.number}] to agree, or name it in columns= to keep it."
            )

    def _row_labels(self) -> pd.Index:
        header, by = self._layout.header, self._by
        if not by:
            width = max(len(row.cells) for row in self._rows)
            filled = [
                c for c in range(width) if c not in self._layout.years and any(self._cells(c))
            ]
            if not filled:
                count = len(self._rows)
                return pd.Index([f"count{i + 1}" for i in range(count)] if count > 1 else ["count"])
            usable = [c for c in filled if len(set(self._cells(c)) - {""}) == len(self._rows)]
            ids = [c for c in usable if cells.name_key(header.at(c)) == "id"]
            words = [c for c in usable if not any(map(cells.is_number, self._cells(c)))]
            by = ids or (words if len(words) == 1 else usable) or filled
            if len(by) > 1:
                raise CensusError(
                    f"The years run across row {header.number}. Name the column that labels the "
                    f"rows in by=: one or more of {listing([header.at(c) for c in by])}."
                )
        labels = self._labels(by)
        if twins := _first_twins(labels):
            raise CensusError(
                f"{self._both_rows(twins)} are both labelled {labels.tolist()[twins[0]]!r}. Name "
                "a column, or a list of columns, that tells all rows apart in by=."
            )
        return labels


def _typed(labels: list[str]) -> list[Any]:
    """Identifiers as integers if all are, as pandas would read them. 007 stays text."""
    if all(re.fullmatch(r"0|[1-9][0-9]{0,17}", label) for label in labels):
        return [int(label) for label in labels]
    return [str(label) for label in labels]


def _first_twins(keys: Any) -> tuple[int, int] | None:
    """The positions of the first key that comes twice."""
    seen: dict[object, int] = {}
    for at, key in enumerate(keys):
        if seen.setdefault(key, at) != at:
            return seen[key], at
    return None


def _check_size(years: int, series: int) -> None:
    if years * series > MAX_VALUES:
        raise CensusError(
            f"{series:,} series over {years:,} years are past the limit of {MAX_VALUES:,} values. "
            "Check by= and time=, or pass the long table itself to fit_many."
        )
