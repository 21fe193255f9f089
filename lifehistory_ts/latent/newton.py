"""Damped Newton's method on many small problems at once, one a column.

The gradient g and Hessian H are finite differences. Along each eigenvector of H the step is -g / H,
limited by a trust radius that grows after a full step and shrinks after a failed one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np

Objective = Callable[[np.ndarray, np.ndarray], np.ndarray]
Needless = Callable[[np.ndarray, np.ndarray], np.ndarray]

_DIFFERENCE = 1e-3
_LONGEST_STEP = 0.6
_LENGTHS = np.array([1.0, 0.3])
_HOPE = 10  # a start is given up when this many more steps like its last would not catch up


@dataclass(frozen=True)
class Minima:
    points: np.ndarray  # (dimensions, columns)
    values: np.ndarray
    converged: np.ndarray

    def take(self, columns: np.ndarray) -> Minima:
        return Minima(self.points[:, columns], self.values[columns], self.converged[columns])

    def joined(self, other: Minima) -> Minima:
        return Minima(*map(np.hstack, zip(astuple(self), astuple(other), strict=True)))


def evaluate(objective: Objective, points: np.ndarray, datasets: np.ndarray) -> np.ndarray:
    """The objective at (dimensions, alternatives, columns) points."""
    flat = objective(points.reshape(len(points), -1), np.tile(datasets, points.shape[1]))
    return flat.reshape(points.shape[1:])


def minimise(
    objective: Objective,
    starts: np.ndarray,
    datasets: np.ndarray,
    *,
    tolerance: float,
    max_steps: int,
    best_only: bool = False,
    needless: Needless | None = None,
    start_values: np.ndarray | None = None,
    to_beat: np.ndarray | float = np.inf,
) -> Minima:
    """Descend from each column of `starts`, until a step gains less than `tolerance`.

    `datasets` numbers the problem that each start belongs to, and is passed on to `objective`. With
    `best_only`, starts that trail their problem's best, or its entry in `to_beat`, are given up.
    So are those that `needless` marks, given all the points and values. No problem affects another.
    """
    points = starts.copy()
    values = objective(starts, datasets) if start_values is None else start_values.copy()
    reach = np.full(len(datasets), _LONGEST_STEP)
    converged = np.zeros(len(datasets), dtype=bool)
    active = np.flatnonzero(np.isfinite(values))
    for _ in range(max_steps):
        if needless is not None:
            active = active[~needless(points, values)[active]]
        if not len(active):
            break
        here, columns = points[:, active], np.arange(len(active))
        step, promised = _newton_step(
            objective, here, values[active], datasets[active], reach[active]
        )
        trials = here[:, None] + step[:, None] * _LENGTHS[:, None]
        at_trials = evaluate(objective, trials, datasets[active])
        chosen = at_trials.argmin(axis=0)
        gain = values[active] - at_trials[chosen, columns]
        moved = gain > 0
        points[:, active[moved]] = trials[:, chosen, columns][:, moved]
        values[active[moved]] = at_trials[chosen, columns][moved]
        length = np.linalg.norm(step, axis=0)
        grown = np.where(chosen == 0, np.minimum(2 * reach[active], _LONGEST_STEP), length / 2)
        reach[active] = np.where(moved, grown, length / 10)
        done = converged[active] = np.maximum(gain, promised) < tolerance
        if best_only:
            best = np.full(datasets.max() + 1, to_beat)
            np.minimum.at(best, datasets, values)
            done |= values[active] - best[datasets[active]] > 0.5 + _HOPE * np.maximum(
                gain, promised
            )
        active = active[~done]
    return Minima(points, values, converged)


def _newton_step(
    objective: Objective,
    points: np.ndarray,
    values: np.ndarray,
    datasets: np.ndarray,
    reach: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A step downhill of at most `reach` along each principal axis, and the gain it promises."""
    size = len(points)
    unit, (first, second) = np.eye(size), np.tril_indices(size, -1)
    shifts = _DIFFERENCE * np.hstack([unit, -unit, unit[:, first] + unit[:, second]])
    rises = evaluate(objective, points[:, None] + shifts[:, :, None], datasets) - values
    rises[:, ~np.isfinite(rises).all(axis=0)] = 0
    up, down, both = rises[:size], rises[size : 2 * size], rises[2 * size :]
    hessian = np.zeros((len(values), size, size))
    hessian[:, range(size), range(size)] = (up + down).T
    hessian[:, first, second] = (both - up[first] - up[second]).T
    curvature, axes = np.linalg.eigh(hessian / _DIFFERENCE**2)
    slope = np.einsum("rij,ir->rj", axes, (up - down) / (2 * _DIFFERENCE))
    # Where the surface curves downwards, as at a saddle, go as far as is allowed.
    distance = np.minimum(np.abs(slope) / np.maximum(curvature, 1e-12), reach[:, None])
    moves = -np.sign(slope) * distance
    promised = -(slope * moves + curvature * moves**2 / 2).sum(axis=1)
    return np.einsum("rij,rj->ir", axes, moves), promised
