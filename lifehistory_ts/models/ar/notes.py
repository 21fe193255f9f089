"""What should make the reader of an autoregression careful."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.ar.life_history import return_rate_notes
from lifehistory_ts.models.base.notes import Note, Weight
from lifehistory_ts.models.base.strain import linear_theory_notes

if TYPE_CHECKING:
    from lifehistory_ts.models.ar.shared_results import AutoregressionResults

_YEARS_PER_LAG = 10
_FEWEST_YEARS = 15
_BETTER_ON_LOGS = 4.0  # in AIC

ALL_REJECTED = (
    "The test rejects every stationary value of {name}, so its interval is [0, 0]. The "
    "series trends or grows rather than fluctuating around an equilibrium: see "
    "ThetaLogistic."
)
OPEN_K = (
    "The interval for K is open because that for {name} reaches 0: an unregulated "
    "population has no equilibrium."
)


def describe(results: AutoregressionResults) -> list[Note]:
    design, census = results._design, results.model._census
    notes = [] if design.error_explains_all else _equilibrium_notes(results)
    counts, regulated = census.counts[:, 0], results._is_regulated
    notes += linear_theory_notes(census.years, counts, log=design.log, regulated=regulated)
    notes += _scale_notes(design)
    if design.nobs < max(_YEARS_PER_LAG * design.order, _FEWEST_YEARS):
        text = (
            f"There are few years for the number of lags: {design.nobs} fitted years for "
            f"{design.order}. With under {_YEARS_PER_LAG} years a lag, or {_FEWEST_YEARS} in all, "
            "the coefficients are unreliable and the test has little power."
        )
        notes.append(Note(text, Weight.NUMBERS))
    if "gamma" in results.model._derived_names:
        coefs = results._estimates.params[design.lags]
        notes += return_rate_notes(results._point("gamma")[0], coefs)
    if design.has_error and results._settings.bias_correct:
        text = (
            "The estimates, intervals, test and forecasts allow for the stated census error. The "
            "raw estimates, residuals and likelihood figures treat the counts as exact."
        )
        notes.append(Note(text, Weight.BACKGROUND))
    elif design.has_error and results.reps:
        text = (
            "With bias_correct=False the estimates, and forecasts from them, ignore the stated "
            "census error. Only the default intervals and the test allow for it."
        )
        notes.append(Note(text, Weight.CONCLUSION))
    return notes


def _scale_notes(design: ARDesign) -> list[Note]:
    """A note when the same model is clearly more likely on logarithms."""
    gain = design.gain_on_logs()
    if gain < _BETTER_ON_LOGS:
        return []
    text = (
        f"Logarithms would serve better: with log=True the AIC is {gain:.1f} lower, as when the "
        "noise grows with the population. Forecasts from this fit are the first to suffer."
    )
    return [Note(text, Weight.CONCLUSION)]


def _equilibrium_notes(results: AutoregressionResults) -> list[Note]:
    name, notes = results._strength, []
    lower, upper, _ = results._interval(name)
    if results.reps and upper == 0:
        notes.append(Note(ALL_REJECTED.format(name=name), Weight.CONCLUSION))
    estimate, raw, _ = results._point("K")
    if np.isnan(estimate):
        text = "The fit has no positive equilibrium, so K is undefined (NaN)." + (
            " Forecasts continue the past drift." if results._point(name)[0] == 0 else ""
        )
        notes.append(Note(text, Weight.BACKGROUND))
    elif np.isnan(raw):
        text = "The raw fit has no positive equilibrium, so the raw K is undefined (NaN)."
        notes.append(Note(text, Weight.BACKGROUND))
    if lower <= 0 and not np.isnan(estimate):
        notes.append(Note(OPEN_K.format(name=name), Weight.BACKGROUND))
    return notes
