"""This module treats counts as normal values with known weights.

That is the working model of penalised iteratively reweighted least squares. For lognormal counts it
is exact, and the values are the log counts.

A Poisson count y at the log mean m has the working value m + y exp(-m) - 1, with variance exp(-m).
The log mean is the true log size plus any lognormal error. Solving the normal model gives a better
m, which is Newton's method for the "mode", the most likely log means given the counts. Laplace's
approximation is the working model's likelihood at the mode, plus `WorkingModel.count_deviance`.

A negative binomial count of mean mu and variance mu + a mu^2 has the same working value, with the
variance exp(-m) + a. That is Fisher's scoring, as in penalised quasi-likelihood. Newton's method
and Laplace's approximation need the observed information, which multiplies both the variance and
the value's distance from m by (1 + a mu) / (1 + a y).

Arrays are (years, sites, columns). Each "column" is a separate problem, with its own parameters and
counts. A deviance is minus twice a log-likelihood.

`SitesGLS` solves the normal model. Its `smoothed()` gives the expected `mean` and true log `sizes`,
given the values. Its `variance()` is the variance of those sizes, and `local_variance()` the part
that would remain if the mean and the sites' shared fluctuations were known. The "skew" is a
correction to the working values, for the asymmetry of a count's likelihood; see
`WorkingModel.skew`.

A `prior` that `is_charged` is a mixture of normal "components" for the coefficients of the mean.
The full likelihood takes the best component and the best coefficients, and pays a `Penalty` for
them. Each component's fixed part of that is its entry in `charges`.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lifehistory_ts.generators.sites import LEAST_DISPERSION
from lifehistory_ts.latent.initial_state import MeanPosterior, MeanPrior, Penalty
from lifehistory_ts.latent.sites.gaussian import Dynamics, SitesGLS, Smoothed

# An exact count gets an error of this share of the process's variance, so its weight is finite.
_EXACT_COUNT_VARIANCE = 1e-10

# These are limits of the search for the mode, in log means.
_LONGEST_STEP = 2.0
_LOWEST_LOG_MEAN = -40.0
_NEGLIGIBLE_LOG_MEAN = -7.0  # so low that its count, a 0, hardly enters the likelihood
_UNSETTLED_CHANGE = 1e-3  # a search that ends on a larger step has not found the mode
_MOST_STEPS = 40
# After so many steps a charged prior keeps its component, so that two cannot take turns for ever.
_CHOOSING_STEPS = 10

_LOG_DISPERSION_GRID = np.linspace(-5, 4, 19)
# Well below this dispersion its two estimates are alike, and their ratio is only noise.
_SLIGHT_DISPERSION = 0.05


def largest_change(change: np.ndarray, mode: np.ndarray) -> np.ndarray:
    """Return the largest `change` in each column, discounted where the mean is negligible."""
    discount = np.exp(np.minimum(mode - _NEGLIGIBLE_LOG_MEAN, 0))
    return (np.abs(change) * discount).max(axis=(0, 1))


def _negative_binomial_log_mass(
    counts: np.ndarray, means: np.ndarray, dispersion: np.ndarray
) -> np.ndarray:
    """Return the log probability of each count, in a form that keeps its precision near Poisson's.

    With the size r = 1 / dispersion, the binomial coefficient of a count y is 1 / (y B(r, y)), or 1
    for a count of 0.
    """
    size = 1 / np.maximum(dispersion, LEAST_DISPERSION)
    at_least_one = np.maximum(counts, 1)
    log_coefficient = -(special.betaln(size, at_least_one) + np.log(at_least_one))
    log_coefficient *= counts > 0
    return log_coefficient - size * np.log1p(means / size) - counts * np.log1p(size / means)


def dispersion_ratio(counts: np.ndarray, mode: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return each column's dispersion a by maximum likelihood, over that by pseudo-likelihood.

    The pseudo-likelihood is a normal one with the variance mu + a mu^2. Like the working model it
    sees only the variance of the counts, which says little of their zeros, so this ratio corrects
    the working model's estimate. Both estimates take the `mode` as the log means, and its
    overfitting largely cancels. `seen` is (years, sites), and says which were counted.
    """
    # Keep only the cells that were counted, as (counts, columns).
    counts = counts[seen]
    means = np.exp(mode[seen])
    # These are the two negative log-likelihoods, as (grid, columns).
    exact_costs = np.empty((len(_LOG_DISPERSION_GRID), counts.shape[-1]))
    pseudo_costs = np.empty(exact_costs.shape)
    for row, dispersion in enumerate(np.exp(_LOG_DISPERSION_GRID)):
        exact_costs[row] = -_negative_binomial_log_mass(counts, means, dispersion).sum(axis=0)
        variance = means + dispersion * means**2
        pseudo_costs[row] = (np.log(variance) + (counts - means) ** 2 / variance).sum(axis=0) / 2
    exact = _best_dispersion(exact_costs)
    pseudo = _best_dispersion(pseudo_costs)
    # The constant draws the ratio towards 1 when both estimates are slight.
    return (exact + _SLIGHT_DISPERSION) / (pseudo + _SLIGHT_DISPERSION)


