"""What should make the reader of an autoregression careful."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lifehistory_ts.inference.record import FitSettings
from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.ar.sampling import poisson_notes
from lifehistory_ts.models.base import strain
from lifehistory_ts.models.base.family import Findings
from lifehistory_ts.models.base.notes import Note, background, caveat, doubt
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.lags.notes import equilibrium_notes, return_rate_notes, scale_notes

_YEARS_PER_LAG = 10
_FEWEST_YEARS = 15


def describe(
    spec: Specification, design: ARDesign, settings: FitSettings, coefs: np.ndarray, found: Findings
) -> Iterator[Note]:
    if not design.error_explains_all:
        yield from strain.interval_notes(found, spec.traits.strength)
        yield from equilibrium_notes(found, spec.traits.strength)
    yield from strain.linear_theory_notes(spec, found, log=design.log)
    yield from scale_notes(design.gain_on_logs())
    if design.nobs < max(_YEARS_PER_LAG * design.order, _FEWEST_YEARS):
        yield caveat(
            f"There are few years for the number of lags: {design.nobs} fitted years for "
            f"{design.order}. With under {_YEARS_PER_LAG} years a lag, or {_FEWEST_YEARS} in all, "
            "the coefficients are unreliable and the test has little power."
        )
    if found.regulated and not design.has_error:
        yield from poisson_notes(design, spec.census.counts[:, 0], settings.seed)
    yield from return_rate_notes(found, coefs)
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
