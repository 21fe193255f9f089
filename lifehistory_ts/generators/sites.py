"""This module simulates a monitoring scheme: sites with the same lags, and their counts.

At each site the deviation x = ln(size / K) follows an autoregression,

    x(t) = b1 x(t-1) + ... + bp x(t-p) + drift + noise,

in which part of the noise is a yearly effect that all the sites share. A count is the size times
an error factor, or a Poisson draw with that mean.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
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
_SMALLEST_FACTOR = 1e-300  # keeps the logarithm of a gamma factor finite


def log_errors(variance: np.ndarray, normal: np.ndarray, *, negative_binomial: bool) -> np.ndarray:
    """Return the logarithms of the error factors that these standard `normal` draws stand for.

    The factors are lognormal, and `variance` is that of their logarithm. For `negative_binomial`
    counts they are gamma variables with mean 1 and that `variance`. Both kinds are quantiles at the
    draws, and so change smoothly with the variance.
    """
    if not negative_binomial:
        return np.sqrt(variance) * normal
    shape = 1 / np.maximum(variance, LEAST_DISPERSION)
    factors = special.gammaincinv(shape, special.ndtr(normal)) / shape
    factors = np.maximum(factors, _SMALLEST_FACTOR)
    return np.log(factors)


def poisson_counts(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a Poisson count for each mean. A mean that is huge or NaN is returned as it is."""
    can_draw = means < _LARGEST_MEAN
    counts = rng.poisson(np.where(can_draw, means, 0))
    return np.where(can_draw, counts, means)


