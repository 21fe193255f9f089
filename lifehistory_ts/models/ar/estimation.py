"""The estimates of an autoregression: bias correction, then the parametric bootstrap.

`theta` is (intercept, covariates' effects, b1, ..., bp, noise variance), in the standard units of
the `ARDesign`, where the data have mean 0. ``design.lags`` finds the b in it, and ``design.raw`` is
its least-squares estimate. The strength of regulation is 1 - sum(b), and the equilibrium is the
intercept divided by the strength. An `ARSimulator` simulates series like the data and refits them.

Least squares is biased in short series. The correction is indirect inference: it searches for the
theta whose simulated series give the data's raw estimate on average. A `point` of that search is
theta without the intercept, and with the variance as a share of its raw estimate.

``simulator.refit(theta, statistic)`` returns that statistic of every replicate's fit, with the
replicates on the last axis. ``design.has_distant_initial_state`` says that the counts begin far
from equilibrium, so that simulations must start from them. ``design.error_explains_all`` says that
the stated census error alone would make the counts vary as much as they do. `clip_roots` moves any
explosive root of the b onto the unit circle.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.inference.indirect import IndirectEstimate, indirect_inference
from lifehistory_ts.inference.record import Estimates, FitSettings
from lifehistory_ts.models.ar import inference
from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.ar.replicates import ARBatchFit, ARSimulator
from lifehistory_ts.models.lags.life_history import UNIT_ROOT
from lifehistory_ts.models.lags.notes import ERROR_EXPLAINS_ALL

# A corrected strength gives way if its own test rejects it at this level. The level is above 0.05,
# so that no estimate is left at the very end of its interval.
DOUBTED = 0.1
# The least response of the raw estimates to the truth under census error, relative to that without
# error. So census error widens the replicates at most tenfold.
LEAST_SLOPE = 0.1

_LEAST_VARIANCE = 1e-3  # as a share of the raw estimate
_JACOBIAN_STEP = 0.03  # of the finite differences, in the coordinates of the search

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


class PointEstimate(NamedTuple):
    """An estimate of theta, with what the user must be told about it."""

    theta: np.ndarray
    converged: bool = True  # whether the bias correction did
    notes: tuple[str, ...] = ()


class _BootstrapProcess(NamedTuple):
    """The process that the bootstrap simulates, and the shift that takes it to the data."""

    theta: np.ndarray  # what is simulated; it has no explosive root
    intercept: float  # the intercept after the shift
    level: float = 0.0  # the shift of the equilibrium
    drift: float = 0.0  # the shift of the yearly change, at a unit root


def estimate(
    design: ARDesign,
    settings: FitSettings,
    *,
    correct: Callable[[ARSimulator, FitSettings], PointEstimate] | None = None,
) -> Estimates:
    """Return the estimates, the raw estimates and the bootstrap's, all in the user's units.

    `settings` holds the arguments of `fit`: the number of replicates `reps`, the `seed`, and
    whether to `bias_correct`. `correct` takes the place of the default correction for bias.
    ``design.to_params`` converts a theta, or rows of thetas, to the user's units.
    """
    if correct is None:
        correct = _corrected_estimate
    raw_params = design.to_params(design.raw)
    if design.error_explains_all:
        return Estimates(
            params=raw_params * np.nan,
            params_raw=raw_params,
            bootstrap=np.full((settings.reps, design.n_params), np.nan),
            notes=(ERROR_EXPLAINS_ALL,),
        )
    if not settings.reps:  # nothing is simulated, so the estimates are the raw ones
        no_draws = np.empty((0, design.n_params))
        notes = (_NOTES["not simulated"],) if design.has_error else ()
        return Estimates(params=raw_params, params_raw=raw_params, bootstrap=no_draws, notes=notes)

    # 1. Correct the bias of everything but the intercept.
    simulator = ARSimulator(design, settings.reps, settings.seed)
    if settings.bias_correct:
        fitted = correct(simulator, settings)
    else:
        fitted = PointEstimate(design.raw)

    # 2. Find the intercept that goes with the corrected coefficients. An uncorrected fit keeps its
    # least-squares intercept.
    process = _bootstrap_process(design, fitted.theta)
    if settings.bias_correct:
        fitted.theta[0] = process.intercept

    # 3. Bootstrap. The draws are raw estimates, with a row for each replicate.
    draws, pivots = _bootstrap(simulator, process.theta)
    if design.has_error and settings.bias_correct:
        draws = _widen_for_error(simulator, process.theta, draws)
    # 4. Shift the replicates to the data's level and drift. Adding m to a series adds
    # ``m (1 - sum(b))`` to its estimated intercept, so this can be done after they are fitted.
    strengths = 1 - draws[:, design.lags].sum(axis=1)
    draws[:, 0] += process.drift + process.level * strengths

    return Estimates(
        params=design.to_params(fitted.theta),
        params_raw=raw_params,
        bootstrap=design.to_params(draws),
        converged=fitted.converged,
        notes=fitted.notes,
        extra={"equilibrium_pivots": pivots},  # saved for the bootstrap-t interval of K
    )


# Bias correction


def _corrected_estimate(simulator: ARSimulator, settings: FitSettings) -> PointEstimate:
    """Return the bias-corrected theta, or the median-unbiased one if the test rejects it."""
    match = match_raw_estimate(simulator, settings)
    theta = point_to_theta(simulator.design, match.params)
    median_theta = _median_if_rejected(simulator, theta)
    if median_theta is not None:
        return PointEstimate(median_theta, notes=(_NOTES["median"],))

    notes = []
    if not match.converged:
        notes.append(_NOTES["unsettled"])
    if match.at_boundary:
        has_no_noise = match.params[-1] <= _LEAST_VARIANCE
        notes.append(_NOTES["no noise"] if has_no_noise else _NOTES["boundary"])
    return PointEstimate(theta, match.converged, tuple(notes))


def match_raw_estimate(simulator: ARSimulator, settings: FitSettings) -> IndirectEstimate:
    """Search for the point whose simulated series give the data's raw estimate on average.

    `indirect_inference` runs the search, and passes each point through `admit` to keep it valid.
    Its result has the point as `params`, and says whether it `converged` or ended `at_boundary`.
    """
    design = simulator.design
    lags = _lags_in_point(design)

    def admit(point: np.ndarray) -> np.ndarray:
        """Move explosive roots onto the unit circle, and keep the variance above 0."""
        admitted = point.copy()
        admitted[lags] = ar_kernel.clip_roots(point[lags])
        admitted[-1] = max(point[-1], _LEAST_VARIANCE)  # both are shares of the raw variance
        return admitted

    def mean_estimate(point: np.ndarray, pilot: bool) -> np.ndarray:
        """Return what must equal `observed`. A `pilot` is a cheap call on a few replicates."""
        return _mean_estimate(simulator, point, pilot=pilot)

    # The search takes from `settings` only the number of replicates and whether to show progress.
    observed = _theta_to_point(design, design.raw)
    return indirect_inference(observed, mean_estimate, settings, admit=admit)


def _mean_estimate(
    simulator: ARSimulator, point: np.ndarray, *, pilot: bool, exact_counts: bool = False
) -> np.ndarray:
    """Return the mean raw estimate, as a point, of the series that are simulated at `point`.

    `pilot` uses only a few replicates, and `exact_counts` leaves out the census error.
    """
    design = simulator.design
    theta = point_to_theta(design, point)
    theta[0] = design.intercept_through_means(theta[design.lags])
    estimates = simulator.refit(
        theta,
        ARBatchFit.theta,
        from_initial_state=design.has_distant_initial_state,
        pilot=pilot,
        exact_counts=exact_counts,
    )
    return _theta_to_point(design, estimates.mean(axis=1))


def _median_if_rejected(simulator: ARSimulator, theta: np.ndarray) -> np.ndarray | None:
    """Return the best fit at the median-unbiased strength, or None if the test accepts `theta`.

    `test` is the Monte Carlo test of any value of the strength. Its `pvalue` is two-sided, and its
    `pvalue_above` is one-sided, against a larger strength. `null_model` gives the best theta whose
    b have a given sum.
    """
    design = simulator.design
    test = inference.strength_test(simulator)
    strength = 1 - theta[design.lags].sum()
    if strength < UNIT_ROOT:
        # At the boundary only a larger strength can contradict the estimate, so one tail counts.
        is_rejected = test.pvalue_above(0.0) <= DOUBTED / 2
    else:
        is_rejected = test.pvalue(strength) <= DOUBTED
    if not is_rejected:
        return None
    return inference.null_model(design, design.sum_of_lags, 1 - test.median_unbiased())


def _theta_to_point(design: ARDesign, theta: np.ndarray) -> np.ndarray:
    return np.append(theta[1:-1], theta[-1] / design.raw[-1])


def point_to_theta(design: ARDesign, point: np.ndarray) -> np.ndarray:
    """Return the theta of a point of the search, with an intercept of 0."""
    return np.concatenate([[0.0], point[:-1], [point[-1] * design.raw[-1]]])


def _lags_in_point(design: ARDesign) -> slice:
    """Return the place of b1, ..., bp in a point, which is just before the variance."""
    return slice(-1 - design.order, -1)


# The bootstrap


def _bootstrap_process(design: ARDesign, fitted: np.ndarray) -> _BootstrapProcess:
    """Return the process to simulate for the theta `fitted`, whose own intercept is ignored."""
    theta = fitted.copy()
    theta[design.lags] = ar_kernel.clip_roots(fitted[design.lags])
    # This intercept makes the mean residual 0: it is the mean size in the fitted years, less each b
    # times the mean of its lag.
    intercept_through_means = float(design.intercept_through_means(theta[design.lags]))

    if design.has_distant_initial_state:
        # These series start from the observed counts, so they need no shift.
        theta[0] = intercept_through_means
        return _BootstrapProcess(theta, intercept_through_means)

    # Other series are simulated around 0. `estimate` shifts their fits by `level` and `drift`.
    theta[0] = 0.0
    strength = 1 - theta[design.lags].sum()
    level = _equilibrium(design, strength)
    # `UNIT_ROOT` is a tolerance for a strength of 0. There is then no equilibrium, so `level` is 0
    # and the intercept is the drift that the counts show. Otherwise there is no drift, and the
    # intercept is the equilibrium times the strength.
    drift = intercept_through_means if strength < UNIT_ROOT else 0.0
    return _BootstrapProcess(theta, intercept=drift + level * strength, level=level, drift=drift)


def _equilibrium(design: ARDesign, strength: float) -> float:
    """Return the raw equilibrium of the true sizes, which by symmetry needs no bias correction.

    If the raw strength or this `strength` leaves no equilibrium, return the data's mean of 0.
    """
    raw_strength = 1 - design.raw[design.lags].sum()
    if min(raw_strength, strength) < UNIT_ROOT:
        return 0.0
    return float(design.raw[0] / raw_strength - design.error_mean[design.rows].mean())


def _bootstrap(simulator: ARSimulator, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Simulate at `theta`, and return a row of raw estimates and a pivot for each replicate.

    The pivot is the studentised error of the equilibrium, for its bootstrap-t interval.
    """
    design = simulator.design
    strength = 1 - theta[design.lags].sum()
    # The floor avoids a division by 0 at a unit root.
    true_equilibrium = theta[0] / max(strength, UNIT_ROOT)

    def estimates_and_pivot(fit: ARBatchFit) -> np.ndarray:
        estimates = fit.theta()
        equilibrium, std_err = equilibrium_and_std_err(design, fit, estimates)
        return np.vstack([estimates, (equilibrium - true_equilibrium) / std_err])

    stacked = simulator.refit(
        theta, estimates_and_pivot, from_initial_state=design.has_distant_initial_state
    )
    return stacked[:-1].T, stacked[-1]


