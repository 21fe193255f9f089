"""The table of `fit_many`, from the rows of its series."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import fdrcorrection

from lifehistory_ts.studies.many.fit import Outcome, Study


def tabulate(study: Study, labels: pd.Index, outcomes: list[Outcome]) -> pd.DataFrame:
    pvalues = np.array([outcome.pvalue for outcome in outcomes])
    adjusted, tested = np.full(len(outcomes), np.nan), ~np.isnan(pvalues)
    if tested.any():
        adjusted[tested] = fdrcorrection(pvalues[tested])[1]
    quantities = _by_name([outcome.quantities for outcome in outcomes], width=3)
    first = {
        "status": ["failed" if outcome.message else "ok" for outcome in outcomes],
        "message": [outcome.message for outcome in outcomes],
        "nobs": [outcome.nobs for outcome in outcomes],
        **{
            name + suffix: values[:, at]
            for name, values in quantities.items()
            for at, suffix in enumerate(("", "_lower", "_upper"))
        },
    }
    last = {
        "pvalue": pvalues,
        "pvalue_fdr": adjusted,
        "notes": [outcome.notes for outcome in outcomes],
        "seed": [study.seed_of(outcome.key) for outcome in outcomes],
    }
    for of_rows in ([row.of_test for row in outcomes], [row.statistics for row in outcomes]):
        for name, values in _by_name(of_rows, width=1).items():
            while name in first or name in last:
                name += "_statistic"
            first[name] = values[:, 0]
    table = pd.DataFrame(first | last, index=labels.copy())
    if table.index.nlevels == 1 and table.index.name is None:
        table.index.name = "series"
    reps_used = {outcome.reps for outcome in outcomes} - {None}
    reps = reps_used.pop() if len(reps_used) == 1 else study.reps
    table.attrs.update(seed=study.seed, reps=reps, alpha=study.alpha)
    return table


def _by_name(rows: Sequence[Sequence[tuple[Any, ...]]], width: int) -> dict[str, np.ndarray]:
    """Each row lists names, each with `width` numbers. What a row lacks is NaN."""
    # The fullest rows set the order of columns, whichever series comes first.
    layouts = {tuple(entry[0] for entry in row) for row in rows}
    fullest_first = sorted(layouts, key=lambda layout: (-len(layout), layout))
    numbers = {
        name: np.full((len(rows), width), np.nan) for layout in fullest_first for name in layout
    }
    for at, row in enumerate(rows):
        for name, *values in row:
            numbers[name][at] = values
    return numbers
