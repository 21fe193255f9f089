"""The checks and the likelihood that the state-space models of one series share."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.tools import numdiff

from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.arguments import Cost
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.regressors import first_dependent_column, lagged
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.latent.series import prediction
from lifehistory_ts.latent.series.design import SeriesDesign, SeriesParameters
from lifehistory_ts.models.base.forecast import path_count
from lifehistory_ts.models.base.future_covariates import MAX_STEPS
from lifehistory_ts.models.base.model import CensusModel, ResultsT
from lifehistory_ts.models.base.specification import FittedYears, every_count
from lifehistory_ts.models.statespace.design import Designs

_SPARE_YEARS = 3
_SCORE_STEP, _HESSIAN_STEP = 1e-5, 1e-4


@documented
class SeriesModel(CensusModel[ResultsT]):
    """Its parameters are an intercept, the effects, the lags, others without units, and variances.

    A subclass's constructor calls `_select_years` and `_use`, and it supplies `_to_fit`.
    """

    free_start: bool | None

    def _to_fit(self, standardised: np.ndarray) -> SeriesParameters | None:
        """As `SeriesDesign.from_standardised`, for the parameters in standard units."""
        raise NotImplementedError

    def _select_years(self, values: np.ndarray, params: int, order: int) -> FittedYears:
        census = self._census
        self._limit(cost, order=order, starts=1 if self.free_start is False else order)
        remedy, needed = (
            "Add years, or use fewer covariates or a lower maturity.",
            params + _SPARE_YEARS,
        )
        fitted = every_count(census, hold_back=self.hold_back, needed=needed, remedy=remedy)
        self._check_estimable(values, fitted.rows, order)
        return fitted

    def _use(self, designs: Designs[SeriesDesign], unitless: int, *, variances: int) -> None:
        """`unitless` counts the lags' parameters, which come first, and the moving average's."""
        self._design = design = designs.ml
        self._variances, self._can_correct = variances, not self.hold_back  # REML needs every count
        self._scaling, self._shift = design.lag_scaling(
            design.covariate_means, design.mixing, unitless, variances
        )
        lags_end = design.effects.stop + unitless - design.transform.ma_count
        self._scaling[0, lags_end:] = 0

    def _check_estimable(self, values: np.ndarray, rows: np.ndarray, order: int) -> None:
        """Refuse counts with no noise in them: their likelihood has no maximum."""
        census = self._census
        rows = rows[~np.isnan(census.covariates[rows]).any(axis=1)]
        windows = np.intersect1d(rows, census.window_ends(order))
        for chosen, explaining in (
            (rows, census.years[rows, None]),
            (rows, census.covariates[rows]),
            (
                windows,
                np.hstack([census.covariates[windows], lagged(values, windows, order)]),
            ),
        ):
            if len(chosen) < explaining.shape[1] + _SPARE_YEARS + 2:
                continue
            if first_dependent_column(np.column_stack([explaining, values[chosen]])) is not None:
                raise CensusError(
                    f"On the scale of the fit, {census.names[0]!r} or a lag of it follows exactly "
                    "from the year, the covariates or its other lags, so there is no noise to "
                    "learn from. Use real counts, not smoothed or filled ones, and leave out a "
                    "covariate that is made from them: the model adds the lags itself."
                )

    def _standard(self, params: Any) -> np.ndarray:
        return np.linalg.solve(self._scaling, self._checked_params(params) - self._shift)

    def _standard_loglike(self, standardised: np.ndarray) -> float:
        """Goes on smoothly past a variance of 0, so that it has derivatives there."""
        fit = self._to_fit(standardised)
        return np.nan if fit is None else prediction.loglike(self._design, fit)

    def loglike(self, params: ArrayLike) -> float:
        """The normal log-likelihood on the scale of the fit, at the best start if that is free.

        It is minus infinity outside the stationary region and for a negative variance.

        Parameters
        ----------
        $params

        Returns
        -------
        float
            The log-likelihood.
        """
        design, standardised = self._design, self._standard(params)
        variances = self._checked_params(params)[-self._variances :]
        error = variances[1] if len(variances) > 1 else design.known_error or 0.0
        if (
            variances.min() < 0
            or variances[0] + error * design.error_pattern[design.seen].min() == 0
        ):
            return -np.inf
        value = self._standard_loglike(standardised)
        return -np.inf if np.isnan(value) else value

    def _steps(self, standardised: np.ndarray, size: float) -> np.ndarray:
        steps = np.full(len(standardised), size)
        variances = standardised[-self._variances :]
        steps[-self._variances :] *= variances + 0.01 * variances.sum()
        return steps

    def score(self, params: ArrayLike) -> np.ndarray:
        """The gradient of `loglike`, by central differences.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray
            A derivative for each parameter.
        """
        standardised = self._standard(params)
        steps = self._steps(standardised, _SCORE_STEP)
        slope = numdiff.approx_fprime(standardised, self._standard_loglike, steps, centered=True)
        return slope @ np.linalg.inv(self._scaling)

    def hessian(self, params: ArrayLike) -> np.ndarray:
        """The second derivatives of `loglike`, by central differences.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray
            A row and a column for each parameter.
        """
        standardised, inverse = self._standard(params), np.linalg.inv(self._scaling)
        steps = self._steps(standardised, _HESSIAN_STEP)
        return (
            inverse.T @ numdiff.approx_hess3(standardised, self._standard_loglike, steps) @ inverse
        )


def cost(census: Census, reps: int, *, order: int, starts: int = 1) -> Cost:
    years, linear = len(census.years), 1 + starts + len(census.covariate_names)
    probes = (order + 1) * (order + 4) // 2  # likelihoods behind one step of a search
    chains = min(max(reps, 1000), 10_000)
    searching = reps * (years * (4 + 3 * linear) + 4 * probes * (order + 5) + 16 * (order + 2) ** 2)
    sampling = chains * years * (3 + 2 * linear) + (reps + chains) * (linear + 1) ** 2
    forecast = max(chains * years * (linear + 2), 5 * path_count(reps) * MAX_STEPS)
    floats = 2 * years * reps + max(searching, sampling, forecast)

    likelihoods = probes * (1000 * min(order, 12) + 500 * reps) + 20 * chains * (order + 1)
    # The filter steps through the years in Python, and a long series shortens its batches.
    steps = (1000 + likelihoods * years * linear / 5e6) * 5e-6 * (1 + linear)
    a_year = 1e-9 * (10 + 2.5 * order**2 + linear * (2 * order + linear / 2))
    return Cost(floats, years * (likelihoods * a_year + steps))
