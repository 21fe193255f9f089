"""Cutting a wide or a long table into series, each with its own settings."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.alignment import is_reordering, is_single
from lifehistory_ts.census.labels import label_key, label_positions
from lifehistory_ts.census.reading.cells import as_list, name_key
from lifehistory_ts.census.reading.names import listing
from lifehistory_ts.census.reading.shapes import CLASS_LEVEL
from lifehistory_ts.census.reading.year_labels import FIRST_YEAR
from lifehistory_ts.census.tables import as_pandas, is_labelled
from lifehistory_ts.census.year_columns import (
    YearNaming,
    column_named_year,
    name_or_cells_suggest_years,
    year_naming,
)
from lifehistory_ts.census.years import is_row_numbering, refuse_years_across
from lifehistory_ts.exceptions import CensusError


@dataclass(frozen=True)
class SeriesSet:
    """The series of a table. Each is cut out only when it is asked for."""

    labels: pd.Index
    counts: Callable[[int], pd.DataFrame]
    years: pd.Index | None  # of each row of the table; None if there are only row numbers
    rows: Callable[[int], np.ndarray | slice] = lambda at: slice(None)

    @cached_property
    def keys(self) -> list[str]:
        return [label_key(label) for label in self.labels]


def split_table(data: Any, by: Any, time: Any, value: Any, by_site: bool = False) -> SeriesSet:
    """With `by_site`, one level of the labels gives each series its columns."""
    data = as_pandas(data)
    if isinstance(data, pd.Series):
        data = data.to_frame("count" if data.name is None else data.name)
    if not isinstance(data, pd.DataFrame):
        raise CensusError(
            f"data must be a pandas DataFrame, not a {type(data).__name__}. Read a file with "
            "read_census; join a dictionary of series with pandas.concat(series, axis=1)."
        )
    if not data.columns.is_unique:
        twin = data.columns[data.columns.duplicated()].tolist()[0]
        raise CensusError(f"Two columns are named {twin!r}. Rename or drop one.")
    by, value = ([_spelt_as_in(data, name) for name in as_list(names)] for names in (by, value))
    time = _spelt_as_in(data, time)
    if time is None and _year_column(data, time) is None:
        refuse_years_across(data)
    series = _long(data, by, time, value, by_site) if by else _wide(data, time, value, by_site)
    if not (keys := series.keys):
        raise CensusError("The table holds no series.")
    if (twins := pd.Index(keys).duplicated()).any():
        raise CensusError(
            f"Two series are labelled {keys[int(np.argmax(twins))]!r}, apart from spacing or type. "
            "Spell the label in one way, or rename one series."
        )
    return series


def split_rows(
    name: str, given: Any, data: pd.DataFrame, series: SeriesSet
) -> Callable[[str], Any] | None:
    """Each series' part of a column that has the rows of `data`; None for anything else."""
    labelled, given, years = is_labelled(given), as_pandas(given), series.years
    is_table = isinstance(given, pd.DataFrame) and name != "exog"
    if years is None or is_table or is_single(given) or isinstance(given, Mapping):
        return None
    if not labelled:
        if np.ndim(given) != 1 or len(given) != len(data):
            raise CensusError(f"{name} needs one value for each row of data, or an index of years.")
        given = pd.Series(given)
    elif given.index.names != data.index.names or (years.is_unique and years.equals(data.index)):
        return None
    elif not given.index.equals(data.index):
        if not is_reordering(given.index, data.index):
            return None
        given = given.loc[data.index]
    dated = given.set_axis(years.rename("year"))
    positions = {key: at for at, key in enumerate(series.keys)}
    return lambda key: dated.iloc[series.rows(positions[key])]


def split_alike(
    name: str, table: pd.DataFrame, series: SeriesSet, by: Any, time: Any, value: Any, by_site: bool
) -> Callable[[str], pd.Series | pd.DataFrame]:
    """Each series' values by year, from a second table that is wide, or long like the counts."""

    def has(column: Any) -> bool:
        return _spelt_as_in(table, column) in (*table.columns, *table.index.names)

    is_long = bool(as_list(by)) and all(map(has, as_list(by)))
    try:
        parts = split_table(
            table,
            by if is_long else None,
            time if time is not None and has(time) else None,
            value if is_long and all(map(has, as_list(value))) else None,
            by_site,
        )
    except CensusError as error:
        raise CensusError(f"{name} must be a table shaped like the counts. {error}") from None
    if not (positions := label_positions(parts.keys, series.keys)):
        raise CensusError(
            f"{name} is labelled like no series. It has {listing(parts.keys, 3)}, and the series "
            f"are {listing(series.keys, 3)}. Label it like the counts."
        )

    def values(key: str) -> pd.Series | pd.DataFrame:
        if key not in positions:  # the model then names the years that lack a value
            return pd.Series([], pd.Index([], dtype=int), dtype=float)
        return parts.counts(positions[key]).squeeze("columns")

    return values


