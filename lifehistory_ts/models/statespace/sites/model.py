"""The autoregression of many sites: its data, its options and its likelihood.

A census of many sites is called a scheme. Its `SitesLayout` lays the counts out for the engine,
orders the parameters and computes their likelihood. Counts are "whole" if they are Poisson or
negative binomial, and the flag `whole_counts` stands for both.

From the base class, `_read` checks the user's data and aligns them by year as a `Census`, and
leaves in `_rows` the years of the rows as they were given. `_limit` refuses a job that is too large
by `cost`. `_declare` ends the construction, by recording what the results need to know. `Stages`
holds the life history, and names the derived quantities that need adult survival.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike, TimeLike
from lifehistory_ts.census.arguments import MAX_SIMULATED_VALUES, Cost
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.error import known_variance_by_site
from lifehistory_ts.census.regressors import check_no_sum
from lifehistory_ts.census.sites import OBSERVATIONS, check_sites, covariate_columns, existence
from lifehistory_ts.census.statistics_columns import check_no_statistics
from lifehistory_ts.inference.record import Estimates, FitSettings, Record
from lifehistory_ts.models.base.family import Traits
from lifehistory_ts.models.base.model import CensusModel
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.lags.life_history import Stages
from lifehistory_ts.models.statespace.design import MEAN_PATHS
from lifehistory_ts.models.statespace.detection import (
    Exposure,
    ObsExog,
    detection_options,
    obs_param_names,
    with_detection,
)
from lifehistory_ts.models.statespace.estimation import estimate
from lifehistory_ts.models.statespace.sites.design import MOST_LAGS, SitesLayout
from lifehistory_ts.models.statespace.sites.options import Existence, KnownErrorBySite, SiteColumns
from lifehistory_ts.models.statespace.sites.results import MultiSiteARResults
from lifehistory_ts.models.statespace.sites.scheme_fit import SchemeFit


class _ReplicateBudget(NamedTuple):
    """How a large scheme's default number of replicates is limited."""

    counts: int  # that all the replicates may hold together
    fewest: int  # replicates, however large the scheme


_LOGNORMAL_BUDGET = _ReplicateBudget(counts=600_000, fewest=200)
# Whole counts cost more, and are simulated under every null.
_WHOLE_COUNTS_BUDGET = _ReplicateBudget(counts=200_000, fewest=99)

# The estimate of a job's size assumes these two.
_HISTORIES = 1000  # the draws of all true sizes behind the smoothed sizes and the totals
_SIMULATIONS = 12  # the searches for each replicate, over the bootstrap and the tests


