"""Line up with the counts all else that a user passes by year or by site.

Covariates, harvests and census errors come in many containers: a Series indexed by year, a table
with a year column, a dictionary, or a bare array in the order of the counts. `by_year` decides the
year of each of their rows, and `by_site` the site of each column. Nothing else may guess either.

In this module, `what` is the name of the user's argument, for messages. A container is *labelled*
if its rows have an index that may mean something, and otherwise its rows go *by position*.

`as_pandas` converts polars, Arrow and xarray objects, and leaves all else as it is. `as_years`
reads numbers, periods or dates as integer years, and refuses any that repeat. An index *is row
numbering* if it is pandas' unnamed 0, 1, 2, ..., and *looks undated* if it is unnamed integers of
which some are below 1000, as row numbers are after filtering.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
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

_MOST_SITES_LISTED = 6

# Takes the key and the table of one entry of a dictionary, and returns it with named columns.
NameColumns = Callable[[str, pd.DataFrame], pd.DataFrame]


class Rows(NamedTuple):
    """The rows of the counts, or of a forecast, which an argument without years follows."""

    years: np.ndarray  # in the order of the user's table, which need not be sorted
    labels: pd.Index | None = None  # the index of the counts' table; None for years still to come
    year_name: str | None = None  # what the user named the years
    dated: bool = True  # False if no years were given, so that the labels were taken as years


def is_single(given: Any) -> bool:
    """Return whether `given` is one value for all years, or None."""
    given = as_pandas(given)
    return not isinstance(given, Mapping | list | tuple) and np.ndim(given) == 0


def is_reordering(labels: pd.Index, other: pd.Index) -> bool:
    """Return whether two indexes hold the same distinct labels, in any order."""
    return len(labels) == len(other) and labels.is_unique and bool(labels.isin(other).all())


def values_by_year(
    name: str, given: Any, rows: Rows, years: np.ndarray, sites: Sequence[str] = ()
) -> np.ndarray:
    """Return the option `name` as a float for each of `years`, with NaN where it has none.

    `given` is one column, or a table that has a column called `name`. If there are `sites`, it may
    instead have a column for each, and the result is then (years, sites). True and False become 1
    and 0.
    """
    table = by_year(name, given, rows)
    if sites and table.shape[1] > 1:
        # Only a DataFrame or a dictionary names its columns. An array's go to the sites in order.
        if not isinstance(as_pandas(given), pd.DataFrame | Mapping):
            table = _without_names(table)
        table = by_site(name, table, sites)  # one column for each site, in the order of `sites`
    elif name in table:
        table = table[[name]]
    elif table.shape[1] == 1:
        table = table.set_axis([name], axis=1)
    else:
        raise CensusError(
            f"{name} must be one number, or one column with a value for each year, but has the "
            f"columns {list_sites(table)}. Select one."
        )
    given_years = table.index.to_numpy()
    # `as_floats` refuses text and infinities, naming their year. `on_years` then picks the row of
    # each of `years`, or a row of NaN, into a new array.
    values = on_years(as_floats(table, given_years), given_years, years)
    if values.shape[1] > 1:
        return values
    return values[:, 0]


def by_year(
    what: str,
    given: Any,
    rows: Rows,
    *,
    data_columns: Collection[str] | None = (),
    names: Sequence[str] = (),
    nested: NameColumns | None = None,
) -> pd.DataFrame:
    """Return any container as a new table, indexed by year in the order of its rows.

    The years come from a year column, which is dropped; or else from the index; or else from
    `rows`.

    Parameters
    ----------
    data_columns
        The columns that are data, and so are kept even if named like years. None means all of
        them, as for the covariates of a fit, where a column of years is a trend.
    names
        The names for columns that have none, as those of an array.
    nested
        Names the columns of a table that stands in a dictionary. Without it, such a table must
        have one column.
    """
    # 1. Make a table. Ask for labels first, since conversion to pandas gives any table an index.
    labelled = is_labelled(given)
    given = as_pandas(given)
    if isinstance(given, Mapping):
        if not _maps_years_to_values(given):
            return _join_entries(what, given, rows, data_columns, nested)
        given = pd.Series(dict(given)).rename_axis("year")
        labelled = True
    # The result is a new table whose names are text. Unnamed columns become x, or x1, x2, ...
    table = as_frame(given, what=what, stem="x")
    if not isinstance(given, pd.Series | pd.DataFrame):
        # A list arrives as Python objects, but a formula has to tell numbers from text. None is
        # first made NaN, so that [1, None] is inferred to be floats.
        table = table.where(table.notna(), np.nan).infer_objects()
    # A DataFrame keeps its names, and so does a Series that has one.
    has_own_names = isinstance(given, pd.DataFrame) or getattr(given, "name", None) is not None
    if names and not has_own_names:
        if table.shape[1] != len(names):
            raise CensusError(f"{what} needs one row a year, with the columns {list(names)}.")
        table.columns = pd.Index(names)

    # 2. Find the year of each row. An index of several levels, such as (site, year), is reduced to
    # its years, unless the counts' index has as many levels and so may be matched by label.
    has_counts_labels = rows.labels is not None and rows.labels.nlevels == table.index.nlevels
    if table.index.nlevels > 1 and not has_counts_labels:
        table = _on_level_of_years(what, table, rows)
    if data_columns is None:
        years = _years_of_covariates(what, table, rows, labelled=labelled)
        return table.set_axis(year_index(years))
    year_column = _year_column(what, table, rows, data_columns)
    if year_column is None:
        years = _years_of_index(what, table.index, rows, labelled=labelled)
    else:
        years = as_years(table[year_column])
        if year_column not in data_columns:
            table = table.drop(columns=year_column)  # one that is data too, a trend, stays
    return table.set_axis(year_index(years))


def _on_level_of_years(what: str, table: pd.DataFrame, rows: Rows) -> pd.DataFrame:
    """Return a table whose index has several levels with only the level of the years as its index.

    A table that has a year column is returned as it is, since that column dates its rows.
    """
    if any(name == rows.year_name or is_named_like_years(name) for name in table):
        return table
    names = list(table.index.names)
    year_levels = [name for name in names if name is not None and name == rows.year_name]
    year_levels += [name for name in names if year_naming(name) >= YearNaming.SYNONYM]
    if year_levels:
        years = table.index.get_level_values(year_levels[0])
        if years.is_unique:
            return table.set_axis(years)
    raise CensusError(
        f"{what} has an index of several levels, {names}, but needs one row for each year. Select "
        "one population or add up the parts, and index it by year alone, as in "
        "x.groupby(level='year').sum()."
    )


def _without_names(table: pd.DataFrame) -> pd.DataFrame:
    """Blank the names x1, x2, ... of an array's columns, which could pass for those of sites."""
    return table.set_axis(pd.Index([None] * table.shape[1]), axis=1)


