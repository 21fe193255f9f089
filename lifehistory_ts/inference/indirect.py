"""This module corrects bias by indirect inference.

An estimator is biased in short series. The corrected estimate is the set of parameters under which
the mean estimate, over simulated replicates, equals the one that was observed:

    mean_estimate(params) = observed.

The "miss" at some parameters is the observed estimate less the mean one there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import FitSettings

VectorMap = Callable[[np.ndarray], np.ndarray]

PILOT = 400  # the number of replicates in the first, cheaper stage

_MAX_STEPS = 25
_LONGEST_STEP = 0.5  # in any one parameter
# Broyden's update divides by the share of its expected effect that a move had, and is skipped if
# that share is below this.
_LEAST_RESPONSE = 0.02


@dataclass(frozen=True)
class IndirectEstimate:
    """The result of the correction."""

    params: np.ndarray  # if it did not converge, those with the least miss
    converged: bool  # whether the steps fell below the tolerance
    at_boundary: bool  # no admissible parameters match, and these are where the search stopped


def _admit_all(params: np.ndarray) -> np.ndarray:
    return params


def indirect_inference(
    observed: np.ndarray,
    mean_estimate: Callable[[np.ndarray, bool], np.ndarray],
    settings: FitSettings,
    *,
    admit: VectorMap = _admit_all,
    tolerance: float = 5e-4,
) -> IndirectEstimate:
    """Solve ``mean_estimate(params) = observed``. A failure is reported in the result, not raised.

    Parameters
    ----------
    observed
        The estimate from the data. Scale the parameters to be of order 1.
    mean_estimate
        Takes parameters, and returns the mean estimate of replicates simulated under them, always
        from the same noise. If its second argument is true, it uses only `PILOT` replicates. When
        there are over twice as many in all, the equation is first solved with those, and a failure
        there is final.
    settings
        These give the full number of replicates, and whether to show progress.
    admit
        Moves parameters into the allowed region.
    tolerance
        The search ends when no parameter would move by this much.
    """
    params = admit(observed)
    # The first guess is that the mean estimate moves one for one with the parameters.
    inverse_slope = np.eye(len(observed))
    # The bar has no total, since the number of simulations is not known. `advance` counts them.
    with progress_bar("bias correction", None, settings.progress) as advance:

        def simulate(params: np.ndarray, pilot: bool) -> np.ndarray:
            advance(1)
            return mean_estimate(params, pilot)

        # A pilot goes first, so that the full-sized simulation runs only two or three times.
        if settings.reps > 2 * PILOT:
            with_pilot = partial(simulate, pilot=True)
            match, inverse_slope = _broyden(
                observed, with_pilot, admit, params, inverse_slope, tolerance=tolerance
            )
            if not match.converged:
                return match
            # The full search goes on from the pilot's solution, with the slope that it learnt.
            params = match.params
        in_full = partial(simulate, pilot=False)
        match, _ = _broyden(observed, in_full, admit, params, inverse_slope, tolerance=tolerance)
    return match


def _broyden(
    observed: np.ndarray,
    mean_estimate: VectorMap,
    admit: VectorMap,
    params: np.ndarray,
    inverse_slope: np.ndarray,
    *,
    tolerance: float,
) -> tuple[IndirectEstimate, np.ndarray]:
    """Solve for the match by Broyden's method from `params`, and return it and the inverse slope.

    `admit` moves parameters into the allowed region, and the search ends when no parameter moves by
    `tolerance`. `inverse_slope`, H, is a guess at the inverse Jacobian of `mean_estimate`. It is
    learnt on the way, since census error can take it far from the identity. Each step is H times
    the miss. After a move s that changed the mean estimate by y,

        H <- H + (s - H y) s' H / (s' H y).
    """
    miss = observed - mean_estimate(params)
    best = IndirectEstimate(params, converged=False, at_boundary=False)
    least_miss = np.inf
    for _ in range(_MAX_STEPS):
        if not np.isfinite(miss).all():  # the simulation gave no mean estimate here
            break

        # 1. Take the step, shortened if it is long, and keep it in the allowed region.
        step = inverse_slope @ miss
        # The factor is 1 unless some parameter would move by more than `_LONGEST_STEP`.
        wanted = params + step * _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
        new_params = admit(wanted)
        # `admit` changes only parameters that lie outside the region.
        is_blocked = not np.array_equal(new_params, wanted)
        if is_blocked:
            # If the miss itself also leads outside, step by that. Along the boundary such steps
            # come to rest at a point that does not depend on H.
            by_miss = params + miss
            admitted = admit(by_miss)
            miss_leads_outside = not np.array_equal(admitted, by_miss)
            if miss_leads_outside:
                new_params = admitted

        # 2. Stop if it is small. Otherwise remember the best point, in case the steps run out.
        move = new_params - params
        if np.abs(move).max() < tolerance:
            match = IndirectEstimate(new_params, converged=True, at_boundary=is_blocked)
            return match, inverse_slope
        miss_size = float(np.linalg.norm(miss))
        if miss_size < least_miss:
            best = IndirectEstimate(params, converged=False, at_boundary=is_blocked)
            least_miss = miss_size

        # 3. Simulate at the new point, and update H.
        new_miss = observed - mean_estimate(new_params)
        # The miss falls by as much as the mean estimate rises, so y is the old miss less the new.
        implied_move = inverse_slope @ (miss - new_miss)  # H y
        agreement = move @ implied_move  # s' H y, which is s' s if H is right
        # The update divides by the agreement, so H is kept if that is next to 0 or negative.
        if agreement > _LEAST_RESPONSE * (move @ move):
            correction = np.outer(move - implied_move, move @ inverse_slope) / agreement
            inverse_slope = inverse_slope + correction
        params = new_params
        miss = new_miss
    return best, inverse_slope
