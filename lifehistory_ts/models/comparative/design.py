"""Matching each population's counts with its traits, group and life history, by label."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from lifehistory_ts.census import arguments
from lifehistory_ts.census.alignment import Rows, by_year, is_single, list_sites, site_positions
from lifehistory_ts.census.counts import Census, read_rows
from lifehistory_ts.census.error import cv_by_year, log_error_variance
from lifehistory_ts.census.formula import Formula, evaluate_formula
from lifehistory_ts.census.regressors import first_dependent_column
from lifehistory_ts.census.tables import as_floats, as_frame, as_pandas, from_columns, on_years
from lifehistory_ts.census.years import list_years
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.models.comparative.likelihood import LogSeries, life_history
from lifehistory_ts.models.statespace.transforms import PATHWAYS, checked_shares

# The level, trend and scale take three counts, and each year to maturity one more.
FEWEST_COUNTS = 5
# Beyond the coefficients: the spread and the error must be learnt from them.
SPARE_POPULATIONS = 4

OK = "ok"
_MOST_MATURITY, _NO_FLUCTUATION = 30, 1e-9


class TraitFormula(NamedTuple):
    """A formula that waits until it is known which populations can be used."""

    text: str
    data: Any
    names: patsy.EvalEnvironment


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """The checked input, as plain values that are saved. Arrays are over the `used` populations."""

    labels: list[Any]
    label_names: list[str | None]
    status: list[str]
    messages: list[str]
    used: np.ndarray
    traits: np.ndarray  # (used, columns), with the constant first
    trait_names: list[str]
    groups: np.ndarray | None  # numbered from 0
    maturity: np.ndarray
    survival: np.ndarray | None
    shares: list[tuple[tuple[str, float], ...]]
    error: np.ndarray | None  # (years, used): the known variance on logarithms
    trend: bool

    @property
    def strength(self) -> str:
        return "mu_D" if self.survival is None else "D"

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.labels).set_names(self.label_names)

    @property
    def mortality(self) -> np.ndarray:
        """What mu_D is divided by, to give the strength that is compared."""
        return np.ones(len(self.used)) if self.survival is None else 1 - self.survival

    def series(self, census: Census) -> list[LogSeries]:
        series = []
        for at, counts in enumerate(census.counts.T[self.used]):
            counted = np.flatnonzero(~np.isnan(counts))
            span = slice(counted[0], counted[-1] + 1)
            error = None if self.error is None else self.error[span, at]
            # An error factor with mean 1 has a logarithm whose mean is below 0.
            logs = np.log(counts[span]) + (0 if error is None else error / 2)
            survival = 1 - float(self.mortality[at]) if self.survival is not None else 0.0
            life = life_history(int(self.maturity[at]), survival, self.shares[at])
            series.append(LogSeries(logs, error, life))
        return series


class Populations:
    """The columns of the counts, and the first reason for which each cannot be used."""

    def __init__(self, endog: Any, time: Any) -> None:
        given = as_pandas(endog)
        frame, self._rows = read_rows(given, time)
        if min(frame.shape) < 2:
            raise CensusError(
                "ComparativeAR needs a row for each year and a column for each population. "
                "read_census turns a long table into columns. For one series use StateSpaceAR."
            )
        self.names = list(frame.columns)
        columns = given.columns if isinstance(given, pd.DataFrame) else frame.columns
        self.labels = columns[pd.Index(map(str, columns)).isin(self.names)]
        years = np.arange(self._rows.years.min(), self._rows.years.max() + 1)
        counts = on_years(as_floats(frame, self._rows.years), self._rows.years, years)
        covariates = np.empty((len(years), 0))
        self.census = Census(years, counts, tuple(self.names), covariates, (), self._rows.dated)
        self.status, self.messages = [OK] * len(self.names), [""] * len(self.names)

    @property
    def used(self) -> np.ndarray:
        return np.flatnonzero(np.array(self.status) == OK)

    def leave_out(self, which: Any, status: str, message: Callable[[int], str]) -> None:
        for at in np.flatnonzero(which).tolist():
            if self.status[at] == OK:
                self.status[at], self.messages[at] = status, message(at)

    def matched(self, what: str, given: Any) -> Any:
        """A Series or DataFrame with a row for each population in turn, and NaN if it had none."""
        table = pd.Series(given) if isinstance(given, Mapping) else as_pandas(given)
        if not isinstance(table, pd.Series | pd.DataFrame):
            raise CensusError(
                f"{what} is matched by label. Pass a pandas object whose index holds the "
                f"populations, which are {list_sites(self.names)}."
            )
        keys = [name or "population" for name in self.labels.names]
        if isinstance(table, pd.DataFrame) and set(keys) <= set(table.columns):
            table = table.set_index(keys)
        unnamed = table.index.names == [None] and table.index.dtype.kind in "iu"
        if unnamed and set(map(str, table.index)) != set(self.names):
            raise CensusError(
                f"The index of {what} may be row numbers. Index it by population with set_index, "
                "or give the index a name if those numbers are the labels."
            )
        if len(twice := table.index[table.index.duplicated()].unique()):
            raise CensusError(f"{what} has several rows for {list_sites(twice)}. Keep one each.")
        if not (positions := site_positions(table.index, self.names)):
            raise CensusError(
                f"{what} is labelled {list_sites(table.index)}, but the populations are "
                f"{list_sites(self.names)}. Give it a row for each, under the same label."
            )
        rows = [positions.get(name, -1) for name in self.names]
        return table.reset_index(drop=True).reindex(rows).reset_index(drop=True)

    def each(self, what: str, given: Any, check: Callable[[Any, int], Any]) -> list[Any]:
        """One value for all, or one by population, as `check` returns it; None where left out."""
        if is_single(given) or isinstance(given, str):
            values = [as_pandas(given)] * len(self.names)
        elif isinstance(column := self.matched(what, given), pd.DataFrame):
            raise CensusError(f"{what} must be one column. Select it from the table.")
        else:
            self.leave_out(column.isna(), f"missing {what}", lambda at: f"It has no {what}.")
            values = column.tolist()
        checked: list[Any] = [None] * len(values)
        for at in self.used:
            try:
                checked[at] = check(values[at], at)
            except ValueError as error:
                raise type(error)(f"For {self.names[at]!r}: {error}") from None
        return checked

    def screen(self, *, trend: bool) -> None:
        counts, years = self.census.counts, self.census.years
        for wrong, status, verb in (
            (counts < 0, "negative counts", "negative"),
            (counts == 0, "zeros", "zero"),
        ):
            for at in np.flatnonzero(wrong.any(axis=0)):
                if self.status[at] == OK:
                    when = list_years(years[wrong[:, at]])
                    self.status[at] = status
                    self.messages[at] = f"It is {verb} in {when}, and the model is on logarithms."
        self.require_counts(np.ones(len(self.names)))
        flat = np.zeros(len(self.names), dtype=bool)
        for at in self.used:
            seen = np.flatnonzero(~np.isnan(counts[:, at]))
            rates = np.diff(np.log(counts[seen, at])) / np.diff(seen)
            flat[at] = (np.ptp(rates) if trend else np.abs(rates).max()) < _NO_FLUCTUATION
        self.leave_out(flat, "no fluctuation", lambda at: "It is constant or exactly exponential.")

    def require_counts(self, maturity: np.ndarray) -> None:
        has, needs = (~np.isnan(self.census.counts)).sum(axis=0), FEWEST_COUNTS + maturity
        self.leave_out(
            has < needs,
            "too few years",
            lambda at: f"It has {has[at]} counts of the {needs[at]:g} needed.",
        )

    def known_error(self, obs_cv: Any) -> np.ndarray:
        """(years, populations): the variance on logarithms, and NaN where not counted."""
        years, counted = self.census.years, ~np.isnan(self.census.counts)
        cv = np.zeros(counted.shape)
        if isinstance(as_pandas(obs_cv), pd.DataFrame):
            table = by_year("obs_cv", obs_cv, self._rows, data_columns=None)
            positions = site_positions(table.columns, self.names)
            values = on_years(table.to_numpy(), table.index.to_numpy(), years)
            cv[:] = np.nan
            cv[:, [name in positions for name in self.names]] = values[:, list(positions.values())]
            lacking = np.isnan(cv) & counted
            self.leave_out(
                lacking.any(axis=0),
                "missing obs_cv",
                lambda at: f"It has no obs_cv for {list_years(years[lacking[:, at]])}.",
            )

        def check(value: Any, at: int) -> None:
            value = pd.Series(cv[:, at], years).rename_axis("year") if by_cell else value
            cv[:, at] = cv_by_year(value, years, counted[:, at], Rows(years))

        by_cell = isinstance(as_pandas(obs_cv), pd.DataFrame)
        self.each("obs_cv", 0 if by_cell else obs_cv, check)
        return np.where(counted, log_error_variance(cv), np.nan)

    def require(self, number: int) -> None:
        if len(self.used) < number:
            reasons = pd.Series(self.status)[lambda status: status != OK].value_counts()
            left_out = "".join(f" Left out for {why}: {count}." for why, count in reasons.items())
            raise CensusError(
                f"{len(self.used)} populations can be used, and this model needs {number}."
                f"{left_out} Add populations, use fewer traits, or fit each with fit_many."
            )

    def trait_rows(self, exog: Any) -> pd.DataFrame:
        given = from_columns(exog.data if isinstance(exog, TraitFormula) else exog)
        table = as_frame(self.matched("the table of traits", given), what="the traits", stem="x")
        absent = table.isna().all(axis=1) & bool(table.shape[1])
        self.leave_out(
            absent, "missing trait", lambda at: "The table of traits has nothing for it."
        )
        return table

    def traits(self, exog: Any, table: pd.DataFrame | None) -> tuple[pd.DataFrame, Formula | None]:
        """The design of the used populations, without its constant."""
        if table is None:
            return pd.DataFrame(index=self.used), None
        for _ in range(2):  # again, so that a category has no level of unused populations
            self.require(1 + SPARE_POPULATIONS)
            rows, formula = table.loc[self.used], None
            if isinstance(exog, TraitFormula):
                design, formula = self._evaluated(exog, rows)
            else:
                design = numeric_traits(rows, [self.names[at] for at in self.used])
            unknown = (
                (formula.history if formula else rows).isna().reindex(table.index, fill_value=False)
            )
            lacking = ~np.isfinite(design).all(axis=1).reindex(table.index, fill_value=True)
            if not lacking.any():
                break
            for at in np.flatnonzero(lacking):
                absent = list_sites(unknown.columns[unknown.loc[at]])
                self.status[at] = "missing trait"
                self.messages[at] = f"It has no {absent}." if absent else "A trait is not finite."
        return design.loc[self.used], formula

    def _evaluated(self, formula: TraitFormula, rows: pd.DataFrame) -> tuple[pd.DataFrame, Formula]:
        """By the censuses' formulas, with positions for years and a stand-in for the counts."""
        left, _, right = formula.text.rpartition("~")
        if left.strip() or re.search(r"\blag\(", right):
            raise CensusError(
                f"{formula.text!r} must name traits alone, as in '~ habitat + np.log(mass)'. The "
                "counts go in endog=, and a trait has no lags."
            )
        frame = rows.assign(mean_strength=1.0)
        for name in frame.select_dtypes("category"):
            frame[name] = frame[name].cat.remove_unused_categories()
        try:
            _, design, state, _ = evaluate_formula(
                f"mean_strength ~ {right.strip()}", frame, np.arange(len(frame)), formula.names
            )
        except CensusError as error:
            text = re.sub(
                r" in (\d+)\)\.",
                lambda at: f" for {self.names[rows.index[int(at[1])]]!r}).",
                str(error),
            )
            raise CensusError(text.replace("in any year", "for any population")) from None
        history = state.history.set_axis(rows.index)
        design = pd.DataFrame(index=rows.index) if design is None else design.set_axis(rows.index)
        return design, Formula(state.text, history, None, state.variables, state.design_info)


