"""What should make the reader of an autoregression careful."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lifehistory_ts.inference.record import FitSettings
from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.base import strain
from lifehistory_ts.models.base.family import Findings
from lifehistory_ts.models.base.notes import Note, background, caveat, doubt
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.lags.notes import return_rate_notes

_YEARS_PER_LAG = 10
_FEWEST_YEARS = 15
_BETTER_ON_LOGS = 4.0  # in AIC


def describe(
    spec: Specification, design: ARDesign, settings: FitSettings, coefs: np.ndarray, found: Findings
) -> Iterator[Note]:
    if not design.error_explains_all:
        yield from strain.interval_notes(found, spec.traits.strength)
        yield from _equilibrium_notes(found, spec.traits.strength)
    yield from strain.linear_theory_notes(spec, found, log=design.log)
    if (gain := design.gain_on_logs()) >= _BETTER_ON_LOGS:
        yield doubt(
            f"Logarithms would serve better: with log=True the AIC is {gain:.1f} lower, as when "
            "the noise grows with the population. Forecasts from this fit are the first to suffer."
        )
    if design.nobs < max(_YEARS_PER_LAG * design.order, _FEWEST_YEARS):
        yield caveat(
            f"There are few years for the number of lags: {design.nobs} fitted years for "
            f"{design.order}. With under {_YEARS_PER_LAG} years a lag, or {_FEWEST_YEARS} in all, "
            "the coefficients are unreliable and the test has little power."
        )
    yield from return_rate_notes(found, coefs)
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


def _equilibrium_notes(found: Findings, strength: str) -> Iterator[Note]:
    if np.isnan(found["K"].estimate):
        drift = " Forecasts continue the past drift." if found[strength].estimate == 0 else ""
        yield background(f"The fit has no positive equilibrium, so K is undefined (NaN).{drift}")
    elif np.isnan(found["K"].raw):
        yield background(
            "The raw fit has no positive equilibrium, so the raw K is undefined (NaN)."
        )
