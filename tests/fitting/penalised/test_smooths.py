"""Penalised smooths: against mgcv and plain algebra, and through all that follows a fit."""

import json
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from field.analysis import histories
from field.fieldwork import Trapping
from field.population import Species
from pandas.testing import assert_frame_equal
from scipy import optimize
from scipy.special import expit, logit

import pymarked as mk

AGES = pd.DataFrame({"Age": np.arange(9.0)})


def senescence(age):
    return 1.6 - 0.12 * (age - 3.5) ** 2


@cache
def birds(seed=1, curve=senescence):
    """Each is ringed as it hatches, in one of the first seven of ten years."""
    species = Species(lambda a: expit(curve(a.age)), 0, (0, *[1 / 7] * 7), seasonal=True)
    work = Trapping(lambda a: np.where(a.marked, 0.7, 1), tuple(range(1, 11)))
    data = histories(species, work, 900, seed, covariates=["sex", "size"])[0]
    return pd.DataFrame({"ch": data.ch, "sex": data.sex, "weight": data["size"]})


@cache
def fitted(formula="~s(Age)", **arguments):
    return mk.crm(birds(), model_parameters={"Phi": formula}, **arguments)


def one_interval(survived, formula, reml=False, **covariates):
    dp = mk.process_data(pd.DataFrame({"ch": np.where(survived, "11", "10"), **covariates}))
    ddl = mk.make_design_data(dp)
    ddl.p["fix"] = 1.0
    return mk.crm(dp, ddl, {"Phi": formula}, reml=reml)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("number", [0, 1])
def test_curves_match_mgcv(reference, number, reml):
    case = json.loads((reference / "reference" / "smooths.json").read_text("utf-8"))[number]
    fit = one_interval(case["survived"], case["formula"], reml, w=case["w"])
    found = fit.predict("Phi", pd.DataFrame({"w": case["at"]}))
    assert np.abs((found.estimate - case["estimate"]) / case["se"]).max() < 0.05
    assert np.abs(found.se / case["se"] - 1).max() < 0.07
    assert fit.edf == pytest.approx(case["edf"], abs=0.03)


def test_a_fit_is_the_penalised_regression_at_its_sd():
    rng = np.random.default_rng(2)
    w = rng.uniform(0, 6, 1500)
    y = rng.random(len(w)) < expit(np.sin(w))
    fit = one_interval(y, "~s(w, k=8)", w=w)
    x = fit.model_spec("Phi").get_model_matrix(pd.DataFrame({"w": w})).to_numpy()
    penalty = np.diag(np.append([0, 0], np.full(6, fit.smooths().sd[0] ** -2)))

    def minus_llf(beta):
        return np.logaddexp(0, np.where(y, -1, 1) * (x @ beta)).sum()

    beta = optimize.minimize(lambda b: minus_llf(b) + b @ penalty @ b / 2, np.zeros(8)).x
    information = x.T @ (x * (expit(x @ beta) * expit(-x @ beta))[:, None])
    covariance = np.linalg.inv(information + penalty)
    assert np.abs((fit.params - beta) / fit.bse).max() < 0.05
    assert fit.llf == pytest.approx(-minus_llf(fit.params.to_numpy()))
    assert fit.edf == pytest.approx(np.trace(covariance @ information), abs=0.01)
    assert fit.aic == pytest.approx(fit.neg2lnl + 2 * fit.edf)
    # The error of the sd can only add to that covariance.
    ratio = fit.bse / np.sqrt(np.diag(covariance))
    assert ratio.between(0.995, 1.2).all() and ratio.max() > 1.005


def straight(age):
    return 1.5 - 0.15 * age


