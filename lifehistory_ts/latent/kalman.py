"""The Kalman filter for many autoregressions at once, with one a column.

statsmodels' filter takes one series at a time, and a simulated test needs about a million
evaluations. This one is tested to give the same values.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lifehistory_ts.inference.memory import ForecastMemory

_OFTEN_REVISED = 2  # of the last years


@dataclass(frozen=True)
class State:
    """What is known of `order` consecutive years, oldest first."""

    mean: np.ndarray  # (order, series, columns)
    covariance: np.ndarray  # (order, order, columns)


@dataclass(frozen=True)
class Filtered:
    innovations: np.ndarray  # (years, series, columns): each value minus its prediction
    variance: np.ndarray  # (years, columns): that of the innovations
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
    """The Kalman filter of several series in each column, from the years before them in `start`.

    The state is the last `order` true values, with x(t) = b1 x(t-1) + ... + forcing + noise. With z
    the `loadings` (oldest first; by default the last year alone), e = y - z'x and F = z'Pz + h, an
    update is

        x <- x + P z e / F,     P <- P - P z z' P / F.

    `values` is (years, series, columns) of y, and `variance` (years, columns) of h. They are
    overwritten with e and F, and so is `start`. A year that is not `seen` gets its e and F too, but
    no update.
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


class _Progress(NamedTuple):
    """The point at which `resumed` stopped."""

    done: int  # the number of years that were filtered
    state: State  # the state after those years
    inputs: np.ndarray  # the inputs of those years, as they were then


def resumed(
    memory: ForecastMemory,
    key: Hashable,
    start: Callable[[], State],
    advance: Callable[[State, slice], State],
    years: slice,
    inputs: np.ndarray,
) -> State:
    """The state after `years`, going on from where the last call with this `key` stopped.

    It keeps a run of one-year predictions linear in their number. `inputs` has a row a year. A
    later count can revise earlier rows, such as the level that scales an error, and then the
    filter starts again.
    """
    last = memory.filter_progress(key, _Progress)
    if last is not None and np.array_equal(last.inputs, inputs[: last.done], equal_nan=True):
        done = last.done
        state = last.state
    else:
        done = years.start
        state = start()
    # Whole turns of the filter's slots, so that stopping changes no rounding.
    order = len(state.mean)
    settled = done + max(years.stop - _OFTEN_REVISED - done, 0) // order * order
    state = advance(state, slice(done, settled))
    memory.keep_filter_progress(key, _Progress(settled, state, inputs[:settled]))
    return advance(State(state.mean.copy(), state.covariance.copy()), slice(settled, years.stop))


def with_last_size(state: State, value: float | None) -> State:
    """`state` with its last year set to exactly `value`, if there is one."""
    if value is None:
        return state
    mean, covariance = state.mean.copy(), state.covariance.copy()
    mean[-1], covariance[-1], covariance[:, -1] = value, 0.0, 0.0
    return State(mean, covariance)


def expected_years(
    coefs: np.ndarray, sigma2: np.ndarray, state: State, forcing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance in each year of `forcing`, for one column. It overwrites `state`."""
    years = len(forcing)
    blank = np.zeros((years, 1, 1)), np.zeros((years, 1)), np.zeros(years, dtype=bool)
    ahead = run_filter(coefs, sigma2, state, *blank, forcing)
    return -ahead.innovations[:, 0, 0], ahead.variance[:, 0]


def simulated_years(
    coefs: np.ndarray,
    sigma2: np.ndarray,
    start: np.ndarray,
    forcing: np.ndarray,
    shape: tuple[int, int],
    rng: np.random.Generator,
    loadings: np.ndarray | None = None,
) -> Iterator[np.ndarray]:
    """Each year of `forcing` as (repeats, sets). The columns are taken in turn for the sets.

    `start` holds the years before, oldest first. With `loadings`, it yields that sum over the last
    years, as the filter sees it.
    """
    sets = np.arange(shape[1]) % start.shape[1]
    weights, sd, window = coefs[::-1, sets], np.sqrt(sigma2[sets]), list(start[:, sets])
    for push in forcing:
        value = rng.standard_normal(shape) * sd + push[sets]
        for weight, earlier in zip(weights, window, strict=True):
            value += weight * earlier
        window = [*window[1:], value]
        yield value if loadings is None else sum(map(np.multiply, loadings[:, sets], window))
