"""Checks of vectors and matrices that have an entry for each class."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.labels import label_positions
from lifehistory_ts.census.tables import as_pandas, is_labelled
from lifehistory_ts.exceptions import CensusError


def _labels(index: pd.Index) -> tuple[str, ...] | None:
    """The labels as text; None for pandas' own numbering, which names nothing."""
    return None if index.equals(pd.RangeIndex(len(index))) else tuple(map(str, index))


def _own_labels(values: Any) -> tuple[str, ...] | None:
    values = as_pandas(values)
    return _labels(values.axes[-1]) if isinstance(values, pd.Series | pd.DataFrame) else None


def class_names(
    what: str, matrix: Any, names: Any = None, others: Iterable[Any] = ()
) -> tuple[str, ...]:
    """`names`, or else the first labels among a square `matrix` and the `others`."""
    rows, columns = arguments.real_array(what, matrix, ndim=2).shape
    if rows != columns:
        raise ValueError(
            f"{what} must be square, with a row and a column for each class, but has {rows} rows "
            f"and {columns} columns."
        )
    if names is None:
        labelled = (labels for labels in map(_own_labels, (matrix, *others)) if labels)
        default = [f"class{i + 1}" for i in range(rows)]
        names = next((labels for labels in labelled if len(labels) == rows), default)
    names = as_pandas(names)
    listed = isinstance(names, Iterable) and not isinstance(names, str)
    text = tuple(map(str, names)) if listed else ()
    if not len(text) == len(set(text)) == rows:
        raise ValueError(f"The {rows} classes need {rows} different names, not {names!r}.")
    return text


def by_class(
    what: str, values: Any, names: tuple[str, ...], *, ndim: int, rename: bool = False
) -> np.ndarray:
    """A read-only array in the order of `names`. Labels are matched, and never ignored.

    With `rename`, labels that share nothing with `names` are replaced by position.
    """
    labelled, values = is_labelled(values), as_pandas(values)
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
    by_axis = [_labels(index) for index in values.axes]
    if by_axis == [None] and labelled:
        # pandas' own numbering does name the classes if they are numbered so.
        numbers = tuple(map(str, range(len(names))))
        by_axis[0] = numbers if len(label_positions(numbers, names)) == len(names) else None
    # Rows without labels are in the order of the columns, and the other way round.
    for axis, labels in enumerate(each or by_axis[0] or by_axis[-1] for each in by_axis):
        positions = label_positions(labels or (), names)
        if labels is None or (rename and not set(labels) & set(names)):
            continue
        if len(positions) < len(names):
            raise CensusError(
                f"{what} is labelled {list(labels)}, but the classes are {list(names)}. Use the "
                "same names, or pass a plain array in the order of the classes."
            )
        array = np.take(array, list(positions.values()), axis=axis)
    return arguments.read_only(array)


def covariance_matrix(cov: Any, names: tuple[str, ...]) -> np.ndarray:
    """A symmetric positive semi-definite matrix, from one or from a variance for each class."""
    is_vector = np.asarray(as_pandas(cov), dtype=object).ndim < 2
    values = by_class("cov", cov, names, ndim=1 if is_vector else 2)
    matrix = np.diag(values) if is_vector else values
    size = np.sqrt(np.abs(np.diag(matrix)))
    size[size == 0] = size.max() or 1.0
    scaled = matrix / size / size[:, None]
    if np.abs(scaled - scaled.T).max() > 1e-8 or np.linalg.eigvalsh(scaled)[0] < -1e-8:
        raise ValueError(
            "cov is not a covariance matrix: it must be symmetric, and give no sum of classes a "
            "negative variance. Check its entries."
        )
    return arguments.read_only((matrix + matrix.T) / 2)
