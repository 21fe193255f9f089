"""The likelihood of an autoregression whose counts have a known census error.

The true sizes x follow the autoregression, and the counts y add an error of known variance h:

    x(t) = c + beta' z(t) + b1 x(t-1) + ... + bp x(t-p) + e(t),     e(t) ~ N(0, sigma2),
    y(t) = x(t) + error(t),                                         Var error(t) = h(t).

Least squares would take the error for part of the process, and simulations that add the error again
would count it twice. So null models and the unit root of forecasts are fitted by this likelihood.

Everything is in the standard units of an `ARDesign`, which holds y, z and h. `theta` is the vector
(c, beta, b1, ..., bp, sigma2), in which ``design.effects`` finds beta and ``design.lags`` finds b.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize
from scipy.linalg import lapack

from lifehistory_ts.models.ar.design import ARDesign

# The prior variance of the equilibrium and of the first years, in standard units.
VAGUE = 10.0

_EXACT_COUNT_VARIANCE = 1e-6  # stands in for an error variance of 0
_FAILED_DEVIANCE = 1e12  # stands in for infinity where the precision matrix cannot be factored

# The search moves the coefficients from their start, and multiplies the start's noise sd.
_LARGEST_MOVE = 2.0
_SD_FACTOR_BOUNDS = (0.03, 2.0)
_FIRST_SD_FACTOR = 0.7  # below 1, because the least-squares variance includes the census error
_SEARCH_OPTIONS = {"eps": 1e-6, "ftol": 1e-7, "gtol": 1e-4, "maxiter": 50}

# The grid for the posterior of the noise sd reaches this multiple of its least-squares estimate.
_GRID_REACH = 2.5
_GRID_POINTS = 60


def restricted_given_error(
    design: ARDesign, weights: np.ndarray, start: np.ndarray, *, drift: bool = False
) -> np.ndarray:
    """Return the most likely theta among those with the same ``weights @ theta[:-1]`` as `start`.

    `start` is the restricted least-squares fit. The intercept is normally integrated out of the
    likelihood, and then keeps its value from `start`. It stays a parameter if the restriction
    involves it, or if `drift` asks for a drift at a unit root.

    `weights` has an entry for each of c, beta and b. For example, the weights (0, 1, 1) hold
    b1 + b2 fixed in a model with two lags and no covariates. At a unit root that sum is 1.
    The search stays within fixed bounds of `start`, and its last point is used even if it has not
    converged.
    """
    restricts_intercept = weights[0] != 0
    integrate_intercept = not restricts_intercept and not drift
    deviance = _Deviance(design, integrate_intercept=integrate_intercept)

    # The coefficients may move only at right angles to what is held fixed.
    held = [weights / np.linalg.norm(weights)]
    if integrate_intercept:
        # The deviance then ignores the intercept, so the search must not move it.
        intercept_axis = np.eye(len(weights))[0]
        held.append(intercept_axis)
    # Each column is one allowed direction. They have length 1 and are at right angles.
    directions = linalg.null_space(np.array(held))
    n_directions = directions.shape[1]

    def theta_at(point: np.ndarray) -> np.ndarray:
        """Return theta at a point of the search: a move in each direction, then the sd's factor."""
        coefs = start[:-1] + directions @ point[:-1]
        variance = start[-1] * point[-1] ** 2
        return np.append(coefs, variance)

    move_bounds = [(-_LARGEST_MOVE, _LARGEST_MOVE)] * n_directions
    first_point = np.append(np.zeros(n_directions), _FIRST_SD_FACTOR)
    # The deviance is taken per fitted year, so that its size does not grow with the series.
    best = optimize.minimize(
        lambda point: deviance(theta_at(point)) / design.nobs,
        first_point,
        method="L-BFGS-B",
        bounds=[*move_bounds, _SD_FACTOR_BOUNDS],
        options=dict(_SEARCH_OPTIONS),
    )
    return theta_at(best.x)


