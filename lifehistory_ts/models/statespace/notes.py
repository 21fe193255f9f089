"""What should make the reader of a state-space fit careful."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lifehistory_ts.models.ar.life_history import return_rate_notes
from lifehistory_ts.models.ar.notes import OPEN_K
from lifehistory_ts.models.base.notes import Note, Weight
from lifehistory_ts.models.base.strain import linear_theory_notes
from lifehistory_ts.models.statespace.estimation import RIVAL_DEVIANCE
from lifehistory_ts.models.statespace.likelihood import Likelihood

if TYPE_CHECKING:
    from lifehistory_ts.models.statespace.results import StateSpaceARResults

_YEARS_PER_LAG, _FEWEST_YEARS = 10, 25
_NEXT_TO_ZERO = 0.01  # as a share of the error variance
_STRONG_COVARIATES = 0.5  # the variance of their yearly effect, as a share of sigma2


def describe(results: StateSpaceARResults) -> list[Note]:
    design, census = results._design, results.model._census
    notes = []
    if not results._no_signal:
        notes += _boundary_notes(results) + _rival_notes(results) + _interval_notes(results)
        if "gamma" in results.model._derived_names:
            coefs = results._estimates.params[design.lags]
            notes += return_rate_notes(results._point("gamma")[0], coefs)
    notes += linear_theory_notes(
        census.years, census.counts[:, 0], log=True, regulated=results._is_regulated
    )
    if results.nobs < max(_YEARS_PER_LAG * design.order, _FEWEST_YEARS):
        text = (
            f"There are few years for this model: {results.nobs} at maturity {design.order}. With "
            f"under {_YEARS_PER_LAG} years a lag, or {_FEWEST_YEARS} in all, the estimates are "
            "unreliable and the test has little power."
        )
        notes.append(Note(text, Weight.NUMBERS))
    if np.isnan(results.test_whiteness().pvalue):
        text = "Too few counts lie close together to test the residuals' whiteness (NaN)."
        notes.append(Note(text, Weight.BACKGROUND))
    if results.model.hold_back:
        text = (
            f"With hold_back={results.model.hold_back} the estimates and likelihood figures "
            f"explain {results.nobs} years. The test and the interval for mu_D use every count."
        )
        notes.append(Note(text, Weight.BACKGROUND))
    else:
        text = (
            "The likelihood explains every counted year, so its AIC compares only with other "
            "StateSpaceAR fits. To compare it with another model, give both the same hold_back."
        )
        notes.append(Note(text, Weight.BACKGROUND))
    return notes


def _boundary_notes(results: StateSpaceARResults) -> list[Note]:
    design, process, notes = results._design, results._best.process, []
    if design.known_error is None and process.error[0] == 0:
        text = (
            "obs_variance is estimated at zero. That is common even when the counts have real "
            "error, so it does not show that they are exact. The test and the interval for mu_D "
            "still allow for error."
        )
        notes.append(Note(text, Weight.NUMBERS))
    if not results._has_equilibrium:
        text = (
            "The best fit lies at the edge of the stationary region and has no equilibrium, so K "
            "is undefined (NaN)."
        )
        notes.append(Note(text, Weight.BACKGROUND))
    elif process.sigma2[0] < _NEXT_TO_ZERO * process.error[0] or process.is_fixed_cycle[0]:
        text = (
            "sigma2 is estimated at or next to zero: in the best fit the population follows a "
            "fixed cycle or path, and the rest is census error. Chance often gives such a fit in a "
            "short series. Report the test and the interval for mu_D, not the estimates or their "
            "standard errors."
        )
        notes.append(Note(text, Weight.CONCLUSION))
    if _deviance_of_pure_error(results) < RIVAL_DEVIANCE:
        text = (
            "A population without fluctuations of its own, counted with error, fits nearly as "
            "well. Such counts look alike under strong regulation and under none, so the estimate "
            "of mu_D means little."
        )
        notes.append(Note(text, Weight.CONCLUSION))
    if not results.reps and results.bse.isna().any():
        text = (
            "The likelihood is flat or still rising at this fit, so the Hessian gives no standard "
            "errors or intervals (NaN). Fit again without reps=0."
        )
        notes.append(Note(text, Weight.NUMBERS))
    return notes


def _deviance_of_pure_error(results: StateSpaceARResults) -> float:
    """How much worse than the best fit is one with no signal and no lags."""
    design = results._design
    best = results._estimates.extra["angles"][:, :1]
    flat = np.append(np.full(design.order, np.pi / 2), 0.0)
    likelihood = Likelihood(design, design.series[:, None], differences=False)
    deviances = likelihood(np.column_stack([flat, best]), np.zeros(2, dtype=int))
    return float(deviances[0] - deviances[1])


def _rival_notes(results: StateSpaceARResults) -> list[Note]:
    modes, notes = results.modes(), []
    rivals, shortfall = modes.iloc[1:], modes.iloc[0, -1] - modes.iloc[1:, -1]
    exact = (rivals["obs_variance"] == 0) & (results._design.known_error is None)
    if exact.any() and modes["obs_variance"].iloc[0] > 0:
        label = exact.idxmax()
        text = (
            f"A fit without census error is nearly as good: its log-likelihood is only "
            f"{shortfall[label]:.2f} lower, and it has mu_D = {rivals['mu_D'][label]:.3g}. These "
            "counts alone do not settle how much of their variation is error."
        )
        notes.append(Note(text, Weight.NUMBERS))
        rivals = rivals.drop(label)
    if len(rivals):
        values = ", ".join(f"{value:.3g}" for value in rivals["mu_D"])
        text = (
            f"The likelihood has rival modes within 2 units of the best, at mu_D = {values}. The "
            "data do not choose between them: see modes(), and report the interval."
        )
        notes.append(Note(text, Weight.NUMBERS))
    return notes


def _interval_notes(results: StateSpaceARResults) -> list[Note]:
    if not results.reps:
        return []
    lower = results._interval("mu_D").lower
    text = (
        "The estimates are not corrected for bias, and that of mu_D tends to be too high. Its "
        "interval and test allow for this. The standard errors and the envelope intervals are "
        "rougher guides, above all for the two variances."
    )
    notes = [Note(text, Weight.NUMBERS)]
    design, best = results._design, results._best
    pushes = design.drivers @ best.linear[design.fixed_columns.shape[1] : design.effects.stop, 0]
    if pushes.var() > _STRONG_COVARIATES * best.process.sigma2[0]:
        text = (
            "The covariates are strong compared with the process noise, and their values before "
            "the census are unknown. The interval for mu_D can then be a little too narrow."
        )
        notes.append(Note(text, Weight.NUMBERS))
    if lower == 0 and results._has_equilibrium:
        notes.append(Note(OPEN_K.format(name="mu_D"), Weight.BACKGROUND))
    return notes
