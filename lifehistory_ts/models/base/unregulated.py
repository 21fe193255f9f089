"""Futures from the unregulated model with drift, as far as the counts leave it plausible.

A stationary fit to a rising or falling series pulls every path back to the mean of the past. So
each family also simulates its model without regulation, and the forecast mixes the two.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

# Up to this share the test finds regulation, and the mean stays that of the fit. The mean of a
# walk on logarithms grows so fast that a few of its paths would swamp it.
SLIGHT_SHARE = 0.1

# Given (repeats, sets), it yields the true sizes of each coming year in that shape. A column keeps
# one plausible set of parameters and one start, so that only the yearly noise differs within it.
Runs = Callable[[tuple[int, int], np.random.Generator], Iterator[np.ndarray]]


class Futures(NamedTuple):
    """Counts after the last census. With several series, each has a last axis for them."""

    mean: np.ndarray  # (years,)
    paths: np.ndarray  # (years, paths)
    runs: Runs
    walk_share: float = 0.0  # the first columns of `runs` are unregulated, this share of them


def unregulated_share(pvalue: float, reps: int, gain_on_logs: float = 0.0) -> float:
    """Twice the p-value of the test of regulation, and at most 1.

    The p-value's floor of 1 / (1 + reps) is taken off, or few replicates would keep a share
    however strong the evidence. A fit on counts that finds no regulation also gives way to the
    walk on logarithms as far as that scale is more likely, by a deviance of `gain_on_logs`.
    """
    if np.isnan(pvalue):
        return 1.0
    exceedances = round(pvalue * (reps + 1) - 1, 6)
    share = float(np.clip(2 * exceedances / reps, 0, 1))
    if share > SLIGHT_SHARE and gain_on_logs > 0:
        return float(special.expit(special.logit(share) + gain_on_logs / 2))
    return share


def share_on_logs(gain: float) -> float:
    """The weight of logarithms against counts, by their likelihoods. `gain` is in deviance."""
    return float(special.expit(gain / 2))


def mix_futures(
    regulated: Futures,
    unregulated: Callable[[int], Futures],
    share: float,
    rng: np.random.Generator,
) -> Futures:
    """Overwrite `share` of the paths with those of ``unregulated(count)``, and weight the means."""
    mean, paths = regulated.mean, regulated.paths
    count = round(share * paths.shape[1])
    if not count:
        return regulated
    walk = unregulated(count)
    paths[:, rng.permutation(paths.shape[1])[:count]] = walk.paths
    if share > SLIGHT_SHARE:
        # A linear model's mean can go below 0, where it must not cancel the other's.
        own, other = np.maximum(mean, 0), np.maximum(walk.mean, 0)
        mean = other if share == 1 else (1 - share) * own + share * other

    def runs(shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        repeats, walks = shape[0], round(share * shape[1])
        parts = walk.runs((repeats, walks), rng), regulated.runs((repeats, shape[1] - walks), rng)
        return (np.concatenate(year, axis=1) for year in zip(*parts, strict=True))

    return Futures(mean, paths, runs, share)
