"""Bias correction by indirect inference: the parameters whose mean estimate is the observed one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import FitSettings

VectorMap = Callable[[np.ndarray], np.ndarray]

PILOT = 400
_MAX_STEPS = 25
_LONGEST_STEP = 0.5


@dataclass(frozen=True)
class IndirectEstimate:
    params: np.ndarray
    converged: bool
    at_boundary: bool  # no admissible parameters match, and these are where the search stopped


def indirect_inference(
    observed: np.ndarray,
    mean_estimate: Callable[[np.ndarray, bool], np.ndarray],
    settings: FitSettings,
    *,
    admit: VectorMap = lambda params: params,
    tolerance: float = 5e-4,
) -> IndirectEstimate:
    """Solve ``mean_estimate(params) = observed`` by fixed-point iteration. It always returns.

    `mean_estimate` simulates at fixed noise; if its second argument is true, with only `PILOT`
    replicates. Those go first, so that the full-sized simulation runs only two or three times.
    `admit` moves parameters into the allowed region. Scale the parameters to be of order 1.
    """
    params = admit(observed)
    gain = np.eye(len(observed))
    with progress_bar("bias correction", None, settings.progress) as advance:

        def simulate(params: np.ndarray, pilot: bool) -> np.ndarray:
            advance(1)
            return mean_estimate(params, pilot)

        for pilot in (True, False) if settings.reps > 2 * PILOT else (False,):
            stage = partial(simulate, pilot=pilot)
            match, gain = _iterate(observed, stage, admit, params, gain, tolerance)
            params = match.params
            if not match.converged:
                break
    return match


def _iterate(
    observed: np.ndarray,
    mean_estimate: VectorMap,
    admit: VectorMap,
    params: np.ndarray,
    gain: np.ndarray,
    tolerance: float,
) -> tuple[IndirectEstimate, np.ndarray]:
    """Broyden's method: `gain` learns the inverse slope, which census error makes steep."""
    miss = observed - mean_estimate(params)
    best, least_miss = IndirectEstimate(params, False, False), np.inf
    for _ in range(_MAX_STEPS):
        if not np.isfinite(miss).all():
            break
        step = gain @ miss
        wanted = params + step * _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
        allowed = admit(wanted)
        blocked = not np.array_equal(allowed, wanted)
        if blocked:
            # Along the boundary take plain steps, whose resting point does not depend on `gain`.
            plain = admit(params + miss)
            if not np.array_equal(plain, params + miss):
                allowed = plain
        move = allowed - params
        if np.abs(move).max() < tolerance:
            return IndirectEstimate(allowed, True, blocked), gain
        if np.linalg.norm(miss) < least_miss:
            best, least_miss = IndirectEstimate(params, False, blocked), float(np.linalg.norm(miss))
        new_miss = observed - mean_estimate(allowed)
        predicted = gain @ (miss - new_miss)
        if move @ predicted > 0.02 * (move @ move):
            gain = gain + np.outer(move - predicted, move @ gain) / (move @ predicted)
        params, miss = allowed, new_miss
    return best, gain
