"""`ThetaFit` turns the estimates of a theta-logistic model into intervals, tests and forecasts.

It works on growth curves, which exist also where the carrying capacity K does not. Besides the
parameters theta, r1, K and env_variance, it derives gamma (the rate of return to K), return_time
(1 / gamma), sd_N (the standard deviation of the quasi-stationary distribution) and cv_N (sd_N / K).

Several methods are hooks that an `Uncertainty` calls. That object computes and remembers each
quantity's estimate, test and interval, and falls back on its own rule if a hook returns None.

A quantity's `test` tests any value of it by simulation. It has the `estimate`, and the `bounds`
within which its interval is sought. ``uncertainty.point(name)`` gives the estimate, the raw
estimate and the standard error. The default interval is by "inversion" of that test.

theta sets the form of the curve, and r1 is the growth rate at N = 1. The design's `constraints`
have None for each of them unless the user fixed it, and `knows_r1` is also True for an "outside"
r1, which was given with a standard error. The "test of regulation" is against a random walk with
drift, also called a unit root.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
import pandas as pd

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.theta import ThetaLogisticGenerator, green, kernel
from lifehistory_ts.generators.theta.kernel import MAX_LOG_K, Curve
from lifehistory_ts.inference.intervals import Interval, percentile_interval
from lifehistory_ts.inference.quantities import Quantity, Uncertainty, return_time
from lifehistory_ts.inference.record import Record
from lifehistory_ts.models.base.averaging import unit_root_weight
from lifehistory_ts.models.base.family import (
    LEVEL,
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
from lifehistory_ts.models.theta.batch import FittedCurves
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.posterior import regulated_draws, unit_root_draws
from lifehistory_ts.models.theta.theta_profile import profile_is_vague

_REPS_FOR_FORECASTS = 500  # for the test of regulation, which forecasts need even after reps=0
_LOWEST = {"K": 1.0, "gamma": 0.0, "env_variance": 0.0, "sd_N": 0.0, "cv_N": 0.0}
_SPREADS = ("sd_N", "cv_N")
_LEAST_LOG_K = 1e-3  # gamma is infinite at K = 1
_THETAS_FOR_GAMMA = 15  # points across theta's interval, where gamma's follows from it
_LARGEST_LOG_ERROR_VARIANCE = 3


class ThetaFit:
    """The `Fit` of `ThetaLogistic`.

    `spec` describes the model, `record` holds its estimates and remembers what is computed from
    them, and `design` holds the census as arrays.
    """

    def __init__(self, spec: Specification, record: Record, design: ThetaDesign) -> None:
        self.design = design
        self.allows_for_census_error = design.has_error
        self.raw = FittedCurves(record.estimates.extra["raw"])  # by maximum likelihood
        self.corrected = FittedCurves(record.estimates.extra["corrected"])  # for bias
        self._spec = spec
        self._record = record
        self._estimates = record.estimates
        self._reps = record.settings.reps
        self._seed = record.settings.seed
        self._quantity_names = [*spec.free, *spec.derived_names]

    # The quantities

    def _by_name(self, params: np.ndarray, *, spreads: bool = True) -> dict[str, np.ndarray]:
        """Return every quantity, for each row of `params`.

        sd_N and cv_N are slow to compute, so without `spreads` they are left as NaN.
        """
        theta, r1, K = params.T[:3]
        env_variance = params[:, -1]
        with np.errstate(all="ignore"):
            curve = Curve.from_params(theta, r1, K, env_variance)
            gamma = curve.slope  # since this curve is measured from K
            if spreads:
                sd_N = green.quasi_stationary_std(curve, self.design.dem_variance)
            else:
                sd_N = np.full(len(K), np.nan)
            values = [*params.T, gamma, return_time(gamma), sd_N, sd_N / K]
        return dict(zip(self._quantity_names, values, strict=True))

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """Every quantity in each bootstrap replicate.

        The replicates are not shifted by the bias. Moving each parameter by its own would take them
        off the ridge between theta and r1.
        """
        return self._by_name(self._estimates.bootstrap)

    def bootstrap_table(self) -> pd.DataFrame:
        """Return the estimated parameters and the derived quantities, with a row a replicate."""
        fixed = [name for name, is_free in self._spec.free.items() if not is_free]
        return pd.DataFrame(self.draws).drop(columns=fixed)

    def quantities(self) -> dict[str, Quantity]:
        return {name: self._quantity(name) for name in self._quantity_names}

    def _quantity(self, name: str) -> Quantity:
        """Return the rules for one quantity's value, bootstrap, test and interval.

        Most fields of a `Quantity` are functions, so nothing is computed until it is asked for.
        Intervals are clipped to its `bounds`. A `heavy_tailed` one has no standard deviation, so
        its standard error comes from quantiles of its `draws`.
        """

        def value(params: np.ndarray) -> np.ndarray:
            """Return the quantity for each row of `params`."""
            return self._by_name(params, spreads=name in _SPREADS)[name]

        follows = None
        if name == "return_time":  # its interval is that of gamma, with 1 / gamma at each end
            follows = ("gamma", return_time)
        return Quantity(
            value=value,
            draws=lambda: self.draws[name],
            bounds=(_LOWEST.get(name, -np.inf), np.inf),
            heavy_tailed=name == "return_time" or name in _SPREADS,
            follows=follows,
            test=lambda: self._test(name),
            interval=self._interval,
            pvalue=self._pvalue,
        )

    # Tests

    @cached_property
    def _regulation(self) -> inference.LikelihoodRatios:
        """The likelihood ratios of the test of regulation."""
        reps = self._reps or _REPS_FOR_FORECASTS
        return inference.regulation_ratios(self.design, reps, self._seed)

    def test_regulation(self) -> Evidence:
        remarks: tuple[str, ...] = ()
        if self.design.constraints.knows_r1:
            remarks = (
                "The test estimates r1, so that a wrong fixed value cannot pass for regulation.",
            )
        return Evidence(
            self._regulation.observed,
            self._regulation.pvalue,
            "Monte Carlo likelihood-ratio test",
            null="growth does not depend on size: a random walk with drift",
            alternative="growth falls as the population rises (one-sided)",
            notes=remarks,
        )

    @property
    def r1_pvalue(self) -> float:
        """The p-value of a given r1 against the counts; NaN if none was given."""
        if not self.design.constraints.knows_r1:
            return np.nan
        return self._record.remember(
            "r1 pvalue", lambda: inference.r1_pvalue(self.design, self._reps, self._seed)
        )

    def _test(self, name: str) -> inference.ProfileTest | None:
        return inference.profile_test(
            self.design, name, self._reps, self._seed, self._regulation.pvalue
        )

    def _pvalue(self, uncertainty: Uncertainty, name: str) -> float | None:
        """Return the p-value of a parameter being 0, or None to leave it to the default rule."""
        if name == "K":
            return np.nan  # K is above 1 by definition, so there is no null to test
        if not self._reps:
            return None
        test = uncertainty.test(name)
        if test is None:
            return None
        if name == "env_variance" and not self.design.known_noise:
            # Without any other noise, a variance of 0 could not have given these counts.
            return 1 / (1 + self._reps)  # the least that the replicates can show
        # An interval that reaches theta's bound is open, and so holds a 0 beyond that bound.
        return test.pvalue(float(np.clip(0.0, *test.bounds)))

    # Intervals

    def _interval(
        self, uncertainty: Uncertainty, name: str, alpha: float, method: str
    ) -> Interval | None:
        """Return a quantity's interval by the default method, or None to leave it to `uncertainty`.

        Most intervals hold the values that the quantity's test does not reject.
        """
        if method != "inversion":  # `uncertainty` has the other methods, such as percentiles
            return None
        if name == "return_time":  # it follows from gamma's interval
            return None
        if name in _SPREADS:
            return self._spread_interval(uncertainty, name, alpha)
        if name == "gamma" and uncertainty.is_fixed("r1"):
            return self._gamma_given_r1(uncertainty, alpha)
        test = uncertainty.test(name)
        if test is None:  # a covariate's effect has none, and gets the bootstrap's percentiles
            return None
        if name == "K":
            estimate, _, _ = uncertainty.point("K")
            # A fit without a K has its test's estimate at a bound of K's range: the upper one if
            # the curve grows, and else the lower. If even that K is rejected, no K fits the counts.
            if np.isnan(estimate) and test.pvalue(test.estimate) <= alpha:
                return Interval(np.nan, np.nan, method)

        # An end that reaches the bound of the search is open, and so is one that is NaN. The
        # quantity's own `bounds` then apply, so that gamma's open lower end is shown as 0.
        lower, upper = test.interval(alpha)
        if not lower > test.bounds[0]:
            lower = -np.inf
        if not upper < test.bounds[1]:
            upper = np.inf
        return Interval(lower, upper, method)

    @cached_property
    def posterior_spreads(self) -> dict[str, np.ndarray]:
        """Posterior draws of sd_N and cv_N, which are infinite if growth has no limit.

        The bootstrap's curves will not do, because they add the estimator's bias a second time.
        """
        draws = regulated_draws(self.design, self._reps, stream(self._seed, "plausible"))
        values = self._by_name(self.design.to_params(draws))
        grows_for_ever = np.isnan(values["K"]) & (values["r1"] > 0)
        return {name: np.where(grows_for_ever, np.inf, values[name]) for name in _SPREADS}

    def _spread_interval(self, uncertainty: Uncertainty, name: str, alpha: float) -> Interval:
        """Return the posterior percentiles of sd_N or cv_N, widened to hold the estimate."""
        estimate, _, _ = uncertainty.point(name)
        if np.isnan(estimate):
            return Interval(np.nan, np.nan, "bootstrap")
        lower, upper, _ = percentile_interval(self.posterior_spreads[name], alpha)
        # A population that may be unregulated may also wander without limit.
        if uncertainty.may_be_unregulated(alpha) or np.isnan(upper):
            upper = np.inf
        # A lower end that is undefined becomes 0.
        return Interval(min(np.nan_to_num(lower), estimate), max(upper, estimate), "bootstrap")

    def _gamma_given_r1(self, uncertainty: Uncertainty, alpha: float) -> Interval:
        """Return gamma's range over theta's interval, or over K's if theta is fixed too.

        With r1 fixed, gamma follows from theta and K, and K hardly matters if theta is free.
        """
        design = self.design
        constraints = design.constraints
        if uncertainty.is_fixed("theta"):
            K = uncertainty.interval("K", alpha)
            log_K = np.clip(np.log([K.lower, K.upper]), _LEAST_LOG_K, MAX_LOG_K)
            gammas = kernel.return_rate(constraints.theta, constraints.r1, log_K)
        else:
            theta = uncertainty.interval("theta", alpha)
            lower, upper = np.clip([theta.lower, theta.upper], *design.bounds)
            thetas = np.append(np.linspace(lower, upper, _THETAS_FOR_GAMMA), self.raw.curve.theta)
            gammas = design.profile(constraints._replace(theta=thetas)).curve.gamma
        return Interval(gammas.min(), gammas.max(), "inversion")

    # Fitted values and forecasts

    def at_maximum(self) -> Maximum:
        design = self.design
        mean, variance = design.one_step(self.raw)
        return Maximum(
            fitted=mean,
            # These are standardised. The Jacobian turns a density of ln counts into one of counts,
            # and `before + change` is the ln N that each transition grows to.
            innovations=(design.change - mean) / np.sqrt(variance),
            log_jacobian=-float(np.sum(design.before + design.change)),
            llf=float(design.loglike(self.raw)),
        )

    def one_year_ahead(self) -> np.ndarray:
        """Return each fitted year's expected count, given the counts before it."""
        design = self.design
        fit = self.corrected
        taken = design.transitions.before_closing  # any harvest between the growth and the count
        if design.filter:
            mean, variance = design.one_step(fit)
            return kernel.expected_left(design.before + mean, variance, taken)
        forcing = design.drivers @ fit.effects
        return kernel.expected_count(fit.curve, design.dem_variance, design.before, forcing, taken)

    def variants(self) -> Variants:
        """Return the two accounts that forecasts average: the fitted curve, and a random walk."""
        regulated = partial(self._forecast, regulated_draws, self.corrected)
        random_walk = partial(self._forecast, unit_root_draws, self.design.unit_root_fit)
        return Variants(
            [Variant(regulated), Variant(random_walk, regulated=False)],
            pvalue=lambda: self._regulation.pvalue,
            reps=len(self._regulation.simulated),
        )

    def _forecast(
        self,
        draw: Callable[[ThetaDesign, int, np.random.Generator], FittedCurves],
        estimate: FittedCurves,
        request: ForecastRequest,
        count: int,
    ) -> ForecastDistribution:
        """Forecast with `count` curves from `draw` for the paths, and `estimate` for the mean."""
        # All years of a prediction share one set of draws.
        draws = request.memory.once((draw, count), lambda: draw(self.design, count, request.rng))
        return forecast.distribution(self.design, estimate, draws, request)

    @property
    def unit_root_share(self) -> float:
        """The share of a forecast's paths that are random walks."""
        return unit_root_weight(self._regulation.pvalue, len(self._regulation.simulated))

    @cached_property
    def yield_curves(self) -> Curve:
        """The posterior draws behind the sustainable yield."""
        return surplus.draws(self.design, self._seed)

    @property
    def largest_error(self) -> float:
        """The CV of a census error that would explain all the variance of the ln counts."""
        log_variance = np.nanvar(np.log(self._spec.census.counts))
        return float(np.sqrt(np.expm1(min(log_variance, _LARGEST_LOG_ERROR_VARIANCE))))

    def generator(self) -> ThetaLogisticGenerator:
        return self.design.generator(self._estimates.params)

    # The summary

    @cached_property
    def _theta_is_vague(self) -> bool:
        """Whether theta is estimated, and its profile likelihood cannot fix it."""
        return self.design.constraints.theta is None and profile_is_vague(self.design, self.raw)

    def notes(self, findings: Findings) -> Iterator[Note]:
        """Yield the summary's notes. `findings` holds its test, intervals and standard errors.

        In the body, `notes` is the imported module. Each of its functions yields only the notes on
        its subject that apply, which may be none.
        """
        design = self.design
        raw = self.raw.curve
        corrected = self.corrected.curve
        census = self._spec.census
        # Forecasts mix this curve with random walks. Their share is told only if the test of
        # regulation was run, and did not find regulation at the 5% `LEVEL`.
        unit_root_share = None
        if findings.pvalue > LEVEL:  # it is NaN without a test
            unit_root_share = self.unit_root_share

        innovations = self.at_maximum().innovations  # the raw fit's standardised residuals
        counts = census.counts[census.counted, 0]  # the only column, in the years with a count
        yield from notes.of_noise(design, innovations, counts)
        yield from notes.of_census_error(design, raw)
        yield from management.notes(design)  # on any harvest
        yield from notes.of_r1(design, corrected, self.r1_pvalue)
        yield from notes.of_capacity(design, raw, corrected, self._reps, findings)
        yield from notes.of_theta(design, raw, self._theta_is_vague, findings)
        yield from notes.of_dynamics(design, raw, self._reps, findings)
        yield from notes.of_futures(design, corrected, unit_root_share)

        # A parameter that the curve lacks, such as K, is NaN and already has its note. The standard
        # errors of the others come from the bootstrap if there is one, and else from the Hessian.
        has_estimate = ~np.isnan(self._estimates.params)
        std_errs = pd.Series(findings.std_errs, index=self._spec.param_names)[has_estimate]
        if self._reps:
            yield from notes.of_bootstrap_errors(std_errs, self.draws)
        else:
            yield from notes.of_hessian_errors(design, raw, std_errs)

    def report(self, findings: Findings) -> Report:
        """Return this family's facts and tables for the summary, and the end of its verdict."""
        own_tables = []
        if notes.r1_is_no_growth_rate(self.design, self.corrected.curve):
            own_tables.append(Table.from_pairs("How to read r1", notes.BESIDE_R1))
        if self._reps:
            own_tables.append(
                tables.summary_table(self._record, self._spec.free, self.bootstrap_table)
            )
        closing = notes.on_the_curve(self.design, self._reps, self._theta_is_vague, findings)
        return Report(self._facts(), own_tables, Wording(closing=closing))

    def _facts(self) -> list[tuple[str, str]]:
        """Return what the model was given, as the labels and texts at the top of the summary."""
        design = self.design
        options = self._spec.options  # the model's keyword arguments
        facts = [
            ("Scale of the fit", "yearly changes in ln N"),
            ("Demographic variance", f"{design.dem_variance:g}, as exact"),
        ]
        facts.extend(management.facts(design))  # on harvests and releases, if there are any
        if design.has_error:  # `cv_text` describes the counts' coefficients of variation
            facts.append(("Census error", f"known, {cv_text(design.cv)}"))

        # An r1 that was given with a standard error is still estimated, and has a fact of its own.
        # `fixed` holds all that the user gave, and `free` says by name what is estimated.
        held = []
        for name, value in options["fixed"].items():
            if not self._spec.free[name]:
                held.append(f"{name} = {value:g}")
        if held:
            facts.append(("Fixed", ", ".join(held)))
        r1_se = design.constraints.r1_se  # None if there is none
        if r1_se:
            facts.append(("Outside r1", f"{design.outside_r1:g}, with standard error {r1_se:g}"))

        if design.has_gaps:  # `between` has an entry for each uncounted year that is bridged
            facts.append(("Gaps", f"{len(design.transitions.between)} uncounted years bridged"))
        if design.constraints.theta is None:  # theta is estimated
            lowest, highest = options["theta_bounds"]
            facts.append(("Bounds on theta", f"{lowest:g} to {highest:g}"))
        return facts
