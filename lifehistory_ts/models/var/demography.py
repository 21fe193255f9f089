"""The demographic variance of a projection matrix (Lande et al. 2006, eq. 11)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from lifehistory_ts.generators.var.labels import class_names
from lifehistory_ts.generators.var.projection import first_cell, not_negative, steady_growth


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
    rates = not_negative("projection", projection, names)
    if variances is not None:
        return rates, not_negative(option, variances, names)
    if (rates > 1).any():
        raise ValueError(
            f"projection is {first_cell(rates > 1, rates, names)}, but the default binomial "
            "variance holds only for rates up to 1. Give the variance of every entry in "
            f"{option}=: p (1 - p) for a survival p, and for example the mean for a Poisson number "
            "of daughters."
        )
    return rates, rates * (1 - rates)


def checked_variance(rates: np.ndarray, variances: np.ndarray) -> float:
    growth, shares, values = steady_growth(rates)
    return float(values**2 @ variances @ shares / growth**2)
