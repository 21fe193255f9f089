"""The stage-structured and the age-structured autoregression, and the checks of their options.

Both regress each year's count, or its logarithm, on a constant, the covariates and the counts of
the `order` years before. They differ only in what is counted, and so in what the coefficients mean.

A constructor uses three methods of the base class. `_read` checks the user's data, and keeps them
as `_census`. `_limit` refuses a job that is too large, and `_declare` finishes the model as
statsmodels expects. Its `fit` then calls `_estimate` and `_interpret`.
"""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike, TimeLike
from lifehistory_ts.census.arguments import Cost
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.error import cv_by_year
from lifehistory_ts.census.regressors import Covariates, first_dependent_column, lagged
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.exceptions import CensusError, option_error
from lifehistory_ts.inference.record import Estimates, FitSettings, Record
from lifehistory_ts.models.ar import estimation
from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.ar.fit import ARFit
from lifehistory_ts.models.ar.paper import LANDE_2002
from lifehistory_ts.models.ar.replicates import BATCH
from lifehistory_ts.models.ar.results import AgeStructuredARResults, StageStructuredARResults
from lifehistory_ts.models.base import sensitivity
from lifehistory_ts.models.base.family import Traits
from lifehistory_ts.models.base.forecast import path_count
from lifehistory_ts.models.base.future_covariates import MAX_STEPS
from lifehistory_ts.models.base.model import CensusModel, ResultsT
from lifehistory_ts.models.base.specification import complete_windows
from lifehistory_ts.models.base.yearly_options import KnownError
from lifehistory_ts.models.lags.life_history import Ages, LifeHistory, Stages

MAX_LAGS = 100
_ROUNDED_SUM = 0.02  # how far from 1 rounded net maternities may sum

# These are the traits that the two models share.
_traits = partial(
    Traits,
    default_reps=10_000,
    scale="sigma2",
    smaller_job="fewer years, lags or covariates",
    paper=LANDE_2002,
    yearly_options=(KnownError("obs_cv"),),
    census_error_advice=sensitivity.ADVICE,
)


