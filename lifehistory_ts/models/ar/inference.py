"""The Monte Carlo tests of an autoregression, ready to be inverted."""

from __future__ import annotations

import numpy as np

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.inference.composite import IntersectionUnionTest, proportional_nulls
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.models.ar.census_error import restricted_given_error
from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.ar.replicates import ARBatchFit, ARSimulator
from lifehistory_ts.models.lags.life_history import UNIT_ROOT, strength_bounds


def null_model(design: ARDesign, weights: np.ndarray, value: float) -> np.ndarray:
    standardised = design.restricted(weights, value)
    return (
        restricted_given_error(design, weights, standardised) if design.has_error else standardised
    )


def _replicates(
    simulator: ARSimulator, standardised: np.ndarray, weights: np.ndarray, *, studentise: bool
) -> np.ndarray:
    """Each replicate's estimate of the contrast, minus the truth.

    An explosive null is replaced by its neighbour on the boundary, and measured against that.
    """
    design = simulator.design
    # A unit root gets no drift, which would make its test eager when there is none.
    from_initial_state = (
        design.has_distant_initial_state and abs(1 - standardised[design.lags].sum()) > UNIT_ROOT
    )
    standardised = standardised.copy()
    standardised[design.lags] = ar_kernel.clip_roots(standardised[design.lags])
    standardised[0] = (
        design.best_intercept(standardised[design.lags]) if from_initial_state else 0.0
    )
    truth = weights @ standardised[:-1]

    def read(fit: ARBatchFit) -> np.ndarray:
        estimate, std_err = fit.contrast(weights)
        return (estimate - truth) / (std_err if studentise else 1.0)

    # With time as a covariate, the lags' estimates ignore any straight line in the counts. Its
    # estimated effect would build up to a curve near a unit root, and make the test too eager.
    detrend = not weights[: design.lags.start].any() and design.covariates.spans_time
    return simulator.refit(
        standardised, read, detrend=detrend, from_initial_state=from_initial_state
    )


def contrast_test(
    simulator: ARSimulator, weights: np.ndarray, offset: float, bounds: tuple[float, float]
) -> InvertibleTest:
    """Studentised tests of ``weights @ theta + offset``, each under its own restricted fit."""
    design = simulator.design
    estimate, std_err = design.contrast(weights)

    def simulate(value: float) -> tuple[float, np.ndarray]:
        standardised = null_model(design, weights, value - offset)
        observed = (estimate + offset - value) / std_err
        return observed, _replicates(simulator, standardised, weights, studentise=True)

    return InvertibleTest(simulate, estimate=estimate + offset, scale=std_err, bounds=bounds)


def strength_test(simulator: ARSimulator) -> InvertibleTest:
    """The tests of 1 - sum(b). On counts, 0 is rejected only if proportional growth is too."""
    design = simulator.design
    linear = contrast_test(simulator, -design.sum_of_lags, 1.0, strength_bounds(design.order))
    if design.log:
        return linear

    def studentised(fit: ARBatchFit) -> np.ndarray:
        total, std_err = fit.contrast(design.sum_of_lags)
        return (1 - total) / std_err

    def on_logs(observed: float) -> tuple[float, np.ndarray]:
        """The statistic on counts would waste power here: this null gives it a long tail."""
        logs = ARSimulator(design.on_logs(), simulator.reps, simulator.seed)
        return strength_test(logs).statistics(0.0)

    others = proportional_nulls(
        design.values[:, None],
        None if design.has_zeros else on_logs,
        lambda observed: (observed, simulator.refit_proportional(studentised)),
    )
    return IntersectionUnionTest(linear, others)


def paper_test(simulator: ARSimulator, corrected: np.ndarray) -> InvertibleTest:
    """The published tests of 1 - sum(b): unstudentised, with the corrected b rescaled."""
    design = simulator.design
    weights = -design.sum_of_lags
    estimate, std_err = design.contrast(weights)
    coefs = corrected[design.lags]
    has_ratios = abs(coefs.sum()) > 1e-6
    shares = coefs / coefs.sum() if has_ratios else np.eye(design.order)[0]

    def simulate(value: float) -> tuple[float, np.ndarray]:
        standardised = (
            null_model(design, weights, value - 1) if design.has_error else corrected
        ).copy()
        standardised[design.lags] = shares * (1 - value)
        errors = _replicates(simulator, standardised, weights, studentise=False)
        return (estimate + 1 - value) / std_err, errors / std_err

    bounds = strength_bounds(design.order)
    return InvertibleTest(simulate, estimate=estimate + 1, scale=std_err, bounds=bounds)


def variance_test(simulator: ARSimulator, corrected: np.ndarray) -> InvertibleTest:
    """Tests of the noise variance, with the other parameters at their estimates."""
    design = simulator.design
    raw = design.raw[-1] * design.unit**2
    std_err = raw * np.sqrt(2 / design.df_resid)
    standardised = corrected.copy()
    standardised[design.lags] = ar_kernel.clip_roots(standardised[design.lags])

    def simulate(value: float) -> tuple[float, np.ndarray]:
        variance = max(value, 1e-6 * raw) / design.unit**2
        estimates = simulator.refit(
            np.append(standardised[:-1], variance),
            ARBatchFit.variance,
            from_initial_state=design.has_distant_initial_state,
        )
        return (raw - value) / std_err, (estimates * design.unit**2 - value) / std_err

    return InvertibleTest(simulate, estimate=raw, scale=std_err, bounds=(0.0, np.inf))
