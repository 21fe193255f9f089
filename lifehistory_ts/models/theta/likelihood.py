"""This module gives the log-likelihood, and its exact derivatives, in the paper's parameters.

`params` is (theta, r1, K, the covariates' effects, env_variance). For exact counts, a year's change
in ln N is normal, with

    variance  v = env_variance + dem_variance / N,
    mean      m = r1 (1 - g) + covariates' effects - v / 2,    g = (N^theta - 1) / (K^theta - 1).

A `ThetaDesign` holds the census: each transition's ln N `before` growth, and its `change`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from lifehistory_ts.generators.theta.kernel import MAX_EXPONENT, Curve
from lifehistory_ts.models.theta.batch import DEVIANCE, FittedCurves
from lifehistory_ts.models.theta.design import ThetaDesign

# These are places in `params`.
_THETA_R1_K = slice(0, 3)
_K = 2
_EFFECTS = slice(3, -1)
_ENV_VARIANCE = -1

_SERIES_BELOW = 0.02  # nearer to 0, the closed forms of `_log_exprel` lose digits to cancellation


class _Derivatives(NamedTuple):
    """A function's value, with its first and second derivatives."""

    value: np.ndarray
    first: np.ndarray
    second: np.ndarray


def _log_exprel(w: np.ndarray) -> _Derivatives:
    """Return f(w) = ln((e^w - 1) / w) and its derivatives, by their Taylor series near 0."""
    is_small = np.abs(w) < _SERIES_BELOW
    safe = np.where(is_small, 1.0, w)
    first = 0.5 + 0.5 / np.tanh(safe / 2) - 1 / safe
    second = safe**-2 - np.exp(-np.abs(safe)) / np.expm1(-np.abs(safe)) ** 2
    return _Derivatives(
        value=np.maximum(w, 0) + np.log(special.exprel(-np.abs(w))),
        first=np.where(is_small, 0.5 + w / 12 - w**3 / 720, first),
        second=np.where(is_small, 1 / 12 - w**2 / 240, second),
    )


def _is_admissible(params: np.ndarray) -> bool:
    return bool(params[_K] > 1 and params[_ENV_VARIANCE] >= 0)


def _inadmissible_loglike(params: np.ndarray) -> float:
    """Return -inf for a point outside the parameter space, but NaN for an undefined one."""
    return np.nan if np.isnan(params).any() else -np.inf


def filtered_loglike(design: ThetaDesign, params: np.ndarray) -> float:
    """Return the log-likelihood by the design's Kalman filter, which allows for errors and gaps.

    The filter takes a table of `FittedCurves`. Its one column here holds the curve's fields, the
    effects of the standardised covariates, and last the deviance, which is filled in afterwards.
    """
    assert design.filter
    if not _is_admissible(params):
        return _inadmissible_loglike(params)
    theta, r1, K = params[_THETA_R1_K]
    from_K = Curve.from_params(theta, r1, K, params[_ENV_VARIANCE])
    with np.errstate(all="ignore"):
        # The filter needs the same curve measured from the data's pivot, and not from ln K.
        pivot = design.before.max()
        slope = from_K.slope * np.exp(theta * (pivot - from_K.pivot))
        curve = from_K._replace(pivot=pivot, rate=from_K.growth(pivot), slope=slope)
        standard_effects = params[_EFFECTS] * design.covariates.units
        fits = FittedCurves(np.array([*curve, *standard_effects, np.nan])).as_column()
        fits.table[DEVIANCE] = design.filter.deviance(design.series, design.constraints, fits)
    return float(design.loglike(fits.first()))


