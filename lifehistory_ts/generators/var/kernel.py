"""These functions do the arithmetic of a first-order vector autoregression on plain arrays.

The deviations y of the classes from equilibrium follow y(t+1) = A y(t) + noise, where A is the
stability matrix. Its eigenvalues are called roots. A stack holds many matrices, with the rows and
the columns of each as its last two axes.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from lifehistory_ts.exceptions import option_error
from lifehistory_ts.generators.var.labels import by_class

UNIT_ROOT = 1e-9  # a modulus this near 1 is 1
FEW_CLASSES = 6  # up to this many classes, `times` works along the stack, not matrix by matrix

_TIE_DECIMALS = 10  # roots that agree to this many decimals are tied when they are ordered
_WELL_CONDITIONED = 1e6  # the condition number below which the eigenvectors are safely inverted
_SAME_ROOT = 1e-4  # with ill-conditioned eigenvectors, roots this close count as one repeated root
_ZERO_SUM = 1e-10  # an eigenvector of length 1 with a smaller sum is taken to sum to 0
_DOUBLINGS = 40  # 2**40 years damp any modulus below 1 - UNIT_ROOT
_NEGLIGIBLE_POWER = 1e-20  # a power of A with no larger entry adds nothing to a covariance
_LEAST_GROWTH = 1e-6  # a projection matrix with a lower leading root is taken to have none
_SAME_GROWTH = 1e-7  # another root this near the leading one makes the stable distribution unclear


class Eigensystem(NamedTuple):
    """This record holds a matrix's complex roots, sorted by `root_order`, and their eigenvectors.

    A defective root, which is repeated with too few eigenvectors, has NaN as its left vector.
    """

    roots: np.ndarray  # (classes,)
    right: np.ndarray  # a column w for each root; it sums to 1, or has length 1 if its sum is 0
    left: np.ndarray  # a column z for each root, with z @ w = 1


class SteadyGrowth(NamedTuple):
    """This record describes a population that has long had a constant projection matrix."""

    growth_rate: float  # the yearly multiplication
    stable_distribution: np.ndarray  # u, the share of each class
    reproductive_values: np.ndarray  # Fisher's v, with v @ u = 1


def root_order(roots: np.ndarray) -> np.ndarray:
    """Return the positions that sort the last axis of `roots` by falling modulus.

    Ties go to the larger real part, and then to the larger imaginary part.
    """
    modulus = np.abs(roots).round(_TIE_DECIMALS)
    real_part = roots.real.round(_TIE_DECIMALS)
    return np.lexsort((-roots.imag, -real_part, -modulus), axis=-1)  # The last key comes first.


def eigensystem(matrix: np.ndarray) -> Eigensystem:
    """Return the ordered roots of one matrix, with its right and left eigenvectors as columns."""
    # 1. Order the roots. scipy's left vectors are the conjugates of those with z A = root z.
    roots, left, right = linalg.eig(matrix, left=True)
    order = root_order(roots)
    roots = roots[order]
    left = left[:, order].conj()
    right = right[:, order].astype(complex)

    # 2. Scale the left vectors so that z @ w = 1.
    if np.linalg.cond(right) < _WELL_CONDITIONED:
        left = np.linalg.inv(right).T  # This also pairs the vectors of a repeated root.
    else:
        # The right vectors are nearly dependent, so a repeated root is taken to be defective.
        coincide = np.abs(roots - roots[:, None]) < _SAME_ROOT
        is_repeated = coincide.sum(axis=0) > 1
        # These are z @ w for each root. That of a defective root is near 0, and is no divisor.
        products = (left * right).sum(axis=0)
        left = left / np.where(is_repeated, 1.0, products)
        left[:, is_repeated] = np.nan

    # 3. Make each right vector sum to 1 where that is possible, and keep z @ w = 1.
    sums = right.sum(axis=0)
    sums[np.abs(sums) < _ZERO_SUM] = 1.0
    right = right / sums
    left = left * sums

    # 4. The vectors of a real root are real, apart from rounding.
    is_real = roots.imag == 0
    right.imag[:, is_real] = 0
    left.imag[:, is_real] = 0
    return Eigensystem(roots, right, left)


def all_roots(matrices: np.ndarray) -> np.ndarray:
    """Return the complex roots of each matrix in a stack, in no order.

    They are NaN for a matrix with a missing entry.
    """
    finite = np.isfinite(matrices).all(axis=(-2, -1))
    roots = np.linalg.eigvals(np.where(finite[..., None, None], matrices, 0.0))
    return np.where(finite[..., None], roots + 0j, np.nan)


def spectral_radius(matrices: np.ndarray) -> np.ndarray:
    """Return the largest modulus among the roots of each matrix in a stack."""
    return np.abs(all_roots(matrices)).max(axis=-1)


def transposed(matrices: np.ndarray) -> np.ndarray:
    """Return each matrix transposed, as a copy: numpy multiplies contiguous stacks much faster."""
    return np.swapaxes(matrices, -1, -2).copy()


def times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return ``left @ right``, for stacks whose first axis is long.

    Very small matrices are multiplied faster entry by entry along the stack than one at a time.
    """
    if left.shape[-2] > FEW_CLASSES:
        return np.ascontiguousarray(left) @ np.ascontiguousarray(right)
    # einsum is fast when the stack's axis runs through adjacent memory, as in Fortran order.
    if left.strides[0] > left.itemsize:
        left = np.asfortranarray(left)
    if right.strides[0] > right.itemsize:
        right = np.asfortranarray(right)
    return np.einsum("...ij,...jk->...ik", left, right, order="F")


