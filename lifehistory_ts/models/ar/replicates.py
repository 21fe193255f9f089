"""Replicates of an autoregression: simulated like the data, and refitted all at once."""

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

BATCH = 2500  # small enough to stay in the processor's cache


class BatchEstimator:
    """Least squares for a batch of series, by the Frisch-Waugh-Lovell theorem.

    The constant and the covariates are the same in every series, so one prepared matrix projects
    them out. The lags' cross-products are then factored by Cholesky's method, with the response
    last.
    """

    def __init__(self, design: ARDesign) -> None:
        self.design = design
        rows, order = design.rows, design.order
        basis, triangle = np.linalg.qr(design.covariates.with_constant)
        self.inverse = np.linalg.inv(triangle)
        # One product with this matrix projects every lag on the constant and the covariates.
        self._projector = np.zeros((order + 1, basis.shape[1], design.length))
        for lag in range(order + 1):
            self._projector[lag][:, rows - lag] = basis.T

    def fit(self, series: np.ndarray) -> ARBatchFit:
        """`series` is (years, reps). Values in uncounted years have no effect."""
        order, reps = self.design.order, series.shape[1]
        flat = self._projector.reshape(-1, self.design.length) @ series
        # From here on the order is lag p, ..., lag 1, response.
        projections = flat.reshape(order + 1, -1, reps)[::-1]
        products = self._cross_products(series)
        for i in range(order + 1):
            products[i:, i] -= np.einsum("ikr,kr->ir", projections[i:], projections[i])
        return ARBatchFit(self, cholesky(products), projections)

    def _cross_products(self, series: np.ndarray) -> np.ndarray:
        """The lower triangle of the sums of products between lags, over the fitted years.

        Only the response's row is summed in full. Each other entry is its diagonal neighbour's
        sum moved back a year, so it gains a term before each run of years and loses the last.
        """
        order = self.design.order
        products = np.zeros((order + 1, order + 1, series.shape[1]))
        for start, stop in self.design.runs:
            for lag in range(order + 1):
                earlier = series[start - lag : stop - lag]
                products[order, order - lag] += np.einsum("tr,tr->r", series[start:stop], earlier)
            gained, lost = series[start - order : start], series[stop - order : stop]
            for i in range(order):
                products[i, : i + 1] += gained[i] * gained[: i + 1] - lost[i] * lost[: i + 1]
        for i in reversed(range(order)):
            products[i, : i + 1] += products[i + 1, 1 : i + 2]
        return products


class ARBatchFit:
    """The fits of a batch, with replicates as the last axis of everything."""

    def __init__(
        self, estimator: BatchEstimator, factors: np.ndarray, projections: np.ndarray
    ) -> None:
        self._design, self._inverse = estimator.design, estimator.inverse
        self._factors, self._projections = factors, projections

    def standardised(self) -> np.ndarray:
        coefs = solve_upper(self._factors, self._factors[-1, :-1])
        rest = self._projections[-1] - np.einsum("ikr,ir->kr", self._projections[:-1], coefs)
        return np.vstack([self._inverse @ rest, coefs[::-1], self.variance()])

    def variance(self) -> np.ndarray:
        return self._factors[-1, -1] ** 2 / self._design.nobs

    def contrast(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `ARDesign.contrast`. `weights` is one vector, or has a column for each replicate."""
        design = self._design
        weights = weights.reshape(len(weights), -1)
        on_basis = self._inverse.T @ weights[: design.lags.start]
        through_basis = (self._projections * on_basis).sum(axis=1)
        half = solve_lower(self._factors, weights[design.lags][::-1] - through_basis[:-1])
        estimate = through_basis[-1] + np.einsum("ir,ir->r", half, self._factors[-1, :-1])
        leverage = (on_basis**2).sum(axis=0) + np.einsum("ir,ir->r", half, half)
        return estimate, self._factors[-1, -1] * np.sqrt(leverage / design.df_resid)


class ARSimulator:
    """One block of noise serves every parameter value, so that results vary smoothly with it."""

    def __init__(self, design: ARDesign, reps: int, seed: int) -> None:
        self.design, self.reps, self.seed = design, reps, seed
        self._estimator = BatchEstimator(design)
        shapes = [(design.length, min(BATCH, reps - done)) for done in range(0, reps, BATCH)]
        process, census = stream(seed, "process"), stream(seed, "census error")
        self._noise = [process.standard_normal(shape) for shape in shapes]
        self._errors = [
            design.errors(census.standard_normal(shape)) for shape in shapes if design.has_error
        ]

    def refit(
        self, standardised: np.ndarray, read: Callable[[ARBatchFit], np.ndarray], **options: bool
    ) -> np.ndarray:
        """`read` the fit of each of `series`."""
        with np.errstate(all="ignore"):
            batches = self.series(standardised, **options)
            return np.concatenate([read(self._estimator.fit(batch)) for batch in batches], axis=-1)

    def refit_proportional(self, read: Callable[[ARBatchFit], np.ndarray]) -> np.ndarray:
        """As `refit`, for counts that rise or fall in proportion without regulation."""
        design, readings = self.design, []
        with np.errstate(all="ignore"):
            for noise in self._noise:
                runs = proportional_runs(design.values[:, None], design.order, noise[..., None])
                readings.append(
                    read(self._estimator.fit((runs[..., 0] - design.center) / design.unit))
                )
        return np.concatenate(readings)

    def series(
        self,
        standardised: np.ndarray,
        *,
        from_initial_state: bool = False,
        pilot: bool = False,
        exact_counts: bool = False,
        detrend: bool = False,
    ) -> Iterator[np.ndarray]:
        """Batches of (years, reps), each written over the one before.

        They are stationary around 0, whatever the intercept, unless `from_initial_state`: then each
        run of years opens with the observed counts. `pilot` uses the first few replicates only.
        `detrend` takes the straight line out of the covariates' effect.
        """
        design = self.design
        order, coefs = design.order, standardised[design.lags]
        forcing = design.drivers @ standardised[design.effects]
        if detrend:
            forcing = without_line(forcing, design.rows)
        start = None if from_initial_state else ar_kernel.start_factor(coefs)
        columns = slice(PILOT if pilot else None)
        buffer = np.empty(self._noise[0][:, columns].size)
        for batch, noise in enumerate(self._noise[:1] if pilot else self._noise):
            noise = noise[:, columns]
            series = buffer[: noise.size].reshape(noise.shape)
            np.multiply(noise, np.sqrt(standardised[-1]), out=series)
            if start is None:
                series += standardised[0] + forcing[:, None]
                series[design.given] = (design.series - design.error_mean)[design.given, None]
                for first, stop in design.runs:
                    ar_kernel.recurse(coefs, series[first - order : stop])
            else:
                series[:order] = start @ series[:order]
                if design.drivers.size:
                    series[order:] += forcing[order:, None]
                ar_kernel.recurse(coefs, series)
            if design.has_error and not exact_counts:
                series += self._errors[batch][:, columns]
            yield series
