"""The autoregression of many sites: its data, its options and its likelihood."""

from __future__ import annotations

from typing import Any

import numpy as np

from lifehistory_ts.census import arguments
from lifehistory_ts.census.arguments import MAX_SIMULATED_VALUES, Cost
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.error import known_variance
from lifehistory_ts.census.regressors import check_no_sum
from lifehistory_ts.census.sites import OBSERVATIONS, check_sites, covariate_columns
from lifehistory_ts.generators.randomness import RandomSource
from lifehistory_ts.inference.record import Estimates, FitSettings, Record
from lifehistory_ts.models.base.family import Traits
from lifehistory_ts.models.base.model import CensusModel
from lifehistory_ts.models.lags.life_history import Stages
from lifehistory_ts.models.statespace.design import MEAN_PATHS
from lifehistory_ts.models.statespace.estimation import estimate
from lifehistory_ts.models.statespace.sites.design import MOST_LAGS, SitesLayout
from lifehistory_ts.models.statespace.sites.fit import SitesFit
from lifehistory_ts.models.statespace.sites.results import MultiSiteARResults

_HISTORIES, _SIMULATIONS = 1000, 12


class MultiSiteAR(CensusModel):
    """Density dependence from yearly counts of **adults** at several sites, fitted together.

    At every site the logarithm of the true number follows the same autoregression, around a level
    of its own. Its noise has a part that all sites share in each year, of variance
    ``shared_variance``, and a part of its own, of variance ``local_variance``. Each count has an
    independent error. The sites must be separate populations: movement between them looks like
    regulation.

    Parameters
    ----------
    endog
        The counts, with a row for each year and a column for each site, as `read_census` returns
        them. Sites may start, stop and miss years; NaN means "not counted".
    exog
        Covariates by year, each with one effect for all sites. For one that differs by site, give
        a dictionary such as ``{"nao": series, "rain": table}``, where the table has the columns of
        the counts; or name the columns ``rain[site]``.
    time
        The year of each row, or the name of their column.
    hold_back
        Not offered: the likelihood explains every count, whatever the maturity.
    maturity
        The age at first breeding, in years, up to 6.
    adult_survival, adult_survival_se
        The yearly survival of adults, known from other work, and its standard error. They add D,
        the generation time, the return rate gamma and the return time to ``derived()``.
    observation
        ``"lognormal"`` for counts above 0. ``"poisson"`` for whole counts, zeros included.
    obs_variance
        The known variance of the lognormal error, ``log(1 + cv**2)``: one number, or a Series by
        year. With Poisson counts it is the error beyond Poisson's. By default it is estimated.
    equal_variances
        Whether the noise and an estimated error are as large at every site. By default each site
        has a factor of its own on both.
    mean_path
        ``"level"`` for fluctuations around fixed equilibria, ``"free_start"`` for sites that all
        begin far from theirs, or ``"trend"`` for equilibria that rise or fall together. By default
        the estimates, test and forecasts average over all three.
    """

    _results_class = MultiSiteARResults
    traits = Traits(
        title="Autoregression of many sites with a shared yearly effect",
        counted="adults",
        strength="mu_D",
        default_reps=500,
        interval_methods=("inversion", "percentile", "wald"),
        gap_handling="Every population is carried across each gap",
        census_error_advice="Leave obs_variance out to estimate the error.",
        smaller_job="fewer sites, years, lags or covariates",
        by_site=True,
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
        observation: str = "lognormal",
        obs_variance: Any = None,
        equal_variances: bool = False,
        mean_path: str | None = None,
    ) -> None:
        self._stages = stages = Stages.checked(
            maturity, adult_survival, adult_survival_se, most=MOST_LAGS
        )
        self.maturity, self.adult_survival = stages.maturity, stages.adult_survival
        self.adult_survival_se = stages.adult_survival_se
        self.observation = arguments.one_of("observation", observation, OBSERVATIONS)
        self.equal_variances = arguments.flag("equal_variances", equal_variances)
        if mean_path is not None:
            arguments.one_of("mean_path", mean_path, tuple(MEAN_PATHS))
        census = self._read(endog, exog, time, hold_back)
        poisson = observation == "poisson"
        check_sites(census, poisson=poisson)
        if not self._is_rebuilt:
            check_no_sum(census, "site")
        self._limit(cost, order=self.maturity, poisson=poisson)
        known, by_year = known_variance(obs_variance, census.years, census.visited, self._rows)
        self._layout = layout = SitesLayout(
            census,
            hold_back=self.hold_back,
            order=self.maturity,
            poisson=poisson,
            known_variance=known,
            equal_variances=self.equal_variances,
            mean_path=mean_path,
        )
        self.mean_path, counts = mean_path, census.counts[layout.fitted.rows]
        self._declare(
            counts if poisson else np.log(counts),
            None,
            layout.fitted,
            param_names=layout.names,
            derived_names=["mu_D", "synchrony", "K", *stages.quantities()],
            options={
                **vars(stages),
                "observation": observation,
                "obs_variance": by_year,
                "equal_variances": self.equal_variances,
                "mean_path": self.mean_path,
            },
            fixed=() if known is None else ("obs_variance",),
        )

    def fit(
        self,
        *,
        reps: int | None = None,
        bias_correct: bool = True,
        rng: RandomSource = None,
        progress: bool | None = None,
    ) -> MultiSiteARResults:
        """Estimate the model, and return its results.

        Parameters
        ----------
        reps
            Simulated schemes behind the standard errors, intervals and tests: by default 500 at
            maturity 1, and 200 above. 0 gives the plain maximum, with standard errors from the
            Hessian.
        bias_correct
            Use the restricted likelihood. The plain maximum overstates regulation by as much with
            many sites as with one, since each brings a level of its own.
        rng
            A seed or a numpy Generator. ``fit(rng=res.seed)`` repeats a fit exactly.
        progress
            Show a progress bar. By default one appears for long work on a terminal or in a
            notebook.
        """
        reps = 200 if reps is None and self.maturity > 1 else reps
        return super().fit(reps=reps, bias_correct=bias_correct, rng=rng, progress=progress)

    def _estimate(self, settings: FitSettings) -> Estimates:
        return estimate(self._layout, settings)

    def _interpret(self, record: Record) -> SitesFit:
        return SitesFit(self._spec, record, self._layout, self._stages)

    def loglike(self, params: Any) -> float:
        """The log-likelihood of the log counts, or by Laplace's method that of Poisson counts.

        It takes the best level for each site, and the best trend or start if there is one.
        """
        return self._layout.loglike(self._checked_params(params))

    def score(self, params: Any) -> np.ndarray:
        """The gradient of `loglike`, by central differences."""
        return self._layout.score(self._checked_params(params))

    def hessian(self, params: Any) -> np.ndarray:
        """The second derivatives of `loglike`, by central differences."""
        return self._layout.hessian(self._checked_params(params))


def cost(census: Census, reps: int, *, order: int, poisson: bool) -> Cost:
    (years, sites), cells = census.counts.shape, census.counts.size
    linear = 2 + len(covariate_columns(census.covariate_names, census.names))
    simulating = reps * cells * (24 + 2 * linear)
    drawing = _HISTORIES * cells * (5 + 2 * linear) + 2 * MAX_SIMULATED_VALUES
    unconstrained = order + 1 + poisson + (sites > 1)
    likelihoods = (
        3 * (unconstrained + 1) * (unconstrained + 2) * (_SIMULATIONS * reps + 500 + 500 * poisson)
    )
    a_cell = 1e-9 * order * (40 * linear + 2 * years * (sites > 1))
    return Cost(max(simulating, drawing), likelihoods * (cells * a_cell + 1e-8 * years**2))
