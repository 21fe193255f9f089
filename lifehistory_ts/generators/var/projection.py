"""The mean projection matrix, which holds the vital rates without their density dependence."""

from __future__ import annotations

from typing import Any

import numpy as np

from lifehistory_ts.generators.var import kernel as var_kernel
from lifehistory_ts.generators.var.labels import by_class


def first_cell(flags: np.ndarray, values: np.ndarray, names: tuple[str, ...]) -> str:
    row, column = np.argwhere(flags)[0]
    return f"{values[row, column]:g} in row {names[row]!r}, column {names[column]!r}"


def not_negative(what: str, given: Any, names: tuple[str, ...]) -> np.ndarray:
    values = by_class(what, given, names, ndim=2)
    if (values < 0).any():
        raise ValueError(
            f"{what} is {first_cell(values < 0, values, names)}, but vital rates and their "
            "variances cannot be negative. Only a stability matrix has negative entries."
        )
    return values


def steady_growth(rates: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The growth rate, the stable distribution u and Fisher's reproductive values v; v·u is 1."""
    roots, right, left = var_kernel.eigensystem(rates)
    growth = float(roots[0].real)
    if growth < 1e-6 or np.count_nonzero(np.abs(roots - growth) < 1e-7) > 1:
        raise ValueError(
            "projection has no single positive growth rate, so no stable distribution. Check "
            "that it holds both survival and reproduction, and links the classes in one life cycle."
        )
    return growth, right[:, 0].real, left[:, 0].real
