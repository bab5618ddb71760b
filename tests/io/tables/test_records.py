"""The rules that the readers of raw tables share, each tried on every reader."""

import ast
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import rdata
from openpyxl import Workbook
from pandas.testing import assert_frame_equal

import pymarked as mk


class Reader(NamedTuple):
    function: object
    text: str
    arguments: dict

    def __call__(self, source, **more):
        return self.function(source, **self.arguments | more)


SIGHTINGS = Reader(
    mk.histories_from_sightings,
    "id,time\nA1,2021-05-14\nA1,2021-06-03\nB2,2021-06-20\nC3,2021-07-04\nD4,2021-05-09\n",
    {"period": "month"},
)
COLLARS = Reader(
    mk.histories_from_telemetry,
    "id,start,end,fate\nA1,2021-05-01,2021-07-31,alive\nB2,2021-05-01,2021-06-03,dead\n"
    "C3,2021-05-14,2021-07-31,alive\nD4,2021-06-01,2021-07-04,dead\n",
    {"period": "month"},
)
VISITS = Reader(
    mk.nests_from_visits,
    "id,time,status\nA1,2021-05-14,active\nA1,2021-06-03,failed\nB2,2021-05-09,active\n"
    "C3,2021-06-20,active\nD4,2021-07-04,active\n",
    {},
)
HISTORIES = Reader(mk.read_histories, "id,ch\nA1,110\nB2,011\nC3,101\nD4,010\n", {})
WIDE = Reader(mk.read_histories, "id,t1,t2,t3\nA1,1,1,0\nB2,0,1,1\nC3,1,0,1\nD4,0,1,0\n", {})
NESTS = Reader(
    mk.read_histories,
    "FirstFound,LastPresent,LastChecked,Fate,Freq\n2,24,24,0,1\n6,11,15,1,2\n9,30,30,0,1\n",
    {},
)
MATRIX = Reader(
    mk.histories_from_recoveries,
    "year,released,2001,2002,2003\n2001,99,7,4,1\n2002,80,0,8,3\n2003,70,0,0,5\n",
    {},
)
DATED = {"sightings": SIGHTINGS, "collars": COLLARS, "visits": VISITS}
EVERY = DATED | {"histories": HISTORIES, "wide": WIDE, "nests": NESTS, "matrix": MATRIX}
dated = pytest.mark.parametrize("reader", DATED.values(), ids=DATED)
every = pytest.mark.parametrize("reader", EVERY.values(), ids=EVERY)


@pytest.fixture
def saved(tmp_path):
    def saved(text, suffix=".csv"):
        path = tmp_path / f"table{suffix}"
        path.write_text(text)
        if suffix == ".xlsx":
            book = Workbook()
            for line in text.splitlines():
                book.active.append([cell or None for cell in line.split(",")])
            book.save(path)
        elif suffix == ".rds":
            frame = pd.read_csv(path, dtype={"ch": object})
            kinds = {n: float if frame[n].dtype.kind == "i" else object for n in frame}
            rdata.write_rds(path, frame.astype(kinds).rename(columns=str))
        return path

    return saved


def beside(text, *cells):
    """With a cell added to each of the first lines."""
    lines = text.splitlines()
    return "\n".join(map("".join, zip(lines, [*cells, *[""] * len(lines)], strict=False))) + "\n"


@every
@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".rds"])
def test_headings_in_any_case_and_format(reader, suffix, saved):
    right = reader(saved(reader.text))
    heading, rows = reader.text.split("\n", 1)
    title = "" if suffix == ".rds" else "Survey of 2021\n\n"
    shouted = heading.upper().replace("CH", "ch") if suffix == ".rds" else heading.upper()
    assert_frame_equal(reader(saved(f"{title}{shouted}\n{rows}", suffix)), right, check_dtype=False)


@dated
def test_a_frame_with_headings_in_another_case(reader, saved):
    frame = pd.read_csv(saved(reader.text))
    assert_frame_equal(reader(frame.rename(columns=str.title)), reader(frame))


NOTES = {
    "beside a row": lambda text: beside(text, "", "", ",checked twice"),
    "a legend": lambda text: (
        beside(text, ",,", ",,M is male", *[",,"] * 4) + ",,,,,,,F is female\n"
    ),
    "below": lambda text: text + "\nEntered by the warden\n",
    "a key below": lambda text: text + "\nKey\nM,male\n\nSource: field book, page 3\n",
    "a fence": lambda text: f"```csv\n{text}```\n",
    "no heading": lambda text: beside(text, ",", ",wet", *[",dry"] * 4),
}


@every
@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("noted", NOTES.values(), ids=NOTES)
def test_a_note_blocks_nothing(reader, noted, suffix, saved):
    with pytest.warns(mk.DataWarning):
        data = reader(saved(noted(reader.text), suffix))
    assert_frame_equal(data, reader(saved(reader.text)))


