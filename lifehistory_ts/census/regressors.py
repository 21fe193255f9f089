"""Checks that a regression on the census can be estimated at all."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lifehistory_ts.census.alignment import list_sites
from lifehistory_ts.census.counts import Census
from lifehistory_ts.exceptions import CensusError

_ROUNDING = 1e-12
_DEPENDENT = 1e-6
_ROUNDED_SUM = 0.005
_FEWEST_SUMS = 5  # years that add up, and as many again for each that does not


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


def collinear_columns(counts: np.ndarray, position: int) -> tuple[int, list[int]]:
    """The columns that make the one at `position` dependent: the largest of all, and the others."""
    deviations = (counts - counts.mean(axis=0))[:, : position + 1]
    standard = deviations / deviations.std(axis=0)
    weights = np.append(np.linalg.lstsq(standard[:, :-1], standard[:, -1], rcond=None)[0], -1)
    involved = np.flatnonzero(np.abs(weights) > 1e-5).tolist()
    # A total is the largest of the columns involved, wherever it stands. Ties go to the last.
    largest = max(involved[::-1], key=lambda column: counts[:, column].mean())
    return largest, [column for column in involved if column != largest]


def check_no_sum(census: Census, kind: str) -> None:
    """Refuse a column that adds up others, which are each a `kind`: all would be counted twice."""
    counts, names, columns = census.counts, census.names, range(len(census.names))
    # Only a column that holds about half of its year's animals can be the sum of all the others.
    holds_half = (counts > 0.49 * np.nansum(counts, axis=1, keepdims=True)).sum(axis=0)
    candidates = [
        (int(total), [part for part in columns if part != total])
        for total in np.flatnonzero(holds_half >= _FEWEST_SUMS)
    ]
    complete = counts[census.counted]
    varying = np.flatnonzero((complete != complete[:1]).any(axis=0))
    complete = complete[:, varying]
    if len(complete) > len(varying) and (position := first_dependent_column(complete)):
        subtotal, parts = collinear_columns(complete, position)
        candidates.append((varying[subtotal], [varying[part] for part in parts]))
    for total, parts in candidates:
        if _is_sum(counts[:, total], counts[:, parts]):
            raise CensusError(
                f"{names[total]!r} is the sum of {list_sites(names[part] for part in parts)}. "
                f"Leave it out: give each {kind} once, and the model adds them up itself."
            )


def _is_sum(total: np.ndarray, parts: np.ndarray) -> bool:
    """Allowing for rounding, a few slips, and a total that makes up for parts not counted."""
    excess = total - np.nansum(parts, axis=1)
    agrees = np.abs(excess) <= _ROUNDED_SUM * total
    differs = ~agrees & ((excess < 0) | (excess > 0) & ~np.isnan(parts).any(axis=1))
    sums = int((agrees & ((parts > 0).sum(axis=1) > 1)).sum())
    return sums >= _FEWEST_SUMS * (1 + int(differs.sum()))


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
