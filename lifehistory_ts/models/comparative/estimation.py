"""The hierarchical likelihood, summed over each series' grid, and its maximum."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import BSpline

from lifehistory_ts.models.comparative.likelihood import (
    ERROR_SHARES,
    FRACTIONS,
    START_SCALES,
    GridLikelihood,
)

# The SDs of a ridge penalty, by role. It keeps the maximum finite when a mean, the spread or the
# error is 0, and is far too weak to move what the data determine: on the log mean, 5 is a factor
# of 150.
RIDGE_SDS = (5.0, 3.0, 10.0, 10.0, 3.0, 10.0, 10.0)
# The largest 1 / sqrt(shape). With more, a few regulated series could stand for any mean.
LARGEST_SPREAD = 3.0
HIGHEST_MEAN = 0.9  # as a fraction of the largest stable strength

# What a parameter acts on: the strengths, the weights of the error shares, or those of the starts.
MEAN, SPREAD, ERROR, _START_ROLE, _ROLES = 0, 1, 2, 4, len(RIDGE_SDS)
_SEARCH_STARTS = [(0.7, -3, -2), (-0.7, 2, -2), (0, -1, 2)]  # shifts of the mean, error and starts
_LOG_FRACTIONS, _SPREADS = np.arange(-120, 6) / 10, np.arange(-24, 25) / 4
SHARE_OF_CELL = ERROR_SHARES.repeat(len(START_SCALES))
_ERROR = np.linspace(-1, 1, len(ERROR_SHARES)).repeat(len(START_SCALES))
_DISPLACED = np.tile(np.arange(len(START_SCALES)) > 0, len(ERROR_SHARES))
_START = np.tile(np.append(0, np.linspace(-1, 1, len(START_SCALES) - 1)), len(ERROR_SHARES))
_FEATURES = np.column_stack([_ERROR, _ERROR**2, _DISPLACED, _START, _START**2])
_FEATURE_PAIRS = (_FEATURES[:, :, None] * _FEATURES[:, None]).reshape(len(_FEATURES), -1)
_LOG_BASE = _FEATURES @ [0, -2, -1.5, -1, -1]  # where the ridge is centred
_MOST_STEPS, _LONGEST_STEP, _LEAST_WEIGHT = 200, 2.0, 1e-12

# A smooth function of the parameters, with its gradient. It must be linear in the parameter of
# the largest slope.
Target = Callable[[np.ndarray], tuple[float, np.ndarray]]


def beta_shape(spread: np.ndarray | float) -> np.ndarray:
    return (LARGEST_SPREAD * special.expit(spread - 1)) ** -2.0


def _knots(centres: np.ndarray) -> np.ndarray:
    return centres[0] + (centres[1] - centres[0]) * np.arange(-2, len(centres) + 2)


@cache
def _weight_table() -> BSpline:
    """Beta distributions on FRACTIONS, as a cubic B-spline in the spread, of (log means, nodes).

    A node's weight is the expectation of its hat function, which is a second divided difference of
    E max(x - X, 0). That keeps the mean exact, however narrow or skewed the distribution.
    """
    blur = (2 + np.cosh(_LOG_FRACTIONS[1] - _LOG_FRACTIONS[0])) / 3  # of the spline, on the mean
    mean = np.minimum(np.exp(_LOG_FRACTIONS) / blur, HIGHEST_MEAN)[:, None]
    a = beta_shape(_SPREADS)[:, None, None]
    b, x = a * (1 - mean) / mean, FRACTIONS
    shortfall = x * special.betainc(a, b, x) - mean * special.betainc(a + 1, b, x)
    weights = np.diff(np.diff(shortfall) / np.diff(x), prepend=0, append=1)
    return BSpline(_knots(_SPREADS), np.maximum(weights, _LEAST_WEIGHT), 3)


def strength_weights(log_fraction: np.ndarray, spread: float, order: int = 0) -> np.ndarray:
    """(series, terms, nodes): the weights, and for `order` 2 their derivatives m, s, mm, ms, ss."""
    x = np.clip(log_fraction, _LOG_FRACTIONS[1], _LOG_FRACTIONS[-2])
    s = float(np.clip(spread, _SPREADS[1], _SPREADS[-2]))
    terms = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)] if order else [(0, 0)]
    weights, knots = np.empty((len(x), len(terms), len(FRACTIONS))), _knots(_LOG_FRACTIONS)
    for at, (by_mean, by_spread) in enumerate(terms):
        slab = _weight_table()(s, by_spread) * (s == spread or not by_spread)
        weights[:, at] = BSpline.construct_fast(knots, slab, 3)(x, by_mean)
        if by_mean:
            weights[x != log_fraction, at] = 0
    return weights


class Point(NamedTuple):
    """The likelihood at `params`. All but `llf` and `scores` include the ridge."""

    params: np.ndarray
    llf: float
    objective: float
    scores: np.ndarray  # (series, parameters)
    gradient: np.ndarray
    information: np.ndarray
    converged: bool = False


class Hierarchy:
    """The mixture ``L = prod_i sum_jk w_j(m_i, s) p_k(g_i) L_ijk`` and its derivatives.

    j runs over the strengths, whose weights w are a beta distribution with mean exp(m_i) and
    spread s. k runs over the error shares and starts, whose weights p are a softmax with the
    natural parameters g_i. The traits act on m_i and on the error's g_i.

    Parameters
    ----------
    grid
        Each series' L_ijk.
    traits
        (series, columns), with a constant first, of full rank.
    limits
        (series,): the largest stable strength of each, in the units that are compared.
    """

    def __init__(self, grid: GridLikelihood, traits: np.ndarray, limits: np.ndarray) -> None:
        self.grid, self.limits, self.width = grid, limits, traits.shape[1]
        q, r = np.linalg.qr(traits)
        rescale = np.sign(np.diag(r)) * np.sqrt(len(traits))
        # Orthonormal traits, so that neither the ridge nor the search depends on their coding.
        self.basis, self.to_coefs = q * rescale, np.linalg.inv(r) * rescale
        self.roles = np.repeat(np.arange(_ROLES), [self.width, 1, self.width, 1, 1, 1, 1])
        self._columns = np.ones((len(traits), len(self.roles)))
        self._columns[:, self.roles == MEAN] = self._columns[:, self.roles == ERROR] = self.basis
        self._precision = np.array(RIDGE_SDS)[self.roles] ** -2
        self.centre = np.zeros(len(self.roles))
        self.centre[0] = np.log(limits / 8).mean()

    def log_means(self, params: np.ndarray) -> np.ndarray:
        return self.basis @ params[: self.width]

    def nuisance_weights(self, params: np.ndarray) -> np.ndarray:
        """(series, error shares x starts)."""
        natural = (self._columns * params) @ np.eye(_ROLES)[self.roles, ERROR:]
        return special.softmax(natural @ _FEATURES.T + _LOG_BASE, axis=1)

    def error_share(self, params: np.ndarray) -> tuple[float, np.ndarray]:
        """The mean over populations, with its gradient."""
        p = self.nuisance_weights(params)
        means = p @ SHARE_OF_CELL
        slopes = np.pad((p * (SHARE_OF_CELL - means[:, None])) @ _FEATURES, ((0, 0), (ERROR, 0)))
        return float(means.mean()), (slopes[:, self.roles] * self._columns).mean(axis=0)

    def at(self, params: np.ndarray) -> Point:
        """Exact derivatives, by Fisher's and Louis's identities."""
        log_fraction = self.log_means(params) - np.log(self.limits)
        w = strength_weights(log_fraction, params[self.width], order=2)
        p = self.nuisance_weights(params)
        joint = (w @ self.grid.relative) * p[:, None]
        sums = joint @ np.ones(p.shape[1])
        likelihood = sums[:, 0]
        ratios = sums / likelihood[:, None]
        moments = joint[:, :3] @ _FEATURES / likelihood[:, None, None]
        before, after = p @ _FEATURES, moments[:, 0]

        first = np.hstack([ratios[:, 1:3], after])
        second = np.empty((len(p), _ROLES, _ROLES))
        second[:, :2, :2] = ratios[:, [[3, 4], [4, 5]]]
        second[:, :2, 2:], second[:, 2:, :2] = moments[:, 1:], moments[:, 1:].swapaxes(1, 2)
        pairs = ((joint[:, 0] / likelihood[:, None] - p) @ _FEATURE_PAIRS).reshape(
            second[:, 2:, 2:].shape
        )
        second[:, 2:, 2:] = pairs + before[:, :, None] * before[:, None]
        second -= first[:, :, None] * first[:, None]
        first[:, 2:] -= before

        roles, columns = self.roles, self._columns
        scores = first[:, roles] * columns
        rows = [columns[:, roles == r].T @ (second[:, r, roles] * columns) for r in range(_ROLES)]
        llf = float(np.log(likelihood).sum() + self.grid.log_peak.sum())
        pull = self._precision * (params - self.centre)
        objective = llf - pull @ (params - self.centre) / 2
        information = np.diag(self._precision) - np.vstack(rows)
        return Point(params, llf, objective, scores, scores.sum(axis=0) - pull, information)

    def maximise(
        self,
        start: np.ndarray,
        *,
        free: np.ndarray | None = None,
        held: tuple[Target, float] | None = None,
        tolerance: float = 1e-5,
    ) -> Point:
        """Newton's method with absolute eigenvalues and step halving, over the `free` parameters.

        A target is `held` at its value by solving for one parameter (the reduced gradient method).
        The search stops when a step promises less than `tolerance` in log-likelihood.
        """
        free = np.ones(len(start), dtype=bool) if free is None else free.copy()
        axes = np.eye(len(start))
        if held:
            pivot = int(np.argmax(np.abs(held[0](self.centre)[1])))
            free[pivot] = False

        def feasible(params: np.ndarray) -> Point:
            if held:
                value, slopes = held[0](params)
                params = params + axes[pivot] * (held[1] - value) / slopes[pivot]
            return self.at(params)

        point = feasible(start)
        for _ in range(_MOST_STEPS):
            moves = axes[:, free]
            if held:
                slopes = held[0](point.params)[1]
                moves[pivot] = -slopes[free] / slopes[pivot]
            curvatures, vectors = np.linalg.eigh(moves.T @ point.information @ moves)
            slope = point.gradient @ moves @ vectors
            lengths = slope / np.maximum(np.abs(curvatures), 1e-4)
            if slope @ lengths < 2 * tolerance:
                return point._replace(converged=True)
            step = moves @ vectors @ np.clip(lengths, -_LONGEST_STEP, _LONGEST_STEP)
            while (trial := feasible(point.params + step)).objective <= point.objective:
                if np.abs(step := step / 2).max() < 1e-7:  # rounding, or the edge of the table
                    return point._replace(converged=True)
            point = trial
        return point

    def best(
        self,
        *,
        fixed: np.ndarray | None = None,
        held: tuple[Target, float] | None = None,
        tolerance: float = 1e-9,
    ) -> Point:
        """The highest of several maxima. `fixed` has a value for each parameter, or NaN if free.

        Strong regulation looks like much error, and like weak regulation from distant starts.
        """
        fixed = np.full(len(self.roles), np.nan) if fixed is None else fixed
        points = []
        for shifts in _SEARCH_STARTS:
            params = self.centre.copy()
            params[np.searchsorted(self.roles, [MEAN, ERROR, _START_ROLE])] += shifts
            params = np.where(free := np.isnan(fixed), params, fixed)
            points.append(self.maximise(params, free=free, held=held, tolerance=tolerance))
        return max(points, key=lambda point: point.objective)
