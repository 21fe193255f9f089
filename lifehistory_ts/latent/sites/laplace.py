"""Counts as normal values with known weights: the working model of penalised IRLS.

Lognormal counts are so exactly. A Poisson count y at the log mean m has the working value
m + y exp(-m) - 1, with variance exp(-m). Solving that model gives a better m, which is Newton's
method for the mode. Laplace's approximation is the working model's likelihood at the mode, plus
`WorkingModel.count_deviance`.

A negative binomial count of variance mu + a mu^2 has the same working value, with the variance
exp(-m) + a. That is Fisher's scoring, as in penalised quasi-likelihood. Newton's method and
Laplace's approximation need the observed information, which multiplies both the variance and the
value's distance from m by (1 + a mu) / (1 + a y).
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from lifehistory_ts.generators.sites import LEAST_DISPERSION
from lifehistory_ts.latent.initial_state import MeanPrior
from lifehistory_ts.latent.sites.gaussian import Dynamics, SitesGLS, Smoothed

_EXACT = 1e-10  # the error variance of an exact count, as a share of the process's
_LONGEST_STEP, _LOWEST = 2.0, -40.0  # of a log mean
_SLIGHT = -7.0  # a log mean so low that its count, a 0, hardly enters the likelihood
_MOST_STEPS, _UNSETTLED = 40, 1e-3
_DISPERSIONS = np.linspace(-5, 4, 19)  # logarithms
_SLIGHT_DISPERSION = 0.05  # well below this the two estimates are alike, and their ratio is noise


def largest_change(change: np.ndarray, mode: np.ndarray) -> np.ndarray:
    """The largest change in each column, discounted where the mean is too slight to matter."""
    return (np.abs(change) * np.exp(np.minimum(mode - _SLIGHT, 0))).max(axis=(0, 1))


def negative_binomial(counts: np.ndarray, means: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """The log probability of each count, in a form that holds its precision near Poisson's."""
    size, some = 1 / np.maximum(dispersion, LEAST_DISPERSION), np.maximum(counts, 1)
    ways = (counts > 0) * (special.betaln(size, some) + np.log(some))
    return -ways - size * np.log1p(means / size) - counts * np.log1p(size / means)


