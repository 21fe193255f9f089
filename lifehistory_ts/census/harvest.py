"""Animals removed or released beside each year's count: the record of a census, and plans."""

from __future__ import annotations

from collections.abc import Sequence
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
_LATER_YEARS = 100


def is_after_harvest(counted: Any) -> bool:
    arguments.one_of("counted", counted, ("before_harvest", "after_harvest"))
    return bool(counted == "after_harvest")


class Plan(NamedTuple):
    """What is removed in each of some years: a number, and a share."""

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


def recorded_harvest(
    harvest: Any, census: Census, rows: Rows, needed: np.ndarray, after_harvest: bool = False
) -> np.ndarray:
    """The harvest in each year of the census; NaN where it is neither `needed` nor known."""
    years, counts = census.years, census.counts[:, 0]
    if is_single(harvest):
        number = 0 if harvest is None else as_pandas(harvest)
        given = np.full(len(years), np.nan)
        given[needed] = arguments.real_number("harvest", number, hint=_NUMBER)
    else:
        if not rows.dated and len(rows.years) != len(years) == len(as_pandas(harvest)):
            rows = Rows(years, pd.Index(years), dated=False)  # from the first count to the last
        given = values_by_year("harvest", harvest, rows, years)
    if len(missing := needed[np.isnan(given[needed])]):
        remedy = "set that year's count to NaN"
        if not census.counted[needed].all():
            remedy = "give your best estimate, or fit the years on one side of it"
        raise CensusError(
            f"harvest has no value for {list_years(years[missing])}. Give one for each year that "
            f"a fitted count {'follows' if after_harvest else 'grows from'}, with 0 where nothing "
            f"was taken. If it is unknown, {remedy}."
        )
    if after_harvest:
        if len(excess := needed[(counts + given < 1)[needed]]):
            raise CensusError(
                f"The release is as large as the count that includes it in "
                f"{list_years(years[excess])}, which leaves no animal to have grown. If the count "
                'came before the release, pass counted="before_harvest".'
            )
    elif (emptied := (given > 0) & (counts - given < 1)).any():
        first = int(np.argmax(emptied))
        raise CensusError(
            f"harvest leaves no animal in {list_years(years[emptied])}: {given[first]:g} of the "
            f"{counts[first]:g} counted in {years[first]}. The harvest of a year is taken after "
            'its count. If the count came after the harvest, pass counted="after_harvest"; if '
            "the count is of a part of the population, scale it to the whole."
        )
    return arguments.read_only(given)


def later_harvest(harvest: Any, census: Census, rows: Rows) -> dict[int, float]:
    """What the record holds for the years after the last count."""
    if is_single(harvest) or not rows.dated:
        return {}
    years = np.arange(census.years[0], census.years[-1] + 1 + _LATER_YEARS)
    given = values_by_year("harvest", harvest, rows, years)
    later = (years > census.years[-1]) & ~np.isnan(given)
    return dict(zip(years[later].tolist(), given[later].tolist(), strict=True))


def checked_plan(
    harvest: Any,
    rate: Any,
    years: np.ndarray,
    taken: Sequence[float] = (),
    year_name: str | None = None,
) -> Plan:
    """The plan for `years`, from one number, a list in order, or a Series by year.

    The numbers `taken` already in the first years stand, unless a Series names those years.
    """
    if harvest is not None and rate is not None:
        raise ValueError("Give harvest (a number of animals) or harvest_rate (a share), not both.")
    name, given, hint = (
        ("harvest", harvest, _NUMBER) if rate is None else ("harvest_rate", rate, _RATE)
    )
    done = len(taken)
    if not is_single(given):
        # A list starts after the recorded harvests, and may run on for years that are not used.
        length = len(years) - done * (len(as_pandas(given)) != len(years))
        rows = Rows(years[0] + done + np.arange(length), year_name=year_name)
        values = values_by_year(name, given, rows, years)
    else:
        limits = (None, None) if rate is None else (0, 1)
        value = arguments.real_number(name, given, at_least=limits[0], at_most=limits[1], hint=hint)
        values = np.where(np.arange(len(years)) < done, np.nan, value)
    stands = np.flatnonzero(np.isnan(values[:done]))
    values[stands] = 0.0
    if np.isnan(values).any():
        raise CensusError(
            f"{name} has no value for {list_years(years[np.isnan(values)])}. The plan needs one "
            f"for each of {list_years(years[done:])}, with 0 where nothing is taken."
        )
    if rate is not None and (outside := (values < 0) | (values > 1)).any():
        raise CensusError(f"{name} is outside 0 to 1 in {list_years(years[outside])}. {hint}")
    zeros = np.zeros(len(years))
    plan = Plan(values, zeros) if rate is None else Plan(zeros, values)
    plan.numbers[stands] = np.array(taken)[stands]
    return plan
