"""Check that a regression on the census can be estimated at all, and prepare its columns.

Throughout, `rows` holds positions on the census's axis of years, usually those of the fitted years.
A `Census` has consecutive `years`, and `counts` of shape (years, columns), with NaN where there is
no count. Its `names` are those of the columns, and `counted` flags the years without any NaN.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lifehistory_ts.census.alignment import list_sites
from lifehistory_ts.census.counts import Census
from lifehistory_ts.exceptions import CensusError

_ROUNDING = 1e-12  # values whose range is a smaller share of their size are constant
_LEAST_INDEPENDENT = 1e-6  # the share of a column's length that earlier columns must leave over
_LEAST_WEIGHT = 1e-5  # a smaller standardised coefficient plays no part in a dependence
_ROUNDED_SUM = 0.005  # a total may differ by this share from the sum of its parts
_FEWEST_SUMS = 5  # years that must add up, and as many again for each year that does not
_NEARLY_HALF = 0.49
_FEWEST_OFF_A_LINE = 3  # counts, since any two lie on a straight line


def is_constant(values: np.ndarray) -> bool:
    """Return whether the values differ only by rounding error."""
    return bool(np.ptp(values) <= _ROUNDING * np.max(np.abs(values)))


def first_dependent_column(columns: np.ndarray) -> int | None:
    """Return the first column that a constant and the earlier columns reproduce, or None.

    This is Gram-Schmidt orthogonalisation. Each column is centred and scaled to length 1, and its
    projection on the earlier columns is removed. It is dependent if next to nothing is left.
    """
    basis = np.empty((len(columns), 0))  # orthonormal columns that span the earlier ones
    for position, column in enumerate(columns.T):
        if is_constant(column):
            return position
        residual = column - column.mean()
        residual /= np.linalg.norm(residual)
        for _ in range(2):  # the second round removes the rounding error of the first
            residual = residual - basis @ (basis.T @ residual)
        length = np.linalg.norm(residual)
        if length < _LEAST_INDEPENDENT:
            return position
        basis = np.column_stack([basis, residual / length])
    return None


def within_sites(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return each count's values less their means at its site, as (counts, columns).

    `values` is (years, sites or 1, columns), and `seen` marks the counts by year and site. What is
    left of a constant by rounding error becomes 0.
    """
    weights = seen[:, :, None]
    site_means = (values * weights).sum(axis=0) / weights.sum(axis=0)
    deviations = (values - site_means)[seen]
    is_rounding_error = np.abs(deviations) <= _ROUNDING * np.abs(values).max(axis=(0, 1))
    deviations[is_rounding_error] = 0
    return deviations


def collinear_columns(counts: np.ndarray, position: int) -> tuple[int, list[int]]:
    """Return the columns of `counts` that take part in the dependence of the one at `position`.

    The one with the largest mean comes apart from the list of the others, because that is the
    total if the dependence is a sum.
    """
    # Regress the dependent column on the earlier ones, all standardised.
    deviations = (counts - counts.mean(axis=0))[:, : position + 1]
    z_scores = deviations / deviations.std(axis=0)
    weights = np.linalg.lstsq(z_scores[:, :-1], z_scores[:, -1], rcond=None)[0]
    involved = np.flatnonzero(np.abs(weights) > _LEAST_WEIGHT).tolist()
    involved.append(int(position))
    # Search from the end, so that a tie goes to the last column.
    largest = max(reversed(involved), key=lambda column: counts[:, column].mean())
    return largest, [column for column in involved if column != largest]


def check_no_sum(census: Census, kind: str) -> None:
    """Refuse a column that is the sum of others, because its animals would be counted twice.

    `kind` says what a column is, such as "site" or "class", for the message.
    """
    counts = census.counts
    for total, parts in _possible_sums(census):
        if _is_sum(counts[:, total], counts[:, parts]):
            part_names = list_sites(census.names[part] for part in parts)
            raise CensusError(
                f"{census.names[total]!r} is the sum of {part_names}. Leave it out: give each "
                f"{kind} once, and the model adds them up itself."
            )


