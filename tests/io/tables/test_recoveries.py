"""Recovery matrices, from Python objects and from MARK's files."""

import numpy as np
import pandas as pd
import pytest
import rdata
from pandas.testing import assert_frame_equal

import pymarked as mk

RAGGED, RELEASED = [[7, 4, 0], [8, 5]], [99, 88]
SQUARE = [[7, 4, 0], [0, 8, 5]]
HISTORIES = pd.DataFrame(
    {
        "ch": ["110000", "100100", "100000", "001100", "001001", "001000"],
        "freq": [7, 4, 88, 8, 5, 75],
    }
)
BY_YEAR = pd.DataFrame([[7, 4, 0], [np.nan, 8, 5]], [1990, 1991], ["1990", "1991", "1992"])
HEAD = "recovery matrix group=1;\n"


@pytest.fixture
def read(tmp_path):
    def read_text(text, name="a.inp", **arguments):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return mk.read_histories(tmp_path / name, **arguments)

    return read_text


@pytest.mark.parametrize(
    ("matrix", "released"),
    [
        (RAGGED, RELEASED),
        (np.array(SQUARE), np.array(RELEASED)),
        (pd.DataFrame(SQUARE), RELEASED),
        (BY_YEAR, pd.Series({1991: 88, 1990: 99})),
        (BY_YEAR.reset_index(), RELEASED),
        (BY_YEAR.iloc[:, ::-1], RELEASED),
        (BY_YEAR.assign(released=RELEASED), None),
    ],
)
def test_every_form_gives_the_same_histories(matrix, released):
    assert_frame_equal(mk.histories_from_recoveries(matrix, released), HISTORIES)


def test_years_are_matched_and_come_back_in_the_m_array():
    gap = BY_YEAR.set_axis([1990, 1992]).assign(released=RELEASED)
    gap.loc[1992, "1991"] = 0
    data = mk.histories_from_recoveries(gap)
    matrix = mk.m_array(mk.process_data(data, "Recovery"))
    assert matrix.released.to_dict() == {1990: 99, 1991: 0, 1992: 88}
    assert matrix.loc[1992].to_dict() == {"released": 88, 1990: 0, 1991: 0, 1992: 5, "never": 83}
    assert_frame_equal(mk.histories_from_recoveries(matrix), data)


@pytest.mark.parametrize(
    ("matrix", "released", "message"),
    [
        ([[7, 4, 0], [8, 5, 0]], RELEASED, "row 1: animals are recovered before"),
        ([[7, 4, 0], [8]], RELEASED, "row 1: the row has 1 count, but needs 2"),
        (RAGGED, [99, 12], "row 1: 13 are recovered, but only 12"),
        ([[7, -4, 0], [8, 5]], RELEASED, "row 0: -4 is not a number of animals"),
        ([[7, None, 0], [8, 5]], RELEASED, "row 0: nan is not"),
        ([[7], [8]], RELEASED, "more releases than"),
        (RAGGED, [99], "released has 1 number"),
        (RAGGED, None, "needs released"),
        ([7, 4], RELEASED, "only numbers"),
        ({"a": RAGGED}, RELEASED, "same keys"),
        ({"a": RAGGED, "b": [[1]]}, {"a": RELEASED, "b": [5]}, "same columns"),
        (BY_YEAR.set_axis([1990, 1991, 1993], axis=1), RELEASED, "even steps"),
    ],
)
def test_matrices_that_cannot_be(matrix, released, message):
    with pytest.raises(mk.PymarkedError, match=message):
        mk.histories_from_recoveries(matrix, released)


@pytest.mark.parametrize(
    "text",
    [
        HEAD + "07 04 00;\n   08 05;\n99 88;\n",
        "/* ducks */ Recovery Matrix Group = 1 ; /* 1990 */ 7 4\n0; 0 8 5; 0; 99 88 0;",
        "recovery matrix;\n7\t4\t0;\n8\t5;\n99\t88\t0;\n",
        "proc title x;\nproc chmatrix occasions=3 groups=1 etype=Brownie;\nglabel(1)=All;\n"
        f"{HEAD}7 4 0;\n8 5;\n0;\n99 88 0;\nproc stop;\n",
    ],
)
@pytest.mark.parametrize("name", ["a.inp", "a.txt"])
def test_files(read, text, name):
    assert_frame_equal(read(text, name), HISTORIES)


def test_a_file_of_young_and_adults(read):
    text = "recovery matrix group=2;\n1 0 2;\n3 1;\n50 60;\n" + HEAD + "7 4 0;\n8 5;\n99 88;\n"
    right = mk.histories_from_recoveries(
        {"young": RAGGED, "adult": [[1, 0, 2], [3, 1]]},
        {"young": RELEASED, "adult": [50, 60]},
        group="ringed_as",
    )
    assert_frame_equal(read(text, groups={"ringed_as": ["young", "adult"]}), right)
    assert read(text).groupby("group", observed=True).freq.sum().to_dict() == {1: 187, 2: 110}
    with pytest.raises(mk.ArgumentError, match="a label for each recovery matrix"):
        read(text, groups={"sex": ["F"]})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "7 4 0;\n8 5;\n3;\n", "line 4: the last row gives 1 number released"),
        (HEAD + "7 4 0\n8 5;\n3;\n99 88 70;\n", "line 5: the last row gives 3"),
        (HEAD + "7 4 0;\n8;\n99 88;\n", "line 3: the row has 1 count"),
        (HEAD + "7 4 0;\n8 5;\n99 8;\n", "line 3: 13 are recovered"),
        (HEAD + "7 4 0;\n8 5;\n1.250 88;\n", "line 4: '1.250' is not a count"),
        (HEAD + "7 4 0;\n8 5;\n99 8", "line 4: no ';'"),
        (HEAD + "7 4;\n99;\n" + HEAD + "7 4;\n99;\n", "line 4: group 1 has a matrix already"),
        (HEAD + "7 4;\n99;\nrecovery matrix group=2;\n7;\n99;\n", "line 5: .*same intervals"),
        ("1000 4;\n" + HEAD + "7 4;\n99;\n", "line 1: '1000 4' is not understood"),
    ],
)
def test_faults_in_files_name_their_line(read, text, message):
    with pytest.raises(mk.DataError, match=message):
        read(text)


