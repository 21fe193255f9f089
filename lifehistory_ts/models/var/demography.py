"""The demographic variance of a projection matrix (Lande et al. 2006, eq. 11)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from lifehistory_ts.generators.var import kernel as var_kernel
from lifehistory_ts.generators.var.labels import by_class, class_names


class Demography(NamedTuple):
    projection: np.ndarray
    variance: float

    def share(self, K: float, total_stochasticity: float) -> float:
        return self.variance / K / total_stochasticity


def demographic_variance(projection: Any, variances: Any = None) -> float:
    """The variance in yearly growth that one individual's chance fate adds (eq. 11).

    Divided by the population size, it is the demographic part of the variance in the growth rate.
    It takes the vital rates to be independent of each other (Lande et al. 2006).

    Parameters
    ----------
    projection
        The mean projection matrix: row i, column j is what one individual of class j contributes
        to class i next year.
    variances
        The variance of that contribution among individuals, in the same layout. The default is
        the binomial p (1 - p), which holds for survival and for at most one daughter a year.
    """
    names = class_names("projection", projection, others=(variances,))
    return checked_variance(*checked_projection(projection, variances, names, "variances"))


def checked_projection(
    projection: Any, variances: Any, names: tuple[str, ...], option: str
) -> tuple[np.ndarray, np.ndarray]:
    """Both as arrays in the order of `names`. `option` is the caller's name for `variances`."""

    def first(flags: np.ndarray, values: np.ndarray) -> str:
        row, column = np.argwhere(flags)[0]
        return f"{values[row, column]:g} in row {names[row]!r}, column {names[column]!r}"

    def not_negative(what: str, given: Any) -> np.ndarray:
        values = by_class(what, given, names, ndim=2)
        if (values < 0).any():
            raise ValueError(
                f"{what} is {first(values < 0, values)}, but vital rates and their variances "
                "cannot be negative. Only a stability matrix has negative entries."
            )
        return values

    rates = not_negative("projection", projection)
    if variances is not None:
        return rates, not_negative(option, variances)
    if (rates > 1).any():
        raise ValueError(
            f"projection is {first(rates > 1, rates)}, but the default binomial variance holds "
            f"only for rates up to 1. Give the variance of every entry in {option}=: p (1 - p) "
            "for a survival p, and for example the mean for a Poisson number of daughters."
        )
    return rates, rates * (1 - rates)


def checked_variance(rates: np.ndarray, variances: np.ndarray) -> float:
    roots, right, left = var_kernel.eigensystem(rates)
    growth = roots[0].real
    if growth < 1e-6 or np.count_nonzero(np.abs(roots - growth) < 1e-7) > 1:
        raise ValueError(
            "projection has no single positive growth rate, so no stable distribution. Check "
            "that it holds both survival and reproduction, and links the classes in one life cycle."
        )
    return float(left[:, 0].real ** 2 @ variances @ right[:, 0].real / growth**2)
