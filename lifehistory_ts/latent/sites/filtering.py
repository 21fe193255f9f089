"""This module runs the Kalman filter of all the sites together, at a cost linear in the years.

It gives one-year predictions, and starts forecasts from fewer or more years than were fitted. A
`Scheme` holds the fitted counts and the form of their model. `SiteParameters` holds sets of its
parameters, and each set is a "column" of the arrays here.

A site's true log size is its mean path plus a deviation, which is an autoregression with `order`
lags. The filter's state is the last `order` deviations of every site, oldest first. Its mean is
(order, columns, sites), and its covariance (columns, order, sites, order, sites). In `einsum`, c is
the column, p and q are years of the state, and n and m are sites.

With P the covariance of this year's deviations, C their covariance with the state, and W the
diagonal matrix of the counts' inverse variances, an update is

    G = inv(P + inv(W)),     mean <- mean + C' G innovation,     covariance <- covariance - C' G C.

Whole counts are first made into normal values by a `WorkingModel`, which linearises them around
their mode, the most likely log means. Each year has its own mode, so for them this is an
assumed-density filter.

A working model's `values` are those normal values, `weights` is the diagonal of W, and `offset` is
here the predicted log size. Its `mode` is None for lognormal counts, which need no linearising. The
fits' `dynamics` hold the autoregression, as `process`, and each site's noise: `loadings` is the
standard deviation of its shared part, and `local_variance` the variance of the rest. `rough_logs`
gives the log counts, with a half added to whole counts and 0 in the gaps.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lifehistory_ts.inference.memory import ForecastMemory
from lifehistory_ts.latent.detection import Detection
from lifehistory_ts.latent.kalman import State, resumed
from lifehistory_ts.latent.sites.laplace import WorkingModel, largest_change
from lifehistory_ts.latent.sites.moments import rough_logs
from lifehistory_ts.latent.sites.prediction import DRAWS, ForecastRecursion, Histories
from lifehistory_ts.latent.sites.scheme import Scheme, SiteParameters

_MODE_TOLERANCE = 1e-3  # in the log means of whole counts
_MOST_MODE_STEPS = 40
_MOST_COVARIANCES = 250_000  # in a state, so a large scheme filters fewer sets of parameters
_JITTER = 1e-10  # on the diagonal, so that a singular covariance still has a Cholesky factor


class CountsToFilter(NamedTuple):
    """The counts from the scheme's first year on: its own years, or fewer, or more."""

    values: np.ndarray  # (years, sites), NaN where not counted
    known_variance: np.ndarray | None  # of the error: (years,) or (years, sites); None if estimated
    detection: Detection | None = None  # of those years, if the scheme has one


class FilterStep(NamedTuple):
    """What the filter finds in one year."""

    predicted: np.ndarray  # (sites, columns): the mean log size, given the earlier counts
    variance: np.ndarray  # (sites, columns): its variance
    state: State  # given this year's counts too


