"""Kinds of file that people keep: a sample of each from cases/, then its relatives."""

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


def counts(text, **options):
    return {name: column.dropna().to_dict() for name, column in read(text, **options).items()}


def since(year, *values):
    return dict(enumerate(values, year))


def refused(words):
    return pytest.raises(lh.CensusError, match=re.escape(words))


def warned(words):
    return pytest.warns(lh.LifeHistoryWarning, match=re.escape(words))


@pytest.mark.parametrize("options", [{}, {"by": "Species"}])
@pytest.mark.parametrize(
    "row",
    [
        "Diver,1890,1950,1987,2011",
        "Winter wren,1890,1950,1987,2011",
        "Diver,1850,1900,1950,2000",
        "Diver,1990,1991,1992,1993",
        "Diver,310,320,330,340",
    ],
)
def test_seasons_without_a_century_are_named(row, options):
    text = case("counts_like_years").replace("Diver,1890,1950,1987,2011", row)
    with refused("Row 1, column 2 holds '15/16', a season without its century"):
        read(text, **options)
    full = {f"{year}/{year + 1}": 2000 + year for year in range(15, 19)}
    frame = read(text, replace=full, **options)
    assert (list(frame.index), frame.shape[1]) == ([2015, 2016, 2017, 2018], 4)


@pytest.mark.parametrize("header", ["15,16,17", "first,second,third", "Y1,Y2,Y3"])
def test_rising_counts_are_not_taken_for_years(header):
    text = f"Species,{header}\nDiver,1890,1950,1987\nWader,12,15,18"
    with refused("Row 2, 'Diver', could hold years or counts"):
        read(text)
    assert counts(text, header_row=2) == {"Wader": {1890: 12, 1950: 15, 1987: 18}}


@pytest.mark.parametrize("top", ["Herons, by lake\nLake", ",n,n,n\nLake", "Survey,1,2,3\nSite"])
def test_uneven_years_under_other_rows_are_years(top):
    assert counts(f"{top},1970,1985,1990\na,4,5,6") == {"a": {1970: 4, 1985: 5, 1990: 6}}


def test_second_header_is_no_series_of_counts():
    with refused("Row 3 looks like the header of a second table"):
        read("Wolves,1990,1991,1992\na,1,2,3\nMoose,1990,1991,1992\nb,4,5,6")


def test_few_counts_like_years_are_no_second_header():
    frame = read("1990,1991,1992,1993,1994,1995\n900,1100,1300,1700,950,800")
    assert frame["count"].tolist() == [900, 1100, 1300, 1700, 950, 800]


def test_tables_side_by_side_keep_their_own_years():
    text = case("side_by_side")
    for options in ({}, {"columns": "pairs B"}):
        with refused("time='Year B', columns='pairs B'"):
            read(text, time="Year A", **options)
    with refused("time='Year A', columns='pairs A'"):
        read(text, time="Year B")
    assert counts(text, time="Year A", columns="pairs A") == {"pairs A": since(1990, 12, 14, 15)}
    assert counts(text, time="Year B", columns="pairs B") == {"pairs B": since(1995, 40, 41, 45)}


@pytest.mark.parametrize(
    "text",
    [
        "a,year,b,yr\n12,1990,40,1995\n14,1991,41,1996",
        "year,a,,yr,b\n1990,12,,1991,40\n1991,14,,1992,41\n1992,15,,,",
        "year,a,Jahr,b\n1990,12,1970,40\n1991,14,1980,41",
        "year,a,year.1,b\n1990,1,1995,5\n1991,2,1996,6\n1992,3,1997,7\n1993,4,1998,8",
    ],
)
def test_other_tables_side_by_side(text):
    with refused("side by side"):
        read(text, time="year", columns="b")
    assert read(text, time="year", columns="a").index[0] == 1990