def equilibrium_and_std_err(
    design: ARDesign, fit: ARDesign | ARBatchFit, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the equilibrium of `theta`, and its standard error by the delta method.

    `fit` is the regression that estimated `theta`: the data's, or a batch with a column of `theta`
    for each replicate. The gradient of the equilibrium m is 1 for the intercept and m for each b,
    all divided by the strength.
    """
    strength = 1 - theta[design.lags].sum(axis=0)
    equilibrium = theta[0] / strength
    weights = np.multiply.outer(design.sum_of_lags, equilibrium)
    weights[0] = 1
    _, std_err = fit.contrast(weights)
    return equilibrium, std_err / np.abs(strength)


def _widen_for_error(simulator: ARSimulator, theta: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Spread the bootstrap's rows `draws` as the correction for census error spreads the estimates.

    Error flattens the response of the raw estimates to the truth, so undoing it magnifies their
    noise. By the delta method for indirect inference the factor is J0 inv(J). Here J is the
    Jacobian of the mean raw estimate at `theta` with the error, and J0 is that without it.
    """
    design = simulator.design
    point = _theta_to_point(design, theta)
    exact_strength, exact_jacobian = _strength_and_jacobian(simulator, point, exact_counts=True)
    noisy_strength, noisy_jacobian = _strength_and_jacobian(simulator, point, exact_counts=False)

    # The factor is the inverse of J inv(J0). If that matrix is U diag(s) V', the inverse is
    # V diag(1 / s) U', and a floor on s limits the magnification. `left` is U and `right` is V'.
    left, singular_values, right = np.linalg.svd(noisy_jacobian @ np.linalg.pinv(exact_jacobian))
    magnifier = (right.T / np.clip(singular_values, LEAST_SLOPE, None)) @ left.T

    # The magnifier acts on points, which have no intercept and a variance in units of the raw one.
    # So the draws' deviations from their mean are converted to points, magnified, and converted
    # back. Column 0 is the intercept.
    units = np.append(np.ones(len(point) - 1), design.raw[-1])
    center = draws[:, 1:].mean(axis=0)
    widened = center + ((draws[:, 1:] - center) / units) @ magnifier.T * units
    widened[:, -1] = np.maximum(widened[:, -1], 0)  # a linear spread can take a variance below 0

    # A series that runs around 0 has a true equilibrium of 0. Its estimated intercept is then its
    # estimated equilibrium times its raw strength. Census error inflates the mean raw strength
    # from `exact_strength` to `noisy_strength`, so that factor is taken out of the intercepts.
    intercepts = draws[:, 0]
    runs_around_zero = not design.has_distant_initial_state
    error_inflates_strength = noisy_strength > exact_strength > 0
    if runs_around_zero and error_inflates_strength:
        intercepts = exact_strength / noisy_strength * intercepts
    return np.column_stack([intercepts, widened])


def _strength_and_jacobian(
    simulator: ARSimulator, point: np.ndarray, *, exact_counts: bool
) -> tuple[float, np.ndarray]:
    """Return the mean raw strength at `point`, and the Jacobian of the mean raw estimate there."""

    def mean_estimate(at: np.ndarray) -> np.ndarray:
        return _mean_estimate(simulator, at, pilot=True, exact_counts=exact_counts)

    # The coefficients step down and the variance up, away from a unit root and a variance of 0.
    step_sizes = np.append(np.full(len(point) - 1, -_JACOBIAN_STEP), _JACOBIAN_STEP)
    at_point = mean_estimate(point)
    after_steps = np.array([mean_estimate(point + step) for step in np.diag(step_sizes)])
    jacobian = (after_steps - at_point).T / step_sizes
    strength = 1 - at_point[_lags_in_point(simulator.design)].sum()
    return strength, jacobian
