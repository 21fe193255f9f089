"""This module finds the yield that a population can give for good, and the largest such yield.

With r for the growth rate, a harvest that leaves S animals can take on average

    Y(S) = S (exp(r(S)) - 1)

in each year. The maximum of Y is the maximum sustainable yield. A `Curve` holds r for one set of
parameters or for many, and a `ThetaDesign` holds the fitted census.

K is the size at which r is 0, and r1 is r at N = 1. A curve without a K has NaN as its `log_K`.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.theta.kernel import MAX_LOG_K, Curve
from lifehistory_ts.inference.intervals import spread
from lifehistory_ts.models.theta.batch import FittedCurves
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.posterior import regulated_draws, unit_root_draws

# The maximum yield, the size at the time of the count that gives it, and the share that is taken.
ROWS = ("yield", "size", "harvest_rate")
_YIELD = 0

_DRAWS = 4000
_BISECTIONS = 50
_PLOTTED_SIZES = 200
_SEARCHED_SIZES = 400  # for the yield that is sure


def maximum(curve: Curve, after_harvest: bool) -> np.ndarray:
    """Return the `ROWS` at the maximum sustainable yield, as (3, curves).

    With x = ln S, the yield rises while exp(r) (1 + r'(x)) > 1, and bisection between 0 and ln K
    finds where that ends. A curve that never falls to 0 has no maximum, so its yield is infinite.
    One that is never above 0 has a yield of 0. `after_harvest` says whether the count is made after
    the harvest, when the size is S, or before it, when it is S + Y.
    """
    with np.errstate(all="ignore"):
        log_K = np.atleast_1d(curve.log_K)
        low = np.zeros(len(log_K))
        high = np.nan_to_num(log_K, nan=MAX_LOG_K)
        for _ in range(_BISECTIONS):
            x = (low + high) / 2
            # `growth` evaluates r(x) = rate - slope (exp(theta (x - pivot)) - 1) / theta.
            steepness = curve.slope * np.exp(curve.theta * (x - curve.pivot))  # -r'(x)
            # This is the condition above, in logarithms. A steepness over 1 gives NaN, and so
            # False, which is right: a larger S then grows to fewer animals.
            yield_rises = curve.growth(x) + np.log1p(-steepness) > 0
            low = np.where(yield_rises, x, low)
            high = np.where(yield_rises, high, x)

        # `x` is now at the maximum. A curve that is below 0 there yields nothing.
        growth = np.maximum(curve.growth(x), 0.0)
        has_no_K = np.isnan(log_K)
        without_K = np.where(curve.r1 > 0, np.inf, 0.0)
        left = np.where(has_no_K, without_K, np.exp(x))  # S
        taken = np.where(has_no_K, without_K, np.exp(x + growth) - left)  # Y
    size_at_count = left if after_harvest else left + taken
    harvest_rate = -np.expm1(-growth)  # Y / (S + Y)
    return np.array([taken, size_at_count, harvest_rate])


def left_at_maximum(table: pd.DataFrame, *, after_harvest: bool) -> float:
    """Return S at the estimated maximum in a table of `ROWS`, or NaN without a finite maximum."""
    most, size_at_count, _ = table["estimate"]
    if not np.isfinite(most):
        return np.nan
    return size_at_count if after_harvest else size_at_count - most


def draws(design: ThetaDesign, seed: int) -> Curve:
    """Draw the regulated curves from the posterior that the yield's intervals rest on."""
    return regulated_draws(design, _DRAWS, stream(seed, "yield")).curve


def _percentiles(values: np.ndarray, alpha: float) -> np.ndarray:
    """Return the lower and the upper end of each row's central interval, as (2, rows)."""
    return np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=1, method="nearest")


def _band(curves: Curve, left: np.ndarray, alpha: float) -> np.ndarray:
    """Return the ends of the yield's interval at each size that a harvest leaves, as (2, sizes)."""
    with np.errstate(over="ignore"):
        yields = left[:, None] * np.expm1(curves.growth(np.log(left)[:, None]))
    return _percentiles(yields, alpha)


