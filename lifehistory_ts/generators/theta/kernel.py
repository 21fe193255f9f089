"""The theta-logistic growth curve and its yearly step, for many parameter sets at once.

Sizes are logarithms, x = ln N, and a population that has died out is at -inf.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

MAX_EXPONENT = 300.0  # squares of such powers still fit in a float
MAX_LOG_K = 230.0  # a curve that reaches 0 only beyond 1e100 has no finite K
_NEAR_GOMPERTZ = 1e-3


def box_cox(theta: Any, offset: Any) -> np.ndarray:
    """(exp(theta * offset) - 1) / theta, which is `offset` itself at theta = 0."""
    power, small = np.multiply(theta, offset), np.abs(theta) < _NEAR_GOMPERTZ
    if not power.ndim or not np.count_nonzero(theta):
        power = np.minimum(power, MAX_EXPONENT)
        return np.where(small, offset * special.exprel(power), np.expm1(power) / (theta + small))
    np.minimum(power, MAX_EXPONENT, out=power)
    # exprel is several times slower than exp, so it serves only where the difference cancels.
    where = np.broadcast_to(small, power.shape) if np.count_nonzero(small) else None
    if where is not None:
        exact = np.broadcast_to(offset, power.shape)[where] * special.exprel(power[where])
    np.exp(power, out=power)
    power -= 1
    power *= 1 / (theta + small)
    if where is not None:
        power[where] = exact
    return power


def return_rate(theta: Any, r1: Any, log_K: Any) -> np.ndarray:
    """gamma = r1 theta / (1 - K^-theta), eq. 3."""
    return r1 / (log_K * special.exprel(-theta * log_K))


class Curve(NamedTuple):
    """Growth r(x) = rate - slope * box_cox(theta, x - pivot), with its environmental variance.

    This is eq. 1, linear in `rate` and `slope`. Unlike (r1, K), it also describes growth that
    never crosses 0. Each field is a number, or an array with an entry for each parameter set.
    """

    theta: Any
    pivot: Any
    rate: Any
    slope: Any
    env_variance: Any

    @classmethod
    def from_params(cls, theta: Any, r1: Any, K: Any, env_variance: Any) -> Curve:
        log_K = np.log(K)
        return cls(theta, log_K, 0 * log_K, return_rate(theta, r1, log_K), env_variance)

    def growth(self, x: Any) -> np.ndarray:
        return self.rate - self.slope * box_cox(self.theta, x - self.pivot)

    @property
    def r1(self) -> np.ndarray:
        return self.growth(0.0)

    @property
    def gamma(self) -> np.ndarray:
        """Minus the slope at K. It is at most 0 for a curve that never crosses 0."""
        return self.slope + self.theta * self.rate

    @property
    def log_K(self) -> np.ndarray:
        """Where growth falls through 0; NaN unless that is at a finite size above 1."""
        with np.errstate(all="ignore"):
            reach = np.divide(self.rate, self.slope)
            bend = self.theta * reach
            root = self.pivot + reach * np.where(bend == 0, 1.0, np.log1p(bend) / bend)
            return np.where((self.slope > 0) & (root > 0) & (root < MAX_LOG_K), root, np.nan)


def moments(
    curve: Curve, dem_variance: float, x: np.ndarray, forcing: Any = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the change in x (eq. 2). `forcing` is the covariates' effect."""
    variance = curve.env_variance + (dem_variance * np.exp(-x) if dem_variance else 0.0)
    return curve.growth(x) + forcing - variance / 2, variance


def step(
    curve: Curve, dem_variance: float, x: np.ndarray, normal: np.ndarray, forcing: Any = 0.0
) -> np.ndarray:
    """Next year's x. A population that falls below one individual has died out."""
    mean, variance = moments(curve, dem_variance, np.maximum(x, 0.0), forcing)
    following = x + mean + np.sqrt(variance) * normal
    following[following < 0] = -np.inf
    return following


def expected_count(
    curve: Curve,
    dem_variance: float,
    x: np.ndarray,
    forcing: Any = 0.0,
    number: Any = 0.0,
    rate: float = 0.0,
) -> np.ndarray:
    """Next year's expected count: N exp(r), less the part that falls below one individual.

    The share `rate` and a `number` of animals are removed just before that count.
    """
    mean, variance = moments(curve, dem_variance, np.maximum(x, 0.0), forcing)
    with np.errstate(over="ignore", divide="ignore"):
        return expected_left(x + mean + np.log1p(-rate), variance, number)


def expected_left(mean: np.ndarray, variance: Any, number: Any) -> np.ndarray:
    """The mean of a lognormal N less a `number`, which counts as 0 if under one individual."""
    with np.errstate(over="ignore", divide="ignore"):
        margin, spread = mean - np.log1p(np.maximum(number, 0)), np.sqrt(variance)
        whole = np.exp(mean + variance / 2) * special.ndtr((margin + variance) / spread)
        return whole - number * special.ndtr(margin / spread) if np.any(number) else whole
