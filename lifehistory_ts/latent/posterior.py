"""Posterior draws of the parameters, by random-walk Metropolis on the restricted likelihood.

Bootstrap estimates alone would not do. They repeat the estimate's bias towards strong regulation,
and when a variance is estimated at 0 they leave out that it may well be larger.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from lifehistory_ts.latent.initial_state import MeanDraws
from lifehistory_ts.latent.protocols import Likelihood
from lifehistory_ts.latent.search import spread_of_starts

_FEWEST_DRAWS, _MOST_DRAWS = 1000, 10_000
_STEPS_PER_PARAMETER, _BURN_IN_OVER_BRANCH = 20, 5
_DECISIVE = 10.0  # a lead in deviance


def posterior_draws(
    likelihood: Likelihood, best: np.ndarray, coefficients: int, reps: int, rng: np.random.Generator
) -> Any:
    """About `reps` sets of parameters, given the `best` parameters and the size of the mean.

    The prior is flat in the parameters and in the logarithm of a free scale. The parameters are the
    ends of many chains; given them, the scale and the mean are drawn exactly.
    """
    count = int(np.clip(reps, _FEWEST_DRAWS, _MOST_DRAWS))
    chains = likelihood.effort.chains * count // _FEWEST_DRAWS
    # Where the counts say little, a chain would be slow to find all that they allow.
    spread = spread_of_starts(likelihood.dimensions, 2 * likelihood.effort.chains)
    candidates = np.hstack([best, spread])
    deviance = likelihood(candidates, np.zeros(candidates.shape[1], dtype=int))
    # The maximum gives the chains a foothold. It may be a narrow peak with little mass, so only a
    # decisive lead lets it outweigh the even spread.
    capped = np.maximum(deviance, min(deviance[1:].min(), deviance[0] + _DECISIVE))
    weights = np.exp((capped.min() - capped) / 2)
    trunks = chains // likelihood.effort.branches
    chosen = rng.choice(len(weights), trunks, p=weights / weights.sum())
    steps = _STEPS_PER_PARAMETER * len(best)
    ends = _metropolis(likelihood, candidates[:, chosen], deviance[chosen], steps, rng)
    if trunks < chains:
        chosen, steps = np.arange(chains) % trunks, steps // _BURN_IN_OVER_BRANCH
        ends = _metropolis(likelihood, ends[0][:, chosen], ends[1][chosen], steps, rng)
    draws = MeanDraws.sample(rng, coefficients, count, likelihood.size)
    columns = np.arange(count) % chains
    return likelihood.fit(ends[0][:, columns], 0 * columns, draws).parameters


def _metropolis(
    likelihood: Likelihood,
    unconstrained: np.ndarray,
    deviance: np.ndarray,
    length: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Move each column of (parameters, chains), and its deviance, by `length` steps in place."""
    chains, shortest = len(deviance), -1 - np.log10(likelihood.size) / 3
    for _ in range(length):
        # Some step suits each ridge and each mode.
        steps = 10 ** rng.uniform(shortest, shortest + 1.5, chains)
        proposed = unconstrained + steps * rng.standard_normal(unconstrained.shape)
        there = likelihood(proposed, np.zeros(chains, dtype=int))
        accepted = there < deviance + 2 * rng.standard_exponential(chains)
        unconstrained[:, accepted], deviance[accepted] = proposed[:, accepted], there[accepted]
    return unconstrained, deviance
