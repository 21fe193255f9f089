"""This module maximises the likelihood of the extended Kalman filter, by Fisher scoring.

It serves counts with census error, uncounted years, and an outside estimate of r1. A `Batch` holds
the series, one a column, and `Constraints` say which quantities a fit must hold at given values.
The deviance is -2 log-likelihood, and the gain of a step is the fall in it that is predicted.

The search writes the growth rate at x = ln N as

    r(x) = level - fall * (shape(x) - centre) / spread,

where shape(x) = (exp(theta (x - pivot)) - 1) / theta, and `centre` and `spread` are the mean and
standard deviation of that shape over the counts. So the level and the fall hardly change with
theta. The pivot is the largest x that the series grows from. A `Curve` writes the same growth rate
as rate - slope * shape(x), so its slope is fall / spread.

A point of the search has a column for each series, and these rows:

    POSITION        theta's position on its `ThetaAxis`, an asinh scale with an end at each bound
    LEVEL, FALL     as above
    VARIANCE        the environmental variance
    then            an effect for each covariate
    R1              r1, a last row that exists only where r1 is sought

Holding r1, K or gamma, or seeking r1, is a linear condition on the level and the fall. Under one
such condition they lie on a line. The row FALL is then the place along that line, and the row LEVEL
is not used. Under two conditions neither row is used.

r1 is the growth rate at N = 1, K the size at which growth is 0, and gamma the rate of return to K.
A quantity is "sought" if the search moves it. A batch has a row for each transition from one count
to the next: its `change` in ln N, and the `offset` x - pivot that it grows from. `box_cox(theta,
offset)` is the shape. The `table` of `FittedCurves` has a column for each fit, with the rows theta,
pivot, rate, slope, env_variance, the effects and the deviance. A `LinearCondition` says that
on_level * level + on_slope * slope = value.

The filter gives each transition's "innovation", which is its ln count less the prediction from the
earlier counts, and the variance of that. An "outside" r1 is one that the user gave with a standard
error. `take(columns)` picks some series from a batch, or from constraints that differ by series.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifehistory_ts.generators.theta.kernel import box_cox
from lifehistory_ts.inference import batch_algebra
from lifehistory_ts.models.theta.batch import DEVIANCE, Batch, Constraints, FittedCurves
from lifehistory_ts.models.theta.kalman import FilteredLogs, FilterSchedule, run_filter
from lifehistory_ts.models.theta.least_squares import (
    LinearCondition,
    line_through,
    linear_conditions,
)
from lifehistory_ts.models.theta.newton import Assessment, BatchedNewton, StoppingRule
from lifehistory_ts.models.theta.search import FEWEST_IN_A_PART, LEAST_VARIANCE, ThetaAxis

POSITION = 0
LEVEL = 1
FALL = 2
VARIANCE = 3
R1 = -1

# Each column is a start. It holds a share of the way along theta's axis, and the share of the
# changes' variance that is taken as environmental.
_FEW_STARTS = np.array([[0.1, 0.55, 0.95], [0.5, 0.5, 0.5]])
_MANY_STARTS = np.array([np.repeat(np.linspace(0, 1, 9), 2), np.tile([0.5, 0.02], 9)])

_FOR_DATA = StoppingRule(tolerance=1e-6, max_steps=50)
_FOR_DATA_IN_A_TEST = StoppingRule(tolerance=3e-3, max_steps=50)
_FOR_REPLICATES = StoppingRule(tolerance=3e-3, max_steps=15)
_FOR_REPLICATES_IN_A_TEST = StoppingRule(tolerance=0.03, max_steps=10)
_SETTLED = 0.01  # a fit has settled if a longer search lowers its deviance by less than this
_WELL_BELOW = 0.75  # below this share of the data's likelihood ratio, a replicate's may be rough
_CATCH_UP_GAINS = 3  # a start is given up unless this many times its gain would make it the best

# The forward difference, in a row's units, by the bytes of a float.
_DIFFERENCE = {8: 1e-5, 4: 1e-3}
_POSITION_UNIT = 10.0
# The ridge on the information's diagonal has a relative and an absolute part.
_RELATIVE_RIDGE = 1e-8
_ABSOLUTE_RIDGE = 1e-4
_LEAST_POSITION_RIDGE = 0.1

_PART_BYTES = 480_000  # of the changes that are fitted at once, to stay in the processor's cache
_LEAST_NOISE_IN_SINGLE = 0.02  # a smaller yearly SD is lost in single precision's rounding


class PointLimits(NamedTuple):
    """The lowest and the highest value of each row of a point, as arrays of shape (rows, 1)."""

    lowest: np.ndarray
    highest: np.ndarray


class FilterEstimator:
    """Fits series that share their covariates, years, census error and bounds on theta.

    It has the four methods of `ExactEstimator`, and also lends its parts to the Metropolis sampler.
    `drivers` holds the standardised covariates, as (years, covariates); without any it has no
    columns. `axis` holds the bounds on theta. `schedule` says, for each change between two counts,
    how many years it spans and whether the filter restarts there. The value of `dem_variance` comes
    with each batch of series, and here it only matters whether there is any.
    """

    def __init__(
        self,
        drivers: np.ndarray,
        dem_variance: float,
        axis: ThetaAxis,
        schedule: FilterSchedule,
        *,
        all_counts_have_error: bool,
    ) -> None:
        self._drivers = drivers
        self._axis = axis
        self._schedule = schedule
        n_covariates = drivers.shape[1]
        self._effect_rows = slice(VARIANCE + 1, VARIANCE + 1 + n_covariates)  # in a point
        # The deviance divides by each change's variance. So env_variance may reach 0 only if every
        # change has some other noise: demographic noise, or an error in the count that it ends in.
        # Otherwise it stops at the tiny `LEAST_VARIANCE`.
        has_other_noise = bool(dem_variance) or all_counts_have_error
        self._least_variance = 0.0 if has_other_noise else LEAST_VARIANCE

    # The likelihood

    def filtered(self, batch: Batch, fits: FittedCurves) -> FilteredLogs:
        """Run the filter over the batch, with the curves and covariates' effects of `fits`."""
        forcing = None
        if self._drivers.size:
            forcing = np.tensordot(self._drivers, fits.effects, 1)
        with np.errstate(all="ignore"):
            return run_filter(batch, self._schedule, fits.curve, forcing)

    def _innovations(
        self, batch: Batch, constraints: Constraints, fits: FittedCurves
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the innovations and their variances, with a last row for an outside r1."""
        filtered = self.filtered(batch, fits)
        if constraints.r1_se is None:
            return filtered.innovations, filtered.variances
        # The outside estimate is one more observation. Standardised, it has a variance of 1.
        r1_score = (batch.r1[0] - fits.curve.r1) / constraints.r1_se
        r1_row = r1_score.astype(filtered.innovations.dtype)[None]
        innovations = np.concatenate([filtered.innovations, r1_row])
        variances = np.concatenate([filtered.variances, np.ones_like(r1_row)])
        return innovations, variances

    def deviance(self, batch: Batch, constraints: Constraints, fits: FittedCurves) -> np.ndarray:
        """Return the deviance of each of `fits`, which includes that of an outside r1."""
        innovations, variances = self._innovations(batch, constraints, fits)
        return _deviance(innovations, variances)

    # The methods of an estimator

    def fit_replicates(self, batch: Batch, *restrictions: Constraints) -> list[FittedCurves]:
        """Fit each series under each restriction, from a few starts."""
        return [
            self._best_of_starts(batch, constraints, _FEW_STARTS, _FOR_REPLICATES)
            for constraints in restrictions
        ]

    def ratios(
        self, batch: Batch, null: Constraints, alternative: Constraints, observed: float
    ) -> np.ndarray:
        """Return each series' likelihood ratio: its deviance under `null` less `alternative`'s.

        The null's search stops once a ratio is well below `observed`, which is the data's. Such a
        ratio is only an upper bound, but that is enough for a p-value.
        """
        # Single precision is faster, and enough unless the series hardly vary. The batch also stays
        # as it is if the shape could grow too large. No x is above the pivot, so the shape is
        # largest in size at the lowest theta.
        if batch.change.std() > _LEAST_NOISE_IN_SINGLE:
            batch = batch.in_single_precision(self._axis.bounds[0])
        stopping = _FOR_REPLICATES_IN_A_TEST
        free = self._best_of_starts(batch, alternative, _FEW_STARTS, stopping)
        low_enough = free.deviance + _WELL_BELOW * observed
        restricted = self._best_of_starts(batch, null, _FEW_STARTS, stopping, low_enough)
        return restricted.deviance - free.deviance

    def fit_data(
        self, series: Batch, constraints: Constraints, tolerance: float | None = None
    ) -> FittedCurves:
        """Fit one series from many starts, once for each entry of the arrays in `constraints`.

        Only a test states a `tolerance`, and a test needs less precision than an estimate. So any
        value selects the looser stopping rule, and is not otherwise used.
        """
        stopping = _FOR_DATA if tolerance is None else _FOR_DATA_IN_A_TEST
        copies = series.copies(constraints.fit_count)
        return self._best_of_starts(copies, constraints, _MANY_STARTS, stopping)

    def has_settled(self, series: Batch, constraints: Constraints, fit: FittedCurves) -> bool:
        """Return whether a search with twice the steps finds nothing better than this fit."""
        stopping = StoppingRule(tolerance=_SETTLED / 10, max_steps=2 * _FOR_DATA.max_steps)
        longer = self._best_of_starts(series, constraints, _MANY_STARTS, stopping)
        return bool(fit.deviance - longer.deviance[0] < _SETTLED)

    # The points of the search

    def _row_count(self, constraints: Constraints) -> int:
        if constraints.seeks_r1:
            return self._effect_rows.stop + 1
        return self._effect_rows.stop

    def free_rows(self, constraints: Constraints) -> list[int]:
        """Return the rows of a point that the search moves, in rising order."""
        # A field of `constraints` is None unless that quantity is held. Each of these three is one
        # condition on the level and the fall. So is a sought r1, which the curve must pass through.
        # r1 is sought when the user gave an outside estimate of it, with a standard error.
        held = (constraints.r1, constraints.log_K, constraints.gamma)
        condition_count = sum(value is not None for value in held)
        if constraints.seeks_r1:
            condition_count += 1

        rows = []
        if constraints.seeks_theta:
            rows.append(POSITION)
        if constraints.slope is not None:
            # A held slope is 0, so the curve is flat and has only a level.
            rows.append(LEVEL)
        elif condition_count == 0:
            rows += [LEVEL, FALL]
        elif condition_count == 1:  # two conditions would decide both, and leave no row to move
            rows.append(FALL)  # as the place along the condition's line
        if constraints.env_variance is None:
            rows.append(VARIANCE)
        rows += range(VARIANCE + 1, self._row_count(constraints))  # the effects, and any r1
        return rows

    def limits(self, constraints: Constraints) -> PointLimits:
        """Return the limits of the search, in new arrays that the caller may change."""
        shape = (self._row_count(constraints), 1)
        lowest = np.full(shape, -np.inf)
        highest = np.full(shape, np.inf)
        lowest[POSITION] = self._axis.ends[0]
        highest[POSITION] = self._axis.ends[1]
        lowest[VARIANCE] = self._least_variance
        # With r1 or gamma as a condition, a place of 0 on its line is not a fall of 0.
        # `_from_place_on_line` then applies this limit.
        if not constraints.knows_r1 and constraints.gamma is None:
            lowest[FALL] = 0.0  # growth may not rise with size
        if constraints.seeks_r1 and constraints.log_K is not None:
            lowest[R1] = 0.0  # a curve that falls to 0 at K starts above 0
        return PointLimits(lowest, highest)

    def _theta(self, constraints: Constraints, position: np.ndarray) -> np.ndarray:
        if constraints.seeks_theta:
            return self._axis.theta_at(position)
        return constraints.held_theta(position.shape)

    def curves_at(self, batch: Batch, constraints: Constraints, point: np.ndarray) -> FittedCurves:
        """Return the curves that the columns of `point` stand for, with NaN as their deviance."""
        theta = self._theta(constraints, point[POSITION])
        centre, spread = _shape_moments(batch, theta)
        return self._curves(batch, constraints, point, theta, centre, spread)

    def _curves(
        self,
        batch: Batch,
        constraints: Constraints,
        point: np.ndarray,
        theta: np.ndarray,
        centre: np.ndarray,
        spread: np.ndarray,
    ) -> FittedCurves:
        """Return the curves that `point` stands for, given theta and its shape's centre and spread.

        A `Curve` is rate - slope * shape, so the level and the fall are converted to those two.
        """
        level = point[LEVEL]
        fall = point[FALL]
        conditions = _conditions(batch, constraints, point, theta, centre)
        if constraints.slope is not None:
            # A slope is only ever held at 0, which makes the curve flat.
            fall = 0 * fall  # zeros of the same shape
        elif len(conditions) == 2:
            # These are always r1 and K, in that order, and only one curve passes through both.
            level, required_slope = line_through(conditions[0], conditions[1])
            fall = required_slope * spread
        elif len(conditions) == 1:
            level, fall = _from_place_on_line(conditions[0], spread, place=point[FALL])
        # With no condition, the point's own level and fall stand.
        slope = fall / spread
        rate = level + slope * centre

        env_variance = constraints.env_variance
        if env_variance is None:  # it is not held
            env_variance = point[VARIANCE]
        effects = point[self._effect_rows]
        # These are the rows of the table. The deviance comes last, and is not yet known.
        rows = np.broadcast_arrays(theta, batch.pivot, rate, slope, env_variance, *effects, np.nan)
        return FittedCurves(np.array(rows))

    def starting_point(
        self, batch: Batch, constraints: Constraints, starts: np.ndarray
    ) -> np.ndarray:
        """Return a point with half the regulation that the counts show when taken as exact.

        `starts` has a column for each series. Its rows are the share of the way along theta's axis,
        and the share of the changes' variance that is taken as environmental.
        """
        share_of_axis, share_of_variance = starts
        point = np.zeros((self._row_count(constraints), batch.series_count))
        # `ends` are the positions of theta's two bounds, so their `ptp` is the length of the axis.
        point[POSITION] = self._axis.ends[0] + share_of_axis * np.ptp(self._axis.ends)
        theta = self._theta(constraints, point[POSITION])
        centre, spread = _shape_moments(batch, theta)
        standard_shape = (box_cox(theta, batch.offset) - centre) / spread
        yearly_change = batch.change / self._schedule.spans[:, None]  # a gap spans several years
        variance = yearly_change.var(axis=0)

        # The level is the mean growth, with the harvests of uncounted years put back.
        # `between` has a row for each such harvest, as a share of the population.
        year_count = len(self._drivers)  # it has a row a year even without covariates
        point[LEVEL] = yearly_change.mean(axis=0) + batch.between.sum(axis=0) / year_count
        # The shape is standardised, so its regression coefficient is a mean of products. The start
        # has some regulation even if the counts show none. The covariates' effects start at 0.
        least_squares_fall = -(standard_shape * yearly_change).mean(axis=0)
        least_fall = 0.1 * np.sqrt(variance)
        point[FALL] = np.maximum(least_squares_fall, least_fall) / 2
        point[VARIANCE] = share_of_variance * variance + LEAST_VARIANCE
        if constraints.seeks_r1:
            point[R1] = batch.r1[0]  # each series' outside estimate

        conditions = _conditions(batch, constraints, point, theta, centre)
        if len(conditions) == 1:
            # Under one condition the row FALL means a place on its line. Start at the nearest one.
            point[FALL] = _to_place_on_line(conditions[0], spread, point[LEVEL], point[FALL])
        limits = self.limits(constraints)
        return np.clip(point, limits.lowest, limits.highest)

    # Fisher scoring

    def _best_of_starts(
        self,
        batch: Batch,
        constraints: Constraints,
        starts: np.ndarray,
        stopping: StoppingRule,
        low_enough: np.ndarray | float = -np.inf,
    ) -> FittedCurves:
        """Fit each series from every column of `starts`, and return the best fit of each series.

        The search of a series ends early once its deviance is below its entry of `low_enough`.
        """
        # `starts` is laid out as for `starting_point`. If theta is held, starts that differ only in
        # theta would be the same, so only those at the first place on its axis are kept.
        if not constraints.seeks_theta:
            share_of_axis = starts[0]
            starts = starts[:, share_of_axis == share_of_axis[0]]
        starts_per_series = starts.shape[1]
        low_enough_by_series = np.broadcast_to(low_enough, batch.series_count)
        # The series are fitted in parts, each small enough for the processor's cache.
        bytes_per_series = batch.change[:, 0].nbytes * starts_per_series
        part_size = max(_PART_BYTES // bytes_per_series, FEWEST_IN_A_PART)

        tables = []
        with np.errstate(all="ignore"):  # a trial that overflows gets an infinite deviance
            for first in range(0, batch.series_count, part_size):
                # Each series of the part fills neighbouring columns, one for each start.
                series = np.arange(first, min(first + part_size, batch.series_count))
                series_of_column = np.repeat(series, starts_per_series)
                part = batch.take(series_of_column)
                part_constraints = constraints.take(series_of_column)
                point = self.starting_point(part, part_constraints, np.tile(starts, len(series)))
                table = self.fisher_scoring(
                    part,
                    part_constraints,
                    point,
                    stopping,
                    starts_per_series=starts_per_series,
                    low_enough=low_enough_by_series[series_of_column],
                )
                # With a row for each series and a column for each start, find the least deviance.
                best_start = table[DEVIANCE].reshape(-1, starts_per_series).argmin(axis=1)
                first_column = starts_per_series * np.arange(len(series))
                tables.append(table[:, first_column + best_start])
        return FittedCurves(np.hstack(tables))

    def fisher_scoring(
        self,
        batch: Batch,
        constraints: Constraints,
        point: np.ndarray,
        stopping: StoppingRule,
        *,
        starts_per_series: int = 1,
        low_enough: np.ndarray | float = -np.inf,
    ) -> np.ndarray:
        """Move `point` in place until little is left to gain, and return the table of its fits.

        Each group of `starts_per_series` neighbouring columns holds rival starts for one series.
        After the first step, a start that cannot catch up with the best of its group is given up.
        The whole group stops once its best deviance is below `low_enough`.
        """

        def assess(columns: np.ndarray, trial: np.ndarray) -> Assessment:
            """Evaluate the series in these `columns` of the batch, at the points `trial`."""
            return self._scoring_step(batch.take(columns), constraints.take(columns), trial)

        limits = self.limits(constraints)
        # The search holds each column's `table`, its `deviance`, and the `gain` of its next step.
        # Its `step` tries that step in the `wanted` columns, and keeps it only where the deviance
        # falls. It returns False if no column was wanted.
        search = BatchedNewton(assess, point, limits.lowest, limits.highest)
        for steps_done in range(stopping.max_steps):
            best_by_series = search.deviance.reshape(-1, starts_per_series).min(axis=1)
            best_deviance = np.repeat(best_by_series, starts_per_series)
            is_worth_a_step = search.gain > stopping.tolerance
            is_still_too_high = best_deviance >= low_enough
            wanted = is_worth_a_step & is_still_too_high
            if steps_done > 0:
                within_reach = search.deviance - _CATCH_UP_GAINS * search.gain
                wanted &= within_reach <= best_deviance
            if not search.step(wanted):
                break
        return search.table

    def _scoring_step(
        self, batch: Batch, constraints: Constraints, point: np.ndarray
    ) -> Assessment:
        """Return the fit at `point`, the next step of Fisher scoring, and the gain it predicts.

        With g for the deviance's gradient in the free rows and H for its expected Hessian, the
        information, the step is -inv(H) g and gains about g' inv(H) g / 2. `point` and the step are
        (rows, series), g is (free rows, series), and H is (free rows, free rows, series).
        """
        rows = self.free_rows(constraints)
        units = self._units(batch, constraints, point, rows)
        difference = _DIFFERENCE[batch.change.itemsize]  # larger in single precision

        # 1. Filter at the point, and at the point with each free row moved a little in turn.
        stencil = self._stencil_curves(batch, constraints, point, rows, difference * units)
        innovations, variances = self._innovations(batch, constraints, stencil)
        # The middle axis runs over the stencil, whose entry 0 is the point itself.
        table = stencil.table[:, 0].copy()
        table[DEVIANCE] = _deviance(innovations[:, 0], variances[:, 0])

        # 2. Find g and H by forward differences, with each row measured in its units.
        gradient, information = _gradient_and_information(innovations, variances, difference)

        # 3. Leave out the rows that are at a limit and would go beyond it. The position's unit may
        # be negative, so multiplying by the units gives the downhill direction of the point itself.
        limits = self.limits(constraints)
        downhill = -gradient * units
        is_pressed_down = (point <= limits.lowest)[rows] & (downhill < 0)
        is_pressed_up = (point >= limits.highest)[rows] & (downhill > 0)
        can_move = ~(is_pressed_down | is_pressed_up)
        # With 0 in g and in its row and column of H, a row's step is 0 once H has its ridge.
        gradient[~can_move] = 0.0
        information *= can_move & can_move[:, None]

        # 4. Add Levenberg and Marquardt's ridge to H, which keeps it positive definite. A flat
        # profile must not fling theta across its range, so the position, which is the first free
        # row, gets more. Its step is about unit * g / H, so adding unit * |g| to H keeps that step
        # below about 1.
        diagonal = np.diag_indices(len(rows))
        information[diagonal] += _RELATIVE_RIDGE * information[diagonal] + _ABSOLUTE_RIDGE
        if constraints.seeks_theta:
            information[0, 0] += _POSITION_UNIT * np.abs(gradient[0]) + _LEAST_POSITION_RIDGE

        # 5. Solve H step = -g, and go back from the rows' units to those of the point.
        # With H = L L', solve by L and then by L'. Only the lower triangle of H is read.
        cholesky = batch_algebra.cholesky(information)
        half_solved = batch_algebra.solve_lower(cholesky, gradient)
        step_in_units = -batch_algebra.solve_upper(cholesky, half_solved)
        steps = np.zeros(point.shape)
        steps[rows] = step_in_units * units
        # A series whose step is NaN gets a gain of 0, which ends its search.
        gain = np.nan_to_num(-(gradient * step_in_units).sum(axis=0) / 2)
        return Assessment(table, steps, gain)

    def _units(
        self, batch: Batch, constraints: Constraints, point: np.ndarray, rows: list[int]
    ) -> np.ndarray:
        """Return a unit for each of the free `rows` and each series, to keep H well scaled.

        Most rows are growth rates, whose unit is the standard deviation of the changes in ln N.
        """
        change_sd = np.sqrt(batch.change.var(axis=0) + LEAST_VARIANCE)
        units = np.array([change_sd] * len(rows))
        if constraints.env_variance is None:
            units[rows.index(VARIANCE)] = change_sd**2
        if constraints.seeks_theta:
            # This unit points to the middle, so that a forward difference stays within the bounds.
            is_above_middle = point[POSITION] > self._axis.middle
            units[rows.index(POSITION)] = np.where(is_above_middle, -_POSITION_UNIT, _POSITION_UNIT)
        return units

    def _stencil_curves(
        self,
        batch: Batch,
        constraints: Constraints,
        point: np.ndarray,
        rows: list[int],
        moves: np.ndarray,
    ) -> FittedCurves:
        """Return the curves for forward differences, with fields of shape (1 + free rows, series).

        Curve 0 is that of `point`. Curve 1 + k is that of the point with its row ``rows[k]`` moved
        by ``moves[k]``.
        """
        curve_count = 1 + len(rows)
        stencil = np.repeat(point[:, None], curve_count, axis=1)  # (rows, curves, series)
        stencil[rows, np.arange(1, curve_count)] += moves  # pairs rows[k] with curve 1 + k
        theta = self._theta(constraints, stencil[POSITION])

        # The shape's centre and spread are costly, and depend on theta alone. A sought theta is the
        # first free row, so only curve 1 can have moved it, and the others share those of curve 0.
        # `moments_of_curve` says which of the distinct thetas each curve has: 0, 1, 0, 0, ...
        moments_of_curve = np.zeros(curve_count, int)
        distinct_thetas = theta[:1]
        if constraints.seeks_theta:
            moments_of_curve[1] = 1
            distinct_thetas = theta[:2]
        centre, spread = _shape_moments(batch, distinct_thetas)
        return self._curves(
            batch, constraints, stencil, theta, centre[moments_of_curve], spread[moments_of_curve]
        )


def _deviance(innovations: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the sum over the transitions of ln F + e^2 / F, or infinity if it is undefined."""
    deviance = (np.log(variances) + innovations**2 / variances).sum(axis=0)
    return np.where(np.isnan(deviance), np.inf, deviance)


def _gradient_and_information(
    innovations: np.ndarray, variances: np.ndarray, difference: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the deviance's gradient g, and the lower triangle of its expected Hessian H.

    The deviance is the sum over the transitions of ln F + e^2 / F, for `innovations` e with
    `variances` F. With d for the derivatives in the free rows,

        g = sum of 2 e de / F + (1 - e^2 / F) dF / F,
        H = sum of 2 de de' / F + dF dF' / F^2.

    Both arrays are (transitions, 1 + free rows, series), and are overwritten. Along the middle
    axis, entry 0 is at the point, and entry 1 + k has free row k moved by `difference`.
    """
    weights = 1 / variances[:, 0]
    scale = np.sqrt(2 * weights)
    scaled_innovations = innovations[:, 0] * scale  # sqrt(2 / F) e

    # sqrt(2 / F) de, times the difference.
    mean_terms = innovations[:, 1:]
    mean_terms -= innovations[:, :1]
    mean_terms *= scale[:, None]

    # dF / F, times the difference.
    variance_terms = variances[:, 1:]
    variance_terms -= variances[:, :1]
    variance_terms *= weights[:, None]

    # The axes are transitions (n), free rows (k and l) and series (r). The two lines are the two
    # terms of g, in which half the squared scaled innovation is e^2 / F.
    gradient = np.einsum("nkr,nr->kr", mean_terms, scaled_innovations)
    gradient += np.einsum("nkr,nr->kr", variance_terms, 1 - scaled_innovations**2 / 2)

    row_count, series_count = gradient.shape
    information = np.zeros((row_count, row_count, series_count))
    # Fill row k of H as far as the diagonal. The two kinds of term give the two terms of H.
    for k in range(row_count):
        up_to_k = slice(k + 1)
        for terms in (mean_terms, variance_terms):
            information[k, up_to_k] += np.einsum("nr,nlr->lr", terms[:, k], terms[:, up_to_k])
    # Dividing turns the differences into derivatives. g is made double precision, as H already is.
    return gradient.astype(float) / difference, information / difference**2


def _conditions(
    batch: Batch, constraints: Constraints, point: np.ndarray, theta: np.ndarray, centre: np.ndarray
) -> list[LinearCondition]:
    """Return the conditions on the level and the slope. A sought r1 is held at the point's."""
    if constraints.seeks_r1:
        constraints = constraints._replace(r1=point[R1])
    return linear_conditions(constraints, theta, centre, batch.pivot)


def _from_place_on_line(
    condition: LinearCondition, spread: np.ndarray, place: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the level and the fall at a `place` along the line that meets the condition.

    The line lies in the plane of (level, fall). Places are distances along it from its point
    nearest to the origin.
    """
    on_fall = condition.on_slope / spread
    length = np.hypot(condition.on_level, on_fall)
    # The line has this unit normal, and lies at this distance from the origin.
    normal_level = condition.on_level / length
    normal_fall = on_fall / length
    distance = condition.value / length
    level = distance * normal_level - place * normal_fall
    fall = distance * normal_fall + place * normal_level
    # Growth may not rise with size. There the curve is flat, and the condition sets its level.
    flat_level = condition.value / condition.on_level
    return np.where(fall < 0, flat_level, level), np.maximum(fall, 0.0)


def _to_place_on_line(
    condition: LinearCondition, spread: np.ndarray, level: np.ndarray, fall: np.ndarray
) -> np.ndarray:
    """Return the place along the condition's line that is nearest to this level and fall."""
    on_fall = condition.on_slope / spread
    return (fall * condition.on_level - level * on_fall) / np.hypot(condition.on_level, on_fall)


def _shape_moments(batch: Batch, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shape's mean and standard deviation over the counts, for each `theta`."""
    shapes = box_cox(theta[..., None, :].astype(batch.offset.dtype), batch.offset)
    centre = shapes.mean(axis=-2)
    shapes -= centre[..., None, :]
    squares = np.einsum("...nr,...nr->...r", shapes, shapes)
    spread = np.sqrt(squares.astype(float) / len(batch.offset)) + 1e-100  # never 0, as a divisor
    return centre.astype(float), spread