def _best_dispersion(costs: np.ndarray) -> np.ndarray:
    """Return the dispersion at which each column of (grid, columns) `costs` is least.

    It is the vertex of the parabola through the best point of the grid and its two neighbours.
    """
    grid = _LOG_DISPERSION_GRID
    columns = np.arange(costs.shape[1])
    best = costs.argmin(axis=0).clip(1, len(grid) - 2)
    below = costs[best - 1, columns]
    at_best = costs[best, columns]
    above = costs[best + 1, columns]
    curvature = below - 2 * at_best + above
    # The vertex, in steps of the grid from the best point. It may not pass either neighbour.
    grid_steps = np.clip((below - above) / (2 * curvature).clip(1e-12), -1, 1)
    return np.exp(grid[best] + grid_steps * (grid[1] - grid[0]))


class MaximisedMean(NamedTuple):
    """The result of maximising the full likelihood over the free part of the mean."""

    working: WorkingModel  # at its last mode
    best: Smoothed  # holds the best mean, with its levels and coefficients
    solution: SitesGLS  # with the mean held there, and any penalty for it
    regression: MeanPosterior  # which found the coefficients


@dataclass(frozen=True, eq=False, kw_only=True)
class WorkingModel:
    """The normal model that stands for the counts, with a data set and parameters in each column.

    Any axis of an array may have length 1. The mean is `offset` plus a free part: multiples of the
    `regressors`, and a constant for each site if there are `free_levels`. `SitesGLS` solves the
    model, by generalised least squares.
    """

    dynamics: Dynamics  # the parameters of the fluctuations about the mean
    error: np.ndarray  # a variance: that of the lognormal error, or the negative binomial's a
    seen: np.ndarray  # whether there is a count
    observed: np.ndarray  # the logarithms of lognormal counts, or whole counts; 0 in gaps
    mode: np.ndarray | None  # the log means m of whole counts; None for lognormal ones
    regressors: np.ndarray  # (years, regressors, sites, columns)
    offset: np.ndarray  # the known part of the mean
    free_levels: bool = True
    prior: MeanPrior | None = None  # of the regressors' coefficients; None to maximise over them
    noise_variance: np.ndarray | None = None  # (columns,): the scale of that prior
    free_scale: bool = False  # whether all the variances have one unknown factor
    negative_binomial: bool = False  # whether whole counts are negative binomial, or else Poisson
    observed_information: bool = False  # or else Fisher's; only for negative binomial counts

    def take(self, columns: np.ndarray) -> WorkingModel:
        """Return the model for these columns. An array that all columns share stays as it is."""
        changes: dict[str, Any] = {"dynamics": self.dynamics.take(columns)}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray) and value.shape[-1] > 1:
                changes[field.name] = value.take(columns, axis=-1)
        return dataclasses.replace(self, **changes)

    @cached_property
    def _sampling_variance(self) -> np.ndarray:
        """Return the variance that Poisson sampling gives a value, 1 / mu, or else next to 0."""
        if self.mode is None:
            process = self.dynamics.process
            return _EXACT_COUNT_VARIANCE * (process.signal + process.error)
        return np.exp(-self.mode)

    @cached_property
    def _information_ratio(self) -> np.ndarray | float:
        """Return Fisher's information over the information in use: (1 + a mu) / (1 + a y), or 1."""
        if not (self.negative_binomial and self.observed_information):
            return 1.0
        return (1 + self.error / self._sampling_variance) / (1 + self.error * self.observed)

    @cached_property
    def values(self) -> np.ndarray:
        """Return the working values."""
        if self.mode is None:
            return self.observed
        return self.mode + (self.observed * self._sampling_variance - 1) * self._information_ratio

    @cached_property
    def weights(self) -> np.ndarray:
        """Return the inverse variance of each working value about the true size; 0 in a gap."""
        return self.seen / ((self.error + self._sampling_variance) * self._information_ratio)

    def solve(self, less: np.ndarray | float = 0.0) -> SitesGLS:
        """Solve the model with its mean free, after subtracting `less` from the values."""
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

    def solve_given(self, mean: np.ndarray, penalty: Penalty | None = None) -> SitesGLS:
        """Solve the model with the free part of its mean held at `mean`, for any `penalty`."""
        values = self.values - self.offset - mean
        no_regressors = self.regressors[:, :0]
        return SitesGLS(
            self.dynamics,
            self.weights,
            values,
            no_regressors,
            free_levels=False,
            free_scale=self.free_scale,
            penalty=penalty,
        )

    def skew(self, variance: np.ndarray) -> np.ndarray:
        """Return the correction for skew, given the `variance` of the smoothed log sizes.

        As a function of the log mean, a Poisson likelihood has a longer tail to the left. The
        correction is half the variance of each log mean, given the counts. Taking it off the values
        gives the normal likelihood the slope of Laplace's, and moves the smoothed sizes from the
        mode to the mean.
        """
        if not self.negative_binomial:
            # The log mean also holds the lognormal error. It follows the size by the share that
            # sampling has in the value's variance, and varies about that by share * error.
            share = self.weights * self._sampling_variance
            return share * (share * variance + self.error) / 2
        if not self.observed_information:
            return variance / 2
        # The factor is the third derivative of the log-likelihood over its second.
        a_mu = self.error / self._sampling_variance
        # It is 1 for Poisson counts, where a = 0.
        return variance / 2 * (1 - a_mu) / (1 + a_mu)

    def local_skew(self) -> np.ndarray:
        """Return the `skew` from each site's own uncertainty, which is most of it and is cheap."""
        if self.mode is None:
            return np.zeros(1)
        return np.nan_to_num(self.skew(self.solve().local_variance()))

    def newton_step(self, deviations: np.ndarray) -> np.ndarray:
        """Return the mode after one of Newton's steps.

        `deviations` are the smoothed log sizes of the present working model, less the offset.
        """
        assert self.mode is not None
        sizes = deviations + self.offset
        step = sizes - self.mode
        if not self.negative_binomial:
            # The log mean also holds the lognormal error, which takes its share of the residual.
            step += self.error * self.weights * (self.values - sizes)
        # Limit the step, except over the range in which the mean is negligible: a mode there may
        # fall by any amount, or rise straight to the top of that range. A gap does not move.
        furthest_down = np.where(self.mode < _NEGLIGIBLE_LOG_MEAN, -np.inf, -_LONGEST_STEP)
        furthest_up = np.maximum(_LONGEST_STEP, _NEGLIGIBLE_LOG_MEAN - self.mode)
        step = np.clip(np.nan_to_num(step), furthest_down, furthest_up) * self.seen
        return np.maximum(self.mode + step, _LOWEST_LOG_MEAN)

    def at_mode(self, tolerance: float, most_steps: int = _MOST_STEPS) -> WorkingModel:
        """Return the model at the joint mode of the sizes and the free part of the mean.

        A column drops out of Newton's method once no log mean moves by more than `tolerance`, and
        the search ends after `most_steps` in any case. The steps use the observed information, but
        the model that is returned differs from this one only in its mode. Lognormal counts have no
        mode, and their model is returned as it is.
        """
        if self.mode is None:
            return self
        mode = self.mode.copy()
        active = np.arange(mode.shape[-1])  # the columns that `working` still holds
        working = dataclasses.replace(self, observed_information=True)
        for _ in range(most_steps):
            # `solve` takes the offset off the values, so these sizes are measured from it.
            deviations = working.solve().smoothed().sizes
            new_mode = working.newton_step(deviations)
            change = largest_change(new_mode - mode[..., active], new_mode)
            mode[..., active] = new_mode
            # These are positions in `working`, while `active` holds positions in the whole model.
            unsettled = np.flatnonzero(change > tolerance)
            if not len(unsettled):
                break
            working = dataclasses.replace(working, mode=new_mode).take(unsettled)
            active = active[unsettled]
        return dataclasses.replace(self, mode=mode)

    def maximised(self, tolerance: float) -> MaximisedMean:
        """Maximise the full likelihood over the free part of the mean.

        Lognormal counts need one solution. For whole counts the likelihood is Laplace's, and the
        mean, the mode and the skew are updated in turn until they change by less than `tolerance`.
        A charged `prior` makes the likelihood pay for the coefficients and for any slopes.
        """
        working = dataclasses.replace(self, observed_information=True)
        skew = np.zeros(1)
        for step in range(_MOST_STEPS):
            # 1. Find the best mean. Less the skew, the values lead to Laplace's maximum.
            free = working.solve(less=skew)
            best = free.smoothed()
            penalty = None
            if self.prior is not None and self.prior.is_charged:
                penalty = free.penalty(best)
                if step == _CHOOSING_STEPS:
                    # Keep the present component from now on. It alone has any weight, and an
                    # infinite charge rules out the others.
                    charges = np.where(free.mean.weights > 0, free.mean.charges, np.inf)
                    prior = self.prior._replace(charges=charges)
                    working = dataclasses.replace(working, prior=prior)
            solution = working.solve_given(best.mean, penalty)
            if working.mode is None:
                return MaximisedMean(working, best, solution, free.mean)

            # 2. Given that mean, update the mode and the skew. The sizes of `solution` are measured
            # from that mean, so it is added back.
            new_mode = working.newton_step(solution.smoothed().sizes + best.mean)
            # A column that could not be solved has NaN, and gets no skew.
            new_skew = np.nan_to_num(working.skew(solution.variance()))
            movement = np.abs(new_mode - working.mode) + np.abs(new_skew - skew)
            change = largest_change(movement, new_mode)
            if change.max() < tolerance:
                return MaximisedMean(working, best, solution, free.mean)
            working = dataclasses.replace(working, mode=new_mode)
            skew = new_skew

        # The steps ran out. Away from its mode the negative binomial's approximation can take any
        # value, so a column that is still far from settled is left without a likelihood.
        if self.negative_binomial:
            # A mode of NaN makes its `count_deviance` NaN. `change` is that of the last step.
            settled_mode = np.where(change < _UNSETTLED_CHANGE, new_mode, np.nan)
            working = dataclasses.replace(working, mode=settled_mode)
        return MaximisedMean(working, best, solution, free.mean)

    def count_deviance(self) -> np.ndarray | float:
        """Return what turns each column's deviance of the working values into that of its counts.

        It is the deviance of the counts given the mode, less the normal deviance of their working
        values given the mode. For lognormal counts it is 0.
        """
        if self.mode is None:
            return 0.0
        means = np.exp(self.mode)
        counts = self.observed
        if self.negative_binomial:
            # This is the variance of a working value about m: 1 / mu + a, times any ratio.
            variance = (self.error + self._sampling_variance) * self._information_ratio
            of_values = np.log(2 * np.pi * variance) + (self.values - self.mode) ** 2 / variance
            of_counts = -2 * _negative_binomial_log_mass(counts, means, self.error)
            return ((of_counts - of_values) * self.seen).sum(axis=(0, 1))

        # A Poisson count's working value has the variance 1 / mu, and lies (y - mu) / mu from m.
        # In ln(2 pi variance) + distance^2 / variance, the logarithm of 1 / mu is -m.
        of_values = np.log(2 * np.pi) - self.mode + (counts - means) ** 2 / means
        # The log probability of a count is taken as its highest, at mu = y, less a shortfall. In
        # the usual formula, y m - mu - ln(y!), the terms of a large count would cancel.
        #   highest = y ln(y) - y - ln(y!),     shortfall = y (mu / y - 1 - ln(mu / y)).
        # For y = 0 they are 0 and mu. The floor of 1 only spares that case the logarithm of 0.
        log_counts = np.log(np.maximum(counts, 1))
        highest = counts * (log_counts - 1) - special.gammaln(counts + 1)
        log_ratio = self.mode - log_counts  # ln(mu / y)
        shortfall = np.where(counts > 0, counts * (np.expm1(log_ratio) - log_ratio), means)
        of_counts = 2 * (shortfall - highest)
        return ((of_counts - of_values) * self.seen).sum(axis=(0, 1))
