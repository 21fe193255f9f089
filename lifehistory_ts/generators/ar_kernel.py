"""These functions do the arithmetic of an autoregression on plain arrays.

The process of order p is

    x(t) = b1 x(t-1) + ... + bp x(t-p) + e(t),

and `coefs` holds b1 to bp along its first axis. In arrays of series, time is the first axis and
the replicates are the second.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

# Nearer to the unit circle than this, the stationary variance is lost in rounding.
_UNIT_CIRCLE_MARGIN = 1e-8


def characteristic_roots(coefs: np.ndarray) -> np.ndarray:
    """Return the eigenvalues of the companion matrix.

    The process is stationary when all of them lie inside the unit circle.
    """
    if len(coefs) == 1:
        return np.array(coefs)
    companion = np.eye(len(coefs), k=-1)
    companion[0] = coefs
    return np.linalg.eigvals(companion)


def reciprocals(eigenvalues: np.ndarray) -> np.ndarray:
    """Return 1 / `eigenvalues`, which are the roots of the lag polynomial.

    The result is a real array if every eigenvalue is real. An eigenvalue of 0 gives infinity.
    """
    if not eigenvalues.imag.any():
        eigenvalues = eigenvalues.real
    is_zero = eigenvalues == 0
    divisors = np.where(is_zero, 1, eigenvalues)
    return np.where(is_zero, np.inf, 1 / divisors)


def is_stationary(coefs: np.ndarray) -> np.ndarray:
    """Return whether each column of `coefs` is stationary, by the Schur-Cohn step-down test.

    The last coefficient of a process of order p is its partial autocorrelation at lag p. The
    Levinson-Durbin recursion, run backwards, gives the coefficients of order p - 1. The process is
    stationary if all the partial autocorrelations lie between -1 and 1.
    """
    stationary = np.ones(coefs.shape[1:], dtype=bool)
    while len(coefs) > 0:
        stationary = stationary & (np.abs(coefs[-1]) < 1 - _UNIT_CIRCLE_MARGIN)
        # A column that has already failed goes on with 0, which avoids a division by 0.
        partial_correlation = np.where(stationary, coefs[-1], 0.0)
        earlier = coefs[:-1]
        coefs = (earlier + partial_correlation * earlier[::-1]) / (1 - partial_correlation**2)
    return stationary


def clip_roots(coefs: np.ndarray) -> np.ndarray:
    """Return the coefficients with each explosive root moved onto the unit circle.

    If no root is explosive, the result is the same object as `coefs`.
    """
    roots = characteristic_roots(coefs)
    modulus = np.abs(roots)
    if modulus.max() <= 1:
        return coefs
    # The polynomial with these roots has the coefficients 1, -b1, ..., -bp.
    polynomial = np.poly(roots / np.maximum(modulus, 1))
    return -polynomial[1:].real


def autocovariances(coefs: np.ndarray, nlags: int) -> np.ndarray:
    """Return the autocovariances at lags 0 to `nlags` of a stationary process with unit noise.

    They solve the Yule-Walker equations, in which c(-k) = c(k):

        c(k) - b1 c(k-1) - ... - bp c(k-p) = 1 for k = 0, and 0 for k > 0.
    """
    order = len(coefs)

    # The equations for k = 0 to p are a linear system in c(0) to c(p), with a row for each k.
    equations = np.eye(order + 1)
    rows = np.arange(order + 1)
    for lag, coef in enumerate(coefs, start=1):
        equations[rows, np.abs(rows - lag)] -= coef
    right_side = np.zeros(order + 1)
    right_side[0] = 1
    covariances = np.empty(max(nlags, order) + 1)
    covariances[: order + 1] = np.linalg.solve(equations, right_side)

    # Each later equation gives one more lag from the p before it.
    for lag in range(order + 1, nlags + 1):
        covariances[lag] = coefs[::-1] @ covariances[lag - order : lag]
    return covariances[: nlags + 1]


def start_factor(coefs: np.ndarray) -> np.ndarray:
    """Return the matrix that turns p independent draws of the noise into p stationary years.

    It is the Cholesky factor of those years' covariance matrix under unit noise. When there is no
    stationary distribution it is zero, so that a run starts at its mean.
    """
    order = len(coefs)
    if is_stationary(coefs):
        years = np.arange(order)
        years_apart = np.abs(years[:, None] - years)
        try:
            covariance = autocovariances(coefs, order - 1)[years_apart]
            return np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            pass  # Several roots are so near the unit circle that they count as on it.
    return np.zeros((order, order))


def prewhiten(coefs: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Write x(t) - b1 x(t-1) - ... - bp x(t-p) into `out`, taking x as 0 before its first year.

    `values` holds x. It has the shape of `out`, (years, columns), or one column that serves all.
    """
    out[:] = values
    for lag, coef in enumerate(coefs, start=1):
        out[lag:] -= coef * values[:-lag]


def recurse(coefs: np.ndarray, block: np.ndarray) -> None:
    """Run the autoregression in place.

    On entry, `block` holds x in its first p rows and the input e(t) in each later row. On return
    it holds x throughout. `coefs` is one vector, or has a column for each replicate.
    """
    order = len(coefs)
    shares_coefs = coefs.ndim == 1
    if order == 1 and not shares_coefs:  # This is twice as fast as the general sum below.
        for earlier, later in pairwise(block):
            later += coefs[0] * earlier
        return

    # A window holds x(t-p), ..., x(t-1) and e(t), so its weights are bp, ..., b1 and 1.
    input_weight = np.ones((1, *coefs.shape[1:]))
    weights = np.concatenate([coefs[::-1], input_weight])
    for year in range(order, len(block)):
        window = block[year - order : year + 1]
        if shares_coefs:
            block[year] = weights.dot(window)
        else:
            block[year] = (weights * window).sum(axis=0)
