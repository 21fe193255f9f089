"""One census laid out as an autoregression, in standard units.

The simulations work on a series with mean 0 and variance 1 and on covariates scaled likewise, so
no result depends on the unit of the counts. Their `standardised` parameters are
(intercept, covariate effects, b1.., noise variance).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lifehistory_ts.census.error import (
    local_level,
    log_error,
    log_error_variance,
    variance_on_scale,
)
from lifehistory_ts.census.regressors import Covariates, lagged
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.inference.units import StandardSeries

# A start this many standard deviations from the equilibrium is no draw from the stationary
# distribution. Few stationary series pass it, and a lower one would move the printed tables.
DISTANT_INITIAL_STATE = 3.0


class ARDesign(StandardSeries):
    """`values` (on the scale of the fit), `covariates` and `cv` have a row for every year."""

    def __init__(
        self,
        values: np.ndarray,
        covariates: Covariates,
        rows: np.ndarray,
        order: int,
        *,
        cv: np.ndarray,
        log: bool,
    ) -> None:
        self.used = np.unique(rows[:, None] - np.arange(order + 1))
        super().__init__(values, values[self.used].mean(), values[self.used].std(), log=log)
        self.rows, self.nobs, self.order, self.cv = rows, len(rows), order, cv
        self.covariates, self.drivers, self.effects = (
            covariates,
            covariates.drivers,
            covariates.effects,
        )
        self.lags = slice(self.effects.stop, self.effects.stop + order)
        self.size = self.lags.stop + 1
        self.has_error = bool(cv.any())
        self.has_zeros = not log and bool((values == 0).any())

        self.given = np.setdiff1d(self.used, rows)  # the years that open each run of counts
        breaks = np.flatnonzero(np.diff(rows) > 1) + 1
        self.runs = [(int(run[0]), int(run[-1]) + 1) for run in np.split(rows, breaks)]
        self.regressors = np.hstack([covariates.with_constant, lagged(self.series, rows, order)])
        # params = scaling @ theta + shift
        mixing = np.diag(1 / covariates.units)
        self.scaling, self.shift = self.lag_scaling(covariates.means, mixing, order, 1)

    def on_logs(self) -> ARDesign:
        """The same years and lags on logarithms, to fit the unregulated walk to."""
        if self.log:
            return self
        logs = np.log(self.values)
        return ARDesign(logs, self.covariates, self.rows, self.order, cv=self.cv, log=True)

    def deviance(self, *, unit_root: bool = False) -> float:
        """That of the counts themselves, up to a constant, so that the two scales compare."""
        variance = (self.restricted(self.sum_of_lags, 1.0) if unit_root else self.raw)[-1]
        jacobian = 2 * self.log * self.values[self.rows].sum()
        return float(self.nobs * np.log(self.unit**2 * variance) + jacobian)

    def gain_on_logs(self) -> float:
        """How much lower the deviance is on logarithms; 0 if there is no choice."""
        return 0.0 if self.has_zeros else self.deviance() - self.on_logs().deviance()

    def to_params(self, standardised: np.ndarray) -> np.ndarray:
        return standardised @ self.scaling.T + self.shift

    def to_standardised(self, params: np.ndarray) -> np.ndarray:
        standardised = params / np.diag(self.scaling)
        others = standardised[..., 1:] @ self.scaling[0, 1:]
        standardised[..., 0] = (params[..., 0] - self.center - others) / self.unit
        return standardised

    @cached_property
    def sum_of_lags(self) -> np.ndarray:
        """The contrast that sums b1, b2, ... Contrasts leave out the variance."""
        contrast = np.zeros(self.size - 1)
        contrast[self.lags] = 1
        return contrast

    @cached_property
    def _solution(self) -> tuple[np.ndarray, np.ndarray]:
        """By QR, because real series, unlike simulated ones, can be close to collinear."""
        basis, triangle = np.linalg.qr(self.regressors)
        inverse = np.linalg.inv(triangle)
        return inverse @ (basis.T @ self.series[self.rows]), inverse

    @cached_property
    def raw(self) -> np.ndarray:
        """The least-squares `standardised`, which is the conditional maximum likelihood."""
        coefs = self._solution[0]
        return np.append(coefs, np.mean((self.series[self.rows] - self.regressors @ coefs) ** 2))

    @property
    def df_resid(self) -> int:
        return self.nobs - self.size + 1

    def contrast(self, weights: np.ndarray) -> tuple[float, float]:
        """The least-squares estimate of ``weights @ theta[:-1]``, and its standard error."""
        coefs, inverse = self._solution
        variance = self.raw[-1] * self.nobs / self.df_resid
        return float(weights @ coefs), float(np.sqrt(variance) * np.linalg.norm(weights @ inverse))

    def restricted(self, weights: np.ndarray, value: float) -> np.ndarray:
        """The least-squares `standardised` among those whose contrast is `value`."""
        coefs, inverse = self._solution
        half = weights @ inverse
        miss = (weights @ coefs - value) / (half @ half)
        squares = self.raw[-1] * self.nobs + miss**2 * (half @ half)
        return np.append(coefs - miss * (inverse @ half), squares / (self.df_resid + 1))

    def spread_given(self, weights: np.ndarray) -> np.ndarray:
        """A root of the covariance of `restricted`, for a noise variance of 1."""
        inverse = self._solution[1]
        half = weights @ inverse
        return inverse - np.outer(inverse @ half, half) / (half @ half)

    @cached_property
    def has_distant_initial_state(self) -> bool:
        """Whether the counts begin, or resume, far from the raw fit's equilibrium.

        The way back then holds most of the information, and simulations must start there too.
        """
        raw, coefs = self.raw, self.raw[self.lags]
        if self.covariates.spans_time:
            return False
        if coefs.sum() >= 1 or not ar_kernel.is_stationary(coefs):
            return bool(coefs.sum() >= 1)
        noise = raw[-1] + np.var(self.drivers[self.rows] @ raw[self.effects])
        usual = np.sqrt(noise * ar_kernel.autocovariances(coefs, 0)[0])
        away = self.series[self.given] - raw[0] / (1 - coefs.sum())
        return bool(np.abs(away).max() > DISTANT_INITIAL_STATE * usual)

    def best_intercept(self, coefs: np.ndarray) -> np.ndarray:
        """The intercept that takes each column of `coefs` through the means of the data."""
        true_sizes = self.series - self.error_mean
        lag_means = lagged(true_sizes, self.rows, self.order).mean(axis=0)
        return true_sizes[self.rows].mean() - lag_means @ coefs

    @cached_property
    def _local_level(self) -> np.ndarray:
        return local_level(self.values, self.cv)

    @cached_property
    def error_variance(self) -> np.ndarray:
        return variance_on_scale(self.values, self.cv, self.log) / self.unit**2

    @cached_property
    def error_mean(self) -> np.ndarray:
        """An error factor with mean 1 has a logarithm whose mean is below 0."""
        return -self.log * log_error_variance(self.cv) / (2 * self.unit)

    def errors(self, normal: np.ndarray) -> np.ndarray:
        """Census errors in standard units, from (years, reps) standard normal draws."""
        logs = log_error(self.cv[:, None], normal)
        return (logs if self.log else self._local_level[:, None] * np.expm1(logs)) / self.unit

    @cached_property
    def error_explains_all(self) -> bool:
        """Whether the stated error alone would make the counts vary as much as they do."""
        if not self.has_error:
            return False
        variance = np.var(self.series[self.used], ddof=1)
        return bool(self.error_variance[self.used].mean() >= variance)
