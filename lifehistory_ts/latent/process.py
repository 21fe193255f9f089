"""A batch of latent autoregressions, one a column, and the transform that searches move through."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from lifehistory_ts.generators import ar_kernel

# How near the partial autocorrelations may come to 1 or -1. The first stands in for a unit root.
_FIRST_EDGE, _LATER_EDGE = 1e-6, 1e-3
UNREGULATED = 1e-4  # a search only nears a strength of 0
NEGLIGIBLE = 1e-5  # likewise a variance, as a share of the total


def partial_limits(order: int) -> np.ndarray:
    return 1 - np.array([_FIRST_EDGE] + [_LATER_EDGE] * (order - 1))[:, None]


@dataclass(frozen=True, eq=False)
class Process:
    """Stationary deviations from the mean, and the error of counting them.

    `signal` is half the variance of the true yearly change. Unlike the noise variance and the
    stationary variance, it neither vanishes nor explodes at the edge of the stationary region.
    """

    partial: np.ndarray  # (order, columns): the partial autocorrelations
    signal: np.ndarray
    error: np.ndarray  # the mean variance of the census error
    # (order - 1, columns). With it the deviations are a moving average of this autoregression,
    # which is the same as giving it moving-average noise.
    ma: np.ndarray | None = None

    @classmethod
    def from_coefs(
        cls, coefs: np.ndarray, sigma2: np.ndarray, error: np.ndarray, ma: np.ndarray | None = None
    ) -> Process:
        """From stationary columns of `coefs`, by the Durbin-Levinson recursion run backwards."""
        partial = np.empty(coefs.shape)
        for lag in reversed(range(len(coefs))):
            partial[lag] = last = coefs[-1]
            coefs = (coefs[:-1] + last * coefs[-2::-1]) / (1 - last**2)
        return cls(partial, sigma2 * (1 - partial[0]) / np.prod(1 - partial**2, axis=0), error, ma)

    @cached_property
    def _predictors(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The best prediction from 0, 1, ... earlier years: its coefficients and its variance."""
        predictors = [(self.partial[:0], self.signal / (1 - self.partial[0]))]
        for partial in self.partial:
            coefs, variance = predictors[-1]
            longer = np.vstack([coefs - partial * coefs[::-1], partial])
            predictors.append((longer, variance * (1 - partial**2)))
        return predictors

    @property
    def coefs(self) -> np.ndarray:
        return self._predictors[-1][0]

    @property
    def sigma2(self) -> np.ndarray:
        return self._predictors[-1][1]

    @property
    def strength(self) -> np.ndarray:
        """mu_D, which is 1 - sum(b)."""
        return np.prod(1 - self.partial, axis=0)

    @property
    def has_unit_root(self) -> np.ndarray:
        return (self._at_edge & (self.partial > 0)).any(axis=0)

    @property
    def is_fixed_cycle(self) -> np.ndarray:
        """Whether it has next to no noise, and so repeats its starting years for ever."""
        return self._at_edge.any(axis=0) & ~self.has_unit_root

    @property
    def _at_edge(self) -> np.ndarray:
        return 1 - np.abs(self.partial) < 2 * (1 - partial_limits(len(self.partial)))

    def stationary_covariance(self) -> np.ndarray:
        """(order, order, columns), for a run of consecutive years."""
        values = [self._predictors[0][1]]
        for coefs, _ in self._predictors[1:-1]:
            values.append((coefs * np.array(values[::-1])).sum(axis=0))
        lags = np.arange(len(values))
        return np.array(values)[np.abs(lags[:, None] - lags)]

    def run(self, normal: np.ndarray) -> np.ndarray:
        """Stationary runs, from standard normal draws for each year and each lag of `ma`."""
        runs = normal * np.sqrt(self.sigma2)
        for year, (coefs, variance) in enumerate(self._predictors[:-1]):
            runs[year] = (coefs[::-1] * runs[:year]).sum(axis=0) + normal[year] * np.sqrt(variance)
        ar_kernel.recurse(self.coefs, runs)
        return runs if self.ma is None else self.averaged(runs)

    @property
    def loadings(self) -> np.ndarray | None:
        """The weights of the last `order` years in this year's deviation, oldest first."""
        return None if self.ma is None else np.vstack([self.ma[::-1], np.ones(self.ma.shape[1])])

    def averaged(self, runs: np.ndarray) -> np.ndarray:
        """The deviations from (years, columns) of the autoregression, after its first order - 1."""
        years, order = len(runs) - len(self.partial) + 1, len(self.partial)
        if (loadings := self.loadings) is None:
            return runs[order - 1 :]
        return np.sum([loadings[lag] * runs[lag : lag + years] for lag in range(order)], axis=0)

    def scaled(self, factor: np.ndarray) -> Process:
        return Process(self.partial, self.signal * factor, self.error * factor, self.ma)

    def take(self, columns: np.ndarray) -> Process:
        ma = None if self.ma is None else self.ma[:, columns]
        return Process(self.partial[:, columns], self.signal[columns], self.error[columns], ma)


class Transform(Protocol):
    """A family's map from unconstrained parameters, one column a point, to its processes.

    A search under a fixed `strength` (mu_D) has one parameter fewer.
    """

    @property
    def order(self) -> int: ...

    @property
    def size(self) -> int:
        """The number of parameters when the strength is free."""

    @property
    def ma_count(self) -> int:
        """The number of parameters of the moving average; 0 for white noise."""

    @property
    def strongest(self) -> float:
        """The largest strength."""

    def process(
        self,
        unconstrained: np.ndarray,
        known_error: float | None,
        strength: np.ndarray | None = None,
    ) -> Process: ...

    @property
    def has_narrow_modes(self) -> bool:
        """Whether a search under a fixed strength must also start from the free maximum."""

    def with_strength(self, unconstrained: np.ndarray, strength: np.ndarray) -> np.ndarray:
        """The parameters under a fixed strength that are nearest to these free ones."""

    def boundaries(self, known_error: float | None) -> dict[str, float]:
        """The last parameter at which the "signal" or the "error" is 0, if a fit may lie there."""

    def candidates(self, series: np.ndarray, seen: np.ndarray, free: bool) -> list[np.ndarray]:
        """Groups of (parameters, candidates, series). The best of each group becomes a start."""