@pytest.mark.parametrize(
    ("time", "other"), [("year", "weather_year"), ("CensusYear", "BirthYear"), ("year", "cohort")]
)
def test_stated_years_are_believed_beside_lagged_ones(time, other):
    text = case("second_year_column").replace("year,count,weather_year", f"{time},count,{other}")
    assert counts(text, time=time) == {
        "count": since(2001, 412, 388, 455, 431, 397, 420),
        other: since(2001, *range(2000, 2006)),
        "nao": since(2001, 0.3, -1.1, 0.8, 0.1, -0.4, 1.2),
    }


@pytest.mark.parametrize(
    "text",
    [
        "year,deer,elk_year,elk\n1990,12,1995,40\n1991,14,1996,41",
        "year,deer,survey_year,elk\n1990,12,1995,40\n1991,14,1998,41",
    ],
)
def test_stated_years_are_believed_with_a_warning_beside_another_table(text):
    with warned("side by side"):
        assert counts(text, time="year", columns="elk") == {"elk": since(1990, 40, 41)}


def test_unnamed_years_of_another_table_are_refused_unless_time_is_stated():
    with refused("side by side"):
        read("year,a,when,b\n1990,1,1995,5\n1991,2,1996,6\n1992,3,1997,7\n1993,4,1998,8")


def test_darwin_core_ranges_of_dates():
    table = counts(case("date_ranges"), time="eventDate", columns="individualCount")
    assert table == {"individualCount": since(2001, 10, 14, 12, 17)}


@pytest.mark.parametrize(
    "dates",
    [
        "2011-06-10/14",
        "2011-06-10/07-02",
        "2011-06/2011-07",
        "2011-06/07",
        "2011-06-10T08:00:00Z/2011-06-11T15:30:00+02:00",
        "2011-06-10T08:00/15:30",
        "2011-07-01/2012-02-28",
    ],
)
def test_a_range_of_dates_is_its_first_year(dates):
    text = f"eventDate,n\n2010-06-01,4\n{dates},5\n2012-06-01/03,6"
    assert counts(text) == {"n": since(2010, 4, 5, 6)}


@pytest.mark.parametrize("dates", ["2011-06-10/2012-06-10", "2011-06-10/09", "2011-13-01/02"])
def test_a_range_of_a_year_or_more_or_an_impossible_one_is_refused(dates):
    with refused(f"Row 3, column 'eventDate' holds '{dates}'"):
        read(f"eventDate,n\n2010-06-01,4\n{dates},5\n2013-06-01,6")


RECORDS = """site,species,year,n
fen,vole,2000,3
fen,shrew,2000,8
fen,shrew,2001,9
fen,vole,2002,NA
fen,shrew,2002,7
moor,shrew,2000,4
moor,shrew,2002,5
"""


def test_a_list_of_records_is_warned_of_and_filled_on_request():
    text = case("records_without_zeros")
    with warned("'vole' has no row for 2012") as caught:
        plain = read(text, by="species")
    assert "zero_fill='species'" in str(caught[0].message)
    filled = read(text, by="species", zero_fill="Species")
    assert filled["vole"].loc[2011:].tolist() == [2, 0, 1] + [0] * 6
    assert_frame_equal(filled, plain.fillna(0))


@pytest.mark.parametrize("order", [1, -1])
def test_zeros_go_only_where_the_site_was_surveyed(order):
    expected = {
        ("fen", "vole"): {2000: 3, 2001: 0},
        ("fen", "shrew"): since(2000, 8, 9, 7),
        ("moor", "shrew"): {2000: 4, 2002: 5},
        ("moor", "vole"): {2000: 0, 2002: 0},
    }
    table = counts(RECORDS, by=["site", "species"][::order], zero_fill="species")
    assert table == {label[::order]: series for label, series in expected.items()}


def test_zeros_fill_every_class_and_follow_aggregation():
    text = "year,taxon,young,old\n2000,a,1,2\n2000,a,3,1\n2000,b,5,6\n2001,b,7,8"
    options = {"by": "taxon", "columns": ["young", "old"], "zero_fill": "taxon"}
    assert read(text, aggregate="max", **options).to_numpy().tolist() == [
        [3, 2, 5, 6],
        [0, 0, 7, 8],
    ]
    with warned("fills years, not visits"):
        read(text, aggregate="mean", **options)


