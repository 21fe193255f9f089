"""An ambiguous file gives a message with the cell, and the argument that it names settles it."""

import io
import os
import re
import zipfile

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lifehistory_ts as lh
from lifehistory_ts.census.reading import assembly, grid, source, workbook


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return lh.read_census(io.BytesIO(content), **options)


def xlsx(**sheets):
    with pd.ExcelWriter(file := io.BytesIO(), engine="openpyxl") as writer:
        for name, counts in sheets.items():
            table = pd.DataFrame({"year": [1990, 1991], "n": counts})
            table.to_excel(writer, sheet_name=name, index=False)
    return file.getvalue()


# The file, words of the message, the arguments that settle it, and the counts that result.
SETTLED = [
    (
        "Jahr;n;Datum\n1990;1.204;12.05\n1991;1.310;14.05",
        "'1.204'",
        {"decimal": ",", "columns": "n"},
        [1204, 1310],
    ),
    ("year,n\n1990,1.204\n1991,87\n1992,2.310", "'1.204'", {"decimal": ","}, [1204, 87, 2310]),
    ("year;n\n1990;980\n1991;1.020\n1992;1.1", "'1.020'", {"decimal": "."}, [980, 1.02, 1.1]),
    ("year,n,how\n1990,4,min\n1991?,5,minimum\n1992,6,", "'1991?'", {"skip_rows": [3]}, [4, 6]),
    ("Year,Wolves\ndate,adults\n1990,4\n1991,5", "Rows 1 and 2", {"header_row": 1}, [4, 5]),
    ("Zählung,winter\n1990,4\n1991,5", "'winter', 'Zählung'", {"time": "Zählung"}, [4, 5]),
    (
        'year,n\n1990,"1,234"\n1991,5',
        "Row 2, column 'n' holds '1,234'",
        {"decimal": "."},
        [1234, 5],
    ),
    ("year;n\n1990;1,234\n1991;5", "could be 1234 or 1.234", {"decimal": ","}, [1.234, 5]),
    ("year\tn\n1990\t1.234\n1991\t5", "'1.234'", {"decimal": ","}, [1234, 5]),
    ("year,n\n1990,980\n1991,1.020", "Row 3, column 'n'", {"decimal": ","}, [980, 1020]),
    ("year;n\n1990;1.5\n1991;2,5", "marks are mixed", {"replace": {"2,5": 2.5}}, [1.5, 2.5]),
    ("year,n\n1990,c. 200\n1991,5", "Row 2, column 'n'", {"replace": {"c. 200": 200}}, [200, 5]),
    ("year,n\n1990,none\n1991,5", "'none'", {"na_values": "none"}, [5]),
    ("year,n\n1990,120¹\n1991,5", "'120¹'", {"replace": {"120¹": 120}}, [120, 5]),
    ("year,n,x\n1990,4,<5\n1991,5,6", "column 'x' holds '<5'", {"columns": "n"}, [4, 5]),
    (
        "year,birth year\n1990,1985\n1991,1986",
        "'year', 'birth year'",
        {"time": "year"},
        [1985, 1986],
    ),
    ("a,b\n1990,1985\n1991,1986\n1992,1987", "'a', 'b'", {"time": "b"}, [1990, 1991, 1992]),
    ("visit,n\n1,2010\n2,1950\n3,1987", "No years", {"time": "visit"}, [2010, 1950, 1987]),
    ("x,1501,1502\n1990,1,2\n1991,3,4", "across row 1, or down", {"time": "x"}, [1, 3]),
    ("year,n\n1990,4\n1991,5\nc. 1992,6", "Row 4, column 'year'", {"skip_rows": [4]}, [4, 5]),
    ("year,n\nc. 1989,3\n1990,4\n1991,5", "Row 2, column 'year'", {"skip_rows": [2]}, [4, 5]),
    ("year,n\n1990,4\n1991,5\n,6", "Row 4, column 'year' has no year", {"skip_rows": [4]}, [4, 5]),
    ("year,n\n1990,4\n1991,5\n1992;6", "'1992;6'", {"skip_rows": [4]}, [4, 5]),
    ("year,n\n1990,4\nyear,m\n1991,5", "Row 3", {"skip_rows": [3, 4]}, [4]),
    ("id,year,n\na,1990,4\nb,1990,5", "Rows 2 and 3 are both for 1990", {"by": "id"}, [4]),
    ("a,b,1990,1991\nx,p,4,5\ny,q,6,7", "'a', 'b'", {"by": "b"}, [4, 5]),
    ("year:n\n1990:4\n1991:5", "No years", {"sep": ":"}, [4, 5]),
    ("x,7\n1990,4\n1991,5", "Row 1 holds numbers", {"header_row": 1}, [4, 5]),
    ("Year,Adults,\n,f,m\n1990,4,1\n1991,5,2", "no name", {"header_row": 2}, [4, 5]),
    ("year,цапли\n1990,4\n1991,5".encode("cp1251"), "not UTF-8", {"encoding": "cp1251"}, [4, 5]),
    (xlsx(a=[1, 2], b=[4, 5]), "['a', 'b']", {"sheet": "b"}, [4, 5]),
    (xlsx(a=["#DIV/0!", 5]), "'#DIV/0!'", {"na_values": ["#DIV/0!"]}, [5]),
]


