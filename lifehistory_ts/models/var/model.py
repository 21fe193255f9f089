"""The vector autoregression of counts by age or stage, and the checks of its census.

The constructor uses three methods of the base class. `_read` checks the user's data, and returns a
`Census` with a column of counts for each class. `_limit` refuses a job that is too large, and
`_declare` finishes the model as statsmodels expects, with the responses as `endog` and all the
regressors as `exog`. Its `fit` then calls `_estimate` and `_interpret`.
"""

from __future__ import annotations

import numpy as np

from lifehistory_ts.census.aliases import ArrayLike, TimeLike
from lifehistory_ts.census.arguments import Cost
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.regressors import (
    Covariates,
    check_no_sum,
    collinear_columns,
    first_dependent_column,
    is_constant,
)
from lifehistory_ts.census.statistics_columns import check_no_statistics
from lifehistory_ts.exceptions import CensusError, option_error
from lifehistory_ts.inference.record import Estimates, FitSettings, Record
from lifehistory_ts.models.base.family import Traits
from lifehistory_ts.models.base.forecast import MOST_PATH_VALUES, path_count
from lifehistory_ts.models.base.future_covariates import MAX_STEPS
from lifehistory_ts.models.base.model import CensusModel
from lifehistory_ts.models.base.specification import TOTAL, complete_windows
from lifehistory_ts.models.var import demography, estimation
from lifehistory_ts.models.var.derived import DERIVED
from lifehistory_ts.models.var.design import VARDesign
from lifehistory_ts.models.var.fit import VARFit
from lifehistory_ts.models.var.notes import how_to_pool
from lifehistory_ts.models.var.paper import LANDE_2006
from lifehistory_ts.models.var.replicates import batch_size
from lifehistory_ts.models.var.results import AgeStructuredVARResults

MAX_CLASSES = 25