def stationary_cov(matrices: np.ndarray, covs: np.ndarray) -> np.ndarray:
    """Solve the Lyapunov equation V = A V A' + cov for a stack of stable matrices A.

    V is the sum of A^t cov (A^t)' over the years t = 0, 1, 2, ... Each pass of the doubling
    algorithm doubles the years that have been summed. scipy's solver is not used, because it takes
    one matrix at a time, and warns when the classes have very different units.
    """
    total = np.broadcast_to(covs, matrices.shape)  # the sum over the first n years; n starts at 1
    power = matrices  # A^n
    for _ in range(_DOUBLINGS):
        total = times(times(power, total), power.swapaxes(-1, -2)) + total
        power = times(power, power)
        largest_entry = np.abs(power).max(initial=0)
        if largest_entry <= _NEGLIGIBLE_POWER or np.isnan(largest_entry):
            break
    return (total + transposed(total)) / 2


def square_root(cov: np.ndarray) -> np.ndarray:
    """Return a matrix F with F F' = `cov`, which may be singular and may mix very different units.

    F is the symmetric square root of the correlation matrix, with each row multiplied by that
    class's standard deviation.
    """
    sds = np.sqrt(np.maximum(np.diag(cov), 0))
    divisors = np.where(sds > 0, sds, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(cov / divisors / divisors[:, None])
    correlation_root = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T
    return sds[:, None] * correlation_root


def recurse(matrix: np.ndarray, block: np.ndarray) -> None:
    """Run the process in place on `block`, of shape (years, reps, classes).

    On entry its first year holds the starting deviations, and each later year holds the noise.
    """
    states = block.swapaxes(1, 2)  # a view, as (years, classes, reps)
    for year in range(1, len(block)):
        states[year] += matrix @ states[year - 1]


def first_cell(flags: np.ndarray, values: np.ndarray, names: tuple[str, ...]) -> str:
    """Describe, for an error message, the first entry of the matrix `values` that is flagged."""
    row, column = np.argwhere(flags)[0]
    return f"{values[row, column]:g} in row {names[row]!r}, column {names[column]!r}"


def not_negative(what: str, given: Any, names: tuple[str, ...]) -> np.ndarray:
    """Return the user's matrix of vital rates in the order of `names`, if no entry is negative."""
    values = by_class(what, given, names, ndim=2)
    if (values < 0).any():
        raise option_error(
            f"{what} is {first_cell(values < 0, values, names)}, but vital rates and their "
            "variances cannot be negative. Only a stability matrix has negative entries.",
            what,
        )
    return values


def steady_growth(rates: np.ndarray) -> SteadyGrowth:
    """Return the leading root and eigenvectors of the projection matrix `rates`."""
    roots, right, left = eigensystem(rates)
    growth = float(roots[0].real)
    multiplicity = np.count_nonzero(np.abs(roots - growth) < _SAME_GROWTH)
    if growth < _LEAST_GROWTH or multiplicity > 1:
        raise option_error(
            "projection has no single positive growth rate, so no stable distribution. Check "
            "that it holds both survival and reproduction, and links the classes in one life "
            "cycle.",
            "projection",
        )
    return SteadyGrowth(growth, right[:, 0].real, left[:, 0].real)
