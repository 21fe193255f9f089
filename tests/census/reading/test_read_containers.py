"""Archives, and what a workbook stores in place of what was typed."""

import bz2
import datetime
import gzip
import io
import re
import zipfile

import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import lifehistory_ts as lh
from lifehistory_ts.census.reading import source

TEXT = b"year,n\n1990,4\n1991,5\n"


def read(content, **options):
    return lh.read_census(io.BytesIO(content), **options)


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def workbook(rows, as_dates=(), epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    for cell in as_dates:
        book.active[cell].number_format = "yyyy-mm-dd"
    book.save(file := io.BytesIO())
    return file.getvalue()


def with_results(content, result, *, calculated):
    """Every formula given a result: as Excel saves it, or as XlsxWriter does."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = {name: archive.read(name).decode() for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    members[sheet] = re.sub(r"</f><v ?(/>|></v>)", f"</f><v>{result}</v>", members[sheet])
    if calculated:
        members["xl/workbook.xml"] = members["xl/workbook.xml"].replace('fullCalcOnLoad="1"', "")
    return zipped(members)


PACKED = {
    "gz": gzip.compress(TEXT),
    "gz of UTF-16": gzip.compress(TEXT.decode().encode("utf-16")),
    "zip": zipped({"counts": TEXT}),
    "zip from a Mac": zipped(
        {"a/": "", "a/n.csv": TEXT, "__MACOSX/a/._n.csv": "", ".DS_Store": ""}
    ),
    "zip with notes": zipped({"README.txt": "Herons", "map.png": "", "n.CSV": TEXT}),
    "zipped workbook": zipped({"n.xlsx": workbook([["year", "n"], [1990, 4], [1991, 5]])}),
}


@pytest.mark.parametrize("kind", PACKED)
def test_packed_table(kind):
    assert read(PACKED[kind])["n"].to_dict() == {1990: 4, 1991: 5}


REFUSED = {
    "'a.csv', 'b.csv'": zipped({"a.csv": TEXT, "b.csv": TEXT}),
    "(.ods)": zipped({"mimetype": "application/vnd.oasis.opendocument", "content.xml": ""}),
    "(.xlsb)": zipped({"[Content_Types].xml": "", "xl/workbook.bin": ""}),
    "(.xls)": zipped({"n.xls": b"\xd0\xcf\x11\xe0\xa1\xb1"}),
    "a web page": b"<html><table><tr><td>1990</td></tr></table></html>",
    "other than .gz or .zip": bz2.compress(TEXT),
    "within an archive": gzip.compress(gzip.compress(TEXT)),
    "cut short": gzip.compress(TEXT)[:-6],
}


@pytest.mark.parametrize("words", REFUSED)
def test_other_formats_are_named(words):
    with pytest.raises(lh.CensusError, match=re.escape(words)):
        read(REFUSED[words])


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped({"n.csv": content})])
def test_limit_holds_for_the_unpacked_size(pack, monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 1000)
    assert len(read(pack(TEXT.ljust(1000)))) == 2
    with pytest.raises(lh.CensusError, match="Unpacked, the file is past the limit"):
        read(pack(TEXT.ljust(1001)))


@pytest.mark.parametrize(
    ("rows", "place"),
    [
        ([["year", "n"], [1990, 4], [1991, "=B2+1"]], "Row 3, column 'n'"),
        ([["year", "n"], [1990, 4], [1991, 5], ["=A3+1", "=B3+1"]], "Row 4, column 'year'"),
        ([["id", 1990, 1991], ["a", 4, 5], ["b", "=2*3", "=2*3"]], "Row 3, column '1990'"),
        ([["id", 1990, "=B1+1"], ["a", 4, 5]], "Row 1, column 3"),
        ([["id", 1990, 1991, "=C1+1"], ["a", 4, 5, 6]], "Row 1, column 4"),
    ],
)
def test_placeholder_is_not_a_count_of_zero(rows, place):
    with pytest.raises(lh.CensusError, match=f"{place} holds the formula"):
        read(with_results(workbook(rows), 0, calculated=False))


@pytest.mark.parametrize(("result", "calculated"), [(0, True), (7, True), (7, False)])
def test_real_result_of_a_formula_is_read(result, calculated):
    content = workbook([["year", "n"], [1990, 0], [1991, "=C1"]])
    assert read(with_results(content, result, calculated=calculated))["n"].tolist() == [0, result]


DOWN = [["year", "n"], [1990, 4], [1991, 5], [1992, 6]]
ACROSS = [["id", 1990, 1991, 1992], ["n", 4, 5, 6]]


@pytest.mark.parametrize("epoch", [None, CALENDAR_MAC_1904])
@pytest.mark.parametrize(
    ("rows", "cells"), [(DOWN, "A3"), (DOWN, "A2 A3 A4"), (ACROSS, "C1"), (ACROSS, "B1 C1 D1")]
)
def test_year_in_a_date_format(rows, cells, epoch):
    with pytest.warns(lh.LifeHistoryWarning, match="a year in a date format"):
        frame = read(workbook(rows, cells.split(), epoch))
    assert frame["n"].to_dict() == {1990: 4, 1991: 5, 1992: 6}


def test_year_in_a_date_format_that_was_saved_as_text():
    with pytest.warns(lh.LifeHistoryWarning, match="was read as 1992"):
        assert list(read(TEXT + b"14/06/1905,6").index) == [1990, 1991, 1992]
    with pytest.raises(lh.CensusError, match="Row 4, column 'year' holds '1905-06-30'"):
        read(TEXT + b"1905-06-30,6")


@pytest.mark.parametrize("years", [[1904, 1905, 1906], [1905, 1930, 1960], [1905, 1909]])
def test_real_dates_of_1905_stay(years):
    rows = [["date", "n"], *([datetime.date(year, 6, 12), 4] for year in years)]
    assert list(read(workbook(rows)).index) == years


def test_counts_in_a_date_format_are_not_dropped_in_silence():
    content = workbook([["year", "n", "m"], [1990, 4, 70], [1991, 5, 80]], ["C2", "C3"])
    with pytest.warns(lh.LifeHistoryWarning, match="Row 2, column 'm'"):
        read(content)


def test_stored_number_and_the_same_text_stay_apart():
    content = workbook([["year", "n"], [1990, 1.234], [1991, "1.234"]])
    assert read(content, decimal=",")["n"].tolist() == [1.234, 1234]
