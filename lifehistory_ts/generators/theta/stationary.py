"""The generalised gamma distribution of Sæther et al. (2008, eq. 4 and 5), safe near theta = 0.

scipy's own `gengamma` needs the scale K (theta² / precision)^(1 / theta), which leaves the range
of a float when theta is within about 0.02 of 0.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

_STIRLING = 1e3  # above this shape, differences of log-gamma lose more than the series does
_LOGNORMAL = 1e-7  # the skewness of ln N below which rounding outweighs it


def stationary_distribution(theta: float, precision: float, K: float) -> Any:
    """A frozen scipy distribution. `precision` is 2 gamma / env_variance, and above theta."""
    if abs(theta) < _LOGNORMAL * np.sqrt(precision):
        return stats.lognorm(precision**-0.5, scale=K * np.exp(-1 / precision))
    return _GeneralisedGamma(a=0.0, name="theta_logistic")(theta, precision, scale=K)


def _shape(theta: Any, precision: Any) -> Any:
    return (precision - theta) / theta**2


def _log_ratio(size: Any, theta: Any, precision: Any) -> Any:
    """ln(Y / shape), where Y = precision (N / K)^theta / theta² is a standard gamma variable."""
    return np.minimum(theta * np.log(size) - np.log1p(-theta / precision), 600.0)


def _stirling_error(shape: Any) -> Any:
    """ln Gamma(shape) minus Stirling's approximation."""
    direct = special.gammaln(shape) - (shape - 0.5) * np.log(shape) + shape - np.log(2 * np.pi) / 2
    return np.where(shape > _STIRLING, 1 / (12 * shape), direct)


def _log_moment(order: Any, theta: Any, precision: Any) -> Any:
    """Eq. 5, for N / K. It is infinite where a negative theta makes the tail too heavy."""
    shape, shift = _shape(theta, precision), order / theta
    exists = shape + shift > 0
    shift = np.where(exists, shift, 0.0)
    value = (shape + shift - 0.5) * np.log1p(shift / shape) - shift
    value += _stirling_error(shape + shift) - _stirling_error(shape)
    return np.where(exists, value + shift * np.log1p(-theta / precision), np.inf)


class _GeneralisedGamma(stats.rv_continuous):
    def _argcheck(self, theta: Any, precision: Any) -> Any:
        return (theta != 0) & (precision > np.maximum(theta, 0))

    def _logpdf(self, size: Any, theta: Any, precision: Any) -> Any:
        size = np.maximum(size, np.finfo(float).tiny)
        shape, ratio = _shape(theta, precision), _log_ratio(size, theta, precision)
        constant = np.log(np.abs(theta) * np.sqrt(shape / (2 * np.pi))) - _stirling_error(shape)
        return constant - shape * (np.expm1(ratio) - ratio) - np.log(size)

    def _pdf(self, size: Any, theta: Any, precision: Any) -> Any:
        return np.exp(self._logpdf(size, theta, precision))

    def _tail(self, size: Any, theta: Any, precision: Any, lower: Any) -> Any:
        shape, ratio = _shape(theta, precision), _log_ratio(size, theta, precision)
        value = shape * np.exp(ratio)
        # With a large theta, Y underflows while the probability below it is still sizeable.
        leading = shape * (np.log(shape) + np.minimum(ratio, 0)) - special.gammaln(shape + 1)
        tiny, below = value < 1e-300, np.exp(np.minimum(leading, 0))
        return np.where(
            lower,
            np.where(tiny, below, special.gammainc(shape, value)),
            np.where(tiny, 1 - below, special.gammaincc(shape, value)),
        )

    def _cdf(self, size: Any, theta: Any, precision: Any) -> Any:
        return self._tail(size, theta, precision, theta > 0)

    def _sf(self, size: Any, theta: Any, precision: Any) -> Any:
        return self._tail(size, theta, precision, theta < 0)

    def _ppf(self, share: Any, theta: Any, precision: Any) -> Any:
        shape = _shape(theta, precision)
        value = np.where(
            theta > 0, special.gammaincinv(shape, share), special.gammainccinv(shape, share)
        )
        leading = (np.log(share) + special.gammaln(shape + 1)) / shape - np.log(shape)
        ratio = np.where(value < 1e-300, leading, np.log(np.maximum(value, 1e-300) / shape))
        return np.exp((ratio + np.log1p(-theta / precision)) / theta)

    def _munp(self, order: Any, theta: Any, precision: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.exp(_log_moment(order, theta, precision))

    def _stats(self, theta: Any, precision: Any) -> tuple[Any, Any, None, None]:
        first, second = _log_moment(1, theta, precision), _log_moment(2, theta, precision)
        with np.errstate(over="ignore"):
            return np.exp(first), np.exp(2 * first) * np.expm1(second - 2 * first), None, None
