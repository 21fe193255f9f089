"""This module solves the normal model of many sites, at a cost that is linear in the sites.

The values of site i, which are log counts, are a vector over the years t:

    y_i = level_i + s_i t + X_i beta + l_i g + z_i + e_i.

    s_i   a random slope, if the sites have trends of their own
    X_i   the regressors, whose coefficients beta all sites share
    g     the shared path, an autoregression with unit noise; its precision matrix Q is banded
    l_i   the site's loading on the shared path
    z_i   the local path, which is the same autoregression with noise of variance v_i
    e_i   the error of counting, whose precision matrix W_i is diagonal

Given g, the level and the slope, the sites are independent, and site i has the precision

    R_i = inv(v_i inv(Q) + inv(W_i)) = W_i inv(Q + v_i W_i) Q,

which takes one banded factorisation. The sites then leave one dense system, years by years, for g.
With A that system's matrix, the log determinant of the values' covariance is

    sum of (ln|Q + v_i W_i| - ln|W_i| - ln|Q|) + ln|A| - ln|Q|,

plus ln(1' R_i 1) for each free level. A single site has no g, and its synchrony is 0.

Arrays are (years, sites, columns) unless it says otherwise. Each "column" is a separate problem,
with its own parameters and values. In `einsum`, t is the year, n the site and r the column.

A `Process` holds the autoregression: its lags as `coefs` and as `partial` autocorrelations, and the
variance `sigma2` of its noise. From the `banded` module, `precision` builds the bands of Q, `times`
multiplies by them, and a `BandedFactor` factors Q + v_i W_i as L D L'. Its `pivots` are the
diagonal of D, and `inverse_bands[0]` is the diagonal of the inverse. A `MeanPosterior` does the
last step, the regression for beta, from cross-products alone.

A `MeanPrior` says how each element of beta is removed, and `Term.MAXIMISED` sets one to its best
value. A prior that `is_charged` serves the full likelihood, which takes the best beta and pays a
`Penalty` for it. Its `squares` join the sum of squares, and its `charge` joins the deviance.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lifehistory_ts.inference import batch_algebra
from lifehistory_ts.latent.initial_state import MeanPosterior, MeanPrior, Penalty, Term
from lifehistory_ts.latent.process import Process
from lifehistory_ts.latent.sites import banded


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The parameters of the sites' fluctuations, with one set in each column."""

    process: Process  # the lags, noise and error of the average site
    synchrony: np.ndarray  # (columns,): the share of the noise variance that all sites share
    scales: np.ndarray  # (sites, columns): each site's noise variance over the average one
    trend_variance: np.ndarray | None = None  # (columns,): of the sites' slopes, if they have any

    @property
    def local_variance(self) -> np.ndarray:
        """Return v_i, the variance of each site's own noise, as (sites, columns)."""
        return self.process.sigma2 * (1 - self.synchrony) * self.scales

    @property
    def loadings(self) -> np.ndarray:
        """Return l_i, the standard deviation of the shared noise, as (sites, columns)."""
        return np.sqrt(self.process.sigma2 * self.synchrony * self.scales)

    @property
    def trend_sd(self) -> np.ndarray:
        """Return the standard deviation of the sites' slopes, which is 0 if they have none."""
        if self.trend_variance is None:
            return np.zeros(self.synchrony.shape)
        return np.sqrt(self.trend_variance)

    def take(self, columns: np.ndarray) -> Dynamics:
        """Return the sets of parameters at these positions."""
        trend_variance = None
        if self.trend_variance is not None:
            trend_variance = self.trend_variance[columns]
        process = self.process.take(columns)
        return Dynamics(process, self.synchrony[columns], self.scales[:, columns], trend_variance)

    def scaled(self, factor: np.ndarray) -> Dynamics:
        """Return the dynamics with every variance multiplied by its column's `factor`."""
        trend_variance = None
        if self.trend_variance is not None:
            trend_variance = self.trend_variance * factor
        return Dynamics(self.process.scaled(factor), self.synchrony, self.scales, trend_variance)

    def run(self, normal: np.ndarray) -> np.ndarray:
        """Simulate the stationary deviations l_i g + z_i, as (years, sites, columns).

        `normal` is (years, sites + 1, columns) of standard normal draws. The last are for g.
        """
        sites, columns = self.scales.shape
        shared = np.sqrt(self.synchrony) * normal[:, -1:]
        noise = (shared + np.sqrt(1 - self.synchrony) * normal[:, :-1]) * np.sqrt(self.scales)
        # A `Process` has no axis for the sites, so each site becomes a column of its own.
        process_by_site = self.process.take(np.tile(np.arange(columns), sites))
        return process_by_site.run(noise.reshape(len(noise), -1)).reshape(noise.shape)


