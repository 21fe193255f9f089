"""This optimiser minimises many deviances at once, by Newton or scoring steps with backtracking.

Each problem is a column of every array. The caller computes the steps, and decides when to stop.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lifehistory_ts.models.theta.batch import DEVIANCE

_BACKTRACKING = 3  # a step that fails is divided by this


class StoppingRule(NamedTuple):
    """The point at which a search ends."""

    tolerance: float  # a step must promise to lower the deviance by more than this
    max_steps: int


class Assessment(NamedTuple):
    """What is known at the current point of each problem."""

    table: np.ndarray  # the fit there, as the table of `FittedCurves`, which ends in the deviance
    steps: np.ndarray  # (coordinates, problems): the step to try next
    gain: np.ndarray  # (problems,): the fall in the deviance that the step promises


class BatchedNewton:
    """The state of a search, which moves `point` in place.

    `point` is (coordinates, problems), and stays between `lowest` and `highest`, which broadcast
    against it. ``assess(columns, points)`` evaluates the problems in those columns at those points.
    """

    def __init__(
        self,
        assess: Callable[[np.ndarray, np.ndarray], Assessment],
        point: np.ndarray,
        lowest: np.ndarray,
        highest: np.ndarray | float = np.inf,
    ) -> None:
        self._assess = assess
        self._point = point
        self._lowest = lowest
        self._highest = highest
        at_start = assess(np.arange(point.shape[1]), point)
        self.table = at_start.table
        self._steps = at_start.steps
        self.gain = at_start.gain

    @property
    def deviance(self) -> np.ndarray:
        return self.table[DEVIANCE]

    def step(self, wanted: np.ndarray) -> bool:
        """Try a step in each column where `wanted` is true, and return whether there was any.

        A column moves only if its deviance falls. Otherwise its next try is a shorter step.
        """
        active = np.flatnonzero(wanted)
        if not len(active):
            return False
        trial = self._point[:, active] + self._steps[:, active]
        trial = np.minimum(np.maximum(trial, self._lowest), self._highest)
        # These have a column for each active problem. A NaN deviance is never better.
        at_trial = self._assess(active, trial)
        is_better = at_trial.table[DEVIANCE] < self.deviance[active]

        accepted = active[is_better]
        self._point[:, accepted] = trial[:, is_better]
        self.table[:, accepted] = at_trial.table[:, is_better]
        self._steps[:, accepted] = at_trial.steps[:, is_better]
        self.gain[accepted] = at_trial.gain[is_better]

        refused = active[~is_better]
        if len(refused):
            self._steps[:, refused] /= _BACKTRACKING
            # To first order the gain is in proportion to the step. So a step that keeps failing
            # soon promises too little for the caller to want it.
            self.gain[refused] /= _BACKTRACKING
        return True
