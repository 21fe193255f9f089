"""A monitoring scheme: sites with the same lags and a shared yearly effect, and their counts."""

from __future__ import annotations

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import special

from lifehistory_ts.census import arguments
from lifehistory_ts.census.sites import MAX_SITES, OBSERVATIONS
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.generators.var.labels import by_class

LEAST_DISPERSION = 1e-8  # stands in for 0, at which the negative binomial is Poisson's
_LARGEST_MEAN = 1e15  # numpy draws no Poisson count above about 1e19, and here its error is nil


def log_errors(variance: np.ndarray, normal: np.ndarray, *, clumped: bool) -> np.ndarray:
    """The logarithms of lognormal factors, or if `clumped` of gamma ones with mean 1.

    Both are quantiles at the standard `normal` draws, and so change smoothly with the `variance`.
    """
    if not clumped:
        return np.sqrt(variance) * normal
    shape = 1 / np.maximum(variance, LEAST_DISPERSION)
    return np.log(np.maximum(special.gammaincinv(shape, special.ndtr(normal)) / shape, 1e-300))


def poisson_counts(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    usual = means < _LARGEST_MEAN
    return np.where(usual, rng.poisson(np.where(usual, means, 0)), means)


@dataclass(frozen=True, eq=False)
class MultiSiteGenerator(ProcessGenerator):
    """The process of `MultiSiteAR`. A run has a column of **counts** for each site.

    Runs start from the stationary distribution, or at `K` when there is none. `initial` in
    `simulate` is the true size at each site.

    Parameters
    ----------
    coefs : array_like
        b1, b2, ..., the effects of the log deviations 1, 2, ... years earlier.
    K : array_like
        The equilibrium of each site, as a geometric mean.
    sigma2 : float or array_like
        The variance of the yearly noise on logarithms: one number, or one for each site.
    synchrony : float, default 0
        The part of that variance that all sites share.
    observation : {"lognormal", "poisson", "negative_binomial"}, default "lognormal"
        The last two give whole counts around the size times its error, which for the negative
        binomial is a gamma factor with mean 1.
    obs_variance : float or array_like, default 0
        The variance of the error's logarithm, or of the gamma factor itself: one number, or one
        for each site.
    drift : float, default 0
        A constant added to the logarithms each year, for a process that has no equilibrium.
    names : sequence of str, optional
        The sites' labels; by default site1, site2, ...
    trend_sd : float, default 0
        The standard deviation of the sites' own yearly trends on logarithms, which each run draws
        afresh. `K` then holds in the middle of the run, or at its start if `initial` is given.

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> scheme = lh.MultiSiteGenerator([0.6], K=[20, 50], sigma2=0.04, observation="poisson")
    >>> scheme.simulate(15, rng=0).shape
    (15, 2)
    """

    coefs: np.ndarray
    _: KW_ONLY
    K: np.ndarray
    sigma2: np.ndarray
    synchrony: float = 0.0
    observation: str = "lognormal"
    obs_variance: Any = 0.0
    drift: float = 0.0
    names: tuple[str, ...] | None = None
    trend_sd: float = 0.0

    _zero_is_extinction = False

    def __post_init__(self) -> None:
        K = arguments.real_array("K", self.K, ndim=1)
        if (K <= 0).any():
            raise ValueError("K holds the size of each site, which must be above 0.")
        given = () if self.names is None else tuple(map(str, self.names))
        names = given or tuple(f"site{i + 1}" for i in range(len(K)))
        if len(set(names)) != len(K) or len(names) != len(K):
            raise ValueError(f"names must hold a different name for each of the {len(K)} sites.")
        self._store(
            coefs=arguments.real_array("coefs", self.coefs, ndim=1),
            K=by_class("K", self.K, names, ndim=1, rename=True),
            synchrony=arguments.real_number("synchrony", self.synchrony, at_least=0, at_most=1),
            observation=arguments.one_of("observation", self.observation, OBSERVATIONS),
            drift=arguments.real_number("drift", self.drift),
            names=names,
            trend_sd=arguments.real_number("trend_sd", self.trend_sd, at_least=0),
        )
        for name in ("sigma2", "obs_variance"):
            values = self._by_site(name, getattr(self, name))
            if (values < 0).any():
                raise ValueError(f"{name} is a variance, and cannot be negative.")
            self._store(**{name: values})
        if self.drift and ar_kernel.is_stationary(self.coefs):
            raise ValueError("A stationary process cannot drift. Set its K instead.")

    def _by_site(self, name: str, values: Any) -> np.ndarray:
        values = [values] * len(self.K) if np.isscalar(values) else values
        return by_class(name, values, self._class_names, ndim=1)

    @property
    def _class_names(self) -> tuple[str, ...]:
        return self.names or ()

    @property
    def _working_floats(self) -> int:
        return 4 * len(self.coefs) * len(self.K)

    @property
    def roots(self) -> np.ndarray:
        """The solutions of 1 - b1 z - b2 z² - ... = 0: outside the unit circle if stationary."""
        return ar_kernel.reciprocals(ar_kernel.characteristic_roots(self.coefs))

    def with_sites(self, number: int) -> MultiSiteGenerator:
        """A scheme of `number` sites, which take these ones' sizes and variances in turn.

        Parameters
        ----------
        number : int
            The number of sites, up to 500.

        Returns
        -------
        MultiSiteGenerator
            The same process in all else.
        """
        chosen = np.arange(arguments.whole_number("number", number, maximum=MAX_SITES))
        by_site = {
            name: getattr(self, name)[chosen % len(self.K)]
            for name in ("K", "sigma2", "obs_variance")
        }
        return dataclasses.replace(self, names=None, **by_site)

    def _run(self, steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
        order, shape = len(self.coefs), (len(self.coefs) + steps, reps, len(self.K))
        shared = np.sqrt(self.synchrony) * rng.standard_normal((*shape[:2], 1))
        block = np.sqrt(1 - self.synchrony) * rng.standard_normal(shape)
        block += shared
        block *= np.sqrt(self.sigma2)
        if initial is None:
            block[:order] = np.tensordot(ar_kernel.start_factor(self.coefs), block[:order], 1)
        elif ((sizes := self._by_site("initial", initial)) > 0).all():
            block[:order] = np.log(sizes / self.K)
        else:
            raise ValueError("initial holds the true size at each site, which must be above 0.")
        block[order:] += self.drift
        ar_kernel.recurse(self.coefs, block.reshape(len(block), -1))
        means = block[order:]
        normal, clumped = rng.standard_normal(means.shape), self.observation == "negative_binomial"
        means += log_errors(self.obs_variance, normal, clumped=clumped) + np.log(self.K)
        if self.trend_sd:
            years = np.arange(steps) + (-(steps - 1) / 2 if initial is None else 1)
            means += years[:, None, None] * rng.normal(0, self.trend_sd, shape[1:])
        np.exp(means, out=means)
        return means if self.observation == "lognormal" else poisson_counts(means, rng)
