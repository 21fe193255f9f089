"""This module gives the theta-logistic growth curve and its yearly step, on plain arrays.

Sizes are logarithms, x = ln N, and a population that has died out is at -inf. The yearly change in
x is normal, with

    variance v = env_variance + dem_variance / N  and  mean r(x) + forcing - v / 2,

where r is the growth curve and `forcing` is the effect of any covariates. Parameters may be arrays
that broadcast against x, so that many parameter sets are handled at once. Equation numbers are
those of Sæther et al. (2008).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

MAX_EXPONENT = 300.0  # squares of such powers still fit in a float
MAX_LOG_K = 230.0  # a curve that reaches 0 only beyond 1e100 has no finite K
_NEAR_GOMPERTZ = 1e-3  # a theta nearer to 0 makes exp(theta * offset) - 1 lose digits


def box_cox(theta: Any, offset: Any) -> np.ndarray:
    """Return (exp(theta * offset) - 1) / theta, which is `offset` itself at theta = 0.

    This is the Box-Cox transformation of the ratio exp(offset). The arguments are numbers or arrays
    that broadcast, and the exponent is capped at MAX_EXPONENT. Near theta = 0 the value is computed
    as offset * exprel(theta * offset), where exprel(z) = (exp(z) - 1) / z keeps all its digits.
    """
    exponent = np.multiply(theta, offset)
    near_zero = np.abs(theta) < _NEAR_GOMPERTZ
    # Adding 1 where theta is near 0 avoids a division by 0. Those quotients are never used.
    divisor = theta + near_zero

    # For a single value, or if every theta is 0, compute both forms and choose.
    if exponent.ndim == 0 or np.count_nonzero(theta) == 0:
        exponent = np.minimum(exponent, MAX_EXPONENT)
        return np.where(near_zero, offset * special.exprel(exponent), np.expm1(exponent) / divisor)

    # Otherwise speed matters. exprel is several times slower than exp, so it serves only the cells
    # that need it, and the direct form overwrites the exponents in place.
    np.minimum(exponent, MAX_EXPONENT, out=exponent)
    any_near_zero = np.count_nonzero(near_zero) > 0
    if any_near_zero:
        cells = np.broadcast_to(near_zero, exponent.shape)
        by_exprel = np.broadcast_to(offset, exponent.shape)[cells] * special.exprel(exponent[cells])
    values = np.exp(exponent, out=exponent)
    values -= 1
    values *= 1 / divisor
    if any_near_zero:
        values[cells] = by_exprel
    return values


def return_rate(theta: Any, r1: Any, log_K: Any) -> np.ndarray:
    """Return gamma = r1 theta / (1 - K^-theta), eq. 3, in a form that holds at theta = 0 too."""
    return r1 / (log_K * special.exprel(-theta * log_K))


class Curve(NamedTuple):
    """This record holds a growth curve and its environmental variance.

    The curve is r(x) = rate - slope * box_cox(theta, x - pivot). That is eq. 1, in a form that is
    linear in `rate` and `slope`. Unlike (r1, K), it also describes growth that never crosses 0.
    Each field is a number, or an array with an entry for each parameter set.
    """

    theta: Any  # the form of regulation: 1 is logistic and 0 is Gompertz
    pivot: Any  # the x at which `rate` and `slope` hold
    rate: Any  # the growth rate at the pivot
    slope: Any  # how fast growth falls with x at the pivot
    env_variance: Any  # the variance of the yearly environmental noise

    @classmethod
    def from_params(cls, theta: Any, r1: Any, K: Any, env_variance: Any) -> Curve:
        """Return the curve with the paper's parameters. It pivots on K, so its slope is gamma."""
        log_K = np.log(K)
        rate_at_K = 0 * log_K  # zero, in the shape of K
        return cls(theta, log_K, rate_at_K, return_rate(theta, r1, log_K), env_variance)

    def growth(self, x: Any) -> np.ndarray:
        """Return the growth rate r at x = ln N."""
        return self.rate - self.slope * box_cox(self.theta, x - self.pivot)

    @property
    def r1(self) -> np.ndarray:
        """Return the growth rate at N = 1."""
        return self.growth(0.0)

    @property
    def gamma(self) -> np.ndarray:
        """Return how fast growth falls with x at K. It is at most 0 if growth never crosses 0."""
        return self.slope + self.theta * self.rate

    @property
    def log_K(self) -> np.ndarray:
        """Return the x at which growth falls through 0, or NaN unless that N is finite and above 1.

        Solving r(x) = 0 gives x = pivot + d ln(1 + theta d) / (theta d), with d = rate / slope.
        """
        with np.errstate(all="ignore"):
            distance = np.divide(self.rate, self.slope)  # d, which is the answer at theta = 0
            bend = self.theta * distance
            correction = np.where(bend == 0, 1.0, np.log1p(bend) / bend)
            root = self.pivot + distance * correction
            has_K = (self.slope > 0) & (root > 0) & (root < MAX_LOG_K)
            return np.where(has_K, root, np.nan)


def moments(
    curve: Curve, dem_variance: float, x: np.ndarray, forcing: Any = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of the yearly change in x (eq. 2).

    Without demographic variance, the variance has the shape of `curve.env_variance`, not of x.
    """
    if dem_variance:
        variance = curve.env_variance + dem_variance * np.exp(-x)
    else:
        variance = curve.env_variance + 0.0  # a copy, so that the caller cannot change the curve
    return curve.growth(x) + forcing - variance / 2, variance


def step(
    curve: Curve, dem_variance: float, x: np.ndarray, normal: np.ndarray, forcing: Any = 0.0
) -> np.ndarray:
    """Return next year's x, given standard `normal` draws. Below one individual it is -inf."""
    # The moments of an extinct population are taken at N = 1, where they are finite. It stays at
    # -inf all the same.
    mean_change, variance = moments(curve, dem_variance, np.maximum(x, 0.0), forcing)
    next_x = x + mean_change + np.sqrt(variance) * normal
    next_x[next_x < 0] = -np.inf
    return next_x


def expected_count(
    curve: Curve,
    dem_variance: float,
    x: np.ndarray,
    forcing: Any = 0.0,
    number: Any = 0.0,
    rate: float = 0.0,
) -> np.ndarray:
    """Return next year's expected count: N exp(r), less the part that falls below one individual.

    The share `rate` and a `number` of animals are harvested just before that count.
    """
    mean_change, variance = moments(curve, dem_variance, np.maximum(x, 0.0), forcing)
    with np.errstate(over="ignore", divide="ignore"):
        mean_next_x = x + mean_change + np.log1p(-rate)
        return expected_left(mean_next_x, variance, number)


def expected_left(mean: np.ndarray, variance: Any, number: Any) -> np.ndarray:
    """Return the expectation of N - `number`, where less than one individual counts as 0.

    ln N is normal with this `mean` and `variance`. A negative `number` is a release. The population
    persists if ln N exceeds c = ln(1 + the number removed). With s² for the variance,

        P(it persists) = Φ((mean - c) / s),
        E[N if it persists, else 0] = exp(mean + s² / 2) Φ((mean - c + s²) / s).
    """
    with np.errstate(over="ignore", divide="ignore"):
        margin = mean - np.log1p(np.maximum(number, 0))  # mean - c
        sd = np.sqrt(variance)
        expected_size = np.exp(mean + variance / 2) * special.ndtr((margin + variance) / sd)
        if not np.any(number):
            return expected_size
        return expected_size - number * special.ndtr(margin / sd)
