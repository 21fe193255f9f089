"""The usual kind of option with a value for each year: a known error of each count.

A family lists its options by year in its `Traits`. Each is a `YearlyOption`, which says how it goes
on when counts are appended, and what becomes of it in part of the census or in a prediction. The
model's constructor aligns the user's values to the years. It keeps them among its options as plain
values, so they are saved like any other option.

`Appended` describes a call of `append`. It holds the `past` census and options, the longer
`census`, the `rows` of the new counts as the user gave them, and whether to `refit`. A census's
`visited` years are those with any count.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from lifehistory_ts.census import arguments
from lifehistory_ts.census.alignment import Rows, is_single, values_by_year
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.census.years import list_years
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.models.base.family import Appended, Past, YearlyOption


class ValueByYear(YearlyOption):
    """An option that is kept as a dictionary from the year to a number, or as None.

    A subclass says in `values` what the new years get.
    """

    def __init__(self, name: str) -> None:
        self.name = name

    def continued(self, given: Any, appended: Appended) -> Any:
        recorded = appended.past.options.get(self.name)
        if recorded is None and given is None:
            return None
        if recorded is None and not appended.refit:
            raise ValueError(f"The fit had no {self.name}, so giving one needs refit=True.")
        values = self.values(given, appended)
        by_year = dict(zip(appended.census.years.tolist(), values.tolist(), strict=True))
        # The record may go on beyond the counts, and those years are kept.
        return (recorded or {}) | by_year

    def values(self, given: Any, appended: Appended) -> np.ndarray:
        """Return the option in each year of the longer census, given the user's new values."""
        raise NotImplementedError

    def recorded_values(self, appended: Appended) -> np.ndarray:
        """Return what the fit knew for each year of the longer census, with NaN elsewhere."""
        old = appended.past.by_year(self.name)
        recorded: Mapping[int, float] = appended.past.options.get(self.name) or {}
        new_years = appended.census.years[len(old) :].tolist()
        return np.append(old, [recorded.get(year, np.nan) for year in new_years])

    def constant_value(self, past: Past, used: np.ndarray) -> float | None:
        """Return the value if it was the same in all years that the fit `used`, or else None."""
        old = past.by_year(self.name)
        distinct = np.unique(old[used & ~np.isnan(old)])
        return distinct[0] if len(distinct) == 1 else None

    def given_values(self, given: Any, rows: Rows, years: np.ndarray) -> np.ndarray:
        """Return the user's table or mapping for these `years`, with NaN where it has none."""
        return values_by_year(self.name, given, rows, years)

    def refuse_changes(
        self, given: np.ndarray, recorded: np.ndarray, used: np.ndarray, years: np.ndarray
    ) -> None:
        """Raise an error if `given` differs from `recorded` in a year that the fit has `used`."""
        changed = (np.abs(given - recorded) > 0) & used  # a NaN on either side is no change
        if changed.any():
            raise CensusError(
                f"{self.name} differs from that of the fit in {list_years(years[changed])}. To "
                "correct it, build the model again."
            )


class KnownError(ValueByYear):
    """The known error of each count. One that never changed goes on so in appended years."""

    def values(self, given: Any, appended: Appended) -> np.ndarray:
        census = appended.census
        used = appended.past.census.visited
        old = slice(None, len(used))
        new = slice(len(used), None)
        values = self.recorded_values(appended)

        # The user gave nothing, one number for all the new years, or values by year.
        if given is None:
            constant = self.constant_value(appended.past, used)
            if constant is not None:
                values[new] = constant
        elif is_single(given):
            values[new] = arguments.real_number(self.name, as_pandas(given))
        else:
            by_year = self.given_values(given, appended.rows, census.years)
            self.refuse_changes(by_year[old], values[old], used, census.years[old])
            values[new] = np.where(np.isnan(by_year), values, by_year)[new]

        # A year with no count needs no error. A count without one stays NaN, for the constructor
        # to refuse.
        values[~census.visited & np.isnan(values)] = 0.0
        return values
