"""Read and check what acts on the count and not on the population: `exposure` and `obs_exog`.

Both are kept as *tables* of shape (years, sites), or (years, 1) if they are the same at all sites
or there is one series. NaN marks a value that is not known, which is allowed only where there is
no count. `obs_exog` is a dictionary with such a table for each covariate.

`Rows` are the years and labels of the user's table of counts, which a bare array follows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.alignment import Rows, by_year, is_single, list_sites, values_by_year
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.labels import label_positions
from lifehistory_ts.census.regressors import first_dependent_column, within_sites
from lifehistory_ts.census.sites import covariate_columns, refuse_cells, site_covariates
from lifehistory_ts.census.tables import as_floats, as_pandas, on_years
from lifehistory_ts.census.years import year_index
from lifehistory_ts.exceptions import CensusError, option_error, problem_of

# Like the counts, the sizes for one unit of exposure must have squares that a float can hold.
_MOST_EXTREME_EXPOSURE = 1e30


def exposure_table(given: Any, rows: Rows, years: np.ndarray, sites: Sequence[str]) -> np.ndarray:
    """Return the user's `exposure` in these `years`, as a table that is still to be checked."""
    if isinstance(given, str):
        raise option_error(
            f"exposure takes the values themselves, as in exposure=data[{given!r}].", "exposure"
        )
    if is_single(given):
        constant = arguments.real_number("exposure", as_pandas(given), above=0)
        return np.full((len(years), 1), constant)
    if len(sites) == 1:
        return values_by_year("exposure", given, rows, years)[:, None]

    values = as_pandas(given)
    if isinstance(values, pd.Series) and _is_by_site(values, sites):
        # This has a value for each site, which holds in every year. It is not by year.
        given = pd.DataFrame([values] * len(years), year_index(years))
    table = by_year("exposure", given, rows)
    # A column without a name has been given one, which may happen to be a site's.
    is_named = (
        isinstance(values, Mapping | pd.DataFrame) or getattr(values, "name", None) is not None
    )
    if is_named and table.shape[1] == 1 and label_positions(table.columns, sites):
        raise CensusError(
            f"exposure has only the site {table.columns[0]!r}. Give it a column for each site. If "
            "all sites had this effort, rename it."
        )
    return values_by_year("exposure", given, rows, years, sites).reshape(len(years), -1)


def _is_by_site(values: pd.Series, sites: Sequence[str]) -> bool:
    """Return whether a Series is indexed by the sites' names. Numbers are taken for years."""
    has_names = all(isinstance(label, str) for label in values.index)
    return has_names and len(label_positions(values.index, sites)) == len(values)


def checked_exposure(table: np.ndarray, census: Census) -> np.ndarray:
    """Refuse a count without an exposure above 0, and return the table with NaN for any other.

    So an unusable exposure is allowed where there is no count, and becomes NaN there.
    """
    # `refuse_cells` raises a CensusError if its mask, (years, sites), is True anywhere. It puts the
    # first such site and its years in place of the {}.
    is_counted = ~np.isnan(census.counts)
    refuse_cells(
        is_counted & np.isnan(table),
        census,
        "exposure is missing for {}. Give the effort behind every count, or set such counts to "
        "NaN.",
    )
    refuse_cells(
        is_counted & (table <= 0),
        census,
        "exposure is 0 or negative for {}. It is the effort itself, not its logarithm. Where "
        "nobody looked, set the count to NaN.",
    )
    is_usable = (table > 1 / _MOST_EXTREME_EXPOSURE) & (table < _MOST_EXTREME_EXPOSURE)
    refuse_cells(
        is_counted & ~is_usable,
        census,
        "exposure is too extreme to compute with for {}. Correct it, or change its unit.",
    )
    return arguments.read_only(np.where(is_usable, table, np.nan))