def _spelt_as_in(table: pd.DataFrame, name: Any) -> Any:
    """The table's own spelling of a name, whatever its letter case and spacing."""
    known = [label for label in (*table.columns, *table.index.names) if isinstance(label, str)]
    if not isinstance(name, str) or name in known:
        return name
    alike = [label for label in known if name_key(label) == name_key(name)]
    return alike[0] if len(alike) == 1 else name


def _refuse_hidden_years(data: pd.DataFrame) -> None:
    """Years in a column would be fitted as a series, and the others joined across their gaps."""
    if data.index.name is not None or data.index.dtype.kind != "i" or data.empty:
        return
    if data.index.min() >= FIRST_YEAR:
        return
    for name, column in data.items():
        if name_or_cells_suggest_years(name, column):
            raise CensusError(
                f"The column {name!r} seems to hold the years. Pass time={name!r}, with by= for a "
                "long table; or, if it is a series, name the index of years."
            )


def _check_columns(data: pd.DataFrame, argument: str, names: list[Any]) -> None:
    for name in names:
        if not pd.api.types.is_hashable(name) or name not in data.columns:
            raise CensusError(
                f"{argument}={name!r} names no column. Choose from {listing(list(data))}. "
                "A table with a column for each series, as read_census returns, needs no by=, "
                "time= or value=."
            )


def _year_column(data: pd.DataFrame, time: Any) -> Any:
    """The name of the year column; None if the index is to be used."""
    if time is None:
        return column_named_year(data.columns)
    if isinstance(time, str) and time == data.index.name and time not in data.columns:
        return None
    _check_columns(data, "time", [time])
    return time


def _census(cells: pd.DataFrame, years: pd.Index | None) -> pd.DataFrame:
    """One series, the same from either shape of table and whatever years its companions have."""
    if cells.shape[1] == 1:
        cells = cells.set_axis(["count"], axis=1)
    if years is None:
        return cells
    cells = cells.set_axis(years.rename("year"))
    counted = cells.notna().to_numpy().any(axis=1)
    return cells[counted] if counted.any() else cells


def _site_level(names: Sequence[Any]) -> Any:
    named = [name for name in names if name_key(name) in (CLASS_LEVEL, "site", "sites")]
    return CLASS_LEVEL if CLASS_LEVEL in names else (named or names)[-1]


def _wide(data: pd.DataFrame, time: Any, value: list[Any], by_site: bool) -> SeriesSet:
    if (column := _year_column(data, time)) is not None:
        data = data.set_index(column)
    _refuse_hidden_years(data)
    if value:
        _check_columns(data, "value", value)
        data = data[value]
    if data.index.has_duplicates or data.index.nlevels > 1:
        raise CensusError(
            "The table has more than one row for a year. If it is a long table, name the column "
            "that identifies the series in by=. Otherwise keep one row a year."
        )
    years = None if is_row_numbering(data.index) else data.index
    columns = data.columns
    if columns.nlevels > 1 and None in columns.names:
        raise CensusError(
            "Name each level of the columns, as in data.rename_axis(columns=['site', 'class']). "
            f"A level named {CLASS_LEVEL!r} holds age classes, and the others identify a series."
        )
    level = _site_level(columns.names) if by_site and columns.nlevels > 1 else CLASS_LEVEL
    if columns.nlevels == 1 or level not in columns.names:
        return SeriesSet(columns, lambda at: _census(data.iloc[:, [at]], years), years)
    parts = columns.get_level_values(level)
    labels, members = _groups(columns.droplevel(level))

    def counts(at: int) -> pd.DataFrame:
        return _census(data.iloc[:, members[at]].set_axis(parts[members[at]], axis=1), years)

    return SeriesSet(labels, counts, years)


