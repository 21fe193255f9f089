"""The true population of one series: statsmodels' smoother for the past, and the future."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.inference.memory import ForecastMemory
from lifehistory_ts.latent import kalman
from lifehistory_ts.latent.kalman import State, resumed, run_filter
from lifehistory_ts.latent.series.design import SeriesDesign, SeriesParameters

_SMOOTHED_FITS = 200
_BISECTIONS = 30


class Moments(NamedTuple):
    """Of the true size, on the scale of the fit, in each year."""

    mean: np.ndarray
    variance: np.ndarray


def _view(fit: SeriesParameters) -> np.ndarray:
    """The weights of the state, which is newest first, in the deviation from the mean path."""
    loadings = fit.process.loadings
    return np.eye(len(fit.process.partial))[0] if loadings is None else loadings[::-1, 0].copy()


def _moments(
    fit: SeriesParameters, path: np.ndarray, state: np.ndarray, cov: np.ndarray
) -> Moments:
    view, years = _view(fit), len(path)
    variance = np.einsum("i,ijt,j->t", view, cov, view)[:years]
    return Moments(path + view @ state[:, :years], np.maximum(variance, 0))


def _system(design: SeriesDesign, fit: SeriesParameters, path: np.ndarray) -> KalmanSmoother:
    order, process = design.order, fit.process
    transition = np.eye(order, k=-1)
    transition[0] = process.coefs[:, 0]
    # tolerance=0: the filter never assumes that it has settled, which a gap would make untrue.
    system = KalmanSmoother(k_endog=1, k_states=order, k_posdef=1, tolerance=0)
    system.bind(design.series - path)
    system["design"], system["selection"] = _view(fit)[None], np.eye(order, 1)
    system["transition"], system["state_cov"] = transition, process.sigma2[None]
    system["obs_cov"] = (design.error_pattern * process.error)[None, None]
    system.initialize_known(np.zeros(order), process.stationary_covariance()[:, :, 0])
    return system


def loglike(design: SeriesDesign, fit: SeriesParameters) -> float:
    """On the scale of the fit, for the years that it explains, each given all earlier counts."""
    by_year = _system(design, fit, design.mean_path(fit)[:, 0]).loglikeobs()
    return float(by_year[design.rows].sum() - len(design.rows) * np.log(design.unit))


def predicted(design: SeriesDesign, fit: SeriesParameters) -> Moments:
    """Given the earlier counts."""
    path = design.mean_path(fit)[:, 0]
    filtered = _system(design, fit, path).filter()
    return _moments(fit, path, filtered.predicted_state, filtered.predicted_state_cov)


def smoothed(design: SeriesDesign, fit: SeriesParameters) -> Moments:
    """Given all the counts."""
    path = design.mean_path(fit)[:, 0]
    states = _system(design, fit, path).smooth()
    return _moments(fit, path, states.smoothed_state, states.smoothed_state_cov)


def smoothed_mixture(design: SeriesDesign, fits: SeriesParameters) -> Moments:
    """The smoother's moments as (fits, years), for an evenly weighted sample of `fits`."""
    each = [smoothed(design, fits.take(np.array([i]))) for i in range(_SMOOTHED_FITS)]
    return Moments(np.array([m.mean for m in each]), np.array([m.variance for m in each]))