@pytest.mark.parametrize("reml", [False, True])
def test_a_straight_truth_shrinks_to_a_line_without_a_warning(reml):
    """As in about two such studies of three. In the rest, chance leaves a slight bend."""
    data = birds(seed=2, curve=straight)
    smooth, line = (mk.crm(data, None, {"Phi": f}, reml=reml) for f in ("~s(Age)", "~Age"))
    assert smooth.converged and smooth.diagnose().empty and smooth.bse.notna().all()
    assert smooth.smooths().edf[0] == pytest.approx(1, abs=1e-3)
    assert smooth.neg2lnl == pytest.approx(line.neg2lnl, abs=1e-3)
    assert_frame_equal(smooth.reals["Phi"], line.reals["Phi"], atol=1e-4)
    assert_frame_equal(smooth.cumulative_survival(), line.cumulative_survival(), atol=1e-4)
    assert mk.lr_test(smooth, line).p_value > 0.95


def test_every_result_has_the_curve_and_its_error():
    fit = fitted()
    curve = fit.predict("Phi", AGES)
    assert np.abs((curve.estimate - expit(senescence(AGES.Age))) / curve.se).max() < 3
    for effects in ("zero", "average"):
        assert_frame_equal(fit.predict("Phi", AGES, effects=effects), curve)
    assert_frame_equal(fit.reals["Phi"], curve)
    assert np.allclose(np.diag(fit.cov_reals("Phi")), curve.se**2)
    assert np.allclose(expit(fit.design_matrix("Phi") @ fit.beta["Phi"]), curve.estimate)
    assert np.allclose(fit.derive(lambda reals: reals["Phi"].estimate).se, curve.se, rtol=1e-4)
    drawn = fit.derive(lambda reals: reals["Phi"].estimate, method="draws", draws=300, seed=1)
    assert np.allclose(drawn.se, curve.se, rtol=0.2)
    alive = fit.cumulative_survival().query("cohort == 1")
    product = fit.derive(lambda reals: reals["Phi"].estimate.cumprod())
    assert np.allclose(alive[["estimate", "se"]], product[["estimate", "se"]], rtol=1e-4)
    logs = fit.history_probability().log_probability
    assert logs @ fit.data.data.freq == pytest.approx(fit.llf)
    assert "effective degrees of freedom" in str(fit.summary())
    assert np.allclose(fit.with_c_hat(4).predict("Phi", AGES).se, 2 * curve.se)


def test_simulation_and_the_bootstrap_keep_the_curve():
    fit = fitted()
    curve = fit.predict("Phi", AGES)
    again = mk.bootstrap(fit, 12, seed=1, workers=1).predict("Phi", AGES)
    assert (again.se / curve.se).between(0.4, 1.8).all()
    # Other releases give the smooth another basis, in which the same coefficients would mislead.
    releases = pd.DataFrame({"ch": ["1000000000"], "freq": 30_000})
    data = mk.sim_hmm(releases, None, {"Phi": "~s(Age, k=6)"}, initial=fit, seed=1)
    found = mk.crm(data, model_parameters={"Phi": "~age"}).reals["Phi"]
    assert np.abs((found.estimate - curve.estimate) / found.se).max() < 3.5


def test_the_fit_does_not_depend_on_pooling_units_or_a_repeated_slope():
    curve = fitted().predict("Phi", AGES)
    dp = mk.process_data(birds())
    compact = mk.crm(dp, mk.make_design_data(dp, compact=True), {"Phi": "~s(Age)"})
    others = fitted(accumulate=False), fitted("~Age + s(Age)"), fitted("~s(I(1e4 * Age + 1e6))")
    for other in (compact, *others):
        assert other.aic == pytest.approx(fitted().aic, abs=1e-3)
        assert_frame_equal(other.predict("Phi", AGES), curve, atol=1e-4)


