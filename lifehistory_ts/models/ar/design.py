"""One census laid out as an autoregression, in standard units.

With x the counts or their logarithms, z the covariates and p lags, the model is

    x(t) = c + beta' z(t) + b1 x(t-1) + ... + bp x(t-p) + e(t),     e(t) ~ N(0, sigma2).

The strength of regulation is 1 - sum(b). It is 0 at a unit root, where there is no equilibrium.

In standard units the series and each covariate have mean 0 and variance 1, so that no result
depends on the unit of the counts. `theta` is the vector (c, beta, b1, ..., bp, sigma2) in those
units, and `params` is the same vector in the user's units. A contrast is a weighted sum of the
regression coefficients, ``weights @ theta[:-1]``. "Raw" estimates have no bias correction.
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import NamedTuple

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


class _QRSolution(NamedTuple):
    """The least-squares solution for the regressors X = QR."""

    coefs: np.ndarray  # theta without the noise variance
    r_inverse: np.ndarray  # inv(R), for which inv(X'X) = inv(R) inv(R)'


class ARDesign(StandardSeries):
    """The regression of a census on its own lags, with its least-squares fit.

    The base class keeps `values`, `log` and the number of years as `length`. It adds
    ``series = (values - center) / unit``, which is x in standard units.

    Parameters
    ----------
    values
        The count of each year, or its logarithm if `log`. It is NaN where there is no count.
    covariates
        The covariates of each year, with their standardisation.
    rows
        The positions of the fitted years. Each has a count, and so has each of its lags.
    order
        The number of lags, p.
    cv
        The known coefficient of variation of each year's census error; 0 for an exact count.
    """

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
        # The years that enter the regression, as a fitted year or as a lag of one.
        self.used = np.unique(rows[:, None] - np.arange(order + 1))
        used_values = values[self.used]
        super().__init__(values, center=used_values.mean(), unit=used_values.std(), log=log)
        self.rows = rows
        self.nobs = len(rows)
        self.order = order
        self.cv = cv
        self.has_error = bool(cv.any())
        # A count of 0 rules out a fit on logarithms. Among logarithms, a 0 is a count of 1.
        self.has_zeros = not log and bool((values == 0).any())
        self.covariates = covariates
        self.drivers = covariates.drivers  # (years, covariates): z in standard units

        # In theta the intercept is first and the variance last. These slices lie between them.
        self.effects = covariates.effects  # beta
        self.lags = slice(self.effects.stop, self.effects.stop + order)  # b1, ..., bp
        self.n_params = self.lags.stop + 1  # with the variance

        # Gaps cut the fitted years into unbroken stretches, each kept as (start, stop). The p years
        # before a stretch serve only as lags, and the likelihood is conditional on them. For
        # example, the rows 2, 3, 4, 8, 9 with p = 2 give the stretches (2, 5) and (8, 10), and the
        # opening rows 0, 1, 6, 7.
        breaks = np.flatnonzero(np.diff(rows) > 1) + 1
        self.stretches = [(int(part[0]), int(part[-1]) + 1) for part in np.split(rows, breaks)]
        self.opening_rows = np.setdiff1d(self.used, rows)

        # There is a row for each fitted year t, with the columns 1, z(t), x(t-1), ..., x(t-p).
        self.regressors = np.hstack([covariates.with_constant, lagged(self.series, rows, order)])
        # The way back to the user's units is params = scaling @ theta + shift. The base class
        # builds both from the covariates' means and standard deviations (`units`), the number of
        # lags, and the number of variances that end theta.
        covariate_scaling = np.diag(1 / covariates.units)
        self.scaling, self.shift = self.lag_scaling(
            covariates.means, covariate_scaling, order, variances=1
        )

    def to_params(self, theta: np.ndarray) -> np.ndarray:
        """Convert `theta`, or each of its rows, to the user's units."""
        return theta @ self.scaling.T + self.shift

    def to_theta(self, params: np.ndarray) -> np.ndarray:
        """Convert `params`, or each of its rows, to standard units."""
        # `scaling` is diagonal but for the intercept's row, which is solved for last.
        theta = params / np.diag(self.scaling)
        from_slopes = theta[..., 1:] @ self.scaling[0, 1:]
        theta[..., 0] = (params[..., 0] - self.center - from_slopes) / self.unit
        return theta

    # Least squares

    @cached_property
    def _solution(self) -> _QRSolution:
        """Solve by QR, because real series, unlike simulated ones, can be close to collinear."""
        q, r = np.linalg.qr(self.regressors)
        r_inverse = np.linalg.inv(r)
        coefs = r_inverse @ (q.T @ self.series[self.rows])
        return _QRSolution(coefs, r_inverse)

    @cached_property
    def raw(self) -> np.ndarray:
        """Return theta by least squares, which is conditional maximum likelihood."""
        coefs = self._solution.coefs
        residuals = self.series[self.rows] - self.regressors @ coefs
        return np.append(coefs, np.mean(residuals**2))

    @property
    def df_resid(self) -> int:
        n_coefs = self.n_params - 1
        return self.nobs - n_coefs

    @cached_property
    def sum_of_lags(self) -> np.ndarray:
        """Return the weights of the contrast b1 + ... + bp."""
        weights = np.zeros(self.n_params - 1)
        weights[self.lags] = 1
        return weights

    def contrast(self, weights: np.ndarray) -> tuple[float, float]:
        """Return the least-squares estimate of ``weights @ theta[:-1]`` and its standard error."""
        coefs, r_inverse = self._solution
        unbiased_variance = self.raw[-1] * self.nobs / self.df_resid
        std_err = np.sqrt(unbiased_variance) * np.linalg.norm(weights @ r_inverse)
        return float(weights @ coefs), float(std_err)

    def restricted(self, weights: np.ndarray, value: float) -> np.ndarray:
        """Return theta by restricted least squares, with the contrast held at `value`.

        With w the weights, a the unrestricted coefficients and V = inv(X'X), the Lagrange
        multiplier is m = (w'a - value) / w'Vw. The coefficients become a - m V w, and the sum of
        squares rises by m² w'Vw. The restriction gives the variance one more degree of freedom.
        """
        coefs, r_inverse = self._solution
        whitened = weights @ r_inverse
        leverage = whitened @ whitened  # w'Vw
        multiplier = (weights @ coefs - value) / leverage
        restricted_coefs = coefs - multiplier * (r_inverse @ whitened)
        sum_of_squares = self.raw[-1] * self.nobs + multiplier**2 * leverage
        return np.append(restricted_coefs, sum_of_squares / (self.df_resid + 1))

    def restricted_cov_factor(self, weights: np.ndarray) -> np.ndarray:
        """Return F such that sigma2 F F' is the covariance of the coefficients of `restricted`."""
        r_inverse = self._solution.r_inverse
        whitened = weights @ r_inverse
        return r_inverse - np.outer(r_inverse @ whitened, whitened) / (whitened @ whitened)

    def intercept_through_means(self, lag_coefs: np.ndarray) -> np.ndarray:
        """Return the intercept that takes the regression through the means of the data.

        `lag_coefs` is b1, ..., bp, or has a column for each set of them. The covariates have mean
        0, so their effects play no part.
        """
        sizes = self.series - self.error_mean
        lag_means = lagged(sizes, self.rows, self.order).mean(axis=0)
        return sizes[self.rows].mean() - lag_means @ lag_coefs

    @cached_property
    def has_distant_initial_state(self) -> bool:
        """Return whether the counts begin, or resume after a gap, far from the raw equilibrium.

        The return to equilibrium then holds most of the information, so simulations must start
        from the same counts. Far means over `DISTANT_INITIAL_STATE` stationary standard deviations.
        """
        # `spans_time` says that the covariates hold the year, and so describe any straight trend.
        if self.covariates.spans_time:
            return False
        raw = self.raw
        lag_coefs = raw[self.lags]
        # With no equilibrium to be near, every start counts as distant.
        if lag_coefs.sum() >= 1:
            return True
        # Any other fit that is not stationary oscillates without dying down, as with b1 = -1.2. It
        # has no stationary standard deviation by which to measure a distance.
        if not ar_kernel.is_stationary(lag_coefs):
            return False

        # The covariates' effect is counted as part of the yearly noise.
        noise_variance = raw[-1] + np.var(self.drivers[self.rows] @ raw[self.effects])
        # The autocovariance at lag 0 is the variance, here for noise of variance 1.
        variance_per_unit_noise = ar_kernel.autocovariances(lag_coefs, nlags=0)[0]
        stationary_sd = np.sqrt(noise_variance * variance_per_unit_noise)
        equilibrium = raw[0] / (1 - lag_coefs.sum())  # the intercept over the strength
        # The opening rows are the years that serve only as lags, before each stretch.
        distances = np.abs(self.series[self.opening_rows] - equilibrium)
        return bool(distances.max() > DISTANT_INITIAL_STATE * stationary_sd)

    # Counts or logarithms

    def as_stationary(self) -> ARDesign:
        """Return a copy whose simulated series never start from a distant initial state."""
        design = copy.copy(self)
        design.has_distant_initial_state = False
        return design

    def on_logs(self) -> ARDesign:
        """Return the design with the same years and lags on logarithms."""
        if self.log:
            return self
        logs = np.log(self.values)
        return ARDesign(logs, self.covariates, self.rows, self.order, cv=self.cv, log=True)

    def deviance(self, *, unit_root: bool = False) -> float:
        """Return -2 log-likelihood, up to a constant, of the raw fit or the fit with a unit root.

        The likelihood is that of the counts themselves, so that the two scales can be compared.
        """
        theta = self.restricted(self.sum_of_lags, 1.0) if unit_root else self.raw
        deviance = self.nobs * np.log(self.unit**2 * theta[-1])
        if self.log:
            deviance += 2 * self.values[self.rows].sum()  # the Jacobian of the logarithm
        return float(deviance)

    def gain_on_logs(self) -> float:
        """Return how much lower the deviance is on logarithms, or 0 if there is no choice."""
        if self.has_zeros:
            return 0.0
        return self.deviance() - self.on_logs().deviance()

    # Known census error, which multiplies each count by a lognormal factor with mean 1

    @cached_property
    def _local_level(self) -> np.ndarray:
        """Return the smoothed count around each year, which sizes an error on the count scale."""
        return local_level(self.values, self.cv)

    @cached_property
    def error_variance(self) -> np.ndarray:
        """Return the variance of each year's census error, in standard units."""
        return variance_on_scale(self.values, self.cv, self.log) / self.unit**2

    @cached_property
    def error_mean(self) -> np.ndarray:
        """Return the mean of each year's census error, in standard units."""
        if not self.log:
            return np.zeros(self.length)
        # The logarithm of a lognormal factor with mean 1 has a mean of minus half its variance.
        return -log_error_variance(self.cv) / (2 * self.unit)

    def census_errors(self, normal: np.ndarray) -> np.ndarray:
        """Turn (years, reps) standard normal draws into additive errors in standard units."""
        log_factors = log_error(self.cv[:, None], normal)
        if self.log:
            return log_factors / self.unit
        return self._local_level[:, None] * np.expm1(log_factors) / self.unit

    @cached_property
    def error_explains_all(self) -> bool:
        """Return whether the stated error alone would make the counts vary as much as they do."""
        if not self.has_error:
            return False
        variance = np.var(self.series[self.used], ddof=1)
        return bool(self.error_variance[self.used].mean() >= variance)
