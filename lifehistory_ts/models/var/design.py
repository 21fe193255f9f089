"""One census laid out as a vector autoregression, in standard coordinates.

With n the vector of counts by class, z the covariates and A the stability matrix, the model is

    n(t) = c + B z(t) + A n(t-1) + noise.

In standard coordinates the classes are centred and mixed so that last year's counts are
uncorrelated, with variance 1. That leaves the roots (eigenvalues) of A unchanged, and keeps every
result free of the classes' units and their collinearity.

`coefs` is the matrix [c, B, A]' in these coordinates. It has a column for each equation, and rows
for the intercept, the covariates and last year's classes. `params` is the same matrix in the user's
units, flattened row by row. A stack of either has its members along the first axis.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from lifehistory_ts.census.regressors import Covariates
from lifehistory_ts.generators.var import kernel as var_kernel


class VARDesign:
    """The regression of each class on last year's classes, with its least-squares fit.

    Parameters
    ----------
    counts
        The counts or their logarithms, as (years, classes), with NaN where there is none.
    covariates
        The covariates of each year, with their scaling to mean 0 and variance 1.
    rows
        The positions of the fitted years. Each is fully counted, and so is the year before it.
    """

    def __init__(self, counts: np.ndarray, covariates: Covariates, rows: np.ndarray) -> None:
        self.values = counts
        self.covariates = covariates
        self.drivers = covariates.drivers  # (years, covariates): z, scaled
        self.rows = rows
        self.used = np.union1d(rows - 1, rows)  # the fitted years and their lags
        self.nobs = len(rows)
        self.n_classes = counts.shape[1]

        # These slices find the rows of `coefs` that follow the intercept's.
        self.effects = covariates.effects  # B'
        self.lags = slice(self.effects.stop, self.effects.stop + self.n_classes)  # A'
        self.n_regressors = self.lags.stop
        self.df_resid = self.nobs - self.n_regressors

        # 1. Find the coordinates, in which counts = center + mixing @ series. The mixing matrix is
        # the Cholesky factor of the covariance of last year's counts. If those counts, centred, are
        # QR, their covariance is R'R / n. So the factor is R' / sqrt(n), with the sign of each
        # column chosen to make the diagonal positive.
        last_years = counts[rows - 1]
        self.center = last_years.mean(axis=0)
        _, triangle = np.linalg.qr(last_years - self.center)
        self.mixing = triangle.T * np.sign(np.diag(triangle)) / np.sqrt(self.nobs)
        self._unmixing = linalg.solve_triangular(self.mixing, np.eye(self.n_classes), lower=True)
        self.series = self.to_series(counts)  # (years, classes), in standard coordinates
        # This is not quite 0, because `center` leaves out any year that is no year's lag.
        self.mean = self.series[self.used].mean(axis=0)
        # The total of the classes changes by total_weights @ (a change in the series).
        self.total_weights = self.mixing.sum(axis=0)

        # 2. Lay out the regressors, with a row for each fitted year: 1, z(t) and last year's
        # classes. `with_constant` holds the first two.
        self.regressors = np.column_stack([covariates.with_constant, self.series[rows - 1]])
        # A row of regressors in the user's units, times `scaling`, is the row above. The diagonal
        # blocks divide each covariate by its standard deviation (`units`) and unmix the classes.
        # Row 0 multiplies the constant, and so subtracts the means.
        self._regressor_means = np.concatenate([covariates.means, self.center])
        self.scaling = linalg.block_diag(1, np.diag(1 / covariates.units), self._unmixing.T)
        self.scaling[0, 1:] = -self._regressor_means @ self.scaling[1:, 1:]

        # 3. Fit by least squares, with the regressors X = QR. "Raw" means without bias correction.
        q, r = np.linalg.qr(self.regressors)
        r_inverse = np.linalg.inv(r)
        self.raw = r_inverse @ (q.T @ self.series[rows])  # the `coefs` of least squares
        self.inverse_gram = r_inverse @ r_inverse.T  # inv(X'X)
        self.residuals = self.series[rows] - self.regressors @ self.raw
        self.noise_cov = self.residuals.T @ self.residuals / self.df_resid
        self.ml_noise_cov = self.noise_cov * (self.df_resid / self.nobs)  # by maximum likelihood

    def to_params(self, coefs: np.ndarray) -> np.ndarray:
        """Convert `coefs`, or each of a stack, to a flat vector in the user's units."""
        in_counts = self.scaling @ coefs @ self.mixing.T
        in_counts[..., 0, :] += self.center
        return in_counts.reshape(*coefs.shape[:-2], self.raw.size)

    def to_coefs(self, params: np.ndarray) -> np.ndarray:
        """Convert `params`, or each of its rows, to a matrix in standard coordinates."""
        centred = params.reshape(*params.shape[:-1], *self.raw.shape).copy()
        # The new intercept is the prediction at the regressors' means, less the center.
        centred[..., 0, :] += self._regressor_means @ centred[..., 1:, :] - self.center
        unscaling = linalg.block_diag(1, np.diag(self.covariates.units), self.mixing.T)
        return unscaling @ centred @ self._unmixing.T

    def to_series(self, counts: np.ndarray) -> np.ndarray:
        """Convert counts, with the classes on their last axis, to standard coordinates."""
        return _times_each_row(self._unmixing, counts - self.center)

    def to_counts(self, series: np.ndarray) -> np.ndarray:
        """Convert from standard coordinates, on the last axis, to counts by class."""
        return self.center + _times_each_row(self.mixing, series)

    def matrix(self, coefs: np.ndarray) -> np.ndarray:
        """Return a copy of the stability matrix A in `coefs`, or in each of a stack."""
        return var_kernel.transposed(coefs[..., self.lags, :])

    def matrix_in_counts(self, matrix: np.ndarray) -> np.ndarray:
        """Convert a stability matrix, or a stack, from standard coordinates to the classes."""
        return self.mixing @ matrix @ self._unmixing

    def assemble(
        self, equilibrium: np.ndarray, effects: np.ndarray, matrix: np.ndarray
    ) -> np.ndarray:
        """Return the `coefs` with these covariates' effects, this matrix and this equilibrium."""
        intercept = equilibrium - matrix @ equilibrium
        return np.vstack([intercept, effects, matrix.T])

    def equilibrium(self, coefs: np.ndarray) -> np.ndarray:
        """Return inv(I - A) c, the equilibrium with the covariates at their means.

        `coefs` may be a stack, and must have no root of 1.
        """
        identity_minus_matrix = np.eye(self.n_classes) - self.matrix(coefs)
        intercept_column = coefs[..., 0, :, None]
        return np.linalg.solve(identity_minus_matrix, intercept_column)[..., 0]

    def equilibrium_for(self, matrix: np.ndarray) -> np.ndarray:
        """Return the equilibrium to use with a corrected stability `matrix`.

        It is the raw equilibrium, which by symmetry needs no correction. When the raw fit or
        `matrix` is not stable, it is the mean of the data, so that nothing drifts.
        """
        radii = var_kernel.spectral_radius(np.array([self.matrix(self.raw), matrix]))
        if radii.max() < 1 - var_kernel.UNIT_ROOT:
            return self.equilibrium(self.raw)
        return self.mean


def _times_each_row(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Multiply each row of `values` by `matrix`, keeping the simulator's layout in memory."""
    return np.matmul(values, matrix.T, out=np.empty_like(values, dtype=float))
