"""The true sizes at each site in the past and future."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.generators.sites import poisson_counts
from lifehistory_ts.latent.sites.gaussian import Smoothed, combined
from lifehistory_ts.latent.sites.laplace import WorkingModel
from lifehistory_ts.latent.sites.likelihood import Panels
from lifehistory_ts.latent.sites.moments import rough_logs
from lifehistory_ts.latent.sites.scheme import Scheme, SiteParameters

_DRAWS, _MODE = 1000, 0.01


class Histories(NamedTuple):
    """In each column a set of parameters, and true sizes that agree with it and with the counts."""

    fits: SiteParameters
    logs: np.ndarray  # (years, sites, columns)


def _simulation_smoother(
    working: WorkingModel, rng: np.random.Generator
) -> tuple[Smoothed, np.ndarray]:
    """By Durbin and Koopman's simulation smoother. Half the columns mirror the others' noise."""
    years, sites, columns = working.observed.shape
    normal = rng.standard_normal((years, 2 * sites + 1, columns // 2))
    errors, normal = np.split(np.dstack([normal, -normal]), [sites], axis=1)
    run = working.dynamics.run(normal)
    errors /= np.sqrt(np.where(working.seen, working.weights, np.inf))
    smoothed = working.solve(working.local_skew() + run + errors).smoothed()
    return smoothed, smoothed.sizes + run + working.offset


def histories(
    scheme: Scheme, fits: SiteParameters, rng: np.random.Generator, *, draw_levels: bool = False
) -> Histories:
    """One for each of the `fits` in turn, whose levels are drawn afresh if `draw_levels`."""
    panels, parts, logs = Panels(scheme), [], []
    for batch in scheme.batches(_DRAWS // 2, width=2):
        batch_fits = fits.take(np.append(batch, batch + _DRAWS // 2) % fits.levels.shape[1])
        working = dataclasses.replace(panels.fixed(batch_fits), free_levels=draw_levels)
        smoothed, drawn = _simulation_smoother(working.at_mode(_MODE), rng)
        logs.append(drawn)
        parts.append(
            SiteParameters(
                batch_fits.dynamics, batch_fits.levels + smoothed.levels, batch_fits.coefs
            ).to_array()
        )
    return _usable(scheme.from_array(np.hstack(parts)), np.dstack(logs))


def _usable(fits: SiteParameters, logs: np.ndarray) -> Histories:
    """Among many zeros, strong regulation can put a free start beyond what a float holds."""
    usable = np.flatnonzero(np.isfinite(logs).all(axis=(0, 1)))
    if not len(usable):
        raise ValueError("The true sizes cannot be computed. Leave out any opening run of zeros.")
    return Histories(fits.take(usable), logs[..., usable])


def histories_given(
    scheme: Scheme, fits: SiteParameters, other: Scheme, rng: np.random.Generator
) -> Histories:
    """Under the same `fits`, for the counts of `other`, which has fewer years or more.

    A site that starts later keeps its first count, since nothing else says where a walk stands.
    """
    counts = np.where(scheme.seen & (scheme.seen.cumsum(axis=0) == 1), scheme.counts, np.nan)
    counts = np.vstack([other.counts, counts[other.length :]])
    known = other.known_variance
    if known is not None and scheme.known_variance is not None:
        known = np.append(known, scheme.known_variance[other.length :])
    logs, columns = rough_logs(scheme, counts)[:, :, None], fits.levels.shape[1]
    taken, drawn = [], []
    for batch in scheme.batches(_DRAWS // 2, width=2):
        taken.append(np.append(batch, batch + _DRAWS // 2) % columns)
        batch_fits, width = fits.take(taken[-1]), (1, 1, 2 * len(batch))
        working = WorkingModel(
            dynamics=batch_fits.dynamics,
            error=scheme.error_variance(batch_fits.dynamics)
            if known is None
            else known[:, None, None],
            seen=~np.isnan(counts)[:, :, None],
            observed=np.tile(np.nan_to_num(counts)[:, :, None] if scheme.poisson else logs, width),
            mode=np.tile(logs, width) if scheme.poisson else None,
            regressors=np.empty((len(counts), 0, 1, 1)),
            offset=scheme.mean_path(batch_fits, other.covariates[scheme.length :]),
            free_levels=False,
        )
        drawn.append(_simulation_smoother(working.at_mode(_MODE), rng)[1][: other.length])
    return _usable(fits.take(np.concatenate(taken)), np.dstack(drawn))


def predicted(scheme: Scheme, fit: SiteParameters) -> tuple[np.ndarray, np.ndarray]:
    """By year and site, the mean and variance of the true log size given the earlier counts."""
    panels, years = Panels(scheme), np.arange(scheme.length)
    mean, variance = np.empty((2, *scheme.counts.shape))
    for batch in scheme.batches(scheme.length, width=scheme.length if scheme.sites > 1 else 1):
        working = panels.fixed(fit.take(0 * batch))
        earlier = working.seen & (years[:, None, None] < batch)
        working = dataclasses.replace(working, seen=earlier).at_mode(_MODE / 100)
        solution, next_year = (
            working.solve(working.local_skew()),
            (batch, slice(None), batch - batch[0]),
        )
        mean[batch] = (solution.smoothed().sizes + working.offset)[next_year]
        variance[batch] = solution.variance()[next_year]
    return mean, variance


class ForecastRecursion:
    """`past` continued. The `covariates` run from the first year to the last that is wanted.

    `initial` holds the last year's log sizes, if they are to be taken as known.
    """

    def __init__(
        self, scheme: Scheme, past: Histories, covariates: np.ndarray, initial: np.ndarray | None
    ) -> None:
        self._fits, known = past.fits, len(past.logs)
        regressors = scheme.regressors(past.fits.dynamics.process, covariates[scheme.length :])
        self._regressors = regressors[known : len(covariates)]
        last = slice(known - scheme.order, known)
        mean = past.fits.levels + combined(regressors[last], past.fits.coefs)
        self._start = past.logs[last] - mean
        self._error, self._poisson = past.fits.dynamics.process.error, scheme.poisson
        if scheme.known_variance is None:
            self._error = self._error * past.fits.dynamics.scales
        if initial is not None:
            self._start[-1] += initial[:, None] - past.logs[-1]

    def _means(self) -> Iterator[np.ndarray]:
        """Each year's expected log sizes, as (sites, columns)."""
        fits, window = self._fits, list(self._start)
        coefs = fits.dynamics.process.coefs[::-1, None]
        for regressors in self._regressors:
            window = [*window[1:], (coefs * np.array(window)).sum(axis=0)]
            yield fits.levels + (regressors * fits.coefs[:, None]).sum(axis=0) + window[-1]

    def expected(self, census_error: bool) -> np.ndarray:
        """(years, sites), when every column has the same parameters."""
        dynamics, order = self._fits.dynamics, len(self._start)
        response = np.eye(1, order + len(self._regressors), order)[0]
        ar_kernel.recurse(dynamics.process.coefs[:, 0], response)
        spread = np.cumsum(response[order:] ** 2)[:, None] * dynamics.process.sigma2[0]
        variance = spread * dynamics.scales[:, 0] + census_error * self._error[..., 0]
        return np.array([np.exp(logs).mean(axis=1) for logs in self._means()]) * np.exp(
            variance / 2
        )

    def runs(
        self, shape: tuple[int, int], rng: np.random.Generator, *, census_error: bool = False
    ) -> Iterator[np.ndarray]:
        """Each year as (repeats, sets, sites), with the columns taken in turn for the sets."""
        sets = np.arange(shape[1]) % self._start.shape[-1]
        dynamics, size = self._fits.dynamics.take(sets), (*shape, self._start.shape[1])
        local, shared = np.sqrt(dynamics.local_variance).T, dynamics.loadings.T
        weights, error = dynamics.process.coefs[:, :, None], np.atleast_2d(self._error).T[sets]
        # A risk's many repeats need little precision, and with many sites would fill the memory.
        kind: Any = np.float32 if shape[0] > 1 else np.float64
        window: list[np.ndarray] = []  # the noise of the latest years, newest first
        for mean in self._means():
            noise = rng.standard_normal(size, dtype=kind)
            noise *= local
            noise += shared.astype(kind) * rng.standard_normal((*shape, 1), dtype=kind)
            for weight, earlier in zip(weights.astype(kind), window, strict=False):
                noise += weight * earlier
            window, sizes = [noise, *window][: len(weights)], np.exp(noise)
            sizes *= np.exp(mean.T[sets])
            if census_error:
                sizes *= np.exp(np.sqrt(error) * rng.standard_normal(size))
            yield poisson_counts(sizes, rng) if census_error and self._poisson else sizes
