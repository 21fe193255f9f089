"""What should make the reader of a state-space fit careful."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lifehistory_ts.latent.design import LatentDesign, LatentFit
from lifehistory_ts.latent.likelihood import Likelihood
from lifehistory_ts.latent.process import Process
from lifehistory_ts.models.base import strain
from lifehistory_ts.models.base.family import Findings
from lifehistory_ts.models.base.notes import Note, background, caveat, doubt
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.hidden.layout import gap_notes
from lifehistory_ts.models.lags.notes import equilibrium_notes, return_rate_notes
from lifehistory_ts.models.statespace.estimation import RIVAL_DEVIANCE

_YEARS_PER_LAG, _FEWEST_YEARS = 10, 25
_NEXT_TO_ZERO = 0.01  # as a share of the error variance
_STRONG_COVARIATES = 0.5  # the variance of their yearly effect, as a share of sigma2


def of_estimates(
    design: LatentDesign,
    best: LatentFit,
    angles: np.ndarray,
    modes: pd.DataFrame,
    reps: int,
    found: Findings,
) -> Iterator[Note]:
    """`angles` are those of `best`."""
    yield from _boundary_notes(design, best.process, angles)
    if not reps and np.isnan(found.std_errs).any():
        yield caveat(
            "The likelihood is flat or still rising at this fit, so the Hessian gives no standard "
            "errors or intervals (NaN). Fit again without reps=0."
        )
    yield from _rival_notes(design, modes)
    yield from equilibrium_notes(found, "mu_D")
    if reps:
        yield from _interval_notes(design, best)
        yield from strain.interval_notes(found, "mu_D")
    yield from return_rate_notes(found, best.process.coefs[:, 0])


def of_data(spec: Specification, design: LatentDesign, found: Findings) -> Iterator[Note]:
    nobs = len(design.rows)
    yield from strain.linear_theory_notes(spec, found, log=True)
    yield from gap_notes(spec, design)
    if nobs < max(_YEARS_PER_LAG * design.order, _FEWEST_YEARS):
        yield caveat(
            f"There are few years for this model: {nobs} at maturity {design.order}. With "
            f"under {_YEARS_PER_LAG} years a lag, or {_FEWEST_YEARS} in all, the estimates are "
            "unreliable and the test has little power."
        )
    if np.isnan(found.whiteness):
        yield background(
            "Too few counts lie close together to test the residuals' whiteness (NaN)."
        )


def is_noiseless(process: Process) -> bool:
    return bool(process.sigma2[0] < _NEXT_TO_ZERO * process.error[0] or process.is_fixed_cycle[0])


def _boundary_notes(design: LatentDesign, process: Process, angles: np.ndarray) -> Iterator[Note]:
    if design.known_error is None and process.error[0] == 0:
        yield caveat(
            "obs_variance is estimated at zero. That is common even when the counts have real "
            "error, so it does not show that they are exact. The test and the interval for mu_D "
            "still allow for error."
        )
    if process.has_unit_root[0]:
        yield background(
            "The best fit lies at the edge of the stationary region and has no equilibrium, so K "
            "is undefined (NaN)."
        )
    elif is_noiseless(process):
        yield doubt(
            "sigma2 is estimated at or next to zero: in the best fit the population follows a "
            "fixed cycle or path, and the rest is census error. Chance often gives such a fit in a "
            "short series. Report the test and the interval for mu_D, not the estimates or their "
            "standard errors."
        )
    if _deviance_of_pure_error(design, angles) < RIVAL_DEVIANCE:
        yield doubt(
            "A population without fluctuations of its own, counted with error, fits nearly as "
            "well. Such counts look alike under strong regulation and under none, so the estimate "
            "of mu_D means little."
        )


def _deviance_of_pure_error(design: LatentDesign, best: np.ndarray) -> float:
    """How much worse than the best fit is one with no signal and no lags."""
    flat = np.append(np.full(design.order, np.pi / 2), 0.0)
    likelihood = Likelihood(design, design.series[:, None], differences=False)
    deviances = likelihood(np.column_stack([flat, best]), np.zeros(2, dtype=int))
    return float(deviances[0] - deviances[1])


def _rival_notes(design: LatentDesign, modes: pd.DataFrame) -> Iterator[Note]:
    rivals, shortfall = modes.iloc[1:], modes.iloc[0, -1] - modes.iloc[1:, -1]
    exact = (rivals["obs_variance"] == 0) & (design.known_error is None)
    if exact.any() and modes["obs_variance"].iloc[0] > 0:
        label = exact.idxmax()
        yield caveat(
            f"A fit without census error is nearly as good: its log-likelihood is only "
            f"{shortfall[label]:.2f} lower, and it has mu_D = {rivals['mu_D'][label]:.3g}. These "
            "counts alone do not settle how much of their variation is error."
        )
        rivals = rivals.drop(label)
    if len(rivals):
        values = ", ".join(f"{value:.3g}" for value in rivals["mu_D"])
        yield caveat(
            f"The likelihood has rival modes within 2 units of the best, at mu_D = {values}. The "
            "data do not choose between them: see modes(), and report the interval."
        )


def _interval_notes(design: LatentDesign, best: LatentFit) -> Iterator[Note]:
    yield caveat(
        "The estimates are not corrected for bias, and that of mu_D tends to be too high. Its "
        "interval and test allow for this. The standard errors and the envelope intervals are "
        "rougher guides, above all for the two variances."
    )
    pushes = design.drivers @ best.linear[design.fixed_columns.shape[1] : design.effects.stop, 0]
    if pushes.var() > _STRONG_COVARIATES * best.process.sigma2[0]:
        yield caveat(
            "The covariates are strong compared with the process noise, and their values before "
            "the census are unknown. The interval for mu_D can then be a little too narrow."
        )