@documented
class MultiSiteAR(CensusModel[MultiSiteARResults]):
    """Estimate density dependence from yearly counts of **adults** at several sites together.

    At every site the logarithm of the true number follows the same autoregression, around a level
    and a trend of its own. Its noise has a part that all sites share in each year, of variance
    ``shared_variance``, and a part of its own, of variance ``local_variance``. Each count has an
    independent error. ``mu_D`` measures the sites' return to their own levels, to which movement
    between them adds. So the total has a test of its own, which its forecasts follow.

    Parameters
    ----------
    endog : array_like
        The counts, with a row for each year and a column for each site, as `read_census` returns
        them. Sites may start, stop and miss years; NaN means "not counted".
    exog : array_like or dict, optional
        Covariates by year, each with one effect for all sites. For one that differs by site, give
        a dictionary such as ``{"nao": series, "rain": table}``, where the table has the columns of
        the counts; or name the columns ``rain[site]``.
    $time
    hold_back : None
        Not offered: the likelihood explains every count, whatever the maturity.
    maturity : int, default 1
        The age at first breeding, in years, up to 6.
    adult_survival : float, optional
        The yearly survival of adults, known from other work. It adds D, the generation time, the
        return rate gamma and the return time to ``derived()``.
    adult_survival_se : float, default 0
        Its standard error, which widens the intervals of those four.
    observation : {"lognormal", "poisson", "negative_binomial"}, default "lognormal"
        The first is for counts above 0, and the others for whole counts, zeros included. The last
        suits animals that clump, as flocks do.
    obs_variance : float or array_like, optional
        The known variance of the lognormal error, ``log(1 + cv**2)``: one number, a Series by
        year, or a table shaped like the counts. With Poisson counts it is the error beyond
        Poisson's. With negative binomial ones it is the squared CV beyond Poisson's, 1 / k. By
        default it is estimated.
    equal_variances : bool, default False
        Whether the noise and an estimated error are as large at every site. By default each site
        has a factor of its own on both.
    mean_path : {"level", "free_start", "trend"}, optional
        ``"level"`` for fluctuations around fixed equilibria, ``"free_start"`` for sites that all
        begin far from theirs, or ``"trend"`` for equilibria that rise or fall together. By default
        the estimates, tests and forecasts average over all three, and each site may also have a
        trend of its own. The likelihood then takes each of those where it is worth its charge.
    exists : array_like or "counted", optional
        When each site existed: a table of True and False shaped like the counts, or ``"counted"``
        for its first to its last count. In other years it adds nothing to the totals, and only the
        sites of the last year enter K and the forecasts. By default every site always existed.
    $detection

    See Also
    --------
    StateSpaceAR : The same model for one series.
    MultiSiteGenerator : Simulates such schemes.

    Notes
    -----
    The default `reps` of `fit` is 500 at maturity 1 and 200 above. It falls with the size of the
    scheme, to 200 from 3,000 sites × years, and for whole counts to 99 from 2,000. With
    `bias_correct` the fit uses the restricted likelihood. Maximum likelihood overstates regulation
    by as much with many sites as with one.

    References
    ----------
    Pannekoek, J. and van Strien, A. (2005). TRIM 3 manual. Statistics Netherlands.

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> scheme = lh.MultiSiteGenerator([0.5], K=[40, 60, 90], sigma2=0.04, synchrony=0.5)
    >>> res = lh.MultiSiteAR(scheme.simulate(12, rng=0)).fit(reps=0)  # leave reps out to test
    >>> list(res.derived().index)
    ['mu_D', 'synchrony', 'K']
    """

    _results_class = MultiSiteARResults
    traits = Traits(
        title="Autoregression of many sites with a shared yearly effect",
        counted="adults",
        strength="mu_D",
        lowers_default_reps=True,
        default_reps=500,
        gap_handling="Every population is carried across each gap",
        census_error_advice="Leave obs_variance out to estimate the error.",
        smaller_job="fewer sites, years, lags or covariates",
        columns=SiteColumns(),
        yearly_options=(KnownErrorBySite("obs_variance"), Existence(), Exposure(), ObsExog()),
    )

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        time: TimeLike | None = None,
        hold_back: int | None = None,
        maturity: int = 1,
        adult_survival: float | None = None,
        adult_survival_se: float = 0,
        observation: str = "lognormal",
        obs_variance: ArrayLike | None = None,
        equal_variances: bool = False,
        mean_path: str | None = None,
        exists: ArrayLike | str | None = None,
        exposure: ArrayLike | None = None,
        obs_exog: ArrayLike | None = None,
    ) -> None:
        # Each check returns its value, or raises an error. `most` is the highest maturity.
        stages = Stages.checked(maturity, adult_survival, adult_survival_se, most=MOST_LAGS)
        self._stages = stages
        self.maturity = stages.maturity
        self.adult_survival = stages.adult_survival
        self.adult_survival_se = stages.adult_survival_se
        self.observation = arguments.one_of("observation", observation, OBSERVATIONS)
        self.equal_variances = arguments.flag("equal_variances", equal_variances)
        if mean_path is not None:
            arguments.one_of("mean_path", mean_path, tuple(MEAN_PATHS))
        self.mean_path = mean_path

        # Read and check the counts, and the options that may be tables like them.
        census = self._read(endog, exog, time, hold_back)
        whole_counts = observation != "lognormal"
        # Refuse a column that is no site, but a statistic such as a standard error. A model that
        # `_is_rebuilt` from a saved file skips this, so that it always loads.
        if not self._is_rebuilt:
            check_no_statistics(census, "site")
        # This refuses counts that do not suit the observation, such as a lognormal count of 0, and
        # a site that is a copy of another.
        check_sites(census, poisson=whole_counts)
        # Refuse a column that is the sum of others, but not in a saved model, which must load.
        if not self._is_rebuilt:
            check_no_sum(census, "site")  # the word is for the message
        on_count = detection_options(
            exposure, obs_exog, census, self._rows, are_tables=self._is_rebuilt
        )
        obs_count = len(obs_param_names(on_count))
        self._limit(cost, order=self.maturity, whole_counts=whole_counts, obs_count=obs_count)
        # The known error comes as an array, and in the form in which it is saved.
        error_variance, saved_variance = known_variance_by_site(obs_variance, census, self._rows)
        # This is (years, sites) of whether each site existed, or None if all always did.
        existence_table = existence(exists, census, self._rows)

        self._layout = SitesLayout(
            census,
            hold_back=self.hold_back,
            order=self.maturity,
            observation=observation,
            exists=existence_table,
            known_variance=error_variance,
            equal_variances=self.equal_variances,
            mean_path=mean_path,
            on_count=on_count,
        )

        # These options rebuild the model when it is loaded or refitted.
        options = {
            **vars(stages),  # maturity, adult_survival and adult_survival_se
            "observation": observation,
            "obs_variance": saved_variance,
            "equal_variances": self.equal_variances,
            "mean_path": mean_path,
            **on_count,
        }
        # The word "counted" is saved as it is, so that it applies afresh when years are appended.
        # A table is saved as it was aligned with the census.
        if isinstance(exists, str):
            options["exists"] = exists
        elif exists is not None:
            options["exists"] = existence_table

        fitted = self._layout.fitted
        counts = census.counts[fitted.rows]
        # `fitted.rows` are the years with any count, and `endog` their values on the scale of the
        # fit. The covariates stay in the census, so statsmodels gets no `exog`. `fixed` names the
        # parameters that are given and not estimated.
        self._declare(
            endog=counts if whole_counts else np.log(counts),
            exog=None,
            fitted=fitted,
            param_names=self._layout.names,
            derived_names=["mu_D", "synchrony", "K", *stages.quantities()],
            options=options,
            fixed=() if error_variance is None else ("obs_variance",),
            lags=self.maturity,
        )

    def _default_reps(self) -> int:
        """Return as many replicates as the budget of simulated counts allows, within limits."""
        scheme = self._layout.scheme
        budget = _WHOLE_COUNTS_BUDGET if scheme.whole_counts else _LOGNORMAL_BUDGET
        affordable = max(budget.counts // scheme.counts.size, budget.fewest)
        most = self.traits.default_reps if self.maturity == 1 else 200
        return min(most, affordable)

    def _estimate(self, settings: FitSettings) -> Estimates:
        return estimate(self._layout, settings)

    def _fitted_spec(self, record: Record) -> Specification:
        return with_detection(self._spec, record.estimates.params)

    def _interpret(self, record: Record) -> SchemeFit:
        return SchemeFit(self._fitted_spec(record), record, self._layout, self._stages)

    def loglike(self, params: ArrayLike) -> float:
        """Return the log-likelihood of the log counts, or by Laplace's method of whole counts.

        It takes the best level for each site, and the best start and trends that `mean_path`
        allows. By default it is charged for those.

        Parameters
        ----------
        $params

        Returns
        -------
        float
            The log-likelihood.
        """
        return self._layout.loglike(self._checked_params(params))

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
        return self._layout.score(self._checked_params(params))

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
        return self._layout.hessian(self._checked_params(params))


def cost(census: Census, reps: int, *, order: int, whole_counts: bool, obs_count: int = 0) -> Cost:
    """Estimate the peak memory and the time of a fit, so that too large a job can be refused.

    The fit has `reps` replicates and `order` lags. The terms follow the work of each stage. Their
    coefficients are only approximate, and tests/benchmarks/speed_limits.py checks the result
    against measurements. `obs_count` is the number of covariates that act on the count.
    """
    years, sites = census.counts.shape
    cells = years * sites
    # The mean has the covariates, a trend and a start.
    regressors = 2 + len(covariate_columns(census.covariate_names, census.names)) + obs_count

    # Memory, in floats, is that of the replicates or that of the draws of true sizes and forecasts.
    # The factors are about how many arrays of years by sites each replicate or draw holds at once.
    # `MAX_SIMULATED_VALUES` is the limit on the size of one block of simulated values.
    simulating = reps * cells * (24 + 2 * regressors)
    drawing = _HISTORIES * cells * (5 + 2 * regressors) + 2 * MAX_SIMULATED_VALUES
    floats = max(simulating, drawing)

    # Time is the number of likelihoods times the seconds that each takes.
    dimensions = order + 1  # the parameters of a search: the lags and a variance
    searches = _SIMULATIONS * reps + 500  # the 500 stand for the work that reps does not affect
    work_per_cell = 40 * regressors  # in nanoseconds, for each lag
    if whole_counts:  # the error beyond Poisson's is a further parameter
        dimensions += 1
        searches += 500
    if sites > 1:  # the synchrony and the sites' trends, and a dense system of years by years
        dimensions += 2
        work_per_cell += 2 * years
    # The finite differences of one Newton step take about (d + 1) (d + 2) / 2 likelihoods.
    # So this allows six steps for each search.
    likelihoods = 3 * (dimensions + 1) * (dimensions + 2) * searches
    seconds_per_cell = 1e-9 * order * work_per_cell
    seconds_per_likelihood = cells * seconds_per_cell + 1e-8 * years**2
    return Cost(floats, likelihoods * seconds_per_likelihood)
