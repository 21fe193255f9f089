"""This module searches for the maximum of a likelihood, by Newton descents from several starts.

There is a quick search, for the many simulated data sets, and a thorough one for the estimate.

A `Likelihood` holds `count` data sets. Called with (parameters, columns) of points, and the number
of each column's data set, it gives their deviances, which are minus twice the log-likelihood. Its
parameters are unconstrained, and most are angles. For whole counts it "is linearised": it is a
normal approximation, which is good near the parameters at which it was made.

The likelihood's `dimensions` is the number of parameters, and its `effort` holds the tolerances and
the numbers of starts that suit it. Its `candidates` are groups of possible starts, with a group for
each usual kind of maximum. `linearise(points)` remakes the normal approximation at those points, or
with None at a first guess.

A search returns `Minima`: the `points` at which it ended, the deviances there as `values`, and
whether each descent `converged`.

Whole counts are Poisson or negative binomial ones. mu_D is the strength of regulation, which is 0
for a random walk, and the "signal" is half the variance of the true yearly change.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.stats import qmc

from lifehistory_ts.latent.newton import Minima, Objective, StoppingRule, evaluate, minimise
from lifehistory_ts.latent.protocols import Likelihood

_QUICK_STEPS = 20
_FINE_STEPS = 100
_MERGING_DISTANCE = 0.3  # radians: a descent that comes this near a better one would only follow it
# A better approximation restarts from a few ends that are near the best, and differ in deviance.
_MOST_RESTARTS = 4
_NEAR_BEST_DEVIANCE = 8.0
_SAME_END_DEVIANCE = 1e-3
_NEXT_TO_ZERO = 1e-3  # a parameter is nearer 0 than the spacing of Newton's finite differences


def quick_search(
    likelihood: Likelihood,
    extra_start: np.ndarray | None = None,
    enough: np.ndarray | float | None = None,
) -> Minima:
    """Return the result of `descend`, after moving any normal approximation near the maximum."""
    if likelihood.is_linearised:
        likelihood.linearise(extra_start)
        # Find the maximum of that first approximation, and make a better one there.
        extra_start = descend(likelihood, extra_start).points
        likelihood.linearise(extra_start)
    return descend(likelihood, extra_start, enough)


def descend(
    likelihood: Likelihood,
    extra_start: np.ndarray | None = None,
    enough: np.ndarray | float | None = None,
    to_beat: np.ndarray | float = np.inf,
) -> Minima:
    """Return the best of a few descents for each data set, by a rule that treats them all alike.

    Parameters
    ----------
    likelihood
        The function to search, with its data sets.
    extra_start
        A further candidate for a start: one column of parameters, or one for each data set.
    enough
        This is for a caller that wants the deviance more than the place. A data set is then left as
        soon as its deviance is below `enough`, and descents that meet go on as one. With -inf there
        is only the second of those savings, and with inf no step is taken.
    to_beat
        A deviance for each data set. A descent that is too slow ever to reach it is given up.
    """
    count = likelihood.count
    if not likelihood.dimensions:
        # There is nothing to search, as when the only parameter, mu_D, is held.
        no_parameters = np.empty((0, count))
        deviances = likelihood(no_parameters, np.arange(count))
        return Minima(no_parameters, deviances, converged=np.ones(count, dtype=bool))

    # 1. Evaluate every candidate. Each group is (parameters, candidates, data sets).
    # `evaluate` gives their deviances, as (candidates of all the groups, data sets).
    if extra_start is not None:
        extra_start = np.broadcast_to(extra_start, (likelihood.dimensions, count))
    groups = likelihood.candidates(extra_start)
    candidates = np.concatenate(groups, axis=1)
    deviances = evaluate(likelihood, candidates, np.arange(count))

    # 2. Start a descent from the best of each group. The descents of the first group come first,
    # one for each data set, then those of the second, and so on.
    # Groups of 5 and 6 candidates have the edges 0, 5 and 11 along the joined axis.
    edges = np.cumsum([0] + [group.shape[1] for group in groups])
    best_in_group = [
        first + deviances[first:stop].argmin(axis=0) for first, stop in pairwise(edges)
    ]
    chosen = np.concatenate(best_in_group)  # the candidate from which each descent starts
    datasets = np.tile(np.arange(count), len(groups))  # and the data set that it is for

    # 3. Descend, and keep each data set's best end. `minimise` is Newton's method, and returns an
    # end for every start, in the same order. A descent stops when a step gains less than the
    # tolerance, when `give_up` says so, or with `best_only` when it is too slow to catch up with
    # the best of its data set, or with `to_beat`.
    give_up = None if enough is None else _stopping_rule(enough, datasets, count)
    ends = minimise(
        likelihood,
        candidates[:, chosen, datasets],
        datasets,
        tolerance=likelihood.effort.quick_tolerance,
        max_steps=_QUICK_STEPS,
        best_only=True,
        to_beat=to_beat,
        start_values=deviances[chosen, datasets],
        give_up=give_up,
    )
    return ends.take(_best_descents(ends.values, count))


def _best_descents(values: np.ndarray, count: int) -> np.ndarray:
    """Return the position of each data set's least value, among runs of `count` data sets."""
    best_group = values.reshape(-1, count).argmin(axis=0)
    return best_group * count + np.arange(count)


