"""The characteristic polynomial of stability matrices, and how far its roots are from a circle.

The roots (eigenvalues) of a k by k matrix A are the zeros of

    p(x) = det(x I - A) = x^k + c1 x^(k-1) + ... + ck.

Unlike the roots, the coefficients of p are smooth in A, so the delta method holds for them even
where two roots nearly coincide. Every function here takes a stack of replicates on its first axis.
A matrix of at most `FEW_CLASSES` rows is multiplied fastest entry by entry along the stack,
which `times` does, and such stacks are kept in Fortran order for it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.generators.var.kernel import FEW_CLASSES, spectral_radius, times

# An oscillating root can reach the circle at any angle, so noise alone often brings one near it.
# At equal weight such chance roots make the test too eager when there are many classes.
OSCILLATION_WEIGHT = 2.0

_LONG_STACK = 1000  # from this many small matrices on, bisection takes the place of eigenvalues
_LEAST_RADIUS = 1e-6  # that bisection looks for no smaller modulus
_RADIUS_HALVINGS = 30


class CharacteristicPolynomial(NamedTuple):
    """The coefficients of two polynomials in x, each from its highest power down."""

    coefs: np.ndarray  # (reps, k + 1): 1, c1, ..., ck
    adjugate: np.ndarray  # (reps, k, k, k): the matrices B1, ..., Bk of the adjugate of x I - A


def characteristic_polynomial(matrices: np.ndarray) -> CharacteristicPolynomial:
    """Return the polynomial of each of the (reps, k, k) `matrices`, by Faddeev-LeVerrier.

    From B1 = I, the recursion is cj = -trace(A Bj) / j and B(j+1) = A Bj + cj I. The matrices Bj
    also give the derivatives: a change dA changes cj by -trace(Bj dA).
    """
    reps, size, _ = matrices.shape
    # Choose the order in memory in which `times`, a matrix product for stacks, is fastest.
    if size <= FEW_CLASSES:
        matrices = np.asfortranarray(matrices)
    else:
        matrices = np.ascontiguousarray(matrices)
    coefs = np.ones((reps, size + 1), order="F")
    # `empty_like` gives the adjugate the same order in memory as the matrices. It does so only for
    # a template with as many axes, hence the extra one.
    adjugate = np.empty_like(matrices[:, None], shape=(reps, size, size, size))

    term = np.eye(size)
    for j in range(1, size + 1):
        # `term` is Bj here, then A Bj, and B(j+1) at the end of the pass.
        adjugate[:, j - 1] = term
        if j == 1:  # A B1 is A. It is copied, in the same order in memory, as it is changed below.
            term = matrices.copy(order="K")
        else:
            term = times(matrices, term)
        diagonal = np.einsum("rii->ri", term)  # a view of each matrix's diagonal
        coefs[:, j] = -diagonal.sum(axis=1) / j
        diagonal += coefs[:, j, None]  # adds cj I to `term`
    return CharacteristicPolynomial(coefs, adjugate)


def spectral_radii(matrices: np.ndarray) -> np.ndarray:
    """Return the largest modulus of each matrix's roots, to within 1e-6.

    This is faster than the exact `spectral_radius` for a long stack of small matrices.
    """
    if len(matrices) < _LONG_STACK or matrices.shape[-1] > FEW_CLASSES:
        return spectral_radius(matrices)
    with np.errstate(all="ignore"):
        coefs = characteristic_polynomial(matrices).coefs
        return largest_modulus(coefs, at_least=_LEAST_RADIUS, halvings=_RADIUS_HALVINGS)


def largest_modulus(coefs: np.ndarray, *, at_least: float = 1.0, halvings: int = 18) -> np.ndarray:
    """Return the largest modulus of the roots of each row of `coefs`, known to be `at_least` this.

    The roots all lie within a radius r if, once divided by r, they are those of a stationary
    autoregression. Bisection on log r with that test is several times faster than finding roots.
    Each row of `coefs` is 1, c1, ..., ck, and each of the `halvings` halves the error in log r.
    """
    if len(coefs) == 0:
        return np.empty(0)
    # The autoregression whose coefficient of lag j is -cj has the same roots.
    lag_coefs = -coefs[:, 1:].T.copy()  # (k, reps), copied so that each lag's row is contiguous
    lags = np.arange(1, coefs.shape[1])[:, None]  # j, as a column

    # The log of the modulus stays between `low` and `low + width`.
    # No root of a polynomial has a larger modulus than Fujiwara's bound.
    fujiwara_bound = 2 * (np.abs(lag_coefs) ** (1 / lags)).max(axis=0)
    low = np.full(len(coefs), np.log(at_least))
    width = np.log(fujiwara_bound) - low
    for _ in range(halvings):
        width /= 2
        middle = low + width
        # Dividing the coefficient of lag j by r, j times over, divides the roots by r. The loop
        # reaches the row of lag j in j of its passes.
        one_over_radius = np.exp(-middle)
        shrunk = lag_coefs.copy()
        for first in range(len(shrunk)):
            shrunk[first:] *= one_over_radius
        # If all the roots lie within r, keep the lower half of the range, and else the upper half.
        low = np.where(ar_kernel.is_stationary(shrunk), low, middle)
    return np.exp(low + width / 2)


def coefficient_cov(
    adjugate: np.ndarray, inverse_gram: np.ndarray, noise_cov: np.ndarray
) -> np.ndarray:
    """Return the (reps, k, k) sampling covariance of c1, ..., ck, by the delta method.

    With S the noise covariance and G the lags' block of the regression's inv(X'X), the covariance
    of ci and cj is trace(Bi S Bj' G). That is the sum of the entrywise product of Bi S and G Bj.
    """
    reps, size = adjugate.shape[:2]
    # Both are flattened in their order in memory, which is the same, so that nothing is copied.
    flat_shape = (reps, size, size**2)
    with_noise = times(adjugate, noise_cov[:, None]).reshape(flat_shape, order="A")
    with_gram = times(inverse_gram[:, None], adjugate).reshape(flat_shape, order="A")
    return times(with_noise, with_gram.swapaxes(1, 2))


class UnitCircle:
    """The points x at which a root is sought: 1, then `angles` complex points, then -1.

    The upper half of the circle is enough, because complex roots come in conjugate pairs.
    """

    def __init__(self, n_classes: int, angles: int) -> None:
        radians = np.linspace(0, np.pi, angles + 2)
        exponents = np.arange(n_classes, -1, -1)
        powers = np.exp(1j * np.outer(exponents, radians))  # (k + 1, points): x^k, ..., x, 1
        # These two take a polynomial's coefficients to the two parts of p(x) at every point.
        self._to_real = powers.real.T.copy()
        self._to_imag = powers.imag.T.copy()
        # These three take the flattened covariance of c1, ..., ck to the moments of those parts.
        real = powers.real[1:]
        imag = powers.imag[1:]
        self._to_var_real = _outer_products(real, real)
        self._to_var_imag = _outer_products(imag, imag)
        self._to_covariance = _outer_products(real, imag)

    def distance(self, coefs: np.ndarray, cov: np.ndarray) -> np.ndarray:
        """Return the distance of each polynomial from having a root on the circle.

        The distance is in standard errors: it is the square root of the least Wald statistic for
        p(x) = 0 over the points. `coefs` is (reps, k + 1), and `cov` is from `coefficient_cov`.
        """
        # Find the real and imaginary parts of p(x), their variances and their covariance. Each is
        # (points, reps).
        real = self._to_real @ coefs.T
        imag = self._to_imag @ coefs.T
        reps, size, _ = cov.shape
        flat_cov = cov.reshape(reps, size**2).T
        var_real = self._to_var_real @ flat_cov
        var_imag = self._to_var_imag @ flat_cov
        covariance = self._to_covariance @ flat_cov

        # At a complex point both parts of p must vanish. The Wald statistic is then that of the
        # real part, plus that of the imaginary part's residual from its regression on the real one.
        # So `imag` and `var_imag` now become that residual and its variance. At the first and last
        # points, x = 1 and x = -1, p is real and only the first term applies.
        slope = covariance / var_real
        imag -= slope * real
        var_imag -= slope * covariance
        complex_points = slice(1, -1)
        wald = real**2 / var_real
        wald[complex_points] += imag[complex_points] ** 2 / var_imag[complex_points]

        wald[1:] *= OSCILLATION_WEIGHT  # a root oscillates at every point but the first, x = 1
        # A statistic that rounding has made negative or NaN is left out.
        return np.sqrt(wald.min(axis=0, where=wald >= 0, initial=np.inf))


def _outer_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return a row for each column of two (k, points) arrays: their flattened outer product."""
    return (left[:, None] * right).reshape(len(left) ** 2, -1).T
