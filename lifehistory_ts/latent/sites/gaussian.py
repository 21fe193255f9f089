"""The normal model of many sites, solved at a cost that is linear in the sites.

The values of site i are y_i = level_i + s_i t + X_i beta + l_i g + z_i + e_i, where s_i is a random
slope, if the sites have trends of their own. The shared path g and the local one z_i are the same
autoregression, whose precision Q is banded. g has unit noise, z_i has noise of variance v_i, and
e_i has the diagonal precision W_i. Given g, the level and the slope, site i has the precision

    R_i = inv(v_i inv(Q) + inv(W_i)) = W_i inv(Q + v_i W_i) Q,

which takes one banded factorisation. The sites then leave one dense system, years by years, for g.
With A that system's matrix, the log determinant of the values' covariance is

    sum of (ln|Q + v_i W_i| - ln|W_i| - ln|Q|) + ln|A| - ln|Q|,

plus ln(1' R_i 1) for each free level. The attributes `_level_weights`, `_level_information` and
`_row_sums` are R_i 1, 1' R_i 1 and Q 1. A single site has no g, and its synchrony is 0.

Arrays are (years, sites, columns), with a column for each evaluation.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lifehistory_ts.inference import batch_algebra
from lifehistory_ts.latent.initial_state import MeanPosterior, MeanPrior, Term
from lifehistory_ts.latent.process import Process
from lifehistory_ts.latent.sites import banded


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A batch of parameter sets, one a column. `process` is that of the average site."""

    process: Process
    synchrony: np.ndarray  # the shared part of the noise variance
    scales: np.ndarray  # (sites, columns): each site's variance over the average one
    trend_variance: np.ndarray | None = None  # of the sites' own slopes, if they have any

    @property
    def local_variance(self) -> np.ndarray:
        return self.process.sigma2 * (1 - self.synchrony) * self.scales

    @property
    def loadings(self) -> np.ndarray:
        """The standard deviation of the shared noise at each site."""
        return np.sqrt(self.process.sigma2 * self.synchrony * self.scales)

    def take(self, columns: np.ndarray) -> Dynamics:
        trends = None if self.trend_variance is None else self.trend_variance[columns]
        return Dynamics(
            self.process.take(columns), self.synchrony[columns], self.scales[:, columns], trends
        )

    def scaled(self, factor: np.ndarray) -> Dynamics:
        trends = None if self.trend_variance is None else self.trend_variance * factor
        return Dynamics(self.process.scaled(factor), self.synchrony, self.scales, trends)

    @property
    def trend_sd(self) -> np.ndarray:
        return np.sqrt(0 * self.synchrony if self.trend_variance is None else self.trend_variance)

    def run(self, normal: np.ndarray) -> np.ndarray:
        """Stationary deviations, from (years, sites + 1, columns) standard normal draws."""
        mixed = np.sqrt(self.synchrony) * normal[:, -1:]
        mixed = (mixed + np.sqrt(1 - self.synchrony) * normal[:, :-1]) * np.sqrt(self.scales)
        each = self.process.take(np.tile(np.arange(len(self.synchrony)), len(self.scales)))
        return each.run(mixed.reshape(len(mixed), -1)).reshape(mixed.shape)


class Smoothed(NamedTuple):
    levels: np.ndarray  # (sites, columns)
    coefs: np.ndarray  # (regressors, columns)
    mean: np.ndarray  # (years, sites, columns): the levels and regressors together
    sizes: np.ndarray  # the mean, and the deviations from it that the values suggest
    slopes: np.ndarray  # (sites, columns); their trends are part of the mean


def centred_years(length: int, later: int = 0) -> np.ndarray:
    """(years, 1, 1): the time from the middle of the census, and on for `later` years."""
    return np.arange(length + later)[:, None, None] - (length - 1) / 2


def combined(regressors: np.ndarray, coefs: np.ndarray) -> np.ndarray:
    return (regressors * coefs[:, None]).sum(axis=1)


