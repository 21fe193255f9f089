"""How far an estimated matrix is from having a root on a circle, in standard errors.

A root x makes the characteristic polynomial p(x) zero. Unlike the roots, the coefficients of p are
smooth in the matrix, so the delta method holds for them even where two roots nearly coincide.
"""

from __future__ import annotations

import numpy as np

from lifehistory_ts.generators import ar_kernel

# An oscillating root can reach the circle at any angle, so noise alone often brings one near it.
# At equal weight such chance roots make the test too eager when there are many classes.
_OSCILLATION_WEIGHT = 2.0
_HALVINGS = 18


def characteristic_polynomial(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of det(x I - A) and of its adjugate, from the highest power down.

    By the Faddeev-LeVerrier recursion. Their shapes are (reps, k + 1) and (reps, k, k, k).
    """
    reps, size, _ = matrices.shape
    coefs, adjugate = np.ones((reps, size + 1)), np.empty((size, reps, size, size))
    term = np.tile(np.eye(size), (reps, 1, 1))
    for power in range(size):
        adjugate[power] = term
        term = matrices @ term
        diagonal = np.einsum("rii->ri", term)
        coefs[:, power + 1] = -diagonal.sum(axis=1) / (power + 1)
        diagonal += coefs[:, power + 1, None]
    return coefs, adjugate.swapaxes(0, 1)


def largest_modulus(coefs: np.ndarray) -> np.ndarray:
    """That of the roots of each row of `coefs`, given that it is at least 1.

    By bisection on the test of stationarity, which is several times faster than the roots.
    """
    terms, powers = -coefs[:, 1:].T, np.arange(1, coefs.shape[1])[:, None]
    low = np.zeros(len(coefs))
    width = np.log(2 * (np.abs(terms) ** (1 / powers)).max(axis=0))  # Fujiwara's bound
    for _ in range(_HALVINGS):
        width /= 2
        low += width * ~ar_kernel.is_stationary(terms * np.exp(-powers * (low + width)))
    return np.exp(low + width / 2)


def coefficient_cov(
    adjugate: np.ndarray, inverse_gram: np.ndarray, noise_cov: np.ndarray
) -> np.ndarray:
    """The sampling covariance of the polynomial's coefficients after the first, which is 1."""
    reps, size = adjugate.shape[:2]
    left = (adjugate @ noise_cov[:, None]).reshape(reps, size, size**2)
    right = (inverse_gram[:, None] @ adjugate).reshape(reps, size, size**2)
    return left @ right.swapaxes(1, 2)


class UnitCircle:
    """The points at which a root is sought: 1, -1 and `angles` complex ones."""

    def __init__(self, classes: int, angles: int) -> None:
        turns = np.linspace(0, np.pi, angles + 2)
        powers = np.exp(1j * np.outer(np.arange(classes, -1, -1), turns))
        self._real, self._imag = powers.real.copy(), powers.imag.copy()
        real, imag = self._real[1:], self._imag[1:]
        pairs = ((real, real), (imag, imag), (real, imag))
        self._products = [(a[:, None] * b).reshape(classes**2, -1) for a, b in pairs]

    def distance(self, coefs: np.ndarray, cov: np.ndarray) -> np.ndarray:
        """The root of the least Wald statistic for p(x) = 0 around the circle."""
        real, imag = coefs @ self._real, coefs @ self._imag
        flat = cov.reshape(len(cov), len(self._products[0]))
        var_real, var_imag, shared = (flat @ products for products in self._products)
        # At a complex point, both parts of p must vanish.
        wald = real**2 * var_imag + imag**2 * var_real - 2 * real * imag * shared
        wald[:, 1:-1] /= (var_real * var_imag - shared**2)[:, 1:-1]
        wald[:, [0, -1]] = real[:, [0, -1]] ** 2 / var_real[:, [0, -1]]
        wald[:, 1:] *= _OSCILLATION_WEIGHT
        return np.sqrt(np.where(wald >= 0, wald, np.inf).min(axis=1))
