"""Small linear systems solved for all replicates at once, with replicates as the last axis."""

from __future__ import annotations

from functools import cache

import numpy as np

_FACTORS = 12  # so many variances, each within 1e25 of 1, can be multiplied without overflow


@cache
def keep_freed_memory() -> None:
    """Stop glibc from handing each batch's memory back to the system, which doubles the time.

    It raises its threshold for that to the size of the largest block freed, up to 32 MB. This block
    is never touched, and other allocators are not affected.
    """
    np.empty(32_000_000, dtype=np.uint8)


def sum_of_logs(variances: np.ndarray) -> np.ndarray:
    """The log determinant of (k, reps) diagonals; not finite unless they are positive.

    Of products, because a logarithm costs twenty multiplications.
    """
    if len(variances) == 1:
        return np.log(variances[0])
    runs = [variances[first : first + _FACTORS] for first in range(0, len(variances), _FACTORS)]
    log_det = np.log([run.prod(axis=0) for run in runs]).sum(axis=0)
    return np.where(variances.min(axis=0) > 0, log_det, np.nan)


def cholesky(matrices: np.ndarray) -> np.ndarray:
    """Factor (k, k, reps) in place. Only lower triangles are read or valid.

    A replicate that is not positive definite gets NaN.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        for j in range(len(matrices)):
            column = matrices[j:, j]
            if j:
                column -= np.einsum("ikr,kr->ir", matrices[j:, :j], matrices[j, :j])
            column /= np.sqrt(column[0])
    return matrices


def sweep(sums: np.ndarray, count: int) -> np.ndarray:
    """Regress the later variables on the first `count`, in place, by the sweep operator.

    From the lower triangle of [[X'X, X'Y], [Y'X, Y'Y]] it makes the whole of [[-inv(X'X), B],
    [B', E'E]], for coefficients B and residuals E. A replicate with a singular X'X gets NaN.
    """
    for i in range(len(sums)):
        sums[:i, i] = sums[i, :i]
    with np.errstate(invalid="ignore", over="ignore"):
        for j in range(count):
            inverse = 1 / np.where(sums[j, j] > 0, sums[j, j], np.nan)
            scaled = sums[j] * inverse
            sums -= sums[j, :, None] * scaled
            sums[j], sums[:, j], sums[j, j] = scaled, scaled, -inverse
    return sums


def solve_lower(factors: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve L x = right, for `right` of shape (k, reps)."""
    solution = np.empty(right.shape)
    for i in range(len(right)):
        known = np.einsum("kr,kr->r", factors[i, :i], solution[:i])
        solution[i] = (right[i] - known) / factors[i, i]
    return solution


def solve_upper(factors: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve L' x = right, for `right` of shape (k, reps)."""
    size = len(right)
    solution = np.empty(right.shape)
    for i in reversed(range(size)):
        known = np.einsum("kr,kr->r", factors[i + 1 : size, i], solution[i + 1 :])
        solution[i] = (right[i] - known) / factors[i, i]
    return solution
