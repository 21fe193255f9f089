"""What a fit can say of theta, the form of regulation, in its verdict and notes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lifehistory_ts.generators.theta.kernel import Curve
from lifehistory_ts.models.base.family import Findings
from lifehistory_ts.models.base.notes import Note, caveat
from lifehistory_ts.models.base.summary import number
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.estimator import Fits
from lifehistory_ts.models.theta.nulls import CHI_SQUARE_95

# A range that is wider in both senses holds gradual and ceiling-like regulation alike.
_WIDEST_RANGE, _WIDEST_RATIO = 3.0, 5.0
_PROFILE_POINTS = 121
_NAMED = {1: "logistic", 0: "Gompertz"}


def _is_vague(lower: float, upper: float, bounds: tuple[float, float]) -> bool:
    is_wide = upper - lower > _WIDEST_RANGE and upper > _WIDEST_RATIO * lower
    return lower <= bounds[0] or upper >= bounds[1] or is_wide


def profile(design: ThetaDesign, raw: Fits, thetas: np.ndarray | None = None) -> pd.Series:
    """The log-likelihood by theta; by default across its bounds and at the raw estimate."""
    if thetas is None:
        thetas = np.union1d(design.estimator.theta_grid(_PROFILE_POINTS), raw.curve.theta)
    fits = design.profile(design.held._replace(theta=thetas))
    return pd.Series(design.loglike(fits), pd.Index(thetas, name="theta"), name="llf")


def profile_is_vague(design: ThetaDesign, raw: Fits) -> bool:
    """By a chi-square test, which needs no simulation."""
    shortfall = design.loglike(raw) - profile(design, raw)
    kept = shortfall.index[2 * shortfall <= CHI_SQUARE_95]
    return _is_vague(kept.min(), kept.max(), design.bounds)


def verdict(design: ThetaDesign, reps: int, is_vague: bool, found: Findings) -> str:
    """What follows the verdict on regulation."""
    held = design.held
    if np.isnan(found["K"].estimate):
        start = "Growth slows as the population rises, but the" if found.regulated else "The"
        return f"{start} fit has no finite K; see the notes."
    if reps and not found.regulated and held.r1 is None:
        what = "gamma and K" if held.theta is not None else "gamma, theta and K"
        return f"The estimates of {what} describe the population only if it is regulated."
    if held.theta is not None:
        return ""
    estimate, _, _, lower, upper, _ = found["theta"]
    ends = f"{100 * (1 - found.alpha):g}% interval {_range_text(lower, upper)}"
    allowed = [theta for theta in _NAMED if not (theta < lower or theta > upper)]
    rejects = "" if allowed else " Both the logistic and the Gompertz form are rejected."
    if not (_is_vague(lower, upper, design.bounds) or is_vague):
        return f"theta = {number(estimate, 3)} ({ends}).{rejects}"
    loosely = ", if only loosely" * (found["gamma"].lower <= 0)
    known = [f"fixed={{'theta': {theta}}} ({_NAMED[theta]})" for theta in allowed]
    if held.r1 is None:
        known.append("fixed={'r1': ...} (from demography)")
    remedy = f" To add what you know, use {' or '.join(known)}." if known else ""
    return (
        f"The data cannot fix theta ({ends}), but gamma is still estimated{loosely}.{rejects}"
        f"{remedy}"
    )


def _range_text(lower: float, upper: float) -> str:
    if np.isinf(lower):
        return "open at both ends" if np.isinf(upper) else f"up to {number(upper, 3)}"
    if np.isinf(upper):
        return f"from {number(lower, 3)} up"
    return f"{number(lower, 3)} to {number(upper, 3)}"


def notes(design: ThetaDesign, raw: Curve, is_vague: bool) -> Iterator[Note]:
    held = design.held
    if held.theta is not None or not raw.slope > 0:
        return
    if raw.theta == design.bounds[1]:
        start = (
            f"The raw theta of {raw.theta:g} is at its upper bound, not an estimate: the fit sees "
            "a ceiling, which the few largest counts decide."
        )
    elif raw.theta == design.bounds[0]:
        start = f"The raw theta of {raw.theta:g} is at its lower bound, not an estimate."
    elif is_vague:
        ridge = ": a lower theta with a higher r1 gives nearly the same curve"
        start = f"The data cannot fix theta{'' if held.r1 is not None else ridge}."
    else:
        return
    what = "theta" if held.r1 is not None else "theta or r1"
    yield caveat(
        f"{start} Do not report {what} without an interval. One that reaches theta_bounds is shown "
        "as open (inf), and the other intervals assume that theta is within them."
    )
