"""Check counts from many sites, and whole counts, and read covariates that differ by site.

In a census of sites, `counts` is (years, sites) and `names` holds the sites. Its covariates are one
flat table, in which a covariate that differs by site has a column ``name[site]`` for each site.
Where a bracket in a column's name opens no site, as in a spline's ``bs(x, 3)[0]``, it is *escaped*
with a backslash. Users see names with that backslash removed.

`Rows` are the years and labels of the user's table of counts, which a bare array follows.

`label_positions(labels, sites)` maps each site that is among the labels to its position there,
whatever its case and spacing. `list_years` and `list_sites` shorten a list for a message.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.alignment import Rows, by_site, by_year, is_single, values_by_year
from lifehistory_ts.census.alignment import list_sites as list_sites
from lifehistory_ts.census.arguments import read_only
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.labels import label_positions
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.census.years import list_years
from lifehistory_ts.exceptions import CensusError, option_error
from lifehistory_ts.warning_control import warn

OBSERVATIONS = ("lognormal", "poisson", "negative_binomial")
MAX_SITES = 500
MAX_YEARS = 200
MAX_CELLS = 20_000  # sites × years
_LARGEST_WHOLE = 1e12
_FEWEST_ABOVE_ZERO = 3
_TOO_MANY_FOR_CHANCE = 8  # distinct counts, at which two sites are not proportional by chance
_DECIMALS_COMPARED = 10
_FEWEST_SITES_BY_WIDTH = 3  # two sites may well have two shared covariates
_OPENS_SITE = re.compile(r"(?<!\\)\[")  # a bracket that is not escaped
_SPLINE_COLUMN = re.compile(r"\b(bs|cr|cc|te)\(.*\)\[\d+]")  # as patsy names them


def check_poisson(census: Census) -> None:
    """Refuse counts that are not whole numbers, or that have too few above zero.

    These are the checks for every model of whole counts, Poisson or negative binomial. Each column
    must have a count above zero, and the census as a whole must have `_FEWEST_ABOVE_ZERO`.
    """
    # This comes first, because the advice below, to use logarithms instead, fails with zeros.
    census.refuse_zeros_among_fractions()
    for name, column in zip(census.names, census.counts.T, strict=True):
        is_fractional = column % 1 > 0  # False for NaN, a year without a count
        if is_fractional.any():
            raise CensusError(
                f"{name!r} is not a whole number in {list_years(census.years[is_fractional])}, and "
                "a model of whole counts is for animals as they were counted. Give those counts, "
                "not means, densities or an index; for these leave observation out."
            )
        if np.nanmax(column) > _LARGEST_WHOLE:
            raise CensusError(
                f"{name!r} exceeds {_LARGEST_WHOLE:g}, too large for a whole count. Leave "
                "observation out."
            )

    is_positive = census.counts > 0
    empty_sites = [census.names[site] for site in np.flatnonzero(~is_positive.any(axis=0))]
    if empty_sites:
        if len(census.names) > 1:
            remedy = "Leave such sites out, as in counts.loc[:, counts.sum() > 0]."
        else:
            remedy = "Check the column."
        raise CensusError(
            f"Every count of {list_sites(empty_sites)} is zero, which says nothing of how a "
            f"population changes. {remedy}"
        )
    n_positive = int(is_positive.sum())
    if n_positive < _FEWEST_ABOVE_ZERO:
        verb = "is" if n_positive == 1 else "are"
        raise CensusError(
            f"Only {n_positive} of the counts {verb} above zero, and the model needs "
            f"{_FEWEST_ABOVE_ZERO}. Add years or sites."
        )


def check_sites(census: Census, *, poisson: bool) -> None:
    """Refuse a census that `MultiSiteAR` cannot fit, as whole counts if `poisson` or lognormal."""
    _check_columns_are_sites(census)
    # Data with both zeros and fractions suit neither kind of model, and get a message of their own.
    census.refuse_zeros_among_fractions()
    if poisson:
        check_poisson(census)

    # This has the first site with each pattern of gaps and relative counts, to find copies.
    site_of_pattern: dict[bytes, str] = {}
    for name, column in zip(census.names, census.counts.T, strict=True):
        if not poisson and (column == 0).any():
            raise CensusError(
                f"{name!r} is zero in {list_years(census.years[column == 0])}, and lognormal "
                'counts cannot be. For whole counts pass observation="poisson". If those years '
                "were not counted, set them to NaN. No offset is ever added."
            )
        if len(np.unique(column[column > 0])) < _TOO_MANY_FOR_CHANCE:
            continue  # with so few distinct counts, two sites could be proportional by chance
        pattern = _pattern_of(column)
        if pattern in site_of_pattern:
            raise CensusError(
                f"{name!r} is a copy or an exact multiple of {site_of_pattern[pattern]!r}, so it "
                "adds nothing and would count the same evidence twice. Leave one of them out."
            )
        site_of_pattern[pattern] = name

    ever_changes = np.nanmax(census.counts, axis=0) > np.nanmin(census.counts, axis=0)
    if not ever_changes.any():
        raise CensusError("No site's count ever changes. Regulation shows only in fluctuations.")


def _check_columns_are_sites(census: Census) -> None:
    """Refuse a single column, a table past the limits of size, and a column named "total"."""
    n_years, n_sites = census.counts.shape
    if n_sites == 1:
        raise CensusError(
            f"MultiSiteAR needs a column for each of two or more sites, and got only "
            f"{census.names[0]!r}. For one series use StateSpaceAR. read_census turns a long table "
            "into columns."
        )
    if n_sites > MAX_SITES or n_years > MAX_YEARS or n_years * n_sites > MAX_CELLS:
        raise ValueError(
            f"{n_sites:,} sites over {n_years:,} years are past MultiSiteAR's limit of {MAX_SITES} "
            f"sites, {MAX_YEARS} years and {MAX_CELLS:,} for sites x years. Fit regions or periods "
            "apart."
        )
    if "total" in census.names:
        raise CensusError(
            "A column is named 'total', which the results use for the sum over sites. Drop it if "
            "it is that sum, and otherwise rename it."
        )


def _pattern_of(counts: np.ndarray) -> bytes:
    """Return a key that two sites share if they have the same gaps and proportional counts."""
    relative = counts / np.nanmax(counts)
    return np.nan_to_num(relative, nan=-1).round(_DECIMALS_COMPARED).tobytes()


def refuse_cells(wrong: np.ndarray, census: Census, message: str) -> None:
    """Raise `message` if any cell of `wrong`, (years, sites), is True.

    The ``{}`` in the message is replaced by the first such site and its years.
    """
    wrong_sites = np.flatnonzero(wrong.any(axis=0))
    if not len(wrong_sites):
        return
    first = wrong_sites[0]
    text = message.format(f"{census.names[first]!r} in {list_years(census.years[wrong[:, first]])}")
    others = [census.names[site] for site in wrong_sites[1:]]
    if others:
        text += f" The same holds at {list_sites(others)}."
    raise CensusError(text)


def counted_span(counts: np.ndarray) -> np.ndarray:
    """Return a mask, (years, sites), that is True from each site's first count to its last."""
    is_counted = ~np.isnan(counts)
    from_first = np.maximum.accumulate(is_counted)
    until_last = np.maximum.accumulate(is_counted[::-1])[::-1]
    return from_first & until_last


