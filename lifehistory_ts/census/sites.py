"""Checks of counts from many sites or with zeros, and covariates that differ by site."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.tables import as_pandas, from_columns
from lifehistory_ts.census.years import list_years
from lifehistory_ts.exceptions import CensusError

OBSERVATIONS = ("lognormal", "poisson")
MAX_SITES, MAX_YEARS, MAX_CELLS = 500, 200, 20_000
_LARGEST_WHOLE = 1e12
_FEWEST_ABOVE_ZERO, _TOO_LONG_FOR_CHANCE = 3, 8
_LISTED = 6


def list_sites(names: Iterable[str]) -> str:
    names = list(map(repr, names))
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def check_poisson(census: Census) -> None:
    for name, column in zip(census.names, census.counts.T, strict=True):
        if (fractional := column % 1 > 0).any():
            raise CensusError(
                f"{name!r} is not a whole number in {list_years(census.years[fractional])}, and "
                'observation="poisson" is for animals as they were counted. Give those counts, '
                "not means, densities or an index; for these leave observation out."
            )
        if np.nanmax(column) > _LARGEST_WHOLE:
            raise CensusError(
                f"{name!r} exceeds {_LARGEST_WHOLE:g}, too large for a Poisson count. Leave "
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


def flatten_by_site(exog: Any) -> Any:
    """A mapping of names to Series or tables, or (name, site) columns, as ``name[site]``."""
    if isinstance(exog, pd.DataFrame) and exog.columns.nlevels == 2:
        exog = {name: exog[name] for name in exog.columns.unique(0)}
    if not isinstance(exog, Mapping):
        return exog
    columns = {}
    for name, values in exog.items():
        if not isinstance(table := as_pandas(values), pd.DataFrame):
            columns[name] = values
        elif table.shape[1] == 1:
            columns[name] = table.iloc[:, 0]
        else:
            columns |= {f"{name}[{site}]": column for site, column in table.items()}
    return from_columns(columns)


def covariate_columns(names: Sequence[str], sites: Sequence[str]) -> dict[str, list[int]]:
    """For each covariate, the column that holds it at each site."""
    found: dict[str, dict[str, int]] = {}
    for position, name in enumerate(names):
        stem, _, site = name.partition("[")
        own = len(sites) > 1 and site.endswith("]") and site[:-1] in sites and stem not in names
        if own:
            found.setdefault(stem, {})[site[:-1]] = position
        else:
            found[name] = dict.fromkeys(sites, position)
    for stem, columns in found.items():
        if absent := [site for site in sites if site not in columns]:
            raise CensusError(
                f"The covariate {stem!r} differs by site, but has no column for "
                f"{list_sites(absent)}. Give one for every site."
            )
        if strays := [n for n in found if n.startswith(f"{stem}[") and n.endswith("]")]:
            raise CensusError(
                f"exog has {list_sites(strays)}, but the counts have no such site. Give {stem!r} "
                "the columns of the counts."
            )
    return {stem: [columns[site] for site in sites] for stem, columns in found.items()}
