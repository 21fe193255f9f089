"""Top-down forecasts: the total's own model gives its size, and the sites' model their shares.

With x the log sizes that the sites' model forecasts,

    size of site i = total * exp(x_i) / sum of exp(x_j) over the sites that exist.

A forecast's runs are made year by year, in a `shape` of (repeats, sets). Each set has parameters
and a starting state of its own, and its repeats differ only in the yearly noise. Arrays of log
sizes have a further, last axis of sites, which has length 1 for the total.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from lifehistory_ts.generators.sites import poisson_counts
from lifehistory_ts.latent.detection import Detection
from lifehistory_ts.latent.sites.prediction import ForecastRecursion
from lifehistory_ts.models.base.family import ForecastDistribution


class CountScale(NamedTuple):
    """What takes the coming years' log sizes to the scale of their counts."""

    detection: Detection  # of those years
    draws: np.ndarray  # (covariates, draws): the effects on the count, which the sets take in turn
    centre: np.ndarray  # (covariates, 1): the same for the mean

    def in_year(self, year: int, sets: int) -> np.ndarray:
        """Return the log detection of one coming year, as (sets, sites or 1)."""
        effects = self.draws[:, np.arange(sets) % self.draws.shape[1]]
        return self.detection.of_years(slice(year, year + 1)).logs(effects)[0].T

    def at_centre(self) -> np.ndarray:
        """Return the log detection for the mean, as (years, sites or 1)."""
        return self.detection.logs(self.centre)[:, :, 0]


class LogForecast(NamedTuple):
    """One model's forecast of log sizes. Each recursion is built only when it is needed."""

    posterior: Callable[[], ForecastRecursion]  # under the posterior draws, for the runs
    centre: Callable[[], ForecastRecursion]  # under the estimates, for the mean
    census_error: bool  # whether to add the error of counting, apart from Poisson's
    shift: np.ndarray  # for each site, from the model's log sizes to those that are reported
    detection: Detection | None = None  # of the coming years, to put them on the counts' scale

    def _count_scale(self, detection: Detection, recursion: ForecastRecursion) -> CountScale:
        """Return the scale under the effects of that recursion's own parameters."""
        return CountScale(detection, recursion.obs_effects, recursion.obs_effects[:, :1])

    def runs(self, shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Return an iterator over the coming years' log sizes, each (repeats, sets, sites)."""
        years = self.posterior().log_runs(shape, rng, census_error=self.census_error)
        # Many repeats are held in single precision, which adding the shift must not undo.
        sizes = (logs + self.shift.astype(logs.dtype) for logs in years)
        if self.detection is None:
            return sizes
        scale = self._count_scale(self.detection, self.posterior())
        return (logs + scale.in_year(year, shape[1]) for year, logs in enumerate(sizes))

    def mean(self) -> np.ndarray:
        """Return the logarithms of the expected sizes, of shape (years, sites)."""
        recursion = self.centre()
        logs = recursion.log_expected(self.census_error) + self.shift
        if self.detection is None:
            return logs
        return logs + self._count_scale(self.detection, recursion).at_centre()


def distribution(
    sites: LogForecast,
    present: np.ndarray,
    *,
    whole_counts: bool,
    total: LogForecast | None = None,
    imputation_errors: np.ndarray | None = None,
    count_scale: CountScale | None = None,
) -> ForecastDistribution:
    """Return the runs and the mean of a forecast of the sites, on the scale of the counts.

    `present` is (coming years, sites), and says which sites exist. The sites share out the `total`,
    and without one their own sizes stand. With `whole_counts` the runs are Poisson draws.
    `imputation_errors` are draws of ln(last total / its imputed value), which shift the total's
    runs in every year. The forecast of a single series has no axis of sites. If there is a `total`
    and the runs have repeats, they yield the total alone, without any Poisson draw.
    `count_scale` is applied to the sites once they have shared out the total.
    """
    is_single_series = present.shape[1] == 1
    # Without any, a single error of 0 serves every set.
    errors = np.zeros(1) if imputation_errors is None else imputation_errors

    def runs(shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield each coming year's sizes, as (repeats, sets, sites), drawn with `rng`.

        A single series has no last axis, and the total alone has one of length 1.
        """
        repeats, sets = shape
        # These two iterate over the coming years' log sizes, and the loop takes a year from each.
        # That of the sites is costly to set up, and is never started if only the total is wanted.
        total_years = None if total is None else total.runs(shape, rng)
        site_years = None
        error_by_set = np.resize(errors, sets)[:, None]  # the sets take the draws in turn
        for year, exists in enumerate(present):
            log_total = None
            if total_years is not None:
                log_total = next(total_years) + error_by_set
                if repeats > 1:
                    # Callers ask for repeats only to estimate the risk of extinction, which
                    # concerns the total alone, so the sites are not simulated.
                    yield np.exp(log_total)
                    continue
            if site_years is None:
                site_years = sites.runs(shape, rng)
            sizes = _sizes(next(site_years), exists, log_total)
            if count_scale is not None:
                sizes = sizes * np.exp(count_scale.in_year(year, sets))
            if whole_counts:
                sizes = poisson_counts(sizes, rng)
            yield sizes[..., 0] if is_single_series else sizes

    def mean() -> np.ndarray:
        """Return the expected sizes by year: the sites' own, or their shares of the total's."""
        site_logs = sites.mean()
        log_total = None if total is None else total.mean()
        means = _sizes(site_logs, present, log_total)
        if count_scale is not None:
            means = means * np.exp(count_scale.at_centre())
        return means[:, 0] if is_single_series else means

    return ForecastDistribution(runs, mean)


def _sizes(logs: np.ndarray, exists: np.ndarray, log_total: np.ndarray | None) -> np.ndarray:
    """Return the sites' sizes: 0 where one does not exist, and scaled to any given total."""
    logs = np.where(exists, logs, -np.inf)
    if log_total is None:
        return np.exp(logs)
    return np.exp(special.log_softmax(logs, axis=-1) + log_total)
