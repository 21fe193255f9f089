"""These records pass between the estimators: the data, the restrictions on a fit, and the fits.

A transition is the step from one count to the next. Many series are fitted at once, so an array has
a row for each transition and a column for each series. What is fitted is a `Curve`, which gives the
growth rate at x = ln N as

    r(x) = rate - slope * (exp(theta * (x - pivot)) - 1) / theta.

The paper's parameters follow from it. r1 is the growth rate at N = 1, K is the size at which growth
is 0, and gamma is the rate of return to K.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from lifehistory_ts.generators.theta.kernel import Curve

# These are rows of `FittedCurves.table`.
_CURVE = slice(0, 5)
_RATE_AND_SLOPE = slice(2, 4)
_ENV_VARIANCE = 4
_EFFECTS = slice(5, -1)
DEVIANCE = -1

# Single precision needs the ln N of a batch to range over more than this,
_LEAST_RANGE_IN_SINGLE = 0.01
# and theta * (x - pivot) to stay below this.
_LARGEST_EXPONENT_IN_SINGLE = 20.0


class Constraints(NamedTuple):
    """The quantities that a fit holds at given values.

    Each field is None if the quantity is free. Otherwise it is a number, or an array with a value
    for each series. `gamma` is never held together with `r1` or `log_K`.
    """

    theta: Any = None
    r1: Any = None
    log_K: Any = None
    gamma: Any = None
    env_variance: Any = None
    slope: Any = None  # only ever held at 0, which makes growth independent of size
    # With this standard error, each series' outside estimate of r1 is one more observation.
    r1_se: Any = None

    @property
    def knows_r1(self) -> bool:
        """Whether r1 is given, exactly or as an outside estimate."""
        return self.r1 is not None or self.r1_se is not None

    @property
    def seeks_r1(self) -> bool:
        """Whether r1 is a coordinate of the search. With gamma held, theta all but decides r1."""
        return self.r1_se is not None and self.r1 is None and self.gamma is None

    @property
    def seeks_theta(self) -> bool:
        """Whether theta is a coordinate of the search. A flat curve is the same for any theta."""
        return self.theta is None and self.slope is None

    @property
    def fit_count(self) -> int:
        """The number of fits that are asked for: the length of the arrays, or 1 without any."""
        return max(np.size(value) for value in self)

    def held_theta(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return theta as an array of this shape, where it is not sought. A flat curve gets 0."""
        if self.theta is None:
            return np.zeros(shape)
        return np.zeros(shape) + self.theta

    def take(self, columns: np.ndarray) -> Constraints:
        """Return the constraints on the series in these columns."""
        values = []
        for value in self:
            differs_by_series = getattr(value, "ndim", 0) > 0
            if differs_by_series:
                values.append(value[columns])
            else:
                values.append(value)
        return Constraints(*values)


class Batch(NamedTuple):
    """The transitions of many series. An array is (transitions, series) unless it says not."""

    offset: np.ndarray  # the ln N that a transition grows from, less `pivot`
    change: np.ndarray  # the growth in ln N
    dem_noise: np.ndarray  # dem_variance / N; one row of zeros without demographic variance
    # (series,): the largest ln N grown from, so that no power of a large theta overflows.
    pivot: np.ndarray

    # Only the Kalman filter reads the rest. Each has no rows if the census has no such thing.
    error: np.ndarray  # the variance of the census error in ln N at a transition's end
    leverage: np.ndarray  # what a harvest multiplies the error in ln N by, at a transition's start
    # (uncounted years, series): the year's harvest, over the N that its transition grows from.
    between: np.ndarray
    r1: np.ndarray  # (1, series): the outside estimate

    @classmethod
    def of(cls, before: np.ndarray, change: np.ndarray, dem_variance: float) -> Batch:
        """Return a batch of exact counts, which grow by `change` from the ln N in `before`.

        Both arrays are (transitions, series). `dem_variance` is the demographic variance, which
        adds dem_variance / N to the variance of a year's change.
        """
        pivot = before.max(axis=0)
        if dem_variance:
            dem_noise = dem_variance * np.exp(-before)
        else:  # every transition then has the same variance, so one row broadcasts over them all
            dem_noise = np.zeros((1, len(pivot)))
        # The filter's fields are left empty, and a caller that needs them fills them in. They still
        # have a column for each series, so that `take` can treat all fields alike.
        no_rows = np.empty((0, len(pivot)))
        return cls(
            offset=before - pivot,
            change=change,
            dem_noise=dem_noise,
            pivot=pivot,
            error=no_rows,
            leverage=no_rows,
            between=no_rows,
            r1=no_rows,
        )

    @property
    def series_count(self) -> int:
        return len(self.pivot)

    def take(self, columns: np.ndarray) -> Batch:
        """Return the series in these columns."""
        return Batch(*(values.take(columns, axis=-1) for values in self))

    def copies(self, count: int) -> Batch:
        """Return a batch that repeats the first series `count` times."""
        return self.take(np.zeros(count, int))

    def in_single_precision(self, least_theta: float) -> Batch:
        """Return the batch as float32, or unchanged if that could not hold its powers of N."""
        # No offset is above 0, so only a negative theta makes exp(theta * offset) exceed 1. That
        # power is largest for the least theta, at the smallest N.
        log_range = -self.offset.min()
        largest_exponent = -least_theta * log_range
        if log_range > _LEAST_RANGE_IN_SINGLE and largest_exponent < _LARGEST_EXPONENT_IN_SINGLE:
            return Batch(*(values.astype(np.float32) for values in self))
        return self


class FittedCurves(NamedTuple):
    """Growth curves, each with its covariates' effects and its deviance.

    The rows of `table` are theta, pivot, rate, slope and env_variance, then an effect for each
    covariate, and last the deviance. It has a column for each curve, or is a vector for a single
    one. Saved results hold such tables, so the order of the rows is fixed.
    """

    table: np.ndarray

    @property
    def curve(self) -> Curve:
        return Curve(*self.table[_CURVE])

    @property
    def effects(self) -> np.ndarray:
        """The effects on growth of the standardised covariates."""
        return self.table[_EFFECTS]

    @property
    def deviance(self) -> np.ndarray:
        """Minus twice the log-likelihood, without its constant."""
        return self.table[DEVIANCE]

    def first(self) -> FittedCurves:
        """Return the first column as a single curve, whose fields are plain numbers."""
        return FittedCurves(self.table[:, 0])

    def as_column(self) -> FittedCurves:
        """Return a single curve as a table of one column."""
        return FittedCurves(self.table[:, None])

    def with_growth_times(self, factor: float) -> FittedCurves:
        """Return a copy with r1 times `factor`, and the same theta, K and (stale) deviance."""
        table = self.table.copy()
        table[_RATE_AND_SLOPE] *= factor
        return FittedCurves(table)

    def with_variance(self, env_variance: float | np.ndarray) -> FittedCurves:
        """Return a copy with another environmental variance. The deviance is not updated."""
        table = self.table.copy()
        table[_ENV_VARIANCE] = env_variance
        return FittedCurves(table)
