"""This module draws the true size of each site in the past, and continues it into the future.

A `Scheme` holds the counts and the form of their model, and `SiteParameters` holds sets of its
parameters, one in each "column" of the last axis. A true log size is the site's mean path plus a
deviation. The deviations follow an autoregression, whose noise is partly shared between the sites.

A working model treats the counts as normal values, and solving it gives the smoothed sizes. For
whole counts it must first be moved to their mode, and its values corrected for their skew.

`Panels(scheme)` holds the real counts, and builds that model. Its `offset` is the known part of the
mean, and the smoothed sizes are measured from it. `at_mode` finds the mode, and `solve(less=...)`
subtracts something from the values first, such as `local_skew()`, which is 0 for lognormal counts.

A fit's `dynamics` hold the autoregression, as `process`, and each site's noise: `loadings` is the
standard deviation of its shared part, `local_variance` the variance of the rest, and `scales` its
whole variance over that of the average site. `dynamics.run` simulates stationary deviations from
standard normal draws.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.generators.sites import log_errors
from lifehistory_ts.latent.sites.gaussian import centred_years
from lifehistory_ts.latent.sites.likelihood import Panels
from lifehistory_ts.latent.sites.scheme import Scheme, SiteParameters

DRAWS = 1000  # the number of histories
_MODE_TOLERANCE = 0.01  # in the log means of whole counts


class Histories(NamedTuple):
    """In each column a set of parameters, and true sizes that agree with it and with the counts."""

    fits: SiteParameters
    logs: np.ndarray  # (years, sites, columns); for a forecast, the last years are enough


def histories(
    scheme: Scheme, fits: SiteParameters, rng: np.random.Generator, *, draw_levels: bool = False
) -> Histories:
    """Draw `DRAWS` histories of the true log sizes given the counts, using the `fits` in turn.

    With `draw_levels`, the sites' levels and own trends are drawn afresh too, and the fits that are
    returned hold those. A history that is not finite is dropped, so there may be fewer than
    `DRAWS`.
    """
    panels = Panels(scheme)
    pairs = DRAWS // 2  # each history has a twin, with the opposite noise
    n_fits = fits.levels.shape[1]  # the levels are (sites, columns)
    batches = []
    # `scheme.batches` splits the pairs' numbers into runs that are quick to solve, and `width=2`
    # says that each takes twice the memory. The first history of pair i uses fit i, and its twin
    # fit i + pairs, starting again from the first fit when they run out. The twins come second, as
    # `_smoothing_draws` expects.
    for batch in scheme.batches(pairs, width=2):
        columns = np.append(batch, batch + pairs) % n_fits
        batches.append(_smoothing_draws(panels, fits.take(columns), rng, draw_levels=draw_levels))
    # Join the batches along their columns, by way of the parameters' form as one array.
    drawn_fits = scheme.from_array(np.hstack([batch.fits.to_array() for batch in batches]))
    logs = np.dstack([batch.logs for batch in batches])

    # The mean path may start far from equilibrium. If the census opens with zeros, a draw with
    # strong regulation can put that start beyond what a float holds, and is dropped.
    usable = np.flatnonzero(np.isfinite(logs).all(axis=(0, 1)))
    if not len(usable):
        raise ValueError("The true sizes cannot be computed. Leave out any opening run of zeros.")
    return Histories(drawn_fits.take(usable), logs[..., usable])


def _smoothing_draws(
    panels: Panels, fit: SiteParameters, rng: np.random.Generator, *, draw_levels: bool
) -> Histories:
    """Draw a history for each column of `fit`, by Durbin and Koopman's simulation smoother.

    Deviations x and errors e are simulated without regard to the counts. With y the real values,

        x + smoothed(y - x - e)

    is then a draw of the sizes given y. The second half of the columns has the first half's noise
    with the opposite sign. With `draw_levels` the smoothing also estimates the levels and any
    slopes, so the same formula draws those too.
    """
    length = panels.scheme.length
    sites = panels.scheme.sites
    pairs = fit.levels.shape[1] // 2
    draw_slopes = draw_levels and fit.slopes is not None

    # 1. Set up the working model, whose offset is the part of the mean that is not drawn.
    # Slopes that are drawn are left out of it, since their prior is centred on 0. The levels stay
    # in, and `free_levels` lets the smoothing add a constant to each.
    known_part = dataclasses.replace(fit, slopes=None) if draw_slopes else fit
    working = panels.working_with_known_mean(known_part)
    working = dataclasses.replace(working, free_levels=draw_levels).at_mode(_MODE_TOLERANCE)

    # 2. Simulate x and e. A year has a draw for each site's error, for each site's own noise and
    # for the shared noise. Any slopes take theirs from one more row.
    rows = length + 1 if draw_slopes else length
    normal = rng.standard_normal((rows, 2 * sites + 1, pairs))
    normal = np.dstack([normal, -normal])
    deviations = fit.dynamics.run(normal[:length, sites:])  # takes the shared noise's draw last
    if draw_slopes:
        # `trend_sd` is the slopes' standard deviation, and time runs from the census's middle.
        simulated_slopes = fit.dynamics.trend_sd * normal[-1, :sites]
        deviations = deviations + simulated_slopes * centred_years(length)
    # The working model's weights are the inverse variances of e.
    precision = np.where(working.seen, working.weights, np.inf)  # so that e is 0 in a gap
    errors = normal[:length, :sites] / np.sqrt(precision)

    # 3. Smooth y - x - e, and add x back.
    smoothed = working.solve(less=working.local_skew() + deviations + errors).smoothed()
    logs = smoothed.sizes + deviations + working.offset - panels.scheme.log_detection(fit)
    slopes = fit.slopes
    if draw_slopes:  # the simulated slopes are part of x, and so are added back too
        slopes = smoothed.slopes + simulated_slopes
    levels = fit.levels + smoothed.levels  # which are changes, and 0 without `draw_levels`
    return Histories(SiteParameters(fit.dynamics, levels, fit.coefs, slopes), logs)


def smearing(scheme: Scheme, fit: SiteParameters) -> np.ndarray:
    """Return the log of each site's summed counts over its summed sizes in the same years.

    This is Duan's smearing estimate of the mean error, which puts sizes on the scale of expected
    counts. The lognormal's own exp(variance / 2) is far out when the error is large and not normal.
    `fit` is one set of parameters. Each size is taken times its detection.
    """
    working = Panels(scheme).working_with_known_mean(fit).at_mode(_MODE_TOLERANCE)
    solution = working.solve(less=working.local_skew())
    mean_logs = solution.smoothed().sizes + working.offset
    # A lognormal size has the mean exp(mean log + variance / 2). Index 0 is the one column.
    log_expected_sizes = (mean_logs + solution.variance() / 2)[..., 0]
    log_summed_sizes = special.logsumexp(np.where(scheme.seen, log_expected_sizes, -np.inf), axis=0)
    log_summed_counts = np.log(np.nansum(scheme.counts, axis=0))
    return np.nan_to_num(log_summed_counts - log_summed_sizes)


class ForecastRecursion:
    """The continuation of some histories into the coming years.

    Parameters
    ----------
    scheme
        The scheme that was fitted.
    past
        The histories. Their last `order` years start the autoregression.
    regressors
        Those of the mean path, as (years, regressors, sites or 1, columns or 1). They cover those
        `order` years and then the coming ones.
    first_row
        The row of the scheme at which the regressors begin.
    initial
        The last year's log size at each site, if it is to be taken as known.

    Attributes
    ----------
    obs_effects
        Each history's effects on the log count, as (covariates, columns).
    """

    def __init__(
        self,
        scheme: Scheme,
        past: Histories,
        regressors: np.ndarray,
        first_row: int,
        initial: np.ndarray | None,
    ) -> None:
        self.obs_effects = scheme.obs_params(past.fits)
        self._fits = past.fits
        self._dynamics = past.fits.dynamics
        self._negative_binomial = scheme.negative_binomial
        self._error_variance = scheme.usual_error(self._dynamics)  # (sites, columns)
        self._regressors = regressors
        # This is the time of the regressors' first row, for the sites' own slopes. Those multiply
        # the time from the middle of the census.
        self._first_time = first_row - (scheme.length - 1) / 2

        # These are the last deviations from the mean path, as (order, sites, columns).
        means = np.array([self._mean_path(row) for row in range(scheme.order)])
        self._start = past.logs[-scheme.order :] - means
        if initial is not None:
            # Move each history's last size to `initial`. Its earlier years stay as they were drawn.
            self._start[-1] += initial[:, None] - past.logs[-1]

    def _mean_path(self, row: int) -> np.ndarray:
        """Return the mean path at one row of the regressors, as (sites, columns)."""
        fits = self._fits
        own_means = fits.levels
        if fits.slopes is not None:
            own_means = own_means + fits.slopes * (self._first_time + row)
        return own_means + (self._regressors[row] * fits.coefs[:, None]).sum(axis=0)

    def _expected_logs(self) -> Iterator[np.ndarray]:
        """Yield each coming year's expected log sizes, as (sites, columns)."""
        coefs = self._dynamics.process.coefs[::-1, None]  # oldest first, as the deviations are
        latest = list(self._start)
        for row in range(len(self._start), len(self._regressors)):
            deviation = (coefs * np.array(latest)).sum(axis=0)
            latest = [*latest[1:], deviation]
            yield self._mean_path(row) + deviation

    def log_expected(self, census_error: bool) -> np.ndarray:
        """Return the logarithm of the expected size, as (coming years, sites).

        Every column must have the same parameters, so that they differ only in their histories.
        Given a history the size is lognormal, with the mean exp(mean log + variance / 2). With
        `census_error` the result is for the count.
        """
        process = self._dynamics.process
        order, _, columns = self._start.shape

        # 1. Average exp(mean log) over the histories.
        log_sums = np.array([special.logsumexp(logs, axis=1) for logs in self._expected_logs()])
        log_means = log_sums - np.log(columns)

        # 2. The variance from future noise sums the squared responses to one unit of it.
        # The unit falls in the first coming year, and `recurse` carries it on through the lags.
        # Index 0 picks the first column's parameters, which are those of all.
        response = np.zeros(len(self._regressors))  # `order` past years, and then the coming ones
        response[order : order + 1] = 1  # a slice, which is empty if no year is to come
        ar_kernel.recurse(process.coefs[:, 0], response)
        # This is the average site's variance, as (coming years, 1). `scales` makes it each site's.
        variance = np.cumsum(response[order:] ** 2)[:, None] * process.sigma2[0]
        log_expected = log_means + variance * self._dynamics.scales[:, 0] / 2

        # 3. A lognormal error raises the mean. The negative binomial's gamma error has mean 1.
        if census_error and not self._negative_binomial:
            return log_expected + self._error_variance[:, 0] / 2
        return log_expected

    def log_runs(
        self, shape: tuple[int, int], rng: np.random.Generator, *, census_error: bool = False
    ) -> Iterator[np.ndarray]:
        """Yield each coming year's simulated log sizes, as (repeats, sets, sites).

        `shape` is (repeats, sets). Set i continues history i, starting again from the first if
        there are more sets than histories. The repeats of a set differ only in their noise.
        `census_error` adds the logarithm of a lognormal or gamma error, but not the Poisson
        sampling of whole counts.
        """
        repeats, sets = shape
        order, sites, n_histories = self._start.shape
        columns = np.arange(sets) % n_histories
        dynamics = self._dynamics.take(columns)
        # The arrays by site are transposed to (sets, sites), and so broadcast over the repeats.
        error_variance = self._error_variance.T[columns]
        # Many repeats serve to estimate a risk, which needs little precision. In double precision
        # those of many sites would fill the memory.
        dtype: Any = np.float32 if repeats > 1 else np.float64
        local_sd = np.sqrt(dynamics.local_variance).T
        shared_sd = dynamics.loadings.T.astype(dtype)
        coefs = dynamics.process.coefs[:, :, None].astype(dtype)  # (order, sets, 1), b1 first

        # A run is the expected path plus a departure, which is the autoregression started from 0.
        latest: list[np.ndarray] = []  # the departures of up to `order` years, newest first
        for expected in self._expected_logs():
            # Each site has noise of its own, and a share in one draw for all the sites.
            departure = rng.standard_normal((repeats, sets, sites), dtype=dtype)
            departure *= local_sd
            departure += shared_sd * rng.standard_normal((repeats, sets, 1), dtype=dtype)
            # At first there are fewer departures than lags. The missing ones are 0.
            for coef, earlier in zip(coefs, latest, strict=False):
                departure += coef * earlier
            latest = [departure, *latest][:order]
            logs = departure + expected.T[columns].astype(dtype)
            if census_error:
                # `log_errors` turns standard normal draws into the logs of the error's factors.
                logs += log_errors(
                    error_variance,
                    rng.standard_normal(logs.shape),
                    negative_binomial=self._negative_binomial,
                )
            yield logs
