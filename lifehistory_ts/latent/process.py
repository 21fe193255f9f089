"""A batch of hidden autoregressions, one a column, and the coordinates that searches move in."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from lifehistory_ts.generators import ar_kernel

# How near the partial autocorrelations may come to 1 or -1. The first stands in for a unit root.
_FIRST_EDGE, _LATER_EDGE = 1e-6, 1e-3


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

    @classmethod
    def from_coefs(cls, coefs: np.ndarray, sigma2: float, error: float) -> Process:
        """One stationary process, by running the Durbin-Levinson recursion backwards."""
        partial = np.empty((len(coefs), 1))
        for lag in reversed(range(len(coefs))):
            partial[lag] = last = coefs[-1]
            coefs = (coefs[:-1] + last * coefs[-2::-1]) / (1 - last**2)
        signal = sigma2 * (1 - partial[0]) / np.prod(1 - partial**2, axis=0)
        return cls(partial, signal, np.array([error]))

    @cached_property
    def _predictors(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The best prediction from 0, 1, ... earlier years: its coefficients and its variance."""
        found = [(self.partial[:0], self.signal / (1 - self.partial[0]))]
        for partial in self.partial:
            coefs, variance = found[-1]
            longer = np.vstack([coefs - partial * coefs[::-1], partial])
            found.append((longer, variance * (1 - partial**2)))
        return found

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
        """Stationary runs, from (years, columns) standard normal draws."""
        runs = normal * np.sqrt(self.sigma2)
        for year, (coefs, variance) in enumerate(self._predictors[:-1]):
            runs[year] = (coefs[::-1] * runs[:year]).sum(axis=0) + normal[year] * np.sqrt(variance)
        ar_kernel.recurse(self.coefs, runs)
        return runs

    def scaled(self, factor: np.ndarray) -> Process:
        return Process(self.partial, self.signal * factor, self.error * factor)

    def take(self, columns: np.ndarray) -> Process:
        return Process(self.partial[:, columns], self.signal[columns], self.error[columns])


class Coordinates(Protocol):
    """A family's map from unbounded angles, one column a point, to its processes.

    A search under a fixed `strength` (mu_D) has one angle fewer.
    """

    @property
    def order(self) -> int: ...

    @property
    def size(self) -> int:
        """The number of angles when the strength is free."""

    @property
    def strongest(self) -> float:
        """The largest strength."""

    def process(
        self, angles: np.ndarray, known_error: float | None, strength: np.ndarray | None = None
    ) -> Process: ...

    def with_strength(self, angles: np.ndarray, strength: np.ndarray) -> np.ndarray | None:
        """A start under a fixed strength near these free angles; None if there is no need."""

    def candidates(self, series: np.ndarray, seen: np.ndarray, free: bool) -> list[np.ndarray]:
        """Groups of (angles, candidates, series). The best of each group becomes a start."""
