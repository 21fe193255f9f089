"""The one way in for all that is passed by year or by site.

`by_year` decides the year of each row, and `site_positions` the site of each label. Nothing else
may guess either.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lifehistory_ts.census.labels import label_positions
from lifehistory_ts.census.tables import (
    as_floats,
    as_frame,
    as_pandas,
    from_columns,
    is_labelled,
    on_years,
)
from lifehistory_ts.census.year_columns import (
    YearNaming,
    is_named_like_years,
    name_and_cells_suggest_years,
    year_naming,
)
from lifehistory_ts.census.years import (
    FIRST_YEAR,
    as_years,
    is_row_numbering,
    list_years,
    looks_undated,
    year_index,
)
from lifehistory_ts.exceptions import CensusError

site_positions = label_positions  # its earlier name
_LISTED = 6


class Rows(NamedTuple):
    """The rows that an argument without years follows, in the caller's order."""

    years: np.ndarray
    labels: pd.Index | None = None  # those of the counts' table; None for years still to come
    year_name: str | None = None  # what the caller named the years
    dated: bool = True  # False if the labels were taken as years for want of any


def is_single(given: Any) -> bool:
    """Whether `given` is one value for all years, or None."""
    given = as_pandas(given)
    return not isinstance(given, Mapping | list | tuple) and np.ndim(given) == 0


def values_by_year(
    name: str, given: Any, rows: Rows, years: np.ndarray, sites: Sequence[str] = ()
) -> np.ndarray:
    """A column as floats for each of `years`, with NaN where it has none.

    With `sites`, a table is taken too, and gives (years, sites). True and False become 1 and 0.
    """
    table = by_year(name, given, rows)
    if sites and table.shape[1] > 1:
        table = by_site(name, table, sites)
    elif name in table or table.shape[1] == 1:
        table = table[[name]] if name in table else table.set_axis([name], axis=1)
    else:
        raise CensusError(
            f"{name} must be one number, or one column with a value for each year, but has the "
            f"columns {list_sites(table)}. Select one."
        )
    given_years = table.index.to_numpy()
    values = on_years(as_floats(table, given_years), given_years, years)
    return values if values.shape[1] > 1 else values[:, 0]


def by_year(
    what: str,
    given: Any,
    rows: Rows,
    *,
    data_columns: Collection[str] | None = (),
    names: Sequence[str] = (),
    nested: Callable[[str, pd.DataFrame], pd.DataFrame] | None = None,
) -> pd.DataFrame:
    """Any container as a new table, indexed by year in the order of its rows.

    The years come from a year column, which is dropped; or else from the index; or else from
    `rows`. `data_columns` are kept whatever their names, and None means all of them, as for the
    covariates of a fit. Columns without names take `names`, if there are any.
    `nested` makes columns of a table that stands in a dictionary.
    """
    labelled, given = is_labelled(given), as_pandas(given)
    if isinstance(given, Mapping):
        if not all(is_single(cell) and not _is_word(key) for key, cell in given.items()):
            return _joined(what, given, rows, data_columns, nested)
        labelled, given = True, pd.Series(dict(given)).rename_axis("year")
    table = as_frame(given, what=what, stem="x")
    if not isinstance(given, pd.Series | pd.DataFrame):  # a formula needs the type of a list
        table = table.where(table.notna(), np.nan).infer_objects()
    if names and not isinstance(given, pd.DataFrame) and getattr(given, "name", None) is None:
        if table.shape[1] != len(names):
            raise CensusError(f"{what} needs one row a year, with the columns {list(names)}.")
        table.columns = pd.Index(names)
    if data_columns is None:
        trends = [
            name for name in table if name == rows.year_name or year_naming(name) == YearNaming.YEAR
        ]
        years = _row_years(what, table.index, labelled or bool(trends), rows)
        for name in trends if looks_undated(table.index) else ():
            _check_trend(table[name], years)
    elif (column := _year_column(what, table, rows, data_columns)) is None:
        years = _row_years(what, table.index, labelled, rows)
    else:
        years = as_years(table[column])
        table = table if column in data_columns else table.drop(columns=column)
    return table.set_axis(year_index(years))


