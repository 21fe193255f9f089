"""Find the options that differ between the series of `fit_many`.

They come from two places. The table `options=` has a row for each series, with settings such as its
maturity. And an option that goes by year, such as `obs_cv`, may be laid out like the counts, so
that each series has its own part of it.

A `SeriesSet` holds the series of the counts' table, and a series' *key* is its label as text. That
table is *wide*, with a column for each series, or *long*, with a row for each series and year.
`label_positions(labels, keys)` maps each key that is among the labels to its position there,
whatever its case and spacing, and leaves out the others.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.alignment import is_reordering, is_single
from lifehistory_ts.census.labels import label_key, label_positions
from lifehistory_ts.census.reading.cells import as_list
from lifehistory_ts.census.reading.names import listing
from lifehistory_ts.census.tables import as_pandas, is_labelled
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.studies.many.series import SeriesSet, labels_in, spelt_as_in, split_table

_LABELS_SHOWN = 3

# Takes a series' key, and returns that series' part of an option that goes by year.
PartOfSeries = Callable[[str], Any]


class OwnOptions:
    """The options that each series has of its own, beginning with the user's table of `options`."""

    def __init__(self, options: Any, series: SeriesSet) -> None:
        self._rows: dict[str, dict[str, Any]]  # by the series' key
        self.respelt: set[str] = set()  # the keys whose row has its label in another spelling
        if options is None:
            self._rows = {key: {} for key in series.keys}
        else:
            table = _indexed_by_series(_options_table(options), series.labels)
            self._rows = _rows_by_series(table, series)
            self.respelt = self._rows.keys() - {label_key(label) for label in table.index}
        self._by_year: dict[str, PartOfSeries] = {}

    @property
    def columns(self) -> list[str]:
        """Return the names of the options in the user's table."""
        any_row = next(iter(self._rows.values()))
        return list(any_row)

    def add_by_year(self, name: str, part_of_series: PartOfSeries) -> None:
        self._by_year[name] = part_of_series

    def of(self, key: str) -> dict[str, Any] | None:
        """Return a series' own options, or None if the user's table has no row for that series."""
        if key not in self._rows:
            return None
        parts = {name: part_of_series(key) for name, part_of_series in self._by_year.items()}
        return {**self._rows[key], **parts}


def _rows_by_series(table: pd.DataFrame, series: SeriesSet) -> dict[str, dict[str, Any]]:
    """Return each series' row of the table of options by its key, with None for an empty cell.

    `table` is indexed by the labels of series. A series without a row is left out of the result,
    and a row that belongs to no series is ignored.
    """
    # These are the table's own labels as text, which may be spelt otherwise than `series.keys`.
    keys = pd.Index([label_key(label) for label in table.index])
    if keys.has_duplicates:
        raise ValueError(f"options has two rows for {keys[keys.duplicated()][0]!r}. Keep one.")
    positions = label_positions(keys, series.keys)
    if not positions:
        raise ValueError(
            "No row of options is labelled like a series. It has "
            f"{listing(keys.tolist(), _LABELS_SHOWN)}, and the series are "
            f"{listing(series.keys, _LABELS_SHOWN)}. Index it by the labels of the series."
        )
    # Each record is one row, as a dictionary from the name of an option to its cell.
    records = dict(zip(keys, table.to_dict("records"), strict=True))
    rows = {}
    for key, position in positions.items():
        record = records[keys[position]]
        rows[key] = {name: _none_if_empty(cell) for name, cell in record.items()}
    return rows


def _none_if_empty(cell: Any) -> Any:
    is_empty = pd.isna(cell) is True  # a cell that holds a list gives an array
    return None if is_empty else cell


def _options_table(options: Any) -> pd.DataFrame:
    """Return `options` as a table. It may also be a named Series, or a dictionary of rows."""
    options = as_pandas(options)
    if isinstance(options, pd.DataFrame):
        return options
    if isinstance(options, pd.Series) and options.name is not None:
        return options.to_frame()
    if isinstance(options, Mapping) and all(isinstance(row, Mapping) for row in options.values()):
        return pd.DataFrame(list(options.values()), index=list(options))
    raise ValueError(
        "options must be a DataFrame with a row for each series and a column for each setting. "
        "Pass a setting that all series share by its own name, as in maturity=2."
    )


