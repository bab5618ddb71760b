"""Calls as scripts for marked make them. Literal values are those of marked 1.3.0."""

import pickle

import numpy as np
import pandas as pd
import pytest
from samples import THREE_STATES, walk

import pymarked as mk

CH = "11111 11011 10101 10011 11000 10000 10110 11101 10010 01011 01110 01000 01001 00110 00101"
DATA = pd.DataFrame(
    {
        "ch": [*CH.split(), "00100", "00011", "00010"],
        "freq": [4, 9, 3, 8, 20, 40, 2, 2, 9, 9, 3, 30, 5, 12, 5, 25, 10, 20],
        "sex": ["F", "M"] * 9,
        "site": [1, 2, 4] * 6,
    }
)
MONTHS = [1 / 12] * 4


@pytest.mark.parametrize(
    "late",
    [
        {"accumulate": False},
        {"groups": "sex"},
        {"groups": ["sex", "site"], "time_intervals": [1, 1, 1, 1], "begin_time": 1},
        {"groups": None, "initial_ages": None, "strata_labels": None, "model": "hmmCJS"},
        {"design_parameters": {"p": {"age.bins": [0, 1, 9]}}},
    ],
)
def test_arguments_that_change_nothing(late):
    dp = mk.process_data(DATA)
    ddl = mk.make_design_data(dp, {"p": {"age_bins": [0, 1, 9]}})
    right = mk.crm(dp, ddl, {"Phi": "~sex"}).neg2lnl
    assert mk.crm(dp, ddl, {"Phi": "~sex"}, **late).neg2lnl == right
    assert mk.crm_wrapper({"a": {"Phi": "~sex"}}, dp, ddl, **late).best.neg2lnl == right


@pytest.mark.parametrize(
    ("processing", "formulas", "late", "message"),
    [
        ({}, {"Phi": "~site"}, {"groups": "site"}, "formula uses 'site'"),
        ({"groups": "site"}, {"Phi": "~site"}, {"groups": "sex"}, "formula uses 'site'"),
        ({"groups": "site"}, {"p": "~group"}, {"groups": "sex"}, "formula uses 'group'"),
        ({"model": "JS"}, {}, {"groups": "sex"}, "likelihood depends"),
        ({}, {}, {"groups": "sx"}, "not a covariate"),
        ({}, {}, {"time_intervals": [1, 2, 1, 1]}, "time_intervals"),
        ({}, {}, {"design_parameters": {"p": {"age_bins": [0, 1, 9]}}}, "no effect"),
    ],
)
def test_arguments_that_would_change_the_answer(processing, formulas, late, message):
    dp = mk.process_data(DATA, **processing)
    with pytest.raises(mk.ArgumentError, match=message):
        mk.crm(dp, mk.make_design_data(dp), formulas, **late)


@pytest.mark.parametrize("function", [mk.gof, mk.m_array, mk.resight_matrix, mk.naive_survival])
def test_raw_frames(function):
    arguments = {"model": "MSCJS", "groups": "sex", "begin_time": 1990}
    data = walk(move=THREE_STATES)
    dp = mk.process_data(data, **arguments)
    pd.testing.assert_frame_equal(function(data, **arguments), function(dp))
    with pytest.raises(mk.ArgumentError, match="already processed"):
        function(dp, groups="weight")
    with pytest.raises(mk.ArgumentError, match="Did you mean 'groups'"):
        function(data, group="sex")


def test_design_data_of_a_raw_frame():
    ddl = mk.make_design_data(DATA, begin_time=1990)
    ddl.p["late"] = 1 * (ddl.p.time > 1992)
    right = mk.crm(DATA, None, {"p": "~I(Time > 1)"}).neg2lnl
    assert mk.crm(DATA, ddl, {"p": "~late"}, begin_time=1990).neg2lnl == pytest.approx(right)


@pytest.mark.parametrize("digits", [".15g", ".10f", ".17g"])
def test_monthly_columns_in_any_spelling(digits):
    rain = {f"rain{1 + i / 12:{digits}}": value for i, value in enumerate([3, 1, 4, 2, 5])}
    fit = mk.crm(
        DATA.assign(**rain),
        model_parameters={"Phi": "~rain", "p": "~time"},
        design_parameters={"Phi": {"time_varying": ["rain"]}},
        time_intervals=MONTHS,
    )
    assert round(fit.neg2lnl, 2) == 652.15
    assert fit.predict("Phi", pd.DataFrame([rain])).rain.tolist() == [3, 1, 4, 2]


