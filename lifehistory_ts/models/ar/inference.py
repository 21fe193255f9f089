"""The Monte Carlo tests of an autoregression, ready to be inverted into intervals.

They follow Bølviken and Skovlund (1996). Each is an `InvertibleTest`, built from a function
`simulate` that takes a null value. That function returns the data's statistic, and the statistics
of series that the `ARSimulator` simulates under the null. The test's `estimate` and `scale` only
guide the search for the ends of an interval.

`theta` is (intercept, covariates' effects, b1, ..., bp, noise variance), in the standard units of
the `ARDesign`, and ``design.lags`` finds the b in it. A contrast is ``weights @ theta[:-1]``. The
strength of regulation is 1 - sum(b), which is 0 at a unit root. See docs/methods/ar.md.
"""

from __future__ import annotations

import numpy as np

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.inference.composite import IntersectionUnionTest, proportional_nulls
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.models.ar.census_error import restricted_given_error
from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.ar.replicates import ARBatchFit, ARSimulator
from lifehistory_ts.models.lags.life_history import UNIT_ROOT, strength_bounds

_LEAST_SUM = 1e-6  # coefficients whose sum is nearer 0 cannot be rescaled to another sum
_LEAST_VARIANCE = 1e-6  # as a share of the raw estimate; it stands in for a null variance of 0


def null_model(design: ARDesign, weights: np.ndarray, value: float) -> np.ndarray:
    """Return the best theta whose contrast is `value`, allowing for any known census error."""
    theta = design.restricted(weights, value)
    if design.has_error:
        return restricted_given_error(design, weights, theta)
    return theta


def _null_distribution(
    simulator: ARSimulator, null_theta: np.ndarray, weights: np.ndarray, *, studentise: bool
) -> np.ndarray:
    """Simulate at `null_theta`, and return each replicate's estimated contrast minus the truth.

    With `studentise`, each difference is divided by the replicate's own standard error. An
    explosive null is replaced by its neighbour on the boundary, and measured against that.

    `weights` define the contrast. ``covariates.spans_time`` says that the year is a covariate, and
    `detrend` takes the straight line in time out of the covariates' simulated effect.
    """
    design = simulator.design
    theta = null_theta.copy()
    theta[design.lags] = ar_kernel.clip_roots(theta[design.lags])

    # Counts that begin far from equilibrium are simulated from that start, with an intercept. But a
    # unit root gets none: it would be a drift, and make the test too eager when there is no drift.
    strength = 1 - null_theta[design.lags].sum()
    from_initial_state = design.has_distant_initial_state and abs(strength) > UNIT_ROOT
    if from_initial_state:
        theta[0] = design.intercept_through_means(theta[design.lags])
    else:
        theta[0] = 0.0
    truth = weights @ theta[:-1]

    def statistic(fit: ARBatchFit) -> np.ndarray:
        estimate, std_err = fit.contrast(weights)
        if studentise:
            return (estimate - truth) / std_err
        return estimate - truth

    # With time as a covariate, the lags' estimates ignore any straight line in the counts. Time's
    # estimated effect would build up to a curve near a unit root, and make the test too eager.
    tests_only_lags = not weights[: design.lags.start].any()
    detrend = tests_only_lags and design.covariates.spans_time
    return simulator.refit(theta, statistic, detrend=detrend, from_initial_state=from_initial_state)


def contrast_test(
    simulator: ARSimulator, weights: np.ndarray, offset: float, bounds: tuple[float, float]
) -> InvertibleTest:
    """Return the studentised tests of ``weights @ theta[:-1] + offset``, which lies in `bounds`.

    Each null value is simulated under its own restricted fit.
    """
    design = simulator.design
    estimate, std_err = design.contrast(weights)

    def simulate(value: float) -> tuple[float, np.ndarray]:
        theta = null_model(design, weights, value - offset)
        observed = (estimate + offset - value) / std_err
        return observed, _null_distribution(simulator, theta, weights, studentise=True)

    return InvertibleTest(simulate, estimate=estimate + offset, scale=std_err, bounds=bounds)


