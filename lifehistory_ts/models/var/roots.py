"""Moving the roots of a stability matrix, with the least change that the data would notice.

The roots of the matrix A are its eigenvalues, and the leading root has the largest modulus, which
is the spectral radius. The tests of gamma = 1 - radius need the matrix with a given radius that is
nearest to the estimate.

Distance is measured by the Wald statistic. With S the noise covariance and G the lags' block of the
regression's inv(X'X), a change dA costs trace(inv(S) dA inv(G) dA'). So entries that the data fix
well stay where they are. A `Metric` whitens a change, after which its cost is its sum of squares.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from lifehistory_ts.generators.var.kernel import spectral_radius
from lifehistory_ts.models.var.polynomial import characteristic_polynomial

_STEP = 0.05  # the most that a modulus moves in one linearised step
_MOST_STEPS = 50
_CLOSE = 1e-4  # a modulus this near its target has arrived
_SHORTEST_STEP = _CLOSE / 100  # a search whose steps have shrunk below this is stuck
_FINAL_ROUNDS = 4  # of Newton's method at the last modulus
_RANK_TOLERANCE = 1e-10  # of Newton's equations, relative to their largest singular value
_RIDGE = 1e-8  # keeps the equations solvable when two roots have the same gradient


class Metric(NamedTuple):
    """The sampling error of the matrix is like ``rows @ Z @ columns.T``, for white noise Z."""

    rows: np.ndarray  # a square root of S
    columns: np.ndarray  # a square root of G

    def whiten(self, change: np.ndarray) -> np.ndarray:
        """Return the Z of a change in the matrix."""
        return np.linalg.solve(self.columns, np.linalg.solve(self.rows, change).T).T

    def unwhiten(self, whitened: np.ndarray) -> np.ndarray:
        """Return the change in the matrix for a given Z."""
        return self.rows @ whitened @ self.columns.T


class _Candidate(NamedTuple):
    """A matrix in which one root, or one complex pair, has been placed at the wanted modulus."""

    cost: float  # the Wald statistic of the change
    matrix: np.ndarray
    left_vectors: np.ndarray  # real rows that span the left eigenvectors of what was placed


def move_to_modulus(
    matrix: np.ndarray, metric: Metric, modulus: float, *, favour_positive: float = 0.0
) -> np.ndarray:
    """Return a matrix near `matrix` whose leading root has this `modulus`.

    To lower the modulus, the roots beyond it move inwards. To raise it, any root may be the one
    that moves out, and the cheapest does. A positive real root is chosen even if it costs up to
    `favour_positive` more.
    """
    if modulus <= 0:
        return np.zeros_like(matrix)
    if spectral_radius(matrix) >= modulus:
        moved = project_to_stationary(matrix, metric, modulus)
    else:
        best = _cheapest_leading_root(matrix, metric, modulus, favour_positive)
        # Placing one root may have pushed others beyond it.
        moved = project_to_stationary(best.matrix, metric, modulus, fixed_vectors=best.left_vectors)
    # The searches only come close to the modulus, and rescaling makes it exact.
    return moved * (modulus / spectral_radius(moved))


def move_keeping_order(matrix: np.ndarray, metric: Metric, modulus: float) -> np.ndarray:
    """Return a nearby matrix with this leading `modulus`, lowering all roots by the same factor.

    The nearest matrix would pile several roots on one circle, and leave it to chance which leads.
    To raise the modulus, this is `move_to_modulus`.

    All the roots shrink alike if the matrix over its radius keeps its characteristic polynomial.
    So the radius is lowered in small steps, and at each Newton's method restores that polynomial's
    coefficients by the shortest whitened change.
    """
    radius = float(spectral_radius(matrix))
    if not 0 < modulus < radius:  # the modulus is to rise, stay or become 0
        return move_to_modulus(matrix, metric, modulus)

    # The polynomial is computed for a stack of one matrix, and its first coefficient is always 1.
    target = characteristic_polynomial(matrix[None] / radius).coefs[0, 1:]
    # Each step lowers the logarithm of the radius by at most `_STEP`, and takes one round of
    # Newton's method. The last radius is repeated, so that the method converges there.
    n_steps = int(np.ceil(np.log(radius / modulus) / _STEP))
    descent = np.geomspace(radius, modulus, n_steps + 1)[1:]
    radii = np.append(descent, [modulus] * _FINAL_ROUNDS)

    moved = matrix
    for next_radius in radii:
        polynomial = characteristic_polynomial(moved[None] / next_radius)
        excess = polynomial.coefs[0, 1:] - target
        # A change dA lowers coefficient j by trace(Bj dA), where Bj is ``adjugate[0, j - 1]``. With
        # dA = rows @ Z @ columns', that is the sum of Z times rows' Bj' columns, entry by entry. So
        # each coefficient gives one linear equation in the entries of Z.
        slopes = metric.rows.T @ polynomial.adjugate[0].swapaxes(1, 2) @ metric.columns
        equations = slopes.reshape(len(target), -1)
        # There are more unknowns than equations, and `lstsq` returns the shortest solution.
        whitened = np.linalg.lstsq(equations, excess, rcond=_RANK_TOLERANCE)[0]
        # The change was found for the matrix over `next_radius`, so it is scaled back.
        moved = moved + next_radius * metric.unwhiten(whitened.reshape(matrix.shape))
    # Newton's method only comes close to the modulus, and rescaling makes it exact.
    return moved * (modulus / spectral_radius(moved))


def project_to_stationary(
    matrix: np.ndarray, metric: Metric, modulus: float, fixed_vectors: np.ndarray | None = None
) -> np.ndarray:
    """Bring every root within `modulus` by small steps. Return `matrix` itself if they already are.

    If the rows of `fixed_vectors` span some left eigenvectors, their roots stay as they are.
    """
    # 1. Find an orthonormal basis F in which F'AF has just the roots that may move. Fixed vectors V
    # are left eigenvectors, so A maps their null space into itself, and has the other roots there.
    # A change with V dA = 0 leaves the fixed roots alone. `allowed` makes only such changes,
    # because V @ allowed_rows = 0.
    if fixed_vectors is None:
        basis = np.eye(len(matrix))
        allowed = metric
    else:
        basis = linalg.null_space(fixed_vectors)
        allowed_rows = metric.rows @ linalg.null_space(fixed_vectors @ metric.rows)
        allowed = Metric(allowed_rows, metric.columns)
    if not basis.size:  # every root is fixed
        return matrix

    def movable_part(full_matrix: np.ndarray) -> np.ndarray:
        return basis.T @ full_matrix @ basis

    radius = float(spectral_radius(movable_part(matrix)))
    if radius <= modulus:
        return matrix

    # 2. Lower a ceiling on those roots' moduli, step by step. A whitened change Z alters F'AF by F'
    # rows Z columns' F. So a Z that is found for that part applies to the whole matrix too.
    metric_of_part = Metric(basis.T @ allowed.rows, basis.T @ allowed.columns)
    moved = matrix
    step = _STEP
    for _ in range(_MOST_STEPS):
        ceiling = max(modulus, radius - step)
        whitened = _least_change(movable_part(moved), metric_of_part, ceiling)
        trial = moved + allowed.unwhiten(whitened)
        trial_radius = float(spectral_radius(movable_part(trial)))
        if trial_radius < radius:  # accept the step, and let a shortened one grow again
            moved = trial
            radius = trial_radius
            step = min(_STEP, 2 * step)
        else:  # roots are colliding, and the gradient holds only for a shorter step
            step = (radius - ceiling) / 3  # a third of the one just tried
        if radius < modulus + _CLOSE or step < _SHORTEST_STEP:
            break

    # 3. Rescale to the exact modulus, unless that would move the fixed roots.
    if fixed_vectors is not None:
        return moved
    return moved * (modulus / radius)


def _modulus_gradients(matrix: np.ndarray, metric: Metric) -> tuple[np.ndarray, np.ndarray]:
    """Return the roots on or above the real axis, and the gradient of each one's modulus.

    A root with the angle a and the eigenvectors z and w, where z w = 1, changes by z dA w. Its
    modulus changes by the real part of exp(-ia) z dA w. Each gradient is a matrix, and is taken
    with respect to the whitened change.
    """
    roots, right = np.linalg.eig(matrix)
    left = np.linalg.pinv(right)
    # These two have a row for each root, and its gradient is their outer product.
    left_factors = np.exp(-1j * np.angle(roots))[:, None] * (left @ metric.rows)
    right_factors = right.T @ metric.columns
    gradients = (left_factors[:, :, None] * right_factors[:, None]).real
    is_upper = roots.imag >= 0
    return roots[is_upper], gradients[is_upper]


def _least_change(matrix: np.ndarray, metric: Metric, ceiling: float) -> np.ndarray:
    """Return the shortest whitened change that, to first order, leaves no modulus above `ceiling`.

    This is a quadratic programme with a constraint for each root near the ceiling, solved by an
    active-set method. The change is minus the sum of the binding roots' unit gradients, each times
    its Lagrange multiplier. A root is binding if the change puts it exactly on the ceiling.
    """
    roots, gradients = _modulus_gradients(matrix, metric)
    is_near = np.abs(roots) > ceiling - _STEP  # above the ceiling, or within one step below it
    # The tiny number avoids a division by 0 for a root that no change moves.
    lengths = np.linalg.norm(gradients[is_near], axis=(1, 2)) + np.finfo(float).tiny
    directions = gradients[is_near] / lengths[:, None, None]
    distances = (np.abs(roots[is_near]) - ceiling) / lengths  # to the ceiling, in those directions

    # Moving by 1 along direction j moves root i by cosines[i, j] along its own direction. So the
    # multipliers that put the binding roots on the ceiling solve cosines @ multipliers = distances.
    n_roots = len(lengths)
    flat = directions.reshape(n_roots, -1)
    cosines = flat @ flat.T + _RIDGE * np.eye(n_roots)

    # At first every one of these roots is put on the ceiling. A negative multiplier marks a root
    # that would have to be pushed outwards to reach it, and that root is released.
    binding = np.arange(n_roots)
    while True:
        multipliers = np.linalg.solve(cosines[np.ix_(binding, binding)], distances[binding])
        # The loop ends, because each pass releases a root and the last one is never released.
        can_release = len(binding) > 1 and multipliers.min() < 0
        if not can_release:
            return -np.tensordot(multipliers, directions[binding], axes=1)  # the weighted sum
        binding = np.delete(binding, np.argmin(multipliers))


def _cheapest_leading_root(
    matrix: np.ndarray, metric: Metric, modulus: float, favour_positive: float
) -> _Candidate:
    """Place a positive root, a negative root and each complex pair, and return the cheapest."""
    positive = _place_real(matrix, metric, modulus)
    negative = _place_real(matrix, metric, -modulus)
    candidates = [positive._replace(cost=positive.cost - favour_positive), negative]
    roots = np.linalg.eigvals(matrix)
    for root in roots[roots.imag > 0]:
        pair = _place_pair(matrix, metric, root, modulus)
        if pair is not None:
            candidates.append(pair)
    return min(candidates, key=lambda candidate: candidate.cost)


def _place_real(matrix: np.ndarray, metric: Metric, root: float) -> _Candidate:
    """Return exactly the nearest matrix with this real `root`, by reduced-rank regression.

    A - root I must become singular. Once whitened, the cheapest way is to remove the term of its
    smallest singular value (the Eckart-Young theorem).
    """
    shifted = metric.whiten(matrix - root * np.eye(len(matrix)))
    left, singular_values, right = np.linalg.svd(shifted)
    smallest = singular_values[-1]
    moved = matrix - smallest * metric.unwhiten(np.outer(left[:, -1], right[-1]))
    left_eigenvector = np.linalg.solve(metric.rows.T, left[:, -1])
    return _Candidate(smallest**2, moved, left_eigenvector[None])


def _place_pair(
    matrix: np.ndarray, metric: Metric, root: complex, modulus: float
) -> _Candidate | None:
    """Follow a complex `root`, and so its conjugate, along its gradient out to `modulus`.

    Return None if the pair turns real on the way, or does not arrive.
    """
    moved = matrix
    for _ in range(_MOST_STEPS):
        # After each step, the root that is followed is the one nearest to where it was.
        roots, gradients = _modulus_gradients(moved, metric)
        nearest = np.argmin(np.abs(roots - root))
        root = roots[nearest]
        gradient = gradients[nearest]
        if root.imag == 0:
            return None

        shortfall = modulus - abs(root)
        if abs(shortfall) < _CLOSE:
            # The root has arrived. The eigenvectors of the transpose are the left ones. The real
            # and imaginary parts of the root's own span those of the whole pair.
            eigenvalues, left_eigenvectors = np.linalg.eig(moved.T)
            left = left_eigenvectors[:, np.argmin(np.abs(eigenvalues - root))]
            cost = float(np.sum(metric.whiten(moved - matrix) ** 2))
            return _Candidate(cost, moved, np.array([left.real, left.imag]))

        # A whitened change of step * gradient raises the modulus by step * |gradient|², to first
        # order. This step makes that rise the shortfall, or `_STEP` at most.
        step = np.clip(shortfall, -_STEP, _STEP) / np.sum(gradient**2)
        moved = moved + step * metric.unwhiten(gradient)
    return None
