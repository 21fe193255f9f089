"""How far an estimated matrix is from having a root on a circle, in standard errors.

A root x makes the characteristic polynomial p(x) zero. Unlike the roots, the coefficients of p are
smooth in the matrix, so the delta method holds for them even where two roots nearly coincide.
"""

from __future__ import annotations

import numpy as np

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.generators.var.kernel import SMALL, spectral_radius, times

# An oscillating root can reach the circle at any angle, so noise alone often brings one near it.
# At equal weight such chance roots make the test too eager when there are many classes.
_OSCILLATION_WEIGHT = 2.0
_LONG_STACK, _LEAST_RADIUS = 1000, 1e-6


def characteristic_polynomial(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of det(x I - A) and of its adjugate, from the highest power down.

    By the Faddeev-LeVerrier recursion. Their shapes are (reps, k + 1) and (reps, k, k, k).
    """
    reps, size, _ = matrices.shape
    coefs = np.ones((reps, size + 1), order="F")
    matrices = np.asfortranarray(matrices) if size <= SMALL else np.ascontiguousarray(matrices)
    term = np.eye(size)
    adjugate = np.empty_like(matrices[:, None], shape=(reps, size, size, size))
    for power in range(size):
        adjugate[:, power] = term
        term = times(matrices, term) if power else matrices.copy("K")
        diagonal = np.einsum("rii->ri", term)
        coefs[:, power + 1] = -diagonal.sum(axis=1) / (power + 1)
        diagonal += coefs[:, power + 1, None]
    return coefs, adjugate


def spectral_radii(matrices: np.ndarray) -> np.ndarray:
    """`spectral_radius` to within 1e-6, which is faster for a long stack of small matrices."""
    if len(matrices) < _LONG_STACK or matrices.shape[-1] > SMALL:
        return spectral_radius(matrices)
    with np.errstate(all="ignore"):
        coefs = characteristic_polynomial(matrices)[0]
        return largest_modulus(coefs, _LEAST_RADIUS, halvings=30)


def largest_modulus(coefs: np.ndarray, least: float = 1.0, halvings: int = 18) -> np.ndarray:
    """That of the roots of each row of `coefs`, given that it is at least `least`.

    By bisection on the test of stationarity, which is several times faster than the roots.
    """
    terms, powers = -coefs[:, 1:].T.copy(), np.arange(1, coefs.shape[1])[:, None]
    low = np.full(len(coefs), np.log(least))
    width = np.log(2 * (np.abs(terms) ** (1 / powers)).max(axis=0)) - low  # Fujiwara's bound
    for _ in range(halvings if len(coefs) else 0):
        width /= 2
        shrunk, factor = terms.copy(), np.exp(-low - width)
        for lag in range(len(terms)):  # which divides the roots by exp(low + width)
            shrunk[lag:] *= factor
        low += width * ~ar_kernel.is_stationary(shrunk)
    return np.exp(low + width / 2)


def coefficient_cov(
    adjugate: np.ndarray, inverse_gram: np.ndarray, noise_cov: np.ndarray
) -> np.ndarray:
    """The sampling covariance of the polynomial's coefficients after the first, which is 1."""
    left, right = times(adjugate, noise_cov[:, None]), times(inverse_gram[:, None], adjugate)
    reps, size = adjugate.shape[:2]
    left, right = (each.reshape(reps, size, size**2, order="A") for each in (left, right))
    return times(left, right.swapaxes(1, 2))


class UnitCircle:
    """The points at which a root is sought: 1, -1 and `angles` complex ones."""

    def __init__(self, classes: int, angles: int) -> None:
        turns = np.linspace(0, np.pi, angles + 2)
        powers = np.exp(1j * np.outer(np.arange(classes, -1, -1), turns))
        self._real, self._imag = powers.real.T.copy(), powers.imag.T.copy()
        real, imag = powers.real[1:], powers.imag[1:]
        pairs = ((real, real), (imag, imag), (real, imag))
        self._products = [(a[:, None] * b).reshape(classes**2, -1).T for a, b in pairs]

    def distance(self, coefs: np.ndarray, cov: np.ndarray) -> np.ndarray:
        """The root of the least Wald statistic for p(x) = 0 around the circle."""
        real, imag = self._real @ coefs.T, self._imag @ coefs.T
        flat = cov.reshape(len(cov), self._products[0].shape[1]).T
        var_real, var_imag, shared = (products @ flat for products in self._products)
        # At a complex point both parts of p must vanish: the real one, and the other given it.
        slope = shared / var_real
        imag -= slope * real
        var_imag -= slope * shared
        wald = real**2 / var_real
        wald[1:-1] += imag[1:-1] ** 2 / var_imag[1:-1]
        wald[1:] *= _OSCILLATION_WEIGHT
        return np.sqrt(wald.min(axis=0, where=wald >= 0, initial=np.inf))
