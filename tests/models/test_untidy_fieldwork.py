"""The guards on records as they come from the field, with slips, missed visits and real dates."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pymarked as mk


def said(words, codes, formulas=None, columns=(), **options):
    """Whether a warning before the fit holds these words."""
    data = pd.DataFrame({"ch": ["".join(map(str, row)) for row in codes], **dict(columns)})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mk.crm(data, None, formulas, optimize=False, hessian=False, **options)
    return any(words in str(w.message) for w in caught)


def captures(animals):
    """On six occasions, and on the occasion before each."""
    seen = 1 * (np.random.default_rng(1).random((animals, 6)) < 0.3)
    seen = seen[seen.any(axis=1)]
    return seen, np.pad(seen, [(0, 0), (1, 0)])[:, :-1]


def test_a_few_slips_do_not_hide_a_covariate_that_follows_captures():
    seen, before = captures(1500)
    for t in range(1, 6):
        before[np.flatnonzero(seen.argmax(axis=1) == t)[0], t] = 1
    columns = {f"x{t + 1}": before[:, t] for t in range(6)}
    design = {"p": {"time_varying": ["x"]}}
    assert said("follows", seen, {"p": "~x"}, columns, model="Huggins", design_parameters=design)


def test_a_missed_visit_does_not_hide_dots_that_follow_captures():
    seen, before = captures(300)
    codes = np.where(before, ".", seen.astype(str))
    codes[::2, 3] = "."
    assert said("right after a capture", codes[(codes == "1").any(axis=1)], model="Huggins")


@pytest.mark.parametrize("missed", [[1, 2, 4, 5], [0, 1, 3, 4]])
def test_a_site_that_is_visited_once_in_each_session_is_sound(missed):
    codes = captures(600)[0].astype(str)
    codes[::2, missed] = "."
    codes = codes[(codes == "1").any(axis=1)]
    assert not said("'.'", codes, model="RDHuggins", time_intervals=[0, 0, 1, 0, 0])


@pytest.mark.parametrize(
    ("intervals", "formula", "warned"),
    [
        ([0.98, 1.03, 0.92, 1.08], "~1", False),
        ([1, 1.5, 1, 1], "~1", True),
        ([0.98, 2.03, 0.92, 1.08], "~1", True),
        ([0.98, 2.03, 0.92, 1.08], "~I(occ == 2)", False),
    ],
)
def test_the_dates_of_a_yearly_survey_make_equal_intervals(intervals, formula, warned):
    ch = ["ABAB0", "A0BA0", "BA0AB", "0AAB0", "0B0BA"]
    options = {"model": "MSCJS", "time_intervals": intervals}
    assert said("for a whole interval", ch, {"Psi": formula}, **options) == warned


def test_a_centred_trap_response_is_right_with_its_own_value_for_the_uncaught():
    rng, seen = np.random.default_rng(2), np.zeros((4000, 6), int)
    for t in range(1, 6):
        seen[:, t] = rng.random(4000) < np.where(seen[:, t - 1], 0.5, 0.2)
    seen = seen[seen.any(axis=1)]
    columns = {f"x{t + 1}": 2 * seen[:, t] - 1 for t in range(5)}
    dp = mk.process_data(pd.DataFrame({"ch": mk.collapse_ch(seen[:, 1:]), **columns}), "Huggins")
    ddl = mk.make_design_data(dp, {name: {"time_varying": ["x"]} for name in "pc"})
    formulas = {"p": {"formula": "~x", "share": True}}
    with pytest.warns(mk.ModelWarning, match="centred or coded otherwise"):
        mk.crm(dp, ddl, formulas)
    ddl.p["x"] = -1
    N = mk.crm(dp, ddl, formulas).derived().iloc[0]
    assert abs(N.estimate - 4000) < 3 * N.se < 300


def test_the_advice_on_a_missing_covariate_allows_for_abundance():
    data = pd.DataFrame({"ch": ["101", "011", "110"], "mass": [20, None, 22]})
    with pytest.raises(mk.DataError, match="removal always makes abundance too low"):
        mk.crm(data, None, {"p": "~mass"}, model="Huggins")