def _stopping_rule(enough: np.ndarray | float, datasets: np.ndarray, count: int) -> StoppingRule:
    """Return the rule that ends a descent once its data set has `enough`, or it meets the best."""
    enough_by_descent = np.broadcast_to(enough, count)[datasets]

    def give_up(points: np.ndarray, values: np.ndarray) -> np.ndarray:
        leaders = _best_descents(values, count)[datasets]  # of each descent's own data set
        has_merged = ((points - points[:, leaders]) ** 2).sum(axis=0) < _MERGING_DISTANCE**2
        has_merged[leaders] = False
        return has_merged | (values[leaders] < enough_by_descent)

    return give_up


def onto_boundaries(likelihood: Likelihood, ends: Minima) -> np.ndarray:
    """Return the parameters of each data set, with a variance of 0 wherever that is no worse.

    The quick search stops short of 0, and a variance's p-value counts the replicates that are at 0.

    `ends` has the search's result for each data set. The last parameter sets the variances, and
    `likelihood.boundaries` holds its values at which the process noise or the census error is 0.
    Each is tried in turn, with the other parameters left as they are.
    """
    points = ends.points
    values = ends.values
    for last_parameter in likelihood.boundaries.values():
        on_boundary = _with_last(points[:-1], last_parameter)
        boundary_values = likelihood(on_boundary, np.arange(len(values)))
        points = np.where(boundary_values <= values, on_boundary, points)
        values = np.minimum(boundary_values, values)
    return points


def _with_last(unconstrained: np.ndarray, last: float) -> np.ndarray:
    """Return (parameters, columns) of points with one more parameter, whose value is `last`."""
    return np.vstack([unconstrained, np.full(unconstrained.shape[1], last)])


def spread_of_starts(dimensions: int, count: int) -> np.ndarray:
    """Return (dimensions, count) points that evenly fill the angles from 0 to pi.

    They are Halton's sequence without its first point, the origin, and do not depend on a seed.
    """
    if not dimensions:
        return np.empty((0, count))
    return np.pi * qmc.Halton(dimensions, scramble=False).random(count + 1)[1:].T


