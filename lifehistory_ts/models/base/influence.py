"""The count, or the site, that a finding depends on most: case deletion in a plain regression.

Between consecutive counts of a series, g years apart, the logarithms y follow

    y(t + g) - y(t) = g (a + b y(t)) + covariates' effects + noise of variance g s^2,

with an `a` for each series. The t statistic of b is Dickey and Fuller's. It only picks the case;
the model's own test then says what is left without it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifehistory_ts.census.counts import floored_logs


class InfluentialCount(NamedTuple):
    row: int
    column: int
    distance: float  # from the regression without it, in standard deviations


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


class Influence:
    """`counts` is (years, series), with NaN where not counted, and `covariates` (years, any)."""

    def __init__(self, counts: np.ndarray, covariates: np.ndarray, *, regulated: bool) -> None:
        self._columns, self._rows = np.nonzero(~np.isnan(counts.T))
        logs = floored_logs(counts)[self._rows, self._columns]
        logs -= (np.bincount(self._columns, logs) / np.bincount(self._columns))[self._columns]
        # A step of 0 years stands before each series and after the last, and counts for nothing.
        same = np.r_[False, np.diff(self._columns) == 0, False]
        years, change = (same * np.r_[0, np.diff(each), 0] for each in (self._rows, logs))
        start = np.r_[0, logs]
        if covariates.size:
            drivers = np.nan_to_num(covariates - np.nanmean(covariates, axis=0))
            drivers = same[:, None] * drivers[np.r_[self._rows, 0]]
            effects = np.linalg.lstsq(np.c_[years, years * start, drivers], change, rcond=None)[0]
            change = change - drivers @ effects[2:]
        self._steps = _Steps(years, start, change)
        self._moments = self._steps.moments()
        self._by_series = np.array([np.bincount(self._columns, m[:-1]) for m in self._moments])
        self._others = _centred(self._by_series).sum(axis=1)[:, None] - _centred(self._by_series)
        self._sign = 1 if regulated else -1  # towards the opposite verdict

    def of_series(self) -> int:
        return int(np.argmax(self._sign * _regression(self._others)[2]))

    def of_count(self) -> InfluentialCount:
        """Leaving a count out joins the steps into it and out of it."""
        into, out = (_Steps(*(v[at] for v in self._steps)) for at in (slice(-1), slice(1, None)))
        inside = (into.years > 0) & (out.years > 0)
        joined = _Steps(inside * (into.years + out.years), into.start, into.change + out.change)
        left = self._by_series[:, self._columns] + joined.moments()
        left -= self._moments[:, :-1] + self._moments[:, 1:]
        slope, sd, statistic = _regression(self._others[:, self._columns] + _centred(left))
        i = int(np.argmax(self._sign * statistic))

        # An additive outlier: an error e adds e to one residual, and -(1 + b g) e to the next.
        years, start, change = (values[i : i + 2] for values in self._steps)
        level = (left[4, i] - slope[i] * left[2, i]) / max(left[1, i], 1)
        residuals = change - years * (level + slope[i] * start)
        # The first count has no step into it, so it is judged by the step out of it alone.
        shape = np.array([1, -1 - slope[i] * years[1] * inside[i]]) * (years > 0)
        weights = shape / np.maximum(years, 1)
        with np.errstate(all="ignore"):
            distance = abs(weights @ residuals) / np.sqrt(weights @ shape) / sd[i]
        return InfluentialCount(int(self._rows[i]), int(self._columns[i]), float(distance))
