"""This module minimises many small problems at once, by a damped Newton's method.

The gradient g and Hessian H are finite differences. Along each eigenvector of H the step is -g / H,
limited by a trust radius that grows after a full step and shrinks after a failed one.

Points are (dimensions, columns), and each column is a separate descent. Several descents can belong
to one problem, and `datasets` gives the number of each column's problem. The values are deviances,
and the parameters are of order 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# This takes the points and their `datasets`, and returns the value at each point.
Objective = Callable[[np.ndarray, np.ndarray], np.ndarray]
# This takes all the points and their values, and returns which descents to give up.
StoppingRule = Callable[[np.ndarray, np.ndarray], np.ndarray]

_DIFFERENCE = 1e-3  # the spacing of the finite differences
_LARGEST_RADIUS = 0.6
_STEP_SHARES = np.array([1.0, 0.3])  # each step is tried in full, and shortened
_LEAST_CURVATURE = 1e-12
# A descent is given up when so many more steps like its last would not bring it within this margin
# of the best value.
_CATCH_UP_STEPS = 10
_CATCH_UP_MARGIN = 0.5


@dataclass(frozen=True)
class Minima:
    """Where some descents ended."""

    points: np.ndarray  # (dimensions, columns)
    values: np.ndarray  # (columns,): the objective there
    converged: np.ndarray  # (columns,): whether the last step gained less than the tolerance

    def take(self, columns: np.ndarray) -> Minima:
        """Return the ends at these positions."""
        return Minima(self.points[:, columns], self.values[columns], self.converged[columns])

    def joined(self, other: Minima) -> Minima:
        """Return these ends followed by those of `other`."""
        return Minima(
            np.hstack([self.points, other.points]),
            np.hstack([self.values, other.values]),
            np.hstack([self.converged, other.converged]),
        )


def evaluate(objective: Objective, points: np.ndarray, datasets: np.ndarray) -> np.ndarray:
    """Return the objective at (dimensions, alternatives, columns), as (alternatives, columns)."""
    dimensions, alternatives, columns = points.shape
    values = objective(points.reshape(dimensions, -1), np.tile(datasets, alternatives))
    return values.reshape(alternatives, columns)


def minimise(
    objective: Objective,
    starts: np.ndarray,
    datasets: np.ndarray,
    *,
    tolerance: float,
    max_steps: int,
    best_only: bool = False,
    give_up: StoppingRule | None = None,
    start_values: np.ndarray | None = None,
    to_beat: np.ndarray | float = np.inf,
) -> Minima:
    """Descend from each column of `starts`. No problem affects another.

    Parameters
    ----------
    objective, starts, datasets
        The function, the (dimensions, columns) of starts, and the number of each one's problem.
    tolerance
        A descent has converged when its step gains less than this, and the quadratic approximation
        promised less too.
    max_steps
        The most steps that a descent takes.
    best_only
        Whether to give up the descents that cannot catch up with their problem's best.
    give_up
        A further rule for giving descents up, which is asked before each step.
    start_values
        The objective at the starts, if it is known.
    to_beat
        With `best_only`, a value for each problem that a descent must also be able to reach.
    """
    points = starts.copy()
    values = objective(starts, datasets) if start_values is None else start_values.copy()
    radius = np.full(len(datasets), _LARGEST_RADIUS)
    converged = np.zeros(len(datasets), dtype=bool)
    # These are the columns that are still descending. One whose start is undefined never begins.
    active = np.flatnonzero(np.isfinite(values))
    for _ in range(max_steps):
        if give_up is not None:
            is_given_up = give_up(points, values)  # for every column, active or not
            active = active[~is_given_up[active]]
        if not len(active):
            break

        # 1. Find Newton's step, and try it at each of its lengths.
        here = points[:, active]
        step, promised = _newton_step(
            objective, here, values[active], datasets[active], radius[active]
        )
        # The trials are (dimensions, lengths of step, active columns).
        trials = here[:, None] + step[:, None] * _STEP_SHARES[:, None]
        trial_values = evaluate(objective, trials, datasets[active])

        # 2. Move to the better trial, if it is downhill.
        chosen = trial_values.argmin(axis=0)  # 0 for the full step, and 1 for the shortened one
        columns = np.arange(len(active))  # positions among the active descents
        new_points = trials[:, chosen, columns]
        new_values = trial_values[chosen, columns]
        gain = values[active] - new_values
        moved = gain > 0
        points[:, active[moved]] = new_points[:, moved]
        values[active[moved]] = new_values[moved]

        # 3. Double the radius after a full step. Make it half the step's length if the shortened
        # step was better, and a tenth if neither went downhill.
        step_length = np.linalg.norm(step, axis=0)
        doubled = np.minimum(2 * radius[active], _LARGEST_RADIUS)
        after_moving = np.where(chosen == 0, doubled, step_length / 2)
        radius[active] = np.where(moved, after_moving, step_length / 10)

        # 4. Stop the descents that have converged, or that trail too far.
        # A step that failed may still have promised much, and is tried again with its smaller
        # radius.
        progress = np.maximum(gain, promised)
        done = progress < tolerance
        converged[active] = done
        if best_only:
            # Find the least of `to_beat` and the values of all its descents, for each problem.
            best_values = np.full(datasets.max() + 1, to_beat)
            np.minimum.at(best_values, datasets, values)
            behind = values[active] - best_values[datasets[active]]
            cannot_catch_up = behind > _CATCH_UP_MARGIN + _CATCH_UP_STEPS * progress
            done |= cannot_catch_up
        active = active[~done]
    return Minima(points, values, converged)


def _newton_step(
    objective: Objective,
    points: np.ndarray,
    values: np.ndarray,
    datasets: np.ndarray,
    radius: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a step downhill from each point, and the gain that a quadratic surface would give.

    The step goes at most `radius` along each eigenvector of the Hessian. In `einsum`, r is the
    column, i the dimension and j the eigenvector.
    """
    gradient, hessian = _derivatives(objective, points, values, datasets)
    curvature, eigenvectors = np.linalg.eigh(hessian)
    slope = np.einsum("rij,ir->rj", eigenvectors, gradient)
    # Where the surface curves downwards, as at a saddle, this goes as far as is allowed.
    distance = np.minimum(np.abs(slope) / np.maximum(curvature, _LEAST_CURVATURE), radius[:, None])
    moves = -np.sign(slope) * distance
    promised = -(slope * moves + curvature * moves**2 / 2).sum(axis=1)
    return np.einsum("rij,rj->ir", eigenvectors, moves), promised


