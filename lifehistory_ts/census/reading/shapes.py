"""The three shapes of table, each turned into counts that have a year and a series."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.reading import cells, other_year_columns, records
from lifehistory_ts.census.reading.assembly import Counts, check_size
from lifehistory_ts.census.reading.columns import Where, each, first, first_twins, numbered
from lifehistory_ts.census.reading.layout import Layout, Request
from lifehistory_ts.census.reading.names import (
    Names,
    is_identifier,
    is_remarks,
    listing,
    respellings,
    typed,
)
from lifehistory_ts.census.reading.numbers import NumberReader
from lifehistory_ts.census.reading.rows import is_summary, rows_across, rows_down
from lifehistory_ts.census.reading.year_axis import read_years
from lifehistory_ts.census.reading.year_labels import is_date, is_span, is_year_run, year_value
from lifehistory_ts.exceptions import CensusError

CLASS_LEVEL = "class"
_VISITS = "If they are visits within a year, pass aggregate='max', 'mean' or 'sum'."
_SMALL_DATES = 1910  # a count under 3,650 in a date format shows as a day before this year


class SplitTable:
    """The rows of data under a header. `doubts` gathers what the caller should be warned of."""

    def __init__(
        self,
        layout: Layout,
        request: Request,
        decimal: str | None,
        recode: Callable[[str], str] | None,
    ) -> None:
        self.doubts: list[str] = []
        self._layout, self._request, self._recode = layout, request, recode
        if layout.time is None:
            other_year_columns.refuse_counts_as_years(layout, request.by)
            self._rows = rows_across(layout, self.doubts)
        else:
            self._rows = rows_down(layout, layout.time, self.doubts, is_long=bool(request.by))
        self._by = [layout.find(name, "by") for name in request.by]
        self._data = self._rows  # before any are chosen
        self._numbers = NumberReader(self._all_cells, layout.body.separator, decimal, self.doubts)

    def to_frame(self, aggregate: str | None) -> pd.DataFrame:
        time, has_visits = self._layout.time, aggregate is not None
        counts = self._across(has_visits) if time is None else self._down(time, has_visits)
        return counts.to_frame(aggregate, self.doubts)

    def _recoded(self, content: list[str]) -> list[str]:
        return content if self._recode is None else each(content, self._recode, object).tolist()

    def _counts(self, column: int) -> list[str]:
        """A column's cells, corrected as the caller asked unless it holds only text."""
        content = self._rows.column(column)
        if self._recode is None or not any(map(cells.resembles_number, set(content))):
            return content
        return self._recoded(content)

    def _all_cells(self) -> Iterator[str]:
        for column in range(self._data.reach):
            yield from self._recoded(list(set(self._data.column(column))))

    def _where(self, *columns: int) -> Where:
        """Names the cells of some columns, counted row after row."""
        rows, width = self._rows, len(columns)
        return lambda at: self._layout.where(rows[at // width], columns[at % width])

    def _both_rows(self, twins: tuple[int, int]) -> str:
        return f"Rows {self._rows[twins[0]].number} and {self._rows[twins[1]].number}"

    def _down(self, time: int, has_visits: bool) -> Counts:
        """Years down a column: one row a year, or a long table with one for each series too."""
        rows, dates = self._rows, self._rows.column(time)
        years = read_years(dates, self._where(time), self.doubts)
        columns = self._value_columns(time)
        names, positions = list(columns), list(columns.values())
        self.doubts += other_year_columns.check_neighbouring_table(
            self._layout, rows, time, positions, self._by, is_stated=self._request.time is not None
        )
        values = np.column_stack(
            [self._numbers.read(self._counts(at), self._where(at)) for at in positions]
        )
        labels, series = pd.Index(names), np.zeros(len(rows), dtype=np.int64)
        if self._by:
            labels, series = self._labels(self._by)
        keys = series * (np.ptp(years) + 1) + years
        if twins := _clash(keys, dates, has_visits):
            owner = f"{labels.tolist()[series[twins[0]]]!r} in " if self._by else ""
            raise CensusError(
                f"{self._both_rows(twins)} are both for {owner}{years[twins[0]]}. If they are of "
                "different populations, name the columns that tell them apart in by=. "
                f"{'' if has_visits else _VISITS + ' '}Otherwise keep one row a year."
            )
        self._note_joined_series(time, series, has_visits)
        zeros = None
        if (level := self._request.zero_fill) is not None:
            labels = records.at_every_survey(labels, level, years)
            zeros = records.unrecorded(labels, level, series, years).repeat(len(names), axis=1)
        else:
            records.note_missing_zeros(labels, series, years, values, self.doubts)
        if self._by and len(names) > 1:
            check_size(len(labels) * len(names), "series", len(np.unique(years)), "years")
            levels = [labels.get_level_values(at) for at in range(labels.nlevels)]
            labels = pd.MultiIndex.from_arrays(
                [*(level.repeat(len(names)) for level in levels), names * len(labels)],
                names=[*labels.names, CLASS_LEVEL],
            )
        series = series[:, None] * len(names) + np.arange(len(names))
        written, where = rows.block(positions), self._where(*positions)
        return Counts(values, years[:, None], series, labels, written, where, zeros)

    def _note_joined_series(self, time: int, series: np.ndarray, has_visits: bool) -> None:
        """Populations counted in different years show no duplicate year to give them away."""
        for at, name in enumerate(self._layout.header.cells):
            if at == time or at in self._by or not is_identifier(name):
                continue
            content = self._rows.column(at)
            filled = each(content, bool)
            pairs = len(pd.unique((series * len(content) + numbered(content)[1])[filled]))
            numbers_rows = pairs > len(series) / 2 and (not has_visits or name.casefold() == "id")
            if len(pd.unique(series[filled])) < pairs and not numbers_rows:
                self.doubts.append(
                    f"The column {name!r} changes within a series. If its values are different "
                    "populations, name it in by=; they were joined into one."
                )

    def _value_columns(self, time: int) -> dict[Any, int]:
        """The position of each column to return, under the name that it gets."""
        layout, wanted, taken = self._layout, self._request.columns, {time, *self._by}
        named = [at for at, name in enumerate(layout.header.cells) if name]
        for at in range(self._rows.reach):
            if at not in taken and not layout.header.at(at):
                self._check_unnamed(at, named)
        if wanted is not None:
            positions = {name: layout.find(name, "columns") for name in wanted}
            for name, at in positions.items():
                if at in taken:
                    raise CensusError(f"columns={name!r} is the column of years or of by=.")
            return positions
        kept = [at for at in named if at not in taken and self._holds_values(at, time)]
        names = [str(layout.header.at(at)) for at in kept]
        if twins := first_twins(numbered(names)[1]):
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
        return dict(zip(typed(names), kept, strict=True))

    def _check_unnamed(self, column: int, named: list[int]) -> None:
        content = self._rows.column(column)
        at = first(content, cells.is_number)
        if at is None or (
            column < min(named[:1], default=np.inf) and all(map(str.isdigit, content))
        ):
            return  # nothing, or the row numbers that R and pandas write first
        # Beyond an empty column it is a side calculation; nearer, the names may be misplaced.
        is_apart = column > max(named[-1:], default=0) + 1 and not any(
            self._rows.column(column - 1)
        )
        if self._request.columns is None or not is_apart:
            raise CensusError(
                f"{self._where(column)(at)} holds {content[at]!r}, but row "
                f"{self._layout.header.number} gives that column no name. Put one name over each "
                "column, or pass the right header_row=. In a CSV file, a number with a comma in it "
                "needs quotation marks."
            )

    def _holds_values(self, column: int, time: int) -> bool:
        content = self._counts(column)
        text = {cell: n for cell, n in Counter(content).items() if not cells.is_missing(cell)}
        if not text:
            return any(content) and not self._by
        if is_remarks(self._layout.header.at(column)) and not all(
            map(cells.resembles_number, text)
        ):
            return False
        if any(cells.is_number(cell) or cell.startswith("=") for cell in text):
            return True
        near = [cell for cell in text if cells.resembles_number(cell)]
        if 2 * sum(text[cell] for cell in near) > sum(text.values()):
            is_count = year_value(near[0]) < _SMALL_DATES < year_value(self._rows[0].at(time))
            if is_count or not is_year_run([*text] * 2):
                self.doubts.append(
                    f"{self._where(column)(content.index(near[0]))} holds {cells.shown(near[0])}. "
                    "That column has no plain number, so it was left out. Name the columns you "
                    "need in columns=."
                )
        return False

    def _labels(self, columns: Sequence[int]) -> tuple[pd.Index, np.ndarray]:
        """What identifies each series, and the series of each row."""
        levels, series = [], np.zeros(len(self._rows), dtype=np.int64)
        for column in columns:
            content = self._rows.column(column)
            if self._rows.separator is None:
                content = list(map(str, content))  # a stored 1.5 and a typed one are one label
            distinct, positions = numbered(content)
            if "" in distinct:
                at = content.index("")
                raise CensusError(
                    f"{self._where(column)(at)} is empty, so the row belongs to no series. Fill it "
                    f"in, or leave the row out with skip_rows=[{self._rows[at].number}]."
                )
            if pairs := respellings(distinct):
                self._note_respellings(pairs, self._where(column)(content.index(pairs[0][0])))
            levels.append((pd.Index(typed(distinct)), positions))
            series = pd.factorize(series * len(distinct) + positions)[0]
        first_rows = np.unique(series, return_index=True)[1]
        arrays = [level[positions[first_rows]] for level, positions in levels]
        names = self._request.by or [self._layout.header.at(column) or None for column in columns]
        if len(arrays) == 1:
            return arrays[0].rename(names[0]), series
        return pd.MultiIndex.from_arrays(arrays, names=names), series

    def _note_respellings(self, pairs: list[tuple[str, str]], place: str, most: int = 10) -> None:
        self.doubts.append(
            f"{place} holds {pairs[0][0]!r}, which was kept apart from {pairs[0][1]!r} (such "
            f"labels: {len(pairs):,}). If they are one series, pass replace={dict(pairs[:most])}."
        )

    def _across(self, has_visits: bool) -> Counts:
        layout, positions = self._layout, list(self._layout.years)
        if self._request.zero_fill is not None:
            raise CensusError(
                f"zero_fill= is for long tables, but the years run across row "
                f"{layout.header.number}. If an empty cell means 0, pass replace={{'': 0}}."
            )
        other_year_columns.refuse_counts_beside_years(layout, self._rows, self._by)
        dates = list(layout.years.values())
        years = read_years(
            dates, lambda at: f"Row {layout.header.number}, column {positions[at] + 1}", self.doubts
        )
        if twins := _clash(years, dates, has_visits):
            raise CensusError(
                f"Columns {positions[twins[0]] + 1} and {positions[twins[1]] + 1} of row "
                f"{layout.header.number} are both for {years[twins[0]]}. "
                f"{'' if has_visits else _VISITS + ' '}Otherwise keep one column a year."
            )
        if (wanted := self._request.columns) is None:
            self._drop_totals()
        labels, series = self._row_labels()
        if not has_visits and (twins := first_twins(series)):
            raise CensusError(
                f"{self._both_rows(twins)} are both labelled "
                f"{labels.tolist()[series[twins[0]]]!r}. Name a column, or a list of columns, that "
                f"tells all rows apart in by=. {_VISITS}"
            )
        if wanted is not None:
            labels, series = self._keep_rows(wanted, labels, series)
        written, where = self._recoded(self._rows.block(positions)), self._where(*positions)
        values = self._numbers.read(written, where).reshape(-1, len(positions))
        return Counts(values, years[None, :], series[:, None], labels, written, where)

    def _keep_rows(
        self, wanted: Sequence[object], labels: pd.Index, series: np.ndarray
    ) -> tuple[pd.Index, np.ndarray]:
        """Narrow the table to the series whose first label is wanted, in the order asked for."""
        distinct, groups = numbered(labels.get_level_values(0).astype(str).tolist())
        names, ranks = Names(distinct, "row"), np.full(len(distinct), -1)
        for rank, name in enumerate(wanted):
            if ranks[at := names.find(name, "columns")] >= 0:
                raise CensusError(f"columns= names the row {distinct[at]!r} twice.")
            ranks[at] = rank
        kept = np.argsort(ranks[groups], kind="stable")[(ranks[groups] < 0).sum() :]
        series = pd.Index(kept).get_indexer(series)
        self._rows = self._rows.select(series >= 0)
        labels = labels[kept] if labels.nlevels > 1 else pd.Index(wanted, name=labels.name)
        return labels, series[series >= 0]

    def _drop_totals(self) -> None:
        while len(self._rows) > 1:
            row = self._rows[-1]
            labels = (c for at, c in enumerate(row.cells) if c and at not in self._layout.years)
            if not is_summary(label := next(labels, "")):
                return
            self._rows = self._rows.select(slice(-1))
            self.doubts.append(
                f"Row {row.number}, {label!r}, was left out as a summary of the others. Pass "
                f"skip_rows=[{row.number}] to agree, or name it in columns= to keep it."
            )

    def _row_labels(self) -> tuple[pd.Index, np.ndarray]:
        if self._by:
            return self._labels(self._by)
        header, rows = self._layout.header, self._rows
        others = (at for at in range(rows.reach) if at not in self._layout.years)
        filled = {at: distinct for at in others if (distinct := set(rows.column(at)) - {""})}
        if not filled:
            names = [f"count{i + 1}" for i in range(len(rows))] if len(rows) > 1 else ["count"]
            return pd.Index(names), np.arange(len(rows))
        usable = [at for at in filled if len(filled[at]) == len(rows)]
        ids = [at for at in usable if cells.name_key(header.at(at)) == "id"]
        words = [at for at in usable if not any(map(cells.is_number, filled[at]))]
        by = ids or (words if len(words) == 1 else usable) or list(filled)
        if len(by) > 1:
            raise CensusError(
                f"The years run across row {header.number}. Name the column that labels the rows "
                f"in by=: one or more of {listing([header.at(at) for at in by])}."
            )
        return self._labels(by)


def _clash(keys: np.ndarray, dates: list[str], has_visits: bool) -> tuple[int, int] | None:
    """Two entries for one year. Visits may share it, but 1999 and the period 1999-2000 may not."""
    if not has_visits:
        return first_twins(keys)
    is_period = each(dates, is_span) & ~each(dates, is_date)
    kinds = np.sort(np.unique(2 * keys + is_period, return_index=True)[1])
    twins = first_twins(keys[kinds])
    return twins and (int(kinds[twins[0]]), int(kinds[twins[1]]))
