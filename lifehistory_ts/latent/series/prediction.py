"""This module gives the true size behind one series of counts, in the past and in the future.

The true size is a mean path plus a deviation. The deviation is an autoregression x with `order`
lags, or a moving average of the last `order` years of x. A `SeriesDesign` holds the counts and the
form of their model. `SeriesParameters` holds sets of its parameters, one in each "column" of the
last axis. Sizes and covariates are in the design's standard units, unless it says otherwise.

The past comes from statsmodels' Kalman filter and smoother, for one set of parameters at a time.
The future starts from the filter in kalman.py, which runs all the sets at once.

A fit's `process` has the lags `coefs`, the noise variance `sigma2`, and the mean variance of the
census error, `error`. The design's `error_pattern` is each year's error variance over that mean.
The process's `loadings` are the weights of the moving average, oldest first, or None without one,
and `process.deviations(x)` applies them. `ar_kernel.recurse` runs the autoregression in place, on
`order` starting years followed by each later year's input.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.inference.memory import ForecastMemory
from lifehistory_ts.latent import kalman
from lifehistory_ts.latent.detection import Detection
from lifehistory_ts.latent.kalman import State, resumed, run_filter
from lifehistory_ts.latent.series.design import SeriesDesign, SeriesParameters

_SMOOTHED_FITS = 200  # the number of posterior draws behind the smoothed band
_BISECTIONS = 30
_LEAST_VARIANCE = 1e-24  # lets an exactly known size be treated as normal


class Moments(NamedTuple):
    """The mean and the variance of the true size in each year."""

    mean: np.ndarray
    variance: np.ndarray


# The past


def _state_weights(fit: SeriesParameters) -> np.ndarray:
    """Return the weights that give the deviation from statsmodels' state, which is newest first."""
    loadings = fit.process.loadings
    if loadings is None:
        return np.eye(len(fit.process.partial))[0]
    return loadings[::-1, 0].copy()


def _size_moments(
    fit: SeriesParameters, path: np.ndarray, state: np.ndarray, covariance: np.ndarray
) -> Moments:
    """Return the true size's moments, from its mean `path` and statsmodels' states by year."""
    weights = _state_weights(fit)
    years = len(path)  # the predicted states run one year further
    mean = path + weights @ state[:, :years]
    variance = np.einsum("i,ijt,j->t", weights, covariance, weights)[:years]
    return Moments(mean, np.maximum(variance, 0))  # rounding can take a variance of 0 below it


def _smoother(design: SeriesDesign, fit: SeriesParameters, path: np.ndarray) -> KalmanSmoother:
    """Return statsmodels' state-space form of the counts less their mean `path`, at one `fit`.

    The state is the last `order` years of x, newest first, and starts from its stationary
    distribution. `fit` has one column, which index 0 picks. The noise enters only the newest year.
    """
    order = design.order
    process = fit.process
    companion = np.eye(order, k=-1)
    companion[0] = process.coefs[:, 0]
    # With tolerance=0 the filter never assumes that it has settled, which a gap would make untrue.
    smoother = KalmanSmoother(k_endog=1, k_states=order, k_posdef=1, tolerance=0)
    smoother.bind(design.series - path)
    smoother["design"] = _state_weights(fit)[None]
    smoother["selection"] = np.eye(order, 1)
    smoother["transition"] = companion
    smoother["state_cov"] = process.sigma2[None]
    smoother["obs_cov"] = (design.error_pattern * process.error)[None, None]
    smoother.initialize_known(np.zeros(order), process.stationary_covariance()[:, :, 0])
    return smoother


def loglike(design: SeriesDesign, fit: SeriesParameters) -> float:
    """Return the log-likelihood of the design's `rows`, each given all the earlier counts.

    It is on the scale of the fit, counts or logarithms, and not in standard units. A start that
    the design averages over is set to its best, and charged for.
    """
    cost = 0.0
    if design.mean.prior(reml=False).is_charged:
        fit, cost = design.with_charged_start(fit)
    by_year = _smoother(design, fit, design.mean_path(fit)[:, 0]).loglikeobs()
    # The last term is the Jacobian of the change from standard units.
    return float(by_year[design.rows].sum() - len(design.rows) * np.log(design.unit) - cost / 2)