def _derivatives(
    objective: Objective, points: np.ndarray, values: np.ndarray, datasets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient and the Hessian's lower triangle, by finite differences.

    They are (dimensions, columns) and (columns, dimensions, dimensions). `values` is the objective
    at the `points`. Both are 0 for a point beside which the objective is undefined.

    With d the spacing, and "up" and "down" the rises of the objective when a parameter moves by d
    and -d, the gradient is (up - down) / 2d and the Hessian's diagonal (up + down) / d^2. Off the
    diagonal it is the rise when both parameters move up, less their separate rises, over d^2.
    """
    size = len(points)
    # Shift each parameter up, each down, and each pair i > j up together.
    identity = np.eye(size)
    i, j = np.tril_indices(size, -1)  # for 3 parameters, i = [1, 2, 2] and j = [0, 0, 1]
    shifts = _DIFFERENCE * np.hstack([identity, -identity, identity[:, i] + identity[:, j]])
    # Every point gets every shift: (dimensions, shifts, columns). The rises are (shifts, columns).
    rises = evaluate(objective, points[:, None] + shifts[:, :, None], datasets) - values
    # Derivatives of 0 give a step of 0, which ends the descent where it is.
    is_beside_undefined = ~np.isfinite(rises).all(axis=0)
    rises[:, is_beside_undefined] = 0
    up = rises[:size]
    down = rises[size : 2 * size]
    both_up = rises[2 * size :]

    # The columns come first, as `np.linalg.eigh` wants, and it reads only the lower triangle.
    second_differences = np.zeros((len(values), size, size))
    second_differences[:, range(size), range(size)] = (up + down).T
    second_differences[:, i, j] = (both_up - up[i] - up[j]).T
    return (up - down) / (2 * _DIFFERENCE), second_differences / _DIFFERENCE**2
