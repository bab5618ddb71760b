"""Simulated studies whose fits stop on a lower peak: the summary says so, and `starts` mends it."""

from contextlib import nullcontext

import pandas as pd
import pytest
from samples import walk

import pymarked as mk

RIVALS = {"S": "~s(Time) + (1|time)"}
# Deaths among 150 collars a year.
WAVY = [34, 23, 49, 78, 59, 37, 33, 53, 80, 55, 39, 44]
ROUGH = [47, 69, 75, 46, 66, 25, 37, 53, 63, 66, 74, 27, 34, 36, 45, 75]
BARKER = {
    "10000000": 14, "11000000": 1, "12000000": 5, "12001000": 1, "10101000": 1, "10001000": 2,
    "10100000": 1, "10000002": 1, "10000200": 1, "10001010": 1, "10020000": 2, "00100000": 20,
    "00101000": 2, "00100002": 1, "00100100": 2, "00101210": 1, "00100010": 1, "00120000": 1,
    "00121210": 1, "00100200": 1, "00001001": 1, "00001000": 23, "00001200": 2, "00001010": 2,
    "00001100": 1, "00001202": 1, "00000010": 25, "00000012": 4, "00000011": 1,
}  # fmt: skip


def collars(deaths):
    rows = [
        ("00" * year + pair + "00" * (len(deaths) - 1 - year), number)
        for year, died in enumerate(deaths)
        for pair, number in (("10", 150 - died), ("11", died))
    ]
    return mk.process_data(pd.DataFrame(rows, columns=["ch", "freq"]), model="Known")


def words(fit):
    return " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(("deaths", "alone"), [(WAVY, "~s(Time)"), (ROUGH, "~Time + (1|time)")])
def test_a_smooth_beside_a_year_effect(deaths, alone):
    """The higher peak is the fit of one of the two terms alone."""
    first = mk.crm(collars(deaths), None, RIVALS)
    assert first.converged and "can explain the same variation in S" in words(first)
    assert "lower peak" in repr(mk.ModelSet([first]))
    higher = mk.crm(collars(deaths), None, {"S": alone}, starts=4, seed=1, workers=1)
    assert first.optima.neg2lnl[0] > higher.optima.neg2lnl[0] + 1
    with pytest.warns(mk.EstimabilityWarning) if deaths is WAVY else nullcontext():
        best = mk.crm(collars(deaths), None, RIVALS, starts=4, seed=1, workers=1)
    assert best.optima.neg2lnl[0] == pytest.approx(higher.optima.neg2lnl[0], abs=1e-3)


def test_a_boundary_in_barkers_model():
    dp = mk.process_data(pd.DataFrame({"ch": list(BARKER), "freq": BARKER.values()}), "Barker")
    with pytest.warns(mk.EstimabilityWarning, match="highest peak.*starts=20"):
        first = mk.crm(dp)
    assert first.converged and "starts=20" in words(first)
    with pytest.warns(mk.EstimabilityWarning) as raised:
        best = mk.crm(dp, starts=20, seed=1, workers=1)
    assert best.neg2lnl < first.neg2lnl - 0.1
    assert "starts=" not in str(raised[0].message) + words(best)


@pytest.mark.filterwarnings("ignore::pymarked.EstimabilityWarning")
def test_a_peak_that_only_one_start_reached():
    fit = mk.crm(collars(WAVY), None, RIVALS, starts=2, seed=1, workers=1)
    assert fit.optima.starts.tolist() == [2] and "Only one" not in words(fit)
    fit = mk.crm(collars(ROUGH), None, RIVALS, starts=2, seed=1, workers=1)
    assert fit.optima.starts.tolist() == [1, 1] and "Only one of the 2 starts" in words(fit)


@pytest.mark.filterwarnings("ignore::pymarked.EstimabilityWarning")
@pytest.mark.parametrize("formulas", [{"p": "~time"}, {"Phi": "~s(weight) + (1|time)"}])
def test_no_advice_without_a_sign(formulas):
    fit = mk.crm(walk(p=[1, 0.6, 1, 0.6, 0.6, 0.6]), None, formulas)
    assert "starts" not in words(fit) + repr(mk.ModelSet([fit]))
