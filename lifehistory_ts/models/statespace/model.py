"""The checks and the likelihood that the state-space models of one series share.

The likelihood is computed in the standard units of a `SeriesDesign`, which centres and scales the
data. The user's `params` are a linear function of the same parameters in those units:

    params = scaling @ standard_params + shift.

Derivatives are taken by differences in standard units, where one size of step suits any data, and
are then converted back.

The design's `known_error` is the mean variance of the census error in standard units, or None if
that is estimated. The "scale of the fit" is that of the counts or of their logarithms, whichever
are modelled. `_checked_params` validates a user's vector of params.
"""

from __future__ import annotations

import numpy as np
from statsmodels.tools import numdiff

from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.arguments import Cost
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.regressors import first_dependent_column, lagged
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.latent.detection import Detection
from lifehistory_ts.latent.series import prediction
from lifehistory_ts.latent.series.design import SeriesDesign, SeriesParameters
from lifehistory_ts.models.base.forecast import path_count
from lifehistory_ts.models.base.future_covariates import MAX_STEPS
from lifehistory_ts.models.base.model import CensusModel, ResultsT
from lifehistory_ts.models.base.specification import FittedYears, every_count
from lifehistory_ts.models.statespace.design import Designs

_SPARE_YEARS = 3  # that a fit needs beyond one for each parameter
# The steps of the central differences, in standard units.
_SCORE_STEP = 1e-5
_HESSIAN_STEP = 1e-4


