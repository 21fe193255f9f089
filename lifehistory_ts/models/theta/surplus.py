"""The yield that a population can give for good, and the largest such yield."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.theta.kernel import MAX_LOG_K, Curve
from lifehistory_ts.inference.intervals import spread
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.posterior import regulated_draws, unit_root_draws
from lifehistory_ts.models.theta.search import Fits

ROWS = ("yield", "size", "harvest_rate")
_DRAWS, _BISECTIONS, _SIZES = 4000, 50, 200


def maximum(curve: Curve, after_harvest: bool) -> np.ndarray:
    """The `ROWS` at the maximum sustainable yield, as (3, curves).

    A harvest that leaves S animals can take Y = S (exp(r) - 1) a year. With x = ln S, Y rises while
    exp(r) (1 + r'(x)) > 1, and bisection finds where that ends. A curve that never falls to 0 has
    no maximum, so its yield is infinite. One that is never above 0 has a yield of 0.
    """
    with np.errstate(all="ignore"):
        log_K = np.atleast_1d(curve.log_K)
        low, high = np.zeros(len(log_K)), np.nan_to_num(log_K, nan=MAX_LOG_K)
        for _ in range(_BISECTIONS):
            x = (low + high) / 2
            steepness = curve.slope * np.exp(curve.theta * (x - curve.pivot))
            rises = curve.growth(x) + np.log1p(-steepness) > 0
            low, high = np.where(rises, x, low), np.where(rises, high, x)
        growth = np.maximum(curve.growth(x), 0.0)
        left = np.where(np.isnan(log_K), np.where(curve.r1 > 0, np.inf, 0.0), np.exp(x))
        taken = np.where(np.isnan(log_K), left, np.exp(x + growth) - left)
    return np.array([taken, left if after_harvest else left + taken, -np.expm1(-growth)])


def draws(design: ThetaDesign, seed: int) -> Curve:
    return regulated_draws(design, _DRAWS, stream(seed, "yield")).curve


def _band(curves: Curve, left: np.ndarray, alpha: float) -> np.ndarray:
    """The ends of the yield's interval at each size that a harvest leaves, as (2, sizes)."""
    with np.errstate(over="ignore"):
        yields = left[:, None] * np.expm1(curves.growth(np.log(left)[:, None]))
    return _ends(yields, alpha)


def _ends(values: np.ndarray, alpha: float) -> np.ndarray:
    return np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=1, method="nearest")


def table(
    design: ThetaDesign,
    fits: tuple[Fits, Fits],
    curves: Curve,
    alpha: float,
    seed: int,
    gammas: tuple[float, ...] = (),
) -> np.ndarray:
    """For each of `ROWS`: its value by both `fits`, and its spread and interval over `curves`.

    The yield's lower end is the most that one size is sure to give. The percentile of the maxima
    would be too high, since any error in the curve's slope raises its maximum.

    The draws lean to strong regulation, so each interval also spans the best curves at `gammas`,
    the ends of gamma's interval. If that reaches 0 it spans random walks, which have no maximum and
    are sure of their yield only at the sizes that were seen.
    """
    values = maximum(curves, design.after_harvest)
    points = np.hstack([maximum(fit.curve, design.after_harvest) for fit in fits])
    ends = [points[:, 0], *_ends(values, alpha)]
    sizes = np.geomspace(1, 10 * np.exp(design.before.max()), 2 * _SIZES)
    sure = _band(curves, sizes, alpha)[0].max()
    if gammas and not gammas[0] > 0:
        walks = unit_root_draws(design, _DRAWS, stream(seed, "yield of walks")).curve
        ends += [*_ends(maximum(walks, design.after_harvest), alpha)]
        sure = min(sure, _band(walks, np.exp([design.before.mean()]), alpha)[0, 0])
    if not design.constraints.knows_r1 and (held := [g for g in gammas if 0 < g < np.inf]):
        profile = design.profile(design.constraints._replace(gamma=np.array(held)))
        ends += [*maximum(profile.curve, design.after_harvest).T]
    lower, upper = np.min(ends, axis=0), np.max(ends, axis=0)
    lower[0] = np.clip(sure, 0, lower[0])
    points[:, [np.isnan(fit.curve.log_K) for fit in fits]] = np.nan
    std_errs = [spread(row, heavy_tailed=True) for row in values]
    return np.column_stack(
        [points, np.where(np.isnan(points[:, 0]), np.nan, std_errs), lower, upper]
    )


def by_size(
    design: ThetaDesign, fit: Fits, curves: Curve, alpha: float, name: str
) -> tuple[pd.Series, pd.DataFrame]:
    """The recorded harvests, and the yield with its band, by the size that a harvest leaves."""
    largest = np.exp(design.transitions.sizes.max())
    top = np.clip(np.nan_to_num(np.exp(fit.curve.log_K)), largest, 3 * largest)
    sizes = pd.Index(np.linspace(1, 1.05 * top, _SIZES), name=f"{name} left after the harvest")
    left = sizes.to_numpy()
    with np.errstate(over="ignore"):
        fitted = left * np.expm1(fit.curve.growth(np.log(left)))
    lower, upper = _band(curves, left, alpha)
    frame = pd.DataFrame({"yield": fitted, "lower": lower, "upper": upper}, sizes)
    return pd.Series(design.removed, design.left)[design.removed > 0], frame
