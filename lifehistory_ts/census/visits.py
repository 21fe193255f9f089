"""Pool repeated visits within a year into one count with a known error."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from lifehistory_ts.census.alignment import list_sites
from lifehistory_ts.census.error import log_error_variance
from lifehistory_ts.census.reading.names import is_identifier, is_observer, is_place, is_taxon
from lifehistory_ts.census.tables import as_floats, as_frame, from_columns
from lifehistory_ts.census.years import list_years, one_year, year_index
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.warning_control import warn

# A model takes the pooled variance as known. With this many repeats the 5% test kept its size in
# simulation, and with 10 it found regulation in about a tenth of random walks.
_FEW_REPEATS = 30
_LONGEST_SEASON = 6  # months between the first and the last visit of a year
_DAYS_PER_MONTH = 31
_CLEAR_DIFFERENCE = 0.001  # the level of the test that groups of visits differ in size
_BACKFITTING_ROUNDS = 20  # one is exact if every group is visited equally often in every year


def pool_visits(visits: Any, *, time: str, count: str) -> pd.DataFrame:
    """Turn repeated counts of one population into a yearly count and its census error.

    The variance between the visits of a year is pooled over all years, on logarithms. A year's
    own few visits say too little: errors taken from them give many false findings of regulation.
    An error that all of a year's visits share, such as a late spring, cannot be seen.

    Parameters
    ----------
    visits : DataFrame
        One row for each visit. A row without a count is a visit that did not take place. All
        must be of one population, so select one site or species first.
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
    # Make a DataFrame of any container, even a dictionary of columns. `what` is for messages, and
    # `stem` names columns that have no name.
    table = as_frame(from_columns(visits), what="the visits", stem="count")
    counts = _counts_by_year(table, str(time), str(count))
    visits_per_year = counts.groupby(level="year").count()  # NaN is not counted, so this may be 0
    # Each visit after a year's first is one degree of freedom of the pooled variance.
    repeats = int((visits_per_year - 1).clip(lower=0).sum())
    if not repeats:
        raise CensusError(
            f"No year has two counts of {count!r}, so there is no variance to pool. Give one row "
            "for each visit, or let StateSpaceAR estimate the error."
        )
    _check_one_population(table, counts, used=(str(time), str(count)))
    if repeats < _FEW_REPEATS:
        warn(
            f"The error rests on only {repeats} repeated visits, and a model will take it as "
            "known, so its test can find regulation too often. Check a finding with "
            "obs_error_sensitivity() or check_assumptions()."
        )

    # The pooled variance s² is the sum of squares within years over its degrees of freedom.
    logs = np.log(counts)
    deviations = logs - logs.groupby(level="year").transform("mean")
    pooled_variance = (deviations**2).sum() / repeats
    # One lognormal count has a squared CV of exp(s²) - 1, and the mean of n has 1 / n of that.
    # `where` turns an n of 0 into NaN, so a year without a visit gets NaN.
    cv = np.sqrt(np.expm1(pooled_variance) / visits_per_year.where(visits_per_year > 0))
    return pd.DataFrame(
        {
            "count": counts.groupby(level="year").mean(),
            "visits": visits_per_year,
            "obs_cv": cv,
            "obs_variance": log_error_variance(cv),  # log(1 + cv²)
        }
    )


def _counts_by_year(table: pd.DataFrame, time: str, count: str) -> pd.Series:
    """Return each visit's checked count, indexed by its year. `time` and `count` name columns."""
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

    # Read each distinct year or date only once. `label_of_row` has each row's position in `labels`.
    # `one_year` gives a label's calendar year, or raises an error that names `time`.
    label_of_row, labels = pd.factorize(table[time])
    year_of_label = np.array([one_year(time, label) for label in labels], dtype=np.int64)
    years = year_of_label[label_of_row]
    _check_seasons(table[time], years)

    # `as_floats` refuses text, naming its year. A missing count becomes NaN, and passes below.
    values = as_floats(table[[count]], years)[:, 0]
    if (values <= 0).any():
        raise CensusError(
            f"{count!r} is 0 or less in {list_years(np.unique(years[values <= 0]))}, and visits "
            "are pooled on logarithms. Use NaN for a visit that did not take place. For small "
            'counts, take one visit a year to StateSpaceAR(observation="poisson").'
        )
    return pd.Series(values, year_index(years))


