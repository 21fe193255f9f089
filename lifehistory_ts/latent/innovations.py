"""The surprises that a likelihood needs, at half the cost of the filter in `kalman`.

That filter's state is the last few years, which a forecast starts from. Here it is what the past
adds to each of the next few (Harvey's form). A counted year's true value is its count less its
error, so the lags act on the count, and the covariance only shifts and gains two outer products.
"""

from __future__ import annotations

import numpy as np

from lifehistory_ts.latent.process import Process


def to_surprises(
    process: Process,
    values: np.ndarray,
    variance: np.ndarray,
    error_pattern: np.ndarray,
    seen: np.ndarray,
) -> None:
    """Turn (years, series, columns) of `values` into their innovations, in place.

    The values must be prewhitened, as `ar_kernel.prewhiten` does.
    `variance` is filled with that of these surprises. A year that is not `seen` teaches nothing.
    """
    coefs = process.coefs
    order, lags = len(coefs), coefs[:, None]
    weights = np.eye(order, 1) if process.loadings is None else process.loadings[::-1]
    noise = process.sigma2 * weights[:, None] * weights
    covariance, mean = _stationary(process, weights), np.zeros((order, *values.shape[1:]))
    for year, (value, total) in enumerate(zip(values, variance, strict=True)):
        if not year or error_pattern[year] != error_pattern[year - 1]:
            error = error_pattern[year] * process.error
            carried = error * coefs
            added = noise + lags * carried
            shared = -carried  # the covariance of the next state with this surprise
        np.add(covariance[0, 0], error, out=total)
        if order > 1:
            np.subtract(covariance[0, 1:], carried[:-1], out=shared[:-1])
        value -= mean[0]
        gain = (shared / total)[:, None]
        next_covariance = gain * shared
        np.subtract(added, next_covariance, out=next_covariance)
        if not seen[year]:  # the gain that cancels the count, and what that loses against the best
            gain, miss = -lags, gain + lags
            next_covariance += miss * (miss[:, 0] * total)
        next_mean = gain * value
        if order > 1:
            next_mean[:-1] += mean[1:]
            next_covariance[:-1, :-1] += covariance[1:, 1:]
        mean, covariance = next_mean, next_covariance


def _stationary(process: Process, weights: np.ndarray) -> np.ndarray:
    """The state's covariance, from the weights of the last years in each of its entries."""
    coefs = process.coefs
    rows = np.zeros((len(coefs), *coefs.shape))
    rows[0] = weights
    for ahead in range(1, len(coefs)):
        rows[ahead] = rows[ahead - 1, 0] * coefs - coefs[ahead - 1] * weights
        rows[ahead, :-1] += rows[ahead - 1, 1:]
    half = np.einsum("ikr,kjr->ijr", rows, process.stationary_covariance())
    return np.einsum("ikr,jkr->ijr", half, rows)
