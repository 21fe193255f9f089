"""A model as plain data: its census, the years that it explains, its names and its options."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.formula import Formula
from lifehistory_ts.census.regressors import check_covariates, check_fluctuates
from lifehistory_ts.census.years import list_years, year_index
from lifehistory_ts.exceptions import CensusError, data_error, option_error
from lifehistory_ts.models.base.family import Note, Past, Traits, background, caveat, doubt

TOTAL = "total"
FAR_OUT = 3  # times the largest fitted count, or a third of the smallest


class FittedYears(NamedTuple):
    rows: np.ndarray  # those of the census that the likelihood explains
    covariate_means: np.ndarray
    left_out: tuple[str, ...] = ()  # why other years are not among them

    def filled_covariates(self, census: Census) -> np.ndarray:
        """For simulations: the means stand in wherever a year has no count or no value."""
        known = census.counted[:, None] & ~np.isnan(census.covariates)
        return np.where(known, census.covariates, self.covariate_means)


def complete_windows(
    census: Census, *, lags: int, hold_back: int | None, needed: int, remedy: str
) -> FittedYears:
    """The counted years that follow `lags` counted years and have their covariates."""
    check_fluctuates(census)
    if hold_back is not None and hold_back < lags:
        raise option_error(f"hold_back={hold_back} must be at least the {lags} lags.", "hold_back")
    before = max(lags, hold_back or 0)
    windows = census.window_ends(before)
    unknown = np.isnan(census.covariates[windows])
    rows = windows[~unknown.any(axis=1)]
    left_out = tuple(
        f"{name!r} is missing in {list_years(census.years[windows[absent]])}"
        for name, absent in zip(census.covariate_names, unknown.T, strict=True)
        if absent.any()
    )
    if len(rows) < needed:
        if census.counted.sum() >= needed + before and len(windows) < needed:
            remedy = _remedy_for_gaps(census, remedy)
        raise data_error(
            f"Too few years: the model needs {needed} complete windows of {before + 1} "
            f"consecutive counted years ({needed + before} years without a gap), and these "
            f"{census.counted.sum()} counted years give {len(rows)}",
            "".join(f"{cause}. " for cause in left_out) + remedy,
        )
    check_covariates(census, rows)
    return FittedYears(arguments.read_only(rows), census.covariates[rows].mean(axis=0), left_out)


def _remedy_for_gaps(census: Census, otherwise: str) -> str:
    every_count = "StateSpaceAR uses every count, whatever the gaps, as does StageStructuredARMA."
    if census.regular_step > 1:
        lead = f"The counts come at a regular step of {census.regular_step} years."
        return f"{lead} {census.step_advice} {every_count}"
    return f"The gaps are the cause. {every_count} {otherwise}"


def every_count(census: Census, *, hold_back: int | None, needed: int, remedy: str) -> FittedYears:
    """All counted years; with `hold_back`, those that a model with so many lags would explain."""
    if hold_back:
        return complete_windows(census, lags=0, hold_back=hold_back, needed=needed, remedy=remedy)
    check_fluctuates(census)
    whole = np.flatnonzero(census.counted & ~np.isnan(census.covariates).any(axis=1))
    if len(whole) < needed:
        with_covariates = " that have every covariate" if census.covariate_names else ""
        raise CensusError(
            f"Too few years: the model needs {needed} counted years{with_covariates}, and "
            f"there are {len(whole)}. {remedy}"
        )
    check_covariates(census, whole)
    rows = arguments.read_only(np.flatnonzero(census.counted))
    return FittedYears(rows, census.covariates[whole].mean(axis=0))


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification:
    class_name: str
    traits: Traits
    census: Census
    fitted: FittedYears
    free: Mapping[str, bool]  # each parameter in order, and whether it is estimated
    derived_names: tuple[str, ...]
    options: Mapping[str, Any]  # the keyword arguments that rebuild the model, as plain values
    lags: int = 1  # the number of earlier years that each year's size depends on
    formula: Formula | None = None
    appended: Past | None = None  # the census with later years, which no estimate has seen

    @property
    def past(self) -> Past:
        return self.appended or Past(self.census, self.options, self.formula)

    @property
    def cautions(self) -> tuple[str, ...]:
        if self.appended is None:
            return ()
        census, fitted = self.appended.census, self.census.counts
        years, counts = census.years[len(fitted) :], census.counts[len(fitted) :]
        text = (
            f"The counts of {list_years(years)} were appended without a refit. Predictions, "
            "forecasts and risks use them; estimates, tests and all else do not."
        )
        low, high = np.nanmin(fitted, axis=0) / FAR_OUT, np.nanmax(fitted, axis=0) * FAR_OUT
        if (far := ((counts < low) | (counts > high)).any(axis=1)).any():
            text += f" Check {list_years(years[far])}, far outside the fitted counts, and refit."
        return (text,)

    @property
    def param_names(self) -> list[str]:
        return list(self.free)

    @property
    def counted(self) -> np.ndarray:
        """For each year of the census, whether it has counts that the model can use."""
        return self.traits.columns.usable_years(self.census)

    def totals(self) -> np.ndarray:
        """The size in each counted year, roughly: missing sites take their usual share of it."""
        census = self.past.census
        counts = census.counts[self.traits.columns.usable_years(census)]
        if not np.isnan(counts).any():
            return counts.sum(axis=1)
        usual = np.nanmean(counts, axis=0)
        return np.nansum(counts, axis=1) * usual.sum() / (~np.isnan(counts) @ usual)

    def by_year(self, values: np.ndarray, years: Any = None) -> pd.Series | pd.DataFrame:
        """A labelled copy, by default for the years that the fit explains."""
        index = year_index(self.census.years[self.fitted.rows] if years is None else years)
        if values.ndim == 1:
            return pd.Series(np.array(values), index, name=self.census.names[0])
        columns = [*self.census.names, TOTAL][: values.shape[1]]
        return pd.DataFrame(np.array(values), index, columns)

    def with_total(self, counts: np.ndarray) -> np.ndarray:
        """Several series get their total at the end of the last axis."""
        if len(self.census.names) == 1:
            return counts
        return np.concatenate([counts, counts.sum(axis=-1, keepdims=True)], axis=-1)

    def observed(self) -> pd.DataFrame:
        """The series that forecasts continue. The last is the one that is plotted."""
        census = self.past.census
        return self.by_year(self.with_total(census.counts), census.years)

    def notes(self) -> Iterator[Note]:
        census = self.census
        if not census.dated:
            yield doubt(
                f"No years were given, so the rows' numbers ({census.years[0]} to "
                f"{census.years[-1]}) were taken as consecutive years. If the rows skip any year, "
                "the results are wrong: index the counts by year or pass time=."
            )
        if not self.counted.all():
            yield background(
                f"No {self.traits.columns.usable_count} in "
                f"{list_years(census.years[~self.counted])}. "
                f"{self.traits.gap_handling}, and the simulations have the same gaps."
            )
        for cause in self.fitted.left_out:
            yield caveat(f"{cause}, so the fit does not explain those years.")
        if census.covariate_names:
            yield background(
                "Derived quantities hold at the covariates' means, and so do forecasts made "
                "without exog."
            )
