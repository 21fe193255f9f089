"""The test that no population is regulated: a likelihood ratio with a simulated null.

Under the null, neither the strengths' distribution nor the starts exist, so the deviance is not
chi-square. Databases of walks are simulated from the null's own fit, with the years, gaps and life
histories of the real series. The traits are left out, so that no formula changes the test.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import FitSettings
from lifehistory_ts.models.comparative.database import Database
from lifehistory_ts.models.comparative.groups import Grouping, with_simulation_error
from lifehistory_ts.models.comparative.likelihood import (
    COLUMNS,
    LogSeries,
    by_schedule,
    simulated_tables,
)
from lifehistory_ts.models.comparative.mixture import Mixture
from lifehistory_ts.models.comparative.search import (
    REPLICATE_TOLERANCE,
    Objective,
    Point,
    local_maxima,
)

# A simulated database has at most this many series. The null distribution hardly changes beyond it.
MOST_SIMULATED_SERIES = 300
# The null is given at least the mean, and the ratio of variance to mean, of a deviance for one
# parameter bounded at 0. Smoothed walks never look regulated, and would leave it no spread at all.
LEAST_NULL_MEAN = 0.5
LEAST_NULL_DISPERSION = 2.5

_ROUND = 20  # databases that are simulated together
_SETTLED = 1e-6  # a chi-square tail so small that more databases could not change the verdict


class RegulationTest(NamedTuple):
    """The outcome of the test. These fields are saved, in this order."""

    statistic: float  # the deviance, divided by the design effect of the groups
    df: float  # of the denominator of its F distribution
    pvalue: float
    reps: int  # the number of databases that were simulated


class _TwoModels:
    """The mixtures with and without regulation, for series with these largest stable strengths."""

    def __init__(self, limits: np.ndarray, *, wandering_equilibrium: bool) -> None:
        constant = np.ones((len(limits), 1))
        self.alternative = Mixture(constant, limits, wandering_equilibrium=wandering_equilibrium)
        self.null = Mixture(
            constant, limits, wandering_equilibrium=wandering_equilibrium, any_regulated=False
        )

    def gains(self, tables: np.ndarray, null_fit: Point) -> np.ndarray:
        """Return what each series' log-likelihood gains when the search may add regulation."""
        fit = Objective(self.alternative, tables).maximise(null_fit.params, REPLICATE_TOLERANCE)
        return fit.log_likelihoods - null_fit.log_likelihoods


def run_test(database: Database, settings: FitSettings) -> RegulationTest:
    """Test whether any of the populations in `database` is regulated."""
    series = database.series
    tables = database.tables(settings.progress).relative
    limits = database.limits

    # 1. The deviance of the data. Series of one group add less evidence than separate ones.
    wandering = series[0].schedule.wandering_equilibrium
    models = _TwoModels(limits, wandering_equilibrium=wandering)
    null_fit = local_maxima(models.null, tables, REPLICATE_TOLERANCE)[0]
    gains = models.gains(tables, null_fit)
    grouping = Grouping(np.ones((len(series), 1)), database.design.groups, database.ranks)
    statistic = _deviance(gains) / grouping.design_effect(gains)

    # 2. The series that stand for a large database are spread evenly over its lengths.
    by_length = np.lexsort((database.ranks, database.lengths))
    count = min(len(series), MOST_SIMULATED_SERIES)
    chosen = by_length[((np.arange(count) + 0.5) * len(series) / count).astype(int)]
    chosen_series = [series[at] for at in chosen]
    chosen_models = _TwoModels(limits[chosen], wandering_equilibrium=wandering)

    # 3. The deviances of simulated databases, until the verdict is settled.
    rng = stream(settings.seed, "null")
    deviances: list[float] = []
    with progress_bar("Null databases", settings.reps, settings.progress) as advance:
        while len(deviances) < settings.reps:
            size = min(_ROUND, settings.reps - len(deviances))
            for simulated in _simulate(chosen_series, chosen_models.null, null_fit, size, rng):
                objective = Objective(chosen_models.null, simulated)
                refit = objective.maximise(null_fit.params, REPLICATE_TOLERANCE)
                deviances.append(_deviance(chosen_models.gains(simulated, refit)))
                advance(1)
            if upper_tail(statistic, deviances, df=1e9) < _SETTLED:
                break

    df = with_simulation_error(grouping.df(np.ones(1)), len(deviances))
    return RegulationTest(statistic, df, upper_tail(statistic, deviances, df), len(deviances))


def _deviance(gains: np.ndarray) -> float:
    return float(max(2 * gains.sum(), 0))


def _simulate(
    series: Sequence[LogSeries], null: Mixture, fit: Point, databases: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the tables of simulated databases, as (databases, series, rows, columns)."""
    weights = null.weights(fit.params)
    row_weights = weights.of_rows()[0]  # without traits, they are the same for all series
    shape = (databases, len(series))
    rows = rng.choice(len(row_weights), shape, p=row_weights)
    columns = rng.choice(COLUMNS, shape, p=weights.of_columns()[0])
    tables = np.empty((*shape, len(row_weights), COLUMNS), dtype=np.float32)
    for schedule, members in by_schedule(series).items():
        found = simulated_tables(
            schedule, rows[:, members].ravel(), columns[:, members].ravel(), rng
        )
        tables[:, members] = found.reshape(databases, len(members), -1, COLUMNS)
    return tables


def upper_tail(statistic: float, deviances: Sequence[float], df: float) -> float:
    """Return the p-value, by Satterthwaite's approximation to the simulated `deviances`.

    They are taken as a scaled chi-square with their own mean and variance. That scale is uncertain,
    with `df` degrees of freedom, which makes the chi-square an F. Unlike a count of the larger
    deviances, this moves smoothly with the data, and has no least value.
    """
    mean = max(float(np.mean(deviances)), LEAST_NULL_MEAN)
    dispersion = max(float(np.var(deviances, ddof=1)) / mean, LEAST_NULL_DISPERSION)
    return float(special.fdtrc(2 * mean / dispersion, df, statistic / mean))
