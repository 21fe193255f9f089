"""The total of a scheme of sites: its uncounted parts imputed, and its dynamics as one series.

Movement, or an equilibrium that wanders for all, makes sites return towards one another while the
whole is a random walk. So the contrasts between sites say nothing of the total, not even the size
of its error, and it gets a state-space model of its own.

A `Scheme` holds counts of shape (years, sites), with masks of that shape for the cells that were
`seen` and those where the site was `present`, which means that it existed.

If the counts have a `Detection`, each is divided by its own before they are added up. So totals are
on the scale of the sizes.
"""

from __future__ import annotations

import dataclasses
from functools import cached_property

import numpy as np

from lifehistory_ts.census.regressors import first_dependent_column
from lifehistory_ts.generators.sites import log_errors, poisson_counts
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.inference.record import Record
from lifehistory_ts.latent.detection import Detection
from lifehistory_ts.latent.initial_state import Term
from lifehistory_ts.latent.likelihood_ratio import Nulls
from lifehistory_ts.latent.sites.filtering import CountsToFilter
from lifehistory_ts.latent.sites.prediction import Histories
from lifehistory_ts.latent.sites.scheme import Scheme
from lifehistory_ts.models.base.family import Evidence
from lifehistory_ts.models.statespace.design import scheme_designs
from lifehistory_ts.models.statespace.fit import DesignPosterior

_SPARE_YEARS = 5  # beyond the lags and covariates: a level, two variances and a drift need them
# A covariate of the count is "shared" if at least this much of its yearly changes, as a share of
# their sum of squares, is common to the sites. Below it the contrasts between sites say more of its
# effect than the total does, so the total's model takes the sites' estimate as known.
_MOSTLY_SHARED = 0.5


def complete_counts(
    scheme: Scheme, posterior: Histories, shift: np.ndarray, rng: np.random.Generator | None
) -> np.ndarray:
    """Return (years, draws) of the sum over all sites, with each missing count drawn.

    The counts that were made stand as they are. `posterior` holds draws of the parameters, and of
    the true log sizes as (years, sites, draws). `shift` is added to each site's log sizes, to put
    them on the scale of its counts. With `rng` a missing count gets an error of counting, which is
    a lognormal or gamma factor and then, for whole counts, Poisson sampling. Without `rng` it is
    the true size.
    """
    # These are the row and the site of each missing count: one that existed and was not counted.
    years, sites = np.nonzero(scheme.present & ~scheme.seen)
    logs = posterior.logs[years, sites] + shift[sites, None]  # (missing counts, draws)
    if scheme.detection is None:
        counted_sums = np.nansum(scheme.counts, axis=1, keepdims=True)
        missing_detection = np.ones(1)
    else:
        detection = np.exp(scheme.log_detection(posterior.fits))
        counted_sums = np.nansum(scheme.data / detection, axis=1)
        missing_detection = np.broadcast_to(detection, posterior.logs.shape)[years, sites]

    if rng is None:
        missing = np.exp(logs)
    else:
        # An uncounted year has no error variance of its own, so it gets its site's mean one.
        error_variance = scheme.usual_error(posterior.fits.dynamics)[sites]
        # `log_errors` turns standard normal draws into the logarithms of the error's factors.
        normal = rng.standard_normal(logs.shape)
        logs += log_errors(error_variance, normal, negative_binomial=scheme.negative_binomial)
        missing = np.exp(logs)
        if scheme.whole_counts:
            missing = poisson_counts(missing * missing_detection, rng) / missing_detection

    totals = counted_sums + np.zeros(logs.shape[1])
    np.add.at(totals, years, missing)  # unlike +=, this adds every missing site of a year
    return totals


