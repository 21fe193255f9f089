"""The years after the census: expected counts, paths, and the risk of extinction."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.theta import kernel
from lifehistory_ts.models.base.unregulated import Futures, mix_futures
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.draws import mixed_draws, regulated_draws, unregulated_draws
from lifehistory_ts.models.theta.estimator import Fits

_MEAN_PATHS = 10_000
RISK_DRAWS, PATHS_A_DRAW = 1000, 200
_PATHS_IN_CACHE = 10  # of each draw


def ceiling(curve: kernel.Curve, largest: float) -> np.ndarray:
    """The ln N above which a larger population is given the same next year.

    It is where next year's expected count would begin to fall as this year's rises, but never
    below `largest`, the largest observed start. So only crashes that the counts show are forecast.
    """
    with np.errstate(all="ignore"):
        steepness = np.log(curve.slope) + curve.theta * (largest - curve.pivot)
        rising_for = np.where(curve.theta > 0, -steepness / curve.theta, np.inf)
    return largest + np.where(steepness >= 0, 0.0, rising_for)


class _Stepper(NamedTuple):
    """The yearly step of all futures, with one column of `fits` behind each column of x."""

    fits: Fits
    dem_variance: float
    ceiling: np.ndarray

    @classmethod
    def of(cls, design: ThetaDesign, fits: Fits) -> _Stepper:
        return cls(fits, design.dem_variance, ceiling(fits.curve, design.before.max()))

    def step(self, x: np.ndarray, driver: np.ndarray, normal: np.ndarray) -> np.ndarray:
        x, forcing = np.minimum(x, self.ceiling), driver @ self.fits.effects
        return kernel.step(self.fits.curve, self.dem_variance, x, normal, forcing)

    def expected(self, x: np.ndarray, driver: np.ndarray) -> np.ndarray:
        x, forcing = np.minimum(x, self.ceiling), driver @ self.fits.effects
        return kernel.expected_count(self.fits.curve, self.dem_variance, x, forcing)


def forecast(
    design: ThetaDesign,
    fit: Fits,
    drivers: np.ndarray,
    share: float,
    count: int,
    seed: int,
) -> Futures:
    """`count` paths, of which `share` are unregulated. The mean is at `fit` and the best walk."""

    def futures(centre: Fits, draws: Fits, name: str) -> Futures:
        mean = _expected_counts(design, centre, drivers, stream(seed, f"expected {name}"))
        return Futures(mean, _paths(design, draws, drivers, stream(seed, f"forecast {name}")))

    def walks(count: int) -> Futures:
        return futures(design.walk, unregulated_draws(design, count, rng), "walks")

    rng = stream(seed, "forecast draws")
    regulated = futures(fit, regulated_draws(design, count, rng), "curves")
    return mix_futures(regulated, walks, share, rng)


def _expected_counts(
    design: ThetaDesign, fit: Fits, drivers: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The mean of simulated paths, with each year's own noise averaged out exactly."""
    stepper, x, means = _Stepper.of(design, fit), np.full(_MEAN_PATHS, design.last), []
    for driver in drivers:
        means.append(stepper.expected(x, driver).mean())
        normal = rng.standard_normal(_MEAN_PATHS // 2)
        x = stepper.step(x, driver, np.append(normal, -normal))
    return np.array(means)


def _paths(
    design: ThetaDesign, draws: Fits, drivers: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Counts as (years, paths), with one column of `draws` behind each path."""
    block = rng.standard_normal((len(drivers), len(draws.deviance)))
    stepper, x = _Stepper.of(design, draws), np.full(block.shape[1], design.last)
    for year, driver in enumerate(drivers):
        block[year] = x = stepper.step(x, driver, block[year])
    return np.exp(block, out=block)


class Risk(NamedTuple):
    by_draw: np.ndarray  # (years, draws): the share of paths that have fallen below the threshold
    walks: int  # the first draws are unregulated, this many of them


def extinction_risk(
    design: ThetaDesign,
    drivers: np.ndarray,
    threshold: float,
    share: float,
    rng: np.random.Generator,
) -> Risk:
    """The risk under each of `RISK_DRAWS` curves, of which `share` are unregulated."""
    walks = round(share * RISK_DRAWS)
    stepper = _Stepper.of(design, mixed_draws(design, walks, RISK_DRAWS, rng))
    x, shares = np.full((PATHS_A_DRAW, RISK_DRAWS), design.last), []
    for driver in drivers:
        for part in np.split(x, PATHS_A_DRAW // _PATHS_IN_CACHE):
            part[:] = stepper.step(part, driver, rng.standard_normal(part.shape))
        lost = x < np.log(threshold)
        x[lost] = -np.inf
        shares.append(lost.mean(axis=0))
    return Risk(np.array(shares), walks)