def _check_one_population(table: pd.DataFrame, counts: pd.Series, *, used: tuple[str, str]) -> None:
    """Refuse or doubt visits that another column, or a level of the index, divides into groups.

    `counts` has the count and the year of each row, and `used` names their columns. A column that
    is named as sites or species is refused if its groups differ in size, and doubted otherwise. Any
    other column is doubted only if they differ.

    To doubt is to give a warning. Groups *differ* if they explain most of the variance of the log
    counts within years.
    """
    # 1. Keep the visits with a count, and number their years from 0. List every column, and every
    # named level of the index, as a way to group them.
    is_counted = counts.notna().to_numpy()
    logs = np.log(counts.to_numpy()[is_counted])
    years, _ = pd.factorize(counts.index[is_counted])
    columns = {name: column.to_numpy() for name, column in table.items()}
    for level, name in enumerate(table.index.names):
        if name is not None:
            columns[str(name)] = table.index.get_level_values(level).to_numpy()

    # 2. Test each grouping. `groups` has each visit's position among the distinct `labels`.
    for name, column in columns.items():
        groups, labels = pd.factorize(column[is_counted].astype(str))
        numbers_the_rows = len(labels) > len(logs) / 2
        if name in used or len(labels) == 1 or numbers_the_rows:
            continue  # the column does not divide the visits into groups
        if is_observer(name):
            continue  # differences between observers are part of the census error
        # These tests know names such as "site" or "ID", "species", and "plot" or "transect".
        names_populations = is_identifier(name) or is_taxon(name) or is_place(name)
        differ = _groups_differ(logs, years, groups)
        values = list_sites(labels.tolist())  # the first few, quoted for a message
        remedy = f"Select the visits of one, or pool each apart with visits.groupby({name!r})."
        if names_populations and differ:
            raise CensusError(
                f"The visits are of several populations: {name!r} holds {values}. The difference "
                f"between them would be taken for census error. {remedy}"
            )
        if names_populations:
            doubt = f"{name!r} holds {values}, whose visits were pooled as those of one population."
        elif differ:
            doubt = (
                f"Most of the variance between visits is a steady difference between the values of "
                f"{name!r}, {values}, and was taken for census error."
            )
        else:
            continue
        warn(f"{doubt} {remedy}")


def _groups_differ(logs: np.ndarray, years: np.ndarray, groups: np.ndarray) -> bool:
    """Return whether groups explain most of the variance within years, and clearly so.

    This is the F test of the groups in a two-way analysis of variance, log count = year + group +
    error. The effects are fitted by backfitting, which subtracts the two kinds of means in turn.
    `years` and `groups` number those of each count from 0.
    """

    def less_means(values: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return each value less the mean of the values that share its entry in `numbers`."""
        means = np.bincount(numbers, weights=values) / np.bincount(numbers)
        return values - means[numbers]

    within_years = less_means(logs, years)
    residuals = within_years
    for _ in range(_BACKFITTING_ROUNDS):
        residuals = less_means(less_means(residuals, groups), years)
    # These are sums of squares: what the groups leave, and what they take from that within years.
    unexplained = residuals @ residuals
    explained = within_years @ within_years - unexplained

    # Numbered from 0, the groups have the highest number as their degrees of freedom. The residuals
    # have one for each count, less one for each year and those of the groups.
    group_df = groups.max()
    residual_df = len(logs) - (years.max() + 1) - group_df
    if residual_df < 1:
        return False  # nothing is left to test against
    if explained <= unexplained:
        return False  # the groups explain at most half
    # Compare the ratio of mean squares with its critical value. It is multiplied out, since
    # `unexplained` may be 0.
    critical_ratio = stats.f.isf(_CLEAR_DIFFERENCE, group_df, residual_df)
    return bool(explained / group_df > critical_ratio * unexplained / residual_df)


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
