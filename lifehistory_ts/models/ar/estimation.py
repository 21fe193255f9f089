"""The fit of an autoregression: bias correction, then the parametric bootstrap."""

from __future__ import annotations

from functools import partial

import numpy as np

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.inference.indirect import IndirectEstimate, indirect_inference
from lifehistory_ts.inference.record import Estimates, FitSettings
from lifehistory_ts.models.ar import inference
from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.ar.replicates import ARBatchFit, ARSimulator
from lifehistory_ts.models.lags.life_history import UNIT_ROOT
from lifehistory_ts.models.lags.notes import ERROR_EXPLAINS_ALL

DOUBTED = 0.1  # above 0.05, so that no estimate is left at the very end of its interval
LEAST_SLOPE = 0.1  # so census error widens the replicates at most tenfold

_LEAST_VARIANCE = 1e-3  # as a share of the raw estimate

_NOTES = {
    "boundary": (
        "The bias correction stopped at the boundary of the stationary region: no population that "
        "returns to an equilibrium gives these raw coefficients on average. The test and the "
        "interval do not depend on it."
    ),
    "no noise": (
        "The stated census error accounts for all the year-to-year noise, so the bias correction "
        "stopped at the boundary, with sigma2 near 0. Rely on the interval, not the estimate."
    ),
    "unsettled": (
        "The bias correction did not converge, and the estimates are the closest it came. The "
        "default interval and test of regulation do not depend on it."
    ),
    "median": (
        "The usual bias correction gave a strength of regulation that the test rejects. The "
        "estimates are instead the best fit at the value whose one-sided p-value is 50%."
    ),
    "not simulated": "With reps=0 the census error is ignored: only simulation accounts for it.",
}


def estimate(design: ARDesign, settings: FitSettings) -> Estimates:
    raw = design.to_params(design.raw)
    if design.error_explains_all:
        undefined = np.full((settings.reps, design.size), np.nan)
        return Estimates(raw * np.nan, raw, undefined, notes=(ERROR_EXPLAINS_ALL,))
    if not settings.reps:
        ignored = (_NOTES["not simulated"],) if design.has_error else ()
        return Estimates(raw, raw, np.empty((0, design.size)), notes=ignored)

    simulator = ARSimulator(design, settings.reps, settings.seed)
    standardised, converged, notes = design.raw.copy(), True, []
    if settings.bias_correct:
        match = _correct_bias(simulator, settings)
        standardised, converged, notes = (
            _to_standardised(design, match.params),
            match.converged,
            _notes(match),
        )
        if (middle := _median_if_rejected(simulator, standardised)) is not None:
            standardised, converged, notes = middle, True, [_NOTES["median"]]
    simulated = standardised.copy()
    simulated[design.lags] = ar_kernel.clip_roots(standardised[design.lags])
    strength = 1 - simulated[design.lags].sum()
    # Stationary simulations run around 0, and are then moved to the data's level and drift.
    level = drift = 0.0
    if design.has_distant_initial_state:
        simulated[0] = intercept = float(design.best_intercept(simulated[design.lags]))
    else:
        level = _equilibrium(design, simulated)
        # Without an equilibrium to return to, the intercept is the drift that the counts show.
        if strength < UNIT_ROOT:
            drift = float(design.best_intercept(simulated[design.lags]))
        simulated[0], intercept = 0.0, drift + level * strength
    if settings.bias_correct:
        standardised[0] = intercept

    read = partial(_read_replicate, design, simulated[0] / max(strength, UNIT_ROOT))
    readings = simulator.refit(simulated, read, from_initial_state=design.has_distant_initial_state)
    draws, pivots = readings[:-1].T, readings[-1]
    if design.has_error and settings.bias_correct:
        draws = _widen(simulator, simulated, draws)
    draws[:, 0] += drift + level * (1 - draws[:, design.lags].sum(axis=1))
    extra = {"equilibrium_pivots": pivots}
    return Estimates(
        design.to_params(standardised), raw, design.to_params(draws), converged, tuple(notes), extra
    )


def _median_if_rejected(simulator: ARSimulator, standardised: np.ndarray) -> np.ndarray | None:
    """The fit at the test's median, if the test contradicts the strength in `standardised`."""
    design, test = simulator.design, inference.strength_test(simulator)
    strength = 1 - standardised[design.lags].sum()
    if strength < UNIT_ROOT:
        is_rejected = test.pvalue_above(0.0) <= DOUBTED / 2
    else:
        is_rejected = test.pvalue(strength) <= DOUBTED
    if not is_rejected:
        return None
    return inference.null_model(design, design.sum_of_lags, 1 - test.median_unbiased())


