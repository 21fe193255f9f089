"""What the coefficients mean for a stage-structured life history (Lande et al. 2002, eq. 7)."""

from __future__ import annotations

import numpy as np

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.models.ar.design import UNIT_ROOT
from lifehistory_ts.models.base.notes import Note, Weight
from lifehistory_ts.models.base.uncertainty import Monotone, return_time

_FAR_APART = 2.0


def strength(coefs: np.ndarray) -> np.ndarray:
    """1 - sum(b) for each row of `coefs`."""
    value = 1 - coefs.sum(axis=-1)
    return np.where(np.abs(value) < UNIT_ROOT, 0.0, value)


def stage_generation_time(maturity: int, adult_survival: float) -> float:
    return maturity + adult_survival / (1 - adult_survival)


def stage_quantities(maturity: int, adult_survival: float | None) -> dict[str, Monotone]:
    """The quantities that follow from `mu_D` once adult survival is known."""
    if adult_survival is None:
        return {}
    mortality = 1 - adult_survival
    generation_time = stage_generation_time(maturity, adult_survival)
    return {
        "D": lambda mu_D: mu_D / mortality,
        "generation_time": lambda mu_D: np.full(np.shape(mu_D), generation_time),
        "gamma": lambda mu_D: mu_D / mortality / generation_time,
        "return_time": lambda mu_D: return_time(mu_D / mortality / generation_time),
    }


def stage_facts(maturity: int, adult_survival: float | None) -> list[tuple[str, str]]:
    survival = (
        "not given; D needs it" if adult_survival is None else f"{adult_survival:g}, as exact"
    )
    facts = [("Age at maturity", str(maturity)), ("Adult survival", survival)]
    if maturity > 1:  # counts cannot show a breach of this, so no note could
        facts.append(
            ("Vital rates", "assumed to vary independently; if not, mu_D and D are biased")
        )
    return facts


def return_rate_notes(gamma: float, coefs: np.ndarray) -> list[Note]:
    """A note when D / T is a poor guide to how fast disturbances fade."""
    if not gamma > 0:
        return []
    rate = max(1 - np.abs(ar_kernel.characteristic_roots(coefs)).max(), 0)
    if 1 / _FAR_APART < rate / gamma < _FAR_APART:
        return []
    text = (
        f"gamma = D / T = {gamma:.3g} is the return rate only to first order. By the fitted "
        f"coefficients' leading root, disturbances fade at {rate:.3g} a year, so do not take gamma "
        "or its inverse, the return time, literally."
    )
    return [Note(text, Weight.NUMBERS)]
