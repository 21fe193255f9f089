"""The expected time to extinction of the yearly process itself, with no diffusion in between.

It solves T(x) = 1 + E[T(next x); next x above the barrier] by quadrature over x = ln N.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from lifehistory_ts.generators.theta.kernel import Curve, box_cox, moments

_PANEL = 2.5  # standard deviations of a year's change
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_MOST_PANELS = 500
_SURE = 8.0  # standard deviations
_UNREACHABLE = 38.0  # the normal tail beyond it is below the smallest float
_FARTHEST = 300.0  # standard deviations above K; from there on the population only sinks back
_FAR_NODES = 150
_SKETCH = 4000
_LONGEST = 1e300


def expected_years(curve: Curve, dem_variance: float, start: float, barrier: float) -> float:
    """`curve` pivots on K; `start` and `barrier` are logarithms of sizes.

    It is infinite past 1e300 years, and NaN if the noise is too small for a grid to resolve.
    """
    with np.errstate(all="ignore"):
        top, highest = _extent(curve, dem_variance, barrier)
        edges = _panel_edges(curve, dem_variance, barrier, top)
        if edges is None:
            return np.nan
        halves = np.diff(edges)[:, None] / 2
        near, weights = (edges[:-1, None] + halves * (1 + _NODES)).ravel(), halves * _WEIGHTS
        span = max(highest, start, top + 1) - top
        far = top + np.expm1(np.linspace(0, np.log1p(span), _FAR_NODES))
        x = np.concatenate([near, far, [start]])
        change, variance = moments(curve, dem_variance, x)
        mean, sd = x + change, np.sqrt(variance + 0 * x)
        moves = np.zeros((len(x), len(x)))
        deaths = special.ndtr((barrier - mean) / sd)
        escapes = special.ndtr((mean - top) / sd)
        # Scaling each row to its exact total also serves a narrow step that lands between nodes.
        scores = np.clip((near - mean[:, None]) / sd[:, None], -1e100, 1e100)
        shares = special.softmax(np.log(weights.ravel()) - scores**2 / 2, axis=1)
        moves[:, : len(near)] = shares * np.maximum(1 - deaths - escapes, 0)[:, None]
        # Far above K the time is nearly linear in x, so the mean of a step is all that matters.
        place = np.interp(mean, far, np.arange(_FAR_NODES))
        nearness = np.maximum(1 - np.abs(place[:, None] - np.arange(_FAR_NODES)), 0)
        moves[:, len(near) : -1] = nearness * escapes[:, None]
        years = _totals_until_exit(moves, deaths, np.ones((len(x), 1)))[-1, 0]
    return float(years) if years < _LONGEST else np.inf


def _extent(curve: Curve, dem_variance: float, barrier: float) -> tuple[float, float]:
    """The x up to which the noise must be resolved, and the highest that growth leads to."""
    centre = max(float(curve.pivot), barrier)
    below = np.linspace(barrier, centre, _SKETCH)
    highest = max(float(np.max(below + curve.growth(below))), centre)
    sd = np.sqrt(moments(curve, dem_variance, np.array(centre))[1])
    reach = sd * min(_UNREACHABLE / np.sqrt(min(curve.slope, 1)), _FARTHEST)
    top = reach + (highest if curve.theta > 0 else min(highest, centre + _FARTHEST * sd))
    above = centre + (top - centre) * np.geomspace(1e-6, 1, _SKETCH)
    doomed = above + curve.growth(above) < barrier - _SURE * sd
    return float(above[doomed.argmax()] if doomed.any() else top), highest


def _panel_edges(
    curve: Curve, dem_variance: float, barrier: float, top: float
) -> np.ndarray | None:
    """Panels as wide as the noise, and narrower where a steep curve spreads next year's sizes."""
    centre = max(float(curve.pivot), barrier)
    x = np.union1d(np.linspace(barrier, centre, _SKETCH), np.linspace(centre, top, _SKETCH))
    change, variance = moments(curve, dem_variance, x)
    stretch = curve.slope * (1 + curve.theta * box_cox(curve.theta, x - curve.pivot)) - 1
    density = np.where(x + change < top, np.maximum(stretch / 2, 1), 1) / np.sqrt(variance) / _PANEL
    panels = np.append(0, np.cumsum(np.diff(x) * np.minimum(density[1:], density[:-1])))
    if not panels[-1] < _MOST_PANELS:
        return None
    return np.interp(np.linspace(0, panels[-1], int(panels[-1]) + 5), panels, x)


def _totals_until_exit(moves: np.ndarray, exits: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Solve (I - moves) totals = gains for a chain that leaves each state with chance `exits`.

    It never subtracts (the elimination of Grassmann, Taksar and Heyman, by halves). An ordinary
    solver loses every digit once extinction is rarer than 1e-16 a year.
    """
    if len(moves) == 1:
        return gains / exits
    half = len(moves) // 2
    onward, back = moves[:half, half:], moves[half:, :half]
    first = _totals_until_exit(
        moves[:half, :half],
        exits[:half] + onward.sum(axis=1),
        np.column_stack([onward, exits[:half], gains[:half]]),
    )
    rest, through = onward.shape[1], back @ first
    second = _totals_until_exit(
        moves[half:, half:] + through[:, :rest],
        exits[half:] + through[:, rest],
        gains[half:] + through[:, rest + 1 :],
    )
    return np.vstack([first[:, rest + 1 :] + first[:, :rest] @ second, second])
