"""Intervals that span the bootstrap's and that of values drawn by their likelihood."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.hypothesis import two_sided_pvalue
from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.quantities import Quantity, Uncertainty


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