@pytest.mark.parametrize(
    ("text", "by"),
    [
        (case("records_without_zeros").replace("species", "site"), "site"),
        (case("records_without_zeros") + "2012,vole,0\n", "species"),
        (RECORDS + "fen,vole,2001,NA", ["site", "species"]),
        (
            "year,species,n\n2000,elk,900\n2001,elk,950\n2001,wolf,12\n2000,wolf,9\n2002,wolf,8",
            "species",
        ),
    ],
    ids=["sites", "zeros are written", "whole sites unvisited", "too common to vanish"],
)
def test_ordinary_gaps_are_no_list_of_records(text, by):
    assert read(text, by=by).isna().any(axis=None)  # and any warning is an error


@pytest.mark.parametrize("name", ["skylark_sites", "oystercatcher_january_sites"])
def test_real_schemes_are_no_list_of_records(data_dir, name):
    assert lh.read_census(data_dir / f"{name}.csv", by="site").isna().any(axis=None)


@pytest.mark.parametrize("typed", ["shrew.", "ｓｈｒｅｗ"])
def test_a_mistyped_species_is_not_filled_with_zeros_in_silence(typed):
    text = case("records_without_zeros").replace("2001,shrew", f"2001,{typed}")
    with warned(f"holds '{typed}', which was kept apart from 'shrew'"):
        read(text, by="species", zero_fill="species")


def test_zero_fill_needs_a_column_of_by_in_a_long_table():
    for zero_fill in ("year", True, ["species"]):
        with pytest.raises(ValueError, match="zero_fill must name one column of by"):
            read(RECORDS, by=["site", "species"], zero_fill=zero_fill)
    across = "species,2000,2001\nvole,3,\nshrew,4,5"
    with refused("replace={'': 0}"):
        read(across, by="species", zero_fill="species")
    assert counts(across, replace={"": 0})["vole"] == since(2000, 3, 0)


def test_date_of_a_winter_count_is_no_second_table():
    text = "winter,n,date,snow\n1990/91,4,1991-01-15,7\n1991/92,5,1992-01-12,8"
    assert counts(text, time="winter") == {"n": since(1990, 4, 5), "snow": since(1990, 7, 8)}


def test_positive_missing_code():
    with warned("Row 3, column 'count' holds 999") as caught:
        read(case("code_999"))
    assert "na_values=[999]" in str(caught[0].message)
    assert read(case("code_999"), na_values=[999])["count"].agg(["count", "max"]).tolist() == [
        8,
        17,
    ]
    assert read("year,n\n1990,1040\n1991,999\n1992,870")["n"][1991] == 999


@pytest.mark.parametrize(
    ("text", "options", "place"),
    [
        ("id,year,n\na,1990,9999\na,1991,9000\nb,1990,12\nb,1991,9999", {"by": "id"}, "Row 5"),
        ("id,1990,1991\na,999,1020\nb,12,999", {}, "Row 3, column '1991'"),
        ("year,a,b\n1990,999,21000\n1991,1020,999", {}, "Row 3, column 'b'"),
    ],
)
def test_code_is_judged_within_its_series(text, options, place):
    with warned(place):
        read(text, **options)


@pytest.mark.parametrize("spelling", ["north fen", "NorthFen", "North_Fen"])
def test_labels_that_differ_in_case_or_spacing(spelling):
    text = case("label_case").replace("north fen", spelling)
    with warned(f"replace={{{spelling!r}: 'North Fen'}}"):
        assert list(read(text, by="site")) == ["North Fen", spelling]
    joined = counts(text, by="site", replace={spelling: "North Fen"})
    assert joined == {"North Fen": since(1990, 12, 13, 14, 15)}
    with warned("Row 3, column 'site'"):
        read(f"site,1990,1991\nNorth Fen,1,\n{spelling},,2")


def test_plot_codes_are_no_respellings():
    assert list(read("plot,1990,1991\np1_11,1,2\np11_1,3,4")) == ["p1_11", "p11_1"]


