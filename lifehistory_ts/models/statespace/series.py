"""The fit of one series with normal errors, whose likelihood comes from the Kalman filter.

`StateSpaceAR` and `StageStructuredARMA` both build on this. A `SeriesDesign` holds the counts, or
their logarithms, in standard units: value = design.center + design.unit * standard value.
`SeriesParameters` hold a latent `process` and the coefficients of its mean path in those units,
with a column for each fit, so that index 0 picks the value of a single fit. The `params` that the
user sees are in the original units, with a row for each fit.

The "strength" of regulation is mu_D = 1 - sum(b), where b are the autoregressive coefficients.
Below `UNREGULATED` it counts as 0: the process is then a random walk, and has no equilibrium K.

A process's `sigma2` is the variance of its noise, `signal` half that of the true yearly change, and
`error` the mean variance of the census error. The design's `known_error` is that mean if the user
stated it, and otherwise None. Its `error_pattern` is each year's error variance over the mean, and
`seen` marks the counted years. `mean.columns` gives the positions of each group of the mean's
regressors, such as the "drivers", which are covariates, and the "initial_state". `design.as_counts`
converts from standard units, and given a variance returns the expected count.

The "initial_state" allows a drift or a start far from equilibrium. A model has several designs,
which hold the same counts and differ in that term. `ml` has it only if the user asked for it, and
`averaged` always has it, under a prior. `_raw_design` is the one that maximum likelihood took. If
that is `averaged`, its log-likelihood already includes a penalty for the term.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lifehistory_ts.census.error import on_scale
from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.quantities import POSITIVE, Quantity
from lifehistory_ts.inference.record import Record
from lifehistory_ts.latent.process import UNREGULATED
from lifehistory_ts.latent.series import prediction
from lifehistory_ts.latent.series.design import SeriesDesign, SeriesParameters
from lifehistory_ts.models.base import assumption_checks
from lifehistory_ts.models.base.family import (
    Findings,
    ForecastDistribution,
    ForecastRequest,
    Maximum,
    Note,
)
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.lags import life_history
from lifehistory_ts.models.lags.life_history import Stages
from lifehistory_ts.models.statespace import notes
from lifehistory_ts.models.statespace.design import Designs
from lifehistory_ts.models.statespace.detection import coming_detection, past_detection
from lifehistory_ts.models.statespace.estimation import NoSignal
from lifehistory_ts.models.statespace.fit import DesignPosterior, PointEstimate, StateSpaceFit

_NO_SIGNAL = (
    "The stated census error explains all the variance of the counts, so the data cannot tell "
    "whether the population is regulated, and nothing is estimated. Check obs_variance: it is the "
    "variance of the error in the log counts, so a CV of 20% is about 0.04."
)


@dataclass(frozen=True)
class SeriesLayout:
    """The `ModelLayout` whose params are: intercept, effects, lags, sigma2 and obs_variance."""

    designs: Designs[SeriesDesign]
    noise = slice(-2, -1)  # the position of sigma2

    @property
    def lags(self) -> slice:
        """The positions of the autoregressive coefficients."""
        return self.designs.ml.lags

    def to_params(self, design: SeriesDesign, fit: SeriesParameters) -> np.ndarray:
        """Return a row of params for each column of `fit`."""
        return design.to_params(fit)

    def to_raw_params(self, design: SeriesDesign, fit: SeriesParameters) -> np.ndarray:
        """Return the same as `to_params`, which rounds nothing."""
        return design.to_params(fit)

    def no_signal(self, best: SeriesParameters, params_raw: np.ndarray) -> NoSignal | None:
        """If the known error explains everything, return params that are NaN except for it."""
        if not self.error_explains_all(best):
            return None
        params = params_raw.copy()
        params[:-1] = np.nan
        return NoSignal(params=params, params_raw=params, reason=_NO_SIGNAL)

    def error_explains_all(self, best: SeriesParameters) -> bool:
        """Return whether a constant population, counted with the known error, explains the data.

        That is so if the `best` fit has no process noise and nothing else moves its mean, or if the
        counts vary no more than the error alone would make them. It is never so if the error is
        estimated, or if any count is exact.
        """
        design = self.designs.ml
        relative_variances = design.error_pattern[design.seen]  # each count's over the mean one
        if not design.known_error:  # the error is estimated (None), or known to be 0
            return False
        if (relative_variances == 0).any():  # some count is exact
            return False

        columns = design.mean.columns
        # Each group is a range of positions, which is empty if the mean lacks it.
        # These two groups act through the lags. A straight line in time does not, and is left out.
        mean_moves = bool(columns["drivers"] or columns["initial_state"])
        has_no_noise = best.process.signal[0] == 0  # a negligible estimate was set to exactly 0
        if has_no_noise and not mean_moves:
            return True

        # Compare the weighted sum of squares about the mean with its expectation under pure error.
        values = (design.series - design.obs_path(best)[:, 0])[design.seen]
        weights = 1 / relative_variances
        sum_of_squares = weights @ (values - np.average(values, weights=weights)) ** 2
        expected_from_error = design.known_error * (len(values) - 1 - len(design.obs_units))
        return bool(sum_of_squares <= expected_from_error)


class SeriesFit(StateSpaceFit[SeriesDesign]):
    """The equilibrium, fitted values and forecasts of one series with normal errors.

    From the base class, `_best` is the reported fit and `_reported` its design, while `_raw` is the
    maximum-likelihood fit, whose design is `_raw_design`.
    """

    def __init__(
        self, spec: Specification, record: Record, layout: SeriesLayout, stages: Stages
    ) -> None:
        # The averaged design has every regressor, so it can hold any fit.
        super().__init__(spec, record, layout, stages, reported=layout.designs.averaged)

    def _level(self, params: np.ndarray) -> np.ndarray:
        """Return K, or ln K for a fit on logarithms, for each row of `params`."""
        return self._reported.level(params, self._layout.lags)

    def _level_as_count(self, levels: np.ndarray) -> np.ndarray:
        design = self._reported
        return design.as_counts((levels - design.center) / design.unit)

    def _equilibrium(self) -> Quantity:
        """Return the quantity K, whose interval is a bootstrap-t on the scale of the fit.

        K is NaN without regulation, or if it is not positive and finite. The bootstrap saved the
        "pivots", each replicate's (estimate - truth) / standard error, from which the interval is
        found before it is converted to counts.

        A `Quantity` holds the rules for one row of the results. `value` computes K from rows of
        params, and `studentised` gives the two ends of its interval at alpha. `heavy_tailed` says
        that K, as a ratio, has no standard deviation, so a range of quantiles stands in for one.
        """

        def value(params: np.ndarray) -> np.ndarray:
            strength = life_history.strength(params[:, self._layout.lags])  # 1 less their sum
            K = self._level_as_count(self._level(params))
            exists = (strength >= UNREGULATED) & (K > 0) & np.isfinite(K)
            return np.where(exists, K, np.nan)

        def studentised(alpha: float) -> np.ndarray:
            extra = self._estimates.extra
            level = self._level(self._estimates.params[None])[0]  # the estimates as a single row
            # The ends are the level less its standard error times the pivots' outer quantiles.
            interval = intervals.studentised_interval(
                level, extra["equilibrium_std_err"], extra["equilibrium_pivots"], alpha
            )
            return self._level_as_count(np.array([interval.lower, interval.upper]))

        return Quantity(value=value, bounds=POSITIVE, heavy_tailed=True, studentised=studentised)

    def _loglike(self, fit: SeriesParameters) -> float:
        return prediction.loglike(self._raw_design, fit)

    def at_maximum(self) -> Maximum:
        """Return the fitted values, the innovations, and what the information criteria need.

        The fitted values are the maximum-likelihood fit's. The innovations are the reported fit's.
        """
        design = self._designs.ml
        rows = design.rows  # the years that the likelihood explains
        values = self._spec.census.counts[rows, 0]  # of the only series
        # The Jacobian turns a likelihood of logarithms into one of the counts themselves.
        log_jacobian = 0.0
        if design.log:
            values = np.log(values)
            log_jacobian = -values.sum()  # as the derivative of ln(count) is 1 / count

        raw_prediction = prediction.predicted(self._raw_design, self._raw)
        raw_series = design.series - design.obs_path(self._raw)[:, 0]  # on the scale of the sizes
        residuals = design.unit * (raw_series - raw_prediction.mean)[rows]

        # `predicted` gives the mean and the variance of each year's true size, given the earlier
        # counts, in standard units. The two designs hold the same series and errors.
        # A count's innovation has the variance of the predicted true size plus that of the error.
        predicted = prediction.predicted(self._reported, self._best)
        variance = predicted.variance + design.error_pattern * self._best.process.error
        series = design.series - design.obs_path(self._best)[:, 0]
        innovations = (series - predicted.mean)[rows] / np.sqrt(variance[rows])

        # The test of the residuals loses a degree of freedom for each parameter that was fitted to
        # make them uncorrelated. Those are the search's parameters, less the size of the noise if
        # the error is known. The likelihood finds the mean and any overall scale without a search,
        # so `size` counts only the lags, any moving average, and at most one variance parameter.
        fitted_lags = design.transform.size
        if design.known_error is not None:
            fitted_lags -= 1
        return Maximum(
            fitted=values - residuals,
            innovations=innovations,
            fitted_lags=fitted_lags,
            log_jacobian=log_jacobian,
            llf=self._loglike(self._raw),
            # These were estimated too, but are not among the params. The AIC charges for them.
            nuisance_params=len(design.mean.columns["initial_state"]),
        )

    def one_year_ahead(self) -> np.ndarray:
        """Return the expected size in each fitted year, given the earlier counts."""
        self._require_signal()
        mean, variance = prediction.predicted(self._reported, self._best)
        if self._best.process.strength[0] < UNREGULATED:  # nothing predicts where a walk begins
            mean[0] = np.nan
        return self._reported.as_counts(mean, variance)[self._designs.ml.rows]

    def _distribution(
        self,
        posterior: DesignPosterior[SeriesDesign],
        centre: PointEstimate[SeriesDesign],
        request: ForecastRequest,
    ) -> ForecastDistribution:
        """Return a forecast with runs under the `posterior` draws, and its mean under `centre`.

        `request` holds the counts to start from, the future covariates, any `initial` size that
        replaces the last true one, and whether to add census error to the true sizes. The result
        holds two functions, so nothing is simulated until it is needed. There is no function for
        the mean if `centre` has next to no noise.
        """
        design = posterior.design
        draws = posterior.draws
        future_covariates = design.standard_covariates(request.covariates)
        past = _filter_input(design, request)
        # `request.initial` has a count for each series, and here there is one.
        initial = None if request.initial is None else request.initial[0]
        # This draws the last true sizes once for each posterior draw, with `request.rng`. It
        # returns a function that simulates on from them in standard units, with the generator that
        # it is given for the yearly noise.
        true_runs = prediction.future_runs(
            design, draws, past, future_covariates, initial, request.rng
        )
        detection = coming_detection(request)  # None unless the forecast is on the counts' scale

        def runs(shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
            """Yield each year's sizes in `shape`, which is (repeats, sets of parameters)."""
            for year, sizes in enumerate(true_runs(shape, rng)):
                if detection is not None:
                    logs = detection.of_years(slice(year, year + 1)).logs(design.obs_params(draws))
                    sizes = sizes + np.resize(logs, shape[1]) / design.unit
                if request.census_error:
                    # `true_runs` gives five sets of three draws the draws 0, 1, 2, 0, 1. np.resize
                    # repeats in the same way, so each set gets its own draw's error variance.
                    error_variance = np.resize(draws.process.error, shape[1])
                    sizes = sizes + np.sqrt(error_variance) * rng.standard_normal(shape)
                yield design.as_counts(sizes)

        def mean() -> np.ndarray:
            """Return each coming year's expected count, from its moments in standard units."""
            expected, variance = prediction.expected_future(
                centre.design, centre.fit, past, future_covariates, initial
            )
            if detection is not None:
                logs = detection.logs(design.obs_params(centre.fit))
                expected = expected + logs[:, 0, 0] / design.unit
            if request.census_error:
                variance = variance + centre.fit.process.error
            return design.as_counts(expected, variance)

        if notes.is_noiseless(centre.fit.process):
            # Such a fit ignores where the counts stand, so the mean is left to be that of the runs.
            return ForecastDistribution(runs, mean=None)
        return ForecastDistribution(runs, mean)

    def generator(self) -> ARGenerator:
        """Return the true population's process at the estimates, in the original units.

        `ARGenerator` simulates an autoregression with the lags `coefs` and any moving average `ma`,
        about its `mean`, and adds `drift` to each year. With `log` all of those are on logarithms.
        The lags and the moving average have no unit, and so need no converting.
        """
        self._require_signal()
        design = self._reported
        process = self._best.process
        coefs = process.coefs[:, 0]
        if process.strength[0] >= UNREGULATED:
            mean = self._level(self._estimates.params[None])[0]
            drift = 0.0
        else:
            # A random walk has an exact unit root, and its intercept is a drift. It has no
            # equilibrium, so the mean of the data stands in for one.
            # A search stops just short of the unit root, so the lags are scaled to sum to 1.
            coefs = coefs / coefs.sum()
            mean = design.center - design.unit * design.obs_path(self._best)[design.seen].mean()
            intercept = design.to_standard_params(self._best)[0, 0]  # the first parameter
            drift = design.unit * intercept
        return ARGenerator(
            coefs,
            ma=() if process.ma is None else process.ma[:, 0],
            mean=mean,
            sigma2=process.sigma2[0] * design.unit**2,
            log=design.log,
            drift=drift,
        )

    def notes(self, findings: Findings) -> Iterator[Note]:
        """Yield the notes on the limits of a linear model, and then those that all fits have."""
        yield from assumption_checks.linear_theory_notes(
            self._spec, findings, log=self._reported.log
        )
        yield from super().notes(findings)


