import bz2
import gzip
import lzma

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import rdata

from hmmcr import Encounters, HmmcrWarning, read
from hmmcr.data import limits

CLEAN = """band,y2019,y2020,y2021,site,mass
007,1,0,1,Écrins,12.5
7,0,1,1,Le Lac,1130.25
9,1,1,0,Écrins,NA
"""
EXPECTED = Encounters(
    ["101", "011", "110"],
    individuals={
        "band": ["007", "7", "9"],
        "site": pd.Categorical(["Écrins", "Le Lac", "Écrins"]),
        "mass": [12.5, 1130.25, np.nan],
    },
    occasions={"time": [2019, 2020, 2021]},
)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
RMARK = Encounters(
    ["0110", "1010", "0001"], counts=[3, -1, 2], individuals={"sex": pd.Categorical(list("FMF"))}
)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "\ufeff" + CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",", "   ").replace("Le Lac", '"Le Lac"'),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\n\n,,,,,\n"),
        CLEAN.replace("É", "E\u0301"),
        CLEAN.replace("1130.25", '"1,130.25"'),
        CLEAN.replace(",1,", ",1.0,").replace("12.5", "1.25E+01"),
        CLEAN.replace(",1,", ",\uff11,"),
        *(CLEAN.replace("NA", spelling) for spelling in ["", ".", "n/a", "#N/A", "NULL", "-"]),
        SEMICOLONS,
        SEMICOLONS.replace("1130", "1.130"),
        SEMICOLONS.replace("1130", "1\u202f130"),
        "sep=;\n" + SEMICOLONS,
        "Simulated birds, Alps, 2019\n\n" + SEMICOLONS,
        "Simulated birds,,,,,\nSaved on,2022-01-01,,,,\n" + CLEAN,
        "# made by hand, twice\n" + CLEAN,
    ],
)
def test_spelling_and_locale_do_not_matter(saved, text):
    assert read(saved(text)) == EXPECTED


def test_code_pages(saved, refusal):
    path = saved(CLEAN, encoding="cp1252")
    with pytest.warns(HmmcrWarning, match="'Écrins' on line 2"):
        assert read(path) == EXPECTED
    assert read(saved(CLEAN, encoding="cp850"), encoding="cp850") == EXPECTED
    assert "no encoding" in refusal(read, path, encoding="klingon")
    assert "line 5: the text is not UTF-8" in refusal(read, saved(CLEAN.encode() + b"\xe9"))