class SitesFilter:
    """The filter under each column of `fits`, whose mean `path` is (years, sites, columns)."""

    def __init__(self, scheme: Scheme, fits: SiteParameters, path: np.ndarray) -> None:
        self._scheme = scheme
        self._dynamics = fits.dynamics
        self._fits = fits
        self._path = path
        shared_sd = fits.dynamics.loadings.T
        local_variance = fits.dynamics.local_variance.T
        shared = shared_sd[:, :, None] * shared_sd[:, None]
        local = local_variance[:, None] * np.eye(scheme.sites)
        self._noise_covariance = shared + local  # (columns, sites, sites)

    def start(self) -> State:
        """Return the state before the first year.

        It is the stationary distribution, but with no more variance than a walk gathers over the
        census. Counts of zero bound a size only from above, and so could not undo a vaguer start.
        """
        scheme = self._scheme
        process = self._dynamics.process
        # This is (order, order, columns) for unit noise, with which a walk gathers 1 a year.
        # The floor only avoids 0 / 0 for a process without noise.
        autocovariance = process.stationary_covariance() / np.maximum(process.sigma2, 1e-300)
        # The share of the stationary variance that is kept, for each column: at most 1, and less if
        # that variance exceeds the walk's, which is the number of years. Under unit noise the
        # variance is at least 1, so its floor acts only in that same case of no noise.
        share_kept = np.minimum(scheme.length / np.maximum(autocovariance[0, 0], 1), 1)
        # The sites have the same lags, so the covariance of site n in year p with site m in year q
        # is the autocovariance of the two years times the covariance of the two sites' noise.
        covariance = np.einsum(
            "pqc,cnm->cpnqm", autocovariance * share_kept, self._noise_covariance
        )

        # In proportion as the variance is cut, the mean moves from the mean path to the site's
        # average log count. Every year of the state gets that same mean.
        deviations = rough_logs(scheme, scheme.data) - self._path[: scheme.length]
        deviations -= scheme.log_detection(self._fits)
        usual_deviation = np.mean(deviations, axis=0, where=scheme.seen[:, :, None])
        mean = usual_deviation * (1 - share_kept)  # (sites, columns)
        return State(np.tile(mean.T, (scheme.order, 1, 1)), covariance)

    def steps(self, counts: CountsToFilter, state: State, rows: slice) -> Iterator[FilterStep]:
        """Filter these `rows` of `counts`, from the `state` before them, and yield each year."""
        for row in range(len(counts.values))[rows]:
            state = self._one_year_on(state)
            predicted = self._path[row] + state.mean[-1].T
            variance = np.einsum("cnn->nc", state.covariance[:, -1, :, -1])
            state = self._updated(state, self._working_model(counts, row, predicted))
            yield FilterStep(predicted, variance, state)

    def advance(self, counts: CountsToFilter, state: State, rows: slice) -> State:
        """Return the state after these `rows` of `counts`, from the `state` before them."""
        for step in self.steps(counts, state, rows):
            state = step.state
        return state

    def _one_year_on(self, state: State) -> State:
        """Return the state a year later, before its counts: the filter's prediction step."""
        coefs = self._dynamics.process.coefs[::-1]  # oldest first, as the state is
        old = state.covariance
        new_mean = np.einsum("pc,pcn->cn", coefs, state.mean)
        new_with_old = np.einsum("pc,cpnqm->cnqm", coefs, old)
        new_variance = np.einsum("qc,cnqm->cnm", coefs, new_with_old) + self._noise_covariance

        # The oldest year drops out, the others move up, and the new year comes last.
        new_with_kept = new_with_old[:, :, 1:]
        covariance = np.empty(old.shape)
        covariance[:, :-1, :, :-1] = old[:, 1:, :, 1:]
        covariance[:, -1, :, :-1] = new_with_kept
        covariance[:, :-1, :, -1] = new_with_kept.transpose(0, 2, 3, 1)
        covariance[:, -1, :, -1] = new_variance
        return State(np.concatenate([state.mean[1:], new_mean[None]]), covariance)

    def _working_model(
        self, counts: CountsToFilter, row: int, predicted: np.ndarray
    ) -> WorkingModel:
        """Return one year's counts as normal values, around the `predicted` log sizes.

        The arrays of a working model are (years, sites, columns), here with a single year, that of
        `row`. Its `error` is the variance of the census error: the stated one of that year, or else
        the fitted one. It has no regressors, since the offset holds all of the mean.
        The offset is those sizes with their detection.
        """
        scheme = self._scheme
        values = counts.values[row][None, :, None]  # (1 year, sites, 1 column that serves all)
        logs = rough_logs(scheme, values)
        if counts.known_variance is None:
            error = scheme.error_variance(self._dynamics)
        else:
            error = counts.known_variance[row].reshape(1, -1, 1)  # for all sites, or for each
        # A working model wants whole counts as they are and other counts as logarithms, with 0 in
        # the gaps. A mode of None tells it that the counts are lognormal.
        if scheme.whole_counts:
            observed = np.nan_to_num(values)
            mode = logs + np.zeros(predicted.shape)  # a first guess, in every column
        else:
            observed = logs
            mode = None
        offset = predicted[None]
        if counts.detection is not None:
            this_year = counts.detection.of_years(slice(row, row + 1))
            offset = offset + this_year.logs(scheme.obs_params(self._fits))
        return WorkingModel(
            dynamics=self._dynamics,
            error=error,
            seen=~np.isnan(values),
            observed=observed,
            mode=mode,
            regressors=np.empty((1, 0, 1, 1)),
            offset=offset,
            negative_binomial=scheme.negative_binomial,
        )

    def _updated(self, state: State, working: WorkingModel) -> State:
        """Return the state given one year's counts: the update in the module's docstring."""
        order, columns, sites = state.mean.shape
        prior = state.covariance[:, -1, :, -1]  # P, as (columns, sites, sites); -1 is this year

        # 1. Find G and the innovations. Whole counts are linearised around their mode, and then
        # corrected for the skew of their likelihood, which depends on the updated variance.
        has_whole_counts = working.mode is not None
        if has_whole_counts:
            working = _at_mode(working, prior)
        precision, innovations = _precision_and_innovations(working, prior)  # `precision` is G
        if has_whole_counts:
            # This is the diagonal of P - P G P. `skew` is about half of it, and taking that off the
            # innovations moves the updated sizes from their mode to their mean.
            updated_variance = np.diagonal(prior - prior @ precision @ prior, axis1=1, axis2=2)
            # `skew` takes and gives (1 year, sites, columns), the reverse of the axes here.
            innovations -= working.skew(updated_variance.T[None]).T

        # 2. Update the state, with its years and sites flattened into one axis.
        cross = state.covariance[:, -1].reshape(columns, sites, order * sites)  # C
        gain = cross.transpose(0, 2, 1) @ precision  # C' G
        # The shift of the mean is put back in the state's layout, (order, columns, sites).
        shift = (gain @ innovations).reshape(columns, order, sites).swapaxes(0, 1)
        covariance = state.covariance - (gain @ cross).reshape(state.covariance.shape)

        # 3. Undo any asymmetry that rounding has left. The transpose swaps the two (year, site).
        symmetric = (covariance + covariance.transpose(0, 3, 4, 1, 2)) / 2
        return State(state.mean + shift, symmetric)