def test_by_gives_each_level_its_own_smoothness():
    data = pd.concat([birds().assign(sex="F"), birds(seed=2, curve=straight).assign(sex="M")])
    fit = mk.crm(data, model_parameters={"Phi": "~sex + s(Age, by=sex)", "p": "~sex"})
    table = fit.smooths()
    assert table.smooth.tolist() == ["s(Age):sexF", "s(Age):sexM"]
    assert table.edf[0] > 3 and table.edf[1] < 1.5
    females, alone = fit.predict("Phi", AGES.assign(sex="F")), fitted().predict("Phi", AGES)
    assert np.abs((females.estimate - alone.estimate) / alone.se).max() < 0.05
    with pytest.warns(mk.ModelWarning, match="gives its height"):
        mk.crm(data, model_parameters={"Phi": "~s(Age, by=sex)"}, optimize=False)


def test_beyond_its_range_a_curve_is_straight_or_goes_round():
    with pytest.warns(mk.ModelWarning, match="fitted from 0 to 8"):
        far = fitted().predict("Phi", pd.DataFrame({"Age": [8, 9, 10]}))
    assert np.diff(logit(far.estimate), 2) == pytest.approx(0, abs=1e-9)
    cyclic = fitted("~s(Age, bs='cc', k=5, knots=c(0, 12))")
    round_ = cyclic.predict("Phi", pd.DataFrame({"Age": [2, 14, -10]}))
    assert np.ptp(round_.estimate) < 1e-12


def test_rows_that_are_fixed_or_before_release_do_not_shape_the_basis():
    dp = mk.process_data(birds())
    ddl = mk.make_design_data(dp)
    ddl.Phi.loc[ddl.Phi.Age == 8, "fix"] = 0.3
    before = ddl.Phi.time.astype(float) < ddl.Phi.cohort.astype(float)
    ddl.Phi["x"] = ddl.Phi.Age.mask(before, -999).mask(ddl.Phi.Age == 8)
    fit, plain = (mk.crm(dp, ddl, {"Phi": formula}) for formula in ("~s(x)", "~s(Age)"))
    assert fit.llf == pytest.approx(plain.llf) and fit.smooths().coefficients[0] == 7
    assert plain.predict("Phi", AGES).fixed.tolist() == [False] * 8 + [True]
    ddl.Phi.loc[ddl.Phi.Age == 2, "x"] = np.nan
    with pytest.raises(mk.DataError, match="'x' is missing"):
        mk.crm(dp, ddl, {"Phi": "~s(x)"})


# The years do not truly differ, so their variance may be estimated as 0.
@pytest.mark.filterwarnings("ignore:1 coefficient .sigma.Phi.*time. runs to infinity")
def test_random_effects_are_set_to_zero_and_smooths_are_not(tmp_path):
    fit = fitted("~s(Age) + s(weight, k=4) + (1|time)", reml=True)
    rows = AGES.assign(weight=0)
    curve, alone = fit.predict("Phi", rows, effects="zero"), fitted().predict("Phi", AGES)
    assert np.abs((curve.estimate - alone.estimate) / alone.se).max() < 0.5
    assert set(fit.random_effects().by) == {"time"}
    assert fit.variance_components().by.tolist() == ["time", "s(Age)", "s(weight)"]
    ax = fit.plot("Phi")
    assert ax.get_xlabel() == "Age" and "weight =" in ax.get_ylabel() and len(ax.lines) == 1
    assert fit.plot("Phi", x="weight").get_xlabel() == "weight"
    plt.close("all")
    fit.save(tmp_path / "fit")
    loaded = mk.load_model(tmp_path / "fit")
    assert loaded.reml and str(loaded.summary()) == str(fit.summary())
    assert_frame_equal(loaded.predict("Phi", rows), fit.predict("Phi", rows))
    assert_frame_equal(loaded.variance_components(), fit.variance_components())


