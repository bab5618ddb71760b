import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from pymarked.errors import DataError, DataWarning

CLEAN = "ch,site,freq,mass\n0011,Île,2,-1.5\n1010,Bay,1,NA\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-16-be"),
        "Wrens, 2020\n\n" + CLEAN,
        CLEAN.replace("freq", "Freq"),
        CLEAN.replace("0011", "'0011"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n,,,\n"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "\t"),
        CLEAN.replace("ch", "CH"),
        CLEAN.replace("-", "\u2212"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        "#site,Bay\n##\n#2020 season\n" + CLEAN,
        "/* Wrens */\n" + CLEAN,
        "Wrens 2020;\n" + CLEAN.replace(",", ";"),
        "# Simulated, with ch, in a comment\n\n" + CLEAN,
        '"","ch","site","freq","mass"\n"1","0011","Île",2,-1.5\n"2","1010","Bay",1,',
    ],
)
def test_ways_of_saving_give_one_frame(content, read):
    expected = pd.DataFrame(
        {"ch": ["0011", "1010"], "site": ["Île", "Bay"], "freq": [2, 1], "mass": [-1.5, np.nan]}
    )
    assert_frame_equal(read(content), expected)


def test_no_break_space_does_not_make_a_new_level(read):
    assert set(read("ch,site\n01,Far Bay\n10,Far\xa0Bay\n").site) == {"Far Bay"}


@pytest.mark.parametrize("content", ['ch,n\n"A+,0",1\n', "ch;n\nA+,0;1\n"])
def test_histories_may_hold_commas(content, read):
    assert read(content).to_dict("list") == {"ch": ["A+,0"], "n": [1]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# only a comment\n", "line 1: the file is empty"),
        ("ch,n\n", "line 1: no rows"),
        (CLEAN.encode() + "0101,Île,1,2\n".encode("cp1252"), "line 4: this is not utf-8"),
        ("0110,Bay,1,2\n" + CLEAN, "line 1: this looks like data"),
        ("# note\nch,n\nA,0,1\n", "line 3: 3 fields, but the header has 2"),
        ('ch,n\n"01,1\n10,1\n', "line 2: .*quotation marks"),
        ('ch,site\n01,Bay\n10,"\n11,"\n01,Hill\n', "line 3: .* on line 4 .*ditto"),
        ('ch,site,n\n01,Bay,1\n10,",2\n11,Hill,3\n01,",4\n', "line 3: .* on line 5 .*ditto"),
        ("ch,n\n0101,1\n01", "line 3: 1 field"),
        (CLEAN + CLEAN, "line 4: the header is repeated"),
        ("ch,freq,freq\n01,1,2\n", "line 1: column 3 needs a name"),
        ("ch,n\n01,1\n,2\n", "line 3: ch is empty"),
        (CLEAN + "Total,,3,\n", "line 4: 'Total' is no history"),
        ("ch\n0101\n11\n", "line 3: .*has 2 occasions"),
        ("ch\n11\n1010101010101010\n", "line 3: .*lost digits"),
        ("ch\n1.01E+15\n", "line 2: .*lost digits"),
    ],
)
def test_doubtful_files_are_refused_at_the_line(content, message, read):
    with pytest.raises(DataError, match=rf"table\.csv, {message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "notes"),
    [
        ('ch,note\n01,"two\nlines, here"\n10,x\n', ["two\nlines, here", "x"]),
        ("ch,note\n01,a /* b\n10,x\n", ["a /* b", "x"]),
        ("ch;n;note\n01;1;/* b */\n10;2;x\n", ["/* b */", "x"]),
        ("ch,note\n01,CH\n10,CH\n", ["CH", "CH"]),
        ("#,ch,note\n1,01,#12\n2,10,#13\n", ["#12", "#13"]),
    ],
)
def test_cells_that_look_like_syntax(content, notes, read):
    found = read(content)
    assert found.ch.tolist() == ["01", "10"] and found.note.tolist() == notes


def test_a_ditto_mark_in_quotes_is_announced(read):
    with pytest.warns(DataWarning, match="line 3: .*ditto"):
        assert read('ch,site\n01,Bay\n10,""""\n').site.tolist() == ["Bay", '"']


@pytest.mark.parametrize("rings", [["0012", "12"], ["1E5", "100000"], ["9" * 19, "9" * 18 + "8"]])
def test_rings_stay_text(rings, read):
    content = "ring,ch\n{},01\n{},10\n".format(*rings)
    with pytest.warns(DataWarning, match=r"text=\['ring'\]"):
        assert read(content).ring.tolist() == rings
    assert read(content, text=["ring"]).ring.tolist() == rings
    assert read(content.replace("ring", "ID")).id.tolist() == rings


@pytest.mark.parametrize(
    "missing", [".", "<NA>", "NA_real_", "#DIV/0!", "#VALUE!", ".A", "._", "na"]
)
@pytest.mark.parametrize("delimiter", ",;")
def test_missing_numbers_as_other_programs_write_them(read, missing, delimiter):
    content = f"ch,mass\n01,{missing}\n10,{missing}\n11,25\n".replace(",", delimiter)
    np.testing.assert_equal(read(content).mass.tolist(), [np.nan, np.nan, 25])


def test_a_dot_is_missing_among_labels_but_a_code_among_occasions(read):
    found = read("t1,t2,sex,site\n1,.,.,na\n0,1,F,Bay\n")
    assert found.ch.tolist() == ["1.", "01"] and found.site.tolist() == ["na", "Bay"]
    assert found.sex.isna().tolist() == [True, False]


def test_an_accent_is_one_however_it_is_stored(read):
    assert set(read("ch,site\n01,Île\n10,I\u0302le\n").site) == {"Île"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("ch\n01\n# lost\n10\n", "line 3: '# lost' looks like a note"),
        ("t1,t2\n0,1\n1,about 1\n1,0\n", "line 3: t2 is 'about 1'"),
        ("<!DOCTYPE html>\n<html>", "this is a web page"),
        ("{\\rtf1 ch}", "this is rich text"),
        ("ring,date\nA1,2020-05-01\n", "line 1: .*use histories_from_sightings"),
    ],
)
def test_a_refusal_names_the_mistake(content, message, read):
    with pytest.raises(DataError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('ch,n\n01,"1,234"\n', "line 2: n is '1,234'"),
        ("ch;n\n01;5\n01;1.234\n", r"line 3: n is '1\.234'"),
        ("ch;n\n01;0,5\n01;1.234\n", r"line 3: n is '1\.234'"),
        ("ch,n\n01,1\n01,2\n01,?\n", r"line 4: n is '\?'"),
    ],
)
def test_doubtful_numbers_stay_text_unless_they_count_animals(content, message, read):
    with pytest.warns(DataWarning, match=message.replace("n is", "x is") + ".*stays text"):
        assert all(isinstance(value, str) for value in read(content.replace("n\n", "x\n")).x)
    with pytest.raises(DataError, match=message.replace("n is", "freq is")):
        read(content.replace("n\n", "freq\n"))


@pytest.mark.parametrize("mass", ["1,200.5", "1.200,5", "1 200,5", "1'200.5", "\uff11200.5"])
def test_numbers_that_have_one_reading(mass, read):
    assert read(f"ch;mass\n01;{mass}\n10;9\n").mass.tolist() == [1200.5, 9]
