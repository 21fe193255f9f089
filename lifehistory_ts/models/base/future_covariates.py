"""Build the covariates of the years after the census, from whatever the user gives as `exog`.

`spec` is the `Specification` of a fitted model. `spec.census` is the census that was fitted, and
`spec.past.census` is the same with any years that were appended since.

The user gives the same kind of columns as to the fit. After `from_formula` those are the raw
columns that the formula reads, which it keeps as its `history`. The *design* has the columns that
the model uses, named as in `census.covariate_names`. Those names may hold an escaped bracket, which
`unescaped` restores to the user's spelling.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.alignment import Rows, by_year
from lifehistory_ts.census.formula import Formula
from lifehistory_ts.census.regressors import is_constant
from lifehistory_ts.census.sites import unescaped
from lifehistory_ts.census.tables import as_floats
from lifehistory_ts.census.years import list_years
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.warning_control import warn

MAX_STEPS = 2000  # the most years in a forecast
_TRENDING = 0.9  # a covariate with a stronger correlation with the year is taken for a trend


class FutureCovariates(NamedTuple):
    """The covariates of a forecast."""

    years: np.ndarray
    values: np.ndarray  # (years, covariates)
    notes: list[str]  # for the user


def future_covariates(spec: Specification, steps: int, exog: Any) -> FutureCovariates:
    """Return the covariates of the `steps` years after the last count.

    Values that the fit was given for those years stand, unless `exog` has others. An `exog` must
    give all the rest. Without it, the rest stay at their means over the fitted years.
    """
    steps = arguments.whole_number("steps", steps, maximum=MAX_STEPS)
    census = spec.past.census
    years = census.years[-1] + 1 + np.arange(steps)
    # These are the values that the fit was given, as (years, covariates), with NaN for the rest.
    recorded = census.recorded_covariates(years)
    if exog is None:
        is_unknown = np.isnan(recorded)
        _warn_of_trending_covariates(spec, falls_back=is_unknown.any(axis=0))
        values = np.where(is_unknown, spec.fitted.covariate_means, recorded)
        return FutureCovariates(years, values, _notes_without_exog(years, is_unknown))

    if not census.covariate_names:
        raise ValueError("This model has no covariates. Leave exog out.")
    # An `exog` without years is taken to have a row for each forecast year, in order.
    table = future_table(spec, exog, Rows(years, year_name=spec.past.year_name))
    given = as_floats(design_columns(spec, table).reindex(years), years)
    values = np.where(np.isnan(given), recorded, given)
    refuse_missing_covariates(
        spec, table, values, years, "Give every forecast year, or leave exog out to use the means."
    )
    from_record = years[np.isnan(given).any(axis=1)]
    notes = []
    if len(from_record):
        notes.append(f"Where exog has no value, in {list_years(from_record)}, the record is used.")
    return FutureCovariates(years, values, notes)


def _notes_without_exog(years: np.ndarray, is_unknown: np.ndarray) -> list[str]:
    """Say where a forecast's covariates came from. `is_unknown` is (years, covariates)."""
    if not is_unknown.size:
        return []
    if is_unknown.all():
        return ["No exog was given, so the covariates stay at their means."]
    on_record = years[~is_unknown.all(axis=1)]
    note = f"The covariates of {list_years(on_record)} are those recorded with the counts."
    if is_unknown.any():
        at_means = years[is_unknown.any(axis=1)]
        note += f" Those that are missing, in {list_years(at_means)}, stay at their means."
    return [note]


def refuse_missing_covariates(
    spec: Specification, table: pd.DataFrame, design: np.ndarray, years: np.ndarray, remedy: str
) -> None:
    """Refuse a `design`, (years, covariates), that holds NaN. It was made from the user's `table`.

    The error ends with `remedy`, unless the cause is a lag that reaches back to a missing value.
    """
    for position, name in enumerate(spec.census.covariate_names):
        lacking = years[np.isnan(design[:, position])]
        if not len(lacking):
            continue
        formula = _usable_formula(spec)
        if formula is not None and formula.can_read(table) and lacking[0] in table.index:
            # This is the raw column and the earlier year that a lag lacks: ("rain", 2020) for
            # lag(rain) in 2021. It is None if a complete past would not mend the value.
            cause = formula.missing_input(table, int(lacking[0]), position)
            if cause is not None:
                column, year = cause
                raise CensusError(
                    f"{unescaped(name)!r} for {lacking[0]} needs the {column!r} of {year}, which "
                    f"is missing. Index exog by year, and give it a row for {year} too."
                )
        raise CensusError(f"exog gives no {unescaped(name)!r} for {list_years(lacking)}. {remedy}")


