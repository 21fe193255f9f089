"""The covariates of the years after the census, from whatever the user gives as `exog`."""

from __future__ import annotations

import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.alignment import Rows, by_year
from lifehistory_ts.census.regressors import is_constant
from lifehistory_ts.census.sites import unescaped
from lifehistory_ts.census.tables import as_floats
from lifehistory_ts.census.years import list_years
from lifehistory_ts.exceptions import CensusError, LifeHistoryWarning, callers_level
from lifehistory_ts.models.base.specification import Specification

MAX_STEPS = 2000
_TRENDING = 0.9  # a covariate's correlation with the year


def future_covariates(
    spec: Specification, steps: int, exog: Any
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The coming years, their covariates, and notes on them."""
    steps = arguments.whole_number("steps", steps, maximum=MAX_STEPS)
    census = spec.past.census
    years = census.years[-1] + 1 + np.arange(steps)
    if exog is None:
        _warn_of_trending_covariates(spec)
        notes = ["No exog was given, so the covariates stay at their means."]
        means = np.tile(spec.fitted.covariate_means, (steps, 1))
        return years, means, notes if census.covariate_names else []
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
    return years, values, []


def _warn_of_trending_covariates(spec: Specification) -> None:
    census, rows = spec.census, spec.fitted.rows
    for name, column in zip(census.covariate_names, census.covariates[rows].T, strict=True):
        known = ~np.isnan(column)
        if is_constant(column[known]):  # as one that differs by site may be at some
            continue
        if abs(np.corrcoef(column[known], rows[known])[0, 1]) > _TRENDING:
            warnings.warn(
                f"{unescaped(name)!r} follows the years, but without exog it falls back to its "
                "mean, as if the trend were undone. Give its future values in exog.",
                LifeHistoryWarning,
                stacklevel=callers_level(),
            )


def future_table(spec: Specification, exog: Any, rows: Rows) -> pd.DataFrame:
    """`exog` by year, in order, with the columns that the caller would give to a fit."""
    formula, census = spec.formula, spec.census
    names = list(map(unescaped, census.covariate_names if formula is None else formula.history))
    read = [name for name in names if formula is None or name != formula.year_name]
    table = None
    if formula is None:
        table = spec.traits.columns.future_covariates(census, exog, rows, read=read, names=names)
    if table is None:
        table = by_year(
            "exog", exog, rows, data_columns=read, names=names, nested=_column_by_column
        )
    return table.rename(columns=unescaped).sort_index()


def _column_by_column(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """A saved fit may have taken each column of a table as a covariate of its own."""
    return table.rename(columns=lambda label: f"{name}[{label}]" if table.shape[1] > 1 else name)


def design_columns(spec: Specification, table: pd.DataFrame) -> pd.DataFrame:
    """The census's covariates, under its names, for the years of `table`."""
    return _design(spec, table).set_axis(list(spec.census.covariate_names), axis=1)


def _design(spec: Specification, table: pd.DataFrame) -> pd.DataFrame:
    formula, census = spec.formula, spec.census
    names = list(map(unescaped, census.covariate_names))
    if all(name in table for name in names):
        return table[names]
    if formula is not None and formula.design_info is None:
        text = formula.text
        formula = formula.rebuilt(pd.DataFrame(census.covariates, census.years, names))
        if formula is None:
            raise CensusError(
                f"This result was loaded from a file, and {text!r} uses names "
                f"that were not saved with it. Give exog the ready design columns {names}."
            )
    if formula is None:
        raise CensusError(f"exog needs the columns {names}, but has {list(table)}.")
    assert spec.past.formula is not None
    return dataclasses.replace(formula, history=spec.past.formula.history).covariates_for(table)