@documented
class SeriesModel(CensusModel[ResultsT]):
    """The base of the models of one series whose likelihood comes from the Kalman filter.

    Their params are, in order: an intercept, the covariates' effects, any effects on the count, the
    lags, any moving average, the variance of the noise, and perhaps that of the census error.

    A subclass supplies `_fit_at`, and its constructor calls `_select_years` and `_set_designs`.
    """

    free_start: bool | None

    def _fit_at(self, standard_params: np.ndarray) -> SeriesParameters | None:
        """Return the engine's form of these parameters, or None if they are not stationary."""
        raise NotImplementedError

    def _select_years(
        self, values: np.ndarray, param_count: int, order: int, detection: Detection | None = None
    ) -> FittedYears:
        """Return the years that the likelihood explains, once the census is known to be usable.

        `values` are the counts on the scale of the fit, and `order` is the number of lags.

        This refuses a job that is too large by `cost`, a census with too few years for
        `param_count` parameters, and counts without noise. The years are all that were counted, or
        under `hold_back` those that follow so many counted years.
        """
        # A start that may be far from equilibrium has up to one regressor for each lag.
        start_terms = 1 if self.free_start is False else order
        obs_covariates = np.empty((len(values), 0))
        if detection is not None:
            values = values - detection.log_exposure[:, 0]
            obs_covariates = detection.covariates[:, :, 0]
        self._limit(cost, order=order, starts=start_terms, obs_count=obs_covariates.shape[1])
        fitted = every_count(
            self._census,
            hold_back=self.hold_back,
            needed=param_count + _SPARE_YEARS,
            remedy="Add years, or use fewer covariates or a lower maturity.",
        )
        self._check_has_noise(values, fitted.rows, order, obs_covariates)
        return fitted

    def _set_designs(
        self, designs: Designs[SeriesDesign], *, lag_count: int, variance_count: int
    ) -> None:
        """Keep the design of the full likelihood, and the map from standard units to params.

        `lag_count` and `variance_count` say how many of the params are lags and variances.

        The map is `_scaling` and `_shift`, as in the module's docstring. `designs` holds the census
        laid out for several purposes, and the design's `transform.ma_count` is the number of params
        of any moving average. Its `mixing` turns centred covariates into standard ones, and
        `effects` is the slice of the params that holds their effects.
        """
        # `full` has the design with the start that the user stated, and by default then one that
        # allows a distant start at a penalty, or "charge". That one can also take a stationary
        # start at no charge, so the last design alone gives the model's likelihood.
        design = designs.full[-1]
        self._design = design
        self._variance_count = variance_count
        # This tells `fit` whether it can correct the bias. The correction is by the restricted
        # likelihood, which needs every count, and the option hold_back leaves some unexplained.
        self._can_correct = not self.hold_back

        # Neither the lags nor the moving average have a unit, so both are scaled as lags. But only
        # the real lags change the intercept (row 0) when the data are centred.
        # `lag_scaling` gives each lag the entry -center in that row, so the moving average's are
        # set back to 0 below.
        unitless_count = lag_count + design.transform.ma_count
        self._scaling, self._shift = design.params_scaling(unitless_count, variance_count)
        end_of_lags = design.obs_effects.stop + lag_count
        self._scaling[0, end_of_lags:] = 0

    def _check_has_noise(
        self, values: np.ndarray, rows: np.ndarray, order: int, obs_covariates: np.ndarray
    ) -> None:
        """Refuse counts with no noise in them, since their likelihood has no maximum.

        `values` are the counts on the scale of the fit, and `rows` the years to be explained. The
        counts have no noise if they are an exact linear function of the year, of the covariates, or
        of the covariates and their own `order` lags. `first_dependent_column` finds any column that
        a constant and the columns before it reproduce, so it also catches a lag that follows from
        the covariates.
        `obs_covariates` act on the count, and have a row for every year.
        """
        census = self._census
        # Only the years with every covariate can be used.
        rows = rows[~np.isnan(census.covariates[rows]).any(axis=1)]
        # `window_ends` gives the rows that follow `order` counted years, and so have all their
        # lags. `lagged` gives those lags, as (rows, order).
        lag_rows = np.intersect1d(rows, census.window_ends(order))
        covariates_and_lags = np.hstack(
            [census.covariates[lag_rows], lagged(values, lag_rows, order)]
        )
        # Each of these is a regression, as its rows and its regressors.
        regressions = [
            (rows, census.years[rows, None]),
            (rows, census.covariates[rows]),
            (lag_rows, covariates_and_lags),
        ]
        if obs_covariates.size:
            regressions.append((rows, np.column_stack([census.years, obs_covariates])[rows]))
        for used_rows, regressors in regressions:
            n_parameters = regressors.shape[1] + 2  # with the constant and the variance
            if len(used_rows) < n_parameters + _SPARE_YEARS:
                continue  # so few years could fit exactly by chance
            table = np.column_stack([regressors, values[used_rows]])
            if first_dependent_column(table) is not None:  # None says that no column is dependent
                raise CensusError(
                    f"On the scale of the fit, {census.names[0]!r} or a lag of it follows exactly "
                    "from the year, the covariates or its other lags, so there is no noise to "
                    "learn from. Use real counts, not smoothed or filled ones, and leave out a "
                    "covariate that is made from them: the model adds the lags itself."
                )

    def _to_standard_units(self, params: ArrayLike) -> np.ndarray:
        return np.linalg.solve(self._scaling, self._checked_params(params) - self._shift)

    def _standard_loglike(self, standard_params: np.ndarray) -> float:
        """Return the log-likelihood, or NaN outside the stationary region.

        Unlike `loglike`, this goes on smoothly past a variance of 0, and so has derivatives there.
        """
        fit = self._fit_at(standard_params)
        if fit is None:
            return np.nan
        return prediction.loglike(self._design, fit)

    def _are_variances_valid(self, variances: np.ndarray) -> bool:
        """Return whether no variance is negative, and every count has some noise or error.

        `variances` holds that of the noise, and then that of the census error if it is a parameter.
        """
        if variances.min() < 0:
            return False
        design = self._design
        noise = variances[0]
        error = design.known_error or 0.0
        if len(variances) > 1:
            error = variances[1]
        # The pattern is the variance of each year's error relative to the mean one.
        least_error = error * design.error_pattern[design.seen].min()
        return bool(noise + least_error != 0)

    def loglike(self, params: ArrayLike) -> float:
        """Return the normal log-likelihood on the scale of the fit.

        It takes the best start unless ``free_start=False``, and by default is charged for it. It is
        minus infinity outside the stationary region and for a negative variance.

        Parameters
        ----------
        $params

        Returns
        -------
        float
            The log-likelihood.
        """
        standard_params = self._to_standard_units(params)
        variances = self._checked_params(params)[-self._variance_count :]
        if not self._are_variances_valid(variances):
            return -np.inf
        value = self._standard_loglike(standard_params)
        if np.isnan(value):
            return -np.inf
        return value

    def _difference_steps(self, standard_params: np.ndarray, size: float) -> np.ndarray:
        """Return a step of `size` for each parameter, but a relative one for each variance."""
        steps = np.full(len(standard_params), size)
        variances = standard_params[-self._variance_count :]
        # The second term gives a step to a variance of 0.
        total = variances.sum()
        if total == 0:
            total = self._design.known_error or 1.0  # with no variance at all, any step gives NaN
        steps[-self._variance_count :] *= variances + 0.01 * total
        return steps

    def score(self, params: ArrayLike) -> np.ndarray:
        """Return the gradient of `loglike`, by central differences.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray
            A derivative for each parameter.
        """
        standard_params = self._to_standard_units(params)
        steps = self._difference_steps(standard_params, _SCORE_STEP)
        gradient = numdiff.approx_fprime(
            standard_params, self._standard_loglike, steps, centered=True
        )
        return gradient @ np.linalg.inv(self._scaling)

    def hessian(self, params: ArrayLike) -> np.ndarray:
        """Return the second derivatives of `loglike`, by central differences.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray
            A row and a column for each parameter.
        """
        standard_params = self._to_standard_units(params)
        steps = self._difference_steps(standard_params, _HESSIAN_STEP)
        hessian = numdiff.approx_hess3(standard_params, self._standard_loglike, steps)
        inverse = np.linalg.inv(self._scaling)
        return inverse.T @ hessian @ inverse


