"""`YearsAcrossReader` reads a table whose years run across its header, with a row for each series.

`_layout.year_labels` has the label of each year, by the position of its column. Here the caller's
`columns` names rows, since those become the columns of the result. Several counts of one series in
one year are *visits*.

From `TableReader` come `_rows` (the grid of the rows of data), `_layout` (with the header),
`_request` (the caller's arguments), `_by_columns` (positions) and `_doubts` (a list of warnings).
`_recoded(cells)` applies the caller's `na_values` and `replace`. `_where(columns)` gives a function
that names a cell of those columns for a message, from its position counted row after row.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lifehistory_ts.census.reading import cells, meaning, other_year_columns
from lifehistory_ts.census.reading.assembly import CountBlock
from lifehistory_ts.census.reading.columns import factorize, first_duplicate
from lifehistory_ts.census.reading.corrections import CountRecoder
from lifehistory_ts.census.reading.layout import TableLayout, TableRequest
from lifehistory_ts.census.reading.names import NameFinder, default_count_names, listing
from lifehistory_ts.census.reading.rows import data_rows_across, is_summary
from lifehistory_ts.census.reading.shapes import VISITS_ADVICE, TableReader, first_clash
from lifehistory_ts.census.reading.year_axis import read_years
from lifehistory_ts.exceptions import CensusError

_NOT_WANTED = -1


class YearsAcrossReader(TableReader):
    """Reads the table under a header of years."""

    def __init__(
        self,
        layout: TableLayout,
        request: TableRequest,
        decimal: str | None,
        recode: CountRecoder | None,
        doubts: list[str],
    ) -> None:
        other_year_columns.refuse_counts_as_years(layout, request.by)
        rows = data_rows_across(layout, doubts)
        super().__init__(layout, rows, request, decimal, recode, doubts)

    def read(self, *, has_visits: bool) -> CountBlock:
        """Return the counts, each with its year and series. `has_visits` lets a year repeat."""
        # `zero_fill_level` is None unless the caller passed `zero_fill`.
        if self._request.zero_fill_level is not None:
            raise CensusError(
                f"zero_fill= is for long tables, but the years run across row "
                f"{self._layout.header.number}. If an empty cell means 0, pass replace={{'': 0}}."
            )

        # 1. Read the year of each column. Numbers under a mistyped year, such as "l993", are
        # refused first, since they would otherwise be dropped in silence.
        other_year_columns.refuse_counts_beside_years(self._layout, self._rows, self._by_columns)
        years = self._read_header_years(has_visits=has_visits)

        # 2. Find the series of each row, as a position in `labels`, and keep the wanted rows.
        # `_drop_totals` and `_keep_rows` both narrow `_rows`. Totals are dropped only by default,
        # so that the caller can ask for one by name.
        wanted = self._request.columns
        if wanted is None:
            self._drop_totals()
        labels, series = self._row_labels()
        if not has_visits:
            self._refuse_repeated_labels(labels, series)
        if wanted is not None:
            labels, series = self._keep_rows(wanted, labels, series)

        # 3. Read all the counts at once, under one decimal mark. `written` and `values` are flat,
        # row after row.
        count_columns = list(self._layout.year_labels)
        written = self._recoded(self._rows.block(count_columns))
        where = self._where(count_columns)
        values = self._number_reader.read(written, where).reshape(-1, len(count_columns))

        # 4. Rows that are joined into one series must share their unit and method. Warn if a column
        # that the result drops, such as "unit", changes among a series' rows that hold a count.
        # `years` is None there, because a row has no one year.
        if has_visits:
            kept = {*self._by_columns, *count_columns}
            width = len(self._layout.header.cells)
            dropped = [column for column in range(width) if column not in kept]
            table = meaning.CountRows(self._layout, self._rows, dropped, series, labels, years=None)
            is_counted = ~np.isnan(values).all(axis=1)
            meaning.note_changes_of_method(table, is_counted, self._doubts, has_visits=True)
        # `years` and `series` broadcast against the values, which are (rows, columns of years).
        return CountBlock(
            values=values,
            years=years[None, :],
            series=series[:, None],
            labels=labels,
            written=written,
            where=where,
        )

    def _read_header_years(self, *, has_visits: bool) -> np.ndarray:
        """Return the year of each column of counts, and refuse a year twice unless for visits."""
        header_number = self._layout.header.number
        # Messages count the columns from 1.
        column_numbers = [column + 1 for column in self._layout.year_labels]
        year_labels = list(self._layout.year_labels.values())

        def where(position: int) -> str:
            return f"Row {header_number}, column {column_numbers[position]}"

        # This gives an integer for each label, and calls `where` to name a label that it doubts.
        years = read_years(year_labels, where, self._doubts)
        # A clash is the positions of two labels for one year. With visits, only a range beside a
        # label that is none, as 1999-2000 beside 1999, is a clash.
        clash = first_clash(years, year_labels, has_visits=has_visits)
        if clash is not None:
            first, second = clash
            advice = "Otherwise keep one column a year."
            if not has_visits:
                advice = f"{VISITS_ADVICE} {advice}"
            raise CensusError(
                f"Columns {column_numbers[first]} and {column_numbers[second]} of row "
                f"{header_number} are both for {years[first]}. {advice}"
            )
        return years

    def _drop_totals(self) -> None:
        """Leave out the last rows while they are labelled "Total" or the like, with a warning."""
        while len(self._rows) > 1:
            row = self._rows[-1]
            row_labels = [
                cell
                for column, cell in enumerate(row.cells)
                if cell and column not in self._layout.year_labels
            ]
            if not row_labels or not is_summary(row_labels[0]):
                return
            self._rows = self._rows.select(slice(None, -1))
            self._doubts.append(
                f"Row {row.number}, {row_labels[0]!r}, was left out as a summary of the others. "
                f"Pass skip_rows=[{row.number}] to agree, or name it in columns= to keep it."
            )

    def _row_labels(self) -> tuple[pd.Index, np.ndarray]:
        """Return the label of each series, and for each row the position of its series."""
        if self._by_columns:
            return self._series_labels(self._by_columns)
        column = self._guess_label_column()
        if column is None:
            return pd.Index(default_count_names(len(self._rows))), np.arange(len(self._rows))
        return self._series_labels([column])

    def _guess_label_column(self) -> int | None:
        """Return the column that labels the rows, or None if there is nothing but the counts.

        The best column has a different label in every row. Among several such, one named "ID" wins,
        and then the only one without numbers. If a choice remains, the caller is asked to make it.
        """
        header = self._layout.header
        # 1. Collect the distinct labels of each column that is not a year's and is not empty.
        # `used_width` counts the columns up to the last that holds anything.
        labels_by_column = {}
        for column in range(self._rows.used_width):
            if column not in self._layout.year_labels:
                distinct = set(self._rows.column(column)) - {""}
                if distinct:
                    labels_by_column[column] = distinct
        if not labels_by_column:
            return None

        # 2. Narrow the choice. A column is unique if it has as many labels as there are rows. A
        # column of numbers, such as areas, may be unique by chance, so text is preferred.
        # `name_key` drops letter case and spacing.
        unique = [
            column
            for column, distinct in labels_by_column.items()
            if len(distinct) == len(self._rows)
        ]
        named_id = [column for column in unique if cells.name_key(header.at(column)) == "id"]
        without_numbers = [
            column for column in unique if not any(map(cells.is_number, labels_by_column[column]))
        ]
        if named_id:
            candidates = named_id
        elif len(without_numbers) == 1:
            candidates = without_numbers
        elif unique:
            candidates = unique
        else:
            # Labels that repeat may be visits. If they are not allowed, `read` refuses them.
            candidates = list(labels_by_column)
        if len(candidates) > 1:
            raise CensusError(
                f"The years run across row {header.number}. Name the column that labels the rows "
                f"in by=: one or more of {listing([header.at(column) for column in candidates])}."
            )
        return candidates[0]

    def _refuse_repeated_labels(self, labels: pd.Index, series: np.ndarray) -> None:
        duplicate = first_duplicate(series)
        if duplicate is not None:
            first, second = duplicate
            raise CensusError(
                f"{self._name_two_rows(first, second)} are both labelled "
                f"{labels.tolist()[series[first]]!r}. Name a column, or a list of columns, that "
                f"tells all rows apart in by=. {VISITS_ADVICE}"
            )

    def _keep_rows(
        self, wanted: Sequence[object], labels: pd.Index, series: np.ndarray
    ) -> tuple[pd.Index, np.ndarray]:
        """Narrow `_rows` to the series whose first label is wanted, in the order asked for.

        `series` has each row's position in `labels`. The result is the same pair for what is kept.
        With labels of several levels, such as species and site, one name may keep many series.
        """
        # 1. Rank each distinct name of the first level by its position in `wanted`.
        # `name_of_series` has each series' position in `names`.
        names, name_of_series = factorize(labels.get_level_values(0).astype(str).tolist())
        finder = NameFinder(names, noun="row")
        rank_of_name = np.full(len(names), _NOT_WANTED)
        for rank, name in enumerate(wanted):
            # This ignores case and spacing, and refuses an unknown name as a fault of "columns".
            position = finder.find(name, "columns")
            if rank_of_name[position] != _NOT_WANTED:
                raise CensusError(f"columns= names the row {names[position]!r} twice.")
            rank_of_name[position] = rank

        # 2. List the positions in `labels` of the wanted series, in order of rank. The sort is
        # stable, so series with one name keep the order of the file.
        rank_of_series = rank_of_name[name_of_series]
        by_rank = np.argsort(rank_of_series, kind="stable")
        kept_series = by_rank[rank_of_series[by_rank] != _NOT_WANTED]

        # 3. Give each row the position of its series in `kept_series`, or -1 if it is not there.
        new_series = pd.Index(kept_series).get_indexer(series)
        is_kept = new_series >= 0
        self._rows = self._rows.select(is_kept)
        if labels.nlevels > 1:
            return labels[kept_series], new_series[is_kept]
        # With one level, each wanted name is one series, which takes the caller's spelling.
        return pd.Index(wanted, name=labels.name), new_series[is_kept]