def _long(
    data: pd.DataFrame, by: list[Any], time: Any, value: list[Any], by_site: bool
) -> SeriesSet:
    if levels := [name for name in data.index.names if name is not None and name not in data]:
        wanted = [
            name
            for name in levels
            if name in by or name == time or year_naming(name) == YearNaming.YEAR
        ]
        data = data.reset_index(wanted) if wanted else data
    _check_columns(data, "by", by)
    if (column := _year_column(data, time)) is None:
        raise CensusError(
            f"Name the year column of the long table in time=: one of {listing(list(data))}."
        )
    if not value:
        value = [name for name in data.columns if name not in (*by, column)]
        if len(value) != 1:
            raise CensusError(
                "Name the column of counts in value=, or one column for each age class. The "
                f"columns are {listing(list(data))}."
            )
    _check_columns(data, "value", value)
    if len({*by, column, *value}) < len(by) + 1 + len(value):
        raise CensusError("by, time and value must name different columns.")
    if (unlabelled := data[by].isna().to_numpy().any(axis=1)).any():
        raise CensusError(
            f"The row labelled {data.index[unlabelled].tolist()[0]!r} has no {listing(by)}, so it "
            "belongs to no series. Fill it in, or remove the row."
        )
    site = _site_level(by) if by_site and len(by) > 1 and len(value) == 1 else None
    labels, members = _groups(_labels_in(data, [name for name in by if name != site]))
    cells, years = data[value], pd.Index(data[column])
    if site is None:
        return SeriesSet(
            labels,
            lambda at: _census(cells.iloc[members[at]], years[members[at]]),
            years,
            members.__getitem__,
        )
    if (repeated := data.duplicated([*by, column])).any():
        raise CensusError(
            f"Two rows have {listing(data.loc[repeated, [*by, column]].iloc[0].tolist())}. Keep "
            "one row for each site and year."
        )

    def counts(at: int) -> pd.DataFrame:
        wide = data.iloc[members[at]].pivot(index=column, columns=site, values=value[0])
        return _census(wide, wide.index)

    return SeriesSet(labels, counts, years, members.__getitem__)


def _labels_in(table: pd.DataFrame, names: list[Any]) -> pd.Index:
    return pd.MultiIndex.from_frame(table[names]) if len(names) > 1 else pd.Index(table[names[0]])


def _groups(labels: pd.Index) -> tuple[pd.Index, list[np.ndarray]]:
    """The distinct labels in order of appearance, and the positions of each."""
    codes, distinct = labels.factorize(use_na_sentinel=False)
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return distinct.set_names(labels.names), members


def series_options(options: Any, series: SeriesSet) -> dict[str, dict[str, Any]]:
    """Each row of the table of options by its series' key, with None for an empty cell."""
    options = as_pandas(options)
    if isinstance(options, pd.Series) and options.name is not None:
        options = options.to_frame()
    elif isinstance(options, Mapping) and all(isinstance(v, Mapping) for v in options.values()):
        options = pd.DataFrame(list(options.values()), index=list(options))
    if not isinstance(options, pd.DataFrame):
        raise ValueError(
            "options must be a DataFrame with a row for each series and a column for each setting. "
            "Pass a setting that all series share by its own name, as in maturity=2."
        )
    names = [_spelt_as_in(options, name or "series") for name in series.labels.names]
    if all(name in options.columns for name in names):
        options = options.drop(columns=names).set_axis(_labels_in(options, names))
    elif options.index.names == [None] and options.index.dtype.kind == "i":
        # Row numbers would match numbered series, and give them each other's settings.
        if not options.index.equals(series.labels):
            raise ValueError(
                "The rows of options are only numbered. Index them by the labels of the series, as "
                "in options.set_index('species'), or name the index if these are the labels."
            )
    elif len(names) > 1 and set(options.index.names) == set(names):
        options = options.reorder_levels(names)
    keys = pd.Index([label_key(label) for label in options.index])
    if keys.has_duplicates:
        raise ValueError(f"options has two rows for {keys[keys.duplicated()][0]!r}. Keep one.")
    positions = label_positions(keys, series.keys)
    if not positions:
        raise ValueError(
            f"No row of options is labelled like a series. It has {listing(keys.tolist(), 3)}, and "
            f"the series are {listing(series.keys, 3)}. Index it by the labels of the series."
        )
    rows = options.to_dict("records")
    return {
        key: {name: None if pd.isna(cell) is True else cell for name, cell in rows[at].items()}
        for key, at in positions.items()
    }
