"""This module computes the Green function of the theta-logistic diffusion.

It follows appendix 1 of Sæther et al. (2008). The diffusion is that of x = ln N, whose yearly
change has the mean mu(x) and the variance v(x) that `moments` gives for a growth `Curve`. The
population starts at x0, and dies out when it reaches the barrier a. The Green function G(x) is the
expected time that it spends near x before then, for each unit of x:

    G(x) = 2 S(min(x, x0)) / (v(x) s(x)),
    s(x) = exp(-U(x)), the scale density,
    U(x) = the integral of 2 mu / v from a to x, which is called the potential here,
    S(x) = the integral of s from a to x, the scale function.

The integral of G is the expected time to extinction, and G divided by that time is the
quasi-stationary density of x.

Times are held as logarithms, because they pass the range of a float. Arrays have a grid of x as
their first axis, and parameter sets as their second.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from lifehistory_ts.generators.theta.kernel import Curve, box_cox, moments

_FINE_POINTS = 8000  # the points of the grid
_COARSE_POINTS = 200  # the same, for more than _MOST_SETS_ON_FINE_GRID parameter sets
_MOST_SETS_ON_FINE_GRID = 20
_SETS_AT_ONCE = 250
# The grid ends at the first of these distances above K, in x, at which the logarithm of N² G has
# fallen by _NEGLIGIBLE_FALL.
_TRIAL_DISTANCES = np.geomspace(1e-8, 300, 100)[:, None]
_NEGLIGIBLE_FALL = 40.0
_LOWEST_POTENTIAL = -1e9  # below this potential, its differences are lost to rounding


class Green(NamedTuple):
    """This record holds the Green function G on a grid, for one or more parameter sets."""

    x: np.ndarray  # (points, sets): the grid of ln N
    log_density: np.ndarray  # (points, sets): ln G, where G is in years for each unit of x
    tail_slope: np.ndarray  # (sets,): the slope of ln G as x grows without bound

    @property
    def log_years(self) -> np.ndarray:
        """Return the logarithm of the years spent around each grid point (trapezoid rule)."""
        # A point stands for half the distance between its neighbours. An end is its own neighbour.
        padded = np.concatenate([self.x[:1], self.x, self.x[-1:]])
        widths = (padded[2:] - padded[:-2]) / 2
        with np.errstate(divide="ignore"):
            return self.log_density + np.log(widths)

    @property
    def log_time(self) -> np.ndarray:
        """Return the logarithm of the expected time to extinction, for each parameter set."""
        return special.logsumexp(self.log_years, axis=0)

    def mean_and_std(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation of N under the quasi-stationary distribution.

        Each is a sum over the grid plus an integral over the tail beyond it. A heavy tail can make
        the standard deviation infinite, but not the mean.
        """
        log_time = self.log_time
        log_share = self.log_years - log_time  # of the whole time, at each grid point
        last_x = self.x[-1]
        last_log_density = self.log_density[-1] - log_time

        def tail_moment(order: int) -> np.ndarray:
            """Integrate N ** order over the tail, in which ln G falls along a straight line."""
            # There the integrand is its last value times exp(-decay * distance). Its integral is
            # that value over `decay`, and is infinite unless the integrand falls.
            decay = -(self.tail_slope + order)
            return np.where(decay > 0, np.exp(last_log_density + order * last_x) / decay, np.inf)

        with np.errstate(all="ignore"):
            mean = np.exp(log_share + self.x).sum(axis=0) + tail_moment(1)
            log_squared_deviation = 2 * np.log(np.abs(np.exp(self.x) - mean))
            # In the tail N is so far above the mean that N² serves for its squared deviation.
            variance = np.exp(log_share + log_squared_deviation).sum(axis=0) + tail_moment(2)
            return mean, np.sqrt(variance)


