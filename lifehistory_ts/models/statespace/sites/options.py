"""What sets a scheme's columns and options apart from those of one series.

Each site has gaps of its own, and may have covariates of its own. The known error and the existence
of the sites may be tables with a row for each year and a column for each site.

`ColumnRules` tells the shared code how to treat a model's columns. A `YearlyOption` tells it how an
option is `continued` when years are appended, with the user's `given` values or None, and how it is
`restricted` to a part of the census.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.alignment import Rows, is_single, values_by_year
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.sites import covariate_columns, escaped, list_sites, site_covariates
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.models.base.columns import ColumnRules
from lifehistory_ts.models.base.family import Appended, YearlyOption
from lifehistory_ts.models.base.yearly_options import KnownError


class SiteColumns(ColumnRules):
    """The rules for columns that are sites. All sites share one regression."""

    are_sites = True
    usable_count = "count"

    def usable_years(self, census: Census) -> np.ndarray:
        return census.visited

    def describe(self, names: Sequence[str]) -> str:
        return list_sites(names)

    def equations(self, census: Census) -> int:
        return 1

    def sample_size(self, *, years: int, values: int) -> int:
        return values

    def given_covariates(self, exog: Any, rows: Rows, names: Sequence[str]) -> Any:
        return site_covariates(exog, rows, names)

    def formula_covariates(self, design: pd.DataFrame) -> pd.DataFrame:
        # A column named "rain[north]" is a covariate at one site, but the [0] of a spline is not.
        return design.rename(columns=escaped)

    def future_covariates(
        self, census: Census, exog: Any, rows: Rows, *, read: Sequence[str], names: Sequence[str]
    ) -> pd.DataFrame | None:
        # For each covariate, this is the column that holds it at each site.
        columns = covariate_columns(census.covariate_names, census.names)
        differs_by_site = any(len(set(positions)) > 1 for positions in columns.values())
        if not differs_by_site:
            return None  # the usual rules for reading future covariates then serve
        # With one covariate, a bare table of sites can only be that covariate.
        bare_name = None
        if len(columns) == 1:
            bare_name = next(iter(columns))
        return site_covariates(exog, rows, census.names, read, bare_name, names)

    def check_unused(self, unused: Sequence[Any]) -> None:
        if len(unused):
            raise CensusError(
                f"{list(unused)} are not sites of this fit. Leave them out, or build the model "
                "again."
            )


def _longer_table(
    name: str, table: np.ndarray, given: Any, usual: np.ndarray, census: Census
) -> np.ndarray:
    """Add rows to a (years, sites) `table` for the later years of the longer `census`.

    They hold the user's `given` values, or without any the `usual` value of each site.

    `given` is one number, or values by year, which may have a column for each site. `name` is the
    option's name, for error messages.
    """
    years = census.years[len(table) :]
    if given is None:
        new = usual
    elif is_single(given):
        new = np.array(arguments.real_number(name, given))
    else:
        new = values_by_year(name, given, Rows(years), years, census.names).reshape(len(years), -1)
    return np.vstack([table, np.broadcast_to(new, (len(years), table.shape[1]))])


def _restricted_table(value: Any, census: Census, part: Census) -> Any:
    """Take from a (years, sites) table the rows and columns of `part`. Other values stay."""
    if not isinstance(value, np.ndarray):
        return value
    return value[np.ix_(np.isin(census.years, part.years), np.isin(census.names, part.names))]


class KnownErrorBySite(KnownError):
    """The known error of each count, by year or as a table by year and site."""

    def continued(self, given: Any, appended: Appended) -> Any:
        table = appended.past.options.get(self.name)
        if not isinstance(table, np.ndarray):
            return super().continued(given, appended)
        # A site's error goes on if it was the same for all its counts. Otherwise it is NaN, unless
        # the user gives it. The table has 0 in gaps, which must not count as a site's least value.
        of_counts = np.where(np.isnan(appended.past.census.counts), np.nan, table)
        largest = table.max(axis=0)
        usual = np.where(np.nanmin(of_counts, axis=0) == largest, largest, np.nan)
        return _longer_table(self.name, table, given, usual, appended.census)

    def restricted(self, value: Any, census: Census, part: Census) -> Any:
        return _restricted_table(value, census, part)


class Existence(YearlyOption):
    """Whether each site exists in each year: a table by year and site, or a rule in words."""

    name = "exists"
    is_split_by_series = False

    def continued(self, given: Any, appended: Appended) -> Any:
        table = appended.past.options.get(self.name)
        if isinstance(table, np.ndarray):
            return _longer_table(self.name, table, given, table[-1], appended.census)
        if given is not None:
            raise ValueError("The fit had no table for exists. To give one, build the model again.")
        return table

    def restricted(self, value: Any, census: Census, part: Census) -> Any:
        return _restricted_table(value, census, part)
