"""The fit of one series of whole counts, and all that a scheme's fit shares with it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.quantities import POSITIVE, Quantity
from lifehistory_ts.inference.record import Record
from lifehistory_ts.latent.process import UNREGULATED
from lifehistory_ts.latent.sites import checks, filtering, prediction
from lifehistory_ts.latent.sites.filtering import Counts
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
from lifehistory_ts.models.statespace.fit import DesignPosterior, StateSpaceFit
from lifehistory_ts.models.statespace.notes import of_variances
from lifehistory_ts.models.statespace.sites import forecast, notes
from lifehistory_ts.models.statespace.sites.design import SitesLayout

# A prediction is withheld if it is so many times both its own median and its site's largest count.
# It then comes from a tail of the lognormal that no count has reached.
UNFOUNDED = 10.0


class SitesFit(StateSpaceFit[Scheme]):
    _layout: SitesLayout

    def __init__(
        self, spec: Specification, record: Record, layout: SitesLayout, stages: Stages
    ) -> None:
        designs = layout.designs
        scheme = designs.reml if record.settings.bias_correct else designs.ml
        super().__init__(spec, record, layout, stages, scheme)
        self.allows_for_census_error = scheme.poisson or scheme.known_error != 0
        self._histories: dict[SiteParameters, Histories] = {}

    def _stream(self, purpose: str) -> np.random.Generator:
        return stream(self._settings.seed, purpose)

    def _history(self, scheme: Scheme, fits: SiteParameters) -> Histories:
        """The true sizes under one fit, or under posterior draws, whose levels are then drawn."""
        if fits not in self._histories:
            are_draws, rng = fits.levels.shape[1] > 1, self._stream("true sizes")
            self._histories[fits] = prediction.histories(scheme, fits, rng, draw_levels=are_draws)
        return self._histories[fits]

    @property
    def _posterior(self) -> Histories:
        return self._history(self._designs.reml, self._regulated.draws)

    @cached_property
    def _posterior_params(self) -> np.ndarray:
        # Only one series has its level among the parameters.
        fits = self._regulated.draws if self._layout.several else self._posterior.fits
        return self._layout.to_params(self._designs.reml, fits)

    @cached_property
    def _checks(self) -> checks.Checks | None:
        if not self._settings.reps:
            return None
        return checks.check(self._reported, self._best, self._stream("checks"))

    @cached_property
    def _smearing(self) -> np.ndarray:
        return prediction.smearing(self._reported, self._best)

    @property
    def _beyond_the_model(self) -> np.ndarray:
        """For each site, the log of its counts' sum over what the fitted error would make it."""
        scheme = self._reported
        return self._smearing - scheme.usual_error(self._best.dynamics)[:, 0] / 2 * (
            not scheme.negative_binomial
        )

    def _shift(self, census_error: bool = False) -> np.ndarray:
        """What puts the log sizes of several sites on the scale of expected counts, so that they
        add up as the counts do. With `census_error` it is for sizes times the fitted error.
        """
        if not self._layout.several:
            return np.zeros(1)
        return self._beyond_the_model if census_error else self._smearing

    # Quantities

    def _strength(self, params: np.ndarray) -> np.ndarray:
        """The edge of the search, which stands in for a unit root, is reported as one."""
        strength = super()._strength(params)
        return np.where(np.abs(strength) < UNREGULATED, 0.0, strength)

    def _equilibrium(self) -> Quantity:
        """The levels are no parameters, so K has its own draws."""
        extra, level = self._estimates.extra, self._reported.equilibrium(self._best)[0]
        fits = (self._reported, self._best), (self._designs.ml, self._raw)
        totals = np.array([equilibria(*fit)[fit[0].present[-1]].sum() for fit in fits])
        std_err = extra["equilibrium_std_err"]

        def sizes(logs: Any) -> np.ndarray:
            with np.errstate(over="ignore"):
                return np.exp(logs)

        return Quantity(
            point=lambda: totals,
            draws=lambda: sizes(level + extra["equilibrium_misses"]),
            std_err=lambda *_: None if self._settings.reps else float(totals[0] * std_err),
            studentised=lambda alpha: sizes(
                intervals.studentised_interval(level, std_err, extra["equilibrium_pivots"], alpha)[
                    :2
                ]
            ),
            bounds=POSITIVE,
            heavy_tailed=True,
        )

    def _loglike(self, fit: SiteParameters) -> float:
        return self._layout.loglike(self._layout.to_params(self._designs.ml, fit)[0])

    # The past

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        """One series has no axis for the sites."""
        return values if self._layout.several else values[..., 0]

    def at_maximum(self) -> Maximum:
        """The innovations are the reported fit's, since the plain one may misread the start."""
        scheme, rows = self._designs.ml, self._layout.fitted.rows
        raw = filtering.predicted(scheme, self._raw)[0]
        fitted, variance = self._predicted
        variance = variance + scheme.error_variance(self._best.dynamics)[..., 0]
        logs = rough_logs(scheme, scheme.counts)
        if scheme.poisson:
            raw, fitted = np.exp(raw), np.exp(fitted)
            innovations = logs - rough_logs(scheme, fitted)
            innovations *= (fitted + 0.5) / np.sqrt(fitted + variance * fitted**2 + 1e-12)
        else:
            innovations = (logs - fitted) / np.sqrt(variance)
        seen = scheme.seen[rows]
        return Maximum(
            self._shaped(raw[rows]),
            (innovations[rows] * seen).sum(axis=1) / np.sqrt(seen.sum(axis=1)),
            # Lags that were fitted to all the sites hardly whiten their mean.
            fitted_lags=(scheme.order + (scheme.known_error is None)) // scheme.sites,
            log_jacobian=0.0 if scheme.poisson else -logs.sum(),
            nuisance_params=scheme.mean.size
            - len(scheme.places)
            + self._layout.several * scheme.sites
            + (not scheme.equal_variances) * (scheme.sites - 1),
        )

    @cached_property
    def _predicted(self) -> np.ndarray:
        return filtering.predicted(self._reported, self._best)

    def one_year_ahead(self) -> np.ndarray:
        scheme, (mean, variance) = self._reported, self._predicted
        # Until a site has shown an animal, its variance is mostly room for sizes far below these.
        found = np.nan_to_num(scheme.counts) > 0
        logs = mean + (np.cumsum(found, axis=0) > found) * variance / 2
        with np.errstate(over="ignore"):
            sizes = np.exp(logs + self._shift())
        bound = UNFOUNDED * np.maximum(np.exp(mean), np.nanmax(scheme.counts, axis=0))
        sizes[sizes > bound] = np.nan
        return self._shaped(np.where(scheme.present, sizes, 0.0)[self._layout.fitted.rows])

    def smoothed(self, alpha: float) -> np.ndarray:
        """By year: the median true size and the ends of its band; for several, each by site."""
        scheme, logs = self._designs.reml, self._posterior.logs
        with np.errstate(over="ignore"):
            sizes = np.exp(logs + self._shift()[:, None])
            sizes[~scheme.present] = 0.0
            sizes = self._spec.with_total(self._shaped(sizes.swapaxes(1, 2)))
        ends = np.quantile(sizes, [0.5, alpha / 2, 1 - alpha / 2], axis=1, method="nearest")
        return np.column_stack(list(ends))

    # The future

    def _counts(self, past: Past) -> Counts:
        counts, known = past.census.counts, past.options["obs_variance"]
        if isinstance(known, dict):
            known = past.by_year("obs_variance")
        return Counts(counts, known)

    def _covariates(self, request: ForecastRequest) -> np.ndarray:
        """From the first year to the last that is wanted."""
        earlier = np.nan_to_num(self._layout.by_site(request.past.census.covariates))
        return np.vstack([earlier, self._layout.by_site(request.covariates)])

    def _present(self, request: ForecastRequest) -> np.ndarray:
        """Which sites exist in the last year of the past, and in each coming one."""
        return np.ones((1 + len(request.covariates), 1), dtype=bool)

    def _log_forecast(
        self,
        posterior: DesignPosterior[Scheme],
        centre: tuple[Scheme, SiteParameters],
        counts: Counts,
        covariates: np.ndarray,
        request: ForecastRequest,
    ) -> forecast.LogForecast:
        of_sites = posterior.design.sites > 1  # and not of their total
        shifts = [
            self._shift(each) if of_sites else np.zeros(1) for each in (False, request.census_error)
        ]
        initial = None if request.initial is None else np.log(request.initial) - shifts[0]

        def recursion(scheme: Scheme, fits: SiteParameters) -> ForecastRecursion:
            past, memory = self._history(scheme, fits), request.memory
            return filtering.forecast_recursion(
                scheme, past, counts, covariates, initial, memory, request.rng
            )

        return forecast.LogForecast(
            cache(lambda: recursion(posterior.design, posterior.draws)),
            partial(recursion, *centre),
            request.census_error,
            shifts[1],
        )

    def _own_forecast(
        self,
        posterior: DesignPosterior[Scheme],
        centre: tuple[Scheme, SiteParameters],
        request: ForecastRequest,
    ) -> forecast.LogForecast:
        if request.initial is not None:
            initial = np.where(self._present(request)[0], request.initial, 1.0)
            if not initial.all():
                raise ValueError(
                    "initial must be above 0 at every site, since this model works on logarithms."
                )
            request = request._replace(initial=initial)
        counts, covariates = self._counts(request.past), self._covariates(request)
        return self._log_forecast(posterior, centre, counts, covariates, request)

    def _distribution(
        self,
        design_posterior: DesignPosterior[Scheme],
        centre: tuple[Scheme, SiteParameters],
        request: ForecastRequest,
        count: int,
    ) -> ForecastDistribution:
        return forecast.distribution(
            self._own_forecast(design_posterior, centre, request),
            self._present(request)[1:],
            whole_counts=request.census_error and self._reported.poisson,
        )

    def _generating(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The lags, each site's K and the drift. A walk has the sites' mean sizes for K."""
        scheme, drift = self._reported, 0.0
        coefs, K = self._best.process.coefs[:, 0].copy(), equilibria(scheme, self._best)
        if np.isnan(K).any():
            coefs[0] += 1 - coefs.sum()
            K = np.exp(self._history(scheme, self._best).logs.mean(axis=(0, 2)))
            slopes, steps = (
                self._best.coefs[scheme.mean.columns[term][-1:], 0]
                for term in ("trend", "initial_state")
            )
            drift = float(steps.sum() + slopes.sum() * coefs @ (1 + np.arange(len(coefs))))
        return coefs, K, drift

    def generator(self) -> ProcessGenerator:
        (coefs, K, drift), sigma2 = self._generating(), float(self._best.process.sigma2[0])
        return ARGenerator(coefs, mean=np.log(K[0]), sigma2=sigma2, log=True, drift=drift)

    # The summary

    def _scheme_notes(self, findings: Findings) -> Iterator[Note]:
        yield from ()

    def notes(self, findings: Findings) -> Iterator[Note]:
        scheme, maximum = self._designs.reml, self._regulated.maximum
        with np.errstate(over="ignore"):
            ratio = np.average(np.exp(-self._beyond_the_model), weights=np.nansum(scheme.counts, 0))
        yield from notes.of_misfit(scheme, ratio, self._checks)
        yield from self._scheme_notes(findings)
        yield from of_variances(scheme, maximum, self._best.process, self.modes())
        if np.isnan(self.one_year_ahead()).any():
            yield caveat(
                "The fitted noise is so large that some expected counts lie far beyond any that "
                "was made, and predict() gives NaN for them. Use the median of a forecast."
            )
        yield from notes.of_data(self._spec, scheme, findings)
        yield from super().notes(findings)

    def report(self, findings: Findings) -> Report:
        facts = [*self._stages.facts(), ("Scale of the fit", ON_LOGS), self._start_fact]
        facts += notes.facts(self._reported, self._best)
        return Report(facts, wording=Wording(strongest=self._reported.transform.strongest))


def equilibria(scheme: Scheme, fit: SiteParameters) -> np.ndarray:
    """Each site's; NaN if the fit has none."""
    with np.errstate(over="ignore"):
        sizes = np.exp(scheme.log_equilibria(fit)[:, 0])
    exists = 0 < sizes.sum() < np.inf and fit.process.strength[0] >= UNREGULATED
    return sizes if exists else np.full(len(sizes), np.nan)
