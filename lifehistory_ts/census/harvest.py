"""Check the animals that were removed or released in each year, and plans for the years to come.

A harvest is a number of animals, and a negative one is a release. By default a year's harvest is
taken just after its count. With ``counted="after_harvest"`` it is taken just before.

`Rows` are the years and labels of the user's table of counts, which a bare array follows.

`is_single` is True for one number or None, and False for a column. `values_by_year(name, given,
rows, years)` gives a new array with the column's value in each of `years`, or NaN. A Series is read
by its years, and a bare list must have one value for each of `rows`.
"""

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

_NUMBER_HINT = "It is a number of animals, and negative for a release."
_RATE_HINT = "It is the share of the population that is removed: write 15% as 0.15."
_LATER_YEARS = 100  # how far past the last count a record of harvests is read
_ROUNDING = 1e-12  # so that exactly one animal, whose logarithm is 0, counts as left


def is_after_harvest(counted: Any) -> bool:
    """Check the option `counted`, and return whether each count follows its year's harvest."""
    arguments.one_of("counted", counted, ("before_harvest", "after_harvest"))
    return bool(counted == "after_harvest")


class Plan(NamedTuple):
    """A plan says what is removed in each of some consecutive years."""

    numbers: np.ndarray  # of animals
    rates: np.ndarray  # the share of the population

    def left(self, step: int, x: np.ndarray) -> np.ndarray:
        """Return ln N after the harvest of the plan's year `step`, from x = ln N before it.

        Once less than one animal is left the population is extinct, and ln N is -inf for good.
        """
        number = self.numbers[step]
        rate = self.rates[step]
        if number == 0 and rate == 0:
            return x
        # ln(N - rate N - number) = x + ln(1 - rate - number / N), or NaN if too many are taken.
        with np.errstate(all="ignore"):
            log_left = x + np.log1p(-rate - number * np.exp(-x))
        return np.where(log_left >= -_ROUNDING, log_left, -np.inf)


def recorded_harvest(
    harvest: Any,
    census: Census,
    rows: Rows,
    needed: np.ndarray,
    *,
    after_harvest: bool,
    bridge: bool,
) -> np.ndarray:
    """Return the checked harvest in each year of the census, with NaN where it is unknown.

    `harvest` is None, one number or a column. `needed` holds the positions, among the census's
    years, of the harvests that the fit uses. Those must be known, and one number fills only those.

    `after_harvest` says that each count was made after its year's harvest, and not before it.
    `bridge` says that the fit runs through uncounted years, and does not skip them.
    """
    years = census.years
    if is_single(harvest):
        number = 0 if harvest is None else as_pandas(harvest)
        record = np.full(len(years), np.nan)
        record[needed] = arguments.real_number("harvest", number, hint=_NUMBER_HINT)
    else:
        # Undated counts, whose row numbers serve as years, may skip rows, or start or end with NaN.
        # A column may then have a value for each year from the first count to the last, rather than
        # one for each of the user's rows. If its length says so, it follows those years.
        has_other_rows = not rows.dated and len(rows.years) != len(years)
        if has_other_rows and len(as_pandas(harvest)) == len(years):
            rows = Rows(years=years, labels=pd.Index(years), dated=False)
        record = values_by_year("harvest", harvest, rows, years)

    _refuse_unknown_harvest(record, census, needed, after_harvest=after_harvest, bridge=bridge)
    if after_harvest:
        _refuse_release_of_whole_count(record, census, needed)
    else:
        _refuse_harvest_of_whole_count(record, census)
    return arguments.read_only(record)


def _refuse_unknown_harvest(
    record: np.ndarray, census: Census, needed: np.ndarray, *, after_harvest: bool, bridge: bool
) -> None:
    """Refuse a `record` of harvests by year that is NaN at one of the `needed` positions.

    There are two kinds of fit. One skips gaps, and uses only the growth between counts in
    successive years. The other, with `bridge`, also follows the population through uncounted years.

    `needed` has a position for each year of growth that the fit uses. For the growth from 1994 to
    1995 it is that of 1994, or that of 1995 if counts are made `after_harvest`.
    """
    unknown = needed[np.isnan(record[needed])]
    if not len(unknown):
        return
    years = list_years(census.years[unknown])  # as text
    # A count made after the harvest "follows" that of its own year. Otherwise it "grows from" what
    # the harvest of the year before left.
    relation = "follows" if after_harvest else "grows from"
    if bridge:
        # Leaving out the count would not help, since the bridge would still need that harvest.
        raise CensusError(
            f"harvest has no value for {years}. Give one for each year that a fitted count "
            f"{relation}, with 0 where nothing was taken. If it is unknown, give your best "
            "estimate, or fit the years on one side of it."
        )
    # Without that year's count, the fit skips the growth that needs its harvest.
    raise CensusError(
        f"harvest has no value for {years}. Give one for each year that a fitted count "
        f"{relation}, with 0 where nothing was taken. If it is unknown, set that year's count to "
        "NaN."
    )


