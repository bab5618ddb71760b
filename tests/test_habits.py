"""What a script written for marked tries is done, or answered with our way of doing it."""

import inspect
import pickle
import re
from pathlib import Path

import pytest
from samples import eight, walk

import pymarked as mk

FUNCTIONS = [name for name in mk.__all__ if inspect.isfunction(getattr(mk, name))]


@pytest.fixture(scope="module")
def fit():
    return mk.crm(eight().assign(freq=5), model_parameters={"Phi": "~sex"})


def test_printing_a_fit_shows_its_coefficients(fit):
    assert "Phi.sexM" in str(fit)
    assert f"{fit.params['Phi.sexM']:.4f}" in str(fit)


@pytest.mark.parametrize(
    ("habit", "advice"),
    [
        (lambda fit: fit.results, "fit.beta"),
        (lambda fit: fit["results"], "fit.beta"),
        (lambda fit: fit["beta.vcv"], "cov_params"),
        (lambda fit: fit.AIC, "fit.aic"),
        (lambda fit: fit.model_parameters, "fit.formulas"),
        (lambda fit: fit.neg2lnL, "Did you mean 'neg2lnl'"),
        (lambda fit: mk.predict(fit), "fit.predict"),
        (lambda fit: mk.cjs.hessian(fit), "fit.bse"),
        (lambda fit: mk.cjs_hessian(fit), "fit.bse"),
        (lambda fit: mk.process.data, "process_data"),
        (lambda fit: mk.ModelSet([fit])[[3]], "by name"),
        (lambda fit: mk.ModelSet([fit])[0], "fits.best"),
        (lambda fit: mk.ModelSet([fit]).model.table, "fits.model_table"),
        (lambda fit: mk.ModelSet([fit])["model.table"], "fits.model_table"),
        (lambda fit: mk.load_model(mk.ModelSet([fit]).best), "a fit already"),
        (lambda fit: fit.predict("Phi", vcv=True), "cov_reals"),
        (lambda fit: fit.predict("Phi", chat=2), "with_c_hat"),
        (lambda fit: mk.local_decode(fit, state_names=["A", "D"]), "Rename"),
        (lambda fit: mk.mark(eight()), "crm"),
        (lambda fit: mk.crm(eight(), chat=2), "with_c_hat"),
        (lambda fit: mk.make_design_data(fit.data, right=False), "pd.cut"),
        (lambda fit: mk.process_data(eight(), allgroups=True), "groups that have animals"),
    ],
)
def test_a_habit_is_answered(fit, habit, advice):
    with pytest.raises((AttributeError, mk.PymarkedError), match=re.escape(advice)):
        habit(fit)


@pytest.mark.parametrize(("file", "least"), [("porting.md", 50), ("porting_rmark.md", 35)])
def test_every_function_of_the_porting_page_exists_or_is_answered(file, least):
    page = (Path(__file__).parents[1] / "docs" / file).read_text(encoding="utf-8")
    table = page.partition("## Functions")[2].partition("\n## ")[0]
    theirs = " ".join(row.split("|")[1] for row in table.splitlines() if row.startswith("|"))
    names = [name.replace(".", "_") for name in re.findall(r"`([\w.]+)`", theirs)]
    assert len(names) > least
    for name in set(names) - set(mk.__all__):
        with pytest.raises(AttributeError, match=r"'\. (?!Did you mean '(?!sim_hmm|\w+_ch))\w"):
            getattr(mk, name)


def test_arguments_that_ask_for_nothing_are_accepted(fit):
    assert fit.predict("Phi", unique=True, vcv=False, chat=1).equals(fit.predict("Phi"))
    assert mk.process_data(eight(), allgroups=False).nocc == 4


def test_a_call_that_does_not_fit_says_what_is_taken(fit):
    fits = mk.ModelSet([fit])
    methods = [
        method
        for owner in (fit, fits, mk.Prior, mk.transient_model(), mk.make_design_data(fit.data))
        for name, method in inspect.getmembers(owner, inspect.ismethod)
        if name[0] != "_" and method.__module__.startswith("pymarked")
    ]
    for function in [*(getattr(mk, name) for name in FUNCTIONS), *methods]:
        with pytest.raises(mk.ArgumentError):
            function(*range(12))
    with pytest.raises(TypeError, match=r"missing .* 'data'.* crm\(data, ddl, model_parameters\)"):
        mk.crm()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: mk.crm(eight(), groups=2), r"groups must be str or list\[str\]"),
        (lambda fit: mk.crm(eight(), functions=len), "functions must be dict"),
        (lambda fit: fit.plot(by=2), "by must be"),
        (lambda fit: fit.plot(ax=2), "ax must be Axes"),
        (lambda fit: fit.cov_reals([["Phi"]]), "parameter must be"),
    ],
)
def test_an_argument_of_the_wrong_type_is_named(fit, call, message):
    with pytest.raises(mk.ArgumentError, match=message):
        call(fit)


def test_an_error_in_the_users_function_is_left_alone(fit):
    with pytest.raises(TypeError) as caught:
        fit.derive(lambda reals: len(3))
    assert not isinstance(caught.value, mk.PymarkedError)


def test_fits_and_sets_still_pickle(fit):
    assert pickle.loads(pickle.dumps(mk.ModelSet([fit]))).best.aic == fit.aic


@pytest.mark.parametrize("formula", ["~sex", "~s(weight)"])
def test_aicc_is_that_of_the_model_table(formula):
    fit = mk.crm(walk(60), model_parameters={"Phi": formula})
    k, n = fit.edf, fit.sample_size
    assert fit.aicc == pytest.approx(fit.neg2lnl + 2 * k * n / (n - k - 1))
    assert fit.aicc == pytest.approx(mk.ModelSet([fit], rank_by="AICc").model_table.AICc.item())


def test_aicc_is_infinite_where_the_sample_is_too_small():
    few = mk.crm(eight()[1:2], optimize=False, hessian=False, initial={"Phi": 0, "p": 0})
    assert few.aicc == float("inf")


@pytest.mark.filterwarnings("ignore:In the last interval")
@pytest.mark.parametrize("model", ["HetClosed", "HugHet", "RDHet", "RDHHet"])
def test_share_asks_for_nothing_where_there_is_no_c(model):
    dp = mk.process_data(walk(60), model, time_intervals=[0, 0, 1, 0, 0] if "RD" in model else None)
    still = {"optimize": False, "hessian": False, "initial": {"p": [-1, 1]}}
    shared = mk.crm(dp, None, {"p": {"formula": "~mixture", "share": True}}, **still)
    assert shared.llf == mk.crm(dp, None, {"p": "~mixture"}, **still).llf
    with pytest.raises(mk.ArgumentError, match="cannot have share"):
        mk.crm(dp, None, {"pi": {"share": True}})
