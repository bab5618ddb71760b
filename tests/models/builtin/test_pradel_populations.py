"""Pradel's estimates against populations in which each recruit has a parent."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from field.analysis import carried_out
from field.fieldwork import Trapping
from field.population import Species
from scipy.special import expit

import pymarked as mk
from pymarked.results.result import fitted_of

LENGTHS = [1, 2, 0.5, 1, 1.5]
PHI, F = 0.75, 0.3
pytestmark = pytest.mark.filterwarnings("ignore:Some animals were lost on capture")


def fieldwork(seed, founders, x=0.0, losses=0.0, lengths=LENGTHS):
    """Histories of founders and their descendants, who all have this `x`."""
    work = Trapping(expit(0.5 * x), tuple(np.cumsum([0, *lengths])), losses=losses)
    study = carried_out(Species(PHI, np.log1p(F / PHI)), work, founders, seed)
    lost = np.any([sample.killed for sample in study.samples], axis=0)
    table = pd.DataFrame({"ch": mk.collapse_ch(1 * study.caught), "freq": 1 - 2 * lost, "x": x})
    return table[study.caught.any(axis=1)]


def by_occasion(chances):
    return lambda animals: np.take(chances, np.cumsum(LENGTHS).searchsorted(animals.time, "right"))


def assert_near(fit, truth):
    assert fit.converged and fit.bse.max() < 0.06
    assert np.all(abs(fit.params - truth) < 3 * fit.bse)


def row(table, quantity):
    return table[(table.quantity == quantity) & table.group.isna()].iloc[0]


@pytest.fixture(scope="module")
def culled():
    """Removals that vary by occasion."""
    return fieldwork(1, 15000, losses=by_occasion([0.5, 0, 0.3, 0, 0.6, 0.1]))[["ch", "freq"]]


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        ("Pradrec", np.log([3, 1, F])),
        ("Pradsen", np.log([3, 1, PHI / F])),
        ("Pradlambda", np.log([3, 1, PHI + F])),
        ("Pradel", np.log([PHI / F, 1])),
    ],
)
def test_removed_animals_bring_no_recruits(culled, model, truth):
    fit = mk.crm(culled, model=model, time_intervals=LENGTHS)
    assert_near(fit, truth)
    seniority = row(fit.derived(), "seniority")
    assert abs(seniority.estimate - PHI / (PHI + F)) < 3 * seniority.se


def test_derived_rates_are_those_of_the_animals_left(culled):
    fit = mk.crm(culled, model="Pradrec", time_intervals=LENGTHS)
    with pytest.warns(mk.ModelWarning, match="lower by the share removed"):
        derived = fit.derived().set_index("quantity").estimate
    f = fit.reals["f"].estimate[0]
    np.testing.assert_allclose(derived["recruitment"], f)
    growth = derived[["growth", "mean_growth", "long_run_growth"]]
    np.testing.assert_allclose(growth, fit.reals["Phi"].estimate[0] + f)


@pytest.mark.parametrize(
    ("values", "founders", "losses", "groups"),
    [
        ([0, 1], 6000, lambda x: by_occasion(0.6 * (x == np.arange(6) % 2)), "x"),
        ([0, 1], 6000, lambda x: by_occasion(0.6 * (x == np.arange(6) % 2)), None),
        (np.arange(-15, 16) / 10, 1000, lambda x: 0.7 * (x > 0.5), None),
    ],
)
def test_removals_may_be_selective(values, founders, losses, groups):
    kinds = [fieldwork([2, kind], founders, x, losses(x)) for kind, x in enumerate(values)]
    options = {"model": "Pradrec", "time_intervals": LENGTHS, "groups": groups}
    fit = mk.crm(pd.concat(kinds), None, {"p": "~x", "f": "~x"}, **options)
    assert_near(fit, [np.log(3), 0, 0.5, np.log(F), 0])


def test_replicates_have_the_same_rates(culled):
    fit = mk.crm(culled, model="Pradrec", time_intervals=LENGTHS)
    assert_near(mk.crm(fit.simulate(seed=1), model="Pradrec", time_intervals=LENGTHS), fit.params)
    for method in ("parametric", "animals"):
        again = mk.bootstrap(fit, 6, method=method, seed=1, workers=1)
        assert np.all(abs(again.params.mean() - fit.params) < 1.5 * fit.bse)


@pytest.mark.filterwarnings("ignore::pymarked.PymarkedWarning")
def test_the_gradient_has_the_part_of_the_variance_in_removals():
    data = fieldwork(3, 12, losses=0.4, lengths=[1, 1, 1])
    fit = mk.crm(data, None, {"p": "~Time + (1|id)"}, model="Pradrec", optimize=False)
    likelihood = fitted_of(fit).problem.likelihood
    point = np.random.default_rng(4).normal(0, 0.3, likelihood.design.width)
    value = [
        [likelihood.value_and_gradient(point + sign * step)[0] for sign in (1, -1)]
        for step in 1e-5 * np.eye(len(point))[:6]
    ]
    numerical = -np.diff(value)[:, 0] / 2e-5
    np.testing.assert_allclose(likelihood.value_and_gradient(point)[1][:6], numerical, 1e-6, 1e-7)


def test_a_saved_fit_keeps_its_losses(culled, tmp_path):
    fit = mk.crm(culled, model="Pradrec", time_intervals=LENGTHS)
    fit.save(tmp_path / "fit.pymarked")
    again = mk.load_model(tmp_path / "fit.pymarked")
    pd.testing.assert_frame_equal(again.derived(), fit.derived())
    pd.testing.assert_frame_equal(again.history_probability(), fit.history_probability())


def test_a_fit_saved_by_version_0_2_keeps_its_own_likelihood():
    fit = mk.load_model(Path(__file__).with_name("pradrec_losses_0_2.pymarked"))
    fitted = fitted_of(fit)
    value, gradient = fitted.problem.likelihood.value_and_gradient(fitted.estimator.point)
    assert value == pytest.approx(fit.llf) and abs(gradient).max() < 1e-2
    with pytest.warns(mk.ModelWarning, match="fit it again"):
        recruitment = row(fit.derived(), "recruitment")
    assert recruitment.estimate == pytest.approx(fit.reals["f"].estimate[0])


def lineages(founders, f):
    """Recruits as the variance assumes them: a Poisson number from each animal, once a year.

    The field simulator's young breed in the year of their birth, so its lineages vary more.
    """
    rng, founder, alive = np.random.default_rng(5), np.arange(founders), np.ones((founders, 1), int)
    for rate in f:
        young = founder.repeat(rng.poisson(rate * alive[:, -1]))
        later = np.append(rng.binomial(alive[:, -1], PHI), np.ones_like(young))
        alive = np.column_stack([np.pad(alive, [(0, len(young)), (0, 0)]), later])
        founder = np.append(founder, young)
    seen = rng.binomial(alive, 0.5)
    return pd.DataFrame({"ch": mk.collapse_ch(seen), "founder": founder})[seen.any(axis=1)]


def test_long_run_error_is_that_of_a_sum_over_lineages():
    """A history's influence comes from refitting with more of it. Each lineage's is summed."""
    founders = 40000
    data = lineages(founders, f=[0.5, 0.1, 0.4])
    counts = data.ch.value_counts().reset_index(name="freq")

    def estimate(freq):
        fit = mk.crm(counts.assign(freq=freq), None, {"f": "~time"}, model="Pradrec")
        return row(fit.derived(), "long_run_growth")

    whole = estimate(counts.freq)
    more = [estimate(counts.freq + extra).estimate for extra in 40 * np.eye(len(counts))]
    influence = data.ch.map(
        dict(zip(counts.ch, (np.array(more) - whole.estimate) / 40, strict=True))
    )
    by_lineage = np.bincount(data.founder, influence, founders)
    assert whole.se == pytest.approx(by_lineage.std() * founders**0.5, rel=0.02)


@pytest.mark.filterwarnings("ignore::pymarked.ConvergenceWarning")
def test_long_run_growth_is_as_wide_however_it_is_asked_for():
    data = fieldwork(6, 400, x=2.0, lengths=[1] * 7)
    dp = mk.process_data(data[["ch"]], "Pradrec")
    fit = mk.crm(dp)
    table = fit.derived()
    assert table.quantity.iloc[-2:].tolist() == ["mean_growth", "long_run_growth"]
    se = row(table, "long_run_growth").se
    assert se > 1.3 * row(table, "mean_growth").se
    others = [
        mk.ModelSet([fit, mk.crm(dp, None, {"p": "~Time"})]),
        mk.bootstrap(fit, 60, seed=1, workers=1),
        mk.crm_bayes(dp, draws=200, tune=150, chains=1, seed=1, workers=1),
    ]
    for other in others:
        assert row(other.derived(), "long_run_growth").se == pytest.approx(se, rel=0.2)
