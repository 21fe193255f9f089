"""The uncertainty of adult survival, carried into the quantities that depend on it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.quantities import Quantity, Uncertainty

_STEP = 1e-7


class UncertainSurvival:
    """A beta distribution with this mean and standard deviation, independent of the counts."""

    def __init__(self, survival: float, std_err: float) -> None:
        self._survival, self._std_err = survival, std_err

    def _ends(self, alpha: float) -> np.ndarray:
        survival = self._survival
        size = survival * (1 - survival) / self._std_err**2 - 1
        return special.betaincinv(
            size * survival, size * (1 - survival), [alpha / 2, 1 - alpha / 2]
        )

    def _spread(self, function: Callable[[Any], Any]) -> float:
        """The standard error of a function of survival, by the delta method."""
        return (
            abs(function(self._survival) - function(self._survival - _STEP)) / _STEP * self._std_err
        )

    def giving(self, quantity: Quantity, function: Callable[[Any], Any]) -> Quantity:
        """For a quantity that is a rising `function` of survival alone."""

        def interval(found: Uncertainty, name: str, alpha: float, method: str) -> Interval:
            with np.errstate(divide="ignore"):
                lower, upper = function(self._ends(alpha))
            return Interval(lower, upper, "survival")

        return dataclasses.replace(
            quantity, interval=interval, std_err=lambda *_: self._spread(function)
        )

    def spreading(self, quantity: Quantity, factor: Callable[[Any], Any]) -> Quantity:
        """Widen the standard error of a quantity that this `factor` multiplies or divides."""

        def std_err(found: Uncertainty, name: str) -> float:
            of_survival = found.estimates(name)[0] * self._spread(factor) / factor(self._survival)
            return float(np.hypot(found.default_std_err(name), of_survival))

        return dataclasses.replace(quantity, std_err=std_err)

    def dividing(self, quantity: Quantity, divisor: Callable[[Any], Any]) -> Quantity:
        """For mu_D over a linear `divisor` of survival."""
        below = divisor(self._survival)

        def interval(found: Uncertainty, name: str, alpha: float, method: str) -> Interval:
            lower, upper, label = found.interval("mu_D", alpha, method)
            above = float(np.clip(np.nan_to_num(found.point("mu_D")[0]), lower, upper))
            least, most = np.sort(divisor(self._ends(alpha)))
            return Interval(
                _ratio_end(above, lower, below, most if lower >= 0 else least),
                _ratio_end(above, upper, below, least if upper >= 0 else most),
                label,
            )

        return dataclasses.replace(self.spreading(quantity, divisor), interval=interval)


def _ratio_end(above: float, above_end: float, below: float, below_end: float) -> float:
    """The ratio r at which above - r below is as far from 0 as the two ends together allow.

    It is Fieller's interval, with each standard error recovered from the end that matters. So it
    keeps the skew of both intervals, and is 0 exactly when `above_end` is.
    """
    own, other = above_end - above, below_end - below
    curvature = below**2 - other**2
    root = np.sqrt(max(own**2 * curvature + (above * other) ** 2, 0))
    if own > 0 or (own == 0 and other < 0):
        return (above * below + root) / curvature if curvature > 0 else np.inf
    if above_end < 0:  # only Wald's interval goes below 0
        return (above * below - root) / curvature if curvature > 0 else -np.inf
    return (above**2 - own**2) / (above * below + root) if above_end else 0.0