def existence(exists: Any, census: Census, rows: Rows) -> np.ndarray | None:
    """Return a mask, (years, sites), of when each site existed, from the user's option `exists`.

    The option has three forms. None says that all sites always existed, and gives None. "counted"
    takes each site to exist from its first count to its last. A table of True and False is checked
    against the counts. The mask is read-only.
    """
    if exists is None:
        return None
    if isinstance(exists, str) and exists == "counted":
        return read_only(counted_span(census.counts))
    # Any other single value is wrong. The last argument records which option is at fault.
    if is_single(exists):
        raise option_error(
            f'exists must be "counted", or a table of True and False shaped like the counts, not '
            f"{exists!r}.",
            "exists",
        )

    # This is a new array of floats, (years, sites), or (years,) if the user gave a single column.
    # True has become 1 and False 0, and a year or a cell that the user left out is NaN.
    table = values_by_year("exists", exists, rows, census.years, census.names)
    if table.ndim == 1:
        raise CensusError("exists has one column. Give it a column for each site, as the counts.")
    # A year that is missing from both the table and the counts is like the year before. `visited`
    # flags the years with any count. The first year of a census has one, so `row` is never 0, and
    # the rows are filled in order, so a gap of several years is filled too.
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
    """Return a name with each bracket marked as one that opens no site."""
    return _OPENS_SITE.sub(r"\\[", name)


