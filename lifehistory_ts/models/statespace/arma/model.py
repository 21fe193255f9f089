"""The stage-structured autoregression with its life history built in, and its results.

The life history fixes the autoregressive coefficients b except for their sum, which is 1 - mu_D.
`KnownLifeHistory` turns mu_D into all the coefficients. A design is the census laid out for the
Kalman filter, in standard units.

From the base classes, `_read` checks the user's data and aligns them by year as a `Census`, and
leaves in `_rows` the years of the rows as they were given. `_select_years` chooses the years that
the likelihood explains, and `_set_designs` prepares `loglike`. `_declare` ends the construction, by
recording what the results need to know. `Stages` holds the life history.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike, TimeLike
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.error import cv_by_year, on_scale
from lifehistory_ts.inference.hypothesis import HypothesisTest
from lifehistory_ts.inference.record import Estimates, FitSettings, Record
from lifehistory_ts.latent.series.design import SeriesDesign, SeriesParameters
from lifehistory_ts.models.base.family import Traits
from lifehistory_ts.models.base.results import CensusResults
from lifehistory_ts.models.base.yearly_options import KnownError
from lifehistory_ts.models.lags import results
from lifehistory_ts.models.lags.life_history import Stages
from lifehistory_ts.models.lags.results import roots
from lifehistory_ts.models.statespace.arma.alternatives import ARMAAlternatives
from lifehistory_ts.models.statespace.arma.fit import ARMAFit, ARMALayout, score_statistics
from lifehistory_ts.models.statespace.design import (
    MAX_MATURITY,
    Designs,
    mean_path_of,
    series_designs,
)
from lifehistory_ts.models.statespace.estimation import estimate
from lifehistory_ts.models.statespace.model import SeriesModel
from lifehistory_ts.models.statespace.transforms import KnownLifeHistory, checked_shares

# The names of the moving average's parameters, by their number.
_MA_NAMES = {0: (), 1: ("ma_last",), 2: ("ma", "ma_last")}


@documented
class StageStructuredARMAResults(CensusResults[ARMAFit]):
    """The fit of `StageStructuredARMA`.

    The rows of `derived` are those of `StageStructuredARResults`. Among `params`, ``b_sum`` is the
    sum of the lags' coefficients, ``ma_last`` the noise's moving-average coefficient at lag
    maturity - 1, and ``ma`` that at each earlier lag. `generator` has them all written out.
    """

    _alternatives_class = ARMAAlternatives

    roots = roots
    plot_diagnostics = results.plot_diagnostics

    def test_life_history(self) -> HypothesisTest:
        """Test whether the counts contradict the stated survival and `density_acts_on`.

        With a few decades of counts it has next to no power, so passing it confirms nothing.

        $returns_test
        """
        if self.model.maturity == 1:
            raise ValueError("At maturity 1 the life history fixes nothing, so there is no test.")
        return self._simulated_test("life history", "the life history", self._fit.test_life_history)


@documented
class StageStructuredARMA(SeriesModel):
    """Estimate density dependence from counts of **adults** whose life history is known.

    Given adult survival and where density acts, equation 4 of Lande et al. (2002) fixes all the
    lags but for ``mu_D``. That gives more power than `StageStructuredAR`, and frees the data to
    estimate the noise, which is a moving average when a bad year is bad for every vital rate.

    Parameters
    ----------
    endog : array_like
        The counts: a Series indexed by year, or an array with its years in `time`. An absent year
        and NaN both mean "not counted", and every count around a gap is used. A count may be 0
        unless `log` is set.
    $exog
    $time
    hold_back : int, optional
        Let the likelihood explain only the years that follow this many counted years, each given
        all earlier counts, so that the information criteria compare with those of other models. The
        estimates are then not corrected for bias.
    maturity : int
        The age at first breeding, in years, up to 12.
    adult_survival : float
        The yearly survival of adults, known from other work.
    density_acts_on : str or dict
        ``"fecundity"`` (with survival to age 1), ``"juvenile_survival"``, ``"adult_survival"``, or
        a mapping of these to their known shares of D. A wrong one costs power, and biases D.
    adult_survival_se : float, default 0
        The standard error of `adult_survival`.
    correlated_rates : bool, default True
        Allow the vital rates to vary together. Without it, such rates look like regulation.
    $log
    $obs_cv
    free_start : bool, optional
        True lets the population start anywhere, as in a recovery or a decline, at the cost of one
        more parameter for each lag. False starts it from its stationary distribution. By default
        the estimates, test and forecasts average over both, and over the size of any drift, and
        the likelihood takes a distant start or a drift where that is worth its charge.

    See Also
    --------
    StageStructuredAR : For a life history of which only the age at maturity is known.

    References
    ----------
    $lande2002

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> birds = lh.datasets.load_simulated_birds()
    >>> model = lh.StageStructuredARMA(
    ...     birds, maturity=2, adult_survival=0.7, density_acts_on="fecundity"
    ... )
    >>> res = model.fit(reps=0)  # a first look; leave out reps for the test and intervals
    >>> list(res.params.index)
    ['const', 'b_sum', 'ma_last', 'sigma2']
    """

    fit: Callable[..., StageStructuredARMAResults]
    _results_class = StageStructuredARMAResults
    traits = Traits(
        title="Stage-structured ARMA with a known life history (Lande et al. 2002)",
        counted="adults",
        strength="mu_D",
        yearly_options=(KnownError("obs_cv"),),
        smaller_job="fewer years, lags or covariates, or StageStructuredAR",
        gap_handling="The filter carries the population across each gap",
        census_error_advice="obs_cv= allows for a known error, and StateSpaceAR estimates one.",
    )

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        time: TimeLike | None = None,
        hold_back: int | None = None,
        maturity: int,
        adult_survival: float,
        density_acts_on: Any,
        adult_survival_se: float = 0,
        correlated_rates: bool = True,
        log: bool = False,
        obs_cv: ArrayLike | None = None,
        free_start: bool | None = None,
    ) -> None:
        # Each check returns its value, or raises an error. `Stages.checked` would allow a survival
        # that is unknown or 0, which this model cannot use, so those are refused first.
        hint = "If it is not known, or adults breed only once, use StageStructuredAR."
        survival = arguments.real_number("adult_survival", adult_survival, above=0, hint=hint)
        stages = Stages.checked(maturity, survival, adult_survival_se, most=MAX_MATURITY)
        self._stages = stages
        self.maturity = stages.maturity
        self.adult_survival = survival
        self.adult_survival_se = stages.adult_survival_se
        self.log = arguments.flag("log", log)
        shares = checked_shares(density_acts_on, self.maturity)  # such as {"fecundity": 1.0}
        self.correlated_rates = arguments.flag("correlated_rates", correlated_rates)

        # Read the counts and their known error.
        census = self._read(endog, exog, time, hold_back)
        # This checks the option, and gives "free_start" for True, "level" for False, or None.
        mean_path = mean_path_of(free_start)
        self.free_start = None
        if mean_path is not None:
            self.free_start = mean_path == "free_start"
        # These refuse several columns, and on logarithms a zero. The texts are for the messages.
        values = census.single_series("StageStructuredARMA")
        if self.log:
            values = census.logs("StageStructuredARMA with log=True", "Or use log=False.")
        # This is each year's coefficient of variation, with 0 in the gaps or if none was given.
        cv = cv_by_year(obs_cv, census.years, census.counted, self._rows)
        has_error = bool(cv.any())

        # Name the parameters, and lay the census out for the likelihood.
        self._transform = KnownLifeHistory(
            self.maturity, survival, shares, correlated=self.correlated_rates, has_error=has_error
        )
        ma_names = _MA_NAMES[self._transform.ma_count]
        names = ["const", *census.covariate_names, "b_sum", *ma_names, "sigma2"]
        fitted = self._select_years(values, len(names), self.maturity)

        def designs_on_scale(*, log: bool) -> Designs[SeriesDesign]:
            # These are the counts or their logarithms, and the variance that the CV implies there.
            series, error_variance = on_scale(census.counts[:, 0], cv, log)
            known_variance = error_variance if has_error else None
            return series_designs(
                series, census, fitted, self._transform, known_variance, mean_path, log=log
            )

        self._layout = ARMALayout(designs_on_scale(log=self.log))
        # Among the params, b_sum stands for all the lags, and sigma2 is the only variance.
        self._set_designs(self._layout.designs, lag_count=1, variance_count=1)
        # A fit on counts also tests and forecasts on logarithms, and lays those out when it must.
        self._make_log_designs = partial(designs_on_scale, log=True)

        # These options rebuild the model when it is loaded or refitted.
        saved_cv = None
        if has_error:
            # It maps each year to its CV, in plain Python numbers, as saved options must be.
            saved_cv = dict(zip(census.years.tolist(), cv.tolist(), strict=True))
        options = {
            **vars(stages),  # maturity, adult_survival and adult_survival_se
            "density_acts_on": shares,
            "correlated_rates": self.correlated_rates,
            "log": self.log,
            "obs_cv": saved_cv,
            "free_start": self.free_start,
        }
        # `fitted.rows` are the years that the likelihood explains, and `endog` their values on the
        # scale of the fit. The covariates stay in the census, so statsmodels gets no `exog`.
        self._declare(
            endog=values[fitted.rows],
            exog=None,
            fitted=fitted,
            param_names=names,
            derived_names=["mu_D", "K", *stages.quantities()],
            options=options,
            lags=self.maturity,
        )

    @property
    def density_acts_on(self) -> dict[str, float]:
        """Each pathway's share of D."""
        return dict(self._spec.options["density_acts_on"])

    def _fit_at(self, standard_params: np.ndarray) -> SeriesParameters | None:
        """Return the engine's form of these parameters, or None if they are not stationary.

        The design expects a coefficient for every lag, and the variance of the error too.
        """
        design = self._design
        b_sum_position = design.effects.stop
        intercept_and_effects = standard_params[:b_sum_position]
        b_sum = standard_params[b_sum_position]
        ma_params = standard_params[b_sum_position + 1 : -1]
        sigma2 = standard_params[-1]

        # The transform works on a column for each set of parameters, and here there is one.
        coefs = self._transform.coefs(np.array([1 - b_sum]))[:, 0]
        ma = self._transform.moving_average(ma_params[:, None])
        variances = [sigma2, design.known_error or 0]
        written_out = np.concatenate([intercept_and_effects, coefs, variances])
        return design.from_standard_params(written_out, ma)

    def _estimate(self, settings: FitSettings) -> Estimates:
        if self.maturity == 1:  # the life history fixes nothing, so there is no test of it
            return estimate(self._layout, settings)
        return estimate(self._layout, settings, extra_statistics=score_statistics)

    def _interpret(self, record: Record) -> ARMAFit:
        return ARMAFit(self._spec, record, self._layout, self._stages, self._make_log_designs)
