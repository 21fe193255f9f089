"""The notes and tables in the summary of a vector autoregression.

A `doubt` may change whether the reader believes the verdict on regulation. A `caveat` says that
some figure needs care, and `background` explains the output. `Findings` holds each derived quantity
as a `Row`, with its estimate, its raw (least-squares) estimate and its interval.

`process` is the fitted `VARGenerator`. Its gamma, the yearly rate of return to equilibrium, is 1
minus the modulus of the leading root of its stability matrix. K is the total of the classes at
equilibrium, and sd_N is the long-run standard deviation of that total.
"""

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

# Each of these is the limit beyond which a note is given.
_YEARS_PER_CLASS = 8
_GROWTH_TOLERANCE = 0.05  # the distance of the projection matrix's growth rate from 1
_LITTLE_EXPLAINED = 0.5  # the leading root's share of the variance in the total
_SAME_GAMMA = 5e-4  # the difference between the reported gamma and that of the coefficients


def how_to_pool(names: tuple[str, ...]) -> str:
    """Return the remedy for a census with too few years for its classes to be fitted at all."""
    advice = _fewer_classes_advice(names)
    if len(names) > 2:
        advice += " Each class fewer needs 2 years fewer."
    return advice


def _fewer_classes_advice(names: tuple[str, ...]) -> str:
    if len(names) == 2:
        return "Add years, or fit the adults alone with StageStructuredAR."
    kept, last = names[-2:]
    return f"Pool neighbouring classes, as in counts[{kept!r}] += counts.pop({last!r})."


def of_fit(
    spec: Specification, design: VARDesign, process: VARGenerator, reps: int, findings: Findings
) -> Iterator[Note]:
    """Yield the notes on stability, the equilibrium, trends and the length of the census.

    `spec` holds the census and `design` its regression. `reps` is the fit's number of replicates,
    and without any there is no test.
    """
    census = spec.census
    yield from _stability_notes(findings["gamma"])
    yield from _equilibrium_notes(census.names, design, process)
    # These are on a trend, many zeros or large fluctuations in the total of the classes.
    yield from linear_theory_notes(spec, findings, log=False)
    # `trend_correlation` is 0 unless a straight line explains over half the variance. A trend in
    # the total has just had its note, so the classes' own trends get one only if it has none.
    total_has_trend = trend_correlation(census.years, census.counts.sum(axis=1)) != 0
    if not total_has_trend:
        yield from _class_trend_notes(census)
    if design.nobs < _YEARS_PER_CLASS * design.n_classes:  # `nobs` counts the fitted years
        yield caveat(
            f"There are few years for the number of classes: {design.nobs} fitted years for "
            f"{design.n_classes}. With under {_YEARS_PER_CLASS} years a class, single entries and "
            "the period are unreliable, and the test has little power. "
            + _fewer_classes_advice(census.names)
        )
    # `spans_time` says that some combination of the covariates is a straight line in time.
    if design.covariates.spans_time and reps:
        yield doubt(
            "With time as a covariate, the test finds regulation somewhat more often than its "
            "level says. Treat a p-value near 0.05 as weak evidence."
        )


def _stability_notes(gamma: Row) -> Iterator[Note]:
    """Yield the notes for an estimate of `gamma`, or an end of its interval, that reaches 0.

    An interval whose `method` is "inversion" holds the values from 0 to 1 that a test does not
    reject. Its ends are exactly 0 when they reach that bound.
    """
    if gamma.estimate <= 0:
        yield background(
            "The estimate is not stable: the leading root has a modulus of at least 1, so the "
            "classes do not return to an equilibrium. K, sd_N, the total stochasticity and what "
            "is scaled by K are undefined (NaN)."
        )
    elif gamma.raw <= 0:
        yield background(
            "The raw matrix is not stable, so its K, sd_N and total stochasticity are undefined "
            "(NaN). The mean counts stand in for the equilibrium."
        )
    if gamma.method == "inversion" and gamma.upper == 0:
        yield doubt(
            "The test rejects every stable value of gamma, so its interval is [0, 0]. The counts "
            "trend or grow rather than fluctuating around an equilibrium: see ThetaLogistic."
        )
    # Without a stable estimate, the first note has already said that K and sd_N are undefined.
    if gamma.method == "inversion" and gamma.lower == 0 and gamma.estimate > 0:
        yield background(
            "The intervals for K and sd_N are open because that for gamma reaches 0: an "
            "unregulated population has no equilibrium and no bound on its variance."
        )


def _equilibrium_notes(
    names: tuple[str, ...], design: VARDesign, process: VARGenerator
) -> Iterator[Note]:
    """Yield a caveat if the least-squares equilibrium of any of the classes `names` is negative."""
    raw_matrix = design.matrix(design.raw)  # the stability matrix of the least-squares coefficients
    # If that is unstable, `equilibrium_for` gives the mean counts, which are never negative.
    # `to_counts` converts from the design's centred and scaled coordinates to numbers of animals.
    equilibrium = design.to_counts(design.equilibrium_for(raw_matrix))
    negative = []
    for name, count in zip(names, equilibrium, strict=True):
        if count < 0:
            negative.append(f"{name!r} ({number(count, 3)})")  # such as "'calves' (-12.3)"
    if not negative:
        return

    # Bias correction leaves the equilibrium alone, so a stationary fit has the same equilibrium.
    # Any other fit has none, as `_stability_notes` says, and only its raw K is left to explain.
    if process.is_stationary:
        subject = "The equilibrium"
        undefined = "K, the total stochasticity and what is scaled by K are"
    else:
        subject = "The raw equilibrium"
        undefined = "the raw K is"
    yield caveat(
        f"{subject} is negative for {', '.join(negative)}, so {undefined} undefined (NaN). The "
        "counts are probably in decline, or far from their equilibrium."
    )


