"""Effects by id where the frail have died before they could be found, and the remedies advised."""

import numpy as np
import pandas as pd
import pytest
from field.analysis import carried_out
from field.fieldwork import DAY, Collaring, NestSearch
from field.population import Species
from scipy.special import expit

import pymarked as mk


def survival(animals):
    """Of a day. It differs among animals, and not with age."""
    return expit(3.2 + 1.2 * animals.quality)


def nests(size, found_by):
    """The nests found, and the share of all nests that last 24 days."""
    species = Species(survival, 0, arrivals=(0, *[1 / 9] * 9), seasonal=True)
    study = carried_out(species, NestSearch(24, found_by, gaps=(1,)), size)
    data = mk.nests_from_visits(study.table.drop(columns="cover"), "nest", "day", age="age")
    return data, np.mean(study.population.died - study.population.born > 24)


def collars(size, collared_by):
    """Those of one cohort that were collared, and the share of it that lasts 24 days."""
    species = Species(lambda animals: survival(animals) ** 365, 0)
    study = carried_out(species, Collaring((collared_by + 1) * DAY, ends=24 * DAY), size)
    table = study.table.drop(columns=["sex", "size"])
    data = mk.histories_from_telemetry(table, "collar", "fitted", "last_day", period="day")
    entry = data.ch.str.find("1") // 2
    return data.assign(entry=entry), np.mean(study.population.died > 24 * DAY)


def with_frailty(data, model):
    formula = {"S": "~(1|id)"}
    return mk.crm(data, None, formula, model=model, optimize=False, hessian=False)


@pytest.mark.parametrize(
    ("dropped", "message"), [([], r"\d\d% were found after age 1"), (["AgeDay1"], "are unknown")]
)
def test_nests_found_late_earn_a_warning(dropped, message):
    with pytest.warns(mk.ModelWarning, match=message) as caught:
        fit = with_frailty(nests(40, 17)[0].drop(columns=dropped), "Nest")
        mk.nest_success(fit, 24)
        fit.cumulative_survival()
    assert sum("s(NestAge)" in str(warning.message) for warning in caught) >= 2


def test_survival_by_age_then_gives_the_success_of_all_nests():
    data, right = nests(8000, 17)
    by_age = mk.crm(data, None, {"S": "~s(NestAge)"}, model="Nest")
    assert mk.nest_success(by_age, 24, first_age=0).estimate[0] == pytest.approx(right, abs=0.02)
    assert mk.nest_success(mk.crm(data, model="Nest"), 24).estimate[0] > right + 0.03


def test_collars_that_enter_late_earn_a_warning():
    data = collars(40, 17)[0]
    with pytest.warns(mk.ModelWarning, match="on different occasions.*~time"):
        with_frailty(data, "Known").cumulative_survival()
    with pytest.warns(mk.ModelWarning, match=r"at different ages.*s\(Age\)"):
        with_frailty(data.rename(columns={"entry": "initial_age"}), "Known").cumulative_survival()


def test_survival_by_time_or_age_then_gives_that_of_the_whole_cohort():
    data, right = collars(8000, 17)
    by_time = mk.crm(data, None, {"S": "~time"}, model="Known")
    assert by_time.derived().estimate[0] == pytest.approx(right, abs=0.025)
    by_age = mk.crm(data.assign(initial_age=data.entry), None, {"S": "~s(Age)"}, model="Known")
    life = by_age.cumulative_survival(pd.DataFrame({"Age": range(1, 25)}))
    assert life.estimate.iloc[-1] == pytest.approx(right, abs=0.025)


def test_animals_watched_from_their_start_earn_none(recwarn):
    mk.nest_success(with_frailty(nests(40, 1)[0], "Nest"), 24)
    with_frailty(collars(40, 0)[0], "Known").cumulative_survival()
    assert not [warning for warning in recwarn if warning.category is mk.ModelWarning]
