"""Curves drawn in proportion to the filter's likelihood, with the weights of the exact model."""

from __future__ import annotations

import numpy as np
from scipy import special

from lifehistory_ts.models.theta.estimator import Fits
from lifehistory_ts.models.theta.least_squares import Batch, Held
from lifehistory_ts.models.theta.noisy.estimator import (
    FALL,
    POSITION,
    VARIANCE,
    NoisyEstimator,
)

_CHAINS, _THIN = 500, 3
_BURN_A_ROW = 20
# Across the counts, a curve may vary this many times as much as their changes do. Without a limit,
# cliffs between the largest true size and the largest count would get weight without end.
_STEEPEST = 2.0
_SEEDS = 25
_ROUGH = (0.05, 6)


def metropolis_draws(
    estimator: NoisyEstimator,
    series: Batch,
    held: Held,
    known_noise: float,
    half_weight_theta: float,
    count: int,
    rng: np.random.Generator,
) -> Fits:
    """States of Metropolis chains that propose the difference between two others (ter Braak's).

    They are flat in the level, the fall and asinh(env_sd / sqrt(`known_noise`)). That is flat in
    the logarithm of a large variance, and in the standard deviation of a small one.
    """
    rows, limits = estimator.free_rows(held), estimator.limits(held)
    limits[VARIANCE] = -np.inf, np.inf
    if held.r1 is None:
        limits[FALL, 1] = _STEEPEST * series.change.std()

    def assess(state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fits, and -2 log of their weight."""
        point = state.copy()
        point[VARIANCE] = known_noise * np.sinh(state[VARIANCE]) ** 2
        fits = estimator.fits_at(series, held, point)
        cost = fits.table[-1] = estimator.filtered(series, fits).deviance
        if held.seeks_theta:
            weight = np.cosh(state[POSITION]) / (1 + (fits.curve.theta / half_weight_theta) ** 2)
            cost = cost - 2 * np.log(weight)
        inside = ((limits[:, :1] <= state) & (state <= limits[:, 1:])).all(axis=0)
        inside &= (fits.curve.slope > 0) | (held.slope is not None)
        return fits.table, np.where(inside, cost, np.inf)

    with np.errstate(all="ignore"):
        candidates = _candidates(estimator, series, held, known_noise, rng)
        tables, costs = assess(candidates)
        # Tempered, so that the chains start wider than they will end.
        chosen = rng.choice(len(costs), _CHAINS, p=special.softmax(-costs / 6))
        state, table, cost = candidates[:, chosen], tables[:, chosen], costs[chosen]
        kept, burn = [table[:, :0]], _BURN_A_ROW * len(rows)
        for step in range(burn + _THIN * -(-count // _CHAINS) if count else 0):
            one, other = rng.integers(_CHAINS, size=(2, _CHAINS))
            trial = state.copy()
            trial[rows] += (state[:, one] - state[:, other])[rows] * rng.uniform(0.1, 1, _CHAINS)
            trial[VARIANCE] = np.abs(trial[VARIANCE])
            found, price = assess(trial)
            taken = price < cost + 2 * rng.standard_exponential(_CHAINS)
            for old, new in ((state, trial), (table, found), (cost, price)):
                old[..., taken] = new[..., taken]
            if step >= burn and not (step - burn) % _THIN:
                kept.append(table.copy())
    return Fits(np.hstack(kept)[:, :count])


def _candidates(
    estimator: NoisyEstimator,
    series: Batch,
    held: Held,
    known_noise: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Points scattered around rough fits all along the range of theta."""
    copies = series.take(np.zeros(_SEEDS, int))
    shares = np.array([(np.arange(_SEEDS) + 0.5) / _SEEDS, np.full(_SEEDS, 0.5)])
    point = estimator.start(copies, held, shares)
    thetas = estimator.fits_at(copies, held, point).curve.theta
    estimator.score(copies, held._replace(theta=thetas), point, _ROUGH)
    std_errs = np.sqrt((point[VARIANCE] + known_noise) / len(series.change))
    spread = np.tile(std_errs, (len(point), 1))
    spread[POSITION], spread[VARIANCE] = 0.2, np.sqrt(2 / len(series.change))
    point[VARIANCE] = np.arcsinh(np.sqrt(point[VARIANCE] / known_noise))
    scattered, rows = np.tile(point, 40), estimator.free_rows(held)
    scattered[rows] += (np.tile(spread, 40) * rng.standard_normal(scattered.shape))[rows]
    scattered[VARIANCE] = np.abs(scattered[VARIANCE])
    return scattered
