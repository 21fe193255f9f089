"""Where the searches for the maximum start: a few places for each replicate, many for the data."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.stats import qmc

from lifehistory_ts.latent.likelihood import Likelihood
from lifehistory_ts.latent.optimiser import Minima as Minima
from lifehistory_ts.latent.optimiser import evaluate, minimise

QUICK_TOLERANCE = 2e-3  # of the deviance
_QUICK_STEPS = 20
descend_finely = partial(minimise, tolerance=1e-8, max_steps=100)
_STARTS_PER_LAG, _MOST_STARTS = 40, 200


def quick_search(likelihood: Likelihood, also_from: np.ndarray | None = None) -> Minima:
    """The best of a few descents for each series, by a rule that treats every series alike.

    `also_from` is a further start: one column of angles, or one for each series.
    """
    count, series = likelihood.count, np.arange(likelihood.count)
    design, free, starts = likelihood.design, likelihood.strength is None, []
    if design.coordinates.size == 1 and not free:  # nothing is left to seek
        points = np.empty((0, count))
        return Minima(points, likelihood(points, series), np.ones(count, dtype=bool))
    for group in design.coordinates.candidates(likelihood.series, design.seen, free):
        starts.append(group[:, evaluate(likelihood, group, series).argmin(axis=0), series])
    if also_from is not None:
        starts.append(np.broadcast_to(also_from, starts[0].shape))
    owners = np.tile(series, len(starts))
    found = minimise(
        likelihood,
        np.hstack(starts),
        owners,
        tolerance=QUICK_TOLERANCE,
        max_steps=_QUICK_STEPS,
        best_only=True,
    )
    best = found.values.reshape(-1, count).argmin(axis=0) * count + series
    return Minima(found.points[:, best], found.values[best], found.converged[best])


def spread_of_starts(size: int, count: int) -> np.ndarray:
    """Angles that fill the whole region evenly. They do not depend on the fit's seed."""
    if not size:
        return np.empty((0, count))
    return np.pi * qmc.Halton(size, scramble=False).random(count + 1)[1:].T


def thorough_search(likelihood: Likelihood) -> Minima:
    """Where each of many descents ends, for a single series."""
    size = likelihood.design.coordinates.size
    spread = spread_of_starts(size, min(_STARTS_PER_LAG * max(size - 1, 1), _MOST_STARTS))
    starts = np.hstack([spread, quick_search(likelihood).points])
    owners = np.zeros(starts.shape[1], dtype=int)
    return descend_finely(likelihood, starts, owners)
