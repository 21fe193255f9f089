"""This module builds, multiplies and factors many banded symmetric matrices at once.

The matrices are years by years, and have `order` bands on each side of the diagonal. Each is the
precision matrix of an autoregression, perhaps with something added to its diagonal.

A batch of them is stored as `bands`, of shape (order + 1, years, columns). ``bands[k, t]`` is the
entry (t, t + k), and 0 where that lies outside the matrix. Each "column", on the last axis of every
array, is a separate problem.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np


def precision(coefs: np.ndarray, length: int) -> np.ndarray:
    """Return the bands of Q, the inverse covariance of a stationary autoregression with unit noise.

    `coefs` is (order, columns) of b1, b2, ..., and the number of years, `length`, must be at least
    twice the order. With the lag polynomial a = (1, -b1, -b2, ...),

        Q[t, t + k] = a[0] a[k] + a[1] a[k + 1] + ... + a[m] a[k + m].

    In the middle of the matrix m = order - k. Near a corner the sum is cut short: m is at most the
    number of years before t, and at most the number after t + k.
    """
    order, columns = coefs.shape
    polynomial = np.vstack([np.ones(columns), -coefs])
    bands = np.zeros((order + 1, length, columns))
    for lag in range(order + 1):
        # Row m of these is the sum above as far as a[m] a[k + m], where k is `lag`.
        partial_sums = np.cumsum(polynomial[lag:] * polynomial[: order + 1 - lag], axis=0)
        years_before = np.arange(length - lag)
        years_after = years_before[::-1]
        last_term = np.minimum(np.minimum(years_before, years_after), order - lag)
        bands[lag, : length - lag] = partial_sums[last_term]
    return bands


def times(bands: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the product of the banded matrices with (years, ..., columns) of `values`."""
    middle_axes = (1,) * (values.ndim - 2)
    bands = bands.reshape(bands.shape[:2] + middle_axes + (-1,))
    product = bands[0] * values
    for lag in range(1, len(bands)):
        band = bands[lag, :-lag]
        product[:-lag] += band * values[lag:]  # above the diagonal
        product[lag:] += band * values[:-lag]  # below it
    return product


