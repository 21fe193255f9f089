"""The fit of a scheme, or of one series of Poisson counts."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.sites import MultiSiteGenerator
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.quantities import POSITIVE, Quantity
from lifehistory_ts.inference.record import Record
from lifehistory_ts.latent.process import UNREGULATED
from lifehistory_ts.latent.sites import checks, prediction
from lifehistory_ts.latent.sites.moments import rough_logs
from lifehistory_ts.latent.sites.prediction import ForecastRecursion, Histories
from lifehistory_ts.latent.sites.scheme import Scheme, SiteParameters
from lifehistory_ts.models.base.family import (
    Findings,
    ForecastDistribution,
    ForecastRequest,
    Maximum,
    Note,
    Report,
)
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.lags.life_history import Stages
from lifehistory_ts.models.lags.notes import ON_LOGS
from lifehistory_ts.models.statespace.fit import DesignPosterior, StateSpaceFit
from lifehistory_ts.models.statespace.notes import LIKELY, cannot_tell, of_variances
from lifehistory_ts.models.statespace.sites import notes
from lifehistory_ts.models.statespace.sites.design import SitesLayout


class SitesFit(StateSpaceFit[Scheme]):
    _layout: SitesLayout

    def __init__(
        self, spec: Specification, record: Record, layout: SitesLayout, stages: Stages
    ) -> None:
        designs = layout.designs
        scheme = designs.whole if record.settings.bias_correct else designs.plain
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
        return self._history(self._designs.whole, self._regulated.draws)

    @cached_property
    def _posterior_params(self) -> np.ndarray:
        # Only one series has its level among the parameters.
        fits = self._regulated.draws if self._layout.several else self._posterior.fits
        return self._layout.to_params(self._designs.whole, fits)

    @cached_property
    def _checks(self) -> checks.Checks | None:
        if not (self._layout.several and self._settings.reps):
            return None
        return checks.check(self._reported, self._best, self._stream("checks"))

    # Quantities

    def quantities(self) -> dict[str, Quantity]:
        table = super().quantities()
        if self._layout.several:
            table["synchrony"] = self._enveloped(_synchrony, bounds=(0.0, 1.0))
        return table

    def _equilibrium(self) -> Quantity:
        """The levels are no parameters, so K has its own draws."""
        extra, level = self._estimates.extra, self._reported.equilibrium(self._best)[0]
        fits = (self._reported, self._best), (self._designs.plain, self._raw)
        totals = np.array([_equilibria(*fit).sum() for fit in fits])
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
        return self._layout.loglike(self._layout.to_params(self._designs.plain, fit)[0])

    # The past

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        """One series has no axis for the sites."""
        return values if self._layout.several else values[..., 0]

    def at_maximum(self) -> Maximum:
        """The innovations are the reported fit's, since the plain one may misread the start."""
        scheme, rows = self._designs.plain, self._layout.fitted.rows
        raw = prediction.predicted(scheme, self._raw)[0]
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
    def _predicted(self) -> tuple[np.ndarray, np.ndarray]:
        return prediction.predicted(self._reported, self._best)

    def one_year_ahead(self) -> np.ndarray:
        mean, variance = self._predicted
        # Until a site's first count its variance is the stationary one, which a walk lacks.
        started = np.cumsum(self._reported.seen, axis=0) > self._reported.seen
        with np.errstate(over="ignore"):
            return self._shaped(np.exp(mean + started * variance / 2)[self._layout.fitted.rows])

    def smoothed(self, alpha: float) -> np.ndarray:
        """By year: the median true size and the ends of its band; for several, each by site."""
        with np.errstate(over="ignore"):
            sizes = self._spec.with_total(self._shaped(np.exp(self._posterior.logs).swapaxes(1, 2)))
        ends = np.quantile(sizes, [0.5, alpha / 2, 1 - alpha / 2], axis=1, method="nearest")
        return np.column_stack(list(ends))

    def sites(self) -> pd.DataFrame:
        census, dynamics = self._spec.census, self._best.dynamics
        counts, scales = census.to_frame(), dynamics.scales[:, 0]
        error = dynamics.process.error * (scales if self._reported.known_error is None else 1)
        columns = {
            "first": counts.apply(pd.Series.first_valid_index),
            "last": counts.apply(pd.Series.last_valid_index),
            "counted": counts.count(),
            "mean_count": counts.mean(),
            "K": _equilibria(self._reported, self._best),
            "sigma2": dynamics.process.sigma2 * scales,
            "obs_variance": np.broadcast_to(error, scales.shape),
        }
        return pd.DataFrame(columns).rename_axis("site")

    # The future

    def _distribution(
        self,
        design_posterior: DesignPosterior[Scheme],
        centre: tuple[Scheme, SiteParameters],
        request: ForecastRequest,
        count: int,
    ) -> ForecastDistribution:
        past, initial = request.past, request.initial
        earlier = np.nan_to_num(self._layout.by_site(past.census.covariates))
        covariates = np.vstack([earlier, self._layout.by_site(request.covariates)])
        if initial is not None and not initial.all():
            raise ValueError(
                "initial must be above 0 at every site, since this model works on logarithms."
            )

        def recursion(scheme: Scheme, fits: SiteParameters) -> ForecastRecursion:
            history = self._history(scheme, fits)
            if len(earlier) != scheme.length:
                known = None if scheme.known_error is None else past.by_year("obs_variance")
                other = dataclasses.replace(
                    scheme, counts=past.census.counts, covariates=earlier, known_variance=known
                )
                history = prediction.histories_given(scheme, history.fits, other, request.rng)
            return ForecastRecursion(
                scheme, history, covariates, None if initial is None else np.log(initial)
            )

        posterior, error = (
            recursion(design_posterior.design, design_posterior.draws),
            request.census_error,
        )
        return ForecastDistribution(
            lambda shape, rng: map(self._shaped, posterior.runs(shape, rng, census_error=error)),
            lambda: self._shaped(recursion(*centre).expected(error)),
        )

    def generator(self) -> ARGenerator | MultiSiteGenerator:
        scheme, dynamics, table = self._reported, self._best.dynamics, self.sites()
        coefs, K, drift = dynamics.process.coefs[:, 0].copy(), table["K"].to_numpy(), 0.0
        if np.isnan(K).any():
            coefs[0] += 1 - coefs.sum()
            K = np.exp(self._history(scheme, self._best).logs.mean(axis=(0, 2)))
            slopes, steps = (
                self._best.coefs[scheme.mean.columns[term][-1:], 0]
                for term in ("trend", "initial_state")
            )
            drift = float(steps.sum() + slopes.sum() * coefs @ (1 + np.arange(len(coefs))))
        if not self._layout.several:
            sigma2 = float(dynamics.process.sigma2[0])
            return ARGenerator(coefs, mean=np.log(K[0]), sigma2=sigma2, log=True, drift=drift)
        return MultiSiteGenerator(
            coefs,
            K=K,
            sigma2=table["sigma2"].to_numpy(),
            synchrony=dynamics.synchrony[0],
            observation="poisson" if scheme.poisson else "lognormal",
            obs_variance=table["obs_variance"].to_numpy(),
            drift=drift,
            names=self._spec.census.names,
        )

    # The summary

    @property
    def _has_trend(self) -> bool:
        chance = self._regulated.maximum.probability(self._designs.whole.mean, "trend")
        return chance > LIKELY and bool(self._reported.mean.columns["trend"])

    def notes(self, findings: Findings) -> Iterator[Note]:
        scheme, maximum = self._designs.whole, self._regulated.maximum
        yield from of_variances(scheme, maximum, self._best.process, self.modes())
        if self._has_trend:
            yield notes.of_trend(self._best.coefs[0, 0])
        if self._checks is not None:
            yield from notes.of_pooling(self._spec.census.names, self._checks)
        yield from notes.of_data(self._spec, scheme, findings)
        yield from super().notes(findings)

    def report(self, findings: Findings) -> Report:
        facts = [*self._stages.facts(), ("Scale of the fit", ON_LOGS), self._start_fact]
        facts += notes.facts(self._reported, self._best)
        verdict = "{}" + findings.regulated * notes.qualification(self._has_trend, self._checks)
        return Report(facts, verdict=cannot_tell(self._reported, findings) or verdict)


def _equilibria(scheme: Scheme, fit: SiteParameters) -> np.ndarray:
    """Each site's; NaN if the fit has none."""
    with np.errstate(over="ignore"):
        sizes = np.exp(scheme.log_equilibria(fit)[:, 0])
    exists = 0 < sizes.sum() < np.inf and fit.process.strength[0] >= UNREGULATED
    return sizes if exists else np.full(len(sizes), np.nan)


def _synchrony(params: np.ndarray) -> np.ndarray:
    shared, local = np.maximum(params[:, -3:-1], 0).T
    return shared / np.maximum(shared + local, 1e-300)
