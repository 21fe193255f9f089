"""Decide which populations can be used, and gather what the user gave for each.

A population that cannot be used is never dropped in silence. It keeps a status, and a message with
the details, for the first reason that was found.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.alignment import Rows, by_year, is_single, list_sites
from lifehistory_ts.census.counts import Census, floored_logs, read_rows
from lifehistory_ts.census.error import cv_by_year, log_error_variance
from lifehistory_ts.census.formula import Formula
from lifehistory_ts.census.regressors import first_dependent_column
from lifehistory_ts.census.tables import as_floats, as_frame, as_pandas, from_columns, on_years
from lifehistory_ts.census.years import list_years
from lifehistory_ts.exceptions import CensusError, data_error, problem_of
from lifehistory_ts.models.comparative import workload
from lifehistory_ts.models.comparative.design import (
    NO_FLUCTUATION,
    OK,
    SPARE_POPULATIONS,
    ZEROS,
    Comparison,
    plain_label,
)
from lifehistory_ts.models.comparative.matching import Matcher
from lifehistory_ts.models.comparative.traits import TraitFormula, trait_design
from lifehistory_ts.models.statespace.transforms import PATHWAYS, checked_shares

T = TypeVar("T")

# The level, trend and scale take three counts, and each year to maturity one more.
FEWEST_COUNTS = 5

_MOST_MATURITY = 30


class Options(NamedTuple):
    """The arguments of `ComparativeAR`, as the user gave them."""

    exog: Any
    groups: Any
    maturity: Any
    adult_survival: Any
    density_acts_on: Any
    obs_cv: Any
    trend: bool


class CountTable(NamedTuple):
    """The counts of all populations."""

    census: Census
    labels: pd.Index  # of the columns, as the user gave them
    rows: Rows  # the years of the user's own rows


def read_counts(endog: Any, time: Any) -> CountTable:
    """Put the user's counts on an unbroken axis of years."""
    given = as_pandas(endog)
    frame, rows = read_rows(given, time)
    if min(frame.shape) < 2:
        raise CensusError(
            "ComparativeAR needs a row for each year and a column for each population. "
            "read_census turns a long table into columns. For one series use StateSpaceAR."
        )
    first, last = int(rows.years.min()), int(rows.years.max())
    workload.check_table(last - first + 1, frame.shape[1], f"the years {first} to {last}")
    years = np.arange(first, last + 1)
    counts = on_years(as_floats(frame, rows.years), rows.years, years)
    names = tuple(frame.columns)
    census = Census(years, counts, names, np.empty((len(years), 0)), (), rows.dated)
    columns = given.columns if isinstance(given, pd.DataFrame) else frame.columns
    is_population = pd.Index([str(label) for label in columns]).isin(names)
    return CountTable(census, columns[is_population], rows)


def compare(counts: CountTable, options: Options) -> tuple[Comparison, Formula | None]:
    """Return the checked comparison, and the state of its formula if it has one."""
    fields, formula = _Screening(counts, options).comparison(allow_zeros=False)
    with_zeros: dict[str, Any] | str = "No series has a zero"
    if ZEROS in fields["status"]:
        try:
            with_zeros = _Screening(counts, options).comparison(allow_zeros=True)[0]
        except ValueError as error:  # it concerns only series that the fit leaves out
            with_zeros = problem_of(error)
    return Comparison(**fields, with_zeros=with_zeros), formula


