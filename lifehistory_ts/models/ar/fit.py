"""The fit of an autoregression: its quantities, test, forecasts and report.

`ARFit` is this family's `Fit` (see `models/base/family.py`), from which the shared results class
gets everything that it shows.

`params` is (intercept, covariates' effects, b1, ..., bp, noise variance) in the user's units, and
`theta` is the same vector in the standard units of the `ARDesign`. ``design.lags`` finds the b in
either. The strength of regulation is 1 - sum(b), and K is the equilibrium count.

An `Uncertainty` evaluates the rows of the results, and its `point` gives a row's estimate, raw
estimate and standard error. An `InvertibleTest` tests any value of a quantity by simulation, and
its `pvalue_above` is one-sided, against larger values. ``design.error_explains_all`` says that the
stated census error alone would make the counts vary as much as they do.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.inference.quantities import POSITIVE, Quantity, Uncertainty
from lifehistory_ts.inference.record import Record
from lifehistory_ts.models.ar import filtering, forecast, inference, notes
from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.ar.estimation import equilibrium_and_std_err, estimate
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

_MOST_LOG_VARIANCE = 3  # limits `largest_error` on logarithms to a CV of about 4.4


class ARFit:
    """One fit of an autoregression, whether fresh or loaded from a file.

    `spec` holds the model's census, names and options. `record` holds the estimates, with the
    bootstrap and the settings of `fit`. `history` is what the user knows of the life history.
    """

    def __init__(
        self, spec: Specification, record: Record, design: ARDesign, history: LifeHistory
    ) -> None:
        self.design = design
        self.allows_for_census_error = design.has_error
        self._spec = spec
        self.history = history
        self._record = record
        self._estimates = record.estimates
        self._settings = record.settings
        self._strength_name = spec.traits.strength  # "mu_D" for adults, and "D" for yearlings

    @property
    def error_variance(self) -> float:
        """Return the mean variance of the census error, in counts or on logarithms as fitted."""
        design = self.design
        return design.error_variance[design.used].mean() * design.unit**2

    @property
    def largest_error(self) -> float:
        """Return the CV of a census error that would explain all the variance of the counts."""
        design = self.design  # its center and unit are the mean and sd of the fitted values
        if design.log:
            log_variance = min(design.unit**2, _MOST_LOG_VARIANCE)
            return float(np.sqrt(np.expm1(log_variance)))
        return design.unit / design.center

    def require_estimates(self) -> None:
        """Raise the fit's own note as an error, if census error left nothing to estimate."""
        if self.design.error_explains_all:
            raise ValueError(self._estimates.notes[0])

    @property
    def _theta(self) -> np.ndarray:
        self.require_estimates()
        return self.design.to_theta(self._estimates.params)

    @cached_property
    def _simulator(self) -> ARSimulator:
        return ARSimulator(self.design, self._settings.reps, self._settings.seed)

    @cached_property
    def _strength_test(self) -> InvertibleTest:
        return inference.strength_test(self._simulator)

    # Quantities and their intervals

    def quantities(self) -> dict[str, Quantity]:
        """Return the rules for the value, interval and p-value of each row of the results.

        The fields of a `Quantity` are functions, so nothing is simulated until a row is asked for.
        A `test` is inverted to give the default interval. An `interval` or `pvalue` overrides the
        default, unless it returns None. `value` takes rows of `params`, and returns a value for
        each. A row that `follows` another is a function of it, and so are the ends of its interval.
        """
        design = self.design
        table = self._parameters()
        if design.order == 1:
            # With one lag b1 is 1 minus the strength, and their intervals must agree. It keeps its
            # own test, for the p-value of a given b1.
            table["b1"] = Quantity(
                follows=(self._strength_name, lambda strength: 1 - strength),
                test=table["b1"].test,
            )
        table[self._strength_name] = Quantity(
            value=lambda params: life_history.strength(params[:, design.lags]),
            bounds=life_history.strength_bounds(design.order),
            test=lambda: self._strength_test,
        )
        # K is a ratio, so it has no standard deviation (`heavy_tailed`). Its interval is the
        # bootstrap-t one that `studentised` returns.
        table["K"] = Quantity(
            value=self._equilibrium_counts,
            bounds=POSITIVE,
            heavy_tailed=True,
            studentised=self._equilibrium_interval,
        )
        # A known life history adds rows such as D and the generation time.
        table |= self.history.quantities()
        if design.error_explains_all:
            # The rows stay, but have no tests, and no intervals that say anything.
            return life_history.without_signal(table, self._strength_name)
        return table

    def _parameters(self) -> dict[str, Quantity]:
        """Return the rules for the regression coefficients and the noise variance."""
        table = {}
        for position, name in enumerate(self._spec.param_names[:-1]):
            table[name] = Quantity(
                test=partial(self._coefficient_test, position),
                interval=self._param_interval,
                pvalue=self._param_pvalue,
            )
        table["sigma2"] = Quantity(
            bounds=POSITIVE,
            test=lambda: inference.variance_test(self._simulator, self._theta),
            interval=self._param_interval,
            pvalue=self._param_pvalue,
        )
        return table

    def _coefficient_test(self, position: int) -> InvertibleTest:
        """Return the tests of ``params[position]``, which is a linear function of theta."""
        weights = self.design.scaling[position, :-1]
        offset = self.design.shift[position]
        return inference.contrast_test(self._simulator, weights, offset, bounds=(-np.inf, np.inf))

    def _param_interval(
        self, uncertainty: Uncertainty, name: str, alpha: float, method: str
    ) -> Interval | None:
        """Return a parameter's interval if it must be an envelope, or None for the default.

        An inverted interval that misses its own estimate is widened to the envelope, which spans
        both it and Wald's.
        """
        if method == "inversion" and self._is_outside_own_interval(uncertainty, name):
            inverted = uncertainty.default_interval(name, alpha, method)
            wald = uncertainty.interval(name, alpha, "wald")
            return intervals.envelope(inverted, wald)
        return None

    def _param_pvalue(self, uncertainty: Uncertainty, name: str) -> float | None:
        """Return the p-value that agrees with an envelope interval, or None for the default."""
        if name != "sigma2" and self._is_outside_own_interval(uncertainty, name):
            return max(uncertainty.default_pvalue(name), uncertainty.wald_pvalue(name))
        return None

    def _is_outside_own_interval(self, uncertainty: Uncertainty, name: str) -> bool:
        """Return whether a parameter's 5% test rejects its corrected estimate.

        This can happen when the bias correction stops at the boundary of the stationary region.
        """
        if not self._settings.bias_correct:
            return False
        interval = uncertainty.default_interval(name, 0.05, "inversion")
        corrected = uncertainty.point(name)[0]
        return not interval.lower <= corrected <= interval.upper

    def _equilibrium_counts(self, params: np.ndarray) -> np.ndarray:
        """Return K for each row of `params`, or NaN where there is no positive equilibrium."""
        theta = self.design.to_theta(params)
        strength = life_history.strength(theta[:, self.design.lags])
        K = self.design.as_counts(theta[:, 0] / strength)
        return np.where((strength > 0) & (K > 0), K, np.nan)

    def _equilibrium_interval(self, alpha: float) -> np.ndarray:
        """Return the two ends of the bootstrap-t interval for K."""
        design = self.design
        equilibrium, std_err = equilibrium_and_std_err(design, fit=design, theta=design.raw)
        pivots = self._estimates.extra["equilibrium_pivots"]
        interval = intervals.studentised_interval(float(equilibrium), float(std_err), pivots, alpha)
        return design.as_counts(np.array([interval.lower, interval.upper]))

    def test_regulation(self) -> Evidence:
        """Test a strength of 0 against a larger one."""
        description = f"Monte Carlo test of the studentised {self._strength_name}"
        if self.design.error_explains_all:
            return Evidence(np.nan, np.nan, description, notes=self._estimates.notes)
        test = self._strength_test
        statistic, _ = test.statistics(0.0)
        return Evidence(float(statistic), test.pvalue_above(0.0), description)

    # The fitted years

    def at_maximum(self) -> Maximum:
        """Return the least-squares fitted values, and the residuals that should be white noise.

        The fitted values are counts, or logarithms if the fit is on those. The design's `series` is
        in standard units, and `center` and `unit` convert it back.
        """
        design = self.design
        rows = design.rows  # the positions of the fitted years
        # `raw` is the least-squares theta, and its last entry is the variance.
        standard_fitted = design.regressors @ design.raw[:-1]
        if design.has_error and not design.error_explains_all:
            # Census error makes the least-squares residuals autocorrelated even when all is well.
            # The Kalman filter's prediction errors take their place, each divided by its standard
            # deviation. `mean` and `variance` are those of the true size, given the earlier counts,
            # so the mean and variance of the count's own error are allowed for here.
            mean, variance = filtering.one_year_ahead(design, self._theta)
            prediction_errors = (design.series - design.error_mean)[rows] - mean
            innovations = prediction_errors / np.sqrt(variance + design.error_variance[rows])
        else:  # these are the plain residuals, in the user's units
            innovations = design.unit * (design.series[rows] - standard_fitted)

        log_jacobian = 0.0
        if design.log:
            # The density of a count n is that of log n, divided by n. `values` holds each log n.
            log_jacobian = -design.values[rows].sum()
        return Maximum(
            fitted=design.center + design.unit * standard_fitted,
            innovations=innovations,
            fitted_lags=design.order,  # for the test of the residuals
            log_jacobian=log_jacobian,
        )

    def one_year_ahead(self) -> np.ndarray:
        """Return the expected count in each fitted year, given the earlier counts."""
        mean, variance = filtering.one_year_ahead(self.design, self._theta)
        return self.design.as_counts(mean, variance)

    # Forecasts

    def variants(self) -> Variants:
        """Return the models that forecasts average over, with the p-value that weighs them."""
        self.require_estimates()
        if not self._settings.reps:
            return Variants(self._variants)
        pvalue = partial(self._strength_test.pvalue_above, 0.0)
        return Variants(self._variants, pvalue, self._settings.reps)

    @cached_property
    def _variants(self) -> list[Variant]:
        """Return this fit and its unit root, and for counts also that pair on logarithms."""
        design = self.design
        variants = _with_unit_root(design, self.regulated_forecast)
        if design.log or design.has_zeros or self._log_design.error_explains_all:
            return variants

        def forecast_on_logs(request: ForecastRequest, count: int) -> ForecastDistribution:
            # The second fit is made only here, once the average has given it some paths.
            return self._log_fit.regulated_forecast(request, count)

        return variants + _with_unit_root(self._log_design, forecast_on_logs)

    @cached_property
    def _log_design(self) -> ARDesign:
        return self.design.on_logs()

    @cached_property
    def _log_fit(self) -> ARFit:
        """Fit the same model to the logarithms, with the same settings."""
        record = Record(estimate(self._log_design, self._settings), self._settings)
        return ARFit(self._spec, record, self._log_design, self.history)

    def regulated_forecast(self, request: ForecastRequest, count: int) -> ForecastDistribution:
        """Return the forecast of this fit alone, with `count` sets of parameters."""
        design = self.design
        theta = self._theta
        if self._settings.reps:
            draws = self._draws_that_follow_the_test()
        else:
            draws = design.to_theta(request.param_draws())  # normal draws, from the Hessian
        thetas = forecast.confidence_draws(design, theta, draws[:count], request.rng)
        return forecast.distribution(design, theta, thetas, request)

    def _draws_that_follow_the_test(self) -> np.ndarray:
        """Return rows of bootstrap thetas whose strengths agree with the inverted test.

        Each strength is replaced by the value of the same rank in the test's confidence
        distribution, which is drawn through its median, its 95% interval and its p-value at 0.
        """
        design = self.design
        test = self._strength_test
        draws = design.to_theta(param_draws(self._record))
        lower, upper = test.interval(0.05)
        pvalue = test.pvalue_above(0.0)
        median = float(np.clip(test.median_unbiased(), lower, upper))
        strengths = life_history.strength(draws[:, design.lags])
        wanted = intervals.matched_strengths(strengths, lower, median, upper, pvalue)
        return forecast.with_strengths(design, draws, wanted)

    def generator(self) -> ARGenerator:
        """Return the true population's process at the estimates, in the user's units.

        A value x in standard units is ``design.center + design.unit * x`` in the user's, which are
        logarithms if ``design.log``. The b are the same in both.
        """
        design = self.design
        theta = self._theta
        intercept = theta[0]
        strength = life_history.strength(theta[design.lags])  # exactly 0 at a unit root
        if strength > 0:
            standard_level = intercept / strength  # the equilibrium
            drift = 0.0
        else:
            # There is no equilibrium. Runs start from the data's mean, which is 0 in standard
            # units, and the intercept is added to them every year.
            standard_level = 0.0
            drift = design.unit * intercept
        return ARGenerator(
            theta[design.lags],
            mean=design.center + design.unit * standard_level,
            sigma2=self._estimates.params[-1],  # already in the user's units
            log=design.log,
            drift=drift,
        )

    # The summary

    def notes(self, findings: Findings) -> Iterator[Note]:
        lag_coefs = self._estimates.params[self.design.lags]
        return notes.describe(self._spec, self.design, self._settings, lag_coefs, findings)

    def report(self, findings: Findings) -> Report:
        cv = self.design.cv[self._spec.census.counted]
        census_error = f"known, {cv_text(cv)}" if cv.any() else "assumed absent"
        scale = ON_LOGS if self.design.log else "counts"
        return Report(
            [*self.history.facts(), ("Scale of the fit", scale), ("Census error", census_error)]
        )


def _with_unit_root(
    design: ARDesign, regulated_forecast: Callable[[ForecastRequest, int], ForecastDistribution]
) -> list[Variant]:
    """Return the two variants on the scale of `design`: with regulation, and with a unit root."""
    regulated = Variant(
        regulated_forecast, regulated=True, log=design.log, deviance=design.deviance
    )
    unit_root = Variant(
        ARUnitRoot(design).distribution,
        regulated=False,
        log=design.log,
        deviance=partial(design.deviance, unit_root=True),
    )
    return [regulated, unit_root]
