"""Pool repeated visits within a year into one count with a known error."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.error import log_error_variance
from lifehistory_ts.census.tables import as_floats, as_frame, from_columns
from lifehistory_ts.census.years import list_years, one_year, year_index
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.warning_control import warn

# A model takes the pooled variance as known. With this many repeats the 5% test kept its size in
# simulation, and with 10 it found regulation in about a tenth of random walks.
_FEW_REPEATS = 30
_LONGEST_SEASON = 6  # months between the first and the last visit of a year
_DAYS_PER_MONTH = 31


def pool_visits(visits: Any, *, time: str, count: str) -> pd.DataFrame:
    """Turn repeated counts of one population into a yearly count and its census error.

    The variance between the visits of a year is pooled over all years, on logarithms. A year's
    own few visits say too little: errors taken from them give many false findings of regulation.
    An error that all of a year's visits share, such as a late spring, cannot be seen.

    Parameters
    ----------
    visits : DataFrame
        One row for each visit. A row without a count is a visit that did not take place.
    time : str
        The column, or the index, with each visit's year or date. Dates are grouped by calendar
        year, so give a season that spans the new year one number.
    count : str
        The column of counts. They must be above 0.

    Returns
    -------
    DataFrame
        By year, the mean ``count`` of so many ``visits``, and its error in two forms: ``obs_cv``,
        and ``obs_variance`` on logarithms. Give a model the one that it takes.

    Notes
    -----
    With s² the pooled variance of the log counts within years, a year of n visits has
    a squared ``obs_cv`` of (exp(s²) - 1) / n, and an ``obs_variance`` of about s² / n.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> import lifehistory_ts as lh
    >>> sizes = lh.ARGenerator([0.7], mean=6, sigma2=0.01, log=True).simulate(30, rng=0)
    >>> visits = pd.concat([sizes, sizes]).rename("seen").reset_index()
    >>> visits["seen"] *= np.random.default_rng(0).lognormal(0, 0.2, 60)
    >>> years = lh.pool_visits(visits, time="year", count="seen")
    >>> model = lh.StateSpaceAR(years["count"], obs_variance=years["obs_variance"])
    """
    counts = _counts_by_year(visits, str(time), str(count))
    visits_per_year = counts.groupby(level="year").count()
    # Each visit after a year's first is one degree of freedom of the pooled variance.
    repeats = int((visits_per_year - 1).clip(lower=0).sum())
    if not repeats:
        raise CensusError(
            f"No year has two counts of {count!r}, so there is no variance to pool. Give one row "
            "for each visit, or let StateSpaceAR estimate the error."
        )
    if repeats < _FEW_REPEATS:
        warn(
            f"The error rests on only {repeats} repeated visits, and a model will take it as "
            "known, so its test can find regulation too often. Check a finding with "
            "obs_error_sensitivity() or check_assumptions()."
        )

    logs = np.log(counts)
    deviations = logs - logs.groupby(level="year").transform("mean")
    pooled_variance = (deviations**2).sum() / repeats
    # One lognormal count has a squared CV of exp(s²) - 1. A year without a visit gets NaN.
    cv = np.sqrt(np.expm1(pooled_variance) / visits_per_year.where(visits_per_year > 0))
    return pd.DataFrame(
        {
            "count": counts.groupby(level="year").mean(),
            "visits": visits_per_year,
            "obs_cv": cv,
            "obs_variance": log_error_variance(cv),
        }
    )


def _counts_by_year(visits: Any, time: str, count: str) -> pd.Series:
    """Return each visit's checked count, indexed by its year. `time` and `count` name columns."""
    table = as_frame(from_columns(visits), what="the visits", stem="count")
    if time not in table and time in table.index.names:
        table = table.reset_index(time)
    for argument, name in (("time", time), ("count", count)):
        if name not in table:
            raise CensusError(
                f"{argument}={name!r} names no column; the columns are {list(table.columns)}."
            )
    is_undated = table[time].isna().to_numpy()
    if is_undated.any():
        raise CensusError(
            f"Row {is_undated.argmax() + 1} has no {time!r}. Fill it in, or remove the row."
        )

    # Read each distinct year or date only once.
    label_of_row, labels = pd.factorize(table[time])
    year_of_label = np.array([one_year(time, label) for label in labels], dtype=np.int64)
    years = year_of_label[label_of_row]
    _check_seasons(table[time], years)

    values = as_floats(table[[count]], years)[:, 0]
    if (values <= 0).any():
        raise CensusError(
            f"{count!r} is 0 or less in {list_years(np.unique(years[values <= 0]))}, and visits "
            "are pooled on logarithms. Use NaN for a visit that did not take place. For small "
            'counts, take one visit a year to StateSpaceAR(observation="poisson").'
        )
    return pd.Series(values, year_index(years))


def _check_seasons(labels: pd.Series, years: np.ndarray) -> None:
    """Refuse dates that spread too far within a calendar year to be visits of one season.

    Grouping by calendar year would join the end of one winter to the start of the next, and take
    the real change between them for error. A label that is no date has no month, and passes.
    """
    dates = labels.astype(str).str.extract(r"^\s*\d{4}-(?P<month>\d\d)(?:-(?P<day>\d\d))?")
    dates = dates.astype(float)
    months = dates["month"] + dates["day"].fillna(0) / _DAYS_PER_MONTH
    spread = months.groupby(years).max() - months.groupby(years).min()
    too_wide = spread.index[spread > _LONGEST_SEASON]
    if len(too_wide):
        raise CensusError(
            f"The visits of {list_years(too_wide)} lie over six months apart, so they are "
            "hardly counts of one season. Give time= a column with each season's year, such as "
            "2000 for the winter of 2000/01."
        )
