"""The maximum of the full and of the restricted likelihood, then the parametric bootstrap."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import Estimates, FitSettings
from lifehistory_ts.latent.optimiser import Minima
from lifehistory_ts.latent.sites.gaussian import Dynamics
from lifehistory_ts.latent.sites.likelihood import Kind, Likelihood, Panels
from lifehistory_ts.latent.sites.scheme import Scheme, SiteFit
from lifehistory_ts.latent.sites.search import quick_search, thorough_search
from lifehistory_ts.models.sites.layout import Layout

RIVAL_DEVIANCE = 4.0
_NEGLIGIBLE, _SAME_PARTIAL = 1e-5, 0.05
_UNSETTLED = "The search for the maximum did not converge, and the estimates are the best it found."


def estimate(layout: Layout, settings: FitSettings) -> Estimates:
    """`extra` holds the `modes` of the full likelihood and the `best` fit, as arrays."""
    scheme = layout.scheme
    kind: Kind = "restricted" if settings.bias_correct else "full"
    ends, modes, std_errs = _maxima(scheme, "full")
    converged, first = bool(ends.converged[0]), np.array([0])
    raw = best = modes.take(first)
    if settings.bias_correct:
        ends, best, std_errs = _maxima(scheme, kind)
        best, converged = best.take(first), converged and bool(ends.converged[0])
    params, params_raw = layout.to_params(best)[0], layout.to_params(raw)[0]
    extra: dict[str, Any] = {"modes": modes.to_array(), "best": best.to_array()}
    extra["equilibrium_std_err"] = float(std_errs[0])
    draws = np.empty((0, len(params)))
    if settings.reps:
        with progress_bar("bootstrap", None, settings.progress) as advance:
            refits, misses, std_errs = _bootstrap(scheme, best, kind, settings, advance)
        draws = layout.to_params(refits) + (params_raw - params)
        with np.errstate(all="ignore"):
            extra |= {"equilibrium_misses": misses, "equilibrium_pivots": misses / std_errs}
    return Estimates(
        params, params_raw, draws, converged, () if converged else (_UNSETTLED,), extra
    )


def log_total(scheme: Scheme, fit: SiteFit) -> np.ndarray:
    """The logarithm of the sum of the sites' equilibria."""
    return special.logsumexp(scheme.log_equilibria(fit), axis=0)


def _maxima(scheme: Scheme, kind: Kind) -> tuple[Minima, SiteFit, np.ndarray]:
    """The best fit and its rivals, and the standard error of the log of each one's total K."""
    panels = Panels(scheme)
    ends = thorough_search(panels, kind)
    owners = np.zeros(len(ends.values), dtype=int)
    fits, std_errs = Likelihood(panels, kind=kind, exact=True).fit(ends.points, owners)
    if scheme.poisson and kind != "full":  # the levels at the joint mode would be too high
        fits = Likelihood(panels, kind="full", exact=True).fit(ends.points, owners)[0]
    kept, partial = [0], fits.dynamics.process.partial
    for column in np.flatnonzero(ends.converged & (ends.values < ends.values[0] + RIVAL_DEVIANCE)):
        if np.abs(partial[:, kept] - partial[:, [column]]).max(axis=0).min() > _SAME_PARTIAL:
            kept.append(int(column))
    return ends, _snapped(scheme, fits.take(np.array(kept))), std_errs


def _snapped(scheme: Scheme, fit: SiteFit) -> SiteFit:
    """A search only nears a variance of 0; this puts it there."""
    process, synchrony = fit.dynamics.process, fit.dynamics.synchrony
    if scheme.known_error is None:
        error = np.where(process.error < _NEGLIGIBLE * process.signal, 0.0, process.error)
        process = dataclasses.replace(process, error=error)
    synchrony = np.where(np.abs(synchrony - 0.5) > 0.5 - _NEGLIGIBLE, synchrony.round(), synchrony)
    return SiteFit(Dynamics(process, synchrony, fit.dynamics.scales), fit.levels, fit.coefs)


def _bootstrap(
    scheme: Scheme,
    best: SiteFit,
    kind: Kind,
    settings: FitSettings,
    advance: Callable[[int], object],
) -> tuple[SiteFit, np.ndarray, np.ndarray]:
    """The refits, by how much each misses the log of its own total K, and its standard error."""
    normal = scheme.noise(settings.reps, stream(settings.seed, "bootstrap"))
    fits = best.take(np.zeros(settings.reps, dtype=int))
    counts, truth = scheme.simulate(fits, normal, scheme.counts[:, :, None])
    likelihood = Likelihood(Panels(scheme, counts), kind=kind, advance=advance)
    refits, std_errs = likelihood.fit(quick_search(likelihood).points)
    return _snapped(scheme, refits), log_total(scheme, refits) - log_total(scheme, truth), std_errs
