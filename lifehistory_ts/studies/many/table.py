"""Assemble the table that `fit_many` returns, from the `Outcome` of each series."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import fdrcorrection

from lifehistory_ts.studies.many.fit import Outcome, Study


def tabulate(study: Study, labels: pd.Index, outcomes: list[Outcome]) -> pd.DataFrame:
    """Return a table with a row for each outcome, indexed by the `labels` of the series.

    `study` holds the settings that all series shared. The columns are the status, then each
    quantity with its interval, a test's figures and the user's statistics, and lastly the p-values,
    notes and seed.
    """
    pvalues = np.array([outcome.pvalue for outcome in outcomes])
    # These are made first, so that no statistic can take one of their names below. A failed series
    # has a p-value of NaN.
    last_columns = {
        "pvalue": pvalues,
        "pvalue_fdr": _adjusted_for_fdr(pvalues),
        "notes": [outcome.notes for outcome in outcomes],
        "seed": [study.seed_of(outcome.key) for outcome in outcomes],
    }
    columns: dict[str, Any] = {
        # An outcome has a message only if its fit failed.
        "status": ["failed" if outcome.message else "ok" for outcome in outcomes],
        "message": [outcome.message for outcome in outcomes],
        "nobs": [outcome.nobs for outcome in outcomes],
    }
    # Each quantity has three numbers: its estimate, and the lower and upper end of its interval.
    quantities = _gather_by_name([outcome.quantities for outcome in outcomes], width=3)
    for name, values in quantities.items():
        columns[name] = values[:, 0]
        columns[f"{name}_lower"] = values[:, 1]
        columns[f"{name}_upper"] = values[:, 2]

    # A test's figures, such as its slope, and the user's statistics have one number each. A name
    # that is taken gets a suffix, so the user's "nobs" becomes "nobs_statistic".
    test_figures = _gather_by_name([outcome.of_test for outcome in outcomes], width=1)
    statistics = _gather_by_name([outcome.statistics for outcome in outcomes], width=1)
    for single_numbers in (test_figures, statistics):
        for name, values in single_numbers.items():
            free_name = name
            while free_name in columns or free_name in last_columns:
                free_name += "_statistic"
            columns[free_name] = values[:, 0]

    # The labels are copied, so that naming the index does not rename the user's own.
    table = pd.DataFrame(columns | last_columns, index=labels.copy())
    if table.index.nlevels == 1 and table.index.name is None:
        table.index.name = "series"
    table.attrs.update(seed=study.seed, reps=_common_reps(study, outcomes), alpha=study.alpha)
    table.attrs["method"] = study.method
    return table


def _adjusted_for_fdr(pvalues: np.ndarray) -> np.ndarray:
    """Return the Benjamini-Hochberg adjustment of the p-values, over those that are not NaN."""
    adjusted = np.full(len(pvalues), np.nan)
    is_tested = ~np.isnan(pvalues)
    if is_tested.any():
        _, adjusted[is_tested] = fdrcorrection(pvalues[is_tested])
    return adjusted


def _common_reps(study: Study, outcomes: list[Outcome]) -> int | None:
    """Return the replicates that every fit used, or else those that the user asked for."""
    reps_used = {outcome.reps for outcome in outcomes if outcome.reps is not None}
    if len(reps_used) == 1:
        return reps_used.pop()
    return study.reps


def _gather_by_name(
    entries_by_series: Sequence[Sequence[tuple[Any, ...]]], *, width: int
) -> dict[str, np.ndarray]:
    """Return an array, (series, width), for each name that some series has.

    Each series has entries that are a name followed by `width` numbers. It gets NaN for a name that
    it lacks.
    """
    # The series with the most names set the order of the columns, wherever they stand in the table.
    name_lists = {tuple(entry[0] for entry in entries) for entries in entries_by_series}
    longest_first = sorted(name_lists, key=lambda names: (-len(names), names))
    numbers = {}
    for names in longest_first:
        for name in names:
            numbers[name] = np.full((len(entries_by_series), width), np.nan)
    for position, entries in enumerate(entries_by_series):
        for entry in entries:
            numbers[entry[0]][position] = entry[1:]
    return numbers