def _refuse_release_of_whole_count(record: np.ndarray, census: Census, needed: np.ndarray) -> None:
    """Refuse counts, made after the harvest, that imply less than one animal before it."""
    size_before = census.counts[:, 0] + record
    impossible = needed[size_before[needed] < 1]
    if len(impossible):
        raise CensusError(
            f"The release is as large as the count that includes it in "
            f"{list_years(census.years[impossible])}, which leaves no animal to have grown. If the "
            'count came before the release, pass counted="before_harvest".'
        )


def _refuse_harvest_of_whole_count(record: np.ndarray, census: Census) -> None:
    """Refuse a harvest that leaves less than one animal of those counted before it."""
    counts = census.counts[:, 0]
    is_emptied = (record > 0) & (counts - record < 1)
    if is_emptied.any():
        first = int(np.argmax(is_emptied))
        raise CensusError(
            f"harvest leaves no animal in {list_years(census.years[is_emptied])}: "
            f"{record[first]:g} of the {counts[first]:g} counted in {census.years[first]}. The "
            "harvest of a year is taken after its count. If the count came after the harvest, pass "
            'counted="after_harvest"; if the count is of a part of the population, scale it to the '
            "whole."
        )


def later_harvest(harvest: Any, census: Census, rows: Rows) -> dict[int, float]:
    """Return, by year, the harvests that the user's record holds for after the last count."""
    if is_single(harvest) or not rows.dated:
        return {}
    years = np.arange(census.years[0], census.years[-1] + 1 + _LATER_YEARS)
    record = values_by_year("harvest", harvest, rows, years)
    is_later = (years > census.years[-1]) & ~np.isnan(record)
    return dict(zip(years[is_later].tolist(), record[is_later].tolist(), strict=True))


def checked_plan(
    harvest: Any,
    rate: Any,
    years: np.ndarray,
    taken: Sequence[float] = (),
    year_name: str | None = None,
) -> Plan:
    """Return the plan for `years`, from the user's `harvest` in animals or `rate` as a share.

    Whichever is given may be one number, a list in order, or a Series by year. `years` are
    consecutive. `taken` has the harvests that are already on record, in animals, for the first
    len(taken) of them. Those stand, unless a Series gives a value for such a year. `year_name` is
    what the user calls the year column.
    """
    if harvest is not None and rate is not None:
        raise ValueError("Give harvest (a number of animals) or harvest_rate (a share), not both.")
    n_taken = len(taken)
    if rate is None:
        name = "harvest"
        given = harvest
    else:
        name = "harvest_rate"
        given = rate

    # 1. Read a value for each year, with NaN where the user gave none.
    if is_single(given):
        if rate is None:
            value = arguments.real_number(name, given, hint=_NUMBER_HINT)
        else:
            value = arguments.real_number(name, given, at_least=0, at_most=1, hint=_RATE_HINT)
        values = np.full(len(years), value)
        values[:n_taken] = np.nan  # one number does not override the record
    else:
        # A list starts after the recorded harvests. It has a value for each remaining year, or else
        # is as long as `years`, in which case its end runs past them and is not used. `rows` are
        # the years that a list would cover, so `values_by_year` refuses any other length.
        length = len(as_pandas(given))
        if length != len(years):
            length = len(years) - n_taken
        rows = Rows(years[0] + n_taken + np.arange(length), year_name=year_name)
        values = values_by_year(name, given, rows, years)

    # 2. Check the values. A year on record needs none. `on_record` has the positions of those for
    # which the user gave none. They get 0, which passes the checks and, for a rate, stays.
    on_record = np.flatnonzero(np.isnan(values[:n_taken]))
    values[on_record] = 0.0
    if np.isnan(values).any():
        raise CensusError(
            f"{name} has no value for {list_years(years[np.isnan(values)])}. The plan needs one "
            f"for each of {list_years(years[n_taken:])}, with 0 where nothing is taken."
        )
    if rate is None:
        plan = Plan(numbers=values, rates=np.zeros(len(years)))
    else:
        is_outside = (values < 0) | (values > 1)
        if is_outside.any():
            raise CensusError(
                f"{name} is outside 0 to 1 in {list_years(years[is_outside])}. {_RATE_HINT}"
            )
        plan = Plan(numbers=np.zeros(len(years)), rates=values)

    # 3. Fill in the numbers on record.
    plan.numbers[on_record] = np.array(taken)[on_record]
    return plan
