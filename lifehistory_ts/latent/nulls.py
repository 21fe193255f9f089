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
from lifehistory_ts.latent.search import QUICK_TOLERANCE, Minima, quick_search


def signed_roots(
    design: LatentDesign,
    series: np.ndarray,
    value: float | np.ndarray,
    advance: Callable[[int], object] = lambda steps: None,
    observed: float = 0.0,
) -> np.ndarray:
    """The root of twice the log likelihood ratio, positive where mu_D seems above `value`.

    A root that cannot reach `observed` is left rough.
    """
    free = Likelihood(design, series, differences=True, advance=advance)
    null = Likelihood(design, series, differences=True, strength=value, advance=advance)
    to_beat: np.ndarray | float = np.inf
    # On the way to a narrow mode, a descent can gain little at first and much later.
    if observed and not design.coordinates.has_narrow_modes:
        to_beat = quick_search(null, enough=np.inf).values - observed**2  # at the null's starts
    best = _free_search(free, to_beat)
    sign = np.sign(free.process(best.points, np.arange(free.count)).strength - value)
    enough = np.where(sign * observed < 0, np.inf, best.values + (observed / 2) ** 2)
    return _roots(sign, _null_search(null, best.points, enough).values, best.values)


def _roots(sign: np.ndarray, null: np.ndarray, free: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        ratio = null - free
    # Differences that the search cannot resolve are ties, which count against rejection.
    return sign * np.sqrt(np.where(ratio < QUICK_TOLERANCE, 0.0, ratio))


def _free_search(free: Likelihood, to_beat: np.ndarray | float = np.inf) -> Minima:
    return quick_search(free, enough=-np.inf, to_beat=to_beat)


def _null_search(
    null: Likelihood, free_angles: np.ndarray, enough: np.ndarray | float = -np.inf
) -> Minima:
    # A narrow mode that only the free search had found would reject the values right beside it.
    coordinates, nearby = null.design.coordinates, None
    if coordinates.has_narrow_modes:
        assert null.strength is not None
        angles = np.broadcast_to(free_angles, (coordinates.size, null.count))
        nearby = coordinates.with_strength(angles, null.strength)
    return quick_search(null, nearby, enough)


def null_fit(design: LatentDesign, series: np.ndarray, value: float) -> LatentFit:
    """The most likely parameters of each series among those whose mu_D is `value`."""
    angles = np.empty(0)
    if design.coordinates.has_narrow_modes:
        angles = _free_search(Likelihood(design, series, differences=True)).points
    null = Likelihood(design, series, differences=True, strength=value)
    return null.profile(_null_search(null, angles).points).fit()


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
        self._best = _free_search(free)
        self.estimate = float(free.process(self._best.points, np.zeros(1, int)).strength[0])

    def _restricted(self, values: np.ndarray) -> tuple[np.ndarray, LatentFit]:
        """The data's signed root, and its best fit, under each value."""
        series = np.tile(self._data, len(values))
        null = Likelihood(self._design, series, differences=True, strength=values)
        found = _null_search(null, self._best.points)
        roots = _roots(np.sign(self.estimate - values), found.values, self._best.values)
        return roots, null.profile(found.points).fit()

    def roots(self, values: np.ndarray) -> np.ndarray:
        return self._restricted(values)[0]

    def simulate(self, value: float) -> tuple[float, np.ndarray]:
        return self.simulate_some(value, np.arange(self._normal.shape[-1]))

    def simulate_some(self, value: float, among: np.ndarray) -> tuple[float, np.ndarray]:
        roots, fit = self._restricted(np.array([value]))
        observed, normal = float(roots[0]), self._normal.take(among, axis=-1)

        def under(fit: LatentFit) -> np.ndarray:
            runs = self._design.simulate(fit.take(0 * among), normal)
            return self._roots_of(runs, value, observed)

        simulated = under(fit)
        if value == 0 and self._design.free_start:
            # The fitted drift may be chance, so the walk without it must be rejected too.
            fit.linear[-1] = 0
            simulated = least_favourable(observed, simulated, under(fit))
        return observed, simulated

    def _roots_of(self, runs: np.ndarray, value: float, observed: float) -> np.ndarray:
        with progress_bar(f"testing mu_D = {value:.3g}", None, self._progress) as advance:
            return signed_roots(self._design, runs, value, advance, observed)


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
            other = self._roots_of((runs - design.center) / design.unit, 0.0, observed)
        else:
            on_logs, other = SeriesNulls(self._logs, self._settings).simulate(0.0)
            other = observed + (other - on_logs)
        return observed, least_favourable(observed, simulated, other)
