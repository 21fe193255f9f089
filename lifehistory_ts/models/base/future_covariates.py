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

    `exog` must give every one of them. Without it, they stay at their means over the fitted years.
    """
    steps = arguments.whole_number("steps", steps, maximum=MAX_STEPS)
    census = spec.past.census
    years = census.years[-1] + 1 + np.arange(steps)
    if exog is None:
        _warn_of_trending_covariates(spec)
        means = np.tile(spec.fitted.covariate_means, (steps, 1))
        notes = []
        if census.covariate_names:
            notes.append("No exog was given, so the covariates stay at their means.")
        return FutureCovariates(years, means, notes)

    if not census.covariate_names:
        raise ValueError("This model has no covariates. Leave exog out.")
    table = future_table(spec, exog, Rows(years, year_name=spec.past.year_name))
    design = design_columns(spec, table).reindex(years)
    values = as_floats(design, years)
    for name, column in zip(design, values.T, strict=True):
        if np.isnan(column).any():
            raise CensusError(
                f"exog gives no {unescaped(name)!r} for {list_years(years[np.isnan(column)])}. "
                "Give every forecast year, or leave exog out to use the means."
            )
    return FutureCovariates(years, values, notes=[])


def _warn_of_trending_covariates(spec: Specification) -> None:
    """Warn of each covariate that follows the years, for which its mean is a poor forecast."""
    census = spec.census
    rows = spec.fitted.rows
    for name, column in zip(census.covariate_names, census.covariates[rows].T, strict=True):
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
    """Evaluate the model's formula for the years of `table`. `names` are the design's columns.

    `design_info` is what patsy learnt of the terms at the fit, such as a mean to centre on.
    """
    assert spec.formula is not None and spec.past.formula is not None
    formula = spec.formula
    if formula.design_info is None:
        # The result was loaded from a file, which cannot hold what patsy learnt. Learn it again.
        fitted_design = pd.DataFrame(spec.census.covariates, spec.census.years, names)
        rebuilt = formula.rebuilt(fitted_design)
        if rebuilt is None:
            raise CensusError(
                f"This result was loaded from a file, and {formula.text!r} uses names "
                f"that were not saved with it. Give exog the ready design columns {names}."
            )
        formula = rebuilt
    # The terms stay as they were learnt at the fit, but lags reach into the appended years too.
    formula = dataclasses.replace(formula, history=spec.past.formula.history)
    return formula.covariates_for(table)