def unescaped(name: str) -> str:
    """Return a column's name as users see it."""
    return name.replace("\\[", "[")


def site_covariates(
    exog: Any,
    rows: Rows,
    sites: Sequence[str],
    data_columns: Collection[str] | None = None,
    bare_name: str | None = "x",
    names: Sequence[str] = (),
    *,
    what: str = "exog",
) -> pd.DataFrame:
    """Return `exog` by year, with a column ``name[site]`` where a covariate differs by site.

    The user can give such a covariate in four ways:

    - as a table of the sites within a dictionary, as in ``{"rain": table}``;
    - in columns with two levels, the name and the site, in either order;
    - in columns that are named ``name[site]`` already;
    - as a table of the sites alone. It is then called `bare_name`; None rules this way out.

    `by_year` dates the rows, by a year column, the index or else the counts' `rows`. It drops a
    year column, unless that is among the `data_columns`, the names known to be covariates. A fit
    passes None, for all columns, so that a column "year" is a trend. Later years, as in a forecast,
    pass the columns that the fit read. They also pass the fit's `names`, which are given in order
    to the columns of an array or a list. `what` is the name of the user's argument, for messages.
    """
    # 1. Turn two levels of columns, or a table of the sites alone, into a dictionary.
    # `given` is converted from polars and the like, so that its columns can be inspected. But it is
    # `exog` that goes on to `by_year`, which must see whether the user's own object had an index.
    # `label_positions` maps each site that is among some labels to its position there.
    given = as_pandas(exog)
    if isinstance(given, pd.DataFrame) and given.columns.nlevels == 2:
        # The first level is taken for the sites only if it has every one of them. Otherwise it
        # holds the names, as in ("rain", "north").
        sites_in_first_level = label_positions(given.columns.unique(0), sites)
        if len(sites_in_first_level) == len(sites):
            given = given.swaplevel(axis=1)  # the names go first, and the sites second
        exog = {name: given[name] for name in given.columns.unique(0)}
    elif not names and _is_array_of_sites(given, sites):  # `names` would settle what it holds
        warn(
            f"{what} is an array with as many columns as there are sites. It was taken for "
            f"{len(sites)} covariates that all sites share. For one that differs by site, name "
            f"it, as in {what}={{'rain': array}}; for several shared ones, use a DataFrame."
        )
    elif isinstance(given, pd.DataFrame) and bare_name:
        site_columns = list(label_positions(given.columns, sites).values())
        # Here two columns that are named as sites are enough, so that a table which lacks a site is
        # refused in step 2, and not read as covariates that all share. One alone stays a covariate.
        if len(site_columns) > 1:
            if data_columns is None:  # in a fit, any other column would be dropped in silence
                _refuse_other_columns(what, given, site_columns, rows)
            exog = {bare_name: exog}

    # 2. Date the rows, and name the columns of each table in a dictionary.
    def name_columns(name: str, entry: pd.DataFrame) -> pd.DataFrame:
        """Return the dictionary's `entry` with the column `name`, or ``name[site]`` for each."""
        # A single column holds for all sites, unless it is named as one of them.
        is_shared_by_sites = entry.shape[1] == 1 and not label_positions(entry.columns, sites)
        if is_shared_by_sites:
            return entry.set_axis([name], axis=1)
        # This puts the columns in the order of `sites`, and refuses a table that lacks a site.
        entry = by_site(f"The covariate {name!r}", entry, sites)
        return entry.set_axis([f"{escaped(name)}[{site}]" for site in sites], axis=1)

    # `by_year` calls `nested` with the key and the dated table of an entry of a dictionary, and
    # joins the results side by side.
    table = by_year(what, exog, rows, data_columns=data_columns, names=names, nested=name_columns)

    # 3. Respell the names that came with brackets: rain[north] becomes rain[North].
    return table.rename(columns=_census_spellings(list(table.columns), sites))