COLUMNS = {
    "mistyped": [",x", ",11", ",11", ",A3", ",12", ",13"],
    "twice": [",x,x", *[",a,b"] * 5],
    "cut short": [",x", "", ",wet"],
    "quoted": [",x", *[',"Bob" again'] * 5],
    "unclosed": [",x", ",a", ',"big one', ",b", ",c", ",d"],
    "a total": [",x,y", *[",a,total"] * 2, *[",a,part"] * 3],
}


@every
@pytest.mark.parametrize("cells", COLUMNS.values(), ids=COLUMNS)
@pytest.mark.filterwarnings("ignore::pymarked.DataWarning")
def test_a_column_that_nobody_asked_for_blocks_nothing(reader, cells, saved):
    right = reader(saved(reader.text))
    assert_frame_equal(reader(saved(beside(reader.text, *cells)))[right.columns], right)


def test_a_column_that_was_asked_for_must_be_sound(saved):
    with pytest.raises(mk.DataError, match="line 4: x is 'A3'"):
        SIGHTINGS(saved(beside(SIGHTINGS.text, *COLUMNS["mistyped"])), covariates="x")
    with pytest.raises(mk.DataError, match="'x' is used twice"):
        SIGHTINGS(saved(beside(SIGHTINGS.text, *COLUMNS["twice"])), covariates="x")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,t1,,t3\na,1,0,1\nb,0,1,1\n", "column 3 needs a name"),
        ("id,t1,t2,t2\na,1,0,1\nb,0,1,1\n", "looks like a header"),
        ("ch,who,site\n01,Al,Bay\n10,Jo, Al,Bay\n11,Jo,Bay\n", "line 3: 4 fields"),
        ("ch,mass\n01,9\n10,9,5\n11,8\n", "line 3: 3 fields"),
        ("ch sex mass\n01 F 9.5\n10 8.5\n11 M 9.0\n", "line 3: 2 fields"),
    ],
)
def test_what_may_be_data_is_not_taken_for_a_note(text, message, saved):
    with pytest.raises(mk.DataError, match=message):
        mk.read_histories(saved(text))


@dated
@pytest.mark.parametrize("name", ["freq", "FREQ", "id", "shape"])
def test_columns_that_cannot_be_carried(reader, name, saved):
    frame = pd.read_csv(saved(reader.text)).rename(columns={"id": "tag"})
    radio = 150 + pd.factorize(frame.tag)[0] / 8
    with pytest.warns(mk.DataWarning, match=f"Left out the column '{name}'"):
        data = reader(
            frame.assign(**{name: [[x] for x in radio] if name == "shape" else radio}), id="tag"
        )
    assert_frame_equal(data, reader(frame, id="tag"))


def test_freq_as_a_count_and_as_a_radio_frequency(saved):
    with pytest.warns(mk.DataWarning, match="read as the number of animals"):
        assert COLLARS(pd.read_csv(saved(COLLARS.text)).assign(freq=3)).freq.tolist() == [3] * 4
    radio = beside(HISTORIES.text, ",freq", ",150.11", ",150.25", ",151.01", ",150.43")
    with pytest.warns(mk.DataWarning, match="radio frequencies"):
        mk.read_histories(saved(radio))
    assert "frequency" in mk.read_histories(saved(radio.replace("freq", "frequency")))


LONG = ["no number", "Unknown bird", "ID unknown", "untagged adult", "-999"]


@pytest.mark.parametrize(
    "label", ["No ID", "unmarked", "?", "NORING", "unbanded", "--", "UNK", *LONG]
)
def test_a_placeholder_is_no_animal(label, saved):
    with pytest.warns(mk.DataWarning, match="2 rows with .* in place of a mark"):
        data = SIGHTINGS(saved(SIGHTINGS.text.replace("A1", label)))
    assert data.id.tolist() == ["B2", "C3", "D4"] and data.attrs["left_out"] == [2, 3]
    with pytest.warns(mk.DataWarning, match="is taken as an animal"):
        SIGHTINGS(saved(SIGHTINGS.text.replace("B2", label)))
    for reader in (COLLARS, VISITS):
        with pytest.raises(mk.DataError, match="this is no id"):
            reader(saved(re.sub("A1|B2", label, reader.text)))


def test_names_that_are_no_placeholders():
    ids = ["Nora", "Una", "NO12", "Mark", "NA", "Nomad", "0"]
    seen = pd.DataFrame({"id": ids * 2, "time": np.repeat([1, 2], len(ids))})
    assert mk.histories_from_sightings(seen).id.tolist() == ids


@pytest.mark.parametrize("reader", [*DATED.values(), HISTORIES], ids=[*DATED, "histories"])
def test_ids_that_differ_only_in_case(reader, saved):
    with pytest.warns(mk.DataWarning, match="both 'A1' and 'a1'"):
        reader(saved(reader.text.replace("C3", "a1")))


