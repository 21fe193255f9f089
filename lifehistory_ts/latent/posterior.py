"""This module draws parameters from their posterior, by random-walk Metropolis.

Bootstrap estimates alone would not do. They repeat the estimate's bias towards strong regulation,
and when a variance is estimated at 0 they leave out that it may well be larger.

The chains move through the unconstrained parameters of a restricted `Likelihood`, which gives the
deviance, minus twice the log-likelihood. They run side by side, as (parameters, chains). Only the
end of each chain is used.

A likelihood is called with the points and the number of each one's data set. Here that number is
always 0, for the real counts. Its `dimensions` is the number of parameters, its `size` the degrees
of freedom, and its `effort` says how many chains to run.

The unconstrained parameters set the lags and the variances. They leave out the coefficients of the
mean path, and any "free scale", which is a factor common to all the variances. The restricted
likelihood has removed both, and they are drawn afterwards, given each chain's end.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from lifehistory_ts.latent.initial_state import MeanDraws
from lifehistory_ts.latent.protocols import Likelihood
from lifehistory_ts.latent.search import spread_of_starts

_FEWEST_DRAWS = 1000
_MOST_DRAWS = 10_000
_STEPS_PER_PARAMETER = 20  # of the burn-in
_BURN_IN_OVER_BRANCH = 5  # a shared burn-in has so many times the steps that each chain then takes
_DECISIVE_LEAD = 10.0  # in deviance
_STEP_DECADES = 1.5  # the range of the proposals' sizes, in powers of ten


class _Chains(NamedTuple):
    """Where some chains stand."""

    points: np.ndarray  # (parameters, chains)
    deviance: np.ndarray  # (chains,)

    def take(self, positions: np.ndarray) -> _Chains:
        return _Chains(self.points[:, positions], self.deviance[positions])


def posterior_draws(
    likelihood: Likelihood, best: np.ndarray, coefficients: int, reps: int, rng: np.random.Generator
) -> Any:
    """Return about `reps` sets of parameters, in the form that `likelihood.fit` gives them.

    `best` is the maximum, as (parameters, 1), and `coefficients` the number that the mean has. The
    prior is flat in the unconstrained parameters and in the logarithm of a free scale.

    The number of sets is `reps` kept between 1,000 and 10,000. There can be fewer chains than sets.
    Several sets then share a chain's end, and differ only in the scale and the mean, which
    `likelihood.fit` draws with the random numbers of a `MeanDraws`.
    """
    effort = likelihood.effort
    n_draws = int(np.clip(reps, _FEWEST_DRAWS, _MOST_DRAWS))
    # `effort.chains` is the number of chains for each 1,000 draws.
    n_chains = effort.chains * n_draws // _FEWEST_DRAWS
    # To save steps, several chains may branch from the end of one burn-in.
    n_burn_ins = n_chains // effort.chains_per_burn_in

    # 1. Burn in.
    steps = _STEPS_PER_PARAMETER * len(best)  # `best` has a row for each parameter
    chains = _starts(likelihood, best, n_burn_ins, rng)
    _metropolis(likelihood, chains, steps, rng)

    # 2. If several chains share each burn-in, copy its end and let the copies move apart.
    if n_burn_ins < n_chains:
        chains = chains.take(np.arange(n_chains) % n_burn_ins)
        _metropolis(likelihood, chains, steps // _BURN_IN_OVER_BRANCH, rng)

    # 3. Take the chains' ends in turn. Given each, the scale and the mean are drawn exactly.
    mean_draws = MeanDraws.sample(rng, coefficients, n_draws, df=likelihood.size)
    points = chains.points[:, np.arange(n_draws) % n_chains]
    real_dataset = np.zeros(n_draws, dtype=int)  # its number, once for each point
    # The search's parameters leave out the mean and any free scale, and `fit` fills those in.
    return likelihood.fit(points, real_dataset, mean_draws).parameters


def _starts(
    likelihood: Likelihood, best: np.ndarray, count: int, rng: np.random.Generator
) -> _Chains:
    """Draw `count` starts, by their likelihood, from the maximum `best` and an even spread.

    Where the counts say little, a chain from the maximum alone would be slow to find all that they
    allow.
    """
    spread = spread_of_starts(likelihood.dimensions, 2 * likelihood.effort.chains)
    points = np.hstack([best, spread])
    deviance = likelihood(points, np.zeros(points.shape[1], dtype=int))
    # The maximum may be a narrow peak with little mass. So its deviance, which is the first, is
    # raised to that of the best point of the spread, but by no more than `_DECISIVE_LEAD`.
    least_deviance = min(deviance[1:].min(), deviance[0] + _DECISIVE_LEAD)
    capped = np.maximum(deviance, least_deviance)
    # These are the likelihoods, exp(-deviance / 2), relative to the largest.
    weights = np.exp((capped.min() - capped) / 2)
    chosen = rng.choice(len(weights), count, p=weights / weights.sum())
    return _Chains(points, deviance).take(chosen)


def _metropolis(
    likelihood: Likelihood, chains: _Chains, steps: int, rng: np.random.Generator
) -> None:
    """Move each of the `chains` by so many Metropolis `steps`, in place."""
    points, deviance = chains
    count = len(deviance)
    # A proposal's size is the standard deviation of its normal step. The least is 0.1 over the cube
    # root of the degrees of freedom, so it shrinks as more counts narrow the posterior. The sizes
    # are uniform in their logarithm, from that to about 30 times as much.
    log_least_size = -1 - np.log10(likelihood.size) / 3
    for _ in range(steps):
        # Each proposal has a size of its own, so that some suit each ridge and each mode.
        sizes = 10 ** rng.uniform(log_least_size, log_least_size + _STEP_DECADES, count)
        proposed = points + sizes * rng.standard_normal(points.shape)
        proposed_deviance = likelihood(proposed, np.zeros(count, dtype=int))
        # This accepts with the probability exp(-rise in deviance / 2), the ratio of likelihoods,
        # since an exponential draw exceeds x with the probability exp(-x).
        accepted = proposed_deviance < deviance + 2 * rng.standard_exponential(count)
        points[:, accepted] = proposed[:, accepted]
        deviance[accepted] = proposed_deviance[accepted]
