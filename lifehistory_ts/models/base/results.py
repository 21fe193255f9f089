"""The results that every model returns: a family's fit, labelled, remembered and saved.

A results object holds three things. Its `Specification` is the model as plain data: the census, the
names and the options. Its `Record` holds the estimates, the settings of the fit and each figure
that has been computed so far, and is what gets saved. Its `Fit` is the family's mathematics.

``record.remember(key, compute)`` returns the figure that is kept under `key`, and calls `compute`
only if there is none. `saving.BUILDERS` holds, by class name, the function that builds a model from
a census and its options. A `Maximum` holds the fitted values and innovations at the maximum of the
likelihood.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike, TimeLike
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.formula_terms import terms_of
from lifehistory_ts.diagnostics import residuals
from lifehistory_ts.diagnostics.residuals import ljung_box
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.graphics.forest import plot_assumptions
from lifehistory_ts.graphics.growth import plot_risk
from lifehistory_ts.graphics.inference import plot_confidence_curve
from lifehistory_ts.graphics.series import plot_fit_and_residuals
from lifehistory_ts.inference.hypothesis import HypothesisTest, check_enough_reps
from lifehistory_ts.inference.quantities import Row, Uncertainty
from lifehistory_ts.inference.record import Record
from lifehistory_ts.models.base import (
    appending,
    forecast,
    migrations,
    prediction,
    procedures,
    report,
    risk,
    robustness,
    saving,
    statsmodels_compatibility,
    wald,
)
from lifehistory_ts.models.base.alternatives import Alternatives
from lifehistory_ts.models.base.family import (
    LEVEL,
    Evidence,
    Findings,
    Fit,
    Maximum,
    Wording,
    ranked,
)
from lifehistory_ts.models.base.forecast import Forecast, LabelledRequest
from lifehistory_ts.models.base.procedures import Analysis
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.base.summary import Summary, Table, pvalue_text
from lifehistory_ts.models.base.verdict import verdict

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FitT = TypeVar("FitT", bound=Fit)
SelfT = TypeVar("SelfT", bound="CensusResults[Any]")
_CURVE_POINTS = 25


@documented
class CensusResults(LikelihoodModelResults, Generic[FitT]):
    """The results of a fit. They do not change once made: each access returns a new object."""

    use_t = False
    k_constant = 1

    _alternatives_class: ClassVar[type[Alternatives]] = Alternatives

    model: LikelihoodModel
    _spec: Specification
    _record: Record
    _fit: FitT

    def __init__(
        self, model: LikelihoodModel, spec: Specification, record: Record, fit: FitT
    ) -> None:
        # statsmodels' constructor only assigns attributes, which are read-only properties here.
        self.__dict__.update(model=model, _spec=spec, _record=record, _fit=fit)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Results do not change once made, so {name!r} cannot be set.")

    def __getattr__(self, name: str) -> Any:
        return statsmodels_compatibility.attribute(self, name)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {', '.join(self._spec.census.names)}; see summary()>"

    # Estimates

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        """The source of all standard errors, intervals and two-sided p-values."""
        spec = self._spec
        quantities = self._fit.quantities()
        return Uncertainty(
            self._record, quantities, spec.free, spec.traits.strength, self.model.hessian
        )

    def _by_param(self, values: np.ndarray) -> pd.Series:
        return pd.Series(np.array(values), index=self._spec.param_names)

    @property
    def params(self) -> pd.Series:
        """The estimates, corrected for bias unless that was switched off."""
        return self._by_param(self._record.estimates.params)

    @property
    def params_raw(self) -> pd.Series:
        """The maximum-likelihood estimates."""
        return self._by_param(self._record.estimates.params_raw)

    @property
    def bias(self) -> pd.Series:
        """The estimated bias, which is `params_raw` minus `params`."""
        return self.params_raw - self.params

    @property
    def bootstrap_params(self) -> pd.DataFrame:
        """The estimates from each series simulated from the fit, one a row.

        The state-space models make them as they make `params`, and the others as `params_raw`.
        """
        frame = pd.DataFrame(self._record.estimates.bootstrap.copy(), columns=self.params.index)
        return frame.rename_axis("replicate")

    @property
    def bse(self) -> pd.Series:
        """Standard errors: from the bootstrap, or from the Hessian when ``reps=0``."""
        return self._by_param(np.sqrt(np.diag(self._uncertainty.covariance)))

    @property
    def tvalues(self) -> pd.Series:
        """The ratio of `params` to `bse`. The p-values do not come from these."""
        return self.params / self.bse.where(self.bse > 0)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a parameter of 0, in agreement with `conf_int`."""
        return self._by_param(self._uncertainty.pvalues())

    @property
    def seed(self) -> int:
        """The seed. ``fit(rng=seed)``, with the same `reps`, repeats this fit exactly."""
        return self._record.settings.seed

    @property
    def reps(self) -> int:
        """The number of simulated series."""
        return self._record.settings.reps

    @property
    def converged(self) -> bool:
        """Whether the fit and its bias correction both settled."""
        return self._record.estimates.converged

    @property
    def cov_type(self) -> str:
        """Where the standard errors come from: ``"bootstrap"``, or ``"hessian"`` if ``reps=0``."""
        return "bootstrap" if self.reps else "hessian"

    @property
    def scale(self) -> float:
        """The noise variance of the two least-squares autoregressions, and 1 for other models."""
        name = self._spec.traits.scale
        if name is None:
            return 1.0
        return float(self.params[name])

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates, divided by `scale`."""
        return self.cov_params() / self.scale

    @cached_property
    def _default_analysis(self) -> Analysis:
        return Analysis(self._record, self._fit, self._uncertainty)

    @cached_property
    def _paper_analysis(self) -> Analysis:
        return procedures.as_published(self._spec, self._default_analysis, self.model.hessian)

    def _analysis(self, method: str) -> Analysis:
        """Check a user's `method`, and return the estimates that go with it."""
        procedures.check_interval_method(self._spec.traits, method)
        if method not in ("inversion", "wald"):
            self._record.settings.require_reps(f"method={method!r}")
        if method == "paper":
            return self._paper_analysis
        return self._default_analysis

    def _rows(self, names: Sequence[str], alpha: float, method: str) -> dict[str, Row]:
        """Return the estimate, standard error and interval of each named quantity or parameter."""
        alpha = arguments.significance_level(alpha)
        uncertainty = self._analysis(method).uncertainty
        if self.reps and method != "wald":
            check_enough_reps(self.reps, alpha)
        return uncertainty.rows(names, alpha, method)

    def _rows_as_saved(self, names: Sequence[str], alpha: float, method: str) -> dict[str, Row]:
        """Return `_rows`, or the same table as it stood when these results were saved.

        The two differ only for "paper", whose intervals earlier versions kept beside the default
        estimates.
        """
        alpha = arguments.significance_level(alpha)
        procedures.check_interval_method(self._spec.traits, method)
        if self._uncertainty.has_intervals(names, alpha, method):
            return self._uncertainty.rows(names, alpha, method)
        return self._rows(names, alpha, method)

    def conf_int(self, alpha: float = 0.05, *, method: str = "inversion") -> pd.DataFrame:
        """Return confidence intervals for `params`, in the columns 0 and 1 as in statsmodels.

        Parameters
        ----------
        $alpha
        $interval_method

        Returns
        -------
        DataFrame
            A row for each parameter, with the lower end in column 0 and the upper in column 1.

        See Also
        --------
        derived : The ecological quantities, with their intervals.
        """
        rows = self._rows_as_saved(self._spec.param_names, alpha, method)
        return pd.DataFrame([(row.lower, row.upper) for row in rows.values()], index=list(rows))

    def derived(self, alpha: float = 0.05, *, method: str = "inversion") -> pd.DataFrame:
        """Return the ecological quantities, such as the strength of regulation, with intervals.

        Parameters
        ----------
        $alpha
        $interval_method

        Returns
        -------
        DataFrame
            A row for each quantity. The columns are ``estimate``, ``raw`` (by maximum likelihood),
            ``std_err``, ``lower``, ``upper`` and the ``method`` of that interval. NaN marks what
            the fit leaves undefined, and an infinite end an open interval; `notes` says why.

        See Also
        --------
        conf_int : Intervals for the parameters themselves.
        """
        names = self._spec.derived_names
        return report.as_frame(self._rows_as_saved(names, alpha, method), names)

    def generator(self) -> ProcessGenerator:
        """Return the generator at the fitted parameters, with covariates at their means.

        Returns
        -------
        ProcessGenerator
            The fitted process, whose `simulate` gives new series.
        """
        return self._fit.generator()

    # The likelihood

    @cached_property
    def _maximum(self) -> Maximum:
        return self._fit.at_maximum()

    @property
    def nobs(self) -> int:
        """The number of years that the fit explains."""
        return len(self._spec.fitted.rows)

    @property
    def df_model(self) -> int:
        """The number of estimated parameters that the information criteria charge for."""
        return sum(self._spec.free.values()) + self._maximum.nuisance_params

    @property
    def _values_fitted(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.model.endog)))

    @property
    def df_resid(self) -> int:
        """The values fitted less the parameters other than `scale`; in a VAR, of one equation."""
        spec = self._spec
        estimated = sum(spec.free.values())
        if spec.traits.scale is not None:
            estimated -= 1
        return int((self._values_fitted - estimated) // spec.traits.columns.equations(spec.census))

    @property
    def llf(self) -> float:
        """The log-likelihood at its maximum, on the scale of the fit."""

        def compute() -> float:
            if self._maximum.llf is not None:
                return float(self._maximum.llf)
            return float(self.model.loglike(self._record.estimates.params_raw))

        return self._record.remember("llf", compute)

    def _criterion(self, name: str, penalty: float) -> float:
        """Return the deviance of the counts plus `penalty`, or what was saved under `name`."""
        # The Jacobian turns a likelihood of logarithms into that of the counts themselves.
        deviance = -2 * (self.llf + self._maximum.log_jacobian)
        return self._record.remember(name, lambda: float(deviance + penalty))

    @property
    def aic(self) -> float:
        """Akaike's criterion for the counts: comparable between fits of the same transitions."""
        return self._criterion("aic", 2 * self.df_model)

    @property
    def aicc(self) -> float:
        """Akaike's criterion with the correction for small samples."""
        k = self.df_model
        n = self._values_fitted
        if self._maximum.aicc_factor:
            factor = self._maximum.aicc_factor
        elif n > k + 1:
            factor = n / (n - k - 1)
        else:
            factor = np.inf
        return self._criterion("aicc", 2 * k * factor)

    @property
    def _sample_size(self) -> int:
        return self._spec.traits.columns.sample_size(years=self.nobs, values=self._values_fitted)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion for the counts."""
        return self._criterion("bic", self.df_model * np.log(self._sample_size))

    @property
    def hqic(self) -> float:
        """Hannan and Quinn's criterion for the counts."""
        return self._criterion("hqic", 2 * self.df_model * np.log(np.log(self._sample_size)))

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """One-year predictions at `params_raw`, on the scale of the fit."""
        return self._spec.by_year(self._record.remember("fitted", lambda: self._maximum.fitted))

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The data minus `fittedvalues`."""
        return self.model.endog - self.fittedvalues

    @property
    def rsquared(self) -> float:
        """The share of the variance that `fittedvalues` explain, over all columns together."""
        deviations = self.model.endog - np.nanmean(self.model.endog, axis=0)
        return float(1 - np.nansum(self.resid.to_numpy() ** 2) / np.nansum(deviations**2))

    @property
    def rsquared_adj(self) -> float:
        """`rsquared` adjusted as in OLS: 1 - (1 - rsquared) (n - 1) / `df_resid`, for n values."""
        if self.df_resid <= 0:
            return np.nan
        equations = self._spec.traits.columns.equations(self._spec.census)
        values_per_equation = self._values_fitted / equations
        return 1 - (1 - self.rsquared) * (values_per_equation - 1) / self.df_resid

    # Tests

    def _remember_test(self, key: str, compute: Callable[[], HypothesisTest]) -> HypothesisTest:
        """Return the test that is saved under `key` as plain values, computing it if need be."""
        fields = self._record.remember(key, lambda: dataclasses.asdict(compute()))
        return HypothesisTest(**fields)

    def _simulated_test(self, key: str, name: str, test: Callable[[], Evidence]) -> HypothesisTest:
        """Return a family's Monte Carlo `test` of `name`, and save it under `key`."""

        def compute() -> HypothesisTest:
            evidence = test()
            # The hypotheses are texts such as "{} = 0", whose braces take this name, such as "D".
            strength = self._spec.traits.strength
            return HypothesisTest(
                name=f"Test of {name}",
                statistic=evidence.statistic,
                pvalue=evidence.pvalue,
                method=evidence.method,
                null=evidence.null.format(strength),
                alternative=evidence.alternative.format(strength),
                notes=evidence.notes,
                reps=self.reps,
                seed=self.seed,
            )

        self._record.settings.require_reps(f"The test of {name}")
        return self._remember_test(key, compute)

    def test_density_dependence(self, *, method: str = "inversion") -> HypothesisTest:
        """Run the one-sided Monte Carlo test of regulation, which decides the summary's verdict.

        Parameters
        ----------
        method : {"inversion", "paper"}, default "inversion"
            ``"inversion"`` is the test behind the default intervals. ``"paper"`` is the published
            test, which the two autoregressions and `AgeStructuredVAR` have.

        $returns_test

        See Also
        --------
        derived : The strength of regulation, with its interval.
        """
        procedures.check_test_method(self._spec.traits, method)

        def test() -> Evidence:
            return self._analysis(method).fit.test_regulation()

        return self._simulated_test(f"regulation {method}", "density dependence", test)

    @statsmodels_compatibility.advising
    def test_whiteness(self, lags: int | None = None) -> HypothesisTest:
        """Run the Ljung-Box test for autocorrelated residuals, pairing them by year across gaps.

        Parameters
        ----------
        lags : int, optional
            The longest lag to test, in years. It must exceed the number of fitted lags. By default
            it grows with that number and with the length of the series.

        $returns_test

        See Also
        --------
        test_serial_correlation : The same test up to each lag.
        """

        def compute() -> HypothesisTest:
            maximum = self._maximum
            rows = self._spec.fitted.rows
            return ljung_box(maximum.innovations, rows, lags=lags, fitted_lags=maximum.fitted_lags)

        return self._remember_test(f"whiteness {lags!r}", compute)

    def test_serial_correlation(
        self, lags: int | None = None, model_df: int | None = None
    ) -> pd.DataFrame:
        """Run the Ljung-Box test of `test_whiteness`, up to each lag.

        Parameters
        ----------
        lags : int, optional
            The longest lag to test, in years. By default it grows with the length of the series.
        model_df : int, optional
            The number of lags taken off the degrees of freedom. By default it is the number fitted.

        Returns
        -------
        DataFrame
            By lag: the statistic ``Ljung-Box``, its ``LB P-value`` and the degrees of freedom
            ``DF``.
        """
        maximum = self._maximum
        rows = self._spec.fitted.rows
        if model_df is None:
            model_df = maximum.fitted_lags
        return residuals.serial_correlation(maximum.innovations, rows, lags, model_df)

    def test_normality(self) -> pd.Series:
        """Run the Jarque-Bera test of the residuals that `plot_diagnostics` shows.

        Returns
        -------
        Series
            ``Jarque-Bera``, ``P-value``, ``Skewness`` and ``Kurtosis``.
        """
        return residuals.normality(self._maximum.innovations)

    def test_heteroskedasticity(self, lags: int | None = None) -> pd.DataFrame:
        """Run Engle's test, up to each lag, of whether large residuals follow large ones.

        It uses the years that directly follow so many residuals, and is NaN if they are too few.

        Parameters
        ----------
        lags : int, optional
            The longest lag to test, in years. By default it grows with the length of the series.

        Returns
        -------
        DataFrame
            By lag: the statistic ``ARCH-LM``, its ``P-value`` and the degrees of freedom ``DF``.
            Several classes have their columns side by side.
        """
        innovations = self._maximum.innovations
        test = partial(residuals.heteroskedasticity, years=self._spec.fitted.rows, lags=lags)
        if innovations.ndim == 1:
            return test(innovations)
        by_class = [test(column) for column in innovations.T]
        return pd.concat(by_class, axis=1, keys=self._spec.census.names)

    # All results share these methods, which read the two properties after them.
    cov_params = wald.cov_params
    t_test = wald.t_test
    wald_test = wald.wald_test
    wald_test_terms = wald.wald_test_terms
    t_test_pairwise = wald.t_test_pairwise

    @property
    def _wald_input(self) -> wald.WaldInput:
        names = tuple(self._spec.free)
        params = self._record.estimates.params
        return wald.WaldInput(names, params, self._uncertainty.covariance, self.df_resid)

    @property
    def _term_of_param(self) -> dict[str, str]:
        census = self._spec.census
        # A model of several series has each covariate once for each, under the series' name.
        suffixes = ["", *(f".{name}" for name in census.names)]
        term_of_column = terms_of(census.covariate_names, self.model.formula)
        return {
            column + suffix: term + suffix
            for column, term in term_of_column.items()
            for suffix in suffixes
        }

    # Forecasts

    @statsmodels_compatibility.advising
    def predict(
        self,
        start: Any = None,
        end: Any = None,
        dynamic: Any = False,
        *,
        exog: ArrayLike | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Return the expected counts for the calendar years `start` to `end`, both included.

        Within the census each is a one-year prediction at `params`, and NaN for a year that the
        fit does not explain. Later years are forecasts. A fit with `exposure` or `obs_exog` gives
        them on the scale of its sizes; `get_prediction` with `census_error` gives the counts.

        Parameters
        ----------
        $start_end_dynamic
        $future_exog

        Returns
        -------
        Series or DataFrame
            The expected counts by year, with a column for each series if there are several.

        See Also
        --------
        get_prediction : The same with intervals.
        """
        span = prediction.checked_span(self._spec, start, end, dynamic, exog)
        return prediction.means(self._spec, self._fit, self._request, span)

    @statsmodels_compatibility.advising
    def get_prediction(
        self,
        start: Any = None,
        end: Any = None,
        dynamic: Any = False,
        *,
        exog: ArrayLike | None = None,
        census_error: bool = False,
    ) -> Forecast:
        """Return `predict` with intervals, as statsmodels' ``plot_predict`` needs it.

        Each interval is that of a forecast from the counts before it. A path joins only the years
        from `dynamic` on, or after the census.

        Parameters
        ----------
        $start_end_dynamic
        $future_exog
        $census_error

        Returns
        -------
        Forecast
            The expected counts, their intervals and the simulated paths.
        """
        # `checked_span` settles the years, and the first whose count is not to be used. The third
        # argument makes the request for each forecast, given its years after the census.
        return prediction.with_intervals(
            self._spec,
            self._fit,
            partial(self._request, census_error=census_error),
            prediction.checked_span(self._spec, start, end, dynamic, exog),
            census_error=census_error,
            progress=self._record.settings.progress,
        )

    def append(
        self: SelfT,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        refit: bool = False,
        fit_kwargs: Mapping[str, Any] | None = None,
        *,
        time: TimeLike | None = None,
        **by_year: Any,
    ) -> SelfT:
        """Return new results, with the counts of later years added to the census.

        Parameters
        ----------
        endog : array_like
            The new counts by year, such as ``{2021: 310}``; without years, those of the next ones.
            Several classes or sites have a column each.
        exog : array_like, optional
            Their covariates: indexed by year, or one row a year in order. By default they are
            further columns of `endog`.
        refit : bool, default False
            Fit the longer census, with the same options, `reps` and `seed`. Otherwise only
            predictions, forecasts and risks use the new counts.
        fit_kwargs : dict, optional
            Other arguments for that `fit`.
        $time
        **by_year
            The new years' values of those options of the model that go by year: ``obs_cv``,
            ``obs_variance``, ``harvest``, ``exposure``, ``obs_exog``, or ``exists`` if the fit had
            a table of it. An error or exposure that was the same in all years stays so, and so does
            a site's last existence.

        Returns
        -------
        CensusResults
            New results of the same class. These ones are left as they were.
        """
        spec = self._spec
        refit = arguments.flag("refit", refit)
        # This holds the longer census, with the options and the formula continued over its years.
        past = appending.extended(spec, endog, exog, time, by_year, refit)
        # Building the model of the longer census checks it, even if it is not to be fitted. The
        # Nones say that there is no record of a fit, and no appended years beyond this census.
        longer_model = saving.BUILDERS[spec.class_name](past, None, None)
        if refit:
            # A fit with reps=0 records bias_correct=False, whatever the user asked for. So its
            # refit, to which `fit_kwargs` may give replicates, gets the default of True.
            bias_correct = self._record.settings.bias_correct or not self.reps
            settings = {"reps": self.reps, "bias_correct": bias_correct, "rng": self.seed}
            settings.update(fit_kwargs or {})
            return longer_model.fit(**settings)
        if fit_kwargs:
            raise ValueError("fit_kwargs are for a new fit. Pass refit=True too.")
        # Without a refit the estimates stay, and only the counts that forecasts start from change.
        longer_spec = dataclasses.replace(spec, appended=past)
        return type(self)(self.model, longer_spec, self._record, self._fit)

    @statsmodels_compatibility.advising
    def forecast(
        self, steps: int = 1, *, exog: ArrayLike | None = None
    ) -> pd.Series | pd.DataFrame:
        """Return the expected counts in the `steps` years after the last census.

        Parameters
        ----------
        $steps
        $future_exog

        Returns
        -------
        Series or DataFrame
            The expected counts by year. Several series have a column each, and one for the total.

        See Also
        --------
        get_forecast : The same with medians, intervals and paths.
        """
        return self.get_forecast(steps, exog=exog).predicted_mean

    @statsmodels_compatibility.advising
    def get_forecast(
        self,
        steps: int = 1,
        *,
        exog: ArrayLike | None = None,
        census_error: bool = False,
        initial: ArrayLike | None = None,
    ) -> Forecast:
        """Return a forecast of the `steps` years after the last census, with intervals.

        Parameters
        ----------
        $steps
        $future_exog
        $census_error
        $initial

        Returns
        -------
        Forecast
            The expected counts, their intervals and the simulated paths.

        See Also
        --------
        plot_forecast : Draw it after the counts.
        extinction_risk : The probability of falling below a given size.
        """
        steps = arguments.whole_number("steps", steps)
        labelled = self._request(steps, exog, initial, census_error)
        return forecast.simulate(self._spec, self._fit, labelled)

    def _request(
        self,
        steps: int | None,
        exog: Any,
        initial: Any = None,
        census_error: bool = False,
        *,
        by_year: Mapping[str, Any] | None = None,
    ) -> LabelledRequest:
        """Return the request for a forecast of `steps` years, from the user's arguments."""
        return forecast.labelled_request(
            self._spec, self._record, self._uncertainty, steps, exog, initial, census_error, by_year
        )

    @statsmodels_compatibility.advising
    def extinction_risk(
        self,
        horizon: int,
        threshold: float = risk.ONE_ANIMAL,
        *,
        exog: ArrayLike | None = None,
        alpha: float = 0.05,
        initial: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Return the probability that the population has fallen below `threshold`, by year.

        It concerns the true population at the time of each census, and the total of several series.

        Parameters
        ----------
        $horizon_threshold
        $future_exog
        $alpha
        $initial

        Returns
        -------
        DataFrame
            ``probability`` is over 1,000 sets of parameters that the counts leave plausible,
            among them unregulated ones as far as regulation is in doubt. ``lower`` and ``upper``
            are the percentiles of those sets' own risks, each from 200 paths. ``attrs["notes"]``
            has any cautions.

        See Also
        --------
        plot_extinction_risk : Draw it.
        """
        labelled = self._request(risk.checked_horizon(horizon), exog, initial)
        return risk.table(self._spec, self._fit, labelled, threshold, alpha, self.reps)

    # What the finding rests on

    @cached_property
    def _alternatives(self) -> Alternatives:
        return self._alternatives_class(self._spec)

    def _finding(self, label: str, alpha: float) -> robustness.Finding:
        """Return this fit's row of `check_assumptions`, under the given `label`."""
        name = self._spec.traits.strength
        pvalue = self.test_density_dependence().pvalue
        row = self._rows([name], alpha, "inversion")[name]
        return robustness.Finding(label, name, row.estimate, row.lower, row.upper, pvalue)

    def _strength(self) -> float:
        """Return the estimated strength of regulation, without the cost of its interval."""
        return float(self._uncertainty.estimates(self._spec.traits.strength)[0])

    def check_assumptions(self, alpha: float = 0.05) -> pd.DataFrame:
        """Refit with one assumption changed at a time, to see what the finding rests on.

        As far as each applies, the rows are: the other scale; census error estimated or, if it
        is already, absent; covariates that act on the count; an equilibrium that trends; the most
        influential count left out; the neighbouring ages at maturity; and the most influential site
        left out. Each refit has this fit's seed, so the table is repeatable. It takes about as long
        as one summary a row.

        Parameters
        ----------
        alpha : float
            The significance level of the intervals. The test is always at 5%.

        Returns
        -------
        DataFrame
            The ``estimate``, ``lower`` and ``upper`` of the strength of regulation, its one-sided
            ``pvalue`` and whether that finds it ``regulated``. The first row is this fit. Printed,
            it ends with the sentences in ``attrs["notes"]``. Never pick the best row.

        See Also
        --------
        plot_assumptions
        """
        alpha = arguments.significance_level(alpha)
        settings = self._record.settings
        settings.require_reps("check_assumptions()")

        def compute() -> tuple[list[tuple[Any, ...]], list[str]]:
            as_fitted = self._finding("as fitted", alpha)
            finding_of = partial(CensusResults._finding, alpha=alpha)  # of a refit, and its label
            return robustness.refitted(self._alternatives, settings, finding_of, as_fitted)

        rows, missing = self._record.remember(f"assumptions {alpha!r}", compute)
        return robustness.table(rows, [*missing, *self._record.cautions], alpha)

    def plot_assumptions(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Plot `check_assumptions`. The dashed line is this fit's estimate.

        Parameters
        ----------
        $alpha
        $ax

        Returns
        -------
        Figure
        """
        return plot_assumptions(self.check_assumptions(alpha), LEVEL, ax)

    def _form_qualifier(self) -> str:
        """Return what a finding must add if it rests on how the covariates act; usually nothing."""
        if not self._spec.census.covariate_names:
            return ""
        check = partial(
            robustness.rests_on_covariate_form, self._alternatives, self._record.settings
        )
        return self._record.remember("covariate form", check)

    def _verdict(self, findings: Findings, wording: Wording) -> str:
        """Return the paragraph that opens the summary, in the family's `wording`."""
        record = self._record
        alternatives = self._alternatives
        settings = record.settings
        # Each qualifier is a sentence that says what a finding of regulation rests on.
        qualifiers = []
        # Today's default test under another assumption says nothing of the paper's finding, nor of
        # that of an earlier version, whose record has cautions.
        is_todays_test = findings.method != "paper" and not record.cautions
        if findings.regulated and is_todays_test:
            qualifiers.append(self._form_qualifier())
            # This check costs a refit, and a family may turn it off with `checked_in_summary`.
            if alternatives.checked_in_summary:
                on_count = partial(robustness.rests_on_one_count, alternatives, settings)
                qualifiers.append(record.remember("one count", on_count))
        pvalue = findings.pvalue if self.reps else None
        traits = self._spec.traits
        # This is so if the paper's method was asked for, and the paper has no test. With a p-value
        # of None, `verdict` gives the sentence `untested` in place of an outcome.
        if procedures.test_method(traits, findings.method) is None:
            pvalue = None
            wording = wording._replace(untested=procedures.untested(traits))
        return verdict(
            wording,
            report.strengths(self._spec, findings),
            pvalue=pvalue,
            alpha=findings.alpha,
            qualifier=" ".join(text for text in qualifiers if text),
        )

    # The summary and figures

    def _findings(self, names: Sequence[str], alpha: float, method: str = "inversion") -> Findings:
        """Return what notes and tables need to know, with a row for each of `names`."""

        # This gives the strength and its p-value with the year as a covariate. It costs a refit, so
        # it is passed on uncalled, for a note on a trend to call.
        def around_trend() -> tuple[float, float]:
            settings = self._record.settings
            return robustness.around_trend(self._alternatives, settings, CensusResults._strength)

        rows = self._rows(names, alpha, method)
        # This is "paper" or "inversion", or None if the paper was asked for and has no test.
        test_method = procedures.test_method(self._spec.traits, method)
        pvalue = np.nan
        if self.reps and test_method is not None:
            pvalue = self.test_density_dependence(method=test_method).pvalue
        return Findings(
            rows=rows,
            alpha=alpha,
            pvalue=pvalue,
            whiteness=self.test_whiteness().pvalue,
            std_errs=np.sqrt(np.diag(self._analysis(method).uncertainty.covariance)),
            around_trend=around_trend,
            method=method,
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """Whatever should make the reader careful, in plain words, with the weightiest first."""
        return self._notes("inversion")

    def _notes(self, method: str) -> tuple[str, ...]:
        """Return the notes on the estimates, intervals and test of this `method`."""
        record, fit, _ = self._analysis(method)

        def compute() -> tuple[str, ...]:
            # These notes are kept in the record, which results with appended years share. So they
            # must describe the fitted census alone.
            spec = dataclasses.replace(self._spec, appended=None)
            exact_counts = not fit.allows_for_census_error
            findings = self._findings(spec.derived_names, 0.05, method)
            notes = list(procedures.notes(spec, self.reps, method))
            notes += report.estimation_notes(record, findings[spec.traits.strength])
            if self.reps:
                notes += robustness.count_form_notes(self._alternatives)
            notes += fit.notes(findings)
            notes += report.inference_notes(spec, self.reps, findings, exact_counts=exact_counts)
            notes += spec.notes()
            return ranked(notes)

        key = "notes" if method == "inversion" else f"notes {method}"
        # The cautions are on any appended years, and so stay out of the record.
        return (*self._spec.cautions, *record.remember(key, compute))

    def summary(self, alpha: float = 0.05, *, method: str = "inversion") -> Summary:
        """Return the verdict, the ecological quantities, the parameters, the fit and the notes.

        Parameters
        ----------
        $alpha
        $interval_method

        Returns
        -------
        Summary
            It prints as text, shows as HTML in a notebook, and can be written as LaTeX or CSV.
        """
        alpha = arguments.significance_level(alpha)
        spec = self._spec
        # `spec.free` has every parameter's name. The family adds facts, tables and words of its
        # own.
        record, fit, uncertainty = self._analysis(method)
        findings = self._findings([*spec.derived_names, *spec.free], alpha, method)
        of_family = fit.report(findings)
        criteria = f"{self.aic:.2f}, {self.aicc:.2f}, {self.bic:.2f}"
        if self._maximum.log_jacobian:
            criteria += " (of the counts, not their logarithms)"
        if self._record.known.get(migrations.LIKELIHOOD_WITHOUT_START):
            criteria += (
                ". These and the log-likelihood are as version 0.3 saved them, with no allowance "
                "for a distant start. Fit again before you compare them with a new fit's"
            )
        facts = [
            *report.data_facts(spec),
            *of_family.facts,
            ("Procedure", procedures.procedure_fact(spec.traits, self.reps, findings)),
            ("Simulation", report.simulation_fact(record.settings)),
            ("Log-likelihood", f"{self.llf:.3f}"),
            ("AIC, AICc, BIC", criteria),
            ("R-squared", f"{self.rsquared:.3f}"),
            ("Residual whiteness", f"Ljung-Box p = {pvalue_text(findings.whiteness)}"),
        ]
        # These are the parameters' two-sided p-values. That of regulation is in `findings`.
        pvalues = self._by_param(uncertainty.pvalues(method))
        tables = [*report.tables(spec, findings, pvalues), *of_family.tables]
        tables.append(Table.from_pairs("Data and fit", facts))
        opening = self._verdict(findings, of_family.wording)
        # The record's cautions say that an earlier version saved these results.
        notes = (*record.cautions, *self._notes(method))
        return Summary(spec.traits.title, opening, tables, notes)

    def plot_diagnostics(self, *, fig: Figure | None = None) -> Figure:
        """Plot the series with the fit, and the residuals.

        Parameters
        ----------
        $fig

        $returns_figure
        """
        innovations = self._spec.by_year(self._maximum.innovations)
        counts = self._spec.observed().iloc[:, 0]
        counts = counts.rename(self._spec.size_label(counts.name))
        return plot_fit_and_residuals(counts, self.predict(), innovations, fig=fig)[0]

    def plot_forecast(
        self,
        steps: int = 10,
        *,
        exog: ArrayLike | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        **scenario: Any,
    ) -> Figure:
        """Plot the counts, and the median forecast with its 50% and `1 - alpha` intervals.

        Parameters
        ----------
        $steps
        $future_exog
        $alpha
        $ax
        **scenario
            Further arguments of `get_forecast`, such as `initial`.

        $returns_figure
        """
        future = self.get_forecast(steps, exog=exog, **scenario)
        spec = self._spec
        if forecast.is_of_counts(spec, scenario):  # so the counts are shown as they were made
            spec = dataclasses.replace(spec, detection=None)
        return forecast.plot(spec, future, alpha, ax)

    def plot_extinction_risk(
        self,
        horizon: int = 50,
        threshold: float = risk.ONE_ANIMAL,
        *,
        exog: ArrayLike | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        **scenario: Any,
    ) -> Figure:
        """Plot `extinction_risk` against the year, with its interval.

        Parameters
        ----------
        $horizon_threshold
        $future_exog
        $alpha
        $ax
        **scenario
            Further arguments of `extinction_risk`, such as `initial`.

        $returns_figure
        """
        table = self.extinction_risk(horizon, threshold, exog=exog, alpha=alpha, **scenario)
        return plot_risk(table, alpha, ax=ax)

    def plot_confidence_curve(
        self, name: str | None = None, *, alpha: float = 0.05, ax: Axes | None = None
    ) -> Figure:
        """Plot the p-value of each value of a quantity. The interval is where it exceeds `alpha`.

        Parameters
        ----------
        name : str, optional
            A parameter or a row of `derived`. By default it is the strength of regulation.
        $alpha
        $ax

        $returns_figure
        """
        self._record.settings.require_reps("The confidence curve")
        spec = self._spec
        if name is None:
            name = spec.traits.strength
        arguments.one_of("name", name, (*spec.derived_names, *spec.free))
        row = self._rows([name], alpha, "inversion")[name]
        values, pvalues = self._uncertainty.confidence_curve(name, alpha, _CURVE_POINTS)
        curve = pd.Series(pvalues, index=pd.Index(values, name=name))
        return plot_confidence_curve(curve, (row.lower, row.upper), row.estimate, alpha, ax=ax)

    # Saving

    def remove_data(self) -> None:
        """Raise an error: the intervals are simulated from the data, which take little room."""
        raise ValueError("These results need their data. Save them whole, with save(path).")

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the results. A failure leaves the old file as it was.

        Parameters
        ----------
        fname : str, path or file
            Where to write: a path, or a file that is open for writing bytes.
        remove_data : bool, default False
            True is refused, because the intervals are simulated from the data.
        """
        arguments.check_truth_values(remove_data=remove_data)
        if remove_data:
            self.remove_data()
        saving.save(self, fname)

    def __deepcopy__(self, memo: Any = None) -> Any:
        return saving.duplicate(self._spec, self._record)

    __copy__ = __deepcopy__

    def __reduce__(self) -> tuple[Any, ...]:
        self.summary()  # so that every default figure is saved, and no upgrade can change it
        return saving.reduce(self._spec, self._record)
