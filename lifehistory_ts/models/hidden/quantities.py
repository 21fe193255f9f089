"""The quantities that the models with a hidden process share."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.hypothesis import two_sided_pvalue
from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.quantities import Quantity, Uncertainty
from lifehistory_ts.latent.ratio_test import RatioTest
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.lags import life_history


def enveloped(plausible: Callable[[str], np.ndarray], reps: int) -> partial[Quantity]:
    """A maker of such quantities. `plausible` gives the likelihood's draws of one, by its name."""

    def interval(found: Uncertainty, name: str, alpha: float, method: str) -> Interval | None:
        if method != "inversion":
            return None
        by_likelihood = intervals.percentile_interval(plausible(name), alpha)
        return intervals.envelope(by_likelihood, found.percentile_interval(name, alpha))

    def pvalue(found: Uncertainty, name: str) -> float | None:
        if not reps:
            return None
        return max(found.default_pvalue(name), two_sided_pvalue(0.0, plausible(name)))

    return partial(Quantity, interval=interval, pvalue=pvalue)


def tested_strength(
    test: Callable[[], RatioTest], spec: Specification, lags: slice, strongest: float, reps: int
) -> dict[str, Quantity]:
    """mu_D, and the parameter that is 1 - mu_D if `lags` holds only one."""
    table = {
        "mu_D": Quantity(
            value=lambda params: life_history.strength(params[:, lags]),
            bounds=(0.0, strongest),
            test=test,
        )
    }
    if lags.stop == lags.start + 1:
        table[spec.param_names[lags.start]] = Quantity(
            follows=("mu_D", lambda mu_D: 1 - mu_D),
            pvalue=lambda *_: test().spanning_pvalue(1.0) if reps else None,
        )
    return table
