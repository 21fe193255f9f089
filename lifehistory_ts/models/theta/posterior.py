"""This module draws growth curves from their posterior, for forecasts, risks and yields.

Given theta and the environmental variance, the model is a linear regression of the changes in ln N:

    change + v / 2 = rate - slope * box_cox(theta, ln N - pivot) + covariates' effects + noise,

where the noise has the variance v = env_variance + dem_variance / N. So theta and env_variance are
drawn from a grid, and the coefficients from their normal distribution. A census that needs the
Kalman filter is no such regression, and gets its draws from Metropolis chains.

A `ThetaDesign` holds the census: each transition's ln N `before` growth, and its `change`.

Its `drivers` are the standardised covariates, and `covariates.with_constant` has a column of ones
before them. Its `filter` is None unless the Kalman filter is needed. r1 is the growth rate at N =
1, and box_cox(theta, x) is (exp(theta x) - 1) / theta. The rows of `FittedCurves` are theta, pivot,
rate, slope, env_variance, the covariates' effects and the deviance, with a column a draw.

The pivot is the largest ln N in `before`. The design's `raw` is its fit of maximum likelihood, and
its `typical_dem_noise` is dem_variance / N at the median N. A field of its `constraints` is None
unless the user fixed that quantity.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from lifehistory_ts.generators.theta.kernel import box_cox
from lifehistory_ts.models.theta.batch import Constraints, FittedCurves
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.metropolis import MetropolisSampler

# A theta of this size has half the weight of 0. Without a falling weight, the arbitrary upper
# bound would decide how many curves are cliffs. At 2, forecasts of growth cover a point less.
HALF_WEIGHT_THETA = 1.0

_THETA_CELLS = 60
_VARIANCE_CELLS = 40
_VARIANCE_REACH = 6.0  # the grid's reach on either side, in standard errors of the logarithm
_SLIGHT_NOISE = 0.01  # this share of the fitted variance stands in if there is no known noise


class _RegressionDraws(NamedTuple):
    """Draws from several regressions. The last axis of each array runs over the draws."""

    regression: np.ndarray  # the index of the regression that the draw came from
    env_variance: np.ndarray
    coefficients: np.ndarray  # (coefficients, draws)
    deviance: np.ndarray  # that of the best coefficients, in the draw's cell of the grid


def regulated_draws(design: ThetaDesign, count: int, rng: np.random.Generator) -> FittedCurves:
    """Draw `count` curves on which growth falls as the population rises.

    The `deviance` of a draw from the grid is that of its cell.
    """
    if design.filter:
        return _metropolis_draws(design, design.constraints, count, rng)

    # There is a regression for each theta. Its last regressor has the slope as its coefficient.
    thetas, prior_weights = _weighted_thetas(design)
    pivot = design.before.max()
    r1 = design.constraints.r1  # None unless the user fixed it
    # The shape is box_cox(theta, ln N - pivot). Growth is a constant plus the slope times the
    # shape's fall from an origin. Normally the origin is the pivot, and the constant is the rate.
    if r1 is None:
        shape_at_origin = np.zeros(len(thetas))
        shared_regressors = design.covariates.with_constant
        response = design.change
    else:  # the origin is N = 1, where growth is r1, so there is no constant to estimate
        shape_at_origin = box_cox(thetas, -pivot)
        shared_regressors = design.drivers
        response = design.change - r1
    slope_regressor = shape_at_origin[:, None] - box_cox(thetas[:, None], design.before - pivot)
    for_each_theta = np.broadcast_to(shared_regressors, (len(thetas), *shared_regressors.shape))
    regressors = np.dstack([for_each_theta, slope_regressor])  # (thetas, transitions, coefficients)

    draws = _regression_draws(
        design, regressors, response, np.log(prior_weights), count, rng, last_is_positive=True
    )
    slope = draws.coefficients[-1]
    # `draws.regression` is the index of each draw's theta. The rate is growth at the pivot.
    if r1 is None:
        rate = draws.coefficients[0]
        effects = draws.coefficients[1:-1]
    else:
        rate = r1 + slope * shape_at_origin[draws.regression]
        effects = draws.coefficients[:-1]
    curve = [thetas[draws.regression], np.full(count, pivot), rate, slope, draws.env_variance]
    return FittedCurves(np.vstack([*curve, effects, draws.deviance]))


def unit_root_draws(design: ThetaDesign, count: int, rng: np.random.Generator) -> FittedCurves:
    """Draw `count` flat curves, which are the random walks with drift of the test of regulation."""
    # A flat curve is the same for any theta. It is given 1, because 0 is the slowest to compute.
    if design.filter:
        return _metropolis_draws(design, Constraints(theta=1.0, slope=0.0), count, rng)
    # There is only one regression, on the constant and the covariates, so its prior chance is 1.
    one_regression = design.covariates.with_constant[None]
    log_prior = np.zeros(1)
    draws = _regression_draws(
        design, one_regression, design.change, log_prior, count, rng, last_is_positive=False
    )
    theta = np.ones(count)
    pivot = np.zeros(count)  # a flat curve is the same for any pivot too, and its rate is the drift
    drift = draws.coefficients[0]
    slope = np.zeros(count)
    effects = draws.coefficients[1:]
    return FittedCurves(
        np.vstack([theta, pivot, drift, slope, draws.env_variance, effects, draws.deviance])
    )


def _metropolis_draws(
    design: ThetaDesign, constraints: Constraints, count: int, rng: np.random.Generator
) -> FittedCurves:
    """Draw `count` curves that obey the `constraints`, under the Kalman filter's likelihood."""
    assert design.filter
    # The sampler's prior for env_variance is flat in its logarithm above `noise_scale`, and flat in
    # its square root below. That scale is the `known_noise`, which demography and census error add
    # in a typical year. Without any, a small share of the fitted variance makes the prior flat in
    # the logarithm of every likely variance.
    noise_scale = design.known_noise
    if not noise_scale:
        noise_scale = _SLIGHT_NOISE * design.raw.curve.env_variance
    sampler = MetropolisSampler(
        estimator=design.filter,
        series=design.series,  # the census
        constraints=constraints,
        noise_scale=noise_scale,
        half_weight_theta=HALF_WEIGHT_THETA,
    )
    return sampler.draws(count, rng)