@pytest.mark.parametrize(("content", "words", "remedy", "counts"), SETTLED, ids=range(len(SETTLED)))
def test_message_names_the_argument_that_settles_it(content, words, remedy, counts):
    with pytest.raises(lh.CensusError, match=re.escape(words)) as caught:
        read(content)
    assert f"{next(iter(remedy))}=" in str(caught.value)
    assert read(content, **remedy).iloc[:, 0].dropna().tolist() == counts


REFUSED = [
    ("Year;F;;M;\n;y;a;y;a\n1990;1;20;3;40\n1991;2;30;4;50", {"columns": "F"}, "no name"),
    ("year\t\twolves\tmoose\n1990\t12\t500\n1991\t13\t520", {"columns": "wolves"}, "no name"),
    ("year,n,notes\n1990,1,204\n1991,987,\n1992,1,100", {"columns": "n"}, "1,204 in row 2"),
    ("year,n,notes\n1990,12,5\n1991,13,", {"columns": "n"}, "12,5 in row 2"),
    ("id,e1990,e1991,e1992,area,n1990,n1991,n1992\nA,1,2,3,7,6,4,5", {"by": "id"}, "'n1990'"),
    ("id,1990,1991,1992,x,1993 (prov)\nA,1,2,3,,4", {"by": "id"}, "'1993 (prov)'"),
    ("Year,a,,Census year,b\n1990,1,,1980,5\n1991,2,,1985,6", {"columns": "b"}, "'Census year'"),
    ("year,a,,year,b\n1990,1,,1980,5\n1991,2,,1981,6", {}, "one table"),
    ("id,2006,2007,2008,2009,2010,2001-05\nA,10,11,12,13,14,70", {}, "range of years"),
    ("year,n\n2007,1\n2008,2\n2009-11,3", {}, "range of years"),
    ("year,n\n2002-05,1\n2005-08,2", {}, "range of years"),
    ("year,n\n1990,4\n1991,5\n1992,6", {"header_row": 2}, "counts of 1990"),
    ("year,n\n1990,1,234\n1991,980", {}, "Row 2 has 3 cells"),
    ("year,n\n1990,1,5\n1991,2,5", {"columns": "n"}, "Row 2 has 3 cells"),
    ("year,n,\n1990,1,234\n1991,2,345", {"columns": "n"}, "quotation marks"),
    ("year,n,note\n1990,1,234,\n1991,980,\n1992,970,", {"columns": "n"}, "Row 2 has 4 cells"),
    ("year a b\n1990 1 2\n1991   4\n1992 5 6", {}, "Row 3 has 2 cells"),
    ('year,n,note\n1990,4,"cold\n1991,5,\n1992,6,wet"\n1993,7,', {}, "opens in row 2"),
    ("year,n\n98,4\n99,5\n00,6", {}, "'00', a year without its century"),
    ("year,n\n1998,4\n99,5\n2000,6", {}, "Row 3, column 'year' holds '99'"),
    ("year,n\n74/75,4\n75/76,5", {}, "Row 2, column 'year' holds '74/75'"),
    ("date,n\n1/5/90,4\n3/5/91,5", {}, "Row 2, column 'date' holds '1/5/90'"),
    ("date,n\n32996,4\n33371,5", {}, "serial number"),
    ("year,n\n1990-94,4\n1995,5\n1996,6", {}, "'1990-94'"),
    ("year,n\n1990,4\n1990.5,5\n1991,6", {}, "'1990.5'"),
    ("year,n\n1990,4\n19911,5\n1992,6", {}, "Row 3, column 'year' holds '19911'"),
    ("year,n\n1990,4\n1991,1e999", {}, "'1e999'"),
    ("year,n\n1990,4\n1991,1_000", {}, "'1_000'"),
    ("year,n\n1990,4\n1991,12 5", {}, "'12 5'"),
    ("year,n\n1990,4\n1991,2.5", {"decimal": ","}, "under decimal=','"),
    ("year,n,n\n1990,4,5\n1991,6,7", {}, "named 'n'"),
    ("year,n\n1990,4\n1991,5", {"columns": "m"}, "'year', 'n'"),
    ("year,n\n1990,4\n1991,5", {"time": "jahr"}, "'jahr'"),
    ("year,n\n1990,4\n1991,5", {"sheet": "a"}, "not an xlsx"),
    ("year;n\n1990,4\n1991,5\n1992,6", {}, "Row 1"),
    ("year,n\n", {}, "no rows of counts follow"),
    ("", {}, "empty"),
    ("id,year,n\na,1990,4\n,1991,5", {"by": "id"}, "Row 3, column 'id' is empty"),
    ("id,year,n\na,1990,4\na,1990,5", {"by": "id"}, "Rows 2 and 3 are both for 'a' in 1990"),
    ("id,year,n,lat\na,1990,4,51\na,1991,5,51", {"by": "id"}, "'n', 'lat'"),
    ("id,year,n\na,1990,4\na,1991,5\nGreat blue heron,,6", {"by": "id"}, "Row 4"),
    ("id,1990,199l,1992,1993\na,1,2,3,4", {}, "column 3 holds '199l'"),
    ("id,1990,1991,1992,1993?\na,1,2,3,4", {}, "column 5 holds '1993?'"),
    ("id,1990,1991,1991,1992\na,1,2,3,4", {}, "both for 1991"),
    ("id,1990,1991\na,1,2\na,3,4", {}, "both labelled 'a'"),
    ("id,1990,1991\na,1,2\nb,c. 3,c. 4", {}, "Row 3, column '1990' holds 'c. 3'"),
    ("id,1990,1991\na,1,2\nb,few,many", {}, "Row 3, column '1990' holds 'few'"),
    ("id,1990,1991\na,1,2\nid,1992,1993\nb,3,4", {}, "second table"),
    (xlsx(a=["=1+1", 5]), {}, "Row 2, column 'n' holds the formula"),
    (xlsx(a=[4, 5]), {"sheet": "b"}, "the sheets are ['a']"),
    (xlsx(a=[4, 5])[:900], {}, "damaged"),
    (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, ".xls"),
    (bytes(range(256)), {}, "not readable text"),
    ("year,é\n1990,4".encode("cp1252"), {"encoding": "utf-8"}, "Row 1 is not valid utf-8"),
]


