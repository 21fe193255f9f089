"""Maximum likelihood with census error: Fisher scoring on the filter, from several thetas.

A point has a row for theta's position, the level and the fall of the curve, the environmental
variance and each covariate. The fall is per standard deviation of the curve's shape over the
counts, so that it and the level hardly change with theta.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from lifehistory_ts.generators.theta.kernel import box_cox
from lifehistory_ts.inference import batch_algebra
from lifehistory_ts.models.theta.climb import Climb
from lifehistory_ts.models.theta.estimator import LEAST_VARIANCE, Estimator, Fits
from lifehistory_ts.models.theta.least_squares import Batch, Held, conditions
from lifehistory_ts.models.theta.noisy.filter import Errors, Filtered, run_filter

POSITION, LEVEL, FALL, VARIANCE = range(4)
# Each start is a share of theta's range, and a share of the noise that is environmental.
_FEW_STARTS = np.array([[0.1, 0.55, 0.95], [0.5, 0.5, 0.5]])
_MANY_STARTS = np.array([np.repeat(np.linspace(0, 1, 9), 2), np.tile([0.5, 0.02], 9)])
# (deviance still to gain, steps): a replicate needs less care than the data.
_QUICK, _THOROUGH = (3e-3, 15), (1e-6, 50)
_SETTLED = 0.01
_NUDGE = 1e-5
_IN_CACHE = 60_000


class NoisyEstimator(Estimator):
    """As `Estimator`, for series that also share their census error."""

    def __init__(
        self,
        drivers: np.ndarray,
        dem_variance: float,
        bounds: tuple[float, float],
        largest: float,
        errors: Errors,
    ) -> None:
        super().__init__(drivers, dem_variance, bounds, largest)
        self.errors = errors
        if errors.after.all():
            self._floor = 0.0

    def filtered(self, batch: Batch, fits: Fits) -> Filtered:
        forcing = np.tensordot(self._drivers, fits.effects, 1) if self._drivers.size else None
        with np.errstate(all="ignore"):
            return run_filter(batch, self.errors, fits.curve, forcing)

    def fit_replicates(self, batch: Batch, *restrictions: Held) -> list[Fits]:
        return [self._fit(batch, held, _FEW_STARTS, _QUICK) for held in restrictions]

    def ratios(self, batch: Batch, null: Held, alternative: Held, observed: float) -> np.ndarray:
        """A difference that is sure to fall well short of `observed` is left too large."""
        free = self._fit(batch, alternative, _FEW_STARTS, _QUICK).deviance
        return self._fit(batch, null, _FEW_STARTS, _QUICK, free + observed / 2).deviance - free

    def fit_data(self, series: Batch, held: Held, tolerance: float = 0.0) -> Fits:
        copies = series.take(np.zeros(max(np.size(value) for value in held), int))
        return self._fit(copies, held, _MANY_STARTS, (max(tolerance, _THOROUGH[0]), _THOROUGH[1]))

    def has_settled(self, series: Batch, held: Held, fit: Fits) -> bool:
        """Whether a search with twice the steps finds nothing better."""
        longer = self._fit(series, held, _MANY_STARTS, (_SETTLED / 10, 2 * _THOROUGH[1]))
        return bool(fit.deviance - longer.deviance[0] < _SETTLED)

    def free_rows(self, held: Held) -> list[int]:
        """Under one condition on the curve, the row `FALL` is the place along that line."""
        count = sum(value is not None for value in (held.r1, held.log_K, held.gamma))
        curve = [LEVEL] if held.slope is not None else [LEVEL, FALL][count:]
        effects = range(VARIANCE + 1, VARIANCE + 1 + self._drivers.shape[1])
        variance = [VARIANCE] * (held.env_variance is None)
        return [*[POSITION] * held.seeks_theta, *curve, *variance, *effects]

    def limits(self, held: Held) -> np.ndarray:
        """The lowest and the highest point, as two columns."""
        limits = np.tile([-np.inf, np.inf], (VARIANCE + 1 + self._drivers.shape[1], 1))
        limits[POSITION], limits[VARIANCE, 0] = self._ends, self._floor
        if held.r1 is None and held.gamma is None:
            limits[FALL, 0] = 0.0
        return limits

    def _theta(self, held: Held, position: np.ndarray) -> np.ndarray:
        if held.seeks_theta:
            return self._within_bounds(position)
        return np.zeros(position.shape) + (0.0 if held.theta is None else held.theta)

    def fits_at(self, batch: Batch, held: Held, point: np.ndarray) -> Fits:
        """The curves of `point`, still without a deviance."""
        theta = self._theta(held, point[POSITION])
        return self._fits(batch, held, point, theta, *_shape_moments(batch, theta))

    def _fits(
        self,
        batch: Batch,
        held: Held,
        point: np.ndarray,
        theta: np.ndarray,
        centre: np.ndarray,
        spread: np.ndarray,
    ) -> Fits:
        level, fall = point[LEVEL], point[FALL]
        found = conditions(held, theta, centre, batch.pivot)
        if held.slope is not None:
            fall = 0 * fall
        elif len(found) == 2:
            slope = found[0][2] / (found[0][1] - found[1][1])
            level, fall = found[0][2] - found[0][1] * slope, slope * spread
        elif found:
            on_level, on_slope, value = found[0]
            size = np.hypot(on_level, on_slope / spread)
            across, along, distance = on_level / size, on_slope / spread / size, value / size
            level, fall = distance * across - fall * along, distance * along + fall * across
            level, fall = np.where(fall < 0, value / on_level, level), np.maximum(fall, 0.0)
        slope = fall / spread
        variance = point[VARIANCE] if held.env_variance is None else held.env_variance
        curve = theta, batch.pivot, level + slope * centre, slope, variance
        return Fits(np.array(np.broadcast_arrays(*curve, *point[VARIANCE + 1 :], np.nan)))

    def start(self, batch: Batch, held: Held, shares: np.ndarray) -> np.ndarray:
        """Half the regulation that the counts show when taken as exact."""
        point = np.zeros((len(self.limits(held)), len(batch.pivot)))
        point[POSITION] = self._ends[0] + shares[0] * np.ptp(self._ends)
        theta = self._theta(held, point[POSITION])
        centre, spread = _shape_moments(batch, theta)
        shape, variance = (box_cox(theta, batch.offset) - centre) / spread, batch.change.var(axis=0)
        point[LEVEL] = batch.change.mean(axis=0)
        point[FALL] = np.maximum(-(shape * batch.change).mean(axis=0), 0.1 * np.sqrt(variance)) / 2
        point[VARIANCE] = shares[1] * variance + LEAST_VARIANCE
        if len(found := conditions(held, theta, centre, batch.pivot)) == 1:
            on_level, on_fall = found[0][0], found[0][1] / spread
            along = point[FALL] * on_level - point[LEVEL] * on_fall
            point[FALL] = along / np.hypot(on_level, on_fall)
        return np.clip(point, *self.limits(held).T[..., None])

    def _fit(
        self,
        batch: Batch,
        held: Held,
        starts: np.ndarray,
        care: tuple[float, int],
        enough: Any = -np.inf,
    ) -> Fits:
        if not held.seeks_theta:
            starts = starts[:, starts[0] == starts[0, 0]]
        count, rivals, tables = len(batch.pivot), starts.shape[1], []
        size = max(_IN_CACHE // (len(batch.change) * rivals), 20)
        with np.errstate(all="ignore"):
            for first in range(0, count, size):
                columns = np.arange(first, min(first + size, count))
                each = np.repeat(columns, rivals)
                part, rule = batch.take(each), held.take(each)
                point = self.start(part, rule, np.tile(starts, len(columns)))
                table = self.score(
                    part, rule, point, care, rivals, np.broadcast_to(enough, count)[each]
                )
                best = table[-1].reshape(-1, rivals).argmin(axis=1)
                tables.append(table[:, rivals * np.arange(len(columns)) + best])
        return Fits(np.hstack(tables))

    def score(
        self,
        batch: Batch,
        held: Held,
        point: np.ndarray,
        care: tuple[float, int],
        rivals: int = 1,
        enough: Any = -np.inf,
    ) -> np.ndarray:
        """Move `point` in place until little is left to gain, and return the table of its fits.

        Of `rivals` neighbouring columns, those that cannot catch the best are given up, and so
        are all once one has a deviance below `enough`.
        """

        def assess(
            columns: np.ndarray, at: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            return self._propose(batch.take(columns), held.take(columns), at)

        (tolerance, most_steps), climb = care, Climb(assess, point, *self.limits(held).T[..., None])
        for done in range(most_steps):
            best = np.repeat(climb.deviance.reshape(-1, rivals).min(axis=1), rivals)
            hopeful = (climb.deviance - 3 * climb.gain <= best) | (done == 0)
            if not climb.step(hopeful & (climb.gain > tolerance) & (best >= enough)):
                break
        return climb.table

    def _propose(
        self, batch: Batch, held: Held, point: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fit at `point`, the next step, and its likely gain."""
        rows, (low, high) = self.free_rows(held), self.limits(held).T[..., None]
        noise = np.sqrt(batch.change.var(axis=0) + LEAST_VARIANCE)
        units = np.array([noise ** {POSITION: 0, VARIANCE: 2}.get(row, 1) for row in rows])
        if held.seeks_theta:  # towards the middle, so as to stay within theta's bounds
            units[0] = np.where(point[POSITION] > self._ends.mean(), -10.0, 10.0)
        stencil = np.repeat(point[:, None], 1 + len(rows), axis=1)
        stencil[rows, 1 + np.arange(len(rows))] += _NUDGE * units
        theta = self._theta(held, stencil[POSITION])
        moments = np.array(_shape_moments(batch, theta[: 1 + held.seeks_theta]))
        own_theta = (np.arange(len(theta)) == 1) * int(held.seeks_theta)
        fits = self._fits(batch, held, stencil, theta, *moments[:, own_theta])
        surprises, variances = self.filtered(batch, fits)[:2]

        weights = 1 / variances[:, 0]
        roots = np.sqrt(2 * weights)
        standard = surprises[:, 0] * roots
        table = fits.table[:, 0].copy()
        deviance = (standard**2).sum(axis=0) / 2 - batch_algebra.sum_of_logs(weights)
        table[-1] = np.where(np.isnan(deviance), np.inf, deviance)
        shifts, swells = surprises[:, 1:], variances[:, 1:]
        shifts -= surprises[:, :1]
        shifts *= roots[:, None]
        swells -= variances[:, :1]
        swells *= weights[:, None]
        gradient = np.einsum("nkr,nr->kr", shifts, standard)
        gradient += np.einsum("nkr,nr->kr", swells, 1 - standard**2 / 2)
        information = sum(np.einsum("nkr,nlr->klr", each, each) for each in (shifts, swells))
        gradient, information = gradient / _NUDGE, information / _NUDGE**2

        outward = -gradient * units
        stuck = ((point <= low)[rows] & (outward < 0)) | ((point >= high)[rows] & (outward > 0))
        gradient[stuck] = 0.0
        information *= ~stuck * ~stuck[:, None]
        diagonal = np.diag_indices(len(rows))
        information[diagonal] += 1e-8 * information[diagonal] + 1e-4
        if held.seeks_theta:  # a flat profile must not fling theta across its range
            information[0, 0] += 10 * np.abs(gradient[0]) + 0.1
        factors = batch_algebra.cholesky(information)
        moves = -batch_algebra.solve_upper(factors, batch_algebra.solve_lower(factors, gradient))
        steps = np.zeros(point.shape)
        steps[rows] = moves * units
        return table, steps, np.nan_to_num(-(gradient * moves).sum(axis=0) / 2)


def _shape_moments(batch: Batch, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation, over the counts, of the regressor for each `theta`."""
    shapes = box_cox(theta[..., None, :], batch.offset)
    centre = shapes.mean(axis=-2)
    shapes -= centre[..., None, :]
    squares = np.einsum("...nr,...nr->...r", shapes, shapes)
    return centre, np.sqrt(squares / len(batch.offset)) + 1e-100