def _weighted_thetas(design: ThetaDesign) -> tuple[np.ndarray, np.ndarray]:
    """Return the theta in the middle of each cell of a grid, and the cell's prior weight.

    The prior is Cauchy, 1 / (1 + (theta / HALF_WEIGHT_THETA)^2), whose integral is an arctangent.
    """
    if design.constraints.theta is not None:
        return np.array([design.constraints.theta]), np.ones(1)
    points = design.theta_axis.theta_grid(2 * _THETA_CELLS + 1)
    middles = points[1::2]
    edges = points[::2]
    return middles, np.diff(np.arctan(edges / HALF_WEIGHT_THETA))


def _variance_grid(design: ThetaDesign) -> np.ndarray:
    """Return values of env_variance that are even in the log of a typical year's whole variance.

    They reach beyond the estimates both with and without regulation.
    """
    dem_noise = design.typical_dem_noise
    estimates = [design.raw.curve.env_variance, design.unit_root_fit.curve.env_variance]
    reach = _VARIANCE_REACH * np.sqrt(2 / len(design.change))
    # The whole variance includes the demographic part, and so cannot be below it.
    lowest = max((min(estimates) + dem_noise) * np.exp(-reach), dem_noise)
    highest = (max(estimates) + dem_noise) * np.exp(reach)
    edges_and_middles = np.geomspace(lowest, highest, 2 * _VARIANCE_CELLS + 1)
    return edges_and_middles[1::2] - dem_noise


