"""Checks that a table of counts holds separate classes, each with noise of its own."""

from __future__ import annotations

import numpy as np

from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.regressors import collinear_columns, first_dependent_column, is_constant
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.models.base.specification import TOTAL

MAX_CLASSES = 25


def check_columns(census: Census) -> None:
    names = census.names
    if len(names) == 1:
        raise CensusError(
            f"AgeStructuredVAR needs a column for each class, but got only {names[0]!r}. For one "
            "series of adults use StageStructuredAR."
        )
    for name in names:
        if name.strip().lower() == TOTAL:
            raise CensusError(
                f"Leave out the column {name!r}: the model adds up the classes itself. If it is "
                "a class of its own, rename it."
            )
    if len(names) > MAX_CLASSES:
        raise CensusError(
            f"There are {len(names)} columns, and at most {MAX_CLASSES} classes can be fitted. "
            f"Give one row a year and one column a class. {how_to_pool(names)}"
        )


def how_to_pool(names: tuple[str, ...]) -> str:
    if len(names) == 2:
        return "Add years, or fit the adults alone with StageStructuredAR."
    kept, last = names[-2:]
    return (
        f"Pool neighbouring classes, as in counts[{kept!r}] += counts.pop({last!r}). Each class "
        "fewer needs 2 years fewer."
    )


def check_estimable(census: Census, rows: np.ndarray) -> None:
    before, after = census.counts[rows - 1], census.counts[rows]
    for counts in (before, after):
        _check_separate(counts, census.names)
    covariates = census.covariates[rows]
    position = first_dependent_column(np.column_stack([before, after, covariates]))
    if position is None:
        return
    classes = len(census.names)
    if position >= 2 * classes:
        raise CensusError(
            f"The covariate {census.covariate_names[position - 2 * classes]!r} is collinear with "
            "the counts or their lags. The model adds the lags itself; leave that covariate out."
        )
    raise CensusError(
        f"{census.names[position % classes]!r} follows exactly from the other classes and last "
        "year's counts, so it has no noise to learn from. Use real counts, not projected or "
        "filled ones, or pool it with a neighbouring class."
    )


def _check_separate(counts: np.ndarray, names: tuple[str, ...]) -> None:
    position = first_dependent_column(counts)
    if position is None:
        return
    if is_constant(counts[:, position]):
        raise CensusError(
            f"{names[position]!r} is constant in the years that can be fitted. Pool it with a "
            "neighbouring class, or leave it out."
        )
    culprit, others = collinear_columns(counts, position)
    raise CensusError(
        f"{names[culprit]!r} is collinear with "
        f"{', '.join(repr(names[column]) for column in others)}. Leave it out: give each class "
        "once, as counts rather than shares."
    )
