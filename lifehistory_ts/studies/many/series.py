"""Cut the table that `fit_many` was given into its series.

A *wide* table has a row for each year and a column for each series. A *long* table has a row for
each series and year: the columns in `by` identify the series, `time` names the column of years, and
`value` the column of counts. Each series becomes a table by year with one column, or with one for
each age class or site.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.labels import label_key
from lifehistory_ts.census.reading.cells import as_list, name_key
from lifehistory_ts.census.reading.names import listing
from lifehistory_ts.census.reading.shapes import CLASS_LEVEL
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.census.year_columns import (
    YearNaming,
    column_named_year,
    name_or_cells_suggest_years,
    year_naming,
)
from lifehistory_ts.census.years import is_row_numbering, looks_undated, refuse_years_across
from lifehistory_ts.exceptions import CensusError


@dataclass(frozen=True)
class SeriesSet:
    """The series of a table, each of which is cut out only when it is asked for."""

    labels: pd.Index  # of the series, in the order of the table
    counts: Callable[[int], pd.DataFrame]  # returns the series at a position among the labels
    years: pd.Index | None  # of each row of the table; None if there are only row numbers
    rows_of_series: list[np.ndarray] | None = None  # None if all series have all rows, as when wide
    sites: pd.Index | None = None  # of each row of a long table, if a series has several sites

    @cached_property
    def keys(self) -> list[str]:
        """Return each label as text, which names the series in seeds, options and checkpoints."""
        return [label_key(label) for label in self.labels]


def split_table(data: Any, by: Any, time: Any, value: Any, *, by_site: bool) -> SeriesSet:
    """Return the series of a table, which is long if `by` is given and otherwise wide.

    The first four arguments are as the user gave them to `fit_many`. `by_site` says that the model
    fits several sites at once, so that one level of the labels gives each series its columns.
    """
    table = _as_table(data)
    # `as_list` gives a list for one name or several, and an empty list for None.
    by_columns = [spelt_as_in(table, name) for name in as_list(by)]
    value_columns = [spelt_as_in(table, name) for name in as_list(value)]
    time = spelt_as_in(table, time)
    # With no sign of a year column, the years may be the headings. Such a table needs transposing.
    if time is None and column_named_year(table.columns) is None:
        refuse_years_across(table)

    if by_columns:
        series = _split_long(table, by_columns, time, value_columns, by_site=by_site)
    else:
        series = _split_wide(table, time, value_columns, by_site=by_site)

    if not series.keys:
        raise CensusError("The table holds no series.")
    # Different labels, such as 12 and "12", can have one key, and would share a seed and a row of
    # the checkpoint.
    is_repeated = pd.Index(series.keys).duplicated()
    if is_repeated.any():
        repeated = series.keys[int(np.argmax(is_repeated))]
        raise CensusError(
            f"Two series are labelled {repeated!r}, apart from spacing or type. "
            "Spell the label in one way, or rename one series."
        )
    return series


def _as_table(data: Any) -> pd.DataFrame:
    """Return the user's data as a DataFrame whose columns have distinct names."""
    table = as_pandas(data)
    if isinstance(table, pd.Series):
        table = table.to_frame("count" if table.name is None else table.name)
    if not isinstance(table, pd.DataFrame):
        raise CensusError(
            f"data must be a pandas DataFrame, not a {type(table).__name__}. Read a file with "
            "read_census; join a dictionary of series with pandas.concat(series, axis=1)."
        )
    if not table.columns.is_unique:
        repeated = table.columns[table.columns.duplicated()].tolist()[0]
        raise CensusError(f"Two columns are named {repeated!r}. Rename or drop one.")
    return table


def spelt_as_in(table: pd.DataFrame, name: Any) -> Any:
    """Return the table's own spelling of the name of a column or index, or else `name` itself.

    Letter case and spacing make no difference, unless two of the table's names are then alike.
    """
    known = [label for label in (*table.columns, *table.index.names) if isinstance(label, str)]
    if not isinstance(name, str) or name in known:
        return name
    alike = [label for label in known if name_key(label) == name_key(name)]
    return alike[0] if len(alike) == 1 else name


def labels_in(table: pd.DataFrame, names: list[Any]) -> pd.Index:
    """Return the columns `names` as an index, with a level for each."""
    if len(names) > 1:
        return pd.MultiIndex.from_frame(table[names])
    return pd.Index(table[names[0]])


