"""A census: counts and covariates on an unbroken year axis, checked once at the door."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.alignment import Rows, by_year, is_reordering
from lifehistory_ts.census.arguments import read_only
from lifehistory_ts.census.tables import (
    as_floats,
    as_frame,
    as_pandas,
    is_labelled,
    on_years,
)
from lifehistory_ts.census.year_columns import is_named_like_years
from lifehistory_ts.census.years import (
    as_years,
    list_years,
    looks_undated,
    refuse_years_across,
    year_index,
)
from lifehistory_ts.exceptions import CensusError

# Squares of counts must stay well inside the range of a float.
_SMALLEST_SCALE, _LARGEST_SCALE = 1e-60, 1e60


@dataclass(frozen=True, eq=False)
class Census:
    """Every year from the first count to the last, one a row, with NaN where not counted."""

    years: np.ndarray
    counts: np.ndarray  # (years, columns)
    names: tuple[str, ...]
    covariates: np.ndarray  # (years, covariates)
    covariate_names: tuple[str, ...]
    dated: bool  # False when no years were given, so that row numbers were taken as years

    @cached_property
    def counted(self) -> np.ndarray:
        """For each year, whether every column has a count."""
        return read_only(~np.isnan(self.counts).any(axis=1))

    @cached_property
    def visited(self) -> np.ndarray:
        """For each year, whether any column has a count."""
        return read_only(~np.isnan(self.counts).all(axis=1))

    @property
    def regular_step(self) -> int:
        """The largest number of years that divides every interval between counts."""
        return int(np.gcd.reduce(np.diff(self.years[self.counted])))

    @property
    def step_advice(self) -> str:
        step = self.regular_step
        return (
            f"Number the counts in steps of {step} years, as in time=counts.index // {step}. "
            "Lags, maturity, survival and rates are then per step."
        )

    def window_ends(self, lags: int) -> np.ndarray:
        """The rows that are counted and directly follow `lags` counted years."""
        total = np.concatenate([[0], np.cumsum(self.counted)])
        return np.flatnonzero(total[lags + 1 :] - total[: -lags - 1] == lags + 1) + lags

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.counts.copy(), year_index(self.years), list(self.names))

    def single_series(self, user: str) -> np.ndarray:
        """The one column of counts that `user`, a class or function, works on."""
        if len(self.names) > 1:
            raise CensusError(
                f"{user} takes one series, but got the columns {', '.join(map(repr, self.names))}. "
                "Select one, and name a year column in time=. For counts by age class use "
                "AgeStructuredVAR; for many populations use fit_many, or MultiSiteAR to pool them."
            )
        return self.counts[:, 0]

    def logs(self, user: str, remedy: str = "") -> np.ndarray:
        """The logarithm of a single series. `remedy` is a further way out of a zero count."""
        counts = self.single_series(user)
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
    """Check and copy the caller's data. `time` holds the years, or names their column."""
    frame, rows = read_rows(endog, time)
    given = rows.years
    values = as_floats(frame, given)
    names = tuple(frame.columns)
    _check_counts(values, given, names, allow_negative)

    counted = given[~np.isnan(values).all(axis=1)]
    years = np.arange(counted.min(), counted.max() + 1)
    covariates, covariate_names = np.empty((len(years), 0)), ()
    if exog is not None:
        table = by_year("exog", exog, rows, data_columns=None)
        exog_years = table.index.to_numpy()
        if not np.isin(exog_years, given).any():
            raise CensusError(
                f"exog shares no year with the counts ({given.min()} to {given.max()}). Index it "
                "by year, or pass it as an array with one row for each row of counts."
            )
        covariates = on_years(as_floats(table, exog_years), exog_years, years)
        covariate_names = tuple(table.columns)
    counts, covariates = read_only(on_years(values, given, years)), read_only(covariates)
    return Census(read_only(years), counts, names, covariates, covariate_names, rows.dated)


def read_rows(counts: Any, time: Any) -> tuple[pd.DataFrame, Rows]:
    """The counts without their year column, and their rows. `time` may be these already."""
    frame = as_frame(counts, what="the counts", stem="count")
    if isinstance(time, Rows):
        return frame, time
    if time is None:
        refuse_years_across(frame)
    frame, years = split_years(frame, time)
    name = frame.index.name if time is None else getattr(time, "name", time)
    name = str(name) if isinstance(name, str) and name else None
    return frame, Rows(years, frame.index, name, time is not None or not looks_undated(frame.index))


def split_years(frame: pd.DataFrame, time: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """The frame without its year column, and the year of each row."""
    if time is None:
        _check_no_year_column(frame)
    if time is None or (isinstance(time, str) and time not in frame and time == frame.index.name):
        return frame, as_years(frame.index)
    if isinstance(time, str):
        if time not in frame:
            raise CensusError(
                f"time={time!r} names no column; the columns are {list(frame.columns)}. "
                "Name one of them, or pass the years themselves."
            )
        return frame.drop(columns=time), as_years(frame[time])
    if is_labelled(time) and is_reordering((time := as_pandas(time)).index, frame.index):
        time = time.loc[frame.index]
    years = as_years(time)
    if len(years) != len(frame):
        raise CensusError(
            f"time has {len(years)} years for {len(frame)} rows of counts. Give one year a row."
        )
    return frame, years


def _check_no_year_column(frame: pd.DataFrame) -> None:
    if frame.index.name is None and frame.index.dtype.kind == "i" and frame.shape[1] > 1:
        for name in frame:
            if is_named_like_years(name) and not np.array_equal(frame[name], frame.index):
                raise CensusError(
                    f"The table has a column {name!r} but is not indexed by it. Pass "
                    f"time={name!r}, so that missing years are seen."
                )


def _check_counts(
    values: np.ndarray, years: np.ndarray, names: tuple[str, ...], allow_negative: bool
) -> None:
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
        largest = np.nanmax(np.abs(column))
        if largest > _LARGEST_SCALE or 0 < largest < _SMALLEST_SCALE:
            raise CensusError(
                f"{name!r} reaches {largest:.3g} in {years[np.nanargmax(np.abs(column))]}, too "
                "extreme to compute with. Correct it, or change the unit."
            )


def floored_logs(counts: np.ndarray) -> np.ndarray:
    """Logarithms, with a zero as half the least count of its column. Never for an estimate."""
    least = np.where(counts > 0, counts, np.inf).min(axis=0)
    return np.log(np.maximum(counts, least / 2))
