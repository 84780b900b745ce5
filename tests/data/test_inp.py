import io

import numpy as np
import pandas as pd
import pytest

from hmmcr import Encounters, HmmcrWarning, read

SEX = {"sex": ["male", "female"]}
PLAIN = "1101 1 0;\n0A.B 2 -3;\n0000 0 0;\n"


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", " "),
        PLAIN.replace(" ", "\t").replace(";", " ;\t\n").strip(),
        PLAIN.replace(";", ""),
        PLAIN + "\x1a",
        PLAIN.replace(";", "; /* seen */"),
        "/* two; lines\n 1111 1 1; */\n/*a*/1101 1 0; /* b; */\n0A.B /* c */ 2\n -3;0000 0 0;",
        "/* a /* inside */\n" + PLAIN,
    ],
)
@pytest.mark.parametrize("name", ["a.inp", "a.txt"])
def test_layout_does_not_matter(saved, text, name):
    data = read(saved(text, name), groups=SEX)
    assert data.histories == ["1101", "0A.B", "0A.B", "0000"]
    assert data.counts.tolist() == [1, 2, -3, 0]
    assert data.individuals["sex"].tolist() == ["male", "male", "female", "male"]
    assert data.individuals["sex"].cat.categories.tolist() == ["male", "female"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(saved, encoding):
    data = read(saved("/* Mésange */\r\n101 2.5;\r\n", "a.inp", encoding))
    assert (data.histories, data.counts.tolist()) == (["101"], [2.5])


def test_open_files():
    assert (
        read(io.StringIO("101 2;"))
        == read(io.BytesIO(b"101 2;"))
        == Encounters(["101"], counts=[2])
    )


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("110 1 0; 101 0 1;", ["group"]),
        ("110 12 0; 110 0 7;", ["group"]),
        ("110 1 12.5 3; 101 4 11.0 2;", ["cov1", "cov2"]),
        ("110 1 12,5; 101 4 11,25;", ["cov1"]),
        ("110 1 0 95; 101 0 1 88;", ["group", "cov1"]),
        ("110 1 0 9.5; 101 0 3 8.8;", ["group", "cov1"]),
        ("110 1 95; 110 1 88;", ["cov1"]),
    ],
)
def test_the_only_sensible_reading_is_taken_and_printed(saved, text, columns):
    data = read(saved(text, "a.inp"))
    assert list(data.individuals) == columns
    assert "name them in" in repr(data)


@pytest.mark.parametrize(
    "text", ["110 5 3; 101 2 7;", "110 5 1; 110 2 0;", "110 1.5 2; 101 2 1.5;"]
)
def test_two_sensible_readings_are_asked_about(saved, refusal, text):
    path = saved(text, "a.inp")
    assert "pass groups=" in refusal(read, path)
    assert list(read(path, groups=2).individuals) == ["group"]
    assert list(read(path, covariates=["x"]).individuals) == ["x"]


def test_factors_are_crossed_or_parallel(saved, refusal):
    path = saved("11 1 2 3 4;", "a.inp")
    crossed = read(path, groups={"sex": ["m", "f"], "site": ["x", "y"]})
    assert crossed.individuals.to_dict("list") == {"sex": list("mmff"), "site": list("xyxy")}
    assert read(path, groups={"sex": list("mmff"), "site": list("xyxy")}) == crossed
    pairs = read(path, groups={"sex": ["m", "f"], "site": ["x", "y"]}, covariates=["a", "b"])
    assert pairs.individuals.to_numpy().tolist() == [["m", "x", 3, 4], ["f", "y", 3, 4]]
    assert "groups names 2" in refusal(read, path, groups=SEX)
    assert "need 5" in refusal(read, path, groups=list("abcde"))


def test_batch_file(saved):
    text = """proc title Simulated birds;
    proc chmatrix occasions=3 groups=2 etype=Live icovar=1 hist=2;
      glabel(1)=Old birds; glabel(2)=Young;
      time interval 1 2.5;
      icovariates mass;
      110 3 4 12;
      101 1 0 13;
    proc estimate link=Sin;
      model={phi(.) p(.)};
      group=1 Phi rows=2 cols=2 Triang;
      1 1;
      1;
    proc stop;"""
    data = read(saved(text, "a.inp"))
    assert data.individuals.to_dict("list") == {
        "group": ["Old birds", "Young", "Old birds"],
        "mass": [12, 12, 13],
    }
    assert (data.counts.tolist(), data.intervals.tolist()) == ([3, 4, 1], [1, 2.5])
    assert "age" in read(saved(text, "a.inp"), groups={"age": ["old", "young"]}).individuals


def test_batch_file_of_live_dead_pairs(saved):
    data = read(saved("proc chmatrix occasions=2 groups=1 etype=Dead;\n1001 4;", "a.inp"))
    assert (data.live_dead, data.num_occasions) == (True, 2)


