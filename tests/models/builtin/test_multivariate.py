"""The state at first sighting, for each way in which first sightings can leave it open."""

import numpy as np
import pandas as pd
import pytest

import pymarked as mk

LABELS = {"a": ["A", "B", "u"], "t": ["+", "-", "u"]}


def frames(firsts, freq=1):
    data = pd.DataFrame({"ch": [f"{code},A+,0" for code in firsts], "freq": freq})
    dp = mk.process_data(data, "MVMSCJS", strata_labels=LABELS)
    ddl = mk.make_design_data(dp)
    ddl.delta.loc[ddl.delta["obs.stratum"].astype(str) == ddl.delta.stratum.astype(str), "fix"] = 1
    return dp, ddl


@pytest.mark.parametrize(
    ("firsts", "shares"),
    [(["A+", "B-"], 0), (["A+", "Bu"], 3), (["Au", "Bu"], 2), (["Au", "u+", "uu"], 5)],
)
def test_pi_has_a_share_for_all_that_is_open(firsts, shares):
    assert len(mk.crm(*frames(firsts), optimize=False).beta["pi"]) == shares


@pytest.mark.filterwarnings("ignore:.*equally likely")
@pytest.mark.filterwarnings("ignore:No animal was seen in")
def test_a_row_with_freq_0_does_not_change_the_model():
    assert len(mk.crm(*frames(["A+", "Bu"], [1, 0]), optimize=False).beta["pi"]) == 0


def test_counting_the_first_sighting_twice_is_warned_of():
    dp, ddl = frames(["A+", "Bu"])
    ddl.pi["fix"] = np.where(ddl.pi.id == 1, ddl.pi.stratum == "A+", ddl.pi.a == "B") * 1.0
    with pytest.warns(mk.ModelWarning, match="counts those twice"):
        fit = mk.crm(dp, ddl, {"pi": "~0"}, optimize=False)
    assert "counts those twice" in " ".join(str(fit.summary()).split())


def test_states_held_equal_are_warned_of():
    with pytest.warns(mk.ModelWarning, match="equally likely"):
        mk.crm(*frames(["Au", "Bu"]), {"pi": "~0"}, optimize=False)


def test_a_new_history_takes_an_animal_with_its_first_code():
    fit = mk.crm(*frames(["A+", "B-"]), optimize=False)
    assert fit.history_probability("B-,0,0").id.tolist() == [2]
    with pytest.raises(mk.ArgumentError, match="starts on occasion 1 as 'B-', but id 1"):
        fit.history_probability("B-,0,0", ids=1)


def test_too_many_codes_are_refused_before_they_are_listed():
    labels = {f"v{k}": ["a", "u"] for k in range(30)}
    with pytest.raises(mk.LimitError, match="1,073,741,824"):
        mk.process_data(pd.DataFrame({"ch": ["a" * 30 + ",0"]}), "MVMSCJS", strata_labels=labels)
