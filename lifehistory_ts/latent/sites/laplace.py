"""Counts as normal values with known weights: the working model of penalised IRLS.

Lognormal counts are so exactly. A Poisson count y at the log mean m has the working value
m + y exp(-m) - 1, with variance exp(-m). Solving that model gives a better m, which is Newton's
method for the mode. Laplace's approximation is the working model's likelihood at the mode, plus
`WorkingModel.poisson_deviance`.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from lifehistory_ts.latent.initial_state import MeanPrior
from lifehistory_ts.latent.sites.gaussian import Dynamics, SitesGLS, Smoothed

_EXACT = 1e-10  # the error variance of an exact count, as a share of the process's
_LONGEST_STEP, _LOWEST = 2.0, -40.0  # of a log mean
_SLIGHT = -7.0  # a log mean so low that its count, a 0, hardly enters the likelihood
_MOST_STEPS = 40


def _largest_change(change: np.ndarray, mode: np.ndarray) -> np.ndarray:
    """The largest change in each column, discounted where the mean is too slight to matter."""
    return (np.abs(change) * np.exp(np.minimum(mode - _SLIGHT, 0))).max(axis=(0, 1))


@dataclass(frozen=True, eq=False, kw_only=True)
class WorkingModel:
    """A data set and a set of parameters in each column.

    Arrays are (years, sites, columns), and any axis may be 1. The mean is `offset`, plus free
    multiples of the `regressors`, plus a constant for each site if there are `free_levels`.
    """

    dynamics: Dynamics
    error: np.ndarray  # the variance of the lognormal error
    seen: np.ndarray
    observed: np.ndarray  # logarithms, or Poisson counts; 0 in gaps
    mode: np.ndarray | None  # the log means of Poisson counts
    regressors: np.ndarray
    offset: np.ndarray
    free_levels: bool = True
    prior: MeanPrior | None = None  # this and the next two are as for `SitesGLS`
    noise_variance: np.ndarray | None = None
    free_scale: bool = False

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
    def values(self) -> np.ndarray:
        if self.mode is None:
            return self.observed
        return self.mode + self.observed * self._sampling_variance - 1

    @cached_property
    def weights(self) -> np.ndarray:
        return self.seen / (self.error + self._sampling_variance)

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
        share = self.weights * self._sampling_variance
        return share * (share * variance + self.error) / 2

    def local_skew(self) -> np.ndarray:
        """The `skew` that each site's own uncertainty gives, which is most of it and cheap."""
        if self.mode is None:
            return np.zeros(1)
        return np.nan_to_num(self.skew(self.solve().local_variance()))

    def newton_step(self, smoothed: Smoothed, mean: np.ndarray | float = 0.0) -> np.ndarray:
        """The mode after one of Newton's steps."""
        assert self.mode is not None
        sizes = smoothed.sizes + self.offset + mean
        step = sizes + self.error * self.weights * (self.values - sizes) - self.mode
        down = np.where(self.mode < _SLIGHT, -np.inf, -_LONGEST_STEP)
        up = np.maximum(_LONGEST_STEP, _SLIGHT - self.mode)
        step = np.clip(np.nan_to_num(step), down, up) * self.seen
        return np.maximum(self.mode + step, _LOWEST)

    def at_mode(self, tolerance: float, most_steps: int = _MOST_STEPS) -> WorkingModel:
        """At the joint mode of the sizes and the free part of the mean."""
        if self.mode is None:
            return self
        mode, active, working = self.mode.copy(), np.arange(self.mode.shape[-1]), self
        for _ in range(most_steps):
            moved = working.newton_step(working.solve().smoothed())
            going = np.flatnonzero(_largest_change(moved - mode[..., active], moved) > tolerance)
            mode[..., active] = moved
            if not len(going):
                break
            working, active = dataclasses.replace(working, mode=moved).take(going), active[going]
        return dataclasses.replace(self, mode=mode)

    def maximised(self, tolerance: float) -> tuple[WorkingModel, Smoothed, SitesGLS]:
        """The mean that maximises the full likelihood, and the solution given that mean."""
        working, skew = self, np.zeros(1)
        for _ in range(_MOST_STEPS):
            best = working.solve(skew).smoothed()
            given = working.given(best.mean)
            if working.mode is None:
                break
            moved, before = working.newton_step(given.smoothed(), best.mean), skew
            skew = np.nan_to_num(working.skew(given.variance()))
            if (
                _largest_change(np.abs(moved - working.mode) + np.abs(skew - before), moved).max()
                < tolerance
            ):
                break
            working = dataclasses.replace(working, mode=moved)
        return working, best, given

    def poisson_deviance(self) -> np.ndarray | float:
        """What turns the deviance of the normal values into that of the counts."""
        if self.mode is None:
            return 0.0
        means, counts = np.exp(self.mode), self.observed
        normal = self.mode - np.log(2 * np.pi) - (counts - means) ** 2 / means
        # Measured from the best mean of each count, since large counts would cancel otherwise.
        logs = np.log(np.maximum(counts, 1))
        best = counts * (logs - 1) - special.gammaln(counts + 1)
        excess = self.mode - logs
        loss = np.where(counts > 0, counts * (np.expm1(excess) - excess), means)
        return ((normal + 2 * (loss - best)) * self.seen).sum(axis=(0, 1))
