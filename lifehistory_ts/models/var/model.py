"""The vector autoregression of counts by age or stage."""

from __future__ import annotations

from typing import Any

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
from lifehistory_ts.models.var.replicates import batch_size
from lifehistory_ts.models.var.results import AgeStructuredVARResults

MAX_CLASSES = 25


@documented
class AgeStructuredVAR(CensusModel[AgeStructuredVARResults]):
    """Density dependence from yearly counts of **every age or stage class** (Lande et al. 2006).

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
        test_methods=("inversion", "paper"),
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
        check_columns(census)
        self._limit(cost)
        if not self._is_rebuilt:
            check_no_sum(census, "class")
        self.projection = self._demography = variances = None
        if projection is not None:
            self.projection, variances = demography.checked_projection(
                projection, projection_variances, census.names, "projection_variances"
            )
            variance = demography.checked_variance(self.projection, variances)
            self._demography = demography.Demography(self.projection, variance)
        elif projection_variances is not None:
            raise option_error(
                "projection_variances needs the matrix itself. Pass projection= too.",
                "projection_variances",
                "projection",
            )

        regressors = ["const", *census.covariate_names, *(f"L1.{name}" for name in census.names)]
        # The noise covariance takes a year for each class, and two more keep AICc finite.
        needed = len(regressors) + len(census.names) + 2
        remedy = how_to_pool(census.names)
        fitted = complete_windows(
            census, lags=1, hold_back=self.hold_back, needed=needed, remedy=remedy
        )
        check_estimable(census, rows := fitted.rows)
        covariates = Covariates(fitted.filled_covariates(census), rows)
        self._design = VARDesign(census.counts, covariates, rows)
        self._declare(
            census.counts[rows],
            np.column_stack([np.ones(len(rows)), census.covariates[rows], census.counts[rows - 1]]),
            fitted,
            param_names=[f"{cause}.{name}" for cause in regressors for name in census.names],
            derived_names=DERIVED,
            options={"projection": self.projection, "projection_variances": variances},
        )

    def _residuals(self, params: Any) -> np.ndarray:
        return self.endog - self.exog @ self._checked_params(params).reshape(self._design.raw.shape)

    def loglike(self, params: ArrayLike) -> float:
        """The normal log-likelihood of the fitted years, at the best noise covariance for it.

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
        """The gradient of `loglike`.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray
            The derivative by each parameter.
        """
        residuals = self._residuals(params)
        return (
            self.nobs * (self.exog.T @ residuals @ np.linalg.inv(residuals.T @ residuals)).ravel()
        )

    def hessian(self, params: ArrayLike) -> np.ndarray:
        """The second derivatives of `loglike`.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray
            A square matrix, with a row and a column for each parameter.
        """
        residuals = self._residuals(params)
        precision, products = np.linalg.inv(residuals.T @ residuals), self.exog.T @ residuals
        slopes = products @ precision
        crossed = np.einsum("aj,bi->aibj", slopes, slopes).reshape(slopes.size, -1)
        gram = self.exog.T @ self.exog - slopes @ products.T
        return self.nobs * (crossed - np.kron(gram, precision))

    def _estimate(self, settings: FitSettings) -> Estimates:
        return estimation.estimate(self._design, settings)

    def _interpret(self, record: Record) -> VARFit:
        return VARFit(self._spec, record, self._design, self._demography)


def check_columns(census: Census) -> None:
    names = census.names
    if len(names) == 1:
        raise CensusError(
            f"AgeStructuredVAR needs a column for each class, but got only {names[0]!r}. For one "
            "series of adults use StageStructuredAR."
        )
    for name in names:
        if name.strip().lower() == TOTAL:
            raise CensusError(
                f"Leave out the column {name!r}: the model adds up the classes itself. If it is "
                "a class of its own, rename it."
            )
    if len(names) > MAX_CLASSES:
        raise CensusError(
            f"There are {len(names)} columns, and at most {MAX_CLASSES} classes can be fitted. "
            f"Give one row a year and one column a class. {how_to_pool(names)}"
        )


def check_estimable(census: Census, rows: np.ndarray) -> None:
    before, after = census.counts[rows - 1], census.counts[rows]
    for counts in (before, after):
        _check_separate(counts, census.names)
    covariates = census.covariates[rows]
    position = first_dependent_column(np.column_stack([before, after, covariates]))
    if position is None:
        return
    classes = len(census.names)
    if position >= 2 * classes:
        raise CensusError(
            f"The covariate {census.covariate_names[position - 2 * classes]!r} is collinear with "
            "the counts or their lags. The model adds the lags itself; leave that covariate out."
        )
    raise CensusError(
        f"{census.names[position % classes]!r} follows exactly from the other classes and last "
        "year's counts, so it has no noise to learn from. Use real counts, not projected or "
        "filled ones, or pool it with a neighbouring class."
    )


def _check_separate(counts: np.ndarray, names: tuple[str, ...]) -> None:
    position = first_dependent_column(counts)
    if position is None:
        return
    if is_constant(counts[:, position]):
        raise CensusError(
            f"{names[position]!r} is constant in the years that can be fitted. Pool it with a "
            "neighbouring class, or leave it out."
        )
    culprit, others = collinear_columns(counts, position)
    raise CensusError(
        f"{names[culprit]!r} is collinear with "
        f"{', '.join(repr(names[column]) for column in others)}. Leave it out: give each class "
        "once, as counts rather than shares."
    )


def cost(census: Census, reps: int) -> Cost:
    (years, classes), paths = census.counts.shape, path_count(reps)
    width = 1 + len(census.covariate_names) + classes
    params, batch = width * classes, min(reps, batch_size(years, classes, width))
    held = years * (14 * width + reps / 2) + reps * (60 + 9 * params + 2 * width**2)
    refitting = batch * (years * (6 * classes + width) + 6 * width**2 + 4 * classes**3)
    summary = reps * (7 * params + 2 * width**2) + 6 * params**2
    forecast = 7 * paths * params + 4.5 * min(paths * MAX_STEPS * classes, MOST_PATH_VALUES)
    a_replicate = years * (width * 4e-6 + 4e-5 / max(batch, 1)) + 5e-7 * width * classes**2
    return Cost(held + max(refitting, summary, forecast), reps * a_replicate)
