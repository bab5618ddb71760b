"""A value that one model does not determine enters no average."""

import numpy as np
import pandas as pd
import pytest
from samples import walk

import pymarked as mk

pytestmark = pytest.mark.filterwarnings("ignore::pymarked.PymarkedWarning")
SHARED = {"M0": {"formula": "~1", "share": True}, "Mt": {"formula": "~time", "share": True}}


def nights(p, seed, **options):
    """200 animals, caught with these chances. Where they rise, Mb has no finite abundance."""
    seen = np.random.default_rng(seed).random((200, len(p))) < p
    data = pd.DataFrame({"ch": mk.collapse_ch(np.where(seen[seen.any(axis=1)], "1", "0"))})
    options = {"model": "Huggins"} | options
    formulas = SHARED | {"Mb": "~1"}
    return {k: mk.crm(data, model_parameters={"p": f}, **options) for k, f in formulas.items()}


def with_weight(sound, loose, weight):
    """A set of two in which `loose` has this weight, for a choice of c_hat."""
    gap = 2 * np.log((1 - weight) / weight) - 2 * (loose.npar - sound.npar)
    c_hat = (loose.neg2lnl - sound.neg2lnl) / gap
    fits = mk.ModelSet({"sound": sound, "loose": loose}, rank_by="QAIC", c_hat=c_hat)
    assert fits.model_table.weight["loose"] == pytest.approx(weight)
    return fits


@pytest.fixture(scope="module", params=["Huggins", "Closed"])
def rising(request):
    fits = nights([0.08, 0.15, 0.2, 0.3, 0.4], 1, model=request.param)
    assert fits["Mb"].derived().estimate[0] > 1e5
    return fits


@pytest.mark.filterwarnings("error")
def test_a_runaway_of_no_weight_changes_nothing(rising):
    fits = with_weight(rising["Mt"], rising["Mb"], 5e-4)
    pd.testing.assert_frame_equal(fits.derived(), fits["sound"].derived())


def test_a_runaway_of_little_weight_is_named(rising):
    fits = with_weight(rising["Mt"], rising["Mb"], 0.01)
    with pytest.warns(mk.EstimabilityWarning, match="'loose', with up to 1% of the weight"):
        table = fits.derived()
    pd.testing.assert_frame_equal(table, fits["sound"].derived())


def test_a_runaway_of_real_weight_leaves_no_interval(rising):
    fits = with_weight(rising["Mt"], rising["Mb"], 0.2)
    with pytest.warns(mk.EstimabilityWarning, match="1 average has none.*ModelSet without them"):
        table = fits.derived()
    assert table.estimate[0] == fits["sound"].derived().estimate[0]
    assert table[["se", "lcl", "ucl"]].isna().all(axis=None)


def test_a_runaway_of_most_weight_leaves_no_estimate(rising):
    with pytest.warns(mk.EstimabilityWarning, match="1 average is missing"):
        assert with_weight(rising["Mt"], rising["Mb"], 0.6).derived().estimate.isna().all()


def test_coefficients_and_counts_that_run_to_infinity():
    closed = nights([0.08, 0.15, 0.2, 0.3, 0.4], 1, model="Closed")
    fits = with_weight(closed["Mt"], closed["Mb"], 5e-4)
    pd.testing.assert_frame_equal(fits.average("f0"), fits["sound"].predict("f0"))
    for method in ("full", "conditional"):
        row = fits.average_params(method).loc["f0.(Intercept)"]
        assert row.estimate == fits["sound"].params["f0.(Intercept)"]
        assert row.se == pytest.approx(fits["sound"].bse["f0.(Intercept)"])


def test_fits_with_no_errors():
    fits = nights([0.08, 0.15, 0.2, 0.3, 0.4], 1, hessian=False)
    average = with_weight(fits["Mt"], fits["Mb"], 5e-4).derived()
    assert average.estimate[0] == fits["Mt"].derived().estimate[0]


def test_a_value_that_all_but_runs_away():
    counts = {"1000": 30, "0100": 8, "0010": 48, "0001": 25, "1010": 10, "0110": 4, "0011": 6}
    data = pd.DataFrame({"ch": list(counts), "freq": list(counts.values())})
    sound, loose = (
        mk.crm(data, model="Huggins", model_parameters={"p": f}) for f in (SHARED["Mt"], "~1")
    )
    assert 1000 < loose.derived().estimate[0] < loose.derived().se[0] < np.inf
    fits = with_weight(sound, loose, 5e-4)
    pd.testing.assert_frame_equal(fits.derived(), fits["sound"].derived())


def test_a_confounded_value_is_left_out_and_the_others_are_not():
    models = mk.create_model_list(Phi={"dot": "~1", "time": "~time"}, p={"time": "~time"})
    fits = mk.crm_wrapper(models, walk(), workers=1)
    weight = fits.model_table.weight[list(fits)].to_numpy()
    constant, by_time = (fit.predict("Phi").estimate.to_numpy() for fit in fits.values())
    assert 0.001 < weight[1] < 0.5
    with pytest.warns(mk.EstimabilityWarning, match="not determined"):
        average = fits.average("Phi").estimate
    np.testing.assert_allclose(average[:-1], weight[0] * constant + weight[1] * by_time[:-1])
    assert average.iloc[-1] == constant[0]
    assert fits.mean("Phi").estimate[0] == pytest.approx(constant[0])


def test_nest_success_where_one_model_has_no_data():
    rng = np.random.default_rng(1)
    failed = rng.geometric(0.04, 120)
    nests = pd.DataFrame({"FirstFound": 1, "LastPresent": failed.clip(max=20)}).assign(
        LastChecked=(failed + 1).clip(max=20), Fate=1 * (failed < 20), a=np.arange(120) % 2
    )
    nests["b"] = nests.a
    sound, loose = (mk.crm(nests, model="Nest", model_parameters={"S": f}) for f in ("~1", "~a+b"))
    unseen = pd.DataFrame({"a": [1], "b": [0]})
    average = mk.nest_success(mk.ModelSet([sound, loose]), 20, unseen)
    assert average.estimate[0] == mk.nest_success(sound, 20).estimate[0]