class Smoothed(NamedTuple):
    """The expected values of the model's parts, given the values of all years and sites."""

    levels: np.ndarray  # (sites, columns)
    coefs: np.ndarray  # (regressors, columns): beta
    mean: np.ndarray  # (years, sites, columns): level_i + s_i t + X_i beta
    sizes: np.ndarray  # the true log sizes, which are the mean plus l_i g + z_i
    slopes: np.ndarray  # (sites, columns): s_i


def centred_years(length: int, later: int = 0) -> np.ndarray:
    """Return the time t from the middle of a census of `length` years, as (years, 1, 1).

    It continues for `later` years after the census.
    """
    return np.arange(length + later)[:, None, None] - (length - 1) / 2


def linear_predictor(regressors: np.ndarray, coefs: np.ndarray) -> np.ndarray:
    """Return X beta, from (years, regressors, sites, columns) and (regressors, columns)."""
    return (regressors * coefs[:, None]).sum(axis=1)


class SitesGLS:
    """Generalised least squares for the model above. Making one solves it.

    Parameters
    ----------
    dynamics
        The parameters that give Q, l_i, v_i and the variance of the slopes.
    weights
        The diagonals of W_i: the inverse variance of each value's error, and 0 in a gap.
    values
        The y_i.
    regressors
        The X_i, as (years, regressors, sites, columns). The last two axes may have length 1.
    free_levels
        Whether each site has a level of its own, and any random slope. They are integrated out.
    prior
        How beta is integrated out. Without a prior the likelihood is maximised over beta.
    noise_variance
        The variance of one year's noise and error in each column, which scales that prior.
    free_scale
        Whether the variances are known only up to a common factor, which is then estimated.
    penalty
        What is owed for a mean that has already been taken from the values.

    Attributes
    ----------
    mean
        The posterior of beta and of that factor.
    deviance
        Minus twice the log-likelihood of each column.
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
        penalty: Penalty | None = None,
    ) -> None:
        self._dynamics = dynamics
        self._weights = weights
        self._values = values
        self._regressors = regressors
        self._free_levels = free_levels
        # Without free levels the caller has taken the sites' own means, slopes too, off the values.
        self._has_slopes = free_levels and dynamics.trend_variance is not None
        length, sites, columns = values.shape
        process = dynamics.process

        # 1. Build Q, and factor Q + v_i W_i at each site.
        self._bands = banded.precision(process.coefs, length)
        self._row_sums = banded.times(self._bands, np.ones((length, 1)))  # Q 1
        self._local_noise = dynamics.local_variance  # v_i
        self._factor = banded.BandedFactor(self._bands, self._local_noise * weights)

        # 2. Start the log determinant with the sum of ln|Q + v_i W_i| - ln|W_i| - ln|Q|. From the
        # partial autocorrelations, ln|Q| is the sum over the lags k of k ln(1 - partial_k^2).
        lags = np.arange(1, len(process.partial) + 1)
        self._log_det_of_q = lags @ np.log1p(-(process.partial**2))
        # The product of the pivots is the determinant. A gap has no value, and so no term in
        # ln|W_i|. So the logarithms of these ratios sum to ln|Q + v_i W_i| - ln|W_i|.
        ratios = self._factor.pivots / np.where(weights > 0, weights, 1)
        self._log_det = np.log(ratios, out=ratios).sum(axis=(0, 1)) - sites * self._log_det_of_q

        # 3. Multiply the constant, any time axis, the regressors and the values by R_i.
        weighted = self._weighted_series()
        self._level_weights = weighted[:, 0]  # R_i 1
        self._level_information = self._level_weights.sum(axis=0)  # 1' R_i 1
        # The constant is dropped here, and the time in step 4, which leaves R_i [X_i y_i].
        weighted = weighted[:, 1:]

        # 4. Integrate out each site's level and slope. Each takes a term of rank one from R_i.
        if free_levels:
            self._eliminate_levels(weighted)
        if self._has_slopes:
            weighted = self._eliminate_slopes(weighted)

        # 5. Sum the cross-products Z_i' R_i Z_i over the sites, where Z_i = [X_i y_i].
        # A "series" is one regressor or the values, and is c in `einsum`.
        all_series = [*regressors.swapaxes(0, 1), values]
        products = np.empty((len(all_series), len(all_series), columns))
        for row, series in enumerate(all_series):
            at_every_site = np.broadcast_to(series, values.shape)
            products[row] = np.einsum("tnr,tcnr->cr", at_every_site, weighted)

        # 6. Integrate out the shared path. This changes `products` and the log determinant in
        # place, and the factor is kept for smoothing.
        self._shared_factor: np.ndarray | None = None
        if sites > 1:
            self._shared_factor = self._eliminate_shared_path(weighted, products)

        # 7. What is left is a regression for beta, which needs only the cross-products.
        if prior is None:
            prior = MeanPrior.of([(Term.MAXIMISED, regressors.shape[1])])
        if noise_variance is None:  # it scales only a prior, so without one any value serves
            noise_variance = np.ones(columns)
        # All the columns have the same gaps. Each free level uses up one value, except in the full
        # likelihood of a charged prior.
        n_values = int(np.count_nonzero(weights[..., 0]))
        if free_levels and not prior.is_charged:
            n_values -= sites
        if penalty is not None:
            # The last entry is the values' own sum of squares.
            products[-1, -1] += penalty.squares
        self.mean = MeanPosterior(products, prior, noise_variance, n_values, free_scale=free_scale)
        self.deviance = self._log_det + self.mean.deviance
        if penalty is not None:
            self.deviance += penalty.charge

    @property
    def log_det(self) -> np.ndarray:
        """Return the log determinant in the deviance, but for the part that beta adds."""
        return self._log_det

    def penalty(self, best: Smoothed) -> Penalty:
        """Return what the `best` coefficients and slopes cost, under a charged prior."""
        squares, charge = self.mean.penalty()
        trend_variance = self._dynamics.trend_variance
        if self._has_slopes and trend_variance is not None:
            squares = squares + (best.slopes**2).sum(axis=0) / np.maximum(trend_variance, 1e-300)
        return Penalty(squares, charge)

    def _weighted_series(self) -> np.ndarray:
        """Return R_i [1 t X_i y_i], as (years, series, sites, columns).

        The time t is there only if the sites have slopes. As R_i = W_i inv(Q + v_i W_i) Q, each
        series is multiplied by Q, solved for, and multiplied by the weights.
        """
        length, sites, columns = self._values.shape
        first_regressor = 2 if self._has_slopes else 1
        n_series = first_regressor + self._regressors.shape[1] + 1
        series = np.empty((length, n_series, sites, columns))
        series[:, 0] = self._row_sums[:, None]
        if self._has_slopes:
            series[:, 1] = banded.times(self._bands, centred_years(length))
        series[:, first_regressor:-1] = banded.times(self._bands, self._regressors)
        series[:, -1] = banded.times(self._bands, self._values)
        self._factor.solve(series)
        series *= self._weights[:, None]
        return series

    def _eliminate_levels(self, weighted: np.ndarray) -> None:
        """Integrate the levels out of `weighted`, which is R_i times some series, in place.

        Under a flat prior for the level, R_i becomes R_i - R_i 1 1' R_i / (1' R_i 1).
        """
        best_levels = weighted.sum(axis=0) / self._level_information
        weighted -= self._level_weights[:, None] * best_levels
        self._log_det += np.log(self._level_information).sum(axis=0)

    def _eliminate_slopes(self, weighted: np.ndarray) -> np.ndarray:
        """Integrate the slopes out of `weighted` = R_i [t X_i y_i], and return the new R_i Z_i.

        A slope of variance k adds k t t' to the site's covariance. By Sherman and Morrison's
        formula, R_i then becomes R_i - R_i t t' R_i k / (1 + k t' R_i t).
        """
        trend_variance = self._dynamics.trend_variance
        time = centred_years(len(weighted)).ravel()
        time_products = np.tensordot(time, weighted, 1)  # t' R_i [t X_i y_i]
        inflation = 1 + trend_variance * time_products[0]
        self._slope_weights = weighted[:, 0]  # R_i t
        self._slope_variance = trend_variance / inflation  # given the values
        # Along the axis of the series, 0 is the time t and the rest are Z_i = [X_i y_i].
        others = weighted[:, 1:]
        others -= self._slope_weights[:, None] * (time_products[1:] * self._slope_variance)
        self._log_det += np.log(inflation).sum(axis=0)
        return others

    def _eliminate_shared_path(self, weighted: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Integrate g out, by the Schur complement of its block in the joint normal equations.

        `weighted` is R_i Z_i, with Z_i = [X_i y_i], and `products` is the sum of Z_i' R_i Z_i. The
        block of g, and the block that links g to Z, are

            A = Q + sum of l_i^2 R_i,     B = sum of l_i R_i Z_i.

        Here R_i is what is left once any level and slope are integrated out. `products` loses B'
        inv(A) B, in place, and the log determinant gains ln|A| - ln|Q|.

        One Cholesky factorisation gives both. With A = L L', the factor of [[A, B], [B', D]] starts
        with L above B' inv(L'), whatever D is. That part is returned, as (columns, years + series,
        years).
        """
        length, n_series, _, columns = weighted.shape
        years = np.arange(length)
        series_rows = length + np.arange(n_series)  # the rows of B' and D, below those of A

        # 1. Fill the lower triangle of [[A, B], [B', D]], with the columns first as numpy wants.
        minus_a = self._minus_shared_block()
        matrix = np.zeros((columns, length + n_series, length + n_series))
        # Transposing puts the columns first, and turns the upper triangle into the lower.
        # `block_a` is a view of `matrix`, so the allowance for the levels is made there too.
        block_a = np.negative(minus_a.T, out=matrix[:, :length, :length])
        if self._free_levels:
            self._allow_for_levels(block_a)
        block_b = np.einsum("tcnr,nr->ctr", weighted, self._dynamics.loadings)  # c is the series
        matrix[:, length:, :length] = block_b.transpose(2, 0, 1)
        # D only has to keep the matrix positive definite, for which it must exceed B' inv(A) B.
        # This diagonal does, since B' inv(A) B <= products <= n_series * diag(products), in the
        # sense that each difference is positive semidefinite. The 1 and the 2 leave a margin.
        matrix[:, series_rows, series_rows] = 1 + 2 * n_series * np.diagonal(products)

        # 2. Factor it, and read off B' inv(A) B and ln|A|.
        factor = _cholesky(matrix)[:, :, :length]  # drops the part that depends on D
        whitened_b = factor[:, length:]  # B' inv(L')
        products -= np.einsum("rit,rjt->ijr", whitened_b, whitened_b)
        # ln|A| is twice the sum of the logarithms of L's diagonal.
        self._log_det += 2 * np.log(factor[:, years, years]).sum(axis=1) - self._log_det_of_q
        return factor

    def _minus_shared_block(self) -> np.ndarray:
        """Return the upper triangle of -A = -(Q + sum of l_i^2 R_i), as (years, years, columns).

        R_i is that of the module's docstring here, before any level or slope is integrated out.
        """
        loadings = self._dynamics.loadings
        length = len(self._values)
        years = np.arange(length)

        # By Woodbury's identity, R_i = W_i - v_i W_i inv(Q + v_i W_i) W_i, and W_i is diagonal.
        # 1. Off the diagonal, -R_i = v_i W_i inv(Q + v_i W_i) W_i. `summed_inverse(w)` sums diag(w)
        # inv(Q + v_i W_i) diag(w) over the sites, above the diagonal, so w is l_i sqrt(v_i) W_i.
        upper = self._factor.summed_inverse(loadings * np.sqrt(self._local_noise) * self._weights)

        # 2. The diagonal of R_i is its row sums, R_i 1, less the rest of each row. `upper` holds
        # minus those entries, so its row and column sums are added. The direct formula would lose
        # its digits by cancellation when the counts are exact.
        diagonal = np.einsum("tnr,nr->tr", self._level_weights, loadings**2)  # sum of l_i^2 R_i 1
        diagonal += upper.sum(axis=0) + upper.sum(axis=1)
        upper[years, years] = -diagonal

        # 3. Subtract Q. Entry t of band `lag` is Q[t, t + lag].
        for lag, band in enumerate(self._bands):
            upper[years[: length - lag], years[lag:]] -= band[: length - lag]
        return upper

    def _allow_for_levels(self, block_a: np.ndarray) -> None:
        """Change A, of shape (columns, years, years), in place for free levels and any slopes.

        Each level and each slope took a term of rank one from R_i, and so takes one from A. The
        levels also absorb any constant in g, so Q becomes Q - Q 1 1' Q / (1' Q 1).
        """
        loadings = self._dynamics.loadings
        sum_of_q = self._row_sums.sum(axis=0)  # 1' Q 1

        # Collect a vector u for each of those terms u u', and subtract them all at once:
        #   a site's level    u = l_i R_i 1 / sqrt(1' R_i 1),
        #   a site's slope    u = l_i R_i t * sqrt(the slope's variance given the values),
        #   the constant      u = Q 1 / sqrt(1' Q 1).
        # The first two are (years, sites, columns), and the last gets a middle axis to match.
        vectors = [self._level_weights * (loadings / np.sqrt(self._level_information))]
        if self._has_slopes:
            vectors.append(self._slope_weights * (loadings * np.sqrt(self._slope_variance)))
        vectors.append((self._row_sums / np.sqrt(sum_of_q))[:, None])
        stacked = np.hstack(vectors).transpose(2, 0, 1).copy()  # (columns, years, vectors)
        block_a -= stacked @ stacked.transpose(0, 2, 1)

        # A is now singular, as A 1 = 0. Adding 1 to its first entry pins the first year of g. That
        # leaves B' inv(A) B as it is, because 1' B = 0 too once the levels are out. The constant in
        # g has then been integrated out by itself, under its precision 1' Q 1, so the log
        # determinant gains the logarithm of that.
        block_a[:, 0, 0] += 1
        self._log_det += np.log(sum_of_q)

    def smoothed(self, coefs: np.ndarray | None = None) -> Smoothed:
        """Return the expected parts of the model, given beta as (regressors, columns) of `coefs`.

        By default beta is its estimate. The other parts are found in the reverse of the order in
        which they were integrated out, each from the residuals that those before it leave.
        """
        if coefs is None:
            _, coefs = self.mean.estimate()  # the first result is the variances' common factor
        mean = linear_predictor(self._regressors, coefs)

        # 1. The shared path, l_i g.
        shared = self._smoothed_shared_path(coefs)
        residuals = self._values - mean - shared

        # 2. The slopes: t' R_i residuals, times the slope's variance given the values. This R_i has
        # the level integrated out, so the level that is still in the residuals does no harm.
        by_site = self._level_information.shape  # (sites, columns)
        slopes = np.zeros(by_site)
        if self._has_slopes:
            slopes = (self._slope_weights * residuals).sum(axis=0) * self._slope_variance
            trends = slopes * centred_years(len(residuals))
            mean = mean + trends
            residuals = residuals - trends

        # 3. The levels, by generalised least squares: 1' R_i residuals / (1' R_i 1).
        levels = np.zeros(by_site)
        if self._free_levels:
            levels = (self._level_weights * residuals).sum(axis=0) / self._level_information

        # 4. The local paths, z_i = inv(Q + v_i W_i) v_i W_i times what is left.
        right_side = self._local_noise * self._weights * (residuals - levels)
        # `solve` wants an axis of series after the years, and here there is one series.
        local = self._factor.solve(right_side[:, None])[:, 0]

        mean = mean + levels
        return Smoothed(levels, coefs, mean, sizes=mean + shared + local, slopes=slopes)

    def _smoothed_shared_path(self, coefs: np.ndarray) -> np.ndarray:
        """Return l_i g, where g solves A g = sum of l_i R_i (y_i - X_i beta).

        `coefs` is beta. A, its Cholesky factor L, and B are those of `_eliminate_shared_path`. The
        result is (years, sites, columns), or just a 0 for a single site, which has no g.
        """
        if self._shared_factor is None:
            return np.zeros(1)
        length = len(self._values)
        factor = self._shared_factor.transpose(1, 2, 0)  # with the columns last again
        # Below L it holds B' inv(L'), with a row for each regressor and a last one for the values.
        lower = factor[:length]
        of_regressors = factor[length:-1]
        of_values = factor[-1]
        of_residuals = of_values - (of_regressors * coefs[:, None]).sum(axis=0)
        # With A = L L', the residuals' row is inv(L) times the right side, so L' g equals it.
        # `solve_upper` takes L and solves with its transpose, and gives (years, columns).
        path = batch_algebra.solve_upper(lower, of_residuals)
        if self._free_levels:
            # The path was pinned at its first year. Give it its most likely constant instead.
            # The values say nothing of that, so it minimises g' Q g: subtract 1' Q g / (1' Q 1).
            path -= (self._row_sums * path).sum(axis=0) / self._row_sums.sum(axis=0)
        return path[:, None] * self._dynamics.loadings

    def local_variance(self) -> np.ndarray:
        """Return the variance of the smoothed sizes, were the mean and the shared path known."""
        return self._local_noise * self._factor.inverse_bands[0]

    def variance(self) -> np.ndarray:
        """Return the variance of the smoothed sizes, in a model without free levels or regressors.

        It is the local variance plus the diagonal of S inv(A) S'. Here inv(A) is the covariance of
        g given the values, and S = l_i inv(Q + v_i W_i) Q is the response of the sizes to g.
        """
        if self._shared_factor is None:
            return self.local_variance()
        length = len(self._values)
        lower = self._shared_factor[:, :length, :length]
        # A column whose factorisation failed gets the identity, so that the rest can be inverted.
        inverse = np.linalg.inv(np.where(np.isnan(lower), np.eye(length), lower))
        # With A = L L', that diagonal is the sum of squares along each row of S inv(L').
        # This is l_i Q inv(L'), as (years, years, sites, columns). Solving makes it S inv(L').
        right_side = banded.times(self._bands, inverse.T[:, :, None]) * self._dynamics.loadings
        return self.local_variance() + (self._factor.solve(right_side) ** 2).sum(axis=1)

    def level_variance(self, shares: np.ndarray) -> np.ndarray:
        """Return the rough variance of the mean level, weighted by (sites, columns) of `shares`."""
        mean_loading = (shares * self._dynamics.loadings).sum(axis=0)
        from_shared_path = mean_loading**2 / self._row_sums.sum(axis=0)
        from_each_site = (shares**2 / self._level_information).sum(axis=0)
        return from_each_site + from_shared_path


def _cholesky(matrices: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of each matrix, or NaN for one that is not positive definite.

    numpy refuses a whole batch for one such matrix, so the batch is halved until it is found.
    """
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        return np.concatenate([_cholesky(half) for half in np.array_split(matrices, 2)])
