"""Simulate independent populations, each with its own lags, trend, noise and census error.

A population's log count in year t is ln K + trend x t + x(t) + error(t), where the deviation x is
an autoregression: x(t) = b1 x(t-1) + b2 x(t-2) + ... + noise(t).
"""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from lifehistory_ts.census import arguments
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.generators.var.labels import by_class

# A weaker pull than this would scatter stationary starts over many orders of magnitude.
_WEAKEST_STATIONARY = 0.01


@dataclass(frozen=True, eq=False)
class ComparativeGenerator(ProcessGenerator):
    """The process of `ComparativeAR`, whose runs have a column of **counts** for each population.

    Runs start from the stationary distribution, or at `K` when there is next to none. `initial` in
    `simulate` is the true size of each population.

    Parameters
    ----------
    coefs : array_like
        A row for each population, with the effects of its log deviations 1, 2, ... years earlier.
    K : array_like
        Each equilibrium in the first year, as a geometric mean.
    sigma2, obs_variance : array_like
        The variances of each population's yearly noise and census error, on logarithms.
    trend : array_like
        The yearly change in the logarithm of each equilibrium.
    names : tuple of str
        The populations' labels.

    Examples
    --------
    >>> from lifehistory_ts.generators.comparative import ComparativeGenerator
    >>> generator = ComparativeGenerator(
    ...     [[0.9], [0.5]], K=[80, 500], sigma2=0.04, obs_variance=0.01, trend=0, names=("A", "B")
    ... )
    >>> generator.simulate(30, rng=0).shape
    (30, 2)
    """

    coefs: np.ndarray
    _: KW_ONLY
    K: np.ndarray
    sigma2: np.ndarray
    obs_variance: np.ndarray
    trend: np.ndarray
    names: tuple[str, ...]

    _zero_is_extinction = False

    def __post_init__(self) -> None:
        coefs = arguments.real_array("coefs", self.coefs, ndim=2)
        self._store(coefs=coefs, names=tuple(map(str, self.names)))
        if not len(set(self.names)) == len(self.names) == len(coefs):
            raise ValueError("names must hold a different name for each row of coefs.")
        for name in ("K", "sigma2", "obs_variance", "trend"):
            self._store(**{name: self._by_population(name, getattr(self, name))})
        if self.K.min() <= 0 or min(self.sigma2.min(), self.obs_variance.min()) < 0:
            raise ValueError("K must be above 0, and sigma2 and obs_variance cannot be negative.")

    def _by_population(self, name: str, values: Any) -> np.ndarray:
        """Return the argument `name` as an array, from one value or one for each population."""
        if np.isscalar(values):
            values = [values] * len(self.names)
        return by_class(name, values, self.names, ndim=1)

    @property
    def _class_names(self) -> tuple[str, ...]:
        return self.names

    @property
    def _working_floats(self) -> int:
        return 4 * self.coefs.size

    def _run(self, steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
        """Return the counts, as (steps, reps, populations)."""
        # 1. Draw the noise. The first rows will become the years before the run.
        order = self.coefs.shape[1]
        block = rng.standard_normal((order + steps, reps, len(self.names)))
        block *= np.sqrt(self.sigma2)

        # 2. Start from the stationary distribution, or from the given sizes.
        if initial is None:
            factors = np.array([ar_kernel.start_factor(lags) for lags in self.coefs])
            factors[1 - self.coefs.sum(axis=1) < _WEAKEST_STATIONARY] = 0
            block[:order] = np.einsum("pij,jrp->irp", factors, block[:order])
        else:
            sizes = self._by_population("initial", initial)
            if (sizes <= 0).any():
                raise ValueError("initial holds the true size of each population, above 0.")
            # They are of the year before the first, when the equilibrium was one trend lower.
            block[:order] = np.log(sizes / self.K) + self.trend

        # 3. Run the autoregression, and add the error and the moving equilibrium.
        ar_kernel.recurse(self.coefs.T[:, None], block)
        logs = block[order:]
        logs += np.sqrt(self.obs_variance) * rng.standard_normal(logs.shape)
        log_equilibria = np.log(self.K) + np.outer(np.arange(steps), self.trend)
        logs += log_equilibria[:, None]
        return np.exp(logs, out=logs)
