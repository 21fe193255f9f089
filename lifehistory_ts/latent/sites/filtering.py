"""The Kalman filter of all the sites together, whose cost is linear in the years.

The state is the last `order` deviations of every site, oldest first. Its mean is (order, columns,
sites), and its covariance (columns, order, sites, order, sites). With P the covariance of this
year's deviations, C their covariance with the state, and W the weights of the counts, an update is

    G = inv(P + inv(W)),     mean <- mean + C' G innovation,     covariance <- covariance - C' G C.

Whole counts are linearised around each year's own mode, which makes it an assumed-density filter.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lifehistory_ts.inference.memory import ForecastMemory
from lifehistory_ts.latent.kalman import State, resumed
from lifehistory_ts.latent.sites.laplace import WorkingModel, largest_change
from lifehistory_ts.latent.sites.moments import rough_logs
from lifehistory_ts.latent.sites.prediction import DRAWS, ForecastRecursion, Histories
from lifehistory_ts.latent.sites.scheme import Scheme, SiteParameters

_MODE, _MOST_STEPS = 1e-3, 40
_MOST_COVARIANCES = 250_000  # so a large scheme filters fewer sets of parameters
_JITTER = 1e-10


class Counts(NamedTuple):
    """The years to filter: those of the scheme, or fewer, or more."""

    values: np.ndarray  # (years, sites)
    known_variance: np.ndarray | None  # as the scheme's


class Year(NamedTuple):
    predicted: np.ndarray  # (sites, columns): the mean log size, given the earlier counts
    variance: np.ndarray
    state: State  # given this year's counts too


class SitesFilter:
    """Under each column of `fits`, whose mean `path` is (years, sites, columns)."""

    def __init__(self, scheme: Scheme, fits: SiteParameters, path: np.ndarray) -> None:
        self._scheme, self._dynamics, self._path = scheme, fits.dynamics, path
        shared, local = fits.dynamics.loadings.T, fits.dynamics.local_variance.T
        self._noise = shared[:, :, None] * shared[:, None] + local[:, None] * np.eye(scheme.sites)

    def start(self) -> State:
        """Stationary, but no vaguer than a walk as long as the census, about the usual count.

        Counts of zero bound a size only from above, and so could not undo a vaguer start.
        """
        process, scheme = self._dynamics.process, self._scheme
        lags = process.stationary_covariance() / np.maximum(process.sigma2, 1e-300)
        kept = np.minimum(scheme.length / np.maximum(lags[0, 0], 1), 1)
        usual = rough_logs(scheme, scheme.data) - self._path[: scheme.length]
        usual = np.mean(usual, axis=0, where=scheme.seen[:, :, None]) * (1 - kept)
        covariance = np.einsum("pqc,cnm->cpnqm", lags * kept, self._noise)
        return State(np.tile(usual.T, (scheme.order, 1, 1)), covariance)

    def _ahead(self, state: State) -> State:
        coefs, old = self._dynamics.process.coefs[::-1], state.covariance
        cross, new = np.einsum("pc,cpnqm->cnqm", coefs, old), np.empty(old.shape)
        new[:, :-1, :, :-1], new[:, -1, :, :-1] = old[:, 1:, :, 1:], cross[:, :, 1:]
        new[:, :-1, :, -1] = cross[:, :, 1:].transpose(0, 2, 3, 1)
        new[:, -1, :, -1] = np.einsum("qc,cnqm->cnm", coefs, cross) + self._noise
        mean = np.einsum("pc,pcn->cn", coefs, state.mean)
        return State(np.concatenate([state.mean[1:], mean[None]]), new)

    def _updated(self, state: State, working: WorkingModel) -> State:
        """`working` is one year, with the predicted log sizes as its offset."""
        prior, unit = state.covariance[:, -1, :, -1], np.eye(self._scheme.sites)

        def gain(working: WorkingModel) -> tuple[np.ndarray, np.ndarray]:
            root = np.sqrt(working.weights[0].T)
            outer = root[:, None] * root[:, :, None]
            innovations = (working.values - working.offset)[0].T[:, :, None]
            return outer * np.linalg.inv(unit + outer * prior), innovations

        for _ in range(0 if working.mode is None else _MOST_STEPS):
            newton = dataclasses.replace(working, observed_information=True)
            moved = newton.newton_step((prior @ np.matmul(*gain(newton))).T)
            change, working = moved - working.mode, dataclasses.replace(working, mode=moved)
            if largest_change(change, moved).max() < _MODE:
                break
        inverse, innovations = gain(working)
        if working.mode is not None:
            variance = np.diagonal(prior - prior @ inverse @ prior, axis1=1, axis2=2)
            innovations -= working.skew(variance.T[None]).T
        cross = state.covariance[:, -1].reshape(*prior.shape[:2], -1)
        weights = cross.transpose(0, 2, 1) @ inverse
        shift = (weights @ innovations).reshape(len(prior), len(state.mean), -1).swapaxes(0, 1)
        covariance = state.covariance - (weights @ cross).reshape(state.covariance.shape)
        return State(state.mean + shift, (covariance + covariance.transpose(0, 3, 4, 1, 2)) / 2)

    def years(self, counts: Counts, state: State, rows: slice) -> Iterator[Year]:
        scheme, known = self._scheme, counts.known_variance
        for row in range(len(counts.values))[rows]:
            state, values = self._ahead(state), counts.values[row][None, :, None]
            predicted, logs = self._path[row] + state.mean[-1].T, rough_logs(scheme, values)
            variance = np.einsum("cnn->nc", state.covariance[:, -1, :, -1])
            working = WorkingModel(
                dynamics=self._dynamics,
                error=scheme.error_variance(self._dynamics)
                if known is None
                else known[row].reshape(1, -1, 1),
                seen=~np.isnan(values),
                observed=np.nan_to_num(values) if scheme.poisson else logs,
                mode=logs + np.zeros(predicted.shape) if scheme.poisson else None,
                regressors=np.empty((1, 0, 1, 1)),
                offset=predicted[None],
                negative_binomial=scheme.negative_binomial,
            )
            state = self._updated(state, working)
            yield Year(predicted, variance, state)

    def advance(self, counts: Counts, state: State, rows: slice) -> State:
        for year in self.years(counts, state, rows):
            state = year.state
        return state


def filtered(
    scheme: Scheme, fit: SiteParameters, counts: Counts, later: np.ndarray | None = None
) -> np.ndarray:
    """Three arrays by year and site, of the true log size: its mean and its variance given the
    earlier counts, and its mean given that year's too. `later` are the covariates of added years.
    """
    path = scheme.mean_path(fit, later)
    run = SitesFilter(scheme, fit, path)
    years = [
        (year.predicted, year.variance, mean + year.state.mean[-1].T)
        for year, mean in zip(run.years(counts, run.start(), slice(None)), path, strict=False)
    ]
    return np.array(years)[..., 0].swapaxes(0, 1)


def predicted(scheme: Scheme, fit: SiteParameters) -> np.ndarray:
    """The first two of `filtered`, for the scheme's own counts."""
    return filtered(scheme, fit, Counts(scheme.counts, scheme.known_variance))[:2]


