"""Model averaging: every forecast and risk is a mixture over the unit root and the scale.

A family lists its `Variant`s, which are regulated or have a unit root (a random walk), and are on
counts or on logarithms. This module alone weighs them:

    weight of the unit root = min(2 p, MOST_ON_UNIT_ROOT)
    weight of a scale, with or without the unit root, in proportion to prior * exp(-deviance / 2)

where p is the p-value of the test of regulation. Both are continuous in the counts. A forecast has
many sets of parameters, and each variant supplies a share of them that equals its weight.

A state-space variant averages over drift and the start within its posterior draws; see
`latent.initial_state`.

A variant's `simulate` gives its `ForecastDistribution`, whose `runs` yield each coming year's sizes
and whose `mean`, if it has one, gives the expected counts. `Variants` holds a fit's variants, the
fit itself first, with the `pvalue` and the number of replicates (`reps`) of its test.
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
    """Return the weight of the unit root, given the p-value of a test with `reps` replicates.

    A Monte Carlo p-value is (1 + exceedances) / (1 + reps). The weight uses exceedances / reps,
    because otherwise few replicates would leave a weight however strong the evidence.
    """
    # Rounding removes the floating-point error. A p-value of NaN gets the largest weight.
    exceedances = round(pvalue * (reps + 1) - 1, 6)
    return float(np.fmin(2 * exceedances / reps, MOST_ON_UNIT_ROOT))


def _prior_log_odds(counts: np.ndarray) -> float:
    """Return the prior log odds of logarithms against counts, for (years, series) `counts`."""
    totals = counts.sum(axis=1)
    totals = totals[~np.isnan(totals)]
    typical_change = np.sqrt(np.mean(np.diff(totals) ** 2))
    return LOG_ODDS_ON_LOGS * float(typical_change / totals.mean())


def _scale_shares(variants: Sequence[Variant], counts: np.ndarray) -> np.ndarray:
    """Return the posterior probabilities of `variants` that differ only in their scale."""
    if len(variants) == 1:
        return np.ones(1)  # its deviance is not needed, and may be slow to compute
    log_evidence = []
    for variant in variants:
        log_prior = _prior_log_odds(counts) if variant.log else 0.0
        log_evidence.append(log_prior - variant.deviance() / 2)
    return special.softmax(log_evidence)


def _weights(variants: Sequence[Variant], on_unit_root: float, counts: np.ndarray) -> np.ndarray:
    """Return each variant's weight. Those with a unit root have `on_unit_root` between them."""
    weights = np.zeros(len(variants))
    for regulated, group_weight in ((True, 1 - on_unit_root), (False, on_unit_root)):
        group = [i for i, variant in enumerate(variants) if variant.regulated == regulated]
        if group and group_weight > 0:
            weights[group] = group_weight * _scale_shares([variants[i] for i in group], counts)
    return weights / weights.sum()


class Average(NamedTuple):
    """The variants that have any of the sets of parameters, those with a unit root first."""

    distributions: list[ForecastDistribution]  # the forecast of each variant
    sets: np.ndarray  # how many sets each variant has
    regulated: np.ndarray  # whether each variant is regulated
    seed: int

    @property
    def unit_roots(self) -> int:
        """The number of sets that have a unit root."""
        return int(self.sets[~self.regulated].sum())

    def runs(self, repeats: int, purpose: str) -> Iterator[np.ndarray]:
        """Yield the sizes of each coming year as (repeats, sets), and by series if several.

        Each set has `repeats` paths. `purpose` names the stream of random numbers for their noise.
        """
        rng = stream(self.seed, purpose)
        by_variant = [
            distribution.runs((repeats, sets), rng)
            for distribution, sets in zip(self.distributions, self.sets, strict=True)
        ]
        return (np.concatenate(year, axis=1) for year in zip(*by_variant, strict=True))

    def mean(self, paths: np.ndarray) -> np.ndarray:
        """Return the expected count in each year, given the (years, sets) `paths` of one repeat.

        It is the weighted mean of the variants' own means. The unit root enters it gradually: not
        at all up to `SLIGHT_WEIGHT`, and with its whole weight at `MOST_ON_UNIT_ROOT`.
        """
        on_unit_root = self.unit_roots / self.sets.sum()
        # This factor on the walks' sets rises in a straight line from 0 to 1 between those weights.
        entered = max(on_unit_root - SLIGHT_WEIGHT, 0) / (MOST_ON_UNIT_ROOT - SLIGHT_WEIGHT)
        weights = self.sets * np.where(self.regulated, 1, min(entered, 1))
        weights = weights / weights.sum()

        paths_by_variant = np.split(paths, self.sets.cumsum()[:-1], axis=1)
        terms = []
        for weight, distribution, its_paths in zip(
            weights, self.distributions, paths_by_variant, strict=True
        ):
            if weight == 0:
                continue
            # A family gives the mean in closed form if it can.
            mean = distribution.mean() if distribution.mean else its_paths.mean(axis=1)
            # A linear model's mean can go below 0, where it must not cancel another's.
            terms.append(weight * np.maximum(mean, 0))
        return np.sum(terms, axis=0)


def average(offered: Variants, counts: np.ndarray, request: ForecastRequest, count: int) -> Average:
    """Share `count` sets of parameters among a fit's variants, and prepare their forecasts.

    `counts` are the (years, series) counts that were fitted. If regulation was not tested, the fit
    itself has all the sets.
    """
    # 1. Weigh the variants.
    if offered.reps:
        variants = offered.variants
        on_unit_root = unit_root_weight(offered.pvalue(), offered.reps)
        weights = _weights(variants, on_unit_root, counts)
    else:
        variants = offered.variants[:1]
        weights = np.ones(1)

    # 2. Round the cumulative weights, so that the numbers of sets add up to `count`.
    boundaries = np.round(np.append(0, weights.cumsum()) * count)
    sets = np.diff(boundaries).astype(int)

    # 3. Prepare each variant that has any set, with random numbers of its own, so that a change in
    #    one variant's weight leaves the others' draws alone. False sorts first, so the variants
    #    with a unit root come before the regulated ones.
    kept = sorted(np.flatnonzero(sets).tolist(), key=lambda i: variants[i].regulated)
    distributions = []
    for i in kept:
        # `stream` gives an independent generator for each seed and name.
        own_request = request._replace(rng=stream(request.seed, f"variant {i}"))
        distributions.append(variants[i].simulate(own_request, sets[i]))
    regulated = np.array([variants[i].regulated for i in kept])
    return Average(distributions, sets[kept], regulated, request.seed)
