"""Build a `Census`: counts and covariates on an unbroken axis of years, checked once.

Every model and test starts here. The user's rows may be in any order and may skip years. In a
`Census` they are sorted, and a year without a count has a row of NaN.

`as_frame` makes a new DataFrame of any container, and calls unnamed columns after its `stem`.
`as_years` reads numbers, periods or dates as integer years, and refuses any that repeat. `Rows`
holds the year and the index label of each of the user's rows, in the user's order, so that other
arguments can be lined up with them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.alignment import Rows, by_year, is_reordering
from lifehistory_ts.census.arguments import read_only
from lifehistory_ts.census.reading.names import are_logarithms
from lifehistory_ts.census.tables import as_floats, as_frame, as_pandas, is_labelled, on_years
from lifehistory_ts.census.year_columns import is_named_like_years
from lifehistory_ts.census.years import (
    as_years,
    list_years,
    looks_undated,
    refuse_years_across,
    year_index,
)
from lifehistory_ts.exceptions import CensusError, data_error

# Squares of counts must stay well inside the range of a float.
_SMALLEST_SCALE = 1e-60
_LARGEST_SCALE = 1e60


@dataclass(frozen=True, eq=False)
class Census:
    """A census has a row for every year from the first count to the last."""

    years: np.ndarray  # consecutive integers
    counts: np.ndarray  # (years, columns), with NaN where not counted
    names: tuple[str, ...]  # of the columns: one series, or age classes, or sites
    covariates: np.ndarray  # (years, covariates), with NaN where unknown
    covariate_names: tuple[str, ...]
    dated: bool  # False when no years were given, so that row numbers were taken as years
    # The covariates that were given for years after the last count, by name and then by year.
    later_covariates: dict[str, dict[int, float]] | None = None

    @cached_property
    def counted(self) -> np.ndarray:
        """Return, for each year, whether every column has a count."""
        return read_only(~np.isnan(self.counts).any(axis=1))

    @cached_property
    def visited(self) -> np.ndarray:
        """Return, for each year, whether any column has a count."""
        return read_only(~np.isnan(self.counts).all(axis=1))

    @property
    def regular_step(self) -> int:
        """Return the largest number of years that divides every interval between counts."""
        return int(np.gcd.reduce(np.diff(self.years[self.counted])))

    @property
    def step_advice(self) -> str:
        """Return the remedy for a census that was counted only every few years."""
        step = self.regular_step
        return (
            f"Number the counts in steps of {step} years, as in time=counts.index // {step}. "
            "Lags, maturity, survival and rates are then per step."
        )

    def window_ends(self, lags: int) -> np.ndarray:
        """Return the rows that are counted and directly follow `lags` counted years."""
        length = lags + 1
        counted_before = np.concatenate([[0], np.cumsum(self.counted)])
        counted_in_window = counted_before[length:] - counted_before[:-length]
        window_starts = np.flatnonzero(counted_in_window == length)
        return window_starts + lags

    @property
    def doubt_about_logarithms(self) -> str:
        """Return a warning if the counts seem to be logarithms already, and otherwise ""."""
        columns = zip(self.names, self.counts.T, strict=True)
        if not all(are_logarithms(name, column) for name, column in columns):
            return ""
        return (
            f"{self.names[0]!r} seems to hold logarithms, but is taken for counts, so sizes, "
            "forecasts and risks will be wrong. Give the counts themselves, as np.exp(x) or 10**x; "
            "the models take their own logarithms, some with log=True. If these are counts, rename "
            "the column."
        )

    def recorded_covariates(self, years: np.ndarray) -> np.ndarray:
        """Return the covariates of `years` after the last count, with NaN where none was given."""
        recorded = np.full((len(years), len(self.covariate_names)), np.nan)
        for column, name in enumerate(self.covariate_names):
            value_of_year = (self.later_covariates or {}).get(name)
            if value_of_year:
                recorded[:, column] = [value_of_year.get(year, np.nan) for year in years.tolist()]
        return recorded

    def to_frame(self) -> pd.DataFrame:
        """Return a copy of the counts, indexed by year."""
        return pd.DataFrame(self.counts.copy(), year_index(self.years), list(self.names))

    def single_series(self, user: str) -> np.ndarray:
        """Return the only column of counts. `user` names the class or function that needs it."""
        if len(self.names) > 1:
            raise CensusError(
                f"{user} takes one series, but got the columns {', '.join(map(repr, self.names))}. "
                "Select one, and name a year column in time=. For counts by age class use "
                "AgeStructuredVAR; for many populations use fit_many, or MultiSiteAR to pool them."
            )
        return self.counts[:, 0]

    def refuse_zeros_among_fractions(self) -> None:
        """Refuse a measure with zeros, which has no logarithm and is no whole count either."""
        is_zero = self.counts == 0
        is_fraction = self.counts % 1 > 0  # False for NaN, a year without a count
        if not (is_zero.any() and is_fraction.any()):
            return
        column = int(is_zero.any(axis=0).argmax())  # the first with a zero
        ways_out = "analyse the years between the zeros, or use StageStructuredAR with log=False"
        if len(self.names) > 1:
            ways_out = (
                "add neighbouring sites together until no sum is zero, or leave out the sites "
                "with zeros, as in counts.loc[:, counts.min() > 0]"
            )
        # The error is made from the problem and its remedy. The fraction may be of any column.
        raise data_error(
            f"{self.names[column]!r} is zero in {list_years(self.years[is_zero[:, column]])}, and "
            f"values such as {self.counts[is_fraction][0]:g} are not whole numbers, so neither "
            "logarithms nor a model of whole counts can take these data",
            "If those years were not counted, set them to NaN. If the values were worked out from "
            'whole counts, give those counts, with observation="poisson" in StateSpaceAR or '
            f"MultiSiteAR, and any effort or area as exposure=. Otherwise {ways_out}. No offset is "
            "ever added.",
        )

    def logs(self, user: str, remedy: str = "") -> np.ndarray:
        """Return the logarithm of `single_series`. `remedy` ends the message for a zero count."""
        counts = self.single_series(user)
        self.refuse_zeros_among_fractions()
        if (counts == 0).any():
            raise CensusError(
                f"{self.names[0]!r} is zero in {list_years(self.years[counts == 0])}, and {user} "
                "works on logarithms. If those years were not counted, set them to NaN; otherwise "
                "analyse the years between the zeros. No offset is ever added. For whole counts, "
                f'StateSpaceAR(observation="poisson") takes zeros as they are. {remedy}'.strip()
            )
        return np.log(counts)


def make_census(
    endog: Any, exog: Any = None, time: Any = None, *, allow_negative: bool = False
) -> Census:
    """Check and copy the user's counts `endog` and covariates `exog`.

    `time` is as in `read_rows`. The census runs from the first year that has a count to the last,
    and its arrays are read-only. Negative values are refused unless `allow_negative`.
    """
    frame, rows = read_rows(endog, time)
    values = as_floats(frame, rows.years)  # the years are for the message that refuses text
    names = tuple(frame.columns)
    _check_counts(values, rows.years, names, allow_negative=allow_negative)

    years_with_count = rows.years[~np.isnan(values).all(axis=1)]
    years = np.arange(years_with_count.min(), years_with_count.max() + 1)
    covariates = _read_covariates(exog, rows)
    # `on_years` moves each of the user's rows to its place in `years`, and leaves NaN in the gaps.
    # It drops other years, so covariates from after the last count are kept apart, for forecasts.
    return Census(
        years=read_only(years),
        counts=read_only(on_years(values, rows.years, years)),
        names=names,
        covariates=read_only(on_years(covariates.to_numpy(), covariates.index.to_numpy(), years)),
        covariate_names=tuple(covariates.columns),
        dated=rows.dated,
        later_covariates=_known_values(covariates[covariates.index > years[-1]]),
    )


def _known_values(table: pd.DataFrame) -> dict[str, dict[int, float]] | None:
    """Return the cells that are not NaN, by column and then by year, or None if there is none."""
    if not table.notna().to_numpy().any():
        return None
    return {name: column.dropna().to_dict() for name, column in table.items()}


def _read_covariates(exog: Any, rows: Rows) -> pd.DataFrame:
    """Return the covariates as floats, indexed by all the years that `exog` has."""
    if exog is None:
        return pd.DataFrame(np.empty((0, 0)), year_index([]))
    table = by_year("exog", exog, rows, data_columns=None)
    exog_years = table.index.to_numpy()
    if not np.isin(exog_years, rows.years).any():
        raise CensusError(
            f"exog shares no year with the counts ({rows.years.min()} to {rows.years.max()}). "
            "Index it by year, or pass it as an array with one row for each row of counts."
        )
    return pd.DataFrame(as_floats(table, exog_years), table.index, table.columns)


def read_rows(counts: Any, time: Any) -> tuple[pd.DataFrame, Rows]:
    """Return the counts as a table without its year column, and the year and label of each row.

    `time` holds the years, or names their column, or is None if the index holds them. It may also
    be the `Rows` from an earlier call, which are then kept.
    """
    frame = as_frame(counts, what="the counts", stem="count")
    if isinstance(time, Rows):
        return frame, time
    if time is None:
        refuse_years_across(frame)  # a table with a column for each year needs transposing
    frame, years = split_years(frame, time)

    if time is None:
        # The index gave the years. If it is unnamed integers, some below 1000, they may be mere row
        # numbers, and the census is marked as not dated.
        name = frame.index.name
        dated = not looks_undated(frame.index)
    else:
        name = getattr(time, "name", time)  # a Series has a name, and text is one
        dated = True
    # Only text that is not empty is a name. A list of years, for example, has none.
    year_name = str(name) if isinstance(name, str) and name else None
    return frame, Rows(years=years, labels=frame.index, year_name=year_name, dated=dated)


def split_years(frame: pd.DataFrame, time: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the frame without its year column, and the year of each row.

    `time` is None for the index, or the name of a column or of the index, or the years themselves.
    """
    if time is None:
        _check_no_year_column(frame)
        return frame, as_years(frame.index)

    if isinstance(time, str):
        if time in frame:
            return frame.drop(columns=time), as_years(frame[time])
        if time == frame.index.name:
            return frame, as_years(frame.index)
        raise CensusError(
            f"time={time!r} names no column; the columns are {list(frame.columns)}. "
            "Name one of them, or pass the years themselves."
        )

    # A Series of years that has the frame's labels, in any order, is matched by them. All else goes
    # by position. `as_pandas` turns a labelled object of another library into such a Series.
    if is_labelled(time):
        time = as_pandas(time)
        if is_reordering(time.index, frame.index):
            time = time.loc[frame.index]
    years = as_years(time)
    if len(years) != len(frame):
        raise CensusError(
            f"time has {len(years)} years for {len(frame)} rows of counts. Give one year a row."
        )
    return frame, years