def predicted(design: SeriesDesign, fit: SeriesParameters) -> Moments:
    """Return the moments of each year's true size, given the earlier counts."""
    path = design.mean_path(fit)[:, 0]
    filtered = _smoother(design, fit, path).filter()
    size_path = path - design.obs_path(fit)[:, 0]
    return _size_moments(fit, size_path, filtered.predicted_state, filtered.predicted_state_cov)


def smoothed(design: SeriesDesign, fit: SeriesParameters) -> Moments:
    """Return the moments of each year's true size, given all the counts."""
    path = design.mean_path(fit)[:, 0]
    states = _smoother(design, fit, path).smooth()
    size_path = path - design.obs_path(fit)[:, 0]
    return _size_moments(fit, size_path, states.smoothed_state, states.smoothed_state_cov)


def smoothed_mixture(design: SeriesDesign, fits: SeriesParameters) -> Moments:
    """Return the smoothed moments as (fits, years), for the first of some posterior draws."""
    by_fit = [smoothed(design, fits.take(np.array([i]))) for i in range(_SMOOTHED_FITS)]
    means = np.array([moments.mean for moments in by_fit])
    variances = np.array([moments.variance for moments in by_fit])
    return Moments(means, variances)


def mixture_quantile(mixture: Moments, probability: float) -> np.ndarray:
    """Return each year's quantile of an equal mixture of (fits, years) normals, by bisection."""
    sd = np.sqrt(np.maximum(mixture.variance, _LEAST_VARIANCE))
    # The mixture's quantile lies between the least and the greatest of its parts' own.
    own_quantiles = mixture.mean + special.ndtri(probability) * sd
    low = own_quantiles.min(axis=0)
    high = own_quantiles.max(axis=0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_too_low = special.ndtr((middle - mixture.mean) / sd).mean(axis=0) < probability
        low = np.where(is_too_low, middle, low)
        high = np.where(is_too_low, high, middle)
    return (low + high) / 2


# The future


class FilterInput(NamedTuple):
    """The years that a forecast starts from: those of the design, or fewer, or more."""

    series: np.ndarray  # (years,): NaN where not counted
    error_pattern: np.ndarray  # (years,): each year's error variance over the design's mean one
    later: np.ndarray  # the covariates of any of those years beyond the design's, a row for each
    memory: ForecastMemory  # what earlier forecasts have computed
    detection: Detection | None = None  # of those years' counts, which `series` still includes


def _pushes(design: SeriesDesign, fit: SeriesParameters, covariates: np.ndarray) -> np.ndarray:
    """Return the intercept plus the covariates' effects in some years, as (years, columns).

    The mean path m continues through those years as m(t) = push(t) + b1 m(t-1) + ...
    """
    standard_params = design.to_standard_params(fit)
    return standard_params[0] + covariates @ standard_params[design.effects]


def _mean_path(design: SeriesDesign, fit: SeriesParameters, later: np.ndarray) -> np.ndarray:
    """Return the true size's mean path, continued under the `later` covariates."""
    size_path = design.mean_path(fit) - design.obs_path(fit)
    path = np.vstack([size_path, _pushes(design, fit, later)])
    ar_kernel.recurse(fit.process.coefs, path[design.length - design.order :])
    return path


def _last_state(fit: SeriesParameters, inputs: FilterInput, mean_path: np.ndarray) -> State:
    """Return the filter's state after the years of `inputs`, whose `mean_path` is given.

    The filter goes on from where it stopped for an earlier forecast, if the memory holds that.

    The `State` is the mean, (order, 1 series, columns), and the covariance, (order, order,
    columns), of the last `order` years of x, oldest first. `mean_path` is (years, columns).
    """
    process = fit.process

    def stationary() -> State:
        """Return the state before any count, which is the stationary distribution of x."""
        order, columns = process.coefs.shape
        return State(np.zeros((order, 1, columns)), process.stationary_covariance())

    def advance(state: State, years: slice) -> State:
        """Return the state after these `years`, from the `state` before them."""
        series = inputs.series[years]
        deviations = series[:, None] - mean_path[years]  # (years, columns)
        # `run_filter` wants (years, series, columns) of values, and the variance of their errors.
        # It makes no update in a year that is not seen, so the NaN of a gap does no harm.
        filtered = run_filter(
            process.coefs,
            process.sigma2,
            state,
            values=deviations[:, None],
            variance=inputs.error_pattern[years, None] * process.error,
            seen=~np.isnan(series),
            loadings=process.loadings,
        )
        return filtered.last

    # `resumed` keeps its progress in the memory under the key `fit`. It starts again from the
    # stationary state if a row of `by_year` that it has filtered has changed since.
    all_years = slice(0, len(inputs.series))
    by_year = np.column_stack([inputs.series, inputs.error_pattern])
    return resumed(
        inputs.memory, key=fit, start=stationary, advance=advance, years=all_years, inputs=by_year
    )


def _start_and_future_path(
    design: SeriesDesign,
    fit: SeriesParameters,
    inputs: FilterInput,
    future: np.ndarray,
    normal: np.ndarray,
    initial: float | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a draw of the last `order` years of x, and the mean path of the coming years.

    The results are (order, columns) and (coming years, columns or 1). `inputs` holds the counts to
    start from, and `future` the covariates of the coming years. `normal` is (order, columns) of
    standard normal draws, and `fit` has those columns or just one. `initial` is None, or a size in
    the counts' own units. The last true size is then moved there, by moving the mean path, so that
    the earlier sizes and the noise stay as they were.
    """
    order = design.order
    process = fit.process
    years = len(inputs.series)

    # 1. Filter the counts about their mean path. The memory may hold a longer path already.
    past_path = inputs.memory.mean_path(fit, years, lambda: _mean_path(design, fit, inputs.later))
    past_path = past_path[:years]
    count_path = past_path
    if inputs.detection is not None:
        count_path = past_path + inputs.detection.logs(design.obs_params(fit))[:, 0] / design.unit
    last = _last_state(fit, inputs, count_path)

    # 2. Draw from the last state. Its covariance is singular if the counts are exact, so this takes
    # the symmetric square root, as (columns, order, order), and not Cholesky's.
    # That root is V diag(sqrt(eigenvalues)) V', with V the eigenvectors. Rounding can take an
    # eigenvalue of 0 below it. The covariance is (order, order, columns), and `eigh` wants the
    # columns first.
    eigenvalues, vectors = np.linalg.eigh(last.covariance.T)
    root = (vectors * np.sqrt(np.maximum(eigenvalues, 0))[:, None]) @ vectors.transpose(0, 2, 1)
    # This is mean + root @ normal in each column. `last.mean` has an axis for its one series.
    normal_vectors = normal.T[:, :, None]  # (columns, order, 1)
    displacement = (root @ normal_vectors)[:, :, 0].T  # (order, columns)
    start = last.mean[:, 0] + displacement

    # 3. Continue the mean path from its last `order` years. With `initial`, the last of those is
    # first moved so that each column's path and deviation add up to it.
    path = np.vstack([past_path[-order:], _pushes(design, fit, future)])
    if initial is not None:
        path = path + np.zeros(start.shape[1])  # now with a column for each draw
        last_size = design.from_count(initial)  # in standard units
        last_deviation = process.deviations(start)[0]  # `order` years of x give just one
        path[order - 1] = last_size - last_deviation
    # One fit's lags are passed as a vector, which then serves every column of the path.
    has_one_fit = process.coefs.shape[1] == 1
    ar_kernel.recurse(process.coefs[:, 0] if has_one_fit else process.coefs, path)
    return start, path[order:]


def expected_future(
    design: SeriesDesign,
    fit: SeriesParameters,
    inputs: FilterInput,
    future: np.ndarray,
    initial: float | None,
) -> Moments:
    """Return the moments of the coming years' true sizes, at one set of parameters.

    `future` holds their covariates, with a row a year. `initial` is any count at which the last
    true size is taken to be.

    The process is linear, so the variance is the sum of the squared responses to each independent
    unit shock. Those are found by running order + 2 columns. The first has no shock, the next
    `order` each have one in the draw of the last state, and the last has one in next year's noise.
    """
    order = design.order
    process = fit.process
    # The rows are the years of the last state and then the coming ones. Row i has its shock in
    # column i + 1, and the recursion turns the shocks into x in place.
    runs = np.eye(order + len(future), order + 2, k=1)
    # The first rows' shocks take the place of the normal draws for the last state.
    start, path = _start_and_future_path(
        design, fit, inputs, future, normal=runs[:order], initial=initial
    )
    runs[:order] = start
    runs[order:] *= np.sqrt(process.sigma2)  # a unit shock of noise is one standard deviation
    ar_kernel.recurse(process.coefs[:, 0], runs)  # the one fit's lags serve all the columns
    # `deviations` uses up order - 1 leading years, so dropping one more leaves the coming ones.
    sizes = path + process.deviations(runs[1:])  # (coming years, order + 2)

    # A response is a shocked column less the first, which has no shock and so is the mean.
    squared_responses = (sizes[:, 1:] - sizes[:, :1]) ** 2
    from_last_state = squared_responses[:, :-1].sum(axis=1)
    # Each later year's noise has the same response as next year's, only delayed.
    from_noise = np.cumsum(squared_responses[:, -1])
    return Moments(sizes[:, 0], from_last_state + from_noise)


def future_runs(
    design: SeriesDesign,
    fits: SeriesParameters,
    inputs: FilterInput,
    future: np.ndarray,
    initial: float | None,
    rng: np.random.Generator,
) -> Callable[[tuple[int, int], np.random.Generator], Iterator[np.ndarray]]:
    """Draw a last state for each of the `fits`, and return a function that simulates on from them.

    That function takes a shape, (repeats, sets), and a generator. It yields each coming year's true
    sizes in that shape. Set i uses fit i, starting again from the first if there are more sets than
    fits. The repeats of a set share its last state, and differ in their later noise. `future` and
    `initial` are as for `expected_future`.

    There are two generators because the last states are drawn once, here, with `rng`. The function
    may then be called many times, and each call draws its later noise from the one it is given.
    """
    process = fits.process
    order, n_fits = process.coefs.shape
    normal = rng.standard_normal((order, n_fits))
    # `start` is (order, fits) of the last years of x, and `path` the (coming years, fits) means.
    start, path = _start_and_future_path(design, fits, inputs, future, normal, initial)

    def runs(shape: tuple[int, int], noise_rng: np.random.Generator) -> Iterator[np.ndarray]:
        _, n_sets = shape
        # Five sets of three fits use the fits 0, 1, 2, 0, 1. `simulated_years` assigns them in the
        # same way, so each set's deviations and mean path come from one fit.
        fit_of_set = np.arange(n_sets) % n_fits
        # `simulated_years` continues x from `start` with fresh noise, and yields a deviation of
        # this `shape` for each row of `forcing`. That row is also added to x. It is 0 here, since
        # the intercept and the covariates already act through `path`.
        no_forcing = np.broadcast_to(0.0, path.shape)
        deviations = kalman.simulated_years(
            coefs=process.coefs,
            sigma2=process.sigma2,
            start=start,
            forcing=no_forcing,
            shape=shape,
            rng=noise_rng,
            loadings=process.loadings,
        )
        for mean, deviation in zip(path, deviations, strict=True):
            yield mean[fit_of_set] + deviation

    return runs
