"""New years of counts, joined to a census together with all that goes by year."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.alignment import (
    Rows,
    by_site,
    is_single,
    site_positions,
)
from lifehistory_ts.census.counts import make_census, read_rows
from lifehistory_ts.census.formula import Formula
from lifehistory_ts.census.sites import unescaped
from lifehistory_ts.census.tables import as_floats, as_frame, as_pandas, from_columns, is_labelled
from lifehistory_ts.census.years import FIRST_YEAR, list_years, looks_undated, year_index
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.models.base.family import Appended, Past
from lifehistory_ts.models.base.future_covariates import design_columns, future_table
from lifehistory_ts.models.base.specification import Specification

_NEAR = 30  # years from the last count, within which an unused column may be the years


def extended(
    spec: Specification, endog: Any, exog: Any, time: Any, options: Mapping[str, Any], refit: bool
) -> Past:
    """`spec.past` with the new years. A model's constructor has still to check the whole."""
    old, formula = spec.past.census, spec.past.formula
    new, others, rows = _new_counts(spec, endog, time)
    if new.empty:
        raise CensusError("There are no new counts, so nothing to append.")
    if len(repeated := new.index[new.index <= old.years[-1]]):
        raise CensusError(
            f"append takes years after {old.years[-1]}, but got {list_years(repeated)}. Index the "
            "new counts by year, or name their year column in time=. To correct an earlier count, "
            "build the model again."
        )
    counts = pd.DataFrame(as_floats(new, rows.years), new.index, new.columns).sort_index()
    if counts.isna().all(axis=None):
        raise CensusError(f"There is no count in {list_years(new.index)}, so nothing to append.")
    covariates = None
    if old.covariate_names:
        given = others.sort_index() if exog is None else future_table(spec, exog, rows)
        covariates, formula = _covariates(spec, given, counts.dropna(how="all").index, refit)
    elif exog is not None:
        raise ValueError("This model has no covariates. Leave exog out.")
    if formula is None and covariates is None:
        spec.traits.columns.check_unused(list(others))
    census = make_census(pd.concat([old.to_frame(), counts]), covariates)
    options = _continued_options(spec, options, Appended(spec.past, census, rows, refit))
    return Past(dataclasses.replace(census, dated=old.dated), options, formula)


def _new_counts(
    spec: Specification, endog: Any, time: Any
) -> tuple[pd.DataFrame, pd.DataFrame, Rows]:
    """The counts and any other columns, by year. Counts without years are the next years'."""
    names, last = spec.past.census.names, spec.past.census.years[-1]
    table, labelled = _as_table(endog, names)
    year_name = spec.past.year_name
    if time is None and (year_name or "year") in table:
        time = year_name or ("year" if looks_undated(table.index) else None)
    whole, (table, rows) = table, read_rows(table, time)
    positions = site_positions(table.columns, names)
    others = whole.drop(columns=table.columns[list(positions.values())])
    if len(positions) < len(names):
        table, others = by_site("The table of new counts", table, names), others[[]]
    elif isinstance(time, str) and time not in spec.census.covariate_names:
        others = others.drop(columns=time, errors="ignore")
    if time is None and not labelled:
        rows = Rows(last + 1 + np.arange(len(table)))
        _refuse_unnamed_years(others.drop(columns=_read_columns(spec), errors="ignore"), rows.years)
    elif time is None or not looks_undated(table.index):
        rows = Rows(rows.years)
    # Not dated, since other row numbers than the table's go by position, as in a forecast.
    rows = rows._replace(year_name=rows.year_name or year_name, dated=False)
    index = year_index(rows.years)
    return by_site("", table, names).set_axis(index), others.set_axis(index), rows


def _read_columns(spec: Specification) -> list[str]:
    return list(spec.census.covariate_names if spec.formula is None else spec.formula.history)


def _as_table(endog: Any, names: tuple[str, ...]) -> tuple[pd.DataFrame, bool]:
    """With a row for each year, and whether the labels of the rows mean anything."""
    labelled, endog = is_labelled(endog), as_pandas(endog)
    if isinstance(endog, Mapping):
        if all(map(is_single, endog.values())):
            labelled, endog = (
                True,
                pd.Series({key: as_pandas(n) for key, n in endog.items()}, dtype=object),
            )
        elif len(site_positions(endog, names)) == len(names) or names[0] in endog:
            labelled = any(is_labelled(n) or isinstance(n, Mapping) for n in endog.values())
            endog = from_columns(dict(endog))
        else:  # a row for each year
            labelled, endog = True, pd.DataFrame({y: pd.Series(n) for y, n in endog.items()}).T
    if isinstance(endog, pd.Series) and len(names) > 1 and not labelled:
        endog = endog.to_numpy()
    if isinstance(endog, pd.Series) and (len(names) > 1 or names[0] in endog.index):  # one row
        labelled = endog.name is not None
        endog = endog.to_frame().T.infer_objects()
    if not isinstance(endog, pd.DataFrame | pd.Series):
        endog = np.atleast_1d(endog) if len(names) == 1 else np.atleast_2d(endog)
    table = as_frame(endog, what="the new counts", stem="count")
    if not isinstance(endog, pd.DataFrame) and table.shape[1] == len(names):
        table.columns = pd.Index(names)
    return table, labelled


def _refuse_unnamed_years(unused: pd.DataFrame, assumed: np.ndarray) -> None:
    """The fit may never have seen the name of the year column."""
    for name, column in unused.items():
        cells = column.astype(str).str.extract(r"^(\d{4})(?!\d)")[0].astype(float)
        is_near = assumed[0] >= FIRST_YEAR and ((cells - assumed).abs() <= _NEAR).all()
        if is_near and (cells != assumed).any():
            raise CensusError(
                f"The column {name!r} seems to hold the years of the new counts. Pass "
                f"time={name!r}, or leave it out if they are those of {list_years(assumed)}."
            )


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
                f"exog gives no {unescaped(name)!r} for {list_years(counted[column.isna()])}. "
                "Give it, or pass refit=True, which treats it as any missing covariate."
            )
    whole = pd.concat([pd.DataFrame(old.covariates, year_index(old.years), names), design])
    if formula is None or not set(formula.history) - {formula.year_name} <= set(given):
        return whole, formula
    formula = formula.extended(given)
    if refit and (learnt := formula.relearnt()) is not None:  # center(x) has a new mean
        return learnt.covariates().set_axis(names, axis=1), learnt
    return whole, formula


def _continued_options(
    spec: Specification, given: Mapping[str, Any], appended: Appended
) -> dict[str, Any]:
    """Return the model's options, with those that go by year continued into the new years."""
    names = [option.name for option in spec.traits.yearly_options]
    unknown = [name for name, value in given.items() if name not in names and value is not None]
    if unknown:
        by_year = f"the new years' {' or '.join(names)}, and " if names else ""
        raise TypeError(
            f"append() takes no {unknown[0]!r} for {spec.class_name}. Beside the counts and "
            f"exog it takes {by_year}fit_kwargs for a refit."
        )
    options = dict(appended.past.options)
    for option in spec.traits.yearly_options:
        value = option.continued(given.get(option.name), appended)
        if value is not None:
            options[option.name] = value
    return options