def equilibrium_and_error(
    design: ARDesign, fit: ARDesign | ARBatchFit, standardised: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The equilibrium that `fit` estimates, and its standard error by the delta method."""
    strength = 1 - standardised[design.lags].sum(axis=0)
    level = standardised[0] / strength
    weights = np.multiply.outer(design.sum_of_lags, level)
    weights[0] = 1
    return level, fit.contrast(weights)[1] / np.abs(strength)


def _read_replicate(design: ARDesign, true_level: float, fit: ARBatchFit) -> np.ndarray:
    standardised = fit.standardised()
    level, std_err = equilibrium_and_error(design, fit, standardised)
    return np.vstack([standardised, (level - true_level) / std_err])


def _equilibrium(design: ARDesign, standardised: np.ndarray) -> float:
    """The raw equilibrium, which by symmetry needs no correction; the mean, if there is none."""
    raw_strength = 1 - design.raw[design.lags].sum()
    if min(raw_strength, 1 - standardised[design.lags].sum()) < UNIT_ROOT:
        return 0.0
    return float(design.raw[0] / raw_strength - design.error_mean[design.rows].mean())


# The search leaves out the intercept, and takes the variance as a share of its raw estimate.
def _to_standardised(design: ARDesign, matched: np.ndarray) -> np.ndarray:
    return np.concatenate([[0.0], matched[:-1], [matched[-1] * design.raw[-1]]])


def _to_matched(design: ARDesign, standardised: np.ndarray) -> np.ndarray:
    return np.append(standardised[1:-1], standardised[-1] / design.raw[-1])


def _mean_estimate(simulator: ARSimulator, matched: np.ndarray, **options: bool) -> np.ndarray:
    design = simulator.design
    standardised = _to_standardised(design, matched)
    standardised[0] = design.best_intercept(standardised[design.lags])
    estimates = simulator.refit(
        standardised,
        ARBatchFit.standardised,
        from_initial_state=design.has_distant_initial_state,
        **options,
    )
    return _to_matched(design, estimates.mean(axis=1))


def _correct_bias(simulator: ARSimulator, settings: FitSettings) -> IndirectEstimate:
    design = simulator.design
    lags = slice(-1 - design.order, -1)

    def admit(matched: np.ndarray) -> np.ndarray:
        admitted = matched.copy()
        admitted[lags] = ar_kernel.clip_roots(matched[lags])
        admitted[-1] = max(matched[-1], _LEAST_VARIANCE)
        return admitted

    def mean_estimate(matched: np.ndarray, pilot: bool) -> np.ndarray:
        return _mean_estimate(simulator, matched, pilot=pilot)

    return indirect_inference(_to_matched(design, design.raw), mean_estimate, settings, admit=admit)


def _notes(match: IndirectEstimate) -> list[str]:
    notes = [] if match.converged else [_NOTES["unsettled"]]
    if match.at_boundary:
        notes.append(_NOTES["no noise" if match.params[-1] <= _LEAST_VARIANCE else "boundary"])
    return notes


def _widen(simulator: ARSimulator, standardised: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Spread the replicates as the correction for census error spreads the estimates.

    Error flattens the response of the raw estimates to the truth, so undoing it magnifies their
    noise. By the delta method for indirect inference, the factor is the Jacobian of the mean
    estimate without error, times the inverse of that with error.
    """
    design = simulator.design
    at = _to_matched(design, standardised)
    steps = np.diag(np.append(np.full(len(at) - 1, -0.03), 0.03))

    def response(exact_counts: bool) -> tuple[float, np.ndarray]:
        """The mean raw strength of regulation, and the slope of the mean estimates."""
        mean = partial(_mean_estimate, simulator, pilot=True, exact_counts=exact_counts)
        here = mean(at)
        slope = (np.array([mean(at + step) for step in steps]) - here).T / np.diag(steps)
        return 1 - here[-1 - design.order : -1].sum(), slope

    (exact_strength, exact_slope), (noisy_strength, noisy_slope) = response(True), response(False)
    left, sizes, right = np.linalg.svd(noisy_slope @ np.linalg.pinv(exact_slope))
    magnifier = (right.T / np.clip(sizes, LEAST_SLOPE, None)) @ left.T
    units = np.append(np.ones(len(at) - 1), design.raw[-1])
    center = draws[:, 1:].mean(axis=0)
    widened = center + ((draws[:, 1:] - center) / units) @ magnifier.T * units
    # An intercept is the error in the equilibrium times the strength, which census error inflates.
    deflation = exact_strength / noisy_strength if noisy_strength > exact_strength > 0 else 1.0
    if design.has_distant_initial_state:
        return np.column_stack([draws[:, 0], widened])
    return np.column_stack([deflation * draws[:, 0], widened])
