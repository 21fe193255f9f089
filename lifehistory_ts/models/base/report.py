"""The notes and tables that every summary has, from plain values.

`spec` describes the model and its census, and its `traits` hold the family's names and wording.
`Findings` holds each quantity's `Row`, with its estimate and interval. It also has the outcome of
the test of regulation, and the p-value for the `whiteness` of the residuals. K is the equilibrium
count. A `doubt` may change whether the reader believes the verdict, a `caveat` says that some
figure needs care, and `background` explains the output.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from lifehistory_ts.inference.quantities import Row
from lifehistory_ts.inference.record import FitSettings, Record
from lifehistory_ts.models.base.family import LEVEL, Findings, Note, background, caveat, doubt
from lifehistory_ts.models.base.specification import FAR_OUT, Specification
from lifehistory_ts.models.base.summary import Table, number, pvalue_text

_STEADY_REPS = 500  # with fewer replicates, a note says that figures vary with the seed


def as_frame(rows: Mapping[str, Row], names: Sequence[str]) -> pd.DataFrame:
    """Return the named rows as the table that `derived` gives."""
    return pd.DataFrame([rows[name] for name in names], list(names), list(Row._fields))


def strengths(spec: Specification, findings: Findings) -> dict[str, Row]:
    """Return the rows that a verdict quotes: the strength of regulation, and Lande's D if known."""
    rows = {spec.traits.strength: findings[spec.traits.strength]}
    if "D" in spec.derived_names:
        rows["D"] = findings["D"]
    return rows


def tables(spec: Specification, findings: Findings, pvalues: pd.Series) -> list[Table]:
    """Return the tables of the ecological quantities, and of the parameters with their p-values."""
    alpha = findings.alpha
    headings = {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]", "std_err": "std err"}
    derived = as_frame(findings.rows, spec.derived_names).rename(columns=headings)
    params = as_frame(findings.rows, spec.param_names).rename(columns=headings)
    params.insert(params.columns.get_loc("method"), "p", pvalues.map(pvalue_text))
    return [
        Table.from_frame("Ecological quantities", derived),
        Table.from_frame("Parameters (p is two-sided)", params),
    ]


def data_facts(spec: Specification) -> Iterator[tuple[str, str]]:
    """Yield the labels and texts with which the table "Data and fit" begins."""
    census = spec.census
    yield "Series", spec.traits.columns.describe(census.names)
    if spec.formula:
        yield "Formula", spec.formula.text
    yield "Counts must be", spec.traits.counted
    years = f"{census.years[0]} to {census.years[-1]}"
    yield "Years", f"{years}: {spec.counted.sum()} counted, {len(spec.fitted.rows)} fitted"


def simulation_fact(settings: FitSettings) -> str:
    """Return what the summary says of the replicates."""
    if not settings.reps:
        return "none; standard errors from the Hessian"
    correction = "bias-corrected" if settings.bias_correct else "no bias correction"
    return f"{settings.reps:,} replicates, seed {settings.seed}, {correction}"


def estimation_notes(record: Record, strength: Row) -> list[Note]:
    """Return the notes that the estimation left. They are doubts if it found no `strength`."""
    as_note = doubt if np.isnan(strength.estimate) else caveat
    return [as_note(text) for text in record.estimates.notes]


def inference_notes(
    spec: Specification, reps: int, findings: Findings, *, exact_counts: bool
) -> Iterator[Note]:
    """Yield the notes on the test and the intervals that any model may need.

    `reps` is the fit's number of replicates, and `exact_counts` says whether it assumes that the
    counts have no error.
    """
    traits = spec.traits
    row = findings[traits.strength]  # the estimate and interval of the strength of regulation
    if not reps:
        yield doubt(
            "With reps=0 nothing was simulated: the estimates are biased, the Wald intervals "
            "and p-values can be far too confident, and regulation is not tested."
        )
    elif reps < _STEADY_REPS:
        yield background(
            f"With only {reps} replicates, interval ends and p-values vary with the seed. "
            "Use more for figures that you publish."
        )
    if findings.regulated and row.lower <= 0:
        yield doubt(
            f"The test finds regulation although the 95% interval for {traits.strength} "
            f"reaches 0. {traits.why_interval_reaches_zero}"
        )
    if row.estimate < row.lower or row.estimate > row.upper:
        yield doubt(
            f"The estimate of {traits.strength} lies outside its own 95% interval, a sign that "
            "the series is unlike those that the fitted model produces. Do not report the "
            "estimate, and look at plot_diagnostics()."
        )
    # K is the equilibrium, and `totals` is the counted size in each year, over all series.
    K = findings.rows.get("K")
    totals = spec.totals()
    highest = FAR_OUT * totals.max()
    lowest = totals.min() / FAR_OUT
    if K is not None and (K.estimate > highest or K.estimate < lowest):
        yield doubt(
            f"K = {number(K.estimate, 3)} lies far outside the counts. It only says where the "
            "present rise or fall would end if the fit held that far, so do not report it alone."
        )
    if findings.regulated and exact_counts:
        yield doubt(
            "This fit assumes exact counts, and census error alone looks like regulation. "
            + traits.census_error_advice
        )
    # `whiteness` is the p-value of the test that the residuals are uncorrelated.
    if findings.whiteness < LEVEL:
        yield doubt(
            f"The residuals are autocorrelated (Ljung-Box p = {pvalue_text(findings.whiteness)})"
            ", which the intervals and the test assume away. A longer lag, a cycle or a "
            "missing covariate may be the cause."
        )
