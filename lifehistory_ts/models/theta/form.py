"""What a fit can say of theta, the form of regulation, in its verdict and notes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lifehistory_ts.models.base.notes import Note, Weight
from lifehistory_ts.models.base.summary import number
from lifehistory_ts.models.theta.nulls import CHI_SQUARE_95

if TYPE_CHECKING:
    from lifehistory_ts.models.theta.results import ThetaLogisticResults

# A range that is wider in both senses holds gradual and ceiling-like regulation alike.
_WIDEST_RANGE, _WIDEST_RATIO = 3.0, 5.0
_NAMED = {1: "logistic", 0: "Gompertz"}


def _is_vague(lower: float, upper: float, bounds: tuple[float, float]) -> bool:
    is_wide = upper - lower > _WIDEST_RANGE and upper > _WIDEST_RATIO * lower
    return lower <= bounds[0] or upper >= bounds[1] or is_wide


def _profile_is_vague(res: ThetaLogisticResults) -> bool:
    """By a chi-square test, which needs no simulation."""
    profile = res.profile_theta()
    kept = profile.index[2 * (res.llf - profile.to_numpy()) <= CHI_SQUARE_95]
    return _is_vague(kept.min(), kept.max(), res._design.bounds)


def verdict(res: ThetaLogisticResults, alpha: float) -> str:
    """What follows the verdict on regulation."""
    if np.isnan(res.params["K"]):
        start = "Growth slows as the population rises, but the" if res._is_regulated else "The"
        return f"{start} fit has no finite K; see the notes."
    if res.reps and not res._is_regulated and not res._is_fixed("r1"):
        what = "gamma and K" if res._is_fixed("theta") else "gamma, theta and K"
        return f"The estimates of {what} describe the population only if it is regulated."
    if res._is_fixed("theta"):
        return ""
    lower, upper, _ = res._interval("theta", alpha)
    ends = f"{100 * (1 - alpha):g}% interval {_range_text(lower, upper)}"
    allowed = [theta for theta in _NAMED if not (theta < lower or theta > upper)]
    rejects = "" if allowed else " Both the logistic and the Gompertz form are rejected."
    if not (_is_vague(lower, upper, res._design.bounds) or _profile_is_vague(res)):
        return f"theta = {number(res.params['theta'], 3)} ({ends}).{rejects}"
    loosely = ", if only loosely" * (res._interval("gamma", alpha).lower <= 0)
    known = [f"fixed={{'theta': {theta}}} ({_NAMED[theta]})" for theta in allowed]
    if not res._is_fixed("r1"):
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


def notes(res: ThetaLogisticResults) -> list[Note]:
    design, raw = res._design, res._raw.curve
    if res._is_fixed("theta") or not raw.slope > 0:
        return []
    if raw.theta == design.bounds[1]:
        start = (
            f"The raw theta of {raw.theta:g} is at its upper bound, not an estimate: the fit sees "
            "a ceiling, which the few largest counts decide."
        )
    elif raw.theta == design.bounds[0]:
        start = f"The raw theta of {raw.theta:g} is at its lower bound, not an estimate."
    elif _profile_is_vague(res):
        ridge = ": a lower theta with a higher r1 gives nearly the same curve"
        start = f"The data cannot fix theta{'' if res._is_fixed('r1') else ridge}."
    else:
        return []
    what = "theta" if res._is_fixed("r1") else "theta or r1"
    text = (
        f"{start} Do not report {what} without an interval. One that reaches theta_bounds is shown "
        "as open (inf), and the other intervals assume that theta is within them."
    )
    return [Note(text, Weight.NUMBERS)]