def _is_word(key: object) -> bool:
    return isinstance(key, str) and not key.lstrip(" -")[:1].isdigit()


def _joined(
    what: str,
    entries: Mapping[Any, Any],
    rows: Rows,
    data_columns: Collection[str] | None,
    nested: Callable[[str, pd.DataFrame], pd.DataFrame] | None,
) -> pd.DataFrame:
    """A dictionary of columns, tables and constants. Each has its own years, unless one is them."""
    columns = {
        name: entry
        for name, entry in entries.items()
        if isinstance(entry, Mapping) or np.ndim(as_pandas(entry)) < 2
    }
    lengths = {len(as_pandas(entry)) for entry in columns.values() if not is_single(entry)}
    is_dated = any(name == rows.year_name or is_named_like_years(name) for name in columns)
    parts = {}
    if is_dated or (len(lengths) == 1 and lengths != {len(rows.years)}):  # they date each other
        try:
            together = from_columns(columns)
        except ValueError as error:
            raise CensusError(f"The columns of {what} do not form a table: {error}.") from None
        by_position = not any(map(is_labelled, columns.values()))
        followed = rows._replace(labels=None) if by_position else rows
        table = by_year(what, together, followed, data_columns=data_columns)
        parts = {name: table.filter([str(name)]) for name in columns}
        rows = rows if len(table.columns) == len(columns) else Rows(table.index.to_numpy())
    for name, entry in entries.items():
        if name in parts or is_single(entry):
            continue
        part = by_year(what, entry, rows, data_columns=None if name in columns else ())
        if not isinstance(as_pandas(entry), pd.DataFrame):  # an array's columns have no names
            part.columns = pd.Index([None] * part.shape[1])
        if nested is not None:
            parts[name] = nested(str(name), part)
        elif part.shape[1] == 1:
            parts[name] = part.set_axis([str(name)], axis=1)
        else:
            raise CensusError(f"{name!r} in {what} has several columns. Give it one.")
    years = year_index(np.unique(np.concatenate([p.index for p in parts.values()] or [rows.years])))
    ordered = [
        parts[name].reindex(years)
        if name in parts
        else pd.DataFrame({str(name): [as_pandas(entry)] * len(years)}, years)
        for name, entry in entries.items()
    ]
    return as_frame(pd.concat(ordered, axis=1), what=what, stem="x")


def _year_column(
    what: str, table: pd.DataFrame, rows: Rows, data_columns: Collection[str]
) -> str | None:
    """The column that dates the rows; None if it is for the index or their order to do so."""
    index, stated = table.index, rows.year_name
    if stated not in (None, "year", *table) and index.name == stated:
        return None
    unused = [name for name in table if name not in data_columns]
    candidates = [name for name in unused if name == stated] or [
        name for name in unused if year_naming(name) >= YearNaming.SYNONYM
    ]
    is_dated = _shares_years(index, rows.years)
    if not candidates and not is_dated:
        candidates = [
            name for name in unused if name_and_cells_suggest_years(name, table[name], rows.years)
        ]
        # Exactly the calendar years that are wanted put the rows in order, under any name.
        if len(rows.years) > 1 and rows.years.min() >= FIRST_YEAR and table.shape[1] > 1:
            numbers = table.select_dtypes("number")
            candidates += [name for name in numbers if set(numbers[name]) == set(rows.years)]
    readings = {f"its column {name!r}": as_years(table[name]) for name in candidates}
    if is_dated and index.dtype.kind in "iuf" and not looks_undated(index):
        readings["its index"] = as_years(index)
    if len({years.tobytes() for years in readings.values()}) > 1:
        raise CensusError(
            f"{what} has different years in {' and '.join(readings)}. Keep only those that match "
            "the years of the counts."
        )
    return candidates[0] if candidates else None


