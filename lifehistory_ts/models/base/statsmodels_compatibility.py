"""What statsmodels offers and we do not: an error that says what to use."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

_COVARIANCE = (
    "Standard errors come from the bootstrap, or with reps=0 from the Hessian. For census error, "
    "which robust ones would not mend, use obs_cv= or StateSpaceAR."
)
_TREND = (
    "Every model has a constant, and its test and forecasts allow for a rise or fall. For an "
    "equilibrium that moves, give the year as a covariate."
)
_LAGS = (
    "The life history sets the lags: maturity= or lifespan=. AgeStructuredVAR and ThetaLogistic "
    "have one."
)
_SEARCH = "The fit finds its maximum from starts of its own; res.converged says if it settled."
_METHODS = ("inversion", "paper", "percentile", "wald")  # of summary, derived and fit_many
NO_PAPER = (
    "None of the library's five papers fits this model, so leave method out. To compare with them, "
    "fit StageStructuredAR, AgeStructuredAR, AgeStructuredVAR or ThetaLogistic, and use its "
    'summary(method="paper").'
)
_YEARS = "Index the counts by year, or give the years in time=."
_HARVEST = (
    "Only ThetaLogistic knows of harvest: give the record to the model, and a plan to get_forecast "
    "or extinction_risk."
)
_DETECTION = (
    "Effort and methods act on the count: give them to StateSpaceAR or MultiSiteAR as exposure= "
    "and obs_exog=, and later values to get_forecast. Sizes and risks are then for one unit of "
    "exposure. For another model, divide the counts by their effort. Never put it in exog, which "
    "acts on the population and would invent regulation."
)
# The advice for each keyword argument that a call does not take.
_ARGUMENTS = {
    **dict.fromkeys(["cov_type", "cov_kwds"], _COVARIANCE),
    **dict.fromkeys(["trend", "deterministic", "seasonal", "period", "hasconst"], _TREND),
    **dict.fromkeys(["lags", "maxlags", "order", "ic"], _LAGS),
    **dict.fromkeys(["method", "start_params", "maxiter", "disp"], _SEARCH),
    **dict.fromkeys(["dates", "freq"], _YEARS),
    **dict.fromkeys(["seed", "random_state"], "Pass the seed as rng=."),
    "use_t": "Intervals are simulated. t_test takes use_t=.",
    "subset": "Select the years first, as in data.loc[1990:], or set counts to NaN.",
    "missing": "NaN and absent years are gaps: nothing is dropped, and no lag joins across one.",
    **dict.fromkeys(["nlags", "signif", "adjusted"], "Give lags=, and read the pvalue."),
    **dict.fromkeys(["harvest", "harvest_rate"], _HARVEST),
    **dict.fromkeys(["exposure", "obs_exog"], _DETECTION),
    "offset": f"An offset is the logarithm of an exposure: exposure=np.exp(offset). {_DETECTION}",
    "initial": "get_forecast and extinction_risk take it.",
    "obs_cv": "StateSpaceAR and MultiSiteAR take obs_variance=, which is log(1 + cv**2). "
    "AgeStructuredVAR assumes exact counts.",
    "exog_oos": "Give the covariates of the years after the census as exog=.",
}
_SUMS = "resid and fittedvalues give any sum of squares, and rsquared their ratio."
_COMPARISON = (
    "Its chi-square or F distribution does not hold near a unit root or a variance of 0. Test "
    "regulation with test_density_dependence(), and other terms with wald_test on the larger fit."
)
# The advice for each attribute that no results have, whether of one census or of a comparison.
_OF_ANY_RESULTS = {
    **dict.fromkeys(["compare_lr_test", "compare_f_test", "compare_lm_test"], _COMPARISON),
    **dict.fromkeys(["fvalue", "f_pvalue"], "Use test_density_dependence(), or wald_test."),
    "summary2": "Use summary().",
    "zvalues": "See tvalues.",
    "info_criteria": "See aic and bic.",
}
_OTHER_COVARIANCE = f"See bse and cov_params(). {_COVARIANCE}"
# The advice for each attribute that the results of one census do not have.
_ATTRIBUTES = {
    **dict.fromkeys(["HC0_se", "HC1_se", "HC2_se", "HC3_se"], _OTHER_COVARIANCE),
    **dict.fromkeys(["cov_HC0", "cov_HC1", "cov_HC2", "cov_HC3"], _OTHER_COVARIANCE),
    **dict.fromkeys(["cov_params_approx", "cov_params_oim", "cov_params_opg"], _OTHER_COVARIANCE),
    **dict.fromkeys(["cov_params_robust", "get_robustcov_results"], _OTHER_COVARIANCE),
    **dict.fromkeys(["mse_model", "mse_resid", "mse_total", "mse", "sse", "mae"], _SUMS),
    **dict.fromkeys(["resid_pearson", "wresid"], "See resid, and plot_diagnostics()."),
    **dict.fromkeys(["ssr", "ess", "centered_tss", "uncentered_tss"], _SUMS),
    **dict.fromkeys(["arparams", "ar_lags", "k_ar", "coefs"], "See params."),
    **dict.fromkeys(["stderr", "cum_effect_stderr"], "See bse, and for irf() its errband_mc()."),
    "cum_effects": "Use irfs.cumsum(axis=0).",
    "orth_irfs": "Multiply irfs by the Cholesky factor of generator().cov.",
    **dict.fromkeys(["sigma_u", "sigma_u_mle"], "See generator().cov."),
    **dict.fromkeys(["arroots", "arfreq"], "The autoregressions have roots."),
    **dict.fromkeys(["simulate", "simulate_var"], "Use generator().simulate(years)."),
    **dict.fromkeys(["forecast_interval", "forecast_cov"], "Use get_forecast(steps).conf_int()."),
    **dict.fromkeys(["fevd", "orth_ma_rep", "ma_rep"], "See AgeStructuredVAR's irf().irfs."),
    **dict.fromkeys(["plot", "plot_acorr", "diagnostic_summary"], "Use plot_diagnostics()."),
    "roots": "It is no pure autoregression. See derived() for the rate of return to equilibrium; "
    "near K, ThetaLogistic's one root is 1 / (1 - gamma).",
    "sigma2": "The noise variance is among params.",
    "fpe": "Compare models by aicc.",
    "extend": "Use append(new_years).",
    "apply": "Build a model of the other counts. For later years of these, use append.",
    "test_causality": "Use wald_test on the entries of the matrix, by their names in params.",
    "plot_predict": "Use plot_forecast(), or statsmodels.graphics.tsaplots.plot_predict(res).",
}


def advice_on(argument: str) -> str:
    """Return what to use in place of a keyword `argument` that was refused, or "" if not known."""
    return _ARGUMENTS.get(argument, "")


def advising(function: F) -> F:
    """Turn the refusal of an argument from statsmodels, or from another call, into advice."""
    foreign = _ARGUMENTS.keys() - inspect.signature(function).parameters.keys()

    @functools.wraps(function)
    def checked(self: Any, *args: Any, **kwargs: Any) -> Any:
        refused = [name for name in kwargs if name in foreign]
        if refused:
            name = refused[0]
            call = function.__name__.replace("__init__", type(self).__name__)
            advice = _advice(self, name, kwargs[name])
            raise TypeError(f"{call}() does not take {name}=. {advice}")
        return function(self, *args, **kwargs)

    return cast(F, checked)


def _advice(owner: object, name: str, value: Any) -> str:
    """Return the advice for an argument that a method of `owner`, a model or results, refuses."""
    is_our_method = name == "method" and isinstance(value, str) and value in _METHODS
    if not is_our_method:
        return _ARGUMENTS[name]
    model = getattr(owner, "model", owner)
    traits = getattr(model, "traits", None)  # only the models of one census have them
    if value in getattr(traits, "interval_methods", ()):
        return (
            f'Fit without it, and then use summary(method="{value}"). derived, conf_int and '
            "fit_many take it too."
        )
    if value == "paper":
        return NO_PAPER
    return "This model has one kind of interval, so leave method out."


def attribute(owner: object, name: str, *, of_census: bool = True) -> Any:
    """Stand in for `__getattr__`: raise the usual error for `name`, or one with advice.

    Without `of_census`, the advice that holds only for the results of one census is left out.
    """
    advice = _OF_ANY_RESULTS.get(name)
    if of_census:
        advice = _ATTRIBUTES.get(name, advice)
    if advice is not None:
        raise AttributeError(f"{type(owner).__name__} has no {name}. {advice}")
    # The ordinary lookup has already failed, and repeating it raises the ordinary error.
    return object.__getattribute__(owner, name)
