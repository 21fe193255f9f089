"""The fit of one series of whole counts, and all that the fit of several sites shares with it.

A `Scheme` lays out counts of shape (years, sites), and one series is a scheme of one site. The log
size of every site follows the same autoregression, with coefficients b. The "strength" of
regulation is mu_D = 1 - sum(b). Below `UNREGULATED` it counts as 0: the process is then a random
walk, and has no equilibrium K. A scheme has `whole_counts` if they are Poisson or negative
binomial. Its masks of shape (years, sites) say where a count was `seen`, and where the site was
`present`, which means that it existed. Its `known_error` is the mean variance of a stated census
error, or None if that is estimated. `mean.columns` gives the positions of each group of the mean's
regressors, and is empty for a group that is absent.

`SiteParameters` hold the `dynamics`, the sites' levels and the `coefs` of the mean's regressors.
They have a column for each fit, so that index 0 picks the value of a single fit. A "history" is a
draw of all the true log sizes, given such a fit and the counts.

`filtering.predicted` gives the mean and the variance of each log size, given the earlier counts.
`rough_logs` gives the log counts, with a half added to whole counts and 0 in the gaps.

A model has several schemes, or "designs", with the same counts and different terms in their mean.
Those terms are a shared "trend", and an "initial_state" for a drift or a start far from
equilibrium. `ml` has only the terms that the user stated. `reml` is for the restricted likelihood,
and by default averages over them. `_raw_design` is the one that maximum likelihood took: `ml`, or
one with further terms for which its log-likelihood has already paid a penalty.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.quantities import POSITIVE, Quantity, Uncertainty
from lifehistory_ts.inference.record import Record
from lifehistory_ts.latent.detection import Detection
from lifehistory_ts.latent.process import UNREGULATED
from lifehistory_ts.latent.sites import checks, filtering, prediction
from lifehistory_ts.latent.sites.filtering import CountsToFilter
from lifehistory_ts.latent.sites.moments import rough_logs
from lifehistory_ts.latent.sites.prediction import ForecastRecursion, Histories
from lifehistory_ts.latent.sites.scheme import Scheme, SiteParameters
from lifehistory_ts.models.base.family import (
    Findings,
    ForecastDistribution,
    ForecastRequest,
    Maximum,
    Note,
    Past,
    Report,
    Wording,
    caveat,
)
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.lags.life_history import Stages
from lifehistory_ts.models.lags.notes import ON_LOGS
from lifehistory_ts.models.statespace import detection
from lifehistory_ts.models.statespace.estimation import raw_design
from lifehistory_ts.models.statespace.fit import DesignPosterior, PointEstimate, StateSpaceFit
from lifehistory_ts.models.statespace.notes import of_variances
from lifehistory_ts.models.statespace.sites import forecast, notes
from lifehistory_ts.models.statespace.sites.design import SitesLayout

# A prediction is withheld if it is so many times both its own median and its site's largest count.
# It then comes from a tail of the lognormal that no count has reached.
UNFOUNDED = 10.0


class GeneratorSettings(NamedTuple):
    """What a generator needs of a fit, besides its variances."""

    coefs: np.ndarray  # the autoregressive coefficients
    K: np.ndarray  # each site's equilibrium; for a random walk, its geometric mean size
    drift: float  # the intercept of a random walk on logarithms, and otherwise 0


class SitesFit(StateSpaceFit[Scheme]):
    """The equilibrium, fitted values, forecasts and notes of a fit by the engine for sites.

    From the base class, `_best` is the reported fit and `_reported` its scheme, while `_raw` is the
    maximum-likelihood fit, whose scheme is `_raw_design`. `_regulated` is the posterior of the
    scheme `_designs.reml`.
    """

    _layout: SitesLayout

    def __init__(
        self, spec: Specification, record: Record, layout: SitesLayout, stages: Stages
    ) -> None:
        designs = layout.designs
        scheme = designs.reml
        if not record.settings.bias_correct:
            scheme = raw_design(designs, record.estimates)
        super().__init__(spec, record, layout, stages, reported=scheme)
        self.allows_for_census_error = scheme.whole_counts or scheme.known_error != 0
        self._histories: dict[SiteParameters, Histories] = {}

    def _stream(self, purpose: str) -> np.random.Generator:
        return stream(self._settings.seed, purpose)

    def _histories_under(self, scheme: Scheme, fits: SiteParameters) -> Histories:
        """Return draws of the true log sizes under `fits`, which are made once and kept.

        If `fits` are many posterior draws, and not one estimate, the sites' levels are drawn too.
        """
        if fits not in self._histories:
            are_draws = fits.levels.shape[1] > 1
            rng = self._stream("true sizes")
            self._histories[fits] = prediction.histories(scheme, fits, rng, draw_levels=are_draws)
        return self._histories[fits]

    @property
    def _posterior_histories(self) -> Histories:
        """Posterior draws of the parameters, with log sizes of shape (years, sites, draws)."""
        return self._histories_under(self._designs.reml, self._regulated.draws)

    @cached_property
    def _posterior_params(self) -> np.ndarray:
        """A row of params for each posterior draw."""
        if self._layout.has_several_sites:
            fits = self._regulated.draws
        else:
            # The intercept of one series depends on its level, which is drawn with the histories.
            fits = self._posterior_histories.fits
        return self._layout.to_params(self._designs.reml, fits)

    @cached_property
    def _checks(self) -> checks.Checks | None:
        """The comparison of the data with schemes simulated from the fit; None with reps=0."""
        if not self._settings.reps:
            return None
        return checks.check(self._reported, self._best, self._stream("checks"))

    @cached_property
    def _smearing(self) -> np.ndarray:
        """Each site's ln(sum of counts / sum of true sizes), which is Duan's smearing estimate."""
        return prediction.smearing(self._reported, self._best)

    @property
    def _excess_smearing(self) -> np.ndarray:
        """For each site, ln(sum of its counts / the sum that the fitted error would give)."""
        scheme = self._reported
        if scheme.negative_binomial:  # a gamma error has the mean 1
            return self._smearing
        # A lognormal error has the mean exp(variance / 2).
        error_variance = scheme.usual_error(self._best.dynamics)[:, 0]
        return self._smearing - error_variance / 2

    def _log_shift(self, *, census_error: bool = False) -> np.ndarray:
        """Return what to add to each site's log sizes to put them on the scale of expected counts.

        Several sites then add up as their counts do, and one series needs no shift. With
        `census_error` the shift is for sizes that have been multiplied by the fitted error.
        """
        if not self._layout.has_several_sites:
            return np.zeros(1)
        if census_error:
            return self._excess_smearing
        return self._smearing

    # Quantities

    def _strength(self, params: np.ndarray) -> np.ndarray:
        """Return mu_D for each row of `params`, with 0 for a value that is next to 0."""
        strength = super()._strength(params)
        return np.where(np.abs(strength) < UNREGULATED, 0.0, strength)

    def _equilibrium(self) -> Quantity:
        """Return the quantity K, which is the sum of the equilibria of the sites that still exist.

        The sites' levels are not among the params, so K cannot be computed from those. It has its
        own estimates and draws, from what the bootstrap saved about ln K: each replicate's "miss"
        (estimate - truth), and its "pivot", which is the miss over its standard error. A `Quantity`
        takes such rules as functions: `point` gives the estimate and the raw one, `draws` the
        bootstrap's values, and `studentised` the ends of the bootstrap-t interval.
        """
        extra = self._estimates.extra
        log_K = self._reported.equilibrium(self._best)[0]  # a scheme gives it as a logarithm
        log_std_err = extra["equilibrium_std_err"]  # the standard error of ln K
        # Unlike exp(log_K), these two are NaN if the fit is unregulated.
        K = _total_equilibrium(self._reported, self._best)
        K_raw = _total_equilibrium(self._raw_design, self._raw)

        def draws() -> np.ndarray:
            # Each replicate's own true K can differ, so its miss is added to the one estimate.
            return _exp(log_K + extra["equilibrium_misses"])

        def std_err(uncertainty: Uncertainty, name: str) -> float | None:
            if self._settings.reps:
                return None  # which leaves it to the spread of the draws
            if not self._reported.mean.columns["initial_state"]:
                return float(K * log_std_err)  # the delta method
            return float(K * self._log_std_err_after_start(uncertainty.covariance))

        def studentised(alpha: float) -> np.ndarray:
            pivots = extra["equilibrium_pivots"]
            # The ends are ln K less its standard error times the pivots' outer quantiles.
            interval = intervals.studentised_interval(log_K, log_std_err, pivots, alpha)
            return _exp(np.array([interval.lower, interval.upper]))

        return Quantity(
            point=lambda: np.array([K, K_raw]),
            draws=draws,
            std_err=std_err,
            studentised=studentised,
            bounds=POSITIVE,
            heavy_tailed=True,  # K has no standard deviation, so a range of quantiles stands in
        )

    def _log_std_err_after_start(self, covariance: np.ndarray) -> float:
        """Return the standard error of ln K by the delta method, from the params' `covariance`.

        After a distant start K is extrapolated, so most of its uncertainty may be that of mu_D.
        """
        layout = self._layout
        strength = self._best.process.strength[0]
        gradient = np.zeros(len(covariance))
        if layout.has_several_sites:
            # ln K is a level plus step / mu_D. The step is held, which errs on the wide side.
            gradient[layout.lags] = self._best.coefs[-1, 0] / strength**2
            variance_given_params = self._estimates.extra["equilibrium_std_err"] ** 2
        else:
            # ln K = (const + means @ effects) / mu_D.
            gradient[0] = 1 / strength
            gradient[layout.effects] = layout.fitted.covariate_means / strength
            gradient[layout.lags] = self._reported.equilibrium(self._best)[0] / strength
            variance_given_params = 0.0
        return float(np.sqrt(variance_given_params + gradient @ covariance @ gradient))

    def _loglike(self, fit: SiteParameters) -> float:
        return self._layout.loglike_of_fit(self._raw_design, fit)

    # The past

    def _drop_single_site(self, values: np.ndarray) -> np.ndarray:
        """Remove the last axis, that of the sites, if there is only one series."""
        return values if self._layout.has_several_sites else values[..., 0]

    def at_maximum(self) -> Maximum:
        """Return the fitted values, the innovations, and what the information criteria need.

        Two fits are used. `_raw`, of the scheme `_raw_design`, maximises the likelihood. It gives
        the fitted values, which are counts for whole counts and logarithms otherwise. `_best`, of
        the scheme `_reported`, is the bias-corrected fit. It gives the innovations, so that the
        residual tests check the fit whose estimates the user sees.
        """
        # This scheme has the counts and only those terms that the user stated. Any start or trend
        # that `_raw_design` adds is paid for within the likelihood, and is not counted again.
        scheme = self._designs.ml
        rows = self._layout.fitted.rows  # the years with any count
        # Whole counts are modelled as they are, and other counts as logarithms. The Jacobian turns
        # a likelihood of logarithms into one of the counts themselves.
        fitted, _ = filtering.predicted(self._raw_design, self._raw)
        fitted = fitted + self._raw_design.log_detection(self._raw)[..., 0]
        if scheme.whole_counts:
            fitted = np.exp(fitted)
            log_jacobian = 0.0
        else:
            # The derivative of ln(count) is 1 / count. The gaps add 0.
            log_jacobian = -rough_logs(scheme, scheme.counts).sum()

        # Each year's innovations are pooled over its counted sites, as sum / sqrt(number). That
        # would keep their variance at 1 if the sites were independent.
        seen = scheme.seen[rows]
        pooled = (self._site_innovations()[rows] * seen).sum(axis=1) / np.sqrt(seen.sum(axis=1))

        # The test of the residuals loses a degree of freedom for each parameter that was fitted to
        # make them uncorrelated, which are the lags and an estimated error. But when those are
        # fitted to many sites they hardly affect the pooled innovations, so their number is divided
        # among the sites.
        whitening_params = scheme.order
        if scheme.known_error is None:
            whitening_params += 1
        return Maximum(
            fitted=self._drop_single_site(fitted[rows]),
            innovations=pooled,
            fitted_lags=whitening_params // scheme.sites,  # the degrees of freedom that are lost
            log_jacobian=log_jacobian,
            nuisance_params=_nuisance_param_count(scheme),
        )

    def _site_innovations(self) -> np.ndarray:
        """Return the errors of the one-year predictions over their SD, as (years, sites).

        The entries of uncounted cells mean nothing.
        """
        scheme = self._designs.ml
        log_size, size_variance = self._predicted
        log_mean = log_size + self._reported.log_detection(self._best)[..., 0]
        variance = size_variance + scheme.error_variance(self._best.dynamics)[..., 0]
        logs = rough_logs(scheme, scheme.counts)  # for whole counts, ln(count + 1/2)
        if not scheme.whole_counts:
            return (logs - log_mean) / np.sqrt(variance)
        # A whole count has about the variance m + variance m**2, where m is its prediction. By the
        # delta method, the SD of ln(count + 1/2) is the count's SD over m + 1/2.
        predicted = np.exp(log_mean)
        count_sd = np.sqrt(predicted + variance * predicted**2 + 1e-12)
        return (logs - rough_logs(scheme, predicted)) * ((predicted + 0.5) / count_sd)

    @cached_property
    def _predicted(self) -> np.ndarray:
        """The mean and variance of each log size given the earlier counts, each (years, sites)."""
        return filtering.predicted(self._reported, self._best)

    def one_year_ahead(self) -> np.ndarray:
        """Return the expected size of each site in each counted year, given the earlier counts.

        A prediction is NaN if it is `UNFOUNDED` times both its own median and the site's largest
        count. It is 0 where the site did not exist.
        """
        scheme = self._reported
        log_mean, variance = self._predicted
        # The expected size is exp(mean + variance / 2). But until a site has shown an animal, its
        # variance is mostly room for sizes far below the median, so the median is used.
        has_animals = np.nan_to_num(scheme.counts) > 0
        earlier_years_with_animals = np.cumsum(has_animals, axis=0) - has_animals
        logs = np.where(earlier_years_with_animals > 0, log_mean + variance / 2, log_mean)
        sizes = _exp(logs + self._log_shift())

        median = np.exp(log_mean)
        largest_count = np.nanmax(self._spec.adjusted_counts, axis=0)
        sizes[sizes > UNFOUNDED * np.maximum(median, largest_count)] = np.nan
        sizes = np.where(scheme.present, sizes, 0.0)  # a site that does not exist holds no animals
        return self._drop_single_site(sizes[self._layout.fitted.rows])

    def smoothed(self, alpha: float) -> np.ndarray:
        """Return a row for each year, with the median true size and the two ends of its band.

        With several sites, each of those three is a block of columns: the sites, then the total.
        """
        logs = self._posterior_histories.logs  # (years, sites, draws)
        with np.errstate(over="ignore"):
            sizes = np.exp(logs + self._log_shift()[:, None])
            sizes[~self._designs.reml.present] = 0.0
            sizes = self._drop_single_site(sizes.swapaxes(1, 2))  # the draws are now axis 1
            sizes = self._spec.with_total(sizes)
        probabilities = [0.5, alpha / 2, 1 - alpha / 2]
        median, lower, upper = np.quantile(sizes, probabilities, axis=1, method="nearest")
        return np.column_stack([median, lower, upper])

    # The future. A request's `past` may end before the fitted census, or have appended years.

    def _past_counts(self, past: Past) -> CountsToFilter:
        """Return the counts that a forecast starts from, with their error's variance if known."""
        known_variance = past.options["obs_variance"]  # None, a table, or a dictionary by year
        if isinstance(known_variance, dict):
            known_variance = past.by_year("obs_variance")
        return CountsToFilter(past.census.counts, known_variance, detection.past_detection(past))

    def _covariates(self, request: ForecastRequest) -> np.ndarray:
        """Return the centred (years, covariates, sites or 1) of all past and coming years."""
        earlier = np.nan_to_num(self._layout.by_site(request.past.census.covariates))
        return np.vstack([earlier, self._layout.by_site(request.covariates)])

    def _present(self, request: ForecastRequest) -> np.ndarray:
        """Return which sites exist, with a row for the last past year and for each coming one."""
        return np.ones((1 + len(request.covariates), 1), dtype=bool)

    def _log_forecast(
        self,
        posterior: DesignPosterior[Scheme],
        centre: PointEstimate[Scheme],
        counts: CountsToFilter,
        covariates: np.ndarray,
        request: ForecastRequest,
        coming: Detection | None,
    ) -> forecast.LogForecast:
        """Return the forecast of log sizes by one model, either of the sites or of their total.

        Its runs follow the `posterior` draws, and its mean the estimate `centre`. It starts from
        the end of `counts`, or from the sizes `request.initial` if those are given. `covariates`
        cover all past and coming years. The result holds two functions, each of which builds a
        `ForecastRecursion` when it is needed. That continues drawn histories into the coming years.
        The `coming` years' detection, if it is given, is added to the log sizes.
        """
        # The model's log sizes plus a shift are those that the user sees. So the shift is added to
        # the forecast, and taken off any initial sizes, which are true sizes without census error.
        if posterior.design.sites > 1:
            size_shift = self._log_shift()
            forecast_shift = self._log_shift(census_error=request.census_error)
        else:  # one series, such as the total, is reported on its model's own scale
            size_shift = np.zeros(1)
            forecast_shift = np.zeros(1)
        initial_logs = None
        if request.initial is not None:
            initial_logs = np.log(request.initial) - size_shift

        def recursion(scheme: Scheme, fits: SiteParameters) -> ForecastRecursion:
            # The histories end in the fit's last year. If `counts` ends in another, the filter
            # draws the last sizes afresh with `rng`, and `memory` spares it work done before.
            histories = self._histories_under(scheme, fits)
            return filtering.forecast_recursion(
                scheme,
                past=histories,
                counts=counts,
                covariates=covariates,
                initial=initial_logs,
                memory=request.memory,
                rng=request.rng,
            )

        return forecast.LogForecast(
            # Cached, so that every batch of runs starts from the same draws.
            posterior=cache(lambda: recursion(posterior.design, posterior.draws)),
            centre=lambda: recursion(centre.design, centre.fit),
            census_error=request.census_error,
            shift=forecast_shift,
            detection=coming,
        )

    def _sites_forecast(
        self,
        posterior: DesignPosterior[Scheme],
        centre: PointEstimate[Scheme],
        request: ForecastRequest,
        coming: Detection | None,
    ) -> forecast.LogForecast:
        """Return `_log_forecast` for the sites' own model, after checking any initial sizes.

        The runs follow the `posterior` draws, and the mean the estimate `centre`. `request` holds
        the counts to start from as `past`, and the covariates of the coming years. Its `initial` is
        None, or a size for each site that replaces the last true one.
        """
        if request.initial is not None:
            # A site that no longer exists gets a size of 1, only so that it has a logarithm.
            exists_now = self._present(request)[0]  # the first row is the last past year
            initial = np.where(exists_now, request.initial, 1.0)
            if (initial == 0).any():
                raise ValueError(
                    "initial must be above 0 at every site, since this model works on logarithms."
                )
            request = request._replace(initial=initial)
        counts = self._past_counts(request.past)
        return self._log_forecast(
            posterior, centre, counts, self._covariates(request), request, coming
        )

    def _distribution(
        self,
        posterior: DesignPosterior[Scheme],
        centre: PointEstimate[Scheme],
        request: ForecastRequest,
    ) -> ForecastDistribution:
        """Return a forecast with runs under the `posterior` draws, and its mean under `centre`."""
        return forecast.distribution(
            self._sites_forecast(posterior, centre, request, detection.coming_detection(request)),
            present=self._present(request)[1:],
            whole_counts=request.census_error and self._reported.whole_counts,
        )

    def _generator_settings(self) -> GeneratorSettings:
        """Return the coefficients, equilibria and drift with which to simulate the reported fit."""
        scheme = self._reported
        coefs = self._best.process.coefs[:, 0].copy()  # a copy, since it may be changed below
        K = equilibria(scheme, self._best)  # NaN at every site if there is no equilibrium
        if not np.isnan(K).any():
            return GeneratorSettings(coefs, K, drift=0.0)

        # Without an equilibrium the fit is a random walk, so its coefficients must sum to 1.
        # A search stops just short of that, and the first lag takes up the difference.
        coefs[0] += 1 - coefs.sum()
        logs = self._histories_under(scheme, self._best).logs  # (years, sites, draws)
        mean_sizes = np.exp(logs.mean(axis=(0, 2)))  # each site's, which stands in for its K

        # Two regressors of the mean make a walk drift. The last of the "initial_state" is a push in
        # every year. A trend of slope s is the same as a push of s (b1 + 2 b2 + 3 b3 + ...).
        # That is what m(t) = s t leaves in m(t) - b1 m(t-1) - b2 m(t-2) - ... when sum(b) is 1.
        columns = scheme.mean.columns
        mean_coefs = self._best.coefs[:, 0]
        push = 0.0
        if columns["initial_state"]:
            push = mean_coefs[columns["initial_state"][-1]]
        slope = 0.0
        if columns["trend"]:
            slope = mean_coefs[columns["trend"][-1]]
        lags = np.arange(1, len(coefs) + 1)
        drift = push + (slope * coefs) @ lags
        return GeneratorSettings(coefs, mean_sizes, float(drift))

    def generator(self) -> ProcessGenerator:
        """Return the process of the true population of one series, at the estimates."""
        settings = self._generator_settings()
        return ARGenerator(
            settings.coefs,
            mean=np.log(settings.K[0]),
            sigma2=float(self._best.process.sigma2[0]),
            log=True,
            drift=settings.drift,
        )

    # The summary

    def _scheme_notes(self, findings: Findings) -> Iterator[Note]:
        """Yield the notes that concern only several sites, of which one series has none."""
        yield from ()

    def notes(self, findings: Findings) -> Iterator[Note]:
        """Yield the summary's notes on misfit, the variances, the predictions and the data.

        `findings` holds each quantity's estimate and interval. Each ``of_`` function yields any
        number of notes, and those under the name `notes` are from the imported module. A `caveat`
        is a note that some figure needs care.
        """
        scheme = self._designs.reml
        maximum = self._regulated.maximum  # of the restricted likelihood
        # Find the sum of all the counts as the fit would give them, over their real sum. At one
        # site that is exp(-excess smearing), and the sites weigh by their summed counts.
        counted_by_site = np.nansum(scheme.counts, axis=0)
        with np.errstate(over="ignore"):  # a huge fitted error gives inf, which counts as misfit
            fitted_over_counted = np.average(
                np.exp(-self._excess_smearing), weights=counted_by_site
            )
        yield from notes.of_misfit(scheme, fitted_over_counted, self._checks)
        yield from self._scheme_notes(findings)
        # These say when noise and census error are hard to tell apart, as rival maxima can show.
        yield from of_variances(scheme, maximum, self._best.process, self.modes())
        if np.isnan(self.one_year_ahead()).any():  # some prediction was withheld as `UNFOUNDED`
            yield caveat(
                "The fitted noise is so large that some expected counts lie far beyond any that "
                "was made, and predict() gives NaN for them. Use the median of a forecast."
            )
        yield from notes.of_data(self._spec, scheme, findings)
        yield from super().notes(findings)

    def report(self, findings: Findings) -> Report:
        """Return the summary's facts about this fit, and the range of mu_D for its verdict."""
        facts = [
            *self._stages.facts(),
            ("Scale of the fit", ON_LOGS),
            *detection.facts(self._spec),
            self._start_fact,
            *notes.facts(self._reported, self._best),
        ]
        return Report(facts, wording=Wording(strongest=self._reported.transform.strongest))


