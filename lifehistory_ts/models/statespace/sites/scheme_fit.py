"""The fit of several sites: the sites' own model, and beside it that of their total."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.sites import counted_span
from lifehistory_ts.generators.sites import MultiSiteGenerator
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.quantities import POSITIVE, Quantity, Uncertainty
from lifehistory_ts.latent.likelihood_ratio import is_normal
from lifehistory_ts.latent.sites import filtering
from lifehistory_ts.latent.sites.filtering import Counts
from lifehistory_ts.latent.sites.scheme import Scheme
from lifehistory_ts.models.base.family import (
    Evidence,
    Findings,
    ForecastDistribution,
    ForecastRequest,
    Note,
    Past,
    Report,
    Variant,
    Variants,
    caveat,
)
from lifehistory_ts.models.statespace.fit import DesignPosterior
from lifehistory_ts.models.statespace.notes import LIKELY
from lifehistory_ts.models.statespace.sites import forecast, notes
from lifehistory_ts.models.statespace.sites.fit import SitesFit, equilibria
from lifehistory_ts.models.statespace.sites.total import Total, complete_counts


class SchemeFit(SitesFit):
    @property
    def present(self) -> np.ndarray:
        return self._reported.present

    def sites(self) -> pd.DataFrame:
        counts, dynamics = self._spec.census.to_frame(), self._best.dynamics
        columns = {
            "first": counts.apply(pd.Series.first_valid_index),
            "last": counts.apply(pd.Series.last_valid_index),
            "counted": counts.count(),
            "mean_count": counts.mean(),
            "K": equilibria(self._reported, self._best),
            "sigma2": dynamics.process.sigma2 * dynamics.scales[:, 0],
            "obs_variance": self._reported.usual_error(dynamics)[:, 0],
        }
        return pd.DataFrame(columns).rename_axis("site")

    # The total

    def _complete_counts(self, rng: np.random.Generator | None) -> np.ndarray:
        scheme = self._designs.reml
        if (scheme.seen == scheme.present).all():
            return np.nansum(scheme.counts, axis=1, keepdims=True)
        with np.errstate(over="ignore"):
            return complete_counts(scheme, self._posterior, self._shift(rng is not None), rng)

    @cached_property
    def _total_draws(self) -> np.ndarray:
        return self._complete_counts(self._stream("totals"))

    @cached_property
    def _imputation_errors(self) -> np.ndarray:
        logs = np.log(self._complete_counts(None).clip(1e-300))
        return logs - np.median(logs, axis=1, keepdims=True)

    def totals(self, alpha: float) -> np.ndarray:
        """(3, years): the imputed total, and the ends of its interval."""
        shares = [0.5, alpha / 2, 1 - alpha / 2]
        return np.quantile(self._total_draws, shares, axis=1, method="nearest")

    @cached_property
    def _total(self) -> Total:
        totals = self.totals(0.05)[0]
        return Total(self._designs.reml, totals, self._layout.mean_path, self._record)

    @property
    def total_test(self) -> Evidence:
        saved: tuple[Any, ...] = self._record.remember(
            "total's test", lambda: tuple(self._total.evidence)
        )
        return Evidence(*saved)

    def test_regulation(self, method: str) -> Evidence:
        evidence = super().test_regulation(method)
        root = np.sqrt(evidence.statistic)
        if self._designs.reml.is_large_sample and is_normal(root, root):
            how = "Ratio of restricted likelihoods, by the large-sample distribution of its root"
            evidence = evidence._replace(method=how)
        return evidence._replace(
            null="{} = 0: the sites do not return to their own levels",
            alternative="{} > 0: they do, by regulation or by movement (one-sided)",
        )

    def quantities(self) -> dict[str, Quantity]:
        table = super().quantities()
        table["synchrony"] = self._enveloped(_synchrony, bounds=(0.0, 1.0))
        table["K"] = dataclasses.replace(table["K"], interval=self._equilibrium_interval)
        return table

    def _equilibrium_interval(
        self, uncertainty: Uncertainty, name: str, alpha: float, method: str
    ) -> Interval:
        """Open unless the total is regulated, and then as wide as the total's own model says."""
        pooled = uncertainty.default_interval(name, alpha, method)
        if np.isinf(pooled.upper) or not self.total_test.pvalue <= alpha / 2:
            return Interval(*POSITIVE, pooled.method)
        total = self._total.regulated
        logs = total.design.equilibrium(self._history(total.design, total.draws).fits)
        with np.errstate(over="ignore"):
            sizes = uncertainty.point(name)[0] * np.exp(logs - np.median(logs))
        return intervals.envelope(pooled, intervals.percentile_interval(sizes, alpha))

    # The future

    def _existence(self, past: Past) -> np.ndarray:
        """For at least the years of `past`."""
        exists = past.options.get("exists")
        if exists is None or len(past.census.years) <= len(self.present):
            return self.present
        return counted_span(past.census.counts) if isinstance(exists, str) else exists == 1

    def _present(self, request: ForecastRequest) -> np.ndarray:
        rows = len(request.past.census.years) + np.arange(-1, len(request.covariates))
        return self._existence(request.past).take(rows, axis=0, mode="clip")

    def _past_totals(self, request: ForecastRequest) -> np.ndarray:
        """(years, 1). The filter fills in the uncounted sites of appended years."""
        scheme, past = self._reported, request.past
        counts, totals = past.census.counts, self._total.regulated.design.counts
        if len(counts) > scheme.length:
            later = self._covariates(request)[scheme.length : len(counts)]
            logs = filtering.filtered(scheme, self._best, self._counts(past), later)[2]
            sizes = np.exp(logs + self._shift())
            sizes *= self._existence(past).take(np.arange(len(counts)), axis=0, mode="clip")
            sizes = sizes.round() if scheme.poisson else sizes
            sums = np.where(np.isnan(counts), sizes, counts).sum(axis=1)
            sums = np.where(past.census.visited, sums, np.nan)
            totals = np.vstack([totals, sums[scheme.length :, None]])
        return totals[: len(counts)]

    def _top_down(
        self, total: DesignPosterior[Scheme], request: ForecastRequest, count: int
    ) -> ForecastDistribution:
        present, errors = self._present(request), self._imputation_errors
        row, initial = len(request.past.census.years) - 1, request.initial
        # If the counts are exact, what the total's model takes for error is real.
        of_total = request._replace(
            census_error=request.census_error or not self.allows_for_census_error,
            initial=None if initial is None else initial[present[0]].sum(keepdims=True),
        )
        return forecast.distribution(
            self._own_forecast(self._regulated, (self._reported, self._best), request),
            present[1:],
            whole_counts=request.census_error and self._reported.poisson,
            total=self._log_forecast(
                total,
                (total.design, total.maximum.fitted.parameters),
                Counts(self._past_totals(request), None),
                self._total.covariates(self._covariates(request)),
                of_total,
            ),
            imputation_errors=errors[row] if initial is None and row < len(errors) else None,
        )

    def variants(self) -> Variants:
        if not self._settings.reps:  # there is no test, so every path comes from the fit
            return super().variants()
        variants = [
            Variant(partial(self._top_down, self._total.regulated)),
            Variant(partial(self._top_down, self._total.unit_root), regulated=False),
        ]
        return Variants(variants, lambda: self.total_test.pvalue, self._settings.reps)

    def generator(self) -> MultiSiteGenerator:
        (coefs, K, drift), table, dynamics = self._generating(), self.sites(), self._best.dynamics
        return MultiSiteGenerator(
            coefs,
            K=K,
            sigma2=table["sigma2"].to_numpy(),
            synchrony=dynamics.synchrony[0],
            observation=self._layout.observation,
            obs_variance=table["obs_variance"].to_numpy(),
            drift=drift,
            names=self._spec.census.names,
            trend_sd=dynamics.trend_sd[0],
        )

    # The summary

    @property
    def _has_trend(self) -> bool:
        chance = self._regulated.maximum.probability(self._designs.reml.mean, "trend")
        return chance > LIKELY and bool(self._reported.mean.columns["trend"])

    def _scheme_notes(self, findings: Findings) -> Iterator[Note]:
        scheme, census = self._designs.reml, self._spec.census
        if scheme.exists is None and (outside := ~counted_span(census.counts)).any():
            with np.errstate(over="ignore", invalid="ignore"):
                sizes = np.exp(self._posterior.logs + self._shift()[:, None])
                shares = np.where(outside[..., None], sizes, 0).sum(axis=1) / sizes.sum(axis=1)
            yield from notes.of_existence(census.years, np.median(shares, axis=1))
        if self._has_trend:
            yield notes.of_trend(self._best.coefs[0, 0])
        if self._checks is not None:
            yield from notes.of_pooling(census.names, self._checks)
        K = findings["K"]
        if self._settings.reps and findings["mu_D"].lower > 0 and np.isinf(K.upper):
            yield caveat(
                "The interval for K is open because the total may be unregulated, and then it has "
                "no equilibrium."
            )

    def report(self, findings: Findings) -> Report:
        report = super().report(findings)
        if np.isnan(findings.pvalue):
            return report
        wording = notes.wording(self.total_test.pvalue, around_trend=self._has_trend)
        return report._replace(wording=wording)


def _synchrony(params: np.ndarray) -> np.ndarray:
    shared, local = np.maximum(params[:, -3:-1], 0).T
    return shared / np.maximum(shared + local, 1e-300)