def strength_test(simulator: ARSimulator) -> InvertibleTest:
    """Return the tests of the strength of regulation, 1 - sum(b).

    A fit on counts mistakes a steady proportional decline for a return to equilibrium. So it
    rejects a strength of 0 only if it also rejects proportional growth or decline, in an
    intersection-union test. Each further null is a function that takes the data's statistic on
    counts, and returns the statistic that it uses for the data and for its replicates.
    """
    design = simulator.design
    on_own_scale = contrast_test(
        simulator, -design.sum_of_lags, offset=1.0, bounds=strength_bounds(design.order)
    )
    if design.log:
        return on_own_scale

    def unit_root_on_logs(observed: float) -> tuple[float, np.ndarray]:
        # The statistic on counts has a long tail under this null, and would waste power. So the
        # statistic of the fit on logarithms takes the place of `observed`.
        log_simulator = ARSimulator(design.on_logs(), simulator.reps, simulator.seed)
        return strength_test(log_simulator).statistics(0.0)

    def studentised_strength(fit: ARBatchFit) -> np.ndarray:
        sum_of_lags, std_err = fit.contrast(design.sum_of_lags)
        return (1 - sum_of_lags) / std_err

    def proportional_with_zeros(observed: float) -> tuple[float, np.ndarray]:
        return observed, simulator.refit_proportional(studentised_strength)

    # `proportional_nulls` decides which of the two apply to these counts.
    null_on_logs = None if design.has_zeros else unit_root_on_logs
    other_nulls = proportional_nulls(design.values[:, None], null_on_logs, proportional_with_zeros)
    return IntersectionUnionTest(on_own_scale, other_nulls)


def paper_test(simulator: ARSimulator, corrected: np.ndarray) -> InvertibleTest:
    """Return the tests of 1 - sum(b) as Lande et al. (2002) published them.

    Under each null, the b of the bias-corrected theta `corrected` are rescaled to the null's sum.
    The statistic is not studentised: the data and all replicates are divided by the same standard
    error, which changes no p-value and only gives the search the slope that it expects.
    """
    design = simulator.design
    weights = -design.sum_of_lags
    minus_sum, std_err = design.contrast(weights)
    raw_strength = minus_sum + 1

    lag_coefs = corrected[design.lags]
    if abs(lag_coefs.sum()) > _LEAST_SUM:
        shares = lag_coefs / lag_coefs.sum()
    else:
        shares = np.eye(design.order)[0]  # b1 takes the whole sum

    def simulate(strength: float) -> tuple[float, np.ndarray]:
        theta = corrected.copy()
        if design.has_error:  # the effects and variance are then those that suit this null
            theta = null_model(design, weights, strength - 1)
        theta[design.lags] = shares * (1 - strength)
        errors = _null_distribution(simulator, theta, weights, studentise=False)
        return (raw_strength - strength) / std_err, errors / std_err

    bounds = strength_bounds(design.order)
    return InvertibleTest(simulate, estimate=raw_strength, scale=std_err, bounds=bounds)


def variance_test(simulator: ARSimulator, corrected: np.ndarray) -> InvertibleTest:
    """Return the tests of the noise variance, in the user's units.

    The other parameters stay at their values in the bias-corrected theta `corrected`. The statistic
    is the raw variance minus the null value, over one standard error for data and replicates alike.
    """
    design = simulator.design
    to_user_units = design.unit**2
    raw_variance = design.raw[-1] * to_user_units
    std_err = raw_variance * np.sqrt(2 / design.df_resid)  # as for a chi-square variable
    coefs = corrected[:-1].copy()
    coefs[design.lags] = ar_kernel.clip_roots(coefs[design.lags])

    def simulate(value: float) -> tuple[float, np.ndarray]:
        null_variance = max(value, _LEAST_VARIANCE * raw_variance) / to_user_units
        estimates = simulator.refit(
            np.append(coefs, null_variance),
            ARBatchFit.variance,
            from_initial_state=design.has_distant_initial_state,
        )
        observed = (raw_variance - value) / std_err
        return observed, (estimates * to_user_units - value) / std_err

    return InvertibleTest(simulate, estimate=raw_variance, scale=std_err, bounds=(0.0, np.inf))
