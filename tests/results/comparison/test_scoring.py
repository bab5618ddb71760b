"""Every fit in a table is scored alike, so smooths and random effects compete fairly."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import expit

import pymarked as mk

pytestmark = pytest.mark.filterwarnings("ignore::pymarked.PymarkedWarning")
YEARS, COLLARS = 14, 200
FORMULAS = {"years": "~(1|time)", "trend": "~s(Time)", "both": "~s(Time)+(1|time)", "neither": "~1"}


def survivors(truth, seed):
    rng = np.random.default_rng(seed)
    wave = 0.8 * np.sin(2 * np.pi * np.arange(YEARS) / YEARS)
    effect = {"years": rng.normal(0, 0.6, YEARS), "trend": wave, "neither": 0 * wave}[truth]
    return rng.binomial(COLLARS, expit(0.8 + effect))


def collars(lived):
    rows = [
        ("00" * year + pair + "00" * (YEARS - 1 - year), number)
        for year in range(YEARS)
        for pair, number in (("10", lived[year]), ("11", COLLARS - lived[year]))
    ]
    return mk.process_data(pd.DataFrame(rows, columns=["ch", "freq"]), model="Known")


@cache
def fitted(truth, seed=0):
    dp = collars(survivors(truth, seed))
    return {name: mk.crm(dp, None, {"S": formula}) for name, formula in FORMULAS.items()}


@pytest.mark.parametrize("truth", ["years", "trend", "neither"])
def test_the_true_model_is_preferred(truth):
    for ranking in ({}, {"rank_by": "AICc", "count_by": "rank"}, {"rank_by": "QAIC", "c_hat": 1.5}):
        sets = [mk.ModelSet(fitted(truth, seed), **ranking) for seed in range(8)]
        assert sum(fits.model_table.index[0] == truth for fits in sets) >= 6


def test_a_smooth_is_scored_by_its_integral():
    """Laplace's approximation for a penalised logistic regression, written out."""
    fit, lived = fitted("trend")["trend"], survivors("trend", 0)
    X = fit.model_spec("S").get_model_matrix(pd.DataFrame({"Time": range(YEARS)})).to_numpy()
    line, Z = X[:, :2] @ fit.params.iloc[:2], X[:, 2:] * fit.smooths().sd[0]

    def penalised(u):
        S = expit(line + Z @ u)
        return u @ u - 2 * (lived @ np.log(S) + (COLLARS - lived) @ np.log(1 - S))

    mode = optimize.minimize(penalised, np.zeros(Z.shape[1]))
    S = expit(line + Z @ mode.x)
    information = np.eye(Z.shape[1]) + Z.T * (COLLARS * S * (1 - S)) @ Z
    fits = mk.ModelSet(fitted("trend"))
    table = fits.model_table
    assert table.neg2lnl["trend"] == pytest.approx(mode.fun + np.linalg.slogdet(information)[1])
    assert table.npar[list(FORMULAS)].tolist() == [2, 3, 4, 1]
    np.testing.assert_allclose(table.AIC, table.neg2lnl + 2 * table.npar)
    assert fits.scoring == "marginal" and "marginal likelihood" in repr(fits)
    assert f"{table.AIC['trend']:.4f}" in str(fit.summary())


@pytest.mark.parametrize(("name", "scoring"), [("years", "marginal"), ("trend", "conditional")])
def test_a_table_of_one_kind_has_the_fits_own_numbers(name, scoring):
    fits = mk.ModelSet({each: fitted("years")[each] for each in (name, "neither")})
    assert fits.scoring == scoring
    assert fits.model_table.AIC.to_dict() == {each: fit.aic for each, fit in fits.items()}


def test_effects_by_id_make_a_table_marginal():
    birds = mk.load_dataset("birds_simulated").head(150)
    models = {"smooth": {"Phi": "~s(Time)"}, "frail": {"p": "~(1|id)"}}
    fits = mk.crm_wrapper(models, birds, workers=1)
    assert fits.scoring == "marginal" and fits.model_table.npar["smooth"] == 4


def test_restricted_fits_keep_their_scores():
    models = mk.create_model_list(S=["~Time + (1|time)", "~s(Time)"])
    fits = mk.crm_wrapper(models, collars(survivors("years", 0)), reml=True, workers=1)
    assert fits.scoring == "restricted" and fits.best is fits["S.1"]
    assert fits.model_table.AIC.to_dict() == {name: fit.aic for name, fit in fits.items()}


def test_saved_fits_are_scored_like_new_ones(tmp_path):
    fitted("years")["trend"].save(tmp_path / "smooth")
    loaded = fitted("years") | {"trend": mk.load_model(tmp_path / "smooth")}
    tables = [mk.ModelSet(fits).model_table for fits in (loaded, fitted("years"))]
    pd.testing.assert_frame_equal(*tables)


def test_a_random_effect_is_no_special_case_of_a_smooth():
    fits = fitted("trend")
    with pytest.warns(mk.ModelWarning, match=r"lacks the smaller's random effect \(1 ?\| ?time\)"):
        mk.lr_test(fits["years"], fits["trend"])


def test_the_test_and_the_table_agree(recwarn):
    fits = fitted("trend")
    recwarn.clear()
    table = mk.ModelSet(fits).model_table
    test = mk.lr_test(fits["years"], fits["both"])
    assert test.df == 2 and not recwarn
    assert test.statistic == pytest.approx(table.neg2lnl["years"] - table.neg2lnl["both"])
