"""Maximum likelihood for a batch of series: a grid over theta, then Newton steps.

The search runs on asinh(theta * span), where the profile has about the same width everywhere.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lifehistory_ts.generators.theta.kernel import Curve
from lifehistory_ts.inference import batch_algebra
from lifehistory_ts.models.theta.least_squares import Batch, Constraints, Regression

LEAST_VARIANCE = 1e-13
_SPACING = 0.35
_STENCIL = np.array([[0.0], [-1e-3], [1e-3]])
_IN_CACHE = 50_000
_SURE = 4  # times the likely gain, which a flat profile can exceed
# (deviance still to gain, steps): a replicate needs less care than the data.
_QUICK, _THOROUGH = (1e-3, 12), (1e-10, 80)
# At the points of the given columns: the table of fits, the next steps and their likely gains.
Assess = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


class Fits(NamedTuple):
    """A column for each series: the fields of a `Curve`, the covariates' effects, the deviance."""

    table: np.ndarray

    @property
    def curve(self) -> Curve:
        return Curve(*self.table[:5])

    @property
    def effects(self) -> np.ndarray:
        """Of the standardised covariates."""
        return self.table[5:-1]

    @property
    def deviance(self) -> np.ndarray:
        """-2 log-likelihood, without its constant."""
        return self.table[-1]

    def with_variance(self, env_variance: float | np.ndarray) -> Fits:
        table = self.table.copy()
        table[4] = env_variance
        return Fits(table)


