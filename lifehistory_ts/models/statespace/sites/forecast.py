"""Top-down forecasts: the total's own model gives its size, and the sites' model their shares.

    size of site i = total * exp(x_i) / sum of exp(x_j) over the sites that exist

Arrays of log sizes end with an axis of sites.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from lifehistory_ts.generators.sites import poisson_counts
from lifehistory_ts.latent.sites.prediction import ForecastRecursion
from lifehistory_ts.models.base.family import ForecastDistribution


class LogForecast(NamedTuple):
    """Each recursion is built when it is needed."""

    posterior: Callable[[], ForecastRecursion]
    centre: Callable[[], ForecastRecursion]  # at the estimates, for the mean
    census_error: bool
    shift: np.ndarray  # for each site, from the model's log sizes to those that are reported

    def runs(self, shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        years = self.posterior().log_runs(shape, rng, census_error=self.census_error)
        return (logs + self.shift.astype(logs.dtype) for logs in years)

    def mean(self) -> np.ndarray:
        return self.centre().log_expected(self.census_error) + self.shift


def distribution(
    sites: LogForecast,
    present: np.ndarray,
    *,
    whole_counts: bool,
    total: LogForecast | None = None,
    imputation_errors: np.ndarray | None = None,
) -> ForecastDistribution:
    """`present` is (coming years, sites). Without a `total`, the sites' own sizes stand.

    `imputation_errors` are draws of the log of the last total over its imputed value.
    """
    errors = np.zeros(1) if imputation_errors is None else imputation_errors

    def sizes(logs: np.ndarray, exists: np.ndarray, log_total: np.ndarray | None) -> np.ndarray:
        logs = np.where(exists, logs, -np.inf)
        return np.exp(logs if log_total is None else special.log_softmax(logs, -1) + log_total)

    def runs(shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        totals, parts = None if total is None else total.runs(shape, rng), None
        error = np.resize(errors, shape[1])[:, None]
        for exists in present:
            log_total = None if totals is None else next(totals) + error
            if log_total is not None and shape[0] > 1:  # a risk, which concerns only the total
                yield np.exp(log_total)
                continue
            parts = parts or sites.runs(shape, rng)
            year = sizes(next(parts), exists, log_total)
            year = poisson_counts(year, rng) if whole_counts else year
            yield year if len(exists) > 1 else year[..., 0]

    def mean() -> np.ndarray:
        means = sizes(sites.mean(), present, None if total is None else total.mean())
        return means if present.shape[1] > 1 else means[:, 0]

    return ForecastDistribution(runs, mean)
