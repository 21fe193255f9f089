"""What the grouping of the series means for resampling and for degrees of freedom."""

from __future__ import annotations

import numpy as np
import pandas as pd

# The variance of a group's random weight. The plain bootstrap has 1, and its intervals covered only
# about 88%: the likelihood has a long, bent ridge along which error and regulation trade places.
WEIGHT_VARIANCE = 1.5

_LEAST_DF = 0.1
_LEAST_RESIDUAL = 0.01  # of 1 - leverage: a group that alone decides a coefficient leaves none


class Grouping:
    """The series' groups, and how much each group bears on the coefficients of the traits.

    Parameters
    ----------
    traits
        (series, columns), with a constant first, of full rank.
    groups
        (series,): each one's group, numbered from 0. With None, each series is its own group.
    ranks
        (series,): each one's place when they are sorted by label. Random numbers are handed out in
        that order, so that the order of the user's columns changes nothing.
    """

    def __init__(self, traits: np.ndarray, groups: np.ndarray | None, ranks: np.ndarray) -> None:
        self._ranks = ranks
        self._groups = ranks
        if groups is not None:
            in_order_of_labels = groups[np.argsort(ranks)]
            self._groups = pd.factorize(in_order_of_labels)[0][ranks]
        self.count = int(self._groups.max()) + 1
        orthonormal, self._triangle = np.linalg.qr(traits)
        # Each group's share of the traits' cross-products, as (groups, columns, columns).
        self._leverages = self.sums(orthonormal[:, :, None] * orthonormal[:, None])
        self._largest_leverage = np.linalg.eigvalsh(self._leverages)[:, -1].round(12)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return the sums of `values`, whose first axis is the series, over each group."""
        sums = np.zeros((self.count, *values.shape[1:]))
        np.add.at(sums, self._groups, values)
        return sums

    def random_weights(self, rng: np.random.Generator) -> np.ndarray:
        """Return the series' weights in one replicate of the Bayesian bootstrap of groups.

        Each group has a gamma weight. That alone misses as much of the variation within a
        group as its leverage, and all of it for a category that is one group. So each series has a
        second one, with that leverage as its variance.
        """
        of_groups = rng.gamma(1 / WEIGHT_VARIANCE, WEIGHT_VARIANCE, self.count)[self._groups]
        variances = np.maximum(self._largest_leverage[self._groups], 1e-12)
        by_rank = variances[np.argsort(self._ranks)]
        weights = of_groups * rng.gamma(1 / by_rank, by_rank)[self._ranks]
        return weights / weights.mean()

    def df(self, contrast: np.ndarray) -> float:
        """Return Satterthwaite's degrees of freedom for a contrast of the coefficients.

        They are 1 / sum(s^2 / (1 - h)), where s is a group's share of the information on the
        contrast, and h is its leverage in that direction. So they are few if a few groups decide.
        """
        direction = np.linalg.solve(self._triangle.T, contrast)
        direction /= np.linalg.norm(direction)
        projected = self._leverages @ direction
        shares = projected @ direction
        leverages = (projected**2).sum(axis=1) / np.maximum(shares, 1e-200)
        df = 1 / np.sum(shares**2 / np.maximum(1 - leverages, _LEAST_RESIDUAL))
        return float(np.clip(df, _LEAST_DF, self.count - 1))

    def design_effect(self, values: np.ndarray) -> float:
        """Return the factor, at least 1, by which groups raise the variance of sum(values)."""
        centred = values - values.mean()
        ones = np.ones(len(values))
        group_shares = self.sums(ones) / len(values)
        grouped = np.sum(self.sums(centred) ** 2 / (1 - group_shares))
        independent = np.sum(centred**2) / (1 - 1 / len(values))
        return float(max(grouped / max(independent, 1e-200), 1))


def with_simulation_error(df: float, reps: int) -> float:
    """Return the degrees of freedom of a variance that is itself taken from `reps` replicates."""
    return 1 / (1 / df + 1 / (reps - 1))
