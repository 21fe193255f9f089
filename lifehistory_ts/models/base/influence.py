"""Case deletion in plain regressions: what is left of regulation without each count, or site.

Each statistic is Dickey and Fuller's t: the slope of a year's change on the size before it, divided
by its standard error. It is far below 0 under regulation. It only picks the case that matters most,
and the model's own test then says what is left without that case.

No regression is fitted twice. Each is summed up in its cross-products, and deleting a case
subtracts that case's terms from them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifehistory_ts.census.regressors import lagged

_AT_ONCE = 1_000_000  # values in the cross-products of one batch
_RIDGE = 1e-9  # for each row, so that a deletion cannot leave singular cross-products


def most_influential(statistics: np.ndarray, *, regulated: bool) -> int:
    """Return the case whose removal moves the statistic furthest towards the opposite verdict."""
    if regulated:
        return int(np.nanargmax(statistics))
    return int(np.nanargmin(statistics))


def without_windows(
    values: np.ndarray, covariates: np.ndarray, rows: np.ndarray, lags: int, before: int
) -> np.ndarray:
    """Return the t statistic without each year's count, for a model that skips gaps.

    The autoregression with `lags` lags is written in the augmented Dickey-Fuller form,

        y(t) - y(t-1) = constant + covariates + earlier changes + b y(t-1) + noise,

    where b is the sum of the lags' coefficients less 1, and t is that of b. `values` holds y for
    every year, and `covariates` has a row for every year. Least squares fits the years in `rows`.
    A deleted count takes its own row with it, and those of the `before` years after it.
    """
    # 1. Lay out the regression, with y(t-1) and then the change as the last two columns.
    past = lagged(values, rows, lags)  # (rows, lags), with y(t-1) first
    last_year = past[:, 0]
    variables = np.column_stack(
        [covariates[rows], np.diff(past), last_year, values[rows] - last_year]
    )
    #    Centring and scaling leave t unchanged, and let one `_RIDGE` suit every column.
    scaled = (variables - variables.mean(axis=0)) / variables.std(axis=0)
    table = np.column_stack([np.ones(len(rows)), scaled])
    width = table.shape[1]

    # 2. Find the rows that each year's count takes with it, as (years, width, before + 1). A year
    #    that is not fitted has a row of zeros, which adds nothing to the cross-products.
    by_year = np.zeros((len(values) + before, width))
    by_year[rows] = table
    deleted = np.lib.stride_tricks.sliding_window_view(by_year, before + 1, axis=0)

    # 3. Subtract their cross-products from those of all rows, for a batch of years at a time.
    #    Each year needs about width^2 values for its products, and width * before for its rows.
    batches = 1 + len(deleted) * width * (width + before) // _AT_ONCE
    statistics = []
    for batch in np.array_split(deleted, batches):
        products = table.T @ table - batch @ batch.transpose(0, 2, 1)
        rows_left = products[:, 0, 0]  # the constant's sum of squares
        # The table's last column is the response, so there are width - 1 regressors.
        freedom = np.maximum(rows_left - width + 1, 0)
        # The last row of the Cholesky factor ends with the part of the change that y(t-1) alone
        # explains, and the root of the residual sum of squares. Their ratio gives t.
        root = np.linalg.cholesky(products + _RIDGE * len(rows) * np.eye(width))
        explained = root[:, -1, -2]
        residual = root[:, -1, -1]
        statistics.append(explained / residual * np.sqrt(freedom))
    return np.concatenate(statistics)


class _Steps(NamedTuple):
    """The steps from each count to the next of its series. A step of 0 years counts for nothing."""

    years: np.ndarray  # g, the length of the step
    start: np.ndarray  # y, the value at its start
    change: np.ndarray  # d, the change over it

    def moments(self) -> np.ndarray:
        """Return each step's terms in the seven sums of the regression, as (7, steps).

        The terms are 1, g, g y, g y^2, d, d y and d^2 / g. They are those of least squares with the
        weights 1 / g.
        """
        g, y, d = self
        terms = [np.ones(len(g)), g, g * y, g * y**2, d, d * y, d**2 / np.maximum(g, 1)]
        return np.array(terms) * (g > 0)


def _centred(moments: np.ndarray) -> np.ndarray:
    """Take a series' own intercept out of its seven sums, so that several series can be added up.

    The four rows are the degrees of freedom, the sum of squares of y, the sum of products of y and
    d, and the sum of squares of d.
    """
    steps, g, gy, gyy, d, dy, dd = moments
    g = np.maximum(g, 1)
    return np.array([np.maximum(steps - 1, 0), gyy - gy**2 / g, dy - gy * d / g, dd - d**2 / g])


class _Regression(NamedTuple):
    slope: np.ndarray  # b
    sd: np.ndarray  # s, the standard deviation of one year's noise
    t: np.ndarray  # 0 where nothing is left to estimate it from


def _regression(centred: np.ndarray) -> _Regression:
    """Solve the regression for each column of sums from `_centred`."""
    freedom, squares, products, total = centred
    with np.errstate(all="ignore"):
        slope = products / squares
        # The slope takes one more degree of freedom.
        sd = np.sqrt((total - slope * products) / (freedom - 1))
        t = slope * np.sqrt(squares) / sd
    return _Regression(slope, sd, np.nan_to_num(t, posinf=0, neginf=0))


def _steps_between_counts(
    values: np.ndarray, covariates: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> _Steps:
    """Return the steps between the counts at `rows` and `columns`, less the covariates' effects.

    The counts are listed series by series. Step i leads into count i, and step i + 1 out of it. So
    there is one step more than there are counts, and those before a series' first count and after
    the very last have 0 years.
    """
    # Each count becomes a deviation from its series' mean. Below, the padding at each end of an
    # array stands for the step into the first count and the step out of the last.
    deviations = (values - np.nanmean(values, axis=0))[rows, columns]
    is_within_series = np.r_[False, np.diff(columns) == 0, False]
    years = is_within_series * np.r_[0, np.diff(rows), 0]
    change = is_within_series * np.r_[0, np.diff(deviations), 0]
    start = np.r_[0, deviations]
    if not covariates.size:
        return _Steps(years, start, change)

    # The effects are estimated once, from all steps, with the covariates of each step's last year.
    centred = np.nan_to_num(covariates - np.nanmean(covariates, axis=0))
    # The last step ends at no count. It borrows row 0, and the mask then sets it to 0.
    drivers = is_within_series[:, None] * centred[np.r_[rows, 0]]
    # The first two columns are those of a and b in `BridgedRegression`, and their coefficients are
    # dropped. One intercept serves all series here, since each has been centred.
    regressors = np.column_stack([years, years * start, drivers])
    effects = np.linalg.lstsq(regressors, change, rcond=None)[0][2:]
    return _Steps(years, start, change - drivers @ effects)


class BridgedRegression:
    """Case deletion for the models that carry a population across gaps.

    Between counts that are g years apart,

        y(t + g) - y(t) = g (a + b y(t)) + covariates' effects + noise of variance g s^2,

    with an `a` for each series, and one b and s for all. `values` holds y as (years, series), with
    NaN where there is no count. `covariates` has a row for each year.
    """

    def __init__(self, values: np.ndarray, covariates: np.ndarray) -> None:
        # 1. List the counts series by series, with the steps into and out of each.
        self._shape = values.shape
        self._columns, self._rows = np.nonzero(~np.isnan(values.T))
        self._steps = _steps_between_counts(values, covariates, self._rows, self._columns)
        moments = self._steps.moments()
        into = slice(None, -1)
        out_of = slice(1, None)

        # 2. Sum the steps of each series, as (7, series), and of all series but each one.
        #    Every real step leads into exactly one count, so `into` takes each of them once.
        by_series = np.array([np.bincount(self._columns, terms[into]) for terms in moments])
        centred = _centred(by_series)
        self._other_series = centred.sum(axis=1)[:, None] - centred

        # 3. Deleting a count removes its two steps. If it had both, one longer step joins them.
        years, start, change = self._steps
        has_both = (years[into] > 0) & (years[out_of] > 0)
        joined = _Steps(
            years=has_both * (years[into] + years[out_of]),
            start=start[into],
            change=change[into] + change[out_of],
        )
        # These are the sums of each count's own series without that count, as (7, counts).
        self._own_series = (
            by_series[:, self._columns] + joined.moments() - moments[:, into] - moments[:, out_of]
        )

        # 4. Solve the regression of all series without each count.
        self._without_count = _regression(
            self._other_series[:, self._columns] + _centred(self._own_series)
        )

    def without_series(self) -> np.ndarray:
        """Return the t of b without each series."""
        return _regression(self._other_series).t

    def without_counts(self) -> np.ndarray:
        """Return the t of b without each count, in the shape of the values."""
        statistics = np.full(self._shape, np.nan)
        statistics[self._rows, self._columns] = self._without_count.t
        return statistics

    def distance(self, row: int, column: int) -> float:
        """Return how far a count lies from the regression without it, in standard deviations.

        The count is treated as an additive outlier. An error e in it adds e to the residual of the
        step into it, and -(1 + b g) e to that of the step out of it. The distance is the weighted
        least-squares estimate of e from those two residuals, divided by its standard error.
        """
        count = np.flatnonzero((self._rows == row) & (self._columns == column))[0]
        both = slice(count, count + 2)  # the step into the count, and the step out of it
        years = self._steps.years[both]
        start = self._steps.start[both]
        change = self._steps.change[both]

        # 1. Find the residuals of the two steps from the regression without this count.
        slope = self._without_count.slope[count]
        _, g, gy, _, d, _, _ = self._own_series[:, count]  # the sums that `_Steps.moments` lists
        # This is the series' own least-squares a. With no step left, all its sums are 0, and so is
        # a.
        intercept = (d - slope * gy) / max(g, 1)
        residuals = change - years * (intercept + slope * start)

        # 2. Find what an error of 1 adds to each. The first count of a series has no step into it,
        #    and is judged by the size of the residual out of it alone.
        pattern = np.array([1.0, -1.0])
        if years.all():
            pattern[1] -= slope * years[1]
        pattern[years == 0] = 0.0

        # 3. Estimate e. The variance of a step's residual is in proportion to its years.
        weights = pattern / np.maximum(years, 1)
        with np.errstate(all="ignore"):
            sd = self._without_count.sd[count]
            return float(abs(weights @ residuals) / np.sqrt(weights @ pattern) / sd)