def _exp(logs: np.ndarray) -> np.ndarray:
    """Return the exponential, which is inf where it overflows, without a warning."""
    with np.errstate(over="ignore"):
        return np.exp(logs)


def equilibria(scheme: Scheme, fit: SiteParameters) -> np.ndarray:
    """Return each site's equilibrium K, or NaN for all of them if the fit has none."""
    sizes = _exp(scheme.log_equilibria(fit)[:, 0])
    is_regulated = fit.process.strength[0] >= UNREGULATED
    if 0 < sizes.sum() < np.inf and is_regulated:
        return sizes
    return np.full(len(sizes), np.nan)


def _total_equilibrium(scheme: Scheme, fit: SiteParameters) -> float:
    """Return the sum of the equilibria of the sites that exist in the last year."""
    return equilibria(scheme, fit)[scheme.present[-1]].sum()


def _nuisance_param_count(scheme: Scheme) -> int:
    """Return how many parameters the full likelihood estimates beyond those that the user sees."""
    # The mean's regressors other than the covariates are those of a trend or an initial state.
    count = scheme.mean.size - len(scheme.places) - len(scheme.mean.columns["detection"])
    if scheme.sites > 1:
        count += scheme.sites  # the levels
    if not scheme.equal_variances:
        count += scheme.sites - 1  # each site's factor on the variances; their mean is 1
    return count
