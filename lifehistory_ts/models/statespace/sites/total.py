"""The total of a scheme: its uncounted parts imputed, and its dynamics as those of one series.

Movement, or an equilibrium that wanders for all, makes sites return towards one another while the
whole is a random walk. So the contrasts between sites say nothing of the total, not even the size
of its error, and it gets a state-space model of its own.
"""

from __future__ import annotations

import dataclasses
from functools import cached_property

import numpy as np

from lifehistory_ts.census.regressors import first_dependent_column
from lifehistory_ts.generators.sites import log_errors, poisson_counts
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.inference.record import Record
from lifehistory_ts.latent.likelihood_ratio import Nulls
from lifehistory_ts.latent.sites.prediction import Histories
from lifehistory_ts.latent.sites.scheme import Scheme
from lifehistory_ts.models.base.family import Evidence
from lifehistory_ts.models.statespace.design import scheme_designs
from lifehistory_ts.models.statespace.fit import DesignPosterior

_SPARE_YEARS = 5  # beyond the lags and covariates: a level, two variances and a drift need them


def complete_counts(
    scheme: Scheme, posterior: Histories, shift: np.ndarray, rng: np.random.Generator | None
) -> np.ndarray:
    """(years, draws) of the sum over all sites: each count as it stands, and draws of the others.

    `shift` is added to each site's log sizes. Without `rng`, no error of counting is.
    """
    years, sites = np.nonzero(scheme.present & ~scheme.seen)
    dynamics, logs = posterior.fits.dynamics, posterior.logs[years, sites]
    logs = logs + shift[sites, None]
    if rng is None:
        missing = np.exp(logs)
    else:
        errors = scheme.usual_error(dynamics)[sites], rng.standard_normal(logs.shape)
        missing = np.exp(logs + log_errors(*errors, clumped=scheme.negative_binomial))
        missing = poisson_counts(missing, rng) if scheme.poisson else missing
    totals = np.repeat(np.nansum(scheme.counts, axis=1)[:, None], logs.shape[1], axis=1)
    np.add.at(totals, years, missing)
    return totals


class Total:
    """The model of `StateSpaceAR` for a scheme's yearly `totals`, with its error estimated.

    A covariate that differs by site is averaged by the sites' sizes. Those that the years are too
    few for are left to the noise.
    """

    def __init__(
        self, sites: Scheme, totals: np.ndarray, mean_path: str | None, record: Record
    ) -> None:
        self._settings, counted = record.settings, sites.seen.any(axis=1)
        sizes = np.nanmean(sites.counts, axis=0) * sites.present.mean(axis=0)
        self._shares = sizes / sizes.sum()
        self._kept: list[int] = []
        means = (sites.covariates * self._shares).sum(axis=-1)[counted]
        for column in np.argsort(~sites.is_line, kind="stable"):
            has_room = len(self._kept) < counted.sum() - sites.order - _SPARE_YEARS
            is_new = first_dependent_column(means[:, [*self._kept, column]]) is None
            if is_new and (has_room or sites.is_line[column]):
                self._kept.append(column)
        scheme = dataclasses.replace(
            sites,
            counts=np.where(counted, totals, np.nan)[:, None],
            covariates=self.covariates(sites.covariates),
            known_variance=None,
            negative_binomial=False,
            site_trends=False,
            exists=None,
        )
        designs = scheme_designs(scheme, mean_path)
        self.regulated = DesignPosterior(designs.reml, None, record)
        self.unit_root = DesignPosterior(designs.averaged, 0.0, record)

    def covariates(self, by_site: np.ndarray) -> np.ndarray:
        """From (years, covariates, sites or 1) to the total's (years, covariates, 1)."""
        return (by_site[:, self._kept] * self._shares).sum(axis=-1, keepdims=True)

    @cached_property
    def evidence(self) -> Evidence:
        root, simulated = Nulls(self.regulated.design, self._settings).simulate(0.0)
        return Evidence(
            root**2,
            upper_tail_pvalue(root, simulated),
            "Monte Carlo test of the ratio of restricted likelihoods, for the total as one series",
            null="the total is not regulated, whether or not it drifts",
            alternative="the total is regulated (one-sided)",
        )
