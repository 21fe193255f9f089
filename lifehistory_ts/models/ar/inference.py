"""The Monte Carlo tests of an autoregression, ready to be inverted into intervals.

They follow Bølviken and Skovlund (1996). Each is an `InvertibleTest`, built from a function
`simulate` that takes a null value. That function returns the data's statistic, and the statistics
of series that the `ARSimulator` simulates under the null. The test's `estimate` and `scale` only
guide the search for the ends of an interval, and its `bounds` are the values that can be tested.

`theta` is (intercept, covariates' effects, b1, ..., bp, noise variance), in the standard units of
the `ARDesign`, and ``design.lags`` finds the b in it. A contrast is ``weights @ theta[:-1]``. The
strength of regulation is 1 - sum(b), which is 0 at a unit root. See docs/methods/ar.md.

``design.contrast(weights)`` returns a contrast's least-squares ("raw") estimate and standard error.
``simulator.refit(theta, statistic)`` simulates series at `theta`, fits them by least squares as an
`ARBatchFit`, and returns each one's `statistic`. It uses the same noise in every call.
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

    `weights` define the contrast. With `studentise`, each difference is divided by the replicate's
    own standard error. The truth is the contrast of the theta that is simulated, which may differ
    from `null_theta` in its b and its intercept.
    """
    design = simulator.design
    theta = null_theta.copy()
    # Any explosive root is moved onto the unit circle, which is the boundary of stationarity.
    theta[design.lags] = ar_kernel.clip_roots(theta[design.lags])

    # Counts that begin far from equilibrium are simulated from that start, with the intercept that
    # makes the data's mean residual 0. Other series run around 0. So does a null with a unit root:
    # its intercept would be a drift, and make the test reject too often when there is no drift.
    # The unit root is judged by the null as it was given, before any root was moved.
    strength = 1 - null_theta[design.lags].sum()
    has_unit_root = abs(strength) <= UNIT_ROOT  # 0, to within rounding
    from_initial_state = design.has_distant_initial_state and not has_unit_root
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

    # If the year is a covariate (`spans_time`), the estimates of b ignore any straight line in the
    # counts. But near a unit root the year's simulated effect would add up to a curve, and make the
    # test reject too often. So `detrend` takes the straight line out of the covariates' effect,
    # unless the intercept or an effect is itself being tested.
    intercept_and_effect_weights = weights[: design.lags.start]
    tests_only_lags = not intercept_and_effect_weights.any()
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
    # `sum_of_lags` are the weights of sum(b), so this contrast plus its offset is 1 - sum(b). The
    # bounds are the strengths that a stationary process can have.
    on_own_scale = contrast_test(
        simulator, -design.sum_of_lags, offset=1.0, bounds=strength_bounds(design.order)
    )
    if design.log:  # proportional change is a unit root on logarithms, so it is already tested
        return on_own_scale

    def unit_root_on_logs(observed: float) -> tuple[float, np.ndarray]:
        # The statistic on counts has a long tail under this null, and would waste power. So
        # `observed` is ignored, and both statistics come from the test of a strength of 0 on
        # logarithms. The call below ends at the early return above.
        log_simulator = ARSimulator(design.on_logs(), simulator.reps, simulator.seed)
        return strength_test(log_simulator).statistics(0.0)

    def studentised_strength(fit: ARBatchFit) -> np.ndarray:
        sum_of_lags, std_err = fit.contrast(design.sum_of_lags)
        return (1 - sum_of_lags) / std_err

    def proportional_with_zeros(observed: float) -> tuple[float, np.ndarray]:
        # These replicates are unregulated counts that change in proportion, fitted as counts.
        return observed, simulator.refit_proportional(studentised_strength)

    # Counts with a 0 have no logarithms. `proportional_nulls` uses the null on logarithms if it is
    # given one, and the other null if some count is 0 and the counts have fallen. It takes the
    # counts as (years, series).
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
    weights = -design.sum_of_lags  # the contrast is -sum(b), which is the strength minus 1
    minus_sum, std_err = design.contrast(weights)
    raw_strength = minus_sum + 1

    # Under every null, each b keeps its share of the sum.
    lag_coefs = corrected[design.lags]
    if abs(lag_coefs.sum()) > _LEAST_SUM:
        shares = lag_coefs / lag_coefs.sum()
    else:
        shares = np.eye(design.order)[0]  # b1 takes the whole sum

    def simulate(strength: float) -> tuple[float, np.ndarray]:
        theta = corrected.copy()
        if design.has_error:
            # The covariates' effects and the variance are then those of the best fit under this
            # null, given the census error. That fit's own b are overwritten below.
            theta = null_model(design, weights, strength - 1)
        theta[design.lags] = shares * (1 - strength)
        # Each of these is a replicate's raw strength minus the strength that was simulated.
        errors = _null_distribution(simulator, theta, weights, studentise=False)
        return (raw_strength - strength) / std_err, errors / std_err

    bounds = strength_bounds(design.order)  # the strengths that a stationary process can have
    return InvertibleTest(simulate, estimate=raw_strength, scale=std_err, bounds=bounds)


def variance_test(simulator: ARSimulator, corrected: np.ndarray) -> InvertibleTest:
    """Return the tests of the noise variance, in the user's units.

    Every null is simulated with the coefficients of the fit's theta, `corrected`, except that any
    explosive root is moved onto the unit circle. The statistic is the raw variance minus the null
    value, over one standard error for data and replicates alike.
    """
    design = simulator.design
    # One standard unit is `design.unit` of the user's, so a variance converts by its square. Below,
    # a variance is in the user's units unless its name says "standard".
    to_user_units = design.unit**2
    raw_variance = design.raw[-1] * to_user_units  # `design.raw` is the least-squares theta
    # A chi-square variable with df degrees of freedom has a relative error of sqrt(2 / df).
    std_err = raw_variance * np.sqrt(2 / design.df_resid)
    coefs = corrected[:-1].copy()
    coefs[design.lags] = ar_kernel.clip_roots(coefs[design.lags])

    def simulate(value: float) -> tuple[float, np.ndarray]:
        """Return the data's statistic and the replicates', for a true variance of `value`."""
        # Series without noise could not be fitted, so a null of 0 is simulated just above 0.
        standard_null_variance = max(value, _LEAST_VARIANCE * raw_variance) / to_user_units
        # If the counts begin far from equilibrium, the series start from them and use the intercept
        # in `coefs`. Otherwise `refit` ignores the intercept, and the series run around 0.
        standard_variances = simulator.refit(
            np.append(coefs, standard_null_variance),
            statistic=ARBatchFit.variance,  # each replicate's raw variance
            from_initial_state=design.has_distant_initial_state,
        )
        observed = (raw_variance - value) / std_err
        return observed, (standard_variances * to_user_units - value) / std_err

    return InvertibleTest(simulate, estimate=raw_variance, scale=std_err, bounds=(0.0, np.inf))
