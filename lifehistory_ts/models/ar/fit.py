"""The fit of an autoregression: its quantities, test, forecasts and report."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial

import numpy as np

from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.inference.quantities import POSITIVE, Quantity, Uncertainty
from lifehistory_ts.inference.record import Record
from lifehistory_ts.models.ar import forecast, inference, notes
from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.ar.estimation import equilibrium_and_error, estimate
from lifehistory_ts.models.ar.forecast import ARUnitRoot
from lifehistory_ts.models.ar.replicates import ARSimulator
from lifehistory_ts.models.base.family import (
    Evidence,
    Findings,
    ForecastDistribution,
    ForecastRequest,
    Maximum,
    Note,
    Report,
    Variant,
    Variants,
)
from lifehistory_ts.models.base.forecast import param_draws
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.lags import life_history
from lifehistory_ts.models.lags.life_history import LifeHistory
from lifehistory_ts.models.lags.notes import ON_LOGS, cv_text


class ARFit:
    def __init__(
        self, spec: Specification, record: Record, design: ARDesign, history: LifeHistory
    ) -> None:
        self.design, self._spec, self._history = design, spec, history
        self._record, self._estimates, self._settings = record, record.estimates, record.settings
        self._strength = spec.traits.strength
        self.allows_for_census_error = design.has_error

    @property
    def error_variance(self) -> float:
        return self.design.error_variance[self.design.used].mean() * self.design.unit**2

    @property
    def largest_error(self) -> float:
        design = self.design
        if design.log:
            return float(np.sqrt(np.expm1(min(design.unit**2, 3))))
        return design.unit / design.center

    @property
    def _standardised(self) -> np.ndarray:
        if self.design.error_explains_all:
            raise ValueError(self._estimates.notes[0])
        return self.design.to_standardised(self._estimates.params)

    @cached_property
    def _simulator(self) -> ARSimulator:
        return ARSimulator(self.design, self._settings.reps, self._settings.seed)

    @cached_property
    def _strength_test(self) -> InvertibleTest:
        return inference.strength_test(self._simulator)

    @cached_property
    def _paper_test(self) -> InvertibleTest:
        return inference.paper_test(self._simulator, self._standardised)

    def quantities(self) -> dict[str, Quantity]:
        design = self.design
        parameter = partial(Quantity, interval=self._param_interval, pvalue=self._param_pvalue)
        table = {
            name: parameter(test=partial(self._coefficient_test, position))
            for position, name in enumerate(self._spec.param_names[:-1])
        }
        table["sigma2"] = parameter(
            bounds=POSITIVE,
            test=lambda: inference.variance_test(self._simulator, self._standardised),
        )
        if design.order == 1:
            follows = self._strength, lambda value: 1 - value
            table["b1"] = Quantity(follows=follows, test=table["b1"].test)
        table[self._strength] = Quantity(
            value=lambda params: life_history.strength(params[:, design.lags]),
            bounds=life_history.strength_bounds(design.order),
            test=lambda: self._strength_test,
            interval=self._paper_interval,
        )
        table["K"] = Quantity(
            value=self._equilibrium,
            bounds=POSITIVE,
            heavy_tailed=True,
            studentised=self._studentised_equilibrium,
        )
        table |= self._history.quantities()
        if design.error_explains_all:
            return life_history.without_signal(table, self._strength)
        return table

    def _coefficient_test(self, position: int) -> InvertibleTest:
        weights, offset = self.design.scaling[position, :-1], self.design.shift[position]
        return inference.contrast_test(self._simulator, weights, offset, (-np.inf, np.inf))

    def _paper_interval(
        self, uncertainty: Uncertainty, name: str, alpha: float, method: str
    ) -> Interval | None:
        return Interval(*self._paper_test.interval(alpha), method) if method == "paper" else None

    def _param_interval(
        self, uncertainty: Uncertainty, name: str, alpha: float, method: str
    ) -> Interval | None:
        if method == "paper":  # it gives coefficients only a standard error
            return uncertainty.interval(name, alpha, "wald")
        if method == "inversion" and self._strays(uncertainty, name):
            usual = uncertainty.default_interval(name, alpha, method)
            return intervals.envelope(usual, uncertainty.interval(name, alpha, "wald"))
        return None

    def _param_pvalue(self, uncertainty: Uncertainty, name: str) -> float | None:
        if name != "sigma2" and self._strays(uncertainty, name):
            return max(uncertainty.default_pvalue(name), uncertainty.wald_pvalue(name))
        return None

    def _strays(self, uncertainty: Uncertainty, name: str) -> bool:
        """Whether a parameter's test rejects its estimate, as the stationary boundary can cause."""
        if not self._settings.bias_correct:
            return False
        lower, upper, _ = uncertainty.default_interval(name, 0.05, "inversion")
        return not lower <= uncertainty.point(name)[0] <= upper

    def _equilibrium(self, params: np.ndarray) -> np.ndarray:
        standardised = self.design.to_standardised(params)
        strength = life_history.strength(standardised[:, self.design.lags])
        K = self.design.as_counts(standardised[:, 0] / strength)
        return np.where((strength > 0) & (K > 0), K, np.nan)

    def _studentised_equilibrium(self, alpha: float) -> np.ndarray:
        design, pivots = self.design, self._estimates.extra["equilibrium_pivots"]
        level, std_err = map(float, equilibrium_and_error(design, design, design.raw))
        ends = intervals.studentised_interval(level, std_err, pivots, alpha)[:2]
        return design.as_counts(np.array(ends))

    def test_regulation(self, method: str) -> Evidence:
        is_paper = method == "paper"
        how = f"Monte Carlo test of the {'raw' if is_paper else 'studentised'} {self._strength}"
        if self.design.error_explains_all:
            return Evidence(np.nan, np.nan, how, notes=self._estimates.notes)
        test = self._paper_test if is_paper else self._strength_test
        statistic = test.estimate if is_paper else test.statistics(0.0)[0]
        return Evidence(float(statistic), test.pvalue_above(0.0), how)

    def at_maximum(self) -> Maximum:
        design = self.design
        fitted = design.regressors @ design.raw[:-1]
        innovations = design.unit * (design.series[design.rows] - fitted)
        if design.has_error and not design.error_explains_all:
            # Census error makes the least-squares residuals autocorrelated even when all is well.
            mean, variance = forecast.one_year_ahead(design, self._standardised)
            one_step_errors = (design.series - design.error_mean)[design.rows] - mean
            innovations = one_step_errors / np.sqrt(variance + design.error_variance[design.rows])
        jacobian = -design.values[design.rows].sum() if design.log else 0.0
        return Maximum(design.center + design.unit * fitted, innovations, design.order, jacobian)

    def one_year_ahead(self) -> np.ndarray:
        return self.design.as_counts(*forecast.one_year_ahead(self.design, self._standardised))

    def _distribution(self, request: ForecastRequest, count: int) -> ForecastDistribution:
        design, standardised = self.design, self._standardised
        if self._settings.reps:
            draws, test = design.to_standardised(param_draws(self._record)), self._strength_test
            (lower, upper), pvalue = test.interval(0.05), test.pvalue_above(0.0)
            median = float(np.clip(test.median_unbiased(), lower, upper))
            strengths = life_history.strength(draws[:, design.lags])
            matched = intervals.matched_strengths(strengths, lower, median, upper, pvalue)
            draws = forecast.with_strengths(design, draws, matched)
        else:
            draws = design.to_standardised(request.param_draws())
        draws = forecast.confidence_draws(design, standardised, draws[:count], request.rng)
        return forecast.distribution(design, standardised, draws, request)

    def _pair(
        self, design: ARDesign, regulated: Callable[[ForecastRequest, int], ForecastDistribution]
    ) -> list[Variant]:
        unit_root = ARUnitRoot(design).distribution
        return [
            Variant(regulated, True, design.log, design.deviance),
            Variant(unit_root, False, design.log, partial(design.deviance, unit_root=True)),
        ]

    @cached_property
    def _variants(self) -> list[Variant]:
        design, variants = self.design, self._pair(self.design, self._distribution)
        if design.log or design.has_zeros or (logs := design.on_logs()).error_explains_all:
            return variants

        @cache
        def refit() -> ARFit:
            record = Record(estimate(logs, self._settings), self._settings)
            return ARFit(self._spec, record, logs, self._history)

        return variants + self._pair(logs, lambda *asked: refit()._distribution(*asked))  # noqa: SLF001

    def variants(self) -> Variants:
        if self.design.error_explains_all:
            raise ValueError(self._estimates.notes[0])
        pvalue = partial(self._strength_test.pvalue_above, 0.0) if self._settings.reps else float
        return Variants(self._variants, pvalue, self._settings.reps)

    def generator(self) -> ARGenerator:
        design, standardised = self.design, self._standardised
        strength = life_history.strength(standardised[design.lags])
        level = standardised[0] / strength if strength > 0 else 0.0
        return ARGenerator(
            standardised[design.lags],
            mean=design.center + design.unit * level,
            sigma2=self._estimates.params[-1],
            log=design.log,
            drift=0.0 if strength > 0 else design.unit * standardised[0],
        )

    def notes(self, findings: Findings) -> Iterator[Note]:
        coefs = self._estimates.params[self.design.lags]
        return notes.describe(self._spec, self.design, self._settings, coefs, findings)

    def report(self, findings: Findings) -> Report:
        design, cv = self.design, self.design.cv[self._spec.census.counted]
        return Report(
            [
                *self._history.facts(),
                ("Scale of the fit", ON_LOGS if design.log else "counts"),
                ("Census error", f"known, {cv_text(cv)}" if cv.any() else "assumed absent"),
            ]
        )
