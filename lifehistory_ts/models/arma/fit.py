"""The fit of the autoregression with a known life history: its nulls, notes and report."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.inference.intervals import Interval, envelope
from lifehistory_ts.inference.proportional import has_fallen
from lifehistory_ts.inference.quantities import Quantity, Uncertainty
from lifehistory_ts.inference.record import Record
from lifehistory_ts.latent.design import LatentDesign, LatentFit
from lifehistory_ts.latent.likelihood import Likelihood
from lifehistory_ts.latent.nulls import SeriesNulls, WithWalkOnLogs, least_deviance
from lifehistory_ts.models.arma import estimation
from lifehistory_ts.models.arma.coordinates import LARGEST_MA, LEAST_MA_SUM
from lifehistory_ts.models.base import strain
from lifehistory_ts.models.base.family import LEVEL, Evidence, Findings, Report, Scenario
from lifehistory_ts.models.base.notes import Note, background, caveat, doubt
from lifehistory_ts.models.base.risk import SETS
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.base.summary import pvalue_text
from lifehistory_ts.models.base.unregulated import Futures, mix_futures, share_on_logs
from lifehistory_ts.models.hidden.fit import HiddenFit
from lifehistory_ts.models.hidden.layout import Designs, gap_notes
from lifehistory_ts.models.lags import notes
from lifehistory_ts.models.lags.life_history import Stages

_FEWEST_YEARS = 20
_NEAR_EDGE, _AT_LIMIT = 0.99, 1e-3


class ARMAFit(HiddenFit):
    """`on_logs` gives the same model on logarithms, for a fit on counts."""

    def __init__(
        self,
        spec: Specification,
        record: Record,
        designs: Designs,
        history: Stages,
        on_logs: Callable[[], Designs],
    ) -> None:
        raw, fit = (
            LatentFit.from_array(record.estimates.extra[key], designs.whole.coordinates)
            for key in ("raw", "fit")
        )
        lags = slice(designs.whole.effects.stop, designs.whole.effects.stop + 1)
        super().__init__(spec, record, designs, history, raw, lags)
        self._reported = (
            designs.drifting if fit.linear.size > raw.linear.size else self._design,
            fit,
        )
        self._make_logs, self._has_zeros = on_logs, bool((spec.census.counts == 0).any())
        self.allows_for_census_error = bool(self._design.known_error)
        self.error_variance = (self._design.known_error or 0.0) * self._design.unit**2

    def _to_params(self, fits: LatentFit) -> np.ndarray:
        return estimation.to_params(self._whole, fits)

    def quantities(self) -> dict[str, Quantity]:
        def interval(found: Uncertainty, name: str, alpha: float, method: str) -> Interval | None:
            """The draws only near a limit at which the estimate may lie."""
            usual, estimate = plain[name].interval(found, name, alpha, method), found.point(name)[0]
            return usual and envelope(usual, Interval(estimate, estimate, ""))

        plain, bounds = super().quantities(), (LEAST_MA_SUM, LARGEST_MA)
        table = dict(plain)
        for name in self._spec.param_names[self._lags.stop : -1] if self.has_signal else ():
            table[name] = dataclasses.replace(table[name], bounds=bounds, interval=interval)
        return table

    @cached_property
    def _logs(self) -> Designs:
        return self._make_logs()

    def _nulls(self) -> SeriesNulls:
        if self._whole.log or (self._has_zeros and not has_fallen(self._spec.census.counts)):
            return super()._nulls()
        logs = None if self._has_zeros else self._logs.whole
        return WithWalkOnLogs(self._whole, self._settings, logs)

    def _gain(self, counts: LatentDesign, logs: LatentDesign, strength: float | None) -> float:
        # A factor for each difference: any other number would make the gain depend on the unit.
        differences = Likelihood(logs, logs.series[:, None], differences=True).size
        jacobian = 2 * differences * np.nanmean(logs.values[1:])
        return least_deviance(counts, strength) - least_deviance(logs, strength) - jacobian

    @cached_property
    def _gain_on_logs(self) -> float:  # type: ignore[override]
        if self._whole.log or self._has_zeros:
            return 0.0
        return self._gain(self._whole, self._whole_on_logs, None)

    @property
    def _whole_on_logs(self) -> LatentDesign:
        return self._logs.distant if self._whole.free_start else self._logs.stationary

    def _regulated_rival(self, scenario: Scenario) -> Futures:
        if self._whole.log or self._has_zeros:
            return super()._regulated_rival(scenario)
        counts, logs, gain = self._whole, self._whole_on_logs, self._gain_on_logs
        if self._may_start_far:
            counts, logs = self._distant, self._logs.distant
            gain = self._gain(counts, logs, None)
        own = self._regulated(counts, scenario, SETS)
        on_logs = partial(self._regulated, logs, scenario)
        return mix_futures(own, on_logs, share_on_logs(gain), scenario.rng)

    def _walks(self, design: LatentDesign, scenario: Scenario, count: int) -> Futures:
        """On counts, they rise or fall by a number or by a share, as the likelihoods say."""
        walks = super()._walks
        own = walks(design, scenario, count)
        if design.log or self._has_zeros:
            return own
        logs = self._logs.drifting
        share = share_on_logs(self._gain(design, logs, 0.0))
        return mix_futures(own, lambda some: walks(logs, scenario, some), share, scenario.rng)

    def test_life_history(self) -> Evidence:
        pulls = self._estimates.extra.get("pulls", np.full(2, np.nan))
        return Evidence(
            float(pulls[0]),
            upper_tail_pvalue(pulls[0], pulls[1:]),
            "Monte Carlo score test against free lags",
            null="the lags are those of the stated survival and density_acts_on",
            alternative="they are any others",
            notes=("A few decades of counts miss nearly all errors, so this confirms nothing.",),
        )

    def generator(self) -> ARGenerator:
        self._require_signal()
        (design, fit), params = self._reported, self._estimates.params
        strength, coefs = 1 - params[self._lags][0], fit.process.coefs[:, 0]
        return ARGenerator(
            coefs if strength else coefs / coefs.sum(),
            ma=() if fit.process.ma is None else fit.process.ma[:, 0],
            mean=self._level(params[None])[0] if strength else design.center,
            sigma2=params[-1],
            log=design.log,
            drift=0.0 if strength else design.unit * design.to_theta(fit)[0, 0],
        )

    def notes(self, found: Findings) -> Iterator[Note]:
        design, (_, fit), row = self._whole, self._reported, found["mu_D"]
        if (pvalue := self.test_life_history().pvalue) <= LEVEL:
            yield doubt(
                f"The counts contradict the stated life history (p = {pvalue_text(pvalue)}), on "
                "which D depends. Check adult_survival, maturity and density_acts_on. Census error "
                "has the same effect, and so has a wrong correlated_rates=False. StageStructuredAR "
                "does without the life history."
            )
        yield from strain.linear_theory_notes(self._spec, found, log=design.log)
        yield from notes.scale_notes(self._gain_on_logs, "restricted deviance")
        yield from gap_notes(self._spec, design)
        if not self.has_signal:
            return
        if row.upper > _NEAR_EDGE * design.coordinates.strongest and self._settings.reps:
            yield caveat(
                f"The interval for mu_D ends at {row.upper:.3g}, the most that this life history "
                "allows before it cycles without end. The counts themselves set no upper limit."
            )
        ma = np.zeros(1) if fit.process.ma is None else fit.process.ma
        if min(LARGEST_MA - ma.max(), ma.sum() - LEAST_MA_SUM) < _AT_LIMIT:
            yield background(
                "The noise's moving average is at the limit that the model allows, as is common in "
                "short series. Its standard errors are then only rough."
            )
        if len(design.rows) < _FEWEST_YEARS:
            yield caveat(f"With only {len(design.rows)} counts, the test has little power.")
        yield from notes.return_rate_notes(found, fit.process.coefs[:, 0])
        yield from strain.interval_notes(found, "mu_D")
        yield from notes.equilibrium_notes(found, "mu_D")
        if not self._settings.reps and np.isnan(found.std_errs).any():
            yield background("The Hessian gives no standard errors or intervals here (NaN).")

    def report(self, found: Findings) -> Report:
        options, design = self._spec.options, self._whole
        shares = {name.replace("_", " "): part for name, part in options["density_acts_on"].items()}
        where = " and ".join(n if s == 1 else f"{n} ({s:.0%})" for n, s in shares.items() if s)
        cv = np.array(list((options["obs_cv"] or {0: 0.0}).values()))
        facts = [
            *self._history.facts(correlated=options["correlated_rates"]),
            ("Density acts on", where),
            ("Scale of the fit", notes.ON_LOGS if design.log else "counts"),
            self._start_fact,
            (
                "Census error",
                f"known, {notes.cv_text(cv[cv > 0])}" if cv.any() else "assumed absent",
            ),
        ]
        if design.order == 1 or not self.has_signal:
            return Report(facts)
        check = ""
        if self._settings.reps:
            pvalue = self.test_life_history().pvalue
            verb = "contradict" if pvalue <= LEVEL else "can hardly check, and do not contradict,"
            check = f" The counts {verb} that (p = {pvalue_text(pvalue)})."
        survival = self._history.adult_survival
        assumed = (
            f"This assumes an adult survival of {survival:g}, and that density acts on {where}."
        )
        return Report(facts, verdict=f"{{}} {assumed}{check}")
