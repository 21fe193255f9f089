"""The fit of a scheme, or of one series of Poisson counts: quantities, test, futures and report."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.sites import MultiSiteGenerator
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.quantities import POSITIVE, Quantity
from lifehistory_ts.inference.record import Record
from lifehistory_ts.latent.ratio_test import RatioTest
from lifehistory_ts.latent.sites import checks, prediction
from lifehistory_ts.latent.sites.changes import rough_logs
from lifehistory_ts.latent.sites.likelihood import Panels
from lifehistory_ts.latent.sites.nulls import SchemeNulls, null_fit
from lifehistory_ts.latent.sites.prediction import Histories, Onward
from lifehistory_ts.latent.sites.scheme import FREE_START, LEVEL, Scheme, SiteFit
from lifehistory_ts.latent.sites.search import gain_of_free_start
from lifehistory_ts.models.base.family import Evidence, Findings, Maximum, Report, Scenario
from lifehistory_ts.models.base.forecast import path_count
from lifehistory_ts.models.base.notes import Note
from lifehistory_ts.models.base.risk import rival_share
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.base.strain import may_start_far
from lifehistory_ts.models.base.unregulated import Futures, Runs, mix_futures, unregulated_share
from lifehistory_ts.models.hidden.quantities import enveloped, tested_strength
from lifehistory_ts.models.lags import life_history
from lifehistory_ts.models.lags.life_history import Stages
from lifehistory_ts.models.sites import notes
from lifehistory_ts.models.sites.estimation import log_total
from lifehistory_ts.models.sites.layout import Layout


class SitesFit:
    has_signal = True  # the fit itself never gives up; a note says when the counts are all error

    def __init__(self, spec: Specification, record: Record, layout: Layout, stages: Stages) -> None:
        self._spec, self._layout, self._stages = spec, layout, stages
        self._scheme = scheme = layout.scheme
        self._estimates, self._settings = record.estimates, record.settings
        self._best = SiteFit.from_array(record.estimates.extra["best"], scheme)
        self._modes = SiteFit.from_array(record.estimates.extra["modes"], scheme)
        self._raw = self._modes.take(np.array([0]))
        self.allows_for_census_error = scheme.poisson or scheme.known_error != 0

    def _stream(self, purpose: str) -> np.random.Generator:
        return stream(self._settings.seed, purpose)

    @cached_property
    def _test(self) -> RatioTest:
        scheme, settings, also = self._scheme, self._settings, None
        estimate = float(life_history.strength(self._estimates.params[self._layout.lags]))
        logs = np.log(self._spec.totals() + scheme.poisson)
        if self._drifting is not scheme and may_start_far(
            self._layout.fitted.rows, logs, lambda: gain_of_free_start(Panels(scheme))[0]
        ):
            also = partial(SchemeNulls, self._drifting, settings)
        nulls, tests_one = SchemeNulls(scheme, settings), scheme.order == 1
        return RatioTest(nulls, settings.progress, estimate, tests_one=tests_one, also=also)

    @cached_property
    def _drifting(self) -> Scheme:
        """The scheme that has a drift at a unit root."""
        scheme = self._scheme
        if scheme.is_line.any() or scheme.mean_path == FREE_START:
            return scheme
        return dataclasses.replace(scheme, mean_path=FREE_START)

    def _drawn(self, scheme: Scheme, strength: float | None) -> Histories:
        rng = self._stream(f"plausible parameters at {strength}")
        return prediction.histories(
            scheme, prediction.plausible_dynamics(scheme, strength, rng), rng
        )

    @cached_property
    def _plausible(self) -> Histories:
        return self._drawn(self._scheme, None)

    @cached_property
    def _at_estimates(self) -> Histories:
        return prediction.histories(self._scheme, self._best, self._stream("true sizes"))

    @cached_property
    def _walks(self) -> tuple[Scheme, Histories, Histories]:
        """The unregulated model with drift: at its best fit, and at plausible ones."""
        scheme = dataclasses.replace(self._drifting, free_lags=False)
        best = null_fit(scheme, scheme.counts[:, :, None], 0.0)
        at_best = prediction.histories(scheme, best, self._stream("true sizes of a walk"))
        return scheme, at_best, self._drawn(scheme, 0.0)

    @cached_property
    def _checks(self) -> checks.Checks | None:
        if not (self._layout.several and self._settings.reps):
            return None
        return checks.check(self._scheme, self._best, self._stream("checks"))

    # Quantities

    def quantities(self) -> dict[str, Quantity]:
        layout, reps = self._layout, self._settings.reps
        parameter = enveloped(self._plausible_values, reps)
        table = dict.fromkeys(layout.names, parameter())
        table |= dict.fromkeys(layout.names[layout.lags.stop :], parameter(bounds=POSITIVE))
        strongest = life_history.strength_bounds(self._scheme.order)[1]
        table |= tested_strength(lambda: self._test, self._spec, layout.lags, strongest, reps)
        if layout.several:
            table["synchrony"] = parameter(value=_synchrony, bounds=(0.0, 1.0))
        table["K"] = self._equilibrium()
        return table | self._stages.quantities()

    def _plausible_values(self, name: str) -> np.ndarray:
        params = self._layout.to_params(self._plausible.fits)
        names = self._layout.names
        return params[:, names.index(name)] if name in names else _synchrony(params)

    def _equilibria(self, fit: SiteFit) -> np.ndarray:
        """Each site's; NaN if the fit has none."""
        with np.errstate(over="ignore"):
            sizes = np.exp(self._scheme.log_equilibria(fit)[:, 0])
        exists = 0 < sizes.sum() < np.inf and not fit.dynamics.process.has_unit_root[0]
        return sizes if exists else np.full(len(sizes), np.nan)

    def _equilibrium(self) -> Quantity:
        """The levels are no parameters, so K has its own draws."""
        extra, level = self._estimates.extra, log_total(self._scheme, self._best)[0]
        totals = np.array([self._equilibria(fit).sum() for fit in (self._best, self._raw)])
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

    def test_regulation(self, method: str) -> Evidence:
        how = "Monte Carlo test of the ratio of restricted likelihoods"
        return Evidence(self._test.statistics(0.0)[0] ** 2, self._test.pvalue_above(0.0), how)

    # The past

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        """One series has no axis for the sites."""
        return values if self._layout.several else values[..., 0]

    def at_maximum(self) -> Maximum:
        scheme, rows = self._scheme, self._layout.fitted.rows
        fitted, variance = prediction.predicted(scheme, self._raw)
        variance = variance + scheme.error_variance(self._raw.dynamics)[..., 0]
        logs = rough_logs(scheme, scheme.counts)
        if scheme.poisson:
            fitted = np.exp(fitted)
            surprises = logs - rough_logs(scheme, fitted)
            surprises *= (fitted + 0.5) / np.sqrt(fitted + variance * fitted**2 + 1e-12)
        else:
            surprises = (logs - fitted) / np.sqrt(variance)
        seen = scheme.seen[rows]
        return Maximum(
            self._shaped(fitted[rows]),
            (surprises[rows] * seen).sum(axis=1) / np.sqrt(seen.sum(axis=1)),
            # Lags that were fitted to all the sites hardly whiten their mean.
            fitted_lags=(scheme.order + (scheme.known_error is None)) // scheme.sites,
            log_jacobian=0.0 if scheme.poisson else -logs.sum(),
            hidden_params=scheme.path_size
            + self._layout.several * scheme.sites
            + (not scheme.equal_variances) * (scheme.sites - 1),
        )

    def one_year_ahead(self) -> np.ndarray:
        mean, variance = prediction.predicted(self._scheme, self._best)
        # Until a site's first count its variance is the stationary one, which a walk lacks.
        started = np.cumsum(self._scheme.seen, axis=0) > self._scheme.seen
        with np.errstate(over="ignore"):
            return self._shaped(np.exp(mean + started * variance / 2)[self._layout.fitted.rows])

    def smoothed(self, alpha: float) -> np.ndarray:
        """By year: the median true size and the ends of its band; for several, each by site."""
        with np.errstate(over="ignore"):
            sizes = self._spec.with_total(self._shaped(np.exp(self._plausible.logs).swapaxes(1, 2)))
        ends = np.quantile(sizes, [0.5, alpha / 2, 1 - alpha / 2], axis=1, method="nearest")
        return np.column_stack(list(ends))

    def sites(self) -> pd.DataFrame:
        census, dynamics = self._spec.census, self._best.dynamics
        counts, scales = census.to_frame(), dynamics.scales[:, 0]
        error = dynamics.process.error * (scales if self._scheme.known_error is None else 1)
        columns = {
            "first": counts.apply(pd.Series.first_valid_index),
            "last": counts.apply(pd.Series.last_valid_index),
            "counted": counts.count(),
            "mean_count": counts.mean(),
            "K": self._equilibria(self._best),
            "sigma2": dynamics.process.sigma2 * scales,
            "obs_variance": np.broadcast_to(error, scales.shape),
        }
        return pd.DataFrame(columns).rename_axis("site")

    def modes(self) -> pd.DataFrame:
        params = self._layout.to_params(self._modes)
        labels = ["best", *(f"rival {number}" for number in range(1, len(params)))]
        table = pd.DataFrame(params, labels, self._layout.names)
        table["mu_D"] = self._modes.dynamics.process.strength
        llf = list(map(self._layout.loglike, params))
        table.insert(table.shape[1], "llf", llf, allow_duplicates=True)
        return table

    # The future

    def futures(self, scenario: Scenario) -> Futures:
        return self._futures(scenario, unregulated_share)

    def rival_runs(self, scenario: Scenario) -> Runs:
        return self._futures(scenario, rival_share).runs

    def _futures(self, scenario: Scenario, walks: Callable[[float, int], float]) -> Futures:
        past, initial = scenario.past, scenario.initial
        earlier = np.nan_to_num(self._layout.by_site(past.census.covariates))
        covariates = np.vstack([earlier, self._layout.by_site(scenario.covariates)])
        if initial is not None and not initial.all():
            raise ValueError(
                "initial must be above 0 at every site, since this model works on logarithms."
            )
        start = None if initial is None else np.log(initial)

        def of(scheme: Scheme, best: Histories, plausible: Histories, count: int) -> Futures:
            if len(earlier) != scheme.length:
                known = None if scheme.known_error is None else past.by_year("obs_variance")
                other = dataclasses.replace(
                    scheme, counts=past.census.counts, covariates=earlier, known_variance=known
                )
                best, plausible = (
                    prediction.histories_given(scheme, each.fits, other, scenario.rng)
                    for each in (best, plausible)
                )
            onward = Onward(scheme, plausible, covariates, start)

            def runs(*asked: Any, **options: Any) -> Iterator[np.ndarray]:
                return map(self._shaped, onward.runs(*asked, **options))

            mean = Onward(scheme, best, covariates, start).expected(scenario.census_error)
            paths = scenario.paths(partial(runs, census_error=scenario.census_error), count)
            return Futures(self._shaped(mean), paths, runs)

        count = path_count(self._settings.reps)
        if len(scenario.covariates) > (
            most := arguments.MAX_SIMULATED_VALUES // (2 * count * self._scheme.sites)
        ):
            raise ValueError(f"With so many sites, a forecast is limited to {most:,} years.")
        regulated = of(self._scheme, self._at_estimates, self._plausible, count)
        if not self._settings.reps:
            return regulated
        share = walks(self._test.pvalue_above(0.0), self._settings.reps)
        return mix_futures(regulated, lambda count: of(*self._walks, count), share, scenario.rng)

    def generator(self) -> ARGenerator | MultiSiteGenerator:
        scheme, dynamics, table = self._scheme, self._best.dynamics, self.sites()
        coefs, K, drift = dynamics.process.coefs[:, 0].copy(), table["K"].to_numpy(), 0.0
        if np.isnan(K).any():
            coefs[0] += 1 - coefs.sum()
            K = np.exp(self._at_estimates.logs.mean(axis=(0, 2)))
            if scheme.mean_path != LEVEL:
                lag = 1 if scheme.mean_path == FREE_START else coefs @ (1 + np.arange(len(coefs)))
                drift = float(self._best.coefs[0, 0] * lag)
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

    def notes(self, found: Findings) -> Iterator[Note]:
        rivals = self._modes.dynamics.process.strength[1:]
        yield from notes.of_estimates(self._scheme, self._best, rivals, self._settings, found)
        if self._checks is not None:
            yield from notes.of_pooling(self._spec.census.names, self._checks)
        yield from notes.of_data(self._spec, self._scheme, found)

    def report(self, found: Findings) -> Report:
        facts = [*self._stages.facts(), *notes.facts(self._scheme, self._best)]
        return Report(facts, verdict=notes.verdict(self._scheme, self._checks, found))


def _synchrony(params: np.ndarray) -> np.ndarray:
    shared, local = np.maximum(params[:, -3:-1], 0).T
    return shared / np.maximum(shared + local, 1e-300)