class BandedFactor:
    """The factorisation M = L D L' of a banded matrix M, for each site and column.

    M is `bands`, which all sites share, plus the site's own `diagonal`, of shape (years, sites,
    columns). L is lower triangular with a diagonal of ones, and has the same bands as M.

    Attributes
    ----------
    pivots
        The diagonal of D, as (years, sites, columns).
    """

    def __init__(self, bands: np.ndarray, diagonal: np.ndarray) -> None:
        order = len(bands) - 1
        length, sites, columns = diagonal.shape
        # `remaining` starts as the bands of M, with a copy for each site. Elimination turns it into
        # the bands of D L', whose diagonal is D.
        remaining = np.empty((order + 1, length, sites, columns))
        np.add(bands[0, :, None], diagonal, out=remaining[0])
        remaining[1:] = bands[1:, :, None]

        # Gaussian elimination: subtract a multiple of each year's row from the `order` rows below.
        multipliers = np.zeros((length, order, sites, columns))
        for year in range(length - 1):
            # These are L[year + 1, year], L[year + 2, year], ..., and are kept in `multipliers`.
            ratios = np.divide(remaining[1:, year], remaining[0, year], out=multipliers[year])
            rows_below = min(order, length - 1 - year)  # fewer near the last year
            for lag in range(1, rows_below + 1):
                # With t the year, this is M[t + lag, s] -= L[t + lag, t] M[t, s], for s from
                # t + lag to t + order. That s is in band s - t - lag of the lower row, and in band
                # s - t of row t, which gives the two slices.
                remaining[: order + 1 - lag, year + lag] -= ratios[lag - 1] * remaining[lag:, year]

        self._order = order
        self._length = length
        # Entry [t, k] is -L[t + k + 1, t]. With that sign, the recursions below only add.
        self._minus_lower = np.negative(multipliers, out=multipliers)
        self.pivots = remaining[0]

    def solve(self, values: np.ndarray) -> np.ndarray:
        """Overwrite (years, series, sites, columns) of `values` with inv(M) values; return them."""
        minus_lower = self._minus_lower
        # Each entry of L links two years. These are views, so the loops below change `values`.
        links = [
            (values[year], minus_lower[year, lag], values[year + lag + 1])
            for year in range(self._length)
            for lag in range(min(self._order, self._length - 1 - year))
        ]
        for earlier, factor, later in links:  # forward substitution, with L
            later += factor * earlier
        values /= self.pivots[:, None]
        for earlier, factor, later in reversed(links):  # back substitution, with L'
            earlier += factor * later
        return values

    @cached_property
    def inverse_bands(self) -> np.ndarray:
        """Return Z = inv(M) within the bands of M, as (order + 1, years, sites, columns).

        This is Takahashi's recursion. From the last year backwards, with j from 1 to the order,

            Z[t, t + k] = (1 / D[t] if k = 0) - sum over j of L[t + j, t] Z[t + j, t + k].
        """
        order = self._order
        length = self._length
        # The years of zeros after the last let every year use the same sum.
        inverse = np.zeros((order + 1, length + order, *self.pivots.shape[1:]))
        np.divide(1, self.pivots, out=inverse[0, :length])
        diagonal_last = [*range(1, order + 1), 0]  # since it needs the rest of its own row
        for year in reversed(range(length - 1)):
            for k in diagonal_last:
                entry = inverse[k, year]
                for j, factor in enumerate(self._minus_lower[year], start=1):
                    # Z[t + j, t + k] is stored in band |k - j|, at the earlier of its two years.
                    entry += factor * inverse[abs(k - j), year + min(k, j)]
        return inverse[:, :length]

    def summed_inverse(self, weights: np.ndarray) -> np.ndarray:
        """Return the sum over the sites of diag(w) inv(M) diag(w), above its diagonal.

        `weights` holds w, as (years, sites, columns). The result is (years, years, columns), with
        zeros on and below the diagonal.

        Takahashi's recursion holds outside the bands too. With Z = inv(M) and any year s after t,

            Z[t, s] = -sum over j of L[t + j, t] Z[t + j, s],     j = 1, ..., order.

        So each row of Z follows from the `order` rows below it, and only those are kept.
        """
        length = self._length
        inverse_bands = self.inverse_bands  # entry [k, t] is Z[t, t + k]
        total = np.zeros((length, length, weights.shape[-1]))
        # As the loop comes to year t, rows[j][s] is Z[t + 1 + j, s] w[s] for each s after t.
        rows = [np.zeros(weights.shape) for _ in range(self._order)]
        for year in reversed(range(length)):
            factors = self._minus_lower[year]  # -L[t + j, t], for j = 1, ..., order

            # 1. Compute row t beyond the diagonal. It overwrites the furthest of the rows below,
            # which is the last term of the sum and is not needed again.
            new_row = rows.pop()
            beyond_diagonal = new_row[year + 1 :]  # a view, so the next lines change `new_row`
            beyond_diagonal *= factors[-1]
            # `rows` is now one short, so this leaves out the last factor, which was just used.
            for factor, row in zip(factors, rows, strict=False):
                beyond_diagonal += factor * row[year + 1 :]
            rows.insert(0, new_row)

            # 2. Multiply it by w[t], and sum over the sites. In `einsum`, s is the later year, n
            # the site and r the column.
            np.einsum("snr,nr->sr", beyond_diagonal, weights[year], out=total[year, year + 1 :])

            # 3. Give each row its entry for s = t, which lies within the bands. rows[lag] is now
            # row t + lag, and by symmetry its Z[t + lag, t] is the stored Z[t, t + lag].
            for lag, row in enumerate(rows):
                np.multiply(inverse_bands[lag, year], weights[year], out=row[year])
        return total
