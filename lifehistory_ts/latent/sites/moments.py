"""This module estimates how noisy each site is, from the changes between successive counts.

The estimates come before any fit. A variance for each site by maximum likelihood would often be 0
for a short series of small counts, and would make the likelihood unbounded for a site with two.
These are moment estimates, drawn towards their mean as far as chance explains their differences.

A `Scheme` says which sites were counted when, and with what kind of error. Counts are (years,
sites, columns), with a data set in each "column" and NaN in the gaps. The "sampling variance" of a
change is the part that is known beforehand: that of Poisson counts, and of any stated error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from lifehistory_ts.latent.detection import Detection, effects_from_changes
from lifehistory_ts.latent.sites.scheme import Scheme

# The logarithm of a mean of n squared changes has about this variance over n. It would be 2 for
# independent changes, and is more because neighbouring changes are correlated.
LOG_VARIANCE = 2.6
# Below this share of the sampling variance, a variance is not resolved.
LEAST_SHARE = 0.05
# The logarithm of a site's variance over the typical one stays within this distance of 0.
WIDEST_LOG_RATIO = 4.0

_REWEIGHTINGS = 2
_TINY = 1e-12  # keeps a variance or a divisor above 0
_TINY_WEIGHT = 1e-100  # gives a mean even to a site with no usable change


class ChangeMoments(NamedTuple):
    """What the changes between successive counts say of each data set."""

    unit: np.ndarray  # (columns,): about half the variance of a yearly change, less known error
    scales: np.ndarray  # (sites, columns): each site's variance over the mean of all the sites'
    synchrony: np.ndarray  # (columns,): the correlation of the sites' changes, as a first guess


class _SquaredChanges(NamedTuple):
    """What each count's change from the one before says, as (years, sites, columns)."""

    squares: np.ndarray  # an estimate of the squared yearly change, less the sampling variance
    sampling_variance: np.ndarray  # on the same yearly scale
    usable: np.ndarray  # whether there is such an estimate


def rough_logs(scheme: Scheme, counts: np.ndarray) -> np.ndarray:
    """Return the logarithms of `counts`, with 0 in the gaps. Whole counts first get a half added.

    For whole counts these only start searches and describe patterns.
    """
    added = 0.5 if scheme.whole_counts else 0.0
    return np.nan_to_num(np.log(counts + added))


