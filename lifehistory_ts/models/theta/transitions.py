"""This module lays out a census as transitions from one count to the next, with their harvests.

A transition starts at its opening count, less any harvest that follows that count. It runs through
any uncounted years and their harvests. It ends at its closing count, plus any harvest that came
just before that count. A row is the index of a year in the census, which has one for every year.
"""

from __future__ import annotations

import numpy as np

from lifehistory_ts.census.error import log_error_variance
from lifehistory_ts.models.theta.batch import Batch
from lifehistory_ts.models.theta.kalman import FilterSchedule

# These are the rows of `Transitions.sizes`, each of which is a ln N.
OPENING = 0  # the opening count
BEFORE = 1  # what growth starts from
AFTER = 2  # what growth leads to
CLOSING = 3  # the closing count


def linked_rows(counted: np.ndarray, unknown: np.ndarray, *, bridge: bool) -> np.ndarray:
    """Return the rows of the counts that can be explained from the count before.

    `counted` marks the years with a count, and `unknown` those whose growth lacks a covariate or a
    harvest. Unless gaps are bridged, the count before must be that of the year before.
    """
    rows = np.flatnonzero(counted)
    unknown_years_between = np.diff(np.cumsum(unknown)[rows])
    is_linked = unknown_years_between == 0
    if not bridge:
        is_linked &= np.diff(rows) == 1
    return rows[1:][is_linked]


def growth_rows(counted: np.ndarray, closing_rows: np.ndarray) -> np.ndarray:
    """Return every row that is grown into during the transitions that end in `closing_rows`."""
    count_rows = np.flatnonzero(counted)
    rows = np.arange(count_rows[0] + 1, count_rows[-1] + 1)
    next_count_rows = count_rows[np.searchsorted(count_rows, rows)]
    return rows[np.isin(next_count_rows, closing_rows)]


def harvest_years(grown_into: np.ndarray, *, after_harvest: bool) -> np.ndarray:
    """Return the year, or row, of the harvest that goes with the growth into each of these.

    If counts are made after the harvest, that is the same year. Otherwise it is the year before.
    """
    if after_harvest:
        return grown_into
    return grown_into - 1


class Transitions:
    """The transitions that end in `rows`.

    `logs`, `harvest` and `cv` hold the ln count, the number removed and the coefficient of
    variation of the count's error, for every year of the census. `after_harvest` says whether each
    count was made after its year's harvest.
    """

    def __init__(
        self,
        logs: np.ndarray,
        harvest: np.ndarray,
        cv: np.ndarray,
        rows: np.ndarray,
        *,
        after_harvest: bool,
    ) -> None:
        counted = ~np.isnan(logs)
        count_rows = np.flatnonzero(counted)
        # Each of `rows` is a count, and its transition opens at the count just before it.
        opening_rows = count_rows[np.searchsorted(count_rows, rows) - 1]
        self.steps = growth_rows(counted, rows)  # every row that is grown into
        self.after_harvest = after_harvest

        # Each transition has a harvest just after its opening count, or just before its closing
        # count. The harvests between the two have an entry for each uncounted year.
        if after_harvest:
            self.after_opening = np.zeros(len(rows))
            self.before_closing = harvest[rows]
        else:
            self.after_opening = harvest[opening_rows]
            self.before_closing = np.zeros(len(rows))
        self.between = harvest[np.setdiff1d(self.steps, rows)]

        opening = logs[opening_rows]
        closing = logs[rows]
        # These are ln(N - harvest) and ln(N + harvest), written as ln N + ln(1 -/+ harvest / N).
        before = opening + np.log1p(-self.after_opening * np.exp(-opening))
        after = closing + np.log1p(self.before_closing * np.exp(-closing))
        self.sizes = np.array([opening, before, after, closing])  # (4, transitions)

        self.opening_cv = cv[opening_rows, None]  # (transitions, 1)
        self.closing_cv = cv[rows, None]
        self.cv = cv[np.union1d(opening_rows, rows)]  # once for each count that is used

        # The filter restarts at a transition that does not open where the one before it closed. No
        # row is -1, so the first transition always restarts.
        previous_closing_rows = np.append(-1, rows[:-1])
        self.schedule = FilterSchedule(
            opening_error=log_error_variance(cv[opening_rows]),  # the error's variance in ln N
            restarts=opening_rows != previous_closing_rows,
            spans=rows - opening_rows,
        )

    def unpack(self, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return views of the sizes and of the uncounted years' harvests in packed series.

        Each column of `runs` is a series: its flattened `sizes`, followed by its `between`. The
        views are (4, transitions, series) and (uncounted years, series).
        """
        sizes = runs[: self.sizes.size].reshape(*self.sizes.shape, -1)
        return sizes, runs[self.sizes.size :]

    def batch(
        self, dem_variance: float, *, filtered: bool, simulated: np.ndarray | None = None
    ) -> Batch:
        """Return the data as a batch of one series, or else the `simulated` series as a batch.

        `simulated` is packed as `unpack` describes. With `filtered`, the batch also gets the fields
        that the Kalman filter needs.

        A `Batch` has a row for each transition and a column for each series. Those further fields
        are `error` (the error variance of ln N after growth), `leverage` (see below) and `between`
        (each uncounted year's harvest, over the N that its transition grows from). Every batch has
        the `change` in ln N, and `dem_noise`, which is dem_variance / N.
        """
        runs = simulated
        if runs is None:  # pack the data as one column
            runs = np.append(self.sizes, self.between)[:, None]
        sizes, between = self.unpack(runs)
        opening, before, after, closing = sizes
        batch = Batch.of(before, after - before, dem_variance)
        if not filtered:
            return batch

        # Across a gap, take the demographic noise at the mean ln N that its years grow from. On a
        # straight line, that is (1 - 1 / span) / 2 of the way through the change.
        spans = self.schedule.spans
        has_uncounted_years = len(self.between) > 0
        if dem_variance and has_uncounted_years:
            # `dem_noise` is divided by the starting N. This is that N over the one midway,
            # exp(-change (1 - 1 / span) / 2).
            start_over_midway = np.exp(batch.change * (1 / spans[:, None] - 1) / 2)
            batch = batch._replace(dem_noise=batch.dem_noise * start_over_midway)

        # A harvest is exact, so it leaves the error in N unchanged, and magnifies that in ln N. If
        # 1,000 animals are known to within 100 and 500 are taken, an error of 10% becomes 20%. That
        # factor is called the leverage: N before the harvests, over the N that is left to grow.
        share_counted = np.exp(closing - after)  # what a harvest before the closing count leaves
        if self.after_opening.any() or self.before_closing.any():
            # The first line is for a harvest just after the opening count. The second is for one
            # just before it, at the end of the last transition, when the filter's state was still
            # the N before that harvest. A restart has no such state, and begins from the count.
            leverage = np.exp(opening - before)
            leverage[1:] /= np.where(self.schedule.restarts[1:, None], 1.0, share_counted[:-1])
            batch = batch._replace(leverage=leverage)

        if self.between.any():  # something was harvested in an uncounted year
            uncounted_years = spans - 1
            relative_harvest = between * np.exp(-np.repeat(before, uncounted_years, axis=0))
            batch = batch._replace(between=relative_harvest)

        # A harvest that is added back to the closing count dilutes that count's error.
        return batch._replace(error=log_error_variance(self.closing_cv * share_counted))
