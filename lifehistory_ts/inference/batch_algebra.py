"""This module solves small linear systems for all replicates at once.

The replicates are the last axis, which is r in `einsum`. A batch of matrices is (k, k, reps), and a
batch of vectors (k, reps). The loops run over k, and each step works on every replicate.
"""

from __future__ import annotations

from functools import cache

import numpy as np

_FACTORS = 12  # so many variances, each within 1e25 of 1, can be multiplied without overflow


@cache
def keep_freed_memory() -> None:
    """Stop glibc from handing each batch's memory back to the system, which doubles the time.

    glibc raises its threshold for that to the size of the largest block freed, up to 32 MB. So this
    frees one such block, once. The block is never touched, and other allocators are not affected.
    """
    np.empty(32_000_000, dtype=np.uint8)


def sum_of_logs(variances: np.ndarray) -> np.ndarray:
    """Return the sum of the logarithms of (k, reps) variances, which is finite if all are positive.

    It takes the logarithms of products, because a logarithm costs twenty multiplications.
    """
    if len(variances) == 1:
        return np.log(variances[0])
    starts = range(0, len(variances), _FACTORS)
    products = [variances[first : first + _FACTORS].prod(axis=0) for first in starts]
    total = np.log(products).sum(axis=0)
    # Two negative variances would have a positive product.
    return np.where(variances.min(axis=0) > 0, total, np.nan)


def cholesky(matrices: np.ndarray) -> np.ndarray:
    """Overwrite (k, k, reps) matrices with their Cholesky factors L, and return them.

    Only the lower triangles are read, and only they are valid afterwards. A replicate that is not
    positive definite gets NaN.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        for j in range(len(matrices)):
            column = matrices[j:, j]  # a view, from the diagonal down
            if j > 0:
                column -= np.einsum("ikr,kr->ir", matrices[j:, :j], matrices[j, :j])
            column /= np.sqrt(column[0])
    return matrices


def sweep(sums: np.ndarray, count: int) -> np.ndarray:
    """Regress the later variables Y on the first `count`, X, by the sweep operator, in place.

    From the lower triangle of [[X'X, X'Y], [Y'X, Y'Y]] it makes the whole of [[-inv(X'X), B],
    [B', E'E]], for coefficients B and residuals E. A replicate with a singular X'X gets NaN.

    `sums` is (variables, variables, reps). Sweeping on variable j, with the pivot d = S[j, j],
    takes S[i, j] S[j, k] / d from every entry. Row and column j then become the old ones over d,
    and the pivot becomes -1 / d.
    """
    for i in range(len(sums)):  # fill the upper triangle
        sums[:i, i] = sums[i, :i]
    with np.errstate(invalid="ignore", over="ignore"):
        for j in range(count):
            inverse_pivot = 1 / np.where(sums[j, j] > 0, sums[j, j], np.nan)
            slopes = sums[j] * inverse_pivot  # of every variable on variable j
            sums -= sums[j, :, None] * slopes
            sums[j] = slopes
            sums[:, j] = slopes
            sums[j, j] = -inverse_pivot
    return sums


def solve_lower(factors: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve L x = right by forward substitution. L is the leading k by k block of `factors`."""
    solution = np.empty(right.shape)
    for i in range(len(right)):
        known = np.einsum("kr,kr->r", factors[i, :i], solution[:i])
        solution[i] = (right[i] - known) / factors[i, i]
    return solution


def solve_upper(factors: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve L' x = right by back substitution. L is the leading k by k block of `factors`."""
    size = len(right)
    solution = np.empty(right.shape)
    for i in reversed(range(size)):
        known = np.einsum("kr,kr->r", factors[i + 1 : size, i], solution[i + 1 :])
        solution[i] = (right[i] - known) / factors[i, i]
    return solution