@documented
class AgeStructuredVAR(CensusModel[AgeStructuredVARResults]):
    """Estimate density dependence from counts of **every age or stage class** (Lande et al. 2006).

    Each class is regressed on all classes of the year before (eq. 2). The coefficients form the
    stability matrix, and the strength of density dependence, gamma, is 1 minus the modulus of its
    leading root. Any class may affect any vital rate. The theory holds for moderate fluctuations
    around a stable equilibrium, and needs many more years than classes.

    The parameters are named for the regressor and then the class that it explains:
    ``const.calves``, ``snow.calves``, and ``L1.adults.calves`` for last year's adults.

    Parameters
    ----------
    endog : array_like
        The counts: a DataFrame indexed by year with a column for each class and no total, or an
        array with its years in `time`. A year in which any class is missing is not fitted.
    exog : array_like, optional
        Covariates, by year. The row of year t explains the counts of year t.
    time : array_like or str, optional
        The year of each row, or the name of their column.
    hold_back : int, optional
        Fit only years that follow this many counted years.
    projection : array_like, optional
        The mean projection matrix, known from other work and treated as exact: an array in the
        order of the columns, or a DataFrame labelled by class. It adds the density-dependence
        matrix and the demographic variance to the results.
    projection_variances : array_like, optional
        The variance among individuals of each entry of `projection`. By default it is binomial,
        as in `demographic_variance`.

    See Also
    --------
    VARGenerator : The theory of a stability matrix, fitted or published.

    References
    ----------
    $lande2006

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> deer = lh.datasets.load_simulated_deer()
    >>> res = lh.AgeStructuredVAR(deer).fit(reps=0)  # the paper's least-squares estimates
    >>> res.derived().loc[["gamma", "K"], "raw"].round(2).tolist()
    [0.22, 191.69]
    """

    _results_class = AgeStructuredVARResults
    traits = Traits(
        title="Vector autoregression of age structure (Lande et al. 2006)",
        counted="every age or stage class, each once",
        strength="gamma",
        default_reps=10_000,
        smaller_job="fewer years, classes or covariates",
        paper=LANDE_2006,
        census_error_advice="That includes animals put in the wrong class. If the counts are "
        "estimates, check the adults with StageStructuredAR and obs_cv=, or with StateSpaceAR.",
    )

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        time: TimeLike | None = None,
        hold_back: int | None = None,
        projection: ArrayLike | None = None,
        projection_variances: ArrayLike | None = None,
    ) -> None:
        census = self._read(endog, exog, time, hold_back)
        _check_columns(census)
        self._limit(cost)
        # Refuse a column that holds the error, the limits or the effort of another, or the sum of
        # others. "class" is the word for a column in the messages. A model that is rebuilt from a
        # saved file skips both checks, so that it can always be opened.
        if not self._is_rebuilt:
            check_no_statistics(census, "class")
            check_no_sum(census, "class")

        # The projection matrix is optional, and plays no part in the regression.
        self.projection = None
        self._demography = None
        variances = None
        if projection is not None:
            # Both come back in the order of the classes, with binomial variances by default.
            self.projection, variances = demography.checked_projection(
                projection, projection_variances, census.names, option="projection_variances"
            )
            demographic_variance = demography.checked_variance(self.projection, variances)
            self._demography = demography.Demography(self.projection, demographic_variance)
        elif projection_variances is not None:
            raise option_error(
                "projection_variances needs the matrix itself. Pass projection= too.",
                "projection_variances",
                "projection",
            )

        # A year can be fitted if it and the year before are fully counted.
        lag_names = [f"L1.{name}" for name in census.names]
        regressor_names = ["const", *census.covariate_names, *lag_names]
        # The noise covariance takes a year for each class, and two more keep AICc finite.
        needed = len(regressor_names) + len(census.names) + 2
        remedy = how_to_pool(census.names)
        # With fewer than `needed` such years, this raises an error that ends with `remedy`.
        fitted = complete_windows(
            census, lags=1, hold_back=self.hold_back, needed=needed, remedy=remedy
        )
        rows = fitted.rows  # their positions in the census
        _check_estimable(census, rows)

        # The design is the regression in standard coordinates, and `_declare` takes the one in the
        # user's units. Simulations need covariates in every year, so gaps and NaN get their means.
        covariates = Covariates(fitted.filled_covariates(census), rows)
        self._design = VARDesign(census.counts, covariates, rows)
        regressors = np.column_stack(
            [np.ones(len(rows)), census.covariates[rows], census.counts[rows - 1]]
        )
        # The names follow the (regressors, classes) matrix row by row: "const.calves",
        # "const.adults", ..., "L1.calves.calves", "L1.calves.adults", ...
        param_names = [f"{cause}.{name}" for cause in regressor_names for name in census.names]
        self._declare(
            endog=census.counts[rows],
            exog=regressors,
            fitted=fitted,
            param_names=param_names,
            derived_names=DERIVED,
            # These are the keywords with which a saved model is built again.
            options={"projection": self.projection, "projection_variances": variances},
        )

    def _residuals(self, params: ArrayLike) -> np.ndarray:
        """Return the residuals at the flat `params`, as (fitted years, classes)."""
        coefs = self._checked_params(params).reshape(self._design.raw.shape)
        return self.endog - self.exog @ coefs

    def loglike(self, params: ArrayLike) -> float:
        """Return the normal log-likelihood of the fitted years, at the best noise covariance.

        Parameters
        ----------
        $params

        Returns
        -------
        float
            The log-likelihood at `params`.
        """
        residuals = self._residuals(params)
        log_det = np.linalg.slogdet(residuals.T @ residuals / self.nobs)[1]
        return float(-(residuals.size * (np.log(2 * np.pi) + 1) + self.nobs * log_det) / 2)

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
        residuals = self._residuals(params)
        # For n years of regressors X and residuals E, the gradient is n X'E inv(E'E).
        precision = np.linalg.inv(residuals.T @ residuals)
        return self.nobs * (self.exog.T @ residuals @ precision).ravel()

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
        residuals = self._residuals(params)
        # For regressors X and residuals E, let P = inv(E'E), S = X'E P and G = X'X - S E'X. The
        # derivative by the coefficients (a, i) and (b, j), each a regressor and a class, is the
        # number of years times S[a, j] S[b, i] - G[a, b] P[i, j].
        precision = np.linalg.inv(residuals.T @ residuals)  # P
        products = self.exog.T @ residuals
        slopes = products @ precision  # S
        gram = self.exog.T @ self.exog - slopes @ products.T  # G
        crossed = np.einsum("aj,bi->aibj", slopes, slopes).reshape(slopes.size, -1)
        return self.nobs * (crossed - np.kron(gram, precision))

    def _estimate(self, settings: FitSettings) -> Estimates:
        return estimation.estimate(self._design, settings)

    def _interpret(self, record: Record) -> VARFit:
        return VARFit(self._spec, record, self._design, self._demography)


def _check_columns(census: Census) -> None:
    """Refuse a census with a single class, with too many, or with a column named as the total."""
    names = census.names
    if len(names) == 1:
        raise CensusError(
            f"AgeStructuredVAR needs a column for each class, but got only {names[0]!r}. For one "
            "series of adults use StageStructuredAR."
        )
    for name in names:
        if name.strip().lower() == TOTAL:  # "total", under which the results show the classes' sum
            raise CensusError(
                f"Leave out the column {name!r}: the model adds up the classes itself. If it is "
                "a class of its own, rename it."
            )
    # `how_to_pool` gives a sentence on merging neighbouring classes.
    if len(names) > MAX_CLASSES:
        raise CensusError(
            f"There are {len(names)} columns, and at most {MAX_CLASSES} classes can be fitted. "
            f"Give one row a year and one column a class. {how_to_pool(names)}"
        )