def test_gzip_and_its_limit(saved, refusal, monkeypatch):
    packed = gzip.compress((CLEAN + "\n" * 1000).encode())
    assert read(saved(packed, "a.csv.gz")) == EXPECTED
    assert "cut short" in refusal(read, saved(packed[:-12], "a.csv.gz"))
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 500)
    assert "over the limit" in refusal(read, saved(packed, "a.csv.gz"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CLEAN + "Total,2,2,2,,\n", "skipped line 5"),
        (CLEAN + "Total caught,2,2,2,,\n", "skipped line 5"),
        (CLEAN + "\nEntered by the warden\n", "skipped line 6"),
        (CLEAN.replace("\n9,", "\n" + CLEAN.split("\n")[0] + "\n9,"), "skipped line 4"),
        (CLEAN.replace(",NA", ""), "line 4 has 5 cells"),
        (CLEAN.replace("Écrins,NA", "écrins ,NA"), "read écrins as Écrins"),
    ],
)
def test_repairs_are_announced(saved, text, words):
    with pytest.warns(HmmcrWarning, match=words):
        data = read(saved(text))
    assert data == EXPECTED
    assert words in repr(data)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CLEAN.replace("12.5", "12.5 g").replace("NA", "3"), "line 2, column 'mass': '12.5 g'"),
        (CLEAN.replace("NA", "-999"), "line 4, column 'mass': -999"),
        (CLEAN.replace("y2021", "y2024"), r"pass intervals, such as \[1, 4\]"),
        (CLEAN.replace("7,0", "7,O"), "line 3, occasion 1: the letter O"),
        ("2020-05-01,2020-05-02,2020-05-20\n1,0,1\n", "unevenly spaced"),
        ("Apr 2019,May 2019,Apr 2020\n1,0,1\n", "unevenly spaced"),
        ("2019-05,2019-06,2019-09\n1,0,1\n", "unevenly spaced"),
        ("Nov,Dec,Mar\n1,0,1\n", "unevenly spaced"),
        ("ch,n\n011,4\n", "pass counts='n'"),
        ("ch,count\n011,2\n100,1\n111,3\n", "equals each row's captures"),
        ("tag,frequency,ch\na,151.23,011\n", "each row has one mark"),
        ("id,ch\na,100\nb,110\na,011\n", "line 4, column 'id': 'a' is also on line 2"),
    ],
)
def test_likely_slips_are_pointed_out(saved, text, words):
    with pytest.warns(HmmcrWarning, match=words):
        read(saved(text))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ch,freq\n", "no rows"),
        ("ch,freq\n011,1\n110,\n", "line 3, column 'freq': the number is missing"),
        ("ch,freq\n011,1\n,2\n", "line 3, column 'ch': the history is missing"),
        ("ch,freq\n011,1\n110,1,5\n", "line 3 has 3 cells"),
        ('ch,site\n011,"a\n110,b\n101,c\n', "line 2: a quotation mark"),
        ("ch,x,x\n011,1,2\n", "two columns called 'x'"),
        ("ch,freq\n1.01E+17,1\n", "may have lost digits"),
        ("ch,lost\n011,maybe\n", "lost on capture"),
        ("ch;mass\n011;1,234\n", "pass decimal="),
        ("ch;mass\n011;1.234\n110;950\n", "pass decimal="),
        ("ch;mass\n011;1.5\n110;2,5\n", "line 3, column 'mass'"),
        ("y1,y2,r1,r2\n1,0,0,1\n", "'y1:y2', 'r1:r2'"),
        ("w51,w52,w1\n1,0,1\n", "'w1' comes after 'w52'"),
        ("Apr,Aug,Jul,Jun\n1,0,1,1\n", "'Jul' comes after 'Aug'"),
        ("Apr 2019,Apr 2020,May 2019\n1,0,1\n", "'May 2019' comes after 'Apr 2020'"),
        ("p1_1,p1_10,p1_2,p2_1\n1,0,1,1\n", "'p1_2' comes after 'p1_10'"),
        ("occ1,occ2,oc3\n1,0,0\n", "'oc3' lies beside"),
        ("y,y.1,y.2\n0,0,1\n", "'y' lies beside"),
        ("id,y1,y2,\na,1,0,0\nb,0,1,1\n", "'V4' lies beside"),
        (CLEAN + ",2,2,2,,\n", "line 5 holds the totals"),
        ("ch,x\n1010,1\nNULL,2\n", "line 3, column 'ch': the history is missing"),
        ("y1,y2,y3b,y4\n1,0,0,1\n", "'y3b' lies among"),
        ("y1,y2\n" + "1,0\n" * 6 + "11,0\n", "line 8, column 'y1': '11'"),
        ("y1,y2\n1,0\nyes,0\n", "line 3, column 'y1': 'yes'"),
        ("id,y1,y2\na,1,0\nb,,\n", "line 3: the history is empty"),
        ("1,0,1,5\n0,1,1,3\n1,1,0,2\n", "no header"),
        ("A0B,1,0,0\nAAB,0,1,0\n", "no header"),
        ("A01,1010,5\nA02,0110,3\n", "what follows the history"),
        ("1,0,1\n0,1\n1,1,0\n", "line 2 has 2 cells"),
        ("band,date\nA1,2020-01-01\n", "read_records"),
    ],
)
def test_faults_and_doubts_name_the_place(saved, refusal, text, words):
    assert words in refusal(read, saved(text))


def test_other_columns_settle_the_decimal_mark(saved):
    data = read(saved("ch;mass;wing\n011;1.234;8,5\n"))
    assert data.individuals.to_numpy().tolist() == [[1234, 8.5]]
    assert read(saved("ch;mass\n011;1,234\n"), decimal=",").individuals["mass"][0] == 1.234


@pytest.mark.parametrize(
    "text",
    [
        "0;1;1\n1;0;1\n",
        "011\n101\n",
        "1,2,3\n0,1,1\n1,0,1\n",
        "a,0,1,1\nb,1,0,1\n",
        "0,1,1,F\n1,0,1,M\n",
        "Jan,Feb,Mar\nno,yes,yes\nyes,no,yes\n",
        "Dec-19,Jan-20,Feb-20\n0,1,1\n1,0,1\n",
        "Nov,Dec,Jan\n0,1,1\n1,0,1\n",
        "5/30,5/31,6/01\n0,1,1\n1,0,1\n",
        "2009-10,2010-11,2011-12\n0,1,1\n1,0,1\n",
        "y1,y2,y3,male\n00,1,1,0\n1,00,1,1\n",
        "v1,v2,v3\nFALSE,TRUE,TRUE\nTRUE,FALSE,TRUE\n",
        "y3,y2,y1\n1,1,0\n1,0,1\n",
        "01.05.2020,02.05.2020,03.05.2020\n0,1,1\n1,0,1\n",
        '"","ch"\n"1","011"\n"2","101"\n',
        '"ch" "sex"\n"1" "011" "F"\n"2" "101" "M"\n',
        'Capture History,x\n\'011,1\n="101",2\n',
        "sightings,x\n011,1\n101,2\n",
    ],
)
def test_histories_are_found(saved, text):
    assert read(saved(text)).histories == ["011", "101"]


