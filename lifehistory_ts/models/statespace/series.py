"""The fit of one series with normal errors, which the Kalman filter explains."""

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
from lifehistory_ts.models.statespace.fit import DesignPosterior, StateSpaceFit

_NO_SIGNAL = (
    "The stated census error explains all the variance of the counts, so the data cannot tell "
    "whether the population is regulated, and nothing is estimated. Check obs_variance: it is the "
    "variance of the error in the log counts, so a CV of 20% is about 0.04."
)


@dataclass(frozen=True)
class SeriesLayout:
    """A `ModelLayout` of an intercept, the effects, the lags and the two variances."""

    designs: Designs[SeriesDesign]
    noise = slice(-2, -1)

    @property
    def lags(self) -> slice:
        return self.designs.ml.lags

    def to_params(self, design: SeriesDesign, fit: SeriesParameters) -> np.ndarray:
        return design.to_params(fit)

    def undefined(self, best: SeriesParameters) -> tuple[np.ndarray, np.ndarray, str] | None:
        if not self.error_explains_all(best):
            return None
        params = self.to_params(self.designs.ml, best)[0]
        params[:-1] = np.nan
        return params, params, _NO_SIGNAL

    def error_explains_all(self, best: SeriesParameters) -> bool:
        """Whether counts of a constant population would, by the stated error, vary as much."""
        design = self.designs.ml
        if not design.known_error or not design.error_pattern[design.seen].all():
            return False
        values, weights = design.series[design.seen], 1 / design.error_pattern[design.seen]
        squares = weights @ (values - np.average(values, weights=weights)) ** 2
        moves = design.mean.columns["drivers"] or design.mean.columns["initial_state"]
        is_flat = best.process.signal[0] == 0 and not moves
        return bool(is_flat or squares <= design.known_error * (len(values) - 1))


class SeriesFit(StateSpaceFit[SeriesDesign]):
    def __init__(
        self, spec: Specification, record: Record, layout: SeriesLayout, stages: Stages
    ) -> None:
        # The averaged design has every regressor, so it can hold any fit.
        super().__init__(spec, record, layout, stages, layout.designs.averaged)

    def _level(self, params: np.ndarray) -> np.ndarray:
        return self._reported.level(params, self._layout.lags)

    def _as_counts(self, levels: np.ndarray) -> np.ndarray:
        return self._reported.as_counts((levels - self._reported.center) / self._reported.unit)

    def _equilibrium(self) -> Quantity:
        def value(params: np.ndarray) -> np.ndarray:
            strength = life_history.strength(params[:, self._layout.lags])
            K = self._as_counts(self._level(params))
            return np.where((strength >= UNREGULATED) & (K > 0) & np.isfinite(K), K, np.nan)

        def studentised(alpha: float) -> np.ndarray:
            extra, level = self._estimates.extra, self._level(self._estimates.params[None])[0]
            ends = intervals.studentised_interval(
                level, extra["equilibrium_std_err"], extra["equilibrium_pivots"], alpha
            )
            return self._as_counts(np.array(ends[:2]))

        return Quantity(value=value, bounds=POSITIVE, heavy_tailed=True, studentised=studentised)

    def _loglike(self, fit: SeriesParameters) -> float:
        return prediction.loglike(self._designs.ml, fit)

    def at_maximum(self) -> Maximum:
        """The innovations are the reported fit's, since the plain one may misread the start."""
        design, rows = self._designs.ml, self._designs.ml.rows
        fitted = prediction.predicted(design, self._raw).mean
        mean, variance = prediction.predicted(self._reported, self._best)
        variance = variance + design.error_pattern * self._best.process.error
        values = self._spec.census.counts[rows, 0]
        values = np.log(values) if design.log else values
        return Maximum(
            values - design.unit * (design.series - fitted)[rows],
            (design.series - mean)[rows] / np.sqrt(variance[rows]),
            fitted_lags=design.transform.size - (design.known_error is not None),
            log_jacobian=-values.sum() if design.log else 0.0,
            llf=self._loglike(self._raw),
            nuisance_params=len(design.mean.columns["initial_state"]),
        )

    def one_year_ahead(self) -> np.ndarray:
        self._require_signal()
        mean, variance = prediction.predicted(self._reported, self._best)
        if self._best.process.strength[0] < UNREGULATED:  # nothing predicts where a walk begins
            mean[0] = np.nan
        return self._reported.as_counts(mean, variance)[self._designs.ml.rows]

    def _distribution(
        self,
        design_posterior: DesignPosterior[SeriesDesign],
        centre: tuple[SeriesDesign, SeriesParameters],
        request: ForecastRequest,
        count: int,
    ) -> ForecastDistribution:
        design, fits, best = design_posterior.design, design_posterior.draws, centre[1]
        future = design.standard_covariates(request.covariates)
        inputs = _filter_input(design, request)
        initial = None if request.initial is None else request.initial[0]
        standard = prediction.future_runs(design, fits, inputs, future, initial, request.rng)

        def runs(shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
            for sizes in standard(shape, rng):
                if request.census_error:
                    error = np.resize(fits.process.error, shape[1])
                    sizes = sizes + np.sqrt(error) * rng.standard_normal(shape)
                yield design.as_counts(sizes)

        def mean() -> np.ndarray:
            middle, variance = prediction.expected_future(*centre, inputs, future, initial)
            return design.as_counts(middle, variance + request.census_error * best.process.error)

        # A fit without noise ignores where the counts stand, and the runs do not.
        return ForecastDistribution(runs, None if notes.is_noiseless(best.process) else mean)

    def generator(self) -> ARGenerator:
        self._require_signal()
        design, process = self._reported, self._best.process
        coefs, returns = process.coefs[:, 0], process.strength[0] >= UNREGULATED
        return ARGenerator(
            coefs if returns else coefs / coefs.sum(),
            ma=() if process.ma is None else process.ma[:, 0],
            mean=self._level(self._estimates.params[None])[0] if returns else design.center,
            sigma2=process.sigma2[0] * design.unit**2,
            log=design.log,
            drift=0.0 if returns else design.unit * design.to_standardised(self._best)[0, 0],
        )

    def notes(self, findings: Findings) -> Iterator[Note]:
        yield from assumption_checks.linear_theory_notes(
            self._spec, findings, log=self._reported.log
        )
        yield from super().notes(findings)


def _filter_input(design: SeriesDesign, request: ForecastRequest) -> prediction.FilterInput:
    past, census = request.past, request.past.census
    values, variance = on_scale(census.counts[:, 0], past.by_year("obs_cv"), design.log)
    variance = (variance + past.by_year("obs_variance")) / design.unit**2
    later = census.covariates[design.length :]
    later = np.where(np.isnan(later), design.covariate_means, later)
    return prediction.FilterInput(
        (values - design.center) / design.unit,
        variance / design.known_error if design.known_error else np.ones(len(values)),
        design.standard_covariates(later),
        request.memory,
    )
