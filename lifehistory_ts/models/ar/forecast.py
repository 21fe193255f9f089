"""Forecasts of an autoregression, with regulation and with a unit root.

Each path of a forecast has parameters of its own, so that the forecast allows for their doubt.
This module draws those parameters and runs the paths. `models/base/averaging.py` mixes the paths of
the regulated fit with those of the unit root. A `ForecastRequest` holds the counts to start from,
the future covariates and the random generator for the parameters and the starting state.

Everything is in the standard units of the `ARDesign`. `theta` is (intercept, covariates' effects,
b1, ..., bp, noise variance), in which ``design.effects`` and ``design.lags`` find the middle parts.
`fitted` is the estimate of theta, and `thetas` has a column for each draw. The strength of
regulation is 1 - sum(b).
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lifehistory_ts.census.error import with_typical_error
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.latent import kalman
from lifehistory_ts.latent.kalman import State
from lifehistory_ts.models.ar import census_error
from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.ar.filtering import ARObservations, last_state
from lifehistory_ts.models.base.family import ForecastDistribution, ForecastRequest

_MOST_VARIANCE_RATIO = 10  # the bootstrap's noise variances are kept above the estimate over this
_HALVINGS = 12  # of an explosive draw's distance from the estimate, at most
_ROOT_SHRINKAGE = 1 - 1e-4  # takes a unit root just inside the circle, to pass as stationary
_JITTER = 1e-9  # lets Cholesky's method factor a state in which some years are known exactly


def distribution(
    design: ARDesign, fitted: np.ndarray, thetas: np.ndarray, request: ForecastRequest
) -> ForecastDistribution:
    """Return a forecast with its mean at `fitted`, and a path for each column of `thetas`.

    The result is two functions. `runs` yields the simulated counts of each coming year, in the
    `shape` (repeats, sets of parameters), and `mean` returns the expected count of each year.
    The sets take the columns of `thetas` in turn, and the repeats of a set differ only in noise.
    """
    # Convert the past counts, the future covariates and any initial size to standard units.
    observed = ARObservations.of(design, request.past)
    future_drivers = design.covariates.standard(request.covariates)
    initial_size = None  # the user may give a true size in place of the last count
    if request.initial is not None:
        initial_size = design.from_count(request.initial[0])  # of the only series

    def present_state(columns: np.ndarray) -> State:
        """Return the mean and covariance of the last p true sizes, for each column's theta."""
        # The Kalman filter finds these from the counts, and `memory` lets it reuse earlier work. An
        # `initial_size` that is not None then replaces the last one, with a variance of 0.
        state = last_state(design, columns, observed, request.memory)
        return kalman.with_last_size(state, initial_size)

    def future_forcing(columns: np.ndarray) -> np.ndarray:
        """Return the intercept plus the covariates' effect, as (coming years, columns)."""
        return columns[0] + future_drivers @ columns[design.effects]

    def mean() -> np.ndarray:
        column = fitted[:, None]
        expected, variance = kalman.expected_years(
            coefs=column[design.lags],
            sigma2=column[-1],
            state=present_state(column),
            forcing=future_forcing(column),
        )
        # On logarithms the expected count is a lognormal mean, which needs the variance too.
        return design.as_counts(expected, variance)

    # The starting sizes are drawn once, like the parameters. The `rng` of `runs` is another
    # generator, which gives the yearly noise and the census error.
    start = _draw_from_state(present_state(thetas), request.rng)
    forcing = future_forcing(thetas)

    def runs(shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        years = kalman.simulated_years(
            coefs=thetas[design.lags],
            sigma2=thetas[-1],
            start=start,
            forcing=forcing,
            shape=shape,
            rng=rng,
        )
        true_sizes = map(design.as_counts, years)  # from standard units to numbers of animals
        if request.census_error and design.has_error:
            # Future counts are wanted, and not true sizes. Their error gets the root mean square
            # of the CVs in the years that the fit used.
            past_cv = design.cv[design.used]
            return (with_typical_error(sizes, past_cv, rng) for sizes in true_sizes)
        return true_sizes

    return ForecastDistribution(runs, mean)


def _draw_from_state(state: State, rng: np.random.Generator) -> np.ndarray:
    """Draw the last p true sizes once for each set of parameters, as (p, sets)."""
    # The state's mean is (p, 1, sets), and its covariance is (p, p, sets).
    mean = state.mean[:, 0]
    normal = rng.standard_normal(mean.shape)
    if not state.covariance.any():
        return mean
    jitter = _JITTER * np.eye(len(mean)) * (1 + state.covariance.max())
    factors = np.linalg.cholesky(state.covariance.T + jitter)  # (sets, p, p)
    return mean + np.einsum("rij,jr->ir", factors, normal)


def with_strengths(design: ARDesign, draws: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the rows of bootstrap estimates `draws`, moved to the `wanted` strengths.

    The bootstrap's own strengths are too large near a unit root, and would pull a growing or
    declining population back to its mean. Each b moves along its regression on the strength.
    """
    lag_coefs = draws[:, design.lags]
    strengths = 1 - lag_coefs.sum(axis=1)
    deviations = strengths - strengths.mean()
    slopes = deviations @ lag_coefs / (deviations @ deviations)
    moved = draws.copy()
    moved[:, design.lags] += np.outer(wanted - strengths, slopes)
    return moved


def confidence_draws(
    design: ARDesign, fitted: np.ndarray, draws: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Turn rows of bootstrap estimates into columns that could have produced these counts.

    Explosive coefficients are pulled towards `fitted`, and each intercept is drawn anew. For exact
    counts each variance is reflected about the fitted one on a log scale. Under census error it
    only gets a floor.
    """
    thetas = draws.T.copy()
    _pull_in_explosive(design, fitted, thetas)
    if design.has_error:
        thetas[-1] = np.maximum(thetas[-1], fitted[-1] / _MOST_VARIANCE_RATIO)
    else:
        # A variance that is estimated too small by some factor means a truth that is larger by it.
        ratios = np.maximum(thetas[-1] / fitted[-1], 1 / _MOST_VARIANCE_RATIO)
        thetas[-1] = fitted[-1] / ratios
    thetas[0] = _intercept_draws(design, thetas, rng)
    return thetas


def _pull_in_explosive(design: ARDesign, fitted: np.ndarray, thetas: np.ndarray) -> None:
    """Move the explosive columns of `thetas` towards `fitted`, in place. A unit root may stay.

    Nothing moves if `fitted` is explosive itself.
    """
    lag_coefs = thetas[design.lags]  # a view, so that changes reach `thetas`
    center = fitted[design.lags, None]
    # Multiplying the coefficient of lag i by s**i multiplies every root by s.
    shrinkage = _ROOT_SHRINKAGE ** np.arange(1, design.order + 1)[:, None]
    if not ar_kernel.is_stationary(center * shrinkage)[0]:
        return

    # Any excess of the sum over 1 comes off b1. What is still explosive then moves halfway in.
    lag_coefs[0] -= np.maximum(lag_coefs.sum(axis=0) - 1, 0)
    for _ in range(_HALVINGS):
        explosive = ~ar_kernel.is_stationary(lag_coefs * shrinkage)
        lag_coefs[:, explosive] = (lag_coefs[:, explosive] + center) / 2


def _intercept_draws(design: ARDesign, thetas: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw an intercept for each column of `thetas`, given that column's other parameters.

    The draw is normal around the intercept that takes the regression through the data's means.
    Over n fitted years its variance is sigma2 / n. Census error of variance h adds
    h strength² / n through the mean count, and 2 h / n² through the first and last counts.
    """
    lag_coefs = thetas[design.lags]
    variance = thetas[-1] / design.nobs
    if design.has_error:
        error_of_mean = design.error_variance[design.rows].mean() / design.nobs  # h / n
        strengths = 1 - lag_coefs.sum(axis=0)
        variance = variance + error_of_mean * (strengths**2 + 2 / design.nobs)
    normal = rng.standard_normal(thetas.shape[1])
    return design.intercept_through_means(lag_coefs) + np.sqrt(variance) * normal


class ARUnitRoot:
    """The unregulated population with drift: the best fit whose lag coefficients sum to 1."""

    def __init__(self, design: ARDesign) -> None:
        self._design = design

    @cached_property
    def _fitted(self) -> np.ndarray:
        """Return the restricted estimate of theta, with no explosive root."""
        design = self._design
        theta = design.restricted(design.sum_of_lags, 1.0)
        if design.has_error:
            theta = census_error.restricted_given_error(
                design, design.sum_of_lags, theta, drift=True
            )
        theta[design.lags] = ar_kernel.clip_roots(theta[design.lags])
        return theta

    def distribution(self, request: ForecastRequest, count: int) -> ForecastDistribution:
        """Return the forecast, with `count` draws from the restricted regression's posterior."""
        design = self._design
        fitted = self._fitted
        rng = request.rng

        # 1. Draw the noise variances. Under census error their posterior is evaluated on a grid.
        # For exact counts each is the residual sum of squares, ``fitted[-1] * df``, over a
        # chi-square draw.
        if design.has_error:
            variances = census_error.posterior_variances(design, fitted, count, rng)
        else:
            df = design.df_resid + 1  # the restriction frees one degree of freedom
            variances = fitted[-1] * df / rng.chisquare(df, count)

        # 2. Given each variance, draw normal coefficients that keep the sum of the lags at 1.
        # `sum_of_lags` are the weights that pick that sum out of theta. With F the factor below,
        # the coefficients' covariance under the restriction is the variance times F F'.
        normal = rng.standard_normal((design.n_params - 1, count))
        cov_factor = design.restricted_cov_factor(design.sum_of_lags)
        deviations = cov_factor @ normal * np.sqrt(variances)  # (coefficients, draws)
        thetas = np.vstack([fitted[:-1, None] + deviations, variances])
        _pull_in_explosive(design, fitted, thetas)

        # 3. Draw the intercepts, which are the drifts, anew: they depend on where the b have ended
        # up. The last line calls this module's function, and not this method.
        thetas[0] = _intercept_draws(design, thetas, rng)
        return distribution(design, fitted, thetas, request)
