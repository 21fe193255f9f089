"""The fit of a theta-logistic model. It works on curves, which exist also where K does not."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
import pandas as pd

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.theta import ThetaLogisticGenerator, green, kernel
from lifehistory_ts.generators.theta.kernel import MAX_LOG_K, Curve
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.inference.intervals import Interval, percentile_interval
from lifehistory_ts.inference.quantities import Quantity, Uncertainty, return_time
from lifehistory_ts.inference.record import Record
from lifehistory_ts.models.base.averaging import unit_root_weight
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
    Wording,
)
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.base.summary import Table
from lifehistory_ts.models.lags.notes import cv_text
from lifehistory_ts.models.theta import forecast, inference, management, notes, surplus, tables
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.posterior import regulated_draws, unit_root_draws
from lifehistory_ts.models.theta.search import Fits

_REPS_FOR_FORECASTS = 500  # after reps=0
_LOWEST = {"K": 1.0, "gamma": 0.0, "env_variance": 0.0, "sd_N": 0.0, "cv_N": 0.0}
_SPREADS = ("sd_N", "cv_N")


class ThetaFit:
    def __init__(self, spec: Specification, record: Record, design: ThetaDesign) -> None:
        self.design, self._spec, self._record = design, spec, record
        self.allows_for_census_error = design.has_error
        self._estimates, self._reps, self._seed = (
            record.estimates,
            record.settings.reps,
            record.settings.seed,
        )
        self.raw, self.corrected = (
            Fits(self._estimates.extra[key]) for key in ("raw", "corrected")
        )

    def _by_name(self, params: np.ndarray, spreads: bool = True) -> dict[str, np.ndarray]:
        """Every quantity, for each row of `params`. Without `spreads`, those slow ones are NaN."""
        theta, r1, K = params.T[:3]
        with np.errstate(all="ignore"):
            curve = Curve.from_params(theta, r1, K, params[:, -1])
            std = (
                green.quasi_stationary_std(curve, self.design.dem_variance)
                if spreads
                else np.full(len(K), np.nan)
            )
            values = *params.T, curve.slope, return_time(curve.slope), std, std / K
        return dict(zip([*self._spec.free, *self._spec.derived_names], values, strict=True))

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """Unshifted: moving each parameter by its own bias would take the draws off the ridge."""
        return self._by_name(self._estimates.bootstrap)

    def quantities(self) -> dict[str, Quantity]:
        def quantity(name: str) -> Quantity:
            return Quantity(
                value=lambda params: self._by_name(params, name in _SPREADS)[name],
                draws=lambda: self.draws[name],
                bounds=(_LOWEST.get(name, -np.inf), np.inf),
                heavy_tailed=name in ("return_time", *_SPREADS),
                follows=("gamma", return_time) if name == "return_time" else None,
                test=partial(self._test, name),
                interval=self._interval,
                pvalue=self._pvalue,
            )

        return {name: quantity(name) for name in [*self._spec.free, *self._spec.derived_names]}

    @cached_property
    def _ratios(self) -> tuple[float, np.ndarray]:
        return inference.regulation_ratios(
            self.design, self._reps or _REPS_FOR_FORECASTS, self._seed
        )

    @property
    def unit_root_share(self) -> float:
        return unit_root_weight(upper_tail_pvalue(*self._ratios), len(self._ratios[1]))

    @property
    def r1_pvalue(self) -> float:
        """That of an outside r1 against the counts; NaN without one."""
        if not self.design.constraints.knows_r1:
            return np.nan
        test = partial(inference.r1_pvalue, self.design, self._reps, self._seed)
        return self._record.remember("r1 pvalue", test)

    @cached_property
    def yield_curves(self) -> Curve:
        return surplus.draws(self.design, self._seed)

    def _test(self, name: str) -> inference.ProfileTest | None:
        pvalue = upper_tail_pvalue(*self._ratios)
        return inference.profile_test(self.design, name, self._reps, self._seed, pvalue)

    def _interval(
        self, uncertainty: Uncertainty, name: str, alpha: float, method: str
    ) -> Interval | None:
        if method != "inversion" or name == "return_time":
            return None
        if name in _SPREADS:
            return self._spread_interval(uncertainty, name, alpha)
        if name == "gamma" and uncertainty.is_fixed("r1"):
            return self._gamma_given_r1(uncertainty, alpha)
        if (test := uncertainty.test(name)) is None:
            return None
        if (
            name == "K"
            and np.isnan(uncertainty.point("K")[0])
            and test.pvalue(test.estimate) <= alpha
        ):
            return Interval(np.nan, np.nan, method)  # every K is rejected
        (lower, upper), (low, high) = test.interval(alpha), test.bounds
        return Interval(
            lower if lower > low else -np.inf, upper if upper < high else np.inf, method
        )

    @cached_property
    def posterior_spreads(self) -> dict[str, np.ndarray]:
        """sd_N and cv_N, which are infinite for a population that grows without limit.

        The bootstrap's curves will not do: they add the estimator's bias a second time.
        """
        draws = regulated_draws(self.design, self._reps, stream(self._seed, "plausible"))
        values = self._by_name(self.design.to_params(draws))
        endless = np.isnan(values["K"]) & (values["r1"] > 0)
        return {name: np.where(endless, np.inf, values[name]) for name in _SPREADS}

    def _spread_interval(self, uncertainty: Uncertainty, name: str, alpha: float) -> Interval:
        estimate = uncertainty.point(name)[0]
        if np.isnan(estimate):
            return Interval(np.nan, np.nan, "bootstrap")
        lower, upper, _ = percentile_interval(self.posterior_spreads[name], alpha)
        # A population that may be unregulated may also wander without limit.
        if uncertainty.may_be_unregulated(alpha) or np.isnan(upper):
            upper = np.inf
        return Interval(min(np.nan_to_num(lower), estimate), max(upper, estimate), "bootstrap")

    def _gamma_given_r1(self, uncertainty: Uncertainty, alpha: float) -> Interval:
        """With r1 known, gamma follows from theta and K, and K hardly matters if theta is free."""
        design = self.design
        if uncertainty.is_fixed("theta"):
            log_K = np.clip(np.log(uncertainty.interval("K", alpha)[:2]), 1e-3, MAX_LOG_K)
            values = kernel.return_rate(design.constraints.theta, design.constraints.r1, log_K)
        else:
            ends = np.clip(uncertainty.interval("theta", alpha)[:2], *design.bounds)
            thetas = np.append(np.linspace(ends[0], ends[1], 15), self.raw.curve.theta)
            values = design.profile(design.constraints._replace(theta=thetas)).curve.gamma
        return Interval(values.min(), values.max(), "inversion")

    def _pvalue(self, uncertainty: Uncertainty, name: str) -> float | None:
        if name == "K":
            return np.nan  # K is above 1 by definition, so there is no null to test
        if not self._reps or (test := uncertainty.test(name)) is None:
            return None
        if name == "env_variance" and not self.design.known_noise:
            return 1 / (1 + self._reps)  # the least that the replicates can show
        # An interval that reaches theta's bound is open, and so holds a 0 beyond that bound.
        return test.pvalue(float(np.clip(0.0, *test.bounds)))

    def test_regulation(self, method: str) -> Evidence:
        free_r1 = "The test estimates r1, so that a wrong fixed value cannot pass for regulation."
        return Evidence(
            self._ratios[0],
            upper_tail_pvalue(*self._ratios),
            "Monte Carlo likelihood-ratio test",
            null="growth does not depend on size: a random walk with drift",
            alternative="growth falls as the population rises (one-sided)",
            notes=(free_r1,) if self.design.constraints.knows_r1 else (),
        )

    def at_maximum(self) -> Maximum:
        design, (mean, variance) = self.design, self.design.one_step(self.raw)
        return Maximum(
            mean,
            (design.change - mean) / np.sqrt(variance),
            log_jacobian=-float(np.sum(design.before + design.change)),
            llf=design.loglike(self.raw),
        )

    def one_year_ahead(self) -> np.ndarray:
        design, fit = self.design, self.corrected
        taken = design.transitions.before_closing
        if design.filter:
            mean, variance = design.one_step(fit)
            return kernel.expected_left(design.before + mean, variance, taken)
        forcing = design.drivers @ fit.effects
        return kernel.expected_count(fit.curve, design.dem_variance, design.before, forcing, taken)

    def variants(self) -> Variants:
        design = self.design

        def simulate(
            draw: Callable[..., Fits], centre: Fits, request: ForecastRequest, count: int
        ) -> ForecastDistribution:
            # All years of a prediction share one set of draws.
            draws = request.memory.once((draw, count), lambda: draw(design, count, request.rng))
            return forecast.distribution(design, centre, draws, request)

        regulated = partial(simulate, regulated_draws, self.corrected)
        unit_roots = partial(simulate, unit_root_draws, design.unit_root_fit)
        variants = [Variant(regulated), Variant(unit_roots, regulated=False)]
        return Variants(variants, lambda: upper_tail_pvalue(*self._ratios), len(self._ratios[1]))

    @property
    def largest_error(self) -> float:
        return float(np.sqrt(np.expm1(min(np.nanvar(np.log(self._spec.census.counts)), 3))))

    def generator(self) -> ThetaLogisticGenerator:
        return self.design.generator(self._estimates.params)

    @cached_property
    def _theta_is_vague(self) -> bool:
        return self.design.constraints.theta is None and notes.profile_is_vague(
            self.design, self.raw
        )

    def notes(self, findings: Findings) -> Iterator[Note]:
        design, raw, fit, reps = self.design, self.raw.curve, self.corrected.curve, self._reps
        share = self.unit_root_share if reps and not findings.regulated else None
        counts, innovations = self._spec.census.counts, self.at_maximum().innovations
        yield from notes.of_noise(design, innovations, counts[self._spec.census.counted, 0])
        yield from notes.of_census_error(design, raw)
        yield from management.notes(design)
        yield from notes.of_r1(design, fit, self.r1_pvalue)
        yield from notes.of_capacity(design, raw, fit, reps, findings)
        yield from notes.notes(design, raw, self._theta_is_vague)
        yield from notes.of_dynamics(design, raw, reps, findings)
        yield from notes.of_futures(design, fit, share)
        errors = pd.Series(findings.std_errs, self._spec.param_names)[
            ~np.isnan(self._estimates.params)
        ]
        yield from notes.of_standard_errors(design, raw, errors, self.draws if reps else None)

    def bootstrap_table(self) -> pd.DataFrame:
        """The estimated parameters and the derived quantities, with a row for each replicate."""
        return pd.DataFrame(self.draws).loc[
            :, lambda table: [self._spec.free.get(name, True) for name in table]
        ]

    def report(self, findings: Findings) -> Report:
        options = self._spec.options
        held = {
            name: value for name, value in options["fixed"].items() if not self._spec.free[name]
        }
        fixed = ", ".join(f"{name} = {value:g}" for name, value in held.items())
        facts = [
            ("Scale of the fit", "yearly changes in ln N"),
            ("Demographic variance", f"{self.design.dem_variance:g}, as exact"),
            *management.facts(self.design),
            *(
                [("Census error", f"known, {cv_text(self.design.cv)}")]
                if self.design.has_error
                else []
            ),
            *([("Fixed", fixed)] if fixed else []),
        ]
        if r1_se := self.design.constraints.r1_se:
            facts.append(
                ("Outside r1", f"{self.design.outside_r1:g}, with standard error {r1_se:g}")
            )
        if self.design.has_gaps:
            facts.append(
                ("Gaps", f"{len(self.design.transitions.between)} uncounted years bridged")
            )
        if self.design.constraints.theta is None:
            facts.append(("Bounds on theta", "{:g} to {:g}".format(*options["theta_bounds"])))
        bootstrap_tables = (
            [tables.summary_table(self._record, self._spec.free, self.bootstrap_table)]
            if self._reps
            else []
        )
        closing = notes.on_the_curve(self.design, self._reps, self._theta_is_vague, findings)
        if notes.r1_is_no_growth_rate(self.design, self.corrected.curve):
            bootstrap_tables.insert(0, Table.from_pairs("How to read r1", notes.BESIDE_R1))
        return Report(facts, bootstrap_tables, Wording(closing=closing))
