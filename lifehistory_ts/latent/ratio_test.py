"""The interval for mu_D that inverts a simulated likelihood-ratio test, rival modes and all."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from lifehistory_ts.inference.composite import OtherNull, composite_null
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.latent.nulls import Nulls

_NEAR_ZERO = 1e-3  # the least mu_D that can be an upper end; below it the interval is [0, 0]
_GRID_POINTS = 40
_USUAL_CRITICAL, _HOPELESS = 2.0, 3.5  # sizes of the signed root
_TOLERANCE = 0.1


class RatioTest(InvertibleTest):
    def __init__(
        self,
        nulls: Nulls,
        progress: bool | None,
        maximum: float,
        *,
        tests_one: bool,
        others: Sequence[OtherNull] = (),
    ) -> None:
        """`tests_one` if the sum of the lags is a parameter, whose p-value tests mu_D = 1.

        `others` are further models without regulation, which must be rejected too.
        """
        self._tests_one = tests_one
        self._progress, self._maximum = progress, maximum
        estimate, top = nulls.estimate, nulls.strongest
        self._grid = np.union1d(
            np.geomspace(_NEAR_ZERO, top, _GRID_POINTS), [estimate, min(top, 1)]
        )
        self._roots = np.abs(nulls.roots(self._grid))
        scale = max(np.ptp(self._grid[self._roots <= _USUAL_CRITICAL]) / 4, 10 * _NEAR_ZERO)
        super().__init__(
            composite_null(nulls.simulate, others),
            estimate=estimate,
            scale=scale,
            bounds=(0.0, top),
            simulate_some=nulls.simulate,
        )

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
        ends = lower, 0.0 if at_zero and upper <= _NEAR_ZERO else upper, self._maximum
        return min(ends), max(ends)

    def spanning_pvalue(self, value: float) -> float:
        """The two-sided p-value that agrees with `interval`: the largest from `value` outwards."""
        if value > self.bounds[1]:
            return 2 / (1 + len(self.statistics(0.0)[1]))  # the least that the replicates can show
        if (value - self.estimate) * (value - self._maximum) < 0:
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
        # The end must fall on the side of 1 that its p-value says.
        passes_one = self._tests_one and min(inner, outer) < 1 < max(inner, outer)
        search = InvertibleTest(
            statistics,
            estimate=inner,
            scale=abs(guess - inner) / 2,
            bounds=(min(inner, outer), max(inner, outer)),
            anchor=1.0 if passes_one else 0.0 if side == 1 else None,
            tolerance=_TOLERANCE,
            simulate_some=self.simulate_some,
        )
        return max(float(search.crossing(tail, side)), _NEAR_ZERO * passes_one)
