"""The arithmetic of a first-order vector autoregression, on plain arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from lifehistory_ts.exceptions import option_error
from lifehistory_ts.generators.var.labels import by_class

UNIT_ROOT = 1e-9  # a modulus this near 1 is 1
_SAME_ROOT = 1e-4
_WELL_CONDITIONED = 1e6
SMALL = 6  # classes
_DOUBLINGS = 40  # 2**40 years damp any modulus below 1 - UNIT_ROOT


def root_order(roots: np.ndarray) -> np.ndarray:
    """Positions by falling modulus. Ties go to the larger real part, then imaginary part."""
    return np.lexsort((-roots.imag, -roots.real.round(10), -np.abs(roots).round(10)), axis=-1)


def eigensystem(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ordered roots, the right eigenvectors w and the left ones z, each as columns.

    Each w sums to 1, or has length 1 where its sum is 0, and z @ w is 1. A defective root has no
    such z, and gets NaN.
    """
    roots, left, right = linalg.eig(matrix, left=True)
    order = root_order(roots)
    roots, left, right = roots[order], left[:, order].conj(), right[:, order].astype(complex)
    if np.linalg.cond(right) < _WELL_CONDITIONED:
        left = np.linalg.inv(right).T  # also pairs the vectors of a repeated root
    else:
        repeated = (np.abs(roots - roots[:, None]) < _SAME_ROOT).sum(axis=0) > 1
        left = left / np.where(repeated, 1.0, (left * right).sum(axis=0))
        left[:, repeated] = np.nan
    sums = right.sum(axis=0)
    sums[np.abs(sums) < 1e-10] = 1.0
    right, left = right / sums, left * sums
    for vectors in (right, left):
        vectors.imag[:, roots.imag == 0] = 0
    return roots, right, left


def all_roots(matrices: np.ndarray) -> np.ndarray:
    """The roots of each matrix in a stack, in no order; NaN for one with a missing entry."""
    finite = np.isfinite(matrices).all(axis=(-2, -1))
    roots = np.linalg.eigvals(np.where(finite[..., None, None], matrices, 0.0))
    return np.where(finite[..., None], roots + 0j, np.nan)


def spectral_radius(matrices: np.ndarray) -> np.ndarray:
    return np.abs(all_roots(matrices)).max(axis=-1)


def transposed(matrices: np.ndarray) -> np.ndarray:
    """As a copy, because numpy multiplies contiguous stacks several times faster."""
    return np.swapaxes(matrices, -1, -2).copy()


def times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right``, for stacks whose first axis is long.

    Very small matrices are multiplied faster entry by entry along the stack than one at a time.
    """
    if left.shape[-2] > SMALL:
        return np.ascontiguousarray(left) @ np.ascontiguousarray(right)
    left, right = (a if a.strides[0] <= a.itemsize else np.asfortranarray(a) for a in (left, right))
    return np.einsum("...ij,...jk->...ik", left, right, order="F")


def stationary_cov(matrices: np.ndarray, covs: np.ndarray) -> np.ndarray:
    """Solve the Lyapunov equation V = A V A' + cov for a stack of stable matrices.

    By doubling the years summed: scipy's solver takes one matrix at a time, and warns when the
    classes have very different units.
    """
    total, power = np.broadcast_to(covs, matrices.shape), matrices
    for _ in range(_DOUBLINGS):
        total = times(times(power, total), power.swapaxes(-1, -2)) + total
        power = times(power, power)
        if not np.abs(power).max(initial=0) > 1e-20:
            break
    return (total + transposed(total)) / 2


def square_root(cov: np.ndarray) -> np.ndarray:
    """F with F F' = cov, which may be singular and may mix very different units."""
    size = np.sqrt(np.maximum(np.diag(cov), 0))
    safe = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(cov / safe / safe[:, None])
    return size[:, None] * ((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)


def recurse(matrix: np.ndarray, block: np.ndarray) -> None:
    """Turn (years, reps, classes) of a start followed by noise into the series, in place."""
    by_class = block.swapaxes(1, 2)
    for year in range(1, len(block)):
        by_class[year] += matrix @ by_class[year - 1]


def first_cell(flags: np.ndarray, values: np.ndarray, names: tuple[str, ...]) -> str:
    row, column = np.argwhere(flags)[0]
    return f"{values[row, column]:g} in row {names[row]!r}, column {names[column]!r}"


def not_negative(what: str, given: Any, names: tuple[str, ...]) -> np.ndarray:
    values = by_class(what, given, names, ndim=2)
    if (values < 0).any():
        raise option_error(
            f"{what} is {first_cell(values < 0, values, names)}, but vital rates and their "
            "variances cannot be negative. Only a stability matrix has negative entries.",
            what,
        )
    return values


def steady_growth(rates: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The growth rate, the stable distribution u and Fisher's reproductive values v; v·u is 1."""
    roots, right, left = eigensystem(rates)
    growth = float(roots[0].real)
    if growth < 1e-6 or np.count_nonzero(np.abs(roots - growth) < 1e-7) > 1:
        raise option_error(
            "projection has no single positive growth rate, so no stable distribution. Check "
            "that it holds both survival and reproduction, and links the classes in one life "
            "cycle.",
            "projection",
        )
    return growth, right[:, 0].real, left[:, 0].real
