"""The fit of a vector autoregression: bias correction, then the residual-vector bootstrap."""

from __future__ import annotations

import numpy as np

from lifehistory_ts.inference.bias import PILOT, MeanMatch, match_mean
from lifehistory_ts.inference.record import Estimates, FitSettings
from lifehistory_ts.models.var.design import VARDesign
from lifehistory_ts.models.var.nulls import sampling_metric
from lifehistory_ts.models.var.roots import contain
from lifehistory_ts.models.var.simulator import VARSimulator, process_at

_UNSETTLED = (
    "The bias correction did not converge, and the coefficients are the closest it came. The "
    "estimate, interval and test of gamma do not depend on it."
)
_BOUNDARY = (
    "The bias correction stopped at the boundary of the stable region: no population that returns "
    "to an equilibrium gives these raw coefficients on average. The estimate, interval and test "
    "of gamma do not depend on it."
)


def estimate(design: VARDesign, settings: FitSettings) -> Estimates:
    raw = design.to_params(design.raw)
    if not settings.reps:
        return Estimates(raw, raw, np.empty((0, raw.size)))
    simulator = VARSimulator(design, settings.reps, settings.seed)
    theta, converged, notes = design.raw, True, []
    if settings.bias_correct:
        match = _correct_bias(simulator, settings)
        effects, matrix = _unpack(design, match.params)
        theta = design.assemble(design.level_for(matrix), effects, matrix)
        converged = match.converged
        notes = [_UNSETTLED] * (not converged) + [_BOUNDARY] * match.at_boundary
    process = process_at(design, theta, unbiased_noise=settings.bias_correct)
    draws = simulator.refit(process, lambda fit: design.to_params(fit.theta))
    return Estimates(design.to_params(theta), raw, draws, converged, tuple(notes))


def _unpack(design: VARDesign, matched: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The search leaves out the intercept, and holds the effects and the matrix as one vector."""
    rows = matched.reshape(-1, design.classes)
    return rows[: -design.classes], rows[-design.classes :].T


def _correct_bias(simulator: VARSimulator, settings: FitSettings) -> MeanMatch:
    design = simulator.design
    metric, level = sampling_metric(design), design.level_for(design.matrix(design.raw))

    def admit(matched: np.ndarray) -> np.ndarray:
        effects, matrix = _unpack(design, matched)
        return np.vstack([effects, contain(matrix, metric, 1.0).T]).ravel()

    def mean_estimate(matched: np.ndarray, pilot: bool) -> np.ndarray:
        theta = design.assemble(level, *_unpack(design, matched))
        process = process_at(design, theta, unbiased_noise=True)
        among = slice(PILOT if pilot else None)
        found = simulator.refit(process, lambda fit: fit.theta[:, 1:], among=among)
        found = found[np.isfinite(found).all(axis=(1, 2))]
        return found.mean(axis=0).ravel() if len(found) else matched * np.nan

    return match_mean(design.raw[1:].ravel(), mean_estimate, settings, admit=admit, tolerance=1e-3)
