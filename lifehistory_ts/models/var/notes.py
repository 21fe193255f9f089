"""The notes and tables in the summary of a vector autoregression."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lifehistory_ts.census.counts import Census
from lifehistory_ts.generators.var import VARGenerator
from lifehistory_ts.generators.var.kernel import spectral_radius
from lifehistory_ts.inference.quantities import Row
from lifehistory_ts.models.base.assumption_checks import linear_theory_notes, trend_correlation
from lifehistory_ts.models.base.family import Findings, Note, background, caveat, doubt
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.base.summary import Table, number
from lifehistory_ts.models.var.demography import Demography
from lifehistory_ts.models.var.design import VARDesign

_YEARS_PER_CLASS = 8
_GROWTH_TOLERANCE = 0.05
_LITTLE_EXPLAINED = 0.5


def how_to_pool(names: tuple[str, ...]) -> str:
    if len(names) == 2:
        return "Add years, or fit the adults alone with StageStructuredAR."
    kept, last = names[-2:]
    return (
        f"Pool neighbouring classes, as in counts[{kept!r}] += counts.pop({last!r}). Each class "
        "fewer needs 2 years fewer."
    )


def of_fit(
    spec: Specification, design: VARDesign, process: VARGenerator, reps: int, findings: Findings
) -> Iterator[Note]:
    census = spec.census
    yield from _stability_notes(findings["gamma"], reps)
    yield from _equilibrium_notes(census.names, design, process)
    yield from linear_theory_notes(spec, findings, log=False)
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
    of_coefficients = VARGenerator(corrected).gamma
    if abs(of_coefficients - process.gamma) > 5e-4:
        yield background(
            f"The corrected coefficients alone would give gamma = {number(of_coefficients, 3)}, "
            "but unbiased coefficients still give biased roots. The reported gamma is corrected "
            "directly, and "
            "generator(), sd_N and predictions use the matrix moved to it."
        )


def of_projection(demography: Demography, findings: Findings) -> Iterator[Note]:
    growth = float(spectral_radius(demography.projection))
    if abs(growth - 1) > _GROWTH_TOLERANCE:
        yield caveat(
            f"The projection matrix has a growth rate of {growth:.3f}, but at equilibrium it "
            "would be 1. Read the density-dependence matrix and the demographic variance as rough."
        )
    if demography.share(findings["K"].estimate, findings["total_stochasticity"].estimate) > 1:
        yield caveat(
            "The demographic variance alone exceeds the total stochasticity. Check that the "
            "counts are whole individuals rather than an index, and the projection matrix."
        )


def classes(names: tuple[str, ...], equilibrium: np.ndarray, values: np.ndarray) -> Table:
    columns = {
        "equilibrium": equilibrium,
        "share": equilibrium / equilibrium.sum(),
        "scaled reproductive value (real part)": values.real,
    }
    return Table.from_frame("Classes", pd.DataFrame(columns, list(names)))


def roots(process: VARGenerator) -> Table:
    roots = process.eigenvalues
    columns = {
        "real": np.real(roots),
        "imaginary": np.imag(roots),
        "modulus": np.abs(roots),
        "variance of N explained": process.variance_explained if process.is_stationary else np.nan,
    }
    return Table.from_frame("Roots, at the reported gamma", pd.DataFrame(columns, roots.index))


def _kind_of_root(process: VARGenerator) -> str:
    if np.isinf(process.period):
        return "real and positive: no cycle"
    if process.eigenvalues.iloc[0].imag == 0:
        return "real and negative: overcompensation, with a period of 2 years"
    return f"complex: a cycle of {number(process.period, 3)} years"


def dynamics(
    process: VARGenerator,
    raw: np.ndarray | None,
    real_roots: float | None,
    demography: Demography | None,
    findings: Findings,
) -> Table:
    """`raw` is the raw matrix, if it differs, and `real_roots` the share of real leading roots."""
    pairs = [("Leading root", _kind_of_root(process))]
    if raw is not None:
        pairs.append(("In the raw fit", _kind_of_root(VARGenerator(raw))))
    if real_roots is not None:
        pairs.append(
            ("Real leading roots", f"{real_roots:.1%} of the raw fit's bootstrap replicates")
        )
    if demography:
        share = demography.share(findings["K"].estimate, findings["total_stochasticity"].estimate)
        pairs.append(("Demographic variance", number(demography.variance)))
        pairs.append(("Demographic share", f"{number(share, 3)} of the total stochasticity"))
    return Table.from_pairs("Return and noise", pairs)