def test_recovery_matrices(saved):
    text = "recovery matrix group=1;\n01 02 03;\n04 05;\n10 20;\n"
    text += "Recovery Matrix Group = 2;\n1 0 0;\n0 0 2;\n1 5;\n"
    data = read(saved(text, "a.inp"), groups={"age": ["adult", "young"]})
    assert (data.live_dead, data.num_occasions, data.num_animals) == (True, 3, 36)
    adults = data.subset(age="adult")
    assert adults.histories[:4] == ["100000", "110000", "100100", "100001"]
    assert adults.m_array().to_numpy().tolist() == [[10, 1, 2, 3, 4], [20, 0, 4, 5, 11], [0] * 5]
    assert data.subset(age="young").m_array()["never"].tolist() == [0, 3, 0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "is empty"),
        ("/* nothing */", "no histories"),
        ("/* a\n*/\n0101 1;\n011 1;\n0110 1;", "line 4: the history '011' has 3"),
        ("101 1;\n110 1\n011 1;\n111 1;", "line 2 has no semicolon"),
        ("101 1\n110 1;", "line 1 has no semicolon"),
        ("101 1;\n110 1 4;\n011 1;", "line 2: '110 1 4' has 2 values"),
        ("101 1;\n1-0 1;", "line 2, occasion 2"),
        ("101 1;\n110 l;", "line 2, column '2': 'l' is not a number"),
        ("101 1;\n110 .;", "line 2, column '2': the number is missing"),
        ("101 1;\n/* open\n110 1;", "line 2: a comment is never closed"),
        ("/* a 101 1;\n110 1;\n/* b */ 011 1;", "line 1: a comment is never closed"),
        ("/* a 101 1;\n/* b */ 011 1;", "line 1: a comment is never closed"),
        ("proc chmatrix occasions=4 groups=1;\n101 1;", "declares 4 occasions"),
        ("recovery matrix group=1;\n1 2;\n3;\n2 9;", "line 2: row 1 of the matrix has more"),
        ("recovery matrix group=1;\n1 2;\n3 4;\n9 9;", "line 3: row 2"),
        ("recovery matrix group=1;\n1 2;\n3 4;", "end it with the number marked"),
        ("101,1,0;\n011,0,1;", "line 1: '101,1,0' has commas"),
        ("known fate group=1;\n10 2;", "known-fate"),
    ],
)
def test_faults_name_the_file_and_line(saved, refusal, text, words):
    message = refusal(read, saved(text, "bad.inp"))
    assert "bad.inp" in message
    assert words in message


def test_missing_file_and_folder(tmp_path, refusal):
    assert "There is no file" in refusal(read, tmp_path / "absent.inp")
    assert "Cannot read" in refusal(read, tmp_path)


def test_a_file_cut_short_is_pointed_out(saved):
    with pytest.warns(HmmcrWarning, match="line 2 has no closing semicolon"):
        assert read(saved("101 12;\n110 3", "a.inp")).num_animals == 15


def test_written_file_is_plain_mark_syntax(tmp_path):
    data = Encounters(
        ["1101", "01.1"],
        counts=[2, -1],
        individuals={
            "id": ["007", "a*/b"],
            "sex": pd.Categorical(["f", "m"], ["m", "f"]),
            "mass": [1e-7, 12.0],
        },
        intervals=[0, 1.5, 0],
    )
    data.to_inp(tmp_path / "out.inp")
    lines = (tmp_path / "out.inp").read_text().splitlines()
    assert lines[1:4] == ["/* Time intervals: 0 1.5 0 */", "/* Group 1: m */", "/* Group 2: f */"]
    assert lines[-2:] == ["/* 007 */ 1101 0 2 0.0000001;", "/* ax/b */ 01.1 -1 0 12;"]
    back = read(tmp_path / "out.inp")
    assert back == data.replace(individuals=data.individuals.drop(columns="id"))
    assert read(tmp_path / "out.inp", intervals=[0, 3, 0]).intervals.tolist() == [3]
    assert read(tmp_path / "out.inp", intervals=[1, 2, 3]).secondary is None


def test_long_codes_are_written_as_letters(tmp_path):
    data = Encounters([["breeder", "0", "floater"]])
    with pytest.warns(HmmcrWarning, match="A = breeder, B = floater"):
        data.to_inp(tmp_path / "out.inp")
    assert "A0B 1;" in (tmp_path / "out.inp").read_text()
    assert read(tmp_path / "out.inp") == data


def test_what_cannot_be_written_is_refused(tmp_path, refusal):
    data = Encounters(["11", "10"], individuals={"mass": [1, np.nan]})
    assert "Row 2: 'mass' is missing" in refusal(data.to_inp, tmp_path / "out.inp")
    assert "Cannot write" in refusal(data.to_inp, tmp_path / "absent" / "out.inp", keep=[])
    assert not list(tmp_path.iterdir())