def test_monthly_coefficients_have_rs_names_and_answer_to_the_old_ones(tmp_path):
    formulas = {"Phi": "~cohort", "p": "~time + sex:time"}
    fit = mk.crm(walk(occasions=5), None, formulas, time_intervals=MONTHS, begin_time=2001)
    ours, old = "p.time2001.16666666667", "p.time2001.1666666667"
    assert {ours, "Phi.cohort2001.08333333333", "p.time2001.33333333333:sexM"} < {*fit.params.index}
    fit.save(tmp_path / "fit")
    for params in (mk.load_model(tmp_path / "fit").params, pickle.loads(pickle.dumps(fit.params))):
        assert old in params and "p.time2001.17" not in params
        assert params[old] == params.loc[[old]].iloc[0] == fit.params[ours]
    assert fit.beta["p"][old[2:]] == fit.params[ours]
    assert fit.cov_params().loc[old, old] == pytest.approx(fit.bse[old] ** 2)
    assert fit.conf_int().loc[old, 0] == fit.conf_int().loc[ours, 0]
    table = pd.concat([fit.params, fit.bse], axis=1).sort_index().reindex([ours])
    assert table.to_numpy().tolist() == [[fit.params[ours], fit.bse[ours]]]
    assert len(fit.params[fit.params.index.str.startswith("p.")].filter(like="sexM")) == 4
    assert "2001.16666666667" in str(fit)
    assert fit.t_test(f"{old} = 0").effect == fit.params[ours]
    row = fit.predict("p", pd.DataFrame({"sex": "F", "time": [2001 + 1 / 6, 2001.16666666667]}))
    assert row.estimate.tolist() == [fit.reals["p"].query("sex == 'F'").estimate.iloc[1]] * 2
    initial = {"Phi": fit.beta["Phi"], "p": fit.beta["p"].rename({ours[2:]: old[2:]})}
    again = mk.crm(fit.data, None, formulas, initial=initial, optimize=False)
    assert again.neg2lnl == pytest.approx(fit.neg2lnl)


def test_tenths_keep_their_short_names():
    fit = mk.crm(
        DATA, None, {"Phi": "~age"}, optimize=False, time_intervals=[0.1] * 4, begin_time=2000
    )
    assert fit.beta["Phi"].index[1:].tolist() == ["age0.1", "age0.2", "age0.3"]


def test_an_interval_of_length_0():
    with pytest.warns(mk.ModelWarning, match="share one time"):
        dp = mk.process_data(DATA, time_intervals=[1, 0, 1, 1])
    # marked's with an interval of 1e-9. With 0 it holds some p at 0.5, and gives 733.848.
    assert mk.crm(dp).neg2lnl == pytest.approx(713.9708, abs=1e-4)
    fit = mk.crm(dp, None, {"Phi": "~Time"})
    over = fit.predict("Phi", unit_scale=False)
    assert over[over["time.interval"] == 0].estimate.tolist() == [1]
    assert fit.cumulative_survival().query("cohort == 1").time.tolist() == [2, 3, 4]


@pytest.mark.filterwarnings("ignore:pent holds entry equal")
@pytest.mark.parametrize("model", ["JS", "MSCJS", "MSJS"])
@pytest.mark.filterwarnings("ignore:The chance of a move")
def test_an_interval_of_length_0_is_survival_fixed_at_1(model):
    data = walk(move=None if model == "JS" else THREE_STATES)
    with pytest.warns(mk.ModelWarning, match="holds 0"):
        fit = mk.crm(data, model=model, time_intervals=[1, 0, 1, 1, 1])
    ddl = mk.make_design_data(data, model=model)
    survival = ddl["Phi" if model == "JS" else "S"]
    survival.loc[survival.occ == 2, "fix"] = 1
    right = mk.crm(data, ddl, model=model)
    assert fit.neg2lnl == pytest.approx(right.neg2lnl)
    if model != "MSCJS":
        np.testing.assert_allclose(fit.derived().estimate, right.derived().estimate, 1e-4)
