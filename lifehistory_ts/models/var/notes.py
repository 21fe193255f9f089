"""What should make the reader of a vector autoregression careful."""

from __future__ import annotations

from typing import TYPE_CHECKING

from lifehistory_ts.generators.var import VARGenerator
from lifehistory_ts.generators.var.kernel import spectral_radius
from lifehistory_ts.models.base.notes import Note, Weight
from lifehistory_ts.models.base.strain import linear_theory_notes, trend_correlation
from lifehistory_ts.models.base.summary import number
from lifehistory_ts.models.var.checks import TOTAL, how_to_pool

if TYPE_CHECKING:
    from lifehistory_ts.models.var.results import AgeStructuredVARResults

_YEARS_PER_CLASS = 8
_GROWTH_TOLERANCE = 0.05
_LITTLE_EXPLAINED = 0.5


def describe(results: AgeStructuredVARResults) -> list[Note]:
    census, design = results.model._census, results._design
    total = results._series_frame()[TOTAL].to_numpy()
    notes = _stability_notes(results) + _equilibrium_notes(results)
    notes += linear_theory_notes(census.years, total, log=False, regulated=results._is_regulated)
    if not trend_correlation(census.years, total):
        notes += _class_trend_notes(results)
    if design.nobs < _YEARS_PER_CLASS * design.classes:
        text = (
            f"There are few years for the number of classes: {design.nobs} fitted years for "
            f"{design.classes}. With under {_YEARS_PER_CLASS} years a class, single entries and "
            "the period are unreliable, and the test has little power. "
            + how_to_pool(census.names).partition(" Each class fewer")[0]
        )
        notes.append(Note(text, Weight.NUMBERS))
    if design.spans_time and results.reps:
        text = (
            "With time as a covariate, the test finds regulation somewhat more often than its "
            "level says. Treat a p-value near 0.05 as weak evidence."
        )
        notes.append(Note(text, Weight.CONCLUSION))
    return notes + _root_notes(results) + _projection_notes(results)


def _stability_notes(results: AgeStructuredVARResults) -> list[Note]:
    gamma, raw, _ = results._point("gamma")
    lower, upper, _ = results._interval("gamma")
    notes = []
    if gamma <= 0:
        text = (
            "The estimate is not stable: the leading root has a modulus of at least 1, so the "
            "classes do not return to an equilibrium. K, sd_N, the total stochasticity and what "
            "is scaled by K are undefined (NaN)."
        )
        notes.append(Note(text, Weight.BACKGROUND))
    elif raw <= 0:
        text = (
            "The raw matrix is not stable, so its K, sd_N and total stochasticity are undefined "
            "(NaN). The mean counts stand in for the equilibrium."
        )
        notes.append(Note(text, Weight.BACKGROUND))
    if results.reps and upper == 0:
        text = (
            "The test rejects every stable value of gamma, so its interval is [0, 0]. The counts "
            "trend or grow rather than fluctuating around an equilibrium: see ThetaLogistic."
        )
        notes.append(Note(text, Weight.CONCLUSION))
    if results.reps and lower == 0 and gamma > 0:
        text = (
            "The intervals for K and sd_N are open because that for gamma reaches 0: an "
            "unregulated population has no equilibrium and no bound on its variance."
        )
        notes.append(Note(text, Weight.BACKGROUND))
    return notes


def _equilibrium_notes(results: AgeStructuredVARResults) -> list[Note]:
    design, process = results._design, results.generator()
    counts = design.to_counts(design.level_for(design.matrix(design.raw)))
    names = zip(results.model._census.names, counts, strict=True)
    negative = ", ".join(f"{name!r} ({number(count, 3)})" for name, count in names if count < 0)
    if not negative:
        return []
    undefined = "K, the total stochasticity and what is scaled by K are"
    text = (
        f"The {'' if process.is_stationary else 'raw '}equilibrium is negative for {negative}, so "
        f"{undefined if process.is_stationary else 'the raw K is'} undefined (NaN). The counts "
        "are probably in decline, or far from their equilibrium."
    )
    return [Note(text, Weight.NUMBERS)]


def _class_trend_notes(results: AgeStructuredVARResults) -> list[Note]:
    """A trend in one class sets gamma even when the total is steady."""
    census = results.model._census
    columns = zip(census.names, census.counts.T, strict=True)
    names = [repr(name) for name, counts in columns if trend_correlation(census.years, counts)]
    if not names:
        return []
    text = (
        f"A straight line in time explains over half the variance of {', '.join(names)}. gamma is "
        "the slowest return of any mix of classes, so one trending class can hide regulation in "
        "the others. Consider fitting only the years around equilibrium."
    )
    return [Note(text, Weight.CONCLUSION)]


def _root_notes(results: AgeStructuredVARResults) -> list[Note]:
    process, notes = results.generator(), []
    if process.is_stationary and (share := process.variance_explained.iloc[0]) < _LITTLE_EXPLAINED:
        text = (
            f"The leading root explains only {share:.0%} of the variance in the total. gamma then "
            "describes a slow change in age structure more than in numbers, and the reproductive "
            "value and the total stochasticity are poor summaries of the total."
        )
        notes.append(Note(text, Weight.NUMBERS))
    own = VARGenerator(results.stability_matrix).gamma
    if abs(own - process.gamma) > 5e-4:
        text = (
            f"The corrected coefficients alone would give gamma = {number(own, 3)}, but unbiased "
            "coefficients still give biased roots. The reported gamma is corrected directly, and "
            "generator(), sd_N and predictions use the matrix moved to it."
        )
        notes.append(Note(text, Weight.BACKGROUND))
    return notes


def _projection_notes(results: AgeStructuredVARResults) -> list[Note]:
    if results.model.projection is None:
        return []
    growth, notes = float(spectral_radius(results.model.projection)), []
    if abs(growth - 1) > _GROWTH_TOLERANCE:
        text = (
            f"The projection matrix has a growth rate of {growth:.3f}, but at equilibrium it "
            "would be 1. Read the density-dependence matrix and the demographic variance as rough."
        )
        notes.append(Note(text, Weight.NUMBERS))
    if results.demographic_share > 1:
        text = (
            "The demographic variance alone exceeds the total stochasticity. Check that the "
            "counts are whole individuals rather than an index, and the projection matrix."
        )
        notes.append(Note(text, Weight.NUMBERS))
    return notes