def numeric_traits(table: pd.DataFrame, labels: Any) -> pd.DataFrame:
    numbers = table.apply(pd.to_numeric, errors="coerce").astype(float)
    for row, column in np.argwhere((numbers.isna() & table.notna()).to_numpy()):
        raise CensusError(
            f"The trait {table.columns[column]!r} is {table.iloc[row, column]!r} for "
            f"{labels[row]!r}, which is not a number. Use NaN where it is unknown. A category "
            "needs from_formula."
        )
    return numbers


def _plain(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    label = label.item() if isinstance(label, np.generic) else label
    return label if type(label) in (int, float, str) else str(label)


def compare(
    populations: Populations,
    exog: Any,
    *,
    groups: Any,
    maturity: Any,
    adult_survival: Any,
    density_acts_on: Any,
    obs_cv: Any,
    trend: bool,
) -> tuple[Comparison, Formula | None]:
    each = populations.each
    populations.screen(trend=trend)
    table = None if exog is None else populations.trait_rows(exog)
    ages = each(
        "maturity",
        maturity,
        lambda age, at: arguments.whole_number("maturity", age, maximum=_MOST_MATURITY),
    )
    populations.require_counts(np.array(ages, dtype=float))
    survival = None
    if adult_survival is not None:
        survival = each(
            "adult_survival",
            adult_survival,
            lambda value, at: arguments.survival_probability("adult_survival", value),
        )
    elif any(age and age > 1 for age in ages):
        raise ValueError(
            "With maturity above 1 the lags follow from the life history, so pass adult_survival= "
            "too. Without either, mu_D is compared at one lag."
        )
    for_all = hasattr(density_acts_on, "items") and set(density_acts_on.keys()) <= set(PATHWAYS)
    shares = each(
        "density_acts_on",
        "" if for_all else density_acts_on,
        lambda value, at: tuple(
            checked_shares(density_acts_on if for_all else value, ages[at]).items()
        ),
    )
    error = None if obs_cv is None else populations.known_error(obs_cv)
    if isinstance(groups, str):
        if table is None or not isinstance(exog, TraitFormula) or groups not in table:
            raise CensusError(
                f"groups={groups!r} names no column of from_formula's data. Pass a Series by "
                "population, as in groups=traits['study']."
            )
        groups = table[groups].set_axis(populations.names)
    members = None if groups is None else each("groups", groups, lambda value, at: value)
    design, formula = populations.traits(exog, table)

    used = populations.used
    populations.require(1 + design.shape[1] + SPARE_POPULATIONS)
    if (
        dependent := first_dependent_column(design.to_numpy(float))
    ) is not None or "const" in design:
        raise CensusError(
            f"The trait {'const' if dependent is None else design.columns[dependent]!r} repeats "
            "the constant, which the model adds, or earlier traits, among the populations that can "
            "be used. Leave it out."
        )
    codes = None if members is None else pd.factorize(pd.Series(members, dtype=object)[used])[0]
    if codes is not None and not codes.any():
        raise CensusError(
            "All populations are in one group, and intervals need several. For the sites of one "
            "scheme use MultiSiteAR."
        )
    comparison = Comparison(
        labels=list(map(_plain, populations.labels)),
        label_names=[None if name is None else str(name) for name in populations.labels.names],
        status=populations.status,
        messages=populations.messages,
        used=used,
        traits=np.column_stack([np.ones(len(used)), design.to_numpy(float)]),
        trait_names=["const", *design.columns],
        groups=codes,
        maturity=np.array([ages[at] for at in used]),
        survival=None if survival is None else np.array([survival[at] for at in used]),
        shares=[shares[at] for at in used],
        error=None if error is None else error[:, used],
        trend=trend,
    )
    return comparison, formula
