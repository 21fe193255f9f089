"""Maximum likelihood for a batch of series: a grid over theta, then Newton steps.

The search runs on asinh(theta * span), where the profile has about the same width everywhere.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifehistory_ts.generators.theta.kernel import Curve
from lifehistory_ts.models.theta.least_squares import Batch, Held, Regression

LEAST_VARIANCE = 1e-13
_SPACING = 0.35
_STENCIL = np.array([[0.0], [-1e-3], [1e-3]])
_IN_CACHE = 50_000
# (deviance still to gain, steps): a replicate needs less care than the data.
_QUICK, _THOROUGH = (1e-3, 12), (1e-10, 80)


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

    def _positions(self, points: int) -> np.ndarray:
        return np.linspace(self._ends[0], self._ends[1], points)

    def theta_grid(self, points: int) -> np.ndarray:
        return self._within_bounds(self._positions(points))

    def _within_bounds(self, position: np.ndarray) -> np.ndarray:
        """theta, and exactly its bound at either end."""
        theta = np.where(position <= self._ends[0], self._bounds[0], np.sinh(position) / self._span)
        return np.where(position >= self._ends[1], self._bounds[1], theta)

    def fit_replicates(self, batch: Batch, *restrictions: Held) -> list[Fits]:
        """Fit each series under each restriction, climbing only from the grid's best point."""
        count, size = len(batch.pivot), max(_IN_CACHE // len(batch.change), 20)
        parts, limits = [], self._ends[:, None]
        with np.errstate(all="ignore"):
            for first in range(0, count, size):
                columns = np.arange(first, min(first + size, count))
                part, rules = batch.take(columns), [held.take(columns) for held in restrictions]
                variance = self._first_variance(part)
                starts = zip(rules, self._scan(part, variance, rules), strict=True)
                parts.append(
                    [self._climb(part, h, at, variance, limits, _QUICK) for h, at in starts]
                )
        return [Fits(np.hstack(tables)) for tables in zip(*parts, strict=True)]

    def fit_data(self, series: Batch, held: Held) -> Fits:
        """The global maximum for one series, by a climb within every cell of the grid.

        Where `held` has arrays, there is a fit for each of their entries.
        """
        count = max(np.size(value) for value in held)
        cells = self._grid if held.seeks_theta else self._grid[:1]
        # With demographic variance, the likelihood can also peak at no environmental variance.
        shares = [1.0] if self._floor or held.env_variance is not None else [1.0, 0.0]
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
                copies, rule = series.take(0 * case[part]), held.take(case[part])
                where = (start[part], variance[part], limits[:, part])
                tables.append(self._climb(copies, rule, *where, _THOROUGH, rivals=case[part]))
        table = np.hstack(tables)
        order = np.lexsort((table[-1], case))
        return Fits(table[:, order[:: len(case) // count]])

    def has_settled(self, series: Batch, held: Held, fit: Fits) -> bool:
        """Whether a further step from this fit of one series promises no gain worth having."""
        curve = fit.curve
        position, variance = np.atleast_1d(np.arcsinh(curve.theta * self._span), curve.env_variance)
        with np.errstate(all="ignore"):
            gain = self._assess(series, held, position, variance, self._ends[:, None])[2]
        return bool(gain[0] < _QUICK[0])

    def _first_variance(self, batch: Batch) -> np.ndarray:
        """One scoring step from the variance of the changes, on a logistic curve."""
        variance = batch.change.var(axis=0) + LEAST_VARIANCE
        held = Held(theta=float(np.clip(1.0, *self._bounds)))
        steps = self._assess(batch, held, np.zeros(len(variance)), variance, self._ends[:, None])[1]
        return np.maximum(variance + steps[1], variance / 100)

    def _scan(self, batch: Batch, variance: np.ndarray, rules: list[Held]) -> list[np.ndarray]:
        """Each restriction's best point on the grid, at the given variances."""
        starts = [np.zeros(len(variance))] * len(rules)
        squares: dict[int, list[np.ndarray]] = {
            i: [] for i, held in enumerate(rules) if held.seeks_theta
        }
        if not squares:
            return starts
        regression = Regression(batch, self._drivers, variance)
        size = max(_IN_CACHE // batch.change.size, 1)
        for first in range(0, len(self._grid), size):
            theta = self._within_bounds(self._grid[first : first + size, None])
            lines = regression.solve(theta, regression.shapes(theta), *(rules[i] for i in squares))
            for found, line in zip(squares.values(), lines, strict=True):
                found.append(line.squares)
        for i, found in squares.items():
            starts[i] = self._grid[np.nan_to_num(np.vstack(found), nan=np.inf).argmin(axis=0)]
        return starts

    def _climb(
        self,
        batch: Batch,
        held: Held,
        position: np.ndarray,
        variance: np.ndarray,
        limits: np.ndarray,
        care: tuple[float, int],
        rivals: np.ndarray | None = None,
    ) -> np.ndarray:
        """Step until little is left to gain. A step that loses is tried again, shorter.

        Of columns with the same number in `rivals`, those that cannot catch the best are given up.
        """
        tolerance, most_steps = care
        if held.env_variance is not None:
            variance = held.env_variance + np.zeros(len(position))
        point = np.array([position, variance])
        limits = np.broadcast_to(limits, point.shape)
        table, steps, gain = self._assess(batch, held, position, variance, limits)
        for done in range(most_steps):
            hopeful = gain > tolerance
            if rivals is not None and done > 1:
                best = np.full(rivals[-1] + 1, np.inf)
                np.fmin.at(best, rivals, table[-1])
                hopeful &= table[-1] - 5 * gain < best[rivals] + 0.01
            active = np.flatnonzero(hopeful)
            if not len(active):
                break
            trial = point[:, active] + steps[:, active]
            trial[1] = np.maximum(trial[1], self._floor)
            found = self._assess(
                batch.take(active), held.take(active), trial[0], trial[1], limits[:, active]
            )
            better = found[0][-1] <= table[-1, active]
            for kept, new in zip((point, table, steps, gain), (trial, *found), strict=True):
                kept[..., active[better]] = new[..., better]
            steps[:, active[~better]] /= 3
            gain[active[~better]] /= 3
        return table

    def _assess(
        self,
        batch: Batch,
        held: Held,
        position: np.ndarray,
        variance: np.ndarray,
        limits: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fit at this point, the next step in position and variance, and its likely gain."""
        if held.seeks_theta:
            theta = np.sinh(position + _STENCIL) / self._span
            theta[0] = self._within_bounds(position + 1e-12 * np.sign(position - self._ends.mean()))
        else:
            theta = np.zeros((1, len(position))) + (0.0 if held.theta is None else held.theta)
        regression = Regression(batch, self._drivers, variance)
        shapes = regression.shapes(theta)
        (line,) = regression.solve(theta, shapes, held)
        residuals, effects = regression.residuals(shapes[0], line.rate[0], line.slope[0])
        weights = regression.weights
        pulls = weights * residuals
        deviance = len(weights) * np.log(regression.variance).mean(axis=0)
        deviance += np.einsum("nr,nr->r", pulls, residuals)
        table = np.vstack(
            [theta[0], batch.pivot, line.rate[0], line.slope[0], variance, effects, deviance]
        )

        steps, gain = np.zeros((2, len(position))), np.zeros(len(position))
        if held.seeks_theta:
            here, left, right = line.squares
            gradient = (right - left) / (2 * _STENCIL[2])
            curvature = (right + left - 2 * here) / _STENCIL[2] ** 2
            step = -gradient / np.maximum(curvature, np.abs(gradient) / _SPACING + 1e-300)
            steps[0] = np.clip(position + step, *limits) - position
            gain -= gradient * steps[0]
        if held.env_variance is None:
            gradient = (weights + pulls * (1 - pulls)).sum(axis=0)
            expected = np.einsum("nr,nr->r", weights, weights)
            observed = 2 * np.einsum("nr,nr,nr->r", pulls, pulls, weights) - expected
            # Scoring is the better guide from afar, and Newton's method close to the peak.
            close = (gradient**2 < 0.1 * expected) & (observed > expected / 10)
            curvature = np.where(close, observed, expected) + line.stiffness[0] / 2
            steps[1] = np.maximum(-gradient / curvature, self._floor - variance)
            gain -= gradient * steps[1]
        return table, steps, gain
