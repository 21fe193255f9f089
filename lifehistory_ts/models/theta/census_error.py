"""Maximum likelihood by an extended Kalman filter, and Fisher scoring on it.

It serves census error, uncounted years and an outside estimate of r1.

The filter takes each year's step as linear around its own estimate. That is exact for theta = 0
without demographic variance or harvest. Tests simulate the real process, and so allow for the rest.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from lifehistory_ts.generators.theta.kernel import Curve, box_cox
from lifehistory_ts.inference import batch_algebra
from lifehistory_ts.models.theta.least_squares import Batch, Constraints, conditions
from lifehistory_ts.models.theta.search import LEAST_VARIANCE, BatchedNewton, Estimator, Fits

_LEAST_THETA = 1e-6  # stands in for 0, which saves the loop a special case
_LARGEST_POWER = 50.0
POSITION, LEVEL, FALL, VARIANCE = range(4)
# Each start is a share of theta's range, and a share of the noise that is environmental.
_FEW_STARTS = np.array([[0.1, 0.55, 0.95], [0.5, 0.5, 0.5]])
_MANY_STARTS = np.array([np.repeat(np.linspace(0, 1, 9), 2), np.tile([0.5, 0.02], 9)])
# (deviance still to gain, steps): a replicate needs less care than the data.
_IN_A_TEST, _QUICK, _THOROUGH = (0.03, 10), (3e-3, 15), (1e-6, 50)
_SHORT = 0.75  # of the data's likelihood ratio, below which a replicate's need not be exact
_SETTLED = 0.01
_NUDGE = {8: 1e-5, 4: 1e-3}  # by the bytes of a float
_IN_CACHE = 480_000  # bytes
_LEAST_NOISE_IN_SINGLE = 0.02  # a smaller yearly SD is lost in single precision's rounding
# A curve under which an uncounted year's harvest takes everything must still have a likelihood,
# and must not be excused by a variance without limit.
_LEAST_LEFT, _LEAST_LEFT_IN_VARIANCE = 1e-3, 0.2


class Layout(NamedTuple):
    """What all series share, for each transition."""

    opening_error: np.ndarray  # the variance of the error in the ln count that it starts from
    restarts: np.ndarray  # whether it opens a run of years, which knows only its first count
    spans: np.ndarray  # its years


class FilteredLogs(NamedTuple):
    innovations: np.ndarray  # each ln count less its prediction, with transitions as the first axis
    variances: np.ndarray
    last_excess: np.ndarray  # the last true ln N less the observed one
    last_variance: np.ndarray
    largest: np.ndarray  # the largest true ln N that a year grew from, less the pivot


def run_filter(
    batch: Batch,
    layout: Layout,
    curve: Curve,
    forcing: np.ndarray | None,
    state: tuple[Any, Any] = (0.0, 0.0),
) -> FilteredLogs:
    """The extended Kalman filter of the true ln N, x, for many series and curves at once.

    With g the growth rate, q the variance of a year's noise, and h that of a ln count y's error,

        prediction:  x <- x + g(x) - q / 2,     P <- (1 + g'(x))^2 P + q,
        update:      e = y + h / 2 - x,     F = P + h,     x <- x + (P / F) e,     P <- (h / F) P.

    where g(x) = rate - slope (exp(theta (x - pivot)) - 1) / theta. After an update, x - y is
    h / 2 - (h / F) e. A run of years restarts from its first count, which is a flat prior on x.
    An uncounted year has no update, and its harvest H leaves the share k = 1 - H exp(-x):

        harvest:     x <- x + ln k,     P <- P / k^2.

    x is held as its `excess` over the last ln count, which a harvest beside that count magnifies by
    the `leverage`, the count over the size that grows. `curve` has the batch's pivot, and its
    fields broadcast against the batch's series. `forcing` has a row for each year, and `state` is
    the excess and P to go on from.
    """
    dtype = batch.change.dtype
    theta = np.where(np.abs(curve.theta) < _LEAST_THETA, _LEAST_THETA, curve.theta)
    shape = np.broadcast_shapes(np.shape(curve.rate), batch.pivot.shape)
    theta, slope, slope_by_theta, drift, env_variance, excess, state_variance, largest = (
        np.full(shape, values, dtype)
        for values in (
            theta,
            curve.slope,
            curve.slope / theta,
            curve.rate - curve.env_variance / 2,
            curve.env_variance,
            *state,
            -np.inf,
        )
    )
    half_error, at_pivot, power = batch.error / 2, slope - 1, np.empty(shape, dtype)
    targets = batch.change + half_error + layout.spans[:, None].astype(dtype) * batch.dem_noise / 2
    innovations, variances = np.empty((2, len(targets), *shape), dtype)
    has_dem_noise, year = batch.dem_noise.any(), 0
    for i, span in enumerate(layout.spans.tolist()):
        if layout.restarts[i]:
            excess[:], state_variance[:] = layout.opening_error[i] / 2, layout.opening_error[i]
        if len(batch.leverage):
            excess *= batch.leverage[i]
            state_variance *= batch.leverage[i] ** 2
        for years_left in reversed(range(span)):
            np.add(excess, batch.offset[i], out=power)  # x - pivot
            np.maximum(largest, power, out=largest)
            power *= theta
            np.expm1(np.minimum(power, _LARGEST_POWER, out=power), out=power)
            excess -= np.multiply(slope_by_theta, power, out=innovations[i])
            excess += drift
            if forcing is not None:
                excess += forcing[year]
            power *= slope
            power += at_pivot  # -(1 + g'(x))
            state_variance *= np.square(power, out=power)
            state_variance += env_variance
            if has_dem_noise:
                state_variance += batch.dem_noise[i]
            if years_left and len(batch.between):
                left = np.maximum(1 - batch.between[year - i] * np.exp(-excess), _LEAST_LEFT)
                excess += np.log(left)
                state_variance /= np.maximum(left, _LEAST_LEFT_IN_VARIANCE) ** 2
            year += 1
        innovation = np.subtract(targets[i], excess, out=innovations[i])
        variance = np.add(state_variance, batch.error[i], out=variances[i])
        one_minus_gain = np.divide(batch.error[i], variance, out=power)
        state_variance *= one_minus_gain
        one_minus_gain *= innovation
        np.subtract(half_error[i], one_minus_gain, out=excess)
    return FilteredLogs(innovations, variances, excess, state_variance, largest)


class NoisyEstimator(Estimator):
    """As `Estimator`, for series that also share their census error. It starts from several thetas.

    A point has a row for theta's position, the level and the fall of the curve, the environmental
    variance and each covariate. The fall is per standard deviation of the curve's shape over the
    counts, so that it and the level hardly change with theta. Where r1 is sought, it is a last row.
    """

    def __init__(
        self,
        drivers: np.ndarray,
        dem_variance: float,
        bounds: tuple[float, float],
        largest: float,
        layout: Layout,
        always_errs: bool,
    ) -> None:
        """If every count has an error, the environment need have no variance."""
        super().__init__(drivers, dem_variance, bounds, largest)
        self.layout, self._effects = layout, slice(VARIANCE + 1, VARIANCE + 1 + drivers.shape[1])
        if always_errs:
            self._floor = 0.0

    def filtered(self, batch: Batch, fits: Fits) -> FilteredLogs:
        forcing = np.tensordot(self._drivers, fits.effects, 1) if self._drivers.size else None
        with np.errstate(all="ignore"):
            return run_filter(batch, self.layout, fits.curve, forcing)

    def observations(
        self, batch: Batch, constraints: Constraints, fits: Fits
    ) -> tuple[np.ndarray, np.ndarray]:
        """The innovations and their variances, with a last row for an outside estimate of r1."""
        innovations, variances = self.filtered(batch, fits)[:2]
        if constraints.r1_se is None:
            return innovations, variances
        miss = ((batch.r1[0] - fits.curve.r1) / constraints.r1_se).astype(innovations.dtype)[None]
        return np.concatenate([innovations, miss]), np.concatenate([variances, np.ones_like(miss)])

    def deviance(self, batch: Batch, constraints: Constraints, fits: Fits) -> np.ndarray:
        return _deviance(*self.observations(batch, constraints, fits))

    def fit_replicates(self, batch: Batch, *restrictions: Constraints) -> list[Fits]:
        return [self._fit(batch, constraints, _FEW_STARTS, _QUICK) for constraints in restrictions]

    def ratios(
        self, batch: Batch, null: Constraints, alternative: Constraints, observed: float
    ) -> np.ndarray:
        """The null's search stops once a ratio is well below `observed`: it is then a bound."""
        if batch.change.std() > _LEAST_NOISE_IN_SINGLE:
            batch = batch.rough(self._bounds[0])
        free = self._fit(batch, alternative, _FEW_STARTS, _IN_A_TEST).deviance
        enough = free + _SHORT * observed
        return self._fit(batch, null, _FEW_STARTS, _IN_A_TEST, enough).deviance - free

    def fit_data(self, series: Batch, constraints: Constraints, tolerance: float = 0.0) -> Fits:
        copies = series.take(np.zeros(max(np.size(value) for value in constraints), int))
        # A test, which states a tolerance, needs less care than an estimate.
        care = (_QUICK[0] if tolerance else _THOROUGH[0]), _THOROUGH[1]
        return self._fit(copies, constraints, _MANY_STARTS, care)

    def has_settled(self, series: Batch, constraints: Constraints, fit: Fits) -> bool:
        """Whether a search with twice the steps finds nothing better."""
        longer = self._fit(series, constraints, _MANY_STARTS, (_SETTLED / 10, 2 * _THOROUGH[1]))
        return bool(fit.deviance - longer.deviance[0] < _SETTLED)

    def free_rows(self, constraints: Constraints) -> list[int]:
        """Under one condition on the curve, the row `FALL` is the place along that line."""
        held = (constraints.r1, constraints.log_K, constraints.gamma)
        count = sum(value is not None for value in held) + constraints.seeks_r1
        curve = [LEVEL] if constraints.slope is not None else [LEVEL, FALL][count:]
        others = range(VARIANCE + 1, self._effects.stop + constraints.seeks_r1)
        variance = [VARIANCE] * (constraints.env_variance is None)
        return [*[POSITION] * constraints.seeks_theta, *curve, *variance, *others]

    def limits(self, constraints: Constraints) -> np.ndarray:
        """The lowest and the highest point, as two columns."""
        limits = np.tile([-np.inf, np.inf], (self._effects.stop + constraints.seeks_r1, 1))
        limits[POSITION], limits[VARIANCE, 0] = self._ends, self._floor
        if not constraints.knows_r1 and constraints.gamma is None:
            limits[FALL, 0] = 0.0
        if constraints.seeks_r1 and constraints.log_K is not None:
            limits[-1, 0] = 0.0
        return limits

    def _theta(self, constraints: Constraints, position: np.ndarray) -> np.ndarray:
        if constraints.seeks_theta:
            return self._within_bounds(position)
        return np.zeros(position.shape) + (0.0 if constraints.theta is None else constraints.theta)

    def fits_at(self, batch: Batch, constraints: Constraints, point: np.ndarray) -> Fits:
        """The curves of `point`, still without a deviance."""
        theta = self._theta(constraints, point[POSITION])
        return self._fits(batch, constraints, point, theta, *_shape_moments(batch, theta))

    def _fits(
        self,
        batch: Batch,
        constraints: Constraints,
        point: np.ndarray,
        theta: np.ndarray,
        centre: np.ndarray,
        spread: np.ndarray,
    ) -> Fits:
        level, fall = point[LEVEL], point[FALL]
        linear = _conditions(batch, constraints, point, theta, centre)
        if constraints.slope is not None:
            fall = 0 * fall
        elif len(linear) == 2:
            slope = linear[0][2] / (linear[0][1] - linear[1][1])
            level, fall = linear[0][2] - linear[0][1] * slope, slope * spread
        elif linear:
            # The condition is a line in (level, fall), with the unit normal (across, along). The
            # row FALL then holds the place on that line.
            on_level, on_slope, value = linear[0]
            size = np.hypot(on_level, on_slope / spread)
            across, along, distance = on_level / size, on_slope / spread / size, value / size
            level, fall = distance * across - fall * along, distance * along + fall * across
            level, fall = np.where(fall < 0, value / on_level, level), np.maximum(fall, 0.0)
        slope = fall / spread
        variance = point[VARIANCE] if constraints.env_variance is None else constraints.env_variance
        curve = theta, batch.pivot, level + slope * centre, slope, variance
        return Fits(np.array(np.broadcast_arrays(*curve, *point[self._effects], np.nan)))

    def start(self, batch: Batch, constraints: Constraints, shares: np.ndarray) -> np.ndarray:
        """Half the regulation that the counts show when taken as exact."""
        point = np.zeros((len(self.limits(constraints)), len(batch.pivot)))
        point[POSITION] = self._ends[0] + shares[0] * np.ptp(self._ends)
        theta = self._theta(constraints, point[POSITION])
        centre, spread = _shape_moments(batch, theta)
        shape = (box_cox(theta, batch.offset) - centre) / spread
        change = batch.change / self.layout.spans[:, None]
        variance = change.var(axis=0)
        point[LEVEL] = change.mean(axis=0) + batch.between.sum(axis=0) / len(self._drivers)
        point[FALL] = np.maximum(-(shape * change).mean(axis=0), 0.1 * np.sqrt(variance)) / 2
        point[VARIANCE] = shares[1] * variance + LEAST_VARIANCE
        if constraints.seeks_r1:
            point[-1] = batch.r1[0]
        if len(linear := _conditions(batch, constraints, point, theta, centre)) == 1:
            on_level, on_fall = linear[0][0], linear[0][1] / spread
            along = point[FALL] * on_level - point[LEVEL] * on_fall
            point[FALL] = along / np.hypot(on_level, on_fall)
        return np.clip(point, *self.limits(constraints).T[..., None])

    def _fit(
        self,
        batch: Batch,
        constraints: Constraints,
        starts: np.ndarray,
        care: tuple[float, int],
        enough: Any = -np.inf,
    ) -> Fits:
        if not constraints.seeks_theta:
            starts = starts[:, starts[0] == starts[0, 0]]
        count, competing_starts, tables = len(batch.pivot), starts.shape[1], []
        size = max(_IN_CACHE // (batch.change[:, 0].nbytes * competing_starts), 20)
        with np.errstate(all="ignore"):
            for first in range(0, count, size):
                columns = np.arange(first, min(first + size, count))
                each = np.repeat(columns, competing_starts)
                part, rule = batch.take(each), constraints.take(each)
                point = self.start(part, rule, np.tile(starts, len(columns)))
                table = self.fisher_scoring(
                    part, rule, point, care, competing_starts, np.broadcast_to(enough, count)[each]
                )
                best = table[-1].reshape(-1, competing_starts).argmin(axis=1)
                tables.append(table[:, competing_starts * np.arange(len(columns)) + best])
        return Fits(np.hstack(tables))

    def fisher_scoring(
        self,
        batch: Batch,
        constraints: Constraints,
        point: np.ndarray,
        care: tuple[float, int],
        competing_starts: int = 1,
        enough: Any = -np.inf,
    ) -> np.ndarray:
        """Move `point` in place until little is left to gain, and return the table of its fits.

        Of `competing_starts` neighbouring columns, those that cannot catch the best are given up,
        even with three times the gain that their next step promises, and so are all once one has a
        deviance below `enough`. `care` is the least gain worth a step, and the most steps.
        """

        def assess(
            columns: np.ndarray, at: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            return self._scoring_step(batch.take(columns), constraints.take(columns), at)

        (tolerance, most_steps), newton = (
            care,
            BatchedNewton(assess, point, *self.limits(constraints).T[..., None]),
        )
        for done in range(most_steps):
            best = np.repeat(
                newton.deviance.reshape(-1, competing_starts).min(axis=1), competing_starts
            )
            hopeful = (newton.deviance - 3 * newton.gain <= best) | (done == 0)
            if not newton.step(hopeful & (newton.gain > tolerance) & (best >= enough)):
                break
        return newton.table

    def _scoring_step(
        self, batch: Batch, constraints: Constraints, point: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fit at `point`, the next step of Fisher scoring, and its likely gain.

        The deviance is the sum of ln F + e^2 / F over the transitions. With d for the derivatives
        in the free rows, by forward differences, its gradient and expected Hessian are

            g = sum of 2 e de / F + (1 - e^2 / F) dF / F,
            H = sum of 2 de de' / F + dF dF' / F^2.

        The step is -inv(H) g, with Levenberg and Marquardt's ridge on H, in the rows that are not
        pressed against a limit. It gains about g' inv(H) g / 2. Each row is measured in its
        `units`, to keep H well scaled. `point` and the step are (rows, series).
        """
        rows, (low, high) = self.free_rows(constraints), self.limits(constraints).T[..., None]
        noise = np.sqrt(batch.change.var(axis=0) + LEAST_VARIANCE)
        units = np.array([noise ** {POSITION: 0, VARIANCE: 2}.get(row, 1) for row in rows])
        if constraints.seeks_theta:  # towards the middle, so as to stay within theta's bounds
            units[0] = np.where(point[POSITION] > self._ends.mean(), -10.0, 10.0)
        stencil = np.repeat(point[:, None], 1 + len(rows), axis=1)
        stencil[rows, 1 + np.arange(len(rows))] += (nudge := _NUDGE[batch.change.itemsize]) * units
        theta = self._theta(constraints, stencil[POSITION])
        moments = np.array(_shape_moments(batch, theta[: 1 + constraints.seeks_theta]))
        # Only the stencil's column 1 moves theta, so the others share the moments of column 0.
        own_theta = (np.arange(len(theta)) == 1) * int(constraints.seeks_theta)
        fits = self._fits(batch, constraints, stencil, theta, *moments[:, own_theta])
        innovations, variances = self.observations(batch, constraints, fits)

        weights = 1 / variances[:, 0]
        roots = np.sqrt(2 * weights)
        standard = innovations[:, 0] * roots
        table = fits.table[:, 0].copy()
        table[-1] = _deviance(innovations[:, 0], variances[:, 0])
        mean_derivatives, variance_derivatives = innovations[:, 1:], variances[:, 1:]
        mean_derivatives -= innovations[:, :1]
        mean_derivatives *= roots[:, None]
        variance_derivatives -= variances[:, :1]
        variance_derivatives *= weights[:, None]
        gradient = np.einsum("nkr,nr->kr", mean_derivatives, standard)
        gradient += np.einsum("nkr,nr->kr", variance_derivatives, 1 - standard**2 / 2)
        information = np.zeros((len(rows), *gradient.shape))
        for k in range(len(rows)):  # the lower triangle is all that is read
            for each in (mean_derivatives, variance_derivatives):
                information[k, : k + 1] += np.einsum("nr,nlr->lr", each[:, k], each[:, : k + 1])
        gradient, information = gradient.astype(float) / nudge, information / nudge**2

        outward = -gradient * units
        stuck = ((point <= low)[rows] & (outward < 0)) | ((point >= high)[rows] & (outward > 0))
        gradient[stuck] = 0.0
        information *= ~stuck * ~stuck[:, None]
        diagonal = np.diag_indices(len(rows))
        information[diagonal] += 1e-8 * information[diagonal] + 1e-4
        if constraints.seeks_theta:  # a flat profile must not fling theta across its range
            information[0, 0] += 10 * np.abs(gradient[0]) + 0.1
        factors = batch_algebra.cholesky(information)
        moves = -batch_algebra.solve_upper(factors, batch_algebra.solve_lower(factors, gradient))
        steps = np.zeros(point.shape)
        steps[rows] = moves * units
        return table, steps, np.nan_to_num(-(gradient * moves).sum(axis=0) / 2)


def _deviance(innovations: np.ndarray, variances: np.ndarray) -> np.ndarray:
    deviance = (np.log(variances) + innovations**2 / variances).sum(axis=0)
    return np.where(np.isnan(deviance), np.inf, deviance)


def _conditions(
    batch: Batch, constraints: Constraints, point: np.ndarray, theta: np.ndarray, centre: np.ndarray
) -> list[tuple[Any, Any, Any]]:
    held = constraints._replace(r1=point[-1]) if constraints.seeks_r1 else constraints
    return conditions(held, theta, centre, batch.pivot)


def _shape_moments(batch: Batch, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation, over the counts, of the regressor for each `theta`."""
    shapes = box_cox(theta[..., None, :].astype(batch.offset.dtype), batch.offset)
    centre = shapes.mean(axis=-2)
    shapes -= centre[..., None, :]
    squares = np.einsum("...nr,...nr->...r", shapes, shapes)
    return centre.astype(float), np.sqrt(squares.astype(float) / len(batch.offset)) + 1e-100
