import json

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import pymarked as mk

FRAME = pd.DataFrame(
    {
        "a": ["b", "A", "c", "b", "A", "c"],
        "s": list("FFFMMM"),
        "x.y": [0.5, 1, 2, 3, 5, 8],
        "flag": [True, False, True, True, False, False],
    }
)


@pytest.mark.reference
def test_every_reference_formula_gives_rs_matrix(reference):
    cases = json.loads((reference / "reference" / "formulas.json").read_text(encoding="utf-8"))
    frame = pd.read_csv(reference / "reference" / "formula_frame.csv", dtype={"time": int})
    assert len(cases) == 50
    for case in cases:
        found = mk.model_matrix(case["formula"], frame.astype({"time": "category"}))
        assert list(found) == case["columns"], case["formula"]
        np.testing.assert_allclose(found, case["matrix"], atol=1e-8, err_msg=case["formula"])


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("~a", "(Intercept) ab ac"),
        ("~-1+s+a", "sF sM ab ac"),
        ("~a:s - 1", "aA:sF ab:sF ac:sF aA:sM ab:sM ac:sM"),
        ("~s/x.y", "(Intercept) sM sF:x.y sM:x.y"),
        ("~x.y:s + s", "(Intercept) sM x.y:sF x.y:sM"),
        ("~(s+flag)^2 - flag", "(Intercept) sM sF:flagTRUE sM:flagTRUE"),
        ("~0 + I(x.y^2) + offset(x.y)", "I(x.y^2)"),
    ],
)
def test_columns_are_coded_and_named_as_in_r(formula, columns):
    assert list(mk.model_matrix(formula, FRAME)) == columns.split()


def test_values():
    x = FRAME["x.y"].to_numpy()
    np.testing.assert_allclose(mk.model_matrix("~0+I(-x.y^2/2)", FRAME).iloc[:, 0], -(x**2) / 2)
    knots = [0.5] * 4 + [2.5] + [8] * 4
    spline = BSpline.design_matrix(x, knots, 3).toarray()[:, 1:]
    np.testing.assert_allclose(mk.model_matrix("~0+bs(x.y, df=4)", FRAME), spline)
    poly = mk.model_matrix("~poly(x.y, 2)", FRAME).to_numpy()
    np.testing.assert_allclose(poly.T @ poly, np.diag([6, 1, 1]), atol=1e-12)


def test_functions_of_your_own_must_be_passed_and_work_row_by_row():
    found = mk.model_matrix("~0+half(x.y)", FRAME, functions={"half": lambda x: x / 2})
    np.testing.assert_allclose(found["half(x.y)"], FRAME["x.y"] / 2)
    with pytest.raises(mk.FormulaError, match="other rows"):
        mk.model_matrix("~centre(x.y)", FRAME, functions={"centre": lambda x: x - x.mean()})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~x.z", r"Did you mean 'x\.y'"),
        ("~exec('1')", "cannot call 'exec'"),
        ("y ~ a", "left-hand side"),
        ("~a + (s", "cannot be read"),
        ("~2*a", "not a term"),
        ("~bs(x.y, dgree=2)", "Did you mean 'degree'"),
        ("~log(x.y - 1)", "row 0"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(mk.FormulaError, match=message):
        mk.model_matrix(formula, FRAME)


def test_no_row_is_dropped():
    with pytest.raises(mk.FormulaError, match="row 2: 's' is missing"):
        mk.model_matrix("~s", FRAME.assign(s=["F", "M", None, "F", "M", "F"]))
