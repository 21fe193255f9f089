"""Each series' restricted likelihood on a grid of strengths, error shares and initial states."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.inference.batch_algebra import keep_freed_memory
from lifehistory_ts.latent.initial_state import MeanPosterior, MeanPrior, Term
from lifehistory_ts.latent.kalman import State, run_filter
from lifehistory_ts.latent.process import Process
from lifehistory_ts.models.statespace.transforms import WEAKEST, KnownLifeHistory

# Strengths, as fractions of the largest stable one. They crowd near 0, where likelihoods are sharp.
FRACTIONS = np.linspace(0, 1, 32) ** 2
# The error's share of the two variances. At 1 the counts would say nothing of the population.
ERROR_SHARES = np.sin(np.pi / 20 * np.arange(10)) ** 2
# The scales of the first count's distance from equilibrium, in SDs of a year's noise and error. The
# first is a stationary start. Their weights are estimated: a prior that is harmless for one series
# gives every series the same small bias, which many series do not average away.
START_SCALES = np.array([0, 1, 2, 4, 8, 16, 32, 64])

_SHARE_EDGES = np.append(0, np.append(np.sin(np.pi / 20 * np.arange(0.5, 9)) ** 2, 1))
_LOG_WIDTHS = np.append(3, np.diff(np.log(_SHARE_EDGES[1:])))  # the first has no lower end
_BATCH_YEARS, _BATCH_SERIES = 2000, 16
_TINY = 1e-300


class LogSeries(NamedTuple):
    """One population, from its first count to its last."""

    values: np.ndarray  # logarithms, with NaN in the gaps
    error: np.ndarray | None  # the known variance of each year's error
    life: KnownLifeHistory


class GridLikelihood(NamedTuple):
    relative: np.ndarray  # (series, strengths, error shares x starts), with a largest value of 1
    log_peak: np.ndarray  # (series,): the logarithm of what each was divided by


@lru_cache(maxsize=4096)
def life_history(
    maturity: int, survival: float, shares: tuple[tuple[str, float], ...]
) -> KnownLifeHistory:
    return KnownLifeHistory(maturity, survival, dict(shares), correlated=False, has_error=False)


def grid_likelihood(
    series: Sequence[LogSeries], *, trend: bool, advance: Callable[[int], object] = int
) -> GridLikelihood:
    """Series with the same gaps, life history and pattern of error share one Kalman filter."""
    keep_freed_memory()
    alike = defaultdict(list)
    for at, one in enumerate(series):
        alike[one.life, np.isnan(one.values).tobytes(), _error_pattern(one).tobytes()].append(at)
    relative = np.empty((len(series), len(FRACTIONS), len(ERROR_SHARES) * len(START_SCALES)))
    log_peak = np.empty(len(series))
    for members in alike.values():
        size = int(np.clip(_BATCH_YEARS // len(series[members[0]].values), 1, _BATCH_SERIES))
        for batch in (members[first : first + size] for first in range(0, len(members), size)):
            logs = _log_likelihoods([series[at] for at in batch], trend)
            log_peak[batch] = logs.max(axis=(1, 2))
            relative[batch] = np.exp(logs - log_peak[batch, None, None])
            advance(len(batch))
    return GridLikelihood(relative, log_peak)


def _error_pattern(one: LogSeries) -> np.ndarray:
    """Each year's error variance over their mean."""
    if one.error is None or not np.nanmax(one.error):
        return np.ones(len(one.values))
    return np.nan_to_num(one.error / np.nanmean(one.error), nan=1).round(12)


