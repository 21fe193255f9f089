"""The fit of the autoregression with a known life history: its nulls, notes and report."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from lifehistory_ts.inference.composite import OtherNull, proportional_nulls, proportional_runs
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.inference.intervals import Interval, envelope
from lifehistory_ts.inference.quantities import Quantity, Uncertainty
from lifehistory_ts.inference.record import Record
from lifehistory_ts.latent.likelihood_ratio import Nulls
from lifehistory_ts.latent.process import UNREGULATED
from lifehistory_ts.latent.protocols import Likelihood
from lifehistory_ts.latent.series.design import SeriesDesign, SeriesParameters
from lifehistory_ts.latent.series.likelihood import SeriesLikelihood, score_statistic
from lifehistory_ts.models.base.family import (
    LEVEL,
    Evidence,
    Findings,
    Note,
    Report,
    Variant,
    Wording,
    background,
    caveat,
    doubt,
)
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.base.summary import pvalue_text
from lifehistory_ts.models.lags import notes
from lifehistory_ts.models.lags.life_history import Stages
from lifehistory_ts.models.statespace.design import Designs
from lifehistory_ts.models.statespace.fit import DesignPosterior
from lifehistory_ts.models.statespace.series import SeriesFit, SeriesLayout
from lifehistory_ts.models.statespace.transforms import LARGEST_MA, LEAST_MA_SUM

_NEAR_EDGE, _AT_LIMIT = 0.99, 1e-3


class ARMALayout(SeriesLayout):
    """The parameters are the intercept, the effects, sum(b), the moving average and sigma2."""

    noise = slice(-1, None)

    @property
    def lags(self) -> slice:
        first = self.designs.ml.effects.stop
        return slice(first, first + 1)

    def to_params(self, design: SeriesDesign, fit: SeriesParameters) -> np.ndarray:
        general, process = design.to_params(fit), fit.process
        total = np.where(process.strength < UNREGULATED, 1.0, 1 - process.strength)
        # The intercept was made for the unrounded sum.
        general[:, 0] -= design.center * (total - 1 + process.strength)
        ma = process.ma
        moving_average = [] if ma is None else list(ma[[0, -1]].round(7) + 0.0)[: len(ma)]
        return np.column_stack(
            [
                general[:, : design.effects.stop],
                total,
                *moving_average,
                process.sigma2 * design.unit**2,
            ]
        )

    def undefined(self, best: SeriesParameters) -> tuple[np.ndarray, np.ndarray, str] | None:
        if not self.error_explains_all(best):
            return None
        raw = self.to_params(self.designs.ml, best)[0]
        return raw * np.nan, raw, notes.ERROR_EXPLAINS_ALL


def score_statistics(likelihood: Likelihood, unconstrained: np.ndarray) -> dict[str, Any]:
    """What the test of the life history needs of the bootstrap."""
    assert isinstance(likelihood, SeriesLikelihood)
    return {"pulls": score_statistic(likelihood, unconstrained)}


def _deviance(design_posterior: DesignPosterior[SeriesDesign]) -> float:
    """The restricted one in the counts' own unit, so that the two scales compare.

    It has a factor for each degree of freedom: any other number would make it depend on the unit.
    """
    design, (likelihood, deviance, *_) = design_posterior.design, design_posterior.maximum
    jacobian = np.log(design.unit) + design.log * np.nanmean(design.values[1:])
    return float(deviance + 2 * likelihood.size * jacobian)


class ARMAFit(SeriesFit):
    """`on_logs` gives the same model on logarithms, for a fit on counts."""

    def __init__(
        self,
        spec: Specification,
        record: Record,
        layout: ARMALayout,
        stages: Stages,
        on_logs: Callable[[], Designs[SeriesDesign]],
    ) -> None:
        super().__init__(spec, record, layout, stages)
        design, self._make_logs = self._reported, on_logs
        self.allows_for_census_error = bool(design.known_error)
        self.error_variance = (design.known_error or 0.0) * design.unit**2

    def quantities(self) -> dict[str, Quantity]:
        def interval(
            uncertainty: Uncertainty, name: str, alpha: float, method: str
        ) -> Interval | None:
            """The draws only near a limit at which the estimate may lie."""
            usual, estimate = (
                plain[name].interval(uncertainty, name, alpha, method),
                uncertainty.point(name)[0],
            )
            return usual and envelope(usual, Interval(estimate, estimate, ""))

        plain, bounds = super().quantities(), (LEAST_MA_SUM, LARGEST_MA)
        table = dict(plain)
        for name in self._spec.param_names[self._layout.lags.stop : -1] if self.has_signal else ():
            table[name] = dataclasses.replace(table[name], bounds=bounds, interval=interval)
        return table

    @cached_property
    def _on_logs(self) -> list[DesignPosterior[SeriesDesign]]:
        """With regulation and without; none if the fit is on logarithms or a count is 0."""
        if self._reported.log or (self._spec.census.counts == 0).any():
            return []
        logs = self._make_logs()
        return [
            DesignPosterior(logs.reml, None, self._record),
            DesignPosterior(logs.averaged, 0.0, self._record),
        ]

    def _other_nulls(self, nulls: Nulls) -> list[OtherNull]:
        design = self._designs.reml

        def on_logs(observed: float) -> tuple[float, np.ndarray]:
            return Nulls(self._on_logs[0].design, self._settings).simulate(0.0)

        def with_zeros(observed: float) -> tuple[float, np.ndarray]:
            normal = nulls.normal[0, : design.length, :, None]
            runs = proportional_runs(design.values[:, None], design.order, normal)[..., 0]
            runs[~design.seen] = np.nan
            return observed, nulls.roots_of((runs - design.center) / design.unit, 0.0, observed)

        counts = self._spec.census.counts
        return proportional_nulls(counts, on_logs if self._on_logs else None, with_zeros)

    def _variants(self) -> list[Variant]:
        return [
            self._variant(design_posterior, regulated=not i % 2)._replace(
                log=design_posterior.design.log, deviance=partial(_deviance, design_posterior)
            )
            for i, design_posterior in enumerate([self._regulated, self._unit_root, *self._on_logs])
        ]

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

    def notes(self, findings: Findings) -> Iterator[Note]:
        design, fit, row = self._reported, self._best, findings["mu_D"]
        if (pvalue := self.test_life_history().pvalue) <= LEVEL:
            yield doubt(
                f"The counts contradict the stated life history (p = {pvalue_text(pvalue)}), on "
                "which D depends. Check adult_survival, maturity and density_acts_on. Census error "
                "has the same effect, and so has a wrong correlated_rates=False. StageStructuredAR "
                "does without the life history."
            )
        yield from super().notes(findings)
        if self._on_logs:
            gain = _deviance(self._regulated) - _deviance(self._on_logs[0])
            yield from notes.scale_notes(gain, "restricted deviance")
        if not self.has_signal:
            return
        if row.upper > _NEAR_EDGE * design.transform.strongest and self._settings.reps:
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

    def report(self, findings: Findings) -> Report:
        options, design = self._spec.options, self._reported
        shares = {name.replace("_", " "): part for name, part in options["density_acts_on"].items()}
        where = " and ".join(n if s == 1 else f"{n} ({s:.0%})" for n, s in shares.items() if s)
        cv = np.array(list((options["obs_cv"] or {0: 0.0}).values()))
        facts = [
            *self._stages.facts(correlated=options["correlated_rates"]),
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
        survival = self._stages.adult_survival
        assumed = (
            f"This assumes an adult survival of {survival:g}, and that density acts on {where}."
        )
        return Report(facts, wording=Wording(closing=assumed + check))
