"""This module simulates the years after the census, under a plan of harvest.

It gives expected counts and random paths. Sizes are logarithms, x = ln N, and a population that has
died out is at -inf. A `ForecastRequest` holds the counts to start from, the coming covariates and
the plan. A `ThetaDesign` holds the fitted census, and `FittedCurves` the growth curves to follow.

A curve gives the growth rate, which is the logarithm of the expected count's yearly multiplication:

    r(x) = rate - slope * (exp(theta * (x - pivot)) - 1) / theta.

The pivot is only a reference point, at which r is `rate` and falls by `slope` for each unit of x.
The design's `before` holds the x that each fitted year grew from.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lifehistory_ts.census.error import with_typical_error
from lifehistory_ts.census.harvest import Plan
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.theta import kernel
from lifehistory_ts.models.base.family import ForecastDistribution, ForecastRequest
from lifehistory_ts.models.theta.batch import FittedCurves
from lifehistory_ts.models.theta.design import ThetaDesign

# How far a falling curve is followed beyond the largest count, as a multiple of the counts' mean
# excess over the size at which it begins to fall. A population that overshoots every few years then
# keeps its true risk, while one recorded crash does not make every later one deeper.
OVERSHOOT_REACH = 3.0

_PATHS_FOR_MEAN = 10_000
_PART_SIZE = 10_000  # paths that are stepped at once, to stay in the processor's cache


def ceiling(curve: kernel.Curve, largest: np.ndarray | float, starts: np.ndarray) -> np.ndarray:
    """Return the ln N above which a larger population is given the same next year, by each curve.

    A steep curve predicts crashes from sizes that were never seen. Let the turn be the ln N at
    which next year's expected count begins to fall as this year's rises. The ceiling is

        max(turn, largest + OVERSHOOT_REACH * mean of max(start - turn, 0)),

    where `starts` holds the ln N that the fitted years grew from, and `largest` is the largest true
    one. So crashes go as deep as the counts give evidence for.
    """
    # The logarithm of next year's expected count is x + r(x), for the growth rate r. It begins to
    # fall where the curve's steepness, -r'(x) = slope * exp(theta (x - pivot)), reaches 1. The
    # logarithm of the steepness is linear in x with the gradient theta, so its value at `largest`
    # gives the turn. Unless theta is positive the steepness does not rise with size. The turn is
    # then put at -inf if the steepness is at least 1 at the largest size, and otherwise at inf, for
    # no ceiling.
    with np.errstate(all="ignore"):
        log_steepness = np.log(curve.slope) + curve.theta * (largest - curve.pivot)
        no_turn = np.where(log_steepness >= 0, -np.inf, np.inf)
        turn = largest + np.where(curve.theta > 0, -log_steepness / curve.theta, no_turn)

    # As a function of the turn, the mean excess is linear between neighbouring starts. So it is
    # computed at those knots and interpolated. A turn below them all counts as the smallest.
    knots = np.sort(starts)
    sum_from_knot_up = np.cumsum(knots[::-1])[::-1]
    count_from_knot_up = np.arange(len(knots), 0, -1)
    # With the turn at a knot, each start from that knot up exceeds it by start - knot.
    total_excess = sum_from_knot_up - knots * count_from_knot_up
    mean_excess = np.interp(turn, knots, total_excess / len(knots))
    return np.maximum(turn, largest + OVERSHOOT_REACH * mean_excess)


class _Projection:
    """Steps populations forward by year, with one curve of `fits` behind each column of ln N.

    No plan changes the random numbers that are drawn, so plans differ by their effect alone.

    The `forcing` is the covariates' effect on a year's growth. ``plan.left(year, x)`` is the ln N
    that the year's harvest leaves of x, and a plan takes `numbers` of animals or shares (`rates`).
    """

    def __init__(self, design: ThetaDesign, fits: FittedCurves, request: ForecastRequest) -> None:
        self._design = design
        self._fits = fits
        # The paths are true sizes, unless the user asked for counts and those have an error.
        self._adds_error = request.census_error and design.has_error
        # These are the covariates of each coming year, standardised as in the fit.
        self._drivers = design.covariates.standard(request.covariates)

        # The plan acts on one side of each year's growth. If counts are made after the harvest, it
        # comes between the growth and the next count. Otherwise it comes between a count and the
        # growth. A request without a plan has None.
        self._plan_before_growth: Plan | None = None
        self._plan_after_growth: Plan | None = None
        if design.after_harvest:
            self._plan_after_growth = request.plan
        else:
            self._plan_before_growth = request.plan

        # `present` has the mean and variance of the true ln N at the last count, and the `largest`
        # true ln N of the fit. `memory` lets a run of predictions share the filtering behind it.
        present = design.present(fits, request.past, request.memory)
        self._ceiling = ceiling(fits.curve, present.largest, starts=design.before)
        if request.initial is not None:
            # The user's size for the only series replaces the last count, and is taken as exact.
            present = present._replace(mean=np.log(request.initial[0]), variance=0.0)
        self._present = present

    def _start(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the true ln N at the last count, which is uncertain only under census error."""
        if self._design.has_error:
            normal = rng.standard_normal(count)
        else:
            normal = np.zeros(count)
        return self._present.mean + np.sqrt(self._present.variance) * normal

    def _growing(self, year: int, x: np.ndarray) -> np.ndarray:
        """Return the ln N that the year grows from: what the plan leaves, up to the ceiling."""
        if self._plan_before_growth is not None:
            x = self._plan_before_growth.left(year, x)
        return np.minimum(x, self._ceiling)

    def _next_count(
        self, year: int, growing: np.ndarray, normal: np.ndarray, forcing: np.ndarray
    ) -> np.ndarray:
        """Return the true ln N at the next count, given the noise and the covariates' effect."""
        x = kernel.step(self._fits.curve, self._design.dem_variance, growing, normal, forcing)
        if self._plan_after_growth is not None:
            x = self._plan_after_growth.left(year, x)
        return x

    def expected_counts(self, rng: np.random.Generator) -> np.ndarray:
        """Return each year's mean count over simulated paths of a single curve.

        Two devices make the mean precise. Each path contributes its exact expected count, given its
        size a year earlier. And the paths go on in antithetic pairs, which have opposite noise.
        """
        curve = self._fits.curve
        x = self._start(_PATHS_FOR_MEAN, rng)
        means = []
        for year, drivers in enumerate(self._drivers):
            growing = self._growing(year, x)
            forcing = drivers @ self._fits.effects
            # Only a harvest between the growth and the count is still to be taken. One before the
            # growth is already out of `growing`.
            number_taken = 0.0
            share_taken = 0.0
            if self._plan_after_growth is not None:
                number_taken = self._plan_after_growth.numbers[year]
                share_taken = self._plan_after_growth.rates[year]
            # This is each path's expected count, in which a size below one individual counts as 0.
            expected = kernel.expected_count(
                curve, self._design.dem_variance, growing, forcing, number_taken, share_taken
            )
            means.append(expected.mean())
            normal = rng.standard_normal(_PATHS_FOR_MEAN // 2)
            x = self._next_count(year, growing, np.append(normal, -normal), forcing)
        return np.array(means)

    def runs(self, shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield each year's sizes as (repeats, curves). The repeats of a curve share one start."""
        repeats, curve_count = shape
        x = np.tile(self._start(curve_count, rng), (repeats, 1))
        part_count = int(np.clip(x.size // _PART_SIZE, 1, repeats))
        parts = np.array_split(x, part_count)  # views of the rows of x
        for year, drivers in enumerate(self._drivers):
            forcing = drivers @ self._fits.effects
            for part in parts:
                normal = rng.standard_normal(part.shape)
                part[:] = self._next_count(year, self._growing(year, part), normal, forcing)
            sizes = np.exp(x)
            if self._adds_error:
                sizes = with_typical_error(sizes, self._design.cv, rng)
            yield sizes


def distribution(
    design: ThetaDesign, estimate: FittedCurves, draws: FittedCurves, request: ForecastRequest
) -> ForecastDistribution:
    """Return a forecast whose paths follow the `draws`, and whose mean follows the `estimate`."""

    def mean() -> np.ndarray:
        rng = stream(request.seed, "expected counts")
        return _Projection(design, estimate, request).expected_counts(rng)

    return ForecastDistribution(_Projection(design, draws, request).runs, mean)
