"""The notes and facts that every model with lags gives."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.models.base.family import Findings, Note, background, caveat, doubt

_FAR_APART = 2.0
_BETTER_ON_LOGS = 4.0  # in AIC
ERROR_EXPLAINS_ALL = (
    "The stated census error explains all the variance of the counts, so the data cannot tell "
    "whether the population is regulated, and nothing is estimated. Check obs_cv."
)
ON_LOGS = "logarithms, so K is a geometric mean"


def return_rate_notes(findings: Findings, coefs: np.ndarray) -> Iterator[Note]:
    """A note when D / T is a poor guide to how fast disturbances fade."""
    if "gamma" not in findings.rows or not (gamma := findings["gamma"].estimate) > 0:
        return
    rate = max(1 - np.abs(ar_kernel.characteristic_roots(coefs)).max(), 0)
    if not 1 / _FAR_APART < rate / gamma < _FAR_APART:
        yield caveat(
            f"gamma = D / T = {gamma:.3g} is the return rate only to first order. By the fitted "
            f"coefficients' leading root, disturbances fade at {rate:.3g} a year, so do not take "
            "gamma or its inverse, the return time, literally."
        )


def cv_text(cv: np.ndarray) -> str:
    return f"CV {cv.min():.3g}" + (f" to {cv.max():.3g}" if np.ptp(cv) else "")


def equilibrium_notes(findings: Findings, strength: str) -> Iterator[Note]:
    if np.isnan(findings["K"].estimate):
        drift = " Forecasts continue the past drift." if findings[strength].estimate == 0 else ""
        yield background(f"The fit has no positive equilibrium, so K is undefined (NaN).{drift}")
    elif np.isnan(findings["K"].raw):
        yield background(
            "The raw fit has no positive equilibrium, so the raw K is undefined (NaN)."
        )


def scale_notes(gain: float, measure: str = "AIC") -> Iterator[Note]:
    if gain >= _BETTER_ON_LOGS:
        yield doubt(
            f"Logarithms would serve better: with log=True the {measure} is {gain:.1f} lower, as "
            "when the noise grows with the population. Forecasts allow for this, but the estimates "
            "and their intervals do not."
        )