def _is_array_of_sites(given: Any, sites: Sequence[str]) -> bool:
    """Return whether an array has a column for each of so many sites that it is hardly chance."""
    if not isinstance(given, np.ndarray) or len(sites) < _FEWEST_SITES_BY_WIDTH:
        return False
    return given.shape[1:] == (len(sites),)


def _refuse_other_columns(
    what: str, table: pd.DataFrame, site_columns: list[int], rows: Rows
) -> None:
    """Refuse a table that has more than the sites, at these positions, and a year column."""
    without_years = by_year(what, table, rows)
    if len(without_years.columns) > len(site_columns):
        others = table.columns.delete(site_columns)
        raise CensusError(
            f"{what} has columns for sites, and also {list_sites(others)}. Name each "
            f"covariate, as in {what}={{'rain': table, 'nao': series}}."
        )


def _census_spellings(names: list[str], sites: Sequence[str]) -> dict[str, str]:
    """Return the census's spelling of each of the user's column `names` that needs another.

    Columns such as ``rain[North]`` take the census's spelling of their site. A spline's columns
    would pass for those of the sites 0, 1, 2, ..., so their brackets are escaped.
    """
    spellings = {name: escaped(name) for name in names if _SPLINE_COLUMN.search(name)}

    # Read each name as stem[label]. Both parts may hold brackets, so try every bracket in turn:
    # "snow[cm][a]" gives the stem "snow" with the label "cm][a", and "snow[cm]" with "a".
    names_by_stem: dict[str, dict[str, str]] = {}  # stem -> label -> the column's name
    for name in names:
        if not name.endswith("]"):
            continue
        for bracket in _OPENS_SITE.finditer(name):
            stem = name[: bracket.start()]
            label = name[bracket.end() : -1]
            names_by_stem.setdefault(stem, {})[label] = name

    # A stem is a covariate by site if at least two of its labels are sites.
    for stem, name_of_label in names_by_stem.items():
        labels = list(name_of_label)
        positions = label_positions(labels, sites)
        if len(positions) < 2:
            continue
        for site, position in positions.items():
            name = name_of_label[labels[position]]
            # A name keeps the first spelling that it got, so a spline's stays escaped.
            spellings.setdefault(name, f"{escaped(stem)}[{site}]")
    return spellings


def covariate_columns(names: Sequence[str], sites: Sequence[str]) -> dict[str, list[int]]:
    """Return, for each covariate, the position among the census's column `names` for each site.

    With the sites a and b, the names ``["nao", "rain[a]", "rain[b]"]`` give
    ``{"nao": [0, 0], "rain": [1, 2]}``.
    """
    positions: dict[str, dict[str, int]] = {}  # covariate -> site -> position
    for position, name in enumerate(names):
        stem, site = _stem_and_label(name)
        # rain[a] is site a's column of "rain", unless the census has one series, or another column
        # is itself named "rain".
        can_be_by_site = len(sites) > 1 and stem not in names
        if can_be_by_site and site is not None and site in sites:
            positions.setdefault(stem, {})[site] = position
        else:
            # Any other column is a covariate of its own, which all sites share.
            positions[name] = dict.fromkeys(sites, position)

    columns = {}
    for covariate, position_of_site in positions.items():
        absent = [site for site in sites if site not in position_of_site]
        if absent:
            raise CensusError(
                f"The covariate {covariate!r} differs by site, but has no column for "
                f"{list_sites(absent)}. Give one for every site."
            )
        # A column such as rain[c], of no known site, was taken above for a covariate of its own.
        strays = [
            other
            for other in positions
            if other.startswith(f"{covariate}[") and other.endswith("]")
        ]
        if strays:
            raise CensusError(
                f"exog has {list_sites(strays)}, but the counts have no such site. Give "
                f"{covariate!r} the columns of the counts."
            )
        columns[unescaped(covariate)] = [position_of_site[site] for site in sites]
    return columns


def _stem_and_label(name: str) -> tuple[str, str | None]:
    """Split ``stem[label]`` at its first bracket that is not escaped. Other names have no label."""
    bracket = _OPENS_SITE.search(name)
    if bracket is None or not name.endswith("]"):
        return name, None
    return name[: bracket.start()], name[bracket.end() : -1]
