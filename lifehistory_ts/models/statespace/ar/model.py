"""The state-space autoregression: its data, its options and its likelihood."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike, TimeLike
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.error import known_variance
from lifehistory_ts.census.sites import OBSERVATIONS, check_poisson
from lifehistory_ts.exceptions import option_error
from lifehistory_ts.inference.record import Estimates, FitSettings, Record
from lifehistory_ts.latent.series.design import SeriesParameters
from lifehistory_ts.models.base.family import Traits
from lifehistory_ts.models.base.yearly_options import KnownError
from lifehistory_ts.models.lags.life_history import Stages
from lifehistory_ts.models.statespace.ar.results import FreeLagsFit, StateSpaceARResults
from lifehistory_ts.models.statespace.design import MAX_MATURITY, mean_path_of, series_designs
from lifehistory_ts.models.statespace.estimation import estimate
from lifehistory_ts.models.statespace.model import SeriesModel
from lifehistory_ts.models.statespace.series import SeriesLayout
from lifehistory_ts.models.statespace.sites.design import MOST_LAGS, SitesLayout
from lifehistory_ts.models.statespace.sites.fit import SitesFit
from lifehistory_ts.models.statespace.sites.model import cost as poisson_cost
from lifehistory_ts.models.statespace.transforms import FreeLags

_WHOLE_COUNTS = {"poisson": "Poisson", "negative_binomial": "negative binomial"}
_POISSON_YEARS = 1000


@documented
class StateSpaceAR(SeriesModel[StateSpaceARResults]):
    """Density dependence from noisy yearly counts of **adults**, estimating the census error.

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
        the estimates, test and forecasts average over both, and over the size of any drift.

    See Also
    --------
    MultiSiteAR : The same model for many sites.

    Notes
    -----
    `fit` finds the maximum of the likelihood from many starts. Its default `reps` is 1,000 at
    maturity 1, 500 at 2 and 3, and 200 above; whole counts have 500 at maturity 1, and 200 above.
    With `bias_correct` it reports the maximum of the restricted likelihood, averaged over drift and
    the start, because the plain maximum overstates regulation. With `hold_back` there is no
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
        yearly_options=(KnownError("obs_variance"),),
        interval_methods=("inversion", "percentile", "wald"),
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
    ) -> None:
        self._stages = stages = Stages.checked(
            maturity, adult_survival, adult_survival_se, most=MAX_MATURITY
        )
        self.maturity, self.adult_survival = stages.maturity, stages.adult_survival
        self.adult_survival_se = stages.adult_survival_se
        census = self._read(endog, exog, time, hold_back)
        self.observation = arguments.one_of("observation", observation, OBSERVATIONS)
        known, by_year = known_variance(obs_variance, census.years, census.counted, self._rows)
        self._poisson: SitesLayout | None = None
        self._layout: Any
        mean_path = mean_path_of(free_start)
        self.free_start = None if mean_path is None else mean_path != "level"
        options = {**vars(stages), "obs_variance": by_year}
        if observation != "lognormal":
            self._layout = self._poisson = layout = self._poisson_layout(known, mean_path)
            values, fitted, names = census.counts[:, 0], layout.fitted, layout.names
            options["observation"] = observation
        else:
            values, lags = census.logs("StateSpaceAR"), FreeLags(self.maturity)
            coefs = [f"b{i + 1}" for i in range(self.maturity)]
            names = ["const", *census.covariate_names, *coefs, "sigma2", "obs_variance"]
            fitted = self._select_years(values, len(names), self.maturity)
            designs = series_designs(values, census, fitted, lags, known, mean_path)
            self._layout = SeriesLayout(designs)
            self._use(designs, lags.order, variances=2)
        self._declare(
            values[fitted.rows],
            None,
            fitted,
            param_names=names,
            derived_names=["mu_D", "K", *stages.quantities()],
            options={**options, "free_start": self.free_start},
            fixed=() if known is None else ("obs_variance",),
            lags=self.maturity,
        )
        if self._poisson:
            title = f"State-space autoregression with {_WHOLE_COUNTS[observation]} counts"
            self._amended(traits=dataclasses.replace(self.traits, title=title))

    def _poisson_layout(self, known: np.ndarray | None, mean_path: str | None) -> SitesLayout:
        """Whole counts are a scheme of one site."""
        years = len(self._census.single_series("StateSpaceAR"))
        if years > _POISSON_YEARS or self.maturity > MOST_LAGS:
            raise option_error(
                f'observation="{self.observation}" is limited to {_POISSON_YEARS:,} years and a '
                f"maturity of {MOST_LAGS}, and here they are {years:,} and {self.maturity}.",
                "observation",
                "maturity",
            )
        check_poisson(self._census)
        self._limit(poisson_cost, order=self.maturity, poisson=True)
        return SitesLayout(
            self._census,
            hold_back=self.hold_back,
            order=self.maturity,
            observation=self.observation,
            known_variance=known,
            equal_variances=True,
            mean_path=mean_path,
        )

    def _default_reps(self) -> int:
        """Return fewer replicates for the fits that cost more: whole counts, and more lags."""
        if self._poisson:
            return 500 if self.maturity == 1 else 200
        if self.maturity == 1:
            return 1000
        return 500 if self.maturity <= 3 else 200

    def _estimate(self, settings: FitSettings) -> Estimates:
        return estimate(self._layout, settings)

    def _interpret(self, record: Record) -> FreeLagsFit | SitesFit:
        if self._poisson:
            return SitesFit(self._spec, record, self._poisson, self._stages)
        return FreeLagsFit(self._spec, record, self._layout, self._stages)

    def loglike(self, params: ArrayLike) -> float:
        """The log-likelihood of the log counts, or by Laplace's method that of whole counts.

        It takes the best start if that is free, and is minus infinity outside the stationary region
        and for a negative variance.

        Parameters
        ----------
        $params

        Returns
        -------
        float
            The log-likelihood.
        """
        if self._poisson:
            return self._poisson.loglike(self._checked_params(params))
        return super().loglike(params)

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
        if self._poisson:
            return self._poisson.score(self._checked_params(params))
        return super().score(params)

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
        if self._poisson:
            return self._poisson.hessian(self._checked_params(params))
        return super().hessian(params)

    def _to_fit(self, standardised: np.ndarray) -> SeriesParameters | None:
        return self._design.from_standardised(standardised)