def posterior_variances(
    design: ARDesign, theta: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw `count` noise variances from their posterior, given the coefficients of a unit root.

    The prior is flat in the standard deviation, and the posterior is evaluated on a grid.

    The coefficients are those of `theta`, whose own variance is ignored. The grid's reach is set by
    the least-squares fit whose b sum to 1.
    """
    least_squares_variance = design.restricted(design.sum_of_lags, 1.0)[-1]
    largest_sd = _GRID_REACH * np.sqrt(least_squares_variance)
    midpoints = largest_sd * (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS
    variances = midpoints**2

    deviance = _Deviance(design, integrate_intercept=False)
    deviances = np.array([deviance(np.append(theta[:-1], variance)) for variance in variances])
    likelihoods = np.exp((deviances.min() - deviances) / 2)
    # The drift is integrated out by a factor in proportion to its standard error, and so to the sd.
    posterior = likelihoods * np.sqrt(variances)
    return rng.choice(variances, count, p=posterior / posterior.sum())


class _Deviance:
    """-2 log-likelihood of all the counts, up to a constant, with the true sizes integrated out.

    Let L be the matrix that takes x to x(t) - b1 x(t-1) - ... - bp x(t-p) in the n years after the
    first p, and let the forcing be f(t) = c + beta' z(t). The first p sizes have the prior
    N(0, VAGUE). With W = diag(1 / h), which is 0 in years without a count, the joint density of x
    and y has the sum of squares

        S(x) = |L x - f|² / sigma2 + (x - y)' W (x - y) + |first p of x|² / VAGUE.

    Its minimum solves Q x = L'f / sigma2 + W y, where the precision matrix Q is L'L / sigma2 + W,
    plus 1 / VAGUE on the first p diagonal entries. The Gaussian integral over x then gives

        deviance = min S + log det Q + n log sigma2.

    Q is banded, so this takes one LAPACK call where a Kalman filter would loop over the years.

    With `integrate_intercept`, c is (1 - sum(b)) times an equilibrium with the prior N(0, VAGUE),
    which is integrated out too. That leaves no drift at a unit root.
    """

    def __init__(self, design: ARDesign, *, integrate_intercept: bool) -> None:
        self._design = design
        self._integrate_intercept = integrate_intercept
        counted = ~np.isnan(design.series)
        self._counts = np.where(counted, design.series - design.error_mean, 0.0)  # y
        self._error_precision = counted / np.maximum(design.error_variance, _EXACT_COUNT_VARIANCE)
        # This is 0 in the first p years, and 1 in the n years that follow the autoregression.
        self._has_lags = (np.arange(design.length) >= design.order).astype(float)

    def __call__(self, theta: np.ndarray) -> float:
        """Return the deviance at `theta`, by the steps in the class's docstring."""
        design = self._design
        variance = theta[-1]
        polynomial = np.concatenate([[1.0], -theta[design.lags]])  # 1, -b1, ..., -bp
        # An intercept that is integrated out is 0 until step 3. `drivers` is z, a row a year.
        intercept = 0.0 if self._integrate_intercept else theta[0]
        forcing = self._has_lags * (intercept + design.drivers @ theta[design.effects])

        # 1. Solve Q x = L'f / sigma2 + W y twice: for the data, and for an intercept of 1 with no
        # covariates and counts of 0. x is linear in f and y, so the second solution is the change
        # in x for each unit of intercept, which step 3 needs.
        unit_forcing = self._has_lags
        data_side = _sum_ahead(polynomial, forcing) / variance
        data_side += self._error_precision * self._counts
        unit_side = _sum_ahead(polynomial, unit_forcing) / variance
        right_sides = np.transpose([data_side, unit_side])
        precision = self._banded_precision(polynomial, variance)
        # LAPACK returns Q's Cholesky factor in banded form, a column of x for each right side,
        # and a code that is not 0 if Q is not positive definite.
        cholesky, sizes, failed = lapack.dpbsv(precision, right_sides, lower=1)
        if failed:
            return _FAILED_DEVIANCE
        data_sizes = sizes[:, 0]
        unit_sizes = sizes[:, 1]

        # 2. Add up the deviance at this intercept. The factor's first row is its diagonal.
        residuals = self._residuals(data_sizes, forcing, self._counts, polynomial, variance)
        log_det = 2 * np.log(cholesky[0]).sum()
        n_equations = self._has_lags.sum()  # n
        deviance = residuals @ residuals + log_det + n_equations * np.log(variance)

        # 3. With the equilibrium at u prior standard deviations, the intercept is
        # ``strength * sqrt(VAGUE) * u``, and S becomes ``|residuals + u * slope|² + u²``. That is
        # quadratic in u. Integrating u out lowers S to its minimum, and adds the logarithm of the
        # coefficient of u², which is `information`.
        if self._integrate_intercept:
            per_intercept = self._residuals(unit_sizes, unit_forcing, 0.0, polynomial, variance)
            strength = polynomial.sum()  # 1 - sum(b)
            slope = per_intercept * strength * np.sqrt(VAGUE)
            information = 1 + slope @ slope
            deviance += np.log(information) - (slope @ residuals) ** 2 / information
        return float(deviance)

    def _banded_precision(self, polynomial: np.ndarray, variance: float) -> np.ndarray:
        """Return Q in LAPACK's lower banded form, in which row k holds the k-th subdiagonal."""
        order = self._design.order
        years = self._design.length
        band = np.zeros((order + 1, years))
        for k in range(order + 1):
            # Two years that are k apart share a term of L'L for each equation that holds both.
            products = polynomial[k:] * polynomial[: order + 1 - k]
            band[k, : years - k] = _sum_ahead(products, self._has_lags)[k:] / variance
        band[0] += self._error_precision + (1 - self._has_lags) / VAGUE
        return band

    def _residuals(
        self,
        sizes: np.ndarray,
        forcing: np.ndarray,
        counts: np.ndarray | float,
        polynomial: np.ndarray,
        variance: float,
    ) -> np.ndarray:
        """Return the vector whose squared length is S(x), for x = `sizes`."""
        order = self._design.order
        noise = (np.convolve(sizes, polynomial, "valid") - forcing[order:]) / np.sqrt(variance)
        errors = (sizes - counts) * np.sqrt(self._error_precision)
        first_years = sizes[:order] / np.sqrt(VAGUE)
        return np.concatenate([noise, errors, first_years])


def _sum_ahead(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the sum over j of weights[j] * values[t + j], for each year t.

    With the lag polynomial as `weights`, this multiplies `values` by L'.
    """
    return np.correlate(values, weights, "full")[len(weights) - 1 :]
