"""Restricted-likelihood ratios for the strength of regulation in a scheme, and their simulation."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.hypothesis import least_favourable
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import FitSettings
from lifehistory_ts.latent.sites.likelihood import Likelihood, Panels
from lifehistory_ts.latent.sites.scheme import FREE_START, LEVEL, TREND, Scheme, SiteFit
from lifehistory_ts.latent.sites.search import quick_search, release

_TIE = 0.01  # a deviance that the short search cannot resolve


def for_testing(scheme: Scheme) -> Scheme:
    """Several sites can always spare a shared trend, so that no steady rise or fall matters."""
    if scheme.sites == 1 or scheme.mean_path != LEVEL or scheme.is_line.any():
        return scheme
    return dataclasses.replace(scheme, mean_path=TREND)


def signed_roots(
    scheme: Scheme,
    counts: np.ndarray,
    value: float | np.ndarray,
    advance: Callable[[int], object] = lambda steps: None,
) -> np.ndarray:
    """The root of twice the log likelihood ratio, positive where mu_D seems above `value`."""
    panels = Panels(scheme, counts)
    null, free = (Likelihood(panels, strength=each, advance=advance) for each in (value, None))
    under_null = quick_search(null)
    best = release(null, under_null.points, free)
    with np.errstate(invalid="ignore"):
        ratio = under_null.values - best.values
    side = np.sign(free.dynamics(best.points).process.strength - value)
    return side * np.sqrt(np.where(ratio < _TIE, 0.0, ratio))


def null_fit(scheme: Scheme, counts: np.ndarray, value: float) -> SiteFit:
    """The most likely parameters of each data set among those whose mu_D is `value`."""
    null = Likelihood(Panels(scheme, counts), strength=value)
    return null.fit(quick_search(null).points)[0]


def null_fits(scheme: Scheme, counts: np.ndarray, value: float) -> list[SiteFit]:
    """Those that must all be rejected. One series' drift may be chance, so it is also left out."""
    fit = null_fit(scheme, counts, value)
    if value or scheme.sites > 1 or scheme.mean_path != FREE_START:
        return [fit]
    return [fit, dataclasses.replace(fit, coefs=np.vstack([0 * fit.coefs[:1], fit.coefs[1:]]))]


class SchemeNulls:
    """The data go through exactly the same search, and linearisation, as the replicates."""

    def __init__(self, scheme: Scheme, settings: FitSettings) -> None:
        self._scheme, self._settings = for_testing(scheme), settings
        self._data, self.strongest = scheme.counts[:, :, None], scheme.coordinates.strongest
        free = Likelihood(Panels(self._scheme))
        self.estimate = float(free.dynamics(quick_search(free).points).process.strength[0])

    def roots(self, values: np.ndarray) -> np.ndarray:
        roots = signed_roots(self._scheme, np.tile(self._data, len(values)), values)
        return np.where(values == self.estimate, 0.0, roots)

    def simulate(self, value: float) -> tuple[float, np.ndarray]:
        scheme, settings, found = self._scheme, self._settings, []
        normal = scheme.noise(settings.reps, stream(settings.seed, "likelihood ratio"))
        with progress_bar(f"testing mu_D = {value:.3g}", None, settings.progress) as advance:
            for fit in null_fits(scheme, self._data, value):
                fits = fit.take(np.zeros(settings.reps, dtype=int))
                counts = np.dstack([self._data, scheme.simulate(fits, normal, self._data)[0]])
                found.append(signed_roots(scheme, counts, value, advance))
        observed = float(found[0][0])
        return observed, least_favourable(observed, *(roots[1:] for roots in found))
