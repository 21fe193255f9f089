"""Checks that a regression on the census can be estimated at all."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lifehistory_ts.census.counts import Census
from lifehistory_ts.exceptions import CensusError

_ROUNDING = 1e-12
_DEPENDENT = 1e-6


def is_constant(values: np.ndarray) -> bool:
    return bool(np.ptp(values) <= _ROUNDING * np.max(np.abs(values)))


def first_dependent_column(columns: np.ndarray) -> int | None:
    """The first column that a constant and the earlier columns reproduce, if there is one."""
    basis = np.empty((len(columns), 0))
    for position, column in enumerate(columns.T):
        if is_constant(column):
            return position
        rest = column - column.mean()
        rest /= np.linalg.norm(rest)
        for _ in range(2):  # the second round removes the rounding error of the first
            rest = rest - basis @ (basis.T @ rest)
        if np.linalg.norm(rest) < _DEPENDENT:
            return position
        basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return None


def check_fluctuates(census: Census) -> None:
    """Refuse a column that is constant or a straight line: it has no noise to learn from."""
    for name, column in zip(census.names, census.counts.T, strict=True):
        seen = ~np.isnan(column)
        if seen.sum() < 3:
            continue
        if is_constant(column[seen]):
            raise CensusError(
                f"{name!r} is constant at {column[seen][0]:g}. Regulation shows only in "
                "fluctuations: check the column, or leave it out."
            )
        if first_dependent_column(np.column_stack([census.years[seen], column[seen]])) is not None:
            raise CensusError(
                f"{name!r} is exactly linear in time, as interpolated values or a year column "
                "would be. Use the real counts, with NaN for years that were not counted."
            )


def check_covariates(census: Census, rows: np.ndarray) -> None:
    """Refuse a covariate that adds nothing to the constant and the others in these rows."""
    position = first_dependent_column(census.covariates[rows])
    if position is None:
        return
    name = census.covariate_names[position]
    if is_constant(census.covariates[rows, position]):
        raise CensusError(
            f"The covariate {name!r} is constant in the fitted years, so it is collinear with the "
            "constant that the model adds itself. Leave it out."
        )
    raise CensusError(
        f"The covariate {name!r} is collinear with "
        f"{', '.join(map(repr, census.covariate_names[:position]))}. Leave one of them out."
    )


class Covariates:
    """Covariates scaled to mean 0 and variance 1 over `rows`, so that no unit matters."""

    def __init__(self, values: np.ndarray, rows: np.ndarray) -> None:
        self.values, self._rows = values, rows
        self.means, self.units = values[rows].mean(axis=0), values[rows].std(axis=0)
        self.drivers = self.standard(values)
        self.with_constant = np.column_stack([np.ones(len(rows)), self.drivers[rows]])
        self.effects = slice(1, 1 + values.shape[1])  # their place after an intercept

    def standard(self, values: np.ndarray) -> np.ndarray:
        return (values - self.means) / self.units

    @cached_property
    def spans_time(self) -> bool:
        """Whether they hold a straight line in time."""
        columns = np.column_stack([self.drivers[self._rows], self._rows])
        return first_dependent_column(columns) is not None


def lagged(series: np.ndarray, rows: np.ndarray, order: int) -> np.ndarray:
    return series[rows[:, None] - np.arange(1, order + 1)]


def without_line(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """What a straight line in time leaves of `values` in `rows`, and 0 in other years."""
    slope, intercept = np.polyfit(rows, values[rows], 1)
    rest = np.zeros(values.shape)
    rest[rows] = values[rows] - intercept - np.multiply.outer(rows, slope)
    return rest
