"""An ordinary file gives the same result as a clean one."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import lifehistory_ts as lh

YEARS = pd.Index([1990, 1991, 1992, 1993], name="year")
CLEAN = pd.DataFrame({"hérons": [1200, 980, np.nan, 12040], "rain": [3.5, 4.25, 1, 7]}, YEARS)
ROWS = "1990,1200,3.5\n1991,980,4.25\n1992,,1\n1993,12040,7\n"
TEXT = "year,hérons,rain\n" + ROWS
ACROSS = "site,1990,1991,1992,1993\nhérons,1200,980,,12040\nrain,3.5,4.25,1,7\n"


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return lh.read_census(io.BytesIO(content), **options)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def with_years(*labels, name="year"):
    rows = [f"{label}{row[4:]}" for label, row in zip(labels, ROWS.splitlines(), strict=True)]
    return "\n".join([f"{name},hérons,rain", *rows])


def each_line(text, change):
    return "\n".join(map(change, text.splitlines()))


EUROPEAN = TEXT.replace(",", ";").replace(".", ",")
SPACED = TEXT.replace(",,", ",NA,").replace(",", "   ")
FORMS = {
    "clean": TEXT,
    **{
        code: TEXT.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")
    },
    "accents apart": TEXT.replace("é", "e\u0301"),
    "windows lines": TEXT.replace("\n", "\r\n"),
    "old mac lines": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace(",", "\t"),
    "spaces": SPACED,
    "spaces with title": "Counts by year\n" + SPACED + "Counted by A. Smith in 1993\n",
    "numpy header": "# made by hand\n# " + SPACED,
    "R write.table": 'year hérons rain\n"1" 1990 1200 3.5\n"2" 1991 980 4.25\n"3" 1992 NA 1\n'
    '"4" 1993 12040 7',
    "R row names": SPACED.replace("year   ", ""),
    "row numbers": ",year,hérons,rain\n0,1990,1200,3.5\n1,1991,980,4.25\n2,1992,,1\n3,1993,12040,7",
    "markdown": "|year|hérons|rain|\n|---|--:|---|\n"
    + each_line(ROWS, lambda line: f"|{line.replace(',', '|')}|"),
    "sep line": "sep=;\n" + EUROPEAN,
    "decimal commas": EUROPEAN,
    "quoted decimal commas": TEXT.replace("3.5", '"3,5"').replace("4.25", '"4,25"'),
    "thousands commas": TEXT.replace("1200", '"1,200"').replace("12040", '"12,040"'),
    "thousands points": EUROPEAN.replace("1200", "1.200").replace("12040", "12.040"),
    "thousands spaces": EUROPEAN.replace("1200", "1\u202f200").replace("12040", "12 040"),
    "thousands apostrophes": TEXT.replace("1200", "1'200").replace("12040", "12’040"),
    "exponents": TEXT.replace("1200", "1.2E+03"),
    "wide digits": TEXT.replace("980", "９８０"),
    "title": "Herons by year, 1990, 1993\n\n" + TEXT,
    "details": "Date,2024-01-05\nYear,2024\nSite,Wytham\n" + TEXT,
    "group names": "Time,Counts,Weather\n" + TEXT,
    "units": "year,hérons,rain\n(yr),(pairs),(mm)\n" + ROWS,
    "units in words": "year,hérons,rain\nyyyy,individuals,mm\n" + ROWS,
    "other summaries": TEXT + "Total count,1,2\nStd Dev,3,4\nMean 1990-1993,5,6\n",
    "months": with_years("1990-05", "1991-05", "1992-06", "1993-05"),
    "comments": '# a "quote, left open\n## year,a,b\n' + TEXT.replace("1992", "# dry\n1992"),
    "footnotes": TEXT + "\n* estimated\nSource: Smith, 1994\nCounted by A. Smith, 1994\n",
    "totals": TEXT + "Total,14220,15.75\nMean,4740,3.9\n",
    "empty rows and columns": each_line(TEXT + ",,\n", lambda line: f",{line},,\n"),
    "empty named column": each_line(TEXT, lambda line: line + ",").replace("rain,", "rain,notes"),
    "notes column": "year,hérons,rain,notes\n" + ROWS.replace("3.5", '3.5,"cold,\nwet"'),
    "repeated header": TEXT.replace("1992", "year,hérons,rain\n1992"),
    "padded header": " YEAR , hérons ,rain\u00a0\n" + ROWS,
    **{
        f"missing as {mark}": TEXT.replace(",,", f",{mark},")
        for mark in ("NA", "N/A", "n/a", "NULL", "-", "?", "–", ".", "#N/A", "NaN", "NA yet")
    },
    "descending": "year,hérons,rain\n" + "\n".join(ROWS.splitlines()[::-1]),
    "year last": "hérons,rain,year\n" + each_line(ROWS, lambda line: f"{line[5:]},{line[:4]}"),
    "seasons": with_years("1990/91", "1991-92", "1992/1993", "1993–4", name="winter"),
    "iso dates": with_years("1990-05-01", "1991-05-13 10:30", "1992/6/1", "19930520", name="date"),
    "local dates": with_years("05/01/1990", "5/13/1991", "6.6.1992", "20 May 1993", name="when"),
    "years as amounts": with_years("1990.0", '"1,991"', "1 992", "1993*"),
    **{
        f"years named {name!r}": with_years(*YEARS, name=name)
        for name in ("an", "Jahr", "DeerYear", "census_year", "Zählung", "")
    },
    "year and date": "year,hérons,rain,date\n"
    + each_line(ROWS, lambda line: f"{line},{line[:4]}-05-01"),
    "across": ACROSS,
    "across from R": ACROSS.replace(",199", ",X199"),
    "across under a group name": ",Year,,,\n" + ACROSS,
    "across with a corner": ACROSS.replace("site", "Year"),
    "across with notes": "Counts, 1990, 1993\n" + ACROSS + "\nSource: Smith, 1994\nAll pairs\n",
    "across in seasons": ACROSS.replace("1990,1991,1992,1993", "1990/91,1991/92,1992/93,1993/94"),
    "across descending": "site,1993,1992,1991,1990\nhérons,12040,,980,1200\nrain,7,1,4.25,3.5",
}
SHEET = [["year", "hérons", "rain"], [1990, 1200, 3.5], [1991, "980", 4.25], [1992, "#N/A", 1]]
SHEET += [[datetime.date(1993, 5, 1), 12040, "7"]]


@pytest.mark.parametrize("form", FORMS)
def test_form_reads_as_the_clean_file(form):
    assert_frame_equal(read(FORMS[form]), CLEAN, check_names=False)


def test_paths_and_open_files_agree_and_stay_open(tmp_path):
    path = tmp_path / "my counts (2).CSV"
    path.write_text(TEXT, encoding="utf-8-sig")
    with path.open(encoding="utf-8") as text, path.open("rb") as binary:
        for source in (path, str(path), text, binary):
            assert_frame_equal(lh.read_census(source), CLEAN)
        assert not text.closed and not binary.closed


def test_workbook_finds_its_sheet():
    offset = [[], ["Herons"], *([None, *row] for row in SHEET)]
    content = workbook(notes=[["Read me"], ["Year", "when counted"]], counts=offset)
    for sheet in (None, "Counts", 1):
        assert_frame_equal(read(content, sheet=sheet), CLEAN)


def test_stored_numbers_ignore_the_decimal_mark():
    content = workbook(a=[["year", "n"], [1990, 1.234], [1991, "2,5"], [1992, 980]])
    assert read(content)["n"].tolist() == [1.234, 2.5, 980]


def test_names_match_loosely_and_come_back_as_asked():
    frame = read("YEAR,Breeding  Pairs,x\n1990,5,c. 3\n1991,7,4", columns="breeding_pairs")
    assert frame.to_dict() == {"breeding_pairs": {1990: 5, 1991: 7}}
    assert_frame_equal(read(ACROSS, columns=["rain"]), CLEAN[["rain"]], check_names=False)


def test_absent_years_stay_absent_and_zero_is_a_count():
    assert read("year,n\n1990,0\n1993,4")["n"].to_dict() == {1990: 0, 1993: 4}


def test_file_without_header():
    assert read("1990 12\n1991 14\n1992 9")["count"].to_dict() == {1990: 12, 1991: 14, 1992: 9}
    assert read("1990,1991,1992\n1991,5,6\n1992,7,8").loc[1990].tolist() == [1991, 1992]


def test_other_steps():
    assert read("generation,n\n1,2010\n2,1990\n3,1800")["n"].to_dict() == {
        1: 2010,
        2: 1990,
        3: 1800,
    }
    assert read("visit,n\n1,5\n2,6", time="visit").index.tolist() == [1, 2]


@pytest.mark.parametrize("name", ["n", "yearlings", "young of the year", "winter", "2 year olds"])
def test_counts_that_look_like_years_are_counts(name):
    frame = read(f"{name},year\n2010,1990\n1950,1991\n1987,1992\n1890,1993")
    assert frame[name].to_dict() == {1990: 2010, 1991: 1950, 1992: 1987, 1993: 1890}


def test_series_numbered_like_years():
    frame = read("year,1501,1502,1503\n1990,1,2,3\n1991,4,5,6\n1992,7,8,9")
    assert frame.loc[1991].to_dict() == {1501: 4, 1502: 5, 1503: 6}


def test_long_table_equals_pandas_pivot():
    text = "id,year,count,note\n7,1991,5,a\n7,1990,4,\n3,1991,NA,\n3,1993,2.5,b\n"
    expected = pd.read_csv(io.StringIO(text)).pivot(index="year", columns="id", values="count")
    assert_frame_equal(read(text, by="id"), expected[[7, 3]])


def test_labels_stay_as_written():
    assert list(read("id,year,n\n007,1990,1\n7,1990,2\nNA,1991,3", by="id")) == ["007", "7", "NA"]


def test_long_table_with_classes_and_two_labels():
    text = "sp,site,year,young,old\na,x,1990,1,2\na,y,1990,3,4\na,x,1991,5,6\n"
    frame = read(text, by=["sp", "site"], columns=["young", "old"])
    assert frame.columns.names == ["sp", "site", "class"]
    assert frame.loc[1990].tolist() == [1, 2, 3, 4]
    assert frame.loc[1991, ("a", "x", "old")] == 6


def test_across_with_descriptions_keeps_a_series_without_counts():
    text = "ID,name,lat,1990,1991,1992\n4,a,51.5,1,2,3\n5,b,52.5,4,,6\n9,c,3,NULL,NULL,NULL\n"
    assert read(text).count().to_dict() == {4: 3, 5: 2, 9: 0}
    assert read(text, by="name")["b"].sum() == 10


def test_across_with_two_labels():
    text = "sp,site,1990,1991\na,x,1,2\nb,x,3,4\na,y,5,6"
    assert read(text, by=["sp", "site"], columns="a").sum().to_dict() == {
        ("a", "x"): 3,
        ("a", "y"): 11,
    }


def test_sizes_show_that_three_decimals_are_decimals():
    assert read("year,n\n1990,120.125\n1991,130")["n"].tolist() == [120.125, 130]


def test_subset_written_by_r():
    assert read('"year" "n"\n"5" 1990 10\n"7" 1991 20')["n"].to_dict() == {1990: 10, 1991: 20}


def test_time_of_day_is_text():
    assert list(read("year,time,n\n1990,10:30,4\n1991,9:00,5")) == ["n"]


def test_last_series_is_no_footnote_whatever_its_label():
    frame = read("site,1990,1991,1992\nSink pond,1,2,3\nSource pond,4,NA,6\nSource: Smith, 1994")
    assert frame.sum().to_dict() == {"Sink pond": 6, "Source pond": 10}


@given(
    values=st.lists(st.integers(0, 10**9), min_size=3, max_size=12),
    first=st.integers(1700, 2020),
    style=st.sampled_from([(",", ".", ""), (";", ",", "."), ("\t", ".", ","), (";", ",", " ")]),
    across=st.booleans(),
)
def test_any_counts_survive_any_style(values, first, style, across):
    sep, decimal, thousands = style
    marks = str.maketrans({",": thousands, ".": decimal})
    rows = [("year", "n")]
    rows += [(str(first + i), f"{v / 100:,.2f}".translate(marks)) for i, v in enumerate(values)]
    frame = read("\n".join(map(sep.join, zip(*rows, strict=True) if across else rows)))
    assert frame["n"].to_dict() == {first + i: v / 100 for i, v in enumerate(values)}


def test_files_as_people_saved_them(data_dir):
    def saved(name, **options):
        return lh.read_census(data_dir / "as-saved" / f"{name}.csv", **options)

    with pytest.warns(lh.LifeHistoryWarning, match="'Juvenile Survival' holds '0.79 .0.12.'"):
        moose = saved("isle_royale_2019")["moose"]
    assert (list(moose.index), moose.sum()) == (list(range(1959, 2020)), 62259)
    assert saved("isle_royale_2019", columns="moose")["moose"].equals(moose)
    wolves = saved("loups_france")["cmr"]
    assert (list(wolves.index), wolves.sum()) == (list(range(1995, 2021)), pytest.approx(5565.8))
    hinds = saved("rum_pop_est")["Hinds"]
    assert (hinds.count(), hinds.iloc[0]) == (50, 79)
    assert next(iter(saved("parus_comments")["pop"].items())) == (1960, 148)
    hares = saved("hudson_bay_lynx_hare")["Hare"]
    assert (hares.count(), hares.iloc[0]) == (21, 30)
    living_planet = saved("lpi_first_200_rows")
    assert (living_planet.shape[1], living_planet.count().sum()) == (200, 1077)
