"""A model as plain data: its census, the years that it explains, its names and its options.

A `Census` has a row for every year from the first count to the last, with NaN where there is no
count. Its `counted` years are those in which every series was counted. `check_fluctuates` refuses
a constant or straight series, and `check_covariates` refuses covariates whose effects cannot be
estimated.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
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
# A size is far outside the counts if it lies beyond the largest or the smallest by this factor.
FAR_OUT = 3


class FittedYears(NamedTuple):
    """The years that a model's likelihood explains."""

    rows: np.ndarray  # their positions in the census
    covariate_means: np.ndarray  # over those years
    left_out: tuple[str, ...] = ()  # why other years are not among them

    def filled_covariates(self, census: Census) -> np.ndarray:
        """Return the covariates for simulations, with their means in gaps and for NaN."""
        known = census.counted[:, None] & ~np.isnan(census.covariates)
        return np.where(known, census.covariates, self.covariate_means)


def complete_windows(
    census: Census, *, lags: int, hold_back: int | None, needed: int, remedy: str
) -> FittedYears:
    """Choose the years for a model that skips gaps: those that end a complete window.

    A complete window is a counted year that has its covariates, and the `lags` counted years just
    before it, or `hold_back` of them if that is given. With fewer than `needed` windows this raises
    an error, which ends with the model's `remedy`.
    """
    check_fluctuates(census)
    if hold_back is not None and hold_back < lags:
        raise option_error(f"hold_back={hold_back} must be at least the {lags} lags.", "hold_back")
    before = max(lags, hold_back or 0)
    windows = census.window_ends(before)  # the rows that follow so many counted years
    unknown = np.isnan(census.covariates[windows])  # (windows, covariates)
    rows = windows[~unknown.any(axis=1)]
    # A covariate that is missing costs windows, and the summary says which.
    left_out = tuple(
        f"{name!r} is missing in {list_years(census.years[windows[absent]])}"
        for name, absent in zip(census.covariate_names, unknown.T, strict=True)
        if absent.any()
    )
    if len(rows) < needed:
        # If the same counts would be enough without gaps, the remedy speaks of the gaps.
        has_enough_counts = census.counted.sum() >= needed + before
        if has_enough_counts and len(windows) < needed:
            remedy = _remedy_for_gaps(census, remedy)
        raise data_error(
            f"Too few years: the model needs {needed} complete windows of {before + 1} "
            f"consecutive counted years ({needed + before} years without a gap), and these "
            f"{census.counted.sum()} counted years give {len(rows)}",
            "".join(f"{cause}. " for cause in left_out) + remedy,
        )
    # This refuses covariates that are constant or collinear in those years.
    check_covariates(census, rows)
    return FittedYears(arguments.read_only(rows), census.covariates[rows].mean(axis=0), left_out)


def _remedy_for_gaps(census: Census, otherwise: str) -> str:
    """Return the advice for a census that has enough counts, but too few of them in a row."""
    every_count = "StateSpaceAR uses every count, whatever the gaps, as does StageStructuredARMA."
    if census.regular_step > 1:
        lead = f"The counts come at a regular step of {census.regular_step} years."
        return f"{lead} {census.step_advice} {every_count}"
    return f"The gaps are the cause. {every_count} {otherwise}"