def earlier_rows(seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row of the count before each year and site, and whether both counts exist.

    `seen` and both results are (years, sites). The row is 0 where there is no earlier count.
    """
    years, sites = seen.shape
    own_rows = np.where(seen, np.arange(years)[:, None], -1)
    latest_rows = np.maximum.accumulate(own_rows)
    earlier = np.vstack([np.full(sites, -1), latest_rows[:-1]])
    return np.maximum(earlier, 0), seen & (earlier >= 0)


def describe(scheme: Scheme, counts: np.ndarray) -> ChangeMoments:
    """Return the moment estimates for each data set of `counts`.

    The estimates are the general size of its variances, each site's variance relative to the
    others, and a first guess at the synchrony. The sites' scales are all 1 if the scheme has one
    site, or takes their variances to be equal.
    """
    earlier, paired = earlier_rows(scheme.seen)
    logs = rough_logs(scheme, counts)
    # Each count's change from the site's count before it, or 0 if either is missing.
    log_changes = (logs - logs[earlier, np.arange(scheme.sites)]) * paired[:, :, None]
    by_detection = None
    if scheme.detection is not None:
        by_detection = _detection_changes(scheme.detection, scheme.seen, log_changes)
        log_changes -= by_detection
    changes = _squared_changes(scheme, counts, log_changes, by_detection)

    # 1. Pool the variance of a change over the years and sites. Each square is weighted by its
    # precision, which depends on the pooled variance itself, so the two are updated in turn. The
    # first guess is the plain mean square of the changes.
    pooled = (log_changes**2).sum(axis=(0, 1)) / paired.sum() + _TINY
    for _ in range(_REWEIGHTINGS):
        # The variance of a square is proportional to the square of its mean, which is the pooled
        # variance plus the sampling variance. So this is its precision, relative to that of a
        # change without sampling, and 0 where there is no usable change.
        weights = changes.usable * (pooled / (pooled + changes.sampling_variance)) ** 2
        weights += _TINY_WEIGHT
        # With the sampling variance taken out the mean can be negative, so it has a floor.
        least = LEAST_SHARE * _mean(changes.sampling_variance, weights, axis=(0, 1)) + _TINY
        pooled = np.maximum(_mean(changes.squares, weights, axis=(0, 1)), least)

    # 2. Compare each site's variance with the pooled one, under the last round's weights.
    scales = np.ones(counts.shape[1:])
    if scheme.sites > 1 and not scheme.equal_variances:
        scales = _site_scales(changes, weights, pooled)

    # 3. With the sites on one scale, see how far they change together.
    log_changes /= np.sqrt(scales)
    # The unit is half the variance of a change, which is how a process measures its signal.
    return ChangeMoments(pooled / 2, scales, _mean_correlation(log_changes, paired))


def _detection_changes(
    detection: Detection, seen: np.ndarray, log_changes: np.ndarray
) -> np.ndarray:
    """Return the part of `log_changes` that is due to the exposure and the count's covariates."""
    earlier, paired = earlier_rows(seen)
    before = (earlier, np.arange(seen.shape[1]))  # indexes each site's count before
    log_exposure = np.broadcast_to(detection.log_exposure, seen.shape)
    by_exposure = (log_exposure - log_exposure[before])[:, :, None]

    covariates = detection.covariates.swapaxes(1, 2)
    covariates = np.broadcast_to(covariates, (*seen.shape, covariates.shape[2]))
    covariate_changes = covariates - covariates[before]  # (years, sites, covariates)
    effects = effects_from_changes(covariate_changes[paired], (log_changes - by_exposure)[paired])
    return (by_exposure + covariate_changes @ effects) * paired[:, :, None]


def _squared_changes(
    scheme: Scheme, counts: np.ndarray, log_changes: np.ndarray, by_detection: np.ndarray | None
) -> _SquaredChanges:
    """Return the squared yearly changes, with what sampling adds to them taken out.

    `log_changes` are the changes in the log counts since each site's count before, or else 0. Any
    part that is due to the detection has been taken out of them, and is `by_detection`.
    """
    earlier, paired = earlier_rows(scheme.seen)
    before = (earlier, np.arange(scheme.sites))  # indexes each site's count before
    usable = paired[:, :, None]

    if scheme.whole_counts:
        # Given their sum, two counts are binomial. From that, `squares` is unbiased for
        # 4 tanh(change / 2)^2, which is near the squared change. It needs at least two animals.
        # With n the sum and d the difference, E(d^2) = n + n (n - 1) tanh(change / 2)^2. So the
        # estimate is 4 / (n - 1) * (d^2 / n - 1), in which the -1 takes sampling's part out.
        total = np.nan_to_num(counts + counts[before])
        usable = usable & (total > 1)
        # This only keeps the divisors above 0, in pairs that are not usable anyway.
        total = np.maximum(total, 2)
        if by_detection is None:
            sampling_variance = 4 / (total - 1)
            squares = sampling_variance * (np.nan_to_num(counts - counts[before]) ** 2 / total - 1)
        else:
            # Without any change in size, the later count would have the share p and not a half.
            # `excess` is unbiased for (true share - p)^2, which is near (p (1 - p) change)^2.
            p = special.expit(by_detection)
            slope = np.maximum(p * (1 - p), _TINY)
            share = np.nan_to_num(counts) / total
            excess = (share - p) ** 2 - share * (1 - share) / (total - 1)
            sampling_variance = 1 / (slope * (total - 1))
            squares = excess / slope**2
    else:
        sampling_variance = np.zeros((1, 1, 1))  # lognormal counts have no Poisson sampling
        squares = log_changes**2

    if scheme.known_variance is not None:
        # A change has the stated error variances of both its counts. They are given by year, or by
        # year and site, and `of_count` is (years, sites) in either case.
        of_count = np.broadcast_to(scheme.known_variance.reshape(scheme.length, -1), paired.shape)
        of_change = (of_count + of_count[before])[:, :, None]
        squares = squares - of_change
        sampling_variance = sampling_variance + of_change

    # Across a gap the variance of a walk's change grows with the years, and that of an error's
    # does not. So the divisor is halfway between the number of years and 1.
    years_apart = np.arange(scheme.length)[:, None] - earlier
    divisor = ((years_apart + 1) / 2)[:, :, None]
    squares = squares / divisor
    sampling_variance = np.broadcast_to(sampling_variance / divisor, squares.shape)
    return _SquaredChanges(squares, sampling_variance, usable)


def _site_scales(changes: _SquaredChanges, weights: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    """Return each site's variance over the mean of all the sites', as (sites, columns).

    `pooled` is the variance of a change at all sites together, a mean with these `weights`.
    """
    # 1. Divide the site's variance by the pooled one. Both have the site's sampling variance added
    # back, since its own estimate is often negative without that. The floor keeps the logarithm
    # finite.
    sampling = _mean(changes.sampling_variance, weights, axis=0)
    own = _mean(changes.squares, weights, axis=0)
    ratio = np.maximum((own + sampling) / (pooled + sampling), LEAST_SHARE)

    # 2. Find the variance of the log ratio, from Kish's effective number of changes, which is
    # (sum of weights)^2 / sum of squared weights. A site with no usable change has equal tiny
    # weights, which would pass for many changes, so its number is set to 0.
    n_changes = weights.sum(axis=0) ** 2 / (weights**2).sum(axis=0)
    n_changes = np.where(changes.usable.any(axis=0), n_changes, 0.0)
    variance_of_log = LOG_VARIANCE / np.maximum(n_changes, 1)

    # 3. The logarithm of a mean is too low by half that variance, and sampling has diluted the
    # differences between the sites to `real_share` of their size. Undo both. The dilution is
    # because ratio - 1 = real_share * (own / pooled - 1), and near 1 that is about its logarithm.
    real_share = pooled / (pooled + sampling)
    log_ratio = (np.log(ratio) + variance_of_log / 2) / real_share
    # Dividing by the share divides the variance by its square. A site without changes gets next to
    # no precision, and so is drawn all the way to the sites' mean.
    precision = np.where(n_changes > 0, real_share**2 / variance_of_log, 0.0) + _TINY
    return _shrunk_scales(log_ratio, precision)


def _shrunk_scales(log_ratios: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Draw (sites, columns) of log variances towards their mean, and return scales of mean 1.

    This is empirical Bayes. The variance between the sites is DerSimonian and Laird's estimate,
    (Q - (sites - 1)) / (sum of w - sum of w^2 / sum of w), with w the `precision` and Q Cochran's.
    """
    deviations = log_ratios - _mean(log_ratios, precision, axis=0)
    cochran_q = (precision * deviations**2).sum(axis=0)
    divisor = precision.sum(axis=0) - _mean(precision, precision, axis=0)
    between_sites = (cochran_q - len(log_ratios) + 1).clip(0) / divisor.clip(_TINY)
    # A site keeps between / (between + 1 / w) of its deviation: more, the better it is measured.
    share_kept = 1 - 1 / (1 + between_sites * precision)
    scales = np.exp(np.clip(deviations * share_kept, -WIDEST_LOG_RATIO, WIDEST_LOG_RATIO))
    return scales / scales.mean(axis=0)


def _mean_correlation(log_changes: np.ndarray, paired: np.ndarray) -> np.ndarray:
    """Return the mean product of two sites' changes in one year, over the mean squared change.

    `paired` is (years, sites), and says where there is a change. Elsewhere `log_changes` is 0.
    """
    n_sites = paired.sum(axis=1)  # in each year
    n_pairs = n_sites @ (n_sites - 1)
    squares = (log_changes**2).sum(axis=1)
    # The square of a sum, less the squares, is the sum of products over all ordered pairs.
    cross_products = log_changes.sum(axis=1) ** 2 - squares
    covariance = cross_products.sum(axis=0) / max(n_pairs, 1)
    variance = squares.sum(axis=0) / n_sites.sum()
    return covariance / np.maximum(variance, _TINY)


def _mean(values: np.ndarray, weights: np.ndarray, axis: int | tuple[int, int]) -> np.ndarray:
    return (values * weights).sum(axis=axis) / weights.sum(axis=axis)
