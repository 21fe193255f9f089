"""The autoregression on arrays, with time as the first axis and replicates as the second."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

# Nearer to the unit circle than this, the stationary variance is lost in rounding.
_EDGE = 1e-8


def characteristic_roots(coefs: np.ndarray) -> np.ndarray:
    """The eigenvalues of the process: it is stationary when all lie inside the unit circle."""
    if len(coefs) == 1:
        return np.array(coefs)
    companion = np.eye(len(coefs), k=-1)
    companion[0] = coefs
    return np.linalg.eigvals(companion)


def reciprocals(eigenvalues: np.ndarray) -> np.ndarray:
    """The roots of the lag polynomial: real if all are, and infinite for an eigenvalue of 0."""
    values = eigenvalues if eigenvalues.imag.any() else eigenvalues.real
    return np.where(values == 0, np.inf, 1 / np.where(values == 0, 1, values))


def is_stationary(coefs: np.ndarray) -> np.ndarray:
    """Whether each column of `coefs` is stationary, by the Schur-Cohn step-down test."""
    inside = np.ones(coefs.shape[1:], dtype=bool)
    while len(coefs):
        inside = inside & (np.abs(coefs[-1]) < 1 - _EDGE)
        partial = np.where(inside, coefs[-1], 0.0)
        coefs = (coefs[:-1] + partial * coefs[-2::-1]) / (1 - partial**2)
    return inside


def clip_roots(coefs: np.ndarray) -> np.ndarray:
    """`coefs` with each explosive root moved onto the unit circle; the same object if none is."""
    roots = characteristic_roots(coefs)
    modulus = np.abs(roots)
    if modulus.max() <= 1:
        return coefs
    return -np.poly(roots / np.maximum(modulus, 1))[1:].real


def autocovariances(coefs: np.ndarray, nlags: int) -> np.ndarray:
    """Lags 0 to `nlags` of a stationary process with unit noise, from the Yule-Walker equations."""
    order = len(coefs)
    equations = np.eye(order + 1)
    lags = np.arange(order + 1)
    for lag, coef in enumerate(coefs, start=1):
        equations[lags, np.abs(lags - lag)] -= coef
    values = np.empty(max(nlags, order) + 1)
    values[: order + 1] = np.linalg.solve(equations, np.eye(order + 1)[0])
    for lag in range(order + 1, nlags + 1):
        values[lag] = coefs[::-1] @ values[lag - order : lag]
    return values[: nlags + 1]


def start_factor(coefs: np.ndarray) -> np.ndarray:
    """The matrix that turns unit normals into a stationary run of `len(coefs)` years.

    It is zero, a constant start, when there is no stationary distribution.
    """
    order = len(coefs)
    if is_stationary(coefs):
        lags = np.arange(order)
        try:
            covariance = autocovariances(coefs, order - 1)[np.abs(lags[:, None] - lags)]
            return np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            pass  # several roots so near the circle that they count as on it
    return np.zeros((order, order))


def prewhiten(coefs: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """x(t) - b1 x(t-1) - ... for (years, columns or 1) of x, which is 0 before the first year."""
    out[:] = values
    for lag, coef in enumerate(coefs, start=1):
        out[lag:] -= coef * values[:-lag]


def recurse(coefs: np.ndarray, block: np.ndarray) -> None:
    """Run the process in place. `block` holds the starting years, then each year's input.

    `coefs` is one vector, or has a column for each replicate.
    """
    order = len(coefs)
    if order == 1 and coefs.ndim > 1:  # twice as fast as the sum below
        for earlier, later in pairwise(block):
            later += coefs[0] * earlier
        return
    weights = np.concatenate([coefs[::-1], np.ones((1, *coefs.shape[1:]))])
    for year in range(order, len(block)):
        window = block[year - order : year + 1]
        block[year] = weights.dot(window) if coefs.ndim == 1 else (weights * window).sum(axis=0)
