"""Case deletion in plain regressions: what is left of regulation without each count, or site.

Each statistic is Dickey and Fuller's t, which is far below 0 under regulation. It only picks the
case; the model's own test then says what is left without it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifehistory_ts.census.regressors import lagged

_AT_ONCE = 1_000_000  # values in the cross-products of one batch


def most_influential(statistics: np.ndarray, *, regulated: bool) -> int:
    """Return the case whose removal moves the statistic furthest towards the opposite verdict."""
    if regulated:
        return int(np.nanargmax(statistics))
    return int(np.nanargmin(statistics))


def without_windows(
    values: np.ndarray, covariates: np.ndarray, rows: np.ndarray, lags: int, before: int
) -> np.ndarray:
    """By year, the t of the sum of `lags` coefficients less 1, as least squares fits `rows`.

    A count takes its own row with it, and those of the `before` years after it.
    """
    past = lagged(values, rows, lags)
    columns = np.c_[covariates[rows], np.diff(past), past[:, 0], values[rows] - past[:, 0]]
    columns = np.c_[np.ones(len(rows)), (columns - columns.mean(axis=0)) / columns.std(axis=0)]
    padded, width = np.zeros((len(values) + before, columns.shape[1])), columns.shape[1]
    padded[rows] = columns
    lost = np.lib.stride_tricks.sliding_window_view(padded, before + 1, axis=0)
    statistics = []
    for part in np.array_split(lost, 1 + len(lost) * width * (width + before) // _AT_ONCE):
        left = columns.T @ columns - part @ part.transpose(0, 2, 1)
        # With the last year's size and the change last, t is a ratio of two Cholesky entries.
        root = np.linalg.cholesky(left + 1e-9 * len(rows) * np.eye(width))
        freedom = np.maximum(left[:, 0, 0] - width + 1, 0)
        statistics.append(root[:, -1, -2] / root[:, -1, -1] * np.sqrt(freedom))
    return np.concatenate(statistics)


class _Steps(NamedTuple):
    """From each count to the next of its series, with the series one after another."""

    years: np.ndarray
    start: np.ndarray
    change: np.ndarray

    def moments(self) -> np.ndarray:
        """Each step's terms in the sums of 1, g, g y, g y^2, d, d y and d^2 / g, as (7, steps)."""
        g, y, d = self
        terms = [np.ones(len(g)), g, g * y, g * y**2, d, d * y, d**2 / np.maximum(g, 1)]
        return np.array(terms) * (g > 0)


def _centred(moments: np.ndarray) -> np.ndarray:
    """A series' degrees of freedom, and its sums of squares and products less its own `a`."""
    count, g, gy, gyy, d, dy, dd = moments
    g = np.maximum(g, 1)
    return np.array([np.maximum(count - 1, 0), gyy - gy**2 / g, dy - gy * d / g, dd - d**2 / g])


def _regression(centred: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """b, s and the t statistic, which is 0 where nothing is left to estimate it from."""
    freedom, squares, products, total = centred
    with np.errstate(all="ignore"):
        slope = products / squares
        sd = np.sqrt((total - slope * products) / (freedom - 1))
        return slope, sd, np.nan_to_num(slope * np.sqrt(squares) / sd, posinf=0, neginf=0)


class BridgedRegression:
    """For the models that carry a population across gaps. Between counts g years apart,

        y(t + g) - y(t) = g (a + b y(t)) + covariates' effects + noise of variance g s^2,

    with an `a` for each series. `values` is (years, series), with NaN where not counted.
    """

    def __init__(self, values: np.ndarray, covariates: np.ndarray) -> None:
        self._shape = values.shape
        self._columns, self._rows = columns, rows = np.nonzero(~np.isnan(values.T))
        y = (values - np.nanmean(values, axis=0))[rows, columns]
        # A step of 0 years stands before each series and after the last, and counts for nothing.
        same = np.r_[False, np.diff(columns) == 0, False]
        years, change = (same * np.r_[0, np.diff(each), 0] for each in (rows, y))
        start = np.r_[0, y]
        if covariates.size:
            drivers = np.nan_to_num(covariates - np.nanmean(covariates, axis=0))
            drivers = same[:, None] * drivers[np.r_[rows, 0]]
            effects = np.linalg.lstsq(np.c_[years, years * start, drivers], change, rcond=None)[0]
            change = change - drivers @ effects[2:]
        self._steps = _Steps(years, start, change)
        moments = self._steps.moments()
        by_series = np.array([np.bincount(columns, each[:-1]) for each in moments])
        self._others = _centred(by_series).sum(axis=1)[:, None] - _centred(by_series)
        # Leaving a count out joins the steps into it and out of it.
        inside = (years[:-1] > 0) & (years[1:] > 0)
        joined = _Steps(inside * (years[:-1] + years[1:]), start[:-1], change[:-1] + change[1:])
        self._left = by_series[:, columns] + joined.moments() - moments[:, :-1] - moments[:, 1:]
        self._slope, self._sd, self._t = _regression(
            self._others[:, columns] + _centred(self._left)
        )

    def without_series(self) -> np.ndarray:
        return _regression(self._others)[2]

    def without_counts(self) -> np.ndarray:
        """The t of b without each count, in the shape of the values."""
        statistics = np.full(self._shape, np.nan)
        statistics[self._rows, self._columns] = self._t
        return statistics

    def distance(self, row: int, column: int) -> float:
        """That of a count from the regression without it, in standard deviations.

        As an additive outlier, an error e adds e to one residual and -(1 + b g) e to the next.
        """
        i = np.flatnonzero((self._rows == row) & (self._columns == column))[0]
        years, start, change = (values[i : i + 2] for values in self._steps)
        slope, (_, g, gy, _, d, _, _) = self._slope[i], self._left[:, i]
        residuals = change - years * ((d - slope * gy) / max(g, 1) + slope * start)
        # The first count has no step into it, so it is judged by the step out of it alone.
        shape = np.array([1, -1 - slope * years[1] * years.all()]) * (years > 0)
        weights = shape / np.maximum(years, 1)
        with np.errstate(all="ignore"):
            return float(abs(weights @ residuals) / np.sqrt(weights @ shape) / self._sd[i])
