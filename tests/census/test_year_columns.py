"""A year column is guessed in one way everywhere."""

import numpy as np
import pandas as pd
import pytest

import lifehistory_ts as lh
from lifehistory_ts.census import year_columns
from lifehistory_ts.census.alignment import Rows, values_by_year
from lifehistory_ts.census.year_columns import YearNaming, year_naming

LYNX = lh.datasets.load_lynx().iloc[:30]
YEARS = LYNX.index.to_numpy()
USUAL_NAMES = ["year", " Year ", "YEAR_", "years", "Yr", "time", "Date", "season"]


@pytest.mark.parametrize(
    ("grade", "names"),
    [
        (YearNaming.YEAR, ["year", "Year", " YEAR ", "year_", "\ufeffyear"]),
        (YearNaming.SYNONYM, ["years", "Yr"]),
        (YearNaming.DATE, ["time", "Date", "season "]),
        (YearNaming.TIME_WORD, ["t", "census_year", "year of count", "Generations", "time step"]),
        (YearNaming.NONE, ["count", "site", "", None, 1990, ("a", "b")]),
    ],
)
def test_grades_of_names(grade, names):
    assert {year_naming(name) for name in names} == {grade}


@pytest.mark.parametrize("name", USUAL_NAMES)
def test_a_usual_name_is_recognised_everywhere(name):
    table = pd.DataFrame({name: YEARS, "count": LYNX.to_numpy()})
    with pytest.raises(lh.CensusError, match="is not indexed by it"):
        lh.StageStructuredAR(table, maturity=1)
    with pytest.raises(lh.CensusError, match="looks like the years"):
        lh.fluctuation_stats(table)
    read = values_by_year("count", table.iloc[::-1].reset_index(drop=True), Rows(YEARS), YEARS)
    np.testing.assert_array_equal(read, LYNX)


@pytest.mark.parametrize("name", ["t", "day", "yearlings"])
def test_a_class_may_be_named_with_a_word_of_time(name):
    table = pd.DataFrame({name: LYNX.to_numpy(), "adults": LYNX.to_numpy()[::-1]})
    lh.AgeStructuredVAR(table)


def test_only_one_column_can_be_the_year():
    assert year_columns.column_named_year(["site", " Year"]) == " Year"
    assert year_columns.column_named_year(["year", "Year"]) is None
    assert year_columns.column_named_year(["date"]) is None


def test_cells_tell_years_from_other_values():
    def suggests(name, cells):
        return year_columns.name_and_cells_suggest_years(name, pd.Series(cells), np.arange(3))

    assert suggests("season", ["1990/91"]) and suggests("date", ["1/6/90"])
    assert suggests("time", [2]) and suggests("time", [1990])
    assert not suggests("season", ["wet"]) and not suggests("time", [14.5])
    assert not suggests("count", [1990])

    assert year_columns.name_or_cells_suggest_years("Jahr", pd.Series([1, 2]))
    assert year_columns.name_or_cells_suggest_years("x", pd.Series([1990, 1991, 1992]))
    assert not year_columns.name_or_cells_suggest_years("x", pd.Series([1990, 1400, 2100]))


@pytest.mark.parametrize(
    ("cell", "expected"), [(2001, False), (2003, True), ("2031-06-01", True), (2032, False)]
)
def test_cells_near_the_expected_years_may_be_other_years(cell, expected):
    assert year_columns.cells_suggest_other_years(pd.Series([cell]), np.array([2001])) is expected
