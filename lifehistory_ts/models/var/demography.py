"""The demographic variance of a projection matrix (Lande et al. 2006, eq. 11).

Entry (i, j) of a projection matrix is a vital rate: what one individual of class j contributes, on
average, to class i next year. Individuals differ from that average by chance, which adds noise to
the growth of a small population.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.exceptions import option_error
from lifehistory_ts.generators.var.kernel import first_cell, not_negative, steady_growth
from lifehistory_ts.generators.var.labels import class_names


class Demography(NamedTuple):
    """What the user knows of the vital rates, apart from the counts."""

    projection: np.ndarray  # the mean projection matrix
    variance: float  # its demographic variance

    def share(self, K: float, total_stochasticity: float) -> float:
        """Return the demographic share of the noise in the growth of a population of size `K`."""
        return self.variance / K / total_stochasticity


@documented
def demographic_variance(projection: ArrayLike, variances: ArrayLike | None = None) -> float:
    """Return the variance in yearly growth that one individual's chance fate adds (eq. 11).

    Divided by the population size, it is the demographic part of the variance in the growth rate.
    It takes the vital rates to be independent of each other (Lande et al. 2006).

    Parameters
    ----------
    projection : array_like
        The mean projection matrix: row i, column j is what one individual of class j contributes
        to class i next year.
    variances : array_like, optional
        The variance of that contribution among individuals, in the same layout. The default is
        the binomial p (1 - p), which holds for survival and for at most one daughter a year.

    Returns
    -------
    float
        The demographic variance.

    References
    ----------
    $lande2006

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> print(lh.demographic_variance([[0.5, 0.5], [0.5, 0.5]]))
    0.5
    """
    names = class_names("projection", projection, others=(variances,))
    rates, rate_variances = checked_projection(projection, variances, names, option="variances")
    return checked_variance(rates, rate_variances)


def checked_projection(
    projection: ArrayLike, variances: ArrayLike | None, names: tuple[str, ...], option: str
) -> tuple[np.ndarray, np.ndarray]:
    """Check the vital rates and their variances, and return both in the order of the class `names`.

    The variances are binomial by default. `option` is the name under which the user gave them.
    """
    # `not_negative` returns a (classes, classes) array, or raises an error that names its first
    # argument. It reorders a labelled table by `names`, and takes an array as already in order.
    rates = not_negative("projection", projection, names)
    if variances is not None:
        return rates, not_negative(option, variances, names)
    if (rates > 1).any():
        # This is a ValueError that also records the two options at fault. `first_cell` gives a text
        # such as "1.2 in row 'calves', column 'adults'".
        raise option_error(
            f"projection is {first_cell(rates > 1, rates, names)}, but the default binomial "
            "variance holds only for rates up to 1. Give the variance of every entry in "
            f"{option}=: p (1 - p) for a survival p, and for example the mean for a Poisson number "
            "of daughters.",
            "projection",
            option,
        )
    return rates, rates * (1 - rates)


def checked_variance(rates: np.ndarray, variances: np.ndarray) -> float:
    """Return equation 11, the sum of v_i² variances[i, j] u_j over the squared growth rate.

    Here u is the stable distribution and v the reproductive values. `steady_growth` refuses a
    matrix that has none.
    """
    growth, stable_distribution, reproductive_values = steady_growth(rates)
    return float(reproductive_values**2 @ variances @ stable_distribution / growth**2)
