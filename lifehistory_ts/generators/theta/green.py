"""The Green function of the theta-logistic diffusion (Sæther et al. 2008, appendix 1).

Everything is a logarithm, because times to extinction pass the range of a float. Arrays have the
grid of x = ln N as their first axis and parameter sets as their second.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from lifehistory_ts.generators.theta.kernel import Curve, box_cox, moments

_FINE, _COARSE = 8000, 200
_SETS_AT_ONCE = 250
_NEGLIGIBLE = 40.0  # a fall in the log-density
_REACHES = np.geomspace(1e-8, 300, 100)[:, None]
_STEEP = 1e9  # beyond this potential, its differences are lost to rounding


class Green(NamedTuple):
    x: np.ndarray
    log_density: np.ndarray  # of years for each unit of x
    tail_slope: np.ndarray  # of `log_density`, as x grows without bound

    @property
    def log_years(self) -> np.ndarray:
        """The time spent around each grid point, by the trapezoid rule."""
        padded = np.concatenate([self.x[:1], self.x, self.x[-1:]])
        with np.errstate(divide="ignore"):
            return self.log_density + np.log((padded[2:] - padded[:-2]) / 2)

    @property
    def log_time(self) -> np.ndarray:
        return special.logsumexp(self.log_years, axis=0)

    def mean_and_std(self) -> tuple[np.ndarray, np.ndarray]:
        """Of N under the quasi-stationary distribution. Only the std can be infinite."""
        log_time = self.log_time
        log_share, last = self.log_years - log_time, self.log_density[-1] - log_time

        def beyond_grid(order: int) -> np.ndarray:
            decay = -(self.tail_slope + order)
            return np.where(decay > 0, np.exp(last + order * self.x[-1]) / decay, np.inf)

        with np.errstate(all="ignore"):
            mean = np.exp(log_share + self.x).sum(axis=0) + beyond_grid(1)
            squares = np.exp(log_share + 2 * np.log(np.abs(np.exp(self.x) - mean)))
            return mean, np.sqrt(squares.sum(axis=0) + beyond_grid(2))


def green_function(
    curve: Curve, dem_variance: float, start: Any, barrier: float, points: int = _FINE
) -> Green:
    """`curve` pivots on K; `start` and `barrier` are logarithms of sizes."""
    curve = Curve(*np.atleast_1d(*curve))
    with np.errstate(all="ignore"):
        x = _grid(curve, dem_variance, start, barrier, points)
        width = np.diff(x, axis=0)
        mean, variance = moments(curve, dem_variance, x)
        pull = 2 * mean / variance
        midway = 2 * np.divide(*moments(curve, dem_variance, x[:-1] + width / 2))
        rise = width * (pull[:-1] + 4 * midway + pull[1:]) / 6
        potential = np.concatenate([np.zeros_like(x[:1]), np.cumsum(rise, axis=0)])
        # The scale density exp(-potential) can change many-fold within a cell, so each cell is
        # integrated as an exponential.
        cells = np.log(width * special.exprel(-np.abs(rise)))
        cells -= np.minimum(potential[:-1], potential[1:])
        cells = np.where(x[1:] <= start, cells, -np.inf)
        log_scale = np.logaddexp.accumulate(np.vstack([np.full_like(x[:1], -np.inf), cells]))
        log_density = np.log(2 / variance) + potential + log_scale
        # Far above K the population falls without noise, spending 1 / speed at each size.
        falling = np.where(x <= start, -np.log(np.abs(mean)), -np.inf)
        log_density = np.where(potential > -_STEEP, log_density, falling)
        limit = 2 * curve.slope / (curve.theta * curve.env_variance) - 1
    return Green(x, log_density, np.where(curve.theta < 0, limit, -np.inf))


def _grid(curve: Curve, dem_variance: float, start: Any, barrier: float, points: int) -> np.ndarray:
    """From the barrier to where N² has no weight left: dense near K, and holding `start`."""
    centre = np.maximum(curve.pivot, barrier)
    precision = 2 * curve.slope / moments(curve, dem_variance, centre)[1]
    # The integral of box_cox, bounded from below by half its span at the midpoint's value.
    fall = precision * _REACHES / 2 * box_cox(curve.theta, _REACHES / 2) - _REACHES
    reach = np.where(fall > _NEGLIGIBLE, _REACHES, _REACHES[-1]).min(axis=0)
    unit = np.minimum(precision**-0.5, 1 / np.maximum(curve.theta, 1))
    ends = np.arcsinh(np.array([barrier - centre, np.maximum(start - centre, 0) + reach]) / unit)
    x = np.maximum(centre + unit * np.sinh(np.linspace(ends[0], ends[1], points)), barrier)
    x[0] = barrier
    return np.sort(np.vstack([x, np.broadcast_to(start, x[0].shape)]), axis=0)


def quasi_stationary_std(curve: Curve, dem_variance: float) -> np.ndarray:
    """sd_N from K down to one individual, for many parameter sets; NaN where there is no K."""
    table = np.array(curve)
    std = np.full(table.shape[1], np.nan)
    noisy = (curve.env_variance >= 0) & (curve.env_variance + dem_variance > 0)
    defined = np.flatnonzero(np.isfinite(table).all(axis=0) & (curve.slope > 0) & noisy)
    points = _COARSE if len(std) > 20 else _FINE
    for first in range(0, len(defined), _SETS_AT_ONCE):
        columns = defined[first : first + _SETS_AT_ONCE]
        part = Curve(*table[:, columns])
        std[columns] = green_function(part, dem_variance, part.pivot, 0.0, points).mean_and_std()[1]
    return std


class QuasiStationary(stats.rv_continuous):
    """The distribution of N that a Green function gives, with scipy's methods."""

    def __init__(self, green: Green, **options: Any) -> None:
        self._green, self._x = green, green.x[:, 0]
        self._density = np.exp(green.log_density - green.log_time)[:, 0]
        cells = np.diff(self._x) * (self._density[:-1] + self._density[1:]) / 2
        self._below = np.concatenate([[0.0], np.cumsum(cells)]) / cells.sum()
        super().__init__(**{"a": np.exp(self._x[0]), "name": "quasi_stationary", **options})

    def _updated_ctor_param(self) -> dict[str, Any]:
        return {**super()._updated_ctor_param(), "green": self._green}

    def _pdf(self, size: Any) -> Any:
        return np.interp(np.log(size), self._x, self._density, right=0.0) / size

    def _cdf(self, size: Any) -> Any:
        return np.interp(np.log(size), self._x, self._below)

    def _ppf(self, share: Any) -> Any:
        return np.exp(np.interp(share, self._below, self._x))

    def _stats(self) -> tuple[float, float, None, None]:
        mean, std = self._green.mean_and_std()
        return mean[0], std[0] ** 2, None, None

    def _munp(self, order: Any) -> float:
        green = self._green
        if green.tail_slope[0] + order >= 0:
            return np.inf
        with np.errstate(over="ignore"):
            return float(np.exp(green.log_years - green.log_time + order * green.x).sum())
