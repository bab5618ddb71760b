"""The bootstrap's error of a number never caught, against that of the abundance it is part of."""

import numpy as np
import pytest
from field.analysis import histories
from field.fieldwork import Trapping
from field.population import Species

import pymarked as mk

SHARED = {"formula": "~1", "share": True}


def one_session(p):
    return histories(Species(births=0), Trapping(p, (0,), 5), 400)[0]


def closed():
    data = one_session(0.45)
    return mk.crm(data, model="Closed", model_parameters={"p": SHARED})


def robust():
    data = histories(Species(0.85, 0), Trapping(0.5, (0, 1, 2), 3), 300)[0]
    dp = mk.process_data(data, "Robust")
    ddl = mk.make_design_data(dp)
    for name in ("GammaDoublePrime", "GammaPrime"):
        ddl[name]["fix"] = 0.0
    return mk.crm(dp, ddl, {"p": SHARED})


def jolly_seber():
    species = Species(0.85, 0, arrivals=(0.4, 0.15, 0.15, 0.15, 0.15))
    return mk.crm(histories(species, Trapping(0.7, tuple(range(5))), 500)[0], model="JS")


@pytest.mark.parametrize(
    ("fitted", "name", "method"),
    [
        (closed, "f0", "parametric"),
        (closed, "f0", "animals"),
        (robust, "f0", "parametric"),
        (jolly_seber, "N", "parametric"),
    ],
)
def test_the_number_never_caught_has_the_error_of_abundance(fitted, name, method):
    fit = fitted()
    again = mk.bootstrap(fit, 40, method=method, seed=1, workers=1)
    f0 = again.reals[name]
    total = again.derived().head(len(f0))
    np.testing.assert_allclose(f0.se, fit.predict(name).se, rtol=0.3)
    np.testing.assert_allclose(f0.se, total.se)
    np.testing.assert_allclose(f0.ucl - f0.estimate, total.ucl - total.estimate)
    np.testing.assert_allclose(again.derive(lambda reals: reals[name].estimate).se, f0.se)
    limits = np.exp(again.conf_int().loc[f"{name}.(Intercept)"])
    np.testing.assert_allclose(limits, f0.loc[0, ["lcl", "ucl"]].astype(float), rtol=0.01)


def test_new_effects_of_time_do_not_widen_the_real_count():
    data = one_session(lambda a: np.array([0.1, 0.5, 0.2, 0.4, 0.15])[a.sample - 1])
    fit = mk.crm(data, None, {"p": {"formula": "~(1|time)", "share": True}}, model="Closed")
    again = mk.bootstrap(fit, 25, seed=1, workers=1)
    assert again.predict("f0").se[0] == pytest.approx(fit.derived().se[0], rel=0.35)
