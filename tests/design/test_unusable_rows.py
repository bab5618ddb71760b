"""Design rows that no animal can use add no coefficient."""

import numpy as np
import pandas as pd
import pytest
from field.analysis import histories
from field.fieldwork import Trapping
from field.population import Species

import pymarked as mk

SESSIONS = {"time_intervals": [0, 1] * 4 + [0]}
ONE_P = {"p": {"formula": "~1", "share": True}}
pytestmark = pytest.mark.filterwarnings("ignore::pymarked.DataWarning")


def robust(seed=1, skipped=None):
    moves = {"A": {"A": 0.6, "away": 0.5}, "away": {"A": 0.4, "away": 0.5}}
    species = Species(
        0.9, 0, (1,) * 5, places={"A": 1, "away": 0}, yearly_moves=moves, seasonal=True
    )
    ch = histories(species, Trapping({"A": 0.7}, tuple(range(5)), 2), 800, seed)[0].ch
    if skipped is not None:
        ch = ch.str.slice_replace(2 * skipped, 2 * skipped + 2, "..")
    return pd.DataFrame({"ch": ch.tolist()}).query("ch.str.contains('1')")


@pytest.fixture(scope="module")
def data():
    return robust()


def names(fit, parameter):
    return fit.beta[parameter].index.tolist()


@pytest.mark.parametrize("model", ["RDHuggins", "Robust"])
def test_gamma_prime_starts_at_age_1(data, model, tmp_path):
    dp = mk.process_data(data, model, **SESSIONS)
    fit = mk.crm(dp, None, {"GammaPrime": "~age"} | ONE_P)
    assert names(fit, "GammaPrime") == ["(Intercept)", "age2", "age3"]
    assert fit.rank == fit.npar and fit.reals["GammaPrime"].age.tolist() == [1, 2, 3]

    ddl = mk.make_design_data(dp)
    ddl.GammaPrime["older"] = pd.Categorical(ddl.GammaPrime.Age.clip(1))
    by_hand = mk.crm(dp, ddl, {"GammaPrime": "~older"} | ONE_P)
    np.testing.assert_allclose(fit.params, by_hand.params, atol=1e-4)

    fit.save(tmp_path / "fit.pymarked")
    with pytest.warns(mk.EstimabilityWarning, match="never estimated"):
        table = mk.load_model(tmp_path / "fit.pymarked").predict("GammaPrime", ddl.GammaPrime)
    assert table.estimate.isna().tolist() == (table.age == 0).tolist()


def built(ch, model, formulas, **options):
    data = pd.DataFrame({"ch": ch, "sex": np.resize(["F", "M"], len(ch))})
    fit = mk.crm(data, None, formulas, model=model, optimize=False, hessian=False, **options)
    return {name: names(fit, name) for name in formulas}


PAIRS = ["1010001010", "1000101100", "0010100000", "0010001001", "0000101000", "0000100010"]


def test_other_parameters_start_at_the_first_level_in_use():
    found = built(PAIRS, "Barker", {"FPrime": "~sex*age", "p": "~age"})
    assert found["FPrime"] == ["(Intercept)", "sexM", "age2", "age3", "sexM:age2", "sexM:age3"]
    assert found["p"] == ["(Intercept)", "age2", "age3", "age4"]
    assert built(PAIRS, "Burnham", {"S": "~-1 + age"}, initial_ages=2)["S"][0] == "age2"
    sessions = ["1101001011", "0000110010", "0011100100", "0000000011"]
    formulas = {"S": "~cohort", "c": "~age"}
    found = built(sessions, "RDHuggins", formulas, initial_ages=1, **SESSIONS)
    assert found["S"] == ["(Intercept)", "cohort2", "cohort3"]
    assert found["c"] == ["(Intercept)", "age2", "age3", "age4", "age5"]


@pytest.mark.filterwarnings("ignore:No animal can be caught")
def test_a_state_that_cannot_be_reached_at_once_has_no_first_age():
    options = {"strata_labels": ["A", "U"], "time_intervals": [0, 1, 0, 1, 0, 1, 0]}
    found = built(["AA00A0AA", "A0AA000A"], "HCRDMS", {"S": "~-1 + stratum:age"}, **options)
    assert len(found["S"]) == 5 and "stratumU:age0" not in found["S"]


def test_marked_s_models_keep_marked_s_coefficients():
    assert built(["1011", "0110"], "CJS", {"p": "~age"})["p"][:2] == ["(Intercept)", "age1"]


@pytest.mark.parametrize("skipped", [1, 2])
def test_a_session_with_no_survey_has_no_number_never_caught(skipped):
    formulas = ONE_P | {"GammaDoublePrime": {"formula": "~1", "share": True}}
    fit = mk.crm(robust(2, skipped), None, formulas, model="Robust", **SESSIONS)
    assert fit.rank == fit.npar == 7 and skipped + 1 not in fit.reals["f0"].session.tolist()


def test_a_trend_in_age_is_nested_in_a_value_for_each(data):
    dp = mk.process_data(data, "RDHuggins", **SESSIONS)
    trend, each = (mk.crm(dp, None, {"GammaPrime": x} | ONE_P) for x in ("~Age", "~age"))
    assert mk.lr_test(trend, each).df == 1
    assert mk.ModelSet([trend, each]).average("GammaPrime").age.tolist() == [1, 2, 3]
