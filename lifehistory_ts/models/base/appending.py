"""Join new years of counts to a fitted census, with their covariates and other values by year.

This serves the results' `append`. `spec` is the `Specification` of the fitted model. `spec.past` is
its census, options and formula, including any years that were appended before. A formula keeps the
raw columns that it reads as its `history`, and makes from them the *design*, which has a column for
each of the census's covariates.

`Rows` holds the years of a table's rows and any labels they had, so that another argument without
years can be matched to them. An index `looks_undated` if it seems to be mere row numbers.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lifehistory_ts.census.alignment import Rows, by_site, is_single
from lifehistory_ts.census.counts import make_census, read_rows
from lifehistory_ts.census.formula import Formula
from lifehistory_ts.census.labels import label_positions
from lifehistory_ts.census.tables import as_floats, as_frame, as_pandas, from_columns, is_labelled
from lifehistory_ts.census.year_columns import cells_suggest_other_years
from lifehistory_ts.census.years import list_years, looks_undated, year_index
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.models.base.family import ALL_YEARLY_OPTIONS, Appended, Past
from lifehistory_ts.models.base.future_covariates import (
    design_columns,
    future_table,
    refuse_missing_covariates,
)
from lifehistory_ts.models.base.specification import Specification


class _NewRows(NamedTuple):
    """The user's table of new years, indexed by year but still in the user's order."""

    counts: pd.DataFrame  # with the columns of the census
    others: pd.DataFrame  # any further columns, which may be covariates
    rows: Rows  # the years and labels of the rows, for other arguments to follow


def extended(
    spec: Specification, endog: Any, exog: Any, time: Any, options: Mapping[str, Any], refit: bool
) -> Past:
    """Return `spec.past` with the new years. The model's constructor has still to check the whole.

    `endog`, `exog` and `time` are the new counts, covariates and years, as the user gave them to
    `append`. `options` has the new years' values of options such as `obs_cv`. `refit` says whether
    the model is to be estimated again.
    """
    old_census = spec.past.census
    last_year = old_census.years[-1]

    # 1. Read and check the counts.
    new = _read_new_rows(spec, endog, time)
    years = new.counts.index
    if new.counts.empty:
        raise CensusError("There are no new counts, so nothing to append.")
    too_early = years[years <= last_year]
    if len(too_early):
        raise CensusError(
            f"append takes years after {last_year}, but got {list_years(too_early)}. Index the "
            "new counts by year, or name their year column in time=. To correct an earlier count, "
            "build the model again."
        )
    # `as_floats` refuses text and infinities, and names their year in its message.
    values = as_floats(new.counts, new.rows.years)
    counts = pd.DataFrame(values, years, new.counts.columns).sort_index()
    counted_years = counts.dropna(how="all").index
    if counted_years.empty:
        raise CensusError(f"There is no count in {list_years(years)}, so nothing to append.")

    # 2. Take the covariates from `exog`, or else from the other columns beside the counts.
    covariates = None
    formula = spec.past.formula
    if old_census.covariate_names:
        # Either way this is a table in order of year. An `exog` without years follows `new.rows`.
        given = new.others.sort_index() if exog is None else future_table(spec, exog, new.rows)
        covariates, formula = _extended_covariates(spec, given, counted_years, refit=refit)
    elif exog is not None:
        raise ValueError("This model has no covariates. Leave exog out.")
    elif formula is None:
        # Most models ignore further columns. A model of sites refuses them, as unknown sites.
        spec.traits.columns.check_unused(list(new.others))

    # 3. Build the longer census, and continue the options that go by year.
    census = make_census(pd.concat([old_census.to_frame(), counts]), covariates)
    all_options = _continued_options(spec, options, Appended(spec.past, census, new.rows, refit))
    # `dated` says whether the user gave years to the fit. `make_census` has just seen an index
    # named "year" and so set it to True, even if those years began as mere row numbers.
    return Past(dataclasses.replace(census, dated=old_census.dated), all_options, formula)


def _read_new_rows(spec: Specification, endog: Any, time: Any) -> _NewRows:
    """Date the user's new counts `endog`, and set them apart from any other columns.

    The years come from `time`, a year column or the index. Counts without any are the next years'.
    """
    names = spec.past.census.names
    fit_year_name = spec.past.year_name
    table, labelled = _as_table(endog, names)

    # 1. Without `time`, use a column that has the fit's name for the years, or the default name.
    if time is None:
        if fit_year_name and fit_year_name in table:
            time = fit_year_name
        elif not fit_year_name and "year" in table and looks_undated(table.index):
            time = "year"
    # This splits off any year column. `table_rows` has each row's year and its label in `table`.
    without_years, table_rows = read_rows(table, time)

    # 2. Find the columns of the counts. The year column stays among the others if it is a trend.
    #    `by_site` serves classes as well as sites. It gives a column for each of `names`, in order,
    #    and refuses a table that lacks one unless its columns are unnamed. `positions` maps each
    #    name that is found to its column.
    counts = by_site("The table of new counts", without_years, names)
    positions = label_positions(without_years.columns, names)
    if len(positions) < len(names):  # the columns have no names, so all of them are counts
        others = table[[]]
    else:
        others = table.drop(columns=without_years.columns[list(positions.values())])
        if isinstance(time, str) and time not in spec.census.covariate_names:
            others = others.drop(columns=time, errors="ignore")

    # 3. Settle the years. The table's row numbers are kept as labels only if `time` dated them,
    # so that another column of the same table can be matched to its rows.
    if time is None and not labelled:
        rows = Rows(spec.past.census.years[-1] + 1 + np.arange(len(table)))
        _refuse_unnamed_years(spec, others, rows.years)
    elif time is not None and looks_undated(table.index):
        rows = table_rows
    else:
        rows = Rows(table_rows.years)
    # An `exog` may use the fit's name for its year column. It may also be indexed by row numbers
    # other than the table's, and dated=False lets those go by position, as in a forecast.
    rows = rows._replace(year_name=rows.year_name or fit_year_name, dated=False)
    index = year_index(rows.years)
    return _NewRows(counts.set_axis(index), others.set_axis(index), rows)


def _as_table(endog: Any, names: tuple[str, ...]) -> tuple[pd.DataFrame, bool]:
    """Return the new counts with a row for each year, and whether its index means anything.

    `names` are the census's columns. If there are several, a Series or a flat list is one year's
    row. If there is one, it is a column of years, unless the Series is indexed by that name.
    """
    # `as_pandas` converts polars, Arrow and xarray objects, and leaves all else alone. Row numbers
    # that are gained only in that conversion do not count as labels.
    labelled = is_labelled(endog)
    given = as_pandas(endog)
    has_several_columns = len(names) > 1
    if isinstance(given, Mapping):
        given, labelled = _from_mapping(given, names)

    if isinstance(given, pd.Series):
        if has_several_columns and not labelled:
            given = given.to_numpy()
        elif has_several_columns or names[0] in given.index:
            labelled = given.name is not None  # a row that was taken from a table is named by year
            given = given.to_frame().T.infer_objects()
    if not isinstance(given, pd.DataFrame | pd.Series):
        given = np.atleast_2d(given) if has_several_columns else np.atleast_1d(given)

    table = as_frame(given, what="the new counts", stem="count")
    # Only a DataFrame brings column names of its own. Other input takes those of the census.
    if not isinstance(given, pd.DataFrame) and table.shape[1] == len(names):
        table.columns = pd.Index(names)
    return table, labelled


def _from_mapping(
    entries: Mapping[Any, Any], names: tuple[str, ...]
) -> tuple[pd.Series | pd.DataFrame, bool]:
    """Return a dictionary of counts in pandas, and whether its index means anything."""
    # Single counts, as in {2021: 40, 2022: 45} or {"young": 12, "old": 28}.
    if all(is_single(entry) for entry in entries.values()):
        counts = {key: as_pandas(entry) for key, entry in entries.items()}
        return pd.Series(counts, dtype=object), True

    # Columns, as in {"young": [12, 15], "old": [28, 30]}.
    # Either every name is among the keys, whatever the case and spacing, or the first is there
    # exactly. In the latter case a name that is missing is refused later, by `by_site`.
    if len(label_positions(entries, names)) == len(names) or names[0] in entries:
        labelled = any(
            is_labelled(column) or isinstance(column, Mapping) for column in entries.values()
        )
        return from_columns(dict(entries)), labelled

    # Rows, as in {2021: [12, 28], 2022: [15, 30]}.
    row_of_year = {year: pd.Series(row) for year, row in entries.items()}
    return pd.DataFrame(row_of_year).T, True


def _refuse_unnamed_years(spec: Specification, others: pd.DataFrame, assumed: np.ndarray) -> None:
    """Refuse to take the `assumed` years if an unused column of `others` seems to give other ones.

    The fit may never have seen the name of the year column, so only the cells can tell.
    """
    used = spec.census.covariate_names if spec.formula is None else spec.formula.history.columns
    unused = others.drop(columns=list(used), errors="ignore")
    for name, column in unused.items():
        if cells_suggest_other_years(column, assumed):
            raise CensusError(
                f"The column {name!r} seems to hold the years of the new counts. Pass "
                f"time={name!r}, or leave it out if they are those of {list_years(assumed)}."
            )


def _extended_covariates(
    spec: Specification, given: pd.DataFrame, counted_years: pd.Index, *, refit: bool
) -> tuple[pd.DataFrame, Formula | None]:
    """Return the design of the old and new years, and the formula with its longer history.

    `given` has the user's covariates by year. Unless the model is to be refitted, they must be
    known in all the new `counted_years`.
    """
    old_census = spec.past.census
    formula = spec.past.formula
    names = list(old_census.covariate_names)
    # These are the rows after the last count, and earlier ones that a formula's lags may need.
    new_rows = _rows_to_add(given, spec.past)

    # 1. Add the design of the new years to the old. What the fit was given for them fills its gaps.
    #    `later_covariates` holds those values, as {name: {year: value}}.
    new_design = pd.DataFrame(old_census.later_covariates or {}, columns=names, dtype=float)
    # `can_read` says that a table has all the formula's raw columns, apart from the year. So a
    # formula that reads nothing but the year can read even a table without columns.
    if given.shape[1] > 0 or (formula is not None and formula.can_read(given)):
        supplied = design_columns(spec, new_rows).loc[new_rows.index > old_census.years[-1]]
        values = as_floats(supplied, supplied.index.to_numpy())
        all_years = supplied.index.union(new_design.index)
        as_numbers = pd.DataFrame(values, supplied.index, names)
        new_design = as_numbers.reindex(all_years).fillna(new_design)
    elif not counted_years.isin(new_design.index).all():
        raise CensusError(f"The model has the covariates {names}. Give the new years' in exog.")
    if not refit:
        refuse_missing_covariates(
            spec,
            given,
            new_design.reindex(counted_years).to_numpy(),
            counted_years.to_numpy(),
            "Give it, or pass refit=True, which treats it as any missing covariate.",
        )
    new_design.index = year_index(new_design.index)
    old_design = pd.DataFrame(old_census.covariates, year_index(old_census.years), names)
    design = pd.concat([old_design, new_design])
    if formula is None:
        return design, None

    # 2. Extend the formula's history, unless the user gave ready design columns in its place.
    if not formula.can_read(new_rows):
        return design, formula
    formula = formula.extended(new_rows)

    # 3. A refit learns the terms from all years, so that center(x), for example, has a new mean.
    if refit:
        # This is None if the formula uses names that were lost in saving. The old terms then stay.
        relearnt = formula.relearnt()
        if relearnt is not None:
            return relearnt.covariates().set_axis(names, axis=1), relearnt
    return design, formula


def _rows_to_add(given: pd.DataFrame, past: Past) -> pd.DataFrame:
    """Return the rows of `given` after the last count, and any that a formula's history lacks.

    A lag of a new year may need such an earlier row. One that would change a known value is left
    out, since appending cannot change the past.
    """
    is_new = given.index > past.census.years[-1]
    formula = past.formula
    if formula is None or not formula.can_read(given):
        return given.loc[is_new]
    known = formula.history.drop(columns=formula.year_name, errors="ignore").reindex(given.index)
    is_missing = known.isna()
    is_unchanged = known.astype(object) == given[known.columns].astype(object).where(given.notna())
    fills_gap = is_missing.any(axis=1) & (is_missing | is_unchanged).all(axis=1)
    return given.loc[is_new | (fills_gap & (given.index > formula.history.index.min()))]


def _continued_options(
    spec: Specification, given: Mapping[str, Any], appended: Appended
) -> dict[str, Any]:
    """Return the model's options, with those that go by year continued into the new years.

    `given` has the further keywords that the user passed to `append`. `appended` describes that
    call: `past` is the census and options before it, `census` the longer census, `rows` the years
    of the new rows, and `refit` whether the model is to be estimated again.

    `spec.traits.yearly_options` has an object for each option by year that this kind of model
    takes, whose `continued` holds the rule for going on. For example, an `obs_cv` that was 0.1 in
    every year stays 0.1 in the new ones, unless `given` has other values for them.
    """
    names = [option.name for option in spec.traits.yearly_options]
    by_year = f"the new years' {' or '.join(names)}, and " if names else ""
    remedy = f"Beside the counts and exog, append() takes {by_year}fit_kwargs for a refit."
    # `ALL_YEARLY_OPTIONS` has the names of every model's options by year, and `names` this model's.
    for name, value in given.items():
        if name not in ALL_YEARLY_OPTIONS:
            raise TypeError(f"append() takes no {name!r}. {remedy}")
        # Another model's option is refused only if it has a value. None means "not given", as it
        # does for this model's own options, so harvest=None asks for nothing that cannot be done.
        if name not in names and value is not None:
            raise ValueError(f"The fit had no {name}, and {spec.class_name} takes none. {remedy}")
    options = dict(appended.past.options)
    for option in spec.traits.yearly_options:
        # The value covers the old years and the new. None means that the model had no such option
        # and still has none, so there is never an old value to remove.
        value = option.continued(given.get(option.name), appended)
        if value is not None:
            options[option.name] = value
    return options
