"""Least squares on a batch of simulated series, all replicates at once."""

from __future__ import annotations

import numpy as np

from lifehistory_ts.inference.batch_algebra import cholesky, solve_lower, solve_upper
from lifehistory_ts.models.ar.design import ARDesign


class BatchEstimator:
    """What can be prepared once for every batch with this design's gaps and covariates."""

    def __init__(self, design: ARDesign) -> None:
        self.design = design
        rows, order = design.rows, design.order
        basis, triangle = np.linalg.qr(design.covariates.with_constant)
        self.inverse = np.linalg.inv(triangle)
        # One product with this matrix projects every lag on the constant and the covariates.
        self._projector = np.zeros((order + 1, basis.shape[1], design.length))
        for lag in range(order + 1):
            self._projector[lag][:, rows - lag] = basis.T

    def fit(self, series: np.ndarray) -> BatchFit:
        """`series` is (years, reps). Values in uncounted years have no effect."""
        order, reps = self.design.order, series.shape[1]
        flat = self._projector.reshape(-1, self.design.length) @ series
        # From here on the order is lag p, ..., lag 1, response.
        projections = flat.reshape(order + 1, -1, reps)[::-1]
        products = self._cross_products(series)
        for i in range(order + 1):
            products[i:, i] -= np.einsum("ikr,kr->ir", projections[i:], projections[i])
        return BatchFit(self, cholesky(products), projections)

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


class BatchFit:
    """The fits of a batch, with replicates as the last axis of everything."""

    def __init__(
        self, estimator: BatchEstimator, factors: np.ndarray, projections: np.ndarray
    ) -> None:
        self._design, self._inverse = estimator.design, estimator.inverse
        self._factors, self._projections = factors, projections

    def theta(self) -> np.ndarray:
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
