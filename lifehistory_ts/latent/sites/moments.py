"""What the changes between successive counts say before any fit: how noisy each site is.

A variance for each site by maximum likelihood would often be 0 for a short series of small counts,
and would make the likelihood unbounded for a site with two. These are moment estimates, drawn
towards their mean as far as chance explains their differences.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifehistory_ts.latent.sites.scheme import Scheme

LOG_VARIANCE = 2.6  # over n, of a mean of n squared changes: 2, and more as neighbours correlate
LEAST_SHARE = 0.05  # of the sampling variance, below which a variance is not resolved
WIDEST_LOG_RATIO = 4.0  # the log of a site's variance over the typical one


class Changes(NamedTuple):
    unit: np.ndarray  # (columns,): about half the variance of a yearly change, less known error
    scales: np.ndarray  # (sites, columns): each site's variance over their mean
    synchrony: np.ndarray  # a first guess


def rough_logs(scheme: Scheme, counts: np.ndarray) -> np.ndarray:
    """To start searches and describe patterns. No estimate or test is made from these."""
    return np.nan_to_num(np.log(counts + scheme.poisson / 2))


def earlier_rows(seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each year and site: the row of the count before, and whether both exist."""
    rows = np.where(seen, np.arange(len(seen))[:, None], -1)
    earlier = np.vstack([np.full(seen.shape[1], -1), np.maximum.accumulate(rows)[:-1]])
    return np.maximum(earlier, 0), seen & (earlier >= 0)


def describe(scheme: Scheme, counts: np.ndarray) -> Changes:
    """Moment estimates, from (years, sites, columns) of counts."""
    earlier, paired = earlier_rows(scheme.seen)
    before, usable = (earlier, np.arange(scheme.sites)), paired[:, :, None]
    logs = rough_logs(scheme, counts)
    steps = (logs - logs[before]) * usable
    squares, noise = steps**2, np.zeros((1, 1, 1))
    if scheme.poisson:
        # Given their sum, two counts are binomial, and this is unbiased for 4 tanh(change / 2)**2.
        total = np.nan_to_num(counts + counts[before])
        usable, total = usable & (total > 1), np.maximum(total, 2)
        noise = 4 / (total - 1)
        squares = noise * (np.nan_to_num(counts - counts[before]) ** 2 / total - 1)
    if scheme.known_variance is not None:
        each = np.broadcast_to(scheme.known_variance.reshape(scheme.length, -1), paired.shape)
        known = (each + each[before])[:, :, None]
        squares, noise = squares - known, noise + known
    # Across a gap a walk's change grows with the years, and an error's does not.
    span = ((np.arange(scheme.length)[:, None] - earlier + 1) / 2)[:, :, None]
    squares, noise = squares / span, np.broadcast_to(noise / span, squares.shape)

    pooled = (steps**2).sum(axis=(0, 1)) / paired.sum() + 1e-12
    for _ in range(2):
        weights = usable * (pooled / (pooled + noise)) ** 2 + 1e-100
        least = LEAST_SHARE * _mean(noise, weights, (0, 1)) + 1e-12
        pooled = np.maximum(_mean(squares, weights, (0, 1)), least)
    scales = np.ones(counts.shape[1:])
    if scheme.sites > 1 and not scheme.equal_variances:
        floor = _mean(noise, weights, 0)
        ratio = np.maximum((_mean(squares, weights, 0) + floor) / (pooled + floor), LEAST_SHARE)
        number = weights.sum(axis=0) ** 2 / (weights**2).sum(axis=0) * usable.any(axis=0)
        variance, share = LOG_VARIANCE / np.maximum(number, 1), pooled / (pooled + floor)
        precision = (number > 0) * share**2 / variance + 1e-12
        scales = _shrunk((np.log(ratio) + variance / 2) / share, precision)
    steps /= np.sqrt(scales)
    within, sites = (steps**2).sum(axis=1), paired.sum(axis=1)
    between = (steps.sum(axis=1) ** 2 - within).sum(axis=0) / max(sites @ (sites - 1), 1)
    synchrony = between / np.maximum(within.sum(axis=0) / sites.sum(), 1e-12)
    return Changes(pooled / 2, scales, synchrony)


def _mean(values: np.ndarray, weights: np.ndarray, axis: int | tuple[int, int]) -> np.ndarray:
    return (values * weights).sum(axis=axis) / weights.sum(axis=axis)


def _shrunk(logs: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Empirical Bayes, with the variance between sites as DerSimonian and Laird estimate it."""
    excess = logs - _mean(logs, precision, 0)
    room = precision.sum(axis=0) - _mean(precision, precision, 0)
    between = ((precision * excess**2).sum(axis=0) - len(logs) + 1).clip(0) / room.clip(1e-12)
    scales = np.exp(
        np.clip(excess * (1 - 1 / (1 + between * precision)), -WIDEST_LOG_RATIO, WIDEST_LOG_RATIO)
    )
    return scales / scales.mean(axis=0)
