"""What the fits of all state-space models share: the test, the posterior draws and the variants.

The strength of regulation is mu_D = 1 - sum(b), where b are the autoregressive coefficients. It is
0 for a random walk, which is also called a unit root. Forecasts average over "variants" of the
model, with and without regulation.

A design is the census laid out for a likelihood. Each model has three: `ml` for maximum
likelihood, `reml` for the restricted likelihood (REML) behind the reported estimates and the test,
and `averaged`, which allows for a drift or a distant start whatever the user stated. By default
maximum likelihood may also take a `charged` design, which pays for such terms.

A "fit" in the engine's form holds a latent `process` and the coefficients of its mean, with a
column for each set of parameters. `params` are as the user sees them, with a row for each set.

A `Quantity` holds the rules for one row of the results, and `Uncertainty` applies them. Its `value`
computes the row from params, `test` gives a test to invert for its interval, and `follows` makes it
a monotone function of another row. Its own `interval` and `pvalue` replace the default rules. K is
the equilibrium size.

`_raw_design` is the design that maximum likelihood took. A design's mean may have the terms
"initial_state", for a drift or a distant start, and "trend". With the option hold_back=k the full
likelihood explains only the counts that follow k counted years.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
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
from lifehistory_ts.models.statespace import detection, notes
from lifehistory_ts.models.statespace.design import Designs, DesignT
from lifehistory_ts.models.statespace.estimation import ModelLayout, raw_design


@dataclass(frozen=True, eq=False)
class PointEstimate(Generic[DesignT]):
    """One set of parameters, with the design that gives its coefficients their meaning."""

    design: DesignT
    fit: Any  # the engine's parameters, in one column


class DesignPosterior(Generic[DesignT]):
    """The posterior of one design's parameters, from its restricted likelihood.

    `strength` is the value at which mu_D is held, or None to leave it free. The maximum and the
    draws are each computed when they are first needed.
    """

    def __init__(self, design: DesignT, record: Record, *, strength: float | None = None) -> None:
        self.design = design
        self._strength = strength
        self._settings = record.settings

    @cached_property
    def maximum(self) -> notes.RestrictedMaximum:
        """The maximum of the restricted likelihood, by the quick search."""
        likelihood = likelihood_of(self.design, strength=self._strength)
        best = quick_search(likelihood)
        # Fill in the mean and the scale at the best point, which belongs to data set 0.
        fitted = likelihood.fit(best.points, np.zeros(1, dtype=int))
        return notes.RestrictedMaximum(likelihood, float(best.values[0]), best.points, fitted)

    @property
    def point_estimate(self) -> PointEstimate[DesignT]:
        """The fit at `maximum`."""
        return PointEstimate(self.design, self.maximum.fitted.parameters)

    @cached_property
    def draws(self) -> Any:
        """Fits drawn from the posterior, with a column for each."""
        rng = stream(self._settings.seed, f"posterior at {self._strength}")
        return posterior_draws(
            self.maximum.likelihood,
            self.maximum.unconstrained,
            self.design.mean.size,
            self._settings.reps,
            rng,
        )


class StateSpaceFit(Generic[DesignT]):
    """The part of a `Fit` that does not depend on how the likelihood is computed.

    A subclass supplies K, the log-likelihood, the fitted values and the forecast. `spec` holds the
    census and the options, `record` the saved estimates, `layout` the designs and the order of the
    params, and `stages` the life history. `reported` is the design of the reported fit.
    """

    def __init__(
        self,
        spec: Specification,
        record: Record,
        layout: ModelLayout,
        stages: Stages,
        reported: DesignT,
    ) -> None:
        self._spec = spec
        self._record = record
        self._layout = layout
        self._stages = stages
        self._estimates = record.estimates
        self._settings = record.settings
        self._designs: Designs[DesignT] = layout.designs

        # `estimation.estimate` saved its fits here as plain arrays, with a column for each. A
        # design's `from_array` turns them back into the engine's form.
        extra = self._estimates.extra
        self._raw_design: DesignT = raw_design(self._designs, self._estimates)
        self._reported = reported
        self._best = reported.from_array(extra["best"])  # the reported fit
        self._modes = self._raw_design.from_array(extra["modes"])  # the full likelihood's maxima
        self._raw = self._modes.take(np.array([0]))  # the highest of those
        # This is False if a stated census error explains all the variance of the counts.
        self.has_signal = "no_signal" not in extra

        # These are the posteriors with mu_D free, and held at 0. The walk has the averaged design,
        # so that it may drift whatever the user stated. Neither computes anything until it is used.
        self._regulated = DesignPosterior(self._designs.reml, record)
        self._unit_root = DesignPosterior(self._designs.averaged, record, strength=0.0)

    def _equilibrium(self) -> Quantity:
        """Return the quantity K."""
        raise NotImplementedError

    def _loglike(self, fit: Any) -> float:
        """Return the full log-likelihood of one fit of `_raw_design`."""
        raise NotImplementedError

    def _distribution(
        self,
        posterior: DesignPosterior[DesignT],
        centre: PointEstimate[DesignT],
        request: ForecastRequest,
    ) -> ForecastDistribution:
        """Return a forecast with runs under the `posterior` draws, and its mean under `centre`."""
        raise NotImplementedError

    def _strength(self, params: np.ndarray) -> np.ndarray:
        """Return mu_D for each row of `params`."""
        return life_history.strength(params[:, self._layout.lags])

    def _other_nulls(self, nulls: Nulls) -> list[OtherNull]:
        """Return any further models without regulation, which the test must reject too."""
        return []

    def _require_signal(self) -> None:
        if not self.has_signal:
            raise ValueError(self._estimates.notes[0])

    # The test and the quantities

    @property
    def _has_one_lag_parameter(self) -> bool:
        """Whether sum(b) is itself a parameter, so that it equals 1 - mu_D."""
        lags = self._layout.lags
        return lags.stop == lags.start + 1

    @cached_property
    def _test(self) -> RatioTest:
        """The likelihood-ratio test of any value of mu_D, calibrated by simulation."""
        nulls = Nulls(self._designs.reml, self._settings)
        reported_strength = float(self._strength(self._estimates.params[None])[0])
        return RatioTest(
            nulls,
            self._settings.progress,
            reported_strength,
            tests_one=self._has_one_lag_parameter,
            others=self._other_nulls(nulls),
        )

    def test_regulation(self) -> Evidence:
        """Return the one-sided test of mu_D = 0."""
        description = "Monte Carlo test of the ratio of restricted likelihoods"
        if not self.has_signal:
            return Evidence(np.nan, np.nan, description, notes=self._estimates.notes)
        signed_root, _ = self._test.statistics(0.0)
        # The statistic, twice the log of the likelihood ratio, is the square of the signed root.
        return Evidence(signed_root**2, self._test.pvalue_above(0.0), description)

    @cached_property
    def _posterior_params(self) -> np.ndarray:
        """A row of params for each posterior draw."""
        return self._layout.to_params(self._designs.reml, self._regulated.draws)

    def _enveloped(
        self, value: Callable[[np.ndarray], np.ndarray], bounds: tuple[float, float]
    ) -> Quantity:
        """Return a quantity whose interval spans both the bootstrap's and the posterior's.

        The bootstrap alone covers too seldom when a variance is estimated at 0. `value` computes
        the quantity from rows of params, and `bounds` is its possible range. The two inner
        functions return None to leave a case to the usual rule of `Uncertainty`.
        """

        def interval(
            uncertainty: Uncertainty, name: str, alpha: float, method: str
        ) -> Interval | None:
            if method != "inversion":  # the user asked for another method than the default
                return None
            # "inversion" names the default method for every row, even one that inverts no test.
            # Each interval leaves out alpha / 2 on either side, and `envelope` spans the two.
            posterior = intervals.percentile_interval(value(self._posterior_params), alpha)
            bootstrap = uncertainty.percentile_interval(name, alpha)
            return intervals.envelope(posterior, bootstrap)

        def pvalue(uncertainty: Uncertainty, name: str) -> float | None:
            """Return the larger of the two p-values, which agrees with that interval."""
            if not self._settings.reps:  # without replicates, Wald's p-value serves
                return None
            # This is twice the share of the posterior draws on the rarer side of 0.
            posterior = two_sided_pvalue(0.0, value(self._posterior_params))
            bootstrap = uncertainty.default_pvalue(name)  # the same, of the bootstrap's replicates
            return max(bootstrap, posterior)

        return Quantity(value=value, interval=interval, pvalue=pvalue, bounds=bounds)

    def quantities(self) -> dict[str, Quantity]:
        """Return, by name, how each parameter and derived quantity gets its value and interval.

        The life history adds any rows that need adult survival. If the stated census error explains
        all the variance, no row has a test, and mu_D and K get their whole range as an interval.
        """
        names = self._spec.param_names
        # The variances are the last parameters, and those of the noise come first among them.
        # Their slice may count from the end, and `indices` gives its start as a plain position.
        first_variance, _, _ = self._layout.noise.indices(len(names))
        table = {}
        for position, name in enumerate(names):
            bounds = POSITIVE if position >= first_variance else (-np.inf, np.inf)
            table[name] = self._enveloped(_column_getter(position), bounds)

        # The interval of mu_D inverts its test, and so does that of a parameter equal to 1 - mu_D.
        table["mu_D"] = Quantity(
            value=self._strength,
            bounds=(0.0, self._designs.reml.transform.strongest),  # the most that is stationary
            test=lambda: self._test,  # a function, so that the test is made only if it is needed
        )
        if self._has_one_lag_parameter:
            lag_name = names[self._layout.lags.start]
            table[lag_name] = Quantity(
                follows=("mu_D", lambda mu_D: 1 - mu_D), pvalue=self._single_lag_pvalue
            )

        table["K"] = self._equilibrium()
        table.update(self._stages.quantities())  # such as D and the return time
        if not self.has_signal:
            return life_history.without_signal(table, "mu_D")
        return table

    def _single_lag_pvalue(self, uncertainty: Uncertainty, name: str) -> float | None:
        """Return the p-value of sum(b) = 0, which is that of mu_D = 1, if there are replicates."""
        if not self._settings.reps:
            return None
        return self._test.spanning_pvalue(1.0)

    def modes(self) -> pd.DataFrame:
        """Return the params, mu_D and log-likelihood of each maximum of the full likelihood."""
        self._require_signal()
        params = self._layout.to_raw_params(self._raw_design, self._modes)
        rivals = [f"rival {number}" for number in range(1, len(params))]
        table = pd.DataFrame(params, index=["best", *rivals], columns=self._spec.param_names)
        table["mu_D"] = self._modes.process.strength
        llf = [self._loglike(self._modes.take(np.array([i]))) for i in range(len(params))]
        # Inserting, unlike assigning, does not overwrite a covariate that is also named llf.
        table.insert(table.shape[1], "llf", llf, allow_duplicates=True)
        return table

    # The future

    @property
    def _reported_estimate(self) -> PointEstimate[DesignT]:
        return PointEstimate(self._reported, self._best)

    def _variant(self, posterior: DesignPosterior[DesignT], *, regulated: bool) -> Variant:
        """Return the variant of the model that forecasts from the draws of `posterior`."""

        def simulate(request: ForecastRequest, count: int) -> ForecastDistribution:
            # The runs cycle through the posterior draws, so the `count` of sets is not needed.
            # The model as fitted takes its mean from the reported estimates.
            if posterior is self._regulated:
                return self._distribution(posterior, self._reported_estimate, request)
            return self._distribution(posterior, posterior.point_estimate, request)

        return Variant(simulate, regulated)

    def _variants(self) -> list[Variant]:
        return [
            self._variant(self._regulated, regulated=True),
            self._variant(self._unit_root, regulated=False),
        ]

    def variants(self) -> Variants:
        """Return the variants that forecasts average over, and the p-value that weighs them."""
        self._require_signal()
        return Variants(self._variants(), lambda: self._test.pvalue_above(0.0), self._settings.reps)

    # The summary

    @property
    def _start_fact(self) -> tuple[str, str]:
        """The summary's line on how the start of the census was treated."""
        return "Start", notes.start_text(self._designs.reml.mean, self._regulated.maximum)

    def notes(self, findings: Findings) -> Iterator[Note]:
        """Yield the summary's notes on the start, the estimates and the data.

        `findings` holds each quantity's estimate and interval. If the reported fit has no term for
        a distant start or a trend, a note warns when the counts seem to need one. That is skipped
        under hold_back, which takes the start as given.

        Below, `notes` is the imported module, each of whose ``of_`` functions words the notes on
        one subject. If `has_signal` is False nothing was estimated, so there are only the notes on
        the data.
        """
        designs = self._designs
        fitted_design = designs.reml if self._settings.bias_correct else self._raw_design
        # These are the positions of each group of the mean's regressors, and empty for one it
        # lacks.
        columns = fitted_design.mean.columns
        assumes_stationary = not columns["initial_state"] and not columns["trend"]
        takes_start_as_given = bool(self._spec.options["hold_back"])
        if self.has_signal and assumes_stationary and not takes_start_as_given:
            # The averaged design says whether the counts contradict that assumption.
            if designs.reml is designs.averaged:
                averaged = self._regulated  # whose maximum may be known already
            else:
                averaged = DesignPosterior(designs.averaged, self._record)
            # There is a note if that design finds a distant start or a trend very probable.
            yield from notes.of_start(designs.averaged.mean, averaged.maximum)
        # If maximum likelihood took a charged design, its figures include a penalty for the terms.
        if self.has_signal and self._raw_design is not designs.ml:
            yield notes.of_charge(self._raw_design.mean)
        if self.has_signal:
            yield from notes.of_estimates(self._best.process, self._settings, findings)
        yield from detection.notes(self._spec)
        yield from notes.of_data(self._spec, designs.reml, findings)


def _column_getter(position: int) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that picks one parameter from rows of params."""
    return lambda params: np.take(params, position, axis=1)