def _indexed_by_series(options: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """Return the table of options with an index that has the levels of the series' `labels`."""
    levels = [spelt_as_in(options, name or "series") for name in labels.names]
    if all(name in options.columns for name in levels):
        return options.drop(columns=levels).set_axis(labels_in(options, levels))
    may_be_row_numbers = options.index.names == [None] and options.index.dtype.kind == "i"
    # Row numbers would match numbered series, and give them each other's settings.
    if may_be_row_numbers and not options.index.equals(labels):
        raise ValueError(
            "The rows of options are only numbered. Index them by the labels of the series, as "
            "in options.set_index('species'), or name the index if these are the labels."
        )
    if len(levels) > 1 and set(options.index.names) == set(levels):
        return options.reorder_levels(levels)
    return options


@dataclass(frozen=True, eq=False)
class OptionSplitter:
    """The ways to share an option by year among the `series` of the counts' table `data`.

    The other fields are the arguments with which `split_table` cut that table up. Each method takes
    the option's name and what the user gave, and returns None if all series get the same.
    """

    data: pd.DataFrame
    series: SeriesSet
    _: KW_ONLY
    by: Any
    time: Any
    value: Any
    by_site: bool

    def by_rows(self, name: str, given: Any) -> PartOfSeries | None:
        """Split an option that may have the rows of `data`."""
        return split_rows(name, given, self.data, self.series)

    def values(self, name: str, given: Any) -> PartOfSeries | None:
        """Split an option with one value for each count, which may also be a second table."""
        parts = self.by_rows(name, given)
        table = as_pandas(given)
        if parts is not None or not isinstance(table, pd.DataFrame):
            return parts
        return split_like_counts(
            name,
            table,
            self.series,
            by=self.by,
            time=self.time,
            value=self.value,
            by_site=self.by_site,
        )

    def covariates(self, name: str, given: Any) -> PartOfSeries | None:
        """Split an option that holds named covariates, each of which is split as `values` are."""
        entries = self._by_name(given)
        splits = {label: self.values(name, entry) for label, entry in entries.items()}
        if not any(splits.values()):
            return None

        def part_of_series(key: str) -> dict[Any, Any]:
            return {
                label: split(key) if split else entries[label] for label, split in splits.items()
            }

        return part_of_series

    def _by_name(self, given: Any) -> Mapping[Any, Any]:
        """Return covariates as a dictionary by name. One without a name gets the model's own."""
        if isinstance(given, Mapping):
            return given
        table = as_pandas(given)
        if isinstance(table, pd.DataFrame):
            labels = [label_key(label) for label in table.columns]
            is_like_counts = table.columns.nlevels > 1 or label_positions(labels, self.series.keys)
            return {"x": table} if is_like_counts else dict(table.items())
        if np.ndim(table) == 2:
            return {f"x{number}": column for number, column in enumerate(np.transpose(table), 1)}
        return {getattr(table, "name", None) or "x": given}


def split_rows(name: str, given: Any, data: pd.DataFrame, series: SeriesSet) -> PartOfSeries | None:
    """Share out the option `name` among the series, if it has the rows of the counts' table `data`.

    That is so for a column of a long table, for example, or for a bare array of that length. The
    result is None for any other option, such as one number or a Series by year.
    """
    # Ask whether it has an index of its own first, since conversion to pandas always gives it one.
    labelled = is_labelled(given)
    given = as_pandas(given)
    years = series.years  # the year of each row of `data`, or None if it has only row numbers
    if years is None:
        return None  # the parts could not be dated
    if is_single(given) or isinstance(given, Mapping):
        return None  # one value, or a dictionary, has no rows
    if isinstance(given, pd.DataFrame) and name != "exog":
        return None  # only exog has several columns for one series; see `split_like_counts`

    # Put the rows in the order of `data`.
    if not labelled:
        if np.ndim(given) != 1 or len(given) != len(data):
            raise CensusError(f"{name} needs one value for each row of data, or an index of years.")
        given = pd.Series(given)
    else:
        # An index that is named otherwise than the data's is taken for years. And if the data are
        # themselves indexed by distinct years, matching their rows is just matching years.
        has_other_index = given.index.names != data.index.names
        is_data_by_year = years.is_unique and years.equals(data.index)
        if has_other_index or is_data_by_year:
            return None  # the option is by year, and each series' model aligns it
        if not given.index.equals(data.index):
            if not is_reordering(given.index, data.index):
                return None  # its labels are not the data's in another order
            given = given.loc[data.index]

    # Index each row by its year. `rows_of_series` has the positions in `data` of each series' rows.
    dated = given.set_axis(years.rename("year"))
    position_of_key = {key: position for position, key in enumerate(series.keys)}

    def part_of_series(key: str) -> pd.Series | pd.DataFrame:
        if series.rows_of_series is None:  # in a wide table, each series has every row
            return dated
        rows = series.rows_of_series[position_of_key[key]]
        part = dated.iloc[rows]
        if series.sites is not None and part.ndim == 1:  # it gets a column for each site
            return part.set_axis([part.index, series.sites[rows]]).unstack()
        return part

    return part_of_series


def split_like_counts(
    name: str,
    table: pd.DataFrame,
    series: SeriesSet,
    *,
    by: Any,
    time: Any,
    value: Any,
    by_site: bool,
) -> PartOfSeries:
    """Share out the option `name` among the series, from a second table that is cut up like theirs.

    `by`, `time`, `value` and `by_site` are the arguments with which `split_table` cut up the
    counts: the columns that identify a series, the column of years, the columns of counts, and
    whether several sites make one series. The `table` is long if it has the `by` columns, and
    otherwise wide. The result is a function from a series' key to its part of the table.
    """

    def has_columns(names: list[Any]) -> bool:
        """Return whether each name is a column or an index level, whatever its case and spacing."""
        known = (*table.columns, *table.index.names)
        return all(spelt_as_in(table, column) in known for column in names)

    # Keep only the arguments that name columns of this table. For None, `split_table` takes the
    # column "year" or the index as the years, and as the values every column of a wide table, or
    # the only one left of a long table. `as_list` gives an empty list for None.
    is_long = bool(as_list(by)) and has_columns(as_list(by))
    if not is_long:
        by = None
    if not is_long or not has_columns(as_list(value)):
        value = None
    if not has_columns([time]):
        time = None
    try:
        parts = split_table(table, by, time, value, by_site=by_site)
    except CensusError as error:
        raise CensusError(f"{name} must be a table shaped like the counts. {error}") from None

    positions = label_positions(parts.keys, series.keys)
    if not positions:
        raise CensusError(
            f"{name} is labelled like no series. It has {listing(parts.keys, _LABELS_SHOWN)}, and "
            f"the series are {listing(series.keys, _LABELS_SHOWN)}. Label it like the counts."
        )

    def part_of_series(key: str) -> pd.Series | pd.DataFrame:
        if key not in positions:  # the model then names the years that lack a value
            return pd.Series([], pd.Index([], dtype=int), dtype=float)
        # `counts` cuts out one part, by year. A single column is then squeezed into a Series.
        return parts.counts(positions[key]).squeeze("columns")

    return part_of_series
