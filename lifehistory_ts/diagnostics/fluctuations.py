"""Descriptions of a census or of simulated runs: their fluctuations, and pooled generations."""

from __future__ import annotations

import warnings
from typing import Any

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
from lifehistory_ts.exceptions import CensusError, LifeHistoryWarning, SimulationWarning
from lifehistory_ts.generators.details import lost_runs


@documented
def fluctuation_stats(
    counts: ArrayLike, *, time: TimeLike | None = None
) -> pd.Series | pd.DataFrame:
    """The size of a population and of its fluctuations (Wilmers et al. 2007, appendix).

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
    if labels is not None and labels.names[-1] == "class":
        values, labels = _add_up_classes(values, labels)
    # attrs only marks a simulation: a selection of runs inherits the counts of them all.
    simulated = "overflowed" in getattr(counts, "attrs", {})
    extinct, overflowed = (lost & simulated for lost in lost_runs(values[-1, :, None], True))
    table = describe_fluctuations(np.where(overflowed, np.nan, values), labels)
    undefined = int(table.isna().any(axis=1).sum())
    if extinct.any() or overflowed.any():
        warnings.warn(
            f"Of {len(table):,} runs, {extinct.sum():,} died out (their zeros count here) and "
            f"{overflowed.sum():,} overflowed (their statistics are NaN).",
            SimulationWarning,
            stacklevel=2,
        )
    elif undefined:
        warnings.warn(
            f"{undefined:,} of {len(table):,} series are all zero or have no two successive "
            "counts, so some of their statistics are NaN.",
            LifeHistoryWarning,
            stacklevel=2,
        )
    return table if labels is not None else table.iloc[0].rename(getattr(counts, "name", None))


def describe_fluctuations(values: np.ndarray, labels: pd.Index | None = None) -> pd.DataFrame:
    """The mean, cv and phi of each column of (years, series)."""

    def mean(cells: np.ndarray, lost: int = 0) -> np.ndarray:
        return np.nansum(cells, axis=0) / np.maximum((~np.isnan(cells)).sum(axis=0) - lost, 0)

    with np.errstate(invalid="ignore", divide="ignore"):
        unit = np.fmax.reduce(values, axis=0, initial=np.finfo(float).tiny)
        scaled = values / unit  # so that no square overflows
        average = mean(scaled)
        columns = {
            "mean": average * unit,
            "cv": np.sqrt(mean((scaled - average) ** 2, lost=1)) / average,
            "phi": mean(np.diff(scaled, axis=0) ** 2) / mean(scaled**2),
        }
    return pd.DataFrame(columns, index=labels)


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
        warnings.warn(
            f"The last {left_over} of {len(values)} generations do not fill a block of {size}, "
            "and are left out.",
            LifeHistoryWarning,
            stacklevel=2,
        )
    pooled = values[: blocks * size].reshape(blocks, size, -1).sum(axis=1)
    table = pd.DataFrame(pooled / (size if how == "mean" else 1), year_index(range(blocks)), labels)
    result = table if labels is not None else table[0].rename(getattr(counts, "name", None))
    result.attrs.update(getattr(counts, "attrs", {}))
    return result


def _on_all_years(
    counts: Any, time: Any, *, allow_negative: bool = False
) -> tuple[np.ndarray, pd.Index | None]:
    """The counts with a row for every year, and the columns' labels; None for a single series.

    Unlike a census, runs may be empty or enormous, and their columns keep their levels.
    """
    is_table = isinstance(counts, pd.DataFrame)
    frame = counts if is_table else as_frame(counts, what="the counts", stem="count")
    if time is None:
        refuse_years_across(frame)
    frame, years = (frame, as_years(frame.index)) if time is None else split_years(frame, time)
    if frame.empty:
        raise CensusError("There are no counts. Pass a series with one row a year.")
    for name in frame.columns if is_table else ():
        if is_named_like_years(name):
            raise CensusError(f"The column {name!r} looks like the years. Pass time={name!r}.")
    if time is None and isinstance(counts, pd.Series | pd.DataFrame) and looks_undated(frame.index):
        warnings.warn(
            "No years were given, so the row labels were taken as years and a gap may go unseen. "
            "Index the counts by year, in an index with a name, or give the years in time=.",
            LifeHistoryWarning,
            stacklevel=3,
        )
    # Cell by cell only when something needs naming: thousands of runs are common here.
    values = frame.to_numpy()
    if values.dtype != float or np.isinf(values).any():
        values = as_floats(frame, years)
    if not allow_negative and (negative := values < 0).any():
        column = int(np.argmax(negative.any(axis=0)))
        raise CensusError(
            f"{frame.columns.tolist()[column]!r} is negative in "
            f"{list_years(years[negative[:, column]])}. Pass counts, not deviations or logarithms."
        )
    single = frame.shape[1] == 1 and (not is_table or counts.shape[1] > 1)
    every_year = np.arange(years.min(), years.max() + 1)
    return on_years(values, years, every_year), None if single else frame.columns


def _add_up_classes(values: np.ndarray, labels: pd.Index) -> tuple[np.ndarray, pd.Index | None]:
    if labels.nlevels == 1:
        return values.sum(axis=1, keepdims=True), None
    codes, runs = labels.droplevel(-1).factorize()
    totals = np.zeros((len(runs), len(values)))
    np.add.at(totals, codes, values.T)
    return totals.T, runs.set_names(labels.names[:-1])
