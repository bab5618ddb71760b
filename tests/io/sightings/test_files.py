import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

import pymarked as mk

CLEAN = """ring,date,site,mass
0012,2020-05-14,1,9.5
0012,2021-06-02,2,9.5
1E5,2021-06-01,1,10
"""
EXPECTED = {"id": ["0012", "1E5"], "ch": ["12", "01"], "mass": [9.5, 10]}


@pytest.fixture
def convert(tmp_path):
    def convert(content, **arguments):
        path = tmp_path / "seen.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return mk.histories_from_sightings(path, "ring", "date", "site", period="year", **arguments)

    return convert


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", " "),
        CLEAN.replace("\n", ",,\r\n,,,\r\n"),
        CLEAN.replace("ring,date", "Ring,DATE"),
        CLEAN.replace("0012", "'0012"),
        "Wrens by ring,\n\n" + CLEAN,
        "# Wrens\nsep=;\n" + CLEAN.replace(",", ";"),
    ],
)
def test_ways_of_saving_give_one_frame(convert, content):
    assert convert(content).to_dict("list") == EXPECTED


def test_a_sheet_with_a_title_real_dates_and_formatted_rings(tmp_path):
    book = Workbook()
    book.active.append(["site", "area"])
    sheet = book.create_sheet("seen")
    for row in (
        ["Wrens"],
        ["ring", "date"],
        [12, pd.Timestamp("2020-05-14")],
        ["0012", "2 June 2021"],
    ):
        sheet.append(row)
    sheet["A3"].number_format = "0000"
    book.save(path := tmp_path / "a.xlsx")
    with pytest.raises(mk.DataError, match="Pass name"):
        mk.histories_from_sightings(path, "ring", "date", period="year")
    found = mk.histories_from_sightings(str(path), "ring", "date", period="year", name="seen")
    assert found.to_dict("list") == {"id": ["0012"], "ch": ["11"]}


@pytest.mark.parametrize("missing", ["", "NA", ".", "#N/A"])
def test_rows_with_no_ring_are_listed_by_their_lines(convert, missing):
    with pytest.warns(mk.DataWarning, match=r"1 row with no ring \(line 5\)"):
        found = convert(f"{CLEAN}{missing},2020-05-01,1,8\n")
    assert found.to_dict("list") == EXPECTED and found.attrs["left_out"] == [5]


def test_what_is_doubtful_is_announced(convert):
    with pytest.warns(mk.DataWarning, match="both '0012' and '12'"):
        assert len(convert(CLEAN.replace("1E5", "12"))) == 2
    with pytest.warns(mk.DataWarning, match="'Île'.*encoding"):
        convert(CLEAN.replace("1E5", "Île").encode("cp1252"))
    assert convert(CLEAN.replace("1E5", "Łąka").encode("cp1250"), encoding="cp1250").id[1] == "Łąka"
    assert convert(CLEAN, text=["mass"]).mass.tolist() == ["9.5", "10"]
    assert list(convert(CLEAN.replace("10\n", "?\n"), covariates=[])) == ["id", "ch"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("ring", "rings"), "no column 'ring'.*line 1.*Did you mean 'rings'"),
        (CLEAN.replace("1E5", "9.85E+14"), "line 4: ring '9.85E.14' has lost digits"),
        (CLEAN.replace("2021-06-02", "soon"), "'date', line 3: 'soon'"),
        (CLEAN.replace("2021-06-02", "2021-06-31 10:00"), "'date', line 3: There is no such"),
        ("0013,2020-05-14,1,9.5\n" + CLEAN, "line 1: this looks like data"),
        (CLEAN + CLEAN, "line 5: the header is repeated"),
        ("ring,date,site\n", "no rows follow"),
    ],
)
def test_a_refusal_names_the_mistake(convert, content, message):
    with pytest.raises(mk.PymarkedError, match=message):
        convert(content)


def test_arguments_for_a_file_are_refused_with_a_frame():
    with pytest.raises(mk.ArgumentError, match="'skip' is for a file"):
        mk.histories_from_sightings(pd.DataFrame({"id": [1, 1], "time": [1, 2]}), skip=1)


@pytest.mark.reference
@pytest.mark.filterwarnings("ignore::pymarked.DataWarning")
def test_plovers(reference):
    path = reference / "inputs" / "plover_captures.csv"
    found = mk.histories_from_sightings(path, "ring", "date", period="year")
    assert np.sum(found.ch.str.count("1")) == 2106 and len(found.attrs["left_out"]) == 60


def test_times_with_decimal_commas(tmp_path):
    (tmp_path / "a.csv").write_text("id;time\na;0,5\na;1,5\n")
    assert mk.histories_from_sightings(tmp_path / "a.csv").attrs["begin_time"] == 0.5
