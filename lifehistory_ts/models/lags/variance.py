"""The variance within a series against its length (Lande et al. 2002, eq. 6b)."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.intervals import percentile_interval

_LONGEST = 200
_MOST_RUNS, _FEWEST_RUNS, _MOST_VALUES = 999, 39, 1_000_000


def by_length(
    counts: np.ndarray, process: ARGenerator, error_variance: float, seed: int
) -> pd.DataFrame:
    """`counts` has a value or NaN for every year. The band is that of 95% of the runs."""
    values, rng = np.log(counts) if process.log else counts, stream(seed, "variance by length")
    reps = int(np.clip(_MOST_VALUES // len(values), _FEWEST_RUNS, _MOST_RUNS))
    process = dataclasses.replace(process, log=False, mean=0.0)
    runs = process.simulate(len(values), reps=reps, rng=rng).to_numpy()
    runs = runs + np.sqrt(error_variance) * rng.standard_normal(runs.shape)
    lengths = np.arange(2, min(len(values), _LONGEST) + 1)
    found = _mean_variances(np.column_stack([values, runs]), lengths)
    expected = found[:, 1:].mean(axis=1)
    if process.is_stationary:
        error = error_variance * (1 - 1 / lengths)
        expected = process.expected_variance(lengths).to_numpy() + error
    lower, upper = np.transpose([percentile_interval(row, 0.05)[:2] for row in found[:, 1:]])
    columns = {"observed": found[:, 0], "expected": expected, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, pd.Index(lengths, name="length"))


def _mean_variances(series: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """For each length and column, the mean variance of all windows, with the first column's gaps.

    A window's variance is the sum of its pairs' squared differences over its length squared. A
    pair with a missing count takes the mean of the others that are as many years apart.
    """
    total, years = np.zeros((len(lengths), series.shape[1])), len(series)
    for lag in range(1, lengths[-1]):
        squares = (series[lag:] - series[:-lag]) ** 2
        first, length = np.flatnonzero(~np.isnan(squares[:, 0])), lengths[lengths > lag, None]
        windows = np.minimum(first, years - length) - np.maximum(first + lag - length, -1)
        with np.errstate(invalid="ignore"):
            means = windows.astype(float) @ squares[first] / windows.sum(axis=1, keepdims=True)
        total[lengths > lag] += (length - lag) * means
    return total / lengths[:, None] ** 2
