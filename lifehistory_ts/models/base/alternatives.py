"""The same census under one changed assumption: the models behind `check_assumptions`.

`Alternatives` has those that suit any model: an equilibrium that trends, and the most influential
count left out. A family subclasses it to add its own, and names the subclass in its results class.

A census's `visited` years are those with any count. `Past` holds a census with the options of a
model of it, and `floored_logs` takes logarithms with a small stand-in for a count of 0.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lifehistory_ts.census.counts import Census, floored_logs
from lifehistory_ts.census.regressors import Covariates
from lifehistory_ts.models.base import saving
from lifehistory_ts.models.base.family import Past
from lifehistory_ts.models.base.influence import (
    BridgedRegression,
    most_influential,
    without_windows,
)
from lifehistory_ts.models.base.specification import Specification

OUTLYING = 3.0  # standard deviations, beyond which a count is suspect in itself

# Where the covariates act on the count, a deviance that is lower by this much is a clearly better
# fit. It is 2 units of log-likelihood, as for rival maxima.
CLEARLY_BETTER = 4.0

ON_THE_COUNT = "covariates act on the count"
TRENDING = "an equilibrium that trends"
EXACT_COUNTS = "counts taken as exact"


class Alternative(NamedTuple):
    """A model that is still to be built."""

    label: str  # the name of its row in the table
    class_name: str
    past: Past  # its census and options

    def model(self) -> Any:
        """Build the model. A ValueError means that it cannot be fitted to this census."""
        return saving.BUILDERS[self.class_name](self.past, None, None)


class CountForm(NamedTuple):
    """The model in which covariates act on the count, as effort does, and not on the population."""

    alternative: Alternative
    names: tuple[str, ...]  # of those covariates
    advantage: float  # by how much its deviance is lower than the other form's; NaN if unknown


class InfluentialCount(NamedTuple):
    """The count that weighs most for the verdict."""

    year: int
    distance: float  # from the other counts' regression, in standard deviations


def trimmed(census: Census, **changes: Any) -> Census:
    """Return the census with these fields changed, from its first remaining count to its last."""
    changed = dataclasses.replace(census, **changes)
    visited = np.flatnonzero(changed.visited)
    rows = slice(visited[0], visited[-1] + 1)
    return dataclasses.replace(
        changed,
        years=changed.years[rows],
        counts=changed.counts[rows],
        covariates=changed.covariates[rows],
    )


class Alternatives:
    """The alternatives to one model, which `spec` describes."""

    # Whether a summary tries the trend and the influential count unasked, to qualify its verdict.
    checked_in_summary = True

    def __init__(self, spec: Specification) -> None:
        self.spec = spec

    # What a family may change

    def listed(self, *, regulated: bool) -> Iterator[Alternative]:
        """Yield each alternative that applies, in the table's order, given the fit's verdict."""
        if self.count_form is not None:
            yield self.count_form.alternative
        if not self.has_trend():
            yield self.with_trend()
        alternative, _ = self.without_count(regulated=regulated)
        yield alternative

    def remarks(self) -> list[str]:
        """Return sentences on what the table does not check."""
        return []

    def find_count_form(self) -> CountForm | None:
        """Return the model with its covariates acting on the count, if the family has one."""
        return None

    def has_trend(self) -> bool:
        """Return whether the model's equilibrium already moves with the years."""
        fitted = self.spec.fitted
        return Covariates(fitted.filled_covariates(self.spec.census), fitted.rows).spans_time

    def with_trend(self) -> Alternative:
        """Return the model with the year as a further covariate."""
        census = self.spec.census
        # The name is longer than that of every other covariate, so it differs from all of them.
        longest = max((len(name) for name in census.covariate_names), default=0)
        name = "year" + "_" * longest
        with_year = trimmed(
            census,
            covariates=np.column_stack([census.covariates, census.years - census.years.mean()]),
            covariate_names=(*census.covariate_names, name),
        )
        return self.changed(TRENDING, with_year)

    def is_fitted_on_counts(self) -> bool:
        """Return whether the model is fitted to the counts themselves, and not their logarithms."""
        return False

    def bridges_gaps(self) -> bool:
        """Return whether the model carries the population across a year without a count."""
        return False

    def tested_series(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the (years, series) counts that the test is about, and their covariates."""
        return self.spec.adjusted_counts.sum(axis=1, keepdims=True), self.spec.census.covariates

    def without(self, row: int, series: int) -> Alternative:
        """Return the model without one count of `tested_series`: here, without its whole year."""
        census = self.spec.census
        counts = census.counts.copy()
        counts[row] = np.nan
        label = f"the count of {census.years[row]} left out"
        return self.changed(label, trimmed(census, counts=counts))

    # What all families share

    @cached_property
    def count_form(self) -> CountForm | None:
        """The result of `find_count_form`, or None for a model without covariates."""
        if not self.spec.census.covariate_names:
            return None
        return self.find_count_form()

    def changed(self, label: str, census: Census | None = None, **changes: Any) -> Alternative:
        """Return the same class of model for another `census`, or with some options changed."""
        spec = self.spec
        if census is None:
            census = spec.census
        options = dict(spec.options)
        for option in spec.traits.yearly_options:
            if option.name in options:
                options[option.name] = option.restricted(options[option.name], spec.census, census)
        return Alternative(label, spec.class_name, Past(census, options | changes, None))

    def without_count(self, *, regulated: bool) -> tuple[Alternative, InfluentialCount]:
        """Return the model without the count that weighs most for the verdict, and that count.

        Refitting without each count in turn would take too long. So the count is chosen by case
        deletion in a plain regression, whose Dickey-Fuller t is far below 0 under regulation.

        `regulated` is the fit's verdict. `BridgedRegression.distance` is how far a count lies from
        the regression without it, in standard deviations. Only a distance above `OUTLYING` adds
        weight.
        """
        years = self.spec.census.years
        counts, covariates = self.tested_series()
        logs = floored_logs(counts)

        # 1. Find t without each count, as (years, series). A fit on counts is tested on both
        #    scales, and the weaker evidence (the larger t) decides. If it has zeros, whose
        #    logarithms are only stand-ins, the counts alone are tested.
        scales = [logs]
        if self.is_fitted_on_counts():
            scales = [counts] if (counts == 0).any() else [counts, logs]
        statistics = np.max(
            [self._deletion_statistics(each, covariates) for each in scales], axis=0
        )

        # 2. Take the count whose removal moves t furthest towards the opposite verdict.
        position = most_influential(statistics, regulated=regulated)
        # The position is in the flattened (years, series) array.
        first_choice, series = divmod(position, counts.shape[1])

        # 3. Leaving out a wrong count's neighbour removes the same windows, and so moves t as much.
        #    The candidates are therefore all counts within a window that move t the same way.
        #    Most deletions barely move t, so their median stands for the t of all the counts. The
        #    influence is positive where a deletion moves t towards the opposite verdict.
        influence = statistics[:, series] - np.nanmedian(statistics)
        if not regulated:
            influence = -influence
        is_near = abs(years - years[first_choice]) <= self._window
        candidates = [first_choice, *np.flatnonzero(is_near & (influence > 0))]

        # 4. Blame the candidate with the most influence, with extra weight for an outlier.
        regression = BridgedRegression(logs, covariates)
        distances = {row: regression.distance(row, series) for row in candidates}
        chosen = max(distances, key=lambda row: influence[row] * max(OUTLYING, distances[row]))
        return self.without(chosen, series), InfluentialCount(int(years[chosen]), distances[chosen])

    @property
    def _window(self) -> int:
        """The number of counted years that must come before a year that least squares explains."""
        return max(self.spec.lags, self.spec.options["hold_back"] or 0)

    def _deletion_statistics(self, values: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """Return the t statistic without each of the (years, series) `values`; NaN in gaps."""
        if self.bridges_gaps():
            return BridgedRegression(values, covariates).without_counts()
        rows = self.spec.fitted.rows
        # A model that skips gaps tests a single series, which is the only column.
        by_year = without_windows(values[:, 0], covariates, rows, self.spec.lags, self._window)
        return np.where(np.isnan(values), np.nan, by_year[:, None])