@pytest.mark.parametrize(("content", "options", "words"), REFUSED, ids=range(len(REFUSED)))
def test_refused(content, options, words):
    with pytest.raises(lh.CensusError, match=re.escape(words)):
        read(content, **options)


WARNED = [
    ("year,n,m\n1990,1,204\n1991,987,", "1,204 in row 2", [1, 987]),
    ("species,year,n\na,1990,1\na,1991,2\nb,1992,3\nb,1993,4", "'species' changes", [1, 2, 3, 4]),
    ("year,n,m\n1990,980\n1991,1,020", "1,020 in row 3 was read as two cells", [980, 1]),
    ("year,n\n1990,4*\n1991,5", "'4*', which was read as 4", [4, 5]),
    ("year,n\n1990,-999\n1991,5", "na_values=[-999]", [-999, 5]),
    ("year,n,m\n1990,4,c. 3\n1991,5,c. 4", "column 'm' holds 'c. 3'", [4, 5]),
    ("year,n\n1990,4\n#1991,9\n1992,5", "Row 3 looks like data", [4, 5]),
    ("year,n\n1990,4\nIn thousands from here\n1991,5", "Row 3", [4, 5]),
    ("date,n\n1990-12-28,4\n1992-01-03,5", "both sides of New Year", [4, 5]),
    ("id,1990,1991\na,4,5\nb,1,1\nTotal,5,6", "Row 4, 'Total', was left out", [4, 5]),
]


