"""The fit of a vector autoregression: its quantities, test, futures and report."""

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
    Futures,
    Maximum,
    Report,
    Scenario,
    Variant,
    Variants,
)
from lifehistory_ts.models.base.notes import Note
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.var import notes, nulls, prediction, quantities, tables
from lifehistory_ts.models.var.demography import Demography
from lifehistory_ts.models.var.design import VARDesign
from lifehistory_ts.models.var.replicates import Replicates
from lifehistory_ts.models.var.walk import Walk


class VARFit:
    allows_for_census_error = False

    def __init__(
        self, spec: Specification, record: Record, design: VARDesign, demography: Demography | None
    ) -> None:
        self._spec, self._record, self._design = spec, record, design
        self._settings, self.demography = record.settings, demography
        self.replicates = Replicates(design, record, spec.param_names)

    @property
    def K(self) -> float:
        return float(self.replicates.points["K"][0])

    def quantities(self) -> dict[str, Quantity]:
        design, replicates = self._design, self.replicates

        def derived(name: str) -> partial[Quantity]:
            return partial(
                Quantity,
                value=lambda p: quantities.derive(design, design.to_theta(p), design.raw_cov)[name],
                point=lambda: self.replicates.points[name],
                draws=partial(replicates.draws, name),
                bounds=POSITIVE,
                heavy_tailed=name != "gamma",
                interval=self._interval,
            )

        coefficient = Quantity(interval=self._interval, pvalue=self._pvalue)
        return {
            **dict.fromkeys(self._spec.free, coefficient),
            "gamma": derived("gamma")(bounds=nulls.BOUNDS, test=lambda: replicates.gamma_test),
            "return_time": derived("return_time")(
                follows=("gamma", return_time), interval=lambda *_: None
            ),
            "K": derived("K")(studentised=lambda alpha: np.array(self._bootstrap_t(-1, alpha)[:2])),
            **{name: derived(name)(std_err=self._noise_std_err) for name in quantities.NOISE_BASED},
        }

    def _noise_std_err(self, found: Uncertainty, name: str) -> float | None:
        if self._settings.bias_correct:
            return intervals.spread(self.replicates.noise_draws[name], heavy_tailed=True)
        if self._settings.reps:
            return None
        # The Hessian covers the coefficients only.
        relative = (1 if name == "sd_N" else 2) * quantities.relative_error_from_noise(self._design)
        return float(
            np.hypot(found.default_std_err(name), relative * self.replicates.points[name][0])
        )

    def _bootstrap_t(self, column: int, alpha: float) -> Interval:
        lower, upper, _ = intervals.percentile_interval(
            self.replicates.studentised[:, column], alpha
        )
        return Interval(lower, upper, "bootstrap-t")

    def _interval(
        self, found: Uncertainty, name: str, alpha: float, method: str
    ) -> Interval | None:
        estimate, raw, _ = found.point(name)
        if method == "paper":
            draws = np.array([np.nan]) if np.isnan(raw) else self.replicates.paper_draws[name]
            return Interval(*intervals.percentile_interval(draws, alpha)[:2], method)
        if method == "percentile":
            return found.percentile_interval(name, alpha)
        if name in self._spec.free:
            return self._bootstrap_t(self._spec.param_names.index(name), alpha)
        if name not in quantities.NOISE_BASED:
            return None
        if np.isnan(estimate):
            return Interval(np.nan, np.nan, "bootstrap")
        draws = self.replicates.noise_draws[name]
        lower, upper, _ = intervals.percentile_interval(draws, alpha)
        may_wander = name == "sd_N" and found.may_be_unregulated(alpha)
        return Interval(lower, np.inf if may_wander else upper, "bootstrap")

    def _pvalue(self, found: Uncertainty, name: str) -> float | None:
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
            hidden_params=design.classes * (design.classes + 1) // 2,  # the noise covariance
            aicc_factor=design.nobs / (design.df_resid - design.classes - 1),
        )

    def one_year_ahead(self) -> np.ndarray:
        design, theta = self._design, self.replicates.process_theta
        if (
            self.replicates.points["gamma"][0] <= 0
        ):  # no equilibrium, so the counts drift as they did
            theta[0] = design.raw[0]
        return design.to_counts(design.regressors @ theta)

    def _regulated_draws(self, scenario: Scenario, count: int) -> np.ndarray:
        design, found = self._design, self.replicates
        draws = design.to_theta(scenario.param_draws())
        if self._settings.bias_correct:
            theta, _, gammas = found.plausible
            # The walk stands for the draws without regulation, which would count twice.
            theta = theta[gammas > 0] if gammas.any() else theta
            draws = theta[np.arange(len(draws)) % len(theta)]
        return draws[:count]

    def variants(self) -> Variants:
        design, theta, walk = self._design, self.replicates.process_theta, Walk(self._design)

        def on_counts(scenario: Scenario, count: int) -> Futures:
            draws = self._regulated_draws(scenario, count)
            return prediction.on_counts(design, theta, draws, scenario)

        def on_logs(scenario: Scenario, count: int) -> Futures:
            draws = self._regulated_draws(scenario, count)
            return prediction.moved_to_logs(design, walk.design, theta, draws, scenario)

        variants = [
            Variant(on_counts, log=False),
            Variant(on_logs, deviance=lambda: -walk.gain_on_logs),
            Variant(walk.futures, regulated=False),
        ]
        return Variants(
            variants, lambda: self.replicates.gamma_test.pvalue_above(0.0), self._settings.reps
        )

    @cached_property
    def _generator(self) -> VARGenerator:
        design = self._design
        matrix = design.matrix(self.replicates.process_theta)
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

    def plausible_matrices(self) -> list[np.ndarray]:
        """Two stacks of stability matrices that could have produced these counts.

        The first follows the test of gamma, and has none explosive. The second is the bootstrap's.
        """
        design = self._design
        stacks = (
            self.replicates.plausible[0],
            design.to_theta(self._record.estimates.corrected_draws),
        )
        return [design.matrix_in_counts(design.matrix(theta)) for theta in stacks]

    def equilibrium(self) -> np.ndarray:
        return np.array(self._generator.equilibrium) * (np.nan if np.isnan(self.K) else 1)

    def class_values(self, scaled: bool) -> np.ndarray:
        """The generator's reproductive values; NaN where the fit leaves them undefined."""
        is_defective = self._generator.left_eigenvectors.iloc[:, 0].isna().any()
        if is_defective or (scaled is True and np.isnan(self.K)):
            return np.full(self._design.classes, np.nan)
        return self._generator.reproductive_value(scaled).to_numpy()

    def notes(self, found: Findings) -> Iterator[Note]:
        matrix = self.matrix_in(self._record.estimates.params)
        yield from notes.of_fit(
            self._spec, self._design, self._generator, self._settings.reps, found
        )
        yield from notes.of_roots(self._generator, matrix)
        if self.demography:
            yield from notes.of_projection(self.demography, found)

    def report(self, found: Findings) -> Report:
        settings, process = self._settings, self._generator
        raw = self.matrix_in(self._record.estimates.params_raw) if settings.bias_correct else None
        real_roots = self.replicates.real_root_share if settings.reps else None
        own = [
            tables.classes(self._spec.census.names, self.equilibrium(), self.class_values(True)),
            tables.roots(process),
            tables.dynamics(process, raw, real_roots, self.demography, found),
        ]
        return Report([("Census error", "assumed absent")], own)
