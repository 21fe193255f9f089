"""Checks of counts from many sites or with zeros, and covariates that differ by site."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.alignment import (
    Rows,
    by_site,
    by_year,
    is_single,
    values_by_year,
)
from lifehistory_ts.census.alignment import list_sites as list_sites
from lifehistory_ts.census.arguments import read_only
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.labels import label_positions
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.census.years import list_years
from lifehistory_ts.exceptions import CensusError, option_error

OBSERVATIONS = ("lognormal", "poisson", "negative_binomial")
MAX_SITES, MAX_YEARS, MAX_CELLS = 500, 200, 20_000
_LARGEST_WHOLE = 1e12
_FEWEST_ABOVE_ZERO, _TOO_LONG_FOR_CHANCE = 3, 8
# A census names a covariate's column for a site name[site], and escapes a bracket that opens none.
_OPENS_SITE = re.compile(r"(?<!\\)\[")
_SPLINE = re.compile(r"\b(bs|cr|cc|te)\(.*\)\[\d+]")


def check_poisson(census: Census) -> None:
    for name, column in zip(census.names, census.counts.T, strict=True):
        if (fractional := column % 1 > 0).any():
            raise CensusError(
                f"{name!r} is not a whole number in {list_years(census.years[fractional])}, and "
                "a model of whole counts is for animals as they were counted. Give those counts, "
                "not means, densities or an index; for these leave observation out."
            )
        if np.nanmax(column) > _LARGEST_WHOLE:
            raise CensusError(
                f"{name!r} exceeds {_LARGEST_WHOLE:g}, too large for a whole count. Leave "
                "observation out."
            )
    if empty := [
        n for n, c in zip(census.names, census.counts.T, strict=True) if not (c > 0).any()
    ]:
        remedy = "Leave such sites out, as in counts.loc[:, counts.sum() > 0]."
        raise CensusError(
            f"Every count of {list_sites(empty)} is zero, which says nothing of how a population "
            f"changes. {remedy if len(census.names) > 1 else 'Check the column.'}"
        )
    if (above := int((census.counts > 0).sum())) < _FEWEST_ABOVE_ZERO:
        raise CensusError(
            f"Only {above} of the counts {'is' if above == 1 else 'are'} above zero, and the model "
            f"needs {_FEWEST_ABOVE_ZERO}. Add years or sites."
        )


def check_sites(census: Census, *, poisson: bool) -> None:
    years, sites = census.counts.shape
    if sites == 1:
        raise CensusError(
            f"MultiSiteAR needs a column for each of two or more sites, and got only "
            f"{census.names[0]!r}. For one series use StateSpaceAR. read_census turns a long table "
            "into columns."
        )
    if sites > MAX_SITES or years > MAX_YEARS or years * sites > MAX_CELLS:
        raise ValueError(
            f"{sites:,} sites over {years:,} years are past MultiSiteAR's limit of {MAX_SITES} "
            f"sites, {MAX_YEARS} years and {MAX_CELLS:,} for sites × years. Fit regions or periods "
            "apart."
        )
    if "total" in census.names:
        raise CensusError(
            "A column is named 'total', which the results use for the sum over sites. Drop it if "
            "it is that sum, and otherwise rename it."
        )
    if poisson:
        check_poisson(census)
    earlier: dict[bytes, str] = {}
    for name, column in zip(census.names, census.counts.T, strict=True):
        if not poisson and (column == 0).any():
            raise CensusError(
                f"{name!r} is zero in {list_years(census.years[column == 0])}, and lognormal "
                'counts cannot be. For whole counts pass observation="poisson". If those years '
                "were not counted, set them to NaN. No offset is ever added."
            )
        if len(np.unique(column[column > 0])) >= _TOO_LONG_FOR_CHANCE:
            shape = np.nan_to_num(column / np.nanmax(column), nan=-1).round(10).tobytes()
            if (twin := earlier.setdefault(shape, name)) != name:
                raise CensusError(
                    f"{name!r} is a copy or an exact multiple of {twin!r}, so it adds nothing and "
                    "would count the same evidence twice. Leave one of them out."
                )
    if not (np.nanmax(census.counts, axis=0) > np.nanmin(census.counts, axis=0)).any():
        raise CensusError("No site's count ever changes. Regulation shows only in fluctuations.")


def refuse_cells(wrong: np.ndarray, census: Census, message: str) -> None:
    """Raise `message` with the first site that has `wrong` (years, sites), and those years."""
    if wrong.any():
        first, *others = np.flatnonzero(wrong.any(axis=0))
        where = f"{census.names[first]!r} in {list_years(census.years[wrong[:, first]])}"
        also = f" The same holds at {list_sites(census.names[i] for i in others)}."
        raise CensusError(message.format(where) + also * bool(others))


def counted_span(counts: np.ndarray) -> np.ndarray:
    """(years, sites): true from each site's first count to its last."""
    seen = ~np.isnan(counts)
    return np.maximum.accumulate(seen) & np.maximum.accumulate(seen[::-1])[::-1]


