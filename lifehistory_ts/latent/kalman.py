"""This module runs the Kalman filter for many autoregressions at once.

statsmodels' filter takes one series at a time, and a simulated test needs about a million
evaluations. This one is tested to give the same values.

The true value is x(t) = b1 x(t-1) + b2 x(t-2) + ... + forcing(t) + noise, with `order` lags.
`coefs` holds the lags as (order, columns), and `sigma2` the variance of the noise. Each "column",
on the last axis, is a separate set of parameters. A column can filter several series, which share
their variances. In `einsum`, i and j are years of the state, c is the series and r the column.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lifehistory_ts.inference.memory import ForecastMemory

# A later count often revises the inputs of so many of the last years, so `resumed` keeps its state
# from before them.
_OFTEN_REVISED_YEARS = 2


@dataclass(frozen=True)
class State:
    """What is known of `order` consecutive years, oldest first."""

    mean: np.ndarray  # (order, series, columns)
    covariance: np.ndarray  # (order, order, columns)


@dataclass(frozen=True)
class Filtered:
    """The result of filtering a run of years."""

    innovations: np.ndarray  # (years, series, columns): each value minus its prediction
    variance: np.ndarray  # (years, columns): that of the innovations
    last: State  # given all the values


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
    """Run the Kalman filter through `values`, from the state of the years before them in `start`.

    The state x is the last `order` true values, and P is its covariance. A value is y = z'x plus an
    error of variance h, where z are the `loadings` (oldest first; by default the last year alone).
    With the innovation e = y - z'x and its variance F = z'Pz + h, an update is

        x <- x + P z e / F,     P <- P - P z z' P / F.

    `values` is (years, series, columns) of y, and `variance` (years, columns) of h. They are
    overwritten with e and F, and `start` is overwritten too. `seen` has a flag for each year. A
    year that is not seen gets its e and F, but no update. `forcing` has a row for each year, which
    is added to that year's prediction.
    """
    order = len(coefs)
    state = start.mean
    covariance = start.covariance
    # Each new year takes the slot of the oldest, so that nothing in the state has to be moved. The
    # weights rotate instead: written out twice, oldest first, any rotation of them is a slice.
    # With three lags they are b3 b2 b1 b3 b2 b1. When slot 1 holds the oldest year, slots 0, 1 and
    # 2 need b1 b3 b2, which is the slice from 2 to 5.
    coefs_twice = np.tile(coefs[::-1], (2, 1))
    loadings_twice = None if loadings is None else np.tile(loadings, (2, 1))
    for year, is_seen in enumerate(seen):
        slot = year % order  # holds the oldest year, which the new one will replace

        # 1. Predict the new year, and its covariance with the state.
        slot_coefs = coefs_twice[order - slot : 2 * order - slot]
        state[slot] = np.einsum("icr,ir->cr", state, slot_coefs)
        if forcing is not None:
            state[slot] += forcing[year]
        # With b the lags, the covariance of each old year with the new one is P b. The entry of the
        # oldest then gives way to the new year's own variance, b' P b + sigma2.
        with_new_year = np.einsum("ijr,jr->ir", covariance, slot_coefs)
        with_new_year[slot] = np.einsum("ir,ir->r", with_new_year, slot_coefs) + sigma2
        covariance[slot] = with_new_year
        covariance[:, slot] = with_new_year

        # 2. Find P z, the state's covariance with the value, and from that F and e.
        if loadings_twice is None:
            with_value = with_new_year  # since z picks out the new year
            variance[year] += with_value[slot]
            values[year] -= state[slot]
        else:
            # The new year is in its slot by now, so the loadings are rotated one place further than
            # the lags were.
            slot_loadings = loadings_twice[order - slot - 1 : 2 * order - slot - 1]
            with_value = np.einsum("ijr,jr->ir", covariance, slot_loadings)
            variance[year] += np.einsum("ir,ir->r", with_value, slot_loadings)
            values[year] -= np.einsum("icr,ir->cr", state, slot_loadings)

        # 3. Update.
        if is_seen:
            # The gain P z / F is (order, 1, columns). Its middle axis broadcasts over the series in
            # the state, and makes an outer product with P z in the covariance.
            gain = (with_value / variance[year])[:, None]
            state += gain * values[year]
            covariance -= gain * with_value

    # Undo the rotation of the slots. The oldest year is in the slot that the next would have taken.
    oldest_first = (np.arange(order) + len(seen)) % order
    last = State(state[oldest_first], covariance[oldest_first][:, oldest_first])
    return Filtered(values, variance, last)


class _Progress(NamedTuple):
    """The state that `resumed` keeps for its next call."""

    done: int  # the index of the first row of the inputs that is still to be filtered
    state: State  # the state just before that row
    inputs: np.ndarray  # all the rows before it, as they were then


def resumed(
    memory: ForecastMemory,
    key: Hashable,
    start: Callable[[], State],
    advance: Callable[[State, slice], State],
    years: slice,
    inputs: np.ndarray,
) -> State:
    """Return a filter's state after `years`, going on from the last state kept under `key`.

    This keeps the time of a run of one-year predictions linear in their number. The kept state is a
    few years short of the one that is returned, so each call filters those years again.

    Only a change in `inputs` is noticed. So calls with one `key` must have the same parameters in
    `start` and `advance`, and the same `years.start`. `years` must end at the last row of `inputs`,
    so that a kept state which matches cannot lie beyond it. And `inputs` must not be overwritten
    afterwards, since a view of it is kept.

    Parameters
    ----------
    memory, key
        The store that those predictions share, and the name of this filter in it. It holds the
        `_Progress` of the last call.
    start
        Returns the state before `years`.
    advance
        Takes a state and the years that follow it, and returns the state after them. It may
        overwrite the state that it is given.
    years
        The rows of `inputs` to filter, with both a start and a stop. It may be empty.
    inputs
        All that the filter reads, with a row a year. A later count can revise earlier rows, such as
        the level that scales an error, and then the filter starts again.
    """
    last = memory.filter_progress(key, _Progress)
    # `last` is None in the first call. Its state serves only if the rows that it has filtered are
    # still the same, gaps (NaN) included. `done` is the index of the first row still to filter.
    if last is not None and np.array_equal(last.inputs, inputs[: last.done], equal_nan=True):
        done = last.done
        state = last.state
    else:
        done = years.start
        state = start()

    # Filter all but the last years, which may yet be revised, and keep the state there.
    # `run_filter` leaves each year of the state in one slot and rotates the weights, which come
    # full circle in `order` years. Stopping only after whole turns gives each year the slot that it
    # would have in an unbroken run. The sums are then taken in the same order, and the result does
    # not depend on where earlier calls stopped, even in its rounding.
    order = len(state.mean)
    turns = max(years.stop - _OFTEN_REVISED_YEARS - done, 0) // order
    settled = done + turns * order  # the first row that is not in the kept state
    state = advance(state, slice(done, settled))
    memory.keep_filter_progress(key, _Progress(settled, state, inputs[:settled]))

    # The rest is filtered on a copy, which leaves the kept state as it is.
    copy = State(state.mean.copy(), state.covariance.copy())
    return advance(copy, slice(settled, years.stop))


def with_last_size(state: State, value: float | None) -> State:
    """Return `state` with its last year known to be exactly `value`, if that is given."""
    if value is None:
        return state
    mean = state.mean.copy()
    covariance = state.covariance.copy()
    mean[-1] = value
    covariance[-1] = 0.0
    covariance[:, -1] = 0.0
    return State(mean, covariance)


def expected_years(
    coefs: np.ndarray, sigma2: np.ndarray, state: State, forcing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of x in each year of `forcing`, for one column.

    Those years follow `state`, which is overwritten. `forcing` has a row for each of them, which is
    added to x in that year. Both results are (years,).
    """
    years = len(forcing)
    # Filter values of 0 that have no error and are never seen. Each innovation is then minus the
    # prediction, and its variance is the prediction's.
    filtered = run_filter(
        coefs,
        sigma2,
        state,
        values=np.zeros((years, 1, 1)),
        variance=np.zeros((years, 1)),
        seen=np.zeros(years, dtype=bool),
        forcing=forcing,
    )
    # The indices drop the axes of the one series and the one column.
    return -filtered.innovations[:, 0, 0], filtered.variance[:, 0]