def mixture_quantile(mixture: Moments, probability: float) -> np.ndarray:
    """Each year's quantile of the equal mixture of normals."""
    sd = np.sqrt(np.maximum(mixture.variance, 1e-24))
    separate = mixture.mean + special.ndtri(probability) * sd
    low, high = separate.min(axis=0), separate.max(axis=0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        short = special.ndtr((middle - mixture.mean) / sd).mean(axis=0) < probability
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return (low + high) / 2


class FilterInput(NamedTuple):
    """The years that a forecast starts from: those of the design, or fewer, or more."""

    series: np.ndarray  # in standard units; NaN where not counted
    error_pattern: np.ndarray
    later: np.ndarray  # the standardised covariates of any years beyond the design's
    memory: ForecastMemory  # of the filter, for `resumed`


def _mean_path(design: SeriesDesign, fit: SeriesParameters, later: np.ndarray) -> np.ndarray:
    """That of the design's years, continued under the covariates of any `later` ones."""
    standardised, coefs = design.to_standardised(fit), fit.process.coefs
    path = np.vstack(
        [design.mean_path(fit), standardised[0] + later @ standardised[design.effects]]
    )
    ar_kernel.recurse(coefs, path[design.length - design.order :])
    return path


def _last_state(
    design: SeriesDesign,
    fit: SeriesParameters,
    inputs: FilterInput,
    future: np.ndarray,
    normal: np.ndarray,
    initial: float | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The last deviations, drawn by (order, columns) `normal`, and the mean path in `future`.

    `initial` moves the last true size there, and leaves the earlier sizes and noise as they were.
    """
    order, standardised, process = design.order, design.to_standardised(fit), fit.process
    known, memory = len(inputs.series), inputs.memory
    past = memory.mean_path(fit, known, lambda: _mean_path(design, fit, inputs.later))[:known]

    def stationary() -> State:
        return State(np.zeros((order, 1, past.shape[1])), process.stationary_covariance())

    def advance(state: State, years: slice) -> State:
        series, errors = inputs.series[years], inputs.error_pattern[years, None] * process.error
        values, seen = (series[:, None] - past[years])[:, None], ~np.isnan(series)
        return run_filter(
            process.coefs, process.sigma2, state, values, errors, seen, None, process.loadings
        ).last

    read = np.column_stack([inputs.series, inputs.error_pattern])
    last = resumed(memory, fit, stationary, advance, slice(0, known), read)
    values, vectors = np.linalg.eigh(last.covariance.T)
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.transpose(0, 2, 1)
    start = last.mean[:, 0] + (root @ normal.T[:, :, None])[:, :, 0].T
    path = np.vstack([past[-order:], standardised[0] + future @ standardised[design.effects]])
    if initial is not None:
        path = path + np.zeros(start.shape[1])
        path[order - 1] = design.from_count(initial) - process.averaged(start)[0]
    ar_kernel.recurse(process.coefs if len(process.signal) > 1 else process.coefs[:, 0], path)
    return start, path[order:]


def expected_future(
    design: SeriesDesign,
    fit: SeriesParameters,
    inputs: FilterInput,
    future: np.ndarray,
    initial: float | None,
) -> Moments:
    """At one set of parameters. `future` holds the standardised covariates, one row a year."""
    order, process = design.order, fit.process
    # The process is linear, so the variance sums the squared responses to each unit shock.
    block = np.eye(order + len(future), order + 2, k=1)
    block[:order], path = _last_state(design, fit, inputs, future, block[:order], initial)
    block[order:] *= np.sqrt(process.sigma2)
    ar_kernel.recurse(process.coefs[:, 0], block)
    responses = path + process.averaged(block[1:])
    shocks = (responses[:, 1:] - responses[:, :1]) ** 2
    variance = shocks[:, :-1].sum(axis=1) + np.cumsum(shocks[:, -1])
    return Moments(responses[:, 0], variance)


def future_runs(
    design: SeriesDesign,
    fits: SeriesParameters,
    inputs: FilterInput,
    future: np.ndarray,
    initial: float | None,
    rng: np.random.Generator,
) -> Callable[[tuple[int, int], np.random.Generator], Iterator[np.ndarray]]:
    """What yields the true sizes of each year as (repeats, sets), in standard units."""
    process = fits.process
    normal = rng.standard_normal((design.order, len(process.signal)))
    start, path = _last_state(design, fits, inputs, future, normal, initial)

    def runs(shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        calm, sets = np.broadcast_to(0.0, path.shape), np.arange(shape[1]) % path.shape[1]
        deviations = kalman.simulated_years(
            process.coefs, process.sigma2, start, calm, shape, rng, process.loadings
        )
        return (mean[sets] + each for mean, each in zip(path, deviations, strict=True))

    return runs
