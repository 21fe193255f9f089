"""The years after the census: expected counts and paths, under a plan of harvest."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from lifehistory_ts.census.error import with_typical_error
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.theta import kernel
from lifehistory_ts.models.base.family import ForecastDistribution, ForecastRequest
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.search import Fits

# How far a falling curve is followed beyond the largest count, as a multiple of the counts' mean
# excess over the size at which it begins to fall. A population that overshoots every few years then
# keeps its true risk, while one recorded crash does not make every later one deeper.
OVERSHOOT_REACH = 3.0

_MEAN_PATHS = 10_000
_IN_CACHE = 10_000


def ceiling(curve: kernel.Curve, largest: Any, starts: np.ndarray) -> np.ndarray:
    """The ln N above which a larger population is given the same next year.

    It is where next year's expected count would begin to fall as this year's rises, but never
    below `largest`, the largest of the observed `starts`. It lies beyond that as far as they show
    the fall, so crashes go as deep as the counts give evidence for.
    """
    with np.errstate(all="ignore"):
        steepness = np.log(curve.slope) + curve.theta * (largest - curve.pivot)
        rising = np.where(steepness >= 0, -np.inf, np.inf)
        turn = largest + np.where(curve.theta > 0, -steepness / curve.theta, rising)
    # The mean excess is linear in the turn between neighbouring counts.
    knots = np.sort(starts)
    at_knots = np.cumsum(knots[::-1])[::-1] - knots * np.arange(len(knots), 0, -1)
    excess = np.interp(turn, knots, at_knots / len(knots))
    return np.maximum(turn, largest + OVERSHOOT_REACH * excess)


class _Stepper:
    """The yearly step of all forecasts, with one column of `fits` behind each column of ln N.

    No plan changes the random numbers that are drawn, so plans differ by their effect alone.
    """

    def __init__(self, design: ThetaDesign, fits: Fits, request: ForecastRequest) -> None:
        self._adds_error = request.census_error and design.has_error
        self._design, self._fits, self._plan = design, fits, request.plan
        self._drivers = design.covariates.standard(request.covariates)
        self._last, self._state_variance, largest = design.present(
            fits, request.past, request.memory
        )
        if request.initial is not None:
            self._last, self._state_variance = np.log(request.initial[0]), 0.0
        self._ceiling = ceiling(fits.curve, largest, design.before)

    def _start(self, count: int, rng: np.random.Generator) -> np.ndarray:
        normal = rng.standard_normal(count) if self._design.has_error else np.zeros(count)
        return self._last + np.sqrt(self._state_variance) * normal

    def _harvested(self, year: int, x: np.ndarray, *, grown: bool) -> np.ndarray:
        """The plan acts on one side of the year's growth."""
        is_due = grown == self._design.after_harvest
        return self._plan.left(year, x) if is_due and self._plan is not None else x

    def _growing(self, year: int, x: np.ndarray) -> tuple[kernel.Curve, float, np.ndarray]:
        x = np.minimum(self._harvested(year, x, grown=False), self._ceiling)
        return self._fits.curve, self._design.dem_variance, x

    def expected_counts(self, rng: np.random.Generator) -> np.ndarray:
        """The mean of simulated paths, with each year's own noise averaged out exactly."""
        x, means = self._start(_MEAN_PATHS, rng), []
        late = self._plan if self._design.after_harvest and self._plan is not None else ()
        for year, driver in enumerate(self._drivers):
            growing, forcing = self._growing(year, x), driver @ self._fits.effects
            taken = (values[year] for values in late)
            means.append(kernel.expected_count(*growing, forcing, *taken).mean())
            normal = rng.standard_normal(_MEAN_PATHS // 2)
            x = kernel.step(*growing, np.append(normal, -normal), forcing)
            x = self._harvested(year, x, grown=True)
        return np.array(means)

    def runs(self, shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        x = np.tile(self._start(shape[1], rng), (shape[0], 1))
        parts = np.array_split(x, int(np.clip(x.size // _IN_CACHE, 1, len(x))))
        for year, driver in enumerate(self._drivers):
            for part in parts:
                normal, forcing = rng.standard_normal(part.shape), driver @ self._fits.effects
                grown = kernel.step(*self._growing(year, part), normal, forcing)
                part[:] = self._harvested(year, grown, grown=True)
            sizes = np.exp(x)
            yield with_typical_error(sizes, self._design.cv, rng) if self._adds_error else sizes


def distribution(
    design: ThetaDesign, centre: Fits, draws: Fits, request: ForecastRequest
) -> ForecastDistribution:
    """The mean at `centre`, and runs for the `draws`."""

    def mean() -> np.ndarray:
        rng = stream(request.seed, "expected counts")
        return _Stepper(design, centre, request).expected_counts(rng)

    return ForecastDistribution(_Stepper(design, draws, request).runs, mean)
