"""This module keeps the work that the forecasts of one run of predictions share.

`get_prediction` makes a forecast for each year from the counts before it. If each of them drew its
parameters afresh and filtered from the first count, the time would grow with the square of the
years. They are made in order, from ever longer starts of one census, so each can take over what the
one before has computed. A single forecast gets an empty memory.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class ForecastMemory:
    """A store of fixed values, of mean paths, and of the points at which filters have stopped.

    Each method takes a `key`, which names the sets of parameters that the work belongs to.
    """

    def __init__(self) -> None:
        self._values: dict[Hashable, Any] = {}
        self._mean_paths: dict[Hashable, np.ndarray] = {}
        self._filter_progress: dict[Hashable, Any] = {}

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return a value that all the forecasts share, and compute it only the first time."""
        if key not in self._values:
            self._values[key] = compute()
        return self._values[key]

    def mean_path(self, key: Hashable, years: int, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """Return a path with at least `years` rows, computed again if the last was shorter."""
        if key not in self._mean_paths or len(self._mean_paths[key]) < years:
            self._mean_paths[key] = compute()
        return self._mean_paths[key]

    def filter_progress(self, key: Hashable, kind: type[T]) -> T | None:
        """Return the record, of type `kind`, that a filter left, or None if it has not yet run."""
        return self._filter_progress.get(key)

    def keep_filter_progress(self, key: Hashable, progress: object) -> None:
        """Keep a filter's record of where it stopped, for the next forecast."""
        self._filter_progress[key] = progress
