"""The fit of a vector autoregression: its quantities, test, forecasts and report."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from lifehistory_ts.generators.var import VARGenerator
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.hypothesis import two_sided_pvalue, upper_tail_pvalue
from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.quantities import POSITIVE, Quantity, Uncertainty, return_time
from lifehistory_ts.inference.record import Record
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
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.var import estimation, forecast, inference, notes
from lifehistory_ts.models.var.demography import Demography
from lifehistory_ts.models.var.design import VARDesign
from lifehistory_ts.models.var.estimation import VARBootstrap
from lifehistory_ts.models.var.forecast import VARUnitRoot


class VARFit:
    allows_for_census_error = False

    def __init__(
        self, spec: Specification, record: Record, design: VARDesign, demography: Demography | None
    ) -> None:
        self._spec, self._record, self._design = spec, record, design
        self._settings, self.demography = record.settings, demography
        self.replicates = VARBootstrap(design, record, spec.param_names)

    @property
    def K(self) -> float:
        return float(self.replicates.points["K"][0])

    def quantities(self) -> dict[str, Quantity]:
        design, replicates = self._design, self.replicates

        def derived(name: str) -> partial[Quantity]:
            return partial(
                Quantity,
                value=lambda p: estimation.derive(
                    design, design.to_standardised(p), design.raw_cov
                )[name],
                point=lambda: self.replicates.points[name],
                draws=partial(replicates.draws, name),
                bounds=POSITIVE,
                heavy_tailed=name != "gamma",
                interval=self._interval,
            )

        coefficient = Quantity(interval=self._interval, pvalue=self._pvalue)
        return {
            **dict.fromkeys(self._spec.free, coefficient),
            "gamma": derived("gamma")(bounds=inference.BOUNDS, test=lambda: replicates.gamma_test),
            "return_time": derived("return_time")(
                follows=("gamma", return_time), interval=lambda *_: None
            ),
            "K": derived("K")(studentised=lambda alpha: np.array(self._bootstrap_t(-1, alpha)[:2])),
            **{name: derived(name)(std_err=self._noise_std_err) for name in estimation.NOISE_BASED},
        }

    def _noise_std_err(self, uncertainty: Uncertainty, name: str) -> float | None:
        if self._settings.bias_correct:
            return intervals.spread(self.replicates.noise_draws[name], heavy_tailed=True)
        if self._settings.reps:
            return None
        # The Hessian covers the coefficients only.
        relative = (1 if name == "sd_N" else 2) * estimation.relative_error_from_noise(self._design)
        return float(
            np.hypot(uncertainty.default_std_err(name), relative * self.replicates.points[name][0])
        )

    def _bootstrap_t(self, column: int, alpha: float) -> Interval:
        lower, upper, _ = intervals.percentile_interval(
            self.replicates.studentised[:, column], alpha
        )
        return Interval(lower, upper, "bootstrap-t")

    def _interval(
        self, uncertainty: Uncertainty, name: str, alpha: float, method: str
    ) -> Interval | None:
        estimate, raw, _ = uncertainty.point(name)
        if method == "paper":
            draws = np.array([np.nan]) if np.isnan(raw) else self.replicates.paper_draws[name]
            return Interval(*intervals.percentile_interval(draws, alpha)[:2], method)
        if method == "percentile":
            return uncertainty.percentile_interval(name, alpha)
        if name in self._spec.free:
            return self._bootstrap_t(self._spec.param_names.index(name), alpha)
        if name not in estimation.NOISE_BASED:
            return None
        if np.isnan(estimate):
            return Interval(np.nan, np.nan, "bootstrap")
        draws = self.replicates.noise_draws[name]
        lower, upper, _ = intervals.percentile_interval(draws, alpha)
        may_wander = name == "sd_N" and uncertainty.may_be_unregulated(alpha)
        return Interval(lower, np.inf if may_wander else upper, "bootstrap")

    def _pvalue(self, uncertainty: Uncertainty, name: str) -> float | None:
        if not self._settings.reps:
            return None
        column = self._spec.param_names.index(name)
        return two_sided_pvalue(0.0, self.replicates.studentised[:, column])

    def test_regulation(self, method: str) -> Evidence:
        test = self.replicates.gamma_test
        if method == "paper":
            pvalue = upper_tail_pvalue(1.0, np.abs(self.replicates.paper_roots[:, 0]))
            how = "Share of unstable matrices in the bootstrap of the raw fit"
            return Evidence(test.estimate, pvalue, how)
        how = "Monte Carlo test of the distance to an unstable matrix"
        return Evidence(float(test.statistics(0.0)[0]), test.pvalue_above(0.0), how)

    def at_maximum(self) -> Maximum:
        design = self._design
        return Maximum(
            design.to_counts(design.regressors @ design.raw),
            design.residuals @ design.mixing.T,
            nuisance_params=design.classes * (design.classes + 1) // 2,  # the noise covariance
            aicc_factor=design.nobs / (design.df_resid - design.classes - 1),
        )

    def one_year_ahead(self) -> np.ndarray:
        design, standardised = self._design, self.replicates.process_standardised
        if (
            self.replicates.points["gamma"][0] <= 0
        ):  # no equilibrium, so the counts drift as they did
            standardised[0] = design.raw[0]
        return design.to_counts(design.regressors @ standardised)

    def _regulated_draws(self, request: ForecastRequest, count: int) -> np.ndarray:
        design, replicates = self._design, self.replicates
        draws = design.to_standardised(request.param_draws())
        if self._settings.bias_correct:
            standardised, _, gammas = replicates.confidence_draws
            # The walk stands for the draws without regulation, which would count twice.
            standardised = standardised[gammas > 0] if gammas.any() else standardised
            draws = standardised[np.arange(len(draws)) % len(standardised)]
        return draws[:count]

    def variants(self) -> Variants:
        design, standardised, unit_root = (
            self._design,
            self.replicates.process_standardised,
            VARUnitRoot(self._design),
        )

        def on_counts(request: ForecastRequest, count: int) -> ForecastDistribution:
            draws = self._regulated_draws(request, count)
            return forecast.on_counts(design, standardised, draws, request)

        def on_logs(request: ForecastRequest, count: int) -> ForecastDistribution:
            draws = self._regulated_draws(request, count)
            return forecast.moved_to_logs(design, unit_root.design, standardised, draws, request)

        variants = [
            Variant(on_counts, log=False),
            Variant(on_logs, deviance=lambda: -unit_root.gain_on_logs),
            Variant(unit_root.distribution, regulated=False),
        ]
        return Variants(
            variants, lambda: self.replicates.gamma_test.pvalue_above(0.0), self._settings.reps
        )

    @cached_property
    def _generator(self) -> VARGenerator:
        design = self._design
        matrix = design.matrix(self.replicates.process_standardised)
        return VARGenerator(
            design.matrix_in_counts(matrix),
            equilibrium=design.to_counts(design.level_for(matrix)),
            cov=design.mixing @ self.replicates.process_cov @ design.mixing.T,
            names=self._spec.census.names,
        )

    def generator(self) -> VARGenerator:
        return self._generator

    def matrix_in(self, params: np.ndarray) -> np.ndarray:
        return self._design.matrix(params.reshape(self._design.raw.shape))

    def matrix_draws(self) -> list[np.ndarray]:
        """Two stacks of stability matrices that could have produced these counts.

        The first follows the test of gamma, and has none explosive. The second is the bootstrap's.
        """
        design = self._design
        stacks = (
            self.replicates.confidence_draws[0],
            design.to_standardised(self._record.estimates.corrected_draws),
        )
        return [design.matrix_in_counts(design.matrix(standardised)) for standardised in stacks]

    def equilibrium(self) -> np.ndarray:
        return np.array(self._generator.equilibrium) * (np.nan if np.isnan(self.K) else 1)

    def class_values(self, scaled: bool) -> np.ndarray:
        """The generator's reproductive values; NaN where the fit leaves them undefined."""
        is_defective = self._generator.left_eigenvectors.iloc[:, 0].isna().any()
        if is_defective or (scaled is True and np.isnan(self.K)):
            return np.full(self._design.classes, np.nan)
        return self._generator.reproductive_value(scaled).to_numpy()

    def notes(self, findings: Findings) -> Iterator[Note]:
        matrix = self.matrix_in(self._record.estimates.params)
        yield from notes.of_fit(
            self._spec, self._design, self._generator, self._settings.reps, findings
        )
        yield from notes.of_roots(self._generator, matrix)
        if self.demography:
            yield from notes.of_projection(self.demography, findings)

    def report(self, findings: Findings) -> Report:
        settings, process = self._settings, self._generator
        raw = self.matrix_in(self._record.estimates.params_raw) if settings.bias_correct else None
        real_roots = self.replicates.real_root_share if settings.reps else None
        var_tables = [
            notes.classes(self._spec.census.names, self.equilibrium(), self.class_values(True)),
            notes.roots(process),
            notes.dynamics(process, raw, real_roots, self.demography, findings),
        ]
        return Report([("Census error", "assumed absent")], var_tables)
