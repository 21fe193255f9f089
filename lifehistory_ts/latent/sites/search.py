"""Searches for the maximum: a short one that treats every data set alike, and a thorough one."""

from __future__ import annotations

import dataclasses

import numpy as np

from lifehistory_ts.latent.optimiser import Minima, evaluate, minimise
from lifehistory_ts.latent.search import spread_of_starts
from lifehistory_ts.latent.sites.likelihood import Kind, Likelihood, Panels
from lifehistory_ts.latent.sites.scheme import FREE_START, LEVEL, TREND, Scheme

# Newton's method leaves far less than the gain of its last step, which is what this bounds.
_QUICK_TOLERANCE, _FLAT_TOLERANCE, _QUICK_STEPS = 0.3, 0.05, 15
# (first partial autocorrelation, the signal's share): a group for each usual kind of mode.
_NEARLY_EXACT = [(0.9, 0.85), (0.6, 0.85), (0.2, 0.85), (-0.4, 0.85)]
_SLOW_AND_NOISY = [(0.9, 0.5), (0.9, 0.15), (0.6, 0.4)]
_USUAL = [(0.85, 0.5), (0.7, 0.85), (0.2, 0.85)]
_FEW_SITES = 4
_INSIDE = 0.03  # a start keeps this far from an edge, where the slope in the angles vanishes
_SPREAD, _BEST_OF_SPREAD, _MOST_ENDS = 100, 10, 4
_SAME, _NEAR = 1e-3, 8.0  # differences in deviance
# A slow return from a free start can mimic a trend, and then hides regulation. In simulated schemes
# it seldom beats a true trend by this deviance, and a true start nearly always wins by more.
_TREND_FIRST = 2.0


def _is_vague(scheme: Scheme) -> bool:
    """Whether flat stretches and rival modes call for a longer descent, and from each group."""
    return scheme.sites < _FEW_SITES and (scheme.poisson or scheme.known_error is None)


def descend(likelihood: Likelihood, starts: np.ndarray) -> Minima:
    """The best end for each data set, from (angles, starts, data sets)."""
    count = likelihood.panels.count
    found = minimise(
        likelihood,
        starts.reshape(len(starts), -1),
        np.tile(np.arange(count), starts.shape[1]),
        tolerance=_FLAT_TOLERANCE if _is_vague(likelihood.scheme) else _QUICK_TOLERANCE,
        max_steps=_QUICK_STEPS,
        best_only=True,
    )
    best = found.values.reshape(-1, count).argmin(axis=0) * count + np.arange(count)
    return Minima(found.points[:, best], found.values[best], found.converged[best])


def _candidates(likelihood: Likelihood, pairs: list[tuple[float, float]]) -> np.ndarray:
    first, share = np.array(pairs).T[:, :, None]
    if likelihood.strength is not None:
        share = np.unique(share)[:, None]
    lags = np.full((likelihood.lag_angles, len(share), likelihood.panels.count), np.pi / 2)
    if likelihood.strength is None:
        lags[0] = np.arccos(first)
    share = np.broadcast_to(share, lags.shape[1:])
    synchrony = np.clip(likelihood.panels.changes.synchrony / np.sqrt(share), 0.1, 0.9)
    return likelihood.angles(lags, share, synchrony)


def _best_starts(likelihood: Likelihood, also: np.ndarray | None = None) -> np.ndarray:
    sets = np.arange(likelihood.panels.count)
    few = _is_vague(likelihood.scheme)
    kinds = (_NEARLY_EXACT, _SLOW_AND_NOISY) if few else (_USUAL,)
    groups = [_candidates(likelihood, pairs) for pairs in kinds]
    groups += [] if also is None else [also[:, None]]
    groups = groups if few else [np.hstack(groups)]
    best = [group[:, evaluate(likelihood, group, sets).argmin(axis=0), sets] for group in groups]
    return np.stack(best, axis=1)


def _inside(likelihood: Likelihood, angles: np.ndarray) -> np.ndarray:
    """Moved off the points where a variance is 0, from which a search could not leave."""
    edge, moved = 2 * np.sqrt(_INSIDE), angles.copy()
    rest = moved[likelihood.lag_angles :]
    rest[:] = np.maximum(np.abs(rest), edge)
    for row in [0] * likelihood.scheme.has_free_scale + [-1] * (likelihood.scheme.sites > 1):
        rest[row] = np.clip(np.arccos(np.cos(rest[row])), edge, np.pi - edge)
    return moved