def cost(census: Census, reps: int, *, order: int, starts: int = 1, obs_count: int = 0) -> Cost:
    """Estimate the peak memory and the time of a fit, so that too large a job can be refused.

    The fit has `reps` replicates and `order` lags, and `starts` regressors for its initial state.
    `obs_count` is the number of covariates that act on the count.
    The terms follow the work of each stage. Their coefficients are only approximate, and
    tests/benchmarks/speed_limits.py checks the result against measurements.
    """
    years = len(census.years)
    regressors = 1 + starts + len(census.covariate_names) + obs_count
    # One Newton step takes this many likelihoods, for the differences of order + 1 parameters.
    # Each of d parameters is moved up and down, and each pair together: d (d + 3) / 2 in all.
    likelihoods_per_step = (order + 1) * (order + 4) // 2
    draws = min(max(reps, 1000), 10_000)  # as many as `posterior_draws` makes

    # Memory, in floats. The simulations' noise is held throughout, beside the largest stage.
    # It is two draws for each year and replicate. The stages are the search of all the replicates
    # at once, the sampling of the posterior, and a forecast of `path_count` paths over the most
    # years allowed. A replicate's three terms grow with its years, its likelihoods and its lags.
    per_replicate = (
        years * (4 + 3 * regressors)
        + 4 * likelihoods_per_step * (order + 5)
        + 16 * (order + 2) ** 2
    )
    searching = reps * per_replicate
    sampling = draws * years * (3 + 2 * regressors) + (reps + draws) * (regressors + 1) ** 2
    forecasting = max(draws * years * (regressors + 2), 5 * path_count(reps) * MAX_STEPS)
    floats = 2 * years * reps + max(searching, sampling, forecasting)

    # Time, in seconds for each year of the census. It is mostly the arithmetic of the likelihoods.
    # The Newton steps are those for the estimate, and those for each replicate over the bootstrap
    # and all the tests. The sampler adds 20 steps for each draw and parameter.
    newton_steps = 1000 * min(order, 12) + 500 * reps
    likelihoods = likelihoods_per_step * newton_steps + 20 * draws * (order + 1)
    # A year of the filter updates an order by order covariance, runs each regressor through the
    # lags, and multiplies each pair of regressors. One operation is put at a nanosecond.
    per_likelihood = 1e-9 * (10 + 2.5 * order**2 + regressors * (2 * order + regressors / 2))
    # The filter also steps through the years in Python, once for each batch of likelihoods. A batch
    # holds at most 5 million values, so a long series needs more of them.
    batches = 1000 + likelihoods * years * regressors / 5e6
    python_overhead = batches * 5e-6 * (1 + regressors)
    seconds = years * (likelihoods * per_likelihood + python_overhead)
    return Cost(floats, seconds)