@documented
class _Autoregression(CensusModel[ResultsT]):
    """What the two autoregressions share.

    The attribute `exog` is the whole regression: the constant, the covariates and the lagged
    counts. The parameters are their coefficients, and last the noise variance.
    """

    _order_name: ClassVar[str]  # the option that sets the number of lags

    def _build(
        self, order: int, history: LifeHistory, *, log: bool, obs_cv: ArrayLike | None
    ) -> None:
        """Lay out the census that `_read` has read as a regression on `order` lags.

        `history` is a dataclass whose fields are the model's options about the life history.
        """
        census = self._census
        model_name = type(self).__name__
        self._history = history

        # 1. Take the counts on the scale of the fit, and the CV of each one's error.
        self.log = arguments.flag("log", log)
        # These have NaN in uncounted years. The texts go into the errors for a census with several
        # columns, and for a count of 0, which has no logarithm.
        values = census.single_series(model_name)
        if self.log:
            values = census.logs(f"{model_name} with log=True", "Or use log=False.")
        # The CV is 0 for an exact count and for an uncounted year. `_rows` holds the year of each
        # row that the user gave, by which an `obs_cv` without years is lined up.
        cv = cv_by_year(obs_cv, census.years, census.counted, self._rows)
        has_error = bool(cv.any())
        # `cost` is the function below, to which `_limit` passes these keywords.
        self._limit(cost, order=order, log=self.log, has_error=has_error)

        # 2. Find the years that can be fitted, which are counted and have all their lags.
        lag_names = [f"b{lag}" for lag in range(1, order + 1)]
        param_names = ["const", *census.covariate_names, *lag_names, "sigma2"]
        if order == 1 and not census.covariate_names:  # the model can be no smaller
            remedy = "Add years. For counts at a regular longer step, number them 1, 2, 3, ..."
        else:
            remedy = f"Add years, or use fewer covariates or a lower {self._order_name}."
        needed = len(param_names) + 2  # the fewest years that keep AICc finite
        # With fewer than `needed` such years, this raises an error that ends with `remedy`.
        fitted = complete_windows(
            census, lags=order, hold_back=self.hold_back, needed=needed, remedy=remedy
        )
        rows = fitted.rows  # their positions in the census

        # 3. Build the regression in the user's units, and in standard units as the design.
        regressors = np.column_stack(
            [np.ones(len(rows)), census.covariates[rows], lagged(values, rows, order)]
        )
        without_constant = regressors[:, 1:]
        self._check_estimable(np.column_stack([without_constant, values[rows]]))
        # Simulations need covariates in every year, so they get their means in gaps and for NaN.
        covariates = Covariates(fitted.filled_covariates(census), rows)
        self._design = ARDesign(values, covariates, rows, order, cv=cv, log=self.log)

        # 4. Record the options as plain values, from which a saved model is built again.
        saved_cv = None
        if has_error:
            saved_cv = dict(zip(census.years.tolist(), cv.tolist(), strict=True))
        self._declare(
            endog=values[rows],
            exog=regressors,
            fitted=fitted,
            param_names=param_names,
            # The strength is named "mu_D" or "D". The life history adds the names of its own rows.
            derived_names=[self.traits.strength, "K", *history.quantities()],
            options={**vars(history), "log": self.log, "obs_cv": saved_cv},
            lags=order,
        )

    def _check_estimable(self, columns: np.ndarray) -> None:
        """Refuse collinear `columns`, which are the covariates, the lags and the response."""
        if first_dependent_column(columns) is None:
            return
        census = self._census
        without_covariates = columns[:, len(census.covariate_names) :]
        if first_dependent_column(without_covariates) is None:
            raise CensusError(
                f"The covariates {list(census.covariate_names)} are collinear with the counts or "
                "their lags. The model adds the lags itself; leave such a covariate out."
            )
        raise CensusError(
            f"In the years that can be fitted, {census.names[0]!r} or a lag of it is constant or "
            "follows exactly from the other lags, so there is no noise to learn from. Use real "
            "counts, not smoothed or filled ones, with NaN for years that were not counted."
        )

    def _residuals_and_variance(self, params: ArrayLike) -> tuple[np.ndarray, float]:
        values = self._checked_params(params)
        return self.endog - self.exog @ values[:-1], values[-1]

    def loglike(self, params: ArrayLike) -> float:
        """Return the normal log-likelihood of the fitted years given their lags, for exact counts.

        Parameters
        ----------
        $params

        Returns
        -------
        float
            The log-likelihood at `params`.
        """
        residuals, variance = self._residuals_and_variance(params)
        if variance <= 0:
            return -np.inf
        deviance = self.nobs * np.log(2 * np.pi * variance) + residuals @ residuals / variance
        return float(-deviance / 2)

    def score(self, params: ArrayLike) -> np.ndarray:
        """Return the gradient of `loglike`.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray
            The derivative by each parameter.
        """
        residuals, variance = self._residuals_and_variance(params)
        # Both parts leave out a common factor of 1 / variance until the end.
        by_coefs = self.exog.T @ residuals
        by_variance = (residuals @ residuals / variance - self.nobs) / 2
        return np.append(by_coefs, by_variance) / variance

    def hessian(self, params: ArrayLike) -> np.ndarray:
        """Return the second derivatives of `loglike`.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray
            A square matrix, with a row and a column for each parameter.
        """
        residuals, variance = self._residuals_and_variance(params)
        # The three blocks leave out a common factor of -1 / variance until the end.
        by_coefs = self.exog.T @ self.exog
        mixed = self.exog.T @ residuals / variance
        by_variance = (residuals @ residuals / variance - self.nobs / 2) / variance
        return -np.block([[by_coefs, mixed[:, None]], [mixed, by_variance]]) / variance

    def _estimate(self, settings: FitSettings) -> Estimates:
        return estimation.estimate(self._design, settings)

    def _interpret(self, record: Record) -> ARFit:
        return ARFit(self._spec, record, self._design, self._history)