def thorough_search(likelihood: Likelihood) -> tuple[Likelihood, Minima]:
    """Search one data set from many starts, and return where each descent ends, best first.

    The likelihood that those ends belong to is returned with them. For whole counts it can be a
    better approximation than the one given.
    """
    effort = likelihood.effort
    # This gives one more start, and also moves any normal approximation near the maximum.
    quick_maximum = quick_search(likelihood).points

    # 1. Start from the best points of an even spread, and from all the usual candidates.
    spread = spread_of_starts(likelihood.dimensions, effort.spread_points)
    only_dataset = np.zeros(effort.spread_points, dtype=int)  # its number, once for each point
    ranking = np.argsort(likelihood(spread, only_dataset))  # the least deviance first
    best_of_spread = spread[:, ranking[: effort.descents]]
    # Index 0 drops the axis of the one data set.
    candidates = [group[..., 0] for group in likelihood.candidates(quick_maximum)]
    starts = np.hstack([best_of_spread, *candidates])
    ends = _descend_finely(likelihood, starts, effort.fine_tolerance)

    # 2. Polish under a better approximation, if there is one. That is dear, and many starts share
    # an end, so only a few distinct ends go on.
    near_best = ends.values[ends.values <= ends.values[0] + _NEAR_BEST_DEVIANCE]
    # The ends are sorted by deviance, so one is new if it is clearly worse than the one before. The
    # -inf makes the first always new. `near_best` starts as `ends` does, so their positions agree.
    is_new_end = np.diff(near_best, prepend=-np.inf) > _SAME_END_DEVIANCE
    distinct = np.flatnonzero(is_new_end)[:_MOST_RESTARTS]
    # This is None if the likelihood is exact, and otherwise the better one with its starts.
    refined = likelihood.refined(ends.points[:, distinct])
    if refined is None:
        return likelihood, ends
    better_likelihood, restarts = refined
    return better_likelihood, _descend_finely(better_likelihood, restarts, effort.fine_tolerance)


def finished(likelihood: Likelihood, ends: Minima) -> Minima:
    """Return the `ends` of a search of one data set, with the best taken on if it did not converge.

    A steady trend without noise has its maximum where both mu_D and the signal are next to 0. The
    finite differences are too coarse for that corner, and a descent only creeps into it. So any
    variance that has come next to 0 is held there, while the other parameters descend.
    """
    # The ends are sorted, best first. A variance is 0 where its parameter is 0.
    point = ends.points[:, :1]
    is_held = np.abs(point[:, 0]) < _NEXT_TO_ZERO
    is_held[0] = False  # the first parameter is no variance, but sets mu_D
    if ends.converged[0] or not is_held.any():
        return ends

    def with_zeros(others: np.ndarray) -> np.ndarray:
        points = np.zeros((len(point), others.shape[1]))
        points[~is_held] = others
        return points

    def deviance(others: np.ndarray, datasets: np.ndarray) -> np.ndarray:
        return likelihood(with_zeros(others), datasets)

    end = _descend_finely(deviance, point[~is_held], likelihood.effort.fine_tolerance)
    # The new end replaces the best one, unless holding those zeros has made it clearly worse.
    if end.values[0] > ends.values[0] + _SAME_END_DEVIANCE:
        return ends
    best = Minima(with_zeros(end.points), end.values, end.converged)
    return best.joined(ends.take(np.arange(1, len(ends.values))))


def search_without_error(likelihood: Likelihood) -> Minima | None:
    """Return the maximum of one data set with no census error, or None if no fit may lie there.

    The last parameter is held at the value that gives an error variance of 0, and one descent moves
    the others. Those are angles, whose cosines are the partial autocorrelations.
    """
    no_error = likelihood.boundaries.get("error")  # the last parameter's value for that
    if no_error is None:
        return None

    def deviance_without_error(others: np.ndarray, datasets: np.ndarray) -> np.ndarray:
        return likelihood(_with_last(others, no_error), datasets)

    # At pi / 2 the lags are 0. Start just beside that, since the slope there is 0 if no two counted
    # years are consecutive.
    start = np.full((likelihood.dimensions - 1, 1), np.pi / 2 - 0.01)
    end = _descend_finely(deviance_without_error, start, likelihood.effort.fine_tolerance)
    return Minima(_with_last(end.points, no_error), end.values, end.converged)


def _descend_finely(objective: Objective, starts: np.ndarray, tolerance: float) -> Minima:
    """Descend from every start to its end, for one data set, and return the ends best first."""
    datasets = np.zeros(starts.shape[1], dtype=int)
    ends = minimise(objective, starts, datasets, tolerance=tolerance, max_steps=_FINE_STEPS)
    return ends.take(np.argsort(ends.values, kind="stable"))
