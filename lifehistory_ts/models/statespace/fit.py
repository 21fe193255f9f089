"""The fit of a state-space autoregression: its quantities, test, futures and report."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.hypothesis import two_sided_pvalue
from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.quantities import POSITIVE, Quantity, Uncertainty
from lifehistory_ts.inference.record import Record
from lifehistory_ts.latent import prediction, smoother
from lifehistory_ts.latent.design import LatentDesign, LatentFit
from lifehistory_ts.latent.nulls import SeriesNulls, null_fit
from lifehistory_ts.latent.plausible import plausible_fits
from lifehistory_ts.latent.ratio_test import RatioTest
from lifehistory_ts.models.base.family import Evidence, Findings, Maximum, Report, Scenario
from lifehistory_ts.models.base.notes import Note
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.base.summary import Table, pvalue_text
from lifehistory_ts.models.base.unregulated import Futures, mix_futures, unregulated_share
from lifehistory_ts.models.lags import life_history
from lifehistory_ts.models.lags.life_history import Stages
from lifehistory_ts.models.lags.notes import ON_LOGS, cv_text
from lifehistory_ts.models.statespace import notes


class Designs(NamedTuple):
    """With `hold_back` the likelihood takes the start as given, and has no use for a free one."""

    likelihood: LatentDesign
    whole: LatentDesign  # every count, for the test and forecasts
    drifting: LatentDesign  # likewise, and always with a drift at a unit root


class StateSpaceFit:
    def __init__(
        self, spec: Specification, record: Record, designs: Designs, history: Stages
    ) -> None:
        self._design, self._whole, self._drifting = designs
        self._spec, self._history = spec, history
        self._estimates, self._settings = record.estimates, record.settings
        self._modes = LatentFit.from_array(record.estimates.extra["modes"], history.maturity)
        self._best = self._modes.take(np.array([0]))
        self.has_signal = "no_signal" not in record.estimates.extra
        self.allows_for_census_error = self._design.known_error != 0
        self.error_variance = float(record.estimates.params[-1])

    def _require_signal(self) -> None:
        if not self.has_signal:
            raise ValueError(self._estimates.notes[0])

    @cached_property
    def _test(self) -> RatioTest:
        maximum = life_history.strength(self._estimates.params[self._design.lags])
        nulls = SeriesNulls(self._whole, self._settings)
        return RatioTest(nulls, self._settings.progress, float(maximum))

    @cached_property
    def _plausible_fits(self) -> LatentFit:
        rng = stream(self._settings.seed, "plausible parameters")
        angles = self._estimates.extra["angles"]
        return plausible_fits(self._whole, angles, self._settings.reps, rng)

    @cached_property
    def _plausible_walks(self) -> LatentFit:
        rng = stream(self._settings.seed, "plausible walks")
        return plausible_fits(self._drifting, None, self._settings.reps, rng)

    def quantities(self) -> dict[str, Quantity]:
        design = self._design
        parameter = partial(Quantity, interval=self._envelope, pvalue=self._envelope_pvalue)
        table = dict.fromkeys(self._spec.free, parameter())
        table["sigma2"] = table["obs_variance"] = parameter(bounds=POSITIVE)
        if design.order == 1:
            table["b1"] = Quantity(
                follows=("mu_D", lambda mu_D: 1 - mu_D),
                pvalue=lambda *_: self._test.spanning_pvalue(1.0) if self._settings.reps else None,
            )
        table["mu_D"] = Quantity(
            value=lambda params: life_history.strength(params[:, design.lags]),
            bounds=life_history.strength_bounds(design.order),
            test=lambda: self._test,
        )
        table["K"] = Quantity(
            value=self._equilibrium,
            bounds=POSITIVE,
            heavy_tailed=True,
            studentised=self._studentised_equilibrium,
        )
        table |= self._history.quantities()
        return table if self.has_signal else life_history.without_signal(table, "mu_D")

    def _plausible_values(self, name: str) -> np.ndarray:
        return self._whole.to_params(self._plausible_fits)[:, self._spec.param_names.index(name)]

    def _envelope(
        self, found: Uncertainty, name: str, alpha: float, method: str
    ) -> Interval | None:
        if method != "inversion":
            return None
        by_likelihood = intervals.percentile_interval(self._plausible_values(name), alpha)
        return intervals.envelope(by_likelihood, found.percentile_interval(name, alpha))

    def _envelope_pvalue(self, found: Uncertainty, name: str) -> float | None:
        if not self._settings.reps:
            return None
        return max(found.default_pvalue(name), two_sided_pvalue(0.0, self._plausible_values(name)))

    def _equilibrium(self, params: np.ndarray) -> np.ndarray:
        strength = life_history.strength(params[:, self._design.lags])
        K = np.exp(self._design.log_equilibrium(params))
        defined = (strength > 0) & (K > 0) & np.isfinite(K) & ~self._best.process.has_unit_root
        return np.where(defined, K, np.nan)

    def _studentised_equilibrium(self, alpha: float) -> np.ndarray:
        extra = self._estimates.extra
        level = self._design.log_equilibrium(self._estimates.params[None])[0]
        lower, upper, _ = intervals.studentised_interval(
            level, extra["equilibrium_std_err"], extra["equilibrium_pivots"], alpha
        )
        with np.errstate(over="ignore"):
            return np.exp([lower, upper])

    def test_regulation(self, method: str) -> Evidence:
        how = "Monte Carlo likelihood-ratio test on the differences between log counts"
        if not self.has_signal:
            return Evidence(np.nan, np.nan, how, notes=self._estimates.notes)
        return Evidence(self._test.statistics(0.0)[0] ** 2, self._test.pvalue_above(0.0), how)

    def at_maximum(self) -> Maximum:
        design, rows = self._design, self._design.rows
        mean, variance = smoother.predicted(design, self._best)
        variance = variance + design.error_pattern * self._best.process.error
        return Maximum(
            design.center + design.unit * mean[rows],
            (design.series - mean)[rows] / np.sqrt(variance[rows]),
            fitted_lags=design.order + (design.known_error is None),
            log_jacobian=-np.sum(design.center + design.unit * design.series[rows]),
            llf=smoother.loglike(design, self._best),
            hidden_params=int(design.free_start),
        )

    def one_year_ahead(self) -> np.ndarray:
        self._require_signal()
        design = self._design
        return design.as_counts(*smoother.predicted(design, self._best))[design.rows]

    def futures(self, scenario: Scenario) -> Futures:
        self._require_signal()
        future = self._design.standard_covariates(scenario.covariates)
        asked = future, scenario.census_error
        mean = prediction.expected_counts(self._design, self._best, *asked)
        paths = prediction.future_paths(self._whole, self._plausible_fits, *asked, scenario.rng)
        if not self._settings.reps:
            return Futures(mean, paths)

        def walk(count: int) -> Futures:
            design = self._drifting
            best = null_fit(design, design.series[:, None], 0.0)
            runs = prediction.future_paths(
                design, self._plausible_walks, *asked, scenario.rng, count
            )
            return Futures(prediction.expected_counts(design, best, *asked), runs)

        share = unregulated_share(self._test.pvalue_above(0.0), self._settings.reps)
        return mix_futures(Futures(mean, paths), walk, share, scenario.rng)

    def generator(self) -> ARGenerator:
        self._require_signal()
        design, params = self._design, self._estimates.params
        wanders = self._best.process.has_unit_root[0]
        mean = design.center if wanders else design.log_equilibrium(params[None])[0]
        return ARGenerator(params[design.lags], mean=mean, sigma2=params[-2], log=True)

    def modes(self) -> pd.DataFrame:
        self._require_signal()
        design, modes = self._design, self._modes
        count = modes.linear.shape[1]
        labels = ["best", *(f"rival {number}" for number in range(1, count))]
        table = pd.DataFrame(design.to_params(modes), labels, self._spec.param_names)
        table["mu_D"] = modes.process.strength
        llf = [smoother.loglike(design, modes.take(np.array([i]))) for i in range(count)]
        table.insert(table.shape[1], "llf", llf, allow_duplicates=True)
        return table

    @cached_property
    def _smoothed_mixture(self) -> smoother.Moments:
        return prediction.smoothed_mixture(self._whole, self._plausible_fits)

    def smoothed(self, alpha: float) -> np.ndarray:
        """By year: the median true size, and the ends of its band."""
        self._require_signal()
        middle = smoother.smoothed(self._design, self._best).mean
        lower = prediction.mixture_quantile(self._smoothed_mixture, alpha / 2)
        upper = prediction.mixture_quantile(self._smoothed_mixture, 1 - alpha / 2)
        ends = np.minimum(lower, middle), np.maximum(upper, middle)
        return self._design.as_counts(np.column_stack([middle, *ends]))

    def notes(self, found: Findings) -> Iterator[Note]:
        design, reps = self._design, self._settings.reps
        if self.has_signal:
            angles = self._estimates.extra["angles"][:, :1]
            yield from notes.of_estimates(design, self._best, angles, self.modes(), reps, found)
        yield from notes.of_data(self._spec, design, found)

    def report(self, found: Findings) -> Report:
        design, row = self._design, found["mu_D"]
        cv = np.sqrt(np.expm1(self.error_variance * design.error_pattern[design.seen]))
        source = "estimated" if design.known_error is None else "known"
        facts = [
            *self._history.facts(),
            ("Scale of the fit", ON_LOGS),
            ("Start", "free, far from equilibrium" if self._whole.free_start else "stationary"),
            ("Census error", f"{source}, {cv_text(cv)}"),
        ]
        cannot_tell = "The data cannot tell whether the population is regulated"
        if not self.has_signal:
            return Report(facts, verdict=f"{cannot_tell}. See the notes.")
        rivals = self.modes().iloc[:, -4:]
        rivals.columns = ["sigma2", "obs_variance", "mu_D", "log-likelihood"]
        report = Report(facts, [Table.from_frame("Rival fits", rivals)] if len(rivals) > 1 else [])
        if found.regulated or (row.lower, row.upper) != life_history.strength_bounds(design.order):
            return report
        verdict = (
            f"{cannot_tell} (one-sided Monte Carlo test at 5%, p = {pvalue_text(found.pvalue)}): "
            f"the {100 * (1 - found.alpha):g}% interval for mu_D is its whole range, 0 to "
            f"{row.upper:g}."
        )
        return Report(facts, report.tables, verdict)