def _maps_years_to_values(entries: Mapping[Any, Any]) -> bool:
    """Return whether a dictionary is like ``{1990: 0.2}``, and not like ``{"snow": ...}``."""
    for key, entry in entries.items():
        is_word = isinstance(key, str) and not key.lstrip(" -")[:1].isdigit()
        if is_word or not is_single(entry):
            return False
    return True


def _join_entries(
    what: str,
    entries: Mapping[Any, Any],
    rows: Rows,
    data_columns: Collection[str] | None,
    nested: NameColumns | None,
) -> pd.DataFrame:
    """Return a dictionary of columns, tables and constants as one table, in order of year.

    Each entry is dated on its own, unless the columns together form a table. The arguments are
    those of `by_year`.

    For example, {"snow": series, "rain": [3, 5, 4], "area": 12} has two columns and a constant.
    """
    # 1. If the one-dimensional entries form a table, date them together. `columns` has all entries
    # but tables: lists, Series, dictionaries such as {1990: 0.2}, and constants.
    columns = {
        name: entry
        for name, entry in entries.items()
        if isinstance(entry, Mapping) or np.ndim(as_pandas(entry)) < 2
    }
    dated_entries = {}  # each entry's name -> its table by year
    if _form_one_table(columns, rows):
        table = _columns_by_year(what, columns, rows, data_columns)
        # `filter` gives an empty table for a year column, which has been dropped.
        dated_entries = {name: table.filter([str(name)]) for name in columns}
        had_year_column = len(table.columns) != len(columns)
        if had_year_column:
            # From here on, an entry without years follows that column, and not the counts.
            rows = Rows(table.index.to_numpy())

    # 2. Date each remaining entry that is not a constant.
    for name, entry in entries.items():
        if name in dated_entries or is_single(entry):
            continue
        # A single column is data whatever its name, whereas a table may have a year column.
        entry_data_columns = None if name in columns else ()  # None means all, and () means none
        dated = by_year(what, entry, rows, data_columns=entry_data_columns)
        if not isinstance(as_pandas(entry), pd.DataFrame):
            dated = _without_names(dated)
        if nested is not None:
            dated_entries[name] = nested(str(name), dated)
        elif dated.shape[1] == 1:
            dated_entries[name] = dated.set_axis([str(name)], axis=1)
        else:
            raise CensusError(f"{name!r} in {what} has several columns. Give it one.")

    # 3. Join the entries on all their years, and repeat each constant in every year.
    if dated_entries:
        all_years = np.concatenate([entry.index for entry in dated_entries.values()])
    else:
        all_years = rows.years  # there are only constants
    index = year_index(np.unique(all_years))
    parts = []
    for name, entry in entries.items():
        if name in dated_entries:
            parts.append(dated_entries[name].reindex(index))
        else:
            parts.append(pd.DataFrame({str(name): [as_pandas(entry)] * len(index)}, index))
    # `as_frame` refuses two columns of one name. All have names by now, so `stem` is not used.
    return as_frame(pd.concat(parts, axis=1), what=what, stem="x")


