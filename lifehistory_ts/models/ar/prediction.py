"""Where the population stands after gaps and noisy counts, and where it goes from there."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lifehistory_ts.census.error import on_scale, with_typical_error
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.latent import onward
from lifehistory_ts.latent.kalman import Filtered, State, resumed, run_filter
from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.ar.known_error import VAGUE
from lifehistory_ts.models.base.family import Futures, Scenario
from lifehistory_ts.models.base.past import Past

_HALVINGS = 12
_SPAN = 500  # years that a forecast filters at a time, for all of its paths


class _Track(NamedTuple):
    """What the filter reads in each year, in standard units."""

    sizes: np.ndarray  # NaN where not counted
    errors: np.ndarray
    drivers: np.ndarray

    @classmethod
    def of(cls, design: ARDesign, past: Past) -> _Track:
        census = past.census
        sizes, errors = on_scale(census.counts[:, 0], past.by_year("obs_cv"), design.log)
        drivers = np.nan_to_num(design.covariates.standard(census.covariates))
        sizes = (sizes - design.center) / design.unit
        return cls(sizes, errors / design.unit**2, drivers * census.counted[:, None])


def _filtered(
    design: ARDesign,
    theta: np.ndarray,
    track: _Track,
    first: int,
    span: int | None = None,
    state: State | None = None,
) -> Filtered:
    """From the `order` years that begin with `first` to the end of `track`, for each column.

    `state` is that of those first years, if more is known of them than their counts. Given a
    `span`, it holds only that many years at a time, and returns the last of them.
    """
    order, paths = design.order, theta.shape[1]
    counts, errors, drivers = (values[first:] for values in track)
    seen, counts = ~np.isnan(counts), np.nan_to_num(counts)[:, None, None]
    unknown = np.diag(np.where(seen[:order], errors[:order], VAGUE))
    state = state or State(np.tile(counts[:order], paths), np.tile(unknown[:, :, None], paths))
    coefs, sigma2, span = theta[design.lags], theta[-1], span or len(counts)
    for start in range(order, max(len(counts), order + 1), span):
        years = slice(start, start + span)
        values, variance = np.tile(counts[years], paths), np.tile(errors[years, None], paths)
        forcing = theta[0] + drivers[years] @ theta[design.effects]
        found = run_filter(coefs, sigma2, state, values, variance, seen[years], forcing)
        state = found.last
    return found


def one_year_ahead(design: ARDesign, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the true size in each fitted year, given the earlier counts."""
    if not design.has_error:
        return design.regressors @ theta[:-1], np.full(design.nobs, theta[-1])
    track = _Track(design.series - design.error_mean, design.error_variance, design.drivers)
    found, rows = _filtered(design, theta[:, None], track, 0), design.rows
    mean = track.sizes[rows] - found.surprises[rows - design.order, 0, 0]
    return mean, found.variance[rows - design.order, 0] - design.error_variance[rows]


def _last_exact_window(track: _Track, order: int) -> int:
    """Nothing before `order` exact counts in a row matters for what follows them."""
    exact = ~np.isnan(track.sizes) & (track.errors == 0)
    whole = np.flatnonzero(np.convolve(exact, np.ones(order), "valid") == order)
    return int(whole[-1]) if len(whole) else 0


def with_strengths(design: ARDesign, draws: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Move the draws to the `wanted` strengths of regulation, along the line that they lie on.

    The bootstrap's own strengths are too large near a unit root, and would pull a growing or
    declining population back to its mean.
    """
    coefs = draws[:, design.lags]
    strengths = 1 - coefs.sum(axis=1)
    deviations = strengths - strengths.mean()
    moved = draws.copy()
    moved[:, design.lags] += np.outer(
        wanted - strengths, deviations @ coefs / (deviations @ deviations)
    )
    return moved


def futures(design: ARDesign, fitted: np.ndarray, theta: np.ndarray, scenario: Scenario) -> Futures:
    """The mean at `fitted`, and a path for each column of `theta`."""
    order, future = design.order, design.covariates.standard(scenario.covariates)
    initial = None if scenario.initial is None else design.from_count(scenario.initial[0])
    track = _Track.of(design, scenario.past)

    def outset(theta: np.ndarray) -> tuple[State, np.ndarray]:
        # Whole turns of the filter's slots, so that the spans change no rounding.
        span, first = order * (_SPAN // order), _last_exact_window(track, order)

        def start() -> State:
            opening = _Track(*(values[: first + order] for values in track))
            return _filtered(design, theta, opening, first).last

        def advance(state: State, years: slice) -> State:
            return _filtered(design, theta, track, years.start - order, span, state).last

        memory = {} if first else scenario.memory  # after exact counts there is little to filter
        years = slice(first + order, len(track.sizes))
        last = resumed(memory, (design.log, theta.tobytes()), start, advance, years)
        return onward.placed(last, initial), theta[0] + future @ theta[design.effects]

    def mean() -> np.ndarray:
        best = fitted[:, None]
        return design.as_counts(*onward.expected_years(best[design.lags], best[-1], *outset(best)))

    last, forcing = outset(theta)
    start, normal = last.mean[:, 0], scenario.rng.standard_normal((order, theta.shape[1]))
    if last.covariance.any():
        jittered = last.covariance.T + 1e-9 * np.eye(order) * (1 + last.covariance.max())
        start = start + np.einsum("rij,jr->ir", np.linalg.cholesky(jittered), normal)

    def runs(shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        years = onward.simulated_years(theta[design.lags], theta[-1], start, forcing, shape, rng)
        sizes, cv = map(design.as_counts, years), design.cv[design.used]
        if scenario.census_error and design.has_error:
            return (with_typical_error(year, cv, rng) for year in sizes)
        return sizes

    return Futures(runs, mean)


def tame(design: ARDesign, fitted: np.ndarray, theta: np.ndarray) -> None:
    """Move the explosive columns of `theta` towards `fitted` until they are not, in place."""
    coefs, center = theta[design.lags], fitted[design.lags, None]
    # A hair inside, so that a unit root passes the test of stationarity.
    damping = (1 - 1e-4) ** np.arange(1, design.order + 1)[:, None]
    if ar_kernel.is_stationary(center * damping)[0]:
        coefs[0] -= np.maximum(coefs.sum(axis=0) - 1, 0)
        for _ in range(_HALVINGS):
            explosive = ~ar_kernel.is_stationary(coefs * damping)
            coefs[:, explosive] = (coefs[:, explosive] + center) / 2


def plausible_intercepts(
    design: ARDesign, theta: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each column of `theta`, an intercept that takes its line near the data's means."""
    coefs = theta[design.lags]
    variance = theta[-1] / design.nobs
    if design.has_error:
        error = design.error_variance[design.rows].mean() / design.nobs
        variance = variance + error * ((1 - coefs.sum(axis=0)) ** 2 + 2 / design.nobs)
    return design.best_intercept(coefs) + np.sqrt(variance) * rng.standard_normal(theta.shape[1])


def plausible(
    design: ARDesign, fitted: np.ndarray, draws: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Turn rows of bootstrap estimates into columns that could have produced these counts."""
    theta = draws.T.copy()
    tame(design, fitted, theta)
    # An estimate that is too small by some factor means a truth that is larger by it.
    if design.has_error:
        theta[-1] = np.maximum(theta[-1], fitted[-1] / 10)
    else:
        theta[-1] = fitted[-1] / np.maximum(theta[-1] / fitted[-1], 0.1)
    theta[0] = plausible_intercepts(design, theta, rng)
    return theta