def _in_parts(
    batch: Batch, restrictions: tuple[Constraints, ...]
) -> Iterator[tuple[Batch, list[Constraints]]]:
    count, size = len(batch.pivot), max(_IN_CACHE // len(batch.change), 20)
    for first in range(0, count, size):
        columns = np.arange(first, min(first + size, count))
        yield batch.take(columns), [constraints.take(columns) for constraints in restrictions]


def _prune_starts(
    newton: BatchedNewton, competing_starts: np.ndarray, tolerance: float
) -> np.ndarray:
    """Of columns with the same number in `competing_starts`, those that cannot win are given up."""
    for done in range(_THOROUGH[1]):
        best = np.full(competing_starts[-1] + 1, np.inf)
        np.fmin.at(best, competing_starts, newton.deviance)
        hopeful = (newton.deviance - 5 * newton.gain < best[competing_starts] + 0.01) | (done < 2)
        if not newton.step(hopeful & (newton.gain > tolerance)):
            break
    return newton.table


class Estimator:
    """Fits series that share their covariates, demographic variance and bounds on theta."""

    def __init__(
        self, drivers: np.ndarray, dem_variance: float, bounds: tuple[float, float], largest: float
    ) -> None:
        """`largest` is the data's largest ln N, which sets how fast the curve bends with theta."""
        self._drivers, self._bounds, self._span = drivers, bounds, max(largest, 2.0) / 2
        self._floor = 0.0 if dem_variance else LEAST_VARIANCE
        self._ends = np.arcsinh(np.multiply(bounds, self._span))
        self._grid = self._positions(int(np.ptp(self._ends) / _SPACING) + 3)
        self._thetas, self._middle = self._within_bounds(self._grid), self._ends.mean()

    def _positions(self, points: int) -> np.ndarray:
        return np.linspace(self._ends[0], self._ends[1], points)

    def theta_grid(self, points: int) -> np.ndarray:
        return self._within_bounds(self._positions(points))

    def _within_bounds(self, position: np.ndarray) -> np.ndarray:
        """theta, and exactly its bound at either end."""
        theta = np.where(position <= self._ends[0], self._bounds[0], np.sinh(position) / self._span)
        return np.where(position >= self._ends[1], self._bounds[1], theta)

    def fit_replicates(self, batch: Batch, *restrictions: Constraints) -> list[Fits]:
        """Fit each series under each restriction, climbing only from the grid's best point."""
        tables: list[list[np.ndarray]] = [[] for _ in restrictions]
        with np.errstate(all="ignore"):
            for part, rules in _in_parts(batch, restrictions):
                variance = self._first_variance(part)
                scans = self._scan(part, variance, rules)
                for parts, constraints, squares in zip(tables, rules, scans, strict=True):
                    start = np.array([self._grid[squares.argmin(axis=0)], variance])
                    newton = self._newton_from(part, constraints, start)
                    for _ in range(_QUICK[1]):
                        if not newton.step(newton.gain > _QUICK[0]):
                            break
                    parts.append(newton.table)
        return [Fits(np.hstack(parts)) for parts in tables]

    def ratios(
        self, batch: Batch, null: Constraints, alternative: Constraints, observed: float
    ) -> np.ndarray:
        """Each series' deviance under `null` less that under `alternative`.

        A series is left once its side of `observed` is sure, so only those near it are exact.
        """
        differences = []
        with np.errstate(all="ignore"):
            for part, rules in _in_parts(batch, (null, alternative)):
                variance = self._first_variance(part)
                within, free = searches = [
                    self._newton_from(part, constraints, self._close_start(part, variance, squares))
                    for constraints, squares in zip(
                        rules, self._scan(part, variance, rules), strict=True
                    )
                ]
                for _ in range(_QUICK[1]):
                    lead = np.abs(within.deviance - free.deviance - observed)
                    unsure = ~(lead > _SURE * (within.gain + free.gain))
                    moved = [newton.step(unsure & (newton.gain > _QUICK[0])) for newton in searches]
                    if not any(moved):
                        break
                # A step gains about half of what its slope promises.
                differences.append(within.deviance - free.deviance - (within.gain - free.gain) / 2)
        return np.concatenate(differences)

    def fit_data(
        self, series: Batch, constraints: Constraints, tolerance: float = _THOROUGH[0]
    ) -> Fits:
        """The global maximum for one series, by Newton steps within every cell of the grid.

        Where `constraints` has arrays, there is a fit for each of their entries.
        """
        count = max(np.size(value) for value in constraints)
        cells = self._grid if constraints.seeks_theta else self._grid[:1]
        # With demographic variance, the likelihood can also peak at no environmental variance.
        shares = [1.0] if self._floor or constraints.env_variance is not None else [1.0, 0.0]
        case, start, share = (
            a.ravel() for a in np.meshgrid(range(count), cells, shares, indexing="ij")
        )
        reach = self._grid[1] - self._grid[0]
        limits = np.clip([start - reach, start + reach], *self._ends)
        size, tables = max(8 * _IN_CACHE // len(series.change), 20), []
        with np.errstate(all="ignore"):
            variance = share * series.change.var() + LEAST_VARIANCE
            for first in range(0, len(case), size):
                part = slice(first, first + size)
                copies, rule = series.take(0 * case[part]), constraints.take(case[part])
                point = np.array([start[part], variance[part]])
                newton = self._newton_from(copies, rule, point, limits[:, part])
                tables.append(_prune_starts(newton, case[part], tolerance))
        table = np.hstack(tables)
        order = np.lexsort((table[-1], case))
        return Fits(table[:, order[:: len(case) // count]])

    def has_settled(self, series: Batch, constraints: Constraints, fit: Fits) -> bool:
        """Whether a further step from this fit of one series promises no gain worth having."""
        curve = fit.curve
        position, variance = np.atleast_1d(np.arcsinh(curve.theta * self._span), curve.env_variance)
        with np.errstate(all="ignore"):
            gain = self._assess(series, constraints, position, variance, self._ends[:, None])[2]
        return bool(gain[0] < _QUICK[0])

    def _first_variance(self, batch: Batch) -> np.ndarray:
        """One scoring step from the variance of the changes, on a logistic curve."""
        variance = batch.change.var(axis=0) + LEAST_VARIANCE
        constraints = Constraints(theta=float(np.clip(1.0, *self._bounds)))
        steps = self._assess(
            batch, constraints, np.zeros(len(variance)), variance, self._ends[:, None]
        )[1]
        return np.maximum(variance + steps[1], variance / 100)

    def _scan(
        self, batch: Batch, variance: np.ndarray, rules: list[Constraints]
    ) -> list[np.ndarray]:
        """Each restriction's sums of squares on the grid; a row of inf if it holds theta."""
        seeking = [constraints for constraints in rules if constraints.seeks_theta]
        unscanned = np.full((1, len(variance)), np.inf)
        if not seeking:
            return [unscanned] * len(rules)
        batch = batch.rough(self._bounds[0])
        regression = Regression(batch, self._drivers, variance)
        size, blocks = max(80 * _IN_CACHE // batch.change.nbytes, 1), []
        for first in range(0, len(self._grid), size):
            theta = self._thetas[first : first + size, None]
            lines = regression.solve(theta, regression.shapes(theta), *seeking)
            blocks.append([line.squares for line in lines])
        squares = np.concatenate(blocks, axis=1)
        scans = iter(np.where(np.isnan(squares), np.inf, squares))
        return [next(scans) if constraints.seeks_theta else unscanned for constraints in rules]

    def _close_start(self, batch: Batch, variance: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """The foot of the parabola through the scan's best points, and the variance it leaves."""
        best, series = squares.argmin(axis=0), np.arange(len(variance))
        near = np.clip(best + np.array([[-1], [0], [1]]), 0, len(squares) - 1)
        left, here, right = squares[near, series]
        shift = (left - right) / (2 * (left + right - 2 * here))
        shift[~np.isfinite(shift) | (near[2] - near[0] < 2)] = 0.0
        excess = np.where(np.isfinite(here), here / len(batch.change) - 1, 0.0)
        moved = variance + excess * (variance + batch.dem_noise.mean(axis=0))
        position = self._grid[best] + shift * (self._grid[1] - self._grid[0])
        return np.array([position, np.maximum(moved, variance / 10)])

    def _newton_from(
        self,
        batch: Batch,
        constraints: Constraints,
        start: np.ndarray,
        limits: np.ndarray | None = None,
    ) -> BatchedNewton:
        """From the position and variance in `start`, with the position within `limits`."""
        if constraints.env_variance is not None:
            start[1] = constraints.env_variance

        def assess(
            columns: np.ndarray, point: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            part = batch if len(columns) == len(batch.pivot) else batch.take(columns)
            ends = self._ends[:, None] if limits is None else limits[:, columns]
            return self._assess(part, constraints.take(columns), point[0], point[1], ends)

        return BatchedNewton(assess, start, np.array([[-np.inf], [self._floor]]))

    def _assess(
        self,
        batch: Batch,
        constraints: Constraints,
        position: np.ndarray,
        variance: np.ndarray,
        limits: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fit at this point, the next step in position and variance, and its likely gain.

        This is variable projection: the curve's coefficients are profiled out by weighted least
        squares, and theta's position takes a Newton step on that profile, by central differences.
        The variance takes one on the deviance, the sum of ln v + r^2 / v. Its residuals r hold v /
        2, so its gradient is the sum of 1 / v + r / v - r^2 / v^2.
        """
        if constraints.seeks_theta:
            theta = np.sinh(position + _STENCIL) / self._span
            theta[0] = self._within_bounds(position + 1e-12 * np.sign(position - self._middle))
        else:
            theta = np.zeros((1, len(position))) + (
                0.0 if constraints.theta is None else constraints.theta
            )
        regression = Regression(batch, self._drivers, variance)
        shapes = regression.shapes(theta)
        (line,) = regression.solve(theta, shapes, constraints)
        residuals, effects = regression.residuals(shapes[0], line.rate[0], line.slope[0])
        weights = regression.weights
        weighted_residuals = weights * residuals
        variances = regression.variance
        deviance = len(weights) / len(variances) * batch_algebra.sum_of_logs(variances)
        deviance += np.einsum("nr,nr->r", weighted_residuals, residuals)
        table = np.array(
            [theta[0], batch.pivot, line.rate[0], line.slope[0], variance, *effects, deviance]
        )

        steps, gain = np.zeros((2, len(position))), np.zeros(len(position))
        if constraints.seeks_theta:
            here, left, right = line.squares
            gradient = (right - left) / (2 * _STENCIL[2])
            curvature = (right + left - 2 * here) / _STENCIL[2] ** 2
            step = -gradient / np.maximum(curvature, np.abs(gradient) / _SPACING + 1e-300)
            steps[0] = np.minimum(np.maximum(position + step, limits[0]), limits[1]) - position
            gain -= gradient * steps[0]
        if constraints.env_variance is None:
            gradient = (weights + weighted_residuals * (1 - weighted_residuals)).sum(axis=0)
            expected = np.einsum("nr,nr->r", weights, weights)
            observed = (
                2 * np.einsum("nr,nr,nr->r", weighted_residuals, weighted_residuals, weights)
                - expected
            )
            # Scoring is the better guide from afar, and Newton's method close to the peak.
            close = (gradient**2 < 0.1 * expected) & (observed > expected / 10)
            curvature = np.where(close, observed, expected) + line.stiffness[0] / 2
            steps[1] = np.maximum(-gradient / curvature, self._floor - variance)
            gain -= gradient * steps[1]
        return table, steps, gain


class BatchedNewton:
    """Newton or scoring steps for many problems, one a column, with backtracking.

    It moves `point` in place. A step that loses is tried again at a third of its length.
    """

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
        at_trial = self._assess(active, trial)
        better = at_trial[0][-1] < self.deviance[active]
        taken, refused = active[better], active[~better]
        constraints = self._point, self.table, self._steps, self.gain
        for kept, new in zip(constraints, (trial, *at_trial), strict=True):
            kept[..., taken] = new[..., better]
        if len(refused):
            self._steps[:, refused] /= 3
            self.gain[refused] /= 3
        return True
