"""Intervals and p-values from the bootstrap's standard errors.

Each is Student's, on a scale on which the estimate is nearly normal. One rule keeps them in step
with the test of regulation: a mean strength may be 0 unless that test rejects.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from lifehistory_ts.models.comparative.processes import FRACTIONS

# A mean's interval is symmetric in ln(mean + shift), where the shift is this fraction of the
# largest stable strength. That is like the logarithm for a clear mean, and still reaches 0.
SHIFT = 0.025
# A lower end leaves 0 over this much of the regulation test's normal deviate, and so has no jump.
RAMP = 0.5
# With fewer degrees of freedom, one group or series decides alone, and an interval is open.
FEWEST_DF = 0.9


def critical_value(df: np.ndarray | float, alpha: float) -> np.ndarray:
    """Return the multiple of a standard error that a two-sided interval reaches."""
    return np.where(np.less(df, FEWEST_DF), np.inf, -special.stdtrit(df, alpha / 2))


def two_sided_pvalue(distance: np.ndarray | float, df: np.ndarray | float) -> np.ndarray:
    """Return the p-value of an estimate that lies `distance` standard errors from the null."""
    return np.where(np.less(df, FEWEST_DF), 1.0, 2 * special.stdtr(df, -np.abs(distance)))


class MeanStrengths(NamedTuple):
    """Some mean strengths, with all that their intervals need. The arrays are (means,)."""

    estimate: np.ndarray
    std_err: np.ndarray
    shifted_log_std_err: np.ndarray  # of ln(mean + shift)
    df: np.ndarray
    shift: float
    limit: float  # the largest stable strength
    regulation_pvalue: float  # 0 if there was no test

    def intervals(self, alpha: float) -> np.ndarray:
        """Return the lower and upper ends, as (means, 2)."""
        centre = np.log(self.estimate + self.shift)
        reach = critical_value(self.df, alpha) * self.shifted_log_std_err
        lower = np.maximum(np.exp(centre - reach) - self.shift, 0)
        with np.errstate(over="ignore"):
            upper = np.exp(centre + reach) - self.shift

        # The lower end is 0 until the test rejects at alpha / 2, and then rises to its own value.
        margin = special.ndtri(alpha / 2) - special.ndtri(self.regulation_pvalue)
        lower *= np.clip(margin / RAMP, 0, 1)
        # No mean can pass the strongest stable regulation, unless the traits lead far outside.
        upper = np.where(self.estimate < self.limit, np.minimum(upper, self.limit), upper)
        return np.column_stack([lower, upper])

    def pvalues(self, value: float) -> np.ndarray:
        """Return the alpha at which each interval just reaches `value`, leaving out the ramp."""
        distance = np.log((self.estimate + self.shift) / (value + self.shift))
        pvalues = two_sided_pvalue(distance / self.shifted_log_std_err, self.df)
        is_below = value < self.estimate
        return np.where(is_below, np.clip(2 * self.regulation_pvalue, pvalues, 1), pvalues)


class Effect(NamedTuple):
    """A trait's effect on the log mean strength.

    An effect compares the populations in which the trait is high with those in which it is low. If
    the mean of either side may be 0, the effect may be infinite, and that end of its interval is
    open. So a trait is never found to act where no regulation is found.
    """

    estimate: float
    std_err: float
    df: float
    sides: MeanStrengths  # the mean where the trait is high, and then where it is low

    def interval(self, alpha: float) -> tuple[float, float]:
        """Return the lower and upper end."""
        reach = float(critical_value(self.df, alpha)) * self.std_err
        high_may_be_zero, low_may_be_zero = self.sides.intervals(alpha)[:, 0] == 0
        lower = -np.inf if high_may_be_zero else self.estimate - reach
        upper = np.inf if low_may_be_zero else self.estimate + reach
        return lower, upper

    def pvalue(self) -> float:
        """Return the least alpha at which the interval leaves out 0."""
        high_is_zero, low_is_zero = self.sides.pvalues(0.0)
        stronger_is_zero = high_is_zero if self.estimate > 0 else low_is_zero
        return float(max(two_sided_pvalue(self.estimate / self.std_err, self.df), stronger_is_zero))


def share_interval(share: float, draws: np.ndarray, df: float, alpha: float) -> tuple[float, float]:
    """Return the interval of a share, which is symmetric in the arcsine of its square root."""
    angle = np.arcsin(np.sqrt(share))
    reach = critical_value(df, alpha) * np.arcsin(np.sqrt(draws)).std(ddof=1)
    lower, upper = np.sin(np.clip([angle - reach, angle + reach], 0, np.pi / 2)) ** 2
    return float(lower), float(upper)


def spread_interval(
    spread: float, draws: np.ndarray, df: float, alpha: float
) -> tuple[float, float]:
    """Return the interval of the spread, which is symmetric in its inverse hyperbolic sine."""
    centre = np.arcsinh(spread)
    reach = critical_value(df, alpha) * np.arcsinh(draws).std(ddof=1)
    with np.errstate(over="ignore"):
        lower, upper = np.sinh(np.maximum([centre - reach, centre + reach], 0))
    return float(lower), float(upper)


def posterior_quantiles(posterior: np.ndarray, levels: np.ndarray | float) -> np.ndarray:
    """Return a quantile of each series' strength, as a fraction of the largest stable one.

    `posterior` has a row for each series: the probability of being a walk, and then that of each of
    FRACTIONS. A walk's strength is 0, and each other probability is spread over its node's cell.
    """
    upper_edges = np.concatenate([[0], (FRACTIONS[:-1] + FRACTIONS[1:]) / 2, [1]])
    levels = np.broadcast_to(levels, len(posterior))
    cumulative = posterior.cumsum(axis=1)
    return np.array(
        [np.interp(level, row, upper_edges) for level, row in zip(levels, cumulative, strict=True)]
    )
