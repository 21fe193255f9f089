"""Predictions within the census and beyond it: a year ahead, and dynamically from some year on.

Each interval is that of a forecast from the counts before it, at the parameters of the whole fit.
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

# The request for so many years after the census, given their covariates; None for no year.
Ask = Callable[[int | None, Any], LabelledRequest]


class _Span(NamedTuple):
    years: np.ndarray
    unseen: int  # the first year whose count no prediction uses


def means(
    spec: Specification, fit: Fit, ask: Ask, start: Any, end: Any, dynamic: Any, exog: Any
) -> pd.Series | pd.DataFrame:
    span, known = _span(spec, start, end, dynamic, exog), _one_year_ahead(spec, fit)
    ahead = np.intersect1d(_appended_years(spec), span.years[span.years < span.unseen])
    parts = _forecasts(spec, fit, ask, span, ahead, exog, progress=False)
    expected = pd.concat(
        [known.loc[: span.unseen - 1], *(spec.by_year(*part[:2]) for part in parts)]
    )
    if start is not None or end is not None:
        expected = expected.reindex(year_index(span.years))
    if parts:
        expected.attrs["notes"] = _notes(parts)
    return expected


def with_intervals(
    spec: Specification,
    fit: Fit,
    ask: Ask,
    start: Any,
    end: Any,
    dynamic: Any,
    exog: Any,
    census_error: bool,
    progress: bool | None,
) -> Forecast:
    span, known = _span(spec, start, end, dynamic, exog), _one_year_ahead(spec, fit)
    if len(span.years) > MAX_STEPS:
        raise ValueError(f"Intervals are limited to {MAX_STEPS:,} years. Give start and end.")
    ahead = np.union1d(known.dropna(how="all").index, _appended_years(spec))
    ahead = np.intersect1d(ahead, span.years[span.years < span.unseen])
    parts = _forecasts(spec, fit, ask, span, ahead[ahead >= _earliest(spec)], exog, progress)
    if not parts:
        raise ValueError(
            f"The fit explains no count in {list_years(span.years)}. Give other years, or predict "
            "across a gap with dynamic=True."
        )
    count = min(part.paths.shape[1] for part in parts)
    mean = np.full((len(span.years), *known.shape[1:]), np.nan)
    paths = np.full((len(span.years), count, *known.shape[1:]), np.nan)
    for part in parts:
        rows = part.years - span.years[0]
        mean[rows], paths[rows] = part.mean, part.paths[:, :count]
    if not (census_error and fit.allows_for_census_error):  # so that they are those of `means`
        fitted = np.intersect1d(ahead, known.index)
        mean[fitted - span.years[0]] = known.loc[fitted]
    return Forecast(spec.by_year(mean, span.years), paths, _notes(parts))


def _one_year_ahead(spec: Specification, fit: Fit) -> pd.Series | pd.DataFrame:
    return spec.by_year(spec.with_total(fit.one_year_ahead()))


def _appended_years(spec: Specification) -> np.ndarray:
    census = spec.past.census
    return census.years[census.visited & (census.years > spec.census.years[-1])]


def _earliest(spec: Specification) -> int:
    """The first year with enough counts before it for a forecast."""
    counted = spec.census.years[spec.census.visited]
    return int(max(spec.census.years[spec.fitted.rows[0]], counted[spec.lags]))


def _span(spec: Specification, start: Any, end: Any, dynamic: Any, exog: Any) -> _Span:
    years = spec.past.census.years
    first = years[spec.fitted.rows[0]] if start is None else one_year("start", start)
    last = max(years[-1], first) if end is None else one_year("end", end)
    if not years[0] <= first <= last:
        raise ValueError(
            f"start and end are calendar years from {years[0]} on, in that order; "
            f"got {first} and {last}."
        )
    if exog is not None and last <= years[-1]:
        raise ValueError(f"exog is for the years after {years[-1]}. Give a later end.")
    if last - years[-1] > MAX_STEPS:
        raise ValueError(f"end={last} is more than {MAX_STEPS:,} years after the last count.")
    unseen = max(_first_dynamic_year(dynamic, first, years), _earliest(spec))
    return _Span(np.arange(first, last + 1), min(unseen, years[-1] + 1))


def _first_dynamic_year(dynamic: Any, first: int, years: np.ndarray) -> int:
    if dynamic is None or isinstance(dynamic, bool | np.bool_):
        return int(first if dynamic else years[-1] + 1)
    # A number is statsmodels' offset from start, unless it can only be a calendar year.
    if isinstance(dynamic, float) and dynamic.is_integer():
        dynamic = int(dynamic)
    if isinstance(dynamic, int | np.integer) and not dynamic >= years[0] > len(years):
        if not 0 <= dynamic <= len(years):
            raise ValueError(
                f"dynamic={dynamic} is neither a year of the census nor a number of years after "
                f"start. Give True, or a year such as dynamic='{years[-1]}'."
            )
        return int(first + dynamic)
    if (year := one_year("dynamic", dynamic)) < years[0]:
        raise ValueError(f"dynamic={dynamic!r} lies before the first count, in {years[0]}.")
    return year


def _forecasts(
    spec: Specification,
    fit: Fit,
    ask: Ask,
    span: _Span,
    ahead: np.ndarray,
    exog: Any,
    progress: bool | None,
) -> list[Simulated]:
    """One for each year in `ahead`, and one for all the years whose counts are unseen."""
    last = int(span.years[-1])
    stretches = [(year, year) for year in ahead] + [(span.unseen, last)] * (span.unseen <= last)
    parts: list[Simulated] = []
    memory = ForecastMemory()
    with progress_bar("predictions", len(stretches), progress) as advance:
        for first, end in stretches:
            beyond = int(end - spec.past.census.years[-1])
            labelled = ask(beyond, exog) if beyond > 0 else ask(None, None)
            labelled = labelled._replace(request=labelled.request._replace(memory=memory))
            stretch = forecast.simulated(spec, fit, _rewound(spec, labelled, first, end))
            kept = stretch.years >= max(first, span.years[0])
            parts.append(
                Simulated(
                    stretch.mean[kept], stretch.years[kept], stretch.paths[kept], stretch.notes
                )
            )
            advance(1)
    return parts


def _rewound(
    spec: Specification, labelled: LabelledRequest, first: int, last: int
) -> LabelledRequest:
    """The request, begun at the last count before `first`, with recorded covariates and harvest."""
    whole, request, notes = spec.past, labelled.request, labelled.notes
    past, census = whole.before(first), whole.census
    rows = np.arange(len(past.census.years), min(last + 1 - census.years[0], len(census.years)))
    if len(rows) > MAX_STEPS:
        raise ValueError(f"A dynamic prediction is limited to {MAX_STEPS:,} years. Begin it later.")
    recorded = census.covariates[rows]
    if (unknown := np.isnan(recorded).any(axis=1)).any():
        notes += (f"Missing covariates of {list_years(census.years[rows[unknown]])} are means.",)
    recorded = np.where(np.isnan(recorded), spec.fitted.covariate_means, recorded)
    covariates = np.vstack([recorded, request.covariates])
    request = request._replace(past=past, covariates=covariates)
    for option in spec.traits.yearly_options:
        request, of_option = option.rewound(request, whole, rows)
        notes += of_option
    return LabelledRequest(np.append(census.years[rows], labelled.years), request, notes)


def _notes(parts: list[Simulated]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(note for part in parts for note in part.notes))
