"""This module estimates the demographic variance from records of individual females."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.tables import as_floats, from_columns
from lifehistory_ts.census.years import list_years, one_year
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.warning_control import warn


def estimate_demographic_variance(
    records: ArrayLike, *, time: str, offspring: str, survived: str
) -> pd.Series:
    """Estimate the variance among females in their contribution to next year's population.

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
    years, contributions = _years_and_contributions(records, time, offspring, survived)
    distinct_years, year_of_record, females_per_year = np.unique(
        years, return_inverse=True, return_counts=True
    )
    has_one_female = females_per_year == 1
    if has_one_female.all():
        raise CensusError(
            f"No year in {time!r} has two females, so there is no variance within a year. Give a "
            "row for each female and year."
        )
    if has_one_female.any():
        warn(
            f"There is only one female in {list_years(distinct_years[has_one_female])}, which "
            "shows no variance. The estimate is from the other years."
        )
    # A female who is alone in her year has a deviation of 0, and adds nothing to the sums.
    year_means = np.bincount(year_of_record, weights=contributions) / females_per_year
    deviations = contributions - year_means[year_of_record]
    sample_sizes = females_per_year[~has_one_female].astype(float)
    # The variance is the sum of the squared deviations over the sum of each year's n - 1.
    variance, std_err = _pooled_variance(deviations, sample_sizes)
    figures = {
        "estimate": variance,
        "std_err": std_err,
        "records": sample_sizes.sum(),
        "years": len(sample_sizes),
    }
    return pd.Series(figures, name="dem_variance")


def _pooled_variance(deviations: np.ndarray, n: np.ndarray) -> tuple[float, float]:
    """Return the pooled variance within years, and its standard error without assuming normality.

    `deviations` has each record's deviation d from the mean of its year, and `n` has the number of
    records in each year. For independent records with variance s2 and fourth cumulant k4, the sums
    over one year have

        Var(sum of d^2) = k4 (n - 1)^2 / n + 2 s2^2 (n - 1),
        E(sum of d^4) = k4 (n - 1) (n^2 - 3n + 3) / n^2 + 3 s2^2 (n - 1)^2 / n.

    Added up over the years, the second equation estimates k4, and the first then gives the error.
    """
    df = np.sum(n - 1)
    variance = np.sum(deviations**2) / df

    shared_weight = np.sum((n - 1) ** 2 / n)  # appears in both equations
    excess_over_normal = np.sum(deviations**4) - 3 * variance**2 * shared_weight
    fourth_cumulant = excess_over_normal / np.sum((n - 1) * (n**2 - 3 * n + 3) / n**2)
    # No distribution has a fourth cumulant below -2 s2^2.
    fourth_cumulant = max(fourth_cumulant, -2 * variance**2)

    variance_of_sum = fourth_cumulant * shared_weight + 2 * variance**2 * df
    return variance, np.sqrt(variance_of_sum) / df


def _years_and_contributions(
    records: ArrayLike, time: str, offspring: str, survived: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return each record's year, and its contribution: daughters, plus 1 if the mother survived.

    `time`, `offspring` and `survived` name columns of `records`. A value that is missing or
    impossible is refused.
    """
    table = _checked_table(records, time, offspring, survived)
    # Each distinct label is turned into a year once. A missing label has the code -1.
    codes, year_labels = pd.factorize(table[time])
    if (codes < 0).any():
        raise CensusError(f"Row {np.argmax(codes < 0) + 1} has no {time!r}. Fill the year in.")
    years = np.array([one_year(time, label) for label in year_labels], dtype=int)[codes]
    # True and False become 1 and 0, and a missing cell NaN. Text that is no number is refused.
    daughters, alive = as_floats(table[[offspring, survived]], years).T

    def refuse(is_wrong: np.ndarray, problem: str, remedy: str) -> None:
        if is_wrong.any():
            wrong_years = list_years(np.unique(years[is_wrong]))
            first_row = np.argmax(is_wrong) + 1
            raise CensusError(f"{problem} in {wrong_years} (first in row {first_row}). {remedy}")

    refuse(
        np.isnan(daughters), f"{offspring!r} is missing", "Give 0 for none, or remove the record."
    )
    refuse(np.isnan(alive), f"{survived!r} is missing", "Remove records whose fate is unknown.")
    refuse(daughters < 0, f"{offspring!r} is negative", "It is her number of surviving daughters.")
    refuse(
        daughters % 1 > 0,
        f"{offspring!r} is not whole",
        "Halving all young understates the variance: count the daughters.",
    )
    refuse(
        ~np.isin(alive, (0, 1)), f"{survived!r} is neither 0 nor 1", "It says whether she survived."
    )
    return years, daughters + alive


def _checked_table(records: ArrayLike, time: str, offspring: str, survived: str) -> pd.DataFrame:
    """Return the records as a DataFrame in which the three names are three different columns."""
    table = from_columns(records)
    if not isinstance(table, pd.DataFrame):
        raise CensusError("records must be a table with a row for each female and year.")
    if time in table.index.names and time not in table:
        table = table.reset_index(time)
    columns = list(table)
    for argument, name in {"time": time, "offspring": offspring, "survived": survived}.items():
        if not isinstance(name, str) or columns.count(name) != 1:
            raise CensusError(f"{argument} must name one of the columns {columns}, not {name!r}.")
    if len({time, offspring, survived}) < 3:
        raise CensusError("time, offspring and survived must name three different columns.")
    return table
