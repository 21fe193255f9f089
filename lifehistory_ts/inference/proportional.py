"""A null for counts that hold zeros: a decline in proportion, fitted without logarithms."""

from __future__ import annotations

import numpy as np

_LEAST = 1e-12  # of the largest count


def has_fallen(counts: np.ndarray) -> bool:
    """Whether the later half of (years, series) `counts` is under half the earlier one.

    Only then is this null like the data: fitted to steady counts, it would plunge all the same.
    """
    totals = counts.sum(axis=1)
    earlier, later = np.array_split(totals[~np.isnan(totals)], 2)
    return bool(later.mean() < earlier.mean() / 2)


def proportional_runs(counts: np.ndarray, order: int, normal: np.ndarray) -> np.ndarray:
    """Runs shaped like `normal`, (years, reps, series), from the first of (years, series) `counts`.

    Each year is a linear function of the `order` before it, with no intercept, times a lognormal
    factor. The large counts decide the fit, as they decide a statistic on the count scale, while
    logarithms would be decided by the stand-ins for the zeros.
    """
    years, seen = np.arange(len(counts)), ~np.isnan(counts).any(axis=1)
    # Straight lines bridge the gaps, to start the runs and to complete the lags of counted years.
    filled = np.column_stack([np.interp(years, years[seen], each[seen]) for each in counts.T])
    rows = years[order:][seen[order:]]
    earlier = np.hstack([filled[rows - lag] for lag in range(order, 0, -1)])
    coefs = np.linalg.lstsq(earlier, filled[rows], rcond=None)[0]
    fitted = earlier @ coefs
    misses, sizes = filled[rows] - fitted, np.linalg.norm(fitted, axis=0) + _LEAST * filled.max()
    root = np.linalg.qr(misses / sizes, mode="r")
    runs = np.exp(normal @ root)
    runs[:order] = filled[:order, None]
    for year in years[order:]:
        expected = np.hstack(list(runs[year - order : year])) @ coefs
        runs[year] *= np.maximum(expected, _LEAST * filled.max())
    return runs
