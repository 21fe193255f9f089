"""The fit: the maximum and its rivals, then the parametric bootstrap."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import Estimates, FitSettings
from lifehistory_ts.latent import search
from lifehistory_ts.latent.design import LatentDesign, LatentFit
from lifehistory_ts.latent.likelihood import Likelihood
from lifehistory_ts.latent.optimiser import Minima
from lifehistory_ts.latent.process import Process
from lifehistory_ts.models.hidden.layout import UNSETTLED, error_explains_all
from lifehistory_ts.models.statespace.coordinates import search_without_error

RIVAL_DEVIANCE = 4.0  # 2 units of log-likelihood
_MOST_RIVALS = 4
_SAME_PARTIAL, _SAME_SHARE = 0.05, 0.1
_NEGLIGIBLE = 1e-6  # a variance that is this share of the total is 0

_NO_SIGNAL = (
    "The stated census error explains all the variance of the counts, so the data cannot tell "
    "whether the population is regulated, and nothing is estimated. Check obs_variance: it is the "
    "variance of the error in the log counts, so a CV of 20% is about 0.04."
)


def estimate(design: LatentDesign, settings: FitSettings) -> Estimates:
    """`extra` holds the modes, best first: as angles, and as `LatentFit.to_array` gives them."""
    with progress_bar("search and bootstrap", None, settings.progress) as advance:
        likelihood = Likelihood(design, design.series[:, None], differences=False, advance=advance)
        ends = search.thorough_search(likelihood)
        if design.known_error is None:
            # Whether or not it is a mode, this is the fit that the user would otherwise have made.
            ends = _joined(search_without_error(likelihood), ends)
        profile = likelihood.profile(ends.points, np.zeros(len(ends.values), dtype=int))
        fits = _snapped(design, profile.fit())
        kept = _distinct(ends, fits.process)
        best = fits.take(kept[:1])
        params = design.to_params(best)[0]
        extra: dict[str, Any] = {
            "modes": fits.take(kept).to_array(),
            "angles": ends.points[:, kept],
        }
        if error_explains_all(design, best):
            params[:-1], extra["no_signal"] = np.nan, True
            draws = np.tile(params, (settings.reps, 1))
            return Estimates(params, params, draws, True, (_NO_SIGNAL,), extra)
        draws = np.empty((0, len(params)))
        if settings.reps:
            draws, std_errs = _bootstrap(design, best, ends.points[:, kept[:1]], settings, advance)
            miss = design.level(draws) - design.level(params[None])
            extra["equilibrium_pivots"] = miss / std_errs
            std_errs = profile.std_err(design.equilibrium_weights(profile.process))
            extra["equilibrium_std_err"] = float(std_errs[kept[0]])
    converged = bool(ends.converged[kept[0]])
    return Estimates(params, params, draws, converged, () if converged else (UNSETTLED,), extra)


def _bootstrap(
    design: LatentDesign,
    best: LatentFit,
    angles: np.ndarray,
    settings: FitSettings,
    advance: Callable[[int], object],
) -> tuple[np.ndarray, np.ndarray]:
    """The parameters refitted to each simulated series, and the standard error of its mean."""
    normal = design.noise(stream(settings.seed, "bootstrap"), settings.reps)
    series = design.simulate(best.take(np.zeros(settings.reps, dtype=int)), normal)
    likelihood = Likelihood(design, series, differences=False, advance=advance)
    found = search.quick_search(likelihood, angles, enough=-np.inf)
    profile = likelihood.profile(_onto_edges(likelihood, found))
    fits = _snapped(design, profile.fit())
    draws = design.to_params(fits)
    draws[fits.process.is_fixed_cycle, -2] = 0.0  # only the edge keeps their noise above 0
    return draws, profile.std_err(design.equilibrium_weights(profile.process))


def _onto_edges(likelihood: Likelihood, found: Minima) -> np.ndarray:
    """The angles, with a variance of 0 wherever that is no worse.

    The quick search stops short of it, and a variance's p-value counts the replicates at 0.
    """
    points, values = found.points, found.values
    no_signal, no_error = 0.0, np.pi
    for edge in (no_signal, no_error) if likelihood.design.known_error is None else (no_signal,):
        moved = np.vstack([points[:-1], np.full(len(values), edge)])
        there = likelihood(moved, np.arange(len(values)))
        points, values = np.where(there <= values, moved, points), np.minimum(there, values)
    return points


def _joined(first: Minima, second: Minima) -> Minima:
    return Minima(
        np.hstack([first.points, second.points]),
        np.append(first.values, second.values),
        np.append(first.converged, second.converged),
    )


def _snapped(design: LatentDesign, fit: LatentFit) -> LatentFit:
    """A search only nears a variance of 0; this puts it there."""
    process = fit.process
    signal, error = process.signal, process.error
    least = _NEGLIGIBLE * (signal + error)
    if design.known_error is None:
        error = np.where(error < least, 0.0, error)
    if design.error_pattern[design.seen].all():  # exact counts need some process noise
        signal = np.where(signal < least, 0.0, signal)
    return LatentFit(Process(process.partial, signal, error), fit.linear)


def _distinct(ends: Minima, process: Process) -> np.ndarray:
    """The columns of the best fit and of its rivals. Of equals, the less regulated comes first."""
    excess = ends.values - ends.values.min()
    share = process.signal / (process.signal + process.error)
    kept: list[int] = []
    for column in np.lexsort((process.strength.round(2), excess.round(5))):
        if kept and (excess[column] > RIVAL_DEVIANCE or not ends.converged[column]):
            continue
        apart = np.abs(process.partial[:, kept] - process.partial[:, [column]]).max(axis=0)
        same = (apart < _SAME_PARTIAL) & (np.abs(share[kept] - share[column]) < _SAME_SHARE)
        # Along a level ridge every start ends somewhere else, and one of them stands for all.
        same |= (np.abs(excess[kept] - excess[column]) < 1e-4) & (len(kept) > 1)
        first_exact = process.error[column] == 0 and process.error[kept].all()
        if first_exact or (not same.any() and len(kept) <= _MOST_RIVALS):
            kept.append(column)
    return np.array(kept)
