"""RMark's indicators of states, against the same columns made by hand."""

import numpy as np
import pandas as pd
import pytest

import pymarked as mk

HISTORIES = ["AAA0B0", "A00000", "0AB0BB", "B0A00A", "BB0000", "0B0BB0", "00AAA0", "A00B00"]
FORMULAS = {"S": "~B", "p": "~A:Time", "Psi": "~-1 + A:toB + toA"}


def processed(states="AB", model="MSCJS", covariates=None, **arguments):
    ch = [history.translate(str.maketrans("AB", states)) for history in HISTORIES]
    data = pd.DataFrame({"ch": ch, "freq": [4, 9, 3, 3, 8, 5, 4, 6], **(covariates or {})})
    return mk.process_data(data, model, **arguments)


def by_hand(dp):
    ddl = mk.make_design_data(dp)
    for frame in ddl.values():
        for column, prefix in {"stratum": "", "tostratum": "to"}.items():
            for state in frame[column].unique() if column in frame else ():
                frame[prefix + state] = (frame[column] == state).astype(int)
    return ddl


@pytest.fixture(scope="module")
def right():
    return mk.crm(processed(), by_hand(processed()), FORMULAS)


@pytest.mark.parametrize("frames", ["none", "shuffled", "compact"])
def test_the_fit_is_that_of_columns_made_by_hand(right, frames):
    dp = processed()
    ddl = None if frames == "none" else mk.make_design_data(dp, compact=frames == "compact")
    for name in FORMULAS if ddl else ():
        ddl[name] = ddl[name].sample(frac=1, random_state=1)
    pd.testing.assert_series_equal(mk.crm(dp, ddl, FORMULAS).params, right.params)
    assert not any({"A", "toA"} & set(frame) for frame in (ddl or {}).values())


def test_new_rows_need_only_their_states(right, tmp_path):
    mk.crm(processed(), None, FORMULAS).save(tmp_path / "fit")
    fit = mk.load_model(tmp_path / "fit")
    survival = fit.predict("S", pd.DataFrame({"stratum": ["A", "B"]}))
    np.testing.assert_allclose(survival.estimate, right.reals["S"].sort_values("B").estimate)
    moves = fit.predict("Psi", pd.DataFrame({"stratum": ["B"], "tostratum": "A"}))
    np.testing.assert_allclose(moves.estimate, 1 / (1 + np.exp(-right.params["Psi.toA"])))
    with pytest.raises(mk.DataError, match="stratum is 'C'"):
        fit.predict("S", pd.DataFrame({"stratum": ["C"]}))


def test_a_shared_formula_has_them():
    dp = processed(model="HCRDMS", time_intervals=[0, 1, 0, 1, 0])
    formulas = {"p": {"formula": "~B + c", "share": True}}
    arguments = {"initial": {"p": [0.1, 0.5, -0.3]}, "optimize": False, "hessian": False}
    fits = [mk.crm(dp, ddl, formulas, **arguments) for ddl in (None, by_hand(dp))]
    assert fits[0].llf == fits[1].llf


def test_a_name_that_has_a_meaning_keeps_it(right):
    dp = processed(covariates={"B": [0, 1] * 4})
    fit = mk.crm(dp, None, {"S": "~B"})
    assert fit.llf == pytest.approx(
        mk.crm(processed(covariates={"x": [0, 1] * 4}), None, {"S": "~x"}).llf
    )
    with pytest.raises(mk.DataError, match="lacks 'B'"):
        fit.predict("S", pd.DataFrame({"stratum": ["A"], "time": 1}))
    with pytest.raises(mk.FormulaError, match="not a column"):
        mk.crm(dp, mk.make_design_data(dp, {"S": {"static": []}}), {"S": "~B"})
    formulas = {"S": "~F", "p": "~cut(Time, c(0, 2, 9), right=F)"}
    names = mk.crm(processed("AF"), None, formulas).params.index
    assert "S.F" in names and names[3].endswith("[2,9)")


def test_numbered_states_have_them(right):
    formulas = {"S": "~`2`", "p": "~`1`:Time", "Psi": "~-1 + `1`:to2 + to1"}
    assert mk.crm(processed("12"), None, formulas).llf == pytest.approx(right.llf)