class Total:
    """The model of `StateSpaceAR` for the `totals` of the scheme `sites`, which has one a year.

    Its census error is always estimated. A covariate that differs by site is averaged by the sites'
    sizes. `record` gives the seed and the number of replicates. `mean_path` is the user's option:
    "level", "free_start" or "trend" states the path of the mean, and None leaves it to the data.
    `effects` are the sites' estimated effects on the count, as (covariates, 1), with which the
    totals were adjusted.

    A change of method that all sites share is estimated from little but the total itself, and
    taking that estimate as known would make a walk look regulated. So this model estimates what is
    left of each such effect, from the covariate's mean over the sites.

    `regulated` is the posterior of this model, and `unit_root` that of a random walk with drift.
    """

    def __init__(
        self,
        sites: Scheme,
        totals: np.ndarray,
        mean_path: str | None,
        record: Record,
        effects: np.ndarray,
    ) -> None:
        self._settings = record.settings
        self._effects = effects
        adjusted_counts = sites.counts
        if sites.detection is not None:
            adjusted_counts = sites.counts / np.exp(sites.detection.logs(effects)[:, :, 0])
        # A site's weight is its mean count, times the share of the years in which it existed.
        sizes = np.nanmean(adjusted_counts, axis=0) * sites.present.mean(axis=0)
        self._weights = sizes / sizes.sum()  # for averaging a covariate over the sites
        self._kept_covariates = _usable_covariates(sites, self._weights)

        # The totals become a scheme of one site, with a gap in each year when none was counted.
        is_counted = sites.seen.any(axis=1)
        if sites.detection is not None:
            obs_means = sites.detection.covariates @ self._site_weights(sites.detection)
            self._last_obs_means = obs_means[-1]
            self._kept_obs = _usable_obs_covariates(
                obs_means[is_counted], self.covariates(sites.covariates)[is_counted, :, 0], sites
            )
        self.totals = np.where(is_counted, totals, np.nan)[:, None]
        counts = self.as_counts(self.totals, sites.detection, sites.present)
        scheme = dataclasses.replace(
            sites,
            counts=counts.values,
            detection=counts.detection,
            covariates=self.covariates(sites.covariates),  # averaged by the weights above
            known_variance=None,  # the error is estimated
            negative_binomial=False,  # it is lognormal, beyond the Poisson error of whole counts
            site_trends=False,  # one series has no slope apart from the shared one
            exists=None,  # there is no table of existence, so the total exists in every year
            # `sites` may carry the start that the user stated, and `scheme_designs` needs a scheme
            # without one. AVERAGED integrates over a prior for the distance of the first year from
            # equilibrium. Without regulation that distance acts as a drift.
            initial_state=Term.AVERAGED,
        )
        # A design is the scheme with one treatment of its mean. `averaged` keeps the prior set
        # above. `reml`, for the restricted likelihood, has the `mean_path` instead, if given.
        designs = scheme_designs(scheme, mean_path)
        self.regulated = DesignPosterior(designs.reml, record)
        # Holding the strength of regulation at 0 gives a random walk.
        self.unit_root = DesignPosterior(designs.averaged, record, strength=0.0)

    def covariates(self, by_site: np.ndarray) -> np.ndarray:
        """Turn the sites' (years, covariates, sites or 1) into the total's (years, kept, 1)."""
        return (by_site[:, self._kept_covariates] * self._weights).sum(axis=-1, keepdims=True)

    def _site_weights(self, by_site: Detection) -> np.ndarray:
        """Return the weights that average the count's covariates over their last axis."""
        return self._weights if by_site.covariates.shape[-1] > 1 else np.ones(1)

    def as_counts(
        self, totals: np.ndarray, by_site: Detection | None, present: np.ndarray
    ) -> CountsToFilter:
        """Return (years, 1) of `totals` as this model's counts, whose error is never known.

        `by_site` is the sites' detection in those years, and `present` says which sites existed.
        With sizes m and detections d, Poisson sampling gives a total the variance sum(m / d). One
        count has the same if its exposure is sum(m) / sum(m / d), the harmonic mean of d. The
        covariates are measured from their values in the last year of the fit.
        """
        if by_site is None:
            return CountsToFilter(totals, None)
        detection = np.exp(by_site.logs(self._effects)[:, :, 0])
        # In a year when no site existed there is no total, and any weights will do.
        sizes = self._weights * (present | ~present.any(axis=1, keepdims=True))
        exposure = (sizes.sum(axis=1) / (sizes / detection).sum(axis=1))[:, None]
        obs_means = by_site.covariates @ self._site_weights(by_site) - self._last_obs_means
        of_total = Detection(np.log(exposure), obs_means[:, self._kept_obs, None])
        return CountsToFilter(totals * exposure, None, of_total)

    @cached_property
    def evidence(self) -> Evidence:
        """The Monte Carlo test of whether the total is regulated."""
        nulls = Nulls(self.regulated.design, self._settings)
        signed_root, simulated_roots = nulls.simulate(0.0)
        return Evidence(
            signed_root**2,
            upper_tail_pvalue(signed_root, simulated_roots),
            "Monte Carlo test of the ratio of restricted likelihoods, for the total as one series",
            null="the total is not regulated, whether or not it drifts",
            alternative="the total is regulated (one-sided)",
        )


def _usable_covariates(sites: Scheme, weights: np.ndarray) -> list[int]:
    """Return the positions of the covariates that the total's model can estimate.

    One series has far fewer counts than the scheme. So a covariate is left to the noise if the
    years are too few for it, or if its mean over the sites, by their `weights`, is collinear with
    those already kept. A straight line in time comes first, and is kept however few the years.
    """
    is_counted = sites.seen.any(axis=1)
    means = (sites.covariates * weights).sum(axis=-1)[is_counted]  # (counted years, covariates)
    most = is_counted.sum() - sites.order - _SPARE_YEARS
    lines_first = np.argsort(~sites.is_line, kind="stable")
    kept: list[int] = []
    for column in lines_first:
        # A column is dependent if a constant and the columns before it reproduce it.
        is_independent = first_dependent_column(means[:, [*kept, column]]) is None
        if is_independent and (len(kept) < most or sites.is_line[column]):
            kept.append(column)
    return kept


def _are_shared(sites: Scheme) -> np.ndarray:
    """Return whether each covariate of the count changes at all sites together, for the most part.

    Only the changes between counts in adjoining years are used.
    """
    assert sites.detection is not None
    is_paired = (sites.seen[1:] & sites.seen[:-1])[:, None]
    changes = np.diff(sites.detection.covariates, axis=0) * is_paired  # (years, covariates, sites)
    common_squares = changes.sum(axis=2) ** 2 / np.maximum(is_paired.sum(axis=2), 1)
    return common_squares.sum(axis=0) >= _MOSTLY_SHARED * (changes**2).sum(axis=(0, 2))


def _usable_obs_covariates(means: np.ndarray, others: np.ndarray, sites: Scheme) -> list[int]:
    """Return the positions of those covariates of the count that the total's model can estimate.

    `means` holds them, and `others` the covariates of its population, both with a row for each
    counted year. One is left out if the sites do not share it, if the years are too few, or if the
    rest or a trend reproduce it.
    """
    rivals = others
    if not sites.is_line.any():
        rivals = np.column_stack([others, np.flatnonzero(sites.seen.any(axis=1))])
    most = len(means) - sites.order - _SPARE_YEARS - others.shape[1]
    kept: list[int] = []
    for column in np.flatnonzero(_are_shared(sites)).tolist():
        candidates = np.column_stack([rivals, means[:, [*kept, column]]])
        if first_dependent_column(candidates) is None and len(kept) < most:
            kept.append(column)
    return kept