def forecast_recursion(
    scheme: Scheme,
    past: Histories,
    counts: Counts,
    covariates: np.ndarray,
    initial: np.ndarray | None,
    memory: ForecastMemory,
    rng: np.random.Generator,
) -> ForecastRecursion:
    """From the end of `counts`, under the fits of `past`, whose sizes serve for the scheme's own.

    The `covariates` run from the first year to the last that is wanted. `memory` keeps a run of
    one-year predictions linear in their number.
    """
    fits, known, later = past.fits, len(counts.values), covariates[scheme.length :]
    key = (fits, later.tobytes(), len(later))
    regressors = memory.once(key, lambda: scheme.regressors(fits.process, later))
    regressors = regressors[known - scheme.order : len(covariates)]
    if known != scheme.length:
        later = covariates[scheme.length : known]
        past, columns = _last_sizes(scheme, fits, counts, later, memory, rng)
        regressors = regressors.take(columns, axis=-1, mode="clip")
    return ForecastRecursion(scheme, past, regressors, known - scheme.order, initial)


def _last_sizes(
    scheme: Scheme,
    fits: SiteParameters,
    counts: Counts,
    later: np.ndarray,
    memory: ForecastMemory,
    rng: np.random.Generator,
) -> tuple[Histories, np.ndarray]:
    """Draws of the last years of `counts`, and the column of `fits` that each belongs to."""
    size, years = scheme.order * scheme.sites, len(counts.values)
    columns = np.arange(np.clip(_MOST_COVARIANCES // size**2, 1, fits.levels.shape[1]))
    path = memory.mean_path(fits, years, lambda: scheme.mean_path(fits.take(columns), later))
    run = SitesFilter(scheme, fits.take(columns), path)
    state = resumed(
        memory,
        fits,
        run.start,
        lambda state, rows: run.advance(counts, state, rows),
        slice(0, years),
        counts.values,
    )
    covariance = state.covariance.reshape(-1, size, size)
    jitter = _JITTER * (1 + np.trace(covariance, axis1=1, axis2=2))[:, None, None] * np.eye(size)
    normal = rng.standard_normal((len(columns), size, -(-DRAWS // (2 * len(columns)))))
    noise = np.linalg.cholesky(covariance + jitter) @ np.dstack([normal, -normal])
    noise = noise.transpose(1, 2, 0).reshape(scheme.order, scheme.sites, -1)
    columns = np.resize(columns, noise.shape[-1])
    means = path[years - scheme.order : years, :, columns] + state.mean[:, columns].swapaxes(1, 2)
    return Histories(fits.take(columns), means + noise), columns
