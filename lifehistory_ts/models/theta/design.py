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
from lifehistory_ts.models.base.family import Past
from lifehistory_ts.models.theta.census_error import Errors, NoisyEstimator, run_filter
from lifehistory_ts.models.theta.least_squares import Batch, Constraints
from lifehistory_ts.models.theta.search import Estimator, Fits

_ATTEMPTS = 10
_SPARE = 20
_AT_ONCE, _MOST_KEPT = 250_000, 500_000  # years times runs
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


class ThetaDesign:
    """`logs`, `covariates`, `harvest` and `cv` have a row for every year; `rows` are explained.

    `before` is the ln N that each transition grows from, which is what the harvest left.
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
    ) -> None:
        self.dem_variance, self.bounds, self.constraints = dem_variance, bounds, constraints
        self._counted, self.removed = logs[rows - 1], harvest[rows - 1]
        self.shares = self.removed * np.exp(-self._counted)
        self.before = self._counted + np.log1p(-self.shares)
        self.change, self.last = logs[rows] - self.before, float(logs[-1])
        self._restarts = np.diff(rows, prepend=-1) != 1
        self.covariates, self.drivers = covariates, covariates.drivers[rows]
        self.cv, self._cvs = cv[np.union1d(rows - 1, rows)], (cv[rows - 1, None], cv[rows, None])
        self.is_harvested = bool(self.removed.any())
        setting = self.drivers, dem_variance, bounds, self.before.max()
        variances = log_error_variance(cv)
        self.errors = Errors(variances[rows - 1], variances[rows], self._restarts)
        self.noisy = NoisyEstimator(*setting, self.errors) if cv.any() else None
        self.estimator = self.noisy or Estimator(*setting)
        self.series = self._batch(*np.array([self._counted, self.before, logs[rows]])[..., None])

    def _batch(self, counted: np.ndarray, before: np.ndarray, after: np.ndarray) -> Batch:
        leverage = np.exp(counted - before) if self.noisy and self.is_harvested else None
        return Batch.of(before, after - before, self.dem_variance, leverage)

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
        if not self.noisy:
            forcing = self.drivers @ fit.effects
            return theta_kernel.moments(fit.curve, self.dem_variance, self.before, forcing)
        filtered = self.noisy.filtered(self.series, Fits(fit.table[:, None]))
        return self.change - filtered.innovations[:, 0], filtered.variances[:, 0]

    def present(self, fits: Fits, past: Past) -> tuple[Any, Any, Any]:
        """By each of `fits`: the last true ln N, its variance, and the largest that grew."""
        census, errors = past.census, log_error_variance(past.by_year("obs_cv"))
        logs, removed = np.log(census.counts[:, 0]), past.by_year("harvest")
        if not self.noisy:
            return logs[-1], 0.0, self.before.max()
        largest = self.before.max() + self.noisy.filtered(self.series, fits).largest
        drivers = self.covariates.standard(census.covariates)
        broken = np.isnan(logs + removed)[:-1] | np.isnan(logs + drivers.sum(axis=1))[1:]
        # The filter starts afresh with each unbroken run of years, so only the last one matters.
        rows = np.arange(np.flatnonzero(np.append(True, broken))[-1] + 1, len(logs))
        if not len(rows):
            return logs[-1] + errors[-1] / 2, errors[-1], largest
        before = np.log(census.counts[rows - 1, 0] - removed[rows - 1])
        run = self._batch(*np.array([logs[rows - 1], before, logs[rows]])[..., None])
        run = run._replace(offset=run.offset + run.pivot - self.series.pivot)
        known = Errors(errors[rows - 1], errors[rows], rows == rows[0])
        with np.errstate(all="ignore"):
            filtered = run_filter(
                run, known, fits.curve, np.tensordot(drivers[rows], fits.effects, 1)
            )
        return logs[-1] + filtered.last_excess, filtered.last_variance, largest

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
            wanted = min(needed, max(_AT_ONCE // len(self.change), reps), _ATTEMPTS * reps - tried)
        if revived := max(reps - survivors, 0):
            runs, alive = self._run(fit, last, revive=True)
            kept.append(runs[..., np.flatnonzero(~alive)[:revived]])
        batch = self._batch(*np.concatenate(kept, axis=-1)[..., :reps])
        return SimulatedSeries(batch, 1 - survivors / tried, revived)

    def _noise(self, reps: int, seed: int) -> Iterator[np.ndarray]:
        """For one set of runs after another: the normal draws, and then any census errors."""
        shape, census = (len(self.change), reps), stream(seed, "census error")
        for normal in (_kept_draws if _ATTEMPTS * shape[0] * reps <= _MOST_KEPT else _draws)(
            seed, shape
        ):
            errors = [
                log_error(cv, census.standard_normal(shape)) for cv in self._cvs if self.noisy
            ]
            yield np.array([normal, *errors])

    def _run(
        self, fit: Fits, noise: np.ndarray, *, revive: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ln count before each transition, after its harvest and after it; and who survived.

        Any errors in `noise` are of the counts that open a run of years, and of the later ones.
        With `revive`, each transition of a run that dies still follows the model: it goes on from
        one individual, or from the data's count where a crash was certain.
        """
        curve, forcing, (normal, *errors) = fit.curve, self.drivers @ fit.effects, noise
        runs, alive = np.empty((3, *normal.shape)), np.ones(normal.shape[1], dtype=bool)
        counted, before, after = runs
        error: Any = 0.0
        with np.errstate(all="ignore"):
            for i, restarts in enumerate(self._restarts):
                counted[i] = self._counted[i] if restarts else np.maximum(after[i - 1], error)
                error = errors[0][i] if errors and restarts else error
                x = before[i] = self._left(i, counted[i])
                if errors:  # the harvest is exact, so what it leaves bears the whole error
                    x = x + np.log1p(np.exp(counted[i] - x) * np.expm1(-error))
                if self.removed[i] > 0:
                    alive &= x > -1e-9
                    x, before[i] = np.fmax(x, 0.0), np.maximum(before[i], 0.0)
                mean, variance = theta_kernel.moments(curve, self.dem_variance, x, forcing[i])
                after[i] = x + mean + np.sqrt(variance) * normal[i]
                alive &= after[i] >= 0
                if revive and (doomed := x + mean < -_CERTAIN * np.sqrt(variance)).any():
                    counted[i, doomed], before[i, doomed] = self._counted[i], (x := self.before[i])
                    mean, variance = theta_kernel.moments(curve, self.dem_variance, x, forcing[i])
                    after[i, doomed] = x + mean + np.sqrt(variance) * normal[i, doomed]
                if errors:
                    after[i] += (error := errors[1][i])
        return runs, alive

    def _left(self, i: int, counted: np.ndarray) -> np.ndarray:
        """A cull takes the observed share, since its number may exceed a simulated population."""
        if self.removed[i] < 0:
            return np.logaddexp(counted, np.log(-self.removed[i]))
        return counted + np.log1p(-self.shares[i]) if self.removed[i] else counted
