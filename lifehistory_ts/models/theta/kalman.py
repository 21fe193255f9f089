"""This is the extended Kalman filter of the true ln N behind counts with errors or gaps.

The filter takes each year's step as linear around its own estimate. That is exact for theta = 0
without demographic variance or harvest. Tests simulate the real process, and so allow for the rest.

A transition leads from one count to the next, through any uncounted years. A `Batch` holds the
transitions of many series, as rows, with a column for each series.

A batch has each transition's observed `change` in ln N, the `offset` of its starting ln N from the
pivot, its demographic variance `dem_noise`, and the variance `error` of its last ln count. The
pivot is the largest ln N that the fitted series grows from. `leverage` is the factor by which a
harvest magnifies an error in ln N. `between` holds the harvests of uncounted years, as shares of
the size that the transition starts from. A year's noise has the variance v = env_variance +
`dem_noise`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifehistory_ts.generators.theta.kernel import Curve
from lifehistory_ts.models.theta.batch import Batch

_LEAST_THETA = 1e-6  # stands in for 0, which saves the loop a special case
_LARGEST_EXPONENT = 50.0  # its exponential is finite in single precision too
# These are floors on the share that an uncounted year's harvest leaves. A curve under which the
# harvest takes everything must still have a likelihood,
_LEAST_LEFT = 1e-3
# and must not be excused by a variance without limit.
_LEAST_LEFT_IN_VARIANCE = 0.2


class FilterSchedule(NamedTuple):
    """What all the series of a batch share. Each array has an entry for each transition."""

    opening_error: np.ndarray  # the variance of the error in the ln count that it starts from
    restarts: np.ndarray  # whether it opens a run of years, which knows only its first count
    spans: np.ndarray  # the number of years that it covers


class FilterState(NamedTuple):
    """What the filter knows of the true ln N in a counted year."""

    excess: np.ndarray | float  # its mean, less the observed ln N
    variance: np.ndarray | float


class FilteredLogs(NamedTuple):
    """The output of the filter. The first two arrays have transitions as their first axis."""

    innovations: np.ndarray  # each ln count less its prediction
    variances: np.ndarray  # those of the innovations
    last: FilterState  # at the end of the last transition
    largest: np.ndarray  # the largest true ln N that a year grew from, less the pivot


_NO_STATE = FilterState(0.0, 0.0)  # for a schedule whose first transition restarts


def run_filter(
    batch: Batch,
    schedule: FilterSchedule,
    curve: Curve,
    forcing: np.ndarray | None,
    start: FilterState = _NO_STATE,
) -> FilteredLogs:
    """Run the extended Kalman filter of the true ln N, for many series and curves at once.

    Write x for the mean of the true ln N and P for its variance, v for the variance of a year's
    noise, and h for that of the error in a ln count y. The growth rate is

        r(x) = rate - slope (exp(theta (x - pivot)) - 1) / theta.

    Each year has a prediction, which is followed by an update if the year was counted:

        prediction:  x <- x + r(x) - v / 2,     P <- (1 + r'(x))^2 P + v,
        update:      e = y + h / 2 - x,     F = P + h,     x <- x + (P / F) e,     P <- (h / F) P.

    In an uncounted year, the harvest H leaves the share k = 1 - H exp(-x):

        harvest:     x <- x + ln k,     P <- P / k^2.

    The code holds x as its `excess` over the observed ln N that the transition grows from.

    `curve` must have the batch's pivot, and its fields broadcast against the batch's series.
    `forcing` is the covariates' effect on growth, with a row for each year. `start` is the state to
    go on from, if the first transition does not restart.
    """
    dtype = batch.change.dtype  # it may be single precision, which the loop then keeps to
    # One filter runs for each entry of this shape, which covers the curves and the series.
    shape = np.broadcast_shapes(np.shape(curve.rate), batch.pivot.shape)

    def in_full(values: np.ndarray | float) -> np.ndarray:
        """Return a new array of `values`, with an entry for every filter."""
        return np.full(shape, values, dtype)

    nonzero_theta = np.where(np.abs(curve.theta) < _LEAST_THETA, _LEAST_THETA, curve.theta)
    theta = in_full(nonzero_theta)
    slope = in_full(curve.slope)
    slope_over_theta = in_full(curve.slope / nonzero_theta)
    slope_less_one = slope - 1
    # This is the part of r(x) - v / 2 that depends on neither x nor the demographic noise.
    drift = in_full(curve.rate - curve.env_variance / 2)
    env_variance = in_full(curve.env_variance)
    has_dem_noise = batch.dem_noise.any()  # if not, the array has only one row

    # A target is y + h / 2, on the scale of the excess, where y is the transition's `change`. The
    # demographic part of the prediction's -v / 2 is the same for every curve. So it is left out of
    # the loop, and instead added to the target, once for each year that the transition spans.
    half_error = batch.error / 2
    spans = schedule.spans[:, None].astype(dtype)
    targets = batch.change + half_error + spans * batch.dem_noise / 2

    excess = in_full(start.excess)
    state_variance = in_full(start.variance)
    largest = in_full(-np.inf)
    innovations, variances = np.empty((2, len(targets), *shape), dtype)
    # The loop works in place for speed, so the values written to `scratch` replace one another.
    scratch = np.empty(shape, dtype)
    year = 0  # counts the years of all transitions
    for i, span in enumerate(schedule.spans.tolist()):  # plain ints are faster in a loop
        # 1. An unbroken run of years starts knowing only its first count.
        if schedule.restarts[i]:
            # A count is unbiased, so its logarithm is low by half the error's variance.
            excess[:] = schedule.opening_error[i] / 2
            state_variance[:] = schedule.opening_error[i]
        # 2. A harvest beside the count is exact, so the animals that it leaves bear all the error.
        # `leverage` has no rows if there is no such harvest, and nor has `between` in step 5.
        if len(batch.leverage):
            excess *= batch.leverage[i]
            state_variance *= batch.leverage[i] ** 2

        for years_grown in range(1, span + 1):
            # 3. Predict x. With bend = exp(theta (x - pivot)) - 1, the growth rate r(x) is
            # rate - (slope / theta) bend. `largest` keeps the highest x - pivot, for the result.
            above_pivot = np.add(excess, batch.offset[i], out=scratch)
            np.maximum(largest, above_pivot, out=largest)
            exponent = np.multiply(above_pivot, theta, out=scratch)
            np.minimum(exponent, _LARGEST_EXPONENT, out=exponent)
            bend = np.expm1(exponent, out=scratch)
            # Step 4 needs the bend, so this product borrows a row that step 6 overwrites.
            excess -= np.multiply(slope_over_theta, bend, out=innovations[i])
            excess += drift
            if forcing is not None:
                excess += forcing[year]

            # 4. Predict P, with -(1 + r'(x)) = slope * bend + slope - 1.
            minus_derivative = np.multiply(bend, slope, out=scratch)
            minus_derivative += slope_less_one
            state_variance *= np.square(minus_derivative, out=scratch)
            state_variance += env_variance
            if has_dem_noise:
                state_variance += batch.dem_noise[i]

            # 5. Take the harvest of an uncounted year, which is any but the transition's last. Of
            # the years so far i were counted, so this one has the row year - i in `between`. That
            # holds H over the starting N, and exp(-excess) converts it to H exp(-x).
            if years_grown < span and len(batch.between):
                share_left = np.maximum(1 - batch.between[year - i] * np.exp(-excess), _LEAST_LEFT)
                excess += np.log(share_left)
                state_variance /= np.maximum(share_left, _LEAST_LEFT_IN_VARIANCE) ** 2
            year += 1

        # 6. Update. The new excess is over this count: x - y = h / 2 - (h / F) e. `innovation` is
        # e, `variance` is F and `error_share` is h / F.
        innovation = np.subtract(targets[i], excess, out=innovations[i])
        variance = np.add(state_variance, batch.error[i], out=variances[i])
        error_share = np.divide(batch.error[i], variance, out=scratch)
        state_variance *= error_share
        estimated_error = np.multiply(error_share, innovation, out=scratch)
        np.subtract(half_error[i], estimated_error, out=excess)
    return FilteredLogs(innovations, variances, FilterState(excess, state_variance), largest)