@documented
class StageStructuredAR(_Autoregression[StageStructuredARResults]):
    """Estimate density dependence from counts of **adults** (Lande et al. 2002, eq. 4 and 7).

    A species that first breeds at age `maturity` fluctuates as an autoregression with that many
    lags. One minus the sum of the coefficients, ``mu_D``, is adult mortality times the total
    density dependence D: the fall in growth per generation for a proportional rise in numbers.
    The theory holds for moderate fluctuations around a stable equilibrium.

    Parameters
    ----------
    $endog
    $exog
    $time
    $hold_back
    $maturity
    adult_survival : float, optional
        The yearly survival of adults, known from other work. It adds D, the generation time, the
        return rate gamma and the return time to ``derived()``.
    adult_survival_se : float, default 0
        Its standard error, which widens the intervals of those four.
    $log
    $obs_cv

    See Also
    --------
    StageStructuredARMA : More power, if you also know where density acts.
    StateSpaceAR : For a census error of unknown size.

    References
    ----------
    $lande2002

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> lynx = lh.datasets.load_lynx()
    >>> res = lh.StageStructuredAR(lynx, maturity=2, log=True).fit(reps=999, rng=0)
    >>> print(res.derived().loc["mu_D", "raw"].round(2))
    0.36
    >>> print(res.test_density_dependence().pvalue < 0.05)
    True
    """

    _results_class = StageStructuredARResults
    traits = _traits(
        title="Stage-structured autoregression (Lande et al. 2002)",
        counted="adults",
        strength="mu_D",
    )
    _order_name = "maturity"

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        time: TimeLike | None = None,
        hold_back: int | None = None,
        maturity: int,
        adult_survival: float | None = None,
        adult_survival_se: float = 0,
        log: bool = False,
        obs_cv: ArrayLike | None = None,
    ) -> None:
        # This checks the three options, and returns them as the fields of one record.
        stages = Stages.checked(maturity, adult_survival, adult_survival_se, most=MAX_LAGS)
        self.maturity = stages.maturity
        self.adult_survival = stages.adult_survival
        self.adult_survival_se = stages.adult_survival_se
        self._read(endog, exog, time, hold_back)
        self._build(self.maturity, stages, log=log, obs_cv=obs_cv)


@documented
class AgeStructuredAR(_Autoregression[AgeStructuredARResults]):
    """Estimate density dependence from counts of **yearlings** (Lande et al. 2002, eq. 9 and 10).

    When density acts only on fecundity and first-year survival, the yearlings fluctuate as an
    autoregression with one lag for each age, and D is one minus the sum of the coefficients. It
    needs a series about ten times as long as the lifespan.

    Parameters
    ----------
    $endog
    $exog
    $time
    $hold_back
    lifespan : int
        The oldest age that matters, in years.
    net_maternity : array_like, optional
        Survival to each age from 1 to `lifespan` times fecundity at that age, at equilibrium, so
        that it sums to 1. It adds the density dependence exerted by each age (D1, D2, ...), the
        generation time and the return rate gamma to ``derived()``.
    $log
    $obs_cv

    See Also
    --------
    StageStructuredAR : For counts of adults.
    AgeStructuredVAR : For counts of every age class.

    References
    ----------
    $lande2002

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> yearlings = lh.ARGenerator([0.3, 0.1], mean=200, sigma2=400).simulate(40, rng=0)
    >>> model = lh.AgeStructuredAR(yearlings, lifespan=2, net_maternity=[0.6, 0.4])
    >>> list(model.fit(reps=199, rng=0).derived().index)
    ['D', 'K', 'D1', 'D2', 'generation_time', 'gamma']
    """

    _results_class = AgeStructuredARResults
    traits = _traits(
        title="Age-structured autoregression (Lande et al. 2002)", counted="yearlings", strength="D"
    )
    _order_name = "lifespan"

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        time: TimeLike | None = None,
        hold_back: int | None = None,
        lifespan: int,
        net_maternity: ArrayLike | None = None,
        log: bool = False,
        obs_cv: ArrayLike | None = None,
    ) -> None:
        self.lifespan = arguments.whole_number("lifespan", lifespan, maximum=MAX_LAGS)
        self.net_maternity = None
        if net_maternity is not None:
            self.net_maternity = _checked_maternity(net_maternity, self.lifespan)
        self._read(endog, exog, time, hold_back)
        ages = Ages(self.lifespan, self.net_maternity)
        self._build(self.lifespan, ages, log=log, obs_cv=obs_cv)


def _checked_maternity(net_maternity: Any, lifespan: int) -> np.ndarray:
    """Check the user's net maternity at each age, and return it as an array in order of age."""
    net_maternity = as_pandas(net_maternity)  # converts polars, Arrow and xarray; leaves all else
    # An index of integers or floats (the kinds i, u and f) holds the ages, in any order.
    if isinstance(net_maternity, pd.Series) and net_maternity.index.dtype.kind in "iuf":
        net_maternity = net_maternity.sort_index()
    # This refuses anything but finite numbers. An `option_error` is a ValueError that records which
    # option is at fault.
    values = arguments.real_array("net_maternity", net_maternity, ndim=1)
    if len(values) != lifespan or (values < 0).any():
        raise option_error(
            f"net_maternity needs one value of at least 0 for each age from 1 to {lifespan}, "
            f"not {values.tolist()}.",
            "net_maternity",
        )
    if abs(values.sum() - 1) > _ROUNDED_SUM:
        raise option_error(
            f"net_maternity sums to {values.sum():.4g}, but at equilibrium each female replaces "
            "herself and it sums to 1. Divide it by its sum.",
            "net_maternity",
        )
    return values