@pytest.mark.parametrize(("content", "words", "counts"), WARNED, ids=range(len(WARNED)))
def test_what_is_left_out_or_assumed_is_said(content, words, counts):
    with pytest.warns(lh.LifeHistoryWarning, match=re.escape(words)) as caught:
        assert read(content).iloc[:, 0].tolist() == counts
    assert caught[0].filename == __file__


def test_missing_code_matches_however_it_is_padded():
    frame = read("year,n\n1990,-999.00\n1991,-999\n1992,5.25", na_values=-999)
    assert frame["n"].dropna().to_dict() == {1992: 5.25}


def test_codes_change_counts_but_not_labels_or_years():
    frame = read(
        "plot,year,n\n99,0,99\n99,1,0\n99,2,5\n99,3", by="plot", na_values=[99, 0], replace={"": 7}
    )
    assert frame[99].fillna(-1).to_dict() == {0: -1, 1: -1, 2: 5, 3: 7}


def test_large_file_is_refused_unread(tmp_path):
    path = tmp_path / "large.csv"
    path.touch()
    os.truncate(path, source.MAX_BYTES + 1)
    with pytest.raises(lh.CensusError, match="50 MB"):
        lh.read_census(path)


def test_other_size_limits(monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 20_000)
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 100_000)
    monkeypatch.setattr(assembly, "MAX_VALUES", 8)
    with pytest.raises(lh.CensusError, match="past the limit"):
        lh.read_census(stream := io.BytesIO(b"1" * 50_000))
    assert stream.tell() == 20_001
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("[Content_Types].xml", "0" * 100_001)
    with pytest.raises(lh.CensusError, match="unpacks"):
        read(packed.getvalue())
    with pytest.raises(lh.CensusError, match="3 rows over 3 columns"):
        read("id,year,n\na,1990,1\nb,1991,2\nc,1992,3", by="id")
    monkeypatch.setattr(assembly, "MAX_VALUES", 15)
    with pytest.raises(lh.CensusError, match="4 series over 4 years"):
        read("id,year,n\na,1990,1\nb,1991,2\nc,1992,3\nd,1993,4", by="id")
    monkeypatch.setattr(grid, "MAX_COLUMNS", 2)
    with pytest.raises(lh.CensusError, match="Row 1 is past the limit of 2 columns"):
        read("year,a,b\n1990,1,2\n1991,3,4")
    monkeypatch.setattr(workbook, "MAX_CELLS", 10)
    with pytest.raises(lh.CensusError, match="With the sheet 'b'"):
        read(xlsx(a=[1, 2], b=[4, 5]))


@pytest.mark.parametrize(
    "options",
    [
        {"skip_rows": 3},
        {"decimal": ";"},
        {"sep": ", "},
        {"header_row": 0},
        {"columns": []},
        {"time": 0},
        {"aggregate": "median"},
    ],
)
def test_bad_argument_is_named(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} must"):
        read("year,n\n1990,4\n1991,5", **options)


@pytest.mark.filterwarnings("ignore::lifehistory_ts.exceptions.LifeHistoryWarning")
@settings(max_examples=150)
@given(
    st.lists(
        st.lists(
            st.sampled_from(
                ["year", "n", "", "1990", "1991", "1992", "7", "NA", "#", '"', "Total"]
            ),
            max_size=4,
        ),
        max_size=5,
    )
)
def test_a_jumble_gives_a_sound_table_or_a_message(rows):
    try:
        frame = read("\n".join(map(",".join, rows)))
    except lh.CensusError:
        return
    assert frame.index.is_unique and frame.index.is_monotonic_increasing
    assert set(frame.stack().dropna()) <= {7, 1990, 1991, 1992}
