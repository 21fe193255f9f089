"""The roots of a stability matrix: moving them, and their distance from a circle.

A change dA costs tr(noise_cov⁻¹ dA inverse_gram⁻¹ dA'), which is its Wald statistic. So entries
that the data fix well stay where they are.

A root x makes the characteristic polynomial p(x) zero. Unlike the roots, the coefficients of p are
smooth in the matrix, so the delta method holds for them even where two roots nearly coincide.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.generators.var.kernel import SMALL, spectral_radius, times

# An oscillating root can reach the circle at any angle, so noise alone often brings one near it.
# At equal weight such chance roots make the test too eager when there are many classes.
OSCILLATION_WEIGHT = 2.0

_STEP = 0.05
_MOST_STEPS = 50
_CLOSE = 1e-4
_LONG_STACK, _LEAST_RADIUS = 1000, 1e-6


class Metric(NamedTuple):
    """The sampling covariance of the matrix is that of ``rows @ Z @ columns.T``, for white Z."""

    rows: np.ndarray
    columns: np.ndarray

    def whiten(self, change: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.columns, np.linalg.solve(self.rows, change).T).T

    def unwhiten(self, change: np.ndarray) -> np.ndarray:
        return self.rows @ change @ self.columns.T


class _Placed(NamedTuple):
    cost: float
    matrix: np.ndarray
    fixed_vectors: np.ndarray  # rows that span the left eigenvectors of the root that was placed


def move_to_modulus(
    matrix: np.ndarray, metric: Metric, modulus: float, *, favour_positive: float = 0.0
) -> np.ndarray:
    """The nearby matrix whose leading root has this modulus.

    To raise it, every root is a candidate to lead, and a positive real one may cost
    `favour_positive` more than the cheapest.
    """
    if modulus <= 0:
        return np.zeros_like(matrix)
    if spectral_radius(matrix) >= modulus:
        moved = project_to_stationary(matrix, metric, modulus)
    else:
        positive, negative = (_place_real(matrix, metric, sign * modulus) for sign in (1, -1))
        roots = np.linalg.eigvals(matrix)
        pairs = [_place_pair(matrix, metric, root, modulus) for root in roots[roots.imag > 0]]
        favoured = positive._replace(cost=positive.cost - favour_positive)
        best = min([favoured, negative, *filter(None, pairs)], key=lambda placed: placed.cost)
        moved = project_to_stationary(
            best.matrix, metric, modulus, fixed_vectors=best.fixed_vectors
        )
    return moved * (modulus / spectral_radius(moved))


def move_keeping_order(matrix: np.ndarray, metric: Metric, modulus: float) -> np.ndarray:
    """As `move_to_modulus`, but to lower the modulus it shrinks all roots by one factor.

    The nearest matrix would pile several roots on one circle, and leave it to chance which leads.
    """
    radius = float(spectral_radius(matrix))
    if not 0 < modulus < radius:
        return move_to_modulus(matrix, metric, modulus)
    start = characteristic_polynomial(matrix[None] / radius)[0][0, 1:]
    moved, steps = matrix, int(np.ceil(np.log(radius / modulus) / _STEP))
    # Newton's method on the polynomial's coefficients, with further rounds at the last modulus.
    for wanted in np.append(np.geomspace(radius, modulus, steps + 1)[1:], [modulus] * 4):
        (coefs,), (adjugate,) = characteristic_polynomial(moved[None] / wanted)
        slopes = (metric.rows.T @ adjugate.swapaxes(1, 2) @ metric.columns).reshape(len(start), -1)
        change = np.linalg.lstsq(slopes, coefs[1:] - start, rcond=1e-10)[0]
        moved = moved + wanted * metric.unwhiten(change.reshape(matrix.shape))
    return moved * (modulus / spectral_radius(moved))


def project_to_stationary(
    matrix: np.ndarray, metric: Metric, modulus: float, fixed_vectors: np.ndarray | None = None
) -> np.ndarray:
    """Bring every root within `modulus` by small steps; the same object if they already are.

    The roots whose left eigenvectors `fixed_vectors` spans stay as they are.
    """
    free = np.eye(len(matrix))
    if fixed_vectors is not None:
        free = linalg.null_space(fixed_vectors)
        metric = Metric(
            metric.rows @ linalg.null_space(fixed_vectors @ metric.rows), metric.columns
        )
    if not free.size or (radius := float(spectral_radius(free.T @ matrix @ free))) <= modulus:
        return matrix
    inner, step = Metric(free.T @ metric.rows, free.T @ metric.columns), _STEP
    for _ in range(_MOST_STEPS):
        ceiling = max(modulus, radius - step)
        trial = matrix + metric.unwhiten(_least_change(free.T @ matrix @ free, inner, ceiling))
        reached = float(spectral_radius(free.T @ trial @ free))
        if reached < radius:
            matrix, radius, step = trial, reached, min(_STEP, 2 * step)
        else:  # roots are colliding, and the gradient holds only for a shorter step
            step = (radius - ceiling) / 3
        if radius < modulus + _CLOSE or step < _CLOSE / 100:
            break
    return matrix if fixed_vectors is not None else matrix * (modulus / radius)


def _modulus_gradients(matrix: np.ndarray, metric: Metric) -> tuple[np.ndarray, np.ndarray]:
    """The roots on or above the real axis, and each one's modulus per whitened change."""
    roots, right = np.linalg.eig(matrix)
    left, upper = np.linalg.pinv(right), roots.imag >= 0
    turned = np.exp(-1j * np.angle(roots))[:, None] * (left @ metric.rows)
    gradients = (turned[:, :, None] * (right.T @ metric.columns)[:, None]).real
    return roots[upper], gradients[upper]


