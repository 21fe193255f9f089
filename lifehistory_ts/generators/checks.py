"""These functions check kinds of argument that several generators take."""

from __future__ import annotations

from typing import Any

import numpy as np

from lifehistory_ts.census.arguments import real_array, real_number
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.generators.var.labels import by_class

_EIGENVALUE_ROUNDING = 1e-10  # an eigenvalue of 0 may be computed this far below 0


def initial_numbers(initial: Any, names: tuple[str, ...]) -> np.ndarray:
    """Return a starting number for each of `names`: by label from a Series, otherwise in order."""
    values = by_class("initial", initial, names, ndim=1)
    if (values < 0).any():
        raise ValueError(f"initial holds counts, which cannot be negative: {values.tolist()}.")
    return values


def one_or_each(name: str, value: Any, count: int, of_what: str) -> tuple[Any, ...]:
    """Return `count` values, from one value that holds for all or from a list of that many.

    For the error message, `name` is the argument's name and `of_what` says what is counted.
    """
    value = as_pandas(value)
    if isinstance(value, str) or not np.iterable(value):
        return (value,) * count
    values = tuple(value)
    if len(values) != count:
        raise ValueError(
            f"{name} has {len(values)} values; give one, or one for each of the {count} {of_what}."
        )
    return values


def correlation_matrix(correlation: Any, names: list[str]) -> np.ndarray:
    """Return the checked correlation matrix of the vital rates that `names` lists.

    Those are the rates with a standard deviation above 0, and there may be none. `correlation` is
    one number for every pair of them, or the matrix in the order of `names`. It may be singular.
    """
    count = len(names)
    if np.iterable(correlation):
        matrix = real_array("correlation", correlation, ndim=2)
    else:
        common = real_number("correlation", correlation, at_least=-1, at_most=1)
        matrix = np.full((count, count), common)
        np.fill_diagonal(matrix, 1)

    if matrix.shape != (count, count):
        raise ValueError(
            f"correlation has shape {matrix.shape}, but needs a row and a column for each of the "
            f"{count} rates with a standard deviation above 0: {', '.join(names)}."
        )
    if not (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        raise ValueError("correlation must be symmetric, with 1 on its diagonal.")
    # A negative eigenvalue would give some weighted sum of the rates a negative variance.
    if count > 0 and np.linalg.eigvalsh(matrix).min() < -_EIGENVALUE_ROUNDING:
        raise ValueError(
            f"No {count} rates can have these correlations: the matrix is not positive "
            "semi-definite. Move them towards 0."
        )
    return matrix
