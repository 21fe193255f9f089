"""Least squares for a batch of simulated series at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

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
    rows, width, lags = design.rows - design.used[0], design.width, design.lags
    series = np.ascontiguousarray(series.swapaxes(1, 2))
    has_gaps = rows[-1] > len(rows)
    before, after = (series[rows - 1], series[rows]) if has_gaps else (series[:-1], series[1:])
    # The lower triangle of the sums of products of the covariates, `before` and `after`.
    sums = np.empty((width + design.classes, width + design.classes, series.shape[-1]))
    fixed = design.covariates.with_constant
    sums[: lags.start, : lags.start] = (fixed.T @ fixed)[..., None]
    sums[lags, : lags.start] = fixed.T @ before.swapaxes(0, 1)
    sums[width:, : lags.start] = fixed.T @ after.swapaxes(0, 1)
    # `after` has the years of `before`, with the last of each run in place of the first.
    signs = np.bincount(rows) - np.bincount(rows - 1, minlength=rows[-1] + 1)
    ends, signs = series[signs != 0], signs[signs != 0]
    for i in range(design.classes):
        own = np.einsum("tr,tjr->jr", before[:, i], before[:, : i + 1])
        sums[lags, lags][i, : i + 1] = own
        sums[width + i, lags] = np.einsum("tr,tjr->jr", after[:, i], before)
        own += np.einsum("tr,tjr->jr", signs[:, None] * ends[:, i], ends[:, : i + 1])
        sums[width:, width:][i, : i + 1] = own
    swept = batch_algebra.sweep(sums, width).T
    noise_cov = swept[:, width:, width:] / design.df_resid
    return BatchFit(swept[:, :width, width:], -swept[:, :width, :width], noise_cov)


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
