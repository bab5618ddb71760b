import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

import pymarked as mk


def table(*rows):
    return pd.DataFrame(rows, columns=["id", "start", "end", "fate"])


COLLARS = table(
    ("whole", "2024-01-01", "2024-04-30", "Alive"),
    ("late", "2024-01-02", "2024-03-01", "dead "),
    ("lost", "2024-01-01", "2024-02-28", "censored"),
    ("gap", "2024-04-01", "2024-04-30", "dead"),
    ("gap", "2024-01-01", "2024-02-10", "censored"),
    ("swapped", "2024-01-01", "2024-02-10", "alive"),
    ("swapped", "2024-02-10", "2024-03-31", "alive"),
)


def test_entry_gaps_and_censoring():
    data = mk.histories_from_telemetry(COLLARS.assign(sex=list("FFMMMFF")), period="month")
    assert data.ch.tolist() == ["10101010", "00101100", "10000000", "10000011", "10101000"]
    assert data.sex.tolist() == list("FFMMF") and data.attrs["occasions"][-1] == "2024-05-01"
    counted = mk.histories_from_telemetry(COLLARS, period="month", partial="count")
    assert counted.ch.tolist() == ["10101010", "10101100", "10100000", "10100011", "10101000"]


def test_weeks_years_and_breaks():
    one = table(("a", "2023-01-01", "2023-01-15", 1), ("b", "2023-01-01", "2023-01-14", 0))
    assert mk.histories_from_telemetry(one, period="week").ch.tolist() == ["101011", "101000"]
    long = table(("a", "2020-06-01", "2023-12-31", False), ("b", "2021-01-01", "2022-01-01", True))
    years = mk.histories_from_telemetry(long, period="year")
    assert years.ch.tolist() == ["101010", "101100"] and years.attrs["begin_time"] == 2021
    edges = [pd.Timestamp("2021-01-01"), pd.Timestamp("2021-01-08"), pd.Timestamp("2021-01-22")]
    with pytest.warns(mk.DataWarning) as caught:
        weeks = mk.histories_from_telemetry(long, breaks=edges, period="week")
    assert "1 death outside the intervals" in str(caught[0].message)
    assert weeks.ch.tolist() == ["1010", "1010"] and weeks.attrs["time_intervals"] == [1, 2]


@pytest.mark.filterwarnings("ignore::pymarked.EstimabilityWarning")
def test_numbers_give_the_product_limit_estimate_with_late_entry():
    rng = np.random.default_rng(1)
    start = rng.integers(4, size=300)
    death, lost = start + rng.geometric(0.2, 300), start + rng.integers(1, 5, 300)
    end, died = np.minimum(death, lost), death <= lost
    data = mk.histories_from_telemetry(table(*zip(range(300), start, end, died, strict=True)))
    curve = mk.crm(data, None, {"S": "~time"}, model="Known").cumulative_survival()
    # statsmodels counts an animal as at risk at its time of entry, so it enters just after.
    right = SurvfuncRight(end, died, entry=start + 0.5)
    curve = curve[(curve.cohort == 0) & curve.time.isin(right.surv_times)]
    np.testing.assert_allclose(curve.estimate, right.surv_prob, rtol=1e-5)
    np.testing.assert_allclose(curve.se, right.surv_prob_se, rtol=1e-3)


def test_an_animal_with_no_whole_interval_is_reported():
    rows = table(("a", "2024-01-01", "2024-02-29", 0), ("b", "2024-01-05", "2024-01-20", 1))
    with pytest.warns(mk.DataWarning, match=r"1 animal not watched.*1 died \(index 1\)"):
        data = mk.histories_from_telemetry(rows, period="month")
    assert data.id.tolist() == ["a"] and data.attrs["left_out"] == [1]


def test_a_file_with_its_own_words(tmp_path):
    text = "Collar;On;Off;Cause;Mass\n007;01/02/2024;31/03/2024;wolf;20,5\n"
    text += "8;01/02/2024;01/03/2024;drop;19\n"
    (tmp_path / "deer.csv").write_text(text)
    data = mk.histories_from_telemetry(
        tmp_path / "deer.csv",
        "Collar",
        "On",
        "Off",
        "Cause",
        period="month",
        dead="wolf",
        censored="drop",
    )
    assert data.to_dict("list") == {"id": ["007", "8"], "ch": ["1011", "1000"], "Mass": [20.5, 19]}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("a", "2024-05-01", "2024-06-01", "dead"), "dies a second time"),
        (("a", "2024-05-01", "2024-06-01", "alive"), "watched after its death"),
        (("b", "2024-02-01", "2024-06-01", "alive"), "overlaps another"),
        (("c", "2024-05-01", "2024-04-30", "alive"), "'end' is before 'start'"),
        (("c", "2024-05-01", None, "alive"), "'end' is missing"),
        (("c", "2024-05-01", "2024-06-31", "alive"), "no such date"),
        (("c", "2024-05-01", "2024-06-01", "shot"), "not clear what 'shot'"),
        (("c", "2024-05-01", "2024-06-01", None), "'fate' is missing"),
        ((None, "2024-05-01", "2024-06-01", "dead"), "'id' is missing"),
    ],
)
def test_impossible_rows_are_named(row, message):
    rows = table(
        ("a", "2024-01-01", "2024-03-01", "dead"), ("b", "2024-01-01", "2024-03-01", 0), row
    )
    with pytest.raises(mk.DataError, match=f"row 2 .*{message}"):
        mk.histories_from_telemetry(rows, period="month")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Pass period"),
        ({"breaks": ["2024-02-01", "2024-01-01"]}, "rising dates"),
        ({"period": "month", "end": "Ends"}, "Did you mean 'end'"),
        ({"period": "month", "dead": ["dead", "alive"]}, "among both"),
    ],
)
def test_wrong_arguments(arguments, message):
    with pytest.raises(mk.ArgumentError, match=message):
        mk.histories_from_telemetry(COLLARS, **arguments)


def test_animals_with_no_end_and_no_fate_were_alive_on_the_last_day():
    rows = table(
        ("a", "2024-01-01 09:00:00.000", None, None),
        ("b", "2024-01-01 10:30:00.000", "2024-02-10 12:00:00.000", "dead"),
        ("c", "2024-02-01 08:00:00.000", "2024-04-15 12:00:00.000", "dead"),
    )
    with pytest.raises(mk.DataError, match="pass last_day"):
        mk.histories_from_telemetry(rows, period="month")
    data = mk.histories_from_telemetry(rows, period="month", last_day="2024-04-30")
    assert data.ch.tolist() == ["10101010", "10110000", "00101011"]
    with pytest.warns(mk.DataWarning, match="1 death outside"):
        data = mk.histories_from_telemetry(rows, period="month", last_day="2024-03-31")
    assert data.ch.tolist() == ["101010", "101100", "001010"]


def test_an_empty_fate_can_be_given_a_meaning():
    rows = table(("a", 0, 2, None), ("b", 0, 1, "dead"))
    assert mk.histories_from_telemetry(rows, censored=[None]).ch.tolist() == ["1010", "1100"]


@pytest.mark.parametrize("start", [6, "06-01"])
def test_years_that_start_with_a_season(start):
    rows = table(("a", "2020-06-01", "2022-05-31", 0), ("b", "2020-05-20", "2021-06-01", 1))
    data = mk.histories_from_telemetry(rows, period="year", season_start=start)
    assert data.ch.tolist() == ["1010", "1011"] and data.attrs["begin_time"] == 2020
    assert data.attrs["occasions"] == ["2020-06-01", "2021-06-01", "2022-06-01"]
