"""Many climbs to a maximum of the likelihood, one a column, taken a step at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

# At the points of the given columns: the table of fits, the next steps and their likely gains.
Assess = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


class Climb:
    """It moves `point` in place. A step that loses is tried again, shorter."""

    def __init__(
        self, assess: Assess, point: np.ndarray, lowest: Any, highest: Any = np.inf
    ) -> None:
        self._assess, self._point, self._lowest, self._highest = assess, point, lowest, highest
        self.table, self._steps, self.gain = assess(np.arange(point.shape[1]), point)

    @property
    def deviance(self) -> np.ndarray:
        return self.table[-1]

    def step(self, wanted: np.ndarray) -> bool:
        """Move the columns that are `wanted`, and say whether there were any."""
        if not len(active := np.flatnonzero(wanted)):
            return False
        trial = self._point[:, active] + self._steps[:, active]
        trial = np.minimum(np.maximum(trial, self._lowest), self._highest)
        found = self._assess(active, trial)
        better = found[0][-1] < self.deviance[active]
        taken, refused = active[better], active[~better]
        held = self._point, self.table, self._steps, self.gain
        for kept, new in zip(held, (trial, *found), strict=True):
            kept[..., taken] = new[..., better]
        if len(refused):
            self._steps[:, refused] /= 3
            self.gain[refused] /= 3
        return True
