"""These functions describe the fluctuations of a census or of simulated runs, and pool generations.

Internally, counts are an array of (years, series) with NaN in gaps. Their `labels` are the names of
the columns, or None if the caller gave a single series and so gets a Series back.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike, TimeLike
from lifehistory_ts.census.counts import split_years
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.tables import as_floats, as_frame, as_pandas, on_years
from lifehistory_ts.census.year_columns import is_named_like_years
from lifehistory_ts.census.years import (
    as_years,
    list_years,
    looks_undated,
    refuse_years_across,
    year_index,
)
from lifehistory_ts.exceptions import CensusError, SimulationWarning
from lifehistory_ts.generators.details import lost_runs
from lifehistory_ts.warning_control import warn


@documented
def fluctuation_stats(
    counts: ArrayLike, *, time: TimeLike | None = None
) -> pd.Series | pd.DataFrame:
    """Return the size of a population and of its fluctuations (Wilmers et al. 2007, appendix).

    Parameters
    ----------
    counts : array_like
        A Series by year, a DataFrame with a series in each column, or whatever `simulate`
        returned. The classes of a simulated run are added up.
    time : array_like or str, optional
        The year of each row, or the name of their column.

    Returns
    -------
    Series or DataFrame
        ``mean``; ``cv``, the standard deviation (divisor n - 1) over the mean; and ``phi``, the
        mean squared change between successive years over the mean squared count (eq. A1). Fast
        and slow swings of one size have the same ``cv``, but the fast ones a larger ``phi``. No
        change spans a gap. Several series give a row each.

    References
    ----------
    $wilmers2007

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> lh.fluctuation_stats(lh.datasets.load_lynx()).round(2).to_dict()
    {'mean': 1538.02, 'cv': 1.03, 'phi': 0.29}
    """
    counts = as_pandas(counts)
    values, labels = _on_all_years(counts, time)
    # A generator of several classes labels its columns (run, class). Each run is then its total.
    if labels is not None and labels.names[-1] == "class":
        values, labels = _add_up_classes(values, labels)

    # `simulate` leaves its numbers of lost runs in attrs. A selection of runs inherits the numbers
    # of them all, so attrs only marks a simulation, and each fate is read from the last year.
    is_simulated = "overflowed" in getattr(counts, "attrs", {})
    last_year = values[-1, :, None]  # (runs, one class)
    # In real counts a last 0 or NaN is no such fate, so both flags are kept only for a simulation.
    ends_at_zero, ends_not_finite = lost_runs(last_year, zero_is_extinction=True)
    extinct = ends_at_zero & is_simulated
    overflowed = ends_not_finite & is_simulated

    # The table has a row for each series. A run that overflowed is blanked whole.
    # Its columns are mean = mean(N), cv = sd(N) / mean(N) and phi, with NaN where undefined.
    table = describe_fluctuations(np.where(overflowed, np.nan, values), labels)
    undefined_count = int(table.isna().any(axis=1).sum())
    if extinct.any() or overflowed.any():
        warn(
            f"Of {len(table):,} runs, {extinct.sum():,} died out (their zeros count here) and "
            f"{overflowed.sum():,} overflowed (their statistics are NaN).",
            SimulationWarning,
        )
    elif undefined_count:
        warn(
            f"{undefined_count:,} of {len(table):,} series are all zero or have no two successive "
            "counts, so some of their statistics are NaN."
        )
    if labels is None:
        return table.iloc[0].rename(getattr(counts, "name", None))
    return table


def describe_fluctuations(values: np.ndarray, labels: pd.Index | None = None) -> pd.DataFrame:
    """Return the mean, cv and phi of each column of (years, series), as a row for each series.

    For counts N(t), cv = sd(N) / mean(N), and phi = mean((N(t) - N(t-1))^2) / mean(N^2). Years that
    are NaN are passed over. `labels` is the index of the result.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        # Each series is divided by its largest count, so that no square overflows.
        unit = np.fmax.reduce(values, axis=0, initial=np.finfo(float).tiny)
        scaled = values / unit
        mean = _column_means(scaled)
        variance = _column_means((scaled - mean) ** 2, ddof=1)
        mean_squared_change = _column_means(np.diff(scaled, axis=0) ** 2)
        columns = {
            "mean": mean * unit,
            "cv": np.sqrt(variance) / mean,
            "phi": mean_squared_change / _column_means(scaled**2),
        }
    return pd.DataFrame(columns, index=labels)


def _column_means(values: np.ndarray, ddof: int = 0) -> np.ndarray:
    """Return each column's sum over n - `ddof`, for its n values that are not NaN."""
    n = (~np.isnan(values)).sum(axis=0)
    return np.nansum(values, axis=0) / np.maximum(n - ddof, 0)