def _form_one_table(columns: Mapping[Any, Any], rows: Rows) -> bool:
    """Return whether the columns of a dictionary have to be dated together.

    They do if one of them is named like the years. They also do if they are all of one length that
    is not the length of `rows`, because a bare list can then only follow the labels of another.
    """
    if any(name == rows.year_name or is_named_like_years(name) for name in columns):
        return True
    lengths = {len(as_pandas(column)) for column in columns.values() if not is_single(column)}
    return len(lengths) == 1 and len(rows.years) not in lengths


def _columns_by_year(
    what: str, columns: dict[Any, Any], rows: Rows, data_columns: Collection[str] | None
) -> pd.DataFrame:
    """Return a dictionary of columns as one table by year."""
    try:
        table = from_columns(columns)
    except ValueError as error:
        raise CensusError(f"The columns of {what} do not form a table: {error}.") from None
    if not any(is_labelled(column) for column in columns.values()):
        rows = rows._replace(labels=None)  # the table's new row numbers must not match as labels
    return by_year(what, table, rows, data_columns=data_columns)


def _year_column(
    what: str, table: pd.DataFrame, rows: Rows, data_columns: Collection[str]
) -> str | None:
    """Return the column that dates the rows of `table`, or None if its index or order must do so.

    The *candidates* are the columns that may hold the years. All of them, and an index that holds
    years, have to agree on the year of each row. A column in `data_columns` is a candidate only if
    it holds exactly the years of `rows`.
    """
    # 1. An index that has the user's own name for the years, such as "winter", settles the matter,
    # unless a column has that name too. An index named just "year" is checked against the columns.
    index = table.index
    stated_name = rows.year_name
    has_special_name = stated_name is not None and stated_name != "year"
    if has_special_name and index.name == stated_name and stated_name not in table:
        return None

    # 2. Take the surest kind of candidate that there is: the user's own name, or else "year",
    # "years" or "yr", which are the grades from `SYNONYM` up.
    unused = [name for name in table if name not in data_columns]
    is_index_dated = _shares_years(index, rows.years)
    candidates = [name for name in unused if name == stated_name]
    if not candidates:
        candidates = [name for name in unused if year_naming(name) >= YearNaming.SYNONYM]
    if not candidates and not is_index_dated:
        # The weakest kind is named "time", "date" or "season" and has years or dates in its cells,
        # or is known by its cells alone. A date or a season may fall in the next year, so this
        # kind yields to a dated index.
        candidates = [
            name for name in unused if name_and_cells_suggest_years(name, table[name], rows.years)
        ]
        candidates += _columns_of_exactly(rows.years, table)

    # 3. Check that all sources agree. The index is one only if it has integers or floats ("iuf")
    # that are no row numbers, so an index of dates is not compared.
    years_by_source = {f"its column {name!r}": as_years(table[name]) for name in candidates}
    if is_index_dated and index.dtype.kind in "iuf" and not looks_undated(index):
        years_by_source["its index"] = as_years(index)
    # Arrays cannot go in a set, but their bytes can.
    distinct_readings = {years.tobytes() for years in years_by_source.values()}
    if len(distinct_readings) > 1:
        raise CensusError(
            f"{what} has different years in {' and '.join(years_by_source)}. Keep only those that "
            "match the years of the counts."
        )
    return candidates[0] if candidates else None


