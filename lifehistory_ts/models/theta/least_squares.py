"""Given theta and the environmental variance, the growth curve is fitted by weighted least squares.

With x = ln N and v the variance of a year's change in x, the regression is

    change + v / 2 = rate - slope * shape + covariates' effects + noise,

with weights 1 / v. Its regressor, the `shape`, is (exp(theta * (x - pivot)) - 1) / theta. The fit
works with the `level` in place of the rate. That is the growth rate where the shape equals its
mean, the `centre`, so that rate = level + slope * centre.

Arrays have transitions (n) as their last axis but one, and series (r) as their last. A leading axis
(m), where there is one, runs over values of theta.

The term v / 2 is there because the curve gives the growth of the expected count, and the mean of a
logarithm is lower by half its variance. `Constraints` may hold r1 (the growth rate at N = 1), ln K
(where growth is 0) or gamma (the rate of return to K) at given values, or the slope at 0.

A field of `Constraints` is None unless that quantity is held. The pivot is the largest x that a
series grows from, a batch's `offset` is x - pivot, and ``box_cox(theta, offset)`` is the shape. The
variance v is the environmental one plus the batch's `dem_noise`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifehistory_ts.generators.theta.kernel import box_cox
from lifehistory_ts.inference import batch_algebra
from lifehistory_ts.models.theta.batch import Batch, Constraints


class LinearCondition(NamedTuple):
    """The condition on_level * level + on_slope * slope = value."""

    on_level: np.ndarray | float
    on_slope: np.ndarray
    value: np.ndarray | float


class BestLine(NamedTuple):
    """The solution of the regression, as arrays that broadcast to (thetas, series)."""

    rate: np.ndarray
    slope: np.ndarray
    squares: np.ndarray  # the weighted sum of squared residuals
    # If every response is shifted by d and the line refitted, `squares` is a quadratic in d, and
    # this is the coefficient of d^2. It is 0 if the level is free to absorb the shift.
    stiffness: np.ndarray


def linear_conditions(
    constraints: Constraints, theta: np.ndarray, centre: np.ndarray, pivot: np.ndarray
) -> list[LinearCondition]:
    """Return the conditions that a held r1, K and gamma put on the curve, in that order.

    Given theta, each is linear, since the growth rate is level + slope * (centre - shape).
    """
    conditions = []
    if constraints.r1 is not None:  # growth is r1 at x = 0
        on_slope = centre - box_cox(theta, -pivot)
        conditions.append(LinearCondition(1.0, on_slope, constraints.r1))
    if constraints.log_K is not None:  # growth is 0 at x = ln K
        on_slope = centre - box_cox(theta, constraints.log_K - pivot)
        conditions.append(LinearCondition(1.0, on_slope, 0.0))
    if constraints.gamma is not None:  # gamma = slope + theta * rate
        conditions.append(LinearCondition(theta, 1 + theta * centre, constraints.gamma))
    return conditions


def line_through(at_r1: LinearCondition, at_K: LinearCondition) -> tuple[np.ndarray, np.ndarray]:
    """Return the only level and slope that give both the held r1 and the held K."""
    slope = at_r1.value / (at_r1.on_slope - at_K.on_slope)
    level = at_r1.value - at_r1.on_slope * slope
    return level, slope


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the sum over the transitions of the products."""
    return np.einsum("...nr,...nr->...r", left, right)