def _filter_input(design: SeriesDesign, request: ForecastRequest) -> prediction.FilterInput:
    """Return the counts that a forecast starts from, in the standard units of `design`.

    They may end before the fitted census does, or go on beyond it with appended years.
    """
    past = request.past
    census = past.census
    # A model states its error by one of these two options, and the other is then 0 in every year.
    # `on_scale` gives the counts or their logarithms, and the variance that a CV implies there.
    values, variance_from_cv = on_scale(census.counts[:, 0], past.by_year("obs_cv"), design.log)
    error_variance = (variance_from_cv + past.by_year("obs_variance")) / design.unit**2
    # The filter multiplies the pattern by the process's `error`. A known one is the mean variance
    # of the fitted years, so dividing by it here gives each year back its own stated variance.
    if design.known_error:
        error_pattern = error_variance / design.known_error
    else:  # the error is estimated, and the same in every year, or it is 0
        error_pattern = np.ones(len(values))

    # The design has the covariates of its own years. A missing one in a later year gets the mean.
    appended = census.covariates[design.length :]
    appended = np.where(np.isnan(appended), design.covariate_means, appended)
    return prediction.FilterInput(
        series=(values - design.center) / design.unit,
        error_pattern=error_pattern,
        later=design.standard_covariates(appended),
        memory=request.memory,  # work that the forecasts of one run of predictions share
        detection=past_detection(past),
    )
