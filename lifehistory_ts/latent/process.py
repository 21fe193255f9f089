"""This module defines a batch of latent autoregressions, and the map that searches move through.

A population's deviation from its mean path is an autoregression with `order` lags,

    x(t) = b1 x(t-1) + b2 x(t-2) + ... + noise of variance sigma2,

and is counted with error. The lags are held as partial autocorrelations, since the process is
stationary exactly when each of those lies between -1 and 1. The last axis of every array holds
"columns", each a separate process.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from lifehistory_ts.generators import ar_kernel

# A search only nears a strength of regulation of 0, so one below this counts as 0.
UNREGULATED = 1e-4
# Likewise a variance counts as 0 below this share of the total.
NEGLIGIBLE = 1e-5

# The partial autocorrelations may come this near to 1 or -1.
_FIRST_EDGE = 1e-6  # for the first, whose edge stands in for a unit root
_LATER_EDGE = 1e-3


def partial_limits(order: int) -> np.ndarray:
    """Return the largest size that each partial autocorrelation may have, as (order, 1)."""
    edges = np.full((order, 1), _LATER_EDGE)
    edges[0] = _FIRST_EDGE
    return 1 - edges


class _Predictor(NamedTuple):
    """The best linear prediction of a year from some number of the years before it."""

    coefs: np.ndarray  # (years before, columns), the latest first
    variance: np.ndarray  # (columns,): of its error


@dataclass(frozen=True, eq=False)
class Process:
    """The stationary deviations from the mean, and the error of counting them.

    `signal` is half the variance of the true yearly change. Unlike the noise variance and the
    stationary variance, it neither vanishes nor explodes at the edge of the stationary region.
    """

    partial: np.ndarray  # (order, columns): the partial autocorrelations
    signal: np.ndarray  # (columns,)
    error: np.ndarray  # (columns,): the variance of the census error, as a mean over the counts
    # (order - 1, columns). With it the deviations are a moving average of this autoregression,
    # x(t) + ma[0] x(t-1) + ..., which is the same as giving it moving-average noise.
    ma: np.ndarray | None = None

    @classmethod
    def from_coefs(
        cls, coefs: np.ndarray, sigma2: np.ndarray, error: np.ndarray, ma: np.ndarray | None = None
    ) -> Process:
        """Return the process with the stationary lags `coefs`, as (order, columns).

        The partial autocorrelations come from the Durbin-Levinson recursion, run backwards: the
        last coefficient of each order is its partial autocorrelation, and removing it gives the
        coefficients of the order below. `sigma2` and `error` are the variances of the noise and of
        the census error, and `ma` is any moving average.
        """
        partial = np.empty(coefs.shape)
        for lag in reversed(range(len(coefs))):
            last = coefs[-1]
            partial[lag] = last
            coefs = (coefs[:-1] + last * coefs[-2::-1]) / (1 - last**2)
        # The stationary variance is sigma2 / prod(1 - partial^2). Half the variance of a yearly
        # change is that times 1 less the first autocorrelation.
        signal = sigma2 * (1 - partial[0]) / np.prod(1 - partial**2, axis=0)
        return cls(partial, signal, error, ma)

    @cached_property
    def _predictors(self) -> list[_Predictor]:
        """Return the predictors from 0, 1, ..., `order` years, by the Durbin-Levinson recursion."""
        no_coefs = self.partial[:0]
        stationary_variance = self.signal / (1 - self.partial[0])
        predictors = [_Predictor(no_coefs, stationary_variance)]
        for partial in self.partial:
            coefs, variance = predictors[-1]
            longer = np.vstack([coefs - partial * coefs[::-1], partial])
            predictors.append(_Predictor(longer, variance * (1 - partial**2)))
        return predictors

    @property
    def coefs(self) -> np.ndarray:
        """Return the lags b1, b2, ..., as (order, columns)."""
        return self._predictors[-1].coefs

    @property
    def sigma2(self) -> np.ndarray:
        """Return the variance of the yearly noise."""
        return self._predictors[-1].variance

    @property
    def strength(self) -> np.ndarray:
        """Return the strength of regulation, mu_D = 1 - sum(b)."""
        return np.prod(1 - self.partial, axis=0)

    @property
    def has_unit_root(self) -> np.ndarray:
        """Return whether a partial autocorrelation is at its edge near 1, where mu_D is 0."""
        return (self._at_edge & (self.partial > 0)).any(axis=0)

    @property
    def is_fixed_cycle(self) -> np.ndarray:
        """Return whether the process has next to no noise, and repeats its first years for ever."""
        return self._at_edge.any(axis=0) & ~self.has_unit_root

    @property
    def _at_edge(self) -> np.ndarray:
        """Return whether each partial autocorrelation is within twice its edge of 1 or -1."""
        edges = 1 - partial_limits(len(self.partial))
        return 1 - np.abs(self.partial) < 2 * edges

    def stationary_covariance(self) -> np.ndarray:
        """Return the covariance of `order` consecutive years of x, as (order, order, columns)."""
        # By the Yule-Walker equations, the predictor from k years gives the autocovariance at lag k
        # from those at the lags before.
        autocovariances = [self._predictors[0].variance]
        for predictor in self._predictors[1:-1]:
            autocovariances.append((predictor.coefs * np.array(autocovariances[::-1])).sum(axis=0))
        years = np.arange(len(autocovariances))
        return np.array(autocovariances)[np.abs(years[:, None] - years)]

    def run(self, normal: np.ndarray) -> np.ndarray:
        """Simulate stationary deviations, as (years, columns), from standard `normal` draws.

        `normal` has a row for each year, and with `ma` one more for each of its lags.
        """
        runs = normal * np.sqrt(self.sigma2)
        # Each of the first `order` years is drawn given only the years before it.
        for year, (coefs, variance) in enumerate(self._predictors[:-1]):
            runs[year] = (coefs[::-1] * runs[:year]).sum(axis=0) + normal[year] * np.sqrt(variance)
        # The later rows still hold their noise, to which this adds the lags in place.
        ar_kernel.recurse(self.coefs, runs)
        if self.ma is None:
            return runs
        return self.deviations(runs)

    @property
    def loadings(self) -> np.ndarray | None:
        """Return the weights of the last `order` years of x in the deviation, oldest first.

        They are None without `ma`, since the deviation is then the last year alone.
        """
        if self.ma is None:
            return None
        return np.vstack([self.ma[::-1], np.ones(self.ma.shape[1])])

    def deviations(self, runs: np.ndarray) -> np.ndarray:
        """Return the deviations that (years, columns) of x give, after their first order - 1."""
        order = len(self.partial)
        loadings = self.loadings
        if loadings is None:
            return runs[order - 1 :]
        years = len(runs) - order + 1
        return np.sum([loadings[lag] * runs[lag : lag + years] for lag in range(order)], axis=0)

    def scaled(self, factor: np.ndarray) -> Process:
        """Return the process with its variances multiplied by each column's `factor`."""
        return Process(self.partial, self.signal * factor, self.error * factor, self.ma)

    def take(self, columns: np.ndarray) -> Process:
        """Return the processes at these positions."""
        ma = None if self.ma is None else self.ma[:, columns]
        return Process(self.partial[:, columns], self.signal[columns], self.error[columns], ma)


