"""One census laid out for the theta-logistic model, and its simulated replicates."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from lifehistory_ts.census.error import log_error, log_error_variance
from lifehistory_ts.census.regressors import Covariates
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.theta import ThetaLogisticGenerator
from lifehistory_ts.generators.theta import kernel as theta_kernel
from lifehistory_ts.inference.memory import ForecastMemory
from lifehistory_ts.models.base.family import Past
from lifehistory_ts.models.theta.census_error import NoisyEstimator, run_filter
from lifehistory_ts.models.theta.least_squares import Batch, Constraints
from lifehistory_ts.models.theta.search import Estimator, Fits
from lifehistory_ts.models.theta.transitions import Transitions, linked_rows

_ATTEMPTS = 10
_SPARE = 20
_AT_ONCE, _MOST_KEPT = 250_000, 500_000  # years times runs
_LEAST_LEFT = 0.25  # times the cull
_CERTAIN = 8.0  # standard deviations


class SimulatedSeries(NamedTuple):
    batch: Batch
    died: float  # the share of runs that died out, and were replaced
    revived: int  # runs that died and are used all the same, for want of survivors


def _draws(seed: int, shape: tuple[int, int]) -> Iterator[np.ndarray]:
    rng = stream(seed, "process")
    return (rng.standard_normal(shape) for _ in range(_ATTEMPTS))


@lru_cache(maxsize=1)
def _kept_draws(seed: int, shape: tuple[int, int]) -> tuple[np.ndarray, ...]:
    """Every null value of a fit needs the same."""
    return tuple(_draws(seed, shape))


class _FilterProgress(NamedTuple):
    """The point at which `ThetaDesign.present` stopped."""

    fits: Fits  # held so that no other object can take their id, which is the memory's key
    largest: np.ndarray  # the largest true ln N that the population grew from
    done: int  # the row of the last count that was filtered
    state: tuple[Any, Any] | None  # the true ln N less that count's, and its variance


class ThetaDesign:
    """`logs`, `covariates`, `harvest` and `cv` have a row for every year; `rows` are explained.

    `before` is the ln N that each transition grows from, which is what the harvest left. `drivers`,
    `removed`, `shares` and `left` have a row for each year within the transitions.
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
        self.dem_variance, self.bounds, self.constraints = dem_variance, bounds, constraints
        self.after_harvest, self.bridge, self.outside_r1 = after_harvest, bridge, outside_r1
        self.transitions = transitions = Transitions(logs, harvest, cv, rows, after_harvest)
        self.before, self.last = transitions.sizes[1], float(logs[-1])
        self.change, self.spans = transitions.sizes[2] - self.before, transitions.layout.spans
        self.covariates, self.drivers = covariates, covariates.drivers[transitions.steps]
        self.cv, self.has_error = transitions.cv, bool(cv.any())
        self.has_gaps = bool((self.spans > 1).any())

        seasons, counted = transitions.steps - (not after_harvest), np.flatnonzero(~np.isnan(logs))
        self.removed, sizes = harvest[seasons], np.exp(np.interp(seasons, counted, logs[counted]))
        self.left = sizes - self.removed * (not after_harvest)
        # An uncounted year's size is interpolated, which can leave too little for a large cull.
        least = np.where(np.isnan(logs[seasons]), _LEAST_LEFT * self.removed, 0.0)
        self.left = np.maximum(self.left, least)
        self.shares = self.removed / np.maximum(self.left + self.removed, 1.0)
        self.is_harvested = bool(self.removed.any())

        setting = self.drivers, dem_variance, bounds, self.before.max()
        self.filter: NoisyEstimator | None = None
        if self.has_error or self.has_gaps or constraints.r1_se is not None:
            self.filter = NoisyEstimator(*setting, transitions.layout, bool(cv[rows].all()))
        self.estimator = self.filter or Estimator(*setting)
        self.series = self._batch(np.array([outside_r1]))

    def _batch(self, r1: np.ndarray, runs: np.ndarray | None = None) -> Batch:
        batch = self.transitions.batch(self.dem_variance, self.filter is not None, runs)
        return batch._replace(r1=r1[None])

    def loglike(self, fits: Fits) -> Any:
        return -(fits.deviance + len(self.change) * np.log(2 * np.pi)) / 2

    def generator(self, params: np.ndarray) -> ThetaLogisticGenerator:
        if np.isnan(params).any():
            raise ValueError(
                "This fit has no finite K, so it has no generator and no quasi-stationary "
                "distribution. get_forecast() and extinction_risk() still work."
            )
        theta, r1, K = params[:3]
        return ThetaLogisticGenerator(
            theta=theta, r1=r1, K=K, env_variance=params[-1], dem_variance=self.dem_variance
        )

    def profile(self, constraints: Constraints) -> Fits:
        """The data's best fit for each entry of the arrays in `constraints`."""
        return self.estimator.fit_data(self.series, constraints)

    def rough_profile(self, constraints: Constraints, count: int) -> Fits:
        """`profile` for arrays of `count` entries, with only the care that a replicate gets."""
        return self.estimator.fit_replicates(self.series.take(np.zeros(count, int)), constraints)[0]

    def fit(self, constraints: Constraints) -> Fits:
        """The data's best fit, as plain numbers."""
        return Fits(self.profile(constraints).table[:, 0])

    @cached_property
    def raw(self) -> Fits:
        return self.fit(self.constraints)

    @cached_property
    def unit_root_fit(self) -> Fits:
        """The best fit without regulation: a random walk with drift."""
        return self.fit(Constraints(slope=0.0))

    @property
    def converged(self) -> bool:
        return self.estimator.has_settled(self.series, self.constraints, self.raw)

    @property
    def typical_dem_noise(self) -> float:
        """What demographic variance adds to `env_variance` in a typical year."""
        return float(self.dem_variance * np.exp(-np.median(self.before)))

    @property
    def known_noise(self) -> float:
        """That, and the variance of a typical census error."""
        return self.typical_dem_noise + float(log_error_variance(self.cv).mean())

    def one_step(self, fit: Fits) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each observed change, given the counts before it."""
        if not self.filter:
            forcing = self.drivers @ fit.effects
            return theta_kernel.moments(fit.curve, self.dem_variance, self.before, forcing)
        filtered = self.filter.filtered(self.series, Fits(fit.table[:, None]))
        return self.change - filtered.innovations[:, 0], filtered.variances[:, 0]

    def present(self, fits: Fits, past: Past, memory: ForecastMemory) -> tuple[Any, Any, Any]:
        """By each of `fits`: the last true ln N, its variance, and the largest that grew.

        The filter goes on from where `memory` left it, which keeps a run of predictions linear in
        their number.
        """
        logs = np.log(past.census.counts[:, 0])
        if not (self.filter and self.has_error):
            return logs[-1], 0.0, self.before.max()
        progress = memory.filter_progress(id(fits), _FilterProgress)
        if progress is None:
            largest = self.before.max() + self.filter.filtered(self.series, fits).largest
            progress = _FilterProgress(fits, largest, done=0, state=None)
        _, largest, done, state = progress
        cv, harvest = past.by_year("obs_cv"), past.by_year("harvest")
        drivers = self.covariates.standard(past.census.covariates)
        unknown = np.isnan(np.roll(harvest, int(not self.after_harvest)) + drivers.sum(axis=1))
        linked = linked_rows(past.census.counted, unknown, self.bridge)
        # The filter starts afresh with each unbroken run of years, so only the last one matters.
        opening = np.setdiff1d(np.flatnonzero(past.census.counted), linked)[-1]
        if state is None or not opening <= done < len(logs):
            error = log_error_variance(cv[opening])
            done, state = opening, (error / 2, error)
        if len(rows := linked[linked > done]):
            run = Transitions(logs, harvest, cv, rows, self.after_harvest)
            batch = run.batch(self.dem_variance, filtered=True)
            batch = batch._replace(offset=batch.offset + batch.pivot - self.series.pivot)
            layout = run.layout._replace(restarts=np.zeros(len(rows), bool))
            forcing = np.tensordot(drivers[run.steps], fits.effects, 1)
            with np.errstate(all="ignore"):
                filtered = run_filter(batch, layout, fits.curve, forcing, state)
            leverage = np.exp(run.sizes[2, -1] - run.sizes[3, -1])
            state = filtered.last_excess * leverage, filtered.last_variance * leverage**2
        memory.keep_filter_progress(id(fits), _FilterProgress(fits, largest, len(logs) - 1, state))
        return logs[-1] + state[0], state[1], largest

    def to_params(self, fits: Fits) -> np.ndarray:
        """theta, r1, K, the covariates and env_variance along the last axis; NaN if undefined."""
        curve = fits.curve
        with np.errstate(all="ignore"):
            # A flat curve is the same for every theta.
            theta = np.where(
                (curve.slope > 0) | (self.constraints.theta is not None), curve.theta, np.nan
            )
            r1 = curve.r1 if self.constraints.r1 is None else self.constraints.r1 + 0 * curve.rate
            effects = (fits.effects.T / self.covariates.units).T
            return np.array([theta, r1, np.exp(curve.log_K), *effects, curve.env_variance]).T

    def simulate(self, fit: Fits, reps: int, seed: int) -> SimulatedSeries:
        """Series that, like the data, stay alive. Each run of years starts at its first count.

        The noise depends only on `seed`, so that results vary smoothly with the parameters.
        """
        sets = self._noise(reps, seed)
        pool = last = next(sets)
        kept, survivors, tried, wanted = [], 0, 0, reps
        while wanted > 0:
            while pool.shape[-1] < wanted:
                pool = np.concatenate([pool, last := next(sets)], axis=-1)
            noise, pool = pool[..., :wanted], pool[..., wanted:]
            runs, alive = self._run(fit, noise)
            kept.append(runs if alive.all() else runs.compress(alive, axis=-1))
            survivors, tried = survivors + int(alive.sum()), tried + wanted
            # Next, enough to replace the dead at the rate of survival so far.
            needed = (
                (reps - survivors + _SPARE) * tried // (survivors + 1) if survivors < reps else 0
            )
            wanted = min(needed, max(_AT_ONCE // len(self.drivers), reps), _ATTEMPTS * reps - tried)
        if revived := max(reps - survivors, 0):
            runs, alive = self._run(fit, last, revive=True)
            kept.append(runs[..., np.flatnonzero(~alive)[:revived]])
        r1 = np.full(reps, self.outside_r1)
        if self.constraints.r1_se is not None:
            r1 = fit.curve.r1 + self.constraints.r1_se * stream(seed, "r1").standard_normal(reps)
        batch = self._batch(r1, np.concatenate(kept, axis=-1)[..., :reps])
        return SimulatedSeries(batch, 1 - survivors / tried, revived)

    def _noise(self, reps: int, seed: int) -> Iterator[np.ndarray]:
        """For one set of runs after another: the normal draws, and then any census errors."""
        shape, census = (len(self.drivers), reps), stream(seed, "census error")
        for normal in (_kept_draws if _ATTEMPTS * shape[0] * reps <= _MOST_KEPT else _draws)(
            seed, shape
        ):
            # Each year gets the CVs of its transition, which reads only those of its last year.
            cvs = [np.repeat(cv, self.spans, axis=0) for cv in self.transitions.cvs]
            errors = [log_error(cv, census.standard_normal(shape)) for cv in cvs if self.has_error]
            yield np.array([normal, *errors])

    def _run(
        self, fit: Fits, noise: np.ndarray, *, revive: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The runs, as `Transitions.batch` takes them, and who survived.

        Any errors in `noise` are of the counts that open a run of years, and of the later ones.
        With `revive`, each transition of a run that dies still follows the model: it goes on from
        one individual, or from the data's count where a crash was certain.
        """
        curve, forcing, (normal, *errors) = fit.curve, self.drivers @ fit.effects, noise
        data, ends = self.transitions, np.cumsum(self.spans) - 1
        runs = np.empty((data.sizes.size + len(data.between), normal.shape[1]))
        opening, before, after, closing = runs[: data.sizes.size].reshape(*data.sizes.shape, -1)
        between, alive = runs[data.sizes.size :], np.ones(normal.shape[1], dtype=bool)
        error: Any = 0.0

        def grown(x: Any, year: int) -> tuple[np.ndarray, Any]:
            """Next year's x, and whether it was certain to be below one individual."""
            mean, variance = theta_kernel.moments(curve, self.dem_variance, x, forcing[year])
            spread = np.sqrt(variance)
            return x + mean + spread * normal[year], revive and x + mean < -_CERTAIN * spread

        with np.errstate(all="ignore"):
            for i, (restarts, end) in enumerate(
                zip(data.layout.restarts, ends.tolist(), strict=True)
            ):
                opening[i] = data.sizes[0, i] if restarts else np.maximum(closing[i - 1], error)
                error = errors[0][end] if errors and restarts else error
                x = before[i] = _left(opening[i], data.after_opening[i], data.sizes[0, i])
                if errors:  # the harvest is exact, so what it leaves bears the whole error
                    x = x + np.log1p(np.exp(opening[i] - x) * np.expm1(-error))
                if data.after_opening[i] > 0:
                    alive &= x > -1e-9
                    x, before[i] = np.fmax(x, 0.0), np.maximum(before[i], 0.0)
                for year in range(end + 1 - self.spans[i], end):
                    size, number = np.exp(grown(x, year)[0]), data.between[year - i]
                    # Culls that follow the true size, as they may, look the most like regulation.
                    share = self.shares[year + (not self.after_harvest)]
                    between[year - i] = share * size if number > 0 else number
                    x = np.log(size - between[year - i])
                    alive &= x >= 0
                    x = np.fmax(x, 0.0)
                x, doomed = grown(x, end)
                alive &= x >= 0
                if revive and doomed.any():
                    opening[i, doomed], before[i, doomed] = data.sizes[:2, i]
                    x[doomed] = grown(self.before[i], end)[0][doomed]
                error = errors[1][end] if errors else 0.0
                left = _left(x, data.before_closing[i], data.sizes[2, i])
                after[i] = closing[i] = left + error
                if data.before_closing[i]:
                    after[i] = np.log(np.exp(x) + np.exp(left) * np.expm1(error))
                    alive &= (left >= 0) & (after[i] >= 0)
                    after[i], closing[i] = np.fmax(after[i], 0.0), np.fmax(closing[i], error)
        return runs, alive


def _left(x: np.ndarray, removed: float, observed: float) -> np.ndarray:
    """ln N after a harvest that took `removed` from the data's ln N, `observed`.

    A cull takes the observed share, since its number may exceed a simulated population.
    """
    if removed < 0:
        return np.logaddexp(x, np.log(-removed))
    return x + np.log1p(-removed * np.exp(-observed)) if removed else x