def test_quoted_number_among_remarks():
    for text in (case("quoted_number"), case("quoted_number").replace(",", ";")):
        assert counts(text) == {"count": since(1990, 12, 15, 17)}
    assert read('year,n,m\n1990,1,"204"\n1991,987,')["n"].tolist() == [1, 987]
    with warned("15,41234 in row 3"):  # as a spreadsheet saves it again
        assert counts(case("quoted_number").replace('"', "")) == {"count": since(1990, 12, 15, 17)}
    with refused("15,412 in row 3"):
        read('year,n,notes\n1990,12,"calm"\n"1991",15,412')


@pytest.mark.parametrize(
    "name", ["Area2001", "Area (1991)", "Natura2000", "elevation_100m", "10km square", "EPSG4326"]
)
def test_attribute_with_digits_in_its_name(name):
    text = case("attribute_with_year").replace("Area2001", name)
    assert counts(text, by="site") == {"a": since(1990, 12, 13, 14), "b": since(1990, 22, 23, 24)}


@pytest.mark.parametrize(
    "name", ["c. 1985", "X1985", "Count 1985", "pre-1990", "Birds1989", "1985?", "l989"]
)
def test_year_labelled_unlike_the_others_is_no_attribute(name):
    with refused(f"column 2 holds {name!r}"):
        read(case("attribute_with_year").replace("Area2001", name), by="site")


def test_years_among_words():
    two = {"a": since(1990, 12, 14, 16), "b": since(1990, 20, 25, 21)}
    assert counts(case("header_r_seasons")) == two
    assert counts(case("header_words"))["South"] == since(2015, 80, 90, 95)
    assert counts(case("header_two_lines"))["Diver"] == since(2014, 20, 25, 21)


@pytest.mark.parametrize(
    "form",
    ["{} count", "Pairs ({})", "pop_{}_total", "Zone 1 {}", "X{}.{next}", "Bag of {}/{next}"],
)
def test_other_words_round_the_years(form):
    header = ",".join(form.format(year, next=year + 1) for year in (1998, 1999, 2000))
    assert counts(f"site,{header}\na,4,5,6") == {"a": since(1998, 4, 5, 6)}


@pytest.mark.parametrize(
    "header",
    [
        "1990 to 1994,1995 to 1999,2000 to 2004",
        "Mean 1990-94,Mean 1995-99,Mean 2000-04",
        "1990 males,1991 males,1990 females,1991 females",
    ],
)
def test_periods_and_classes_are_not_years(header):
    with pytest.raises(lh.CensusError):
        read(f"site,{header}\na" + ",5" * len(header.split(",")))


def test_years_in_other_names_do_not_displace_the_real_ones():
    long = "site,year,n,Area2001,Area2002\na,1990,4,7,8\na,1991,5,7,8"
    assert counts(long, by="site", columns="n") == {"a": since(1990, 4, 5)}
    plots = "year,plot 1001 a,plot 1002 a\n1990,4,6\n1995,5,7"
    assert counts(plots)["plot 1001 a"] == {1990: 4, 1995: 5}
    cited = "See (Smith 1985),See (Smith 1986)\nHerons\nsite,1990,1991\na,4,5"
    assert counts(cited) == {"a": since(1990, 4, 5)}
    founded = "year,n,first year,snow\n1990,4,1985,3\n1991,5,1985,4"
    assert counts(founded, time="year")["snow"] == since(1990, 3, 4)


def test_steps_without_a_header():
    found = counts(case("no_header_steps"), time="count2", by="count1")
    assert found == {1: since(1, 14, 9, 12), 2: since(1, 30, 28, 33)}
    assert counts("1,14\n2,9", time="count1") == {"count2": since(1, 14, 9)}


