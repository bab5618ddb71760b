"""Known fate against Kaplan-Meier, a binomial GLM and the design that it is to repeat."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit

import pymarked as mk


def collars(animals=400, intervals=6, seed=1, gaps=0.1):
    """Staggered entry, gaps, and collars that last 2 to 4 intervals. Then a row per interval."""
    rng, histories, rows = np.random.default_rng(seed), [], []
    for animal in range(animals):
        entry, life = rng.integers(intervals - 1), rng.integers(2, 5)
        x, sex, pairs = rng.normal(), "FM"[animal % 2], ["00"] * intervals
        for t in range(entry, min(entry + life, intervals)):
            if t == entry or rng.random() > gaps:
                lived = rng.random() < expit(1 + 0.6 * x + 0.4 * (sex == "M"))
                pairs[t] = "10" if lived else "11"
                rows.append((animal, t + 2, t + 1 - entry, x, sex, lived))
                if not lived:
                    break
        histories.append(("".join(pairs), x, sex))
    long = pd.DataFrame(rows, columns=["animal", "time", "Age", "x", "sex", "lived"])
    return pd.DataFrame(histories, columns=["ch", "x", "sex"]), long.astype({"lived": int})


def test_by_time_is_kaplan_meier_with_greenwoods_errors():
    data, long = collars()
    fit = mk.crm(data, model="Known", model_parameters={"S": "~time"})
    at_risk, lived = long.groupby("time").lived.agg(["size", "sum"]).to_numpy().T
    curve = np.cumprod(lived / at_risk)
    greenwood = curve * np.sqrt(np.cumsum((at_risk - lived) / (at_risk * lived)))
    from_the_start = fit.cumulative_survival().query("cohort == 1")
    by_rows = fit.cumulative_survival(pd.DataFrame({"time": range(2, 8)}))
    for found in (from_the_start, by_rows):
        np.testing.assert_allclose(found.estimate, curve, rtol=1e-5)
        np.testing.assert_allclose(found.se, greenwood, rtol=1e-4)
    assert by_rows.alive_at.tolist() == from_the_start.time.tolist() == [2, 3, 4, 5, 6, 7]
    (whole,) = fit.derived().itertuples()
    assert whole.quantity == "whole_study_survival" and fit.sample_size == len(long)
    assert (whole.estimate, whole.se) == pytest.approx((curve[-1], greenwood[-1]), rel=1e-4)
    width = 1.959964 * whole.se / (whole.estimate * (1 - whole.estimate))
    assert whole.lcl == pytest.approx(expit(logit(whole.estimate) - width))


def test_an_interval_without_deaths_adds_nothing_to_greenwoods_sum():
    data = pd.DataFrame({"ch": ["110000", "101011", "101010", "001010"], "freq": [2, 3, 5, 4]})
    with pytest.warns(mk.EstimabilityWarning):
        last = mk.crm(data, None, {"S": "~time"}, model="Known").derived().iloc[0]
    assert last.estimate == pytest.approx(0.8 * 0.75, rel=1e-5)
    assert last.se == pytest.approx(0.6 * np.sqrt(2 / 80 + 3 / 108), rel=1e-3)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_covariates_give_a_binomial_glm(link):
    data, long = collars()
    formula = {"formula": "~x + sex + Age", "link": link}
    fit = mk.crm(data, model="Known", model_parameters={"S": formula})
    links = {"logit": sm.families.links.Logit(), "cloglog": sm.families.links.CLogLog()}
    columns = np.column_stack([np.ones(len(long)), long.x, long.sex == "M", long.Age])
    glm = sm.GLM(long.lived, columns, sm.families.Binomial(links[link])).fit(method="newton")
    np.testing.assert_allclose(fit.params, glm.params, atol=1e-5)
    np.testing.assert_allclose(fit.bse, glm.bse, rtol=1e-4)
    assert fit.llf == pytest.approx(glm.llf)


def test_age_starts_at_one_whenever_an_animal_enters():
    data, long = collars(intervals=4)
    fit = mk.crm(data, model="Known", model_parameters={"S": "~age"})
    assert fit.npar == fit.rank == 4 and fit.reals["S"].age.tolist() == [1, 2, 3, 4]
    np.testing.assert_allclose(fit.reals["S"].estimate, long.groupby("Age").lived.mean(), rtol=1e-5)


def test_unequal_intervals_raise_survival_to_their_lengths():
    data = pd.DataFrame({"ch": ["101011", "100010", "001100"]})
    fit = mk.crm(
        data, model="Known", time_intervals=[1, 2, 0.5], initial={"S": logit(0.8)}, optimize=False
    )
    expected = [0.8**3 * (1 - 0.8**0.5), 0.8**1.5, 1 - 0.8**2]
    np.testing.assert_allclose(fit.history_probability().probability, expected)
    assert mk.make_design_data(fit.data).S.time.unique().tolist() == [2, 4, 4.5]
    assert fit.derived().estimate[0] == pytest.approx(0.8**3.5)
    assert fit.history_probability("100011").probability[0] == pytest.approx(0.8 - 0.8**1.5)


def test_the_whole_study_is_at_the_mean_of_all_animals_covariates():
    data, _ = collars()
    fit = mk.crm(data, model="Known", groups="sex", model_parameters={"S": "~sex + x + I(x^2)"})
    S = fit.predict("S", pd.DataFrame({"sex": ["F", "M"], "x": data.x.mean()}))
    found = fit.derived()
    assert found.group.tolist() == ["F", "M"]
    np.testing.assert_allclose(found.estimate, S.estimate**6)
    np.testing.assert_allclose(found.se, 6 * S.estimate**5 * S.se, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::pymarked.EstimabilityWarning")
@pytest.mark.parametrize("term", ["factor(site)", "(1|site)"])
def test_a_number_that_is_a_label_is_averaged_on_the_link_scale(term):
    data = collars()[0].assign(site=np.arange(400) % 3 * 5)
    initial = {"S": 0.3} if "factor" in term else {"S": 0.3, "sigma": 0}
    fit = mk.crm(
        data,
        None,
        {"S": f"~{term}"},
        model="Known",
        initial=initial,
        optimize="factor" in term,
        hessian=False,
    )
    eta = logit(fit.predict("S", data[["site"]]).estimate)
    assert np.ptp(eta) > 0 and fit.derived().estimate[0] == pytest.approx(expit(eta.mean()) ** 6)


def test_a_rate_for_every_time_leaves_nothing_to_test():
    fit = mk.crm(collars(gaps=0)[0], None, {"S": "~time"}, model="Known")
    with pytest.raises(mk.ArgumentError, match="nothing to test"):
        mk.bootstrap_gof(fit, 3, seed=1, workers=1)


def test_a_covariate_is_needed_only_while_an_animal_is_watched():
    data = pd.DataFrame({"ch": ["1010", "1100", "0011", "1000", "1011", "0010"]})
    data["w2"], data["w3"] = [1, 2, np.nan, 3, 4, np.nan], [2, np.nan, 1, np.nan, 4, 0]
    options = {"S": {"time_varying": ["w"]}}
    fit = mk.crm(data, None, {"S": "~w"}, model="Known", design_parameters=options)
    w, lived = [1, 2, 3, 4, 2, 1, 4, 0], [1, 0, 1, 1, 1, 0, 0, 1]
    assert fit.llf == pytest.approx(sm.Logit(lived, sm.add_constant(w)).fit(disp=0).llf)
    with pytest.raises(mk.DataError, match="The fit did not need it there"):
        fit.cumulative_survival()


def watched(data):
    return np.array([list(ch[::2]) for ch in data.ch]) == "1"


def test_simulation_repeats_entry_gaps_and_censoring():
    data, _ = collars(3000)
    fit = mk.crm(data, model="Known", model_parameters={"S": "~x + sex"})
    again = fit.simulate(seed=1)
    real, drawn = watched(fit.data.data), watched(again)
    assert np.array_equal(real.argmax(axis=1), drawn.argmax(axis=1))
    both_live = ~fit.data.data.ch.str.contains("^(?:..)*11") & ~again.ch.str.contains("^(?:..)*11")
    assert np.array_equal(real[both_live], drawn[both_live])
    # Those that really died are not followed past the life of a collar, nor cut short.
    assert (5 - drawn[:, ::-1].argmax(axis=1) - drawn.argmax(axis=1)).max() == 3
    np.testing.assert_allclose(drawn.sum(axis=0), real.sum(axis=0), rtol=0.05)
    refit = mk.crm(again, model="Known", model_parameters={"S": "~x + sex"})
    assert (abs(refit.params - fit.params) < 3 * fit.bse).all()


def test_animals_watched_for_one_interval_are_simulated_so():
    data = pd.DataFrame({"ch": ["1000", "1100", "0010", "0011"], "freq": [30, 20, 10, 40]})
    again = mk.crm(data, model="Known").simulate(seed=1)
    assert watched(again).sum(axis=0).tolist() == [50, 50]


@pytest.mark.parametrize(
    ("ch", "message"),
    [
        ("111100", "row b, pair 2: '11' has the animal die a second time"),
        ("110010", "row b, pair 3: '10' has the animal alive after its death"),
        ("100100", "row b, pair 2: '01' is the death of an animal that was not being watched"),
        ("101200", "row b, pair 2: '12' is not allowed"),
        ("101.00", r"row b, pair 2: '1\.' is not allowed"),
    ],
)
def test_impossible_records_are_refused_with_their_row(ch, message):
    with pytest.raises(mk.HistoryError, match=message):
        mk.process_data(pd.DataFrame({"ch": ["101010", ch]}, ["a", "b"]), "Known")


def test_other_faults():
    with pytest.raises(mk.HistoryError, match="a pair of codes for each interval"):
        mk.process_data(pd.DataFrame({"ch": ["101"]}), "Known")
    with pytest.raises(mk.DataError, match="row 1: freq is negative"):
        mk.process_data(pd.DataFrame({"ch": ["10", "11"], "freq": [1, -1]}), "Known")
    with pytest.raises(mk.ArgumentError, match="nocc is for model 'Nest'"):
        mk.process_data(pd.DataFrame({"ch": ["10", "11"]}), "Known", nocc=1)
    with pytest.warns(mk.DataWarning, match="Dropped 1 row with no sighting"):
        dp = mk.process_data(pd.DataFrame({"ch": ["0010", "0000", "..11"]}), "Known")
    assert mk.crm(dp).reals["S"].estimate[0] == pytest.approx(0.5)


def whole_study(data, formula, edit=None, **arguments):
    """The fit, and its survival over the whole study."""
    options = {"S": arguments.pop("options", {})}
    dp = mk.process_data(data, "Known", **arguments)
    ddl = mk.make_design_data(dp, options)
    if edit:
        ddl["S"] = edit(ddl["S"])
    fit = mk.crm(dp, ddl, {"S": formula})
    return fit, fit.derived().estimate.to_numpy()


@pytest.mark.parametrize(
    "formula", ["~Age", "~age", "~cohort + Time", "~Age * Cohort", "~x + I(log(Age))", "~young"]
)
def test_the_whole_study_is_of_an_animal_watched_from_the_start(formula):
    data, age = collars(intervals=4)[0], np.arange(1, 5)
    fit, estimate = whole_study(data, formula, lambda S: S.assign(young=S.Age < 2))
    life = pd.DataFrame({"Age": age, "age": age, "Time": age - 1, "young": age < 2})
    S = fit.predict("S", life.assign(cohort=1, Cohort=0, x=data.x.mean())).estimate
    assert estimate == pytest.approx([S.prod()])


def test_a_group_that_entered_late_ages_from_its_initial_age_on_the_first_occasion():
    data = collars()[0]
    data = data[(data.sex == "F") | data.ch.str.startswith("0000")]
    fit, estimate = whole_study(data, "~sex + Age", groups="sex", age_var=1, initial_ages=[0, 3])
    first, male, slope = fit.params
    age = np.arange(1, 7)
    right = [expit(first + slope * age).prod(), expit(first + male + slope * (age + 3)).prod()]
    assert estimate == pytest.approx(right)


@pytest.mark.parametrize("filler", [0, np.nan])
def test_a_changing_covariate_is_averaged_over_the_animals_watched(filler):
    data, rng = collars()[0], np.random.default_rng(1)
    mass = np.where(watched(data), rng.normal(5 + np.arange(6), 1, (len(data), 6)), np.nan)
    data[[f"mass{t}" for t in range(2, 8)]] = np.nan_to_num(mass, nan=filler)
    fit, estimate = whole_study(data, "~mass + x", options={"time_varying": ["mass"]})
    first, by_mass, by_x = fit.params
    eta = first + by_mass * np.nanmean(mass, axis=0) + by_x * data.x.mean()
    assert estimate == pytest.approx([expit(eta).prod()])


@pytest.mark.filterwarnings("ignore::pymarked.EstimabilityWarning")
def test_the_whole_study_is_missing_if_no_animal_could_reach_its_last_age():
    data = collars(intervals=4)[0]
    with pytest.warns(mk.ModelWarning, match="not known in every interval"):
        _, estimate = whole_study(data.assign(ch="00" + data.ch), "~age")
    assert np.isnan(estimate).all()
