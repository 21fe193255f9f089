"""A series in standard units, and the way back for an autoregression's parameters."""

from __future__ import annotations

from typing import Any

import numpy as np


class StandardSeries:
    """`values` less `center`, over `unit`, so that no result depends on the unit of the counts."""

    def __init__(self, values: np.ndarray, center: float, unit: float, *, log: bool) -> None:
        self.values, self.center, self.unit, self.log = values, float(center), float(unit), log
        self.series, self.length = (values - center) / unit, len(values)

    def as_counts(self, values: Any, variance: Any = 0.0) -> np.ndarray:
        """From standard units. With the `variance` of a logarithm, the expected count."""
        values = self.center + self.unit * values
        with np.errstate(over="ignore"):
            return np.exp(values + variance * self.unit**2 / 2) if self.log else values

    def from_count(self, count: float) -> float:
        return float((np.log(count) if self.log else count) - self.center) / self.unit

    def lag_scaling(
        self, covariate_means: np.ndarray, mixing: np.ndarray, order: int, variances: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and shift that take (intercept, effects, lags, variances) to the user's units.

        `mixing` turns centred covariates into the standard ones.
        """
        effects = slice(1, 1 + len(mixing))
        scaling = np.diag([self.unit, *np.ones(len(mixing) + order), *[self.unit**2] * variances])
        scaling[effects, effects] = self.unit * mixing
        scaling[0, effects] = -covariate_means @ scaling[effects, effects]
        scaling[0, effects.stop : effects.stop + order] = -self.center
        return scaling, self.center * np.eye(len(scaling))[0]