def _possible_sums(census: Census) -> list[tuple[int, list[int]]]:
    """Return each column that may be a total, with the columns that it would add up.

    Columns are given by position. These are only candidates, which `_is_sum` then tests.
    """
    counts = census.counts
    candidates = []

    # The sum of all other columns holds about half of what its year's row adds up to: 30 does in
    # the row 10, 20, 30. A column is a candidate if it holds that much or more in enough years.
    holds_half = counts > _NEARLY_HALF * np.nansum(counts, axis=1, keepdims=True)
    for total in np.flatnonzero(holds_half.sum(axis=0) >= _FEWEST_SUMS).tolist():
        others = [column for column in range(len(census.names)) if column != total]
        candidates.append((total, others))

    # The sum of only some columns shows as a linear dependence in the fully counted years. That
    # takes more years than columns, since fewer are always dependent.
    full_years = counts[census.counted]
    # Columns that never differ from their first year are set aside, since a constant column would
    # be reported as dependent. Positions in `varying_counts` go back through `varying`.
    varying = np.flatnonzero((full_years != full_years[:1]).any(axis=0))
    varying_counts = full_years[:, varying]
    if len(full_years) > len(varying):
        position = first_dependent_column(varying_counts)
        # Column 0 has no earlier columns to be the sum of. It is reported only if it is constant
        # apart from rounding.
        if position is not None and position > 0:
            subtotal, parts = collinear_columns(varying_counts, position)
            candidates.append((int(varying[subtotal]), varying[parts].tolist()))
    return candidates


def _is_sum(total: np.ndarray, parts: np.ndarray) -> bool:
    """Return whether `total`, by year, is the sum of the columns of `parts`.

    This allows for rounding, for a few slips, and for a total that includes parts not counted.
    """
    excess = total - np.nansum(parts, axis=1)
    agrees = np.abs(excess) <= _ROUNDED_SUM * total
    # Agreement with a single part above zero would only show a copy.
    supports = agrees & ((parts > 0).sum(axis=1) > 1)
    all_parts_counted = ~np.isnan(parts).any(axis=1)
    contradicts = ~agrees & ((excess < 0) | ((excess > 0) & all_parts_counted))
    return int(supports.sum()) >= _FEWEST_SUMS * (1 + int(contradicts.sum()))


def check_fluctuates(census: Census) -> None:
    """Refuse a column that is constant or a straight line, since it has no noise to learn from."""
    for name, column in zip(census.names, census.counts.T, strict=True):
        is_counted = ~np.isnan(column)
        counts = column[is_counted]
        if len(counts) < _FEWEST_OFF_A_LINE:
            continue  # one or two counts always lie on a line, so that says nothing against them
        if is_constant(counts):
            raise CensusError(
                f"{name!r} is constant at {counts[0]:g}. Regulation shows only in "
                "fluctuations: check the column, or leave it out."
            )
        # The years differ, so their column is never the dependent one. Any dependence therefore
        # means that the counts are a + b * year, up to rounding.
        years_and_counts = np.column_stack([census.years[is_counted], counts])
        if first_dependent_column(years_and_counts) is not None:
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
    earlier = ", ".join(repr(other) for other in census.covariate_names[:position])
    raise CensusError(f"The covariate {name!r} is collinear with {earlier}. Leave one of them out.")


class Covariates:
    """The covariates, scaled to mean 0 and variance 1 over `rows` so that no unit matters."""

    def __init__(self, values: np.ndarray, rows: np.ndarray) -> None:
        self.values = values  # (years, covariates), in the user's units
        self._rows = rows
        self.means = values[rows].mean(axis=0)
        self.units = values[rows].std(axis=0)
        self.drivers = self.standard(values)  # (years, covariates), standardised
        # The regressors of the fitted years, (rows, 1 + covariates), and the covariates' columns.
        self.with_constant = np.column_stack([np.ones(len(rows)), self.drivers[rows]])
        self.effects = slice(1, 1 + values.shape[1])

    def standard(self, values: np.ndarray) -> np.ndarray:
        """Return covariates of any years in the standard units of the fit."""
        return (values - self.means) / self.units

    @cached_property
    def spans_time(self) -> bool:
        """Return whether some combination of the covariates is a straight line in time."""
        columns = np.column_stack([self.drivers[self._rows], self._rows])
        return first_dependent_column(columns) is not None


def lagged(series: np.ndarray, rows: np.ndarray, order: int) -> np.ndarray:
    """Return the values 1 to `order` years before each of `rows`, as (rows, order, ...)."""
    return series[rows[:, None] - np.arange(1, order + 1)]


def without_line(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the residuals of `values` from a straight line in time: in `rows`, and 0 elsewhere."""
    slope, intercept = np.polyfit(rows, values[rows], 1)
    residuals = np.zeros(values.shape)
    residuals[rows] = values[rows] - intercept - np.multiply.outer(rows, slope)
    return residuals
