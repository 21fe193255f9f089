"""Bølviken-Skovlund intervals: the values that a Monte Carlo test does not reject."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lifehistory_ts.inference.hypothesis import critical_value, two_sided_pvalue, upper_tail_pvalue

NullSimulation = Callable[[float], tuple[float, np.ndarray]]
PartSimulation = Callable[[float, np.ndarray], tuple[float, np.ndarray]]

_MAX_STEPS = 40
_SHORTLIST = 10  # times the replicates in the tail
_NEAR = 1.5  # scales


class InvertibleTest:
    """A family of Monte Carlo tests of "the quantity equals this value".

    Parameters
    ----------
    simulate
        Takes a null value, and returns the data's statistic and that of each replicate simulated
        under the null, always from the same noise. The data's statistic must fall as the value
        rises, roughly like (estimate - value) / scale. NaN marks a replicate without one.
    estimate, scale
        Where the data's statistic is 0, and roughly its standard error. They guide the search.
    bounds
        The values that the quantity can take.
    anchor
        A value, usually 0, that an interval must contain exactly when its test does not reject.
    tolerance
        The search ends when its next step is below this share of `scale`. It takes that step, so
        the error left is a small part of it.
    simulate_some
        As `simulate`, for only the replicates at the given positions. With it the search's later
        steps repeat just those that may be in the tail.
    """

    def __init__(
        self,
        simulate: NullSimulation,
        *,
        estimate: float,
        scale: float,
        bounds: tuple[float, float] = (-np.inf, np.inf),
        anchor: float | None = 0.0,
        tolerance: float = 0.02,
        simulate_some: PartSimulation | None = None,
    ) -> None:
        self._simulate, self.simulate_some = simulate, simulate_some
        self._crossings: dict[tuple[float, int], float] = {}
        self._simulated: dict[float, tuple[float, np.ndarray]] = {}
        self.estimate, self.scale, self.bounds = float(estimate), float(scale), bounds
        self._anchor = anchor if anchor is not None and bounds[0] <= anchor <= bounds[1] else None
        self._tolerance = tolerance

    def statistics(self, value: float) -> tuple[float, np.ndarray]:
        """The data's statistic and the replicates', under the null `value`."""
        if value not in self._simulated:
            self._simulated[value] = self._simulate(value)
        return self._simulated[value]

    def pvalue_above(self, value: float) -> float:
        """One-sided, against a true value above `value`."""
        return upper_tail_pvalue(*self.statistics(value))

    def pvalue(self, value: float) -> float:
        return two_sided_pvalue(*self.statistics(value))

    def interval(self, alpha: float) -> tuple[float, float]:
        """Equal-tailed. When every value is rejected, both ends are the nearer bound."""
        lower, upper = self.crossing(alpha / 2, side=1), self.crossing(alpha / 2, side=-1)
        return min(lower, upper), max(lower, upper)

    def median_unbiased(self) -> float:
        """The value under which the data's statistic is the median one."""
        return self.crossing(0.5, side=1)

    def _excess(self, value: float, tail: float, side: int) -> float:
        """The data's statistic minus the critical one: positive below the end that is sought."""
        observed, simulated = self.statistics(value)
        excess = observed - side * critical_value(side * simulated, tail)
        # A test that cannot be made rejects nothing.
        return -side * np.inf if np.isnan(excess) else excess

    def _excess_by_shortlist(self, value: float, guide: float, tail: float, side: int) -> float:
        """`_excess` from the replicates that were most extreme at `guide`; NaN if it cannot be.

        They keep their noise, and so nearly their order. Unless the later half of the shortlist
        confirms that, by staying out of the tail, those beyond it cannot be trusted to.
        """
        is_near = abs(value - guide) <= _NEAR * self.scale and value not in self.bounds
        if self.simulate_some is None or not is_near or _SHORTLIST * tail > 0.5:
            return np.nan
        earlier = side * self.statistics(guide)[1]
        in_tail = tail * len(earlier)
        shortlist = np.argsort(-earlier, kind="stable")[: int(np.ceil(_SHORTLIST * in_tail))]
        observed, some = self.simulate_some(value, shortlist)
        simulated = np.where(np.isnan(earlier), np.nan, -np.inf)
        simulated[shortlist] = side * some
        critical = critical_value(simulated, tail)
        strays = np.count_nonzero(side * some[len(some) // 2 :] >= critical)
        # The root is the Monte Carlo error of the number in the tail.
        is_sure = strays <= np.sqrt(in_tail) / 3 and np.isfinite(critical)
        return observed - side * critical if is_sure else np.nan

    def crossing(self, tail: float, side: int) -> float:
        """The value at which the data's statistic is the critical one."""
        if (tail, side) not in self._crossings:
            self._crossings[tail, side] = self._search(tail, side)
        return self._crossings[tail, side]

    def _search(self, tail: float, side: int) -> float:
        """Secant steps, kept inside the bracket once there is one.

        Each step costs a whole simulation, and the excess is nearly a line of known slope, so
        this needs a third of the evaluations of a general bracketing root finder.
        """
        low, high = self.bounds
        below, above = -np.inf, np.inf  # values known to lie on either side of the crossing
        if self._anchor is not None:
            excess = self._excess(self._anchor, tail, side)
            if excess > 0 or (excess == 0 and side == 1):
                below = self._anchor
            else:
                above = self._anchor
        value = self.estimate - side * self.scale * (2.0 if tail < 0.5 else 0.0)
        if not below < value < above:
            value = below + self.scale / 2 if value <= below else above - self.scale / 2
        previous: tuple[float, float] | None = None
        reach = 4 * self.scale
        guide = np.inf if self._anchor is None else self._anchor  # the last simulated in full
        for _ in range(_MAX_STEPS):
            if above <= low or below >= high:
                return low if above <= low else high
            value = min(max(value, low), high)
            if np.isnan(excess := self._excess_by_shortlist(value, guide, tail, side)):
                excess, guide = self._excess(value, tail, side), value
            if excess == 0:
                return value
            below, above = (value, above) if excess > 0 else (below, value)
            step = self._step(value, excess, previous)
            if abs(step) > reach:
                step, reach = np.copysign(reach, step), 2 * reach
            small = abs(step) < self._tolerance * self.scale and previous is not None
            if value + step == value:  # the step is lost in rounding, so this is the crossing
                return value
            previous, value = (value, excess), float(value + step)
            if not below < value < above:
                value, small = (below + above) / 2, False
            if small or above - below < self._tolerance * self.scale:
                return min(max(value, low), high)
        if np.isinf(above - below):  # never bracketed, so the interval is open
            return high if np.isinf(above) else low
        return value

    def _step(self, value: float, excess: float, previous: tuple[float, float] | None) -> float:
        if previous is None or not np.isfinite(excess + previous[1]) or value == previous[0]:
            return excess * self.scale
        slope = (excess - previous[1]) / (value - previous[0])
        if slope < 0:
            return -excess / slope
        return np.copysign(max(abs(excess) * self.scale, 2 * abs(value - previous[0])), excess)
