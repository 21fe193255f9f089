"""Multistart searches for the maximum: a quick one for replicates, a thorough one for the data."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.stats import qmc

from lifehistory_ts.latent.newton import Minima, Objective, evaluate, minimise
from lifehistory_ts.latent.protocols import Likelihood

_QUICK_STEPS, _FINE_STEPS = 20, 100
_SAME_SLOPE = 0.3  # radians: a descent that comes this near a better one would only follow it
_SAME_END, _NEAR_BEST, _MOST_ENDS = 1e-3, 8.0, 4  # the first two are differences in deviance


def quick_search(
    likelihood: Likelihood, also: np.ndarray | None = None, enough: np.ndarray | float | None = None
) -> Minima:
    """As `descend`, after moving any normal approximation to the neighbourhood of the maximum."""
    if likelihood.is_linearised:
        likelihood.linearise(also)
        also = descend(likelihood, also).points
        likelihood.linearise(also)
    return descend(likelihood, also, enough)


def descend(
    likelihood: Likelihood,
    also: np.ndarray | None = None,
    enough: np.ndarray | float | None = None,
    to_beat: np.ndarray | float = np.inf,
) -> Minima:
    """The best of a few Newton descents for each data set, by a rule that treats them all alike.

    `also` is a further start: one column of parameters, or one for each data set. `enough` is for a
    caller that wants the deviance more than the place. A data set is then left as soon as its
    deviance is below that, and descents that meet go on as one. A descent that has no hope of
    reaching `to_beat` is given up.
    """
    count, sets = likelihood.count, np.arange(likelihood.count)
    if not likelihood.dimensions:
        points = np.empty((0, count))
        return Minima(points, likelihood(points, sets), np.ones(count, dtype=bool))
    if also is not None:
        also = np.broadcast_to(also, (likelihood.dimensions, count))
    groups = likelihood.candidates(also)
    candidates, sizes = np.concatenate(groups, axis=1), [group.shape[1] for group in groups]
    deviances, firsts = evaluate(likelihood, candidates, sets), np.cumsum([0, *sizes])
    chosen = np.concatenate([a + deviances[a:b].argmin(axis=0) for a, b in pairwise(firsts)])
    datasets = np.tile(sets, len(groups))
    floor = np.broadcast_to(-np.inf if enough is None else enough, count)[datasets]

    def best_of(values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, count).argmin(axis=0) * count + sets

    def needless(points: np.ndarray, values: np.ndarray) -> np.ndarray:
        best = best_of(values)[datasets]
        merged = ((points - points[:, best]) ** 2).sum(axis=0) < _SAME_SLOPE**2
        merged[best] = False
        return merged | (values[best] < floor)

    ends = minimise(
        likelihood,
        candidates[:, chosen, datasets],
        datasets,
        tolerance=likelihood.effort.quick_tolerance,
        max_steps=_QUICK_STEPS,
        best_only=True,
        to_beat=to_beat,
        start_values=deviances[chosen, datasets],
        needless=None if enough is None else needless,
    )
    return ends.take(best_of(ends.values))


def onto_boundaries(likelihood: Likelihood, ends: Minima) -> np.ndarray:
    """The parameters of each data set, with a variance of 0 wherever that is no worse.

    The quick search stops short of it, and a variance's p-value counts the replicates at 0.
    """
    points, values = ends.points, ends.values
    for last in likelihood.boundaries.values():
        moved = _with_last(points[:-1], last)
        there = likelihood(moved, np.arange(len(values)))
        points, values = np.where(there <= values, moved, points), np.minimum(there, values)
    return points


def _with_last(unconstrained: np.ndarray, last: float) -> np.ndarray:
    return np.vstack([unconstrained, np.full(unconstrained.shape[1], last)])


def spread_of_starts(dimensions: int, count: int) -> np.ndarray:
    """Points that fill the region evenly, by Halton's sequence. They do not depend on a seed."""
    if not dimensions:
        return np.empty((0, count))
    return np.pi * qmc.Halton(dimensions, scramble=False).random(count + 1)[1:].T


def thorough_search(likelihood: Likelihood) -> tuple[Likelihood, Minima]:
    """Where each of many descents ends for one data set, best first, and the likelihood there."""
    effort, quick = likelihood.effort, quick_search(likelihood).points
    spread = spread_of_starts(likelihood.dimensions, effort.spread)
    order = np.argsort(likelihood(spread, np.zeros(effort.spread, dtype=int)))
    groups = likelihood.candidates(quick)
    starts = np.hstack([spread[:, order[: effort.descents]], *(each[..., 0] for each in groups)])
    ends = _finely(likelihood, starts, effort.fine_tolerance)
    # Many starts share an end, and a better approximation is too dear to polish each of them.
    near = ends.values[ends.values <= ends.values[0] + _NEAR_BEST]
    distinct = np.flatnonzero(np.diff(near, prepend=-np.inf) > _SAME_END)[:_MOST_ENDS]
    if refined := likelihood.refined(ends.points[:, distinct]):
        return refined[0], _finely(*refined, effort.fine_tolerance)
    return likelihood, ends


def search_without_error(likelihood: Likelihood) -> Minima | None:
    """The maximum for one data set when all of the variance is signal, if a fit may lie there."""
    if (last := likelihood.boundaries.get("error")) is None:
        return None
    # Just off lags of 0, which is a saddle if no years adjoin.
    start = np.full((likelihood.dimensions - 1, 1), np.pi / 2 - 0.01)
    end = _finely(
        lambda unconstrained, datasets: likelihood(_with_last(unconstrained, last), datasets),
        start,
        likelihood.effort.fine_tolerance,
    )
    return Minima(_with_last(end.points, last), end.values, end.converged)


def _finely(objective: Objective, starts: np.ndarray, tolerance: float) -> Minima:
    datasets = np.zeros(starts.shape[1], dtype=int)
    ends = minimise(objective, starts, datasets, tolerance=tolerance, max_steps=_FINE_STEPS)
    return ends.take(np.argsort(ends.values, kind="stable"))
