"""The ecological quantities of a stack of fits, in standard coordinates."""

from __future__ import annotations

import numpy as np

from lifehistory_ts.generators.var import kernel as var_kernel
from lifehistory_ts.inference.quantities import return_time
from lifehistory_ts.models.var.design import VARDesign
from lifehistory_ts.models.var.distance import spectral_radii

DERIVED = ("gamma", "return_time", "K", "sd_N", "total_stochasticity")
NOISE_BASED = DERIVED[3:]


def derive(
    design: VARDesign, theta: np.ndarray, noise_cov: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Each of `DERIVED` for each `theta`. Without a stable, positive equilibrium some are NaN.

    Without `noise_cov`, so are those that need it.
    """
    gamma = 1 - spectral_radii(design.matrix(theta))
    gamma[np.abs(gamma) < var_kernel.UNIT_ROOT] = 0.0
    stable = np.where((gamma > 0)[:, None, None], theta, 0.0)
    equilibrium = design.to_counts(design.level(stable))
    K = np.where((gamma > 0) & (equilibrium >= 0).all(axis=1), equilibrium.sum(axis=1), np.nan)
    sd_N = np.nan if noise_cov is None else sd_of_total(design, design.matrix(stable), noise_cov)
    sds = np.where(gamma > 0, sd_N, np.nan)
    values = gamma, return_time(gamma), K, sds, total_stochasticity(gamma, sds, K)
    return dict(zip(DERIVED, values, strict=True))


def sd_of_total(design: VARDesign, matrices: np.ndarray, noise_cov: np.ndarray) -> np.ndarray:
    weights = design.mixing.sum(axis=0)
    return np.sqrt(var_kernel.stationary_cov(matrices, noise_cov) @ weights @ weights)


def total_stochasticity(gamma: np.ndarray, sd_N: np.ndarray, K: np.ndarray | float) -> np.ndarray:
    """Eq. 12."""
    return gamma * (2 - gamma) * (sd_N / K) ** 2


def relative_error_from_noise(design: VARDesign) -> float:
    """The relative standard error of the raw `sd_N` that the noise covariance alone causes."""
    weights = design.mixing.sum(axis=0)
    response = var_kernel.stationary_cov(design.raw[design.lags], np.outer(weights, weights))
    parts = response @ design.noise_cov
    return float(np.sqrt(np.trace(parts @ parts) / (2 * design.nobs)) / np.trace(parts))
