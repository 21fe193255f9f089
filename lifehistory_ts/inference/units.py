"""This module puts a series in standard units, and takes its autoregression's parameters back.

The models are fitted in standard units, so that no result depends on the unit of the counts.
"""

from __future__ import annotations

from typing import Any

import numpy as np


class StandardSeries:
    """A series of `values`, which are counts or with `log` their logarithms, in standard units.

    Attributes
    ----------
    series
        (values - center) / unit.
    length
        The number of years.
    """

    def __init__(self, values: np.ndarray, center: float, unit: float, *, log: bool) -> None:
        self.values = values
        self.center = float(center)
        self.unit = float(unit)
        self.log = log
        self.series = (values - center) / unit
        self.length = len(values)

    def as_counts(self, values: Any, variance: Any = 0.0) -> np.ndarray:
        """Return the counts that `values` in standard units stand for.

        On logarithms, their `variance` in standard units makes the result the expected count.
        """
        on_scale_of_fit = self.center + self.unit * values
        if not self.log:
            return on_scale_of_fit
        with np.errstate(over="ignore"):
            return np.exp(on_scale_of_fit + variance * self.unit**2 / 2)

    def from_count(self, count: float) -> float:
        """Return a count in standard units."""
        value = np.log(count) if self.log else count
        return float(value - self.center) / self.unit

    def lag_scaling(
        self, covariate_means: np.ndarray, mixing: np.ndarray, order: int, variances: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrix and the shift that take an autoregression to the user's units.

        Its parameters are an intercept, the covariates' effects, `order` lags and so many
        `variances`. The user's are matrix @ those in standard units + shift. `mixing` turns centred
        covariates into the standard ones. The lags have no unit, and

            effects   = unit * mixing @ standard effects,
            intercept = unit * standard intercept + center * (1 - sum of lags) - means @ effects,
            variance  = unit^2 * standard variance.

        `covariate_means` are the "means" above, in the user's units. `mixing` is (covariates,
        covariates), and the standard covariates are (covariates - means) @ mixing. The formulas
        come from putting those, and (values - center) / unit, into the autoregression.
        """
        # These are positions among the parameters. The intercept is at 0, and the variances are
        # last.
        effects = slice(1, 1 + len(mixing))
        lags = slice(effects.stop, effects.stop + order)
        size = lags.stop + variances

        diagonal = np.ones(size)  # the lags keep this factor of 1
        diagonal[0] = self.unit
        diagonal[lags.stop :] = self.unit**2
        matrix = np.diag(diagonal)
        matrix[effects, effects] = self.unit * mixing
        # Row 0 gives the intercept, which loses means @ effects and center * sum of lags. Its
        # constant term, the center, is in the shift.
        matrix[0, effects] = -covariate_means @ matrix[effects, effects]
        matrix[0, lags] = -self.center

        shift = np.zeros(size)
        shift[0] = self.center
        return matrix, shift