def existence(exists: Any, census: Census, rows: Rows) -> np.ndarray | None:
    """(years, sites): when each site existed. A year without a row or a count is like the last."""
    if exists is None:
        return None
    if isinstance(exists, str) and exists == "counted":
        return read_only(counted_span(census.counts))
    if is_single(exists):
        raise option_error(
            f'exists must be "counted", or a table of True and False shaped like the counts, not '
            f"{exists!r}.",
            "exists",
        )
    table = values_by_year("exists", exists, rows, census.years, census.names)
    if table.ndim == 1:
        raise CensusError("exists has one column. Give it a column for each site, as the counts.")
    for row in np.flatnonzero(np.isnan(table).all(axis=1) & ~census.visited):
        table[row] = table[row - 1]
    refuse_cells(
        ~np.isin(table, (0, 1)),
        census,
        "exists is neither True nor False for {}. Give one of them for every site and year.",
    )
    refuse_cells(
        (table == 0) & ~np.isnan(census.counts),
        census,
        "There is a count for {}, when exists says that the site did not exist. Set such counts "
        "to NaN, as in counts.where(exists), or correct exists.",
    )
    return read_only(table == 1)


def escaped(name: str) -> str:
    return _OPENS_SITE.sub(r"\\[", name)


def unescaped(name: str) -> str:
    return name.replace("\\[", "[")


def site_covariates(
    exog: Any,
    rows: Rows,
    sites: Sequence[str],
    data_columns: Collection[str] | None = None,
    bare_name: str | None = "x",
    names: Sequence[str] = (),
) -> pd.DataFrame:
    """As `by_year`, with a column ``name[site]`` for each site where a covariate differs by site.

    That is a table in a dictionary, (name, site) columns, columns named so already, or a table of
    the sites alone, which is called `bare_name` if there is one.
    """

    def columns_of(name: str, table: pd.DataFrame) -> pd.DataFrame:
        if table.shape[1] == 1 and not label_positions(table.columns, sites):
            return table.set_axis([name], axis=1)
        table = by_site(f"The covariate {name!r}", table, sites)
        return table.set_axis([f"{escaped(name)}[{site}]" for site in sites], axis=1)

    if isinstance(table := as_pandas(exog), pd.DataFrame):
        if table.columns.nlevels == 2:
            if len(label_positions(table.columns.unique(0), sites)) == len(sites):
                table = table.swaplevel(axis=1)
            exog = {name: table[name] for name in table.columns.unique(0)}
        elif bare_name and len(matched := label_positions(table.columns, sites)) > 1:
            exog = {bare_name: exog}
            others = table.columns.delete(list(matched.values()))
            if data_columns is None and len(by_year("exog", table, rows).columns) > len(matched):
                raise CensusError(
                    f"exog has columns for sites, and also {list_sites(others)}. Name each "
                    "covariate, as in exog={'rain': table, 'nao': series}."
                )
    table = by_year("exog", exog, rows, data_columns=data_columns, names=names, nested=columns_of)
    return table.rename(columns=_spelt_as_sites(list(table.columns), sites))


def _spelt_as_sites(names: list[str], sites: Sequence[str]) -> dict[str, str]:
    """The census's names for columns that the caller named ``name[site]``, or that only seem so."""
    renamed = {name: escaped(name) for name in names if _SPLINE.search(name)}
    endings: dict[str, dict[str, str]] = {}
    for name in names:
        for bracket in _OPENS_SITE.finditer(name) if name.endswith("]") else ():
            endings.setdefault(name[: bracket.start()], {})[name[bracket.end() : -1]] = name
    for stem, columns in endings.items():
        positions, listed = label_positions(columns, sites), list(columns.values())
        for site, position in positions.items() if len(positions) > 1 else ():
            renamed.setdefault(listed[position], f"{escaped(stem)}[{site}]")
    return renamed


def covariate_columns(names: Sequence[str], sites: Sequence[str]) -> dict[str, list[int]]:
    """For each covariate, the column that holds it at each site."""
    covariates: dict[str, dict[str, int]] = {}
    for position, name in enumerate(names):
        stem, site, *_ = *_OPENS_SITE.split(name, maxsplit=1), ""
        if len(sites) > 1 and site.endswith("]") and site[:-1] in sites and stem not in names:
            covariates.setdefault(stem, {})[site[:-1]] = position
        else:
            covariates[name] = dict.fromkeys(sites, position)
    for stem, columns in covariates.items():
        if absent := [site for site in sites if site not in columns]:
            raise CensusError(
                f"The covariate {stem!r} differs by site, but has no column for "
                f"{list_sites(absent)}. Give one for every site."
            )
        if strays := [n for n in covariates if n.startswith(f"{stem}[") and n.endswith("]")]:
            raise CensusError(
                f"exog has {list_sites(strays)}, but the counts have no such site. Give {stem!r} "
                "the columns of the counts."
            )
    return {
        unescaped(stem): [columns[site] for site in sites] for stem, columns in covariates.items()
    }