def _log_likelihoods(batch: Sequence[LogSeries], trend: bool) -> np.ndarray:
    """REML by the augmented Kalman filter, as (series, strengths, error shares x starts).

    It is the normal density of orthonormal contrasts, which are free of the level and the trend,
    at the best scale. That differs from the integral over the log scale only by a constant, so it
    is a true likelihood, and a product over many short series is consistent. A displaced start
    adds d times a return path, and d is integrated out under `_moment_prior`.
    """
    life, seen = batch[0].life, ~np.isnan(batch[0].values)
    strengths = np.maximum(FRACTIONS * life.strongest, WEAKEST).repeat(len(ERROR_SHARES))
    shares = np.tile(ERROR_SHARES, len(FRACTIONS))
    process = Process.from_coefs(life.coefs(strengths), 1 - shares, shares)
    free = np.vander(np.linspace(-1, 1, len(seen)), 1 + trend)
    counted, contrasts = int(seen.sum()), int(seen.sum()) - 1 - trend
    logs = np.column_stack([one.values for one in batch])
    logs -= free @ np.linalg.lstsq(free[seen], logs[seen], rcond=None)[0]
    unit = np.mean(np.diff(logs[seen], axis=0) ** 2, axis=0)
    logs = np.nan_to_num(logs / np.sqrt(unit))
    error = np.outer(_error_pattern(batch[0]), shares)
    stated = [np.nanmean(one.error) for one in batch if one.error is not None]

    lines = np.repeat(free[:, :, None], len(shares), axis=2)
    paths = _return_paths(process.coefs, len(seen))
    starts = [
        (START_SCALES[:1], lines, process.stationary_covariance()),
        (START_SCALES[1:], np.hstack([lines, paths]), np.eye(life.order)[..., None] * (1 - shares)),
    ]
    shape, parts = (len(batch), len(FRACTIONS), len(ERROR_SHARES)), []
    for scales, regressors, covariance in starts:
        products, log_det = _products(process, covariance, regressors, logs, error, seen)
        size, fixed = regressors.shape[1], free.shape[1]
        prior = MeanPrior.of([(Term.FREE, fixed), (Term.AVERAGED, size - fixed)])
        distance = np.broadcast_to(np.eye(size)[:, -1:], (size, products.shape[-1]))
        for k in scales:
            normal = prior._replace(scales=np.full((size - fixed, 1), k), weights=np.ones(1))
            fit = MeanPosterior(products, normal, np.ones(1), counted, free_scale=True)
            scale, coefs = fit.estimate()
            logs_at_k = -(fit.deviance + log_det) / 2
            if k:
                spread, centre = np.array([fit.variance(distance), coefs[-1] ** 2]) / (scale * k**2)
                logs_at_k += _moment_prior(spread, centre, contrasts)
            parts.append(logs_at_k.reshape(shape))
            if stated:
                parts[-1] += _known_error(scale.reshape(shape), stated / unit, contrasts)
    constant = np.linalg.slogdet(free[seen].T @ free[seen])[1] - contrasts * np.log(unit)
    return np.stack(parts, axis=-1).reshape(*shape[:2], -1) + constant[:, None, None] / 2


def _moment_prior(variance: np.ndarray, square: np.ndarray, contrasts: int) -> np.ndarray:
    """What the prior z^4 phi(z) / 3 of the standardised distance z adds to a normal prior's result.

    It is the log of the posterior mean of z^4 / 3, from z's `variance` and its mean's `square`.
    Mixtures of normals peak at 0, and so cannot describe populations that all start far away.
    """
    return np.log(variance**2 + 2 * variance * square + square**2 * (1 + 2 / contrasts) / 3)


def _return_paths(coefs: np.ndarray, years: int) -> np.ndarray:
    """(years, paths, columns): returns to equilibrium, the last from a distance of 1.

    With several lags a population may have been at that distance for long, or have just crashed
    to it. The last path is the mean of those two, and the first is their difference.
    """
    order = len(coefs)
    block = np.zeros((order - 1 + years, min(order, 2), coefs.shape[1]))
    block[: order - 1], block[order - 1, -1] = 1.0, 1.0
    block[: order - 1, -1] = 0.5
    ar_kernel.recurse(coefs[:, None], block)
    return block[order - 1 :]


def _products(
    process: Process,
    covariance: np.ndarray,
    regressors: np.ndarray,
    logs: np.ndarray,
    error: np.ndarray,
    seen: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The lower triangle of [X y]' inv(V) [X y], and ln|V|. The last axis is series x columns."""
    (_, size, columns), series = regressors.shape, logs.shape[1]
    values = np.hstack([regressors, np.repeat(logs[:, :, None], columns, axis=2)])
    start = State(np.zeros((len(covariance), *values.shape[1:])), covariance)
    filtered = run_filter(process.coefs, process.sigma2, start, values, error.copy(), seen)
    x, y = np.split(filtered.innovations[seen] / np.sqrt(filtered.variance[seen, None]), [size], 1)
    products = np.zeros((size + 1, size + 1, series, columns))
    products[:size, :size] = np.einsum("tic,tjc->ijc", x, x)[:, :, None]
    products[size, :size] = np.einsum("tic,tsc->isc", x, y)
    products[size, size] = np.einsum("tsc,tsc->sc", y, y)
    log_det = np.log(filtered.variance[seen]).sum(axis=0)
    return products.reshape(size + 1, size + 1, -1), np.tile(log_det, series)


def _known_error(scale: np.ndarray, stated: np.ndarray, contrasts: int) -> np.ndarray:
    """What a `stated` error variance h adds to the log-likelihood with a free `scale`.

    A share between a and b now means a scale between h / b and h / a. The mean of the likelihood
    over that range of log scales is the free one times a chi-square probability, over ln(b / a).
    """
    half_squares = contrasts * scale / np.maximum(stated, 1e-100)[:, None, None] / 2
    lower, upper = (
        special.gammainc(contrasts / 2, half_squares * edge)
        for edge in (_SHARE_EDGES[:-1], _SHARE_EDGES[1:])
    )
    return np.log(np.maximum(upper - lower, _TINY) / _LOG_WIDTHS)