def every_count(census: Census, *, hold_back: int | None, needed: int, remedy: str) -> FittedYears:
    """Choose the years for a model that bridges gaps: all that were counted.

    With `hold_back` they are only those that a model with so many lags would explain. With fewer
    than `needed` years that have their covariates this raises an error, which ends with `remedy`.
    """
    if hold_back:
        return complete_windows(census, lags=0, hold_back=hold_back, needed=needed, remedy=remedy)
    check_fluctuates(census)
    complete = np.flatnonzero(census.counted & ~np.isnan(census.covariates).any(axis=1))
    if len(complete) < needed:
        with_covariates = " that have every covariate" if census.covariate_names else ""
        raise CensusError(
            f"Too few years: the model needs {needed} counted years{with_covariates}, and "
            f"there are {len(complete)}. {remedy}"
        )
    check_covariates(census, complete)
    rows = arguments.read_only(np.flatnonzero(census.counted))
    return FittedYears(rows, census.covariates[complete].mean(axis=0))


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification:
    """All that shared code knows of a model. It is enough to build the model again."""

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
    # For a fit whose sizes are not on the counts' own scale, as with a known effort, this gives the
    # expected count for each unit of size, as (years, series or 1).
    detection: Callable[[Past], np.ndarray] | None = None

    @property
    def past(self) -> Past:
        """The census that forecasts start from, with any appended years, and its options."""
        if self.appended is not None:
            return self.appended
        return Past(self.census, self.options, self.formula)

    @property
    def adjusted_census(self) -> Census:
        """The census of `past`, with its counts on the scale of the fit's sizes."""
        census = self.past.census
        if self.detection is None:
            return census
        return dataclasses.replace(census, counts=census.counts / self.detection(self.past))

    @property
    def adjusted_counts(self) -> np.ndarray:
        """The counts that were fitted, on the scale of the fit's sizes, as (years, series)."""
        return self.adjusted_census.counts[: len(self.census.years)]

    @property
    def cautions(self) -> tuple[str, ...]:
        """What the reader must know of any counts that were appended without a refit."""
        if self.appended is None:
            return ()
        old_counts = self.adjusted_counts
        new_years = self.appended.census.years[len(old_counts) :]
        new_counts = self.adjusted_census.counts[len(old_counts) :]
        text = (
            f"The counts of {list_years(new_years)} were appended without a refit. Predictions, "
            "forecasts and risks use them; estimates, tests and all else do not."
        )
        # Each series has limits of its own. A missing count compares as False, so is never far out.
        lowest = np.nanmin(old_counts, axis=0) / FAR_OUT
        highest = np.nanmax(old_counts, axis=0) * FAR_OUT
        far_years = new_years[((new_counts < lowest) | (new_counts > highest)).any(axis=1)]
        if len(far_years):
            text += f" Check {list_years(far_years)}, far outside the fitted counts, and refit."
        return (text,)

    @property
    def param_names(self) -> list[str]:
        return list(self.free)

    @property
    def counted(self) -> np.ndarray:
        """Whether each year of the census has counts that the model can use."""
        return self.traits.columns.usable_years(self.census)

    def totals(self) -> np.ndarray:
        """Return the rough total over all series in each counted year.

        Where a series has no count, it is taken to have its usual share of the total.
        """
        census = self.adjusted_census
        counts = census.counts[self.traits.columns.usable_years(census)]
        is_counted = ~np.isnan(counts)
        if is_counted.all():
            return counts.sum(axis=1)
        usual = np.nanmean(counts, axis=0)
        usual_of_counted = is_counted @ usual
        return np.nansum(counts, axis=1) * usual.sum() / usual_of_counted

    def by_year(self, values: np.ndarray, years: Any = None) -> pd.Series | pd.DataFrame:
        """Return a labelled copy of `values`, by default for the years that the fit explains."""
        if years is None:
            years = self.census.years[self.fitted.rows]
        index = year_index(years)
        if values.ndim == 1:
            return pd.Series(np.array(values), index, name=self.census.names[0])
        columns = [*self.census.names, TOTAL][: values.shape[1]]
        return pd.DataFrame(np.array(values), index, columns)

    def with_total(self, counts: np.ndarray) -> np.ndarray:
        """Add the total of the series, if there are several, to the end of the last axis."""
        if len(self.census.names) == 1:
            return counts
        return np.concatenate([counts, counts.sum(axis=-1, keepdims=True)], axis=-1)

    def size_label(self, name: Any) -> Any:
        """Return the label of a plot's axis for the series `name`, on the scale of the sizes."""
        if self.detection is None:
            return name
        return f"{name}, adjusted for effort and method"

    def observed(self) -> pd.DataFrame:
        """Return the series that forecasts continue. The last is the one that is plotted."""
        census = self.adjusted_census
        return self.by_year(self.with_total(census.counts), census.years)

    def notes(self) -> Iterator[Note]:
        """Yield the notes on what was done with the years, the gaps and the covariates."""
        census = self.census
        # This is a warning if the counts seem to be logarithms already, and otherwise empty text.
        if census.doubt_about_logarithms:
            yield doubt(census.doubt_about_logarithms)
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
            # `later_covariates` are those that the fit was given for years after the last count.
            on_record = ", unless their years are on record" if census.later_covariates else ""
            yield background(
                "Derived quantities hold at the covariates' means, and so do forecasts made "
                f"without exog{on_record}."
            )