def _shares_years(index: pd.Index, years: np.ndarray) -> bool:
    with suppress(CensusError):
        return not is_row_numbering(index) and bool(np.isin(as_years(index), years).any())
    return False


def is_reordering(labels: pd.Index, other: pd.Index) -> bool:
    return len(labels) == len(other) and labels.is_unique and bool(labels.isin(other).all())


def _row_years(what: str, index: pd.Index, labelled: bool, rows: Rows) -> np.ndarray:
    """By the labels that the counts' rows have too, by labels that are years, or by position."""
    years, labels = rows.years, rows.labels
    if labelled and labels is not None:
        names_years = index.name is not None and index.name in ("year", rows.year_name)
        if index.name == labels.name or not names_years:
            if index.equals(labels):
                return years
            if is_reordering(index, labels):
                return years[labels.get_indexer(index)]
    if labelled and (not is_row_numbering(index) or _numbers_are_years(what, index, rows)):
        return as_years(index)
    if not len(years):
        raise CensusError(f"{what} must be one number, or a Series indexed by year.")
    if len(index) != len(years):
        wanted = f"{len(years)} rows of counts"
        if labels is None:
            wanted = f"the {len(years)} years {list_years(years)}"
        raise CensusError(
            f"{what} has {len(index)} {'rows' if what == 'exog' else 'values'} for {wanted}. Give "
            "one for each, or a Series indexed by year."
        )
    return years


def _numbers_are_years(what: str, index: pd.Index, rows: Rows) -> bool:
    """Whether pandas' 0, 1, 2, ... label numbered steps, or only say that rows go by position."""
    if not len(index) or not len(rows.years):
        return True
    first, last, highest = rows.years.min(), rows.years.max(), len(index) - 1
    if first == 0 or rows.labels is None:
        return bool(first == 0)
    # The counts may be a part of the same table, but steps from 1 are as likely one off.
    if last == highest or (first > 1 and last < highest):
        return True
    in_order = index.is_monotonic_increasing and rows.labels.is_monotonic_increasing
    if not rows.dated and in_order and len(index) == len(rows.years):
        return False
    raise CensusError(
        f"{what} has only row numbers (0 to {highest}), so it shares no year labels with the "
        f"counts ({first} to {last}). Pass it indexed by year, in an index named 'year', or as an "
        "array with one row for each row of counts."
    )


def _check_trend(column: pd.Series, years: np.ndarray) -> None:
    """A year column in exog is a trend, and no label, so it must agree with the rows' years."""
    trend = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    shared = np.isin(trend, years)  # a centred trend shares some steps, but no calendar year
    are_years = shared.all() or (shared.any() and years.min() >= FIRST_YEAR)
    if are_years and (differs := (trend != years) & ~np.isnan(trend)).any():
        row = int(np.argmax(differs))
        raise CensusError(
            f"exog has {trend[row]:g} in its column {column.name!r} where the counts have "
            f"{years[row]}. Index both by year, or join them in one table and use from_formula."
        )


def list_sites(names: Iterable[Any]) -> str:
    names = list(map(repr, names))
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def by_site(what: str, table: pd.DataFrame, sites: Sequence[str]) -> pd.DataFrame:
    """The column of each site, in their order. Columns without names are in that order already."""
    positions, labels = label_positions(table.columns, sites), list(table.columns)
    numbers = range(len(sites))
    unnamed = [None] * len(sites), [f"{i}" for i in numbers], [f"x{i + 1}" for i in numbers]
    if len(positions) == len(sites):
        table = table.iloc[:, list(positions.values())]
    elif labels not in unnamed:
        raise CensusError(
            f"{what} has no column for {list_sites(s for s in sites if s not in positions)}. Give "
            "it the columns of the counts, with NaN where there is no value."
        )
    return table.set_axis(list(sites), axis=1)