GAP = [[9, 4, 2, 1], [0, 0, 8, 3], [0, 0, 0, 7]]
GAP_RELEASED = [120, 100, 90]
WITH_GAP = mk.histories_from_recoveries([GAP[0], [0] * 4, *GAP[1:]], [120, 0, 100, 90])


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        ["1998/99 1999/00 2000/01 2001/02"] * 2,
        ["98/99 99/00 00/01 01/02"] * 2,
        ["1998-1999 1999-2000 2000-2001 2001-2002"] * 2,
        ["2001spring 2001autumn 2002spring 2002autumn"] * 2,
        ["Jan Feb Mar Apr"] * 2,
        ["2001 2002 2003 2004", "2001/02 2002/03 2003/04 2004/05"],
        ["2001 2002 2003 2004", "X2001 X2002 X2003 X2004"],
    ],
)
def test_rows_are_matched_by_any_label(rows, columns, tmp_path):
    matrix = pd.DataFrame(GAP, np.delete(rows.split(), 1), columns.split())
    assert_frame_equal(mk.histories_from_recoveries(matrix, GAP_RELEASED), WITH_GAP)
    matrix.assign(Ringed=GAP_RELEASED).replace(0, "").to_csv(path := tmp_path / "a.csv")
    assert_frame_equal(mk.histories_from_recoveries(path, "ringed"), WITH_GAP)


@pytest.mark.parametrize("labels", [["a", "b", "c", "d"], [2001, 2002, 2003, 2004]])
def test_totals_are_left_out(labels):
    matrix = pd.DataFrame(GAP, np.delete(labels, 1).tolist(), labels)
    matrix = matrix.assign(**{"Total found": matrix.sum(axis=1)}, released=GAP_RELEASED)
    matrix.loc["TOTAL"] = matrix.sum()
    with pytest.warns(mk.DataWarning, match="Left out 'Total found' and 'TOTAL'"):
        assert_frame_equal(mk.histories_from_recoveries(matrix), WITH_GAP)


def test_a_total_with_no_label_is_pointed_out():
    with pytest.warns(mk.DataWarning, match="sum of the others"):
        mk.histories_from_recoveries([[7, 4, 0, 11], [8, 5, 13]], RELEASED)


def test_the_row_names_of_r_are_labels(tmp_path):
    years = ["2001", "2002", "2003", "2004"]
    names = pd.Index(np.delete(years, 1).tolist(), dtype=object)
    rdata.write_rds(tmp_path / "a.rds", pd.DataFrame(GAP, names, years, dtype=float))
    assert_frame_equal(mk.histories_from_recoveries(tmp_path / "a.rds", GAP_RELEASED), WITH_GAP)


def test_a_file_with_row_numbers_thousands_and_the_year_last(tmp_path):
    text = ";2001;2002;2003;Released;Year\n1;9;4;2;1.000;2001\n2;-;-;8;90;2003\n"
    (tmp_path / "a.csv").write_text(text)
    right = mk.histories_from_recoveries([[9, 4, 2], [0, 0], [8]], [1000, 0, 90])
    assert_frame_equal(mk.histories_from_recoveries(tmp_path / "a.csv"), right)


def test_labels_that_match_only_in_part():
    matrix = pd.DataFrame(SQUARE, ["Jan", "March"], ["Jan", "Feb", "Mar"])
    with pytest.warns(mk.DataWarning, match="matched by position"):
        mk.histories_from_recoveries(matrix, RELEASED)


@pytest.mark.parametrize(
    ("text", "released"),
    [
        ("7,4,0\n8,5\n", RELEASED),
        ("7.0,4,0,\n0,8,5,\n", RELEASED),
        ("7;4;0\n;8;5\n", RELEASED),
        ("7,4,0\n0,8,5\n", RELEASED),
        ("1,2,3\n7,4,0\n0,8,5\n", RELEASED),
        ("when,first,second,third,notes\nfirst,7,4,0,wet\nsecond,,8,5,\n", RELEASED),
        (f"/* ducks */\n{HEAD}7 4 0;\n8 5;\n99 88;\n", None),
    ],
)
@pytest.mark.filterwarnings("ignore:Left out 'notes'")
def test_files_with_no_headings_with_notes_or_from_mark(text, released, tmp_path):
    (path := tmp_path / "a.txt").write_text(text)
    right = mk.histories_from_recoveries(RAGGED, RELEASED)
    assert_frame_equal(mk.histories_from_recoveries(path, released), right)


@pytest.mark.parametrize("rows", [["y1", "y2"], ["2001/02", "2002/03"], ["first", "second"]])
def test_years_of_recovery_give_the_times_beside_rows_with_names(rows):
    data = mk.histories_from_recoveries(pd.DataFrame(SQUARE, rows, [2011, 2012, 2013]), RELEASED)
    assert data.attrs == {"begin_time": 2011, "time_intervals": [1, 1, 1]}
