"""Predictions within the census and beyond it: a year ahead, and dynamically from some year on.

A one-year prediction uses all counts before its year. A dynamic one uses no count from some year
on, and so is a forecast that begins within the census. Each interval is that of a forecast from the
counts before it, at the parameters of the whole fit.

`spec.census` is the census that was fitted, and `spec.past.census` also has any years that were
appended since. `spec.fitted.rows` are the positions of the years that the fit explains. A
`LabelledRequest` holds a forecast's `years`, its `request` (the counts to start from, and the
coming covariates) and its `notes`. `Simulated` holds the resulting mean and paths, by year.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lifehistory_ts.census.years import list_years, one_year, year_index
from lifehistory_ts.inference.memory import ForecastMemory
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.models.base import forecast
from lifehistory_ts.models.base.family import Fit
from lifehistory_ts.models.base.forecast import Forecast, LabelledRequest, Simulated
from lifehistory_ts.models.base.future_covariates import MAX_STEPS
from lifehistory_ts.models.base.specification import Specification

# This makes the request for so many years after the census, given the user's covariates for them.
# None stands for no year.
MakeRequest = Callable[[int | None, Any], LabelledRequest]


class Span(NamedTuple):
    """What is to be predicted."""

    years: np.ndarray  # consecutive calendar years
    first_unseen: int  # the first year whose count no prediction uses
    exog: Any  # the user's covariates for the years after the census
    is_explicit: bool  # whether the user gave a start or an end

    @property
    def one_year_ahead(self) -> np.ndarray:
        """The years that are predicted from all the counts before them."""
        return self.years[self.years < self.first_unseen]


def checked_span(spec: Specification, start: Any, end: Any, dynamic: Any, exog: Any) -> Span:
    """Return the span that the user's arguments to `predict` ask for, or raise an error.

    By default it runs from the first year that the fit explains to the last count. `dynamic` sets
    the first year whose count no prediction may use.
    """
    years = spec.past.census.years
    first = years[spec.fitted.rows[0]]
    if start is not None:
        # `one_year` turns a number, a period, a date or ISO text into a calendar year.
        first = one_year("start", start)
    last = max(years[-1], first)
    if end is not None:
        last = one_year("end", end)

    if not years[0] <= first <= last:
        raise ValueError(
            f"start and end are calendar years from {years[0]} on, in that order; "
            f"got {first} and {last}."
        )
    if exog is not None and last <= years[-1]:
        raise ValueError(f"exog is for the years after {years[-1]}. Give a later end.")
    if last - years[-1] > MAX_STEPS:
        raise ValueError(f"end={last} is more than {MAX_STEPS:,} years after the last count.")

    # A forecast needs some counts to start from, and can see none after the census.
    first_unseen = max(_first_dynamic_year(dynamic, first, years), _earliest_forecast(spec))
    first_unseen = min(first_unseen, years[-1] + 1)
    is_explicit = start is not None or end is not None
    return Span(np.arange(first, last + 1), first_unseen, exog, is_explicit)


def means(
    spec: Specification, fit: Fit, make_request: MakeRequest, span: Span
) -> pd.Series | pd.DataFrame:
    """Return the expected counts in the `span`, by year.

    The fit gives those of the years that it explains. Appended years and unseen ones are simulated.
    """
    of_fit = _fitted_means(spec, fit).loc[: span.first_unseen - 1]
    appended = np.intersect1d(_appended_years(spec), span.one_year_ahead)
    forecasts = _forecasts(spec, fit, make_request, span, appended, progress=False)

    simulated = [spec.by_year(part.mean, part.years) for part in forecasts]
    expected = pd.concat([of_fit, *simulated])
    if span.is_explicit:  # every year that was asked for gets a row, with NaN if it is unexplained
        expected = expected.reindex(year_index(span.years))
    if forecasts:
        expected.attrs["notes"] = _notes(forecasts)
    return expected


def with_intervals(
    spec: Specification,
    fit: Fit,
    make_request: MakeRequest,
    span: Span,
    *,
    census_error: bool,
    progress: bool | None,
) -> Forecast:
    """Return the expected counts in the `span` with simulated paths, which give their intervals.

    With `census_error` the paths are of counts, and not of the true population.
    """
    of_fit = _fitted_means(spec, fit)
    if len(span.years) > MAX_STEPS:
        raise ValueError(f"Intervals are limited to {MAX_STEPS:,} years. Give start and end.")

    # 1. Forecast each explained or appended year from the counts before it, and then all the rest.
    predictable = np.union1d(of_fit.dropna(how="all").index, _appended_years(spec))
    predictable = np.intersect1d(predictable, span.one_year_ahead)
    single_years = predictable[predictable >= _earliest_forecast(spec)]
    forecasts = _forecasts(spec, fit, make_request, span, single_years, progress=progress)
    if not forecasts:
        raise ValueError(
            f"The fit explains no count in {list_years(span.years)}. Give other years, or predict "
            "across a gap with dynamic=True."
        )

    # 2. Put them together, with as many paths as the poorest has. Any other year stays NaN.
    count = min(part.paths.shape[1] for part in forecasts)
    series_axis = of_fit.shape[1:]  # empty for one series
    mean = np.full((len(span.years), *series_axis), np.nan)
    paths = np.full((len(span.years), count, *series_axis), np.nan)
    for part in forecasts:
        rows = part.years - span.years[0]
        mean[rows] = part.mean
        paths[rows] = part.paths[:, :count]

    # 3. Where the fit has its own mean of the same thing, use that, to agree with `means`. Added
    #    census error or an exposure may change the mean, so forecasts of counts keep their own.
    counts_differ = fit.allows_for_census_error or spec.detection is not None
    if not (census_error and counts_differ):
        explained = np.intersect1d(predictable, of_fit.index)
        mean[explained - span.years[0]] = of_fit.loc[explained]
    return Forecast(spec.by_year(mean, span.years), paths, _notes(forecasts))


def _fitted_means(spec: Specification, fit: Fit) -> pd.Series | pd.DataFrame:
    """Return the one-year predictions of the years that the fit explains."""
    return spec.by_year(spec.with_total(fit.one_year_ahead()))


def _appended_years(spec: Specification) -> np.ndarray:
    """Return the years whose counts were appended after the fit."""
    census = spec.past.census
    return census.years[census.visited & (census.years > spec.census.years[-1])]


def _earliest_forecast(spec: Specification) -> int:
    """Return the first year that the fit explains and that has a count before it for each lag."""
    first_explained = spec.census.years[spec.fitted.rows[0]]
    counted_years = spec.census.years[spec.census.visited]
    return int(max(first_explained, counted_years[spec.lags]))


def _first_dynamic_year(dynamic: Any, first: int, years: np.ndarray) -> int:
    """Return the first year whose count must not be used, according to the user's `dynamic`.

    As in statsmodels, True means the `first` predicted year, and a number is an offset from it. A
    date is a year, and so is a number that can only be one. `years` are those of the census.
    """
    if dynamic is None or isinstance(dynamic, bool | np.bool_):
        return int(first if dynamic else years[-1] + 1)

    if isinstance(dynamic, float) and dynamic.is_integer():
        dynamic = int(dynamic)
    if isinstance(dynamic, int | np.integer):
        # Years that are numbered 1, 2, 3, ... cannot be told from offsets.
        # So they count as calendar years only if the first is above every allowed offset.
        has_calendar_years = years[0] > len(years)
        is_year = has_calendar_years and dynamic >= years[0]
        if not is_year:
            if not 0 <= dynamic <= len(years):
                raise ValueError(
                    f"dynamic={dynamic} is neither a year of the census nor a number of years "
                    f"after start. Give True, or a year such as dynamic='{years[-1]}'."
                )
            return int(first + dynamic)

    year = one_year("dynamic", dynamic)
    if year < years[0]:
        raise ValueError(f"dynamic={dynamic!r} lies before the first count, in {years[0]}.")
    return year


def _forecasts(
    spec: Specification,
    fit: Fit,
    make_request: MakeRequest,
    span: Span,
    single_years: np.ndarray,
    *,
    progress: bool | None,
) -> list[Simulated]:
    """Simulate each of `single_years` from the counts before it, and then the span's unseen years.

    The forecasts share one memory, so that each goes on from the work of the one before.
    """
    stretches = [(year, year) for year in single_years]  # the first and last year of each forecast
    if span.first_unseen <= span.years[-1]:
        stretches.append((span.first_unseen, int(span.years[-1])))

    forecasts = []
    memory = ForecastMemory()
    with progress_bar("predictions", len(stretches), progress) as advance:
        for first, last in stretches:
            # Ask for any years after the census, and move the start back to before `first`.
            years_beyond = int(last - spec.past.census.years[-1])
            if years_beyond > 0:
                labelled = make_request(years_beyond, span.exog)
            else:
                labelled = make_request(None, None)
            # Each new request comes with an empty memory, which the shared one replaces.
            labelled = labelled._replace(request=labelled.request._replace(memory=memory))
            mean, years, paths, notes = forecast.simulated(
                spec, fit, _rewound(spec, labelled, first, last)
            )
            # A forecast begins after the last count, which may lie years before those wanted.
            wanted = years >= max(first, span.years[0])
            forecasts.append(Simulated(mean[wanted], years[wanted], paths[wanted], notes))
            advance(1)
    return forecasts


def _rewound(
    spec: Specification, labelled: LabelledRequest, first: int, last: int
) -> LabelledRequest:
    """Move the start of a forecast back to the last count before the year `first`.

    `labelled` asks for the years after the census, if any. The years of the census from the new
    start up to `last` are put before them, with the covariates and other values that were recorded.
    """
    census = spec.past.census
    # This is the same past, but its census ends with the last count before `first`.
    earlier = spec.past.before(first)
    stop = min(last + 1 - census.years[0], len(census.years))
    rows = np.arange(len(earlier.census.years), stop)  # of the census, to be forecast
    if len(rows) > MAX_STEPS:
        raise ValueError(f"A dynamic prediction is limited to {MAX_STEPS:,} years. Begin it later.")

    notes = labelled.notes
    recorded = census.covariates[rows]
    incomplete = rows[np.isnan(recorded).any(axis=1)]
    if len(incomplete):
        notes += (f"Missing covariates of {list_years(census.years[incomplete])} are means.",)
    recorded = np.where(np.isnan(recorded), spec.fitted.covariate_means, recorded)

    covariates = np.vstack([recorded, labelled.request.covariates])
    request = labelled.request._replace(past=earlier, covariates=covariates)
    # An option with a value for each year, such as a harvest, may add its record for those rows.
    for option in spec.traits.yearly_options:
        request, on_option = option.rewound(request, spec.past, rows)
        notes += on_option
    return LabelledRequest(np.append(census.years[rows], labelled.years), request, notes)


def _notes(forecasts: list[Simulated]) -> tuple[str, ...]:
    """Return the notes of all the forecasts in order, each only once."""
    return tuple(dict.fromkeys(note for part in forecasts for note in part.notes))