@dated
@pytest.mark.parametrize("dayfirst", [True, False])
def test_dates_that_a_spreadsheet_half_swapped(reader, dayfirst, saved, tmp_path):
    def as_stored(cell):
        if not (match := re.fullmatch(r"2021-(\d\d)-(\d\d)", cell)):
            return cell
        month, day = map(int, match.groups())
        typed = f"{day}/{month}/2021" if dayfirst else f"{month}/{day}/2021"
        return pd.Timestamp(2021, day, month) if day <= 12 else typed

    book = Workbook()
    for line in reader.text.splitlines():
        book.active.append(list(map(as_stored, line.split(","))))
    book.save(path := tmp_path / "a.xlsx")
    for source in (path, pd.read_excel(path)):
        with pytest.raises(mk.DataWarning, match="swapped") as told:
            reader(source)
        formats = ast.literal_eval(re.search(r"date_format=(\[.*?\])", str(told.value))[1])
        assert_frame_equal(reader(source, date_format=formats), reader(saved(reader.text)))


@dated
@pytest.mark.parametrize("form", ["%d/%m/%y", "%d%m%Y", "%Y-%j", "%y.%m.%d", "excel"])
def test_a_refusal_of_a_date_names_the_argument_that_reads_it(reader, form, saved):
    def written(match):
        day = pd.Timestamp(match[0])
        return str((day - pd.Timestamp("1899-12-30")).days) if form == "excel" else f"{day:{form}}"

    right = reader(saved(reader.text))
    path = saved(re.sub(r"2021-\d\d-\d\d", written, reader.text))
    with pytest.raises(mk.PymarkedError, match=f"date_format='{form}'"):
        reader(path)
    assert_frame_equal(reader(path, date_format=form), right)


@pytest.mark.parametrize("heading", ["alive", "Survived", "is_alive", "stillLiving", "censored"])
def test_true_is_no_death_under_a_heading_such_as_alive(heading):
    rows = pd.DataFrame({"id": [1, 2], "start": 0, "end": [2, 1], heading: [True, False]})
    with pytest.raises(mk.DataError, match="dead=0, censored=1"):
        mk.histories_from_telemetry(rows, fate=heading)
    data = mk.histories_from_telemetry(rows, fate=heading, dead=0, censored=1)
    assert data.ch.tolist() == ["1010", "1100"]
    with pytest.raises(mk.DataError, match=f"headed '{heading}'"):
        mk.histories_from_sightings(rows, time="end", dead=heading)


def test_nests_from_a_table_are_those_from_mark(saved):
    rows = NESTS.text.split("\n", 1)[1].replace(",", " ").replace("\n", ";\n")
    from_mark = mk.read_histories(saved(f"nest survival group=1;\n{rows}", ".inp"))
    assert_frame_equal(NESTS(saved(NESTS.text)), from_mark)
    assert_frame_equal(
        NESTS(saved(NESTS.text.replace("tF", "t_f").replace("tP", "t P"))), from_mark
    )
    with pytest.raises(mk.DataError, match="lack 'Fate'"):
        NESTS(saved(NESTS.text.replace("Fate", "Outcome")))


@pytest.mark.parametrize("reader", [HISTORIES, WIDE], ids=["histories", "wide"])
def test_a_legend_of_codes_that_is_longer_than_the_table(reader, saved):
    text = beside(
        reader.text.replace("id", "ring"), ",,,Key", ",,1,seen", ",,0,missed", ",,,", ",,,"
    )
    with pytest.warns(mk.DataWarning):
        data = reader(saved(text + "," * text.split()[0].count(",") + "Thanks\n"))
    assert data.ch.tolist() == reader(saved(reader.text)).ch.tolist()


@every
def test_an_empty_row_does_not_end_the_table(reader, saved):
    above, last = reader.text.rstrip().rsplit("\n", 1)
    assert_frame_equal(reader(saved(f"{above}\n\n{last}\n")), reader(saved(reader.text)))


def test_two_radio_frequencies_in_different_bands(saved):
    with pytest.warns(mk.DataWarning, match="radio frequencies"):
        mk.read_histories(saved("ch,freq\n110,150.12\n011,216.5\n"))


def test_movebanks_lost_collars_are_censored(saved):
    text = COLLARS.text.replace("alive", "fall-off", 1).replace("alive", "equipment-failure")
    assert_frame_equal(COLLARS(saved(text)), COLLARS(saved(COLLARS.text)))


@pytest.mark.parametrize("last", ["CCC,F,", "1.1,F,", "0A0,male,"])
def test_an_unusual_animal_below_an_empty_row_is_no_note(last, saved):
    assert len(mk.read_histories(saved(f"ch,sex,mass\nA0B,M,9\n0AB,F,8\n\n{last}\n"))) == 3
