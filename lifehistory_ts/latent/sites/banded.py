"""Banded symmetric matrices, many at once. Years are the first axis and columns the last.

``bands[k, t]`` is the entry (t, t + k), and 0 where that lies outside the matrix.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np


def precision(coefs: np.ndarray, length: int) -> np.ndarray:
    """The inverse covariance of a stationary run with unit noise, of at least twice the lags."""
    order, years = len(coefs), np.arange(length)
    polynomial = np.vstack([np.ones(coefs.shape[1]), -coefs])
    bands = np.zeros((order + 1, length, coefs.shape[1]))
    for lag in range(order + 1):
        sums = np.cumsum(polynomial[lag:] * polynomial[: order + 1 - lag], axis=0)
        from_edge = np.minimum(years, length - 1 - lag - years)[: length - lag]
        bands[lag, : length - lag] = sums[np.minimum(from_edge, order - lag)]
    return bands


def times(bands: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The product with (years, ..., columns) `values`."""
    bands = bands.reshape(*bands.shape[:2], *[1] * (values.ndim - 2), -1)
    product = bands[0] * values
    for lag in range(1, len(bands)):
        product[:-lag] += bands[lag, :-lag] * values[lag:]
        product[lag:] += bands[lag, :-lag] * values[:-lag]
    return product


class Factor:
    """L D L' of `bands` plus a (years, sites, columns) `diagonal`."""

    def __init__(self, bands: np.ndarray, diagonal: np.ndarray) -> None:
        self._order, self._length = order, length = len(bands) - 1, len(diagonal)
        work = np.empty((order + 1, *diagonal.shape))
        np.add(bands[0, :, None], diagonal, out=work[0])
        work[1:] = bands[1:, :, None]
        self._lower = lower = np.zeros((length, order, *diagonal.shape[1:]))  # minus L's entries
        for year in range(length - 1):
            ratios = np.divide(work[1:, year], work[0, year], out=lower[year])
            for lag in range(1, min(order, length - 1 - year) + 1):
                work[: order + 1 - lag, year + lag] -= ratios[lag - 1] * work[lag:, year]
        np.negative(lower, out=lower)
        self.pivots = work[0]

    def solve(self, values: np.ndarray) -> np.ndarray:
        """For (years, series, sites, columns), in place."""
        length, lower = self._length, self._lower
        steps = [
            (values[year], lower[year, lag], values[year + lag + 1])
            for year in range(length)
            for lag in range(min(self._order, length - 1 - year))
        ]
        for earlier, factor, later in steps:
            later += factor * earlier
        values /= self.pivots[:, None]
        for earlier, factor, later in reversed(steps):
            earlier += factor * later
        return values

    @cached_property
    def inverse_bands(self) -> np.ndarray:
        """The inverse within the band, by Takahashi's recursion."""
        order, length = self._order, self._length
        inverse = np.zeros((order + 1, length + order, *self.pivots.shape[1:]))
        np.divide(1, self.pivots, out=inverse[0, :length])
        for year in reversed(range(length - 1)):
            for lag in [*range(1, order + 1), 0]:
                entry = inverse[lag, year]
                for step, factor in enumerate(self._lower[year], start=1):
                    entry += factor * inverse[abs(lag - step), year + min(lag, step)]
        return inverse[:, :length]

    def summed_inverse(self, weights: np.ndarray) -> np.ndarray:
        """Above the diagonal, the sum over sites of diag(weights) @ inverse @ diag(weights)."""
        order, length, inverse = self._order, self._length, self.inverse_bands
        total = np.zeros((length, length, weights.shape[-1]))
        # The rows that follow the current one, each entry times the weight of its own column.
        rows = [np.zeros(weights.shape) for _ in range(order)]
        for year in reversed(range(length)):
            row = rows.pop()
            beyond = row[year + 1 :]
            beyond *= self._lower[year, -1]
            for factor, later in zip(self._lower[year], rows, strict=False):
                beyond += factor * later[year + 1 :]
            np.einsum("snr,nr->sr", beyond, weights[year], out=total[year, year + 1 :])
            rows.insert(0, row)
            for lag, later in enumerate(rows):
                np.multiply(inverse[lag, year], weights[year], out=later[year])
        return total