def _least_change(matrix: np.ndarray, metric: Metric, ceiling: float) -> np.ndarray:
    """The shortest whitened change that, to first order, leaves no modulus above `ceiling`."""
    roots, gradients = _modulus_gradients(matrix, metric)
    near = np.abs(roots) > ceiling - _STEP
    lengths = np.linalg.norm(gradients[near], axis=(1, 2)) + np.finfo(float).tiny
    directions = gradients[near] / lengths[:, None, None]
    flat = directions.reshape(len(lengths), -1)
    gram = flat @ flat.T + 1e-8 * np.eye(len(flat))
    excess = (np.abs(roots[near]) - ceiling) / lengths
    binding = np.arange(len(flat))
    while True:  # release a root that would have to be pushed outwards to reach the ceiling
        weights = np.linalg.solve(gram[np.ix_(binding, binding)], excess[binding])
        if len(binding) == 1 or not weights.min() < 0:
            return -np.tensordot(weights, directions[binding], 1)
        binding = np.delete(binding, np.argmin(weights))


def _place_real(matrix: np.ndarray, metric: Metric, root: float) -> _Placed:
    """Exactly the nearest matrix with this root: a reduced-rank regression."""
    left, sizes, right = np.linalg.svd(metric.whiten(matrix - root * np.eye(len(matrix))))
    moved = matrix - sizes[-1] * metric.unwhiten(np.outer(left[:, -1], right[-1]))
    return _Placed(sizes[-1] ** 2, moved, np.linalg.solve(metric.rows.T, left[:, -1])[None])


def _place_pair(
    matrix: np.ndarray, metric: Metric, root: complex, modulus: float
) -> _Placed | None:
    """Follow one complex pair out to `modulus`; None if it turns real on the way."""
    moved = matrix
    for _ in range(_MOST_STEPS):
        roots, gradients = _modulus_gradients(moved, metric)
        which = np.argmin(np.abs(roots - root))
        root, gradient = roots[which], gradients[which]
        if not root.imag:
            break
        if abs(miss := modulus - abs(root)) < _CLOSE:
            values, vectors = np.linalg.eig(moved.T)
            left = vectors[:, np.argmin(np.abs(values - root))]
            cost = float(np.sum(metric.whiten(moved - matrix) ** 2))
            return _Placed(cost, moved, np.array([left.real, left.imag]))
        step = np.clip(miss, -_STEP, _STEP) / np.sum(gradient**2)
        moved = moved + step * metric.unwhiten(gradient)
    return None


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
        wald[1:] *= OSCILLATION_WEIGHT
        return np.sqrt(wald.min(axis=0, where=wald >= 0, initial=np.inf))
