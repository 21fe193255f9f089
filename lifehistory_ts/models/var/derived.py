"""The ecological quantities that follow from a VAR's coefficients (Lande et al. 2006).

- ``gamma``, the yearly rate of return to equilibrium, is 1 minus the largest modulus of the roots
  of the stability matrix A. ``return_time`` is its inverse.
- ``K`` is the total of the classes at equilibrium, and ``sd_N`` is the long-run standard deviation
  of that total (eq. 7).
- ``total_stochasticity`` is the variance of the yearly growth rate that would give this gamma and
  sd_N in a population without age structure (eq. 12).

Coefficients and noise covariances are in the standard coordinates of the `VARDesign`.
"""

from __future__ import annotations

import numpy as np

from lifehistory_ts.generators.var import kernel as var_kernel
from lifehistory_ts.inference.quantities import return_time
from lifehistory_ts.models.var.design import VARDesign
from lifehistory_ts.models.var.polynomial import spectral_radii

NOISE_BASED = ("sd_N", "total_stochasticity")  # these need the noise covariance too
DERIVED = ("gamma", "return_time", "K", *NOISE_BASED)


def derive(
    design: VARDesign, coefs: np.ndarray, noise_cov: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Return each of `DERIVED`, with a value for each member of the stack `coefs`.

    K is NaN without a stable equilibrium, or if any class is negative there. sd_N is NaN without a
    stable equilibrium, or without `noise_cov`, which is one matrix or a stack.

    `coefs` is (members, regressors, classes), and ``design.matrix`` takes each member's A from it.
    """
    gamma = 1 - spectral_radii(design.matrix(coefs))  # the radius is the roots' largest modulus
    gamma[np.abs(gamma) < var_kernel.UNIT_ROOT] = 0.0  # a unit root, but for rounding
    is_stable = gamma > 0  # also False for a member that is NaN
    # Zeros stand in for the unstable members, so that the whole stack can be solved at once. Their
    # results are replaced by NaN below.
    solvable = np.where(is_stable[:, None, None], coefs, 0.0)

    # This is (members, classes), converted from standard coordinates to numbers of animals.
    equilibrium = design.to_counts(design.equilibrium(solvable))
    has_K = is_stable & (equilibrium >= 0).all(axis=1)
    K = np.where(has_K, equilibrium.sum(axis=1), np.nan)

    if noise_cov is None:
        sd_N = np.full(len(gamma), np.nan)
    else:
        sd_N = np.where(is_stable, sd_of_total(design, design.matrix(solvable), noise_cov), np.nan)

    return {
        "gamma": gamma,
        "return_time": return_time(gamma),
        "K": K,
        "sd_N": sd_N,
        "total_stochasticity": total_stochasticity(gamma, sd_N, K),
    }


def sd_of_total(design: VARDesign, matrices: np.ndarray, noise_cov: np.ndarray) -> np.ndarray:
    """Return the stationary standard deviation of the total count, for each stable matrix."""
    weights = design.total_weights
    return np.sqrt(var_kernel.stationary_cov(matrices, noise_cov) @ weights @ weights)


def total_stochasticity(gamma: np.ndarray, sd_N: np.ndarray, K: np.ndarray | float) -> np.ndarray:
    """Return the effective total stochasticity of equation 12."""
    return gamma * (2 - gamma) * (sd_N / K) ** 2


def relative_error_from_noise(design: VARDesign) -> float:
    """Return the relative standard error of the raw sd_N that the noise covariance alone causes.

    The variance of the total is trace(Q S). Here S is the noise covariance, and Q = A'QA + ww' for
    the weights w of the total. With S estimated from n years of normal noise, that trace has the
    variance 2 trace(QSQS) / n. Its square root has half its relative error.
    """
    weights = design.total_weights
    transposed_matrix = design.raw[design.lags]
    Q = var_kernel.stationary_cov(transposed_matrix, np.outer(weights, weights))
    QS = Q @ design.noise_cov
    return float(np.sqrt(np.trace(QS @ QS) / (2 * design.nobs)) / np.trace(QS))
