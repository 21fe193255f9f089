"""The years after the census: expected counts, paths, and the risk of extinction."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifehistory_ts.generators.theta import kernel as theta_kernel
from lifehistory_ts.generators.theta.kernel import Curve
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.estimator import Fits

_MEAN_PATHS = 10_000
PATHS_A_DRAW = 200


def expected_counts(
    design: ThetaDesign, fit: Fits, drivers: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The mean of simulated paths, with each year's own noise averaged out exactly."""
    curve, x, means = fit.curve, np.full(_MEAN_PATHS, design.last), []
    for forcing in drivers @ fit.effects:
        means.append(theta_kernel.expected_count(curve, design.dem_variance, x, forcing).mean())
        normal = rng.standard_normal(_MEAN_PATHS // 2)
        x = theta_kernel.step(curve, design.dem_variance, x, np.append(normal, -normal), forcing)
    return np.array(means)


def paths(
    design: ThetaDesign, draws: Fits, drivers: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Counts as (years, paths), with one column of `draws` behind each path."""
    block = rng.standard_normal((len(drivers), len(draws.deviance)))
    x = np.full(block.shape[1], design.last)
    for year, driver in enumerate(drivers):
        forcing = driver @ draws.effects
        block[year] = x = theta_kernel.step(
            draws.curve, design.dem_variance, x, block[year], forcing
        )
    return np.exp(block, out=block)


def crash_size(curve: Curve) -> np.ndarray:
    """The ln N above which nine tenths of the population are lost in a year, or NaN."""
    return curve._replace(rate=curve.rate + np.log(10)).log_K


class Risk(NamedTuple):
    by_draw: np.ndarray  # (years, draws): the share of paths that have fallen below the threshold
    crashes: float  # the share of those paths that first overshot K and crashed


def extinction_risk(
    design: ThetaDesign,
    draws: Fits,
    drivers: np.ndarray,
    threshold: float,
    rng: np.random.Generator,
) -> Risk:
    curve: Curve = draws.curve
    x = np.full((PATHS_A_DRAW, len(draws.deviance)), design.last)
    brink, crashed, shares = crash_size(curve), np.zeros(x.shape, dtype=bool), []
    for driver in drivers:
        crashed |= x > brink
        normal = rng.standard_normal(x.shape)
        x = theta_kernel.step(curve, design.dem_variance, x, normal, driver @ draws.effects)
        lost = x < np.log(threshold)
        x[lost] = -np.inf
        shares.append(lost.mean(axis=0))
    return Risk(np.array(shares), int((crashed & lost).sum()) / max(int(lost.sum()), 1))
