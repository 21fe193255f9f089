"""Moving a stability matrix to a given leading modulus, as little as the data would notice.

A change dA costs tr(noise_cov⁻¹ dA inverse_gram⁻¹ dA'), which is its Wald statistic. So entries
that the data fix well stay where they are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from lifehistory_ts.generators.var.kernel import spectral_radius
from lifehistory_ts.models.var.distance import characteristic_polynomial

_STEP = 0.05
_MOST_STEPS = 50
_CLOSE = 1e-4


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
    held: np.ndarray  # rows that span the left eigenvectors of the root that was placed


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
        moved = contain(matrix, metric, modulus)
    else:
        positive, negative = (_place_real(matrix, metric, sign * modulus) for sign in (1, -1))
        roots = np.linalg.eigvals(matrix)
        pairs = [_place_pair(matrix, metric, root, modulus) for root in roots[roots.imag > 0]]
        favoured = positive._replace(cost=positive.cost - favour_positive)
        best = min([favoured, negative, *filter(None, pairs)], key=lambda placed: placed.cost)
        moved = contain(best.matrix, metric, modulus, held=best.held)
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


def contain(
    matrix: np.ndarray, metric: Metric, modulus: float, held: np.ndarray | None = None
) -> np.ndarray:
    """Bring every root within `modulus` by small steps; the same object if they already are.

    The roots whose left eigenvectors `held` spans stay as they are.
    """
    free = np.eye(len(matrix))
    if held is not None:
        free = linalg.null_space(held)
        metric = Metric(metric.rows @ linalg.null_space(held @ metric.rows), metric.columns)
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
    return matrix if held is not None else matrix * (modulus / radius)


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