def _qr_triangles(
    regressors: np.ndarray, response: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Return the R of the QR decomposition of the weighted [X y], for each row of `variances`.

    That triangle holds the whole regression, also where X is nearly singular.
    """
    weighted = np.empty((*variances.shape, regressors.shape[1] + 1))
    weighted[..., :-1] = regressors
    # The response gains v / 2, as in the regression at the top of this module.
    weighted[..., -1] = response + variances / 2
    weighted /= np.sqrt(variances)[..., None]
    return np.asarray(np.linalg.qr(weighted, mode="r"))


def _regression_draws(
    design: ThetaDesign,
    regressors: np.ndarray,
    response: np.ndarray,
    log_prior: np.ndarray,
    count: int,
    rng: np.random.Generator,
    *,
    last_is_positive: bool,
) -> _RegressionDraws:
    """Draw a regression, an environmental variance and the coefficients, `count` times.

    `regressors` is (regressions, transitions, coefficients), and `log_prior` has an entry for each
    regression. With `last_is_positive`, the last coefficient is truncated to positive values.

    A cell is one regression at one variance of a grid. The QR decomposition of its weighted [X y]
    gives the triangle [[R, z], [0, s]]. Then s^2 is the residual sum of squares, and the
    coefficients b have the posterior R b = z + standard normal noise.
    """
    coefficient_count = regressors.shape[-1]

    # 1. Decompose each cell, with the regressors scaled to at most 1, and make R's diagonal
    # positive. The arrays' first two axes are (regressions, variances).
    env_variances = _variance_grid(design)
    # This is v, as (variances, transitions).
    variances = env_variances[:, None] + design.dem_variance * np.exp(-design.before)
    units = np.abs(regressors).max(axis=1, keepdims=True)
    triangles = np.array([_qr_triangles(X, response, variances) for X in regressors / units])
    # A row's sign is arbitrary in QR. With R's last entry positive, the last coefficient has the
    # sign of the last z plus its noise, which steps 2 and 3 rely on.
    diagonals = np.diagonal(triangles, axis1=-2, axis2=-1)
    triangles *= np.where(diagonals < 0, -1.0, 1.0)[..., None]
    R = triangles[..., :-1, :-1]
    z = triangles[..., :-1, -1]
    s = triangles[..., -1, -1]
    deviance = np.log(variances).sum(axis=1) + s**2  # -2 log-likelihood, at the best coefficients

    # 2. Draw cells by their posterior weight. Integrating a coefficient out leaves its standard
    # error as a factor, which is taken to be proportional to the SD of a typical year's noise. The
    # last coefficient is positive with the chance Phi(last z). Phi is the standard normal
    # distribution function, and `log_ndtr` its logarithm.
    log_std_errs = coefficient_count * np.log(env_variances + design.typical_dem_noise) / 2
    if last_is_positive:
        log_chance = special.log_ndtr(z[..., -1])
    else:
        log_chance = np.zeros(deviance.shape)
    weights = special.softmax(log_prior[:, None] + log_std_errs + log_chance - deviance / 2)
    cells = np.unravel_index(rng.choice(weights.size, count, p=weights.ravel()), weights.shape)
    regression, variance_index = cells

    # 3. Draw the coefficients. For a positive last one, its noise must be above -(last z). Phi of a
    # normal draw is a uniform U, and -inverse Phi(U * Phi(last z)) is then a normal draw that is
    # truncated so. It is done in logarithms, which keep a tiny chance from rounding to 0.
    normal = rng.standard_normal((count, coefficient_count))
    if last_is_positive:
        log_uniform = special.log_ndtr(normal[:, -1])
        normal[:, -1] = -special.ndtri_exp(log_uniform + log_chance[cells])
    scaled_coefficients = np.linalg.solve(R[cells], (z[cells] + normal)[..., None])[..., 0]
    # Undo the scaling of step 1. `units` is (regressions, 1, coefficients).
    coefficients = (scaled_coefficients / units[regression, 0]).T
    return _RegressionDraws(
        regression, env_variances[variance_index], coefficients, deviance[cells]
    )
