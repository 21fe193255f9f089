"""The Kalman filter for many autoregressions at once, with one a column.

statsmodels' filter takes one series at a time, and a simulated test needs about a million
evaluations. This one is tested to give the same values.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class State:
    """What is known of `order` consecutive years, oldest first."""

    mean: np.ndarray  # (order, series, columns)
    covariance: np.ndarray  # (order, order, columns)


@dataclass(frozen=True)
class Filtered:
    surprises: np.ndarray  # (years, series, columns): each value minus its prediction
    variance: np.ndarray  # (years, columns): that of the surprises
    last: State


def run_filter(
    coefs: np.ndarray,
    sigma2: np.ndarray,
    start: State,
    values: np.ndarray,
    variance: np.ndarray,
    seen: np.ndarray,
    forcing: np.ndarray | None = None,
    loadings: np.ndarray | None = None,
) -> Filtered:
    """Filter several series in each column, from the years before them in `start`.

    `variance` is that of each year's error, and `forcing` what is added to each year's true
    value. With `loadings`, what is seen is that sum over the last `order` years, oldest first. It
    overwrites `start`, `values` and `variance`. A year that is not `seen` gets its surprise and
    variance too, but teaches nothing.
    """
    order, state, covariance = len(coefs), start.mean, start.covariance
    # Each year takes the slot of the oldest, so that the coefficients rotate and the state stays.
    wheel = np.tile(coefs[::-1], (2, 1))
    views = None if loadings is None else np.tile(loadings, (2, 1))
    for year, is_seen in enumerate(seen):
        slot = year % order
        coefs = wheel[order - slot : 2 * order - slot]
        state[slot] = np.einsum("icr,ir->cr", state, coefs)
        if forcing is not None:
            state[slot] += forcing[year]
        shared = np.einsum("ijr,jr->ir", covariance, coefs)
        shared[slot] = np.einsum("ir,ir->r", shared, coefs) + sigma2
        covariance[slot] = covariance[:, slot] = shared
        if views is None:
            variance[year] += shared[slot]
            values[year] -= state[slot]
        else:
            view = views[order - slot - 1 : 2 * order - slot - 1]
            shared = np.einsum("ijr,jr->ir", covariance, view)
            variance[year] += np.einsum("ir,ir->r", shared, view)
            values[year] -= np.einsum("icr,ir->cr", state, view)
        if is_seen:
            gain = (shared / variance[year])[:, None]
            state += gain * values[year]
            covariance -= gain * shared
    by_age = (np.arange(order) + len(seen)) % order
    return Filtered(values, variance, State(state[by_age], covariance[by_age][:, by_age]))


def resumed(
    memory: dict[Any, Any],
    key: Any,
    start: Callable[[], State],
    advance: Callable[[State, slice], State],
    years: slice,
) -> State:
    """The state after `years`, going on from where the last call with this `key` stopped.

    It keeps a run of one-year predictions linear in their number.
    """
    done, state = memory.get(key) or (years.start, start())
    state = advance(state, slice(done, years.stop))
    memory[key] = years.stop, state
    return State(state.mean.copy(), state.covariance.copy())