def simulated_years(
    coefs: np.ndarray,
    sigma2: np.ndarray,
    start: np.ndarray,
    forcing: np.ndarray,
    shape: tuple[int, int],
    rng: np.random.Generator,
    loadings: np.ndarray | None = None,
) -> Iterator[np.ndarray]:
    """Yield a simulated x for each year of (years, columns) `forcing`, in the `shape` given.

    That shape is (repeats, sets), and each entry is one simulated run. Set i uses the parameters of
    column i, starting again from the first if there are more sets than columns. The repeats of a
    set differ only in their noise. `start` is (order, columns) of the years before, oldest first.
    With `loadings`, it yields the sum of the last `order` years weighted by those, which is z'x in
    `run_filter`.
    """
    _, sets = shape
    columns = np.arange(sets) % start.shape[1]  # 5 sets of 3 columns use 0, 1, 2, 0, 1
    weights = coefs[::-1, columns]  # the lags reversed, since b1 belongs to the newest year
    noise_sd = np.sqrt(sigma2[columns])
    latest = list(start[:, columns])  # the last `order` years, oldest first
    for year_forcing in forcing:
        # Arrays with an entry for each set broadcast over the repeats.
        value = rng.standard_normal(shape) * noise_sd + year_forcing[columns]
        for weight, earlier in zip(weights, latest, strict=True):
            value += weight * earlier
        latest = [*latest[1:], value]
        if loadings is None:
            yield value
        else:
            total = np.zeros(shape)
            for loading, recent_value in zip(loadings[:, columns], latest, strict=True):
                total += loading * recent_value
            yield total
