"""Guess whether a column of a user's table holds the years, when `time=` did not say.

Every such guess outside the file reader is made here. `year_naming` grades a name, and each caller
asks for the grade that its step needs: to use a column as the years takes a plainer name than to
ask the user about it. The other functions look at the cells too.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from enum import IntEnum

import numpy as np
import pandas as pd

from lifehistory_ts.census.reading.cells import from_value, name_key
from lifehistory_ts.census.reading.year_labels import FIRST_YEAR, Naming, is_year_run, naming

_NEAR_YEARS = 30  # a column that keeps this close to the expected years may be the true ones
_CELLS_SAMPLED = 20
_LARGEST_FOUR_DIGITS = 9999
_TIME_WORD = re.compile(r"year|(yr|date|season|time|^t|day|week|month|generation|step|period)s?$")
_YEAR_OR_DATE = re.compile(r"\d{4}|\d\d?[-/.]\d\d?[-/.]\d")  # 1990, or 1/6/90


class YearNaming(IntEnum):
    """The grades of how plainly a name says "the years". A higher grade implies the lower ones."""

    NONE = 0
    TIME_WORD = 1  # "generation", "t" or "census_year"
    DATE = 2  # "time", "date" or "season", whose calendar year may not be that of the census
    SYNONYM = 3  # "years" or "yr"
    YEAR = 4  # "year" itself


def year_naming(name: object) -> YearNaming:
    """Return the grade of a column's or index's name, whatever its case, spaces and underscores."""
    key = name_key(name)
    if key == "year":
        return YearNaming.YEAR
    if key in ("years", "yr"):
        return YearNaming.SYNONYM
    if key in ("time", "date", "season"):
        return YearNaming.DATE
    if _TIME_WORD.search(key):
        return YearNaming.TIME_WORD
    return YearNaming.NONE


def is_named_like_years(name: object) -> bool:
    """Return whether a name is one that a year column usually has, such as "Year" or "date"."""
    return year_naming(name) >= YearNaming.DATE


def column_named_year(names: Iterable[Hashable]) -> Hashable | None:
    """Return the name that spells "year", or None unless exactly one does."""
    matches = [name for name in names if year_naming(name) == YearNaming.YEAR]
    return matches[0] if len(matches) == 1 else None


def name_and_cells_suggest_years(name: object, column: pd.Series, expected: np.ndarray) -> bool:
    """Return whether a column is named like years, and has a date or a likely year in some cell.

    This tells a column of years from season="wet", or from the time of day. A number is a likely
    year if it has four digits or is among the `expected` years.
    """
    if not is_named_like_years(name):
        return False
    if column.dtype.kind in "iuf":
        has_four_digits = column.between(FIRST_YEAR, _LARGEST_FOUR_DIGITS)
        return bool((column.isin(expected) | has_four_digits).any())
    return any(_YEAR_OR_DATE.search(str(cell)) for cell in column)


def name_or_cells_suggest_years(name: object, column: pd.Series) -> bool:
    """Return whether the file reader would take a column for years, by its name or first cells."""
    if naming(str(name)) in (Naming.WHOLLY, Naming.STEP):
        return True
    return is_year_run([from_value(cell) for cell in column.iloc[:_CELLS_SAMPLED]])


def cells_suggest_other_years(column: pd.Series, expected: np.ndarray) -> bool:
    """Return whether a column's cells start with years near the `expected` ones, yet not those."""
    leading_years = column.astype(str).str.extract(r"^(\d{4})(?!\d)")[0].astype(float)
    if expected[0] < FIRST_YEAR:  # the census counts steps, and not calendar years
        return False
    are_near = ((leading_years - expected).abs() <= _NEAR_YEARS).all()
    return bool(are_near and (leading_years != expected).any())