def _check_estimable(census: Census, rows: np.ndarray) -> None:
    """Refuse a class or covariate that the others determine exactly, in the fitted years `rows`."""
    before = census.counts[rows - 1]
    after = census.counts[rows]
    # A class can be constant or collinear among the regressors alone, or the responses alone.
    _check_classes_differ(before, census.names)
    _check_classes_differ(after, census.names)

    # Find the first column that a constant and the columns to its left reproduce. `position` is
    # None if there is none. The columns of `before` have just passed, so it is a class in `after`
    # or a covariate.
    covariates = census.covariates[rows]
    position = first_dependent_column(np.column_stack([before, after, covariates]))
    if position is None:
        return
    column_names = [*census.names, *census.names, *census.covariate_names]
    name = column_names[position]
    is_covariate = position >= 2 * len(census.names)
    if is_covariate:
        raise CensusError(
            f"The covariate {name!r} is collinear with the counts or their lags. The model adds "
            "the lags itself; leave that covariate out."
        )
    raise CensusError(
        f"{name!r} follows exactly from the other classes and last year's counts, so it has no "
        "noise to learn from. Use real counts, not projected or filled ones, or pool it with a "
        "neighbouring class."
    )


def _check_classes_differ(counts: np.ndarray, names: tuple[str, ...]) -> None:
    """Refuse a column of the (years, classes) `counts` that is constant, or a mix of the others."""
    position = first_dependent_column(counts)
    if position is None:
        return
    if is_constant(counts[:, position]):
        raise CensusError(
            f"{names[position]!r} is constant in the years that can be fitted. Pool it with a "
            "neighbouring class, or leave it out."
        )
    culprit, others = collinear_columns(counts, position)
    other_names = ", ".join(repr(names[column]) for column in others)
    raise CensusError(
        f"{names[culprit]!r} is collinear with {other_names}. Leave it out: give each class "
        "once, as counts rather than shares."
    )


def cost(census: Census, reps: int) -> Cost:
    """Estimate the peak memory and the time of a fit, with its summary and its longest forecast.

    Each product of sizes is the shape of some array, or counts the passes of some loop. A bare
    factor, such as 14 or 4e-6, is a rough allowance for the number of such arrays or the seconds a
    pass, and has no derivation. After changing one, run tests/benchmarks/speed_limits.py, which
    compares the outcome with measurements.
    """
    years, n_classes = census.counts.shape
    n_regressors = 1 + len(census.covariate_names) + n_classes
    n_params = n_regressors * n_classes
    batch = min(reps, batch_size(years, n_classes, n_regressors))  # replicates fitted at a time
    paths = path_count(reps)  # in a forecast

    # Memory is counted in floats. The data, each replicate's choice of residuals and its fit are
    # held throughout. The largest of three stages of the work comes on top of them.
    by_year = years * (14 * n_regressors + reps / 2)  # a choice is an int32, or half a float
    by_replicate = reps * (60 + 9 * n_params + 2 * n_regressors**2)
    # Stage 1 refits a batch: its series, their inv(X'X), and their characteristic polynomials.
    batch_series = years * (6 * n_classes + n_regressors)
    refitting = batch * (batch_series + 6 * n_regressors**2 + 4 * n_classes**3)
    # Stage 2 is the summary: copies of the replicates' fits, and the parameters' covariance.
    summary = reps * (7 * n_params + 2 * n_regressors**2) + 6 * n_params**2
    # Stage 3 is a forecast of the most years allowed, `MAX_STEPS`. It drops paths so as to hold at
    # most `MOST_PATH_VALUES` counts.
    path_values = min(paths * MAX_STEPS * n_classes, MOST_PATH_VALUES)
    forecast = 7 * paths * n_params + 4.5 * path_values
    floats = by_year + by_replicate + max(refitting, summary, forecast)

    # A replicate's time has a part for each year, and a part for the algebra of its matrices. Each
    # year also has a fixed cost that the batch shares. With reps=0 the batch is 0.
    seconds_a_year = n_regressors * 4e-6 + 4e-5 / max(batch, 1)
    seconds_a_replicate = years * seconds_a_year + 5e-7 * n_regressors * n_classes**2
    return Cost(floats, reps * seconds_a_replicate)