def table(
    design: ThetaDesign,
    fits: tuple[FittedCurves, FittedCurves],
    curves: Curve,
    alpha: float,
    seed: int,
    gammas: tuple[float, ...] = (),
) -> np.ndarray:
    """Return the estimate, raw estimate, standard error, lower and upper end of each of `ROWS`.

    `fits` holds the corrected fit and the raw one, and `curves` the posterior draws. `gammas` holds
    the ends of the interval for gamma, the strength of regulation, if they are to be allowed for.

    The result has a row for each of `ROWS`, and those five columns. Each interval runs from the
    least to the largest of several candidates, which the steps below collect in `spanned`.
    """
    after_harvest = design.after_harvest
    at_draws = maximum(curves, after_harvest)
    at_fits = np.hstack([maximum(fit.curve, after_harvest) for fit in fits])

    # 1. Each interval spans the estimate and the percentiles of the draws.
    # Column 0 of `at_fits` is the corrected fit's, and column 1 the raw fit's.
    spanned = [at_fits[:, 0]]
    spanned.extend(_percentiles(at_draws, alpha))

    # 2. Any error in the curve's slope raises its maximum, so the yield's lower percentile is too
    # high. Its lower end is no more than the most that any one size is sure to give. A size is
    # "sure" to give the lower end of the interval for Y at that size. The sizes tried reach ten
    # times the largest that a fitted year grew from, whose ln N are `before`.
    sizes = np.geomspace(1, 10 * np.exp(design.before.max()), _SEARCHED_SIZES)
    lower_band, _ = _band(curves, sizes, alpha)
    sure_yield = lower_band.max()

    # 3. If gamma may be 0, span random walks too. They have no maximum, and are sure of their yield
    # only at the sizes that were seen.
    gamma_may_be_zero = bool(gammas) and not gammas[0] > 0  # a lower end of NaN counts too
    # A walk's curve is flat, so `maximum` gives it a yield of inf if it grows, and else of 0.
    if gamma_may_be_zero:
        walks = unit_root_draws(design, _DRAWS, stream(seed, "yield of walks")).curve
        spanned.extend(_percentiles(maximum(walks, after_harvest), alpha))
        typical_size = np.exp([design.before.mean()])  # the geometric mean, as an array of one
        lower_of_walks, _ = _band(walks, typical_size, alpha)
        sure_yield = min(sure_yield, lower_of_walks[0])

    # 4. Without a given r1 the draws lean to strong regulation, so span the best curves at the ends
    # of gamma's interval.
    held_gammas = [gamma for gamma in gammas if 0 < gamma < np.inf]
    if held_gammas and not design.constraints.knows_r1:
        # `profile` gives the data's best fit with gamma held at each of these values.
        profile = design.profile(design.constraints._replace(gamma=np.array(held_gammas)))
        spanned.extend(maximum(profile.curve, after_harvest).T)

    lower = np.min(spanned, axis=0)
    upper = np.max(spanned, axis=0)
    lower[_YIELD] = np.clip(sure_yield, 0, lower[_YIELD])  # as step 2 says, but not below 0

    # 5. A fit without a K has no estimates, and then there are no standard errors either.
    has_no_K = [np.isnan(fit.curve.log_K) for fit in fits]
    at_fits[:, has_no_K] = np.nan
    # `spread` gives a robust stand-in for the standard deviation of the draws.
    spreads = [spread(row, heavy_tailed=True) for row in at_draws]
    std_errs = np.where(np.isnan(at_fits[:, 0]), np.nan, spreads)
    return np.column_stack([at_fits, std_errs, lower, upper])


def by_size(
    design: ThetaDesign, fit: FittedCurves, curves: Curve, alpha: float, name: str
) -> tuple[pd.Series, pd.DataFrame]:
    """Return the recorded harvests, and the yield of `fit` with its band over the drawn `curves`.

    Both are indexed by the size that a harvest leaves. `name` is that of the counts.
    """
    # The sizes reach a little beyond K, but K counts as at least the largest size and at most three
    # times that.
    largest = np.exp(design.transitions.sizes.max())
    K = np.nan_to_num(np.exp(fit.curve.log_K))
    left = np.linspace(1, 1.05 * np.clip(K, largest, 3 * largest), _PLOTTED_SIZES)
    with np.errstate(over="ignore"):
        fitted = left * np.expm1(fit.curve.growth(np.log(left)))
    lower, upper = _band(curves, left, alpha)
    index = pd.Index(left, name=f"{name} left after the harvest")
    yields = pd.DataFrame({"yield": fitted, "lower": lower, "upper": upper}, index=index)
    harvests = pd.Series(design.removed, index=design.left)
    return harvests[design.removed > 0], yields
