"""This module profiles the likelihood of theta, and judges whether the data can fix theta."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lifehistory_ts.models.theta.batch import FittedCurves
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.inference import CHI_SQUARE_95

# A range of theta that is wider in both senses holds gradual and ceiling-like regulation alike.
_WIDEST_RANGE = 3.0
_WIDEST_RATIO = 5.0

_PROFILE_POINTS = 121


def loglike_by_theta(
    design: ThetaDesign, raw: FittedCurves, thetas: np.ndarray | None = None
) -> pd.Series:
    """Return the best log-likelihood at each theta; by default across its bounds and at `raw`'s."""
    if thetas is None:
        thetas = np.union1d(design.theta_axis.theta_grid(_PROFILE_POINTS), raw.curve.theta)
    fits = design.profile(design.constraints._replace(theta=thetas))
    return pd.Series(design.loglike(fits), index=pd.Index(thetas, name="theta"), name="llf")


def range_is_vague(lower: float, upper: float, bounds: tuple[float, float]) -> bool:
    """Return whether a range of theta reaches a bound, or is too wide to tell the curve's form."""
    is_wide = upper - lower > _WIDEST_RANGE and upper > _WIDEST_RATIO * lower
    return lower <= bounds[0] or upper >= bounds[1] or is_wide


def profile_is_vague(design: ThetaDesign, raw: FittedCurves) -> bool:
    """Return whether theta's 95% range is vague by a chi-square test, which needs no simulation."""
    shortfall = design.loglike(raw) - loglike_by_theta(design, raw)
    not_rejected = shortfall.index[2 * shortfall <= CHI_SQUARE_95]
    return range_is_vague(not_rejected.min(), not_rejected.max(), design.bounds)