@pytest.mark.parametrize("aggregate", [None, "mean"])
def test_period_means_are_named_together(aggregate):
    with refused("skip_rows=[9, 10, 11]"):
        read(case("period_means"), aggregate=aggregate)
    found = counts(case("period_means"), skip_rows=[9, 10, 11])
    assert found == {"North": since(1999, 110, 130, 120, 140, 130, 150, 160)}
    with refused("skip_rows=[4]"):
        read("year,n\n1999,1\n2000,3\n1999-2000,2", aggregate=aggregate)
    with refused("skip_rows=[4, 5]"):
        long = "id,year,n\na,1999,1\na,2001,3\na,1999-2000,1\na,1999-2001,2"
        read(long, by="id", aggregate=aggregate)
    with refused("both for 1999"):
        read("id,1999,2000,2001,1999-2000\na,1,3,5,2", aggregate=aggregate)


def test_census_that_turns_to_seasons_is_whole():
    assert counts("year,n\n1998,1\n1999,2\n2000-2001,3") == {"n": since(1998, 1, 2, 3)}


@pytest.mark.parametrize(
    ("aggregate", "values"), [("max", (15, 18)), ("mean", (13.5, 14.5)), ("sum", (27, 29))]
)
def test_several_visits(aggregate, values):
    down = case("several_visits")
    across = "\n".join(map(",".join, zip(*(r.split(",") for r in down.split()), strict=True)))
    by_visit = "site,1990,1991\ncount,12,18\ncount,15,11"
    months = re.sub(r"-\d\d,", ",", down)
    for text in (down, across, by_visit, months):
        with refused("aggregate="):
            read(text)
        assert counts(text, aggregate=aggregate) == {"count": since(1990, *values)}


def test_sites_are_not_taken_for_visits_in_silence():
    with warned("'site' changes within a series"):
        read("site,year,n\na,1990,1\nb,1990,20\nc,1991,2", aggregate="max")


def test_sum_of_fewer_visits_is_pointed_out():
    with warned("'n' in 1991 is of 1 of up to 2 counts"):
        found = counts("year,n\n1990,1\n1990,2\n1991,NA\n1991,4\n1992,NA", aggregate="sum")
    assert found == {"n": since(1990, 3, 4)}


@pytest.mark.filterwarnings("ignore:The sum for")
@given(seed=st.integers(0, 10**6), aggregate=st.sampled_from(["max", "mean", "sum"]))
def test_aggregate_equals_pandas(seed, aggregate):
    rng = np.random.default_rng(seed)
    long = pd.DataFrame({"site": rng.choice([*"abc"], 30), "year": rng.integers(1990, 1995, 30)})
    long[["young", "old"]] = np.where(rng.random((30, 2)) < 0.3, np.nan, rng.poisson(9, (30, 2)))
    options = {"min_count": 1} if aggregate == "sum" else {}
    expected = long.groupby(["year", "site"]).agg(aggregate, **options).unstack().swaplevel(axis=1)
    found = read(long.to_csv(), by="site", columns=["young", "old"], aggregate=aggregate)
    assert_frame_equal(found, expected, check_like=True, check_names=False)


@pytest.mark.parametrize("quote", ["", '"'])
def test_very_long_field(quote):
    field = quote + "x" * 200_000 + quote
    assert counts(f"year,n,outline\n1990,4,{field}\n1991,5,") == {"n": since(1990, 4, 5)}
    with refused("(200,000 characters), which is not a number") as caught:
        read(f"year,n\n1990,{field}\n1991,5")
    assert len(str(caught.value)) < 300


def test_quotation_mark_that_never_closes():
    with refused("opens in row 2"):
        read('id,1990,1991,note\na,1.5,2.5,"cold\nb,NA,3.5\n')


def test_rows_far_below_the_header_are_read_and_checked():
    rows = [f"{site},{year},{site + year},\n" for site in range(300) for year in range(1980, 2010)]
    text = "id,year,n,notes\n" + "".join(rows)
    expected = pd.read_csv(io.StringIO(text)).pivot(index="year", columns="id", values="n")
    assert_frame_equal(read(text, by="id"), expected.astype(float))
    with refused("Row 9002, column 'n' holds 'few'"):
        read(text + "7,2010,few,", by="id")
