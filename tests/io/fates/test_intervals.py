"""Animals with a steady annual survival of 0.8, watched in ways that end within an interval."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import pymarked as mk

N = 3000
FIRST = pd.Timestamp("2020-01-01")
OCTOBER_31 = 669  # of the second year


def collars(last, first=0, seed=1):
    """Each animal would be watched from day `first` to day `last`."""
    death = first + np.random.default_rng(seed).exponential(-365.25 / np.log(0.8), N).astype(int)
    start, end = (FIRST + pd.to_timedelta(d, "D") for d in (first, np.minimum(death, last)))
    return pd.DataFrame({"id": range(N), "start": start, "end": end, "fate": death <= last})


def read(table, **arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = mk.histories_from_telemetry(table, **arguments)
    return data, " ".join(str(w.message) for w in caught)


def survival(data, per_year=1):
    pairs = pd.Series(re.findall("..", "".join(data.ch))).value_counts()
    return (pairs["10"] / (pairs["10"] + pairs["11"])) ** per_year


SPREAD = np.random.default_rng(2).integers(7, size=N)
STOPS = {
    "on one day": OCTOBER_31,
    "over a week": OCTOBER_31 - SPREAD,
    "over New Year": 725 + SPREAD,
    "but for one animal": np.where(np.arange(N) == 4, 1200, OCTOBER_31),
    "at the larger site": np.where(np.arange(N) % 3, OCTOBER_31, 1095),
}


@pytest.mark.parametrize("last", STOPS.values(), ids=STOPS)
def test_an_interval_in_which_watching_stops_is_left_out_for_all(last):
    table = collars(last)
    data, told = read(table, period="year")
    assert survival(data) == pytest.approx(0.8, abs=0.015)
    deaths = table.fate.sum() - data.ch.str.contains(r"^(?:..)*11").sum()
    assert "from 2021-01-01" in told and f"with {deaths} deaths" in told


def test_the_break_that_is_advised_keeps_the_deaths():
    table = collars(OCTOBER_31)
    advised = re.search(r"as at (\S+)\.", read(table, period="year")[1])[1]
    data, told = read(table, period="year", breaks=["2020-01-01", "2021-01-01", advised])
    assert "Left out" not in told and data.ch.str.contains(r"^(?:..)*11").sum() == table.fate.sum()
    fit = mk.crm(data, model="Known")
    assert fit.reals["S"].estimate[0] == pytest.approx(0.8, abs=0.015)


def test_the_end_of_a_field_season_with_numbers():
    rows = [("a", 0, 1.5, 0), ("b", 0, 1.2, 1), ("c", 0, 0.4, 1), ("a", 3, 4, 0), ("d", 3, 3.5, 1)]
    data, told = read(pd.DataFrame(rows, columns=["id", "start", "end", "fate"]))
    assert data.ch.tolist() == ["10000010", "10000000", "11000000", "00000011"]
    assert "from 1 for every animal, with 1 death" in told and "as at 1.5" in told


def test_the_last_animal_may_die():
    rows = pd.DataFrame({"id": [1, 2], "start": 0, "end": [1.5, 2.5], "fate": "dead"})
    assert mk.histories_from_telemetry(rows).ch.tolist() == ["101100", "101011"]


ENTRY = np.random.default_rng(3).integers(730, size=N)
FAILURE = np.random.default_rng(4).exponential(900, N).astype(int)


@pytest.mark.parametrize(
    ("table", "partial", "direction"),
    [
        (collars(np.minimum(FAILURE, 1095)), "drop", "high"),
        (collars(ENTRY + 800, ENTRY), "drop", "high"),
        (collars(450), "count", "low"),
    ],
    ids=["collars fail", "collars drop off", "counted as whole"],
)
def test_a_bias_is_measured_and_shorter_intervals_mend_it(table, partial, direction):
    data, told = read(table, period="year", partial=partial)
    stated = int(re.search(rf"Mortality will be about (\d+)% too {direction}", told)[1]) / 100
    weekly, told = read(table, period="week", partial=partial)
    right = survival(weekly, 365.25 / 7)
    assert right == pytest.approx(0.8, abs=0.015) and "Mortality will" not in told
    assert abs((1 - survival(data)) / (1 - right) - 1) == pytest.approx(stated, abs=0.07)


def test_a_small_site_that_stops_is_named():
    small = np.arange(N) % 20 == 0
    table = collars(np.where(small, OCTOBER_31, 1095)).assign(site=np.where(small, "hill", "vale"))
    assert "Mortality where site is hill" in read(table, period="year")[1]


def test_short_intervals_need_no_warning():
    table = collars(np.minimum(4 * FAILURE, 1095)).assign(sex=np.arange(N) % 2)
    assert not re.search("Mortality|stops", read(table, period="month")[1])
