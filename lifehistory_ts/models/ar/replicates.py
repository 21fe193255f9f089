"""Replicates of an autoregression: series simulated like the data, and refitted all at once.

The model is x(t) = c + beta' z(t) + b1 x(t-1) + ... + bp x(t-p) + noise of variance sigma2, with
covariates z. `theta` is the vector (c, beta, b1, ..., bp, sigma2).

An `ARDesign` holds the census in standard units. Its `rows` are the positions of the fitted years,
which gaps cut into unbroken `stretches`. Its `order` is p and its `drivers` are z, and its slices
`effects` and `lags` find beta and b in theta. Replicates are the last axis of every array here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from lifehistory_ts.census.regressors import without_line
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.batch_algebra import cholesky, solve_lower, solve_upper
from lifehistory_ts.inference.composite import proportional_runs
from lifehistory_ts.inference.indirect import PILOT
from lifehistory_ts.models.ar.design import ARDesign

BATCH = 2500  # replicates at a time, which is few enough to stay in the processor's cache


class BatchEstimator:
    """Least squares for a batch of series, by the Frisch-Waugh-Lovell theorem.

    The fixed regressors, which are the constant and the covariates, are the same in every series.
    So they are factored once as QR, and projected out of the p + 1 variables that differ between
    series. Those variables are in order of time: lag p, ..., lag 1, and last the response.
    """

    def __init__(self, design: ARDesign) -> None:
        self._design = design
        q, r = np.linalg.qr(design.covariates.with_constant)
        self._r_inverse = np.linalg.inv(r)
        # projector[lag] @ series is Q' times that lag of the series in the fitted years.
        self._projector = np.zeros((design.order + 1, q.shape[1], design.length))
        for lag in range(design.order + 1):
            self._projector[lag][:, design.rows - lag] = q.T

    def fit(self, series: np.ndarray) -> ARBatchFit:
        """Fit each column of the (years, reps) `series`. Its values in gaps have no effect."""
        design = self._design
        n_variables = design.order + 1
        reps = series.shape[1]

        # 1. Project every variable on the fixed regressors, in one matrix product.
        stacked = self._projector.reshape(-1, design.length) @ series
        # The result is (variables, fixed regressors, reps). The projector starts with lag 0.
        projections = stacked.reshape(n_variables, -1, reps)[::-1]  # reversed, into order of time

        # 2. Take the projections out of the variables' sums of products. For the variables i and j,
        # that subtracts the dot product of their projections. The loop does so for column i of the
        # lower triangle.
        products = self._cross_products(series)
        for i in range(n_variables):
            products[i:, i] -= np.einsum("ikr,kr->ir", projections[i:], projections[i])

        # 3. With the response last, the Cholesky factor holds the whole regression, as `ARBatchFit`
        # explains. `cholesky` reads only the lower triangle, and gives NaN for a singular
        # replicate.
        return ARBatchFit(design, self._r_inverse, projections, cholesky(products))

    def _cross_products(self, series: np.ndarray) -> np.ndarray:
        """Return the lower triangle of the variables' sums of products, as (p + 1, p + 1, reps).

        Variable i is lag p - i, so S[i, j] sums x(t-p+i) x(t-p+j) over the fitted years t. Only the
        response's row, i = p, is summed in full. Any other entry S[i, j] is the sum S[i + 1, j + 1]
        moved back by a year. In each stretch of fitted years it therefore gains the term of
        t = start, and loses the term that S[i, j] would have for t = stop.
        """
        order = self._design.order
        products = np.zeros((order + 1, order + 1, series.shape[1]))
        for start, stop in self._design.stretches:
            response = series[start:stop]
            for lag in range(order + 1):
                earlier = series[start - lag : stop - lag]
                products[order, order - lag] += np.einsum("tr,tr->r", response, earlier)
            # For now the other rows hold only the differences S[i, j] - S[i + 1, j + 1]. Row i of
            # these two is variable i in the year `start`, and in the year `stop`.
            gained = series[start - order : start]
            lost = series[stop - order : stop]
            for i in range(order):
                products[i, : i + 1] += gained[i] * gained[: i + 1] - lost[i] * lost[: i + 1]
        # Add up the differences along each diagonal, upwards from the response's row.
        for i in reversed(range(order)):
            products[i, : i + 1] += products[i + 1, 1 : i + 2]
        return products


class ARBatchFit:
    """The least-squares fits of a batch, in the factored form that `BatchEstimator` leaves.

    Parameters
    ----------
    r_inverse
        The inverse of R, where QR are the k fixed regressors.
    projections
        Q' times each of lag p, ..., lag 1 and the response, as (p + 1, k, reps).
    factors
        The Cholesky factor of those variables' remaining sums of products, as (p + 1, p + 1, reps).
        Its blocks are [[L, 0], [g', s]]. The lags' coefficients solve L'b = g, and s² is the
        residual sum of squares.
    """

    def __init__(
        self, design: ARDesign, r_inverse: np.ndarray, projections: np.ndarray, factors: np.ndarray
    ) -> None:
        self._design = design
        self._r_inverse = r_inverse
        self._projections = projections
        self._factors = factors  # the triangular solvers read only the block L
        self._whitened_response = factors[-1, :-1]  # g
        self._residual_norm = factors[-1, -1]  # s

    def theta(self) -> np.ndarray:
        """Return the estimates of theta, with a column for each replicate."""
        lag_coefs = solve_upper(self._factors, self._whitened_response)  # bp, ..., b1
        # The fixed regressors explain what the lags leave of the response.
        explained_by_lags = np.einsum("ikr,ir->kr", self._projections[:-1], lag_coefs)
        fixed_coefs = self._r_inverse @ (self._projections[-1] - explained_by_lags)
        return np.vstack([fixed_coefs, lag_coefs[::-1], self.variance()])

    def variance(self) -> np.ndarray:
        """Return each replicate's noise variance, by maximum likelihood."""
        return self._residual_norm**2 / self._design.nobs

    def contrast(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each replicate's estimate of ``weights @ theta[:-1]``, and its standard error.

        `weights` is one vector, or has a column for each replicate. Let P and q be the projections
        of the lags and of the response, so that the fixed coefficients are inv(R) (q - P b). With

            u = inv(R)' (weights of the fixed regressors),
            v = inv(L) (weights of the lags - P'u),

        the estimate is u'q + v'g, and its variance is sigma2 (u'u + v'v).
        """
        design = self._design
        columns = weights.reshape(len(weights), -1)
        fixed_weights = columns[: design.lags.start]
        lag_weights = columns[design.lags][::-1]  # reversed, into order of time

        u = self._r_inverse.T @ fixed_weights
        projected = (self._projections * u).sum(axis=1)  # P'u, and then q'u in the last row
        v = solve_lower(self._factors, lag_weights - projected[:-1])

        estimate = projected[-1] + np.einsum("ir,ir->r", v, self._whitened_response)
        leverage = (u**2).sum(axis=0) + np.einsum("ir,ir->r", v, v)
        return estimate, self._residual_norm * np.sqrt(leverage / design.df_resid)


class ARSimulator:
    """A source of `reps` simulated series with the data's gaps, covariates and census error.

    One block of noise serves every parameter value (common random numbers), so that results vary
    smoothly with the parameters.
    """

    def __init__(self, design: ARDesign, reps: int, seed: int) -> None:
        self.design = design
        self.reps = reps
        self.seed = seed
        self._estimator = BatchEstimator(design)

        # The draws are kept as a (years, replicates) array for each batch.
        shapes = [(design.length, min(BATCH, reps - done)) for done in range(0, reps, BATCH)]
        noise_rng = stream(seed, "process")
        self._noise = [noise_rng.standard_normal(shape) for shape in shapes]
        self._errors: list[np.ndarray] = []
        if design.has_error:
            error_rng = stream(seed, "census error")
            for shape in shapes:
                self._errors.append(design.census_errors(error_rng.standard_normal(shape)))

    def refit(
        self,
        theta: np.ndarray,
        statistic: Callable[[ARBatchFit], np.ndarray],
        *,
        from_initial_state: bool = False,
        pilot: bool = False,
        exact_counts: bool = False,
        detrend: bool = False,
    ) -> np.ndarray:
        """Simulate the series at `theta`, fit each, and return the `statistic` of every fit.

        `statistic` takes the fits of a batch, and returns an array with the replicates last.

        Parameters
        ----------
        from_initial_state
            Open each stretch of years with the observed counts. Otherwise the series ignore the
            intercept, and start from the stationary distribution around 0, or at 0 if none exists.
        pilot
            Use only the first `PILOT` replicates, for a quick and rough answer.
        exact_counts
            Leave out the census error.
        detrend
            Take the straight line in time out of the covariates' effect.
        """
        design = self.design
        # A replicate that overflows or cannot be fitted gets NaN, and needs no warning.
        with np.errstate(all="ignore"):
            forcing = design.drivers @ theta[design.effects]  # beta' z(t), for every year
            if detrend:
                # This leaves the residuals from a line in the fitted years, and 0 in the others.
                forcing = without_line(forcing, design.rows)

            values = []
            batches = self._true_sizes(
                theta, forcing, from_initial_state=from_initial_state, pilot=pilot
            )
            for batch, series in enumerate(batches):
                if design.has_error and not exact_counts:
                    # A pilot has fewer columns than the batch of errors.
                    series += self._errors[batch][:, : series.shape[1]]
                values.append(statistic(self._estimator.fit(series)))
            return np.concatenate(values, axis=-1)

    def refit_proportional(self, statistic: Callable[[ARBatchFit], np.ndarray]) -> np.ndarray:
        """Return the `statistic` of fits to unregulated counts that change in proportion."""
        design = self.design
        values = []
        with np.errstate(all="ignore"):
            for noise in self._noise:
                # `proportional_runs` has a last axis for several series, and here there is one.
                runs = proportional_runs(design.values[:, None], design.order, noise[..., None])
                fit = self._estimator.fit((runs[..., 0] - design.center) / design.unit)
                values.append(statistic(fit))
        return np.concatenate(values)

    def _true_sizes(
        self, theta: np.ndarray, forcing: np.ndarray, *, from_initial_state: bool, pilot: bool
    ) -> Iterator[np.ndarray]:
        """Yield (years, replicates) batches of x, each written over the one before.

        `forcing` is the covariates' effect in each year, and the flags are those of `refit`.
        `ar_kernel.recurse` takes p starting years followed by each later year's input, and turns
        them into the series in place.
        """
        design = self.design
        order = design.order
        lag_coefs = theta[design.lags]
        # A pilot takes the first replicates of the first batch.
        noise_batches = [self._noise[0][:, :PILOT]] if pilot else self._noise
        if from_initial_state:
            # The opening rows are the p years before each stretch. Their counts, less the mean of
            # the census error, stand for the true sizes.
            opening_sizes = (design.series - design.error_mean)[design.opening_rows, None]
        else:
            # This matrix turns the noise of p years into a draw from the stationary distribution.
            # It is all zeros if there is no such distribution, so that the series then start at 0.
            start_factor = ar_kernel.start_factor(lag_coefs)

        # One buffer serves all batches. The first is the largest, and the last may use only part.
        buffer = np.empty(noise_batches[0].size)
        for noise in noise_batches:
            series = buffer[: noise.size].reshape(noise.shape)
            np.multiply(noise, np.sqrt(theta[-1]), out=series)  # noise of variance sigma2
            if from_initial_state:
                # Each stretch runs by itself from its p opening years. Years in gaps keep only
                # their inputs, and the fit never reads them.
                series += theta[0] + forcing[:, None]
                series[design.opening_rows] = opening_sizes
                for start, stop in design.stretches:
                    ar_kernel.recurse(lag_coefs, series[start - order : stop])
            else:
                # One run goes through all the years, gaps included, with no intercept.
                series[:order] = start_factor @ series[:order]
                if design.drivers.size:  # without covariates the forcing is 0
                    series[order:] += forcing[order:, None]
                ar_kernel.recurse(lag_coefs, series)
            yield series
