"""This module gives the intervals and covariances that need no further simulation.

`draws` are the values of a quantity in the bootstrap's replicates or in a posterior sample, with
NaN where it is undefined. An interval at `alpha` leaves out alpha / 2 on each side.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from lifehistory_ts.inference.hypothesis import critical_value

_Z_95 = float(special.ndtri(0.975))  # the normal score of the upper end of a 95% interval
_LEAST_EIGENVALUE = 1e-14  # of an information matrix with a unit diagonal; less is singular


class Interval(NamedTuple):
    """The ends of an interval, and the name of the method that gave them."""

    lower: float
    upper: float
    method: str

    def clipped(self, bounds: tuple[float, float]) -> Interval:
        """Return the interval with each end moved within `bounds`."""
        lower, upper = np.clip([self.lower, self.upper], *bounds)
        return Interval(float(lower), float(upper), self.method)


def envelope(first: Interval, second: Interval) -> Interval:
    """Return the shortest interval that holds both."""
    return Interval(min(first.lower, second.lower), max(first.upper, second.upper), "envelope")


def wald_interval(estimate: float, std_err: float, alpha: float) -> Interval:
    """Return the interval that takes the estimate to be normal."""
    half_width = float(special.ndtri(1 - alpha / 2) * std_err)
    return Interval(float(estimate) - half_width, float(estimate) + half_width, "wald")


def percentile_interval(draws: np.ndarray, alpha: float) -> Interval:
    """Return the order statistics of the defined draws that agree with the Monte Carlo p-value."""
    if np.isnan(draws).all():
        return Interval(np.nan, np.nan, "percentile")
    lower = -critical_value(-draws, alpha / 2)
    upper = critical_value(draws, alpha / 2)
    return Interval(lower, upper, "percentile")


def studentised_interval(
    estimate: float, std_err: float, pivots: np.ndarray, alpha: float
) -> Interval:
    """Return the bootstrap-t interval. `pivots` are replicates of (estimate - truth) / std_err."""
    low, high, _ = percentile_interval(pivots, alpha)
    return Interval(estimate - high * std_err, estimate - low * std_err, "bootstrap-t")


def spread(draws: np.ndarray, *, heavy_tailed: bool = False) -> float:
    """Return the standard deviation of the draws that are defined.

    A `heavy_tailed` quantity, such as a return time or another ratio, has none. It gets half its
    central 68% range instead, which is the same for a normal. So do draws of which any is infinite.
    """
    draws = draws[~np.isnan(draws)]
    if len(draws) < 2:
        return np.nan
    if not heavy_tailed and np.isfinite(draws).all():
        if np.ptp(draws) == 0:  # rounding must not give a fixed quantity a spread
            return 0.0
        return float(draws.std(ddof=1))
    low, high = np.quantile(draws, special.ndtr([-1.0, 1.0]), method="nearest")
    if not np.isfinite([low, high]).all():
        return np.inf
    return float(high - low) / 2


def matched_strengths(
    draws: np.ndarray, lower: float, median: float, upper: float, pvalue: float
) -> np.ndarray:
    """Return strengths of regulation that follow an inverted test, in the rank order of `draws`.

    Their quantiles pass through the test's `median` and its 95% interval, from `lower` to `upper`.
    They are linear in the normal score in between, and for as far again beyond each end. When that
    interval reaches 0, a share `pvalue` of the strengths is 0.

    `draws` supply only their ranks: the result has an entry for each, and a larger draw gets a
    larger strength. `pvalue` is that of the test of no regulation. A "normal score" is the standard
    normal quantile of a probability. No strength is below 0.
    """
    knot_scores = np.array([-2 * _Z_95, -_Z_95, 0.0, _Z_95, 2 * _Z_95])
    knot_strengths = np.array([2 * lower - median, lower, median, upper, 2 * upper - median])
    if lower <= 0:
        # The quantiles leave 0 at the score of the p-value, and the knots before that are dropped.
        score_at_zero = special.ndtri(pvalue)
        kept = (knot_strengths > 0) & (knot_scores > score_at_zero)
        knot_scores = np.append(score_at_zero, knot_scores[kept])
        knot_strengths = np.append(0.0, knot_strengths[kept])
    # Give each draw the normal score of its rank, and read its strength off the line through the
    # knots.
    scores = special.ndtri(stats.rankdata(draws) / (len(draws) + 1))
    return np.maximum(np.interp(scores, knot_scores, knot_strengths), 0)


def covariance_from_bootstrap(params: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Return the covariance of (reps, params) `draws`, over the replicates that are complete.

    A parameter gets NaN if it is undefined in the estimate, `params`, or in all replicates but one.
    """
    defined = np.isfinite(params) & (np.isfinite(draws).sum(axis=0) > 1)
    is_complete = np.isfinite(draws[:, defined]).all(axis=1)
    usable = draws[is_complete][:, defined]
    covariance = np.full((len(params), len(params)), np.nan)
    if len(usable) > 1 and defined.any():
        # The draws are shifted, so that a fixed parameter gets exactly 0.
        covariance[np.ix_(defined, defined)] = np.cov(usable - usable[0], rowvar=False)
    return covariance


def covariance_from_hessian(
    maximum: np.ndarray, hessian: Callable[[np.ndarray], np.ndarray], free: np.ndarray
) -> np.ndarray:
    """Return the inverse of the observed information at the likelihood's `maximum`.

    `hessian` is the function that gives the log-likelihood's second derivatives, and `free` marks
    the estimated parameters. The others get 0. The free ones get NaN unless their information is
    finite and positive definite.

    `maximum` is the vector of all the parameters, and `free` has a boolean for each. The observed
    information is minus the Hessian. The result is (parameters, parameters).
    """
    # 1. Start from the result of a failure, which each early return below gives: NaN among the free
    # parameters, and 0 in the row and column of a fixed one, which does not vary.
    covariance = np.zeros((len(free), len(free)))
    free_block = np.ix_(free, free)  # indexes the rows and columns of the free parameters
    covariance[free_block] = np.nan

    # 2. Find the information. There is none if some estimate is undefined or infinite.
    if not np.isfinite(maximum).all():
        return covariance
    information = -hessian(maximum)[free_block]
    if not np.isfinite(information).all():
        return covariance
    # A positive definite matrix has a positive diagonal, whose square root step 3 takes.
    if (np.diag(information) <= 0).any():
        return covariance

    # 3. The parameters differ by many powers of ten, so the matrix is given a unit diagonal, by
    # dividing entry (i, j) by scale[i] * scale[j]. Its eigenvalues then do not depend on any units.
    scale = np.sqrt(np.diag(information))
    scaled = information / scale / scale[:, None]

    # 4. Invert it if it is positive definite by more than rounding. With S = diag(scale), the
    # information is S scaled S, so its inverse is inv(S) inv(scaled) inv(S): the same division.
    smallest_eigenvalue = np.linalg.eigvalsh(scaled)[0]  # they come in ascending order
    if smallest_eigenvalue > _LEAST_EIGENVALUE:
        covariance[free_block] = np.linalg.inv(scaled) / scale / scale[:, None]
    return covariance
