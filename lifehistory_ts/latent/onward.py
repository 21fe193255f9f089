"""Autoregressions run on from a state that is known only roughly, with one a column."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lifehistory_ts.latent.kalman import State, run_filter


def placed(state: State, value: float | None) -> State:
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
    return -ahead.surprises[:, 0, 0], ahead.variance[:, 0]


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
