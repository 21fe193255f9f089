"""The notes and facts that every model with lags gives in its summary.

`Findings` holds the fit's derived quantities by name, each with its estimate and its raw estimate,
which has no bias correction. K is the equilibrium count. gamma, the yearly rate of return to it,
is the density dependence D over the generation time T.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.models.base.family import Findings, Note, background, caveat, doubt

_FAR_APART = 2.0  # the factor between the two rates of return that earns a caveat
_BETTER_ON_LOGS = 4.0  # the fall in AIC, or in deviance, that earns a doubt

ERROR_EXPLAINS_ALL = (
    "The stated census error explains all the variance of the counts, so the data cannot tell "
    "whether the population is regulated, and nothing is estimated. Check obs_cv."
)
ON_LOGS = "logarithms, so K is a geometric mean"


def return_rate_notes(findings: Findings, coefs: np.ndarray) -> Iterator[Note]:
    """Yield a caveat if gamma is a poor guide to how fast disturbances fade.

    The exact rate is 1 minus the modulus of the leading root of the lags' coefficients `coefs`.
    """
    if "gamma" not in findings.rows:
        return
    gamma = findings["gamma"].estimate
    if np.isnan(gamma) or gamma <= 0:
        return
    leading_modulus = np.abs(ar_kernel.characteristic_roots(coefs)).max()
    rate = max(1 - leading_modulus, 0)
    if not 1 / _FAR_APART < rate / gamma < _FAR_APART:
        yield caveat(
            f"gamma = D / T = {gamma:.3g} is the return rate only to first order. By the fitted "
            f"coefficients' leading root, disturbances fade at {rate:.3g} a year, so do not take "
            "gamma or its inverse, the return time, literally."
        )


def cv_text(cv: np.ndarray) -> str:
    """Describe the counts' coefficients of variation, as in "CV 0.1" or "CV 0.1 to 0.2"."""
    if np.ptp(cv) == 0:
        return f"CV {cv.min():.3g}"
    return f"CV {cv.min():.3g} to {cv.max():.3g}"


def equilibrium_notes(findings: Findings, strength: str) -> Iterator[Note]:
    """Explain an undefined K. `strength` is the name of the row that measures regulation."""
    if np.isnan(findings["K"].estimate):
        text = "The fit has no positive equilibrium, so K is undefined (NaN)."
        if findings[strength].estimate == 0:
            text += " Forecasts continue the past drift."
        yield background(text)
    elif np.isnan(findings["K"].raw):
        yield background(
            "The raw fit has no positive equilibrium, so the raw K is undefined (NaN)."
        )


def scale_notes(gain: float, measure: str = "AIC") -> Iterator[Note]:
    """Yield a doubt if logarithms fit clearly better. `gain` is the fall in the named `measure`."""
    if gain >= _BETTER_ON_LOGS:
        yield doubt(
            f"Logarithms would serve better: with log=True the {measure} is {gain:.1f} lower, as "
            "when the noise grows with the population. Forecasts allow for this, but the estimates "
            "and their intervals do not."
        )