def _precision_and_innovations(
    working: WorkingModel, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return G as (columns, sites, sites), and one year's innovations as (columns, sites, 1).

    `prior` is P. With S the square root of W, G = S inv(I + S P S) S, which allows the weight of 0
    that an uncounted site has.
    """
    root_weights = np.sqrt(working.weights[0].T)
    both_sides = root_weights[:, None] * root_weights[:, :, None]  # S M S is both_sides * M
    precision = both_sides * np.linalg.inv(np.eye(prior.shape[-1]) + both_sides * prior)
    innovations = (working.values - working.offset)[0].T[:, :, None]
    return precision, innovations


def _at_mode(working: WorkingModel, prior: np.ndarray) -> WorkingModel:
    """Return one year's working model of whole counts at its mode, by Newton's method.

    `prior` is P, the covariance of the year's deviations given the earlier counts.
    """
    for _ in range(_MOST_MODE_STEPS):
        # Newton's method needs the observed information. That differs from Fisher's, which the
        # returned model keeps, only for negative binomial counts.
        newton = dataclasses.replace(working, observed_information=True)
        precision, innovations = _precision_and_innovations(newton, prior)
        # The updated deviations, P G innovation, from which the next mode follows.
        deviations = prior @ (precision @ innovations)
        new_mode = newton.newton_step(deviations.T)
        # This is each column's largest move, discounted where a mean is next to 0.
        change = largest_change(new_mode - working.mode, new_mode)
        working = dataclasses.replace(working, mode=new_mode)
        if change.max() < _MODE_TOLERANCE:
            break
    return working


def filtered(
    scheme: Scheme, fit: SiteParameters, counts: CountsToFilter, later: np.ndarray | None = None
) -> np.ndarray:
    """Return three moments of the true log size under one `fit`, as (3, years, sites).

    They are its mean and its variance given the earlier counts, and its mean given that year's
    counts too. `later` holds the covariates of any years of `counts` beyond the scheme's.
    """
    path = scheme.mean_path(fit, later)
    sites_filter = SitesFilter(scheme, fit, path)
    by_year = []
    steps = sites_filter.steps(counts, sites_filter.start(), slice(None))
    # The path is longer than the counts if those end before the scheme does.
    for step, mean in zip(steps, path, strict=False):
        updated = mean + step.state.mean[-1].T
        by_year.append((step.predicted, step.variance, updated))
    # From (years, 3, sites, 1 column) to (3, years, sites).
    return np.array(by_year)[..., 0].swapaxes(0, 1)


def predicted(scheme: Scheme, fit: SiteParameters) -> np.ndarray:
    """Return the log size's mean and variance given the earlier counts, as (2, years, sites)."""
    own_counts = CountsToFilter(scheme.counts, scheme.known_variance, scheme.detection)
    return filtered(scheme, fit, own_counts)[:2]


def forecast_recursion(
    scheme: Scheme,
    past: Histories,
    counts: CountsToFilter,
    covariates: np.ndarray,
    initial: np.ndarray | None,
    memory: ForecastMemory,
    rng: np.random.Generator,
) -> ForecastRecursion:
    """Return the recursion that forecasts from the end of `counts`.

    Parameters
    ----------
    scheme, counts
        The scheme that was fitted, and the counts to forecast from.
    past
        Sets of parameters, each with a draw of the true sizes in the scheme's years. If `counts`
        ends in another year than the scheme, the filter draws the last sizes afresh.
    covariates
        Those of every year, from the first to the last that is forecast.
    initial
        The last year's log size at each site, if it is to be taken as known.
    memory
        What earlier forecasts have computed. It keeps a run of them linear in their number.
    rng
        Draws the last sizes, if those of `past` do not serve.
    """
    fits = past.fits
    years_counted = len(counts.values)
    future = covariates[scheme.length :]
    # The regressors of the mean path, through the last year, are computed once for all the
    # forecasts that have these fits and covariates. They are (years, regressors, sites or 1,
    # columns or 1), from the scheme's first year. An array cannot be a key, so its bytes stand in.
    # Without any covariate those are empty, and only the length tells the years apart.
    key = (fits, future.tobytes(), len(future))
    regressors = memory.once(key, lambda: scheme.size_regressors(fits.process, future))

    # The recursion starts from the last `order` years of the counts.
    first_row = years_counted - scheme.order
    regressors = regressors[first_row : len(covariates)]
    # The sizes in `past` end in the scheme's last year. Counts that end in another need their own,
    # and `columns` then says which of the fits each new draw belongs to.
    if years_counted != scheme.length:
        appended = covariates[scheme.length : years_counted]
        past, columns = _last_sizes(scheme, fits, counts, appended, memory, rng)
        # Regressors that are the same for all the fits have one column, which "clip" repeats.
        regressors = regressors.take(columns, axis=-1, mode="clip")
    return ForecastRecursion(scheme, past, regressors, first_row, initial)


def _last_sizes(
    scheme: Scheme,
    fits: SiteParameters,
    counts: CountsToFilter,
    appended: np.ndarray,
    memory: ForecastMemory,
    rng: np.random.Generator,
) -> tuple[Histories, np.ndarray]:
    """Draw the true log sizes of the last `order` years of `counts`, at least `DRAWS` times.

    The first result holds the sizes, as (order, sites, draws), with the parameters of each draw.
    The second is the column of `fits` that each draw belongs to. A large scheme uses only the first
    few fits, since each needs a covariance matrix of its own. `appended` holds the covariates of
    any years of `counts` beyond the scheme's.
    """
    years = len(counts.values)
    state_size = scheme.order * scheme.sites

    # 1. Filter the counts under as many of the fits as there is room for. The filter goes on from
    # where it stopped for an earlier forecast, if `memory` holds that.
    n_available = fits.levels.shape[1]  # the levels are (sites, columns)
    n_fits = int(np.clip(_MOST_COVARIANCES // state_size**2, 1, n_available))
    used_fits = fits.take(np.arange(n_fits))
    # The path is (years or more, sites, n_fits). The memory computes it only if it holds none
    # that is long enough. `resumed` returns the state after `years`, and starts from the beginning
    # if the `inputs` that it filtered last time have changed.
    path = memory.mean_path(fits, years, lambda: scheme.mean_path(used_fits, appended))
    sites_filter = SitesFilter(scheme, used_fits, path)
    state = resumed(
        memory,
        key=fits,
        start=sites_filter.start,
        advance=lambda state, rows: sites_filter.advance(counts, state, rows),
        years=slice(0, years),
        inputs=counts.values,
    )

    # 2. Draw noise with the last state's covariance, in pairs of opposite sign, so that its mean is
    # exactly 0. It is (fits, order * sites, draws for each fit).
    covariance = state.covariance.reshape(n_fits, state_size, state_size)
    # The jitter grows with the variances, so that it is not lost in their rounding.
    jitter = _JITTER * (1 + np.trace(covariance, axis1=1, axis2=2))
    root = np.linalg.cholesky(covariance + jitter[:, None, None] * np.eye(state_size))
    pairs_per_fit = math.ceil(DRAWS / (2 * n_fits))
    normal = rng.standard_normal((n_fits, state_size, pairs_per_fit))
    noise = root @ np.dstack([normal, -normal])

    # 3. Lay it out as (order, sites, draws), with the fits taken in turn, and add the means.
    # The fits' axis goes last before it is merged, so that draw i belongs to fit i % n_fits.
    noise = noise.transpose(1, 2, 0).reshape(scheme.order, scheme.sites, -1)
    columns = np.arange(noise.shape[-1]) % n_fits
    mean_deviations = state.mean[:, columns].swapaxes(1, 2)  # from (order, draws, sites)
    means = path[years - scheme.order : years, :, columns] + mean_deviations
    return Histories(fits.take(columns), means + noise), columns
