"""Least squares for a batch of simulated series at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifehistory_ts.generators.var.kernel import transposed
from lifehistory_ts.inference import batch_algebra
from lifehistory_ts.models.var.design import VARDesign


class BatchFit(NamedTuple):
    """Replicates are the first axis. One that cannot be fitted is NaN."""

    theta: np.ndarray
    inverse_gram: np.ndarray
    noise_cov: np.ndarray  # divided by the residual degrees of freedom


def observed_fit(design: VARDesign) -> BatchFit:
    """The data's own fit, as a batch of one."""
    return BatchFit(design.raw[None], design.inverse_gram[None], design.noise_cov[None])


def fit_batch(design: VARDesign, series: np.ndarray) -> BatchFit:
    """Fit (years, reps, classes), which starts in the year before the first fitted one."""
    rows, width, reps = design.rows - design.used[0], design.width, series.shape[1]
    columns = np.empty((design.nobs, reps, width + design.classes))
    columns[..., : design.lags.start] = design.covariates.with_constant[:, None]
    columns[..., design.lags] = series[rows - 1]
    columns[..., width:] = series[rows]
    products = columns.transpose(1, 2, 0) @ columns.transpose(1, 0, 2)

    factors = batch_algebra.cholesky(products[:, :width, :width].transpose(1, 2, 0).copy())
    units = (np.broadcast_to(unit[:, None], (width, reps)) for unit in np.eye(width))
    inverse = np.array([batch_algebra.solve_lower(factors, unit) for unit in units])
    upper = inverse.transpose(2, 0, 1).copy()
    lower = transposed(upper)
    explained = lower @ products[:, :width, width:]
    squares = products[:, width:, width:] - transposed(explained) @ explained
    return BatchFit(upper @ explained, upper @ lower, squares / design.df_resid)


def std_errors(design: VARDesign, fit: BatchFit) -> np.ndarray:
    """The least-squares standard errors of the flat parameters, a row for each replicate."""
    by_regressor = ((design.scaling @ fit.inverse_gram) * design.scaling).sum(axis=2)
    by_class = ((design.mixing @ fit.noise_cov) * design.mixing).sum(axis=2)
    return np.sqrt(by_regressor[:, :, None] * by_class[:, None]).reshape(len(by_class), -1)


def total_and_error(design: VARDesign, fit: BatchFit) -> tuple[np.ndarray, np.ndarray]:
    """The total at equilibrium, and its standard error by the delta method."""
    level = design.level(fit.theta)
    gap = np.eye(design.classes) - fit.theta[:, design.lags]
    weights = np.broadcast_to(design.mixing.sum(axis=0)[:, None], (*level.shape, 1))
    response = np.linalg.solve(gap, weights)[..., 0]
    point = np.zeros((len(level), design.width))
    point[:, 0], point[:, design.lags] = 1, level
    noise = np.einsum("ri,rij,rj->r", response, fit.noise_cov, response)
    leverage = np.einsum("ri,rij,rj->r", point, fit.inverse_gram, point)
    return design.to_counts(level).sum(axis=1), np.sqrt(noise * leverage)
