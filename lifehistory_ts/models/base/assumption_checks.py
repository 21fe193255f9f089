"""Notes for when the theory of small fluctuations around an equilibrium is strained.

`Findings` holds each derived quantity's estimate and interval by name, and the `pvalue` of the test
of regulation, which is NaN if there was none. K is the equilibrium count. A `doubt` may change
whether the reader believes the verdict, a `caveat` says that some figure needs care, and
`background` explains the output. `spec` describes the model and its census.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lifehistory_ts.census.regressors import Covariates
from lifehistory_ts.models.base.family import LEVEL, Findings, Note, background, caveat, doubt
from lifehistory_ts.models.base.specification import Specification

_LARGE_CV = 0.30  # beyond this coefficient of variation the linear theory is only approximate
_TREND_SHARE = 0.5  # counts trend if a straight line explains more than this share of the variance
_MANY_ZEROS = 0.2  # beyond this share of zeros, normal noise cannot describe the counts


def trend_correlation(years: np.ndarray, values: np.ndarray) -> float:
    """Return the correlation with the year if the values trend, and otherwise 0.

    This only describes them, because autocorrelation makes a test of the slope meaningless.
    """
    seen = ~np.isnan(values)
    correlation = float(np.corrcoef(years[seen], values[seen])[0, 1])
    if correlation**2 > _TREND_SHARE:
        return correlation
    return 0.0


def interval_notes(findings: Findings, strength: str) -> Iterator[Note]:
    """Yield notes on an interval for the named `strength` that is empty, stretched or reaches 0.

    An interval by "inversion" holds the values that a test does not reject. It is stretched if need
    be to hold the estimate, which then equals one of its ends.
    """
    row = findings[strength]  # its estimate, and the ends and method of its interval
    # An empty interval is shown as 0 to 0.
    if row.method == "inversion" and row.upper == 0:
        yield doubt(
            f"The test rejects every stationary value of {strength}, so its interval is [0, 0]. "
            "The counts trend or grow rather than fluctuating around an equilibrium: see "
            "ThetaLogistic."
        )
    if row.method == "inversion" and row.estimate > 0 and row.estimate in (row.lower, row.upper):
        yield caveat(
            f"The test rejects the estimate of {strength}, or all but does, and the interval was "
            "stretched to hold it. Report the interval and the test, not the estimate."
        )
    # K is the equilibrium. If it is undefined, another note says why.
    if row.lower <= 0 and not np.isnan(findings["K"].estimate):
        yield background(
            f"The interval for K is open because that for {strength} reaches 0: an unregulated "
            "population has no equilibrium."
        )


def linear_theory_notes(spec: Specification, findings: Findings, *, log: bool) -> Iterator[Note]:
    """Yield notes on a trend, many zeros or large fluctuations in the series, or in their total.

    `log` says whether the fit is on logarithms.
    """
    years = spec.census.years
    counts = spec.adjusted_counts.sum(axis=1)
    values = np.log(counts) if log else counts
    # `spans_time` says that some combination of the covariates is a straight line over the fitted
    # years. `filled_covariates` has a row for every year, with the means in any gaps.
    has_year = Covariates(spec.fitted.filled_covariates(spec.census), spec.fitted.rows).spans_time
    on_trend = list(trend_notes(years, values, findings, log=log, around_line=has_year))
    yield from on_trend

    counts = counts[~np.isnan(counts)]
    zeros = np.mean(counts == 0)
    if zeros > _MANY_ZEROS:
        yield doubt(
            f"{zeros:.0%} of the counts are zero. Normal noise around an equilibrium cannot "
            "describe such a series, so neither the test nor the intervals can be trusted. "
            'For whole counts use StateSpaceAR(observation="poisson").'
        )

    # A trend makes the CV large, but on logarithms it does not strain the linear theory.
    cv = counts.std(ddof=1) / counts.mean()
    if cv > _LARGE_CV and not (log and on_trend):
        yield caveat(
            f"The counts have a coefficient of variation (CV) of {cv:.0%}. The linear theory is "
            "accurate up to about 30%, so read the strength of regulation as approximate."
        )


def trend_notes(
    years: np.ndarray,
    values: np.ndarray,
    findings: Findings,
    *,
    log: bool,
    around_line: bool = False,
) -> Iterator[Note]:
    """Yield a note if the `values`, which are on the scale of the fit, trend over the `years`.

    `around_line` says that the year is already a covariate. If it is not, the note also says what a
    refit with the year finds.
    """
    correlation = trend_correlation(years, values)
    if correlation == 0:
        return
    text = _trend_text(correlation, findings, log=log, around_line=around_line)
    if not around_line and findings.method != "paper":
        strength, pvalue = findings.around_trend()
        if strength >= 0:  # it is NaN if there was no such refit
            chance = "more than" if pvalue <= LEVEL else "no more than"
            text += (
                f" Around a moving equilibrium, the strength of regulation is about {strength:.2f}"
                f", which is {chance} a random walk would give by chance (p is about "
                f"{pvalue:.2f}). check_assumptions() has its interval."
            )
    yield doubt(text)


def _trend_text(correlation: float, findings: Findings, *, log: bool, around_line: bool) -> str:
    """Describe a trend with this `correlation` with the year, and what it means for the finding."""
    direction = "an upward" if correlation > 0 else "a downward"
    text = (
        f"The counts show {direction} trend: a straight line explains {correlation**2:.0%} of "
        "their variance. "
    )
    if around_line:
        return text + "The year is a covariate, so regulation means a return to that moving level."
    if findings.method == "paper":
        return text + "The paper's procedure does not allow for a trend, as the default one does."
    # `regulated` below means that this p-value is at most `LEVEL`, so NaN is dealt with first.
    if np.isnan(findings.pvalue):
        return text + "Without a test of regulation, forecasts assume that it will not go on."
    if findings.regulated:
        return text + (
            "The test allows for a steady rise or fall, so the evidence lies largely in the "
            "trend's levelling off. A change in conditions would look the same."
        )
    if correlation < 0 and not log:
        text += (
            "On counts a steady decline flattens as a return to equilibrium would, so the "
            "estimated strength of regulation and K may be no more than the decline. "
        )
    return text + (
        "The test and forecasts allow for a steady rise or fall. If the equilibrium itself "
        "moves, the trend can hide regulation around it: add the year as a covariate."
    )
