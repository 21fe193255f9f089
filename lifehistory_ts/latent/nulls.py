"""Likelihood ratios for the strength of regulation in one series, and their simulation.

They use the likelihood of the differences between counts, which is continuous at mu_D = 0.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.hypothesis import least_favourable
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.proportional import proportional_runs
from lifehistory_ts.inference.record import FitSettings
from lifehistory_ts.latent.design import LatentDesign, LatentFit
from lifehistory_ts.latent.likelihood import Likelihood
from lifehistory_ts.latent.search import QUICK_TOLERANCE, quick_search


def signed_roots(
    design: LatentDesign,
    series: np.ndarray,
    value: float | np.ndarray,
    advance: Callable[[int], object] = lambda steps: None,
) -> np.ndarray:
    """The root of twice the log likelihood ratio, positive where mu_D seems above `value`."""
    free = Likelihood(design, series, differences=True, advance=advance)
    best = quick_search(free)
    null = Likelihood(design, series, differences=True, strength=value, advance=advance)
    # A narrow mode that only the free search had found would reject the values right beside it.
    nearby = None
    if design.coordinates.has_narrow_modes:
        nearby = design.coordinates.with_strength(best.points, np.asarray(value))
    with np.errstate(invalid="ignore"):
        ratio = quick_search(null, nearby).values - best.values
    estimate = free.process(best.points, np.arange(free.count)).strength
    # Differences that the search cannot resolve are ties, which count against rejection.
    return np.sign(estimate - value) * np.sqrt(np.where(ratio < QUICK_TOLERANCE, 0.0, ratio))


def null_fit(design: LatentDesign, series: np.ndarray, value: float) -> LatentFit:
    """The most likely parameters of each series among those whose mu_D is `value`."""
    nearby = None
    if design.coordinates.has_narrow_modes:
        best = quick_search(Likelihood(design, series, differences=True))
        nearby = design.coordinates.with_strength(best.points, np.asarray(value))
    null = Likelihood(design, series, differences=True, strength=value)
    return null.profile(quick_search(null, nearby).points).fit()


def least_deviance(design: LatentDesign, strength: float | None = None) -> float:
    """That of the differences between the data, in the data's own unit."""
    likelihood = Likelihood(design, design.series[:, None], differences=True, strength=strength)
    return float(quick_search(likelihood).values[0] + 2 * likelihood.size * np.log(design.unit))


class SeriesNulls:
    """The data go through the same search as the replicates: a better one would make it eager."""

    def __init__(self, design: LatentDesign, settings: FitSettings) -> None:
        self._design, self._progress = design, settings.progress
        self._data, self.strongest = design.series[:, None], design.coordinates.strongest
        self._normal = design.noise(stream(settings.seed, "likelihood ratio"), settings.reps)
        free = Likelihood(design, self._data, differences=True)
        self.estimate = float(free.profile(quick_search(free).points).process.strength[0])

    def roots(self, values: np.ndarray) -> np.ndarray:
        return signed_roots(self._design, np.tile(self._data, len(values)), values)

    def simulate(self, value: float) -> tuple[float, np.ndarray]:
        fit = null_fit(self._design, self._data, value)
        observed, simulated = self._roots_under(fit, value)
        if value == 0 and self._design.free_start:
            # The fitted drift may be chance, so the walk without it must be rejected too.
            fit.linear[-1] = 0
            simulated = least_favourable(observed, simulated, self._roots_under(fit, value)[1])
        return observed, simulated

    def _roots_under(self, fit: LatentFit, value: float) -> tuple[float, np.ndarray]:
        fits = fit.take(np.zeros(self._normal.shape[-1], dtype=int))
        return self._roots_of(self._design.simulate(fits, self._normal), value)

    def _roots_of(self, runs: np.ndarray, value: float) -> tuple[float, np.ndarray]:
        design, series = self._design, np.hstack([self._data, runs])
        with progress_bar(f"testing mu_D = {value:.3g}", None, self._progress) as advance:
            roots = signed_roots(design, series, value, advance)
        return float(roots[0]), roots[1:]


class WithWalkOnLogs(SeriesNulls):
    """For a fit on counts, where a steady proportional decline would pass for regulation."""

    def __init__(
        self, design: LatentDesign, settings: FitSettings, logs: LatentDesign | None
    ) -> None:
        """`logs` is the same model on logarithms; None if a count is 0."""
        super().__init__(design, settings)
        self._settings, self._logs = settings, logs

    def simulate(self, value: float) -> tuple[float, np.ndarray]:
        design, (observed, simulated) = self._design, super().simulate(value)
        if value != 0:
            return observed, simulated
        if self._logs is None:
            normal = self._normal[0, : design.length, :, None]
            runs = proportional_runs(design.values[:, None], design.order, normal)[..., 0]
            runs[~design.seen] = np.nan
            other = self._roots_of((runs - design.center) / design.unit, 0.0)[1]
        else:
            on_logs, other = SeriesNulls(self._logs, self._settings).simulate(0.0)
            other = observed + (other - on_logs)
        return observed, least_favourable(observed, simulated, other)
