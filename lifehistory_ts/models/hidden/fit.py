"""The quantities, test and futures of a model whose counts are one hidden linear process."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.quantities import POSITIVE, Quantity
from lifehistory_ts.inference.record import Record
from lifehistory_ts.latent import smoother
from lifehistory_ts.latent.design import LatentDesign, LatentFit
from lifehistory_ts.latent.nulls import SeriesNulls, null_fit
from lifehistory_ts.latent.plausible import plausible_fits
from lifehistory_ts.latent.ratio_test import RatioTest
from lifehistory_ts.models.base.family import Evidence, Maximum, Scenario
from lifehistory_ts.models.base.risk import SETS, rival_share
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.base.strain import may_start_far
from lifehistory_ts.models.base.unregulated import Futures, Runs, mix_futures, unregulated_share
from lifehistory_ts.models.hidden.future import futures
from lifehistory_ts.models.hidden.layout import UNREGULATED, Designs
from lifehistory_ts.models.hidden.quantities import enveloped, tested_strength
from lifehistory_ts.models.lags import life_history
from lifehistory_ts.models.lags.life_history import Stages


class HiddenFit:
    """Most of a `Fit`. `best` is the maximum, and `lags` the parameters that sum to 1 - mu_D."""

    _gain_on_logs = 0.0
    _has_equilibrium = True
    _is_noiseless = False

    def __init__(
        self,
        spec: Specification,
        record: Record,
        designs: Designs,
        history: Stages,
        best: LatentFit,
        lags: slice,
    ) -> None:
        self._design, self._whole = designs.likelihood, designs.whole
        self._distant, self._drifting = designs.distant, designs.drifting
        self._start_gain = designs.start_gain
        self._spec, self._history, self._best = spec, history, best
        self._estimates, self._settings = record.estimates, record.settings
        self._lags, self._one_lag = lags, lags.stop == lags.start + 1
        self._reported = self._design, best  # the fit at `params`
        self._samples: dict[tuple[LatentDesign, bool], LatentFit] = {}
        self._start_fact = (
            "Start",
            "free, far from equilibrium" if self._whole.free_start else "stationary",
        )
        self.has_signal = "no_signal" not in record.estimates.extra

    def _require_signal(self) -> None:
        if not self.has_signal:
            raise ValueError(self._estimates.notes[0])

    def _to_params(self, fits: LatentFit) -> np.ndarray:
        return self._whole.to_params(fits)

    def _nulls(self) -> SeriesNulls:
        return SeriesNulls(self._whole, self._settings)

    @cached_property
    def _may_start_far(self) -> bool:
        """Whether a recovery is plausible, although the fit has a stationary start."""
        whole = self._whole
        if whole.free_start or whole.has_trend:
            return False
        return may_start_far(np.arange(whole.length), whole.series, self._start_gain)

    @cached_property
    def _test(self) -> RatioTest:
        estimate = float(life_history.strength(self._estimates.params[self._lags]))
        also = partial(SeriesNulls, self._distant, self._settings) if self._may_start_far else None
        progress = self._settings.progress
        return RatioTest(self._nulls(), progress, estimate, tests_one=self._one_lag, also=also)

    def _plausible(self, design: LatentDesign, *, regulated: bool) -> LatentFit:
        if (design, regulated) not in self._samples:
            use = "plausible parameters" if regulated else "plausible walks"
            rng, modes = stream(self._settings.seed, use), self._estimates.extra["angles"]
            found = plausible_fits(design, modes if regulated else None, self._settings.reps, rng)
            self._samples[design, regulated] = found
        return self._samples[design, regulated]

    @property
    def _plausible_fits(self) -> LatentFit:
        return self._plausible(self._whole, regulated=True)

    def quantities(self) -> dict[str, Quantity]:
        names, strongest = self._spec.param_names, self._design.coordinates.strongest
        reps = self._settings.reps
        parameter = enveloped(self._plausible_values, reps)
        table = dict.fromkeys(self._spec.free, parameter())
        table |= {name: parameter(bounds=POSITIVE) for name in names[names.index("sigma2") :]}
        table |= tested_strength(lambda: self._test, self._spec, self._lags, strongest, reps)
        table["K"] = Quantity(
            value=self._equilibrium,
            bounds=POSITIVE,
            heavy_tailed=True,
            studentised=self._studentised_equilibrium,
        )
        table |= self._history.quantities()
        return table if self.has_signal else life_history.without_signal(table, "mu_D")

    def _plausible_values(self, name: str) -> np.ndarray:
        return self._to_params(self._plausible_fits)[:, self._spec.param_names.index(name)]

    def _level(self, params: np.ndarray) -> np.ndarray:
        return self._design.level(params, self._lags)

    def _as_counts(self, levels: np.ndarray) -> np.ndarray:
        return self._design.as_counts((levels - self._design.center) / self._design.unit)

    def _equilibrium(self, params: np.ndarray) -> np.ndarray:
        strength = life_history.strength(params[:, self._lags])
        K = self._as_counts(self._level(params))
        defined = (strength > 0) & (K > 0) & np.isfinite(K) & self._has_equilibrium
        return np.where(defined, K, np.nan)

    def _studentised_equilibrium(self, alpha: float) -> np.ndarray:
        extra = self._estimates.extra
        level = self._level(self._estimates.params[None])[0]
        lower, upper, _ = intervals.studentised_interval(
            level, extra["equilibrium_std_err"], extra["equilibrium_pivots"], alpha
        )
        return self._as_counts(np.array([lower, upper]))

    def test_regulation(self, method: str) -> Evidence:
        how = "Monte Carlo likelihood-ratio test on the differences between counts"
        if not self.has_signal:
            return Evidence(np.nan, np.nan, how, notes=self._estimates.notes)
        return Evidence(self._test.statistics(0.0)[0] ** 2, self._test.pvalue_above(0.0), how)

    def at_maximum(self) -> Maximum:
        design, rows = self._design, self._design.rows
        mean, variance = smoother.predicted(design, self._best)
        variance = variance + design.error_pattern * self._best.process.error
        values = self._spec.census.counts[rows, 0]
        values = np.log(values) if design.log else values
        return Maximum(
            values - design.unit * (design.series - mean)[rows],
            (design.series - mean)[rows] / np.sqrt(variance[rows]),
            fitted_lags=design.coordinates.size - (design.known_error is not None),
            log_jacobian=-values.sum() if design.log else 0.0,
            llf=smoother.loglike(design, self._best),
            hidden_params=design.start_size,
        )

    def one_year_ahead(self) -> np.ndarray:
        self._require_signal()
        design, fit = self._reported
        mean, variance = smoother.predicted(design, fit)
        if fit.process.strength[0] < UNREGULATED:  # nothing predicts where a walk begins
            mean[0] = np.nan
        return design.as_counts(mean, variance)[self._design.rows]

    def futures(self, scenario: Scenario) -> Futures:
        self._require_signal()
        fitted = futures(self._reported, self._whole, self._plausible_fits, scenario)
        if self._is_noiseless:  # the best fit ignores where the counts stand, and the paths do not
            fitted = fitted._replace(mean=fitted.paths.mean(axis=1))
        if not (reps := self._settings.reps):
            return fitted
        share = unregulated_share(self._test.pvalue_above(0.0), reps, self._gain_on_logs)
        walks = partial(self._walks, self._drifting, scenario)
        return mix_futures(fitted, walks, share, scenario.rng)

    def rival_runs(self, scenario: Scenario) -> Runs:
        reps, walks = self._settings.reps, partial(self._walks, self._drifting, scenario)
        share = rival_share(self._test.pvalue_above(0.0), reps) if reps else 0.0
        return mix_futures(self._regulated_rival(scenario), walks, share, scenario.rng).runs

    def _regulated_rival(self, scenario: Scenario) -> Futures:
        design = self._distant if self._may_start_far else self._whole
        return self._regulated(design, scenario, SETS)

    def _regulated(self, design: LatentDesign, scenario: Scenario, count: int) -> Futures:
        """For its runs. The mean is that of one plausible set."""
        fits = self._plausible(design, regulated=True)
        return futures((design, fits.take(np.array([0]))), design, fits, scenario, count)

    def _walks(self, design: LatentDesign, scenario: Scenario, count: int) -> Futures:
        best = null_fit(design, design.series[:, None], 0.0)
        fits = self._plausible(design, regulated=False)
        return futures((design, best), design, fits, scenario, count)
