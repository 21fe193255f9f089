"""The forecasts of the models that take `exposure` and `obs_exog`, as methods for their results."""

from __future__ import annotations

from typing import Any

import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.models.base.forecast import Forecast, simulate
from lifehistory_ts.models.base.results import CensusResults
from lifehistory_ts.models.base.statsmodels_compatibility import advising


@advising
@documented
def get_forecast(
    self: CensusResults[Any],
    steps: int = 1,
    *,
    exog: ArrayLike | None = None,
    census_error: bool = False,
    initial: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    obs_exog: ArrayLike | None = None,
) -> Forecast:
    """Return a forecast of the `steps` years after the last census, with intervals.

    By default it is of the true size, for one unit of any exposure and with any `obs_exog` at 0.
    With `census_error`, `exposure` or `obs_exog` it is on the scale of the counts, and whatever is
    not given keeps the last year's values.

    Parameters
    ----------
    $steps
    $future_exog
    $census_error
    $initial
    $future_detection

    Returns
    -------
    Forecast
        The expected sizes or counts, their intervals and the simulated paths.

    See Also
    --------
    plot_forecast : Draw it after the counts.
    extinction_risk : The probability of falling below a given size.
    """
    steps = arguments.whole_number("steps", steps)
    by_year = {"exposure": exposure, "obs_exog": obs_exog}
    labelled = self._request(steps, exog, initial, census_error, by_year=by_year)
    return simulate(self._spec, self._fit, labelled)


@advising
@documented
def forecast(
    self: CensusResults[Any],
    steps: int = 1,
    *,
    exog: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    obs_exog: ArrayLike | None = None,
) -> pd.Series | pd.DataFrame:
    """Return the expected sizes, or counts, in the `steps` years after the last census.

    Parameters
    ----------
    $steps
    $future_exog
    $future_detection

    Returns
    -------
    Series or DataFrame
        The expected values by year. Several sites have a column each, and one for the total.

    See Also
    --------
    get_forecast : The same with medians, intervals and paths.
    """
    future = get_forecast(self, steps, exog=exog, exposure=exposure, obs_exog=obs_exog)
    return future.predicted_mean
