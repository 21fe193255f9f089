"""The true population in the past and the future."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.latent import onward, smoother
from lifehistory_ts.latent.design import LatentDesign, LatentFit
from lifehistory_ts.latent.kalman import State, resumed, run_filter

_SMOOTHED_FITS = 200
_BISECTIONS = 30


def smoothed_mixture(design: LatentDesign, fits: LatentFit) -> smoother.Moments:
    """The smoother's moments as (fits, years), for an evenly weighted sample of `fits`."""
    each = [smoother.smoothed(design, fits.take(np.array([i]))) for i in range(_SMOOTHED_FITS)]
    return smoother.Moments(np.array([m.mean for m in each]), np.array([m.variance for m in each]))


def mixture_quantile(mixture: smoother.Moments, probability: float) -> np.ndarray:
    """Each year's quantile of the equal mixture of normals."""
    sd = np.sqrt(np.maximum(mixture.variance, 1e-24))
    separate = mixture.mean + special.ndtri(probability) * sd
    low, high = separate.min(axis=0), separate.max(axis=0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        short = special.ndtr((middle - mixture.mean) / sd).mean(axis=0) < probability
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return (low + high) / 2


class Track(NamedTuple):
    """The years that a forecast starts from: those of the design, or fewer, or more."""

    series: np.ndarray  # in standard units; NaN where not counted
    error_pattern: np.ndarray
    later: np.ndarray  # the standardised covariates of any years beyond the design's
    memory: dict[Any, Any]  # of the filter, for `resumed`


def _mean_path(design: LatentDesign, fit: LatentFit, later: np.ndarray) -> np.ndarray:
    """That of the design's years, continued under the covariates of any `later` ones."""
    theta, coefs = design.to_theta(fit), fit.process.coefs
    path = np.vstack([design.mean_path(fit), theta[0] + later @ theta[design.effects]])
    ar_kernel.recurse(coefs, path[design.length - design.order :])
    return path


def _outset(
    design: LatentDesign,
    fit: LatentFit,
    track: Track,
    future: np.ndarray,
    normal: np.ndarray,
    initial: float | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The last deviations, drawn by (order, columns) `normal`, and the mean path in `future`.

    `initial` moves the last true size there, and leaves the earlier sizes and noise as they were.
    """
    order, theta, process = design.order, design.to_theta(fit), fit.process
    known, memory = len(track.series), track.memory
    if len(memory.get((fit, "mean"), ())) < known:
        memory[fit, "mean"] = _mean_path(design, fit, track.later)
    past = memory[fit, "mean"][:known]

    def stationary() -> State:
        return State(np.zeros((order, 1, past.shape[1])), process.stationary_covariance())

    def advance(state: State, years: slice) -> State:
        series, errors = track.series[years], track.error_pattern[years, None] * process.error
        values, seen = (series[:, None] - past[years])[:, None], ~np.isnan(series)
        return run_filter(
            process.coefs, process.sigma2, state, values, errors, seen, None, process.loadings
        ).last

    last = resumed(memory, fit, stationary, advance, slice(0, known))
    values, vectors = np.linalg.eigh(last.covariance.T)
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.transpose(0, 2, 1)
    start = last.mean[:, 0] + (root @ normal.T[:, :, None])[:, :, 0].T
    path = np.vstack([past[-order:], theta[0] + future @ theta[design.effects]])
    if initial is not None:
        path = path + np.zeros(start.shape[1])
        path[order - 1] = design.from_count(initial) - process.averaged(start)[0]
    ar_kernel.recurse(process.coefs if len(process.signal) > 1 else process.coefs[:, 0], path)
    return start, path[order:]


def expected_future(
    design: LatentDesign, fit: LatentFit, track: Track, future: np.ndarray, initial: float | None
) -> smoother.Moments:
    """At one set of parameters. `future` holds the standardised covariates, one row a year."""
    order, process = design.order, fit.process
    # The process is linear, so the variance sums the squared responses to each unit shock.
    block = np.eye(order + len(future), order + 2, k=1)
    block[:order], path = _outset(design, fit, track, future, block[:order], initial)
    block[order:] *= np.sqrt(process.sigma2)
    ar_kernel.recurse(process.coefs[:, 0], block)
    responses = path + process.averaged(block[1:])
    shocks = (responses[:, 1:] - responses[:, :1]) ** 2
    variance = shocks[:, :-1].sum(axis=1) + np.cumsum(shocks[:, -1])
    return smoother.Moments(responses[:, 0], variance)


def future_runs(
    design: LatentDesign,
    fits: LatentFit,
    track: Track,
    future: np.ndarray,
    initial: float | None,
    rng: np.random.Generator,
) -> Callable[[tuple[int, int], np.random.Generator], Iterator[np.ndarray]]:
    """What yields the true sizes of each year as (repeats, sets), in standard units."""
    process = fits.process
    normal = rng.standard_normal((design.order, len(process.signal)))
    start, path = _outset(design, fits, track, future, normal, initial)

    def runs(shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        calm, sets = np.broadcast_to(0.0, path.shape), np.arange(shape[1]) % path.shape[1]
        deviations = onward.simulated_years(
            process.coefs, process.sigma2, start, calm, shape, rng, process.loadings
        )
        return (mean[sets] + each for mean, each in zip(path, deviations, strict=True))

    return runs
