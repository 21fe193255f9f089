"""Turning what the caller passed into checked float columns, without touching the original."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.exceptions import CensusError


def as_frame(data: Any, *, what: str, stem: str) -> pd.DataFrame:
    """A new DataFrame with distinct text column names. Unnamed columns are named after `stem`."""
    if isinstance(data, pd.Series):
        frame = data.to_frame(stem if data.name is None else data.name)
    elif isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
    elif isinstance(data, Mapping):
        raise CensusError(f"Pass {what} as a pandas Series or DataFrame, not as a dictionary.")
    else:
        frame = _array_frame(data, what, stem)
    names = [str(name) for name in frame.columns]
    for name in names:
        if names.count(name) > 1:
            raise CensusError(f"Two columns of {what} are named {name!r}. Rename or drop one.")
    frame.columns = pd.Index(names)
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