def _class_trend_notes(census: Census) -> Iterator[Note]:
    """Yield a doubt if some class has a trend, which sets gamma even when the total is steady."""
    names = []
    for name, counts in zip(census.names, census.counts.T, strict=True):
        if trend_correlation(census.years, counts) != 0:  # it is 0 unless the trend is strong
            names.append(repr(name))
    if not names:
        return
    yield doubt(
        f"A straight line in time explains over half the variance of {', '.join(names)}. gamma is "
        "the slowest return of any mix of classes, so one trending class can hide regulation in "
        "the others. Consider fitting only the years around equilibrium."
    )


def of_roots(process: VARGenerator, corrected_matrix: np.ndarray) -> Iterator[Note]:
    """Yield notes if the leading root explains little, or is not that of `corrected_matrix`.

    That matrix is the stability matrix in the fit's `params`. In a bias-corrected fit, the matrix
    of `process` is that one moved to the reported gamma. Otherwise the two are the same.
    """
    if process.is_stationary:
        # There is a share for each root, the leading one first. Only a stable process has them.
        share = process.variance_explained.iloc[0]
        if share < _LITTLE_EXPLAINED:
            yield caveat(
                f"The leading root explains only {share:.0%} of the variance in the total. gamma "
                "then describes a slow change in age structure more than in numbers, and the "
                "reproductive value and the total stochasticity are poor summaries of the total."
            )
    # This generator is built only to find the matrix's gamma.
    gamma_of_matrix = VARGenerator(corrected_matrix).gamma
    if abs(gamma_of_matrix - process.gamma) > _SAME_GAMMA:
        yield background(
            f"The corrected coefficients alone would give gamma = {number(gamma_of_matrix, 3)}, "
            "but unbiased coefficients still give biased roots. The reported gamma is corrected "
            "directly, and generator(), sd_N and predictions use the matrix moved to it."
        )


def of_projection(demography: Demography, findings: Findings) -> Iterator[Note]:
    """Yield caveats if the user's projection matrix disagrees with the fit."""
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


def class_table(
    names: tuple[str, ...], equilibrium: np.ndarray, reproductive_values: np.ndarray
) -> Table:
    """Tabulate each class's equilibrium, its share of the total and its reproductive value."""
    columns = {
        "equilibrium": equilibrium,
        "share": equilibrium / equilibrium.sum(),
        "scaled reproductive value (real part)": reproductive_values.real,
    }
    return Table.from_frame("Classes", pd.DataFrame(columns, list(names)))


def root_table(process: VARGenerator) -> Table:
    """Tabulate the roots, with the share of the total's variance that each explains."""
    roots = process.eigenvalues
    columns = {
        "real": np.real(roots),
        "imaginary": np.imag(roots),
        "modulus": np.abs(roots),
        "variance of N explained": process.variance_explained if process.is_stationary else np.nan,
    }
    return Table.from_frame("Roots, at the reported gamma", pd.DataFrame(columns, roots.index))


def _kind_of_root(process: VARGenerator) -> str:
    """Describe the leading root, and the cycle that it gives."""
    if np.isinf(process.period):
        return "real and positive: no cycle"
    if process.eigenvalues.iloc[0].imag == 0:
        return "real and negative: overcompensation, with a period of 2 years"
    return f"complex: a cycle of {number(process.period, 3)} years"


def dynamics_table(
    process: VARGenerator,
    raw_matrix: np.ndarray | None,
    real_root_share: float | None,
    demography: Demography | None,
    findings: Findings,
) -> Table:
    """Tabulate the kind of the leading root, and the demographic part of the noise.

    `raw_matrix` is the least-squares stability matrix, if the fit's differs from it.
    `real_root_share` is the share of its bootstrap replicates whose leading root is real.
    `demography` holds the user's projection matrix. The lines of any that is None are left out.
    Each line is a label and a text, and `number` formats a figure to so many significant digits.
    """
    pairs = [("Leading root", _kind_of_root(process))]
    if raw_matrix is not None:
        pairs.append(("In the raw fit", _kind_of_root(VARGenerator(raw_matrix))))
    if real_root_share is not None:
        share_text = f"{real_root_share:.1%} of the raw fit's bootstrap replicates"
        pairs.append(("Real leading roots", share_text))
    if demography is not None:
        # The total stochasticity is the variance of the yearly growth rate. Individuals' chance
        # fates add the demographic variance over K to it, and this is their share.
        share = demography.share(findings["K"].estimate, findings["total_stochasticity"].estimate)
        pairs.append(("Demographic variance", number(demography.variance)))
        pairs.append(("Demographic share", f"{number(share, 3)} of the total stochasticity"))
    return Table.from_pairs("Return and noise", pairs)
