"""This module checks whether the sites are as alike, and their zeros as many, as a fit says.

The fit gives all sites the same lags. The check is a parametric bootstrap: the data are compared
with counts simulated from the fit, for the same years and sites. Arrays are (years, sites,
columns), where the first "column" is the data and each of the others is a simulated data set.

A site's "persistence" is the logarithm of the variance of its series over that of its changes. It
is high where regulation is weak.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.latent.sites import moments
from lifehistory_ts.latent.sites.scheme import Scheme, SiteParameters

_REPLICATES = 399
_FEWEST_COUNTS = 6  # a site with fewer is left out of the comparison of persistence
_FEWEST_SITES = 3  # that the comparison needs

# These keep a logarithm and a ratio finite for a site whose series is constant.
_TINY_SQUARES = 1e-20
_LEAST_SD = 1e-9


class Checks(NamedTuple):
    """How the data compare with the simulated data sets."""

    zeros: np.ndarray  # the number of zero counts in the data, then in each simulated data set
    persistence_pvalue: float  # against sites that differ in persistence; NaN with too few sites
    departures: np.ndarray  # each site's persistence less the fit's, in standard deviations


def check(scheme: Scheme, fit: SiteParameters, rng: np.random.Generator) -> Checks:
    """Compare the counts of `scheme` with counts simulated from `fit`, one set of parameters."""
    # 1. Put the simulated counts beside the data.
    data_sets = [scheme.data]
    for batch in scheme.batches(_REPLICATES):
        copies = fit.take(np.zeros_like(batch))
        simulated, _ = scheme.simulate(copies, scheme.noise(rng, len(batch)), like=scheme.data)
        data_sets.append(simulated)
    counts = np.dstack(data_sets)
    zeros = (counts == 0).sum(axis=(0, 1))

    # 2. Measure each site's persistence about the mean path. The sites' own trends are not taken
    # out, since each simulated data set has drawn new ones.
    without_slopes = dataclasses.replace(fit, slopes=None)
    deviations = moments.rough_logs(scheme, counts) - scheme.mean_path(without_slopes)
    deviations = _centred(deviations, scheme.seen) / np.sqrt(fit.dynamics.scales)
    persistence = _persistence(deviations, scheme.seen)

    # 3. Standardise it over the data sets, so that sites with different gaps can be compared.
    mean = persistence.mean(axis=1, keepdims=True)
    sd = persistence.std(axis=1, keepdims=True)
    scores = (persistence - mean) / sd.clip(_LEAST_SD)

    # 4. Test whether the scores vary more between the real sites than between simulated ones.
    is_compared = scheme.seen.sum(axis=0) >= _FEWEST_COUNTS
    pvalue = np.nan
    if is_compared.sum() >= _FEWEST_SITES:
        between_sites = scores[is_compared].var(axis=0)
        pvalue = upper_tail_pvalue(between_sites[0], between_sites[1:])
    return Checks(zeros=zeros, persistence_pvalue=pvalue, departures=scores[:, 0] * is_compared)


def _persistence(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the persistence of each site and column, over the (years, sites) that were `seen`."""
    earlier, paired = moments.earlier_rows(seen)
    changes = (values - values[earlier, np.arange(seen.shape[1])]) * paired[:, :, None]
    squared_deviations = (_centred(values, seen) ** 2).sum(axis=0)
    squared_changes = (changes**2).sum(axis=0)
    return np.log((squared_deviations + _TINY_SQUARES) / (squared_changes + _TINY_SQUARES))


def _centred(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the values less each site's mean over its counted years, with 0 in the gaps."""
    weights = seen[:, :, None]
    means = (values * weights).sum(axis=0) / weights.sum(axis=0)
    return (values - means) * weights
