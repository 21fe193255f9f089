"""Where the classes go from the last count, in standard coordinates."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from lifehistory_ts.census.counts import Census, floored_logs
from lifehistory_ts.generators.var.kernel import spectral_radius, square_root
from lifehistory_ts.models.base.family import Futures, Runs, Scenario
from lifehistory_ts.models.var.design import VARDesign


def future_counts(
    design: VARDesign,
    census: Census,
    theta: np.ndarray,
    draws: np.ndarray,
    noise_cov: np.ndarray,
    scenario: Scenario,
) -> tuple[np.ndarray, np.ndarray, Runs]:
    """The mean and variance (years, classes) at `theta`, and runs for the `draws`.

    They run from the last complete count, and take in the classes counted since.
    """
    rng, matrix, factor = scenario.rng, design.matrix(theta), square_root(noise_cov).T
    # The first path has no noise, and is the mean. Each other has its own size of noise.
    thetas = np.concatenate([theta[None], draws])
    sizes = np.append(0.0, np.sqrt(design.df_resid / rng.chisquare(design.df_resid, len(draws))))

    def noise() -> np.ndarray:
        return sizes[:, None] * (rng.standard_normal((len(thetas), design.classes)) @ factor)

    # Each replicate's plane pivots on its own means; these must pivot on the data's.
    intercepts = theta[0] + noise() / np.sqrt(design.nobs)
    last, unknown = np.flatnonzero(census.counted)[-1], np.zeros_like(noise_cov)
    start = np.tile(design.to_series(census.counts[last]), (len(thetas), 1))
    if scenario.initial is not None:
        last, start[:] = len(census.years) - 1, design.to_series(scenario.initial)
    since = np.nan_to_num(design.covariates.standard(census.covariates[last + 1 :]))
    for driver, counts in zip(since, census.counts[last + 1 :], strict=True):
        start = np.einsum("ri,rij->rj", start, thetas[:, design.lags])
        start += intercepts + driver @ thetas[:, design.effects] + noise()
        unknown = matrix @ unknown @ matrix.T + noise_cov
        if (seen := ~np.isnan(counts)).any():
            view = design.mixing[seen]
            gain = np.linalg.solve(view @ unknown @ view.T, view @ unknown)
            start += (counts - design.to_counts(start))[:, seen] @ gain
            unknown = unknown - unknown @ view.T @ gain

    drivers, state, moments = design.covariates.standard(scenario.covariates), start[0], []
    for driver in drivers:
        state = state @ theta[design.lags] + theta[0] + driver @ theta[design.effects]
        unknown = matrix @ unknown @ matrix.T + noise_cov
        moments.append(
            (design.to_counts(state), np.diag(design.mixing @ unknown @ design.mixing.T))
        )

    def runs(shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        sets = 1 + np.arange(shape[1]) % len(draws)
        lags, effects = thetas[sets, design.lags], thetas[sets, design.effects]
        state = start[sets, None]  # as (sets, repeats, classes)
        for driver in drivers:
            normal = rng.standard_normal((len(sets), shape[0], design.classes))
            state = state @ lags + sizes[sets, None, None] * (normal @ factor)
            state += (intercepts[sets] + driver @ effects)[:, None]
            yield design.to_counts(state).swapaxes(0, 1)

    mean, variance = np.swapaxes(moments, 0, 1)
    return mean, variance, runs


def on_counts(
    design: VARDesign, theta: np.ndarray, draws: np.ndarray, scenario: Scenario
) -> Futures:
    """The mean at `theta`, and a path for each of the `draws`."""
    census = scenario.past.census
    mean, _, runs = future_counts(design, census, theta, draws, design.noise_cov, scenario)
    return Futures(runs, lambda: mean)


def on_logs(
    design: VARDesign,
    theta: np.ndarray,
    draws: np.ndarray,
    noise_cov: np.ndarray,
    scenario: Scenario,
) -> Futures:
    """As `on_counts`, for a `design` of the logarithms."""
    census = scenario.past.census
    logs = dataclasses.replace(census, counts=floored_logs(census.counts))
    if scenario.initial is not None:
        # An empty class is floored as an empty count is.
        floors = floored_logs(np.vstack([census.counts, np.zeros(design.classes)]))[-1]
        sizes = np.where(scenario.initial > 0, scenario.initial, np.exp(floors))
        scenario = scenario._replace(initial=np.log(sizes))
    mean, variance, log_runs = future_counts(design, logs, theta, draws, noise_cov, scenario)

    def runs(shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        return map(np.exp, log_runs(shape, rng))

    return Futures(runs, lambda: np.exp(mean + variance / 2))


def moved_to_logs(
    counts: VARDesign, logs: VARDesign, theta: np.ndarray, draws: np.ndarray, scenario: Scenario
) -> Futures:
    """As `on_logs`, for `theta` and `draws` that were estimated on `counts`.

    Standard coordinates are nearly the same on both scales. So they serve for logarithms too, once
    they are moved by the difference between the two least-squares fits.
    """
    moved = np.concatenate([theta[None], draws]) + logs.raw - counts.raw
    moved[:, logs.lags] /= np.maximum(spectral_radius(logs.matrix(moved)), 1)[:, None, None]
    moved[0, 0] = logs.raw[0]  # the plane passes through the means of the logarithms
    return on_logs(logs, moved[0], moved[1:], logs.noise_cov, scenario)
