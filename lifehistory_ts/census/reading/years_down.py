"""`YearsDownReader` reads a table whose years run down a column.

Without the caller's `by`, the table has one row a year, and each column of counts is a series. With
`by` it is *long*: the `by` columns say which series a row belongs to, and several columns of counts
are that series' age classes. Several rows for one series and year are *visits*.

From `TableReader` come `_rows` (the grid of the rows of data), `_layout` (with the header),
`_request` (the caller's arguments), `_by_columns` (positions) and `_doubts` (a list of warnings).
For messages, `_place(row, column)` gives a text such as "Row 3, column 'pairs'", and
`_where(columns)` gives a function that does so for a position among those columns' cells.
`_recode` applies the caller's `na_values` and `replace` to one cell, and is None without them.

`_rows.column(position)` is a column's cells, as strings. `factorize(cells)` gives the distinct
cells, and for each cell its *code*, which is its position among them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.reading import cells, meaning, records
from lifehistory_ts.census.reading.assembly import CountBlock, check_size
from lifehistory_ts.census.reading.columns import (
    factorize,
    first_duplicate,
    first_position,
    map_cells,
)
from lifehistory_ts.census.reading.corrections import CountRecoder
from lifehistory_ts.census.reading.layout import TableLayout, TableRequest
from lifehistory_ts.census.reading.names import (
    are_logarithms,
    integers_or_text,
    is_identifier,
    is_remarks,
    listing,
    marks_visits,
    shortened,
)
from lifehistory_ts.census.reading.rows import data_rows_down
from lifehistory_ts.census.reading.shapes import (
    CLASS_LEVEL,
    VISITS_ADVICE,
    TableReader,
    first_clash,
)
from lifehistory_ts.census.reading.side_by_side import check_neighbouring_tables
from lifehistory_ts.census.reading.year_axis import read_years
from lifehistory_ts.census.reading.year_labels import is_year_run, year_value
from lifehistory_ts.exceptions import CensusError

# A spreadsheet's date format shows a count under 3,650 as a day before this year.
_END_OF_COUNTS_AS_DATES = 1910


class YearsDownReader(TableReader):
    """Reads the table whose years are in the column at the position `year_column`."""

    def __init__(
        self,
        layout: TableLayout,
        year_column: int,
        request: TableRequest,
        decimal: str | None,
        recode: CountRecoder | None,
        doubts: list[str],
    ) -> None:
        rows = data_rows_down(layout, year_column, doubts, is_long=bool(request.by))
        super().__init__(layout, rows, request, decimal, recode, doubts)
        self._year_column = year_column

    def read(self, *, has_visits: bool) -> CountBlock:
        """Return the counts, each with its year and series. `has_visits` lets a year repeat."""
        # 1. Read the years, and the counts as an array of (rows, columns of counts).
        year_labels = self._rows.column(self._year_column)
        years = read_years(year_labels, self._where([self._year_column]), self._doubts)
        columns_by_name = self._choose_count_columns()
        names = list(columns_by_name)
        count_columns = list(columns_by_name.values())
        # This refuses counts that belong to a second year column, as in year,deer,elk_year,elk.
        self._doubts += check_neighbouring_tables(
            self._layout,
            self._rows,
            year_column=self._year_column,
            count_columns=count_columns,
            by_columns=self._by_columns,
            time_is_stated=self._request.time is not None,
        )
        values = np.column_stack([self._read_counts(column) for column in count_columns])

        # 2. Label the series, and number the series of each row. With `by`, a row's number is the
        # position of its label, such as its site. Without `by`, the columns of counts are the
        # series, and all rows have the number 0.
        if self._by_columns:
            labels, series = self._series_labels(self._by_columns)
        else:
            labels = pd.Index(names)
            series = np.zeros(len(self._rows), dtype=np.int64)
        self._refuse_repeated_years(labels, series, years, year_labels, has_visits=has_visits)
        for column in self._by_columns:
            self._note_lengthened_label(column, years)

        # 3. Heed what the columns that are left out say about the counts. `table` bundles the rows
        # with the positions of those columns, for the checks in `meaning`.
        kept = {self._year_column, *self._by_columns, *count_columns}
        table = meaning.CountRows(
            layout=self._layout,
            rows=self._rows,
            dropped=[
                column for column in range(len(self._layout.header.cells)) if column not in kept
            ],
            series=series,
            labels=labels if self._by_columns else None,
            years=years,
        )
        # A missing count becomes 0 where a column of status says "absent".
        values = meaning.with_absences(table, values, count_columns, self._doubts)
        is_counted = ~np.isnan(values).all(axis=1)
        # Warn if a column such as "unit" or "method" changes within a series.
        meaning.note_changes_of_method(table, is_counted, self._doubts, has_visits=has_visits)
        if self._by_columns and len(names) == 1:
            self._note_logarithms(count_columns[0], values)

        # 4. A list of records has no rows for its zeros. Add them if asked, and otherwise warn if
        # some seem to be left out. `zero_fill_level` is the position in `by` of the column of
        # species that the caller named in `zero_fill`, or None. Either way, warn of counts from
        # different seasons and of populations that were joined; `_check_records` does so by site.
        surveys = None
        if self._request.zero_fill_level is None:
            meaning.note_wandering_dates(table, self._year_column, is_counted, self._doubts)
            self._note_joined_series(series, has_visits=has_visits)
            records.note_missing_zeros(labels, series, years, values, self._doubts)
        else:
            listed = records.RecordList(labels, self._request.zero_fill_level, series, years)
            marks = self._marks_of_visits(table)
            self._check_records(listed, table, marks, is_counted, has_visits=has_visits)
            # New labels are added at the end, so the positions in `series` stay right.
            listed = listed.with_every_species_at_every_site()
            labels = listed.labels
            # For each year and each column of step 5, this has the number of visits to the site,
            # and whether the lack of a row is a count of 0.
            surveys = listed.surveys(marks.values(), classes=len(names))

        # 5. In the result, each label has one column for each column of counts, side by side, such
        # as A's young, A's adults, B's young and B's adults. So the value in a row's j-th column of
        # counts goes to column series * len(names) + j. Without `by`, that is just j.
        if self._by_columns and len(names) > 1:
            # This refuses a result that would have too many values.
            check_size(len(labels) * len(names), "series", len(np.unique(years)), "years")
            labels = _with_class_level(labels, names)
        return CountBlock(
            values=values,
            years=years[:, None],
            series=series[:, None] * len(names) + np.arange(len(names)),
            labels=labels,
            written=self._rows.block(count_columns),  # the cells behind `values`, for messages
            where=self._where(count_columns),
            surveys=surveys,
        )

    def _marks_of_visits(self, table: meaning.CountRows) -> dict[int, np.ndarray]:
        """Return, by position, the columns that tell visits apart, with their cells numbered."""
        columns = [self._year_column, *table.dropped_named(marks_visits)]
        return {column: factorize(self._rows.column(column))[1] for column in columns}

    def _check_records(
        self,
        listed: records.RecordList,
        table: meaning.CountRows,
        marks: dict[int, np.ndarray],
        is_counted: np.ndarray,
        *,
        has_visits: bool,
    ) -> None:
        """Warn of what may be wrong with the sites, the dates or the plots of a list of records.

        `listed` knows the site and the year of each row, and `table` has the rows with the series
        of each. `marks` are those of `_marks_of_visits`, and `is_counted` says which rows hold a
        count.
        """
        # Warn of a column of `by` that was taken for sites, but may describe the species.
        listed.note_doubtful_levels(self._doubts)
        # A species was looked for on every date on which its site has a row. So the check that all
        # years were counted in one season takes each site as a series, which has no label.
        by_site = replace(table, series=listed.site_of_row, labels=None)
        meaning.note_wandering_dates(by_site, self._year_column, is_counted, self._doubts)
        # Plots that are visited every year are parts of one population, so a column in which each
        # site has the same values every year draws no warning of joined populations.
        regular = [column for column, mark in marks.items() if listed.recurs_every_year(mark)]
        self._note_joined_series(table.series, has_visits=has_visits, excused=regular)

    def _note_logarithms(self, column: int, values: np.ndarray) -> None:
        """Warn of a long table's column of logarithms, whose name no model will get to see."""
        name = self._layout.header.at(column)
        if are_logarithms(name, values):
            self._doubts.append(
                f"The column {name!r} seems to hold logarithms, and was read as it stands. The "
                "models take counts: undo the logarithms first, with np.exp(table) or 10**table."
            )

    def _read_counts(self, column: int) -> np.ndarray:
        return self._number_reader.read(self._corrected_column(column), self._where([column]))

    def _corrected_column(self, column: int) -> list[str]:
        """Return a column's cells, corrected as the caller asked unless they are only text."""
        content = self._rows.column(column)
        if self._recode is not None and any(map(cells.resembles_number, set(content))):
            return self._recoded(content)
        return content

    def _refuse_repeated_years(
        self,
        labels: pd.Index,
        series: np.ndarray,
        years: np.ndarray,
        year_labels: list[str],
        *,
        has_visits: bool,
    ) -> None:
        """Refuse two rows for one series and year, unless they are visits.

        For each row, `series` has its position in `labels`, `years` has its year, and `year_labels`
        has that year as written.

        Without `has_visits`, any two rows of one series and year clash. With it, such rows clash
        only if one is written as a range, such as 1999-2000, and the other is not, such as 1999:
        the range may then be a summary and no visit.
        """
        # Each series gets its own block of integers, as long as the range of years, so two rows
        # have the same key only if they have the same series and year.
        years_spanned = np.ptp(years) + 1
        keys = series * years_spanned + years
        clash = first_clash(keys, year_labels, has_visits=has_visits)  # two rows' positions or None
        if clash is None:
            return
        first, second = clash
        subject = str(years[first])
        if self._by_columns:
            # `tolist` gives Python values, which print as 3 and not as np.int64(3).
            subject = f"{labels.tolist()[series[first]]!r} in {subject}"
        advice = (
            "If they are of different populations, name the columns that tell them apart in by=."
        )
        if not has_visits:
            advice += f" {VISITS_ADVICE}"
        raise CensusError(
            f"{self._name_two_rows(first, second)} are both for {subject}. {advice} Otherwise keep "
            "one row a year."
        )

    def _note_lengthened_label(self, column: int, years: np.ndarray) -> None:
        """Warn of a label in a column of `by` that is another label with a remark after it.

        A second line in a cell gives such a label, as "North Fen flooded" beside "North Fen". It
        occurs only once, and in a year that the shorter label lacks. `years` has the year of each
        row. Only the first such label draws a warning.
        """
        distinct, codes = factorize(self._rows.column(column))
        row_counts = np.bincount(codes)
        # Only a label with several rows can be the proper one.
        code_of_label = {label: code for code, label in enumerate(distinct) if row_counts[code] > 1}
        pairs = []  # each row with a label of its own, and the code of that label's beginning
        for row in np.flatnonzero(row_counts[codes] == 1).tolist():
            # `shortened` takes words off the end: "a b c" gives "a b" and then "a". So the first
            # match is the longest.
            beginnings = [each for each in shortened(distinct[codes[row]]) if each in code_of_label]
            if beginnings:
                pairs.append((row, code_of_label[beginnings[0]]))
        if not pairs:
            return
        labels_and_years = set(zip(codes.tolist(), years.tolist(), strict=True))
        for row, code in pairs:
            if (code, years[row]) not in labels_and_years:
                label = distinct[codes[row]]
                self._doubts.append(
                    f"{self._place(row, column)} holds {cells.shown(label)}, which was kept apart "
                    f"from {distinct[code]!r} although that has no row for {years[row]}. If they "
                    f"are one series, pass replace={ {label: distinct[code]} }."
                )
                return

    def _note_joined_series(
        self, series: np.ndarray, *, has_visits: bool, excused: Collection[int] = ()
    ) -> None:
        """Warn of a column such as "site" that is not in `by`, but changes within a series.

        Populations counted in different years show no duplicate year to give them away. `series`
        has the number of each row's series. The columns at the positions `excused` are passed over.
        """
        passed_over = {self._year_column, *self._by_columns, *excused}
        for column, name in enumerate(self._layout.header.cells):
            if column in passed_over:
                continue
            if not is_identifier(name):  # a name such as "site", "species", "Plot ID" or "id"
                continue
            # Count the series, and the distinct pairs of series and cell, where the cell is filled.
            content = self._rows.column(column)
            is_filled = map_cells(content, bool)
            _, codes = factorize(content)
            # Every code is below len(content), so each pair has an integer of its own.
            pair_keys = series * len(content) + codes
            pair_count = len(pd.unique(pair_keys[is_filled]))
            series_count = len(pd.unique(series[is_filled]))
            # A column that is new in most rows just numbers the rows. Among visits, though, each
            # row may be another site, so there only a column named "id" is excused.
            is_new_in_most_rows = pair_count > len(series) / 2
            is_row_number = is_new_in_most_rows and (not has_visits or name.casefold() == "id")
            changes_within_series = pair_count > series_count  # some series has two different cells
            if changes_within_series and not is_row_number:
                self._doubts.append(
                    f"The column {name!r} changes within a series. If its values are different "
                    "populations, name it in by=; they were joined into one."
                )

    def _choose_count_columns(self) -> dict[Any, int]:
        """Return the position of each column of counts, under the name that it gets in the result.

        Those are the columns that the caller named, or else all named columns that hold numbers.
        """
        # 1. Check the columns without a name. `used_width` counts the columns up to the last that
        # holds anything, which may lie beyond the header's end. There `header.at` gives "".
        header = self._layout.header
        reserved = {self._year_column, *self._by_columns}
        named = [column for column, name in enumerate(header.cells) if name]
        for column in range(self._rows.used_width):
            if column not in reserved and not header.at(column):
                self._refuse_numbers_without_name(column, named)

        # 2. Take the caller's columns, if any. `find_column` ignores case and spacing, and refuses
        # an unknown name as a fault of the argument "columns".
        if self._request.columns is not None:
            requested = {
                name: self._layout.find_column(name, "columns") for name in self._request.columns
            }
            for name, column in requested.items():
                if column in reserved:
                    raise CensusError(f"columns={name!r} is the column of years or of by=.")
            return requested

        # 3. Otherwise take the named columns that hold numbers.
        chosen = [
            column for column in named if column not in reserved and self._holds_counts(column)
        ]
        # `str` makes a plain string of a workbook's number, so that it equals the same text.
        names = [str(header.at(column)) for column in chosen]
        _, name_codes = factorize(names)
        duplicate = first_duplicate(name_codes)  # the positions of two equal names, or None
        if duplicate is not None:
            raise CensusError(
                f"Two columns in row {header.number} are named {names[duplicate[0]]!r}. Rename "
                "one, choose others with columns=, or name another header_row=."
            )
        if not chosen:
            # The warnings so far may say why a column was left out.
            raise CensusError(
                " ".join(["No column beside the years holds numbers.", *self._doubts])
            )
        # In a long table, a second column of numbers could be an age class or something else.
        if self._by_columns and len(chosen) > 1:
            raise CensusError(
                f"The columns {listing(names)} all hold numbers. Name the counts in columns=: one "
                "column, or one for each age class."
            )
        # If all the names are whole numbers, such as the ages "1" and "2", they become integers.
        return dict(zip(integers_or_text(names), chosen, strict=True))

    def _refuse_numbers_without_name(self, column: int, named: list[int]) -> None:
        """Refuse numbers in a column that has no name, since the names may then be misplaced.

        `named` holds the positions of the columns that do have names, in ascending order.
        """
        content = self._rows.column(column)
        row = first_position(content, cells.is_number)  # None if the column has no number
        if row is None:
            return
        is_before_names = not named or column < named[0]
        if is_before_names and all(map(str.isdigit, content)):
            return  # the row numbers that R and pandas write first
        # Numbers to the right of all the names, with an empty column just before them, are a side
        # calculation in a spreadsheet. That is passed over if the caller said which columns to
        # read.
        last_named = max(named, default=0)
        is_apart = column > last_named + 1 and not any(self._rows.column(column - 1))
        if is_apart and self._request.columns is not None:
            return
        raise CensusError(
            f"{self._place(row, column)} holds {content[row]!r}, but row "
            f"{self._layout.header.number} gives that column no name. Put one name over each "
            "column, or pass the right header_row=. In a CSV file, a number with a comma in it "
            "needs quotation marks."
        )

    def _holds_counts(self, column: int) -> bool:
        """Return whether a column is to be read when the caller has not said which to read.

        One number or formula is enough, except among remarks. A column that only nearly holds
        numbers, such as "c. 200", is left out with a warning.
        """
        content = self._corrected_column(column)
        # This has each distinct cell that says something, with the number of times that it occurs.
        # A missing cell is empty, or has a mark such as "NA" or "-".
        entries = {
            cell: times for cell, times in Counter(content).items() if not cells.is_missing(cell)
        }
        if not entries:
            # With one row a year, a column of "NA" is a series that was never counted. A column
            # that is wholly empty is none, and in a long table the series are not columns.
            return any(content) and not self._by_columns
        name = self._layout.header.at(column)
        # A column named "Notes", "observer" or the like is read only if no entry is mere words.
        # `resembles_number` accepts numbers, and the likes of "c. 200" and ">50".
        if is_remarks(name) and not all(cells.resembles_number(cell) for cell in entries):
            return False
        # A formula without a result, such as "=B2+C2", is kept so that reading it raises an error.
        if any(cells.is_number(cell) or cell.startswith("=") for cell in entries):
            return True
        self._note_near_numbers(column, content, entries)
        return False

    def _note_near_numbers(self, column: int, content: list[str], entries: dict[str, int]) -> None:
        """Warn that a column was left out, if most of its entries resemble numbers.

        `content` has the column's cells, and `entries` how often each occurs, apart from missing
        ones. Cells such as "c. 200", ">50" and "3/5/1990" all resemble numbers. A
        column of real dates or seasons needs no warning, but one of counts shown as dates does.
        """
        near_numbers = [cell for cell in entries if cells.resembles_number(cell)]
        if sum(entries[cell] for cell in near_numbers) <= sum(entries.values()) / 2:
            return
        # `is_year_run` says whether most of the distinct cells are dates or seasons. It needs two
        # cells, so a column that has the same date in every row gives that date twice.
        distinct = list(entries)
        if len(distinct) == 1:
            distinct = [distinct[0], distinct[0]]
        are_dates = is_year_run(distinct)

        # A count that was given a date format is shown as so many days after 1900: 200 becomes 18
        # July 1900. So a date that early, in a census that begins later, is taken for a count.
        # `year_value` gives a cell's year, and NaN for a cell such as "c. 200", which is not early.
        first_census_year = year_value(self._rows[0].at(self._year_column))
        early_dates = [cell for cell in near_numbers if year_value(cell) < _END_OF_COUNTS_AS_DATES]
        are_counts_as_dates = bool(early_dates) and first_census_year > _END_OF_COUNTS_AS_DATES
        example = early_dates[0] if are_counts_as_dates else near_numbers[0]
        if are_counts_as_dates or not are_dates:
            self._doubts.append(
                f"{self._place(content.index(example), column)} holds {cells.shown(example)}. "
                "That column has no plain number, so it was left out. Name the columns you "
                "need in columns=."
            )


def _with_class_level(labels: pd.Index, classes: list[Any]) -> pd.MultiIndex:
    """Return each label once for each class, with the class as a new last level."""
    levels = [
        labels.get_level_values(level).repeat(len(classes)) for level in range(labels.nlevels)
    ]
    levels.append(classes * len(labels))
    return pd.MultiIndex.from_arrays(levels, names=[*labels.names, CLASS_LEVEL])
