"""The covariates of the years after the census, from whatever the user gives as `exog`."""

from __future__ import annotations

import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.sites import flatten_by_site
from lifehistory_ts.census.tables import YEAR_NAMES, as_floats, as_frame, from_columns
from lifehistory_ts.census.years import as_years, is_row_numbering, list_years, year_index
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
    design = design_columns(spec, future_table(spec, exog, years)).reindex(years)
    values = as_floats(design, years)
    for name, column in zip(design, values.T, strict=True):
        if np.isnan(column).any():
            raise CensusError(
                f"exog gives no {name!r} for {list_years(years[np.isnan(column)])}. Give "
                "every forecast year, or leave exog out to use the means."
            )
    return years, values, []


def _warn_of_trending_covariates(spec: Specification) -> None:
    census, rows = spec.census, spec.fitted.rows
    for name, column in zip(census.covariate_names, census.covariates[rows].T, strict=True):
        known = ~np.isnan(column)
        if abs(np.corrcoef(column[known], rows[known])[0, 1]) > _TRENDING:
            warnings.warn(
                f"{name!r} follows the years, but without exog it falls back to its mean, as "
                "if the trend were undone. Give its future values in exog.",
                LifeHistoryWarning,
                stacklevel=callers_level(),
            )


def future_table(spec: Specification, exog: Any, years: np.ndarray) -> pd.DataFrame:
    exog = from_columns(flatten_by_site(exog) if spec.traits.by_site else exog)
    table = as_frame(exog, what="exog", stem="x")
    formula, census = spec.formula, spec.census
    names = list(census.covariate_names if formula is None else formula.history)
    is_named = isinstance(exog, pd.DataFrame) or getattr(exog, "name", None) is not None
    if not is_named:
        if table.shape[1] != len(names):
            raise CensusError(f"exog needs one row a year, with the columns {names}.")
        table.columns = pd.Index(names)
    year_name = None if formula is None else formula.year_name
    for name in table:  # a year column outranks both the index and the order of the rows
        if name == year_name or (name.lower() in YEAR_NAMES and name not in names):
            return table.set_axis(year_index(as_years(table[name]))).sort_index()
    if not is_row_numbering(table.index):
        return table.set_axis(year_index(as_years(table.index))).sort_index()
    if len(table) != len(years):
        raise CensusError(
            f"exog has {len(table)} rows for the {len(years)} years {list_years(years)}. "
            "Give one row for each, or index it by year."
        )
    return table.set_axis(year_index(years))


def design_columns(spec: Specification, table: pd.DataFrame) -> pd.DataFrame:
    formula, census = spec.formula, spec.census
    names = list(census.covariate_names)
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
