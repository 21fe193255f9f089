"""Intervals and covariances that need no further simulation."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from lifehistory_ts.inference.hypothesis import critical_value

_Z = float(special.ndtri(0.975))


class Interval(NamedTuple):
    lower: float
    upper: float
    method: str

    def clipped(self, bounds: tuple[float, float]) -> Interval:
        lower, upper = np.clip([self.lower, self.upper], *bounds)
        return Interval(float(lower), float(upper), self.method)


def envelope(first: Interval, second: Interval) -> Interval:
    return Interval(min(first.lower, second.lower), max(first.upper, second.upper), "envelope")


def wald_interval(estimate: float, std_err: float, alpha: float) -> Interval:
    half_width = float(special.ndtri(1 - alpha / 2) * std_err)
    return Interval(float(estimate) - half_width, float(estimate) + half_width, "wald")


def percentile_interval(draws: np.ndarray, alpha: float) -> Interval:
    """Order statistics of the draws that are defined, chosen to agree with the p-value."""
    if np.isnan(draws).all():
        return Interval(np.nan, np.nan, "percentile")
    return Interval(
        -critical_value(-draws, alpha / 2), critical_value(draws, alpha / 2), "percentile"
    )


def studentised_interval(
    estimate: float, std_err: float, pivots: np.ndarray, alpha: float
) -> Interval:
    """The bootstrap-t interval, from replicates of (estimate - truth) / std_err."""
    low, high, _ = percentile_interval(pivots, alpha)
    return Interval(estimate - high * std_err, estimate - low * std_err, "bootstrap-t")


def spread(draws: np.ndarray, *, heavy_tailed: bool = False) -> float:
    """The standard deviation of the draws that are defined.

    Ratios such as a return time have none, and get half their central 68% range instead.
    """
    draws = draws[~np.isnan(draws)]
    if len(draws) < 2:
        return np.nan
    if not heavy_tailed and np.isfinite(draws).all():
        return float(draws.std(ddof=1)) if np.ptp(draws) else 0.0
    low, high = np.quantile(draws, special.ndtr([-1.0, 1.0]), method="nearest")
    return float(high - low) / 2 if np.isfinite([low, high]).all() else np.inf


def matched_strengths(
    draws: np.ndarray, lower: float, median: float, upper: float, pvalue: float
) -> np.ndarray:
    """Strengths of regulation in the rank order of `draws` that follow an inverted test.

    Their quantiles pass through its median and its 95% interval, and are linear in the normal
    score in between. When that interval reaches 0, a share `pvalue` of them is 0.
    """
    scores = np.array([-2 * _Z, -_Z, 0.0, _Z, 2 * _Z])
    knots = np.array([2 * lower - median, lower, median, upper, 2 * upper - median])
    if lower <= 0:
        edge = special.ndtri(pvalue)
        kept = (knots > 0) & (scores > edge)
        scores, knots = np.append(edge, scores[kept]), np.append(0.0, knots[kept])
    wanted = special.ndtri(stats.rankdata(draws) / (len(draws) + 1))
    return np.maximum(np.interp(wanted, scores, knots), 0)


def from_bootstrap(params: np.ndarray, draws: np.ndarray) -> np.ndarray:
    defined = np.isfinite(params) & (np.isfinite(draws).sum(axis=0) > 1)
    draws = draws[np.isfinite(draws[:, defined]).all(axis=1)][:, defined]
    covariance = np.full((len(defined),) * 2, np.nan)
    if len(draws) > 1 and defined.any():
        # Shifted, so that a fixed parameter gets exactly 0.
        covariance[np.ix_(defined, defined)] = np.cov(draws - draws[0], rowvar=False)
    return covariance


def from_hessian(
    maximum: np.ndarray, hessian: Callable[[np.ndarray], np.ndarray], free: np.ndarray
) -> np.ndarray:
    covariance = np.zeros((len(free),) * 2)
    block = np.ix_(free, free)
    covariance[block] = np.nan
    if np.isfinite(maximum).all():
        information = -hessian(maximum)[block]
        if np.isfinite(information).all() and (np.diag(information) > 0).all():
            size = np.sqrt(np.diag(information))  # parameters differ by many powers of ten
            scaled = information / size / size[:, None]
            if np.linalg.eigvalsh(scaled)[0] > 1e-14:
                covariance[block] = np.linalg.inv(scaled) / size / size[:, None]
    return covariance
