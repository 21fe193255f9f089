"""Where the population stands after gaps and noisy counts, and where it goes from there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.ar.known_error import VAGUE

_HALVINGS = 12


@dataclass(frozen=True)
class Filtered:
    """Kalman-filter output for each column of parameters."""

    state: np.ndarray  # (order, paths): the last years, oldest first
    covariance: np.ndarray  # (order, order, paths)
    predicted: np.ndarray  # (years, paths): each true size given the earlier counts
    variance: np.ndarray  # (years, paths)


def run_filter(design: ARDesign, theta: np.ndarray, drivers: np.ndarray, first: int) -> Filtered:
    """Filter from the year `first` to the end of `drivers`. `theta` has a column for each path."""
    order, paths = design.order, theta.shape[1]
    coefs = theta[design.lags][::-1]
    counts = design.series - design.error_mean
    opening = slice(first, first + order)
    seen = ~np.isnan(counts[opening])
    state = np.tile(np.nan_to_num(counts[opening])[:, None], paths)
    covariance = np.zeros((order, order, paths))
    covariance[range(order), range(order)] = np.where(seen, design.error_variance[opening], VAGUE)[
        :, None
    ]
    predictions, variances = [], []
    for year in range(first + order, len(drivers)):
        predicted = theta[0] + drivers[year] @ theta[design.effects] + (coefs * state).sum(axis=0)
        shared = np.einsum("ijr,jr->ir", covariance, coefs)
        variance = (coefs * shared).sum(axis=0) + theta[-1]
        state = np.vstack([state[1:], predicted])
        covariance = np.roll(covariance, (-1, -1), axis=(0, 1))
        covariance[-1] = covariance[:, -1] = np.vstack([shared[1:], variance])
        if year < design.length and not np.isnan(counts[year]):
            gain = covariance[-1] / (variance + design.error_variance[year])
            state = state + gain * (counts[year] - predicted)
            covariance = covariance - gain[:, None] * covariance[-1]
        predictions.append(predicted)
        variances.append(variance)
    return Filtered(state, covariance, np.array(predictions), np.array(variances))


def _last_exact_window(design: ARDesign) -> int:
    """Nothing before `order` exact counts in a row matters for what follows them."""
    exact = ~np.isnan(design.series) & (design.cv == 0)
    whole = np.flatnonzero(np.convolve(exact, np.ones(design.order), "valid") == design.order)
    return int(whole[-1]) if len(whole) else 0


def expected_future(
    design: ARDesign, theta: np.ndarray, future: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance in each year of `future`, which holds the standardised covariates."""
    drivers = np.vstack([design.drivers, future])
    filtered = run_filter(design, theta[:, None], drivers, _last_exact_window(design))
    return filtered.predicted[-len(future) :, 0], filtered.variance[-len(future) :, 0]


def with_strengths(design: ARDesign, draws: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Move the draws to the `wanted` strengths of regulation, along the line that they lie on.

    The bootstrap's own strengths are too large near a unit root, and would pull a growing or
    declining population back to its mean.
    """
    coefs = draws[:, design.lags]
    strengths = 1 - coefs.sum(axis=1)
    deviations = strengths - strengths.mean()
    moved = draws.copy()
    moved[:, design.lags] += np.outer(
        wanted - strengths, deviations @ coefs / (deviations @ deviations)
    )
    return moved


def future_paths(
    design: ARDesign, theta: np.ndarray, future: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(years, paths), with one column of `theta` behind each path."""
    order, paths = design.order, theta.shape[1]
    filtered = run_filter(design, theta, design.drivers, _last_exact_window(design))
    block = rng.standard_normal((order + len(future), paths))
    unknown = np.zeros((order, paths))
    if filtered.covariance.any():
        jittered = filtered.covariance.T + 1e-9 * np.eye(order) * (1 + filtered.covariance.max())
        unknown = np.einsum("rij,jr->ir", np.linalg.cholesky(jittered), block[:order])
    block[:order] = filtered.state + unknown
    block[order:] = block[order:] * np.sqrt(theta[-1]) + theta[0] + future @ theta[design.effects]
    ar_kernel.recurse(theta[design.lags], block)
    return block[order:]


def tame(design: ARDesign, fitted: np.ndarray, theta: np.ndarray) -> None:
    """Move the explosive columns of `theta` towards `fitted` until they are not, in place."""
    coefs, center = theta[design.lags], fitted[design.lags, None]
    # A hair inside, so that a unit root passes the test of stationarity.
    damping = (1 - 1e-4) ** np.arange(1, design.order + 1)[:, None]
    if ar_kernel.is_stationary(center * damping)[0]:
        coefs[0] -= np.maximum(coefs.sum(axis=0) - 1, 0)
        for _ in range(_HALVINGS):
            explosive = ~ar_kernel.is_stationary(coefs * damping)
            coefs[:, explosive] = (coefs[:, explosive] + center) / 2


def plausible_intercepts(
    design: ARDesign, theta: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each column of `theta`, an intercept that takes its line near the data's means."""
    coefs = theta[design.lags]
    variance = theta[-1] / design.nobs
    if design.has_error:
        error = design.error_variance[design.rows].mean() / design.nobs
        variance = variance + error * ((1 - coefs.sum(axis=0)) ** 2 + 2 / design.nobs)
    return design.best_intercept(coefs) + np.sqrt(variance) * rng.standard_normal(theta.shape[1])


def plausible(
    design: ARDesign, fitted: np.ndarray, draws: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Turn rows of bootstrap estimates into columns that could have produced these counts."""
    theta = draws.T.copy()
    tame(design, fitted, theta)
    # An estimate that is too small by some factor means a truth that is larger by it.
    if design.has_error:
        theta[-1] = np.maximum(theta[-1], fitted[-1] / 10)
    else:
        theta[-1] = fitted[-1] / np.maximum(theta[-1] / fitted[-1], 0.1)
    theta[0] = plausible_intercepts(design, theta, rng)
    return theta
