import gzip
import lzma
import struct
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata
from pandas.testing import assert_frame_equal

import pymarked as mk
from pymarked.io.formats.r import read_r


def test_missing_values_and_logicals_get_numpy_dtypes(tmp_path):
    stage = pd.Categorical(["young", "old"], categories=["young", "old"])
    saved = pd.DataFrame(
        {
            "site": pd.array(["Île", None], dtype="string[python]"),
            "eggs": pd.array([3, None], dtype="Int32"),
            "bred": pd.array([True, False], dtype="boolean"),
            "stage": stage,
        },
        index=pd.RangeIndex(1, 3),
    )
    rdata.write_rda(tmp_path / "nests.rda", {"nests": saved})
    expected = pd.DataFrame(
        {"site": ["Île", np.nan], "eggs": [3, np.nan], "bred": [True, False], "stage": stage}
    )
    assert_frame_equal(read_r((tmp_path / "nests.rda").read_bytes(), "nests")[0], expected)


def integers(*values):
    return struct.pack(f">{len(values)}i", *values)


def native(text):
    """A string of R's serial format, with no mark of its encoding."""
    return integers(9, len(text)) + text


def vector(kind, items, attributes=()):
    pairs = [integers(0x402, 1) + native(name) + value for name, value in dict(attributes).items()]
    ending = [*pairs, integers(254)] if pairs else []
    return b"".join([integers(kind | 0x200 * bool(pairs), len(items)), *items, *ending])


def strings(*texts):
    return vector(16, [native(text) for text in texts])


def rds(column, session=None):
    """Two histories and a column `x`. Only version 3 of the format records the encoding."""
    attributes = {
        b"names": strings(b"ch", b"x"),
        b"class": strings(b"data.frame"),
        b"row.names": vector(13, [integers(-(2**31)), integers(-2)]),
    }
    start = integers(3 if session else 2, 0x40201, 0x20300)
    start += integers(len(session)) + session if session else b""
    classed = 0x100
    return b"X\n" + start + vector(19 | classed, [strings(b"01", b"10"), column], attributes)


@pytest.mark.parametrize(
    ("site", "encoding", "session", "given"),
    [
        ("Île", "utf-8", None, None),
        ("Île", "latin1", b"ISO-8859-1", None),
        ("Cœur", "cp1252", b"CP1252", None),
        ("Łąka", "cp1250", None, "cp1250"),
    ],
)
def test_native_text(read, site, encoding, session, given):
    content = rds(strings(site.encode(encoding), b"Bay"), session)
    assert read(content, ".rds", encoding=given).x.tolist() == [site, "Bay"]


def test_an_unrecorded_encoding_is_announced(read):
    with pytest.warns(mk.DataWarning, match="'Île'.*encoding"):
        assert read(rds(strings(b"\xcele", b"Bay")), ".rds").x.tolist() == ["Île", "Bay"]


