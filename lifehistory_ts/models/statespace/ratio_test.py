"""The likelihood-ratio test of a value of mu_D, calibrated by simulation, and its inversion."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.hypothesis import least_favourable, upper_tail_pvalue
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.models.base.estimates import FitSettings
from lifehistory_ts.models.statespace.design import Fit, StateSpaceDesign
from lifehistory_ts.models.statespace.likelihood import Likelihood
from lifehistory_ts.models.statespace.process import with_strength
from lifehistory_ts.models.statespace.search import QUICK_TOLERANCE, quick_search

_NEAR_ZERO = 1e-3  # the least mu_D that can be an upper end; below it the interval is [0, 0]
_GRID_POINTS = 40
_USUAL_CRITICAL, _HOPELESS = 2.0, 3.5  # sizes of the signed root
_TOLERANCE = 0.1


def signed_roots(
    design: StateSpaceDesign,
    series: np.ndarray,
    value: float | np.ndarray,
    advance: Callable[[int], object] = lambda steps: None,
) -> np.ndarray:
    """The root of twice the log likelihood ratio, positive where mu_D seems above `value`."""
    free = Likelihood(design, series, differences=True, advance=advance)
    best = quick_search(free)
    null = Likelihood(design, series, differences=True, strength=value, advance=advance)
    # A narrow mode that only the free search had found would reject the values right beside it.
    nearby = with_strength(best.points, np.asarray(value)) if design.order > 1 else None
    with np.errstate(invalid="ignore"):
        ratio = quick_search(null, nearby).values - best.values
    estimate = free.process(best.points, np.arange(free.count)).strength
    # Differences that the search cannot resolve are ties, which count against rejection.
    return np.sign(estimate - value) * np.sqrt(np.where(ratio < QUICK_TOLERANCE, 0.0, ratio))


def null_fit(design: StateSpaceDesign, series: np.ndarray, value: float) -> Fit:
    """The most likely parameters of each series among those whose mu_D is `value`."""
    nearby = None
    if design.order > 1:
        best = quick_search(Likelihood(design, series, differences=True))
        nearby = with_strength(best.points, np.asarray(value))
    null = Likelihood(design, series, differences=True, strength=value)
    return null.profile(quick_search(null, nearby).points).fit()


class RatioTest(InvertibleTest):
    """The data go through the same search as the replicates: a better one would make it eager."""

    def __init__(
        self, design: StateSpaceDesign, settings: FitSettings, maximum: float | None = None
    ) -> None:
        self._maximum = maximum
        self._design, self._progress = design, settings.progress
        self._data = design.series[:, None]
        shape = (2, design.length, settings.reps)
        self._normal = stream(settings.seed, "likelihood ratio").standard_normal(shape)
        top = 2.0**design.order
        free = Likelihood(design, self._data, differences=True)
        estimate = float(free.profile(quick_search(free).points).process.strength[0])
        self._grid = np.union1d(np.geomspace(_NEAR_ZERO, top, _GRID_POINTS), [estimate, 1.0])
        self._roots = np.abs(signed_roots(design, np.tile(self._data, len(self._grid)), self._grid))
        scale = max(np.ptp(self._grid[self._roots <= _USUAL_CRITICAL]) / 4, 10 * _NEAR_ZERO)
        super().__init__(self._simulate_null, estimate=estimate, scale=scale, bounds=(0.0, top))

    def _simulate_null(self, value: float) -> tuple[float, np.ndarray]:
        fit = null_fit(self._design, self._data, value)
        observed, simulated = self._roots_under(fit, value)
        if value == 0 and self._design.free_start:
            # The fitted drift may be chance, so the walk without it must be rejected too.
            fit.linear[-1] = 0
            simulated = least_favourable(observed, simulated, self._roots_under(fit, value)[1])
        return observed, simulated

    def _roots_under(self, fit: Fit, value: float) -> tuple[float, np.ndarray]:
        design, fits = self._design, fit.take(np.zeros(self._normal.shape[-1], dtype=int))
        series = np.hstack([self._data, design.simulate(fits, self._normal)])
        with progress_bar(f"testing mu_D = {value:.3g}", None, self._progress) as advance:
            roots = signed_roots(design, series, value, advance)
        return float(roots[0]), roots[1:]

    def interval(self, alpha: float) -> tuple[float, float]:
        """From the least to the greatest value that is not rejected.

        With rival modes those values can form several stretches, and the interval spans them.
        It also holds `maximum`, the estimate that is reported beside it.
        """
        with progress_bar("interval for mu_D", None, self._progress) as advance:

            def statistics(value: float) -> tuple[float, np.ndarray]:
                advance(1)
                return self.statistics(value)

            at_zero = self.pvalue_above(0.0) > alpha / 2
            lower = 0.0 if at_zero else self._end(statistics, alpha / 2, side=1)
            upper = self._end(statistics, alpha / 2, side=-1)
        ends = [lower, 0.0 if at_zero and upper <= _NEAR_ZERO else upper]
        if self._maximum is not None:
            ends.append(self._maximum)
        return min(ends), max(ends)

    def spanning_pvalue(self, value: float) -> float:
        """The two-sided p-value that agrees with `interval`: the largest from `value` outwards."""
        if self._maximum is not None and (value - self.estimate) * (value - self._maximum) < 0:
            return 1.0
        side = 1 if value < self.estimate else -1
        further = [*self._rivals(value, side), *([0.0] if side == 1 else [])]
        tails = [
            upper_tail_pvalue(side * root, side * others)
            for root, others in map(self.statistics, [value, *further])
        ]
        return min(1.0, 2 * max(tails))

    def _rivals(self, start: float, side: int) -> np.ndarray:
        """Where the data's likelihood peaks again, below `start` or above it; outermost first."""
        beyond = side * (self._grid - start) <= 0
        values, roots = self._grid[beyond][::-side], self._roots[beyond][::-side]
        padded = np.concatenate([[-np.inf], roots, [np.inf]])
        peaks = (roots < padded[:-2] - 0.01) & (roots <= padded[2:])
        peaks[-1] |= side == -1  # it also levels off, where all the variance becomes error
        return values[peaks & (roots < _HOPELESS)][::-1]

    def _end(
        self, statistics: Callable[[float], tuple[float, np.ndarray]], tail: float, side: int
    ) -> float:
        """The lower end for `side` 1, and the upper for -1."""
        inner = max(self.estimate, _NEAR_ZERO)
        for value in self._rivals(inner, side):
            statistics(value)
            if side * self._excess(value, tail, side) < 0:
                inner = value
                break
        outer = self.bounds[side == -1]
        if inner == outer:
            return outer
        unlikely = self._grid[(side * (self._grid - inner) < 0) & (self._roots > _USUAL_CRITICAL)]
        guess = unlikely[::-side][0] if len(unlikely) else outer
        # At maturity 1 the p-value of b1 tests mu_D = 1, and the end must fall on its side of it.
        passes_one = self._design.order == 1 and min(inner, outer) < 1 < max(inner, outer)
        search = InvertibleTest(
            statistics,
            estimate=inner,
            scale=abs(guess - inner) / 2,
            bounds=(min(inner, outer), max(inner, outer)),
            anchor=1.0 if passes_one else 0.0 if side == 1 else None,
            tolerance=_TOLERANCE,
        )
        return max(float(search._crossing(tail, side)), _NEAR_ZERO * passes_one)