def _split_wide(data: pd.DataFrame, time: Any, value: list[Any], *, by_site: bool) -> SeriesSet:
    """Return the series of a wide table: those of the columns in `value`, or else all.

    Each column is a series, unless the columns have a level of age classes, or of sites if
    `by_site`. The columns that differ only in that level then form one series.
    """
    # 1. Index the table by year, and keep the wanted columns. A year column that is named in
    # `time`, or is named "year", becomes the index. Otherwise the index stays as it is.
    year_column = _year_column(data, time)
    if year_column is not None:
        data = data.set_index(year_column)
    _refuse_hidden_years(data)
    if value:
        _check_columns(data, "value", value)
        data = data[value]
    # Repeated years, or an index of several levels such as (site, year), suggest a long table.
    if data.index.has_duplicates or data.index.nlevels > 1:
        raise CensusError(
            "The table has more than one row for a year. If it is a long table, name the column "
            "that identifies the series in by=. Otherwise keep one row a year."
        )
    # pandas' default index, an unnamed 0, 1, 2, ..., gives no years.
    years = None if is_row_numbering(data.index) else data.index

    # 2. Find the level, if there is one, that tells apart the columns within a series. With the
    # levels (species, class), that is "class", and each species is a series.
    columns = data.columns
    inner_level = None
    if columns.nlevels > 1:
        if None in columns.names:
            raise CensusError(
                "Name each level of the columns, as in "
                f"data.rename_axis(columns=['site', 'class']). A level named {CLASS_LEVEL!r} holds "
                "age classes, and the others identify a series."
            )
        if by_site:
            inner_level = _site_level(columns.names)
        elif CLASS_LEVEL in columns.names:
            inner_level = CLASS_LEVEL

    # 3. Cut out single columns, or groups of them.
    def one_column(position: int) -> pd.DataFrame:
        return _series_table(data.iloc[:, [position]], years)

    if inner_level is None:
        return SeriesSet(columns, one_column, years)

    # `labels` has each series once, and `columns_of_series` has the positions of its columns.
    inner_labels = columns.get_level_values(inner_level)
    labels, columns_of_series = _groups(columns.droplevel(inner_level))

    def several_columns(position: int) -> pd.DataFrame:
        chosen = columns_of_series[position]
        return _series_table(data.iloc[:, chosen].set_axis(inner_labels[chosen], axis=1), years)

    return SeriesSet(labels, several_columns, years)


def _split_long(
    data: pd.DataFrame, by: list[Any], time: Any, value: list[Any], *, by_site: bool
) -> SeriesSet:
    """Return the series of a long table, whose rows are grouped by the columns in `by`.

    The columns of a series are those in `value`. But if `by_site` and there is only one, then one
    of several `by` columns holds the sites, and each series has a column for each of its sites.
    """
    # 1. Check the columns, and group the rows by series. With by=["species", "site"] and `by_site`,
    # each species is a series. `rows_of_series` has the positions of each one's rows.
    data = _with_levels_as_columns(data, by, time)
    year_column, value = _checked_long_columns(data, by, time, value)
    years = pd.Index(data[year_column])
    site_column = None
    if by_site and len(by) > 1 and len(value) == 1:
        site_column = _site_level(by)
    series_columns = [name for name in by if name != site_column]
    labels, rows_of_series = _groups(labels_in(data, series_columns))

    # 2. Without a column of sites, a series is just its rows of the columns in `value`.
    if site_column is None:
        cells = data[value]

        def column_for_each_value(position: int) -> pd.DataFrame:
            rows = rows_of_series[position]
            return _series_table(cells.iloc[rows], years[rows])

        return SeriesSet(labels, column_for_each_value, years, rows_of_series)

    # 3. Otherwise its sites are spread into columns, which takes one row for each site and year.
    identifying = [*by, year_column]
    is_repeated = data.duplicated(identifying)
    if is_repeated.any():
        first_repeated = data.loc[is_repeated, identifying].iloc[0].tolist()
        raise CensusError(
            f"Two rows have {listing(first_repeated)}. Keep one row for each site and year."
        )

    def column_for_each_site(position: int) -> pd.DataFrame:
        records = data.iloc[rows_of_series[position]]
        wide = records.pivot(index=year_column, columns=site_column, values=value[0])
        return _series_table(wide, wide.index)

    return SeriesSet(
        labels, column_for_each_site, years, rows_of_series, pd.Index(data[site_column])
    )


