"""One census laid out for the theta-logistic model, and its simulated replicates."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lifehistory_ts.census.regressors import Covariates
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.theta import ThetaLogisticGenerator
from lifehistory_ts.generators.theta import kernel as theta_kernel
from lifehistory_ts.models.theta.estimator import Estimator, Fits
from lifehistory_ts.models.theta.least_squares import Batch, Held

_ATTEMPTS = 10
_CERTAIN = 8.0  # standard deviations


class Replicates(NamedTuple):
    batch: Batch
    died: float  # the share of runs that died out, and were replaced
    revived: int  # runs that died and are used all the same, for want of survivors


class ThetaDesign:
    """`logs` and `covariates` have a row for every year, and `rows` are the years explained."""

    def __init__(
        self,
        logs: np.ndarray,
        covariates: Covariates,
        rows: np.ndarray,
        *,
        dem_variance: float,
        bounds: tuple[float, float],
        held: Held,
    ) -> None:
        self.dem_variance, self.bounds, self.held = dem_variance, bounds, held
        self.before, self.change = logs[rows - 1], logs[rows] - logs[rows - 1]
        self.last = float(logs[-1])
        self._restarts = np.diff(rows, prepend=-1) != 1
        self.covariates, self.drivers = covariates, covariates.drivers[rows]
        self.estimator = Estimator(self.drivers, dem_variance, bounds, self.before.max())
        self._series = Batch.of(self.before[:, None], self.change[:, None], dem_variance)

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

    def profile(self, held: Held) -> Fits:
        """The data's best fit for each entry of the arrays in `held`."""
        return self.estimator.fit_data(self._series, held)

    def rough_profile(self, held: Held, count: int) -> Fits:
        """`profile` for arrays of `count` entries, with only the care that a replicate gets."""
        return self.estimator.fit_replicates(self._series.take(np.zeros(count, int)), held)[0]

    def fit(self, held: Held) -> Fits:
        """The data's best fit, as plain numbers."""
        return Fits(self.profile(held).table[:, 0])

    @cached_property
    def raw(self) -> Fits:
        return self.fit(self.held)

    @cached_property
    def walk(self) -> Fits:
        """The best fit without regulation: a random walk with drift."""
        return self.fit(Held(slope=0.0))

    @property
    def converged(self) -> bool:
        return self.estimator.has_settled(self._series, self.held, self.raw.curve)

    @property
    def typical_dem_noise(self) -> float:
        """What demographic variance adds to `env_variance` in a typical year."""
        return float(self.dem_variance * np.exp(-np.median(self.before)))

    def to_params(self, fits: Fits) -> np.ndarray:
        """theta, r1, K, the covariates and env_variance along the last axis; NaN if undefined."""
        curve = fits.curve
        with np.errstate(all="ignore"):
            # A flat curve is the same for every theta.
            theta = np.where((curve.slope > 0) | (self.held.theta is not None), curve.theta, np.nan)
            r1 = curve.r1 if self.held.r1 is None else self.held.r1 + 0 * curve.rate
            effects = (fits.effects.T / self.covariates.units).T
            return np.array([theta, r1, np.exp(curve.log_K), *effects, curve.env_variance]).T

    def simulate(self, fit: Fits, reps: int, seed: int) -> Replicates:
        """Series that, like the data, stay alive. Each run of years starts at its first count.

        The noise depends only on `seed`, so that results vary smoothly with the parameters.
        """
        rng, shape = stream(seed, "process"), (len(self.change), reps)
        kept, found, tried = [], 0, 0
        while found < reps and tried < _ATTEMPTS * reps:
            runs, alive = self._run(fit, rng.standard_normal(shape))
            kept.append(runs[..., alive])
            found, tried = found + int(alive.sum()), tried + reps
        revived = max(reps - found, 0)
        kept.append(runs[..., np.flatnonzero(~alive)[:revived]])
        before, after = np.concatenate(kept, axis=-1)[..., :reps]
        batch = Batch.of(before, after - before, self.dem_variance)
        return Replicates(batch, 1 - found / tried, revived)

    def _run(self, fit: Fits, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ln N before and after each transition, and which runs stayed alive.

        A run that dies is revived, in such a way that each transition still follows the model: it
        goes on from one individual, or from the data's count where a crash was certain.
        """
        curve, forcing = fit.curve, self.drivers @ fit.effects
        runs, alive = np.empty((2, *normal.shape)), np.ones(normal.shape[1], dtype=bool)
        before, after = runs
        with np.errstate(all="ignore"):
            for i, restarts in enumerate(self._restarts):
                x = before[i]
                x[:] = self.before[i] if restarts else np.maximum(after[i - 1], 0.0)
                mean, variance = theta_kernel.moments(curve, self.dem_variance, x, forcing[i])
                after[i] = x + mean + np.sqrt(variance) * normal[i]
                alive &= after[i] >= 0
                if (doomed := x + mean < -_CERTAIN * np.sqrt(variance)).any():
                    x[doomed] = start = self.before[i]
                    mean, variance = theta_kernel.moments(
                        curve, self.dem_variance, start, forcing[i]
                    )
                    after[i, doomed] = start + mean + np.sqrt(variance) * normal[i, doomed]
        return runs, alive
