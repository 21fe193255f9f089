"""Model averaging: every forecast and risk is a mixture over the unit root and the scale.

A family lists its `Variant`s, and this module alone weighs them:

    weight of the unit root = min(2 p, MOST_ON_UNIT_ROOT)
    weight of a scale, with or without the unit root, in proportion to prior * exp(-deviance / 2)

where p is the p-value of the test of regulation. Both are continuous in the counts. A state-space
variant averages over drift and the start within its posterior draws; see `latent.initial_state`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.models.base.family import (
    ForecastDistribution,
    ForecastRequest,
    Variant,
    Variants,
)

# A large p-value is no evidence for a random walk: a cull, for one, hides regulation. With walks
# alone, the forecast of a herd whose cull is eased held the truth in under a third of simulations.
MOST_ON_UNIT_ROOT = 0.8
# The prior log odds of logarithms against counts, for each unit of the root mean square yearly
# change divided by the mean count. A few decades seldom tell the scales apart. But the larger the
# changes, the sooner the lower tail on counts reaches 0, which real populations rarely do. Chosen
# on real held-out years: even odds scored 0.97 of a random walk's interval score, and these 0.88.
LOG_ODDS_ON_LOGS = 15.0
# Up to this weight the test finds regulation, and the unit root stays out of the mean. The mean of
# a walk on logarithms grows so fast that a few of its paths would swamp it.
SLIGHT_WEIGHT = 0.1


def unit_root_weight(pvalue: float, reps: int) -> float:
    """The p-value's floor is taken off, or few replicates would leave a weight on any evidence."""
    exceedances = round(pvalue * (reps + 1) - 1, 6)
    return float(np.fmin(2 * exceedances / reps, MOST_ON_UNIT_ROOT))


def _prior_log_odds(counts: np.ndarray) -> float:
    totals = counts.sum(axis=1)
    totals = totals[~np.isnan(totals)]
    return LOG_ODDS_ON_LOGS * float(np.sqrt(np.mean(np.diff(totals) ** 2)) / totals.mean())


def _weights(variants: Sequence[Variant], on_unit_root: float, log_odds: float) -> np.ndarray:
    def log_evidence(variant: Variant) -> float:
        return log_odds * variant.log - variant.deviance() / 2

    weights = np.zeros(len(variants))
    for regulated, total in ((True, 1 - on_unit_root), (False, on_unit_root)):
        group = [i for i, variant in enumerate(variants) if variant.regulated == regulated]
        if total and group:
            evidence = [log_evidence(variants[i]) for i in group] if len(group) > 1 else [0.0]
            weights[group] = total * special.softmax(evidence)
    return weights / weights.sum()


class Average(NamedTuple):
    """The variants that have any of the sets of parameters, those with a unit root first."""

    distribution: list[ForecastDistribution]
    sets: np.ndarray  # how many each has
    regulated: np.ndarray
    seed: int

    @property
    def unit_roots(self) -> int:
        return int(self.sets[~self.regulated].sum())

    def runs(self, repeats: int, purpose: str) -> Iterator[np.ndarray]:
        """Each coming year as (repeats, sets), with a last axis for several series."""
        rng = stream(self.seed, purpose)
        parts = [
            each.runs((repeats, n), rng)
            for each, n in zip(self.distribution, self.sets, strict=True)
        ]
        return (np.concatenate(year, axis=1) for year in zip(*parts, strict=True))

    def mean(self, paths: np.ndarray) -> np.ndarray:
        """By year, given the (years, sets) `paths` of one repeat."""
        unit_roots = self.unit_roots / self.sets.sum()
        in_mean = max(unit_roots - SLIGHT_WEIGHT, 0) / (MOST_ON_UNIT_ROOT - SLIGHT_WEIGHT)
        weights = self.sets * np.where(self.regulated, 1, min(in_mean, 1))
        parts = zip(
            self.distribution, np.split(paths, self.sets.cumsum()[:-1], axis=1), strict=True
        )
        # A linear model's mean can go below 0, where it must not cancel another's.
        means = [
            weight * np.maximum(each.mean() if each.mean else its_paths.mean(axis=1), 0)
            for weight, (each, its_paths) in zip(weights / weights.sum(), parts, strict=True)
            if weight
        ]
        return np.sum(means, axis=0)


def average(offered: Variants, counts: np.ndarray, request: ForecastRequest, count: int) -> Average:
    """Share `count` sets among the variants of the fitted `counts`. Untested, the fit has all."""
    variants, weights = offered.variants[:1], np.ones(1)
    if offered.reps:
        variants = offered.variants
        on_unit_root = unit_root_weight(offered.pvalue(), offered.reps)
        has_two_scales = len({variant.log for variant in variants}) > 1
        weights = _weights(variants, on_unit_root, _prior_log_odds(counts) if has_two_scales else 0)
    sets = np.diff(np.round(np.append(0, weights.cumsum()) * count)).astype(int)
    kept = sorted(np.flatnonzero(sets).tolist(), key=lambda i: variants[i].regulated)
    distribution = [
        variants[i].simulate(request._replace(rng=stream(request.seed, f"variant {i}")), sets[i])
        for i in kept
    ]
    regulated = np.array([variants[i].regulated for i in kept])
    return Average(distribution, sets[kept], regulated, request.seed)
