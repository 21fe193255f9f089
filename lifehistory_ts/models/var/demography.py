"""The demographic variance of a projection matrix (Lande et al. 2006, eq. 11)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.labels import known_spelling
from lifehistory_ts.census.reading.cells import as_list
from lifehistory_ts.exceptions import option_error
from lifehistory_ts.generators.var.kernel import first_cell, not_negative, steady_growth
from lifehistory_ts.generators.var.labels import class_names


class Demography(NamedTuple):
    projection: np.ndarray
    variance: float

    def share(self, K: float, total_stochasticity: float) -> float:
        return self.variance / K / total_stochasticity


@documented
def demographic_variance(projection: ArrayLike, variances: ArrayLike | None = None) -> float:
    """The variance in yearly growth that one individual's chance fate adds (eq. 11).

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
    return checked_variance(*checked_projection(projection, variances, names, "variances"))


def checked_projection(
    projection: Any, variances: Any, names: tuple[str, ...], option: str
) -> tuple[np.ndarray, np.ndarray]:
    """Both as arrays in the order of `names`. `option` is the caller's name for `variances`."""
    rates = not_negative("projection", projection, names)
    if variances is not None:
        return rates, not_negative(option, variances, names)
    if (rates > 1).any():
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
    growth, shares, values = steady_growth(rates)
    return float(values**2 @ variances @ shares / growth**2)


def membership(names: tuple[str, ...], stages: Any) -> pd.DataFrame:
    """1 where the row's class belongs to the column's stage, and otherwise 0."""
    if stages is None:
        stages = _as_in_the_paper(names)
    if not isinstance(stages, Mapping) or len(stages) not in (2, 3):
        raise ValueError(
            "stages must map two or three names to their classes, as in "
            f"{{'young': {list(names[:1])}, 'old': {list(names[1:])}}}."
        )
    table = pd.DataFrame(0.0, list(names), list(stages))
    for stage, classes in stages.items():
        if not (members := as_list(classes)):
            raise ValueError(f"The stage {stage!r} has no class. Give it one, or leave it out.")
        for name in members:
            table.loc[
                arguments.one_of("A class in stages", known_spelling(name, names), names), stage
            ] += 1
    if len(wrong := table.index[table.sum(axis=1) != 1]):
        raise ValueError(f"stages must hold every class once, which is not so for {wrong[0]!r}.")
    return table


def _as_in_the_paper(names: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    """The last class alone, and the others in two halves."""
    half = len(names) // 2
    parts = [part for part in (names[:half], names[half:-1], names[-1:]) if part]
    return {" + ".join(p) if len(p) < 3 else f"{p[0]} to {p[-1]}": p for p in parts}
