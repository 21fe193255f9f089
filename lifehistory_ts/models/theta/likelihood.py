"""The log-likelihood and its exact derivatives in the paper's parameters.

`params` is (theta, r1, K, covariate effects, env_variance). Growth is r1 (1 - g), with
g = (N^theta - 1) / (K^theta - 1), which is handled as a logarithm so that it cannot overflow.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from lifehistory_ts.generators.theta.kernel import MAX_EXPONENT, Curve
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.search import Fits

_SERIES_BELOW = 0.02


def _log_exprel(w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """ln((e^w - 1) / w) and its first two derivatives."""
    small = np.abs(w) < _SERIES_BELOW
    safe = np.where(small, 1.0, w)
    first = 0.5 + 0.5 / np.tanh(safe / 2) - 1 / safe
    second = safe**-2 - np.exp(-np.abs(safe)) / np.expm1(-np.abs(safe)) ** 2
    return (
        np.maximum(w, 0) + np.log(special.exprel(-np.abs(w))),
        np.where(small, 0.5 + w / 12 - w**3 / 720, first),
        np.where(small, 1 / 12 - w**2 / 240, second),
    )


def filtered_loglike(design: ThetaDesign, params: np.ndarray) -> float:
    """By the filter. Outside the parameter space it is -inf."""
    if not (params[2] > 1 and params[-1] >= 0):
        return np.nan if np.isnan(params).any() else -np.inf
    curve, pivot = Curve.from_params(*params[[0, 1, 2, -1]]), design.before.max()
    with np.errstate(all="ignore"):
        slope = curve.slope * np.exp(curve.theta * (pivot - curve.pivot))
        curve = curve._replace(pivot=pivot, rate=curve.growth(pivot), slope=slope)
        effects = params[3:-1] * design.covariates.units
        fits = Fits(np.array([*curve, *effects, np.nan])[:, None])
        assert design.filter
        deviance = design.filter.deviance(design.series, design.constraints, fits)
    return float(design.loglike(Fits(deviance)))


class ExactLikelihood:
    """At one point. Outside the parameter space the value is -inf and the derivatives are NaN."""

    def __init__(self, design: ThetaDesign, params: np.ndarray) -> None:
        self._design, self._params = design, params
        self._variance = params[-1] + design.dem_variance * np.exp(-design.before)
        self._valid = bool(params[2] > 1 and params[-1] >= 0 and (self._variance > 0).all())
        self._covariates = design.drivers * design.covariates.units

    def _mean(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each transition's mean, its gradient, and its second derivatives in (theta, r1, K)."""
        theta, r1, K = self._params[:3]
        x, k = self._design.before, np.log(K)
        (log_x, first_x, second_x), (log_k, first_k, second_k) = map(
            _log_exprel, (theta * x, theta * k)
        )
        g = x / k * np.exp(np.minimum(log_x - log_k, MAX_EXPONENT))
        # Derivatives of ln g.
        by_theta, by_K = x * first_x - k * first_k, -(1 / k + theta * first_k) / K
        theta_theta = x**2 * second_x - k**2 * second_k
        theta_K = -(first_k + theta * k * second_k) / K
        K_K = (k**-2 - theta**2 * second_k) / K**2 - by_K / K
        mixed = r1 * (by_theta * by_K + theta_K)
        ones = np.ones(len(x))
        bends = [
            [r1 * (by_theta**2 + theta_theta), by_theta, mixed],
            [by_theta, 0 * ones, by_K * ones],
            [mixed, by_K * ones, r1 * (by_K**2 + K_K) * ones],
        ]
        mean = r1 * (1 - g) + self._covariates @ self._params[3:-1] - self._variance / 2
        slopes = [-r1 * g * by_theta, 1 - g, -r1 * g * by_K, *self._covariates.T, -ones / 2]
        return mean, np.array(slopes), -g * np.array(bends)

    def value(self) -> float:
        if not self._valid:
            return np.nan if np.isnan(self._params).any() else -np.inf
        with np.errstate(all="ignore"):
            squares = (self._design.change - self._mean()[0]) ** 2 / self._variance
        return float(-np.sum(np.log(2 * np.pi * self._variance) + squares) / 2)

    def score(self) -> np.ndarray:
        if not self._valid:
            return np.full(len(self._params), np.nan)
        with np.errstate(all="ignore"):
            mean, slopes, _ = self._mean()
            weighted_residuals = (self._design.change - mean) / self._variance
            score = slopes @ weighted_residuals
            score[-1] += np.sum(weighted_residuals**2 - 1 / self._variance) / 2
        return score

    def hessian(self) -> np.ndarray:
        if not self._valid:
            return np.full((len(self._params),) * 2, np.nan)
        with np.errstate(all="ignore"):
            mean, slopes, bends = self._mean()
            weights = 1 / self._variance
            weighted_residuals = (self._design.change - mean) * weights
            hessian = -(slopes * weights) @ slopes.T
            hessian[:3, :3] += bends @ weighted_residuals
            through_weights = slopes @ (weighted_residuals * weights)
            hessian[-1] -= through_weights
            hessian[:, -1] -= through_weights
            hessian[-1, -1] += np.sum(weights**2 / 2 - weighted_residuals**2 * weights)
        return hessian
