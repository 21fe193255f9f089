"""This module checks whether the sites are as alike, and their zeros as many, as a fit says.

The fit gives all sites the same lags. The check is a parametric bootstrap: the data are compared
with counts simulated from the fit, for the same years and sites. Arrays are (years, sites,
columns), where the first "column" is the data and each of the others is a simulated data set.

A site's "persistence" is the logarithm of the ratio of two sums of squares: that of its log counts
about their mean, over that of their changes. It is high where regulation is weak.

A `Scheme` holds the counts (`data`) and says which site was counted in which year (`seen`). It can
simulate counts with the same gaps, which are NaN. `SiteParameters` are sets of fitted parameters.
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
    persistence_pvalue: float  # small if the sites differ in persistence; NaN with too few sites
    # Each site's persistence less its mean over the data sets, in standard deviations. A site with
    # too few counts gets 0, so that it is never named as the fastest or the slowest.
    departures: np.ndarray


def check(scheme: Scheme, fit: SiteParameters, rng: np.random.Generator) -> Checks:
    """Compare the counts of `scheme` with counts simulated from `fit`, one set of parameters."""
    # 1. Put the simulated counts beside the data, a batch of data sets at a time. `like` makes each
    #    simulated site as large as the real one; the levels that this took are not needed.
    data_sets = [scheme.data]
    for batch in scheme.batches(_REPLICATES):  # each is a run of the replicates' numbers
        # `scheme.noise` gives the standard normal draws for so many data sets.
        copies = fit.take(np.zeros(len(batch), dtype=int))  # the fit's only column, repeated
        simulated, _ = scheme.simulate(copies, scheme.noise(rng, len(batch)), like=scheme.data)
        data_sets.append(simulated)
    counts = np.dstack(data_sets)
    zeros = (counts == 0).sum(axis=(0, 1))  # in each data set

    # 2. Measure each site's persistence about the fitted mean path, as (sites, columns). The path
    #    leaves out the `slopes` of the sites' own trends. Each simulated data set has drawn new
    #    slopes, so taking out the fitted ones would flatten the data alone.
    without_slopes = dataclasses.replace(fit, slopes=None)
    logs = moments.rough_logs(scheme, counts)  # of a whole count plus a half; 0 in the gaps
    deviations = logs - scheme.count_path(without_slopes)
    # `scales` are the sites' relative variances. A site's scale cancels in its persistence, and
    # dividing by it only makes `_TINY_SQUARES` equally tiny at every site.
    deviations = _centred(deviations, scheme.seen) / np.sqrt(fit.dynamics.scales)
    persistence = _persistence(deviations, scheme.seen)

    # 3. Standardise it over the data sets, so that sites with different gaps can be compared. The
    #    data are among them, so that data and simulations are treated alike.
    mean = persistence.mean(axis=1, keepdims=True)
    sd = persistence.std(axis=1, keepdims=True)
    scores = (persistence - mean) / sd.clip(_LEAST_SD)

    # 4. Test whether the scores vary more between the real sites than between simulated ones.
    is_compared = scheme.seen.sum(axis=0) >= _FEWEST_COUNTS
    pvalue = np.nan
    if is_compared.sum() >= _FEWEST_SITES:
        between_sites = scores[is_compared].var(axis=0)
        # This is about the share of the simulated variances that reach the data's.
        pvalue = upper_tail_pvalue(observed=between_sites[0], simulated=between_sites[1:])
    departures = scores[:, 0] * is_compared  # the data's scores, with 0 for a site left out
    return Checks(zeros=zeros, persistence_pvalue=pvalue, departures=departures)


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