def matrix(values, more=()):
    shape = {b"dim": vector(13, [integers(2), integers(len(values) // 2)])}
    return vector(14, [struct.pack(">d", x) for x in values], shape | dict(more))


@pytest.mark.parametrize(
    "more",
    [
        {b"scaled:center": vector(14, [struct.pack(">d", 9.5)])},
        {b"dimnames": vector(19, [integers(254), strings(b"mass")])},
    ],
    ids=["scaled", "named"],
)
def test_a_matrix_of_one_column_is_that_column(read, more):
    found = read(rds(matrix([-0.7, 0.7], more)), ".rds")
    assert found.to_dict("list") == {"ch": ["01", "10"], "x": [-0.7, 0.7]}


def test_a_wider_matrix_is_left_out(read):
    with pytest.warns(mk.DataWarning, match="Left out 'x'"):
        assert list(read(rds(matrix([1, 2, 3, 4])), ".rds")) == ["ch"]


WORKSPACES = Path(__file__).with_name("workspaces")


@pytest.mark.parametrize("file", ["version2.rda", "version3.rda", "ascii.rda"])
def test_a_frame_is_read_whatever_else_the_workspace_holds(file):
    expected = pd.DataFrame(
        {
            "ch": ["0110", "1011", "1100"],
            "sex": pd.Categorical(["M", "F", None], ["M", "F"]),
            "row": [1, 2, 3],
            "ring": ["12", "2.5", np.nan],
            "mass": [1, 2, 3.5],
            "site": ["Île", "a?\\ b", "é"],
            "day": np.array(["2020-05-01", "NaT", "1950-01-01"], "M8[us]"),
            "moment": np.array(["2020-05-01T00:30", "2020-12-01T23:10", "NaT"], "M8[us]"),
            "parts": np.array(["2020-05-01T10:00", "1960-02-03", "NaT"], "M8[us]"),
        }
    )
    assert_frame_equal(mk.read_histories(WORKSPACES / file, name="birds"), expected)
    with pytest.raises(mk.DataError, match=r"are 'birds' and 'ranges'\. Pass name"):
        mk.read_histories(WORKSPACES / file)


def test_choosing_an_object(tmp_path):
    path = tmp_path / ".RData"
    path.write_bytes((WORKSPACES / "version3.rda").read_bytes())
    assert mk.read_histories(path, name="processed$data").ch.tolist() == ["0110", "1011"]
    with pytest.raises(mk.ArgumentError, match=r"'compiled' is not a data frame.*'birds'"):
        mk.read_histories(path, name="compiled")
    with pytest.raises(mk.ArgumentError, match=r"not in the file\. Did you mean 'birds'"):
        mk.read_histories(path, name="bird")
    found = mk.histories_from_sightings(path, "ring", "day", period="year", name="seen")
    assert found.ch.tolist() == ["101", "010"]


def test_the_only_frame_of_histories_needs_no_name(tmp_path):
    frames = {"a": pd.DataFrame({"x": [1.0]}), "b": pd.DataFrame({"CH": ["01"]}, dtype="category")}
    rdata.write_rda(tmp_path / "a.rda", frames)
    assert mk.read_histories(tmp_path / "a.rda").ch.tolist() == ["01"]


def test_files_that_are_not_whole_or_not_from_r(read):
    whole = lzma.decompress((WORKSPACES / "version3.rda").read_bytes())
    for content in (whole[:900], gzip.compress(whole)[:900]):
        with pytest.raises(mk.DataError, match="cut short"):
            read(content, ".rda")
    for content in (b"ch\n01\n", gzip.compress(b"ch\n01\n")):
        with pytest.raises(mk.DataError, match="not written by R"):
            read(content, ".rda")


def doubles(values, *classes, code="d"):
    return vector(14, [struct.pack(f">{code}", x) for x in values], {b"class": strings(*classes)})


def test_dates_in_integers_long_numbers_and_lists(read):
    days = vector(13, [integers(18383), integers(-(2**31))], {b"class": strings(b"IDate", b"Date")})
    assert read(rds(days), ".rds").x.tolist() == [pd.Timestamp("2020-05-01"), pd.NaT]
    tags = [985121012345678901, 3]
    assert read(rds(doubles(tags, b"integer64", code="q")), ".rds").x.tolist() == tags
    assert read(rds(doubles([90, 0], b"hms")), ".rds").x[0] == pd.Timedelta(seconds=90)
    with pytest.warns(mk.DataWarning, match="Left out 'x': a column of lists"):
        assert list(read(rds(vector(19, [strings(b"a"), strings()])), ".rds")) == ["ch"]


def test_times_with_no_zone_are_shown_as_r_would_here(read):
    def column(hour):
        seconds = [time.mktime((2020, 5, day, hour, 0, 0, 0, 0, -1)) for day in (1, 2)]
        return read(rds(doubles(seconds, b"POSIXct", b"POSIXt")), ".rds").x

    assert column(0)[0] == pd.Timestamp("2020-05-01")
    with pytest.warns(mk.DataWarning, match="no time zone.*a day out"):
        assert column(22)[0] == pd.Timestamp("2020-05-01 22:00")
