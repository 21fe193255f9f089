"""The search for the maximum of the mixture's penalised likelihood."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifehistory_ts.models.comparative.mixture import Mixture

# A search stops when a step promises less than this in log-likelihood. A replicate's estimate is
# then within a tenth of a standard error of its maximum.
TOLERANCE = 1e-7
REPLICATE_TOLERANCE = 4e-3

_MOST_STEPS = 500
_MOST_SHORTENINGS = 12
_FRESH_CURVATURE_STEPS = 3
_ROUNDING = 1e-5  # of a log-likelihood from tables in single precision


class Point(NamedTuple):
    """The objective at `params`."""

    params: np.ndarray
    objective: float
    gradient: np.ndarray
    log_likelihoods: np.ndarray  # (series,): relative to the peak of each table
    scores: np.ndarray  # (series, parameters)
    converged: bool = False


class Objective:
    """The sum of weight x log-likelihood over the series, less |params - centre|^2 / 2.

    `tables` holds the series' relative likelihood tables. The data themselves have weights of 1 and
    a centre of 0, and the bootstrap draws both at random.
    """

    def __init__(
        self,
        mixture: Mixture,
        tables: np.ndarray,
        weights: np.ndarray | None = None,
        centre: np.ndarray | None = None,
    ) -> None:
        self._mixture = mixture
        self._tables = tables
        self._weights = np.ones(len(tables)) if weights is None else weights
        self._centre = np.zeros(mixture.size) if centre is None else centre

    def at(self, params: np.ndarray) -> Point:
        """Return the objective and its derivatives."""
        return self._point(params, *self._mixture.scores(params, self._tables))

    def reweighted(self, point: Point) -> Point:
        """Return this objective at a point that another found for the same tables."""
        return self._point(point.params, point.log_likelihoods, point.scores)

    def _point(self, params: np.ndarray, log_likelihoods: np.ndarray, scores: np.ndarray) -> Point:
        distance = params - self._centre
        objective = float(self._weights @ log_likelihoods - distance @ distance / 2)
        gradient = self._weights @ scores - distance
        return Point(params, objective, gradient, log_likelihoods, scores)

    def information(self, point: Point) -> np.ndarray:
        """Return the outer product of the scores plus the priors' precision, as BHHH do."""
        return (point.scores.T * self._weights) @ point.scores + np.eye(len(point.params))

    def maximise(
        self, start: np.ndarray, tolerance: float = TOLERANCE, held: slice = slice(0)
    ) -> Point:
        """Climb from `start` by the BFGS method, with the `held` parameters left as they are.

        The first steps take their curvature from `information`, which is nearly exact for the
        weights of a mixture. No step moves a parameter by more than its prior SD.
        """
        is_free = np.ones(len(start), dtype=bool)
        is_free[held] = False

        def inverse_information(point: Point) -> np.ndarray:
            return np.linalg.inv(self.information(point)[is_free][:, is_free])

        point = self.at(start)
        inverse = inverse_information(point)
        for steps_taken in range(_MOST_STEPS):
            # 1. Take a Newton step, unless it promises too little.
            step = np.zeros(len(start))
            step[is_free] = inverse @ point.gradient[is_free]
            if point.gradient @ step / 2 < tolerance:
                return point._replace(converged=True)
            step /= max(1, np.abs(step).max())

            # 2. Shorten it until it climbs.
            for _ in range(_MOST_SHORTENINGS):
                trial = self.at(point.params + step)
                if trial.objective > point.objective - _ROUNDING:
                    break
                step /= 3
            else:
                return point._replace(converged=True)  # only rounding is left

            # 3. Learn the curvature along it.
            if steps_taken < _FRESH_CURVATURE_STEPS:
                inverse = inverse_information(trial)
            gradient_fall = point.gradient - trial.gradient
            inverse = _bfgs_update(inverse, step[is_free], gradient_fall[is_free])
            point = trial
        return point


def _bfgs_update(inverse: np.ndarray, step: np.ndarray, gradient_fall: np.ndarray) -> np.ndarray:
    """Return the inverse curvature, changed to agree with the gradient's fall over `step`."""
    curvature = gradient_fall @ step
    if curvature <= 1e-12:
        return inverse
    predicted_step = inverse @ gradient_fall
    cross = step[:, None] * predicted_step
    along_step = (1 + gradient_fall @ predicted_step / curvature) * step[:, None] * step
    return inverse + (along_step - cross - cross.T) / curvature


def starting_points(mixture: Mixture) -> list[np.ndarray]:
    """Return the centre of the priors, and starts near the explanations that compete with it.

    A weak return with momentum and much census error looks like a stronger one with neither.
    """
    starts = [np.zeros(mixture.size)]
    # The shifts are in prior SDs: of the mean, and of the slopes of the momentum and the error.
    for mean, momentum, error in [(0.2, -0.7, -0.7), (-0.2, 0.0, 0.7), (0.0, -0.7, 0.0)]:
        start = np.zeros(mixture.size)
        start[mixture.mean.start] = mean
        start[mixture.momenta.shared.start] = momentum
        start[mixture.errors.shared.start] = error
        start[mixture.errors.shared.start + 1] = -0.7  # the curve: most series have a similar error
        starts.append(start)
    return starts


def local_maxima(mixture: Mixture, tables: np.ndarray, tolerance: float = TOLERANCE) -> list[Point]:
    """Return the maximum that each starting point leads to, the highest first."""
    objective = Objective(mixture, tables)
    maxima = [objective.maximise(start, tolerance) for start in starting_points(mixture)]
    return sorted(maxima, key=lambda point: -point.objective)
