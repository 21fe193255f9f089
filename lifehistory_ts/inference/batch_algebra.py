"""Small linear systems solved for all replicates at once, with replicates as the last axis."""

from __future__ import annotations

import numpy as np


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