class Transform(Protocol):
    """A family's map from unconstrained parameters to its processes.

    The parameters are (parameters, columns), and any real values give a valid process. A search in
    which the `strength`, mu_D, is held has one parameter fewer. `known_error` is the mean variance
    of the census error, or None if that is estimated.
    """

    @property
    def order(self) -> int:
        """Return the number of lags."""

    @property
    def size(self) -> int:
        """Return the number of parameters when the strength is free."""

    @property
    def ma_count(self) -> int:
        """Return the number of parameters of the moving average, which is 0 for white noise."""

    @property
    def strongest(self) -> float:
        """Return the largest strength."""

    def process(
        self,
        unconstrained: np.ndarray,
        known_error: float | None,
        strength: np.ndarray | None = None,
    ) -> Process:
        """Return the process that each column of parameters stands for."""

    @property
    def has_narrow_modes(self) -> bool:
        """Return whether a search under a held strength must also start from the free maximum."""

    def with_strength(self, unconstrained: np.ndarray, strength: np.ndarray) -> np.ndarray:
        """Return the parameters under a held strength that are nearest to these free ones."""

    def boundaries(self, known_error: float | None) -> dict[str, float]:
        """Return the last parameter's value at which the "signal" is 0, and at which "error" is.

        A key is left out if a fit may not lie there.
        """

    def candidates(self, series: np.ndarray, seen: np.ndarray, free: bool) -> list[np.ndarray]:
        """Return groups of (parameters, candidates, series). The best of each becomes a start.

        `series` is (years, series), `seen` marks the counted years, and `free` says whether the
        strength is free.
        """