class _Screening:
    """The status of each population, as the checks proceed."""

    def __init__(self, counts: CountTable, options: Options) -> None:
        self._counts = counts
        self._options = options
        self._census = counts.census
        self._names = list(counts.census.names)
        self._matcher = Matcher(counts.labels, self._names)
        self._status = [OK] * len(self._names)
        self._messages = [""] * len(self._names)

    def comparison(self, *, allow_zeros: bool) -> tuple[dict[str, Any], Formula | None]:
        """Run every check. Return the fields of a `Comparison`, and the state of the formula."""
        options = self._options
        # 1. Leave out the populations that lack counts, or any value that they need.
        self._screen_counts(allow_zeros=allow_zeros)
        table = self._trait_rows()
        ages, survival, shares = self._life_histories()
        error = None if options.obs_cv is None else self._known_error()
        groups = self._groups(table)
        design, formula = self._design(table)

        # 2. Check that the rest can be fitted.
        used = self._used()
        self._require(1 + design.shape[1] + SPARE_POPULATIONS)
        _refuse_repeated_traits(design)
        group_numbers = None
        if groups is not None:
            group_numbers = pd.factorize(pd.Series([groups[at] for at in used], dtype=object))[0]
            if not group_numbers.any():
                raise CensusError(
                    "All populations are in one group, and intervals need several. For the sites "
                    "of one scheme use MultiSiteAR."
                )

        labels = self._counts.labels
        fields = {
            "labels": [plain_label(label) for label in labels],
            "label_names": [None if name is None else str(name) for name in labels.names],
            "status": self._status,
            "messages": self._messages,
            "used": used,
            "traits": np.column_stack([np.ones(len(used)), design.to_numpy(float)]),
            "trait_names": ["const", *design.columns],
            "groups": group_numbers,
            "maturity": np.array([ages[at] for at in used]),
            "survival": None if survival is None else np.array([survival[at] for at in used]),
            "shares": [shares[at] for at in used],
            "error": None if error is None else error[:, used],
            "trend": options.trend,
        }
        return fields, formula

    # The status

    def _used(self) -> np.ndarray:
        return np.flatnonzero(np.array(self._status) == OK)

    def _leave_out(self, at: int, status: str, message: str) -> None:
        if self._status[at] == OK:
            self._status[at] = status
            self._messages[at] = message

    def _require(self, number: int) -> None:
        """Refuse to go on with fewer than `number` populations."""
        usable = len(self._used())
        if usable < number:
            reasons = Counter(status for status in self._status if status != OK).most_common()
            left_out = "".join(f"Left out for {why}: {count}. " for why, count in reasons)
            raise data_error(
                f"{usable} populations can be used, and this model needs {number}",
                f"{left_out}Add populations, use fewer traits, or fit each with fit_many.",
            )

    # The counts

    def _screen_counts(self, *, allow_zeros: bool) -> None:
        """Leave out the series that have no logarithms, are too short or do not fluctuate."""
        years = self._census.years
        for at, counts in enumerate(self._census.counts.T):
            reason = "and the model is on logarithms"
            if (counts < 0).any():
                when = list_years(years[counts < 0])
                self._leave_out(at, "negative counts", f"It is negative in {when}, {reason}.")
            if (counts == 0).any() and not (allow_zeros and (counts > 0).any()):
                when = list_years(years[counts == 0])
                self._leave_out(at, ZEROS, f"It is zero in {when}, {reason}.")
            self._require_counts(at, maturity=1)
            if self._status[at] == OK and not self._fluctuates(counts):
                self._leave_out(at, "no fluctuation", "It is constant or exactly exponential.")

    def _require_counts(self, at: int, maturity: int) -> None:
        has = np.count_nonzero(~np.isnan(self._census.counts[:, at]))
        needs = FEWEST_COUNTS + maturity
        if has < needs:
            self._leave_out(at, "too few years", f"It has {has} counts of the {needs} needed.")

    def _fluctuates(self, counts: np.ndarray) -> bool:
        counted = np.flatnonzero(~np.isnan(counts))
        growth_rates = np.diff(floored_logs(counts[counted])) / np.diff(counted)
        if self._options.trend:
            return bool(np.ptp(growth_rates) >= NO_FLUCTUATION)
        return bool(np.abs(growth_rates).max() >= NO_FLUCTUATION)

    # Values by population

    def _values(self, what: str, given: Any) -> list[Any]:
        """Return the argument `what` for every population, from one value or one for each."""
        if is_single(given) or isinstance(given, str):
            return [as_pandas(given)] * len(self._names)
        column = self._matcher.rows(what, given)
        if isinstance(column, pd.DataFrame):
            raise CensusError(f"{what} must be one column. Select it from the table.")
        for at in np.flatnonzero(column.isna()).tolist():
            self._leave_out(at, f"missing {what}", f"It has no {what}.")
        return column.tolist()

    def _checked(self, check: Callable[[int], T]) -> dict[int, T]:
        """Return `check(at)` for each population still in use. An error names the population."""
        checked = {}
        for at in self._used().tolist():
            try:
                checked[at] = check(at)
            except ValueError as error:
                raise type(error)(f"For {self._names[at]!r}: {error}") from None
        return checked

    def _life_histories(self) -> tuple[dict[int, int], dict[int, float] | None, dict[int, Any]]:
        """Return the maturity, adult survival and shares of the vital rates, by population."""
        options = self._options
        given_ages = self._values("maturity", options.maturity)
        ages = self._checked(
            lambda at: arguments.whole_number("maturity", given_ages[at], maximum=_MOST_MATURITY)
        )
        for at, age in ages.items():
            self._require_counts(at, age)

        survival = None
        if options.adult_survival is not None:
            given_survival = self._values("adult_survival", options.adult_survival)
            survival = self._checked(
                lambda at: arguments.survival_probability("adult_survival", given_survival[at])
            )
        elif any(age > 1 for age in ages.values()):
            raise ValueError(
                "With maturity above 1 the lags follow from the life history, so pass "
                "adult_survival= too. Without either, mu_D is compared."
            )

        acts_on = options.density_acts_on
        if isinstance(acts_on, Mapping | pd.Series) and set(acts_on.keys()) <= set(PATHWAYS):
            pathways = [acts_on] * len(self._names)
        else:
            pathways = self._values("density_acts_on", acts_on)
        shares = self._checked(lambda at: tuple(checked_shares(pathways[at], ages[at]).items()))
        return ages, survival, shares

    def _known_error(self) -> np.ndarray:
        """Return the error variance on logarithms, as (years, populations); NaN if not counted."""
        years = self._census.years
        counted = ~np.isnan(self._census.counts)
        obs_cv = self._options.obs_cv
        if isinstance(as_pandas(obs_cv), pd.DataFrame):
            given = self._cv_table(obs_cv)
        else:
            given = self._values("obs_cv", obs_cv)
        checked = self._checked(
            lambda at: cv_by_year(given[at], years, counted[:, at], Rows(years))
        )
        cv = np.zeros(counted.shape)
        for at, values in checked.items():
            cv[:, at] = values
        return np.where(counted, log_error_variance(cv), np.nan)

    def _cv_table(self, obs_cv: Any) -> list[pd.Series]:
        """Return each population's CV by year, from a table that is shaped like the counts."""
        years = self._census.years
        table = by_year("obs_cv", obs_cv, self._counts.rows, data_columns=None)
        labels = as_pandas(obs_cv).columns
        if len(labels) != table.shape[1]:  # one of them held the years
            labels = table.columns
        positions = self._matcher.positions("obs_cv", labels)
        given_years = table.index.to_numpy()
        values = on_years(as_floats(table, given_years), given_years, years)

        columns = []
        for at, name in enumerate(self._names):
            cv = values[:, positions[name]] if name in positions else np.full(len(years), np.nan)
            lacking = np.isnan(cv) & ~np.isnan(self._census.counts[:, at])
            if lacking.any():
                when = list_years(years[lacking])
                self._leave_out(at, "missing obs_cv", f"It has no obs_cv for {when}.")
            columns.append(pd.Series(cv, pd.Index(years, name="year")))
        return columns

    def _groups(self, table: pd.DataFrame | None) -> list[Any] | None:
        """Return each population's group. `table` has the traits, whose column it may name."""
        groups = self._options.groups
        if groups is None:
            return None
        if isinstance(groups, list | tuple) and len(groups) != len(self._names):
            raise CensusError(
                f"groups takes one grouping, not the list {list_sites(groups)}: a Series by "
                "population, or the name of one column of from_formula's data. If one grouping "
                "lies within another, as sites do within studies, give the wider one. Otherwise "
                "make one column that puts all related series together."
            )
        if isinstance(groups, str):
            has_formula = isinstance(self._options.exog, TraitFormula)
            if table is None or not has_formula or groups not in table:
                raise CensusError(
                    f"groups={groups!r} names no column of from_formula's data. Pass a Series by "
                    "population, as in groups=traits['study']."
                )
            groups = table[groups].set_axis(self._names)
        return self._values("groups", groups)

    # The traits

    def _trait_rows(self) -> pd.DataFrame | None:
        """Return the user's table of traits, with a row for each population in turn."""
        exog = self._options.exog
        if exog is None:
            return None
        given = exog.data if isinstance(exog, TraitFormula) else exog
        is_one_trait = isinstance(given, Mapping) and all(map(is_single, given.values()))
        if not is_one_trait:
            given = from_columns(given)
        rows = self._matcher.rows("the table of traits", given)
        table = as_frame(rows, what="the traits", stem="x")
        if table.shape[1]:
            for at in np.flatnonzero(table.isna().all(axis=1)).tolist():
                self._leave_out(at, "missing trait", "The table of traits has nothing for it.")
        return table

    def _design(self, table: pd.DataFrame | None) -> tuple[pd.DataFrame, Formula | None]:
        """Return the design of the used populations, without its constant, and its formula."""
        if table is None:
            return pd.DataFrame(index=self._used()), None
        # A second pass follows any loss, so that a category has no level of unused populations.
        for _ in range(2):
            self._require(1 + SPARE_POPULATIONS)
            rows = table.loc[self._used()]
            names = [self._names[at] for at in rows.index]
            design, formula = trait_design(self._options.exog, rows, names)
            incomplete = design.index[~np.isfinite(design).all(axis=1)]
            if incomplete.empty:
                break
            is_unknown = (formula.history if formula else rows).isna()
            for at in incomplete:
                unknown = list_sites(is_unknown.columns[is_unknown.loc[at]])
                message = f"It has no {unknown}." if unknown else "A trait is not finite."
                self._leave_out(at, "missing trait", message)
        return design.loc[self._used()], formula


def _refuse_repeated_traits(design: pd.DataFrame) -> None:
    dependent = first_dependent_column(design.to_numpy(float))
    if dependent is None and "const" not in design:
        return
    name = "const" if dependent is None else design.columns[dependent]
    raise CensusError(
        f"The trait {name!r} repeats the constant, which the model adds, or earlier traits, among "
        "the populations that can be used. Leave it out."
    )
