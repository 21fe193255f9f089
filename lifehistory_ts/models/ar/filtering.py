"""The true sizes behind an autoregression's counts, by the Kalman filter.

After a gap, or with census error, the counts do not give the last p true sizes exactly. Those p
sizes are the filter's `State`, which has a mean and a covariance for each set of parameters.

Everything is in the standard units of the `ARDesign`, whose `order` is p. `theta` is (intercept,
covariates' effects, b1, ..., bp, noise variance), in which ``design.effects`` and ``design.lags``
find the middle parts. `thetas` has a column for each set of parameters.

A state's mean is (p, 1, sets) and its covariance (p, p, sets). The filter can run on several
columns of data at once, which is the axis of length 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifehistory_ts.census.error import on_scale
from lifehistory_ts.inference.memory import ForecastMemory
from lifehistory_ts.latent.kalman import Filtered, State, resumed, run_filter
from lifehistory_ts.models.ar.census_error import VAGUE
from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.base.family import Past

_SPAN = 500  # years that a forecast filters at a time, for all of its paths


class ARObservations(NamedTuple):
    """What the filter reads in each year, in standard units."""

    sizes: np.ndarray  # the count less the mean of its error; NaN where there is no count
    error_variance: np.ndarray  # of each count; 0 for an exact one
    drivers: np.ndarray  # (years, covariates); 0, which is their mean, where there is no count

    @classmethod
    def of(cls, design: ARDesign, past: Past) -> ARObservations:
        """Convert the counts that a forecast starts from, which need not be those of the fit."""
        census = past.census
        sizes, error_variance = on_scale(census.counts[:, 0], past.by_year("obs_cv"), design.log)
        drivers = np.nan_to_num(design.covariates.standard(census.covariates))
        return cls(
            sizes=(sizes - design.center) / design.unit,
            error_variance=error_variance / design.unit**2,
            drivers=drivers * census.counted[:, None],
        )

    def during(self, years: slice) -> ARObservations:
        """Return the observations at the positions `years`."""
        return ARObservations(self.sizes[years], self.error_variance[years], self.drivers[years])


def one_year_ahead(design: ARDesign, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance of each fitted year's true size, given the earlier counts."""
    if not design.has_error:
        # The lags are known exactly, so these are the regression's prediction and noise variance.
        # `regressors` has a row for each of the `nobs` fitted years.
        return design.regressors @ theta[:-1], np.full(design.nobs, theta[-1])

    # The design's `series` is the count of every year, and its `drivers` are the covariates.
    observed = ARObservations(
        sizes=design.series - design.error_mean,
        error_variance=design.error_variance,
        drivers=design.drivers,
    )
    thetas = theta[:, None]
    # The first p years give the starting state, and all later years are filtered.
    start = _opening_state(observed.during(slice(design.order)), n_sets=1)
    filtered = _filter(design, thetas, start, observed.during(slice(design.order, None)))

    # An innovation is a count minus its prediction, and its variance includes the census error.
    # `rows` are the positions of the fitted years in the census, which all have a count.
    positions = design.rows - design.order  # of the same years among the filtered ones
    # The two zeros pick the only column of data and the only set of parameters.
    mean = observed.sizes[design.rows] - filtered.innovations[positions, 0, 0]
    variance = filtered.variance[positions, 0] - design.error_variance[design.rows]
    return mean, variance


def last_state(
    design: ARDesign, thetas: np.ndarray, observed: ARObservations, memory: ForecastMemory
) -> State:
    """Return what is known of the last p true sizes, for each column of `thetas`.

    A run of predictions asks for this with ever longer series. Through their shared `memory`,
    `resumed` goes on from where the last call stopped. It calls `start` when it cannot do that, and
    `advance` to take a state through further years.
    """
    order = design.order
    first = _last_exact_window(observed, order)  # the year in which filtering begins
    if first > 0:
        # After exact counts there is too little filtering to share. An empty memory in place of
        # the caller's makes `resumed` start afresh, and keeps nothing for later calls.
        memory = ForecastMemory()
    # Filtering a span of years at a time keeps the arrays small. The filter stores its state in p
    # slots, which it overwrites in turn. If a span is a multiple of p, each year has the same slot
    # as in one long run, so sums are taken in the same order and round alike.
    span = order * (_SPAN // order)
    opening_years = slice(first, first + order)
    later_years = slice(first + order, len(observed.sizes))

    def advance(state: State, years: slice) -> State:
        """Return the state after `years`, given the `state` just before them."""
        # `stop` makes the loop run once even if `years` is empty. Every state then has the layout
        # in memory that the filter gives it, on which the rounding of later sums depends.
        stop = max(years.stop, years.start + 1)
        for begin in range(years.start, stop, span):
            part = observed.during(slice(begin, min(begin + span, years.stop)))
            state = _filter(design, thetas, state, part).last
        return state

    def start() -> State:
        """Return the state of the opening years."""
        state = _opening_state(observed.during(opening_years), n_sets=thetas.shape[1])
        return advance(state, slice(0, 0))  # no years: this only gives it the filter's layout

    # A kept state is reused only for the same scale (counts or logarithms) and parameters, and only
    # if the rows of `inputs` that led to it have not changed.
    key = (design.log, thetas.tobytes())
    inputs = np.column_stack(observed)  # its three fields side by side, with a row a year
    return resumed(memory, key, start=start, advance=advance, years=later_years, inputs=inputs)


def _last_exact_window(observed: ARObservations, order: int) -> int:
    """Return where the last `order` exact counts in a row begin, or 0 if there are none.

    Those counts fix the state, so the years before them do not matter for what follows.
    """
    is_exact = ~np.isnan(observed.sizes) & (observed.error_variance == 0)
    exact_in_window = np.convolve(is_exact, np.ones(order), "valid")
    starts = np.flatnonzero(exact_in_window == order)
    return int(starts[-1]) if len(starts) else 0


def _opening_state(window: ARObservations, n_sets: int) -> State:
    """Return the state of p years from their counts alone. An uncounted one has a vague prior."""
    counted = ~np.isnan(window.sizes)
    mean = np.nan_to_num(window.sizes)
    covariance = np.diag(np.where(counted, window.error_variance, VAGUE))
    return State(np.tile(mean[:, None, None], n_sets), np.tile(covariance[:, :, None], n_sets))


def _filter(
    design: ARDesign, thetas: np.ndarray, start: State, observed: ARObservations
) -> Filtered:
    """Filter `observed` from the state `start` of the p years before, which is overwritten."""
    n_sets = thetas.shape[1]
    counted = ~np.isnan(observed.sizes)
    # The filter writes its results over these two, so each set of parameters needs its own copy.
    values = np.tile(np.nan_to_num(observed.sizes)[:, None, None], n_sets)  # (years, 1, sets)
    error_variance = np.tile(observed.error_variance[:, None], n_sets)  # (years, sets)
    forcing = thetas[0] + observed.drivers @ thetas[design.effects]
    lag_coefs = thetas[design.lags]
    return run_filter(lag_coefs, thetas[-1], start, values, error_variance, counted, forcing)
