"""The state-space autoregression: its data, its options and its likelihood."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from statsmodels.tools import numdiff

from lifehistory_ts.census import arguments
from lifehistory_ts.census.error import cv_by_year
from lifehistory_ts.census.regressors import (
    first_dependent_column,
    lagged,
)
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.generators.randomness import RandomSource
from lifehistory_ts.inference.record import Estimates, FitSettings, Record
from lifehistory_ts.latent import smoother
from lifehistory_ts.latent.design import LatentDesign
from lifehistory_ts.models.base.family import Traits
from lifehistory_ts.models.base.model import CensusModel
from lifehistory_ts.models.base.specification import every_count
from lifehistory_ts.models.lags.life_history import Stages
from lifehistory_ts.models.statespace import estimation
from lifehistory_ts.models.statespace.coordinates import FreeLags
from lifehistory_ts.models.statespace.cost import cost
from lifehistory_ts.models.statespace.fit import Designs, StateSpaceFit
from lifehistory_ts.models.statespace.results import StateSpaceARResults

MAX_MATURITY = 12  # the work grows nearly as its fourth power
_SPARE_YEARS = 3
_SCORE_STEP, _HESSIAN_STEP = 1e-6, 1e-4
_START_STEP = 5.0
_VARIANCE_HINT = "It is the variance of the error in the log counts: log(1 + cv**2)."


class StateSpaceAR(CensusModel):
    """Density dependence from noisy yearly counts of **adults**, estimating the census error.

    The logarithm of the true number follows the autoregression of `StageStructuredAR`, with noise
    of variance ``sigma2``. Each log count adds an independent error of variance ``obs_variance``.
    At maturity 1 this is the Gompertz state-space model of Dennis et al. (2006). A short series
    says little about which variance is which, so expect wide intervals, and give the error if you
    know it.

    Parameters
    ----------
    endog
        The counts, all above 0: a Series indexed by year, or an array with its years in `time`.
        An absent year and NaN both mean "not counted". Every count around a gap is used.
    exog
        Covariates, by year. The row of year t acts on the true size of year t, counted or not.
    time
        The year of each row, or the name of their column.
    hold_back
        Let the likelihood explain only the years that follow this many counted years, each given
        all earlier counts. The information criteria then compare with those of other models under
        the same `hold_back`. By default it explains every counted year.
    maturity
        The age at first breeding, in years, up to 12.
    adult_survival
        The yearly survival of adults, known from other work and treated as exact. It adds D, the
        generation time, the return rate gamma and the return time to ``derived()``.
    obs_variance
        The known variance of the error in the log counts, ``log(1 + cv**2)``: one number, or a
        Series by year. By default it is estimated.
    free_start
        Whether the population may start anywhere, as in a recovery or a decline, at the cost of
        one more parameter. Otherwise it starts from its stationary distribution. By default the
        start is free when the counts clearly call for it.
    """

    _results_class = StateSpaceARResults
    traits = Traits(
        title="State-space autoregression with census error (Dennis et al. 2006)",
        counted="adults",
        strength="mu_D",
        interval_methods=("inversion", "percentile", "wald"),
        smaller_job="fewer years, lags or covariates, or StageStructuredAR with obs_cv=",
        gap_handling="The filter carries the population across each gap",
        census_error_advice="Leave obs_variance out to estimate the error.",
    )

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        time: Any = None,
        hold_back: int | None = None,
        maturity: int = 1,
        adult_survival: float | None = None,
        obs_variance: Any = None,
        free_start: bool | None = None,
    ) -> None:
        self._stages = stages = Stages.checked(maturity, adult_survival, most=MAX_MATURITY)
        self.maturity, self.adult_survival = stages.maturity, stages.adult_survival
        census = self._read(endog, exog, time, hold_back)
        logs = census.logs("StateSpaceAR")
        self._limit(cost, order=self.maturity)
        known = by_year = None
        if obs_variance is not None:
            known = cv_by_year(
                obs_variance, census.years, census.counted, name="obs_variance", hint=_VARIANCE_HINT
            )
            by_year = dict(zip(census.years.tolist(), known.tolist(), strict=True))
        lags = [f"b{i + 1}" for i in range(self.maturity)]
        names = ["const", *census.covariate_names, *lags, "sigma2", "obs_variance"]
        remedy = "Add years, or use fewer covariates or a lower maturity."
        needed = len(names) + _SPARE_YEARS
        fitted = every_count(census, hold_back=self.hold_back, needed=needed, remedy=remedy)
        self._check_estimable(logs, fitted.rows)
        layout = partial(
            LatentDesign,
            logs,
            census.covariates,
            fitted.covariate_means,
            coordinates=FreeLags(self.maturity),
            known_variance=known,
        )
        counted = np.flatnonzero(census.counted)
        stationary, drifting = layout(counted), layout(counted, free_start=True)
        if free_start is not None and arguments.flag("free_start", free_start):
            if stationary.has_trend:
                raise ValueError(
                    "free_start=True and the year as a covariate both explain a trend, and cannot "
                    "be told apart. Leave one of them out."
                )
        elif free_start is None:
            free_start = not stationary.has_trend and estimation.starts_far(stationary, drifting)
        self.free_start = bool(free_start)
        whole = drifting if self.free_start else stationary
        self._design = layout(fitted.rows) if self.hold_back else whole
        self._designs = Designs(self._design, whole, stationary if whole.has_trend else drifting)
        self._declare(
            logs[fitted.rows],
            None,
            fitted,
            param_names=names,
            derived_names=["mu_D", "K", *stages.quantities()],
            options={**vars(stages), "obs_variance": by_year, "free_start": self.free_start},
            fixed=() if known is None else ("obs_variance",),
        )

    def _check_estimable(self, logs: np.ndarray, rows: np.ndarray) -> None:
        """Refuse counts with no noise in them: their likelihood has no maximum."""
        census = self._census
        rows = rows[~np.isnan(census.covariates[rows]).any(axis=1)]
        windows = np.intersect1d(rows, census.window_ends(self.maturity))
        for chosen, explaining in (
            (rows, census.years[rows, None]),
            (rows, census.covariates[rows]),
            (
                windows,
                np.hstack([census.covariates[windows], lagged(logs, windows, self.maturity)]),
            ),
        ):
            if len(chosen) < explaining.shape[1] + _SPARE_YEARS + 2:
                continue
            if first_dependent_column(np.column_stack([explaining, logs[chosen]])) is not None:
                raise CensusError(
                    f"The logarithm of {census.names[0]!r}, or a lag of it, follows exactly from "
                    "the year, the covariates or its other lags, so there is no noise to learn "
                    "from. Use real counts, not smoothed or filled ones, and leave out a covariate "
                    "that is made from them: the model adds the lags itself."
                )

    def fit(
        self,
        *,
        reps: int | None = None,
        bias_correct: bool = True,
        rng: RandomSource = None,
        progress: bool | None = None,
    ) -> StateSpaceARResults:
        """Find the maximum of the likelihood from many starts, and return its results.

        Parameters
        ----------
        reps
            Simulated series behind the standard errors, intervals and tests: by default 1,000 at
            maturity 1, 500 at 2 and 3, and 200 above. 0 gives standard errors from the Hessian.
        bias_correct
            Has no effect here. Estimates that jump between modes have no dependable correction,
            so `params` is always the maximum. The interval and test of ``mu_D`` allow for its bias.
        rng
            A seed or a numpy Generator. ``fit(rng=res.seed)`` repeats a fit exactly.
        progress
            Show a progress bar. By default one appears for long work on a terminal or in a
            notebook.
        """
        arguments.flag("bias_correct", bias_correct)
        if reps is None:
            reps = 1000 if self.maturity == 1 else 500 if self.maturity <= 3 else 200
        return super().fit(reps=reps, bias_correct=False, rng=rng, progress=progress)

    def _estimate(self, settings: FitSettings) -> Estimates:
        return estimation.estimate(self._design, settings)

    def _interpret(self, record: Record) -> StateSpaceFit:
        return StateSpaceFit(self._spec, record, self._designs, self._stages)

    def _standard(self, params: Any) -> np.ndarray:
        design = self._design
        return np.linalg.solve(design.scaling, self._checked_params(params) - design.shift)

    def _standard_loglike(self, theta: np.ndarray) -> float:
        """Goes on smoothly past a variance of 0, so that it has derivatives there."""
        if not np.isfinite(theta).all() or not ar_kernel.is_stationary(theta[self._design.lags]):
            return np.nan
        design = self._design
        if not design.free_start:
            return smoother.loglike(design, design.from_theta(theta))
        # At the best start. The log-likelihood is a parabola in it, which three points fix.
        guess = design.series[0] - design.from_theta(theta).linear[0, 0]
        low, middle, high = (
            smoother.loglike(design, design.from_theta(theta, guess + step))
            for step in (-_START_STEP, 0, _START_STEP)
        )
        return middle + (high - low) ** 2 / (8 * (2 * middle - low - high))

    def loglike(self, params: Any) -> float:
        """The normal log-likelihood of the log counts, from a stationary or the best free start.

        It is minus infinity outside the stationary region and for a negative variance.
        """
        sigma2, error = self._checked_params(params)[-2:]
        least_error = error * self._design.error_pattern[self._design.seen].min()
        if min(sigma2, error) < 0 or sigma2 + least_error == 0:
            return -np.inf
        value = self._standard_loglike(self._standard(params))
        return -np.inf if np.isnan(value) else value

    def _steps(self, theta: np.ndarray, size: float) -> np.ndarray:
        steps = np.full(len(theta), size)
        steps[-2:] *= theta[-2:] + 0.01 * theta[-2:].sum()
        return steps

    def score(self, params: Any) -> np.ndarray:
        """The gradient of `loglike`, by central differences."""
        theta = self._standard(params)
        steps = self._steps(theta, _SCORE_STEP)
        slope = numdiff.approx_fprime(theta, self._standard_loglike, steps, centered=True)
        return slope @ np.linalg.inv(self._design.scaling)

    def hessian(self, params: Any) -> np.ndarray:
        """The second derivatives of `loglike`, by central differences."""
        theta, inverse = self._standard(params), np.linalg.inv(self._design.scaling)
        steps = self._steps(theta, _HESSIAN_STEP)
        return inverse.T @ numdiff.approx_hess3(theta, self._standard_loglike, steps) @ inverse
