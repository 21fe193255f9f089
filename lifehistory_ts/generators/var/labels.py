"""These functions check vectors and matrices that have an entry for each class.

The classes are ages, stages or sites, and `names` lists them in order. A plain array must be in
that order, while the labels of a Series or a DataFrame are matched to the names. The argument
`what` is always the name by which error messages call the user's input.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.labels import label_positions
from lifehistory_ts.census.tables import as_pandas, is_labelled
from lifehistory_ts.exceptions import CensusError

_CORRELATION_ROUNDING = 1e-8  # the asymmetry, or negative eigenvalue, that is put down to rounding


def _labels(index: pd.Index) -> tuple[str, ...] | None:
    """Return the labels as text, or None for pandas' default numbering, which names nothing."""
    if index.equals(pd.RangeIndex(len(index))):
        return None
    return tuple(str(label) for label in index)


def _first_labels(candidates: Iterable[Any], count: int) -> tuple[str, ...] | None:
    """Return the labels of the first Series, or the columns of a DataFrame, that has `count`."""
    for candidate in candidates:
        table = as_pandas(candidate)
        if isinstance(table, pd.Series | pd.DataFrame):
            labels = _labels(table.axes[-1])
            if labels is not None and len(labels) == count:
                return labels
    return None


def class_names(
    what: str, matrix: Any, names: Any = None, others: Iterable[Any] = ()
) -> tuple[str, ...]:
    """Check that `matrix` is square, and return a different name for each of its classes.

    The names are `names` if given. Otherwise they are the first labels found on `matrix` or on the
    `others` among the user's arguments, and failing that class1, class2, ...
    """
    rows, columns = arguments.real_array(what, matrix, ndim=2).shape
    if rows != columns:
        raise ValueError(
            f"{what} must be square, with a row and a column for each class, but has {rows} rows "
            f"and {columns} columns."
        )
    if names is None:
        names = _first_labels([matrix, *others], rows)
    if names is None:
        names = [f"class{i + 1}" for i in range(rows)]

    # The user's names may be a polars or Arrow column. A single text is not a list of names.
    names = as_pandas(names)
    if isinstance(names, Iterable) and not isinstance(names, str):
        as_text = tuple(str(name) for name in names)
        if len(as_text) == rows and len(set(as_text)) == rows:
            return as_text
    raise ValueError(f"The {rows} classes need {rows} different names, not {names!r}.")


def by_class(
    what: str, values: Any, names: tuple[str, ...], *, ndim: int, rename: bool = False
) -> np.ndarray:
    """Return `values` as a read-only vector or square matrix, in the order of `names`.

    `ndim` is 1 for a vector and 2 for a matrix. Labels are matched to the names, and never ignored.
    The one exception is with `rename`: labels that share nothing with `names` then go by position.
    """
    # This must be asked first, since the row numbers that a polars or Arrow column gains in
    # pandas are not the user's own.
    has_own_index = is_labelled(values)
    values = as_pandas(values)
    if isinstance(values, Mapping):
        values = pd.Series(dict(values)).rename(str)
    array = arguments.real_array(what, values, ndim=ndim)
    if array.shape != (len(names),) * ndim:
        wanted = "one value" if ndim == 1 else "a row and a column"
        raise CensusError(
            f"{what} has shape {array.shape}, but needs {wanted} for each of the {len(names)} "
            f"classes {list(names)}."
        )
    if not isinstance(values, pd.Series | pd.DataFrame):
        return array

    for axis, labels in enumerate(_labels_by_axis(values, names, has_own_index=has_own_index)):
        if labels is None:
            continue
        if rename and set(labels).isdisjoint(names):
            continue
        # This maps each name that is found among the labels to its position there, in the order of
        # `names`. Differences of case and spacing are forgiven.
        positions = label_positions(labels, names)
        if len(positions) < len(names):
            raise CensusError(
                f"{what} is labelled {list(labels)}, but the classes are {list(names)}. Use the "
                "same names, or pass a plain array in the order of the classes."
            )
        array = np.take(array, list(positions.values()), axis=axis)
    return arguments.read_only(array)


def _labels_by_axis(
    table: pd.Series | pd.DataFrame, names: tuple[str, ...], *, has_own_index: bool
) -> list[tuple[str, ...] | None]:
    """Return the labels to match on each axis of `table`, or None for an axis that has none."""
    row_labels = _labels(table.index)
    if isinstance(table, pd.Series):
        if row_labels is None and has_own_index:
            # pandas' default numbering does name the classes if they are called 0, 1, ...
            numbers = tuple(str(number) for number in range(len(names)))
            if len(label_positions(numbers, names)) == len(names):
                return [numbers]
        return [row_labels]

    # Rows without labels are in the order of the columns, and the other way round.
    column_labels = _labels(table.columns)
    if row_labels is None:
        row_labels = column_labels
    if column_labels is None:
        column_labels = row_labels
    return [row_labels, column_labels]


def covariance_matrix(cov: Any, names: tuple[str, ...]) -> np.ndarray:
    """Return a checked covariance matrix, from such a matrix or from a variance for each class."""
    is_vector = np.asarray(as_pandas(cov), dtype=object).ndim < 2
    if is_vector:
        matrix = np.diag(by_class("cov", cov, names, ndim=1))
    else:
        matrix = by_class("cov", cov, names, ndim=2)

    # The checks are on the scale of correlations, so that the classes' units do not matter. A
    # class without variance borrows the largest scale.
    scales = np.sqrt(np.abs(np.diag(matrix)))
    largest_scale = scales.max()
    scales[scales == 0] = largest_scale if largest_scale > 0 else 1.0
    scaled = matrix / scales / scales[:, None]
    asymmetry = np.abs(scaled - scaled.T).max()
    if asymmetry > _CORRELATION_ROUNDING or np.linalg.eigvalsh(scaled)[0] < -_CORRELATION_ROUNDING:
        raise ValueError(
            "cov is not a covariance matrix: it must be symmetric, and give no sum of classes a "
            "negative variance. Check its entries."
        )
    return arguments.read_only((matrix + matrix.T) / 2)
