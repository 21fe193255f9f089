"""This module gives the stationary distribution of the theta-logistic diffusion.

It is the generalised gamma distribution of Sæther et al. (2008, eq. 4 and 5). With the return rate
gamma, and precision = 2 gamma / env_variance, the variable

    Y = precision (N / K)^theta / theta²

has a standard gamma distribution with the shape k = (precision - theta) / theta². Below, `size`
means N / K, because scipy divides by the scale K before it calls a distribution's methods.

As theta nears 0 the shape grows without bound. So the formulas are written in ln(Y / k) and with
Stirling's approximation, in which the large terms cancel exactly. scipy's own `gengamma` needs the
scale K (theta² / precision)^(1 / theta), which leaves the range of a float when theta is within
about 0.02 of 0.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

_STIRLING_SHAPE = 1e3  # above this shape, differences of log-gamma lose more than the series does
_NEGLIGIBLE_SKEWNESS = 1e-7  # the skewness of ln N below which rounding outweighs it
_MAX_LOG_RATIO = 600.0  # keeps Y / k within the range of a float
_TINY_Y = 1e-300  # a smaller Y is about to underflow


def stationary_distribution(theta: float, precision: float, K: float) -> Any:
    """Return the distribution of N as a frozen scipy one. `precision` must be above theta."""
    # The skewness of ln N is about |theta| / √precision in size. Without it, N is lognormal.
    if abs(theta) < _NEGLIGIBLE_SKEWNESS * np.sqrt(precision):
        return stats.lognorm(precision**-0.5, scale=K * np.exp(-1 / precision))
    family = _GeneralisedGamma(a=0.0, name="theta_logistic")  # `a` is the lowest possible value
    return family(theta, precision, scale=K)


def _gamma_shape(theta: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Return the shape k of the gamma variable Y, which is also its mean."""
    return (precision - theta) / theta**2


def _log_ratio(size: np.ndarray, theta: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Return ln(Y / k) at this N / K, from Y / k = (N / K)^theta / (1 - theta / precision)."""
    return np.minimum(theta * np.log(size) - np.log1p(-theta / precision), _MAX_LOG_RATIO)


def _stirling_error(shape: np.ndarray) -> np.ndarray:
    """Return ln Gamma(shape) minus Stirling's approximation to it."""
    direct = special.gammaln(shape) - (shape - 0.5) * np.log(shape) + shape - np.log(2 * np.pi) / 2
    first_term_of_series = 1 / (12 * shape)
    return np.where(shape > _STIRLING_SHAPE, first_term_of_series, direct)


def _log_moment(order: int, theta: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Return the logarithm of the expectation of (N / K) ** order (eq. 5).

    With s = order / theta, that expectation is

        Gamma(k + s) / (Gamma(k) k^s) * (1 - theta / precision)^s.

    It is infinite unless k + s > 0, which fails where a negative theta makes the tail too heavy.
    """
    shape = _gamma_shape(theta, precision)
    exists = shape + order / theta > 0
    shift = np.where(exists, order / theta, 0.0)  # s, or a harmless value that is not used
    # This is the logarithm of the first factor: Stirling's approximation, and then its error.
    log_gamma_ratio = (shape + shift - 0.5) * np.log1p(shift / shape) - shift
    log_gamma_ratio += _stirling_error(shape + shift) - _stirling_error(shape)
    return np.where(exists, log_gamma_ratio + shift * np.log1p(-theta / precision), np.inf)


class _GeneralisedGamma(stats.rv_continuous):
    """This is the distribution of N / K. scipy builds the public methods from these ones."""

    def _argcheck(self, theta: np.ndarray, precision: np.ndarray) -> np.ndarray:
        return (theta != 0) & (precision > np.maximum(theta, 0))

    def _logpdf(self, size: np.ndarray, theta: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """Return the logarithm of the density |theta| Y^k exp(-Y) / (Gamma(k) size)."""
        size = np.maximum(size, np.finfo(float).tiny)
        shape = _gamma_shape(theta, precision)
        log_ratio = _log_ratio(size, theta, precision)
        constant = np.log(np.abs(theta) * np.sqrt(shape / (2 * np.pi))) - _stirling_error(shape)
        return constant - shape * (np.expm1(log_ratio) - log_ratio) - np.log(size)

    def _pdf(self, size: np.ndarray, theta: np.ndarray, precision: np.ndarray) -> np.ndarray:
        return np.exp(self._logpdf(size, theta, precision))

    def _gamma_tail(
        self, size: np.ndarray, theta: np.ndarray, precision: np.ndarray, *, lower: np.ndarray
    ) -> np.ndarray:
        """Return the chance that Y is below its value at `size` where `lower`, and else above."""
        shape = _gamma_shape(theta, precision)
        log_ratio = _log_ratio(size, theta, precision)
        y = shape * np.exp(log_ratio)

        # With a large theta, y underflows while the chance below it is still sizeable. That chance
        # is then the first term of its series, y^k / Gamma(k + 1), which needs only ln y. The two
        # caps keep the term finite where y is not tiny, and the term is not used.
        log_y = np.log(shape) + np.minimum(log_ratio, 0)
        first_term = np.exp(np.minimum(shape * log_y - special.gammaln(shape + 1), 0))
        is_tiny = y < _TINY_Y
        below = np.where(is_tiny, first_term, special.gammainc(shape, y))
        above = np.where(is_tiny, 1 - first_term, special.gammaincc(shape, y))
        return np.where(lower, below, above)

    def _cdf(self, size: np.ndarray, theta: np.ndarray, precision: np.ndarray) -> np.ndarray:
        # Y rises with N if theta is positive, and falls if it is negative.
        return self._gamma_tail(size, theta, precision, lower=theta > 0)

    def _sf(self, size: np.ndarray, theta: np.ndarray, precision: np.ndarray) -> np.ndarray:
        return self._gamma_tail(size, theta, precision, lower=theta < 0)

    def _ppf(self, share: np.ndarray, theta: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """Return the N / K below which this `share` of the distribution lies."""
        shape = _gamma_shape(theta, precision)
        y = np.where(
            theta > 0, special.gammaincinv(shape, share), special.gammainccinv(shape, share)
        )
        # Find ln(Y / k). Where y underflows, solve y^k / Gamma(k + 1) = share for it instead.
        from_series = (np.log(share) + special.gammaln(shape + 1)) / shape - np.log(shape)
        from_y = np.log(np.maximum(y, _TINY_Y) / shape)
        log_ratio = np.where(y < _TINY_Y, from_series, from_y)
        # Invert `_log_ratio`.
        return np.exp((log_ratio + np.log1p(-theta / precision)) / theta)

    def _munp(self, order: int, theta: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """Return the expectation of (N / K) ** order."""
        with np.errstate(over="ignore"):
            return np.exp(_log_moment(order, theta, precision))

    def _stats(
        self, theta: np.ndarray, precision: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, None, None]:
        """Return the mean and the variance. The two Nones leave skewness and kurtosis to scipy."""
        log_mean = _log_moment(1, theta, precision)
        log_mean_square = _log_moment(2, theta, precision)
        with np.errstate(over="ignore"):
            variance = np.exp(2 * log_mean) * np.expm1(log_mean_square - 2 * log_mean)
            return np.exp(log_mean), variance, None, None
