"""What the fits of all state-space models share: the test, the posterior draws and the variants."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, Generic

import numpy as np
import pandas as pd

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.composite import OtherNull
from lifehistory_ts.inference.hypothesis import two_sided_pvalue
from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.quantities import POSITIVE, Quantity, Uncertainty
from lifehistory_ts.inference.record import Record
from lifehistory_ts.latent.kernels import likelihood_of
from lifehistory_ts.latent.likelihood_ratio import Nulls, RatioTest
from lifehistory_ts.latent.posterior import posterior_draws
from lifehistory_ts.latent.search import quick_search
from lifehistory_ts.models.base.family import (
    Evidence,
    Findings,
    ForecastDistribution,
    ForecastRequest,
    Note,
    Variant,
    Variants,
)
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.lags import life_history
from lifehistory_ts.models.lags.life_history import Stages
from lifehistory_ts.models.statespace import notes
from lifehistory_ts.models.statespace.design import Designs, DesignT
from lifehistory_ts.models.statespace.estimation import ModelLayout


class DesignPosterior(Generic[DesignT]):
    """The posterior of one design, with mu_D free or held at 0. Each part is found when needed."""

    def __init__(self, design: DesignT, strength: float | None, record: Record) -> None:
        self.design, self._strength, self._settings = design, strength, record.settings

    @cached_property
    def maximum(self) -> notes.RestrictedMaximum:
        likelihood = likelihood_of(self.design, strength=self._strength)
        best = quick_search(likelihood)
        fitted = likelihood.fit(best.points, np.zeros(1, dtype=int))
        return notes.RestrictedMaximum(likelihood, float(best.values[0]), best.points, fitted)

    @cached_property
    def draws(self) -> Any:
        rng = stream(self._settings.seed, f"posterior at {self._strength}")
        likelihood, _, unconstrained, _ = self.maximum
        return posterior_draws(
            likelihood, unconstrained, self.design.mean.size, self._settings.reps, rng
        )


class StateSpaceFit(Generic[DesignT]):
    """Most of a `Fit`. A subclass supplies K, the fitted values and `_distribution` for its kernel.

    `_raw` maximises the likelihood of `designs.ml`. `_best` is the reported fit, of `_reported`.
    """

    def __init__(
        self,
        spec: Specification,
        record: Record,
        layout: ModelLayout,
        stages: Stages,
        reported: DesignT,
    ) -> None:
        self._spec, self._layout, self._stages, self._record = spec, layout, stages, record
        self._estimates, self._settings = record.estimates, record.settings
        self._designs: Designs[DesignT] = layout.designs
        self._reported, self._best = reported, reported.from_array(self._estimates.extra["best"])
        self._modes = self._designs.ml.from_array(self._estimates.extra["modes"])
        self._raw = self._modes.take(np.array([0]))
        self._regulated = DesignPosterior(self._designs.reml, None, record)
        self._unit_root = DesignPosterior(self._designs.averaged, 0.0, record)
        self.has_signal = "no_signal" not in self._estimates.extra

    def _equilibrium(self) -> Quantity:
        raise NotImplementedError

    def _loglike(self, fit: Any) -> float:
        raise NotImplementedError

    def _distribution(
        self,
        design_posterior: DesignPosterior[DesignT],
        centre: tuple[DesignT, Any],
        request: ForecastRequest,
        count: int,
    ) -> ForecastDistribution:
        """Runs for `count` of the account's draws, and the mean at `centre`."""
        raise NotImplementedError

    def _strength(self, params: np.ndarray) -> np.ndarray:
        """mu_D for each row."""
        return life_history.strength(params[:, self._layout.lags])

    def _other_nulls(self, nulls: Nulls) -> list[OtherNull]:
        return []

    def _require_signal(self) -> None:
        if not self.has_signal:
            raise ValueError(self._estimates.notes[0])

    # The test and the quantities

    @cached_property
    def _test(self) -> RatioTest:
        nulls, lags = Nulls(self._designs.reml, self._settings), self._layout.lags
        return RatioTest(
            nulls,
            self._settings.progress,
            float(self._strength(self._estimates.params[None])[0]),
            tests_one=lags.stop == lags.start + 1,
            others=self._other_nulls(nulls),
        )

    def test_regulation(self, method: str) -> Evidence:
        how = "Monte Carlo test of the ratio of restricted likelihoods"
        if not self.has_signal:
            return Evidence(np.nan, np.nan, how, notes=self._estimates.notes)
        return Evidence(self._test.statistics(0.0)[0] ** 2, self._test.pvalue_above(0.0), how)

    @cached_property
    def _posterior_params(self) -> np.ndarray:
        return self._layout.to_params(self._designs.reml, self._regulated.draws)

    def _enveloped(self, value: Callable[[np.ndarray], np.ndarray], **options: Any) -> Quantity:
        """Its interval spans the bootstrap's and the posterior's. `value` is of rows of params."""

        def interval(
            uncertainty: Uncertainty, name: str, alpha: float, method: str
        ) -> Interval | None:
            if method != "inversion":
                return None
            posterior = intervals.percentile_interval(value(self._posterior_params), alpha)
            return intervals.envelope(posterior, uncertainty.percentile_interval(name, alpha))

        def pvalue(uncertainty: Uncertainty, name: str) -> float | None:
            if not self._settings.reps:
                return None
            posterior = two_sided_pvalue(0.0, value(self._posterior_params))
            return max(uncertainty.default_pvalue(name), posterior)

        return Quantity(value=value, interval=interval, pvalue=pvalue, **options)

    def quantities(self) -> dict[str, Quantity]:
        names, lags, table = self._spec.param_names, self._layout.lags, {}
        variances = range(len(names))[self._layout.noise].start
        for position, name in enumerate(names):
            column = partial(np.take, indices=position, axis=1)
            bounds = POSITIVE if position >= variances else (-np.inf, np.inf)
            table[name] = self._enveloped(column, bounds=bounds)
        table["mu_D"] = Quantity(
            value=self._strength,
            bounds=(0.0, self._designs.reml.transform.strongest),
            test=lambda: self._test,
        )
        if lags.stop == lags.start + 1:
            table[names[lags.start]] = Quantity(
                follows=("mu_D", lambda mu_D: 1 - mu_D),
                pvalue=lambda *_: self._test.spanning_pvalue(1.0) if self._settings.reps else None,
            )
        table |= {"K": self._equilibrium(), **self._stages.quantities()}
        return table if self.has_signal else life_history.without_signal(table, "mu_D")

    def modes(self) -> pd.DataFrame:
        self._require_signal()
        params = self._layout.to_params(self._designs.ml, self._modes)
        labels = ["best", *(f"rival {number}" for number in range(1, len(params)))]
        table = pd.DataFrame(params, labels, self._spec.param_names)
        table["mu_D"] = self._modes.process.strength
        llf = [self._loglike(self._modes.take(np.array([i]))) for i in range(len(params))]
        table.insert(table.shape[1], "llf", llf, allow_duplicates=True)
        return table

    # The future

    def _variant(self, design_posterior: DesignPosterior[DesignT], *, regulated: bool) -> Variant:
        def simulate(request: ForecastRequest, count: int) -> ForecastDistribution:
            centre = self._reported, self._best
            if design_posterior is not self._regulated:
                centre = design_posterior.design, design_posterior.maximum.fitted.parameters
            return self._distribution(design_posterior, centre, request, count)

        return Variant(simulate, regulated)

    def _variants(self) -> list[Variant]:
        return [
            self._variant(self._regulated, regulated=True),
            self._variant(self._unit_root, regulated=False),
        ]

    def variants(self) -> Variants:
        self._require_signal()
        return Variants(self._variants(), lambda: self._test.pvalue_above(0.0), self._settings.reps)

    # The summary

    @property
    def _start_fact(self) -> tuple[str, str]:
        return "Start", notes.start_text(self._designs.reml.mean, self._regulated.maximum)

    def notes(self, findings: Findings) -> Iterator[Note]:
        designs = self._designs
        mean = (designs.reml if self._settings.bias_correct else designs.ml).mean
        is_stationary = not (mean.columns["initial_state"] or mean.columns["trend"])
        if self.has_signal and is_stationary and not self._spec.options["hold_back"]:
            averaged = DesignPosterior(designs.averaged, None, self._record)
            averaged = self._regulated if designs.reml is designs.averaged else averaged
            yield from notes.of_start(designs.averaged.mean, averaged.maximum)
        if self.has_signal:
            yield from notes.of_estimates(self._best.process, self._settings, findings)
        yield from notes.of_data(self._spec, self._designs.reml, findings)
