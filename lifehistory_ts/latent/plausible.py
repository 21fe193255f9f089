"""A sample of the parameters that the counts allow.

Bootstrap estimates alone would not do. They repeat the estimate's bias towards strong regulation,
and when a variance is estimated at 0 they leave out that it may well be larger.
"""

from __future__ import annotations

import numpy as np

from lifehistory_ts.latent.design import LatentDesign, LatentFit
from lifehistory_ts.latent.likelihood import Likelihood
from lifehistory_ts.latent.search import spread_of_starts

_CANDIDATES = 2000
_FEWEST, _MOST = 1000, 10_000
_STEPS_PER_ANGLE = 20


def plausible_fits(
    design: LatentDesign, modes: np.ndarray | None, reps: int, rng: np.random.Generator
) -> LatentFit:
    """About `reps` draws in proportion to the likelihood of the differences between counts.

    They are the ends of Metropolis chains, flat in the angles. `modes` holds the modes' angles;
    without them the draws are of the unregulated model.
    """
    strength = 0.0 if modes is None else None
    likelihood = Likelihood(design, design.series[:, None], differences=True, strength=strength)
    spread = spread_of_starts(design.coordinates.size - (modes is None), _CANDIDATES)
    candidates = spread if modes is None else np.hstack([spread, modes])
    deviance = likelihood(candidates, np.zeros(candidates.shape[1], dtype=int))
    # The modes give the chains a foothold, but must not outweigh the even spread altogether.
    least = deviance[:_CANDIDATES].min()
    weights = np.exp((least - np.maximum(deviance, least)) / 2)
    chains = int(np.clip(reps, _FEWEST, _MOST))
    angles = candidates[:, rng.choice(len(weights), chains, p=weights / weights.sum())]
    owners = np.zeros(chains, dtype=int)
    deviance = likelihood(angles, owners)
    for _ in range(_STEPS_PER_ANGLE * len(angles)):
        sizes = 10 ** rng.uniform(-1.5, 0, chains)  # some step suits each ridge and each mode
        proposed = angles + sizes * rng.standard_normal(angles.shape)
        found = likelihood(proposed, owners)
        taken = found < deviance + 2 * rng.standard_exponential(chains)
        angles[:, taken], deviance[taken] = proposed[:, taken], found[taken]
    profile = likelihood.profile(angles, owners)
    scale = profile.scale
    if design.known_error is None:
        scale = scale * likelihood.size / rng.chisquare(likelihood.size, chains)
    return profile.fit(scale, rng.standard_normal((design.linear_size, chains)))
