"""What should make the reader of an autoregression careful."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.inference.record import FitSettings
from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.base import assumption_checks
from lifehistory_ts.models.base.family import LEVEL, Findings, Note, background, caveat, doubt
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.lags.notes import equilibrium_notes, return_rate_notes, scale_notes

_YEARS_PER_LAG = 10
_FEWEST_YEARS = 15
# Shares of the variance of the yearly changes. Less than the first hardly moves the test, and above
# the second the population's own noise is too uncertain to simulate.
_SLIGHT_SHARE, _LARGE_SHARE = 0.1, 0.5
_REPLICATES = 999


def describe(
    spec: Specification,
    design: ARDesign,
    settings: FitSettings,
    coefs: np.ndarray,
    findings: Findings,
) -> Iterator[Note]:
    if not design.error_explains_all:
        yield from assumption_checks.interval_notes(findings, spec.traits.strength)
        yield from equilibrium_notes(findings, spec.traits.strength)
    yield from assumption_checks.linear_theory_notes(spec, findings, log=design.log)
    yield from scale_notes(design.gain_on_logs())
    if design.nobs < max(_YEARS_PER_LAG * design.order, _FEWEST_YEARS):
        yield caveat(
            f"There are few years for the number of lags: {design.nobs} fitted years for "
            f"{design.order}. With under {_YEARS_PER_LAG} years a lag, or {_FEWEST_YEARS} in all, "
            "the coefficients are unreliable and the test has little power."
        )
    if findings.regulated and not design.has_error:
        yield from poisson_notes(design, spec.census.counts[:, 0], settings.seed)
    yield from return_rate_notes(findings, coefs)
    if spec.options.get("maturity", 1) > 1 and settings.reps:
        yield background(
            "If you know adult survival and where density acts, StageStructuredARMA has more "
            "power, and allows for vital rates that vary together."
        )
    if design.has_error and settings.bias_correct:
        yield background(
            "The estimates, intervals, test and forecasts allow for the stated census error. The "
            "raw estimates, residuals and likelihood figures treat the counts as exact."
        )
    elif design.has_error and settings.reps:
        yield doubt(
            "With bias_correct=False the estimates, and forecasts from them, ignore the stated "
            "census error. Only the default intervals and the test allow for it."
        )


def poisson_notes(design: ARDesign, counts: np.ndarray, seed: int) -> Iterator[Note]:
    """For a fit that took `counts` as exact and found regulation."""
    used = counts[design.used]
    if (used % 1).any():
        return
    error = np.mean(1 / used if design.log else used) / design.unit**2
    changes = np.var(design.series[design.rows] - design.series[design.rows - 1])
    if 2 * error < _SLIGHT_SHARE * changes:
        return
    normal = stream(seed, "Poisson error").standard_normal((2, design.length, _REPLICATES))
    walks = np.sqrt(max(changes - 2 * error, 0)) * normal[0].cumsum(axis=0)
    series = np.column_stack([design.series, walks + np.sqrt(error) * normal[1]])
    # One rough statistic for the data and the walks alike: the changes' variance over the counts'.
    steps = series[design.rows] - series[design.rows - 1]
    roughness = steps.var(axis=0) / series[design.used].var(axis=0)
    if 2 * error > _LARGE_SHARE * changes or upper_tail_pvalue(roughness[0], roughness[1:]) > LEVEL:
        yield doubt(
            f"Sampling error could explain this finding. If whole counts that average "
            f"{used.mean():.3g} have Poisson's error, it makes up "
            f"{min(2 * error / changes, 1):.0%} of the variance of their yearly changes, and an "
            "unregulated population can look as steady as this one. Unless every animal was "
            'counted, use StateSpaceAR(observation="poisson").'
        )