def quick_search(likelihood: Likelihood, start: np.ndarray | None = None) -> Minima:
    """It leaves Poisson counts linearised near the end. `start` is one more candidate."""
    panels = likelihood.panels
    if panels.mode is not None:
        first = _candidates(likelihood, _NEARLY_EXACT[:1])[:, 0] if start is None else start
        panels.linearise(likelihood.dynamics(first))
    found = descend(
        likelihood, _best_starts(likelihood, None if start is None else _inside(likelihood, start))
    )
    if panels.mode is None:
        return found
    panels.linearise(likelihood.dynamics(found.points))
    return descend(likelihood, found.points[:, None])


def release(null: Likelihood, angles: np.ndarray, free: Likelihood) -> Minima:
    """The maximum with mu_D free, given that under the null, on the same linearisation."""
    partial = np.clip(null.dynamics(angles).process.partial, _INSIDE - 1, 1 - _INSIDE)
    start = _inside(free, np.vstack([np.arccos(partial), angles[null.lag_angles :]]))
    return descend(free, _best_starts(free, start))


def thorough_search(panels: Panels, kind: Kind, strength: float | None = None) -> Minima:
    """Where each of several descents ends for one data set, best first, by the exact likelihood."""
    quick = quick_search(Likelihood(panels, strength=strength)).points
    rough = Likelihood(panels, kind=kind, strength=strength)
    spread = spread_of_starts(len(quick), _SPREAD)
    order = np.argsort(rough(spread, np.zeros(_SPREAD, dtype=int)))
    groups = _candidates(rough, _NEARLY_EXACT + _SLOW_AND_NOISY)[:, :, 0]
    starts = np.hstack([_inside(rough, quick), groups, spread[:, order[:_BEST_OF_SPREAD]]])
    ends = _finely(rough, starts)
    # Many starts share an end, and a Poisson likelihood is too dear to polish each of them.
    near = ends.values[ends.values <= ends.values[0] + _NEAR]
    kept = np.flatnonzero(np.diff(near, prepend=-np.inf) > _SAME)[:_MOST_ENDS]
    ends = Minima(ends.points[:, kept], ends.values[kept], ends.converged[kept])
    if panels.mode is None:
        return ends
    exact = Likelihood(panels, kind=kind, strength=strength, exact=True)
    return _finely(exact, _inside(exact, ends.points))


def _finely(likelihood: Likelihood, starts: np.ndarray) -> Minima:
    owners = np.zeros(starts.shape[1], dtype=int)
    found = minimise(likelihood, starts, owners, tolerance=1e-6, max_steps=60)
    order = np.argsort(found.values)
    return Minima(found.points[:, order], found.values[order], found.converged[order])


def choose_mean_paths(panels: Panels, far_deviance: float) -> np.ndarray:
    """For each data set, the free start or shared trend that gains over `far_deviance`, if any.

    One series cannot tell a moving equilibrium from a drifting walk, so it is offered no trend.
    """
    scheme, several = panels.scheme, panels.scheme.sites > 1
    if scheme.is_line.any():
        return np.full(panels.count, LEVEL)
    paths = [LEVEL, FREE_START, TREND][: 2 + several]
    costs = [0, far_deviance + _TREND_FIRST * several, far_deviance][: len(paths)]
    return np.array(paths)[np.argmin(_deviances(panels, paths).T + costs, axis=1)]


def gain_of_free_start(panels: Panels) -> np.ndarray:
    """For each data set, how far it lowers the deviance of the scheme's own mean path."""
    own, free = _deviances(panels, [panels.scheme.mean_path, FREE_START])
    return own - free


def _deviances(panels: Panels, paths: list[str]) -> np.ndarray:
    if panels.mode is not None:
        quick_search(Likelihood(panels))
    kind: Kind = "levels" if panels.scheme.sites > 1 else "full"
    schemes = (
        dataclasses.replace(panels.scheme, mean_path=path, free_lags=False) for path in paths
    )
    likelihoods = (Likelihood(panels, kind=kind, scheme=scheme) for scheme in schemes)
    return np.array([descend(each, _best_starts(each)).values for each in likelihoods])
