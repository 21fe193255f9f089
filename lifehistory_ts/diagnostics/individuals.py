"""The demographic variance, from records of individual females."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.tables import as_floats, from_columns
from lifehistory_ts.census.years import list_years, one_year
from lifehistory_ts.exceptions import CensusError, LifeHistoryWarning


def estimate_demographic_variance(
    records: ArrayLike, *, time: str, offspring: str, survived: str
) -> pd.Series:
    """The variance among females in their contribution to next year's population.

    A female contributes her surviving daughters, plus 1 if she survives herself. The variance of
    that within each year is pooled over the years by its degrees of freedom, so that differences
    between years, which are environmental, stay out. It is `dem_variance` for `ThetaLogistic` on
    counts of females or pairs.

    Parameters
    ----------
    records : DataFrame
        A table with a row for each female and year, those that did not breed included.
    time : str
        The name of the year column.
    offspring : str
        The name of the column that counts her daughters that are alive at the next census.
    survived : str
        The name of the column that says whether she is alive then: 1 or 0, True or False.

    Returns
    -------
    Series
        The ``estimate``, its ``std_err``, and the ``records`` and ``years`` behind it. The standard
        error takes the records as independent, but not as normal.

    See Also
    --------
    demographic_variance : The same quantity, from a projection matrix.

    Examples
    --------
    >>> import pandas as pd
    >>> import lifehistory_ts as lh
    >>> females = pd.DataFrame(
    ...     {
    ...         "year": [2001, 2001, 2001, 2002, 2002, 2002],
    ...         "daughters": [0, 1, 2, 0, 0, 1],
    ...         "alive": [1, 1, 1, 0, 1, 1],
    ...     }
    ... )
    >>> found = lh.estimate_demographic_variance(
    ...     females, time="year", offspring="daughters", survived="alive"
    ... )
    >>> print(found["estimate"])
    1.0
    """
    years, contributions = _checked(records, time, offspring, survived)
    labels, group, sizes = np.unique(years, return_inverse=True, return_counts=True)
    if (sizes == 1).all():
        raise CensusError(
            f"No year in {time!r} has two females, so there is no variance within a year. Give a "
            "row for each female and year."
        )
    if (sizes == 1).any():
        warnings.warn(
            f"There is only one female in {list_years(labels[sizes == 1])}, which shows no "
            "variance. The estimate is from the other years.",
            LifeHistoryWarning,
            stacklevel=2,
        )
    deviations = contributions - (np.bincount(group, contributions) / sizes)[group]
    n = sizes[sizes > 1].astype(float)
    freedom = np.sum(n - 1)
    variance = np.sum(deviations**2) / freedom
    # The fourth cumulant, from what the deviations' fourth powers exceed a normal sample's by.
    excess = np.sum(deviations**4) - 3 * variance**2 * np.sum((n - 1) ** 2 / n)
    cumulant = max(excess / np.sum((n - 1) * (n**2 - 3 * n + 3) / n**2), -2 * variance**2)
    std_err = np.sqrt(cumulant * np.sum((n - 1) ** 2 / n) + 2 * variance**2 * freedom) / freedom
    figures = {"estimate": variance, "std_err": std_err, "records": n.sum(), "years": len(n)}
    return pd.Series(figures, name="dem_variance")


def _checked(
    records: Any, time: str, offspring: str, survived: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each record's year and contribution."""
    table = from_columns(records)
    if not isinstance(table, pd.DataFrame):
        raise CensusError("records must be a table with a row for each female and year.")
    if time in table.index.names and time not in table:
        table = table.reset_index(time)
    for argument, name in {"time": time, "offspring": offspring, "survived": survived}.items():
        if not isinstance(name, str) or list(table).count(name) != 1:
            raise CensusError(
                f"{argument} must name one of the columns {list(table)}, not {name!r}."
            )
    if len({time, offspring, survived}) < 3:
        raise CensusError("time, offspring and survived must name three different columns.")
    codes, labels = pd.factorize(table[time])
    if (codes < 0).any():
        raise CensusError(f"Row {np.argmax(codes < 0) + 1} has no {time!r}. Fill the year in.")
    years = np.array([one_year(time, label) for label in labels], dtype=int)[codes]
    daughters, alive = as_floats(table[[offspring, survived]], years).T
    faults = [
        (offspring, np.isnan(daughters), "is missing", "Give 0 for none, or remove the record."),
        (survived, np.isnan(alive), "is missing", "Remove records whose fate is unknown."),
        (offspring, daughters < 0, "is negative", "It is her number of surviving daughters."),
        (
            offspring,
            daughters % 1 > 0,
            "is not whole",
            "Halving all young understates the variance: count the daughters.",
        ),
        (survived, ~np.isin(alive, (0, 1)), "is neither 0 nor 1", "It says whether she survived."),
    ]
    for name, wrong, fault, remedy in faults:
        if wrong.any():
            where = f"{list_years(np.unique(years[wrong]))} (first in row {np.argmax(wrong) + 1})"
            raise CensusError(f"{name!r} {fault} in {where}. {remedy}")
    return years, daughters + alive
