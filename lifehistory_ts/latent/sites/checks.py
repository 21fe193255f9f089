"""Whether the sites are as alike, and their zeros as frequent, as a pooled fit says."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.latent.sites import moments
from lifehistory_ts.latent.sites.scheme import Scheme, SiteParameters

_REPLICATES, _FEWEST_COUNTS = 399, 6


class Checks(NamedTuple):
    zeros: np.ndarray  # the number of zero counts in the data, then in each simulated scheme
    spread: float  # the p-value against sites that differ in persistence; NaN with under three
    departures: np.ndarray  # each site's persistence less the fit's, in standard deviations


def _persistence(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The log of the variance of (years, series, columns) over that of their changes."""
    earlier, paired = moments.earlier_rows(seen)
    steps = (values - values[earlier, np.arange(seen.shape[1])]) * paired[:, :, None]
    squares = (_centred(values, seen) ** 2).sum(axis=0)
    return np.log((squares + 1e-20) / ((steps**2).sum(axis=0) + 1e-20))


def _centred(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    weights = seen[:, :, None]
    return (values - (values * weights).sum(axis=0) / weights.sum(axis=0)) * weights


def check(scheme: Scheme, fit: SiteParameters, rng: np.random.Generator) -> Checks:
    """Compare the data with schemes simulated from `fit`."""
    data, seen, parts = scheme.counts[:, :, None], scheme.seen, []
    for batch in scheme.batches(_REPLICATES):
        parts.append(scheme.simulate(fit.take(0 * batch), scheme.noise(rng, len(batch)), data)[0])
    counts, shared = np.dstack([data, *parts]), dataclasses.replace(fit, slopes=None)
    logs = moments.rough_logs(scheme, counts) - scheme.mean_path(shared)
    logs = _centred(logs, seen) / np.sqrt(fit.dynamics.scales)
    by_site, enough = _persistence(logs, seen), seen.sum(axis=0) >= _FEWEST_COUNTS
    scores = (by_site - by_site.mean(axis=1, keepdims=True)) / by_site.std(
        axis=1, keepdims=True
    ).clip(1e-9)
    spread = np.nan
    if enough.sum() > 2:
        variances = scores[enough].var(axis=0)
        spread = upper_tail_pvalue(variances[0], variances[1:])
    return Checks((counts == 0).sum(axis=(0, 1)), spread, scores[:, 0] * enough)
