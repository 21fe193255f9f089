"""New years of counts, joined to a census together with all that goes by year."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.counts import make_census, split_years
from lifehistory_ts.census.formula import Formula
from lifehistory_ts.census.tables import as_floats, as_frame, as_pandas, from_columns, is_labelled
from lifehistory_ts.census.years import as_years, list_years, year_index
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.models.base.future_covariates import design_columns, future_table
from lifehistory_ts.models.base.past import Past
from lifehistory_ts.models.base.specification import Specification

_BY_YEAR = ("obs_cv", "obs_variance", "harvest")


def extended(
    spec: Specification, endog: Any, exog: Any, time: Any, by_year: Mapping[str, Any], refit: bool
) -> Past:
    """`spec.past` with the new years. A model's constructor has still to check the whole."""
    old, formula = spec.past.census, spec.past.formula
    new = _new_table(spec, endog, time)
    if len(repeated := new.index[new.index <= old.years[-1]]):
        raise CensusError(
            f"append takes years after {old.years[-1]}, but got {list_years(repeated)}. Index the "
            "new counts by year, or name their year column in time=. To correct an earlier count, "
            "build the model again."
        )
    counts = pd.DataFrame(as_floats(new[list(old.names)], new.index), new.index, list(old.names))
    if counts.isna().all(axis=None):
        raise CensusError(f"There is no count in {list_years(new.index)}, so nothing to append.")
    others, covariates = new.drop(columns=list(old.names)), None
    if old.covariate_names:
        given = others if exog is None else future_table(spec, exog, new.index.to_numpy())
        covariates, formula = _covariates(spec, given, counts.dropna(how="all").index, refit)
    elif exog is not None:
        raise ValueError("This model has no covariates. Leave exog out.")
    if spec.traits.by_site and formula is None and covariates is None and others.shape[1]:
        raise CensusError(
            f"{list(others)} are not sites of this fit. Leave them out, or build the model again."
        )
    census = make_census(pd.concat([old.to_frame(), counts]), covariates)
    options = _options(spec.past, census.years, census.visited, by_year, refit)
    return Past(dataclasses.replace(census, dated=old.dated), options, formula)


def _new_table(spec: Specification, endog: Any, time: Any) -> pd.DataFrame:
    """By year, with a column for each series. Counts without years are those of the next ones."""
    census = spec.past.census
    names = list(census.names)
    if isinstance(endog, Mapping):
        endog = from_columns(dict(endog)) if names[0] in endog else pd.Series(endog)
    labelled, endog = is_labelled(endog), as_pandas(endog)
    if isinstance(endog, pd.Series) and names[0] in endog.index:  # one row of a table
        labelled = endog.name is not None
        endog = endog.to_frame().T.infer_objects()
    if not isinstance(endog, pd.DataFrame | pd.Series):
        endog = np.atleast_1d(endog) if len(names) == 1 else np.atleast_2d(endog)
    table = as_frame(endog, what="the new counts", stem="count")
    if not isinstance(endog, pd.DataFrame) and table.shape[1] == len(names):
        table.columns = pd.Index(names)
    if time is None and spec.formula is not None and spec.formula.year_name in table:
        time = spec.formula.year_name
    table, years = split_years(table, time)
    if time is None and not labelled:
        years = census.years[-1] + 1 + np.arange(len(table))
    if absent := [name for name in names if name not in table]:
        raise CensusError(
            f"The new counts lack {absent}. Give a column for each of {names}, with NaN for what "
            "was not counted."
        )
    return table.set_axis(year_index(years)).sort_index()


def _covariates(
    spec: Specification, given: pd.DataFrame, counted: pd.Index, refit: bool
) -> tuple[pd.DataFrame, Formula | None]:
    """Those of all years, and the formula with the new years in its history."""
    old, formula = spec.past.census, spec.past.formula
    names = list(old.covariate_names)
    if not given.shape[1] and (formula is None or set(formula.history) != {formula.year_name}):
        raise CensusError(f"The model has the covariates {names}. Give the new years' in exog.")
    given = given.loc[given.index > old.years[-1]]
    design = design_columns(spec, given)
    for name, column in design.reindex(counted).items():
        if column.isna().any() and not refit:
            raise CensusError(
                f"exog gives no {name!r} for {list_years(counted[column.isna()])}. Give it, or "
                "pass refit=True, which treats it as any missing covariate."
            )
    whole = pd.concat([pd.DataFrame(old.covariates, year_index(old.years), names), design])
    if formula is None or not set(formula.history) - {formula.year_name} <= set(given):
        return whole, formula
    formula = formula.extended(given)
    if refit and (learnt := formula.relearnt()) is not None:  # center(x) has a new mean
        return learnt.covariates().set_axis(names, axis=1), learnt
    return whole, formula


def _options(
    past: Past, years: np.ndarray, counted: np.ndarray, given: Mapping[str, Any], refit: bool
) -> dict[str, Any]:
    options, later = dict(past.options), years[len(past.census.years) :].tolist()
    for name in set(given) - set(_BY_YEAR):
        raise TypeError(
            f"append() takes no {name!r}. Beside the counts and exog it takes the new years' "
            "obs_cv, obs_variance or harvest, and fit_kwargs for a refit."
        )
    for name in _BY_YEAR:
        old, new = options.get(name), as_pandas(given.get(name))
        if old is None and new is None:
            continue
        if old is None and not refit:
            raise ValueError(f"The fit had no {name}, so giving one needs refit=True.")
        values = dict(zip(past.census.years.tolist(), past.by_year(name).tolist(), strict=True))
        if name != "harvest" and new is None:  # an error that never changed goes on so
            usual = np.unique(past.by_year(name)[past.census.visited])
            new = usual[0] if len(usual) == 1 else {}
        if new is not None and not isinstance(new, Mapping | pd.Series):
            if name == "harvest" or np.ndim(new):
                raise CensusError(f"Give {name} by year, as in {name}={{{later[0]}: ...}}.")
            new = dict.fromkeys(later, new)
        unknown = np.where(counted[-len(later) :] | (name == "harvest"), np.nan, 0.0)
        values |= dict(zip(later, unknown.tolist(), strict=True))
        options[name] = _updated(name, values, new, past)
    return options


def _updated(name: str, values: dict[int, float], given: Any, past: Past) -> dict[int, float]:
    """With what is `given` for after the last count. That year's harvest comes after it too."""
    if given is None or not len(given):
        return values
    census, column = past.census, pd.Series(given).to_frame(name)
    years = as_years(column.index)
    new = pd.Series(as_floats(column, years)[:, 0], years).dropna()
    first = census.years[-1] + (name != "harvest")
    recorded = pd.Series(past.by_year(name), census.years)[census.visited].loc[: first - 1]
    if len(changed := recorded.index[(recorded - new).reindex_like(recorded).abs() > 0]):
        raise CensusError(
            f"{name} differs from that of the fit in {list_years(changed)}. To correct it, build "
            "the model again."
        )
    if name == "harvest" and len(planned := new.index[new.index > max(values)]):
        raise CensusError(
            f"The harvest of {list_years(planned)} comes after the last new count. Leave it out "
            "here, and give it to get_forecast as a plan."
        )
    return values | new.sort_index().loc[first : max(values)].to_dict()
