"""What should make the reader of a vector autoregression careful."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lifehistory_ts.census.counts import Census
from lifehistory_ts.generators.var import VARGenerator
from lifehistory_ts.generators.var.kernel import spectral_radius
from lifehistory_ts.inference.quantities import Row
from lifehistory_ts.models.base.family import Findings
from lifehistory_ts.models.base.notes import Note, background, caveat, doubt
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.base.strain import linear_theory_notes, trend_correlation
from lifehistory_ts.models.base.summary import number
from lifehistory_ts.models.var.checks import how_to_pool
from lifehistory_ts.models.var.demography import Demography
from lifehistory_ts.models.var.design import VARDesign

_YEARS_PER_CLASS = 8
_GROWTH_TOLERANCE = 0.05
_LITTLE_EXPLAINED = 0.5


def of_fit(
    spec: Specification, design: VARDesign, process: VARGenerator, reps: int, found: Findings
) -> Iterator[Note]:
    census = spec.census
    yield from _stability_notes(found["gamma"], reps)
    yield from _equilibrium_notes(census.names, design, process)
    yield from linear_theory_notes(spec, found, log=False)
    if not trend_correlation(census.years, census.counts.sum(axis=1)):
        yield from _class_trend_notes(census)
    if design.nobs < _YEARS_PER_CLASS * design.classes:
        yield caveat(
            f"There are few years for the number of classes: {design.nobs} fitted years for "
            f"{design.classes}. With under {_YEARS_PER_CLASS} years a class, single entries and "
            "the period are unreliable, and the test has little power. "
            + how_to_pool(census.names).partition(" Each class fewer")[0]
        )
    if design.covariates.spans_time and reps:
        yield doubt(
            "With time as a covariate, the test finds regulation somewhat more often than its "
            "level says. Treat a p-value near 0.05 as weak evidence."
        )


def _stability_notes(row: Row, reps: int) -> Iterator[Note]:
    gamma, raw, _, lower, upper, _ = row
    if gamma <= 0:
        yield background(
            "The estimate is not stable: the leading root has a modulus of at least 1, so the "
            "classes do not return to an equilibrium. K, sd_N, the total stochasticity and what "
            "is scaled by K are undefined (NaN)."
        )
    elif raw <= 0:
        yield background(
            "The raw matrix is not stable, so its K, sd_N and total stochasticity are undefined "
            "(NaN). The mean counts stand in for the equilibrium."
        )
    if reps and upper == 0:
        yield doubt(
            "The test rejects every stable value of gamma, so its interval is [0, 0]. The counts "
            "trend or grow rather than fluctuating around an equilibrium: see ThetaLogistic."
        )
    if reps and lower == 0 and gamma > 0:
        yield background(
            "The intervals for K and sd_N are open because that for gamma reaches 0: an "
            "unregulated population has no equilibrium and no bound on its variance."
        )


def _equilibrium_notes(
    classes: tuple[str, ...], design: VARDesign, process: VARGenerator
) -> Iterator[Note]:
    counts = design.to_counts(design.level_for(design.matrix(design.raw)))
    names = zip(classes, counts, strict=True)
    negative = ", ".join(f"{name!r} ({number(count, 3)})" for name, count in names if count < 0)
    if not negative:
        return
    undefined = "K, the total stochasticity and what is scaled by K are"
    yield caveat(
        f"The {'' if process.is_stationary else 'raw '}equilibrium is negative for {negative}, so "
        f"{undefined if process.is_stationary else 'the raw K is'} undefined (NaN). The counts "
        "are probably in decline, or far from their equilibrium."
    )


def _class_trend_notes(census: Census) -> Iterator[Note]:
    """A trend in one class sets gamma even when the total is steady."""
    columns = zip(census.names, census.counts.T, strict=True)
    names = [repr(name) for name, counts in columns if trend_correlation(census.years, counts)]
    if not names:
        return
    yield doubt(
        f"A straight line in time explains over half the variance of {', '.join(names)}. gamma is "
        "the slowest return of any mix of classes, so one trending class can hide regulation in "
        "the others. Consider fitting only the years around equilibrium."
    )


def of_roots(process: VARGenerator, corrected: np.ndarray) -> Iterator[Note]:
    if process.is_stationary and (share := process.variance_explained.iloc[0]) < _LITTLE_EXPLAINED:
        yield caveat(
            f"The leading root explains only {share:.0%} of the variance in the total. gamma then "
            "describes a slow change in age structure more than in numbers, and the reproductive "
            "value and the total stochasticity are poor summaries of the total."
        )
    own = VARGenerator(corrected).gamma
    if abs(own - process.gamma) > 5e-4:
        yield background(
            f"The corrected coefficients alone would give gamma = {number(own, 3)}, but unbiased "
            "coefficients still give biased roots. The reported gamma is corrected directly, and "
            "generator(), sd_N and predictions use the matrix moved to it."
        )


def of_projection(demography: Demography, found: Findings) -> Iterator[Note]:
    growth = float(spectral_radius(demography.projection))
    if abs(growth - 1) > _GROWTH_TOLERANCE:
        yield caveat(
            f"The projection matrix has a growth rate of {growth:.3f}, but at equilibrium it "
            "would be 1. Read the density-dependence matrix and the demographic variance as rough."
        )
    if demography.share(found["K"].estimate, found["total_stochasticity"].estimate) > 1:
        yield caveat(
            "The demographic variance alone exceeds the total stochasticity. Check that the "
            "counts are whole individuals rather than an index, and the projection matrix."
        )