@pytest.mark.parametrize(
    ("text", "histories"),
    [
        ("ABA\nA0B\n", ["ABA", "A0B"]),
        ("AAB 5\nA0B 3\n", ["AAB", "A0B"]),
        ("bird1,1,2,3\nbird2,0,1,1\nbird3,1,0,0\n", ["123", "011", "100"]),
        ("A01,1010\nA02,0110\n", ["1010", "0110"]),
        ("A01,1,1\nA02,0,1\nA03,1,0\n", ["11", "01", "10"]),
        ("0110,1,0,0\n1010,0,0,1\n", ["0110", "1010"]),
    ],
)
def test_without_a_header_no_row_or_column_is_mistaken(saved, text, histories):
    assert read(saved(text)).histories == histories


def test_row_numbers_without_a_header_are_not_an_occasion(saved):
    assert read(saved("1,1,0\n2,0,1\n3,1,1\n")).histories == ["10", "01", "11"]


def test_blank_cells(saved):
    with pytest.warns(HmmcrWarning, match="as not seen"):
        assert read(saved("y1,y2,y3\nx,,x\n,x,\n")).histories == ["x0x", "0x0"]
    path = saved("y1,y2,y3\n1,,0\n")
    with pytest.warns(HmmcrWarning, match="as not sampled"):
        assert read(path).histories == ["1.0"]
    assert read(path, blank="0").histories == ["100"]
    assert read(saved("y1,y2,y3\nY,0,N\n")).histories == ["Y0N"]


def test_letter_case_of_codes(saved):
    path = saved("ch\nA0a\nAB0\n")
    with pytest.warns(HmmcrWarning, match="read a as A"):
        assert read(path).histories == ["A0A", "AB0"]
    assert read(path, match_case=True).codes == ("0", "A", "a", "B")


def test_histories_that_became_numbers(saved, refusal):
    for source in (saved("ch\n1010\n110\n1\n"), pd.DataFrame({"ch": [1010, 110, 1]})):
        assert "num_occasions=4" in refusal(read, source)
        assert read(source, num_occasions=5).histories == ["01010", "00110", "00001"]
    with pytest.warns(HmmcrWarning, match="no leading zeros"):
        read({"ch": [101, 110]})
    assert "lost digits" in refusal(read, {"ch": [1.0101010101010101e19]})
    assert "lost digits" in refusal(read, {"ch": [1.10, 10.1]})
    assert "only 15 digits" in refusal(read, saved("ch\n10101010101010100000\n11\n"))


def test_named_columns(saved, refusal):
    path = saved("a,b,c,Males,Females,Plot,z1,z2,z3\n1,0,1,2,3,4,.5,NA,.7\n")
    data = read(
        path,
        occasions="a:c",
        counts=["Males", "Females"],
        groups={"sex": ["m", "f"]},
        varying=["z"],
    )
    assert (data.histories, data.counts.tolist()) == (["101", "101"], [2, 3])
    assert data.individuals.to_dict("list") == {"sex": ["m", "f"], "Plot": [4, 4]}
    np.testing.assert_array_equal(data.varying["z"], [[0.5, np.nan, 0.7]] * 2)
    data = read(path, history=[1, 2, 3], occasions={"rain": [1, 2]}, groups=["plot"], covariates=[])
    assert data.individuals.to_dict("list") == {"plot": ["4"]}
    assert list(data.occasions) == ["time", "rain"]
    assert "no column 'd' for occasions" in refusal(read, path, occasions=["a", "d"])


@pytest.mark.parametrize(
    ("text", "times", "expected"),
    [
        ("ch,z1,z2\n101,5,6\n", None, [5, 6, np.nan]),
        ("ch,z2,z3\n101,5,6\n", None, [np.nan, 5, 6]),
        ("ch,z3,z1\n101,5,6\n", None, [6, np.nan, 5]),
        ("ch,z98,z99,z00\n101,5,6,7\n", None, [5, 6, 7]),
        ("ch,z1982,z1983\n101,5,6\n", [1981, 1982, 1983], [np.nan, 5, 6]),
        ("y2001,y2002,y2003,z2002,z2003\n1,0,1,5,6\n", None, [np.nan, 5, 6]),
        ("y1,y2,y3,z1,z2,z3\n1,,1,0,1,0\n", None, [0, 1, 0]),
    ],
)
def test_varying_columns_go_to_the_occasions_that_they_name(saved, text, times, expected):
    data = read(saved(text), varying=["z"], blank="0", occasions=times and {"time": times})
    assert data.histories == ["101"]
    np.testing.assert_array_equal(data.varying["z"], [expected])


