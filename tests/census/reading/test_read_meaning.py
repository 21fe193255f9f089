"""Columns that are left out, but say what the counts mean. A warning not asked for is an error."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import lifehistory_ts as lh


def case(name):
    return next((Path(__file__).parent / "cases").glob(f"{name}.*")).read_text()


def read(text, **options):
    return lh.read_census(io.StringIO(text), **options)


def refused(words):
    return pytest.raises(lh.CensusError, match=re.escape(words))


def warned(words):
    return pytest.warns(lh.LifeHistoryWarning, match=re.escape(words))


def with_column(name, *cells):
    rows = [f"{year},{year - 1950},{cell}" for year, cell in enumerate(cells, 1990)]
    return "\n".join([f"year,count,{name}", *rows])


# Units and methods


def test_a_change_of_unit_is_named_with_its_year():
    with warned("'unit' was left out, but it changes from 'individuals' to 'pairs' in 2012"):
        table = read(case("method"))
    assert list(table) == ["count"]
    apart = read(case("method"), by="unit")
    assert apart["pairs"].first_valid_index() == 2012
    coded = read(case("method"), replace={"individuals": 0, "pairs": 1})
    assert coded["unit"].loc[2011:2012].tolist() == [0, 1]
    res = lh.StateSpaceAR(coded["count"], obs_exog=coded[["unit"]]).fit(reps=0)
    assert np.exp(res.params["obs_unit"]) == pytest.approx(0.5, abs=0.05)  # two birds to a pair


@pytest.mark.parametrize(
    "name", ["Method", "survey_type", "samplingProtocol", "organismQuantityType", "Einheit", "gear"]
)
def test_methods_go_by_many_names(name):
    with warned("from 'A' to 'B' in 1992 (row 4)"):
        read(with_column(name, "A", "A", "B"))


def test_units_are_known_by_their_cells_and_numbered_methods_by_their_name():
    with warned("from 'nests' to 'Individuals' in 1991"):
        read(with_column("what", "nests", "Individuals"))
    with warned("from '1' to '2' in 1991"):
        read(with_column("method", "1", "2"), columns="count")
    assert read(with_column("method", "0", "1"))["method"].tolist() == [0, 1]


def test_a_change_counts_only_within_a_series_and_in_order_of_year():
    text = "site,year,n,unit\na,1991,5,pairs\nb,1990,7,birds\na,1990,4,pairs\nb,1991,8,birds\n"
    read(text, by="site")
    with warned("from 'nests' to 'birds' in 1990 (row 3) for 'b'"):
        read(text + "b,1989,3,nests", by="site")


def test_rows_that_are_added_up_must_share_their_unit():
    text = "species,Units,1990,1991\ntern,pairs,4,5\ntern,individuals,9,8"
    with warned("from 'pairs' to 'individuals' in row 3 for 'tern'"):
        read(text, by="species", aggregate="sum")


@pytest.mark.parametrize(
    "text",
    [
        with_column("notes", "aerial", "late snow", "pairs hard to see"),
        with_column("observer", "May", "August", "April"),
        with_column("source", "Smith", "Jones", "Jones"),
        with_column("weather", "fog", "sun", "rain"),
        with_column("unit", "pairs", "Pair.", "", "NA", "PAIRS"),
        with_column("method", "aerial", "aerial") + "\n1992,,no survey",
        with_column("status", "final", "provisional", "final"),
        with_column("date entered", "1990-03-01", "1991-11-05", "1992-07-01"),
        with_column("date", "1990-04-20", "1991-06-05", "1992-05-01"),
        with_column("month", "Dec", "Jan", "Feb"),
        with_column("date", "03/05/1990", "11/05/1991", "07/05/1992"),
        with_column("date", "1990-04-20", "1991-04-05") + "\n1992,,1992-10-01",
    ],
)
def test_ordinary_columns_do_not_warn(text):
    assert list(read(text)) == ["count"]


# Dates


def test_dates_that_span_months_are_named():
    with warned("'date' span months: 1991 has '1991-04-15', but 1994 has '1994-09-15'"):
        assert len(read(case("season"))) == 30


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("survey date", ["15/04/1990", "16/04/1991", "04/09/1992"]),
        ("eventDate", ["4/15/1990", "4/16/1991", "9/4/1992"]),
        ("Month", ["April", "May", "Sept"]),
        ("month", ["4", "4", "9"]),
        ("season", ["spring", "spring", "autumn"]),
    ],
)
def test_months_beside_the_years_are_heeded(name, cells):
    with warned(f"but 1992 has {cells[2]!r}"):
        read(with_column(name, *cells), columns="count")


def test_visits_and_series_may_each_have_their_seasons():
    read("date,n\n1990-04-01,4\n1990-09-01,6\n1991-04-03,5\n1991-09-02,7", aggregate="max")
    read("site,date,n\na,1990-04-01,4\nb,1990-09-01,6\na,1991-04-03,5\nb,1991-09-02,7", by="site")


# Presence and absence


def test_absent_without_a_count_is_zero_and_the_risk_follows():
    with warned("column 'occurrenceStatus' holds 'absent' beside no count, which was read as 0"):
        counts = read(case("status"))["individualCount"]
    assert counts.loc[2015:].tolist() == [0] * 6 and counts.loc[:2014].min() > 0
    res = lh.StateSpaceAR(counts, observation="poisson").fit(reps=0, rng=0)
    assert res.extinction_risk(4)["probability"][2024] > 0.8


@pytest.mark.parametrize(("status", "count"), [("present", 0), ("ABSENT", 3)])
def test_a_status_that_contradicts_its_count(status, count):
    text = f"year,occurrenceStatus,individualCount\n1990,present,4\n1991,{status},{count}"
    with warned(f"Row 3, column 'occurrenceStatus' holds {status!r} beside a count of {count}"):
        assert read(text)["individualCount"][1991] == count


def test_only_counts_are_filled_and_never_where_animals_were_seen():
    text = "year,status,count,depth\n1990,present,4,2\n1991,absent,,\n1992,present,,3"
    with warned("read as 0"):
        np.testing.assert_equal(read(text).to_numpy().T, [[4, 0, np.nan], [2, np.nan, 3]])
    with warned("the empty 'voles' beside it was read as 'not counted'"):
        assert read(text.replace("count", "voles"))["voles"].count() == 1
    seen_once = "year,status,count\n1990,present,4\n1991,absent,\n1991,present,"
    assert read(seen_once, aggregate="max")["count"].count() == 1


def test_logarithms_in_a_long_table():
    with warned("'ln_count' seems to hold logarithms"):
        read("site,year,ln_count\na,1990,2.5\na,1991,2.7", by="site")


# Lists of records


def test_an_index_that_starts_late_is_no_list_of_records():
    assert np.isnan(read(case("late_entry"), by="species")["Moth B"][2001])


BY_PLOT = {"by": "valid_name", "columns": "n", "zero_fill": "valid_name"}


def test_a_plot_without_a_record_is_a_visit_that_found_none():
    sums = read(case("records_by_plot"), aggregate="sum", **BY_PLOT)
    assert sums.to_dict("list") == {"vole": [10, 8, 0], "shrew": [2, 4, 7]}
    means = read(case("records_by_plot"), aggregate="mean", **BY_PLOT)
    assert means.to_dict("list") == {"vole": [5, 4, 0], "shrew": [1, 2, 3.5]}


def test_a_further_plot_is_unequal_effort():
    with warned("in 2001 is of 2 of up to 3 counts"):
        read(case("records_by_plot") + "2003,3,vole,1", aggregate="sum", **BY_PLOT)
    with warned("If visits that found nothing have no row"):
        read(case("records_by_plot") + "2003,3,vole,1", aggregate="mean", **BY_PLOT)


def test_a_rare_species_was_looked_for_on_every_date():
    text = "date,species,n\n1990-04-01,a,1\n1990-09-01,b,1\n1991-04-01,b,1\n1991-09-01,a,1"
    assert read(text, by="species", zero_fill="species", aggregate="mean").eq(0.5).all(axis=None)


@given(st.integers(0, 1000), st.sampled_from(["sum", "mean", "max"]))
def test_leaving_out_the_zeros_changes_nothing(seed, aggregate):
    rng = np.random.default_rng(seed)
    levels = {"site": ["a", "b"], "year": [1990, 1991], "plot": [1, 2, 3], "species": list("xyz")}
    full = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    # One species is found on every visit, so that each visit leaves a trace.
    full["n"] = rng.poisson(0.7, len(full)) + (full["species"] == "x")
    records = full[full["n"] > 0].sample(frac=1, random_state=seed).to_csv(index=False)
    options = {"by": ["site", "species"], "columns": "n", "zero_fill": "species"}
    table = read(records, aggregate=aggregate, **options)
    expected = full.pivot_table("n", "year", ["site", "species"], aggregate)
    assert_frame_equal(table, expected[table.columns].astype(float))


FAMILIES = """family,species,site,year,n
Cricetidae,vole,fen,2000,3
Soricidae,shrew,fen,2000,8
Soricidae,shrew,fen,2001,9
Soricidae,shrew,moor,2002,4
"""


@pytest.mark.parametrize("rank", ["family", "Genus", "order", "common name"])
def test_a_family_goes_with_its_species(rank):
    text = FAMILIES.replace("family", rank)
    table = read(text.replace("site", "notes"), by=[rank, "species"], zero_fill="species")
    assert table.to_dict("list") == {
        ("Cricetidae", "vole"): [3, 0, 0],
        ("Soricidae", "shrew"): [8, 9, 4],
    }
    by_site = read(text, by=[rank, "species", "site"], zero_fill="species")
    assert by_site.shape[1] == 4
    np.testing.assert_equal(by_site["Cricetidae", "vole", "moor"].values, [np.nan, np.nan, 0])


def test_a_column_that_could_be_a_family_or_a_site_is_doubted():
    text = FAMILIES.replace("family", "kind").replace("site", "notes")
    with warned("took the column 'kind' for sites"):
        read(text, by=["kind", "species"], zero_fill="species")


# Labels, and files without a table


@pytest.mark.parametrize(
    "typed",
    [
        "**site_01**",
        "<b>site_01</b>",
        "`site_01`",
        "\x1b[32msite_01\x1b[0m",
        '"site_01\nsecond line"',
        "site_01<br>",
        '"site_0\n1"',
        "'site_01'",
    ],
)
def test_a_label_with_markup_is_not_kept_apart_in_silence(typed):
    with warned(": 'site_01'}"):
        read(f"site,year,n\n{typed},1990,4\nsite_01,1991,5\nsite_01,1992,6", by="site")


def test_a_longer_label_in_the_same_year_is_another_site():
    assert read("site,year,n\nFen,1990,4\nFen,1991,5\nFen End,1991,6", by="site").shape[1] == 2


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (case("occurrence_without_dates"), "Darwin Core keeps them in the event table"),
        ("id\tbasisOfRecord\tindividualCount\nA\tx\t4\nB\tx\t5", "left_on='id', right_on='id'"),
        (
            "eventID,individualCount,dateIdentified\nA,4,2011-11-23\nB,5,2012-11-23",
            "without the dates of the counts",
        ),
        ("year,count,hours\n", "Row 1 names the columns 'year', 'count', 'hours', but no rows"),
        ("Herons\nsite;year;count\n", "Row 2 names the columns"),
        ("site,1990,1991,1992\n", "no rows of counts follow"),
        ("year\n1990\n1991\n1992\n", "no column of counts"),
        ("year,\n1990,\n1991,\n", "no column of counts"),
    ],
)
def test_a_file_without_a_table_says_what_it_lacks(text, words):
    with refused(words):
        read(text)