@documented
def pool_generations(
    counts: ArrayLike, generations: int, *, how: str = "sum", time: TimeLike | None = None
) -> pd.Series | pd.DataFrame:
    """Combine successive generations into one count, as a yearly survey does (Holyoak 1994).

    Parameters
    ----------
    counts : array_like
        A Series by generation, or a DataFrame with a series in each column.
    generations : int
        How many to combine, starting with the first row.
    how : {"sum", "mean"}, default "sum"
        ``"sum"`` or ``"mean"``. The lag tests give the same answer for both.
    time : array_like or str, optional
        The generation of each row, or the name of their column.

    Returns
    -------
    Series or DataFrame
        Numbered from 0. A block with a missing generation is NaN. Generations at the end that do
        not fill a block are left out, with a warning.

    References
    ----------
    $holyoak1994

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> lh.pool_generations([10, 12, 9, 14, 11, 13], 2).tolist()
    [22.0, 23.0, 24.0]
    """
    size = arguments.whole_number("generations", generations)
    arguments.one_of("how", how, ("sum", "mean"))
    counts = as_pandas(counts)
    values, labels = _on_all_years(counts, time, allow_negative=True)
    blocks, left_over = divmod(len(values), size)
    if not blocks:
        raise CensusError(f"There are only {len(values)} generations; pool fewer than {size}.")
    if left_over:
        warn(
            f"The last {left_over} of {len(values)} generations do not fill a block of {size}, "
            "and are left out."
        )
    by_block = values[: blocks * size].reshape(blocks, size, -1)  # (blocks, generations, series)
    pooled = by_block.sum(axis=1)
    if how == "mean":
        pooled = pooled / size
    result = pd.DataFrame(pooled, index=year_index(range(blocks)), columns=labels)
    if labels is None:
        result = result[0].rename(getattr(counts, "name", None))
    result.attrs.update(getattr(counts, "attrs", {}))  # so that a simulation is still marked as one
    return result


def _on_all_years(
    counts: ArrayLike, time: TimeLike | None, *, allow_negative: bool = False
) -> tuple[np.ndarray, pd.Index | None]:
    """Return the counts as (years, series), with NaN for years not given, and the columns' labels.

    The labels are None for a single series. The checks are looser than those of a census, since
    simulated runs may be all zero or enormous, and a MultiIndex of columns stays one.
    """
    # 1. Make a table, and take the years from its index or from `time`.
    if isinstance(counts, pd.DataFrame):
        frame = counts
    else:
        frame = as_frame(counts, what="the counts", stem="count")
    columns_given = frame.shape[1]
    if time is None:
        # This refuses a table whose years are its column headings.
        refuse_years_across(frame)
        years = as_years(frame.index)
    else:
        frame, years = split_years(frame, time)
    if frame.empty:
        raise CensusError("There are no counts. Pass a series with one row a year.")

    # 2. Look for signs that those are not the real years.
    is_table = isinstance(counts, pd.DataFrame)
    if is_table:
        for name in frame.columns:
            if is_named_like_years(name):
                raise CensusError(f"The column {name!r} looks like the years. Pass time={name!r}.")
    # An index looks undated if it has no name and may be mere row numbers.
    if time is None and isinstance(counts, pd.Series | pd.DataFrame) and looks_undated(frame.index):
        warn(
            "No years were given, so the row labels were taken as years and a gap may go unseen. "
            "Index the counts by year, in an index with a name, or give the years in time=."
        )

    # 3. Check the values, and spread them over every year from the first to the last.
    values = _checked_floats(frame, years, allow_negative=allow_negative)
    every_year = np.arange(years.min(), years.max() + 1)
    values_by_year = on_years(values, years, every_year)
    # A DataFrame of one column stays a table, but a year column with one of counts is a series.
    is_single_series = frame.shape[1] == 1 and (not is_table or columns_given > 1)
    if is_single_series:
        return values_by_year, None
    return values_by_year, frame.columns


def _checked_floats(frame: pd.DataFrame, years: np.ndarray, *, allow_negative: bool) -> np.ndarray:
    """Return a table's values as floats, and refuse a bad value by its column and year."""
    values = frame.to_numpy()
    # `as_floats` converts other types, and refuses text and infinities by column and year. It is
    # slow for thousands of runs, so a table of floats without infinities skips it.
    if values.dtype != float or np.isinf(values).any():
        values = as_floats(frame, years)
    if allow_negative:
        return values
    is_negative = values < 0
    if is_negative.any():
        column = int(np.argmax(is_negative.any(axis=0)))
        raise CensusError(
            f"{frame.columns.tolist()[column]!r} is negative in "
            f"{list_years(years[is_negative[:, column]])}. Pass counts, not deviations or "
            "logarithms."
        )
    return values


def _add_up_classes(values: np.ndarray, labels: pd.Index) -> tuple[np.ndarray, pd.Index | None]:
    """Return each run's total over the classes, which are the last level of `labels`.

    The totals are (years, runs), and come with the runs' labels, or with None for a single run.
    """
    if labels.nlevels == 1:
        return values.sum(axis=1, keepdims=True), None
    run_of_column, runs = labels.droplevel(-1).factorize()
    totals = np.zeros((len(runs), len(values)))
    np.add.at(totals, run_of_column, values.T)
    return totals.T, runs.set_names(labels.names[:-1])