def _columns_of_exactly(years: np.ndarray, table: pd.DataFrame) -> list[str]:
    """Return the columns that hold exactly these calendar years, in any order and by any name."""
    if len(years) < 2 or years.min() < FIRST_YEAR or table.shape[1] < 2:
        return []  # such a match could be chance
    numbers = table.select_dtypes("number")
    return [name for name in numbers if set(numbers[name]) == set(years)]


def _shares_years(index: pd.Index, years: np.ndarray) -> bool:
    """Return whether `index` can be read as years, and then holds one of `years`."""
    if is_row_numbering(index):
        return False
    try:
        return bool(np.isin(as_years(index), years).any())
    except CensusError:
        return False


def _years_of_index(what: str, index: pd.Index, rows: Rows, *, labelled: bool) -> np.ndarray:
    """Return the year of each row of a table that has this `index`, and no year column."""
    # 1. If the counts' table has the same labels, each row takes the year of its namesake there.
    # But an index that is named as the years holds years, unless the counts' index is named so too:
    # year 3 must not be matched with the counts' row number 3.
    if labelled and rows.labels is not None:
        is_named_as_years = index.name is not None and index.name in ("year", rows.year_name)
        if index.name == rows.labels.name or not is_named_as_years:
            if index.equals(rows.labels):
                return rows.years
            if is_reordering(index, rows.labels):
                # `get_indexer` gives the position of each of these labels among the counts'.
                return rows.years[rows.labels.get_indexer(index)]

    # 2. Other labels are themselves the years, unless they are mere row numbers.
    if labelled and (not is_row_numbering(index) or _row_numbers_are_years(what, index, rows)):
        return as_years(index)

    # 3. The rows go by position.
    if not len(rows.years):  # the caller has no rows for them to follow
        raise CensusError(f"{what} must be one number, or a Series indexed by year.")
    if len(index) != len(rows.years):
        # `exog` is a table of covariates, and the other arguments are mostly single columns.
        unit = "rows" if what == "exog" else "values"
        if rows.labels is None:  # no table of counts is followed, as in a forecast
            wanted = f"the {len(rows.years)} years {list_years(rows.years)}"
        else:
            wanted = f"{len(rows.years)} rows of counts"
        raise CensusError(
            f"{what} has {len(index)} {unit} for {wanted}. Give one for each, or a Series indexed "
            "by year."
        )
    return rows.years