def dispersion_ratio(counts: np.ndarray, mode: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """For each column, the dispersion by maximum likelihood over that by pseudo-likelihood.

    The working model sees only the variance of the counts, which says little of their zeros. Both
    estimates take the `mode` as the log means, so its overfitting largely cancels.
    """
    counts, means = counts[seen], np.exp(mode[seen])
    costs = np.empty((2, len(_DISPERSIONS), counts.shape[-1]))
    for row, dispersion in enumerate(np.exp(_DISPERSIONS)):
        variance = means + dispersion * means**2
        costs[0, row] = -negative_binomial(counts, means, dispersion).sum(axis=0)
        costs[1, row] = (np.log(variance) + (counts - means) ** 2 / variance).sum(axis=0) / 2
    # The vertex of the parabola through the best point of the grid and its neighbours.
    best = costs.argmin(axis=1).clip(1, len(_DISPERSIONS) - 2)
    below, at, above = (np.take_along_axis(costs, best[:, None] + i, 1)[:, 0] for i in (-1, 0, 1))
    steps = np.clip((below - above) / (2 * (below - 2 * at + above)).clip(1e-12), -1, 1)
    exact, rough = np.exp(_DISPERSIONS[best] + steps * (_DISPERSIONS[1] - _DISPERSIONS[0]))
    return (exact + _SLIGHT_DISPERSION) / (rough + _SLIGHT_DISPERSION)


@dataclass(frozen=True, eq=False, kw_only=True)
class WorkingModel:
    """A data set and a set of parameters in each column.

    Arrays are (years, sites, columns), and any axis may be 1. The mean is `offset`, plus free
    multiples of the `regressors`, plus a constant for each site if there are `free_levels`.
    """

    dynamics: Dynamics
    error: (
        np.ndarray
    )  # the variance of the lognormal error; if `negative_binomial`, the dispersion a
    seen: np.ndarray
    observed: np.ndarray  # logarithms, or Poisson counts; 0 in gaps
    mode: np.ndarray | None  # the log means of Poisson counts
    regressors: np.ndarray
    offset: np.ndarray
    free_levels: bool = True
    prior: MeanPrior | None = None  # this and the next two are as for `SitesGLS`
    noise_variance: np.ndarray | None = None
    free_scale: bool = False
    negative_binomial: bool = False  # whether whole counts are negative binomial
    observed_information: bool = False  # which differs from Fisher's only for those

    def take(self, columns: np.ndarray) -> WorkingModel:
        arrays = {
            field.name: value.take(columns, axis=-1)
            for field in dataclasses.fields(self)
            if isinstance(value := getattr(self, field.name), np.ndarray) and value.shape[-1] > 1
        }
        return dataclasses.replace(self, dynamics=self.dynamics.take(columns), **arrays)  # type: ignore[arg-type]

    @cached_property
    def _sampling_variance(self) -> np.ndarray:
        process = self.dynamics.process
        return (
            _EXACT * (process.signal + process.error) if self.mode is None else np.exp(-self.mode)
        )

    @cached_property
    def _information_ratio(self) -> np.ndarray | float:
        """Fisher's over the observed."""
        if not (self.negative_binomial and self.observed_information):
            return 1.0
        return (1 + self.error / self._sampling_variance) / (1 + self.error * self.observed)

    @cached_property
    def values(self) -> np.ndarray:
        if self.mode is None:
            return self.observed
        return self.mode + (self.observed * self._sampling_variance - 1) * self._information_ratio

    @cached_property
    def weights(self) -> np.ndarray:
        return self.seen / ((self.error + self._sampling_variance) * self._information_ratio)

    def solve(self, less: np.ndarray | float = 0.0) -> SitesGLS:
        """With the mean free, for the values `less` something."""
        values = self.values - self.offset - less
        return SitesGLS(
            self.dynamics,
            self.weights,
            values,
            self.regressors,
            free_levels=self.free_levels,
            prior=self.prior,
            noise_variance=self.noise_variance,
            free_scale=self.free_scale,
        )

    def given(self, mean: np.ndarray) -> SitesGLS:
        """With the free part of the mean held at `mean`."""
        values, none = self.values - self.offset - mean, self.regressors[:, :0]
        return SitesGLS(
            self.dynamics, self.weights, values, none, free_levels=False, free_scale=self.free_scale
        )

    def skew(self, variance: np.ndarray) -> np.ndarray:
        """Half the variance of each log mean, from that of the smoothed sizes.

        A Poisson likelihood leans to the left. Taking this off the values gives the normal one
        the slope of Laplace's, and moves the smoothed sizes from the mode to the mean.
        """
        if self.negative_binomial:
            spread = self.observed_information * self.error / self._sampling_variance
            return variance / 2 * (1 - spread) / (1 + spread)
        share = self.weights * self._sampling_variance
        return share * (share * variance + self.error) / 2

    def local_skew(self) -> np.ndarray:
        """The `skew` that each site's own uncertainty gives, which is most of it and cheap."""
        if self.mode is None:
            return np.zeros(1)
        return np.nan_to_num(self.skew(self.solve().local_variance()))

    def newton_step(self, deviations: np.ndarray) -> np.ndarray:
        """The mode after one of Newton's steps, given the smoothed sizes less the offset."""
        assert self.mode is not None
        sizes = deviations + self.offset
        step = sizes - self.mode
        if not self.negative_binomial:  # the lognormal error is part of the log mean
            step += self.error * self.weights * (self.values - sizes)
        down = np.where(self.mode < _SLIGHT, -np.inf, -_LONGEST_STEP)
        up = np.maximum(_LONGEST_STEP, _SLIGHT - self.mode)
        step = np.clip(np.nan_to_num(step), down, up) * self.seen
        return np.maximum(self.mode + step, _LOWEST)

    def at_mode(self, tolerance: float, most_steps: int = _MOST_STEPS) -> WorkingModel:
        """At the joint mode of the sizes and the free part of the mean."""
        if self.mode is None:
            return self
        mode, active = self.mode.copy(), np.arange(self.mode.shape[-1])
        working = dataclasses.replace(self, observed_information=True)
        for _ in range(most_steps):
            moved = working.newton_step(working.solve().smoothed().sizes)
            going = np.flatnonzero(largest_change(moved - mode[..., active], moved) > tolerance)
            mode[..., active] = moved
            if not len(going):
                break
            working, active = dataclasses.replace(working, mode=moved).take(going), active[going]
        return dataclasses.replace(self, mode=mode)

    def maximised(self, tolerance: float) -> tuple[WorkingModel, Smoothed, SitesGLS]:
        """The mean that maximises the full likelihood, and the solution given that mean."""
        working, skew = dataclasses.replace(self, observed_information=True), np.zeros(1)
        for _ in range(_MOST_STEPS):
            best = working.solve(skew).smoothed()
            given = working.given(best.mean)
            if working.mode is None:
                break
            moved, before = working.newton_step(given.smoothed().sizes + best.mean), skew
            skew = np.nan_to_num(working.skew(given.variance()))
            change = largest_change(np.abs(moved - working.mode) + np.abs(skew - before), moved)
            if change.max() < tolerance:
                break
            working = dataclasses.replace(working, mode=moved)
        else:
            if self.negative_binomial:  # away from the mode its approximation can take any value
                working = dataclasses.replace(
                    working, mode=np.where(change < _UNSETTLED, moved, np.nan)
                )
        return working, best, given

    def count_deviance(self) -> np.ndarray | float:
        """What turns the deviance of the normal values into that of the counts."""
        if self.mode is None:
            return 0.0
        means, counts = np.exp(self.mode), self.observed
        if self.negative_binomial:
            variance = (self.error + self._sampling_variance) * self._information_ratio
            normal = np.log(2 * np.pi * variance) + (self.values - self.mode) ** 2 / variance
            log_mass = negative_binomial(counts, means, self.error)
            return ((-2 * log_mass - normal) * self.seen).sum(axis=(0, 1))
        normal = self.mode - np.log(2 * np.pi) - (counts - means) ** 2 / means
        # Measured from the best mean of each count, since large counts would cancel otherwise.
        logs = np.log(np.maximum(counts, 1))
        best = counts * (logs - 1) - special.gammaln(counts + 1)
        excess = self.mode - logs
        loss = np.where(counts > 0, counts * (np.expm1(excess) - excess), means)
        return ((normal + 2 * (loss - best)) * self.seen).sum(axis=(0, 1))