def _warn_of_trending_covariates(spec: Specification, *, falls_back: np.ndarray) -> None:
    """Warn of each covariate that follows the years, and yet `falls_back` to its mean."""
    census = spec.census
    rows = spec.fitted.rows
    for position in np.flatnonzero(falls_back):
        name = census.covariate_names[position]
        column = census.covariates[rows, position]
        is_known = ~np.isnan(column)
        if is_constant(column[is_known]):  # a covariate by site may be constant at some sites
            continue
        correlation = np.corrcoef(column[is_known], rows[is_known])[0, 1]
        if abs(correlation) > _TRENDING:
            warn(
                f"{unescaped(name)!r} follows the years, but without exog it falls back to its "
                "mean, as if the trend were undone. Give its future values in exog."
            )


def future_table(spec: Specification, exog: Any, rows: Rows) -> pd.DataFrame:
    """Return `exog` as a table in order of year, with the columns that the user gave to the fit.

    If `exog` has no years of its own, it follows the years in `rows`.
    """
    # `names` label the columns of a bare array. `data_columns` are never taken for the years.
    formula = spec.formula
    if formula is None:
        names = [unescaped(name) for name in spec.census.covariate_names]
        data_columns = names
        # A model of many sites reads covariates that differ by site. Otherwise this gives None.
        table = spec.traits.columns.future_covariates(
            spec.census, exog, rows, read=data_columns, names=names
        )
    else:
        names = [unescaped(name) for name in formula.history]
        data_columns = [name for name in names if name != formula.year_name]
        table = None
    if table is None:
        # This reads any form of `exog` into a table indexed by year. `nested` names the columns of
        # a dictionary's entry that is itself a table.
        table = by_year(
            "exog", exog, rows, data_columns=data_columns, names=names, nested=_name_columns
        )
    return table.rename(columns=unescaped).sort_index()


def _name_columns(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """Name the columns of the entry `name` of a dictionary: ``name``, or each ``name[column]``.

    A saved fit may have taken each column of such a table as a covariate of its own.
    """
    if table.shape[1] > 1:
        return table.rename(columns=lambda column: f"{name}[{column}]")
    return table.rename(columns=lambda column: name)


def design_columns(spec: Specification, table: pd.DataFrame) -> pd.DataFrame:
    """Return the design for the years of `table`, which has either its columns or a formula's."""
    names = [unescaped(name) for name in spec.census.covariate_names]
    if all(name in table for name in names):
        design = table[names]
    elif spec.formula is not None:
        design = _design_from_formula(spec, table, names)
    else:
        raise CensusError(f"exog needs the columns {names}, but has {list(table)}.")
    return design.set_axis(list(spec.census.covariate_names), axis=1)


def _design_from_formula(
    spec: Specification, table: pd.DataFrame, names: list[str]
) -> pd.DataFrame:
    """Evaluate the model's formula for the years of `table`. `names` are the design's columns."""
    assert spec.formula is not None
    formula = _usable_formula(spec)
    if formula is None:
        raise CensusError(
            f"This result was loaded from a file, and {spec.formula.text!r} uses names "
            f"that were not saved with it. Give exog the ready design columns {names}."
        )
    return formula.covariates_for(table)


def _usable_formula(spec: Specification) -> Formula | None:
    """Return the model's formula, ready to be evaluated; or None if it has none or lost a part.

    Its `design_info` is what patsy learnt of the terms at the fit, such as a mean to centre on.
    """
    formula = spec.formula
    if formula is not None and formula.design_info is None:
        # The result was loaded from a file, which cannot hold what patsy learnt. Learn it again.
        names = [unescaped(name) for name in spec.census.covariate_names]
        formula = formula.rebuilt(pd.DataFrame(spec.census.covariates, spec.census.years, names))
    if formula is None or spec.past.formula is None:
        return None
    # The terms stay as they were learnt at the fit, but lags reach into the appended years too.
    return dataclasses.replace(formula, history=spec.past.formula.history)
