"""How a recorded harvest goes on when counts are appended, and enters predictions of past years.

The harvest of a year is taken after that year's count, unless the model's option `counted` is
"after_harvest". So the harvest that explains the count of year t is usually that of year t - 1.

`Past` holds a model's census and options. `Appended` holds that `past`, and the longer `census`
with the new counts. A `Plan` has the `numbers` and the shares (`rates`) to take in each year.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from lifehistory_ts.census import arguments
from lifehistory_ts.census.alignment import is_single
from lifehistory_ts.census.harvest import Plan
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.census.years import list_years
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.models.base.family import Appended, ForecastRequest, Past
from lifehistory_ts.models.base.future_covariates import MAX_STEPS
from lifehistory_ts.models.base.yearly_options import ValueByYear


def _years_before_count(past: Past) -> int:
    """Return how many calendar years before a count the harvest that explains it is dated."""
    return 0 if past.options.get("counted") == "after_harvest" else 1


def harvest_before_counts(past: Past) -> np.ndarray:
    """Return the harvest that explains each year's count, or NaN where it is not known."""
    recorded = past.options["harvest"]
    years = past.census.years - _years_before_count(past)
    return np.array([recorded.get(year, np.nan) for year in years.tolist()])


class HarvestOption(ValueByYear):
    """The number of animals that were taken in each year."""

    def __init__(self) -> None:
        super().__init__("harvest")

    def values(self, given: Any, appended: Appended) -> np.ndarray:
        """Return the harvest in each year of the longer census; NaN where it is not known.

        `given` is what the user passed as `harvest` with the new counts: nothing, one number, or
        values by year. The base class supplies `recorded_values` (the old record, on the longer
        census), `constant_value` (the one value of all the `used` years, or None) and
        `given_values`.
        """
        past = appended.past
        years = appended.census.years
        lag = _years_before_count(past)
        # The harvests of the rows from `first` up to `stop` explain the new counts.
        first = len(past.census.years) - lag
        stop = len(years) - lag
        # A fit that bridges gaps has also used the harvests of years without a count.
        bridges_gaps = past.options.get("gaps") == "bridge"
        used = past.census.visited | bridges_gaps  # by old year; `visited` marks those with a count

        # 1. Begin with the record. A harvest that never changed goes on so, as far as the new
        #    counts need it; one that comes after the newest count is left to a plan.
        values = self.recorded_values(appended)
        constant = self.constant_value(past, used)
        if constant is not None:
            values[first:stop] = np.where(
                np.isnan(values[first:stop]), constant, values[first:stop]
            )
        if given is None:
            return values

        # 2. A bare number is accepted only where its year is beyond doubt, or it changes nothing.
        if is_single(given):
            # The year is beyond doubt if one year is added, and its harvest precedes its count.
            if lag == 0 and stop - first == 1:
                # `as_pandas` unwraps a number from another table library, and passes on all else.
                values[first:] = arguments.real_number(self.name, as_pandas(given))
            elif constant is None or constant != as_pandas(given):
                order = "after" if lag else "before"
                raise CensusError(
                    f"Give harvest by year, as in harvest={{{years[first]}: ...}}. The harvest of "
                    f"a year is taken {order} its count, so {list_years(years[first:stop])} needs "
                    "one."
                )
            return values

        # 3. Harvests by year may add to the record, but neither change it nor run beyond it. To
        # find any that run beyond it, they are also read for as many later years as a forecast can
        # have. `appended.rows` dates a column that has no years of its own.
        later_years = years[-1] + 1 + np.arange(MAX_STEPS)
        all_given = self.given_values(given, appended.rows, np.append(years, later_years))
        by_year = all_given[: len(years)]
        # This raises an error if the two differ in a used year. A NaN on either side passes.
        self.refuse_changes(by_year[:first], values[:first], used[:first], years[:first])
        planned = later_years[~np.isnan(all_given[len(years) :])]
        if len(planned):
            raise CensusError(
                f"The harvest of {list_years(planned)} comes after the last new count. Leave it "
                "out here, and give it to get_forecast as a plan."
            )
        # From `first` on, a given harvest takes the place of the recorded or the constant one.
        values[first:] = np.where(np.isnan(by_year), values, by_year)[first:]
        return values

    def rewound(
        self, request: ForecastRequest, past: Past, rows: np.ndarray
    ) -> tuple[ForecastRequest, tuple[str, ...]]:
        """Put the recorded harvests that explain these `rows` before any plan of the request.

        This serves a prediction that starts within the census and covers these `rows` of it. The
        request's `covariates` have a row for every year that is predicted. The result is the new
        request, and a note on any harvests that are unknown and so are taken as 0.
        """
        if self.name not in past.options:  # the model has no "harvest"
            return request, ()
        harvest_rows = rows - _years_before_count(past)
        taken = past.by_year(self.name)[harvest_rows]  # NaN where it is not known

        notes: tuple[str, ...] = ()
        unknown = harvest_rows[np.isnan(taken)]
        if len(unknown):
            notes = (f"The harvest of {list_years(past.census.years[unknown])} is taken as 0.",)

        # The request's own plan covers only the years after the census.
        later = request.plan
        if later is None:  # nothing is to be taken in the years after the census, if there are any
            nothing = np.zeros(len(request.covariates) - len(rows))
            later = Plan(nothing, nothing)
        # Recorded harvests are numbers of animals, so their years take no share.
        numbers = np.append(np.nan_to_num(taken), later.numbers)
        rates = np.append(np.zeros(len(rows)), later.rates)
        return request._replace(plan=Plan(numbers, rates)), notes