def _check_no_year_column(frame: pd.DataFrame) -> None:
    """Refuse a table whose index may be row numbers, while another column seems to be the years."""
    may_be_row_numbers = frame.index.name is None and frame.index.dtype.kind == "i"
    if not may_be_row_numbers or frame.shape[1] < 2:
        return
    for name in frame:
        if is_named_like_years(name) and not np.array_equal(frame[name], frame.index):
            raise CensusError(
                f"The table has a column {name!r} but is not indexed by it. Pass "
                f"time={name!r}, so that missing years are seen."
            )


def _check_counts(
    values: np.ndarray, years: np.ndarray, names: tuple[str, ...], *, allow_negative: bool
) -> None:
    """Refuse a column of `values`, (years, names), that is empty, negative or of extreme size."""
    if not names:
        raise CensusError("There is no column of counts. Pass at least one.")
    for name, column in zip(names, values.T, strict=True):
        if np.isnan(column).all():
            raise CensusError(f"{name!r} has no counts. Check the column, or leave it out.")
        if not allow_negative and (column < 0).any():
            raise CensusError(
                f"{name!r} is negative in {list_years(years[column < 0])}. Counts cannot be: use "
                "NaN for a year that was not counted, and turn logarithms back into counts."
            )
        # The models square the counts, which must not overflow or underflow. A column of zeros is
        # not extreme, and passes.
        largest = np.nanmax(np.abs(column))
        if largest > _LARGEST_SCALE or 0 < largest < _SMALLEST_SCALE:
            raise CensusError(
                f"{name!r} reaches {largest:.3g} in {years[np.nanargmax(np.abs(column))]}, too "
                "extreme to compute with. Correct it, or change the unit."
            )


def floored_logs(counts: np.ndarray) -> np.ndarray:
    """Return the logarithms of counts, taking a zero as half the least positive one of its column.

    The floor is arbitrary, so no estimate may rest on it.
    """
    least_positive = np.where(counts > 0, counts, np.inf).min(axis=0)
    return np.log(np.maximum(counts, least_positive / 2))