def _with_levels_as_columns(data: pd.DataFrame, by: list[Any], time: Any) -> pd.DataFrame:
    """Return a long table with those levels of its index as columns that hold labels or years."""
    levels = []
    for name in data.index.names:
        if name is None or name in data:
            continue
        if name in by or name == time or year_naming(name) == YearNaming.YEAR:
            levels.append(name)
    return data.reset_index(levels) if levels else data


def _checked_long_columns(
    data: pd.DataFrame, by: list[Any], time: Any, value: list[Any]
) -> tuple[Any, list[Any]]:
    """Check a long table's columns, and return the one of years and the list of those of counts.

    Without `time` the years are in the column named "year". Without `value` the counts are in the
    only column that is left.
    """
    _check_columns(data, "by", by)
    # None means that no column holds the years. A long table cannot fall back on its index, since
    # the caller has already made a column of any level of years.
    year_column = _year_column(data, time)
    if year_column is None:
        raise CensusError(
            f"Name the year column of the long table in time=: one of {listing(list(data))}."
        )
    if not value:
        value = [name for name in data.columns if name not in (*by, year_column)]
        if len(value) != 1:
            raise CensusError(
                "Name the column of counts in value=, or one column for each age class. The "
                f"columns are {listing(list(data))}."
            )
    _check_columns(data, "value", value)
    used = [*by, year_column, *value]
    if len(set(used)) < len(used):
        raise CensusError("by, time and value must name different columns.")
    is_unlabelled = data[by].isna().to_numpy().any(axis=1)
    if is_unlabelled.any():
        row_label = data.index[is_unlabelled].tolist()[0]
        raise CensusError(
            f"The row labelled {row_label!r} has no {listing(by)}, so it belongs to no series. "
            "Fill it in, or remove the row."
        )
    return year_column, value


def _check_columns(data: pd.DataFrame, argument: str, names: list[Any]) -> None:
    """Refuse any of `names`, which the user gave in `argument`, that is not a column."""
    for name in names:
        if not pd.api.types.is_hashable(name) or name not in data.columns:
            raise CensusError(
                f"{argument}={name!r} names no column. Choose from {listing(list(data))}. "
                "A table with a column for each series, as read_census returns, needs no by=, "
                "time= or value=."
            )


def _year_column(data: pd.DataFrame, time: Any) -> Any:
    """Return the name of the year column, or None if the index is to be used."""
    if time is None:
        return column_named_year(data.columns)
    if isinstance(time, str) and time == data.index.name and time not in data.columns:
        return None
    _check_columns(data, "time", [time])
    return time


def _refuse_hidden_years(data: pd.DataFrame) -> None:
    """Refuse a wide table that is indexed by row numbers while a column seems to hold the years.

    That column would be fitted as a series, and the others would be joined across missing years.
    """
    if data.empty or not looks_undated(data.index):
        return
    for name, column in data.items():
        if name_or_cells_suggest_years(name, column):
            raise CensusError(
                f"The column {name!r} seems to hold the years. Pass time={name!r}, with by= for a "
                "long table; or, if it is a series, name the index of years."
            )


def _site_level(names: Sequence[Any]) -> Any:
    """Return which of the levels or columns `names` holds the sites: by its name, or the last."""
    if CLASS_LEVEL in names:
        return CLASS_LEVEL
    named_so = [name for name in names if name_key(name) in (CLASS_LEVEL, "site", "sites")]
    if named_so:
        return named_so[-1]
    return names[-1]


def _series_table(cells: pd.DataFrame, years: pd.Index | None) -> pd.DataFrame:
    """Return one series' cells by year, in the form that its model is given.

    Rows without a count are dropped and a single column is named "count". So the result is the same
    from a wide or a long table, and whatever years the other series have.
    """
    if cells.shape[1] == 1:
        cells = cells.set_axis(["count"], axis=1)
    if years is None:
        return cells
    cells = cells.set_axis(years.rename("year"))
    has_count = cells.notna().to_numpy().any(axis=1)
    return cells[has_count] if has_count.any() else cells


def _groups(labels: pd.Index) -> tuple[pd.Index, list[np.ndarray]]:
    """Return the distinct labels in order of appearance, and the positions at which each stands."""
    group_of_position, distinct = labels.factorize(use_na_sentinel=False)
    sorted_positions = np.argsort(group_of_position, kind="stable")
    group_ends = np.cumsum(np.bincount(group_of_position))
    return distinct.set_names(labels.names), np.split(sorted_positions, group_ends[:-1])
