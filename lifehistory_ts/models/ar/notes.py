"""What should make the reader of an autoregression careful."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lifehistory_ts.census.years import list_years
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.models.ar.life_history import return_rate_notes
from lifehistory_ts.models.base.strain import linear_theory_notes

if TYPE_CHECKING:
    from lifehistory_ts.models.ar.shared_results import AutoregressionResults

_YEARS_PER_LAG = 10
_FEWEST_YEARS = 15
_FAR_OFF = 5  # standard deviations

ALL_REJECTED = (
    "The test rejects every stationary value of {name}, so its interval is [0, 0]. The "
    "series trends or grows rather than fluctuating around an equilibrium: see "
    "ThetaLogistic."
)
OPEN_K = (
    "The interval for K is open because that for {name} reaches 0: an unregulated "
    "population has no equilibrium."
)


def describe(results: AutoregressionResults) -> list[str]:
    design, census = results._design, results.model._census
    notes = [] if design.error_explains_all else _equilibrium_notes(results) + _start_notes(results)
    notes += linear_theory_notes(census.years, census.counts[:, 0], log=design.log)
    if design.nobs < max(_YEARS_PER_LAG * design.order, _FEWEST_YEARS):
        notes.append(
            f"There are few years for the number of lags: {design.nobs} fitted years for "
            f"{design.order}. With under {_YEARS_PER_LAG} years a lag, or {_FEWEST_YEARS} in all, "
            "the coefficients are unreliable and the test has little power."
        )
    if "gamma" in results.model._derived_names:
        coefs = results._estimates.params[design.lags]
        notes += return_rate_notes(results._point("gamma")[0], coefs)
    if design.has_error and results._settings.bias_correct:
        notes.append(
            "The estimates, intervals, test and forecasts allow for the stated census error. The "
            "raw estimates, residuals and likelihood figures treat the counts as exact."
        )
    elif design.has_error and results.reps:
        notes.append(
            "With bias_correct=False the estimates, and forecasts from them, ignore the stated "
            "census error. Only the default intervals and the test allow for it."
        )
    return notes


def _start_notes(results: AutoregressionResults) -> list[str]:
    """The simulations start near equilibrium, and so should each run of counted years."""
    design = results._design
    raw, coefs = design.raw, design.raw[design.lags]
    if not results.reps or not ar_kernel.is_stationary(coefs):
        return []
    noise = raw[-1] + np.var(design.drivers[design.rows] @ raw[design.effects])
    usual = np.sqrt(noise * ar_kernel.autocovariances(coefs, 0)[0])
    starts = np.setdiff1d(design.used, design.rows)
    far = starts[np.abs(design.series[starts] - raw[0] / (1 - coefs.sum())) > _FAR_OFF * usual]
    if not len(far):
        return []
    return [
        f"The count in {list_years(results.model._census.years[far])} lies over {_FAR_OFF} "
        "standard deviations from the equilibrium, and the return from there dominates the fit. "
        "The simulations start near equilibrium, so the estimate and interval are shifted towards "
        "weaker regulation. Fit the settled years alone, or see ThetaLogistic."
    ]


def _equilibrium_notes(results: AutoregressionResults) -> list[str]:
    name, notes = results._strength, []
    lower, upper, _ = results._interval(name)
    if results.reps and upper == 0:
        notes.append(ALL_REJECTED.format(name=name))
    estimate, raw, _ = results._point("K")
    if np.isnan(estimate):
        notes.append(
            "The fit has no positive equilibrium, so K is undefined (NaN)."
            + (" Forecasts continue the past drift." if results._point(name)[0] == 0 else "")
        )
    elif np.isnan(raw):
        notes.append("The raw fit has no positive equilibrium, so the raw K is undefined (NaN).")
    if lower <= 0 and not np.isnan(estimate):
        notes.append(OPEN_K.format(name=name))
    return notes