def cost(census: Census, reps: int, *, order: int, log: bool, has_error: bool) -> Cost:
    """Estimate the peak memory and the time of a fit, with its summary and its longest forecast.

    The formulas follow the sizes of the main arrays and loops. Their factors are rough, and
    tests/benchmarks/speed_limits.py compares the outcome with measurements.
    """
    return Cost(
        floats=_peak_floats(census, reps, order=order, log=log, has_error=has_error),
        seconds=_seconds(census, reps, order=order, has_error=has_error),
    )


def _peak_floats(census: Census, reps: int, *, order: int, log: bool, has_error: bool) -> float:
    """Estimate the most numbers that a fit with `reps` replicates holds in memory at once.

    Each product of sizes is the shape of some array. A bare factor, such as 60 or 2.5, is a rough
    allowance for the number of such arrays, and has no derivation. After changing one, run
    tests/benchmarks/speed_limits.py, which compares the outcome with measurements.
    """
    years = len(census.years)
    n_fixed = 1 + len(census.covariate_names)  # the constant and the covariates
    n_regressors = n_fixed + order
    n_scales = 1 if log else 2  # a fit on counts is also tested on logarithms
    has_zeros = bool((census.counts == 0).any())

    # 1. A simulator holds a matrix that projects out the fixed regressors, and all its draws.
    projector = years * (order + 1) * n_fixed if reps else 0
    simulator = projector + years * reps
    if has_error:  # the census errors are drawn as well as the noise
        simulator += years * reps

    # 2. The data, the regressors on each scale, one simulator and the bootstrap stay throughout.
    data = years * (60 + 4 * n_regressors) + (1 + 2 * n_scales) * years * n_regressors
    bootstrap = 12 * reps * (n_regressors + 3) + 8 * n_regressors**2
    held = data + simulator + bootstrap

    # 3. A test adds a simulator for the other scale, and a batch of series with their fits.
    batch = min(reps, BATCH)  # the replicates that are simulated and fitted at a time
    testing: float = (n_scales - 1) * simulator
    if has_zeros:  # the test also simulates counts that change in proportion
        testing += projector + years * batch * 4
    elif has_error:
        testing += years * batch * 2.5
    else:
        testing += years * batch * 1.2
    testing += 3 * batch * (order + 1) * n_regressors  # the fits' sums of products

    # 4. A forecast adds each path's parameters, the covariance of its state and its coming years.
    # The larger of two moments counts: one with more covariance matrices, and one with more arrays
    # of years. `MAX_STEPS` is the most years in a forecast, and `path_count` its number of paths.
    state_and_years = max(3 * order**2 + 2 * MAX_STEPS, order**2 + 5 * MAX_STEPS)
    forecast = path_count(reps) * (8 * n_regressors + state_and_years)

    # A test and a forecast never run at the same time.
    return held + max(testing, forecast)


def _seconds(census: Census, reps: int, *, order: int, has_error: bool) -> float:
    """Estimate the seconds that a fit with `reps` replicates takes, mostly in its tests.

    Each product of sizes counts the passes of some loop. The bare factors are rough numbers of
    passes and seconds a pass, and have no derivation. After changing one, run
    tests/benchmarks/speed_limits.py, which compares the outcome with measurements.
    """
    years = len(census.years)
    n_fixed = 1 + len(census.covariate_names)  # the constant and the covariates
    n_regressors = n_fixed + order

    # The intervals try many null values, and all the replicates are simulated and fitted for each.
    n_nulls = 20 + 7 * n_regressors if reps else 0
    # The first term is for running and summing the series year by year, and the second for solving
    # each replicate's regression.
    per_null = years * (2e-6 + 1e-9 * reps * (4 + order * (1 + n_fixed / 10) / 2))
    per_null += 1e-9 * reps * order**2 * (10 + n_regressors / 3)
    if not has_error:
        return n_nulls * per_null

    # A known error needs a search under each null, and the filter for each path of a forecast. The
    # search evaluates the likelihood about 25 times for each regressor. The filter updates a
    # covariance matrix of `order` rows, for each year and path.
    per_likelihood = order * 1e-5 + years * (1e-7 + 1e-9 * order * (15 + order / 2))
    search = 25 * n_regressors * per_likelihood
    filtering = years * path_count(reps) * 1e-9 * (10 + 3 * order**2)
    return n_nulls * (per_null + search) + filtering
