"""Where the searches for the maximum start: a few places for each replicate, many for the data."""

from __future__ import annotations

from functools import partial
from itertools import pairwise

import numpy as np
from scipy.stats import qmc

from lifehistory_ts.latent.likelihood import Likelihood
from lifehistory_ts.latent.optimiser import Minima as Minima
from lifehistory_ts.latent.optimiser import evaluate, minimise

QUICK_TOLERANCE = 2e-3  # of the deviance
_QUICK_STEPS = 20
_SAME_SLOPE = 0.3  # radians: a descent that comes this near a better one would only follow it
descend_finely = partial(minimise, tolerance=1e-8, max_steps=100)
_STARTS_PER_LAG, _MOST_STARTS = 40, 200


def quick_search(
    likelihood: Likelihood,
    also_from: np.ndarray | None = None,
    enough: np.ndarray | float | None = None,
    to_beat: np.ndarray | float = np.inf,
) -> Minima:
    """The best of a few descents for each series, by a rule that treats every series alike.

    `also_from` is a further start: one column of angles, or one for each series. `enough` is for a
    caller that wants the deviance more than the place. A series is then left as soon as its
    deviance is below that, and descents that meet go on as one. A descent that has no hope of
    reaching `to_beat` is given up.
    """
    count, series = likelihood.count, np.arange(likelihood.count)
    design, free = likelihood.design, likelihood.strength is None
    if design.coordinates.size == 1 and not free:  # nothing is left to seek
        points = np.empty((0, count))
        return Minima(points, likelihood(points, series), np.ones(count, dtype=bool))
    groups = design.coordinates.candidates(likelihood.series, design.seen, free)
    if also_from is not None:
        groups.append(np.broadcast_to(also_from, groups[0][:, 0].shape)[:, None])
    candidates, sizes = np.concatenate(groups, axis=1), [group.shape[1] for group in groups]
    deviances, firsts = evaluate(likelihood, candidates, series), np.cumsum([0, *sizes])
    chosen = np.concatenate([a + deviances[a:b].argmin(axis=0) for a, b in pairwise(firsts)])
    owners = np.tile(series, len(groups))
    floor = np.broadcast_to(-np.inf if enough is None else enough, count)[owners]

    def best_of(values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, count).argmin(axis=0) * count + series

    def needless(points: np.ndarray, values: np.ndarray) -> np.ndarray:
        best = best_of(values)[owners]
        merged = ((points - points[:, best]) ** 2).sum(axis=0) < _SAME_SLOPE**2
        merged[best] = False
        return merged | (values[best] < floor)

    found = minimise(
        likelihood,
        candidates[:, chosen, owners],
        owners,
        tolerance=QUICK_TOLERANCE,
        max_steps=_QUICK_STEPS,
        best_only=True,
        to_beat=to_beat,
        start_values=deviances[chosen, owners],
        needless=None if enough is None else needless,
    )
    best = best_of(found.values)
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
