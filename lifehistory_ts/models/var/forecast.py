"""Forecasts of the classes, with regulation and with a unit root, in standard coordinates."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from lifehistory_ts.census.counts import Census, floored_logs
from lifehistory_ts.census.regressors import without_line
from lifehistory_ts.generators.var import kernel as var_kernel
from lifehistory_ts.generators.var.kernel import spectral_radius, square_root
from lifehistory_ts.models.base.family import ForecastDistribution, ForecastRequest, PathGenerator
from lifehistory_ts.models.var.design import VARDesign
from lifehistory_ts.models.var.replicates import ResampledProcess


def future_counts(
    design: VARDesign,
    census: Census,
    standardised: np.ndarray,
    draws: np.ndarray,
    noise_cov: np.ndarray,
    request: ForecastRequest,
) -> tuple[np.ndarray, np.ndarray, PathGenerator]:
    """The mean and variance (years, classes) at `standardised`, and runs for the `draws`.

    They run from the last complete count, and take in the classes counted since.
    """
    rng, matrix, factor = request.rng, design.matrix(standardised), square_root(noise_cov).T
    # The first path has no noise, and is the mean. Each other has its own size of noise.
    parameter_sets = np.concatenate([standardised[None], draws])
    sizes = np.append(0.0, np.sqrt(design.df_resid / rng.chisquare(design.df_resid, len(draws))))

    def noise() -> np.ndarray:
        return sizes[:, None] * (
            rng.standard_normal((len(parameter_sets), design.classes)) @ factor
        )

    # Each replicate's plane pivots on its own means; these must pivot on the data's.
    intercepts = standardised[0] + noise() / np.sqrt(design.nobs)
    last, state_covariance = np.flatnonzero(census.counted)[-1], np.zeros_like(noise_cov)
    start = np.tile(design.to_series(census.counts[last]), (len(parameter_sets), 1))
    if request.initial is not None:
        last, start[:] = len(census.years) - 1, design.to_series(request.initial)
    since = np.nan_to_num(design.covariates.standard(census.covariates[last + 1 :]))
    for driver, counts in zip(since, census.counts[last + 1 :], strict=True):
        start = np.einsum("ri,rij->rj", start, parameter_sets[:, design.lags])
        start += intercepts + driver @ parameter_sets[:, design.effects] + noise()
        state_covariance = matrix @ state_covariance @ matrix.T + noise_cov
        if (seen := ~np.isnan(counts)).any():
            view = design.mixing[seen]
            gain = np.linalg.solve(view @ state_covariance @ view.T, view @ state_covariance)
            start += (counts - design.to_counts(start))[:, seen] @ gain
            state_covariance = state_covariance - state_covariance @ view.T @ gain

    drivers, state, moments = design.covariates.standard(request.covariates), start[0], []
    for driver in drivers:
        state = (
            state @ standardised[design.lags]
            + standardised[0]
            + driver @ standardised[design.effects]
        )
        state_covariance = matrix @ state_covariance @ matrix.T + noise_cov
        moments.append(
            (design.to_counts(state), np.diag(design.mixing @ state_covariance @ design.mixing.T))
        )

    def runs(shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        sets = 1 + np.arange(shape[1]) % len(draws)
        lags, effects = parameter_sets[sets, design.lags], parameter_sets[sets, design.effects]
        state = start[sets, None]  # as (sets, repeats, classes)
        for driver in drivers:
            normal = rng.standard_normal((len(sets), shape[0], design.classes))
            state = state @ lags + sizes[sets, None, None] * (normal @ factor)
            state += (intercepts[sets] + driver @ effects)[:, None]
            yield design.to_counts(state).swapaxes(0, 1)

    mean, variance = np.swapaxes(moments, 0, 1)
    return mean, variance, runs


def on_counts(
    design: VARDesign, standardised: np.ndarray, draws: np.ndarray, request: ForecastRequest
) -> ForecastDistribution:
    """The mean at `standardised`, and a path for each of the `draws`."""
    census = request.past.census
    mean, _, runs = future_counts(design, census, standardised, draws, design.noise_cov, request)
    return ForecastDistribution(runs, lambda: mean)


def on_logs(
    design: VARDesign,
    standardised: np.ndarray,
    draws: np.ndarray,
    noise_cov: np.ndarray,
    request: ForecastRequest,
) -> ForecastDistribution:
    """As `on_counts`, for a `design` of the logarithms."""
    census = request.past.census
    logs = dataclasses.replace(census, counts=floored_logs(census.counts))
    if request.initial is not None:
        # An empty class is floored as an empty count is.
        floors = floored_logs(np.vstack([census.counts, np.zeros(design.classes)]))[-1]
        sizes = np.where(request.initial > 0, request.initial, np.exp(floors))
        request = request._replace(initial=np.log(sizes))
    mean, variance, log_runs = future_counts(design, logs, standardised, draws, noise_cov, request)

    def runs(shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        return map(np.exp, log_runs(shape, rng))

    return ForecastDistribution(runs, lambda: np.exp(mean + variance / 2))


def moved_to_logs(
    counts: VARDesign,
    logs: VARDesign,
    standardised: np.ndarray,
    draws: np.ndarray,
    request: ForecastRequest,
) -> ForecastDistribution:
    """As `on_logs`, for `standardised` and `draws` that were estimated on `counts`.

    Standard coordinates are nearly the same on both scales. So they serve for logarithms too, once
    they are moved by the difference between the two least-squares fits.
    """
    moved = np.concatenate([standardised[None], draws]) + logs.raw - counts.raw
    moved[:, logs.lags] /= np.maximum(spectral_radius(logs.matrix(moved)), 1)[:, None, None]
    moved[0, 0] = logs.raw[0]  # the plane passes through the means of the logarithms
    return on_logs(logs, moved[0], moved[1:], logs.noise_cov, request)


class VARUnitRoot:
    """The best fit on logarithms in which doubling every class doubles next year's.

    To first order, that is any matrix model without density dependence.
    """

    def __init__(self, counts: VARDesign) -> None:
        self._counts = counts
        self.design = design = VARDesign(
            floored_logs(counts.values), counts.covariates, counts.rows
        )
        self._all_alike = np.linalg.solve(design.mixing, np.ones(design.classes))
        weights = np.append(np.zeros(design.lags.start), self._all_alike)
        direction = design.inverse_gram @ weights
        gain = direction / (weights @ direction)
        self.standardised = self._settled(
            design.raw - np.outer(gain, weights @ design.raw - self._all_alike)
        )
        self._inverse_gram = design.inverse_gram - np.outer(gain, direction)
        residuals = design.series[design.rows] - design.regressors @ self.standardised
        self._residuals = residuals * np.sqrt(design.nobs / (design.df_resid + 1))

    @property
    def gain_on_logs(self) -> float:
        """How much lower the deviance of the free fit is on logarithms."""
        counts, logs = self._counts, self.design
        here, on_logs = (
            np.linalg.slogdet(each.noise_cov)[1] + 2 * np.log(np.diag(each.mixing)).sum()
            for each in (counts, logs)
        )
        return float(counts.nobs * (here - on_logs) - 2 * logs.values[logs.rows].sum())

    def _settled(self, standardised: np.ndarray) -> np.ndarray:
        """With any explosive change of the proportions shrunk onto the unit circle."""
        alike, design = self._all_alike, self.design
        apart = standardised[..., design.lags, :] @ (
            np.eye(len(alike)) - np.outer(alike, alike) / (alike @ alike)
        )
        excess = 1 - 1 / np.maximum(var_kernel.spectral_radius(apart), 1)
        standardised[..., design.lags, :] -= excess[..., None, None] * apart
        return standardised

    def process(self) -> ResampledProcess:
        """Its runs from the first count, in the standard coordinates of the counts."""
        design, counts = self.design, self._counts
        effects = design.drivers @ self.standardised[design.effects]
        if design.covariates.spans_time:
            effects = without_line(effects, design.rows)
        return ResampledProcess(
            design.matrix(self.standardised),
            self.standardised[0] + effects,
            self._residuals,
            design.series[design.used[0]],
            lambda logs: counts.to_series(np.exp(design.to_counts(logs))),
        )

    def distribution(self, request: ForecastRequest, count: int) -> ForecastDistribution:
        design, rng = self.design, request.rng
        cov = self._residuals.T @ self._residuals / design.nobs
        normal = rng.standard_normal((count, *self.standardised.shape))
        moves = var_kernel.square_root(self._inverse_gram) @ normal @ var_kernel.square_root(cov).T
        draws = self._settled(self.standardised + moves)
        return on_logs(design, self.standardised, draws, cov, request)