class CurveRegression:
    """The regressions of a batch of series, each at its own environmental variance.

    `drivers` holds the standardised covariates, as (transitions, covariates). They are projected
    out of the response, the intercept and the shape (the Frisch-Waugh-Lovell theorem). What does
    not depend on theta is computed once, here, so that many thetas can be tried cheaply.
    """

    def __init__(self, batch: Batch, drivers: np.ndarray, env_variance: np.ndarray) -> None:
        """Prepare the regressions. `env_variance` has an entry for each series.

        The `batch` holds each transition's `change` in x, and its demographic variance `dem_noise`.
        It may be in single precision, which is then kept for speed.
        """
        self._batch = batch
        self._drivers = drivers
        # Without demographic variance `variance` has one row, but `weights` always has them all.
        self.variance = env_variance.astype(batch.change.dtype, copy=False) + batch.dem_noise
        self.weights = np.divide(1, self.variance, out=np.empty_like(batch.change))
        self._response = batch.change + self.variance / 2

        # The intercept's column is what the covariates leave of a column of ones. None stands for
        # the ones themselves. `_level_precision` is that column's weighted sum of squares, which is
        # the inverse of the level's variance.
        self._intercept: np.ndarray | None = None
        if drivers.size:
            # For the covariates Z and each series' weights W, this is Z'WZ, as (covariates,
            # covariates, series). Its Cholesky factor serves every regression on the covariates.
            cross_products = np.tensordot(
                drivers[:, :, None] * drivers[:, None], self.weights, (0, 0)
            )
            self._cholesky = batch_algebra.cholesky(cross_products)
            self._intercept = self._without_covariates(np.ones(batch.change.shape))
            self._weighted_intercept = self.weights * self._intercept
            self._level_precision = _dot(self._weighted_intercept, self._intercept)
        else:
            self._weighted_intercept = self.weights
            self._level_precision = self.weights.sum(axis=0)

        # Fit the flat curve. The centred shape is orthogonal to the intercept, so this level is
        # also the best one at any slope. It is called free because no constraint has been applied
        # to it.
        self._free_level, flat_residuals = self._centred(self._response)
        self._weighted_flat_residuals = self.weights * flat_residuals
        self._flat_squares = _dot(self._weighted_flat_residuals, flat_residuals)

    def _centred(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Regress `values` on a constant and the covariates. Return the constant and residuals."""
        values = self._without_covariates(values)
        centre = _dot(values, self._weighted_intercept) / self._level_precision
        if self._intercept is None:
            return centre, values - centre[..., None, :]
        return centre, values - centre[..., None, :] * self._intercept

    def _effects(self, values: np.ndarray) -> np.ndarray:
        """Return the coefficients of `values` on the covariates, as (covariates, series)."""
        right_side = self._drivers.T @ (self.weights * values)
        half_solved = batch_algebra.solve_lower(self._cholesky, right_side)
        return batch_algebra.solve_upper(self._cholesky, half_solved)

    def _without_covariates(self, values: np.ndarray) -> np.ndarray:
        """Return the residuals of `values` from their regression on the covariates."""
        if not self._drivers.size:
            return values
        if values.ndim == 3:
            return np.array([self._without_covariates(at_one_theta) for at_one_theta in values])
        return values - self._drivers @ self._effects(values)

    def shapes(self, theta: np.ndarray) -> np.ndarray:
        """Return the regressor for each row of `theta`, as (thetas, transitions, series)."""
        offset = self._batch.offset
        return box_cox(theta[:, None].astype(offset.dtype, copy=False), offset)

    def residuals(
        self, shape: np.ndarray, rate: np.ndarray, slope: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals of a curve, and the covariates' best effects given that curve."""
        beyond_curve = self._response - rate + slope * shape
        if not self._drivers.size:
            return beyond_curve, np.empty((0, beyond_curve.shape[1]))
        effects = self._effects(beyond_curve)
        return beyond_curve - self._drivers @ effects, effects

    def solve(
        self, theta: np.ndarray, shapes: np.ndarray, *restrictions: Constraints
    ) -> list[BestLine]:
        """Return the best line with a slope of at least 0, under each of the `restrictions`.

        `theta` is (thetas, series), or (thetas, 1) if the series share their values.
        `shapes` is ``self.shapes(theta)``. The estimates of the level and the slope are
        uncorrelated. So with A and B for their precisions, the weighted sum of squares of a line is

            that of the flat curve + A (level - free level)^2 + B slope (slope - 2 free slope),

        where the free values are the best ones without any restriction.
        """
        # Regress the flat curve's residuals on the centred shape. The shape enters the curve with a
        # minus sign, and so does the slope here. These three results are (thetas, series).
        centre, centred_shapes = self._centred(shapes)
        slope_precision = np.einsum("mnr,mnr,nr->mr", centred_shapes, centred_shapes, self.weights)
        free_slope = -_dot(centred_shapes, self._weighted_flat_residuals) / slope_precision
        lines = []
        for constraints in restrictions:
            level, slope, stiffness = self._restricted(
                theta, centre, slope_precision, free_slope, constraints
            )
            squares = self._flat_squares + self._level_precision * (level - self._free_level) ** 2
            squares = squares + slope_precision * slope * (slope - 2 * free_slope)
            rate = level + slope * centre
            # The stiffness may be a plain 0 or one row, and callers index it by theta.
            lines.append(BestLine(rate, slope, squares, np.atleast_2d(stiffness)))
        return lines

    def _restricted(
        self,
        theta: np.ndarray,
        centre: np.ndarray,
        slope_precision: np.ndarray,
        free_slope: np.ndarray,
        constraints: Constraints,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | float]:
        """Return the level, slope and stiffness of the best line that obeys the `constraints`.

        It minimises A (level - free level)^2 + B (slope - free slope)^2, as in `solve`, over slopes
        of at least 0.
        """
        free_level = self._free_level
        level_precision = self._level_precision
        # The stiffness is explained at `BestLine`. It is 0 for a free level, and A for a fixed one.
        if constraints.slope is not None:  # a slope is only ever held at 0
            return free_level, np.zeros(free_slope.shape), 0.0
        conditions = linear_conditions(constraints, theta, centre, self._batch.pivot)
        if not conditions:
            return free_level, np.maximum(free_slope, 0.0), 0.0
        if len(conditions) == 2:  # these are r1 and K, as gamma is never held with either
            level, slope = line_through(conditions[0], conditions[1])
            return level, slope, level_precision

        # Under one condition, each coefficient is a weighted mean of its free value and of the
        # value that would meet the condition if the other coefficient stayed free. The weights are
        # the parts that the two contribute to the variance of the condition's left side. For the
        # slope, that value is (value - on_level * free_level) / on_slope and its weight is
        # `from_slope`. `pull_on_slope` is their product, in a form that does not divide by
        # on_slope.
        on_level, on_slope, value = conditions[0]
        from_level = on_level**2 / level_precision
        from_slope = on_slope**2 / slope_precision
        condition_variance = from_level + from_slope
        pull_on_slope = on_slope * (value - on_level * free_level) / slope_precision
        pull_on_level = on_level * (value - on_slope * free_slope) / level_precision
        slope = (free_slope * from_level + pull_on_slope) / condition_variance
        level = (free_level * from_slope + pull_on_level) / condition_variance

        # Growth may not rise with size. There the curve is flat, and the condition sets its level.
        # Elsewhere, shifting the responses by d shifts the free level by d. The condition is then
        # missed by a further on_level * d, and a miss costs its square over `condition_variance`.
        is_rising = slope < 0
        return (
            np.where(is_rising, value / on_level, level),
            np.maximum(slope, 0.0),
            np.where(is_rising, level_precision, on_level**2 / condition_variance),
        )
