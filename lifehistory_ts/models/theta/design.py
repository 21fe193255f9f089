"""`ThetaDesign` holds one census as arrays, and fits and simulates the theta-logistic model for it.

The model explains transitions, which lead from one count to the next. A transition spans one year,
or more if it bridges a gap. Sizes are logarithms, x = ln N. A fit is a `FittedCurves`, and
`Constraints` say which of its quantities are held at given values. The raw fit is the one of
maximum likelihood, before any bias correction.

`Transitions.sizes` holds four ln N for each transition, in the order of time: the OPENING count,
the size BEFORE growth (after any harvest that follows that count), the size AFTER growth, and the
CLOSING count (after any harvest that precedes it). A `Batch` holds the transitions of many series,
one a column, with each starting size as an `offset` from the series' `pivot`, which is its largest.
A `FilterState` is the variance of the true ln N, and the `excess` of its mean over the ln count.

A fit's `curve` is the growth rate as a function of x. It is flat if its `slope` is 0, and otherwise
falls in a form that theta sets. r1 is its value at N = 1, and K the size at which it is 0. A field
of `Constraints` is None unless that quantity is held.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lifehistory_ts.census.error import log_error_variance
from lifehistory_ts.census.regressors import Covariates
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.theta import ThetaLogisticGenerator, kernel
from lifehistory_ts.inference.memory import ForecastMemory
from lifehistory_ts.models.base.family import Past
from lifehistory_ts.models.theta.batch import Batch, Constraints, FittedCurves
from lifehistory_ts.models.theta.census_error import FilterEstimator
from lifehistory_ts.models.theta.kalman import FilterState, run_filter
from lifehistory_ts.models.theta.search import ExactEstimator, ThetaAxis
from lifehistory_ts.models.theta.simulation import CensusSimulator
from lifehistory_ts.models.theta.transitions import (
    AFTER,
    BEFORE,
    CLOSING,
    Transitions,
    harvest_years,
    linked_rows,
)

# An uncounted year's size is interpolated, which can leave too little for a large cull. So the cull
# is taken to leave at least this many times its own number.
_LEAST_LEFT = 0.25


class SimulatedSeries(NamedTuple):
    """Replicates of the census, ready to be fitted."""

    batch: Batch
    died: float  # the share of runs that died out, and were replaced
    revived: int  # runs that died and are used all the same, for want of survivors


class PresentSize(NamedTuple):
    """What a forecast starts from. Each field is a number, or has an entry for each curve."""

    mean: np.ndarray | float  # of the true ln N in the last counted year
    variance: np.ndarray | float
    largest: np.ndarray | float  # the largest true ln N that a fitted year grew from


class _FilterProgress(NamedTuple):
    """The point at which `ThetaDesign.present` stopped."""

    fits: FittedCurves  # held so that no other object can take their id, which is the memory's key
    largest: np.ndarray  # the largest true ln N that the population grew from
    last_row: int  # the row of the last count that was filtered
    state: FilterState | None  # at that count; None before any filtering


class ThetaDesign:
    """One census, with the options of its model.

    `logs`, `covariates`, `harvest` and `cv` have a row for every year, and `cv` is the coefficient
    of variation of each count's error. The counts in `rows` are those that the model explains.
    `bounds` are those of theta, and `outside_r1` is the r1 that the user gave, if any. r1 is the
    growth rate at N = 1. `logs` holds the ln counts, with NaN in uncounted years.
    """

    def __init__(
        self,
        logs: np.ndarray,
        covariates: Covariates,
        rows: np.ndarray,
        *,
        dem_variance: float,
        bounds: tuple[float, float],
        constraints: Constraints,
        harvest: np.ndarray,
        cv: np.ndarray,
        after_harvest: bool = False,
        bridge: bool = False,
        outside_r1: float = np.nan,
    ) -> None:
        self.covariates = covariates
        self.dem_variance = dem_variance
        self.bounds = bounds
        self.constraints = constraints
        self.after_harvest = after_harvest  # whether each count follows its year's harvest
        self.bridge = bridge  # whether transitions may span uncounted years
        self.outside_r1 = outside_r1
        self.last = float(logs[-1])  # the last ln count

        # These have an entry for each transition.
        transitions = Transitions(logs, harvest, cv, rows, after_harvest=after_harvest)
        self.transitions = transitions
        self.before = transitions.sizes[BEFORE]  # the ln N that grows, after any harvest
        self.change = transitions.sizes[AFTER] - self.before
        self.spans = transitions.schedule.spans  # in years

        # These have a row for each year of growth within the transitions. `steps` are the rows of
        # those years. The harvest that goes with a year's growth is that year's if counts follow
        # the harvest, and otherwise that of the year before.
        self.drivers = covariates.drivers[transitions.steps]  # the standardised covariates
        harvest_rows = harvest_years(transitions.steps, after_harvest=after_harvest)
        self.removed = harvest[harvest_rows]  # negative for a release
        self.left = _left_by_harvest(logs, harvest_rows, self.removed, after_harvest=after_harvest)
        # Each harvest as a share of the population before it, which is taken as at least 1 animal.
        self.shares = self.removed / np.maximum(self.left + self.removed, 1.0)

        self.cv = transitions.cv  # of each count that is used
        self.has_error = bool(cv.any())
        self.has_gaps = bool((self.spans > 1).any())
        self.is_harvested = bool(self.removed.any())

        # This is the scale on which theta is sought. It depends on the largest ln N.
        self.theta_axis = ThetaAxis(bounds, largest=self.before.max())
        # `filter` is the estimator if the likelihood needs the Kalman filter, and otherwise None.
        # Census error and gaps hide true sizes. An outside r1 with a standard error (`r1_se`) is a
        # further observation, which only that estimator can take.
        self.filter: FilterEstimator | None = None
        self.estimator: FilterEstimator | ExactEstimator
        if self.has_error or self.has_gaps or constraints.r1_se is not None:
            self.filter = FilterEstimator(
                self.drivers,
                dem_variance,
                self.theta_axis,
                transitions.schedule,
                all_counts_have_error=bool(cv[rows].all()),
            )
            self.estimator = self.filter
        else:
            self.estimator = ExactEstimator(self.drivers, dem_variance, self.theta_axis)
        self.series = self._batch(np.array([outside_r1]))  # the data, as a batch of one series

    def _batch(self, outside_r1: np.ndarray, simulated: np.ndarray | None = None) -> Batch:
        """Return the data, or else the `simulated` series, each with its outside r1."""
        batch = self.transitions.batch(
            self.dem_variance, filtered=self.filter is not None, simulated=simulated
        )
        return batch._replace(r1=outside_r1[None])

    @property
    def typical_dem_noise(self) -> float:
        """What demographic variance adds to `env_variance` in a typical year."""
        return float(self.dem_variance * np.exp(-np.median(self.before)))

    @property
    def known_noise(self) -> float:
        """The typical demographic noise plus the variance of a typical census error."""
        return self.typical_dem_noise + float(log_error_variance(self.cv).mean())

    # Fits to the data

    def profile(self, constraints: Constraints) -> FittedCurves:
        """Return the data's best fit for each entry of the arrays in `constraints`."""
        return self.estimator.fit_data(self.series, constraints)

    def rough_profile(self, constraints: Constraints, count: int) -> FittedCurves:
        """Return `profile` for arrays of `count` entries, by the quick search of a replicate."""
        (fits,) = self.estimator.fit_replicates(self.series.copies(count), constraints)
        return fits

    def fit(self, constraints: Constraints) -> FittedCurves:
        """Return the data's best fit as a single curve, whose fields are plain numbers."""
        return self.profile(constraints).first()

    @cached_property
    def raw(self) -> FittedCurves:
        """The fit of maximum likelihood, under the model's own constraints."""
        return self.fit(self.constraints)

    @cached_property
    def unit_root_fit(self) -> FittedCurves:
        """The best fit without regulation, which is a random walk with drift."""
        return self.fit(Constraints(slope=0.0))

    @property
    def converged(self) -> bool:
        return self.estimator.has_settled(self.series, self.constraints, self.raw)

    # What follows from a fit

    def loglike(self, fits: FittedCurves) -> np.ndarray:
        """Return the log-likelihood that goes with the deviance of each of `fits`."""
        return -(fits.deviance + len(self.change) * np.log(2 * np.pi)) / 2

    def to_params(self, fits: FittedCurves) -> np.ndarray:
        """Return theta, r1, K, the covariates' effects and env_variance, along the last axis.

        The effects are in the covariates' own units. A parameter that a curve lacks is NaN.
        """
        curve = fits.curve
        with np.errstate(all="ignore"):
            theta = curve.theta
            if self.constraints.theta is None:  # a flat curve is the same for every theta
                theta = np.where(curve.slope > 0, theta, np.nan)
            if self.constraints.r1 is None:
                r1 = curve.r1
            else:  # exactly the given value, for each curve that is defined
                r1 = self.constraints.r1 + 0 * curve.rate
            K = np.exp(curve.log_K)
            effects = (fits.effects.T / self.covariates.units).T
            return np.array([theta, r1, K, *effects, curve.env_variance]).T

    def generator(self, params: np.ndarray) -> ThetaLogisticGenerator:
        """Return the process with these parameters, which are in the order of `to_params`."""
        if np.isnan(params).any():
            raise ValueError(
                "This fit has no finite K, so it has no generator and no quasi-stationary "
                "distribution. get_forecast() and extinction_risk() still work."
            )
        theta, r1, K = params[:3]
        return ThetaLogisticGenerator(
            theta=theta, r1=r1, K=K, env_variance=params[-1], dem_variance=self.dem_variance
        )

    def one_step(self, fit: FittedCurves) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance of each observed change, given the counts before it."""
        if not self.filter:
            forcing = self.drivers @ fit.effects
            return kernel.moments(fit.curve, self.dem_variance, self.before, forcing)
        filtered = self.filter.filtered(self.series, fit.as_column())
        # The filter works on batches, and the data are the only column of this one.
        return self.change - filtered.innovations[:, 0], filtered.variances[:, 0]

    def simulate(self, fit: FittedCurves, reps: int, seed: int) -> SimulatedSeries:
        """Simulate `reps` series from a single fit. Like the data, they stay alive.

        An outside estimate of r1 that has a standard error is drawn afresh for each series.
        """
        simulator = CensusSimulator(
            transitions=self.transitions,
            drivers=self.drivers,
            harvest_shares=self.shares,
            dem_variance=self.dem_variance,
            has_error=self.has_error,
        )
        # This replaces runs that die out, and always has `reps` columns of `runs`. See
        # `SimulatedSeries` for its other two fields.
        survivors = simulator.surviving_runs(fit, reps, seed)
        if self.constraints.r1_se is None:
            outside_r1 = np.full(reps, self.outside_r1)  # exact, or NaN if none was given
        else:
            # It is drawn around the fit's r1, which is the truth here. `stream` derives a separate
            # generator from the seed for each name, so these draws do not disturb the runs.
            normal = stream(seed, "r1").standard_normal(reps)
            outside_r1 = fit.curve.r1 + self.constraints.r1_se * normal
        batch = self._batch(outside_r1, survivors.runs)
        return SimulatedSeries(batch, survivors.died, survivors.revived)

    # The start of a forecast

    def present(self, fits: FittedCurves, past: Past, memory: ForecastMemory) -> PresentSize:
        """Return what each of `fits` says of the true ln N at the last count of `past`.

        `past` holds the counts that a forecast starts from, which need not be the fitted ones.
        Under census error the true size comes from the Kalman filter. That goes on from where
        `memory` says an earlier call stopped, which keeps a run of predictions linear in time.
        """
        logs = np.log(past.census.counts[:, 0])
        if not (self.filter and self.has_error):
            return PresentSize(logs[-1], 0.0, self.before.max())

        progress = memory.filter_progress(id(fits), _FilterProgress)
        if progress is None:
            # The filter measures its largest size from the pivot, the largest of `before`.
            largest = self.before.max() + self.filter.filtered(self.series, fits).largest
            progress = _FilterProgress(fits, largest, last_row=0, state=None)
        state = self._filter_to_last_count(progress, past, logs)
        memory.keep_filter_progress(
            id(fits), progress._replace(last_row=len(logs) - 1, state=state)
        )
        return PresentSize(logs[-1] + state.excess, state.variance, progress.largest)

    def _filter_to_last_count(
        self, progress: _FilterProgress, past: Past, logs: np.ndarray
    ) -> FilterState:
        """Return the filter's state at the last of `logs`, which are the ln counts of `past`."""
        fits = progress.fits
        counted = past.census.counted
        # These have a row for every year. An option that the model lacks is 0 throughout.
        cv = past.by_year("obs_cv")
        harvest = past.by_year("harvest")
        drivers = self.covariates.standard(past.census.covariates)

        # 1. Find the count that opens the last unbroken run of years. The filter starts afresh with
        # each run, so the earlier ones do not matter. A missing harvest or covariate breaks a run.
        # If counts precede the harvest, a year's count is explained by last year's harvest.
        harvest_of_growth = harvest if self.after_harvest else np.roll(harvest, 1)
        # The value that `roll` wraps into the first year has no effect, as nothing grows into it.
        unknown = np.isnan(harvest_of_growth + drivers.sum(axis=1))  # a NaN in any of them
        # A linked count can be explained from the count before it. Any other count opens a run.
        linked = linked_rows(counted, unknown, bridge=self.bridge)
        opening_row = np.setdiff1d(np.flatnonzero(counted), linked)[-1]

        # 2. Go on from where the filter stopped if that is within the run, or else from its start.
        # The row must also lie within `logs`, which may be shorter than in the earlier call.
        if progress.state is not None and opening_row <= progress.last_row < len(logs):
            state = progress.state
            rows = linked[linked > progress.last_row]
        else:
            error_variance = log_error_variance(cv[opening_row])
            # The error has a mean of 1 as a factor, so a ln count is low by half its variance.
            state = FilterState(excess=error_variance / 2, variance=error_variance)
            rows = linked[linked > opening_row]
        if not len(rows):  # the state is already that of the last count
            return state

        # 3. Filter the remaining transitions, with sizes measured from the fitted curves' pivot.
        transitions = Transitions(logs, harvest, cv, rows, after_harvest=self.after_harvest)
        batch = transitions.batch(self.dem_variance, filtered=True)
        batch = batch._replace(offset=batch.offset + batch.pivot - self.series.pivot)
        # The first of them would normally restart the filter, but here it must go on from `state`.
        schedule = transitions.schedule._replace(restarts=np.zeros(len(rows), bool))
        # This is the covariates' effect in each year of growth, for each of the fits.
        forcing = np.tensordot(drivers[transitions.steps], fits.effects, axes=1)
        with np.errstate(all="ignore"):
            state = run_filter(batch, schedule, fits.curve, forcing, state).last

        # 4. The filter ends before any harvest that precedes the last count. That harvest is exact,
        # so the error is the same number of animals in a smaller population. In ln N it grows by
        # the size before the harvest over the size after it, which is 1 without a harvest.
        leverage = np.exp(transitions.sizes[AFTER, -1] - transitions.sizes[CLOSING, -1])
        return FilterState(state.excess * leverage, state.variance * leverage**2)


def _left_by_harvest(
    logs: np.ndarray, harvest_rows: np.ndarray, removed: np.ndarray, *, after_harvest: bool
) -> np.ndarray:
    """Return the number of animals that each harvest left, interpolated in uncounted years."""
    count_rows = np.flatnonzero(~np.isnan(logs))
    at_count = np.exp(np.interp(harvest_rows, count_rows, logs[count_rows]))
    left = at_count if after_harvest else at_count - removed
    is_uncounted = np.isnan(logs[harvest_rows])
    return np.maximum(left, np.where(is_uncounted, _LEAST_LEFT * removed, 0.0))
