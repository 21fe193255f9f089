"""Animals removed after a year's count, or released: the record of a census, and plans."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.alignment import Rows, is_single, values_by_year
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.census.years import list_years
from lifehistory_ts.exceptions import CensusError

_NUMBER = "It is a number of animals, and negative for a release."
_RATE = "It is the share of the population that is removed: write 15% as 0.15."


class Plan(NamedTuple):
    """What is removed after the count of each of some years: a number, and a share."""

    numbers: np.ndarray
    rates: np.ndarray

    def left(self, step: int, x: np.ndarray) -> np.ndarray:
        """ln N after that year's harvest. It is -inf, for good, once less than one is left."""
        number, rate = self.numbers[step], self.rates[step]
        if not (number or rate):
            return x
        with np.errstate(all="ignore"):
            left = x + np.log1p(-rate - number * np.exp(-x))
        return np.where(left >= -1e-12, left, -np.inf)


def recorded_harvest(harvest: Any, census: Census, rows: Rows, starts: np.ndarray) -> np.ndarray:
    """The harvest in each year of the census; NaN where it is neither needed nor known.

    `starts` are the rows that a fitted year grows from.
    """
    years, counts = census.years, census.counts[:, 0]
    if is_single(harvest):
        number = 0 if harvest is None else as_pandas(harvest)
        given = np.full(len(years), np.nan)
        given[starts] = arguments.real_number("harvest", number, hint=_NUMBER)
    else:
        if not rows.dated and len(rows.years) != len(years) == len(as_pandas(harvest)):
            rows = Rows(years, pd.Index(years), dated=False)  # from the first count to the last
        given = values_by_year("harvest", harvest, rows, years)
    if len(missing := starts[np.isnan(given[starts])]):
        raise CensusError(
            f"harvest has no value for {list_years(years[missing])}. Give one for each year that "
            "a fitted year grows from, with 0 where nothing was taken. If it is unknown, set that "
            "year's count to NaN."
        )
    if (emptied := (given > 0) & (counts - given < 1)).any():
        first = int(np.argmax(emptied))
        raise CensusError(
            f"harvest leaves no animal in {list_years(years[emptied])}: {given[first]:g} of the "
            f"{counts[first]:g} counted in {years[first]}. The harvest of a year is taken after "
            "its count. If the count came after the harvest, move each harvest to the year "
            "before; if the count is of a part of the population, scale it to the whole."
        )
    return arguments.read_only(given)


def checked_plan(
    harvest: Any, rate: Any, years: np.ndarray, taken: float = np.nan, year_name: str | None = None
) -> Plan:
    """The plan for `years`, from one number, a list in order, or a Series by year.

    A number `taken` already in the first year stands, unless a Series names that year.
    """
    if harvest is not None and rate is not None:
        raise ValueError("Give harvest (a number of animals) or harvest_rate (a share), not both.")
    name, given, hint = (
        ("harvest", harvest, _NUMBER) if rate is None else ("harvest_rate", rate, _RATE)
    )
    is_taken = not np.isnan(taken)
    if not is_single(given):
        # A list starts after a recorded harvest, and may then run on for a year that is not used.
        length = len(years) - (is_taken and len(as_pandas(given)) != len(years))
        rows = Rows(years[0] + is_taken + np.arange(length), year_name=year_name)
        values = values_by_year(name, given, rows, years)
    else:
        limits = (None, None) if rate is None else (0, 1)
        value = arguments.real_number(name, given, at_least=limits[0], at_most=limits[1], hint=hint)
        values = np.append(np.nan if is_taken else value, np.full(len(years) - 1, value))
    if stands := is_taken and np.isnan(values[0]):
        values[0] = 0.0
    if np.isnan(values).any():
        raise CensusError(
            f"{name} has no value for {list_years(years[np.isnan(values)])}. The plan needs one "
            f"for each of {list_years(years[int(is_taken) :])}, with 0 where nothing is taken."
        )
    if rate is not None and (outside := (values < 0) | (values > 1)).any():
        raise CensusError(f"{name} is outside 0 to 1 in {list_years(years[outside])}. {hint}")
    zeros = np.zeros(len(years))
    plan = Plan(values, zeros) if rate is None else Plan(zeros, values)
    if stands:
        plan.numbers[0] = taken
    return plan