class ExactLikelihood:
    """The log-likelihood of exact counts at one point, with its derivatives.

    It is minus half the sum of ln(2 pi v) + e^2 / v, where e is a change less its mean. Outside the
    parameter space the value is -inf and the derivatives are NaN.
    """

    def __init__(self, design: ThetaDesign, params: np.ndarray) -> None:
        self._design = design
        self._params = params
        self._variance = params[_ENV_VARIANCE] + design.dem_variance * np.exp(-design.before)
        self._is_valid = _is_admissible(params) and bool((self._variance > 0).all())
        self._covariates = design.drivers * design.covariates.units  # centred, in their own units

    def _mean(self) -> _Derivatives:
        """Return each transition's mean m, with its derivatives.

        The first are (parameters, transitions). The second are (3, 3, transitions), for theta, r1
        and K, since m is linear in the rest. With x = ln N, k = ln K and the f of `_log_exprel`,

            ln g = ln(x / k) + f(theta x) - f(theta k),

        which cannot overflow and has no special case at theta = 0.
        """
        theta, r1, K = self._params[_THETA_R1_K]
        x = self._design.before
        k = np.log(K)
        f_x = _log_exprel(theta * x)
        f_k = _log_exprel(theta * k)
        # The cap on the exponent keeps g, and its square in the Hessian, within a float's range.
        g = x / k * np.exp(np.minimum(f_x.value - f_k.value, MAX_EXPONENT))
        mean = r1 * (1 - g) + self._covariates @ self._params[_EFFECTS] - self._variance / 2

        # The first and second derivatives of ln g, by the parameters in their names. Those by K use
        # dk / dK = 1 / K. They do not involve x, so they are single numbers, which `ones` spreads
        # over the transitions below.
        d_theta = x * f_x.first - k * f_k.first
        d_K = -(1 / k + theta * f_k.first) / K
        d_theta_theta = x**2 * f_x.second - k**2 * f_k.second
        d_theta_K = -(f_k.first + theta * k * f_k.second) / K
        d_K_K = (k**-2 - theta**2 * f_k.second) / K**2 - d_K / K

        # The first derivatives of m, in the order of the parameters. A derivative of g is g times
        # that of ln g. env_variance enters m through -v / 2.
        ones = np.ones(len(x))
        first = [-r1 * g * d_theta, 1 - g, -r1 * g * d_K, *self._covariates.T, -ones / 2]

        # The second derivatives of m, each divided by -g. A second derivative of g is g times the
        # product of the two first derivatives of ln g plus its second.
        theta_theta = r1 * (d_theta**2 + d_theta_theta)
        theta_r1 = d_theta
        theta_K = r1 * (d_theta * d_K + d_theta_K)
        r1_r1 = np.zeros(len(x))
        r1_K = d_K * ones
        K_K = r1 * (d_K**2 + d_K_K) * ones
        second = [
            [theta_theta, theta_r1, theta_K],
            [theta_r1, r1_r1, r1_K],
            [theta_K, r1_K, K_K],
        ]
        return _Derivatives(mean, np.array(first), -g * np.array(second))

    def value(self) -> float:
        if not self._is_valid:
            return _inadmissible_loglike(self._params)
        with np.errstate(all="ignore"):
            squares = (self._design.change - self._mean().value) ** 2 / self._variance
        return float(-np.sum(np.log(2 * np.pi * self._variance) + squares) / 2)

    def score(self) -> np.ndarray:
        """Return the gradient, which is the sum of (e / v) dm + (e^2 / v^2 - 1 / v) dv / 2."""
        if not self._is_valid:
            return np.full(len(self._params), np.nan)
        with np.errstate(all="ignore"):
            mean = self._mean()
            weighted_residuals = (self._design.change - mean.value) / self._variance
            score = mean.first @ weighted_residuals
            score[_ENV_VARIANCE] += np.sum(weighted_residuals**2 - 1 / self._variance) / 2
        return score

    def hessian(self) -> np.ndarray:
        """Return the second derivatives. Of the parameters, only env_variance changes v."""
        size = len(self._params)
        if not self._is_valid:
            return np.full((size, size), np.nan)
        with np.errstate(all="ignore"):
            mean = self._mean()  # its `first` and `second` derivatives are dm and d2m below
            weights = 1 / self._variance
            weighted_residuals = (self._design.change - mean.value) * weights  # e / v

            # Through the mean alone: the sum of -dm dm' / v + (e / v) d2m.
            hessian = -(mean.first * weights) @ mean.first.T
            hessian[_THETA_R1_K, _THETA_R1_K] += mean.second @ weighted_residuals

            # Through the mean and the variance: the sum of -(e / v^2) dm. env_variance moves both m
            # and v, so its own diagonal entry rightly gets this twice.
            mixed = mean.first @ (weighted_residuals * weights)
            hessian[_ENV_VARIANCE] -= mixed
            hessian[:, _ENV_VARIANCE] -= mixed

            # Through the variance alone: the sum of 1 / (2 v^2) - e^2 / v^3.
            in_variance = np.sum(weights**2 / 2 - weighted_residuals**2 * weights)
            hessian[_ENV_VARIANCE, _ENV_VARIANCE] += in_variance
        return hessian