def _row_numbers_are_years(what: str, index: pd.Index, rows: Rows) -> bool:
    """Return whether pandas' default `index`, 0, 1, 2, ..., holds years or only positions.

    It can hold years because a census may number its steps in place of calendar years. If neither
    reading is safe, this raises.
    """
    if not len(index) or not len(rows.years):
        return True  # one side is empty, so there are no positions to match
    first_year = rows.years.min()
    last_year = rows.years.max()
    last_row = len(index) - 1
    if first_year == 0:
        return True  # the census numbers its steps from 0, as the index does
    if rows.labels is None:  # years still to come are given in order
        return False
    # The counts may be a slice of a table that was numbered like this one, as the steps 5 to 19 or
    # 5 to 15 are of the rows 0 to 19. But the steps 1 to 15 may as well be the user's own
    # numbering, in which step 1 is row 0, so they are not taken for such a slice.
    if last_year == last_row or (first_year > 1 and last_year < last_row):
        return True
    # If the counts have only leftover row numbers too, and both sides are in order and of one
    # length, the rows are paired by position.
    are_in_order = index.is_monotonic_increasing and rows.labels.is_monotonic_increasing
    if not rows.dated and are_in_order and len(index) == len(rows.years):
        return False
    raise CensusError(
        f"{what} has only row numbers (0 to {last_row}), so it shares no year labels with the "
        f"counts ({first_year} to {last_year}). Pass it indexed by year, in an index named 'year', "
        "or as an array with one row for each row of counts."
    )


def _years_of_covariates(
    what: str, table: pd.DataFrame, rows: Rows, *, labelled: bool
) -> np.ndarray:
    """Return the year of each row of a table in which even a column of years is data, a trend."""
    trends = [
        name for name in table if name == rows.year_name or year_naming(name) == YearNaming.YEAR
    ]
    years = _years_of_index(what, table.index, rows, labelled=labelled or bool(trends))
    if looks_undated(table.index):
        for name in trends:
            _check_trend(table[name], years)
    return years


def _check_trend(column: pd.Series, years: np.ndarray) -> None:
    """Refuse a covariate that holds years, if they are not the `years` that its rows were given."""
    trend = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    # A centred trend may share some values with numbered steps, but none with calendar years.
    is_shared = np.isin(trend, years)
    holds_years = is_shared.all() or (is_shared.any() and years.min() >= FIRST_YEAR)
    differs = (trend != years) & ~np.isnan(trend)
    if holds_years and differs.any():
        row = int(np.argmax(differs))
        raise CensusError(
            f"exog has {trend[row]:g} in its column {column.name!r} where the counts have "
            f"{years[row]}. Index both by year, or join them in one table and use from_formula."
        )


def by_site(what: str, table: pd.DataFrame, sites: Sequence[str]) -> pd.DataFrame:
    """Return the column of `table` for each of the `sites`, in their order and under their names.

    Columns without names of their own are taken to be in that order already.
    """
    positions = label_positions(table.columns, sites)
    if len(positions) == len(sites):
        table = table.iloc[:, list(positions.values())]
    elif not _are_default_names(list(table.columns), len(sites)):
        absent = [site for site in sites if site not in positions]
        raise CensusError(
            f"{what} has no column for {list_sites(absent)}. Give it the columns of the counts, "
            "with NaN where there is no value."
        )
    return table.set_axis(list(sites), axis=1)


def _are_default_names(names: list[Any], number: int) -> bool:
    """Return whether `names` are what pandas or this package calls `number` unnamed columns."""
    blanks = [None] * number
    pandas_numbers = [str(position) for position in range(number)]
    array_names = [f"x{position + 1}" for position in range(number)]
    return names in (blanks, pandas_numbers, array_names)


def list_sites(names: Iterable[Any]) -> str:
    """Return the first few names for a message, as in ``'a', 'b' and 3 more``."""
    quoted = [repr(name) for name in names]
    text = ", ".join(quoted[:_MOST_SITES_LISTED])
    if len(quoted) > _MOST_SITES_LISTED:
        text += f" and {len(quoted) - _MOST_SITES_LISTED} more"
    return text