class SitesGLS:
    """Generalised least squares for (years, sites, columns) of `values`.

    `weights` are the inverse variances of their errors, and 0 in a gap. `regressors` are (years,
    regressors, sites, columns), where the last two may be 1. With `free_levels` each site also has
    a constant of its own, and any random slope, which are integrated out. The regressors'
    coefficients are maximised, unless they have a `prior`; `noise_variance` and `free_scale` are as
    for `MeanPosterior`.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        weights: np.ndarray,
        values: np.ndarray,
        regressors: np.ndarray,
        *,
        free_levels: bool,
        prior: MeanPrior | None = None,
        noise_variance: np.ndarray | None = None,
        free_scale: bool = False,
    ) -> None:
        self._dynamics, self._weights, self._values = dynamics, weights, values
        self._regressors, self._free_levels = regressors, free_levels
        (length, sites, count), process = values.shape, dynamics.process
        self._bands = bands = banded.precision(process.coefs, length)
        self._local = dynamics.local_variance
        self._factor = banded.Factor(bands, self._local * weights)
        lags = np.arange(1, len(process.partial) + 1)  # ln|Q| = sum of k ln(1 - partial_k^2)
        self._prior_log_det = lags @ np.log1p(-(process.partial**2))
        self._row_sums = banded.times(bands, np.ones((length, 1)))

        # R_i times 1, any time axis, the regressors and the values.
        sloped = free_levels and dynamics.trend_variance is not None
        solved = np.empty((length, regressors.shape[1] + 2 + sloped, sites, count))
        solved[:, 0] = self._row_sums[:, None]
        if sloped:
            solved[:, 1] = banded.times(bands, centred_years(length))
        solved[:, 1 + sloped : -1] = banded.times(bands, regressors)
        solved[:, -1] = banded.times(bands, values)
        self._factor.solve(solved)
        solved *= weights[:, None]
        self._level_weights, solved = solved[:, 0], solved[:, 1:]
        self._level_information = self._level_weights.sum(axis=0)
        ratios = self._factor.pivots / np.where(weights > 0, weights, 1)
        self._log_det = np.log(ratios, out=ratios).sum(axis=(0, 1)) - sites * self._prior_log_det
        if free_levels:
            solved -= self._level_weights[:, None] * (solved.sum(axis=0) / self._level_information)
            self._log_det += np.log(self._level_information).sum(axis=0)
        self._slope_weights: np.ndarray | None = None
        if sloped:  # Sherman and Morrison's formula, for a covariance that gains variance * t t'
            moments = np.tensordot(centred_years(length).ravel(), solved, 1)
            inflation = 1 + dynamics.trend_variance * moments[0]
            self._slope_weights, solved = solved[:, 0], solved[:, 1:]
            self._slope_variance = dynamics.trend_variance / inflation  # given the values
            solved -= self._slope_weights[:, None] * (moments[1:] * self._slope_variance)
            self._log_det += np.log(inflation).sum(axis=0)
        products = np.empty((solved.shape[1], solved.shape[1], count))
        for row, series in enumerate([*regressors.swapaxes(0, 1), values]):
            series = np.broadcast_to(series, values.shape)
            products[row] = np.einsum("tnr,tcnr->cr", series, solved)
        self._shared = None if sites == 1 else self._eliminate_shared_path(solved, products)
        self.mean = MeanPosterior(
            products,
            prior or MeanPrior.of([(Term.MAXIMISED, regressors.shape[1])]),
            np.ones(count) if noise_variance is None else noise_variance,
            int(np.count_nonzero(weights[..., 0])) - free_levels * sites,
            free_scale=free_scale,
        )
        self.deviance = self._log_det + self.mean.deviance

    def _eliminate_shared_path(self, solved: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Integrate g out, by the Schur complement of its block in the joint normal equations.

        With Z_i = [X_i y_i], and the levels already taken out of `solved` = R_i Z_i, that block and
        its sides are

            A = Q + sum of l_i^2 R_i,     B = sum of l_i R_i Z_i.

        With A = L L', `products` loses B' inv(A) B and the log determinant gains ln|A| - ln|Q|.
        Each free level and slope takes a rank-one term from A. It returns L above B' inv(L'), as
        (columns, years + regressors + 1, years).
        """
        loadings, (length, extra, _, count) = self._dynamics.loadings, solved.shape
        years = np.arange(length)
        # Off the diagonal, R_i = -v_i W_i inv(Q + v_i W_i) W_i.
        upper = self._factor.summed_inverse(loadings * np.sqrt(self._local) * self._weights)
        # Its diagonal is R_i 1 less the rest of each row, as the direct formula cancels when counts
        # are exact. After this and the bands of Q, `upper` holds the upper triangle of -A.
        diagonal = np.einsum("tnr,nr->tr", self._level_weights, loadings**2)
        diagonal += upper.sum(axis=0) + upper.sum(axis=1)
        upper[years, years] = -diagonal
        for lag, band in enumerate(self._bands):
            upper[years[: length - lag], years[lag:]] -= band[: length - lag]
        matrix = np.zeros((count, length + extra, length + extra))
        block = np.negative(upper.T, out=matrix[:, :length, :length])
        matrix[:, length:, :length] = np.einsum("tcnr,nr->ctr", solved, loadings).transpose(2, 0, 1)
        # Any diagonal that keeps the matrix positive definite: only the path's columns are used.
        # This one does, since B' inv(A) B <= products <= extra * diag(products).
        later = length + np.arange(extra)
        matrix[:, later, later] = 1 + 2 * extra * np.diagonal(products)
        if self._free_levels:
            # The levels absorb any constant in g, so Q becomes Q - Q 1 1' Q / (1' Q 1), the last of
            # `sides`. A then has the null vector 1. Adding 1 to its first entry pins the first
            # year of g, which leaves B' inv(A) B as it is; the determinant gains ln(1' Q 1).
            total = self._row_sums.sum(axis=0)
            parts = [self._level_weights * (loadings / np.sqrt(self._level_information))]
            if self._slope_weights is not None:
                parts.append(self._slope_weights * (loadings * np.sqrt(self._slope_variance)))
            sides = np.hstack([*parts, (self._row_sums / np.sqrt(total))[:, None]])
            sides = sides.transpose(2, 0, 1).copy()
            block -= sides @ sides.transpose(0, 2, 1)
            block[:, 0, 0] += 1
            self._log_det += np.log(total)
        root = _cholesky(matrix)[:, :, :length]
        products -= np.einsum("rit,rjt->ijr", root[:, length:], root[:, length:])
        self._log_det += 2 * np.log(root[:, years, years]).sum(axis=1) - self._prior_log_det
        return root

    def smoothed(self, coefs: np.ndarray | None = None) -> Smoothed:
        """Given the regressors' `coefs`, by default their estimates."""
        coefs = self.mean.estimate()[1] if coefs is None else coefs
        mean, shared = combined(self._regressors, coefs), np.zeros(1)
        if self._shared is not None:
            root, sides = np.split(self._shared.transpose(1, 2, 0), [len(mean)])
            path = batch_algebra.solve_upper(root, sides[-1] - (sides[:-1] * coefs[:, None]).sum(0))
            if self._free_levels:  # undo the pin on its first year
                path -= (self._row_sums * path).sum(axis=0) / self._row_sums.sum(axis=0)
            shared = path[:, None] * self._dynamics.loadings
        rest, levels = self._values - mean - shared, np.zeros(self._level_information.shape)
        slopes = np.zeros(levels.shape)
        if self._slope_weights is not None:
            slopes = (self._slope_weights * rest).sum(axis=0) * self._slope_variance
            trends = slopes * centred_years(len(rest))
            mean, rest = mean + trends, rest - trends
        if self._free_levels:
            levels = (self._level_weights * rest).sum(axis=0) / self._level_information
        local = self._factor.solve((self._local * self._weights * (rest - levels))[:, None])[:, 0]
        return Smoothed(levels, coefs, mean + levels, mean + levels + shared + local, slopes)

    def local_variance(self) -> np.ndarray:
        """That of the smoothed sizes, were the mean and the shared path known."""
        return self._local * self._factor.inverse_bands[0]

    def variance(self) -> np.ndarray:
        """That of the smoothed sizes, in a solution without free levels or regressors.

        It is the local variance plus S inv(A) S', with S = l_i inv(Q + v_i W_i) Q.
        """
        if self._shared is None:
            return self.local_variance()
        length = len(self._values)
        root = self._shared[:, :length, :length]
        root = np.linalg.inv(np.where(np.isnan(root), np.eye(length), root))
        spread = banded.times(self._bands, root.T[:, :, None]) * self._dynamics.loadings
        return self.local_variance() + (self._factor.solve(spread) ** 2).sum(axis=1)

    def level_variance(self, shares: np.ndarray) -> np.ndarray:
        """Roughly that of the mean of the levels, weighted by `shares`."""
        shared = (shares * self._dynamics.loadings).sum(axis=0) ** 2 / self._row_sums.sum(axis=0)
        return (shares**2 / self._level_information).sum(axis=0) + shared


def _cholesky(matrices: np.ndarray) -> np.ndarray:
    """NaN for a matrix that is not positive definite, where numpy refuses the whole batch."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        return np.concatenate(list(map(_cholesky, np.array_split(matrices, 2))))
