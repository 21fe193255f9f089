"""Turning what the caller passed into checked float columns, without touching the original."""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.year_columns import is_named_like_years
from lifehistory_ts.exceptions import CensusError


def as_pandas(data: Any) -> Any:
    """A polars, Arrow or xarray object as its pandas equivalent; anything else as it is."""
    # An object of a package that nobody has imported cannot exist, so none is imported here.
    polars, arrow, xarray = map(sys.modules.get, ("polars", "pyarrow", "xarray"))
    if polars and isinstance(data, polars.LazyFrame):
        data = data.collect()
    if polars and isinstance(data, polars.DataFrame):
        return pd.DataFrame({column.name: as_pandas(column) for column in data})
    if polars and isinstance(data, polars.Series):
        return _from_polars(data, polars)
    if arrow and isinstance(data, arrow.RecordBatchReader):
        raise CensusError("An Arrow stream can be read only once. Pass its read_all().")
    if arrow and isinstance(data, arrow.Table | arrow.RecordBatch):
        return data.to_pandas()
    if arrow and isinstance(data, arrow.Array | arrow.ChunkedArray):
        return data.to_pandas()
    if arrow and isinstance(data, arrow.Scalar):
        return data.as_py()
    if xarray and isinstance(data, xarray.DataArray | xarray.Dataset):
        return _from_xarray(data, is_array=isinstance(data, xarray.DataArray))
    return data


def is_labelled(data: Any) -> bool:
    """Whether rows are to be matched by label. Only pandas' own row numbers count as labels."""
    if isinstance(data, pd.Series | pd.DataFrame):
        return True
    data = as_pandas(data)
    return isinstance(data, pd.Series | pd.DataFrame) and not (
        data.index.names == [None] and data.index.equals(pd.RangeIndex(len(data)))
    )


def from_columns(data: Any) -> Any:
    """As `as_pandas`, and a dictionary of columns becomes a DataFrame."""
    if not isinstance(data, dict):
        return as_pandas(data)
    columns = {}
    for name, given in data.items():
        column = as_pandas(given)
        by_position = isinstance(column, pd.Series) and not is_labelled(given)
        columns[name] = column.array if by_position else column
    return pd.DataFrame(columns)


def _from_polars(column: Any, polars: Any) -> pd.Series:
    """Not by its own to_pandas, which needs pyarrow."""
    if column.dtype == polars.Enum:
        values = pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    elif column.dtype == polars.Categorical:
        values = pd.Categorical(column.to_list())
    elif getattr(column.dtype, "time_zone", None):
        values = column.to_list()  # numpy would move them to UTC, perhaps into another year
    else:
        values = column.to_numpy()
    return pd.Series(values, name=column.name or None)


def _from_xarray(data: Any, *, is_array: bool) -> Any:
    """The years go down the rows, because the order of an array's dimensions means nothing."""
    if is_array and not data.dims:
        return data.to_numpy()[()]
    for name, values in list(data.coords.items()):
        if (
            is_named_like_years(name)
            and values.ndim == 1
            and not any(map(is_named_like_years, data.dims))
        ):
            data = data.drop_vars(values.dims, errors="ignore").swap_dims({values.dims[0]: name})
    # Selecting one site leaves its label behind, which would become a column.
    data = data.drop_vars([name for name, values in data.coords.items() if not values.ndim])
    dims = sorted(data.dims, key=lambda name: not is_named_like_years(name))
    if not is_array:
        table = data.to_dataframe(dims) if dims else data.to_pandas()
    elif len(dims) <= 2:
        table = data.transpose(*dims).to_pandas()
    else:
        table = data.stack(_columns=dims[1:]).to_pandas()
    # Mere positions must not pass for years because their dimension has a name.
    name = table.index.name
    if name is not None and (name not in data.indexes or re.fullmatch(r"index|dim_\d", str(name))):
        table = table.rename_axis(None)
    return table.rename(data.name) if is_array and len(dims) == 1 else table


def as_frame(data: Any, *, what: str, stem: str) -> pd.DataFrame:
    """A new DataFrame with distinct text column names. Unnamed columns are named after `stem`."""
    data = as_pandas(data)
    if isinstance(data, pd.Series):
        frame = data.to_frame(stem if data.name is None else data.name)
    elif isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
    elif isinstance(data, Mapping):
        raise CensusError(f"Pass {what} as a pandas Series or DataFrame, not as a dictionary.")
    else:
        frame = _array_frame(data, what, stem)
    names = [str(name) for name in frame.columns]
    frame.columns = pd.Index(names)
    for name in frame.columns[frame.columns.duplicated()]:
        raise CensusError(f"Two columns of {what} are named {name!r}. Rename or drop one.")
    return frame


def _array_frame(data: Any, what: str, stem: str) -> pd.DataFrame:
    if isinstance(data, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(data), np.nan, data.data.astype(object))
    else:
        array = data if isinstance(data, np.ndarray) else np.array(data, dtype=object)
    if array.ndim not in (1, 2):
        raise CensusError(
            f"Pass {what} as a Series, DataFrame, array or list with one row a year. "
            "To read a file, use read_census."
        )
    frame = pd.DataFrame(array)
    width = frame.shape[1]
    frame.columns = pd.Index([stem] if width == 1 else [f"{stem}{i + 1}" for i in range(width)])
    return frame


def as_floats(frame: pd.DataFrame, years: np.ndarray) -> np.ndarray:
    """The cells as floats, with NaN for the missing. Text and infinities raise."""
    values = np.empty(frame.shape)
    for position, (name, column) in enumerate(frame.items()):
        if column.dtype.kind in "fiub":
            values[:, position] = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            cells = zip(column, years, strict=True)
            values[:, position] = [_as_float(cell, name, year) for cell, year in cells]
        infinite = np.isinf(values[:, position])
        if infinite.any():
            raise CensusError(
                f"{name!r} is infinite in {years[infinite][0]}. Correct it, or use NaN for a "
                "year without a value."
            )
    values[np.isnan(values)] = np.nan  # R's NA is a signalling NaN, at which numpy warns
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
    """The rows of `values`, labelled by `given`, for the `wanted` years; NaN where absent."""
    rows = pd.Index(given).get_indexer(wanted)
    placed = np.full((len(wanted), *values.shape[1:]), np.nan)
    placed[rows >= 0] = values[rows[rows >= 0]]
    return placed