def green_function(
    curve: Curve,
    dem_variance: float,
    start: float | np.ndarray,
    barrier: float,
    points: int = _FINE_POINTS,
) -> Green:
    """Compute G, by the formulas at the top of this module, on a grid of about `points` points.

    `curve` must pivot on K, so that its `pivot` is ln K and its `slope` is the return rate gamma.
    Its fields are numbers, or arrays over parameter sets. `start` is x0 and `barrier` is a, so both
    are logarithms of sizes.
    """
    # Even a single parameter set gets an axis of sets.
    curve = Curve._make(np.atleast_1d(field) for field in curve)
    with np.errstate(all="ignore"):
        # 1. Lay out the grid. A cell is the interval between two neighbouring points.
        x = _grid(curve, dem_variance, start, barrier, points)
        width = np.diff(x, axis=0)

        # 2. Integrate 2 mu / v over each cell by Simpson's rule, and add the cells up to get U.
        mean, variance = moments(curve, dem_variance, x)
        # The mean and the variance are needed again in step 5, so `_potential_slope` is not used.
        at_points = 2 * mean / variance
        at_middles = _potential_slope(curve, dem_variance, x[:-1] + width / 2)
        rise = width * (at_points[:-1] + 4 * at_middles + at_points[1:]) / 6
        potential = np.concatenate([np.zeros_like(x[:1]), np.cumsum(rise, axis=0)])

        # 3. Integrate s = exp(-U) over each cell. It can change many-fold there, so U is taken as
        #    linear. The integral is then width * exp(-lower U) * (1 - exp(-|rise|)) / |rise|.
        log_cell_integral = np.log(width * special.exprel(-np.abs(rise)))
        log_cell_integral -= np.minimum(potential[:-1], potential[1:])

        # 4. Add the cells up, as far as the start, to get ln S(min(x, x0)). S(a) is 0.
        log_cell_integral = np.where(x[1:] <= start, log_cell_integral, -np.inf)
        at_barrier = np.full_like(x[:1], -np.inf)
        log_scale = np.logaddexp.accumulate(np.vstack([at_barrier, log_cell_integral]))

        # 5. Put ln G together. Where U is too low for that, far above K, the population falls as
        #    if without noise. It spends 1 / |mu| years on each unit of x below its start.
        log_density = np.log(2 / variance) + potential + log_scale
        log_density_falling = np.where(x <= start, -np.log(np.abs(mean)), -np.inf)
        log_density = np.where(potential > _LOWEST_POTENTIAL, log_density, log_density_falling)

        # 6. The slope of ln G tends to 2 mu / v. That has a finite limit only for a negative theta,
        #    whose growth rate levels off at gamma / theta.
        #    The - 1 comes from the term -v / 2 in mu.
        finite_limit = 2 * curve.slope / (curve.theta * curve.env_variance) - 1
    tail_slope = np.where(curve.theta < 0, finite_limit, -np.inf)
    return Green(x, log_density, tail_slope)


def _potential_slope(curve: Curve, dem_variance: float, x: np.ndarray) -> np.ndarray:
    """Return 2 mu / v, the derivative of the potential U, at `x`."""
    mean, variance = moments(curve, dem_variance, x)
    return 2 * (mean / variance)


def _grid(
    curve: Curve, dem_variance: float, start: float | np.ndarray, barrier: float, points: int
) -> np.ndarray:
    """Return a rising grid of x, as (points + 1, sets), for the arguments of `green_function`.

    It runs from the barrier to where N² has no weight left. It is densest at K, and the extra point
    is `start`.
    """
    # The centre is ln K, unless the barrier lies above that.
    centre = np.maximum(curve.pivot, barrier)
    _, variance_at_centre = moments(curve, dem_variance, centre)
    precision = 2 * curve.slope / variance_at_centre  # about 1 / the variance of x around K

    # 1. Find how far the grid must reach. Over a distance d above K, the logarithm of N² G falls by
    #    about precision * (the integral of box_cox from 0 to d) - d. Since box_cox rises, that
    #    integral is at least d / 2 times the value at d / 2.
    #    Here box_cox(theta, d) = (exp(theta d) - 1) / theta, and growth at d is -gamma times it.
    distances = _TRIAL_DISTANCES
    least_fall = precision * distances / 2 * box_cox(curve.theta, distances / 2) - distances
    reach = np.where(least_fall > _NEGLIGIBLE_FALL, distances, distances[-1]).min(axis=0)
    lowest_offset = barrier - centre
    highest_offset = np.maximum(start - centre, 0) + reach

    # 2. Space the points evenly in arcsinh((x - centre) / unit), so that they spread out beyond one
    #    unit. The unit is the standard deviation of x, or 1 / theta if the curve bends sooner.
    unit = np.minimum(precision**-0.5, 1 / np.maximum(curve.theta, 1))
    evenly_spaced = np.linspace(
        np.arcsinh(lowest_offset / unit), np.arcsinh(highest_offset / unit), points
    )
    x = np.maximum(centre + unit * np.sinh(evenly_spaced), barrier)
    x[0] = barrier  # exactly, whatever the rounding

    # 3. Add the start, where G has a corner.
    start_row = np.broadcast_to(start, x[0].shape)
    return np.sort(np.vstack([x, start_row]), axis=0)


