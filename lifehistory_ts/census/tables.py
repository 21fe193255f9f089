"""Turn what the user passed into pandas tables and checked floats, leaving the original as it is.

Data may come from pandas, numpy, polars, Arrow or xarray, or as lists and dictionaries. Only this
module knows the other libraries. Where a function takes `what`, that names the data in messages.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.year_columns import is_named_like_years
from lifehistory_ts.exceptions import CensusError

_DEFAULT_XARRAY_DIMENSION = re.compile(r"index|dim_\d")


def as_pandas(data: Any) -> Any:
    """Return a polars, Arrow or xarray object as its pandas equivalent, and all else as it is."""
    # An object of a package that nobody has imported cannot exist, so none is imported here.
    polars = sys.modules.get("polars")
    if polars:
        # A LazyFrame is a query that has not been run. Running it gives a DataFrame.
        if isinstance(data, polars.LazyFrame):
            data = data.collect()
        if isinstance(data, polars.DataFrame):
            return pd.DataFrame({column.name: _from_polars(column, polars) for column in data})
        if isinstance(data, polars.Series):
            return _from_polars(data, polars)

    arrow = sys.modules.get("pyarrow")
    if arrow:
        # One argument may be converted several times, and a stream would be empty the second time.
        if isinstance(data, arrow.RecordBatchReader):
            raise CensusError("An Arrow stream can be read only once. Pass its read_all().")
        if isinstance(data, arrow.Table | arrow.RecordBatch | arrow.Array | arrow.ChunkedArray):
            return data.to_pandas()
        if isinstance(data, arrow.Scalar):
            return data.as_py()

    xarray = sys.modules.get("xarray")
    if xarray and isinstance(data, xarray.DataArray | xarray.Dataset):
        return _from_xarray(data, is_array=isinstance(data, xarray.DataArray))
    return data


def is_labelled(data: Any) -> bool:
    """Return whether the rows of `data` are to be matched by label, and not by position.

    A pandas object is always labelled. An object of another library is labelled only if it brings
    an index of its own, and not the row numbers that it gains on the way into pandas.
    """
    if isinstance(data, pd.Series | pd.DataFrame):
        return True
    converted = as_pandas(data)
    if not isinstance(converted, pd.Series | pd.DataFrame):
        return False
    index = converted.index
    has_default_index = index.names == [None] and index.equals(pd.RangeIndex(len(index)))
    return not has_default_index


def from_columns(data: Any) -> Any:
    """Return a dictionary of columns as a DataFrame, and anything else as `as_pandas` does."""
    if not isinstance(data, dict):
        return as_pandas(data)
    columns = {}
    for name, given in data.items():
        column = as_pandas(given)
        if isinstance(column, pd.Series) and not is_labelled(given):
            column = column.array  # drop the new row numbers, on which pandas would align it
        columns[name] = column
    return pd.DataFrame(columns)


def _from_polars(column: Any, polars: ModuleType) -> pd.Series:
    """Convert a polars Series. Its own `to_pandas` is not used, because that needs pyarrow."""
    if column.dtype == polars.Enum:
        values = pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    elif column.dtype == polars.Categorical:
        values = pd.Categorical(column.to_list())
    elif getattr(column.dtype, "time_zone", None):
        values = column.to_list()  # numpy would move the times to UTC, perhaps into another year
    else:
        values = column.to_numpy()
    return pd.Series(values, name=column.name or None)


def _from_xarray(data: Any, *, is_array: bool) -> Any:
    """Convert a DataArray, if `is_array`, or else a Dataset, with the years down the rows.

    The order of xarray's dimensions means nothing, so the years are found by name.
    """
    if is_array and not data.dims:
        return data.to_numpy()[()]  # [()] takes the single number out of an array without axes

    # 1. If the years are only a coordinate along another dimension, make them that dimension. A
    # name is like years if it is "year", "yr", "time", "date" or the like. The test is repeated for
    # each coordinate, so that only the first such is swapped in.
    for name, coordinate in list(data.coords.items()):
        has_year_dimension = any(is_named_like_years(dimension) for dimension in data.dims)
        if not has_year_dimension and is_named_like_years(name) and coordinate.ndim == 1:
            old_dimension = coordinate.dims[0]
            # The old dimension's own labels, if it has any, would become a column.
            data = data.drop_vars([old_dimension], errors="ignore").swap_dims({old_dimension: name})

    # 2. Selecting one site leaves its label behind as a scalar, which would become a column.
    scalars = [name for name, coordinate in data.coords.items() if coordinate.ndim == 0]
    data = data.drop_vars(scalars)

    # 3. Convert, with the years as the first dimension.
    year_dimensions = [name for name in data.dims if is_named_like_years(name)]
    other_dimensions = [name for name in data.dims if not is_named_like_years(name)]
    dimensions = year_dimensions + other_dimensions
    if not dimensions:
        table = data.to_pandas()  # a Dataset of single numbers gives a Series by their names
    elif not is_array:
        table = data.to_dataframe(dimensions)  # a column a variable, and an index level a dimension
    elif len(dimensions) <= 2:
        table = data.transpose(*dimensions).to_pandas()
    else:
        # All dimensions but the first become levels of the columns, as (site, class) would.
        table = data.stack(_columns=dimensions[1:]).to_pandas()

    # 4. Mere positions must not pass for years because their dimension has a name. So the index
    # loses its name if the dimension has no labels, or has a name that xarray made up, such as
    # "dim_0".
    row_name = table.index.name
    if row_name is not None:
        has_coordinate = row_name in data.indexes
        if not has_coordinate or _DEFAULT_XARRAY_DIMENSION.fullmatch(str(row_name)):
            table = table.rename_axis(None)
    if is_array and len(dimensions) == 1:
        return table.rename(data.name)  # a Series, which takes the name of the array
    return table


def as_frame(data: Any, *, what: str, stem: str) -> pd.DataFrame:
    """Return a new DataFrame whose columns have distinct names, as text.

    One unnamed column is called `stem`, and several are numbered after it, as in x1, x2, ...
    """
    data = as_pandas(data)
    if isinstance(data, pd.Series):
        frame = data.to_frame(stem if data.name is None else data.name)
    elif isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
    elif isinstance(data, Mapping):
        raise CensusError(f"Pass {what} as a pandas Series or DataFrame, not as a dictionary.")
    else:
        frame = _array_frame(data, what, stem)
    frame.columns = pd.Index([str(name) for name in frame.columns])
    repeated = frame.columns[frame.columns.duplicated()]
    if len(repeated):
        raise CensusError(f"Two columns of {what} are named {repeated[0]!r}. Rename or drop one.")
    return frame


def _array_frame(data: Any, what: str, stem: str) -> pd.DataFrame:
    """Return an array or a list as a DataFrame, with NaN for masked cells.

    One column is called `stem`, and several are numbered after it, as in x1, x2, ...
    """
    if isinstance(data, np.ma.MaskedArray):
        # As Python objects, cells of any type, even integers or text, can stand beside NaN.
        array = np.where(np.ma.getmaskarray(data), np.nan, data.data.astype(object))
    elif isinstance(data, np.ndarray):
        array = data
    else:
        array = np.array(data, dtype=object)  # so that one cell of text does not make all text
    if array.ndim not in (1, 2):
        raise CensusError(
            f"Pass {what} as a Series, DataFrame, array or list with one row a year. "
            "To read a file, use read_census."
        )
    frame = pd.DataFrame(array)
    width = frame.shape[1]
    if width == 1:
        frame.columns = pd.Index([stem])
    else:
        frame.columns = pd.Index([f"{stem}{position + 1}" for position in range(width)])
    return frame


def as_floats(frame: pd.DataFrame, years: np.ndarray) -> np.ndarray:
    """Return the cells as a new array of floats, with NaN for the missing.

    Text and infinities are refused. `years` has the year of each row, for that message.
    """
    values = np.empty(frame.shape)
    for position, (name, column) in enumerate(frame.items()):
        if column.dtype.kind in "fiub":  # floats, integers or booleans
            values[:, position] = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            # Any other type is read cell by cell, so "12" passes and an error can name its year.
            cells = zip(column, years, strict=True)
            values[:, position] = [_as_float(cell, name, year) for cell, year in cells]
        is_infinite = np.isinf(values[:, position])
        if is_infinite.any():
            raise CensusError(
                f"{name!r} is infinite in {years[is_infinite][0]}. Correct it, or use NaN for a "
                "year without a value."
            )
    # Replace every NaN by numpy's own. NaN has many bit patterns, and the NA of data that come from
    # R is a "signalling" one, at which numpy would warn in later arithmetic.
    values[np.isnan(values)] = np.nan
    return values


def _as_float(cell: Any, name: object, year: int) -> float:
    if cell is None or cell is pd.NA:
        return np.nan
    try:
        return float(cell)
    except (TypeError, ValueError):
        raise CensusError(
            f"{name!r} holds {cell!r} in {year}, which is not a number. Correct it, or use NaN "
            "for a year without a value. A categorical covariate needs from_formula."
        ) from None


def on_years(values: np.ndarray, given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the row of `values` for each `wanted` year, or NaN. `given` has each row's year."""
    rows = pd.Index(given).get_indexer(wanted)  # -1 for a year that is absent
    is_present = rows >= 0
    placed = np.full((len(wanted), *values.shape[1:]), np.nan)
    placed[is_present] = values[rows[is_present]]
    return placed