def test_states_may_spell_a_missing_value():
    assert read({"ch": ["NAN", "A0N"]}).histories == ["NAN", "A0N"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"occasions": 3}, "num_occasions"),
        ({"occasions": {"year": [2021, 2020, 2019]}}, "year 2021 in row 1, but that is occasion 3"),
        ({"occasions": {"time": [2018, 2019, 2020]}}, "time 2019 in row 2, but that is occasion 1"),
        ({"groups": 2}, "name its factors"),
        ({"counts": True}, "no column 'True' for counts"),
        ({"header": 0}, "counted from 1"),
        ({"separator": 1}, "give one character"),
    ],
)
def test_misused_arguments(saved, refusal, options, words):
    assert words in refusal(read, saved(CLEAN), **options)


def test_a_whole_table_is_not_taken_for_histories(refusal):
    assert "hmmcr.read" in refusal(Encounters, RMARK.to_frame())


def test_levels_are_in_the_order_given(saved, refusal):
    path = saved("ch,sex\n011,f\n110,M\n")
    sex = read(path, groups={"sex": ["M", "F"]}).individuals["sex"]
    assert (sex.tolist(), sex.cat.categories.tolist()) == (["F", "M"], ["M", "F"])
    assert "line 2, column 'sex': 'f'" in refusal(read, path, groups={"sex": ["M", "U"]})


def test_data_frames():
    frame = RMARK.to_frame()
    assert read(frame.set_axis([5, 3, 9])) == RMARK
    assert read(pl.DataFrame(frame.to_dict("list"))) == RMARK
    assert read(pl.LazyFrame(frame.to_dict("list"))) == RMARK
    assert read(pd.DataFrame(np.eye(3))).histories == ["100", "010", "001"]
    crossed = read(pd.crosstab(pd.Series(list("aab"), name="band"), [2001, 2002, 2002]))
    assert (crossed.histories, crossed.individuals["band"].tolist()) == (["11", "01"], ["a", "b"])


def test_workbooks(tmp_path, saved, refusal):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Birds")
    for row in [
        ["Title"],
        [],
        ["ch", "freq", "sex"],
        [110, 3, "F"],
        ["1010", -1, "M"],
        [1, 2, "F"],
    ]:
        sheet.append(row)
    book.save(path)
    assert "a.xlsx, row 6, column 'ch'" in refusal(read, path)
    sheet["A4"].number_format = sheet["A6"].number_format = "0000"
    book.save(path)
    assert read(path) == RMARK
    book.copy_worksheet(sheet)
    book.save(path)
    assert "pass sheet" in refusal(read, path)
    assert read(path, sheet="birds") == read(path, sheet=3) == RMARK
    assert "not a whole Excel workbook" in refusal(read, saved(path.read_bytes()[:900], "b.xlsx"))


def test_numbers_in_workbooks(tmp_path, refusal):
    path = tmp_path / "a.xlsx"
    pd.DataFrame({"ch": ["01"], "tag": [150.123], "mass": [1.234]}).to_excel(path, index=False)
    assert read(path).individuals.to_numpy().tolist() == [["150.123", 1.234]]
    pd.DataFrame({"ch": ["01"], "wing": ["8,5"], "mass": [1.234]}).to_excel(path, index=False)
    assert "pass decimal" in refusal(read, path)
    assert read(path, decimal=",").individuals.to_numpy().tolist() == [[8.5, 1.234]]
    pd.DataFrame({"ch": [1010101010101010]}).to_excel(path, index=False)
    assert "may have lost digits" in refusal(read, path)


def test_a_run_of_columns_goes_from_first_to_last(saved):
    assert read(saved("c,b,a\n0,1,1\n"), occasions="a:c").histories == ["110"]


def test_r_files(tmp_path, saved, refusal):
    frame = RMARK.to_frame().astype({"ch": "string"})
    rdata.write_rds(tmp_path / "a.rds", frame, compression=None)
    content = (tmp_path / "a.rds").read_bytes()
    for packing in (gzip, bz2, lzma):
        assert read(saved(packing.compress(content), "b.rds")) == RMARK
    assert "not a whole R data file" in refusal(read, saved(content[:90], "b.rds"))
    rdata.write_rda(tmp_path / "a.rda", {"birds": frame, "mice": frame.iloc[:1]})
    assert "holds birds, mice" in refusal(read, tmp_path / "a.rda")
    assert read(tmp_path / "a.rda", sheet="birds") == RMARK
