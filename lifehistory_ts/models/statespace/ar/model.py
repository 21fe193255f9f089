"""The state-space autoregression: its data, its options and its likelihood.

The model has two engines. Lognormal counts are fitted by the Kalman filter, through a
`SeriesLayout`. Whole counts, which are Poisson or negative binomial, need Laplace's approximation,
and are fitted as a scheme of one site, through a `SitesLayout`. Either layout holds the census as
the engine reads it, and the order of the parameters.

From the base classes, `_read` checks the user's data and aligns them by year as a `Census`, and
leaves in `_rows` the years of the rows as they were given. `_limit` refuses a job that is too
large. `_select_years` chooses the years that the likelihood explains, and `_set_designs` prepares
`loglike`. `_declare` ends the construction, by recording what the results need to know. `Stages`
holds the life history, and names the derived quantities that need adult survival.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike, TimeLike
from lifehistory_ts.census.detection import check_distinct
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.error import known_variance
from lifehistory_ts.census.sites import OBSERVATIONS, check_poisson
from lifehistory_ts.exceptions import option_error
from lifehistory_ts.inference.record import Estimates, FitSettings, Record
from lifehistory_ts.latent.series.design import SeriesParameters
from lifehistory_ts.models.base.family import Traits
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.base.yearly_options import KnownError
from lifehistory_ts.models.lags.life_history import Stages
from lifehistory_ts.models.statespace.ar.results import FreeLagsFit, StateSpaceARResults
from lifehistory_ts.models.statespace.design import MAX_MATURITY, mean_path_of, series_designs
from lifehistory_ts.models.statespace.detection import (
    Exposure,
    ObsExog,
    detection_of,
    detection_options,
    obs_param_names,
    with_detection,
)
from lifehistory_ts.models.statespace.estimation import estimate
from lifehistory_ts.models.statespace.model import SeriesModel
from lifehistory_ts.models.statespace.series import SeriesLayout
from lifehistory_ts.models.statespace.sites.design import MOST_LAGS, SitesLayout
from lifehistory_ts.models.statespace.sites.fit import SitesFit
from lifehistory_ts.models.statespace.sites.model import cost as sites_cost
from lifehistory_ts.models.statespace.transforms import FreeLags

# The name in the summary's title of each kind of whole count.
_DISTRIBUTION_NAMES = {"poisson": "Poisson", "negative_binomial": "negative binomial"}
_MOST_YEARS_OF_WHOLE_COUNTS = 1000


@documented
class StateSpaceAR(SeriesModel[StateSpaceARResults]):
    """Estimate density dependence and census error from noisy yearly counts of **adults**.

    The logarithm of the true number follows the autoregression of `StageStructuredAR`, with noise
    of variance ``sigma2``. Each log count adds an independent error of variance ``obs_variance``.
    At maturity 1 this is the Gompertz state-space model of Dennis et al. (2006). A short series
    says little about which variance is which, so expect wide intervals, and give the error if you
    know it.

    Parameters
    ----------
    endog : array_like
        The counts: a Series indexed by year, or an array with its years in `time`.
        An absent year and NaN both mean "not counted". Every count around a gap is used.
    exog : array_like, optional
        Covariates, by year. The row of year t acts on the true size of year t, counted or not.
    $time
    hold_back : int, optional
        Let the likelihood explain only the years that follow this many counted years, each given
        all earlier counts. The information criteria then compare with those of other models under
        the same `hold_back`. By default it explains every counted year.
    maturity : int, default 1
        The age at first breeding, in years, up to 12.
    adult_survival : float, optional
        The yearly survival of adults, known from other work. It adds D, the generation time, the
        return rate gamma and the return time to ``derived()``.
    adult_survival_se : float, default 0
        Its standard error, which widens the intervals of those four.
    observation : {"lognormal", "poisson", "negative_binomial"}, default "lognormal"
        The first is for counts above 0, and the others for whole counts, zeros included. With
        ``"poisson"``, `obs_variance` is the lognormal error beyond Poisson's, and 0 is pure
        Poisson. With ``"negative_binomial"``, for animals that clump, it is the squared CV beyond
        Poisson's, 1 / k.
    obs_variance : float or array_like, optional
        The known variance of the error in the log counts, ``log(1 + cv**2)``: one number, or a
        Series by year. By default it is estimated.
    free_start : bool, optional
        True lets the population start anywhere, as in a recovery or a decline, at the cost of one
        more parameter for each lag. False starts it from its stationary distribution. By default
        the estimates, test and forecasts average over both, and over the size of any drift, and
        the likelihood takes a distant start or a drift where that is worth its charge.
    $detection

    See Also
    --------
    MultiSiteAR : The same model for many sites.

    Notes
    -----
    `fit` finds the maximum of the likelihood from many starts. Its default `reps` is 1,000 at
    maturity 1, 500 at 2 and 3, and 200 above; whole counts have 500 at maturity 1, and 200 above.
    With `bias_correct` it reports the maximum of the restricted likelihood, averaged over drift and
    the start, because maximum likelihood overstates regulation. With `hold_back` there is no
    correction.

    References
    ----------
    Dennis, B., Ponciano, J. M., Lele, S. R., Taper, M. L. and Staples, D. F. (2006). Estimating
    density dependence, process noise, and observation error. Ecological Monographs 76, 323-341.

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> process = lh.ARGenerator([0.6], mean=5, sigma2=0.04, log=True)
    >>> counts = process.simulate(30, obs_cv=0.1, rng=0)
    >>> res = lh.StateSpaceAR(counts).fit(reps=0)  # leave reps out to test
    >>> list(res.params.index)
    ['const', 'b1', 'sigma2', 'obs_variance']
    """

    _results_class = StateSpaceARResults
    traits = Traits(
        title="State-space autoregression with census error (Dennis et al. 2006)",
        counted="adults",
        strength="mu_D",
        lowers_default_reps=True,
        yearly_options=(KnownError("obs_variance"), Exposure(), ObsExog()),
        smaller_job="fewer years, lags or covariates, or StageStructuredAR with obs_cv=",
        gap_handling="The filter carries the population across each gap",
        census_error_advice="Leave obs_variance out to estimate the error.",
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
        free_start: bool | None = None,
        exposure: ArrayLike | None = None,
        obs_exog: ArrayLike | None = None,
    ) -> None:
        # `checked` validates these three options, with `most` as the highest maturity.
        stages = Stages.checked(maturity, adult_survival, adult_survival_se, most=MAX_MATURITY)
        self._stages = stages
        self.maturity = stages.maturity
        self.adult_survival = stages.adult_survival
        self.adult_survival_se = stages.adult_survival_se

        census = self._read(endog, exog, time, hold_back)
        self.observation = arguments.one_of("observation", observation, OBSERVATIONS)
        # The known error comes as an array by year, and in the form in which it is saved, which is
        # a dictionary by year. Both are None if the error is to be estimated.
        error_variance, saved_variance = known_variance(
            obs_variance, census.years, census.counted, self._rows
        )
        # This checks the option, and gives "free_start" for True, "level" for False, or None.
        mean_path = mean_path_of(free_start)
        self.free_start = None
        if mean_path is not None:
            self.free_start = mean_path == "free_start"

        census.single_series("StateSpaceAR")
        on_count = detection_options(
            exposure, obs_exog, census, self._rows, are_tables=self._is_rebuilt
        )

        # These options rebuild the model when it is loaded or refitted.
        options = {**vars(stages), "obs_variance": saved_variance, **on_count}
        self._layout: SeriesLayout | SitesLayout
        if observation == "lognormal":
            values = census.logs("StateSpaceAR")
            lag_names = [f"b{lag}" for lag in range(1, self.maturity + 1)]
            effect_names = [*census.covariate_names, *obs_param_names(on_count)]
            names = ["const", *effect_names, *lag_names, "sigma2", "obs_variance"]
            detection = detection_of(on_count, len(values))
            fitted = self._select_years(values, len(names), self.maturity, detection)
            if self.hold_back:  # the years that are explained must tell the effects apart too
                is_fitted = np.isin(np.arange(len(values)), fitted.rows)
                check_distinct(on_count.get("obs_exog", {}), census, is_fitted[:, None])
            # `FreeLags` lets a search reach any stationary lags. The designs are the census laid
            # out for the full and the restricted likelihood, with the start as `mean_path` says.
            transform = FreeLags(self.maturity)
            designs = series_designs(
                values, census, fitted, transform, error_variance, mean_path, detection=detection
            )
            self._layout = SeriesLayout(designs)
            # The two variances are sigma2 and obs_variance.
            self._set_designs(designs, lag_count=self.maturity, variance_count=2)
        else:
            self._layout = self._whole_counts_layout(error_variance, mean_path, on_count)
            values = census.counts[:, 0]
            names = self._layout.names
            fitted = self._layout.fitted
            options["observation"] = observation  # left out for lognormal counts, the default
        options["free_start"] = self.free_start

        # `fitted.rows` are the years that the likelihood explains, and `endog` their values on the
        # scale of the fit. The covariates stay in the census, so statsmodels gets no `exog`.
        # `fixed` names the parameters that are given and not estimated.
        self._declare(
            endog=values[fitted.rows],
            exog=None,
            fitted=fitted,
            param_names=names,
            derived_names=["mu_D", "K", *stages.quantities()],
            options=options,
            fixed=() if error_variance is None else ("obs_variance",),
            lags=self.maturity,
        )
        if observation != "lognormal":
            title = f"State-space autoregression with {_DISTRIBUTION_NAMES[observation]} counts"
            # `_amended` changes what `_declare` has just recorded, for this model alone.
            self._amended(traits=dataclasses.replace(self.traits, title=title))

    def _whole_counts_layout(
        self, error_variance: np.ndarray | None, mean_path: str | None, on_count: dict[str, Any]
    ) -> SitesLayout:
        """Check the whole counts and the size of the job, and lay them out as one site.

        `error_variance` is the known variance of the error beyond Poisson's by year, or None to
        estimate it. `mean_path` says how the start is treated.
        `on_count` holds the options `exposure` and `obs_exog`, as far as they were given.
        """
        # `single_series` refuses several columns, with this name in its message.
        years = len(self._census.single_series("StateSpaceAR"))
        if years > _MOST_YEARS_OF_WHOLE_COUNTS or self.maturity > MOST_LAGS:
            raise option_error(  # a ValueError that also records the options at fault
                f'observation="{self.observation}" is limited to {_MOST_YEARS_OF_WHOLE_COUNTS:,} '
                f"years and a maturity of {MOST_LAGS}, and here they are {years:,} and "
                f"{self.maturity}.",
                "observation",
                "maturity",
            )
        check_poisson(self._census)
        obs_count = len(obs_param_names(on_count))
        self._limit(sites_cost, order=self.maturity, whole_counts=True, obs_count=obs_count)
        # The counts are now known to be whole numbers, with enough above 0, and the job not to be
        # too large for the engine for sites. The layout refuses any hold_back. One site has no
        # others to differ from, hence `equal_variances`.
        return SitesLayout(
            self._census,
            hold_back=self.hold_back,
            order=self.maturity,
            observation=self.observation,
            known_variance=error_variance,
            equal_variances=True,
            mean_path=mean_path,
            on_count=on_count,
        )

    def _default_reps(self) -> int:
        """Return fewer replicates for the fits that cost more: whole counts, and more lags."""
        if isinstance(self._layout, SitesLayout):
            return 500 if self.maturity == 1 else 200
        if self.maturity == 1:
            return 1000
        return 500 if self.maturity <= 3 else 200

    def _estimate(self, settings: FitSettings) -> Estimates:
        return estimate(self._layout, settings)

    def _fitted_spec(self, record: Record) -> Specification:
        return with_detection(self._spec, record.estimates.params)

    def _interpret(self, record: Record) -> FreeLagsFit | SitesFit:
        spec = self._fitted_spec(record)
        if isinstance(self._layout, SitesLayout):
            return SitesFit(spec, record, self._layout, self._stages)
        return FreeLagsFit(spec, record, self._layout, self._stages)

    def loglike(self, params: ArrayLike) -> float:
        """Return the log-likelihood of the log counts, or by Laplace's method of whole counts.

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
        if isinstance(self._layout, SitesLayout):
            return self._layout.loglike(self._checked_params(params))
        return super().loglike(params)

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
        if isinstance(self._layout, SitesLayout):
            return self._layout.score(self._checked_params(params))
        return super().score(params)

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
        if isinstance(self._layout, SitesLayout):
            return self._layout.hessian(self._checked_params(params))
        return super().hessian(params)

    def _fit_at(self, standard_params: np.ndarray) -> SeriesParameters | None:
        return self._design.from_standard_params(standard_params)
