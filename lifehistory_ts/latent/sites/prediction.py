"""The true sizes at each site in the past and future."""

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

DRAWS = 1000
_MODE = 0.01


class Histories(NamedTuple):
    """In each column a set of parameters, and true sizes that agree with it and with the counts."""

    fits: SiteParameters
    logs: np.ndarray  # (years, sites, columns); for a forecast, the last years are enough


def histories(
    scheme: Scheme, fits: SiteParameters, rng: np.random.Generator, *, draw_levels: bool = False
) -> Histories:
    """One for each of the `fits` in turn, by Durbin and Koopman's simulation smoother.

    Half the columns mirror the others' noise. With `draw_levels`, the sites' levels and own trends
    are drawn afresh.
    """
    panels, parts, logs, sites = Panels(scheme), [], [], scheme.sites
    draw_slopes = draw_levels and fits.slopes is not None
    for batch in scheme.batches(DRAWS // 2, width=2):
        fit = fits.take(np.append(batch, batch + DRAWS // 2) % fits.levels.shape[1])
        working = panels.fixed(dataclasses.replace(fit, slopes=None) if draw_slopes else fit)
        working = dataclasses.replace(working, free_levels=draw_levels).at_mode(_MODE)
        normal = rng.standard_normal((scheme.length + draw_slopes, 2 * sites + 1, len(batch)))
        errors, normal = np.split(np.dstack([normal, -normal]), [sites], axis=1)
        slopes = draw_slopes * fit.dynamics.trend_sd * errors[-1]
        run = fit.dynamics.run(normal[: scheme.length]) + slopes * centred_years(scheme.length)
        errors = errors[: scheme.length] / np.sqrt(np.where(working.seen, working.weights, np.inf))
        smoothed = working.solve(working.local_skew() + run + errors).smoothed()
        logs.append(smoothed.sizes + run + working.offset)
        drawn = smoothed.slopes + slopes if draw_slopes else fit.slopes
        parts.append(
            SiteParameters(fit.dynamics, fit.levels + smoothed.levels, fit.coefs, drawn).to_array()
        )
    return _usable(scheme.from_array(np.hstack(parts)), np.dstack(logs))


def _usable(fits: SiteParameters, logs: np.ndarray) -> Histories:
    """Among many zeros, strong regulation can put a free start beyond what a float holds."""
    usable = np.flatnonzero(np.isfinite(logs).all(axis=(0, 1)))
    if not len(usable):
        raise ValueError("The true sizes cannot be computed. Leave out any opening run of zeros.")
    return Histories(fits.take(usable), logs[..., usable])


def smearing(scheme: Scheme, fit: SiteParameters) -> np.ndarray:
    """For each site, the log of the sum of its counts over that of its sizes in the same years.

    This is Duan's smearing estimate of the mean error, which puts sizes on the scale of expected
    counts. The lognormal's own exp(variance / 2) is far out when the error is large and not normal.
    """
    working = Panels(scheme).fixed(fit).at_mode(_MODE)
    solution = working.solve(working.local_skew())
    logs = (solution.smoothed().sizes + working.offset + solution.variance() / 2)[..., 0]
    sizes = special.logsumexp(np.where(scheme.seen, logs, -np.inf), axis=0)
    return np.nan_to_num(np.log(np.nansum(scheme.counts, axis=0)) - sizes)


class ForecastRecursion:
    """`past` continued. The `regressors` begin with its last lags, at the scheme's row `first`.

    `initial` holds the last year's log sizes, if they are to be taken as known.
    """

    def __init__(
        self,
        scheme: Scheme,
        past: Histories,
        regressors: np.ndarray,
        first: int,
        initial: np.ndarray | None,
    ) -> None:
        self._fits, self._dynamics, self._negative_binomial = (
            past.fits,
            past.fits.dynamics,
            scheme.negative_binomial,
        )
        self._error = scheme.usual_error(self._dynamics)
        self._regressors, self._first = regressors, first - (scheme.length - 1) / 2
        means = np.array([self._mean_path(row) for row in range(scheme.order)])
        self._start = past.logs[-scheme.order :] - means
        if initial is not None:
            self._start[-1] += initial[:, None] - past.logs[-1]

    def _mean_path(self, row: int) -> np.ndarray:
        fits = self._fits
        trends = 0.0 if fits.slopes is None else fits.slopes * (self._first + row)
        return fits.levels + trends + (self._regressors[row] * fits.coefs[:, None]).sum(axis=0)

    def _means(self) -> Iterator[np.ndarray]:
        """Each year's expected log sizes, as (sites, columns)."""
        coefs, window = self._dynamics.process.coefs[::-1, None], list(self._start)
        for row in range(len(window), len(self._regressors)):
            window = [*window[1:], (coefs * np.array(window)).sum(axis=0)]
            yield self._mean_path(row) + window[-1]

    def log_expected(self, census_error: bool) -> np.ndarray:
        """(years, sites), when every column has the same parameters."""
        dynamics, order = self._dynamics, len(self._start)
        response = np.eye(1, len(self._regressors), order)[0]
        ar_kernel.recurse(dynamics.process.coefs[:, 0], response)
        spread = np.cumsum(response[order:] ** 2)[:, None] * dynamics.process.sigma2[0]
        shift = self._error / 2 * (census_error and not self._negative_binomial)
        sums = np.array([special.logsumexp(logs, axis=1) for logs in self._means()])
        means = sums - np.log(self._start.shape[-1])
        return means + spread * dynamics.scales[:, 0] / 2 + shift[:, 0]

    def log_runs(
        self, shape: tuple[int, int], rng: np.random.Generator, *, census_error: bool = False
    ) -> Iterator[np.ndarray]:
        """Each year as (repeats, sets, sites), with the columns taken in turn for the sets.

        The `census_error` is that beyond Poisson's.
        """
        sets = np.arange(shape[1]) % self._start.shape[-1]
        dynamics, size = self._dynamics.take(sets), (*shape, self._start.shape[1])
        local, shared = np.sqrt(dynamics.local_variance).T, dynamics.loadings.T
        weights, error = dynamics.process.coefs[:, :, None], self._error.T[sets]
        # A risk's many repeats need little precision, and with many sites would fill the memory.
        kind: Any = np.float32 if shape[0] > 1 else np.float64
        window: list[np.ndarray] = []  # the noise of the latest years, newest first
        for mean in self._means():
            noise = rng.standard_normal(size, dtype=kind)
            noise *= local
            noise += shared.astype(kind) * rng.standard_normal((*shape, 1), dtype=kind)
            for weight, earlier in zip(weights.astype(kind), window, strict=False):
                noise += weight * earlier
            window, logs = [noise, *window][: len(weights)], noise + mean.T[sets].astype(kind)
            if census_error:
                logs += log_errors(
                    error, rng.standard_normal(size), clumped=self._negative_binomial
                )
            yield logs