@dataclass(frozen=True, eq=False)
class MultiSiteGenerator(ProcessGenerator):
    """Simulate the process of `MultiSiteAR`. A run has a column of **counts** for each site.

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
    exposure : float or array_like, default 1
        The effort behind each count: one number, or one for each site. A count's mean is the size
        times the exposure, so `K` and `initial` are for one unit of it.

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
    exposure: Any = 1.0

    _zero_is_extinction = False

    def __post_init__(self) -> None:
        """Check the arguments, and store those that vary by site as arrays in the sites' order."""
        K = arguments.real_array("K", self.K, ndim=1)
        if (K <= 0).any():
            raise ValueError("K holds the size of each site, which must be above 0.")
        names = _site_names(self.names, len(K))
        self._store(
            coefs=arguments.real_array("coefs", self.coefs, ndim=1),
            # `by_class` orders labelled values like the names, so it gets the user's K, and not the
            # bare array above. With `rename`, labels that include none of the names go by position.
            K=by_class("K", self.K, names, ndim=1, rename=True),
            synchrony=arguments.real_number("synchrony", self.synchrony, at_least=0, at_most=1),
            observation=arguments.one_of("observation", self.observation, OBSERVATIONS),
            drift=arguments.real_number("drift", self.drift),
            names=names,
            trend_sd=arguments.real_number("trend_sd", self.trend_sd, at_least=0),
        )
        # `_by_site` reads the K and the names that have just been stored.
        for name in ("sigma2", "obs_variance"):
            values = self._by_site(name, getattr(self, name))
            if (values < 0).any():
                raise ValueError(f"{name} is a variance, and cannot be negative.")
            self._store(**{name: values})
        self._store(exposure=self._by_site("exposure", self.exposure))
        if (self.exposure <= 0).any():
            raise ValueError("exposure is the effort behind each count, and must be above 0.")
        if self.drift and ar_kernel.is_stationary(self.coefs):
            raise ValueError("A stationary process cannot drift. Set its K instead.")

    def _by_site(self, name: str, values: Any) -> np.ndarray:
        """Return the argument `name` as an array by site, from one number or one for each."""
        if np.isscalar(values):
            values = [values] * len(self.K)
        return by_class(name, values, self._class_names, ndim=1)

    @property
    def _class_names(self) -> tuple[str, ...]:
        return self.names or ()  # `names` is never None after construction.

    @property
    def _working_floats(self) -> int:
        return 4 * len(self.coefs) * len(self.K)

    @property
    def roots(self) -> np.ndarray:
        """Return the roots of 1 - b1 z - b2 z² - ..., all outside the unit circle if stationary."""
        return ar_kernel.reciprocals(ar_kernel.characteristic_roots(self.coefs))

    def with_sites(self, number: int) -> MultiSiteGenerator:
        """Return a scheme of `number` sites, which repeat these sites' sizes and variances in turn.

        Parameters
        ----------
        number : int
            The number of sites, up to 500.

        Returns
        -------
        MultiSiteGenerator
            The same process in all else.
        """
        number = arguments.whole_number("number", number, maximum=MAX_SITES)
        copied_sites = np.arange(number) % len(self.K)
        return dataclasses.replace(
            self,
            names=None,
            K=self.K[copied_sites],
            sigma2=self.sigma2[copied_sites],
            obs_variance=self.obs_variance[copied_sites],
            exposure=self._by_site("exposure", self.exposure)[copied_sites],
        )

    def _run(self, steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
        """Simulate the counts of the `steps` years after `initial`, as (steps, reps, sites)."""
        # One array goes in place from the deviations x to the logarithm of each count's mean.
        log_means = self._run_deviations(steps, reps, initial, rng)
        normal = rng.standard_normal(log_means.shape)
        negative_binomial = self.observation == "negative_binomial"
        log_K = np.log(self.K * self.exposure)
        # The error is lognormal, or gamma for negative binomial counts, which makes a Poisson draw
        # around the result negative binomial.
        log_means += (
            log_errors(self.obs_variance, normal, negative_binomial=negative_binomial) + log_K
        )

        if self.trend_sd:
            # The sites' own trends are 0 in the middle of the run, or in the year of `initial`.
            origin = (steps - 1) / 2 if initial is None else -1
            years_from_origin = np.arange(steps) - origin
            trends = rng.normal(0, self.trend_sd, (reps, len(self.K)))
            log_means += years_from_origin[:, None, None] * trends

        means = np.exp(log_means, out=log_means)
        if self.observation == "lognormal":
            return means
        return poisson_counts(means, rng)

    def _run_deviations(
        self, steps: int, reps: int, initial: Any, rng: np.random.Generator
    ) -> np.ndarray:
        """Simulate the true deviations x = ln(size / K), as (steps, reps, sites)."""
        order = len(self.coefs)
        rows = order + steps

        # 1. Draw the noise, in which the yearly effect has the share `synchrony` of the variance.
        yearly_effect = np.sqrt(self.synchrony) * rng.standard_normal((rows, reps, 1))
        block = np.sqrt(1 - self.synchrony) * rng.standard_normal((rows, reps, len(self.K)))
        block += yearly_effect
        block *= np.sqrt(self.sigma2)

        # 2. Replace the noise of the first p rows by the starting years.
        if initial is None:
            # The factor turns p years of noise into p years from the stationary distribution. If
            # there is no such distribution, the factor is 0, so the run starts at K.
            factor = ar_kernel.start_factor(self.coefs)
            block[:order] = np.tensordot(factor, block[:order], axes=1)
        else:
            sizes = self._by_site("initial", initial)
            if (sizes <= 0).any():
                raise ValueError("initial holds the true size at each site, which must be above 0.")
            block[:order] = np.log(sizes / self.K)

        # 3. Run the autoregression in place, with a column for each site of each replicate.
        block[order:] += self.drift
        # The reshaped block is a view, so `recurse` turns the later rows of `block` itself into x.
        ar_kernel.recurse(self.coefs, block.reshape(rows, -1))
        return block[order:]


def _site_names(given: Iterable[Any] | None, sites: int) -> tuple[str, ...]:
    """Return the `given` names of the sites as text, or site1, site2, ... if there are none."""
    names: tuple[str, ...] = ()
    if given is not None:
        names = tuple(str(name) for name in given)
    if not names:
        names = tuple(f"site{i + 1}" for i in range(sites))
    if len(names) != sites or len(set(names)) != sites:
        raise ValueError(f"names must hold a different name for each of the {sites} sites.")
    return names
