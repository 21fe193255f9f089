"""This module inverts a Monte Carlo test: the interval holds the values that it does not reject.

That is Bølviken and Skovlund's interval. For a null value of the quantity, the data's statistic is
compared with those of "replicates", which are simulated under that null.

The data's statistic falls as the null value rises. So values below the interval are rejected
because it is in the replicates' upper tail, and values above because it is in their lower tail. A
`side` says which end is meant, and multiplying the statistics by it makes that tail the upper one.
The "excess" at a value is the data's statistic less the replicates' critical one. It is positive
below the end that is sought and negative above, and the end is the "crossing", where it is 0.

A `tail` is a one-sided p-value, such as 0.025. `critical_value(simulated, tail)` is the replicates'
statistic that cuts off that share at the top. It leaves out those that are NaN, and is inf if too
few remain for the tail to hold one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lifehistory_ts.inference.hypothesis import critical_value, two_sided_pvalue, upper_tail_pvalue

# This takes a null value, and returns the data's statistic and those of all the replicates.
NullSimulation = Callable[[float], tuple[float, np.ndarray]]
# This also takes the positions of some replicates, and simulates only those.
PartSimulation = Callable[[float, np.ndarray], tuple[float, np.ndarray]]

# These are the two sides.
LOWER = 1
UPPER = -1

_MAX_STEPS = 40
_SHORTLIST_OVER_TAIL = 10  # a shortlist has so many times the replicates that are in the tail
# These distances are in scales, which are rough standard errors.
_SHORTLIST_RANGE = 1.5  # how far a shortlist serves from the value at which it was made
_USUAL_END = 2.0  # how far an end is first guessed to lie from the estimate
_FIRST_LONGEST_STEP = 4  # it doubles each time that a step reaches it


class _Trial(NamedTuple):
    """A null value that the search has tried."""

    value: float
    excess: float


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
        Works as `simulate`, for only the replicates at the given positions. With it the search's
        later steps repeat just those that may be in the tail.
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
        self.estimate = float(estimate)
        self.scale = float(scale)
        self.bounds = bounds
        self.simulate_some = simulate_some
        self._simulate = simulate
        self._tolerance = tolerance
        # An anchor outside the bounds is not a possible value, and so is never tested.
        self._anchor: float | None = None
        if anchor is not None and bounds[0] <= anchor <= bounds[1]:
            self._anchor = anchor
        self._simulated: dict[float, tuple[float, np.ndarray]] = {}  # by null value
        self._crossings: dict[tuple[float, int], float] = {}  # by tail and side

    def statistics(self, value: float) -> tuple[float, np.ndarray]:
        """Return the data's and the replicates' statistics under the null `value`."""
        if value not in self._simulated:
            self._simulated[value] = self._simulate(value)
        return self._simulated[value]

    def pvalue_above(self, value: float) -> float:
        """Return the one-sided p-value, against a true value above `value`."""
        observed, simulated = self.statistics(value)
        return upper_tail_pvalue(observed, simulated)

    def pvalue(self, value: float) -> float:
        """Return the two-sided p-value of the null `value`."""
        observed, simulated = self.statistics(value)
        return two_sided_pvalue(observed, simulated)

    def interval(self, alpha: float) -> tuple[float, float]:
        """Return the equal-tailed interval. If every value is rejected, it is the nearer bound."""
        lower = self.crossing(alpha / 2, LOWER)
        upper = self.crossing(alpha / 2, UPPER)
        return min(lower, upper), max(lower, upper)

    def median_unbiased(self) -> float:
        """Return the value under which the data's statistic is the median one."""
        return self.crossing(0.5, LOWER)

    def crossing(self, tail: float, side: int) -> float:
        """Return the value at which the one-sided p-value on this `side` is `tail`."""
        if (tail, side) not in self._crossings:
            self._crossings[tail, side] = self._search(tail, side)
        return self._crossings[tail, side]

    def _excess(self, value: float, tail: float, side: int) -> float:
        """Return the data's statistic less the critical one, from all the replicates."""
        observed, simulated = self.statistics(value)
        excess = observed - side * critical_value(side * simulated, tail)
        if np.isnan(excess):  # a test that cannot be made rejects nothing
            return -side * np.inf
        return excess

    def _excess_by_shortlist(self, value: float, guide: float, tail: float, side: int) -> float:
        """Return the excess at `value` from only a shortlist of the replicates, or else NaN.

        The shortlist is those that were most extreme at `guide`, a value that was simulated in
        full. The replicates keep their noise, and so nearly their order. NaN tells the caller to
        simulate in full. It is returned if the value is far from `guide` or at a bound, if the
        shortlist would hold over half the replicates, or if the order turns out to have changed too
        much. `tail` is the one-sided p-value at the crossing.
        """
        if self.simulate_some is None:
            return np.nan
        is_near = abs(value - guide) <= _SHORTLIST_RANGE * self.scale
        is_at_bound = value in self.bounds  # it equals one of the two
        is_short = _SHORTLIST_OVER_TAIL * tail <= 0.5  # as a share of all the replicates
        if not is_near or is_at_bound or not is_short:
            return np.nan

        # 1. Simulate the shortlist again, the most extreme first. Times the side, those are the
        # largest statistics. The guide's statistics are stored, and cost nothing.
        _, simulated_at_guide = self.statistics(guide)
        at_guide = side * simulated_at_guide
        n_in_tail = tail * len(at_guide)
        length = int(np.ceil(_SHORTLIST_OVER_TAIL * n_in_tail))
        shortlist = np.argsort(-at_guide, kind="stable")[:length]
        observed, shortlisted = self.simulate_some(value, shortlist)
        shortlisted = side * shortlisted

        # 2. Find the critical value as though all the others had stayed out of the tail.
        # They get -inf, which counts as a replicate, unless they had no statistic at the guide.
        simulated = np.where(np.isnan(at_guide), np.nan, -np.inf)
        simulated[shortlist] = shortlisted
        critical = critical_value(simulated, tail)

        # 3. That assumption is trusted only if the less extreme half of the shortlist nearly all
        # stayed out too. The "strays" in the tail must be few beside the Monte Carlo error of the
        # number in the tail, which is the square root of that number. A third of that allows one
        # stray when 25 replicates are in the tail, and none when under 9 are.
        less_extreme_half = shortlisted[len(shortlisted) // 2 :]
        n_strays = np.count_nonzero(less_extreme_half >= critical)
        has_few_strays = n_strays <= np.sqrt(n_in_tail) / 3
        # The critical value is infinite if too few replicates have a statistic to fill the tail.
        if has_few_strays and np.isfinite(critical):
            return observed - side * critical  # `side` undoes the change of sign in step 1
        return np.nan

    def _search(self, tail: float, side: int) -> float:
        """Return the crossing, by secant steps that stay inside the bracket once there is one.

        Each step costs a whole simulation, and the excess is nearly a line of known slope, so this
        needs a third of the evaluations of a general bracketing root finder. If the crossing lies
        beyond a bound, that bound is returned. `below` and `above` are the nearest values known to
        lie on either side of the crossing, and are infinite until one is found.
        """
        low, high = self.bounds
        tolerance = self._tolerance * self.scale
        below, above = self._first_bracket(tail, side)
        value = self._first_guess(tail, side, below, above)
        longest_step = _FIRST_LONGEST_STEP * self.scale
        # The guide is the last value simulated in full. No value is near inf, so without an anchor
        # the first is simulated in full.
        guide = np.inf if self._anchor is None else self._anchor
        previous: _Trial | None = None
        for _ in range(_MAX_STEPS):
            # Stop if the crossing is known to lie at or beyond a bound.
            if above <= low:
                return low
            if below >= high:
                return high

            # 1. Find the excess at the value, cheaply if that can be done, and narrow the bracket.
            value = self._within_bounds(value)
            excess = self._excess_by_shortlist(value, guide, tail, side)
            if np.isnan(excess):  # a shortlist would not do
                excess = self._excess(value, tail, side)
                guide = value
            if excess == 0:
                return value
            if excess > 0:  # the excess falls as the value rises, so the crossing is higher
                below = value
            else:
                above = value

            # 2. Step towards the crossing. The first step has no secant, and never ends the search.
            trial = _Trial(value, excess)
            step = self._step(trial, previous)
            # A long or infinite step is cut short. The limit doubles, to reach a distant end soon.
            if abs(step) > longest_step:
                step = np.copysign(longest_step, step)
                longest_step *= 2
            if value + step == value:  # the step is lost in rounding, so this is the crossing
                return value
            is_last_step = abs(step) < tolerance and previous is not None
            previous = trial
            value = float(value + step)

            # 3. If the step left the bracket, bisect instead. Both its ends are then finite: one is
            # the value just tried, and the step has passed the other.
            if not below < value < above:
                value = (below + above) / 2
                is_last_step = False
            if is_last_step or above - below < tolerance:
                return self._within_bounds(value)

        # The steps ran out. If the crossing was never bracketed, the interval is open.
        if np.isinf(above):
            return high
        if np.isinf(below):
            return low
        return value

    def _within_bounds(self, value: float) -> float:
        low, high = self.bounds
        return min(max(value, low), high)

    def _first_bracket(self, tail: float, side: int) -> tuple[float, float]:
        """Return a value below the crossing and one above. One is the anchor, if there is any.

        The anchor is thus always tested, and the crossing falls on the side of it that its test
        says. At an excess of exactly 0, the search goes on from the anchor into the interval.
        """
        if self._anchor is None:
            return -np.inf, np.inf
        excess = self._excess(self._anchor, tail, side)
        if excess > 0 or (excess == 0 and side == LOWER):
            return self._anchor, np.inf
        return -np.inf, self._anchor

    def _first_guess(self, tail: float, side: int, below: float, above: float) -> float:
        """Return the value that is tried first, which lies between `below` and `above`."""
        distance = _USUAL_END if tail < 0.5 else 0.0  # the median lies near the estimate
        value = self.estimate - side * self.scale * distance
        if below < value < above:
            return value
        if value <= below:
            return below + self.scale / 2
        return above - self.scale / 2

    def _step(self, trial: _Trial, previous: _Trial | None) -> float:
        """Return the step from `trial` to where the excess is expected to be 0."""
        # Without a secant, the excess is taken to fall by 1 for each `scale`.
        by_usual_slope = trial.excess * self.scale
        if previous is None or trial.value == previous.value:
            return by_usual_slope
        if not np.isfinite(trial.excess + previous.excess):
            return by_usual_slope
        last_step = trial.value - previous.value
        slope = (trial.excess - previous.excess) / last_step
        if slope < 0:
            return -trial.excess / slope
        # The excess is flat or rising here, so go at least twice as far as the last time.
        return np.copysign(max(abs(by_usual_slope), 2 * abs(last_step)), trial.excess)