def quasi_stationary_std(curve: Curve, dem_variance: float) -> np.ndarray:
    """Return sd_N, the standard deviation of N between a start at K and extinction at N = 1.

    `curve` pivots on K, and each of its fields has an entry for each parameter set. The result is
    NaN for a set that has no K or no noise.
    """
    parameters = np.array(curve)  # (fields, sets)
    sets = parameters.shape[1]
    # A set has a K if all its parameters are defined and growth falls with size there.
    has_K = np.isfinite(parameters).all(axis=0) & (curve.slope > 0)
    has_noise = (curve.env_variance >= 0) & (curve.env_variance + dem_variance > 0)
    usable_sets = np.flatnonzero(has_K & has_noise)
    # An estimate gets the fine grid. The many sets of a bootstrap only give a spread, so the coarse
    # grid, which is much faster, serves for them.
    points = _COARSE_POINTS if sets > _MOST_SETS_ON_FINE_GRID else _FINE_POINTS

    std = np.full(sets, np.nan)
    for first in range(0, len(usable_sets), _SETS_AT_ONCE):
        columns = usable_sets[first : first + _SETS_AT_ONCE]
        batch = Curve._make(parameters[:, columns])
        # The pivot is ln K, and the barrier is ln 1. The moments weight each size by the time spent
        # there.
        green = green_function(batch, dem_variance, start=batch.pivot, barrier=0.0, points=points)
        _, std[columns] = green.mean_and_std()
        del green  # Free its arrays before those of the next batch are built.
    return std


class QuasiStationary(stats.rv_continuous):
    """This is the distribution of N that a Green function gives, with scipy's methods."""

    def __init__(self, green: Green, **options: Any) -> None:
        """Tabulate the distribution of x = ln N from `green`, which has one parameter set."""
        self._green = green
        self._x = green.x[:, 0]
        self._density = np.exp(green.log_density - green.log_time)[:, 0]
        cell_probabilities = np.diff(self._x) * (self._density[:-1] + self._density[1:]) / 2
        cumulative = np.concatenate([[0.0], np.cumsum(cell_probabilities)])
        self._below = cumulative / cell_probabilities.sum()  # the probability below each x

        options.setdefault("a", np.exp(self._x[0]))  # scipy's name for the lowest possible value
        options.setdefault("name", "quasi_stationary")
        super().__init__(**options)

    def _updated_ctor_param(self) -> dict[str, Any]:
        """Return the arguments with which scipy builds a copy when it freezes the distribution."""
        return {**super()._updated_ctor_param(), "green": self._green}

    def _pdf(self, size: Any) -> Any:
        return np.interp(np.log(size), self._x, self._density, right=0.0) / size

    def _cdf(self, size: Any) -> Any:
        return np.interp(np.log(size), self._x, self._below)

    def _ppf(self, share: Any) -> Any:
        return np.exp(np.interp(share, self._below, self._x))

    def _stats(self) -> tuple[float, float, None, None]:
        """Return the mean and the variance. The two Nones leave skewness and kurtosis to scipy."""
        mean, std = self._green.mean_and_std()
        return mean[0], std[0] ** 2, None, None

    def _munp(self, order: Any) -> float:
        """Return the expectation of N ** order, which is infinite if the tail is too heavy."""
        green = self._green
        if green.tail_slope[0] + order >= 0:
            return np.inf
        with np.errstate(over="ignore"):
            return float(np.exp(green.log_years - green.log_time + order * green.x).sum())
