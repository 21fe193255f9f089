"""A `CountBlock` arranges counts that each have a year and a series into the reader's result.

This is the last stage of `read_census`. Several counts of one series in one year are *visits*,
which the caller's `aggregate` combines. `doubts` is a list that gathers warnings for the caller.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.columns import Where
from lifehistory_ts.census.years import year_index
from lifehistory_ts.exceptions import CensusError

MAX_VALUES = 50_000_000
AGGREGATES = ("max", "mean", "sum")

# Numbers that people often write for "not counted".
_NEGATIVE_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -9999.0)
_POSITIVE_CODES = (99.0, 999.0, 999.9, 9999.0, 99999.0, 999999.0)
# A positive code stops being credible as a count this many times outside the range of its series.
_CODE_FACTOR = 3
# A negative code is credible as a value only in a series with other values below this one.
_VERY_NEGATIVE = -50


class Surveys(NamedTuple):
    """What a list of records shows of the surveys behind it. Arrays are (years, series)."""

    implied_zeros: np.ndarray  # True where the lack of a row is a count of 0
    visits: np.ndarray  # the number of visits to the series' site, whatever they found
    are_told_apart: bool  # False if a species has two rows for what seems to be one visit


@dataclass(frozen=True)
class CountBlock:
    """The counts of a file as they stand in it, with the year and the series of each."""

    values: np.ndarray  # (rows, columns) of the file, with NaN for "not counted"
    years: np.ndarray  # the year of each value; broadcasts to the shape of `values`
    series: np.ndarray  # the position in `labels` of each value's series; broadcasts likewise
    labels: pd.Index  # the name of each series
    written: Sequence[str]  # the cells that the values were read from, row after row
    where: Where  # gives the place in the file of a position in `written`
    surveys: Surveys | None = None  # given only with `zero_fill`

    def to_frame(self, aggregate: str | None, doubts: list[str]) -> pd.DataFrame:
        """Return the table with a row for each year and a column for each series.

        `aggregate` is "max", "mean" or "sum". If it is None, no series has a year twice.
        """
        # 1. Check the size of the result, and warn of numbers such as -999 among the counts.
        distinct_years = np.unique(self.years)
        check_size(len(self.labels), "series", len(distinct_years), "years")
        values = self.values.ravel()
        self._note_missing_codes(values, doubts)

        # 2. Fill the table. Each value goes to the place (year's row) * (number of series) + series
        # of `flat_table`, which is a view, so that writing to it fills `table`. The years and
        # series broadcast to the shape of `self.values`, so `places` lines up with `values`.
        places = (
            np.searchsorted(distinct_years, self.years) * len(self.labels) + self.series
        ).ravel()
        table = np.full((len(distinct_years), len(self.labels)), np.nan)
        flat_table = table.reshape(-1)
        if aggregate is None:
            flat_table[places] = values
        elif aggregate == "max":
            np.fmax.at(flat_table, places, values)  # fmax passes over NaN
        else:
            # Count and add up the visits at each place. A place without a count stays NaN.
            counted = ~np.isnan(values)
            visits = np.bincount(places[counted], minlength=table.size)
            sums = np.bincount(places[counted], weights=values[counted], minlength=table.size)
            has_count = visits > 0
            # In a list of records, a visit without a row for a species found none of it. So all the
            # visits to the site count, less those whose row says "not counted". A mean is divided
            # by that number only if the visits are told apart; for a sum it only serves a warning.
            if self.surveys is not None and (aggregate == "sum" or self.surveys.are_told_apart):
                without_count = np.bincount(places[~counted], minlength=table.size)
                visits = self.surveys.visits.ravel() - without_count
            if aggregate == "mean":
                np.divide(sums, visits, out=flat_table, where=has_count)
            else:
                np.copyto(flat_table, sums, where=has_count)
                self._note_unequal_effort(visits.reshape(table.shape), distinct_years, doubts)

        # 3. Put in the zeros that a list of records leaves out.
        if self.surveys is not None:
            table[self.surveys.implied_zeros] = 0
            if aggregate == "mean":
                self._note_high_means(self.surveys, doubts)
        index = year_index(distinct_years)  # integers, under the name "year"
        return pd.DataFrame(table, index=index, columns=self.labels, copy=False)

    def _note_high_means(self, surveys: Surveys, doubts: list[str]) -> None:
        """Warn if the means of a list of records may leave out visits that found nothing."""
        varies = (surveys.visits > 0) & (surveys.visits < surveys.visits.max(axis=0))
        if not surveys.are_told_apart:
            doubts.append(
                "zero_fill= fills years, not visits, because no column such as 'plot', 'date' or "
                "'visit' tells all of a species' rows apart. So each mean is of the rows that "
                "recorded the species, and may be too high. Add such a column, or consider "
                "aggregate='sum' or 'max'."
            )
        elif varies.any() and not (self.values == 0).any():
            doubts.append(
                "Some years have fewer visits than others, and no count is 0. If visits that found "
                "nothing have no row, the means of those years are too high. Give each such visit "
                "a row with 0, or pass aggregate='sum' if the effort was the same every year."
            )

    def _note_missing_codes(self, values: np.ndarray, doubts: list[str]) -> None:
        """Warn of each number, such as 999, that seems to stand for "not counted"."""
        series = np.broadcast_to(self.series, self.values.shape).ravel()
        for position in _suspected_codes(values, series):
            cell = str(self.written[position])
            # The advice gives a number where Python would write it as the file does, and else text.
            python_spelling = str(cells.from_value(float(values[position])))
            code = cell if cell == python_spelling else repr(cell)
            doubts.append(
                f"{self.where(position)} holds {cell}, which is unlike the rest of its series but "
                f"was read as a number. If it means 'not counted', pass na_values=[{code}]."
            )

    def _note_unequal_effort(
        self, visits: np.ndarray, distinct_years: np.ndarray, doubts: list[str]
    ) -> None:
        """Warn if a series has fewer visits in some years. `visits` is (years, series)."""
        # A year without any visit has no sum, and is passed over.
        has_fewer = (visits > 0) & (visits < visits.max(axis=0))
        if not has_fewer.any():
            return
        # The first such sum, in the earliest year, is the example.
        row, series = np.unravel_index(has_fewer.argmax(), has_fewer.shape)
        # A list of records has no row for a visit that found nothing at all, so it may undercount.
        unlisted = ""
        if self.surveys is not None:
            unlisted = " But if the other visits were made and found nothing, the sums are right."
        doubts.append(
            f"The sum for {label_at(self.labels, int(series))!r} in {distinct_years[row]} is of "
            f"{visits[row, series]} of up to {visits[:, series].max()} counts a year (such "
            f"sums: {has_fewer.sum():,}). Sums of unequal effort cannot be compared; consider "
            f"aggregate='mean' or 'max'.{unlisted}"
        )


def _suspected_codes(values: np.ndarray, series: np.ndarray) -> list[int]:
    """Return the first position of each number, such as 999, that seems to mean "not counted".

    `values` and `series` are flat arrays of each count and the number of its series. One of the
    usual codes is suspected where it is unlike the other values of its series.
    """
    is_code = np.isin(values, _NEGATIVE_CODES + _POSITIVE_CODES)
    if not is_code.any():
        return []

    # 1. Find the range of each series without the codes. It is NaN if nothing else is left.
    other_values = np.where(is_code, np.nan, values)
    series_minima = np.full(series.max() + 1, np.nan)
    series_maxima = np.full(series.max() + 1, np.nan)
    # Each value updates the entry of its own series. `fmin` and `fmax` pass over NaN.
    np.fmin.at(series_minima, series, other_values)
    np.fmax.at(series_maxima, series, other_values)

    # 2. Compare each code with the range of its own series.
    positions = np.flatnonzero(is_code)
    codes = values[positions]
    lowest = series_minima[series[positions]]
    highest = series_maxima[series[positions]]
    # 999 stands out among counts below 333, and 99 among counts above 297. Against a range of NaN,
    # nothing does.
    stands_out = (codes > _CODE_FACTOR * highest) | (codes < lowest / _CODE_FACTOR)
    # A series of nothing but 999 is suspect, but one of nothing but 99 may be real.
    fills_series = np.isnan(highest) & (codes > min(_POSITIVE_CODES))
    # A negative code is suspect unless its series has other values far below zero. So it is suspect
    # in a series of nothing but codes, where `lowest` is NaN.
    series_is_very_negative = lowest < _VERY_NEGATIVE
    is_suspect = np.where(codes < 0, ~series_is_very_negative, stands_out | fills_series)

    # 3. Keep the first suspect with each value.
    suspects = positions[is_suspect]
    _, first_of_each = np.unique(values[suspects], return_index=True)
    return sorted(suspects[first_of_each].tolist())


def label_at(labels: pd.Index, position: int) -> object:
    """Return one label as Python values, which a message prints without numpy's type names."""
    return labels[[position]].tolist()[0]


def check_size(count: int, noun: str, length: int, unit: str) -> None:
    """Refuse a table of `count` by `length` values, such as 90 "series" by 50 "years", if huge."""
    if count * length > MAX_VALUES:
        raise CensusError(
            f"{count:,} {noun} over {length:,} {unit} are past the limit of {MAX_VALUES:,} values. "
            "Check by= and time=, or read the file with pandas and pass a long table to fit_many."
        )
