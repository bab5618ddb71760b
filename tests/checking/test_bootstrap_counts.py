"""The bootstrap's error of a number never caught, against that of the abundance it is part of."""

import numpy as np
import pandas as pd
import pytest

import pymarked as mk

SHARED = {"formula": "~1", "share": True}


def caught(present, p, seed=1):
    seen = present & (np.random.default_rng(seed).random(present.shape) < p)
    return pd.DataFrame({"ch": ["".join(map(str, row)) for row in 1 * seen[seen.any(axis=1)]]})


def closed():
    data = caught(np.ones((400, 5), bool), 0.45)
    return mk.crm(data, model="Closed", model_parameters={"p": SHARED})


def robust():
    sessions = np.random.default_rng(2).geometric(0.15, (300, 1))
    data = caught(np.arange(9) // 3 < sessions, 0.5)
    dp = mk.process_data(data, "Robust", time_intervals=[0, 0, 1, 0, 0, 1, 0, 0])
    ddl = mk.make_design_data(dp)
    for name in ("GammaDoublePrime", "GammaPrime"):
        ddl[name]["fix"] = 0.0
    return mk.crm(dp, ddl, {"p": SHARED})


def jolly_seber():
    rng, occasion = np.random.default_rng(2), np.arange(5)
    born = rng.choice(5, (500, 1), p=[0.4, 0.15, 0.15, 0.15, 0.15])
    present = (occasion >= born) & (occasion < born + rng.geometric(0.15, born.shape))
    return mk.crm(caught(present, 0.7), model="JS")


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
    data = caught(np.ones((400, 5), bool), np.array([0.1, 0.5, 0.2, 0.4, 0.15]))
    fit = mk.crm(data, None, {"p": {"formula": "~(1|time)", "share": True}}, model="Closed")
    again = mk.bootstrap(fit, 25, seed=1, workers=1)
    assert again.predict("f0").se[0] == pytest.approx(fit.derived().se[0], rel=0.35)
