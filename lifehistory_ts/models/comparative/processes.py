"""The grid of processes that a population's log counts may follow, and their covariances.

A log count is a straight line, plus a deviation x(t), plus census error. Without a life history

    x(t) - x(t-1) = -strength x(t-1) + momentum (x(t-1) - x(t-2)) + noise(t),

which is the augmented Dickey-Fuller form of two lags. With a life history the lags follow from the
strength, and the momentum is the autocorrelation of the noise.

A regulated population has a strength and a start: near its equilibrium, or far from it. An
unregulated one has a strength of 0, and is one of several kinds of random walk. Both have a
momentum, and a share of census error. All variances here are for a noise variance of 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.models.statespace.transforms import WEAKEST, KnownLifeHistory

# Strengths, as fractions of the largest stable one. They crowd near 0, where likelihoods are sharp.
FRACTIONS = np.linspace(0, 1, 20) ** 2
MOMENTA = np.array([0.0, 0.25, 0.5, 0.7, 0.85])
# The error's share of the two variances. At 1 the counts would say nothing of the population.
ERROR_SHARES = np.sin(np.pi / 14 * np.arange(7)) ** 2

# The scales of a distant start, in standard deviations of a year's noise and error together.
START_SCALES = np.array([2.0, 5.0, 12.0, 30.0])
# The scales of a single change in a walk's drift, in the same unit.
BEND_SCALES = np.array([0.3, 0.75, 1.9])
# When that change may come, as shares of the series' span. Each is as likely as the others.
BEND_TIMES = np.linspace(0.1, 0.9, 9)
# The yearly steps of a drift that wanders, in standard deviations of the noise.
WANDER_SCALES = np.array([0.06, 0.18, 0.55, 1.7, 5.0])
# The years in the moving average of a series that was published smoothed.
SMOOTHING_WIDTHS = (2, 3, 4, 5)
# The steps of a regulated population's wandering equilibrium, which only check_assumptions allows.
EQUILIBRIUM_WANDER_SCALES = WANDER_SCALES[:3]

# The kinds of walk, in their order in every table.
WALK_KINDS = (
    ["plain"]
    + ["bent"] * len(BEND_SCALES)
    + ["wandering"] * len(WANDER_SCALES)
    + ["smoothed"] * len(SMOOTHING_WIDTHS)
)


@dataclass(frozen=True)
class Lags:
    """How a population's strength and momentum set the coefficients of its autoregression."""

    unregulated: tuple[float, ...]  # the coefficients at a strength of 0, without momentum
    per_strength: tuple[float, ...]  # what a unit of mu_D takes from each of them
    strongest: float  # the largest stable mu_D
    from_life_history: bool  # if so, the momentum belongs to the noise

    def without_momentum(self, fractions: np.ndarray) -> np.ndarray:
        """Return the coefficients at these fractions of `strongest`, as (maturity, fractions)."""
        strengths = np.maximum(fractions * self.strongest, WEAKEST)
        return np.array(self.unregulated)[:, None] - np.outer(self.per_strength, strengths)

    def coefs(self, fractions: np.ndarray, momenta: np.ndarray) -> np.ndarray:
        """Return the coefficients for each pair of fraction and momentum, as (lags, pairs)."""
        own = self.without_momentum(fractions)
        coefs = np.vstack([own, np.zeros(len(fractions))])
        coefs[0] += momenta
        if self.from_life_history:
            coefs[1:] -= momenta * own  # the product of the two lag polynomials
        else:
            coefs[1] -= momenta
        return coefs


@lru_cache(maxsize=4096)
def lags_of(maturity: int, survival: float | None, shares: tuple[tuple[str, float], ...]) -> Lags:
    """Return the lags of a life history, or the Dickey-Fuller form if `survival` is None.

    `shares` gives each vital rate its share of the density dependence.
    """
    life = KnownLifeHistory(
        maturity, survival or 0.0, dict(shares), correlated=False, has_error=False
    )
    at_zero, at_one = life.coefs(np.array([0.0, 1.0])).T
    # Rounding lets life histories with the same lags, as at maturity 1, share their matrices.
    return Lags(
        unregulated=tuple(at_zero.round(12).tolist()),
        per_strength=tuple((at_zero - at_one).round(12).tolist()),
        strongest=round(life.strongest, 8),
        from_life_history=survival is not None,
    )


def semivariances(coefs: np.ndarray, span: int) -> np.ndarray:
    """Return half the variance of x(t + h) - x(t) for h below `span`, as (processes, span).

    `coefs` is (lags, processes). The autocovariances c(h) solve the Yule-Walker equations
    c(h) - sum_k b_k c(|h - k|) = [h = 0], and the semivariance is c(0) - c(h). Unlike c it stays
    finite as the strength goes to 0, and minus it serves as the covariance of any contrasts.
    """
    order, processes = coefs.shape
    first_lags = np.arange(order + 1)
    equations = np.tile(np.eye(order + 1), (processes, 1, 1))
    for lag in range(1, order + 1):
        equations[:, first_lags, np.abs(first_lags - lag)] -= coefs[lag - 1][:, None]
    autocovariances = np.zeros((max(span, order + 1), processes))
    autocovariances[: order + 1] = np.linalg.inv(equations)[:, :, 0].T
    ar_kernel.recurse(coefs, autocovariances[1:])
    return (autocovariances[0] - autocovariances[:span]).T


def stationary_covariances(lags: Lags, fraction: float, years: np.ndarray) -> np.ndarray:
    """Return the covariance of x in `years`, up to a constant, as (momenta, years, years)."""
    coefs = lags.coefs(np.full(len(MOMENTA), fraction), MOMENTA)
    apart = np.abs(years[:, None] - years)
    return -semivariances(coefs, years[-1] + 1)[:, apart]


def wander_covariance(years: np.ndarray) -> np.ndarray:
    """Return the covariance of an integrated random walk, whose drift takes steps of 1."""
    step_years = np.arange(years[-1])
    effects_of_steps = np.maximum(years[:, None] - step_years, 0.0)
    return effects_of_steps @ effects_of_steps.T


def moving_average(years: np.ndarray, width: int) -> np.ndarray:
    """Return the matrix that averages `width` years from each of `years` on."""
    ahead = np.arange(years[-1] + width) - years[:, None]
    return ((ahead >= 0) & (ahead < width)) / width


def bend_paths(years: np.ndarray) -> np.ndarray:
    """Return what a drift that grows by 1 at each of BEND_TIMES adds, as (years, times)."""
    return np.maximum(years[:, None] - BEND_TIMES * years[-1], 0.0)


def return_paths(lags: Lags, fraction: float, years: np.ndarray) -> np.ndarray:
    """Return the ways back to equilibrium from a distance of 1, as (momenta, years, paths).

    With a maturity above 1 the years before the first count matter. The population may have been
    at that distance for long, may have just crashed to it, or may be halfway between the two.
    """
    fractions = np.full(len(MOMENTA), fraction)
    if lags.from_life_history:
        coefs = lags.without_momentum(fractions)
    else:
        coefs = lags.coefs(fractions, MOMENTA)
    earlier_distances = [1.0]
    if len(lags.unregulated) > 1:
        earlier_distances = [1.0, 0.5, 0.0]

    first_year = len(coefs) - 1
    paths = np.zeros((first_year + years[-1] + 1, len(MOMENTA), len(earlier_distances)))
    paths[:first_year] = earlier_distances
    paths[first_year] = 1.0
    ar_kernel.recurse(coefs[:, :, None], paths)
    return paths[first_year + years].swapaxes(0, 1)
