"""The fit of the autoregression with a known life history: its nulls, notes and report.

The life history fixes the autoregressive coefficients b except for their sum, which is 1 - mu_D.
mu_D is the "strength" of regulation, and is 0 for a random walk. The noise may be a moving average.

The model may be fitted to the counts or to their logarithms. A steady proportional decline looks
regulated on counts, so a fit on counts also tests and forecasts with the model on logarithms.

A `SeriesDesign` holds the data in standard units: value = center + unit * standard value.
`SeriesParameters` hold a latent `process` in those units, with a column for each fit.

A process's `coefs` are the b, `sigma2` is the variance of its noise, and `ma` holds the moving
average, as (lags, fits), or None. A `DesignPosterior` holds a `design`, the `maximum` of its
restricted likelihood, and draws from its posterior. A deviance is -2 times a log-likelihood. A note
is a `doubt` if it may change the verdict, a `caveat` if some figure needs care, and otherwise
`background`.

A model's designs differ in how they treat a drift or a start far from equilibrium. `ml` is for
maximum likelihood, `reml` for the restricted likelihood and the test, and `averaged` allows for a
drift whatever the user stated. The test's statistic is the "signed root": the square root of twice
the log-likelihood ratio, with the sign of the estimate of mu_D less its null value.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from lifehistory_ts.inference.composite import OtherNull, proportional_nulls, proportional_runs
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.inference.intervals import Interval, envelope
from lifehistory_ts.inference.quantities import Quantity, Uncertainty
from lifehistory_ts.inference.record import Record
from lifehistory_ts.latent.likelihood_ratio import Nulls
from lifehistory_ts.latent.process import UNREGULATED
from lifehistory_ts.latent.protocols import Likelihood
from lifehistory_ts.latent.series.design import SeriesDesign, SeriesParameters
from lifehistory_ts.latent.series.likelihood import SeriesLikelihood, score_statistic
from lifehistory_ts.models.base.family import (
    LEVEL,
    Evidence,
    Findings,
    Note,
    Report,
    Variant,
    Wording,
    background,
    caveat,
    doubt,
)
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.base.summary import pvalue_text
from lifehistory_ts.models.lags import notes
from lifehistory_ts.models.lags.life_history import Stages
from lifehistory_ts.models.statespace.design import Designs
from lifehistory_ts.models.statespace.estimation import NoSignal
from lifehistory_ts.models.statespace.fit import DesignPosterior
from lifehistory_ts.models.statespace.series import SeriesFit, SeriesLayout
from lifehistory_ts.models.statespace.transforms import LARGEST_MA, LEAST_MA_SUM

_NEAR_STRONGEST = 0.99  # an interval beyond this share of the largest stable mu_D has reached it
_NEAR_MA_LIMIT = 1e-3  # a moving average this near one of its limits has reached it
_MA_DECIMALS = 7


class ARMALayout(SeriesLayout):
    """The layout whose params are: intercept, effects, sum(b), moving average and sigma2."""

    noise = slice(-1, None)  # the position of sigma2

    @property
    def lags(self) -> slice:
        """The position of sum(b)."""
        first = self.designs.ml.effects.stop
        return slice(first, first + 1)

    def to_params(self, design: SeriesDesign, fit: SeriesParameters) -> np.ndarray:
        """Return a row of params for each column of `fit`, with a unit root if it is near one."""
        params = self.to_raw_params(design, fit)
        # The intercept holds the term center * (1 - sum(b)), so it must follow the rounding.
        strength = fit.process.strength
        is_walk = strength < UNREGULATED
        params[is_walk, self.lags] = 1.0
        params[is_walk, 0] -= design.center * strength[is_walk]
        return params

    def to_raw_params(self, design: SeriesDesign, fit: SeriesParameters) -> np.ndarray:
        """Return a row of params for each column of `fit`."""
        process = fit.process
        # The design's params begin as these do, but then have a coefficient for every lag.
        intercept_and_effects = design.to_params(fit)[:, : design.effects.stop]
        b_sum = 1 - process.strength

        # All lags of the moving average but the last share one coefficient. So the params are that
        # one, if there are any such lags, and then the last lag's.
        ma_params = []
        if process.ma is not None:
            ma = process.ma.round(_MA_DECIMALS) + 0.0  # adding 0 turns -0 into 0
            if len(ma) > 1:
                ma_params.append(ma[0])
            ma_params.append(ma[-1])

        sigma2 = process.sigma2 * design.unit**2
        return np.column_stack([intercept_and_effects, b_sum, *ma_params, sigma2])

    def no_signal(self, best: SeriesParameters, params_raw: np.ndarray) -> NoSignal | None:
        """If the known error explains everything, return NaN params beside the raw estimates."""
        if not self.error_explains_all(best):
            return None
        params = np.full(len(params_raw), np.nan)
        return NoSignal(params, params_raw, reason=notes.ERROR_EXPLAINS_ALL)


def score_statistics(likelihood: Likelihood, unconstrained: np.ndarray) -> dict[str, Any]:
    """Return what the test of the life history needs, to be saved in `Estimates.extra`.

    That is Rao's score statistic against free lags, for the data and then for each of the
    bootstrap's replicates. Its key, "pulls", is part of the saved format.
    """
    assert isinstance(likelihood, SeriesLikelihood)
    return {"pulls": score_statistic(likelihood, unconstrained)}


def _deviance_of_counts(posterior: DesignPosterior[SeriesDesign]) -> float:
    """Return the least restricted deviance as that of the counts, so that the two scales compare.

    The likelihood is of values in standard units, and so needs the Jacobian of that change: the
    unit, and on logarithms also the geometric mean count. The Jacobian enters once for each degree
    of freedom, since any other number would make the comparison depend on the counts' unit.
    """
    design = posterior.design
    maximum = posterior.maximum
    log_jacobian = np.log(design.unit)
    if design.log:
        # The restricted likelihood is that of the differences, which begin with the second year.
        log_jacobian += np.nanmean(design.values[1:])
    degrees_of_freedom = maximum.likelihood.size
    return float(maximum.deviance + 2 * degrees_of_freedom * log_jacobian)


class _LogPosteriors(NamedTuple):
    """The posteriors of the same model on logarithms."""

    regulated: DesignPosterior[SeriesDesign]
    unit_root: DesignPosterior[SeriesDesign]


class ARMAFit(SeriesFit):
    """The fit of `StageStructuredARMA`.

    `make_log_designs` lays out the same model on logarithms. Only a fit on counts calls it.
    From the base classes, `_best` is the reported fit and `_reported` its design, and `_regulated`
    and `_unit_root` are the posteriors with mu_D free and at 0. `has_signal` is False if the known
    census error explains all the variance, so that nothing was estimated.
    """

    def __init__(
        self,
        spec: Specification,
        record: Record,
        layout: ARMALayout,
        stages: Stages,
        make_log_designs: Callable[[], Designs[SeriesDesign]],
    ) -> None:
        super().__init__(spec, record, layout, stages)
        self._make_log_designs = make_log_designs
        known_error = self._reported.known_error or 0.0
        self.allows_for_census_error = bool(known_error)
        self.error_variance = known_error * self._reported.unit**2

    def quantities(self) -> dict[str, Quantity]:
        """Return the usual quantities, with the moving average's kept within its limits.

        Its estimate may lie at a limit, which the draws only come near. So its intervals are
        stretched to hold the estimate.
        """
        # The table maps each row's name to a `Quantity`, which holds the rules for its results.
        # Its `interval` is a function like the one below, and `uncertainty` applies the rules.
        usual = super().quantities()
        if not self.has_signal:
            return usual

        def interval(
            uncertainty: Uncertainty, name: str, alpha: float, method: str
        ) -> Interval | None:
            # The usual interval spans those of the bootstrap's and the posterior's draws.
            from_draws = usual[name].interval(uncertainty, name, alpha, method)
            if from_draws is None:  # this `method` is left to the default rule
                return None
            estimate, _, _ = uncertainty.point(name)  # the others are its raw value and its error
            # `envelope` gives the shortest interval that holds both, and names the method itself.
            return envelope(from_draws, Interval(estimate, estimate, method=""))

        table = dict(usual)
        ma_names = self._spec.param_names[self._layout.lags.stop : -1]  # between sum(b) and sigma2
        # The coefficients have one sign, so the lower limit on their sum holds for each alone too.
        for name in ma_names:
            table[name] = dataclasses.replace(
                usual[name], bounds=(LEAST_MA_SUM, LARGEST_MA), interval=interval
            )
        return table

    @cached_property
    def _on_logs(self) -> _LogPosteriors | None:
        """The model on logarithms, or None if the fit is already that or if a count is 0."""
        if self._reported.log or (self._spec.census.counts == 0).any():
            return None
        designs = self._make_log_designs()
        return _LogPosteriors(
            regulated=DesignPosterior(designs.reml, self._record),
            unit_root=DesignPosterior(designs.averaged, self._record, strength=0.0),
        )

    def _other_nulls(self, nulls: Nulls) -> list[OtherNull]:
        """Return the nulls of growth in proportion to size, which a fit on counts must also reject.

        `nulls` simulates the fit's own random walk. Each inner function is given the data's signed
        root of the likelihood ratio, and returns the data's statistic and those of its replicates.
        """
        design = self._designs.reml  # that of the test
        # A fit on logarithms gets no other null: `on_logs` is None for it, and it has no zeros.
        on_logs = self._on_logs

        def simulate_on_logs(observed: float) -> tuple[float, np.ndarray]:
            """Simulate a random walk of the logarithms, and use the statistic on that scale."""
            assert on_logs is not None
            # This is that model's own test of mu_D = 0, so `observed` is not needed.
            return Nulls(on_logs.regulated.design, self._settings).simulate(0.0)

        def simulate_with_zeros(observed: float) -> tuple[float, np.ndarray]:
            """Simulate proportional growth without taking logarithms, since a count is 0."""
            # The runs reuse the process noise of the fit's own null, as (years, replicates, 1).
            # Each year of a run is linear in the years before, with no intercept, times a lognormal
            # factor. The last axis is for the series, of which there is one.
            # `nulls.normal` is (2, years, replicates): the process noise, then the census error.
            # A moving average gives it some extra years, which are cut off.
            normal = nulls.normal[0, : design.length, :, None]
            runs = proportional_runs(design.values[:, None], design.order, normal)[..., 0]
            runs[~design.seen] = np.nan  # the same gaps as the real counts, `design.values`
            standard_runs = (runs - design.center) / design.unit
            # Each run gets the signed root of the test of mu_D = 0 on counts, as the data did.
            return observed, nulls.roots_of(standard_runs, value=0.0, observed=observed)

        # `proportional_nulls` keeps only the nulls that suit the counts: that on logarithms if it
        # is given, and the other if a count is 0 and the counts have fallen.
        counts = self._spec.census.counts
        if on_logs is None:
            return proportional_nulls(counts, None, simulate_with_zeros)
        return proportional_nulls(counts, simulate_on_logs, simulate_with_zeros)

    def _variant(self, posterior: DesignPosterior[SeriesDesign], *, regulated: bool) -> Variant:
        """Return the usual variant, with its scale and the deviance that weighs the two scales."""
        variant = super()._variant(posterior, regulated=regulated)
        deviance = partial(_deviance_of_counts, posterior)
        return variant._replace(log=posterior.design.log, deviance=deviance)

    def _variants(self) -> list[Variant]:
        variants = super()._variants()
        if self._on_logs is not None:
            variants.append(self._variant(self._on_logs.regulated, regulated=True))
            variants.append(self._variant(self._on_logs.unit_root, regulated=False))
        return variants

    def test_life_history(self) -> Evidence:
        """Return the score test of the stated life history, which is NaN without a bootstrap."""
        statistics = self._estimates.extra.get("pulls", np.full(2, np.nan))  # see score_statistics
        observed = statistics[0]
        simulated = statistics[1:]
        return Evidence(
            float(observed),
            upper_tail_pvalue(observed, simulated),
            "Monte Carlo score test against free lags",
            null="the lags are those of the stated survival and density_acts_on",
            alternative="they are any others",
            notes=("A few decades of counts miss nearly all errors, so this confirms nothing.",),
        )

    def notes(self, findings: Findings) -> Iterator[Note]:
        """Yield the summary's notes. `findings` holds each quantity's estimate and interval."""
        pvalue = self.test_life_history().pvalue
        if pvalue <= LEVEL:  # which is 5%; without a test the p-value is NaN, and gives no note
            yield doubt(
                f"The counts contradict the stated life history (p = {pvalue_text(pvalue)}), on "
                "which D depends. Check adult_survival, maturity and density_acts_on. Census error "
                "has the same effect, and so has a wrong correlated_rates=False. StageStructuredAR "
                "does without the life history."
            )
        yield from super().notes(findings)
        if self._on_logs is not None:
            # A fit on counts is compared with the same model on logarithms. `scale_notes`, of the
            # imported module `notes`, yields a doubt if the deviance there is clearly lower.
            on_counts = _deviance_of_counts(self._regulated)
            on_logs = _deviance_of_counts(self._on_logs.regulated)
            yield from notes.scale_notes(on_counts - on_logs, "restricted deviance")
        if not self.has_signal:
            return

        upper = findings["mu_D"].upper
        strongest = self._reported.transform.strongest  # the largest mu_D that is still stable
        # Without replicates the interval is Wald's, which does not stop at that limit.
        if upper > _NEAR_STRONGEST * strongest and self._settings.reps:
            yield caveat(
                f"The interval for mu_D ends at {upper:.3g}, the most that this life history "
                "allows before it cycles without end. The counts themselves set no upper limit."
            )
        ma = self._best.process.ma
        if ma is not None:
            # The upper limit is on each coefficient, and the lower one on their sum over the lags.
            room_above = LARGEST_MA - ma.max()
            room_below = ma.sum() - LEAST_MA_SUM
            if min(room_above, room_below) < _NEAR_MA_LIMIT:
                yield background(
                    "The noise's moving average is at the limit that the model allows, as is "
                    "common in short series. Its standard errors are then only rough."
                )

    def report(self, findings: Findings) -> Report:
        """Return the summary's facts, and the assumptions with which its verdict closes.

        A fact is a label and a text, such as ("Density acts on", "fecundity"). The `Wording` holds
        the sentences that are added to the end of the verdict. `findings` is not needed here.
        """
        options = self._spec.options  # the model's arguments, as they were checked and saved
        design = self._reported
        pathways = _pathways_text(options["density_acts_on"])
        facts = [
            *self._stages.facts(correlated=options["correlated_rates"]),  # on the life history
            ("Density acts on", pathways),
            ("Scale of the fit", notes.ON_LOGS if design.log else "counts"),
            self._start_fact,  # on whether the counts may start far from equilibrium
            ("Census error", _census_error_text(options["obs_cv"])),
        ]
        if design.order == 1:  # with one lag the life history fixes nothing, so nothing is assumed
            return Report(facts)
        if not self.has_signal:  # nothing was estimated
            return Report(facts)

        survival = self._stages.adult_survival
        closing = (
            f"This assumes an adult survival of {survival:g}, and that density acts on {pathways}."
        )
        if self._settings.reps:  # the test of the life history needs replicates
            pvalue = self.test_life_history().pvalue
            verb = "contradict" if pvalue <= LEVEL else "can hardly check, and do not contradict,"
            closing += f" The counts {verb} that (p = {pvalue_text(pvalue)})."
        return Report(facts, wording=Wording(closing=closing))


def _pathways_text(shares: dict[str, float]) -> str:
    """Return where density acts, as in "fecundity (70%) and adult survival (30%)"."""
    parts = []
    for pathway, share in shares.items():
        name = pathway.replace("_", " ")
        if share == 1:
            parts.append(name)
        elif share > 0:
            parts.append(f"{name} ({share:.0%})")
    return " and ".join(parts)


def _census_error_text(cv_by_year: dict[int, float] | None) -> str:
    """Return the summary's description of the known coefficients of variation, if there are any."""
    if not cv_by_year:
        return "assumed absent"
    cv = np.array(list(cv_by_year.values()))
    return f"known, {notes.cv_text(cv[cv > 0])}"
