"""The state-space autoregression: its data, its options and its likelihood."""

from __future__ import annotations

from typing import Any

import numpy as np

from lifehistory_ts.census import arguments
from lifehistory_ts.census.error import cv_by_year
from lifehistory_ts.generators.randomness import RandomSource
from lifehistory_ts.inference.record import Estimates, FitSettings, Record
from lifehistory_ts.latent.design import LatentFit
from lifehistory_ts.models.base.family import Traits
from lifehistory_ts.models.hidden.layout import MAX_MATURITY, lay_out
from lifehistory_ts.models.hidden.model import HiddenModel
from lifehistory_ts.models.lags.life_history import Stages
from lifehistory_ts.models.statespace import estimation
from lifehistory_ts.models.statespace.coordinates import FreeLags
from lifehistory_ts.models.statespace.fit import StateSpaceFit
from lifehistory_ts.models.statespace.results import StateSpaceARResults

_VARIANCE_HINT = "It is the variance of the error in the log counts: log(1 + cv**2)."


class StateSpaceAR(HiddenModel):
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
        The yearly survival of adults, known from other work. It adds D, the generation time, the
        return rate gamma and the return time to ``derived()``.
    adult_survival_se
        Its standard error, which widens the intervals of those four.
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
        adult_survival_se: float = 0,
        obs_variance: Any = None,
        free_start: bool | None = None,
    ) -> None:
        self._stages = stages = Stages.checked(
            maturity, adult_survival, adult_survival_se, most=MAX_MATURITY
        )
        self.maturity, self.adult_survival = stages.maturity, stages.adult_survival
        self.adult_survival_se = stages.adult_survival_se
        census = self._read(endog, exog, time, hold_back)
        logs = census.logs("StateSpaceAR")
        known = by_year = None
        if obs_variance is not None:
            known = cv_by_year(
                obs_variance, census.years, census.counted, name="obs_variance", hint=_VARIANCE_HINT
            )
            by_year = dict(zip(census.years.tolist(), known.tolist(), strict=True))
        coefs = [f"b{i + 1}" for i in range(self.maturity)]
        names = ["const", *census.covariate_names, *coefs, "sigma2", "obs_variance"]
        fitted, lags = self._select_years(logs, len(names), self.maturity), FreeLags(self.maturity)
        self._use(lay_out(logs, census, fitted, lags, known, free_start), lags.order, variances=2)
        self._declare(
            logs[fitted.rows],
            None,
            fitted,
            param_names=names,
            derived_names=["mu_D", "K", *stages.quantities()],
            options={**vars(stages), "obs_variance": by_year, "free_start": self.free_start},
            fixed=() if known is None else ("obs_variance",),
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

    def _to_fit(self, theta: np.ndarray, away: float) -> LatentFit | None:
        return self._design.from_theta(theta, away)
