"""newdata takes the classes of `pd.cut`, in whatever form pandas hands them over."""

import numpy as np
import pandas as pd
import pytest
from samples import walk

import pymarked as mk


@pytest.fixture(scope="module")
def fit():
    dp = mk.process_data(walk())
    ddl = mk.make_design_data(dp, {"p": {"age_bins": [0, 2, 99]}})
    ddl.Phi["stage"] = pd.cut(ddl.Phi.Age, [0, 1, 99], right=False)
    return mk.crm(dp, ddl, {"Phi": "~stage", "p": "~age"})


@pytest.mark.parametrize(
    "classes",
    [
        [pd.Interval(0, 1, "left"), pd.Interval(1, 99, "left")],
        pd.IntervalIndex.from_breaks([0.0, 1.0, 99.0], "left"),
        pd.cut([0.5, 7], [0.0, 1.0, 99.0], right=False),
        ["[0, 1)", "[1, 99)"],
    ],
)
def test_a_class_finds_its_level(fit, classes):
    table = fit.predict("Phi", pd.DataFrame({"stage": classes}))
    np.testing.assert_allclose(table.estimate, fit.reals["Phi"].estimate)


@pytest.mark.parametrize("include_lowest", [False, True])
def test_a_class_finds_its_bin_of_the_design_data(fit, include_lowest):
    ages = pd.cut([1, 3], [0, 2, 99], include_lowest=include_lowest)
    table = fit.predict("p", pd.DataFrame({"age": ages}))
    np.testing.assert_allclose(table.estimate, fit.reals["p"].estimate)


@pytest.mark.parametrize(("parameter", "column"), [("Phi", "stage"), ("p", "age")])
def test_another_class_is_refused(fit, parameter, column):
    with pytest.raises(mk.PymarkedError, match="99"):
        fit.predict(parameter, pd.DataFrame({column: [pd.Interval(0, 1)]}))
