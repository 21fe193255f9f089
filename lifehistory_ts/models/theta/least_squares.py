"""The linear part of the fit: given theta and the variance, weighted least squares.

Arrays have transitions as their last axis but one, and series as their last. A leading axis, where
there is one, runs over values of theta.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from lifehistory_ts.generators.theta.kernel import box_cox
from lifehistory_ts.inference import batch_algebra

_LEAST_REACH, _LARGEST_EXPONENT = 0.01, 20.0


class Constraints(NamedTuple):
    """What a fit may not choose. Each is None, a number, or an array with one for each series.

    `gamma` goes with neither `r1` nor `log_K`. `slope` is None or 0, for density independence.
    With `r1_se`, each series' outside estimate of r1 is one more observation, with that error.
    """

    theta: Any = None
    r1: Any = None
    log_K: Any = None
    gamma: Any = None
    env_variance: Any = None
    slope: Any = None
    r1_se: Any = None

    @property
    def knows_r1(self) -> bool:
        return self.r1 is not None or self.r1_se is not None

    @property
    def seeks_r1(self) -> bool:
        """Whether r1 is a coordinate of the search. With gamma held, theta all but decides it."""
        return self.r1_se is not None and self.r1 is None and self.gamma is None

    @property
    def seeks_theta(self) -> bool:
        return self.theta is None and self.slope is None

    def take(self, columns: np.ndarray) -> Constraints:
        return Constraints(
            *(value[columns] if getattr(value, "ndim", 0) else value for value in self)
        )


class Batch(NamedTuple):
    """The transitions of many series."""

    offset: np.ndarray  # ln N before each transition, minus `pivot`
    change: np.ndarray  # in ln N
    dem_noise: np.ndarray  # dem_variance / N; one row of zeros without demographic variance
    pivot: np.ndarray  # each series' largest ln N, so that no power of a large theta overflows
    # Only the filter reads the rest. Each has no rows where there is no such thing.
    error: np.ndarray  # the variance of the census error in ln N after each transition
    leverage: np.ndarray  # what a harvest multiplies the error in ln N by, before each
    between: np.ndarray  # each uncounted year's harvest, over the N that its transition starts from
    r1: np.ndarray  # one row: the outside estimate

    @classmethod
    def of(cls, before: np.ndarray, change: np.ndarray, dem_variance: float) -> Batch:
        pivot, none = before.max(axis=0), np.empty((0, before.shape[1]))
        noise = dem_variance * np.exp(-before) if dem_variance else np.zeros((1, len(pivot)))
        return cls(before - pivot, change, noise, pivot, none, none, none, none)

    def take(self, columns: np.ndarray) -> Batch:
        return Batch(*(values.take(columns, axis=-1) for values in self))

    def rough(self, least_theta: float) -> Batch:
        """In single precision, which is enough to pick a start, if its powers fit in that."""
        reach = -self.offset.min()
        fits = reach > _LEAST_REACH and -least_theta * reach < _LARGEST_EXPONENT
        return Batch(*(values.astype(np.float32) for values in self)) if fits else self


class Line(NamedTuple):
    """The best `rate` and `slope` of a `Curve`."""

    rate: np.ndarray
    slope: np.ndarray
    squares: np.ndarray  # the weighted sum of squared residuals
    stiffness: np.ndarray  # what it costs to shift all residuals: 0 if `rate` can absorb that


def conditions(
    constraints: Constraints, theta: np.ndarray, centre: np.ndarray, pivot: np.ndarray
) -> list[tuple[Any, Any, Any]]:
    """Given theta, each of r1, K and gamma is a condition (a, b, c): a level + b slope = c.

    The level is the growth rate where the curve's regressor equals `centre`.
    """
    linear: list[tuple[Any, Any, Any]] = []
    if constraints.r1 is not None:
        linear.append((1.0, centre - box_cox(theta, -pivot), constraints.r1))
    if constraints.log_K is not None:
        linear.append((1.0, centre - box_cox(theta, constraints.log_K - pivot), 0.0))
    if constraints.gamma is not None:
        linear.append((theta, 1 + theta * centre, constraints.gamma))
    return linear


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("...nr,...nr->...r", left, right)


class Regression:
    """A batch at given environmental variances, with the covariates projected out."""

    def __init__(self, batch: Batch, drivers: np.ndarray, env_variance: np.ndarray) -> None:
        self._batch, self._drivers = batch, drivers
        self.variance = env_variance.astype(batch.change.dtype, copy=False) + batch.dem_noise
        self.weights = np.divide(1, self.variance, out=np.empty_like(batch.change))
        self._growth = batch.change + self.variance / 2
        self._one: Any = None  # what the covariates leave of the intercept, if there are any
        self._weighted_one = self.weights
        if drivers.size:
            gram = np.tensordot(drivers[:, :, None] * drivers[:, None], self.weights, (0, 0))
            self._factors = batch_algebra.cholesky(gram)
            self._one = self._without_covariates(np.ones(batch.change.shape))
            self._weighted_one = self.weights * self._one
        one = self._one
        self._total = self.weights.sum(axis=0) if one is None else _dot(self._weighted_one, one)
        self._level, rest = self._centred(self._growth)
        self._weighted_rest = self.weights * rest
        self._squares = _dot(self._weighted_rest, rest)

    def _centred(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The intercept of `values`, and what it and the covariates leave."""
        values = self._without_covariates(values)
        centre = _dot(values, self._weighted_one) / self._total
        fitted = centre[..., None, :]
        return centre, values - (fitted if self._one is None else fitted * self._one)

    def _effects(self, values: np.ndarray) -> np.ndarray:
        half = batch_algebra.solve_lower(self._factors, self._drivers.T @ (self.weights * values))
        return batch_algebra.solve_upper(self._factors, half)

    def _without_covariates(self, values: np.ndarray) -> np.ndarray:
        if not self._drivers.size:
            return values
        if values.ndim == 3:
            return np.array([self._without_covariates(each) for each in values])
        return values - self._drivers @ self._effects(values)

    def shapes(self, theta: np.ndarray) -> np.ndarray:
        """The regressor for each row of `theta`."""
        offset = self._batch.offset
        return box_cox(theta[:, None].astype(offset.dtype, copy=False), offset)

    def residuals(self, shape: np.ndarray, rate: Any, slope: Any) -> tuple[np.ndarray, np.ndarray]:
        """The residuals of a curve, and the covariates' effects that go with it."""
        rest = self._growth - rate + slope * shape
        if not self._drivers.size:
            return rest, np.empty((0, rest.shape[1]))
        effects = self._effects(rest)
        return rest - self._drivers @ effects, effects

    def solve(
        self, theta: np.ndarray, shapes: np.ndarray, *restrictions: Constraints
    ) -> list[Line]:
        """Under each restriction, the best line on each shape with a slope of at least 0.

        It works in (level, slope), with level = rate - slope * centre, which are uncorrelated.
        """
        centre, centred = self._centred(shapes)
        spread = np.einsum("mnr,mnr,nr->mr", centred, centred, self.weights)
        free_slope = -_dot(centred, self._weighted_rest) / spread
        lines = []
        for constraints in restrictions:
            level, slope, stiffness = self._restrict(theta, centre, spread, free_slope, constraints)
            squares = self._squares + self._total * (level - self._level) ** 2
            squares = squares + spread * slope * (slope - 2 * free_slope)
            lines.append(Line(level + slope * centre, slope, squares, np.atleast_2d(stiffness)))
        return lines

    def _restrict(
        self,
        theta: np.ndarray,
        centre: np.ndarray,
        spread: np.ndarray,
        free: np.ndarray,
        constraints: Constraints,
    ) -> tuple[Any, np.ndarray, Any]:
        if constraints.slope is not None:
            return self._level, np.zeros(free.shape), 0.0
        linear = conditions(constraints, theta, centre, self._batch.pivot)
        if not linear:
            return self._level, np.maximum(free, 0.0), 0.0
        on_level, on_slope, value = linear[0]
        if len(linear) == 2:
            slope = value / (on_slope - linear[1][1])
            return value - on_slope * slope, slope, self._total
        by_level, by_slope = on_level**2 / self._total, on_slope**2 / spread
        both = by_level + by_slope
        slope = (free * by_level + on_slope * (value - on_level * self._level) / spread) / both
        level = (self._level * by_slope + on_level * (value - on_slope * free) / self._total) / both
        rising = slope < 0
        return (
            np.where(rising, value / on_level, level),
            np.maximum(slope, 0.0),
            np.where(rising, self._total, on_level**2 / both),
        )
