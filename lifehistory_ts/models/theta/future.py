"""The years after the census: expected counts and paths, under a plan of harvest."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.theta import kernel
from lifehistory_ts.models.base.family import Scenario
from lifehistory_ts.models.base.unregulated import Futures, Runs, mix_futures
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.draws import mixed_draws, regulated_draws, unregulated_draws
from lifehistory_ts.models.theta.estimator import Fits

_MEAN_PATHS = 10_000
_IN_CACHE = 10_000


def ceiling(curve: kernel.Curve, largest: Any) -> np.ndarray:
    """The ln N above which a larger population is given the same next year.

    It is where next year's expected count would begin to fall as this year's rises, but never
    below `largest`, the largest observed start. So only crashes that the counts show are forecast.
    """
    with np.errstate(all="ignore"):
        steepness = np.log(curve.slope) + curve.theta * (largest - curve.pivot)
        rising_for = np.where(curve.theta > 0, -steepness / curve.theta, np.inf)
    return largest + np.where(steepness >= 0, 0.0, rising_for)


class _Stepper:
    """The yearly step of all futures, with one column of `fits` behind each column of ln N.

    No plan changes the random numbers that are drawn, so plans differ by their effect alone.
    """

    def __init__(
        self, design: ThetaDesign, fits: Fits, scenario: Scenario, *, deepens: bool = False
    ) -> None:
        """With `deepens`, a higher peak brings a deeper crash if the counts show an overshoot.

        They do if, by most of the `fits`, next year's count is falling at the largest start.
        """
        self._design, self._fits, self._plan = design, fits, scenario.plan
        self._drivers = design.covariates.standard(scenario.covariates)
        self._last, self._unknown, largest = design.present(fits, scenario.past)
        if scenario.initial is not None:
            self._last, self._unknown = np.log(scenario.initial[0]), 0.0
        self._ceiling = ceiling(fits.curve, largest)
        if deepens and np.mean(self._ceiling == largest) > 0.5:
            self._ceiling = np.full(self._ceiling.shape, np.inf)

    def _start(self, count: int, rng: np.random.Generator) -> np.ndarray:
        normal = rng.standard_normal(count) if self._design.noisy else np.zeros(count)
        return self._last + np.sqrt(self._unknown) * normal

    def _growing(self, year: int, x: np.ndarray) -> tuple[kernel.Curve, float, np.ndarray]:
        x = x if self._plan is None else self._plan.left(year, x)
        return self._fits.curve, self._design.dem_variance, np.minimum(x, self._ceiling)

    def expected_counts(self, rng: np.random.Generator) -> np.ndarray:
        """The mean of simulated paths, with each year's own noise averaged out exactly."""
        x, means = self._start(_MEAN_PATHS, rng), []
        for year, driver in enumerate(self._drivers):
            growing, forcing = self._growing(year, x), driver @ self._fits.effects
            means.append(kernel.expected_count(*growing, forcing).mean())
            normal = rng.standard_normal(_MEAN_PATHS // 2)
            x = kernel.step(*growing, np.append(normal, -normal), forcing)
        return np.array(means)

    def runs(self, shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        x = np.tile(self._start(shape[1], rng), (shape[0], 1))
        parts = np.array_split(x, int(np.clip(x.size // _IN_CACHE, 1, len(x))))
        for year, driver in enumerate(self._drivers):
            for part in parts:
                normal, forcing = rng.standard_normal(part.shape), driver @ self._fits.effects
                part[:] = kernel.step(*self._growing(year, part), normal, forcing)
            yield np.exp(x)


def futures(
    design: ThetaDesign, fit: Fits, scenario: Scenario, share: float, count: int
) -> Futures:
    """`count` paths, of which `share` are unregulated. The mean is at `fit` and the best walk."""

    def part(centre: Fits, draws: Fits, name: str) -> Futures:
        for_mean, noise = (
            stream(scenario.seed, f"{use} {name}") for use in ("expected", "forecast")
        )
        mean = _Stepper(design, centre, scenario).expected_counts(for_mean)
        own = _Stepper(design, draws, scenario).runs
        return Futures(mean, scenario._replace(noise=noise).paths(own, len(draws.deviance)), own)

    def walks(count: int) -> Futures:
        return part(design.walk, unregulated_draws(design, count, rng), "walks")

    rng = stream(scenario.seed, "forecast draws")
    regulated = part(fit, regulated_draws(design, count, rng), "curves")
    mixed = mix_futures(regulated, walks, share, rng)
    return Futures(mixed.mean, mixed.paths, mixed_runs(design, scenario, share), share)


def mixed_runs(
    design: ThetaDesign, scenario: Scenario, share: float, *, deepens: bool = False
) -> Runs:
    """With curves drawn afresh, of which `share` are unregulated."""

    def runs(shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        draws = mixed_draws(design, round(share * shape[1]), shape[1], rng)
        return _Stepper(design, draws, scenario, deepens=deepens).runs(shape, rng)

    return runs
