"""A census as transitions from one count to the next, with the harvest in its place.

Each runs from a count, less a harvest that follows it, through any uncounted years and their
harvests, to the next count, plus a harvest that came just before it.
"""

from __future__ import annotations

import numpy as np

from lifehistory_ts.census.error import log_error_variance
from lifehistory_ts.models.theta.census_error import Layout
from lifehistory_ts.models.theta.least_squares import Batch


def linked_rows(counted: np.ndarray, unknown: np.ndarray, bridge: bool) -> np.ndarray:
    """The counted rows that follow from the count before.

    `unknown` marks the years whose growth lacks a covariate or a harvest.
    """
    rows = np.flatnonzero(counted)
    is_linked = np.diff(np.cumsum(unknown)[rows]) == 0
    return rows[1:][is_linked & (bridge | (np.diff(rows) == 1))]


def spanned(counted: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The count that each of `rows` grows from, and every year that is grown into on the way."""
    visits = np.flatnonzero(counted)
    years = np.arange(visits[0] + 1, visits[-1] + 1)
    steps = years[np.isin(visits[np.searchsorted(visits, years)], rows)]
    return visits[np.searchsorted(visits, rows) - 1], steps


class Transitions:
    """Those that end in `rows`. `logs`, `harvest` and `cv` have an entry for every year.

    `sizes` holds four ln N for each: the opening count, what growth starts from, what it leads to,
    and the closing count.
    """

    def __init__(
        self,
        logs: np.ndarray,
        harvest: np.ndarray,
        cv: np.ndarray,
        rows: np.ndarray,
        after_harvest: bool,
    ) -> None:
        starts, self.steps = spanned(~np.isnan(logs), rows)
        nothing = np.zeros(len(rows))
        self.after_opening = nothing if after_harvest else harvest[starts]
        self.before_closing = harvest[rows] if after_harvest else nothing
        self.between = harvest[np.setdiff1d(self.steps, rows)]
        before = logs[starts] + np.log1p(-self.after_opening * np.exp(-logs[starts]))
        after = logs[rows] + np.log1p(self.before_closing * np.exp(-logs[rows]))
        self.sizes = np.array([logs[starts], before, after, logs[rows]])
        self.cvs, self.cv = (cv[starts, None], cv[rows, None]), cv[np.union1d(starts, rows)]
        restarts = starts != np.append(-1, rows[:-1])
        self.layout = Layout(log_error_variance(cv[starts]), restarts, rows - starts)

    def batch(
        self, dem_variance: float, filtered: bool, simulated: np.ndarray | None = None
    ) -> Batch:
        """Of the data, or of `simulated` series: a column each of `sizes` and then `between`."""
        values = np.append(self.sizes, self.between)[:, None] if simulated is None else simulated
        sizes, between = (
            values[: self.sizes.size].reshape(*self.sizes.shape, -1),
            values[self.sizes.size :],
        )
        opening, before, after, closing = sizes
        batch = Batch.of(before, after - before, dem_variance)
        if not filtered:
            return batch
        spans, seen = self.layout.spans, np.exp(closing - after)
        if dem_variance and len(self.between):  # at the mean ln N of the years that grow
            midway = np.exp(batch.change * (1 / spans[:, None] - 1) / 2)
            batch = batch._replace(dem_noise=batch.dem_noise * midway)
        if self.after_opening.any() or self.before_closing.any():
            leverage = np.exp(opening - before)
            leverage[1:] /= np.where(self.layout.restarts[1:, None], 1.0, seen[:-1])
            batch = batch._replace(leverage=leverage)
        if self.between.any():
            batch = batch._replace(between=between * np.exp(-np.repeat(before, spans - 1, axis=0)))
        # A harvest that is added back is exact, so it dilutes the count's error.
        return batch._replace(error=log_error_variance(self.cvs[1] * seen))
