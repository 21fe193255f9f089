"""Where the searches for the maximum start: a few places for each replicate, many for the data."""

from __future__ import annotations

import numpy as np
from scipy.stats import qmc

from lifehistory_ts.models.statespace.likelihood import Likelihood
from lifehistory_ts.models.statespace.optimiser import Minima, evaluate, minimise
from lifehistory_ts.models.statespace.process import share_angle

QUICK_TOLERANCE = 2e-3  # of the deviance
_QUICK_STEPS = 20
_FINE_TOLERANCE, _FINE_STEPS = 1e-8, 100
_STARTS_PER_LAG, _MOST_STARTS = 40, 200

# (first partial autocorrelation, the signal's share): one group for each usual kind of mode.
_NEARLY_EXACT = [(first, 0.9) for first in (-0.5, 0.0, 0.4, 0.7, 0.93)]
_SLOW_AND_NOISY = [(first, share) for first in (0.6, 0.85, 0.97) for share in (0.04, 0.3)]
_ALTERNATING = [(-0.95, 0.05), (-0.7, 0.25)]


def quick_search(likelihood: Likelihood, also_from: np.ndarray | None = None) -> Minima:
    """The best of a few descents for each series, by a rule that treats every series alike.

    `also_from` is a further start: one column of angles, or one for each series.
    """
    count, series = likelihood.count, np.arange(likelihood.count)
    starts = []
    for group in _candidates(likelihood):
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


def _candidates(likelihood: Likelihood) -> list[np.ndarray]:
    """Groups of (angles, candidates, series). The best of each group becomes a start."""
    free = likelihood.strength is None
    sample = _sample_partials(likelihood)[1:]
    groups = []
    for pairs in (_NEARLY_EXACT, _SLOW_AND_NOISY, _ALTERNATING)[: 3 if free else 2]:
        first, share = np.array(pairs).T
        share = share if free else np.unique(share)
        blocks = []
        for later in (sample, 0 * sample)[: 1 + bool(len(sample))]:
            block = np.empty((len(later) + 1 + free, len(share), likelihood.count))
            block[int(free) : -1] = np.arccos(later)[:, None]
            block[-1] = share_angle(share)[:, None]
            if free:
                block[0] = np.arccos(first)[:, None]
            blocks.append(block)
        groups.append(np.concatenate(blocks, axis=1))
    return groups


def _sample_partials(likelihood: Likelihood) -> np.ndarray:
    """Burg's partial autocorrelations of each series, with its mean in the gaps."""
    seen = likelihood.design.seen
    ahead = behind = (likelihood.series - likelihood.series[seen].mean(axis=0)) * seen[:, None]
    partials = []
    for _ in range(likelihood.design.order):
        ahead, behind = ahead[1:], behind[:-1]
        partial = 2 * (ahead * behind).sum(axis=0) / (ahead**2 + behind**2 + 1e-12).sum(axis=0)
        ahead, behind = ahead - partial * behind, behind - partial * ahead
        partials.append(partial)
    return np.clip(partials, -0.95, 0.95)


def spread_of_starts(order: int, count: int) -> np.ndarray:
    """Angles that fill the whole region evenly. They do not depend on the fit's seed."""
    return np.pi * qmc.Halton(order + 1, scramble=False).random(count + 1)[1:].T


def thorough_search(likelihood: Likelihood) -> Minima:
    """Where each of many descents ends, for a single series."""
    order = likelihood.design.order
    spread = spread_of_starts(order, min(_STARTS_PER_LAG * order, _MOST_STARTS))
    starts = np.hstack([spread, quick_search(likelihood).points])
    owners = np.zeros(starts.shape[1], dtype=int)
    return minimise(likelihood, starts, owners, tolerance=_FINE_TOLERANCE, max_steps=_FINE_STEPS)


def search_without_error(likelihood: Likelihood) -> Minima:
    """The maximum for a single series when all of the variance is signal."""

    def with_all_signal(partial_angles: np.ndarray) -> np.ndarray:
        return np.vstack([partial_angles, np.full(partial_angles.shape[1], np.pi)])

    found = minimise(
        lambda angles, owners: likelihood(with_all_signal(angles), owners),
        np.arccos(_sample_partials(likelihood)) - 0.01,  # off 0, a saddle if no years adjoin
        np.zeros(1, dtype=int),
        tolerance=_FINE_TOLERANCE,
        max_steps=_FINE_STEPS,
    )
    return Minima(with_all_signal(found.points), found.values, found.converged)
