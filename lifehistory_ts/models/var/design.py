"""One census laid out as a vector autoregression, in standard coordinates.

The classes are centred and mixed so that last year's counts are uncorrelated, with variance 1.
That leaves the roots unchanged, and keeps every result free of the classes' units and their
collinearity. The `standardised` coefficients are in these coordinates: a column for each equation,
and rows for the intercept, the covariates and last year's classes.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from lifehistory_ts.census.regressors import Covariates
from lifehistory_ts.generators.var import kernel as var_kernel


def _mixed(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`matrix` times each row of `values`, keeping the simulator's layout in memory."""
    return np.matmul(values, matrix.T, out=np.empty_like(values, dtype=float))


class VARDesign:
    """`counts` and `covariates` have a row for every year; `rows` are the years explained."""

    def __init__(self, counts: np.ndarray, covariates: Covariates, rows: np.ndarray) -> None:
        self.rows, self.nobs, self.classes = rows, len(rows), counts.shape[1]
        self.values, self.covariates = counts, covariates
        self.effects = covariates.effects
        self.lags = slice(self.effects.stop, self.effects.stop + self.classes)
        self.width = self.lags.stop
        self.df_resid = self.nobs - self.width
        self.used = np.union1d(rows - 1, rows)

        # counts = center + mixing @ series
        self.center = counts[rows - 1].mean(axis=0)
        triangle = np.linalg.qr(counts[rows - 1] - self.center)[1]
        self.mixing = triangle.T * np.sign(np.diag(triangle)) / np.sqrt(self.nobs)
        self._unmixing = linalg.solve_triangular(self.mixing, np.eye(self.classes), lower=True)
        self.series = self.to_series(counts)
        self.mean = self.series[self.used].mean(axis=0)

        self.drivers = covariates.drivers
        self.regressors = np.column_stack([covariates.with_constant, self.series[rows - 1]])

        # The regressors in the user's units, times `scaling`, are the standard ones.
        self.scaling = linalg.block_diag(1, np.diag(1 / covariates.units), self._unmixing.T)
        self._means = np.concatenate([covariates.means, self.center])
        self.scaling[0, 1:] = -self._means @ self.scaling[1:, 1:]

        basis, triangle = np.linalg.qr(self.regressors)
        inverse = np.linalg.inv(triangle)
        self.raw = inverse @ (basis.T @ self.series[rows])
        self.inverse_gram = inverse @ inverse.T
        self.residuals = self.series[rows] - self.regressors @ self.raw
        self.noise_cov = self.residuals.T @ self.residuals / self.df_resid
        self.raw_cov = self.noise_cov * (self.df_resid / self.nobs)  # by maximum likelihood

    def to_params(self, standardised: np.ndarray) -> np.ndarray:
        coefs = self.scaling @ standardised @ self.mixing.T
        coefs[..., 0, :] += self.center
        return coefs.reshape(*standardised.shape[:-2], self.raw.size)

    def to_standardised(self, params: np.ndarray) -> np.ndarray:
        coefs = params.reshape(*params.shape[:-1], *self.raw.shape).copy()
        coefs[..., 0, :] += self._means @ coefs[..., 1:, :] - self.center
        unscaling = linalg.block_diag(1, np.diag(self.covariates.units), self.mixing.T)
        return unscaling @ coefs @ self._unmixing.T

    def to_series(self, counts: np.ndarray) -> np.ndarray:
        return _mixed(self._unmixing, counts - self.center)

    def to_counts(self, series: np.ndarray) -> np.ndarray:
        return self.center + _mixed(self.mixing, series)

    def matrix_in_counts(self, matrix: np.ndarray) -> np.ndarray:
        return self.mixing @ matrix @ self._unmixing

    def matrix(self, standardised: np.ndarray) -> np.ndarray:
        """The stability matrix in `standardised`, or in each of a stack."""
        return var_kernel.transposed(standardised[..., self.lags, :])

    def assemble(self, level: np.ndarray, effects: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """The `standardised` whose equilibrium, with the covariates at their means, is `level`."""
        return np.vstack([level - matrix @ level, effects, matrix.T])

    def level(self, standardised: np.ndarray) -> np.ndarray:
        """The equilibrium of a `standardised` without a root of 1, or of each in a stack."""
        gap = np.eye(self.classes) - self.matrix(standardised)
        return np.linalg.solve(gap, standardised[..., 0, :, None])[..., 0]

    def level_for(self, matrix: np.ndarray) -> np.ndarray:
        """The raw equilibrium, which by symmetry needs no correction.

        When the raw fit or `matrix` has none, it is the mean, so that nothing drifts.
        """
        radii = var_kernel.spectral_radius(np.array([self.matrix(self.raw), matrix]))
        return self.level(self.raw) if radii.max() < 1 - var_kernel.UNIT_ROOT else self.mean