def test_a_smooth_in_a_multinomial():
    releases = pd.DataFrame({"ch": ["A0000000", "B0000000"], "freq": 1500})
    truth = {"S": 3.0, "p": 2.0, "Psi": [-2, 1.2, -0.2]}
    data = mk.sim_hmm(
        releases, None, {"Psi": "~Time + I(Time^2)"}, model="MSCJS", initial=truth, seed=1
    )
    fit = mk.crm(data, model_parameters={"Psi": "~s(Time)"}, model="MSCJS")
    time = np.array([0.5, 3, 5.5])
    found = fit.predict("Psi", pd.DataFrame({"Time": time, "stratum": "A"}))
    assert np.allclose(found.groupby("Time").estimate.sum(), 1)
    moves = found[found.tostratum == "B"]
    assert np.abs((moves.estimate - expit(-2 + 1.2 * time - 0.2 * time**2)) / moves.se).max() < 3
    assert len(fit.plot("Psi").lines) == 4
    plt.close("all")


def test_comparisons_count_effective_degrees_of_freedom():
    smooth, line, factor = fitted(), fitted("~Age"), fitted("~age")
    fits = mk.ModelSet({"smooth": smooth, "line": line, "factor": factor})
    assert fits.model_table.loc["smooth", "npar"] == pytest.approx(smooth.edf)
    assert fits.model_table.AIC.to_dict() == {n: pytest.approx(f.aic) for n, f in fits.items()}
    assert fits.best is smooth
    assert np.allclose(
        fits.average("Phi", AGES[:7].assign(age=range(7))).estimate,
        smooth.reals["Phi"].estimate[:7],
        atol=0.02,
    )
    with pytest.warns(mk.PymarkedWarning) as raised:
        averaged = fits.average_params().estimate
    assert "its smooths" in str(raised[-1].message)
    assert averaged.dropna().index.tolist() == ["p.(Intercept)"]
    test = mk.lr_test(line, smooth)
    assert test.df == 1 and 10 < test.statistic < line.neg2lnl - smooth.neg2lnl
    with pytest.raises(mk.ArgumentError, match="no special case"):
        mk.lr_test(smooth, factor)
    with pytest.raises(mk.ArgumentError, match="not chi-square"):
        smooth.wald_test(np.eye(smooth.npar)[2:5])


def test_profiles_integrate_the_curve_out():
    fit = fitted()
    found = mk.profile(fit, "p", workers=1).table
    assert np.allclose(found[["lcl", "ucl"]], fit.reals["p"][["lcl", "ucl"]], atol=1e-3)
    with pytest.raises(mk.ArgumentError, match="has no profile"):
        mk.profile(fit, "Phi")


def test_given_curves_are_evaluated_as_they_are():
    fit = mk.crm(birds(), None, {"Phi": "~s(Age)"}, initial=fitted(), optimize=False)
    assert fit.llf == pytest.approx(fitted().llf) and fit.bse.isna().all()
    assert "were given" in str(fit.summary())


@pytest.mark.filterwarnings("ignore::pymarked.ConvergenceWarning")
def test_the_posterior_agrees_with_the_fit(tmp_path):
    posterior = mk.crm_bayes(
        birds(), None, {"Phi": "~s(Age)"}, draws=500, tune=300, chains=1, seed=1
    )
    curve, fit = posterior.predict("Phi", AGES), fitted().predict("Phi", AGES)
    assert np.abs((curve.estimate - fit.estimate) / fit.se).max() < 0.5
    assert (curve.se / fit.se).between(0.8, 1.3).all()
    assert posterior.edf == pytest.approx(fitted().edf, abs=1)
    assert posterior.summary().index[-1] == "sigma.Phi.s(Age)"
    assert posterior.trace.posterior["smooth_sd"].shape == (1, 500, 1)
    assert posterior.log_likelihood().sum(axis=2).mean() == pytest.approx(fitted().llf, abs=5)
    posterior.save(tmp_path / "posterior")
    assert_frame_equal(mk.load_model(tmp_path / "posterior").smooths(), posterior.smooths())
    tight = {"sigma.Phi.s(Age)": mk.Prior.half_normal(0.001)}
    line = mk.crm_bayes(
        birds(), None, {"Phi": "~s(Age)"}, priors=tight, draws=100, tune=100, chains=1, seed=1
    )
    assert np.abs(np.diff(logit(line.predict("Phi", AGES).estimate), 2)).max() < 0.02
