"""The fit of several sites: the sites' own model, and beside it a model of their total.

A "scheme" is a census of several sites, laid out as a `Scheme` with counts of shape (years, sites).
Its masks of that shape say where a count was `seen`, and where the site was `present`, which means
that it existed. The sites' strength of regulation, mu_D, measures their return to their own levels.
Movement between sites adds to that, so the total may be unregulated all the same.

The total is therefore imputed in each year, and fitted as one series by `Total`. Forecasts are
top-down: that model gives the total, and the sites' model only shares it out.

A `DesignPosterior` holds a model's scheme as `design`, and fits drawn from its posterior as
`draws`. `Total` has two: `regulated`, and `unit_root` with mu_D at 0. A "history" is a draw of all
the true log sizes, given a fit and the counts. Fits have a column each, so index 0 picks the values
of a single one. K is the equilibrium size.

mu_D is 1 less the sum of the autoregressive coefficients, so it is 0 for a random walk.
`_designs.reml` is the scheme as laid out for the restricted likelihood, on which the tests and the
posterior rest.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.sites import counted_span
from lifehistory_ts.generators.sites import MultiSiteGenerator
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.quantities import Quantity, Uncertainty
from lifehistory_ts.latent.detection import Detection
from lifehistory_ts.latent.likelihood_ratio import is_normal
from lifehistory_ts.latent.sites import filtering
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
from lifehistory_ts.models.statespace.detection import coming_detection, past_detection
from lifehistory_ts.models.statespace.fit import DesignPosterior
from lifehistory_ts.models.statespace.notes import LIKELY
from lifehistory_ts.models.statespace.sites import forecast, notes
from lifehistory_ts.models.statespace.sites.fit import SitesFit, equilibria
from lifehistory_ts.models.statespace.sites.total import Total, complete_counts

_TINY = 1e-300  # keeps a denominator, or the argument of a logarithm, above 0
_NO_SLOPE = 1e-9  # a yearly change in the logarithms that is only rounding


class SchemeFit(SitesFit):
    """What a fit of several sites adds to `SitesFit`: the totals, their test and their forecasts.

    From the base classes, `_best` is the reported fit and `_reported` its scheme. `_regulated` is
    the posterior of the sites' model, whose scheme is `_designs.reml`. `_log_shift` puts the
    model's log sizes on the scale of expected counts.
    """

    @property
    def present(self) -> np.ndarray:
        """Which sites existed in each year of the fit, as (years, sites)."""
        return self._reported.present

    def sites(self) -> pd.DataFrame:
        """Return a row for each site, which describes its counts and gives its own estimates."""
        counts = self._spec.census.to_frame()
        counts[:] = self._spec.adjusted_counts
        dynamics = self._best.dynamics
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

    def _complete_counts(self, *, census_error: bool) -> np.ndarray:
        """Return (years, draws) of the sum over all sites, with each missing count drawn.

        A missing count is a draw of the true size, with an error of counting if `census_error`. If
        no count is missing and no effect on the counts is estimated, there is a single column.
        """
        scheme = self._designs.reml
        if (scheme.seen == scheme.present).all() and not scheme.mean.columns["detection"]:
            return np.nansum(self._spec.adjusted_counts, axis=1, keepdims=True)
        rng = self._stream("totals") if census_error else None
        with np.errstate(over="ignore"):
            shift = self._log_shift(census_error=census_error)
            return complete_counts(scheme, self._posterior_histories, shift, rng)

    @cached_property
    def _total_draws(self) -> np.ndarray:
        return self._complete_counts(census_error=True)

    @cached_property
    def _imputation_errors(self) -> np.ndarray:
        """Draws of ln(total / its median), as (years, draws), from the unknown true sizes."""
        logs = np.log(self._complete_counts(census_error=False).clip(_TINY))
        return logs - np.median(logs, axis=1, keepdims=True)

    def totals(self, alpha: float) -> np.ndarray:
        """Return three rows by year: the imputed total, and the two ends of its interval."""
        probabilities = [0.5, alpha / 2, 1 - alpha / 2]
        return np.quantile(self._total_draws, probabilities, axis=1, method="nearest")

    @cached_property
    def _total(self) -> Total:
        """The model of the imputed totals as one series."""
        imputed, _, _ = self.totals(alpha=0.05)
        effects = self._reported.obs_params(self._best)
        return Total(self._designs.reml, imputed, self._layout.mean_path, self._record, effects)

    @property
    def total_test(self) -> Evidence:
        """The test of whether the total is regulated, which is saved with the results."""
        # A saved result may hold only plain values, so the fields are kept as a tuple.
        fields: tuple[Any, ...] = self._record.remember(
            "total's test", lambda: tuple(self._total.evidence)
        )
        return Evidence(*fields)

    def test_regulation(self) -> Evidence:
        """Return the test of whether the sites return to their own levels."""
        evidence = super().test_regulation()
        # In a large scheme a clear result is compared with the standard normal, and not simulated.
        # The base class has done that already, and this only names the method. `is_normal` takes
        # the root at the null value and that at 0, which are the same here.
        root_at_zero = np.sqrt(evidence.statistic)
        if self._designs.reml.is_large_sample and is_normal(root_at_zero, root_at_zero):
            name = "Ratio of restricted likelihoods, by the large-sample distribution of its root"
            evidence = evidence._replace(method=name)
        return evidence._replace(
            null="{} = 0: the sites do not return to their own levels",
            alternative="{} > 0: they do, by regulation or by movement (one-sided)",
        )

    def quantities(self) -> dict[str, Quantity]:
        """Return those of one series, with the synchrony added and a wider interval for K."""
        table = super().quantities()
        table["synchrony"] = self._enveloped(_synchrony, bounds=(0.0, 1.0))
        table["K"] = dataclasses.replace(table["K"], interval=self._equilibrium_interval)
        return table

    def _equilibrium_interval(
        self, uncertainty: Uncertainty, name: str, alpha: float, method: str
    ) -> Interval:
        """Return the interval for K, which is the sum of the sites' equilibria.

        It runs from 0 to infinity unless both the sites and their total are found to be regulated.
        The total's one-sided test is made at alpha / 2, which is one tail of the interval. Then the
        sites' interval is widened to span the uncertainty of the equilibrium in the total's own
        model.
        """
        # `uncertainty` computes the results' rows, and `name` is this row's, "K". Its default
        # interval is that of the sites' model, which is infinite if their mu_D may be 0.
        by_sites = uncertainty.default_interval(name, alpha, method)
        open_interval = Interval(0.0, np.inf, by_sites.method)
        if np.isinf(by_sites.upper):
            return open_interval
        is_total_regulated = self.total_test.pvalue <= alpha / 2
        if not is_total_regulated:
            return open_interval

        # Draw the total's ln K, and move the draws to centre on the reported estimate. K is set by
        # the series' level, its mean ln N. The sampler's own draws hold that level at its best
        # value. `_histories_under` returns the same draws with the level drawn as well.
        posterior = self._total.regulated
        fits = self._histories_under(posterior.design, posterior.draws).fits
        logs = posterior.design.equilibrium(fits)  # ln K of each draw
        with np.errstate(over="ignore"):
            estimate = uncertainty.point(name)[0]  # the reported K
            draws = estimate * np.exp(logs - np.median(logs))
        # `envelope` gives the shortest interval that holds both.
        return intervals.envelope(by_sites, intervals.percentile_interval(draws, alpha))

    # The future. A request's `past` may end before the fitted census, or have appended years.

    def _existence(self, past: Past, rows: np.ndarray) -> np.ndarray:
        """Return which sites exist in the years at `rows`, as (rows, sites).

        The fit's own table serves, unless `past` has appended years and the user gave `exists`.
        That option is then a word, or a table of 1 and 0. Beyond the last year that is known, the
        sites of that year go on existing.
        """
        option = past.options.get("exists")
        if option is None or len(past.census.years) <= len(self.present):
            known = self.present
        elif isinstance(option, str):  # "counted": from each site's first count to its last
            known = counted_span(past.census.counts)
        else:
            known = option == 1
        return known.take(rows, axis=0, mode="clip")

    def _present(self, request: ForecastRequest) -> np.ndarray:
        """Return which sites exist, with a row for the last past year and for each coming one."""
        last_row = len(request.past.census.years) - 1
        coming_years = len(request.covariates)
        return self._existence(request.past, last_row + np.arange(1 + coming_years))

    def _past_totals(self, request: ForecastRequest) -> np.ndarray:
        """Return the totals that a forecast starts from, as (years, 1); NaN if nothing was counted.

        The years of the fit keep their imputed totals. In appended years, each uncounted site is
        filled in by the Kalman filter.
        """
        scheme = self._reported
        past = request.past
        counts = past.census.counts
        fitted_totals = self._total.totals
        if len(counts) <= scheme.length:  # no years were appended
            return fitted_totals[: len(counts)]

        appended = slice(scheme.length, len(counts))
        covariates = self._covariates(request)[appended]
        # These are the mean log sizes, given the counts up to and including each year's own.
        # They are (years, sites), from the first year on. The two results that are dropped are the
        # mean and the variance given only the earlier counts.
        _, _, logs = filtering.filtered(scheme, self._best, self._past_counts(past), covariates)
        sizes = np.exp(logs + self._log_shift())
        # A site that does not exist adds 0.
        sizes *= self._existence(past, np.arange(len(counts)))
        if self._spec.detection is not None:
            counts = counts / self._spec.detection(past)
        elif scheme.whole_counts:
            sizes = sizes.round()
        # The counts that were made stand as they are. A year without any gets no total.
        totals = np.where(np.isnan(counts), sizes, counts).sum(axis=1)
        totals = np.where(past.census.visited, totals, np.nan)  # visited: any site was counted
        return np.vstack([fitted_totals, totals[appended, None]])

    def _top_down(
        self, total: DesignPosterior[Scheme], request: ForecastRequest
    ) -> ForecastDistribution:
        """Return a forecast whose total follows the posterior `total`, shared among the sites.

        `request` holds the counts to start from, the covariates of the coming years, any `initial`
        sizes that replace the last true ones, and whether to add census error. The first row of
        `present` below is the last past year, and the rest are the coming ones.

        Each model's forecast is of log sizes, with runs under its posterior draws and a mean under
        its estimate. `forecast.distribution` joins the two, by scaling the sites' sizes in each run
        so that they add up to the total's.
        """
        present = self._present(request)
        past = request.past

        # 1. The sites' model, with regulation, forecasts their shares.
        sites_forecast = self._sites_forecast(
            self._regulated, self._reported_estimate, request, None
        )

        # 2. The total's model forecasts its size, from the sum of any initial sizes that are given.
        initial_total = None
        if request.initial is not None:
            # Only the sites that exist count. The sum stays an array, with its one series.
            initial_total = request.initial[present[0]].sum(keepdims=True)
        total_request = request._replace(
            # The total's model always estimates an error. If the sites' counts are exact, that is
            # real variation, and so belongs in a forecast of the true total too.
            census_error=request.census_error or not self.allows_for_census_error,
            initial=initial_total,
        )
        existed = self._existence(past, np.arange(len(past.census.years)))
        counts = self._total.as_counts(self._past_totals(request), past_detection(past), existed)
        # The forecast goes on from the last total, and so keeps what the total's model has left of
        # the effects on that year's counts.
        as_last_year = None
        if counts.detection is not None and request.initial is None:
            years = len(request.covariates)
            last_covariates = np.repeat(counts.detection.covariates[-1:], years, axis=0)
            as_last_year = Detection(np.zeros((years, 1)), last_covariates)
        total_forecast = self._log_forecast(
            total,
            total.point_estimate,
            counts,
            self._total.covariates(self._covariates(request)),
            total_request,
            as_last_year,
        )

        # 3. The forecast carries the uncertainty of the last total. A forecast of counts has the
        # same draws of the effects on them, so that their part of it cancels.
        imputation_errors = None
        if request.initial is None:
            imputation_errors = self._last_total_errors(past)
        count_scale = None
        coming = coming_detection(request)
        if coming is not None:
            estimates = self._reported.obs_params(self._best)
            count_scale = forecast.CountScale(coming, self._obs_draws, estimates)
        return forecast.distribution(
            sites_forecast,
            present=present[1:],
            whole_counts=request.census_error and self._reported.whole_counts,  # Poisson sampling
            total=total_forecast,
            imputation_errors=imputation_errors,
            count_scale=count_scale,
        )

    @property
    def _obs_draws(self) -> np.ndarray:
        """The effects on the count behind each of the posterior's histories."""
        return self._designs.reml.obs_params(self._posterior_histories.fits)

    def _last_total_errors(self, past: Past) -> np.ndarray | None:
        """Return draws of ln(total / its median) in the last year of `past`, if it is uncertain.

        A year of the fit has the uncertainty of its imputation and of the effects on its counts. An
        appended year has only the second.
        """
        last_row = len(past.census.years) - 1
        if last_row < self._reported.length:
            return self._imputation_errors[last_row]
        detection = past_detection(past)
        if detection is None:
            return None
        factors = np.exp(detection.of_years(slice(last_row, None)).logs(self._obs_draws)[0])
        # Each site weighs by its count, and by a little if all the counts are 0.
        weights = past.census.counts[-1, :, None] + _TINY
        logs = np.log(np.nansum(weights / factors, axis=0))
        return logs - np.median(logs)

    def _top_down_variant(self, total: DesignPosterior[Scheme], *, regulated: bool) -> Variant:
        def simulate(request: ForecastRequest, count: int) -> ForecastDistribution:
            return self._top_down(total, request)

        return Variant(simulate, regulated)

    def variants(self) -> Variants:
        """Return a regulated total and an unregulated one, and the p-value that weighs them."""
        if not self._settings.reps:  # there is no test, so every path comes from the sites' fit
            return super().variants()
        variants = [
            self._top_down_variant(self._total.regulated, regulated=True),
            self._top_down_variant(self._total.unit_root, regulated=False),
        ]
        return Variants(variants, lambda: self.total_test.pvalue, self._settings.reps)

    def generator(self) -> MultiSiteGenerator:
        """Return the process of the sites' counts at the estimates, made as in the last year."""
        settings = self._generator_settings()
        sites = self.sites()
        dynamics = self._best.dynamics
        exposure = np.ones(1)
        if self._spec.detection is not None:
            exposure = self._spec.detection(self._spec.past)[-1]
        return MultiSiteGenerator(
            settings.coefs,
            K=settings.K,
            sigma2=sites["sigma2"].to_numpy(),
            synchrony=dynamics.synchrony[0],
            observation=self._layout.observation,
            obs_variance=sites["obs_variance"].to_numpy(),
            drift=settings.drift,
            names=self._spec.census.names,
            trend_sd=dynamics.trend_sd[0],
            exposure=np.broadcast_to(exposure, len(sites)),
        )

    # The summary

    @property
    def _has_trend(self) -> bool:
        """Whether the reported fit has a shared trend that is likely to be real."""
        probability = self._regulated.maximum.probability(self._designs.reml.mean, "trend")
        if probability <= LIKELY or not self._reported.mean.columns["trend"]:
            return False
        # Maximum likelihood may have found the trend not worth its charge.
        return bool(abs(self._best.coefs[0, 0]) > _NO_SLOPE)

    def _shares_of_total(self, cells: np.ndarray) -> np.ndarray:
        """Return the median share of each year's total that lies in the (years, sites) `cells`."""
        with np.errstate(over="ignore", invalid="ignore"):
            logs = self._posterior_histories.logs  # (years, sites, draws)
            sizes = np.exp(logs + self._log_shift()[:, None])
            shares = np.where(cells[..., None], sizes, 0).sum(axis=1) / sizes.sum(axis=1)
        return np.median(shares, axis=1)

    def _scheme_notes(self, findings: Findings) -> Iterator[Note]:
        """Yield the notes on the sites' existence, a shared trend, unlike sites, and an open K.

        `findings` holds each quantity's estimate and the `lower` and `upper` ends of its interval.
        The functions of `notes` word the notes, and those for existence and pooling yield one only
        if the matter is serious. An "open" interval for K runs to infinity.
        """
        census = self._spec.census
        if self._designs.reml.exists is None:
            # The user did not say when the sites existed, so each is imputed in all years, even
            # before its first count and after its last.
            outside_span = ~counted_span(census.counts)  # (years, sites) of those very cells
            if outside_span.any():
                yield from notes.of_existence(census.years, self._shares_of_total(outside_span))
        if self._has_trend:
            slope = self._best.coefs[0, 0]  # the trend is the first regressor of a scheme's mean
            yield notes.of_trend(slope)
        # The checks compare the data with schemes simulated from the fit, and are None with reps=0.
        if self._checks is not None:
            yield from notes.of_pooling(census.names, self._checks)
        # The interval for mu_D shows whether the sites return to their own levels.
        sites_return = findings["mu_D"].lower > 0
        # If they do, only the total's test can have opened the interval, and that needs replicates.
        if self._settings.reps and sites_return and np.isinf(findings["K"].upper):
            yield caveat(
                "The interval for K is open because the total may be unregulated, and then it has "
                "no equilibrium."
            )

    def report(self, findings: Findings) -> Report:
        """Return the summary's facts, and a verdict on both the sites and the total if tested."""
        report = super().report(findings)
        if np.isnan(findings.pvalue):
            return report
        wording = notes.wording(self.total_test.pvalue, around_trend=self._has_trend)
        return report._replace(wording=wording)


def _synchrony(params: np.ndarray) -> np.ndarray:
    """Return the share of the noise variance that all sites have in common, for each row.

    The last three params are shared_variance, local_variance and obs_variance.
    """
    shared = np.maximum(params[:, -3], 0)
    local = np.maximum(params[:, -2], 0)
    return shared / np.maximum(shared + local, _TINY)