def obs_exog_tables(
    given: Any, rows: Rows, years: np.ndarray, sites: Sequence[str], names: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """Return the user's `obs_exog` in these `years`, as tables that are still to be checked.

    `names` are the covariates of a fit, if these are the values of its later years. They are
    empty for the fit itself. `sites` are the names of the census's columns.
    """
    # 1. Date the rows. A covariate that differs by site gets a column for each.
    # One number, as in obs_exog=1, serves only for the later years of a fit with one covariate.
    # `is_single` is also True of a string, which would be a column's name and not its values.
    if is_single(given):
        if len(names) != 1 or isinstance(given, str):
            raise option_error(
                "obs_exog takes the covariates' values by year: a Series, a DataFrame or a "
                "dictionary by name, as in obs_exog=data[['new_method']].",
                "obs_exog",
            )
        given = {names[0]: given}
    if isinstance(given, Mapping) and names and set(given) <= set(names):
        # A constant becomes a column here, since `by_year` would take one named "season" for years.
        given = {
            name: pd.Series(as_pandas(entry), year_index(years)) if is_single(entry) else entry
            for name, entry in given.items()
        }
    # Both readers return a DataFrame indexed by year. They drop a year column unless it is among
    # the `data_columns`, where None means all, and give `names` to the columns of an array.
    data_columns = names or None  # in a fit, every column is a covariate
    if len(sites) == 1:
        frame = by_year("obs_exog", given, rows, data_columns=data_columns, names=names)
    else:
        # This is the covariate's name if the user gave only a table with a column for each site.
        bare_name = names[0] if len(names) == 1 else "x"
        frame = site_covariates(given, rows, sites, data_columns, bare_name, names, what="obs_exog")

    # 2. Turn the cells into numbers. `as_floats` refuses text, and `on_years` gives a row for each
    # of `years`, with NaN if it was not given. `problem_of` is a message without its remedy.
    given_years = frame.index.to_numpy()
    try:
        values = on_years(as_floats(frame, given_years), given_years, years)
    except CensusError as error:
        raise CensusError(
            f"In obs_exog, {problem_of(error)}. Give numbers: a method or an observer is a column "
            "of 0 and 1 for each but one, as from pd.get_dummies(column, drop_first=True)."
        ) from None

    # 3. Collect the columns of each covariate. `positions` has one for each site: with two sites,
    # the columns "method", "wind[a]" and "wind[b]" give {"method": [0, 0], "wind": [1, 2]}.
    tables = {}
    for name, positions in covariate_columns(list(frame.columns), sites).items():
        is_shared = len(set(positions)) == 1
        tables[name] = values[:, positions[:1] if is_shared else positions]
    if not tables:
        raise option_error("obs_exog has no column. Leave it out.", "obs_exog")
    return tables


def checked_obs_exog(tables: Mapping[str, np.ndarray], census: Census) -> dict[str, np.ndarray]:
    """Refuse a count without its covariates, or a covariate whose effect cannot be estimated."""
    is_counted = ~np.isnan(census.counts)
    for name, table in tables.items():
        quoted = repr(name).replace("{", "{{").replace("}", "}}")  # the message is a template
        refuse_cells(
            is_counted & np.isnan(table),
            census,
            f"obs_exog has no value of {quoted} for {{}}. Give one for every count, or set such "
            "counts to NaN.",
        )
    check_distinct(tables, census, is_counted)
    return {name: arguments.read_only(table.copy()) for name, table in tables.items()}


def check_distinct(tables: Mapping[str, np.ndarray], census: Census, used: np.ndarray) -> None:
    """Refuse a covariate of the count that the level, the trend or other covariates reproduce.

    `used` is (years, sites), and marks the counts that must tell them apart.
    `first_dependent_column` gives the position of the first column that a constant and the columns
    before it reproduce, or None if all are independent.
    """

    def varying_part(table: np.ndarray) -> np.ndarray:
        """Return the value for each used count less its site's mean, as (counts,)."""
        # A constant gives exactly 0. `within_sites` takes several tables along a last axis, and
        # here there is one. A NaN beside no count would spoil the means, and as 0 has no weight.
        return within_sites(np.nan_to_num(table)[:, :, None], used)[:, 0]

    # Each rival is something that the model already has. A missing covariate stands at its mean.
    # The keys are words for the message. A covariate that earlier rivals reproduce, such as a line
    # in time, is left out, so that any dependence found below is that of an `obs_exog`.
    rivals = {"the trend": varying_part(census.years[:, None].astype(float))}
    known = pd.DataFrame(census.covariates)
    covariates = known.fillna(known.mean()).to_numpy()
    for name, positions in covariate_columns(census.covariate_names, census.names).items():
        # `positions` has the covariate's column at each site, so this table is (years, sites).
        column = varying_part(covariates[:, positions])
        if first_dependent_column(np.column_stack([*rivals.values(), column])) is None:
            rivals[f"the covariate {name!r}"] = column

    for name, table in tables.items():
        column = varying_part(table)
        if not column.any():
            where = " at each site" if len(census.names) > 1 else ""
            raise CensusError(
                f"{name!r} in obs_exog is constant{where} in the fitted years, so its effect "
                "cannot be told from the size of the population. Leave it out. If its effect is "
                "known, put that in exposure."
            )
        if first_dependent_column(np.column_stack([*rivals.values(), column])) is not None:
            raise CensusError(_confounded_text(name, column, rivals))
        rivals[f"{name!r} in obs_exog"] = column


def _confounded_text(name: str, column: np.ndarray, rivals: Mapping[str, np.ndarray]) -> str:
    """Return the message for a `column` that some of the `rivals` reproduce."""
    # A rival takes part if the others cannot reproduce the column without it.
    involved = []
    for label in rivals:
        others = [values for other, values in rivals.items() if other != label]
        if first_dependent_column(np.column_stack([*others, column])) is None:
            involved.append(label)
    if involved == ["the trend"]:
        remedy = (
            "A steady change in the share that is seen looks just like one in the population. "
            "Leave it out, or make it the index if it only dates the rows."
        )
    else:
        remedy = "Leave one of them out."
    return f"{name!r} in obs_exog cannot be told from {' and '.join(involved)}. {remedy}"


def check_known_names(given: Mapping[str, np.ndarray], names: Sequence[str]) -> None:
    """Refuse the later years' `obs_exog` if it has a covariate that the fit did not have."""
    unknown = [name for name in given if name not in names]
    if unknown:
        raise CensusError(
            f"obs_exog has {list_sites(unknown)}, but that of the fit has {list_sites(names)}. "
            "Give it the same columns."
        )


def filled(table: np.ndarray) -> np.ndarray:
    """Return the table with each NaN replaced by the last value before it, or else the first."""
    return pd.DataFrame(table).ffill().bfill().to_numpy()
