"""The memory and time that a comparison needs, so that too large a job is refused at the start."""

from __future__ import annotations

import numpy as np

from lifehistory_ts.census import arguments
from lifehistory_ts.census.counts import Census
from lifehistory_ts.models.comparative.design import Comparison
from lifehistory_ts.models.comparative.likelihood import COLUMNS, row_count

# For each series: its table, in single precision, and the working arrays of a search.
_FLOATS_OF_SERIES = row_count(wandering_equilibrium=False) * COLUMNS / 2 + 1500
_COPIES_OF_COUNTS = 8
_FLOATS_OF_NULL = 3e7  # a round of simulated databases, and the matrices that are kept


def check_table(years: int, series: int, extent: str = "so many years") -> None:
    """Refuse a table of counts that would not fit, before it is copied."""
    cost = arguments.Cost(series * (_FLOATS_OF_SERIES + _COPIES_OF_COUNTS * years))
    smaller = f"fewer populations, or a shorter span than {extent}"
    arguments.check_workload(0, 0, lambda reps: cost, smaller=smaller)


def check_fit(census: Census, design: Comparison, reps: int) -> None:
    """Refuse a fit with `reps` replicates that would not fit in memory, or would not end."""
    series, columns = design.traits.shape
    counted = ~np.isnan(census.counts[:, design.used])
    first_rows = counted.argmax(axis=0)
    last_rows = len(counted) - 1 - counted[::-1].argmax(axis=0)
    longest = int(np.argmax(last_rows - first_rows))
    span = float(last_rows[longest] - first_rows[longest] + 1)
    lengths = counted.sum(axis=0).astype(float)

    floats = series * (_FLOATS_OF_SERIES + _COPIES_OF_COUNTS * len(counted) + 4 * columns**2)
    floats += _FLOATS_OF_NULL + 15 * span**2 + 120 * lengths.max() ** 2
    table_seconds = 1e-4 * series + 4e-8 * np.sum(np.unique(lengths) ** 3)
    replicate_seconds = 0.03 + series * (1e-4 + 1e-6 * columns**2)

    def cost(reps: int) -> arguments.Cost:
        # The null's databases come in rounds, and each round builds the matrices twice.
        seconds = (1 + reps / 10) * table_seconds + reps * replicate_seconds
        return arguments.Cost(floats + reps * (3 * series + 20 * columns), seconds)

    years = census.years[[first_rows[longest], last_rows[longest]]]
    name = census.names[design.used[longest]]
    smaller = f"fewer populations, traits or years ({name!r} runs from {years[0]} to {years[1]})"
    arguments.check_workload(0, reps, cost, smaller=smaller, fewest=39)
